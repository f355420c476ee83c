"""What else a table of light curves may mean. Each function offers the other readings of one kind.

Nothing here decides: `api.ambiguity` counts both readings, and refuses the file if they differ. So
the numbers here only screen, and are round ones by judgement. Tests hold them to a doubt in at most
2 % of sound curves.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.common.text import plural, some
from astroduty.io.raw_table import MISSING, TRUTH, RawTable, as_argument, keys_of, words_of
from astroduty.io.tables.bins import varies
from astroduty.io.tables.columns import FILTER, belongs_to, flux_columns, names_magnitudes
from astroduty.io.tables.fluxes import parsed_unit
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.limits import UPPER, mark_of
from astroduty.io.tables.surveys import errors_grow_as_in_magnitudes
from astroduty.io.tables.unusable import is_set, without
from astroduty.observations.curves import LightCurves
from astroduty.observations.rules import Flux, Sigma

_SAMPLE = 20_000  # Rows that the checks of values look at.
_MOST_TRIALS = 4  # Of columns that may be the flux.
# Columns that follow the source's brightness, and so part the rows without parting the curves.
_FOLLOWS_FLUX = re.compile(
    r"fla[gr]|state|status|label|mode|det(?!ector)|qual|burst|activ|type|class|level|phase|"
    r"count|cts|snr|sig|dof|note|comment|bin|exp|lim|^ul|tag"
)
_LOGARITHM = re.compile(r"(log|lg)(?![a-z]{5})|log(flux|rate|lum)", re.IGNORECASE)

_LIMIT = r"non?det|notdet|undet|(u|up|upper)lim|lim(it|flag)|censor|\b(ul|lim|upper|nd)\b"
_GOOD = r"success|converged|\b(good|ok|valid|use|usable|clean|keep)\b"
_NOT_GOOD = rf"^(?=.*\b(no|not|non)\b).*({_GOOD})"
_BAD = rf"reject|outlier|exclude|fail|invalid|\b(bad|mask|masked|veto)\b|{_NOT_GOOD}"
_FLAG = r"flag|qual|status|\bdq\b|^f_"  # The last is of CDS tables.
# What an unused column may be, by its name and the kind of its cells. The first that fits is tried.
_SEEMING_ROLES = (
    (r"mag|^(column_)?\d+ ", "signs", ["magnitude"]),
    (r"lowerlim|lolim|\bll\b", "yes", ["is_lower_limit"]),
    (_LIMIT, "yes", ["is_limit"]),
    (rf"^(?!.*mag).*({_LIMIT})", "numbers", ["limit"]),
    (r"detect(?!or)|isdet|detflag|significant|\b(det|found|seen)\b", "no", ["detected"]),
    (_NOT_GOOD, "yes and no", ["flag", "is_limit"]),
    (_BAD, "codes", ["flag"]),
    (_GOOD, "no", ["success"]),
    (_FLAG, "grades", ["success"]),
    (r"^(?!.*qual).*\bflag\b", "yes and no", ["flag", "is_limit"]),
    (_FLAG, "codes", ["flag"]),
    (r"\bbg|bkg|back", "numbers", ["background"]),
)


def with_doubts(layout: Layout, curves: LightCurves) -> LightCurves:
    """The curves with their other readings, and without errors that no flux could have."""
    is_kept = ~curves.is_rejected
    is_open = is_kept & ~curves.marks("is_limit")
    sample = np.arange(0, len(is_open), 1 + len(is_open) // _SAMPLE)
    sample = sample[is_open[sample] & np.isfinite(curves.column("flux")[sample])]
    _blanks(layout, curves, is_open)
    _missed_flux(layout, curves)
    if curves.state is None:
        _unused_columns(layout, curves, is_open)
    if curves.flux is not None:
        _overlaps(layout, curves)
        _pooled(layout, curves, sample)
    if len(sample) and "flux" in layout.roles and not _other_scale(layout, curves, sample):
        curves = _with_sound_errors(layout, curves, sample)
    for rows, cause, remedy, change in layout.suspects:
        if (rows := rows & is_kept).any():
            first = layout.table.row_name(int(rows.argmax()))
            cause = f"in {plural(rows.sum(), 'row')}, from {first}, {cause}"
            layout.doubt(cause, remedy, partial(change, curves, rows))
    return replace(curves, doubts=tuple(layout.table.doubts))


def _blanks(layout: Layout, curves: LightCurves, is_open: Array) -> None:
    """Rows with nothing measured are dropped, though they are often the non-detections."""
    table, role = layout.table, "state" if curves.flux is None else "flux"
    if role not in layout.roles or layout.survey.blank:
        return
    blank = is_open & (curves.label == "" if curves.flux is None else ~np.isfinite(curves.flux))
    if layout.survey.no_value:
        blank &= table.texts(layout.roles[role]) != layout.survey.no_value
    if blank.any() and role == "flux":  # A value in another band's column explains a blank.
        bands = {at for at in layout.unused if FILTER.fullmatch(table.headers[at])}
        for at in flux_columns(table.headers):
            bands |= {at} if names_magnitudes(table.headers[at]) == curves.magnitudes else set()
        own = table.numbers_if_any(layout.roles["flux"])
        for cells in filter(None, map(table.numbers_if_any, bands)):
            blank &= ~np.isfinite(cells.values) | (own is not None and cells.values == own.values)
    cause = f"'{layout.header(role)}' has no value, and such rows are dropped"
    remedy = "If the source was observed there and not detected, add --blanks-as-limits."
    layout.doubt_rows(blank, cause, remedy)


def _missed_flux(layout: Layout, curves: LightCurves) -> None:
    """In a table of nothing but states or limits, an unused column of numbers may be the flux."""
    table, rule = layout.table, layout.options.for_rule
    if "flux" in layout.roles or curves.counts is not None or not (rule and rule.needs_flux):
        return
    numbers = {at: found.values for at in layout.unused if (found := table.numbers_if_any(at))}
    if curves.state is not None:
        cause = "no flux was found, so the rule is set aside and the states are counted"
        columns = [at for at in numbers if table.headers[at] not in curves.sources]
    else:
        cause = "no flux was found, so every row is an upper limit"
        top = np.fmax.reduce(curves.column("limit"))
        columns = [at for at, x in numbers.items() if 0.1 * top < np.fmax.reduce(x) < 100 * top]
        columns = [at for at in columns if np.any(numbers[at] % 1 > 0)]
    for at in [at for at in columns if np.any(numbers[at] > 0)][:_MOST_TRIALS]:
        layout.doubt_column(cause, at, "flux")


def _unused_columns(layout: Layout, curves: LightCurves, is_open: Array) -> None:
    """An unused column may mark some rows as bad or as limits, or hold a background."""
    table = layout.table
    taken = set(layout.roles) - ({"magnitude"} if curves.magnitudes else set())
    if curves.flux is not None and not np.any(is_open & np.isnan(curves.flux)):
        taken.add("limit")  # Values of limits tell only on rows with no flux.
    if curves.counts is None:
        taken.add("background")
    others = [table.headers[at] for at in layout.unused[:100]]
    for column in layout.unused:
        header = table.headers[column]
        if curves.is_limit is not None and any(belongs_to(header, other) for other in others):
            continue  # It marks the limits of another band.
        if roles := [role for role in _seeming_roles(layout, column, is_open) if role not in taken]:
            example = f"{table.columns[column][is_set(table, column).argmax()]!s:.20}".strip()
            cause = f"the column '{header}', with values such as '{example}', is not used"
            layout.doubt_column(cause, column, *roles)


def _seeming_roles(layout: Layout, column: int, is_open: Array) -> list[str]:
    """Those of the first line of `_SEEMING_ROLES` that the column's name and cells both fit."""
    header, cells = layout.table.headers[column], layout.table.columns[column]
    are_words = cells.dtype.kind in "OUS" and _are_few(cells[:: 1 + len(cells) // 500])
    if are_words and UPPER in map(mark_of, layout.table.distinct(column)[1]):
        return ["is_limit"]  # Words such as UL need no name.
    name = " ".join([header, keys_of(header)[1], *words_of(header)])
    lines = [(kind, roles) for pattern, kind, roles in _SEEMING_ROLES if re.search(pattern, name)]
    if not lines or (layout.is_barred("flag") and any("flag" in roles for _, roles in lines)):
        return []
    kinds = _kinds_of_cells(layout.table, column, is_open)
    return next((roles for kind, roles in lines if kind in kinds), [])


def _are_few(cells: Array) -> bool:
    """Whether these cells may be labels."""
    return len(set(map(str, cells))) <= 100


def _kinds_of_cells(table: RawTable, column: int, is_open: Array) -> set[str]:
    """In the words of `_SEEMING_ROLES`. Only the rows that count as measured can be changed."""
    cells, marked = table.numbers_if_any(column), is_set(table, column)[is_open]
    is_measure = cells is not None and np.any(np.nan_to_num(cells.values) % 1)
    texts = {"?"} if is_measure else {text.casefold() for text in table.distinct(column)[1]}
    are_codes = not is_measure and marked.any() and not marked.all()
    are_truths = texts <= {*TRUTH, *MISSING} and not texts <= MISSING
    kinds = {
        "signs": cells and np.any(cells.is_lower | cells.is_limit),  # As in >17.
        "yes": are_truths and marked.any(),  # Nothing but true and false, and some are true.
        "no": are_truths and not marked.all(),
        "yes and no": are_truths and are_codes,
        "numbers": cells and marked.any(),
        "codes": are_codes,  # Words or whole numbers, of which some are set.
        "grades": are_codes and cells and marked.mean() > 0.5,  # The bad rows are the fewer.
    }
    return {kind for kind, fits in kinds.items() if fits}


def _overlaps(layout: Layout, curves: LightCurves) -> None:
    """A table may hold two binnings of the same time."""
    if not curves.uneven or curves.time is None or curves.duration is None:
        return
    curve = curves.owner
    if "band" in layout.roles:
        curve = curve * len(curve) + layout.table.distinct(layout.roles["band"])[0]
    order = np.lexsort((curves.time, curve))
    gaps, lengths = np.diff(curves.time[order]), curves.duration[order]
    shorter, longer = np.sort([lengths[1:], lengths[:-1]], axis=0)
    holds_next = (np.diff(curve[order]) == 0) & (2 * gaps < longer - 0.8 * shorter)
    is_long = np.zeros(len(order), dtype=bool)
    is_long[np.where(lengths[1:] > lengths[:-1], order[1:], order[:-1])[holds_next]] = True
    cause = "a bin overlaps shorter ones, so that time counts twice"
    layout.doubt_rows(is_long, cause, "If the table mixes two binnings, keep only one.", without)


def _pooled(layout: Layout, curves: LightCurves, sample: Array) -> None:
    """Several bands or sources may count as one light curve.

    A threshold in flux does not carry from one band to another. A detection does.
    """
    table, rule = layout.table, layout.options.for_rule
    has_threshold = rule is not None and rule.has_threshold
    if "band" in layout.roles and not curves.band:
        codes, names = table.distinct(layout.roles["band"])
        # A frequency that is new in most rows was measured, and is no band.
        if len(names) <= max(12, len(table) / 2) and varies(codes, curves.owner):
            bands = f"the bands in '{layout.header('band')}' ({some(names, 6)})"
            cause = f"{bands} count as one light curve"
            if not has_threshold:
                return report(Finding("bands-pooled", origin=table.origin, cause=cause))
            remedy = "Choose one with --band, or list those to pool, as in --band r,R."
            return layout.doubt(cause, remedy, partial(curves.parted_by, codes))
    if curves.time is None or len(sample) <= 3:
        return
    sample = sample[np.lexsort((curves.time[sample], curves.owner[sample]))]
    for column in layout.unused:
        if role := _parting_role(table, column, curves, sample):
            if not layout.is_barred(role) and (role == "source" or has_threshold):
                codes, values = table.distinct(column)
                name = as_argument(table.headers[column])
                cause = f"the column {name} ({some(values, 6)}) parts the rows into separate curves"
                remedy = f"If they are bands, add --column band={name}, and choose one with --band."
                remedy += f" If they are sources, add --column source={name}." * (role == "source")
                layout.doubt(cause, remedy, partial(curves.parted_by, codes))
            return


def _parting_role(table: RawTable, column: int, curves: LightCurves, rows: Array) -> str | None:
    """'band' if the values name filters; 'source' if they part the rows into interleaved curves.

    Such curves share their times, or the flux jumps far more between them than along each.
    """
    header, cells = table.headers[column], table.columns[column][rows]
    if header == "block" and header in table.origins:
        return "source"
    if _FOLLOWS_FLUX.search(keys_of(header)[1]) or not _are_few(cells[:300]):
        return None
    owner, flux, time = (curves.column(name)[rows] for name in ("owner", "flux", "time"))
    codes, texts = RawTable("", [header], [cells]).distinct(0)
    is_flag = {text.casefold() for text in texts} <= {*TRUTH, *MISSING}
    is_pair = np.diff(owner) == 0
    crosses = is_pair & (np.diff(codes) != 0)
    if is_flag or 3 * len(texts) > len(rows) or not crosses.any():
        return None
    if all(FILTER.fullmatch(text) for text in texts if text):
        return "band"
    order = np.lexsort((codes, owner))
    stays = (np.diff(owner[order]) == 0) & (np.diff(codes[order]) == 0)
    if crosses.sum() < max(5, 0.2 * is_pair.sum()) or not stays.any():
        return None
    across, within = np.abs(np.diff(flux))[crosses], np.abs(np.diff(flux[order]))[stays]
    is_simultaneous = np.mean(np.diff(time)[crosses] == 0) > 0.4
    return "source" if is_simultaneous or np.median(across) > 4 * np.median(within) > 0 else None


def _other_scale(layout: Layout, curves: LightCurves, sample: Array) -> bool:
    """Whether a flux with no known unit may be a logarithm, or a magnitude."""
    column, unit, rule = layout.roles["flux"], curves.flux_unit, layout.options.for_rule
    is_known = curves.magnitudes or "log_flux" in layout.options.columns
    if is_known or unit != layout.table.unit(column):
        return False
    flux, error = curves.column("flux")[sample], curves.column("error")[sample]
    low, middle, high = np.quantile(flux, [0, 0.5, 1])
    cause = f"'{layout.header('flux')}' ({low:.3g} to {high:.3g}) is read as a flux"
    # Within a few units of each other, where the logarithms of fluxes or luminosities lie.
    is_logarithm = (-35 < low < high < -3 or 30 < low < high < 50) and high - low < 6
    is_logarithm = is_logarithm and np.any(flux % 1 > 0) and not np.any(error > 0.7)
    is_logarithm = is_logarithm and (re.match("erg|W", unit) or parsed_unit(unit) is None)
    if is_logarithm or (_LOGARITHM.match(layout.header("flux")) and max(-low, high) < 100):
        if isinstance(rule, Flux) and abs(rule.value - middle) < 3:
            return False  # A threshold that is a logarithm too gives the same states.
        layout.doubt_column(cause, column, "log_flux")
        return True
    if len(flux) > 3 and 5 < low < high < min(27, low + 10) and parsed_unit(unit) is None:
        flares_go_down = middle > 12 and middle - low > max(1, 5 * (high - middle))
        is_precise = not np.any(error > 0.5)
        if (flares_go_down and is_precise) or errors_grow_as_in_magnitudes(flux, error):
            layout.doubt_column(cause, column, "magnitude")
            return True
    return False


def _with_sound_errors(layout: Layout, curves: LightCurves, sample: Array) -> LightCurves:
    """Errors that are out of all proportion decide sigma:. Other rules do without large ones."""
    options, error = layout.options, curves.column("error")
    is_trusted = layout.survey.instrument and "error" not in options.columns
    rows = sample[error[sample] > 0]
    if is_trusted or not len(rows) or not (ratio := _error_over_scatter(curves, rows)):
        return curves
    than = "larger than the scatter of the fluxes" if ratio > 1 else "smaller than the fluxes"
    size = max(ratio, 1 / ratio)
    cause = f"the errors in '{layout.header('error')}' are {size:,.3g} times {than}"
    if isinstance(options.for_rule, Sigma):
        remedy = "If they belong to another column or unit, add --column error=NAME."
        layout.doubt(cause, remedy, lambda: replace(curves, error=error / ratio**2))
    elif ratio > 1 and not options.as_read:  # They would pass every flare for noise.
        report(Finding("errors-not-used", origin=curves.origin, cause=cause))
        return replace(curves, error=None, error_high=None)
    return curves


def _error_over_scatter(curves: LightCurves, rows: Array) -> float | None:
    """The ratio, where no source could give it: variability only adds to the errors' scatter."""
    flux, error = curves.column("flux")[rows], curves.column("error")[rows]
    owner, significance = pd.factorize(curves.owner[rows])[0], np.abs(flux / error)
    if (freedom := len(flux) - owner.max() - 1) < 3:
        # Too few for a scatter, but not for a slip of many powers of ten.
        is_absurd = 0 < significance.max() < 1e-4 or significance.min() > 1e6
        return float(1 / significance.max()) if is_absurd else None
    residuals = flux - (np.bincount(owner, flux) / np.bincount(owner))[owner]
    scatter = np.sqrt(np.sum((residuals / error) ** 2) / freedom)  # The root of reduced chi-square.
    is_constant = np.allclose(residuals, 0, atol=1e-9 * np.abs(flux).max())
    if not is_constant and 0 < scatter < (0.2 if freedom >= 10 else 0.1):
        return float(1 / scatter)
    # Errors far too small show where noise takes the flux below 0, or where no detector could
    # have reached that precision.
    if np.mean(flux < -100 * error) > 0.1 or np.median(significance) > 1e6:
        return float(1 / np.median(significance))
    return None
