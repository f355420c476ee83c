"""Calling libraries from any thread without disturbing the others.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that overlap in it
hide each other's warnings and can leave a filter behind. Use `silenced` instead.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from astroduty.common.errors import AstrodutyWarning

_turn = threading.Lock()
_has_turn: ContextVar[bool] = ContextVar("has_turn", default=False)
_active: ContextVar[tuple[type, ...]] = ContextVar("active_filters", default=())


def _renew_turn() -> None:
    """A forked child has no thread that would release its parent's lock."""
    global _turn
    _turn = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Make threads take turns at code that changes a library's global state. Blocks may nest."""
    if _has_turn.get():
        yield
        return
    with _turn:
        token = _has_turn.set(True)
        try:
            yield
        finally:
            _has_turn.reset(token)


class _Scoped(type):
    """The type of a filter's category that matches only inside the block that made it."""

    covers: tuple[type[Warning], ...]

    def __subclasscheck__(cls, category: type) -> bool:
        is_ours = issubclass(category, AstrodutyWarning)
        return cls in _active.get() and issubclass(category, cls.covers) and not is_ours


@contextmanager
def silenced(*categories: type[Warning], message: str = "") -> Iterator[None]:
    """Hide libraries' warnings (all, by default) in this thread alone. Ours still show.

    `message` is a regular expression for the start of the text.
    """
    scope: Any = _Scoped("InsideAstroduty", (Warning,), {"covers": categories or (Warning,)})
    # The libraries call catch_warnings themselves, so the threads must still take turns.
    with one_at_a_time():
        token = _active.set((scope, *_active.get()))
        warnings.filterwarnings("ignore", message, scope)
        filters: Any = warnings.filters
        entry = next(entry for entry in filters if entry[2] is scope)
        try:
            yield
        finally:
            _active.reset(token)
            with suppress(ValueError):  # A copy that another thread has kept matches nothing.
                filters.remove(entry)
