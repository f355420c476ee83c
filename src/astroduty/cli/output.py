"""What a command answers, and how that is given: as text, as JSON, and in files.

Results go to standard output, and messages to standard error.
"""

import json
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from astroduty.common.arguments import interval_columns
from astroduty.common.files import without_folders
from astroduty.common.findings import Listener, listen
from astroduty.common.text import printable
from astroduty.observations.counts import TIME_SCALE, which_dc
from astroduty.report.cells import CONDITIONS, has_span, levels_in, part, terms_of

Text = Iterator[str | pd.DataFrame]  # Lines, and tables of text.

_OF_A_SOURCE = ("span", "predicted", "bayes")  # Quantities that are objects of their own in JSON.
_FIELDS = ("mean", "std", "n_future", "p_any")


class Answer(NamedTuple):
    """A command's result in each form. Only those that are asked for are made."""

    document: Callable[[], dict[str, Any]]
    text: Iterable[str | pd.DataFrame] | None  # With none, the table is printed if not written.
    table: pd.DataFrame | None = None
    figure: Callable[[Path], None] | None = None
    passed: bool = True  # Its checks.

    def give(self, heard: Listener, json: bool, out: Any = None, plot: Any = None) -> None:
        if plot and self.figure:
            self.figure(plot)
        if out and self.table is not None:
            from astroduty.report.tables import write_table

            write_table(self.table, out)
        if json:
            _print_json(told(heard) | self.document())
        elif self.text is not None:
            show(self.text)
        elif not out:
            _print_csv(self.table)


@contextmanager
def messages() -> Iterator[Listener]:
    """Notices show as they come. Warnings come last, where they are seen, and in order."""
    with listen(capture=True, echo=partial(tell, "notice")) as heard:
        try:
            yield heard
        finally:
            for finding in heard.findings:
                if finding.severity != "notice":  # The code is the name of its entry in the manual.
                    tell("warning", f"{finding} [{finding.code}]")


def tell(kind: str, text: object) -> None:
    print(f"{kind}: {printable(text)}", file=sys.stderr, flush=True)


def show(text: Iterable[str | pd.DataFrame]) -> None:
    for piece in text:
        print(printable(piece) if isinstance(piece, str) else _aligned(piece))


def _aligned(table: pd.DataFrame) -> str:
    """Nothing is wrapped or cut, so that it can be copied."""
    from rich.cells import cell_len

    padded = []
    for number, (title, column) in enumerate(table.items()):
        cells = [*map(printable, [title, *column.tolist()])]
        width, is_words = max(map(cell_len, cells)), number == 0 or title == "verdict"
        gaps = {cell: " " * (width - cell_len(cell)) for cell in cells}
        padded.append([cell + gaps[cell] if is_words else gaps[cell] + cell for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _print_csv(table: pd.DataFrame) -> None:
    from astroduty.report.tables import to_csv

    if sys.stdout.isatty():
        table = table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    # Bytes, so that a redirected table is UTF-8 whatever the terminal's code page.
    sys.stdout.buffer.write(to_csv(table).encode(errors="backslashreplace"))


def conditions(table: pd.DataFrame) -> Text:
    """The rule, the weights and the cuts that made the counts, and what the DCs are of."""
    held = {name: table[name].dropna().unique()[:5] for name in CONDITIONS if name in table}
    facts = [
        f"{CONDITIONS[name]}: {', '.join(str(x).removesuffix('.0') for x in values)}"
        for name, values in held.items()
        if len(values)
    ]
    if facts:
        yield "; ".join(facts)
    if has_span(table):
        states = "blocks" if "blocks_p0" in table else terms_of(table).states
        yield f"span: of the {states}, from the first observation to the last, gaps included."
    if has_span(table) and TIME_SCALE not in table:
        yield "underlying: the DC that makes such light curves, on the time scale of this one."
    elif sentence := which_dc(table):
        yield sentence


def prior_name(given: object, table: pd.DataFrame) -> str:
    """The prior as the user gave it, a file by its base name; or the sources' defaults."""
    defaults = " or ".join(sorted(set(table.get("default_prior", ["flat"]))))
    return Path(str(given or "")).name or str(given or defaults)


def posterior_heading(prior: str, interval: str) -> str:
    return f"Posterior under the prior '{prior}', with {interval} intervals in percent"


def told(heard: Listener) -> dict[str, Any]:
    """The fields that every document has."""
    return {
        "warnings": list(map(without_folders, heard.warnings)),
        "notices": list(map(without_folders, heard.notices)),
        "findings": [finding.to_dict() for finding in heard.findings],
    }


def records(table: pd.DataFrame, **lists: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows as JSON objects, in which the columns of each quantity and its intervals are nested.

    Each row also gets its own rows of the `lists`: those that agree with it in the first column.
    """
    nested: dict[str, list[Any]] = {}
    for name in _OF_A_SOURCE:
        if levels := levels_in(own := part(table, f"{name}_")):
            own = own.filter([*_FIELDS, *interval_columns(levels)])
            table, nested[name] = table.drop(columns=f"{name}_" + own.columns), records(own)
    if levels := levels_in(table):
        bounds = table[interval_columns(levels)].to_numpy(float).reshape(-1, len(levels), 2)
        nested["intervals"] = [dict(zip(levels, row, strict=True)) for row in bounds.tolist()]
        table = table.drop(columns=interval_columns(levels))
    for name, other in lists.items():
        key, of_each = table.columns[0], defaultdict(list)
        for record in records(other):
            of_each[str(record.pop(key))].append(record)
        nested[name] = [of_each[str(value)] for value in table[key]]
    # A column of the input may have the name of one of ours.
    table = table.rename(columns={name: f"input_{name}" for name in nested})
    return list(table.assign(**nested).to_dict("records"))


def nest(table: pd.DataFrame, *names: str, centre: str = "mean") -> pd.DataFrame:
    """Each of these columns as JSON objects, which hold it as `centre`, with its intervals."""
    for name in names:
        own = part(table, f"{name}_")
        own = own[interval_columns(levels_in(own))]
        objects = records(own.assign(**{centre: table[name]}))
        table = table.drop(columns=f"{name}_" + own.columns).assign(**{name: objects})
    return table


def as_class_mean(table: pd.DataFrame) -> pd.DataFrame:
    """With a bare ``median`` and its intervals as the object ``mean``."""
    ends = {end: f"mean_{end}" for end in interval_columns(levels_in(table))}
    return nest(table.rename(columns={"median": "mean", **ends}), "mean", centre="median")


def _print_json(document: dict[str, Any]) -> None:
    print(json.dumps(_strict(document), allow_nan=False))


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for what is missing or infinite."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    return None if value is pd.NA else str(value)
