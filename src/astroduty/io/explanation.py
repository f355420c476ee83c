"""An account of how each input was understood, in a notice, and in full for ``count --explain``."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.io.options import UNIX_EPOCH
from astroduty.io.raw_table import RawTable

EARLIEST_MJD = 15020  # The year 1900.


class Account(NamedTuple):
    origin: str
    kind: str
    facts: Mapping[str, str]
    notice: str = ""  # Which columns were taken for what, unless that goes without saying.
    span: tuple[float, float] = (np.nan, np.nan)  # The first MJD and the last.


class Explanation(list[Account]):
    def lines(self) -> Iterator[str]:
        """Each layout once, under the names of its files."""
        layouts = defaultdict(list)
        for origin, kind, facts, *_ in self:
            lines = (f"  {topic:<11} {text}" for topic, text in facts.items() if text)
            layouts[kind, *lines].append(origin)
        for (kind, *described), origins in layouts.items():
            yield f"{some(origins, 2)}: {kind}"
            yield from described


_open: ContextVar[tuple[Explanation, ...]] = ContextVar("explanations", default=())


@contextmanager
def explaining(*, alone: bool = False) -> Iterator[Explanation]:
    """Gather the accounts of a block. If it does so `alone`, those around it get none."""
    token = _open.set((explanation := Explanation(), *(() if alone else _open.get())))
    try:
        yield explanation
    finally:
        _open.reset(token)


@contextmanager
def summarising() -> Iterator[None]:
    """Give one notice for all the files of a layout, at the end of a block or a function."""
    with explaining() as accounts:
        yield
    layouts = defaultdict(list)
    for account in filter(lambda account: account.notice, accounts):
        layouts[account.notice].append(account)
    for notice, alike in layouts.items():
        times = np.ravel([account.span for account in alike])
        first, last, span = np.fmin.reduce(times), np.fmax.reduce(times), "no times"
        if last >= EARLIEST_MJD:
            span = f"{date_of(first)} to {date_of(last)}"
        elif last < EARLIEST_MJD:
            span = f"day {first:.6g} to {last:.6g}"
        report(Finding("layout", origins=[a.origin for a in alike], layout=notice, span=span))


def explain(account: Account) -> None:
    for explanation in _open.get():
        explanation.append(account)


def explain_table(
    table: RawTable,
    kind: str,
    roles: Mapping[str, int],
    facts: Mapping[str, str],
    carried: Collection[str],
    also_read: Collection[int] = (),
    notice: str = "",
    time: Array | None = None,
) -> None:
    """`carried` are the headers that pass through to the results; `facts` tell of `also_read`."""
    taken, spent = {}, {table.headers[at] for at in (*roles.values(), *also_read)}
    for role, at in roles.items():
        header, unit = table.headers[at], table.unit(at)
        spent.update(parts := dict.fromkeys(table.origins.get(header, ())))
        made_of = f" (from {' and '.join(parts)})" if parts else ""
        taken[role] = header + made_of + f", in {unit}" * bool(unit)
    others = [header for header in table.headers if header not in spent]
    rest = {
        "carried": some((header for header in others if header in carried), 40),
        "ignored": some((header for header in others if header not in carried), 40),
    }
    span = (np.fmin.reduce(time), np.fmax.reduce(time)) if time is not None else (np.nan, np.nan)
    explain(Account(table.origin, kind, {**taken, **facts, **rest}, notice, span))


def date_of(mjd: float) -> str:
    if not abs(mjd) < 1e6:
        return f"MJD {mjd:.6g}"
    return str(np.datetime64(int(np.floor(mjd - UNIX_EPOCH)), "D"))
