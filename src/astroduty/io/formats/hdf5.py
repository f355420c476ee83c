"""HDF5 and netCDF 4 files, with the conventions of astropy, pandas and xarray.

Their own readers do not serve: pandas' unpickles what the file holds, and xarray's drops enums.
"""

import io
import math
import pickle
import pickletools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.formats import content
from astroduty.io.formats.arrays import index_name, lineage, pickle_refusal, tables_of
from astroduty.io.formats.astropy_tables import (
    apply_yaml,
    keywords,
    load_yaml,
    plain_column,
    with_gaps,
)
from astroduty.io.formats.child import in_child
from astroduty.io.formats.content import check_size, reading
from astroduty.io.options import UNIX_EPOCH
from astroduty.io.raw_table import RawTable

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

# Deflate, shuffle, Fletcher, szip, n-bit, scale-offset and LZF: those that need no plug-in.
_HDF5_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


@contextmanager
def open_hdf5(data: bytes, origin: str, allowance: int = 0) -> Iterator[dict[str, Any]]:
    """The groups and datasets by path, once nothing in the file is found to point outside it.

    Call it in the child. `allowance` is the size of a file that the usual limit does not bind.
    """
    import h5py

    def refuse(path: str, cause: str) -> InputError:
        return InputError(
            f"{origin}: '{path:.60}' {cause}, and astroduty opens no other file. Save a copy "
            "that holds the data itself, with gzip compression or none."
        )

    with reading(origin, "HDF5"), h5py.File(io.BytesIO(data), "r") as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)  # This follows no link but the hard ones.
        for path, link in links.items():
            if isinstance(link, h5py.ExternalLink):
                raise refuse(path, "is a link to another file")
        nodes, size = {"": file}, 0
        for path, link in links.items():
            with suppress(KeyError, RuntimeError):  # A soft link may lead nowhere, or in a circle.
                is_list = isinstance(node := file[path], h5py.Dataset) and not node.dtype.names
                # A second name for a group or for records would pass for a second table.
                nodes |= {path: node} if is_list or type(link) is h5py.HardLink else {}
        for path, node in nodes.items():
            if isinstance(node, h5py.Dataset):
                if node.is_virtual or node.external:
                    raise refuse(path, "keeps its data in other files")
                layout = node.id.get_create_plist()
                filters = {layout.get_filter(at)[0] for at in range(layout.get_nfilters())}
                if filters - _HDF5_FILTERS:
                    raise refuse(path, "is compressed in a way that needs a plug-in")
                n_cells = max(math.prod(node.shape or ()), math.prod(node.chunks or ()))
                size += n_cells * max(node.dtype.itemsize, 4)
        check_size(origin, size - 4 * allowance)
        yield nodes


def read_hdf5(data: bytes, origin: str) -> dict[str, RawTable]:
    return in_child(partial(_read, data, origin), origin, len(data))


def _read(data: bytes, origin: str) -> dict[str, RawTable]:
    with open_hdf5(data, origin) as nodes:
        said = {path: _attributes(node) for path, node in nodes.items()}
        arrays = {
            path: _decoded(_with_labels(_stored(node, origin, len(data))), node, said[path], origin)
            for path, node in nodes.items()
            if getattr(node, "shape", None) is not None
        }
        frames = {p for p in nodes if "PANDAS_TYPE" in said[p] and not p.endswith("/meta")}
        plain = {path: v for path, v in arrays.items() if frames.isdisjoint(lineage(path))}
        for path in sorted(frames):
            plain[path] = _records(_pandas_columns(path, arrays, said, origin))
        tables = tables_of(plain, origin, said)
        for path, table in tables.items():
            if (lines := arrays.get(f"{path}.__table_column_meta__")) is not None:
                apply_yaml(table, load_yaml(b"\n".join(lines).decode()))
        return tables


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        with suppress(OSError, TypeError, ValueError):  # Of several values, or of an odd type.
            found[name] = np.asarray(node.attrs[name]).item()
    return keywords(found)


def _stored(node: Any, origin: str, file_size: int) -> Array:
    """Any number of cells may share one text as long as the file, so those are read in pieces."""
    if not node.dtype.hasobject or not node.shape or not node.size:
        return np.asarray(node[()])
    pieces, size, step = [], 0, max(1, content.SIZE_LIMIT // file_size * len(node) // node.size)
    for first in range(0, len(node), step):
        pieces.append(node[first : first + step])
        check_size(origin, size := size + len(pickle.dumps(pieces[-1])))
    return np.concatenate(pieces, dtype=node.dtype)


def _with_labels(values: Array) -> Array:
    """An enum's numbers mean nothing but their labels."""
    from h5py import check_enum_dtype

    if numbers := check_enum_dtype(values.dtype):
        return np.asarray(np.frompyfunc({n: name for name, n in numbers.items()}.get, 1, 1)(values))
    names = values.dtype.names or ()
    if not any(check_enum_dtype(values.dtype[name]) for name in names):
        return values
    return _records({name: _with_labels(values.reshape(-1)[name]) for name in names})


def _records(columns: Mapping[str, Array]) -> Array:
    layout = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    return np.rec.fromarrays(list(columns.values()), layout)


def _decoded(values: Array, node: Any, said: dict[str, Any], origin: str) -> Array:
    """By netCDF's rules for times, and for missing and packed values. Times become MJD."""
    rules = {name: np.squeeze(node.attrs[name])[()] for name in _PACKING if name in node.attrs}
    rules |= {"_Unsigned": said["_UNSIGNED"]} if "_UNSIGNED" in said else {}
    is_time = " since " in (unit := str(said.get("UNITS", said.get("UNIT", ""))))
    if values.dtype.kind not in "iuf" or not (rules or is_time):
        return values
    import xarray as xr

    def decode(**more: str) -> Array:
        axes = [f"axis_{at}" for at in range(values.ndim)]
        stored = xr.Dataset({"values": (axes, values, rules | more)})
        return xr.decode_cf(stored, decode_timedelta=False)["values"].to_numpy()

    if is_time:
        if not re.search("(?i)standard|gregorian", calendar := said.get("CALENDAR", "standard")):
            raise InputError(f"{origin}: its times have the calendar {calendar:.30}. Save as MJD.")
        with suppress(ValueError, OverflowError, TypeError):  # Or else the unit is read as words.
            since_1970 = decode(units=unit) - np.datetime64(0, "s")
            said["UNITS"] = "mjd"
            return UNIX_EPOCH + since_1970 / np.timedelta64(1, "D")
    return decode()


def _pandas_columns(
    path: str, arrays: Mapping[str, Array], said: Mapping[str, Any], origin: str
) -> dict[str, Array]:
    """``DataFrame.to_hdf`` keeps the columns in blocks, one for each type."""
    blocks: list[tuple[list[str], Array, str]] = []  # Names, values and type.
    if said[path]["PANDAS_TYPE"] == "frame_table":
        records, stated = arrays[f"{path}/table"], said[f"{path}/table"]
        index = dict(pairwise(_pickled_texts(said[path]["INFO"]))).get("index_name", "")
        blocks.append(([index], records["index"], stated["INDEX_KIND"]))
        for block in (records.dtype.names or ())[1:]:
            key, values = block.upper(), records[block]
            if stated.get(f"{key}_META") == "category":
                labels = arrays[f"{path}/meta/{block}/meta/table"]["values"]
                values = with_gaps(labels[values], values < 0)
            blocks.append((_pickled_texts(stated[f"{key}_KIND"]), values, stated[f"{key}_DTYPE"]))
    elif f"{path}/axis1" in arrays and all(
        values.dtype != object for name, values in arrays.items() if path in lineage(name)
    ):
        stated = said[f"{path}/axis1"]
        index = "" if stated["NAME"] == "N." else stated["NAME"]  # That is None, pickled.
        blocks.append(([index], arrays[f"{path}/axis1"], stated["KIND"]))
        for block in (f"{path}/block{number}" for number in range(said[path]["NBLOCKS"])):
            names = np.char.decode(arrays[f"{block}_items"].astype(bytes)).tolist()
            kind = said[f"{block}_values"].get("VALUE_TYPE", "")
            blocks.append((names, arrays[f"{block}_values"], kind))
    else:
        raise pickle_refusal(origin, "Save a DataFrame with to_hdf(format='table'), or to_parquet.")
    columns = {}
    for names, values, kind in blocks:
        if found := re.match(r"(datetime|timedelta)64(?:\[(\w+))?", kind):
            values = values.view(f"{found[1]}64[{found[2] or 'ns'}]")
        for name, cells in zip(names, values.reshape(len(values), -1).T, strict=True):
            columns[name or index_name(plain_column(cells)[0])] = cells
    return {name: cells for name, cells in columns.items() if name}


def _pickled_texts(pickled: str) -> list[str]:
    """Listing a pickle's steps runs none of them."""
    return [text for _, text, _ in pickletools.genops(pickled.encode()) if isinstance(text, str)]
