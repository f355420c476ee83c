"""Which source each row belongs to, and the columns that describe the sources."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import free_name
from astroduty.io.raw_table import RawTable, unit_of
from astroduty.io.tables.bins import varies
from astroduty.io.tables.columns import find_column, identifier_columns
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.surveys import columns_named
from astroduty.observations.counts import CONDITIONS
from astroduty.observations.curves import Doubt

DESCRIPTIONS = ("class", *CONDITIONS)
TOTAL = re.compile(
    r"((.+ |sub-?)?total|sum|mean|average|median|all|overall|gesamt|summe)s?\W*(\(.*\))?",
    re.IGNORECASE,
)
_POSITIONS = ("ra ra_deg RAJ2000 RA_ICRS objra", "dec dec_deg decl DEJ2000 DECJ2000 DE_ICRS objdec")
_SAME_PLACE = np.radians(2 / 3600)  # As far as one source's positions scatter in optical surveys.
_FIELD = 0.5  # Degrees: the field of view of XMM-Newton, and more than Swift's or Chandra's.
_MOST = 0.8  # Of the rows, by judgement. The others may be strays.


def read_names(table: RawTable, column: int) -> Array:
    """Of a table with a row for each source."""
    if not table.from_file and table.columns[column].dtype.kind in "iu":
        return table.columns[column]  # Numbers stay numbers, so that results can be merged on them.
    names = table.texts(column)
    if (blank := names == "").any():
        hint = " (pandas reads NA as missing unless keep_default_na=False)" * (not table.from_file)
        raise InputError(f"{table.where(int(blank.argmax()))}: the source has no name{hint}.")
    letters = "".join(names.tolist()) if table.from_file else ""
    is_one_case = letters.isascii() and letters in (letters.upper(), letters.lower())
    spellings: dict[str, str] = {}
    for name in () if is_one_case and not re.search(r"\s", letters) else names.tolist():
        if (other := spellings.setdefault("".join(name.casefold().split()), name)) != name:
            cause = f"'{other}' and '{name}' are spelt nearly alike, but count as two sources"
            table.doubts.append(Doubt(cause, "If they are one, use one spelling."))
            break
    return names


def first_rows(owner: Array) -> Array:
    """For sources that are numbered in order of appearance."""
    highest = np.maximum.accumulate(owner)
    return np.searchsorted(highest, np.arange(highest[-1] + 1))


def tell_sources_apart(layout: Layout) -> None:
    """Where no column names the sources, identifiers or positions may show several."""
    table, origin = layout.table, layout.table.origin
    column = _identifiers(layout)
    columns = [at for names in _POSITIONS for at in columns_named(table, names)[:1]]
    is_by_position = column is None or layout.survey.ids_by_position
    sky = [cells.values for at in columns if is_by_position and (cells := table.numbers_if_any(at))]
    owner = _places(*sky) if len(sky) == 2 else None
    if owner is None and column is not None:
        layout.roles["source"], n_found = column, len(table.distinct(column)[1])
        header = table.headers[column]
        report(Finding("sources-by-identifier", origin=origin, n_found=n_found, column=header))
    if owner is None or not owner.any():
        return
    (ra, dec), firsts = sky, first_rows(owner)
    places = np.array([f"{ra[row]:.5f}{dec[row]:+.5f}" for row in firsts], dtype=object)
    names = places if column is None else table.texts(column)[firsts]
    layout.roles["source"] = len(table.headers)
    table.add_column("source by position", names[owner], "")
    code = "sources-by-position" if column is None else "identifiers-by-position"
    report(Finding(code, origin=origin, n_found=len(names)))
    width = max(np.ptp(np.unwrap(ra, period=360)) * np.cos(np.radians(dec[0])), np.ptp(dec))
    time = layout.roles.get("time")
    are_seen_at_once = time is not None and varies(owner, table.distinct(time)[0])
    if column is None and width <= _FIELD and not are_seen_at_once:
        cause = f"the rows lie at {len(names):,} places on the sky, each read as a source"
        layout.doubt(cause, "If they are pointings at one source, add --column source=none.")


def _identifiers(layout: Layout) -> int | None:
    """A column such as object_id, if it has several values and each has several rows."""
    for column in identifier_columns(layout.table.headers):
        if column not in layout.roles.values():
            names = layout.table.distinct(column)[1]
            n_names = len({"".join(name.casefold().split()) for name in names})
            if n_names == 1 or (2 * n_names <= len(layout.table) and all(names)):
                return column if n_names > 1 else None
    return None


def _places(ra: Array, dec: Array) -> Array | None:
    """Number each row by its place on the sky; None unless the rows gather at a few places.

    Positions that a chain of steps under 2 arcsec joins are one place.
    """
    if not np.all((np.abs(ra) <= 360) & (np.abs(dec) <= 90)):
        return None
    spot, spots = pd.factorize(np.radians(ra) + 1j * np.radians(dec))
    ra, dec = spots.real, spots.imag
    vectors = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    if np.ptp(vectors, axis=0).max() < _SAME_PLACE:
        return 0 * spot
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    # Rounding to a grid bounds the number of neighbours.
    grid, node = np.unique(np.round(3 * vectors / _SAME_PLACE), axis=0, return_inverse=True)
    pairs = KDTree(grid).query_pairs(3, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(grid), len(grid)))
    joined = csgraph.connected_components(links, directed=False)[1]
    place = pd.factorize(joined[node.ravel()])[0][spot]
    crowds = (sizes := np.bincount(place))[sizes >= 3]
    if crowds.sum() < _MOST * len(place):  # A moving target, or rough positions.
        return None
    return place if len(crowds) > 1 else 0 * place


def other_columns(
    table: RawTable,
    roles: Mapping[str, int],
    used: Collection[int],
    taken: Collection[str],
    wanted: Sequence[str],
) -> dict[str, Array]:
    """The columns that pass through to the results, under names that are not `taken`.

    The `wanted` ones will be computed with, and are read as the table's other numbers are.
    """
    described = {roles[role]: role for role in DESCRIPTIONS if role in roles}
    computed = {name.casefold() for name in wanted} - {"source", *DESCRIPTIONS}
    columns: dict[str, Array] = {}
    for at, (header, cells) in enumerate(zip(table.headers, table.columns, strict=True)):
        if at not in used:
            reserved = () if at in described else described.values()
            name = free_name(described.get(at, header), {*taken, *columns, *reserved})
            if cells.dtype == object and name.casefold() in computed:
                cells = table.values(at)
            elif cells.dtype == object and (table.from_file or at in described):
                cells = table.texts(at)
            columns[name] = cells
    return columns


def wanted_units(table: RawTable, wanted: Sequence[str]) -> dict[str, Array]:
    """A column NAME_unit for each wanted column whose unit that name does not show."""
    found = {name: find_column(table.headers, name) for name in wanted if not name.isdecimal()}
    return {
        f"{name}_unit": np.full(len(table), table.unit(at), object)
        for name, at in found.items()
        if at is not None and table.unit(at) not in ("", unit_of(name))
    }
