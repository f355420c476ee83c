"""Parquet files, and folders that hold one table in parts.

The columns are taken from pyarrow, since pandas would make an object of every point in a list.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.formats.arrays import index_name
from astroduty.io.formats.astropy_tables import add_array, apply_yaml, keywords, load_yaml
from astroduty.io.formats.child import in_child
from astroduty.io.formats.content import check_size, entries_of, read_bytes, reading
from astroduty.io.raw_table import RawTable

PARQUET_SIGNATURE = b"PAR1"

_LONGEST_BYTES = 1000  # Longer ones are pictures, such as an alert's cutouts.
_PART = re.compile(r"part[-._]\d.*\.(parquet|parq|pq)")  # As Spark, Dask and Arrow name them.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"

_Part = tuple[str, bytes, dict[str, str]]  # A file's name, its content, and its folders' values.


def read_parquet(content: bytes, origin: str) -> RawTable:
    """A field of a nested column is named 'column.field', and a list stays in its cell."""
    return in_child(partial(_read, [(origin, content, {})], origin), origin, len(content))


def is_dataset(folder: Path) -> bool:
    """Whether it holds only parts of one table, or only subfolders such as source=A."""
    entries = entries_of(folder)
    is_parted = all(entry.is_dir() and "=" in entry.name for entry in entries)
    return bool(entries) and (is_parted or all(_PART.fullmatch(entry.name) for entry in entries))


def read_dataset(folder: Path) -> RawTable:
    parts, size = [], 0
    for path, values in _files_in(folder, {}):
        parts.append((str(path), content := read_bytes(path), values))
        check_size(folder, size := size + len(content))
    return in_child(partial(_read, parts, str(folder)), str(folder), size)


def _files_in(folder: Path, values: dict[str, str]) -> Iterator[tuple[Path, dict[str, str]]]:
    """Each with the values that the names of its folders give."""
    for entry in entries_of(folder):
        name, equals, value = map(unquote, entry.name.replace(_NO_VALUE, "").partition("="))
        if not entry.is_dir():
            yield entry, values
        elif entry.is_symlink():
            raise InputError(f"{entry}: a link to a folder is not followed. Copy the folder.")
        else:
            yield from _files_in(entry, values | {name: value} if equals else values)


def _read(parts: list[_Part], origin: str) -> RawTable:
    import pyarrow as pa

    tables, size = [], 0
    for name, content, values in parts:
        with reading(name, "Parquet"):
            tables.append(_completed(_arrow_table(name, content), values))
        check_size(origin, size := size + tables[-1].nbytes)
    try:
        arrow = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"{origin}: no parts, or ones with different columns ({error}).") from None
    table = RawTable(origin, [], [])
    with reading(origin, "Parquet"):
        for field, column in zip(arrow.schema, arrow.columns, strict=True):
            said = keywords({key.decode(): text for key, text in (field.metadata or {}).items()})
            for name, cells in _leaves(field.name, column.combine_chunks(), origin):
                if name := index_name(cells) if name.startswith("__index_level_") else name:
                    add_array(table, name, cells, said.get("UNIT", ""), said.get("DESCRIPTION"))
                table.fields |= {name} if name.startswith(f"{field.name}.") else set()
        if header := (arrow.schema.metadata or {}).get(b"table_meta_yaml"):
            apply_yaml(table, load_yaml(header.decode()))
    return table


def _arrow_table(origin: str, content: bytes) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    footer = pq.read_metadata(pa.BufferReader(content))
    places = range(footer.num_row_groups)
    chunks = [footer.row_group(n).column(at) for n in places for at in range(footer.num_columns)]
    if any(chunk.file_path for chunk in chunks):
        raise InputError(f"{origin}: it only lists other Parquet files. Name those instead.")
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    check_size(origin, size, cells=sum(chunk.num_values for chunk in chunks))
    # As a dictionary, a text that fills a million rows is unpacked only once.
    texts = {leaf.path for leaf in footer.schema if leaf.physical_type == "BYTE_ARRAY"}
    texts -= {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=sorted(texts))
    groups = [file.read_row_group(n, use_threads=False) for n in places]
    return pa.concat_tables(groups or [file.schema_arrow.empty_table()])


def _completed(arrow: Any, values: dict[str, str]) -> Any:
    """With what is not stored as a column: pandas' named range, and the folders' values."""
    import pyarrow as pa

    added = {
        name: pa.repeat(value, len(arrow)).dictionary_encode() for name, value in values.items()
    }
    with suppress(KeyError, TypeError, ValueError):
        index = json.loads(arrow.schema.metadata[b"pandas"])["index_columns"][0]
        steps = range(index["start"], index["stop"], index["step"])
        if index["name"] is not None and len(steps) == len(arrow):
            added[index["name"]] = pa.array(np.arange(steps.start, steps.stop, steps.step))
    for name in (name for name in added if name not in arrow.column_names):
        arrow = arrow.append_column(str(name), added[name])
    return arrow


def _leaves(name: str, column: Any, origin: str) -> Iterator[tuple[str, Array]]:
    """The plain arrays in a column, with NaN or None for a null. Maps and pictures are left out."""
    import pyarrow as pa

    column = getattr(column, "storage", column)  # An extension type is only what it stores.
    if column.type in (pa.string(), pa.binary()):
        column = column.dictionary_encode()  # So that a text in many rows is one object.
    if pa.types.is_struct(column.type):
        for field, part in zip(column.type, column.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", part, origin)
    elif pa.types.is_dictionary(column.type):
        distinct = np.fromiter([*column.dictionary.to_pylist(), None], object)
        codes = column.indices.cast(pa.int32()).fill_null(-1).to_numpy()
        sizes = np.array([len(v) if isinstance(v, str | bytes) else 0 for v in distinct])
        if not isinstance(distinct[0], bytes) or sizes.max() <= _LONGEST_BYTES:
            check_size(origin, sizes[codes].sum())
            yield name, distinct[codes]
    elif pa.types.is_integer(column.type) and column.null_count:  # As floats, long ids would merge.
        yield name, np.array(column.to_pylist(), dtype=object)
    elif not pa.types.is_nested(column.type):
        yield name, column.to_numpy(zero_copy_only=False)
    elif not pa.types.is_map(column.type):
        ends = np.cumsum(column.value_lengths().fill_null(0).to_numpy())
        for leaf, values in _leaves(name, column.flatten(), origin):
            yield leaf, np.fromiter(np.split(values, ends[:-1]), object, len(ends))
