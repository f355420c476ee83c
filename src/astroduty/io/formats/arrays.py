"""Tables of typed arrays: in Python already, or in NumPy files."""

import io
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array, check_aligned
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.formats.astropy_tables import add_array, from_astropy, keywords, plain_column
from astroduty.io.formats.content import check_size, reading
from astroduty.io.raw_table import RawTable

NUMPY_SIGNATURE = b"\x93NUMPY"

_MOST_SERIES = 12  # A wide array with more rows than this is no stack of columns.


def from_object(data: Any, origin: str = "the table") -> RawTable:
    table = RawTable(origin, [], [])
    if isinstance(data, pd.DataFrame):
        _add_frame(table, data)
    elif hasattr(data, "colnames"):
        if "Flux_History" in data.colnames:
            raise InputError(
                "Pass a Fermi catalogue by its path: its bin edges are in another extension."
            )
        table = from_astropy(data, origin)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        _add_mapping(table, {name: data[name] for name in data.dtype.names})
    elif isinstance(data, Mapping):
        _add_mapping(table, data)
    else:
        raise InputError(
            f"Cannot read data of type {type(data).__name__}. Give a path, a DataFrame, an astropy "
            "Table, or a dict of arrays such as {'time': ..., 'flux': ..., 'error': ...}. "
            "For counts as numbers, use the keywords n_obs= and n_on=."
        )
    table.from_file = False
    return table


def _add_frame(table: RawTable, frame: pd.DataFrame) -> None:
    index = frame.index
    if index.name is None:
        role = {"datetime64": "time", "string": "source"}.get(index.inferred_type)
        index = index.rename(role) if role else index
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    for name, column in (
        *((name, index.get_level_values(name)) for name in levels),
        *frame.items(),
    ):
        table.add_column(str(name).strip(), column.to_numpy(), "")
    if pd.api.types.is_integer_dtype(index):
        table.row_numbers, table.row_word = index.to_numpy(), "index"


def _add_mapping(table: RawTable, data: Mapping[Any, Any]) -> None:
    """A single value stands for every row."""
    check_aligned(data)
    try:
        columns = {str(name): plain_column(values) for name, values in data.items()}
    except ValueError as error:
        raise InputError(f"The arrays must be one-dimensional ({error}).") from None
    shapes = {name: values.shape for name, (values, _) in columns.items()}
    lengths = {shape for shape in shapes.values() if shape} or {(1,)}
    if len(lengths) > 1 or len(shape := lengths.pop()) > 1:
        raise InputError(f"The arrays must be one-dimensional and of one length, not {shapes}.")
    for name, (values, unit) in columns.items():
        table.add_column(name, np.broadcast_to(values, shape), unit)


def index_name(values: Array) -> str:
    """What an index with no name holds. Row numbers get no name, and are left out."""
    return {"M": "time", "O": "source"}.get(values.dtype.kind, "")


def read_numpy(content: bytes, origin: str) -> dict[str, RawTable]:
    """A .npy file, or the .npy files of a .npz archive."""
    with reading(origin, "NumPy"):
        try:
            found = np.load(io.BytesIO(content), allow_pickle=False)
            arrays = {"": found} if isinstance(found, np.ndarray) else dict(found)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            remedy = "Save it with no object arrays, or as CSV; for fermipy, pass its FITS file."
            raise pickle_refusal(origin, remedy) from None
        check_size(origin, cells=sum(values.size for values in arrays.values()))
        return tables_of(arrays, origin, {})


def pickle_refusal(origin: str, remedy: str) -> InputError:
    return InputError(
        f"{origin}: it holds pickled Python objects, which can run code when read. {remedy}"
    )


def tables_of(
    arrays: Mapping[str, Array], origin: str, said: Mapping[str, dict[str, Any]]
) -> dict[str, RawTable]:
    """Each array of records is a table; so are a group's arrays of one length, and else a grid.

    The arrays and their attributes, `said`, are given by path, as in 'lc/flux'. A group's table has
    the columns and the attributes of its parents too.
    """

    def table_of(home: str, columns: Mapping[str, Array]) -> RawTable:
        meta = {key: v for parent in lineage(home) for key, v in said.get(parent, {}).items()}
        table = RawTable(origin, [], [], meta=meta)
        for path, values in columns.items():
            own, name = said.get(path, {}), path if home in arrays else path.rpartition("/")[2]
            unit = str(own.get("UNITS", own.get("UNIT", "")))
            add_array(table, name, plain_column(values)[0], unit, own.get("DESCRIPTION"))
        return table

    tables, groups = {}, dict[str, dict[str, str]]()
    for path, values in arrays.items():
        if names := values.dtype.names:
            tables[path] = table_of(path, {name: values.reshape(-1)[name] for name in names})
        else:
            group, _, name = path.rpartition("/")
            groups.setdefault(group, {})[name] = path
    for group, paths in groups.items():
        family = {
            n: path for parent in lineage(group) for n, path in groups.get(parent, {}).items()
        }
        found = dict(_by_length(paths, family, arrays))
        single = {name: arrays[p].item() for name, p in paths.items() if arrays[p].size == 1}
        for length, columns in found.items():
            name = group or "/" if len(found) == 1 else f"{group}/{length} rows"
            tables[name] = table_of(group, columns)
            tables[name].meta |= keywords(single)
        for path in paths.values():
            if arrays[path].ndim == 2 and len(arrays[path]) not in found:
                tables[path] = table_of(path, _numbered(arrays[path], origin))
    return tables


def _by_length(
    own: Mapping[str, str], family: Mapping[str, str], arrays: Mapping[str, Array]
) -> Iterator[tuple[int, dict[str, Array]]]:
    """For each length of a group's own lists, the family's arrays of that length, by path.

    MATLAB stores a list as a matrix of one column or one row. A grid with a row for each source may
    have one list of times for them all.
    """
    members = [arrays[path] for path in own.values()]
    lengths = {len(v) for v in members if v.squeeze().ndim == 1}
    grids = (v.shape for v in members if v.ndim == 2)
    heights = {width: height for height, width in grids if width in lengths and width > height}
    for length in sorted(lengths - heights.keys() | set(heights.values())):
        columns = {
            path: v if len(v) == length else np.broadcast_to(v.ravel(), (length, v.size))
            for path in family.values()
            if (v := arrays[path]).ndim and length in (len(v), heights.get(v.size))
        }
        if len(columns) > 1:
            yield length, columns


def lineage(path: str) -> list[str]:
    """'', 'a' and 'a/b' for 'a/b'."""
    return ["", *accumulate(path.split("/"), "{}/{}".format)]


def _numbered(grid: Array, origin: str) -> dict[str, Array]:
    """Columns with no names. np.array([time, flux, error]) has them in its rows."""
    is_stacked = 1 < len(grid) <= _MOST_SERIES and grid.shape[1] > len(grid)
    if is_stacked and grid.shape[1] <= _MOST_SERIES:  # It is small either way: find the times.
        is_stacked = not np.all(grid[1:, 0] > grid[:-1, 0])
    if is_stacked:
        report(Finding("stacked-array", origin=origin, n=len(grid)))
    return {str(n): cells for n, cells in enumerate((grid if is_stacked else grid.T)[:999], 1)}
