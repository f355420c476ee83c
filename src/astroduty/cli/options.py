"""From the library's groups of options to flags, and the flags that only commands have."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from astroduty.api.loading import Loaded
from astroduty.common.errors import InputError
from astroduty.common.files import given_path
from astroduty.common.options import (
    COMMON,
    SECTIONS,
    Intervals,
    Option,
    drawing,
    gather,
    option_groups,
    options_in,
)
from astroduty.io.stored.folders import check_ours

_FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _figure_path(path: Path | None) -> Path | None:
    if path is not None and path.suffix.casefold() not in _FIGURE_ENDINGS:
        raise InputError(f"--plot {path}: the name must end in .png, .pdf, .svg or .jpg.")
    return path


_INPUT = "A counts table, or light curves: files, folders or a Fermi catalogue."
Inputs = Annotated[
    list[Path] | None, typer.Argument(metavar="INPUT", help=_INPUT, show_default=False)
]


def flag(metavar: str, help: str, **more: Any) -> Any:
    """For ``Annotated``: a flag that takes a value."""
    return typer.Option(metavar=metavar, help=help, **more)


def _parameter(name: str, kind: Any, default: Any, shown: Any) -> inspect.Parameter:
    only, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[kind, shown]
    return inspect.Parameter(name, only, default=default, annotation=annotation)


_OUT = flag("FILE", "Write the table as .csv, .ecsv or .tex.")
_PLOT = flag("FILE", "Draw a figure: .png, .pdf or .svg.", callback=_figure_path)
_JSON = typer.Option("--json", help="Print one JSON document, with duty cycles as fractions.")
_FORMS = {
    "out": _parameter("out", Path | None, None, _OUT),
    "plot": _parameter("plot", Path | None, None, _PLOT),
    "json": _parameter("json", bool, False, _JSON),
}
Run = Callable[..., Any]
# From a command's arguments, the files that it may write to its --out folder.
Writes = Callable[[Path, dict[str, Any]], list[Path]]


def command(*forms: str, of: Any = None, folder: Writes | None = None) -> Callable[[Any], Any]:
    """Give a command a flag for each option of its groups, --json, and these `forms` of its answer.

    If it is the command `of` a public function, it has that one's options too, and its parameter
    ``run`` is the function with those options given. Before a command starts, every file that it
    will write is checked against those that it reads.
    """
    return functools.partial(_with_flags, forms=(*forms, "json"), public=of, folder=folder)


def _with_flags(function: Any, forms: tuple[str, ...], public: Any, folder: Writes | None) -> Any:
    passed, own = option_groups(public) if public else {}, inspect.signature(function).parameters
    groups = passed | option_groups(function)
    declared = sorted(options_in(groups).values(), key=lambda each: SECTIONS.index(each.section))
    flagged = [each for each in declared if each.flag]

    @functools.wraps(function)
    def call(**given: Any) -> Any:
        values: dict[str, Any] = {"progress": True}
        for each in flagged:
            if (value := given[each.name]) not in (None, [], ()):
                values[each.name] = each.parse(value, each.flag or "") if each.parse else value
        _check_outputs(function.__name__, given, folder)
        given |= {name: gather(group, values) for name, group in groups.items()}
        if public:
            given["run"] = functools.partial(public, **{name: given[name] for name in passed})
        # So that figures show the intervals that are printed.
        drawn = drawing(gather(Intervals, values))
        answer = drawn(function)(**{name: given[name] for name in own})
        return answer._replace(figure=drawn(answer.figure))

    plain = [each for name, each in own.items() if name not in (*groups, *forms, "run")]
    listed = [*map(_flag, flagged), *(each.replace(kind=each.KEYWORD_ONLY) for each in plain)]
    listed += [_FORMS[name] for name in forms]
    call.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in listed}
    return call


def _flag(declared: Option) -> inspect.Parameter:
    kinds = {*(get_args(declared.annotation) or [declared.annotation])} - {type(None)}
    kind: Any = str
    if declared.metavar is None:
        kind = bool
    elif declared.repeat:
        kind = list[str]
    elif Path in kinds:
        kind = Path
    elif kinds in ({int}, {float}) and not declared.parse:
        (kind,) = kinds
    text = declared.help + " Repeat the flag for more." * declared.repeat
    panel = None if declared.section == COMMON else declared.section
    shown = typer.Option(declared.flag, help=text, metavar=declared.metavar, rich_help_panel=panel)
    default = None if declared.parse else declared.default
    return _parameter(declared.name, kind if kind is bool else kind | None, default, shown)


def require(inputs: list[Path] | None) -> Loaded:
    if not inputs:
        raise InputError("Give at least one INPUT: a file or a folder.")
    return Loaded(inputs)


def _check_outputs(command: str, given: dict[str, Any], folder: Writes | None) -> None:
    """Refuse an output that would replace an input, another output, or someone else's file."""
    out = given.get("out")
    in_folder = folder(out, given) if folder and out else []
    named = [given.get(name) for name in ("states", "plot")] + ([] if folder else [out])
    taken = set(map(_identity, _files_read(given)))
    for path in map(given_path, filter(None, [*named, *in_folder])):
        if _identity(path) in taken:
            raise InputError(
                f"{path}: this is also an input, or another output. Choose another name."
            )
        taken.add(_identity(path))
        if blocked := next((parent for parent in path.parents if parent.is_file()), None):
            raise InputError(f"{blocked}: this is a file, but a folder is needed.")
    # Which subfolders will be written is known only once the classes are, and is checked then.
    top = [given_path(path) for path in in_folder if path.parent == out]
    check_ours(top, "fit" if command == "demo" else command)


def _files_read(given: dict[str, Any]) -> Iterator[Path]:
    tables = [*(given.get("inputs") or ()), *(given.get("join") or ()), given.get("windows")]
    for path in map(given_path, filter(None, tables)):
        yield path
        if path.is_dir():
            from astroduty.io.formats.parquet import is_dataset

            yield from path.rglob("*") if is_dataset(path) else path.iterdir()
    if prior := given.get("prior"):
        yield from (given_path(prior), given_path(prior) / "prior.json")


def _identity(path: Path) -> object:
    """The same for two names of one file, as through a link, or where case does not count."""
    with suppress(OSError):
        found = path.stat()
        if found.st_ino:  # Some network drives have none.
            return found.st_dev, found.st_ino
    return os.path.realpath(path)
