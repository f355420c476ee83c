"""Warnings (a result may mislead) and notices (what was done to the data).

Unless a listener captures them, warnings go through `warnings` and notices through `logging`.
A warning is a line or two and names its remedy. Within one call each is said once, and those that
can change the conclusion come first.
"""

import inspect
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from astroduty.common.errors import AstrodutyWarning
from astroduty.common.text import printable

_ROOM_FOR_NAMES = 45


@dataclass
class Listener:
    """Records messages. With `capture` they go no further; else they pass on behind `prefix`."""

    capture: bool = False
    prefix: str = ""
    echo: Callable[[str], None] | None = None  # Shown each notice at once.
    holds_warnings: bool = False
    warnings: list[str] = field(default_factory=list)  # The serious ones first.
    notices: list[str] = field(default_factory=list)
    n_serious: int = 0


_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def _listening(listener: Listener) -> Iterator[Listener]:
    token = _listeners.set((listener, *_listeners.get()))
    try:
        yield listener
    finally:
        _listeners.reset(token)


def listen(
    *, capture: bool = False, prefix: str = "", echo: Callable[[str], None] | None = None
) -> AbstractContextManager[Listener]:
    return _listening(Listener(capture, prefix, echo))


@contextmanager
def in_order() -> Iterator[None]:
    """Hold back the warnings of a block, or of a decorated function, and say them at its end."""
    held = Listener(holds_warnings=True)
    try:
        with _listening(held):
            yield
    finally:
        for place, text in enumerate(held.warnings):
            warn(text, serious=place < held.n_serious)


def warn(text: str, *, serious: bool = False) -> None:
    """It is `serious` if the numbers are likely wrong as they stand, not merely limited."""
    for listener in _listeners.get():
        if text in listener.warnings:
            return
        listener.warnings.insert(listener.n_serious if serious else len(listener.warnings), text)
        listener.n_serious += bool(serious)
        if listener.capture or listener.holds_warnings:
            return
        text = listener.prefix + text
    _show_plainly_in_notebooks()
    warnings.warn(printable(text), AstrodutyWarning, stacklevel=_depth_of_caller())


def notice(text: str) -> None:
    for listener in _listeners.get():
        if text in listener.notices:
            return
        listener.notices.append(text)
        if listener.echo:
            listener.echo(text)
        if listener.capture:
            return
        text = listener.prefix + text
    # At a lower level, Python would hide it until the user configures logging.
    logging.getLogger("astroduty").warning("%s", printable(text))


@dataclass(frozen=True)
class _PlainFormat:
    """Formats our warnings without a file and line, and leaves all others as they were."""

    others: Callable[..., str]

    def __call__(self, message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, AstrodutyWarning):
            return f"Warning: {message}\n"
        return self.others(message, category, *place, **more)


def _show_plainly_in_notebooks() -> None:
    """A cell's temporary file name tells nobody anything. Filters still apply as usual."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is not None and not isinstance(warnings.formatwarning, _PlainFormat):
        warnings.formatwarning = _PlainFormat(warnings.formatwarning)


def _depth_of_caller() -> int:
    here = inspect.currentframe()
    frame: FrameType | None = here.f_back if here else None
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("astroduty.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    return depth


def some(names: Iterable[object], most: int = 3) -> str:
    """A short list for a message: 'a, b, c and 4 more'."""
    listed = list(names)
    if len(listed) > most == 3:  # A sample, in which long names would crowd out the message.
        while most > 1 and sum(len(str(name)) for name in listed[:most]) > _ROOM_FOR_NAMES:
            most -= 1
    shown = ", ".join(str(name) for name in listed[:most])
    return shown + (f" and {len(listed) - most:,} more" if len(listed) > most else "")


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
