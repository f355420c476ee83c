"""Choosing one band, whether the bands lie in cells, in rows or in columns."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import plural, some
from astroduty.io.raw_table import RawTable, squeeze, words_of
from astroduty.io.tables.columns import flux_columns, is_hardness
from astroduty.io.tables.fluxes import parsed_unit
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.surveys import columns_named

_MEASURES = ("flux", "ts", "sqrt_ts", "limit", "is_limit")
_NEAR = 0.02  # Frequencies that differ by this share are one band, tuned a little differently.
_NUMBER = r"\d+\.?\d*(?:e[+-]?\d+)?"
_VALUES = re.compile(rf"({_NUMBER})(?:\s*-\s*({_NUMBER}))?\s*([a-zμ]*)", re.IGNORECASE)


def _numbers(name: str) -> list[float]:
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?(?:e[+-]?\d+)?", name.casefold())]


def _spelling(name: str) -> str:
    """The same for 'ZTF g', 'ztf_g' and 'ztfg'. A letter keeps its case, which tells r from R."""
    name = re.sub("[A-Z]{3,}", lambda word: word[0].lower(), name)
    return re.sub(r"(?<!\d)[\s_.:/-]+|[\s_.:/-]+(?!\d)", "", name) or name


def find_band(names: Sequence[str], wanted: str, origin: str) -> int:
    """By its name, or else by its place from 1."""
    if (place := _by_name(names, wanted)) is not None:
        return place
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    held = f"Its bands are: {some(names, 12)}"
    if not any(names):
        held = "It seems to have only one. Name a column with --column band=NAME or flux=NAME"
    raise InputError(f"{origin}: --band finds no band '{wanted}'. {held}.")


def _by_name(names: Sequence[str], wanted: str) -> int | None:
    """As it is spelt, by its numbers (2-4 for 2_4 keV), or by a word of it (g for ZTF_g)."""
    is_numeric = not re.search(r"[^\W\d_]", re.sub(r"(?i)[kmgt]?(ev|hz)$", "", wanted))
    tests = (
        lambda name: name == wanted,  # Case tells the filter r from R.
        lambda name: _spelling(name) == _spelling(wanted),
        lambda name: name.casefold() == wanted.casefold(),
        lambda name: is_numeric and _numbers(name) == _numbers(wanted) != [],
        lambda name: not is_numeric and squeeze(name) == squeeze(wanted),
        lambda name: f"({wanted.casefold()})" in name.casefold(),  # A survey's code.
        lambda name: not is_numeric and wanted.casefold() in words_of(name),
    )
    for test in tests:
        if len(found := [at for at, name in enumerate(names) if test(name)]) == 1:
            return found[0]
    return None


def _value(name: str, unit: str = "", wanted_unit: str = "") -> float:
    """Of a band that is named by one number, such as 1.4 or 1.4 GHz; or else NaN."""
    if not (found := _VALUES.fullmatch(name)) or found[2]:
        return np.nan
    own, wanted = parsed_unit(wanted_unit and (found[3] or unit)), parsed_unit(wanted_unit)
    if own is None or wanted is None:
        return float(found[1])
    return float(found[1]) * own.to(wanted) if own.is_equivalent(wanted) else np.nan


def _named_by(names: list[str], wanted: str, unit: str, origin: str) -> Array:
    """Mark the bands that are meant: one, or all those in a range of values or near one value."""
    asked = _VALUES.fullmatch(wanted)
    if asked and wanted not in names and not (asked[2] and _by_name(names, wanted) is not None):
        values = np.array([_value(name, unit, asked[3]) for name in names])
        low, high = float(asked[1]), float(asked[2] or asked[1])
        margin = 1e-9 if asked[2] else _NEAR
        if (marked := (values >= low * (1 - margin)) & (values <= high * (1 + margin))).any():
            return marked
        if np.isfinite(values).all() and asked[3]:  # Its number alone would match another unit.
            raise InputError(f"{origin}: --band finds no band '{wanted}' in {some(names, 12)}.")
    return np.arange(len(names)) == find_band(names, wanted, origin)


def _look_alike(one: str, other: str) -> bool:
    if not np.isnan(value := _value(one)):
        return bool(abs(_value(other) - value) <= _NEAR * value)
    short, long = sorted(map(_spelling, (one, other)), key=len)
    if short.casefold() == long.casefold():
        return one[-2:-1].isalpha()  # Or else the case of the last letter names the filter.
    return bool(re.fullmatch(rf"([A-Za-z]{{3,}})?{re.escape(short)}'?", long)) and len(short) < 3


def choose_in_cells(
    table: RawTable, roles: Mapping[str, int], wanted: str | None
) -> tuple[RawTable, str | None]:
    """A table with one value in each cell, and the band's name if there was a choice."""
    if all(cells.ndim == 1 for cells in table.columns):
        return table, None
    measures = (roles[role] for role in _MEASURES if role in roles)
    shape = next((table.columns[column].shape[1:] for column in measures), ())
    name, place = None, 0
    if shape:
        names = [_range_of_cell(table, band) for band in range(shape[0])]
        if wanted is None:
            raise InputError(
                f"{table.origin}: each cell holds {plural(shape[0], 'band')} ({some(names, 12)}). "
                "Choose one with --band, by its name or its place from 1."
            )
        place = find_band(names, wanted, table.origin)
        name = names[place]
    kept = [at for at, cells in enumerate(table.columns) if cells.shape[1:] in ((), shape)]
    columns = [table.columns[at] for at in kept]
    narrowed = replace(
        table,
        headers=[table.headers[at] for at in kept],
        columns=[cells if cells.ndim == 1 else cells[:, place] for cells in columns],
        units={new: table.units.get(old, "") for new, old in enumerate(kept)},
        stated={role: kept.index(at) for role, at in table.stated.items() if at in kept},
    )
    return narrowed, name


def in_keywords(table: RawTable) -> str:
    """The band of the whole table, where its header gives one."""
    low, high, unit = table.keyword("E_MIN"), table.keyword("E_MAX"), table.meta.get("EUNIT", "keV")
    return f"{low:g}-{high:g} {unit}" if np.isfinite(low + high) else ""


def _range_of_cell(table: RawTable, band: int) -> str:
    edges, unit = [table.keyword(f"E_{end}{band + 1}") for end in ("MIN", "MAX")], "keV"
    if len(found := columns_named(table, "e_min e_max")) == 2 and table.columns[found[0]].ndim == 2:
        edges, unit = [table.columns[at][0, band] for at in found], table.unit(found[0])
    low, high = pd.to_numeric(np.array(edges, dtype=object), errors="coerce")
    return f"{low:.3g}-{high:.3g} {unit}".strip() if np.isfinite(low + high) else str(band + 1)


def _name_by_edges(layout: Layout) -> None:
    """Add a column of bands to a table whose rows tell them by e_min and e_max."""
    table, columns = layout.table, columns_named(layout.table, "e_min e_max")
    if len(edges := [cells.values for at in columns if (cells := table.numbers_if_any(at))]) == 2:
        ranges, codes = np.unique(np.transpose(edges), axis=0, return_inverse=True)
        if len(ranges) > 1:
            names = np.array([f"{low:.3g}-{high:.3g}" for low, high in ranges], dtype=object)
            layout.roles["band"] = len(table.headers)
            table.add_column("energy band", names[codes.ravel()], table.unit(columns[0]), columns)


def _bands_of_rows(layout: Layout) -> tuple[Array, Array]:
    """Each row's place among the bands, and their names."""
    table, column, filters = layout.table, layout.roles["band"], layout.survey.filters
    codes, names = table.distinct(column)
    if cells := table.numbers_if_any(column):  # 6 and 6.0 are one frequency.
        codes, values = pd.factorize(cells.values, use_na_sentinel=False)
        names = np.array([f"{value:.10g}" for value in values], dtype=object)
    elif (spellings := pd.Series([_spelling(name) for name in names])).duplicated().any():
        alike = names[spellings.duplicated(keep=False)]
        report(Finding("band-spellings", origin=table.origin, bands=list(alike)))
        codes, names = pd.factorize(spellings)[0][codes], names[~spellings.duplicated()]
    return codes, np.array([f"{filters[n]} ({n})" if n in filters else n for n in names], object)


def choose_in_rows(layout: Layout) -> str | None:
    """Keep the rows of the wanted bands, or else all but hardness ratios. Returns a sole band."""
    table, roles, wanted = layout.table, layout.roles, layout.options.band
    if "band" not in roles and not layout.is_barred("band"):
        _name_by_edges(layout)
    if "band" not in roles:
        return None
    (codes, names), unit = _bands_of_rows(layout), table.unit(roles["band"])
    chosen = is_rate = np.array([not is_hardness(name) for name in names])
    if wanted is not None:
        is_in_columns = len(names) == 1 and len(flux_columns(table.headers)) > 1
        if is_in_columns and _by_name(list(names), wanted) is None:
            return None
        parts = [wanted] if wanted in names.tolist() else wanted.split(",")
        marks = [_named_by(list(names), part.strip(), unit, table.origin) for part in parts]
        chosen = np.any(marks, axis=0)
        alike = [name for name in names[~chosen] if _look_alike(names[chosen][0], name)]
        if alike and chosen.sum() == 1:
            pooled = ",".join([*names[chosen], *alike])
            cause = f"--band takes {names[chosen][0]}, and leaves out {some(alike, 6)}"
            remedy = f"If they are one band, write --band {shlex.quote(pooled)}."
            layout.doubt(cause, remedy, partial(layout.reread, band=pooled))
    if not np.any(chosen & is_rate):
        raise InputError(
            f"{table.origin}: '{names[chosen.argmax()]}' in the column '{layout.header('band')}' "
            "is a hardness ratio, not a rate." + " Choose another --band." * bool(is_rate.any())
        )
    if not (rows := chosen[codes]).all():
        code = "hardness-ratios-left-out" if wanted is None else "other-bands-left-out"
        report(Finding(code, origin=table.origin, n_rows=np.sum(~rows), bands=[*names[chosen]]))
        if "source" in roles:
            _report_lost_sources(table, roles, rows)
        layout.table = table.take(rows)
    is_sole = wanted is not None or chosen.sum() == 1
    return f"{some(names[chosen], 12)} {unit}".strip() if is_sole else None


def _report_lost_sources(table: RawTable, roles: Mapping[str, int], kept: Array) -> None:
    owner, names = table.distinct(roles["source"])
    if len(lost := np.setdiff1d(owner, owner[kept])):
        labels = table.texts(roles["class"]) if "class" in roles else np.full(len(kept), "")
        classes = labels[np.unique(owner, return_index=True)[1][lost]].tolist()
        report(Finding("source-not-in-band", names[lost], origin=table.origin, classes=classes))
