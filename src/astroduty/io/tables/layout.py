"""A table of light curves while it is read: what its columns mean, and what else they may."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from astroduty.common.arguments import Array
from astroduty.io.options import NO_COLUMN, ReadOptions
from astroduty.io.raw_table import RawTable, as_argument
from astroduty.io.tables.surveys import Survey, columns_named
from astroduty.observations.curves import Doubt, LightCurves

_MEANINGS = {
    "flux": "holds the calibrated flux",
    "log_flux": "is a logarithm",
    "magnitude": "holds the source's magnitudes",
    "background": "holds the background",
    "zero_point": "has yet to be applied",
    "limit": "holds upper limits",
    "is_limit": "marks upper limits",
    "is_lower_limit": "marks lower limits",
    "detected": "marks detections",
    "success": "is false or 0 in bad rows",
    "flag": "marks bad rows",
}


class Suspects(NamedTuple):
    """Rows that may mean something else. By default, they may be upper limits."""

    rows: Array
    cause: str
    remedy: str
    change: Callable[[LightCurves, Array], LightCurves] = LightCurves.as_limits


@dataclass
class Layout:
    """The steps of reading take the columns by their `roles`, and leave an account here."""

    table: RawTable
    roles: dict[str, int]
    survey: Survey
    options: ReadOptions
    reread: Callable[..., Any]  # Interprets the table afresh, with these options changed.
    owner: Array = field(init=False)  # Each row's source.
    limit_ways: list[str] = field(default_factory=list)  # How the table marks its limits.
    also_read: set[int] = field(default_factory=set)  # Columns that were used, but have no role.
    suspects: list[Suspects] = field(default_factory=list)

    def header(self, role: str) -> str:
        return self.table.headers[self.roles[role]]

    def numbers(self, role: str) -> Array:
        """Without any < or > before them; NaN throughout if no column has the role."""
        if role not in self.roles:
            return np.broadcast_to(np.nan, len(self.table))
        return self.table.marked_numbers(self.roles[role]).values

    def is_barred(self, role: str) -> bool:
        return self.options.columns.get(role) == NO_COLUMN

    @property
    def unused(self) -> list[int]:
        """The columns with no role, but for those that the survey knows to be harmless."""
        harmless = columns_named(self.table, f"{self.survey.ignored} {self.survey.kept_flag}")
        known = {*self.roles.values(), *harmless, *self.also_read}
        return [at for at in range(len(self.table.headers)) if at not in known]

    def doubt(self, cause: str, remedy: str, other: Callable[[], Any] | None = None) -> None:
        self.table.doubts.append(Doubt(cause, remedy, other))

    def doubt_column(self, cause: str, column: int, *roles: str) -> None:
        """Offer the readings in which this column plays one of these roles."""
        name = as_argument(self.table.headers[column])
        remedy = " ".join(f"If {name} {_MEANINGS[r]}, add --column {r}={name}." for r in roles)
        for role in () if any(map(self.is_barred, roles)) else roles:
            self.doubt(cause, remedy, partial(self.reread, columns={role: str(column + 1)}))

    def doubt_rows(self, rows: Array, *how: Any) -> None:
        """Offer another reading of some rows, with the other fields of `Suspects`."""
        if rows.any():
            self.suspects.append(Suspects(rows, *how))
