"""Findings: warnings (a result may mislead) and notices (what was done to the data).

A finding is a value, with a stable code. Its words are in ``astroduty/messages/*.toml`` alone.
Unless a listener captures them, warnings go through `warnings` and notices through `logging`.
"""

import inspect
import logging
import string
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import takewhile
from pathlib import Path
from traceback import walk_stack
from typing import Any

from astroduty.common.errors import AstrodutyWarning
from astroduty.common.files import without_folders
from astroduty.common.libraries import one_at_a_time
from astroduty.common.text import plural, printable, some

SEVERITIES = ("serious", "warning", "notice")  # Serious: the numbers are likely wrong as they are.


class Finding:
    """Something that the user should know, with the sources and the figures that show it.

    `serious` raises its severity, for a cause whose size decides how much it matters.
    """

    def __init__(
        self, code: str, sources: Iterable[object] = (), *, serious: bool = False, **figures: Any
    ) -> None:
        self.code, self.sources, self.figures = code, list(sources), figures
        self.severity: str = "serious" if serious else catalogue()[code]["severity"]
        self.context = ""  # Such as the class or the threshold that it is about.

    @cached_property
    def _words(self) -> str:
        values = {"sources": self.sources, "n_sources": len(self.sources), **self.figures}
        return _Wording().vformat(catalogue()[self.code]["text"].replace("\n", " "), (), values)

    def __str__(self) -> str:
        return self.context + self._words

    def __repr__(self) -> str:
        return f"<Finding {self.code}: {self}>"

    def within(self, context: str) -> "Finding":
        moved = copy(self)
        moved.context = context + self.context
        return moved

    def to_dict(self) -> dict[str, Any]:
        """For JSON, reports and stored fits. Those are shared, so files have their base names."""
        return {
            "code": self.code,
            "severity": self.severity,
            "sources": self.sources,
            "figures": {name: _shared(value) for name, value in self.figures.items()},
            "text": without_folders(str(self)),
        }


def _shared(figure: Any) -> Any:
    if isinstance(figure, list | tuple):
        return [_shared(item) for item in figure]
    return without_folders(str(figure)) if isinstance(figure, str | Path) else figure


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """For each code: its ``severity``, its ``text``, and for a warning its ``help``."""
    files = sorted((Path(__file__).parents[1] / "messages").glob("*.toml"))
    return {
        code: entry | {"topic": path.stem}
        for path in files
        for code, entry in tomllib.loads(path.read_text("utf-8")).items()
    }


class _Wording(string.Formatter):
    """Python's formats, and three more.

    A list is cut short, to three items or to as many as ``{columns:8}`` says. ``{n:#point}``
    gives "1 point" or "2 points". ``{is_high:?above|below}`` chooses by a truth value.
    """

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("?"):
            if_true, _, if_false = format_spec[1:].partition("|")
            return if_true if value else if_false
        if format_spec.startswith("#"):
            return plural(value, format_spec[1:])
        if isinstance(value, list | tuple):
            return some(value, int(format_spec or 3))
        return format(value, format_spec)


@dataclass
class Listener:
    """Records findings, each once. Unless it captures them, they pass on behind `prefix`."""

    capture: bool = False
    prefix: str = ""
    echo: Callable[[Finding], None] | None = None  # Shown each notice at once.
    holds_warnings: bool = False
    heard: dict[str, Finding] = field(default_factory=dict)

    @property
    def findings(self) -> list[Finding]:
        """The most serious first."""
        return sorted(self.heard.values(), key=lambda found: SEVERITIES.index(found.severity))

    @property
    def warnings(self) -> list[str]:
        return [str(found) for found in self.findings if found.severity != "notice"]

    @property
    def notices(self) -> list[str]:
        return [str(found) for found in self.findings if found.severity == "notice"]


_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listen(**settings: Any) -> Iterator[Listener]:
    """Hear the findings of a block, with a `Listener` of these settings."""
    listener = Listener(**settings)
    token = _listeners.set((listener, *_listeners.get()))
    try:
        yield listener
    finally:
        _listeners.reset(token)


@contextmanager
def in_order() -> Iterator[None]:
    """Hold back the warnings of a block, or of a decorated function, and say them at its end."""
    try:
        with listen(holds_warnings=True) as held:
            yield
    finally:
        report(*(found for found in held.findings if found.severity != "notice"))


def report(*findings: Finding) -> None:
    """Tell the user, wherever they are: in Python, on the terminal, in JSON and in the report."""
    for finding in findings:
        is_notice = finding.severity == "notice"
        for listener in _listeners.get():
            if listener.heard.setdefault(str(finding), finding) is not finding:
                break
            if is_notice and listener.echo:
                listener.echo(finding)
            if listener.capture or (listener.holds_warnings and not is_notice):
                break
            finding = finding.within(listener.prefix)
        else:
            _show(finding)


def _show(finding: Finding) -> None:
    if finding.severity == "notice":
        # At a lower level, Python would hide it until the user configures logging.
        logging.getLogger("astroduty").warning("%s", printable(finding))
        return
    # In a notebook, a cell's temporary file name tells nobody anything.
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is not None and getattr(warnings.formatwarning, "func", None) is not _plain_format:
        warnings.formatwarning = partial(_plain_format, warnings.formatwarning)
    warning = AstrodutyWarning(printable(finding))
    warning.code = finding.code
    frames = (
        frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe())
    )
    ours = takewhile(lambda name: name.startswith(("astroduty.", "contextlib")), frames)
    with one_at_a_time():  # Or another thread that reads a file might hide it.
        warnings.warn(warning, stacklevel=len([*ours]) + 1)


def _plain_format(others: Callable[..., str], message: Any, *place: Any, **more: Any) -> str:
    """Formats our warnings without a file and line, and leaves all `others` as they were."""
    if isinstance(message, AstrodutyWarning):
        return f"Warning: {message} [{message.code}]\n"
    return others(message, *place, **more)
