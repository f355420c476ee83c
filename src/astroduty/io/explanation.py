"""An account of how each input was understood, for ``count --explain``."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from astroduty.common.messages import some
from astroduty.io.raw_table import RawTable


@dataclass
class Explanation:
    """The files that were read, grouped by the lines that describe their layout."""

    layouts: dict[tuple[str, ...], list[str]] = field(default_factory=dict)

    def lines(self) -> Iterator[str]:
        for (kind, *facts), origins in self.layouts.items():
            yield f"{some(origins, 2)}: {kind}"
            yield from facts


_wanted: ContextVar[Explanation | None] = ContextVar("explanation", default=None)


@contextmanager
def explaining() -> Iterator[Explanation]:
    explanation = Explanation()
    token = _wanted.set(explanation)
    try:
        yield explanation
    finally:
        _wanted.reset(token)


def explain(origin: str, kind: str, facts: Mapping[str, str]) -> None:
    if (explanation := _wanted.get()) is not None:
        lines = (f"  {topic:<11} {text}" for topic, text in facts.items() if text)
        explanation.layouts.setdefault((kind, *lines), []).append(origin)


def explain_table(
    table: RawTable,
    kind: str,
    roles: Mapping[str, int],
    facts: Mapping[str, str],
    carried: Iterable[int],
    also_read: Iterable[int] = (),
) -> None:
    """`carried` are the columns that pass through to the results; `facts` tell of `also_read`."""
    taken = {role: _labelled(table, column) for role, column in roles.items()}
    spent = {name for at in roles.values() for name in table.origins.get(table.headers[at], ())}
    others = [
        column
        for column, header in enumerate(table.headers)
        if column not in {*roles.values(), *also_read} and header not in spent
    ]
    kept = set(carried)
    rest = {
        "carried": some((table.headers[column] for column in others if column in kept), 40),
        "ignored": some((table.headers[column] for column in others if column not in kept), 40),
    }
    explain(table.origin, kind, {**taken, **facts, **rest})


def _labelled(table: RawTable, column: int) -> str:
    header, unit = table.headers[column], table.unit(column)
    made_of = " and ".join(dict.fromkeys(table.origins.get(header, ())))
    return header + f" (from {made_of})" * bool(made_of) + f", in {unit}" * bool(unit)
