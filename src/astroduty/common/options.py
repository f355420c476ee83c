"""Options, each declared once for the Python keyword, the flag, its help and the reference."""

import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, TypeVar

from astroduty.common.arguments import INTERVAL_KINDS, LEVELS, as_levels, one_of, parse_fraction
from astroduty.common.errors import InputError
from astroduty.common.findings import in_order

Result = TypeVar("Result")

# The headings of --help, in their order.
COMMON = "Common options"
OUTPUT = "Intervals and output"
MODEL = "The model"
COUNTING = "Choosing and counting observations"
FILES = "Reading files"
SECTIONS = (COMMON, OUTPUT, MODEL, COUNTING, FILES)


@dataclass(frozen=True)
class Option:
    """A field of an `Options` class.

    ``check(value, flag)`` refuses a bad value, or returns it in its standard form. It is not called
    on None, and it must accept its own result. ``parse(text, flag)`` makes a value from the command
    line's text, where the field's type does not say how.
    """

    default: Any
    help: str
    metavar: str | None = None
    check: Callable[[Any, str], Any] | None = None
    parse: Callable[[Any, str], Any] | None = None
    flag: str | None = ""  # By default the field's name, as in --min-exposure. None for no flag.
    repeat: bool = False  # Whether the flag may be given several times, for a list.
    keyword: bool = True  # False for a flag that is another way to set an option.
    section: str = ""  # The heading in --help, if it is not that of the class.
    name: str = ""  # This and the next are those of the field.
    annotation: Any = None


def option(default: Any, help: str, metavar: str | None = None, **more: Any) -> Any:
    """Declare an `Option`."""
    return field(default=default, metadata={Option: Option(default, help, metavar, **more)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of a group of options. A field that is not an `option` is internal."""

    section: ClassVar[str] = COMMON
    draws_seed: ClassVar[bool] = False  # If so, no two of its defaults are the same.

    def __post_init__(self) -> None:
        group: Any = type(self)
        for declared in options_of(group):
            value = getattr(self, declared.name)
            if declared.check and value is not None:
                self.settle(declared.name, declared.check(value, declared.flag or declared.name))
            elif declared.annotation is bool:
                self.settle(declared.name, bool(value))

    def settle(self, name: str, value: Any) -> None:
        """Give a field its standard form, while the group is being made."""
        object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True)
class Levels(Options):
    section = OUTPUT

    levels: tuple[float, ...] = option(
        LEVELS,
        "The level of an interval, or several. By default they are 68.27%, 95.45% and 99.73%.",
        "P",
        check=lambda value, flag: as_levels(value),
        parse=lambda texts, flag: [parse_fraction(text, flag) for text in texts],
        flag="--level",
        repeat=True,
    )


@dataclass(frozen=True, kw_only=True)
class Intervals(Levels):
    interval: str = option(
        "equal-tailed",
        "The kind of interval: equal-tailed; hdi (shortest); upper or lower (one-sided limits); "
        "or normal (the paper's large-N limit).",
        "KIND",
        check=lambda value, flag: one_of(value, INTERVAL_KINDS, flag),
    )


@functools.cache
def options_of(group: Any) -> tuple[Option, ...]:
    found = []
    for entry in fields(group):
        if own := entry.metadata.get(Option):
            owner: Any = next(c for c in group.__mro__ if entry.name in inspect.get_annotations(c))
            flag = "--" + entry.name.replace("_", "-") if own.flag == "" else own.flag
            own = replace(own, flag=flag, section=own.section or owner.section)
            found.append(replace(own, name=entry.name, annotation=entry.type))
    return tuple(found)


def option_groups(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters of a function that are annotated with a group of options."""
    return {
        name: kind
        for name, kind in inspect.get_annotations(function).items()
        if inspect.isclass(kind) and issubclass(kind, Options)
    }


def options_in(groups: dict[str, Any]) -> dict[str, Option]:
    """Groups may share an option, such as the seed. The first then describes it."""
    found: dict[str, Option] = {}
    for group in groups.values():
        for declared in options_of(group):
            found.setdefault(declared.name, declared)
    return found


def gather(group: Any, values: dict[str, Any]) -> Any:
    """The group, with those of the values that are its own."""
    own = (declared.name for declared in options_of(group))
    return group(**{name: values[name] for name in own if name in values})


def with_keywords(function: Callable[..., Result]) -> Callable[..., Result]:
    """Turn each parameter that is a group of options into a keyword per option.

    The keywords join the signature and the docstring, so `help` and tab completion show them.
    Our own code may still pass a whole group, by the parameter's name. A warning is said when
    the function ends, the most serious first.
    """
    groups, signature = option_groups(function), inspect.signature(function)
    own = {name: each for name, each in signature.parameters.items() if name not in groups}
    added = {name: each for name, each in options_in(groups).items() if each.keyword}
    names = {name: {each.name for each in options_of(group)} for name, group in groups.items()}
    defaults = {name: group() for name, group in groups.items() if not group.draws_seed}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        values = {name: keywords.pop(name) for name in keywords.keys() & added.keys()}
        for name in keywords.keys() - own.keys():
            if not isinstance(keywords[name], groups.get(name, ())):
                alike = difflib.get_close_matches(name, [*own, *added], 1)
                hint = f"Did you mean {alike[0]}?" if alike else "help() lists them."
                raise InputError(f"Unknown keyword {name}. {hint}")
        for name, group in groups.items():
            if name not in keywords:
                is_default = name in defaults and names[name].isdisjoint(values)
                keywords[name] = defaults[name] if is_default else gather(group, values)
        with in_order():
            return function(*arguments, **keywords)

    only = inspect.Parameter.KEYWORD_ONLY
    keywords = [inspect.Parameter(name, only, default=each.default) for name, each in added.items()]
    call.__signature__ = signature.replace(parameters=[*own.values(), *keywords])  # type: ignore[attr-defined]
    call.__doc__ = _documented(inspect.getdoc(function) or "", list(added.values()))
    return call


def _documented(docstring: str, added: list[Option]) -> str:
    lines = ["Other Parameters", "----------------"]
    for declared in added:
        kind = inspect.formatannotation(declared.annotation).replace(" | None", ", optional")
        lines.append(f"{declared.name} : {kind.replace('collections.abc.', '')}")
        lines += textwrap.wrap(declared.help, 88, initial_indent="    ", subsequent_indent="    ")
    before, heading, examples = docstring.partition("Examples\n--------")
    return f"{before.rstrip()}\n\n" + "\n".join(lines) + f"\n\n{heading}{examples}"


_drawn = ContextVar("drawn", default=Intervals())  # noqa: B039 (it is frozen)
drawn_intervals = _drawn.get


@contextmanager
def drawing(intervals: Intervals) -> Iterator[None]:
    """Have every figure of a block show these intervals, as a command's tables do."""
    token = _drawn.set(intervals)
    try:
        yield
    finally:
        _drawn.reset(token)
