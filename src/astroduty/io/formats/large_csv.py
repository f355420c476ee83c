"""Large files with commas or tabs. pyarrow reads their numbers many times faster than Python."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.findings import listen, report
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import holds_counts, recognise

LEAST_BYTES = 2**18
HEAD_LINES = 700  # More than the comments and titles that may lie above a table.
_MEASURES = ("time", "time_start", "time_stop", "flux", "error", "error_high", "ts", "exposure")
_COUNTS = ("n_obs", "n_on", "n_eff", "dc")


def read_quickly(
    content: bytes, read_carefully: Callable[[bytes], dict[str, RawTable]], named: Mapping[str, str]
) -> RawTable | None:
    """The table that `read_carefully` would give, but with measurements as numbers.

    That reader takes the first rows, and pyarrow the whole. None if the two could differ.
    """
    if len(content) < LEAST_BYTES:
        return None
    top = content[:LEAST_BYTES].splitlines(keepends=True)[:-1][:HEAD_LINES]
    try:
        with listen(capture=True) as heard:
            head = read_carefully(b"".join(top)).get("")
        if not head or head.row_numbers is None or head.delimiter not in (",", "\t"):
            return None
        if head.meta or len(head) <= 70 or head.origins:
            return None
        first = int(head.row_numbers[0])
        start = sum(map(len, top[: first - 1]))
        columns = _arrow_columns(content, start, head, _numeric_columns(head, named))
    except ValueError:  # Ours or pyarrow's: a row or a cell needs care.
        return None
    report(*heard.findings)
    numbers = np.arange(first, first + len(columns[0]), dtype=np.int32)
    return replace(head, columns=columns, row_numbers=numbers)


def _numeric_columns(head: RawTable, named: Mapping[str, str]) -> set[int]:
    """Measurements, and decimals that vary too much to be flags. Labels stay as written."""
    roles = recognise(head.headers, named)
    is_counts = holds_counts(roles)
    measures = {roles.get(role) for role in (_COUNTS if is_counts else _MEASURES)}
    labels = {0, roles.get("source"), roles.get("band")}
    numeric = set()
    for at, cells in enumerate(head.columns):
        try:
            values = np.where(cells == "", "nan", cells).astype(float)
        except ValueError:
            continue
        varies = len(np.unique(values[np.isfinite(values)] % 1)) > 10
        if at in measures or (varies and not is_counts and at not in labels):
            numeric.add(at)
    return numeric


def _arrow_columns(content: bytes, start: int, head: RawTable, numeric: set[int]) -> list[Array]:
    """A ValueError says that a row may be blank, a comment or a header, or that a cell is odd."""
    import pyarrow as pa
    from pyarrow import csv

    text = pa.dictionary(pa.int32(), pa.string())
    types = {str(at): pa.float64() if at in numeric else text for at in range(len(head.headers))}
    table = csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[start:]),
        csv.ReadOptions(column_names=list(types)),
        csv.ParseOptions(delimiter=head.delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=types, null_values=[""]),
    )
    columns = []
    for at, column in enumerate(table.columns):
        if at in numeric:
            columns.append(np.concatenate([part.to_numpy(False) for part in column.chunks]))
            is_odd = at == 0 and column.null_count > 0
        else:
            coded = column.combine_chunks()
            texts = coded.dictionary.to_numpy(zero_copy_only=False)
            columns.append(texts[coded.indices.to_numpy()])
            is_odd = _is_odd(texts, head, is_first=at == 0)
        if is_odd:
            raise ValueError("the rows need care")
    del table, column
    pa.default_memory_pool().release_unused()  # So that NumPy can have it.
    return columns


def _is_odd(texts: Array, head: RawTable, *, is_first: bool) -> bool:
    joined = "\n".join(["", *texts.tolist(), ""])
    marks = '"\r\x00\x1a\ufeff' + "," * (head.delimiter != ",")  # It may be a decimal mark.
    if any(mark in joined for mark in marks) or joined.count("\n") > len(texts) + 1:
        return True
    no_row = rf"\n(?![ +\-\[(']*[^\W_]|\Z)|\n *{re.escape(head.headers[0])}\s*\n"
    return is_first and re.search(no_row, joined) is not None
