"""Tables aligned in columns, where a cell may be blank or hold a space."""

import re
from itertools import pairwise

import numpy as np

_MOST_CHARACTERS = 50_000_000
_TWO_NUMBERS = re.compile(r"[\d.eE+-]+( +[\d.eE+-]+)+")


def split_aligned(header: str, lines: list[str]) -> list[list[str]] | None:
    """Cut at the gaps that run down the whole table; None if they do not match the header's."""
    names = [found.span() for found in re.finditer(r"\S+( \S+)*", header)]
    everything = [header, *lines]
    width = max(map(len, everything))
    if (
        len(names) < 2
        or width * len(lines) > _MOST_CHARACTERS
        or any("\t" in x or '"' in x for x in everything)
    ):
        return None
    codes = np.array(everything, dtype=f"U{width}").view(np.uint32).reshape(-1, width)
    is_gap = ((codes == ord(" ")) | (codes == 0)).all(axis=0)
    cuts = [0]
    for (_, end), (start, _) in pairwise(names):
        gaps = np.flatnonzero(is_gap[end:start]) + end
        if not len(gaps):
            return None
        runs = np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1)
        cuts.append(int(max(reversed(runs), key=len)[0]))
    rows = [
        [line[a:b].strip() for a, b in zip(cuts, [*cuts[1:], width], strict=True)] for line in lines
    ]
    # Two numbers in one cell mean that the header only seems to line up with the rows.
    is_merged = any(" " in cell and _TWO_NUMBERS.fullmatch(cell) for row in rows for cell in row)
    return None if is_merged or any(sum(map(bool, row)) < 2 for row in rows) else rows
