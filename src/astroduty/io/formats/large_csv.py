"""Large files with commas or tabs. pyarrow reads their numbers many times faster than Python."""

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import islice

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
    if len(content) < LEAST_BYTES or b"\n" not in content[:LEAST_BYTES]:
        return None
    top = b"".join(islice(io.BytesIO(content), HEAD_LINES))
    try:
        with listen(capture=True) as heard:
            head = read_carefully(top).get("")
        if not head or head.row_numbers is None or head.delimiter not in (",", "\t"):
            return None
        if head.meta or len(head) <= 70 or head.origins:
            return None
        first = int(head.row_numbers[0])
        start = sum(map(len, top.splitlines(keepends=True)[: first - 1]))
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
    """Read in batches, so that the table is never in memory twice."""
    import pyarrow as pa
    from pyarrow import csv

    places, text = range(len(head.headers)), pa.dictionary(pa.int32(), pa.string())
    types = {str(at): pa.float64() if at in numeric else text for at in places}
    n_rows, done = content.count(b"\n", start) + (not content.endswith(b"\n")), 0
    columns = [np.empty(n_rows, float if at in numeric else object) for at in places]
    for batch in csv.open_csv(
        pa.BufferReader(pa.py_buffer(content)[start:]),
        csv.ReadOptions(column_names=list(types), use_threads=False, block_size=2**18),
        csv.ParseOptions(delimiter=head.delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=types, null_values=[""]),
        pa.system_memory_pool(),
    ):
        for at, found in enumerate(batch.columns):
            cells = getattr(found, "dictionary", found).to_numpy(zero_copy_only=False)
            if not _is_plain(cells, head, is_first=at == 0):
                raise ValueError("a cell needs care")
            cells = cells if at in numeric else cells[found.indices.to_numpy()]
            columns[at][done : done + len(batch)] = cells
        done += len(batch)
    if done != n_rows:
        raise ValueError("a row runs over several lines")
    return columns


def _is_plain(cells: Array, head: RawTable, *, is_first: bool) -> bool:
    """Whether no cell needs care, and no row can be blank, a comment, a ruler or the header."""
    if cells.dtype != object:
        return not (is_first and np.isnan(cells).any())
    joined = "\n".join(["", *cells.tolist(), ""])
    return not (
        any(mark in joined for mark in '"\r\x00\x1a\ufeff')
        or (head.delimiter != "," and "," in joined)  # It may be a decimal mark.
        or (is_first and re.search(r"\n(?![ +\-\[(']*[^\W_]|\Z)", joined))
        or (is_first and re.search(rf"\n *{re.escape(head.headers[0])}\s*\n", joined))
    )
