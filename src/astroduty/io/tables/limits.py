"""The one place that decides which rows are limits."""

import re
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.raw_table import MISSING, TRUTH, Numbers, RawTable, as_argument, keys_of, squeeze
from astroduty.io.tables.columns import companion_names, names_limits
from astroduty.io.tables.layout import Layout
from astroduty.observations.rules import Detected

UPPER, MEASURED, LOWER = 1, 0, -1

# Words that mean the same under any header.
_WORDS = {
    **dict.fromkeys(("<", "<=", "≤", "ul", "upperlimit", "uplim", "upper", "limit"), UPPER),
    **dict.fromkeys(("nd", "nondet", "nondetection", "notdetected", "undetected"), UPPER),
    **dict.fromkeys((">", ">=", "≥", "ll", "lowerlimit", "lolim", "lower"), LOWER),
    **dict.fromkeys(("=", "~", ":", "det", "detection", "detected", "ok"), MEASURED),
    **dict.fromkeys(("positive", "negative"), MEASURED),
}
_TICKS = ("u", "x", "*", "✓", "✔")  # Beside empty cells, in a column of flags.
_REMARKS = ("flag", "note", "type", "comment", "remark")  # Headers under which words may stand.


def mark_of(text: str) -> float:
    """UPPER, LOWER or MEASURED if a cell says so in words; or else NaN."""
    return _WORDS.get(squeeze(text) or text, np.nan)


def holds_flags(table: RawTable, column: int) -> bool:
    """A column called UL holds either flags or the limits themselves."""
    if cells := table.numbers_if_any(column):
        return bool(np.isin(np.nan_to_num(cells.values), (-1, 0, 1)).all())
    return not any(text[:1].isdigit() and text not in TRUTH for text in table.distinct(column)[1])


class Limits:
    """Each row's flux and errors, to which the ways of marking a limit are applied in turn."""

    def __init__(self, layout: Layout, flux: Array, errors: list[Array]) -> None:
        self.layout, self.table, self.flux, self.errors = layout, layout.table, flux, errors
        self.value: Array = np.broadcast_to(np.nan, len(flux))  # Of a limit, apart from the flux.
        self.error = errors[0] if errors else self.value
        self.upper, self.lower, self.measured = np.zeros((3, len(flux)), dtype=bool)

    @property
    def unmarked(self) -> Array:
        return np.isfinite(self.flux) & ~(self.upper | self.lower | self.measured)

    def mark(self, marks: Array, way: str) -> None:
        self.upper |= marks == UPPER
        self.lower |= marks == LOWER
        self.measured |= marks == MEASURED
        self.layout.limit_ways.append(way)

    def mark_upper(self, rows: Array, way: str, *, is_convention: bool = False) -> None:
        """Unless it is known to be, a way is no convention of the table until some row uses it."""
        if is_convention or rows.any():
            self.mark(np.where(rows, UPPER, np.nan), way)

    def by_flags(self, cells: Numbers | None) -> None:
        """What the flags and remarks say, and the signs in the flux's own `cells`."""
        layout, table, roles = self.layout, self.table, self.layout.roles
        for role in ("is_limit", "limit", "detected", "is_lower_limit"):
            if role in roles and (role != "limit" or holds_flags(table, roles[role])):
                self.mark(self._flags(role), f"the flags in '{layout.header(role)}'")
        of_flux = f"f_{layout.header('flux')}" if cells else None  # As in CDS tables.
        for column, header in enumerate(table.headers):
            is_remark = squeeze(header).removesuffix("s") in _REMARKS or header == of_flux
            is_worded_error = column == roles.get("error") and not table.numbers_if_any(column)
            if (is_remark and column not in roles.values()) or is_worded_error:
                codes, texts = table.distinct(column)
                if {UPPER, LOWER} & set(said := [mark_of(text) for text in texts]):
                    self.mark(np.array(said)[codes], f"the remarks in '{header}'")
                    layout.also_read.add(column)
        if cells and (cells.is_limit.any() or cells.is_lower.any()):
            marks = np.select([cells.is_limit, cells.is_lower], [UPPER, LOWER], np.nan)
            self.mark(marks, "< or > before the flux")

    def _flags(self, role: str) -> Array:
        table, roles, column = self.table, self.layout.roles, self.layout.roles[role]
        if role == "is_lower_limit":
            return np.where(table.truths(column) == 1, LOWER, np.nan)
        if role == "is_limit" and column == roles.get("limit"):  # Its values are the marks.
            return np.where(np.isnan(table.numbers(column)), np.nan, UPPER)
        known: dict[str, float] = {word: 1 - truth for word, truth in TRUTH.items()}
        if role != "detected":
            known = dict.fromkeys(MISSING, np.nan) | TRUTH | dict.fromkeys(_TICKS, UPPER)
        if role != "detected" and "flux" in roles:  # A flag may name the quantity that is a limit.
            known = {squeeze(header): MEASURED for header in table.headers} | known
            known |= dict.fromkeys((*keys_of(self.layout.header("flux")), "both"), UPPER)
        codes, texts = table.distinct(column)
        known = _WORDS | known
        words = [squeeze(text) if re.search("[A-Za-z]", text) else text for text in texts]
        if (is_unknown := np.array([word not in known for word in words])).any():
            cause = "is not 1 or 0, true or false, < or >"
            cause += ". If it names a column, add --column flux=NAME" * ("flux" not in roles)
            raise table.cell_error(int(is_unknown[codes].argmax()), column, cause)
        return np.array([known[word] for word in words], dtype=float)[codes]

    def by_values(self, values: Array) -> None:
        """A limit's value marks the rows that have no measurement."""
        layout, flux, has_limit = self.layout, self.flux, np.isfinite(values)
        is_unmeasured = np.isnan(flux) | (flux == values) | ((flux <= 0) & ~(self.error > 0))
        self.value, flux[has_limit & is_unmeasured] = values, np.nan
        if not layout.limit_ways and not layout.survey.is_forced:
            both = has_limit & ~is_unmeasured
            cause = "there are both a flux and a limit, and the flux counts as measured"
            if both.sum() < np.isfinite(flux).sum():
                flag = f"--column is_limit={as_argument(layout.header('limit'))}"
                layout.doubt_rows(both, cause, f"If only non-detections have a limit, add {flag}.")
            elif isinstance(layout.options.for_rule, Detected) and np.all(both == has_limit):
                layout.doubt_rows(both, cause, "Nothing marks detections, so use sigma: or ts:.")
        way = f"a value in '{layout.header('limit')}' with no flux beside it"
        self.mark_upper(has_limit & is_unmeasured, way, is_convention=True)

    def by_magnitudes(self, column: int) -> None:
        """A magnitude written >17, or 99 beside a weak flux, is a limit. The flux is its best fit.

        Where only the fluxes below 0 have a 99, it says no more than that they have no logarithm.
        Limiting magnitudes are customarily at 5 sigma, so a flux under that is weak.
        """
        table, flux, error = self.table, self.flux, self.error
        cells = table.numbers_if_any(column)
        if cells is None and any(text.startswith(">") for text in table.distinct(column)[1]):
            cells = table.marked_numbers(column)  # The limits must not be lost: name the bad cell.
        if cells is None or np.all(is_blank := cells.values > 90):
            return
        names = companion_names(table.headers[column], "error")
        for other, header in enumerate(table.headers):
            if keys_of(header)[1] in names and (errors := table.numbers_if_any(other)):
                is_blank |= errors.values > 90
                self.layout.also_read.add(other)
        is_blank &= flux < 5 * error
        is_fainter = (cells.is_lower | cells.is_limit) & (np.isfinite(flux) | (cells.values < 90))
        if not (marked := is_fainter | (is_blank & np.any(flux[is_blank] > 0))).any():
            return
        self.mark_upper(marked, f"> or 99 in the magnitude '{table.headers[column]}'")
        report(Finding("magnitude-marks-limits", column=table.headers[column]))
        relative = 10 ** (-0.4 * np.where(cells.values < 90, cells.values, np.nan))
        if (known := ~marked & (flux > 0) & (relative > 0)).any():  # These give the zero point.
            self.fill(marked, relative * np.median(flux[known] / relative[known]))
        # A flux that is no best fit shows by being the limit, or by standing exactly 5 errors high.
        is_copy = np.isclose(flux, self.value, 0.01, 0) | np.isclose(flux, 5 * error, 0.01, 0)
        self.value, flux[marked & is_copy] = np.where(marked & is_copy, flux, self.value), np.nan
        self.fill(marked, np.maximum(flux, 0) + 3 * error)

    def fill(self, rows: Array, values: Array) -> None:
        """Give values to the limits in these rows that have none."""
        if rows.any():
            self.value = np.where(rows & np.isnan(self.value), values, self.value)

    def by_zero_errors(self) -> None:
        """A flux above 0 with an error of 0 is a limit, if other rows have errors."""
        layout, low, habit = self.layout, self.error, self.layout.survey.zero_error
        if not self.errors or habit not in ("", "limit"):
            return
        is_open = self.unmarked & (self.flux > 0)
        # Some draw a limit as a bar from the flux down to 0.
        is_zero = is_open & (self.errors[-1] == 0) & ((low == 0) | (low == self.flux))
        if habit or (is_zero.any() and np.any(low > 0)):
            self.mark_upper(is_zero, "an error of 0 beside a flux above 0", is_convention=True)
            if not habit:
                n_rows = int(is_zero.sum())
                report(Finding("zero-error-limits", origin=self.table.origin, n_rows=n_rows))
        elif not layout.limit_ways and (is_bare := is_open & np.isnan(low)).any():
            is_bare &= (np.bincount(layout.owner, low > 0) > 0)[layout.owner]
            if np.isnan(self.flux).any():  # Then --blanks-as-limits means those.
                remedy = "If they are upper limits, write < before their values."
            elif layout.options.blanks_as_limits:
                return self.mark_upper(is_bare, "an empty error")
            else:
                remedy = "If they are upper limits, add --blanks-as-limits."
            layout.doubt_rows(is_bare, "a value has no error, and counts as measured", remedy)

    def points(self) -> dict[str, Any]:
        """The fields of `LightCurves`, once every way has been applied."""
        layout, flux = self.layout, self.flux
        if (both := self.upper & self.lower).any():
            place = self.table.where(int(both.argmax()))
            raise InputError(f"{place}: marked as both an upper and a lower limit.")
        points = dict(zip(("error", "error_high"), self.errors, strict=False))
        if layout.limit_ways:
            # With no value of its own, the limit stands in the flux column, in place of a best fit.
            in_flux_column = self.upper & np.isnan(self.value)
            points |= {"is_limit": self.upper, "limit": np.where(in_flux_column, flux, self.value)}
            flux[in_flux_column] = np.nan
        if "flux" in layout.roles:
            points["flux"] = flux
            if names_limits(header := layout.header("flux")):
                cause = f"'{header}' seems to hold upper limits, which count as measured"
                remedy = "If it does, name the column with --column limit= in place of flux=."
                layout.doubt_rows(self.unmarked, cause, remedy)
        if self.upper.all():  # Then every rule has all that it needs.
            blank = np.full(len(flux), np.nan)
            points = {"flux": flux, "error": blank, "ts": np.zeros(len(flux))} | points
        return points | ({"is_lower": self.lower} if self.lower.any() else {})
