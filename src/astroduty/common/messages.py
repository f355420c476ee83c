"""Warnings (a result may mislead) and notices (what was done to the data).

Unless a listener captures them, warnings go through `warnings` and notices through `logging`.
"""

import inspect
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType

from astroduty.common.errors import AstrodutyWarning
from astroduty.common.text import printable


@dataclass
class Listener:
    """Records messages. With `capture` they go no further; else they pass on behind `prefix`."""

    capture: bool = False
    prefix: str = ""
    echo: Callable[[str, str], None] | None = None
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listen(
    *, capture: bool = False, prefix: str = "", echo: Callable[[str, str], None] | None = None
) -> Iterator[Listener]:
    listener = Listener(capture, prefix, echo)
    token = _listeners.set((listener, *_listeners.get()))
    try:
        yield listener
    finally:
        _listeners.reset(token)


def warn(text: str) -> None:
    _emit("warning", text)


def notice(text: str) -> None:
    _emit("notice", text)


def _emit(kind: str, text: str) -> None:
    for listener in _listeners.get():
        heard = listener.warnings if kind == "warning" else listener.notices
        if text in heard:
            return
        heard.append(text)
        if listener.echo:
            listener.echo(kind, text)
        if listener.capture:
            return
        text = listener.prefix + text
    if kind == "warning":
        warnings.warn(printable(text), AstrodutyWarning, stacklevel=_depth_of_caller())
    else:
        # At a lower level, Python would hide it until the user configures logging.
        logging.getLogger("astroduty").warning("%s", printable(text))


def _depth_of_caller() -> int:
    frame: FrameType | None = inspect.currentframe()
    depth = 0
    while frame and frame.f_globals.get("__name__", "").startswith("astroduty."):
        frame, depth = frame.f_back, depth + 1
    return depth


def some(names: Iterable[object], most: int = 3) -> str:
    """A short list for a message: 'a, b, c and 4 more'."""
    listed = list(names)
    shown = ", ".join(str(name) for name in listed[:most])
    return shown + (f" and {len(listed) - most:,} more" if len(listed) > most else "")


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
