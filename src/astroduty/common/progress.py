"""The progress bar, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

from astroduty.common.options import Options, option

Advance = Callable[[float], None]  # Is told the share of the work that is done.
_Step = TypeVar("_Step")

_PATIENCE = 1.0  # Seconds of work before a bar appears.
_IS_SHOWN = ContextVar("is_shown", default=False)


@dataclass(frozen=True, kw_only=True)
class WithProgress(Options):
    progress: bool = option(
        False, "Show a progress bar on standard error, if the work takes long.", flag=None
    )


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Say whether the long steps inside this show their progress."""
    token = _IS_SHOWN.set(shown)
    try:
        yield
    finally:
        _IS_SHOWN.reset(token)


@contextmanager
def progress_bar(shown: bool | None, work: str, *, waiting: str = "") -> Iterator[Advance]:
    """A bar that appears at once in a terminal, and elsewhere once the work has taken a while.

    If `shown` is None, `showing` decides. `waiting` names a first stage that cannot report its
    progress, and is always shown at once.
    """
    start, shown = time.monotonic(), _IS_SHOWN.get() if shown is None else shown
    with ExitStack() as stack:
        if shown:
            stack.enter_context(showing(False))  # One bar at a time.
        bar = _open_bar(stack, work, waiting) if shown and (waiting or _is_watched()) else None

        def advance(done: float) -> None:
            nonlocal bar
            if shown and not bar and time.monotonic() - start > _PATIENCE:
                bar = _open_bar(stack, work, waiting)
            if bar:
                bar(done)

        yield advance


def tracked(steps: Sequence[_Step], shown: bool | None, work: str = "Working") -> Iterator[_Step]:
    """Go through slow steps under one progress bar."""
    with progress_bar(shown, work) as advance:
        for done, step in enumerate(steps):
            if done:
                advance(done / len(steps))
            yield step


@cache
def say_compiling() -> None:
    """Once in a process, and only to a person at a terminal."""
    if _is_watched():
        sys.stderr.write("Compiling the inner loops, which is slow only the first time...\n")


def _is_watched() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _open_bar(stack: ExitStack, work: str, waiting: str) -> Advance:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        stages = f"{waiting}, then {work.lower()}" if waiting else work
        console.print(f"{stages}...", highlight=False, soft_wrap=True)
        return lambda done: None
    bar = stack.enter_context(Progress(console=console, transient=True))
    task = bar.add_task(waiting or work, total=None)
    return lambda done: bar.update(task, description=work, total=1, completed=done)
