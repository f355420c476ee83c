"""Tables in text: finding the header and the delimiter, then splitting the rows.

The csv module does the splitting. Unlike pandas it reports each row's line, and it does not pad
a row that is cut short.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise

import numpy as np

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import plural
from astroduty.io.formats.journals import PLUS_MINUS, part_cells, without_latex
from astroduty.io.raw_table import MISSING, RawTable, without_brackets
from astroduty.io.tables.columns import header_quality

SPACES, WIDE_SPACES = " ", "  "
_DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
_COMMENT = re.compile(r"\s*(!|#(?!N/A|[A-Z/0]+[!?]))")  # Not a spreadsheet's #N/A or #DIV/0!.
# A # after a number starts a remark, unless it numbers something, as in 'M31 #2'.
_REMARK = re.compile(r"(?<=[\d.])\s+#(?!\d|N/A|[A-Z/0]+[!?]).*|(?<=\S)\s+# .*")
_MOST_TITLE_LINES, _MOST_COMMENT_LINES, _ROWS_COMPARED = 50, 500, 20
_LONGEST_HEADER = 100_000
_NUMBER = re.compile(r"[<>+−-]?\s?(\d+[.,]?\d*|[.,]\d+)([eEdD][+−-]?\d+)?\s?%?|nan", re.IGNORECASE)
_VALUE = re.compile(
    rf"(?:{_NUMBER.pattern})(\s*({PLUS_MINUS}|[(^_/+-])[\d\s.,eE()^_/+-]+)?"
    + r"|\d{4}-\d\d-\d\d[T\d:.+Z ]*|\d\d?:\d\d[\d:.]*",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_eE]")
_LEAD_IN = re.compile(
    r"^[\s%]*((data|table) )?(columns?|cols|fields|format|header)( names| are)?\s*[:=]\s*",
    re.IGNORECASE,
)
_LEGEND = re.compile(
    r"(?:^|\s)(?:col(?:umn)?\.? ?(\d+)\s*[:=.)-]?|\((\d+)\)|(\d+)[:.)])\s+", re.IGNORECASE
)
_SEXTRACTOR = re.compile(r"^(\d+) +([A-Za-z]\w*)(?: .*)?$")  # A number, a name and its meaning.
_VIZIER_COLUMN = re.compile(r"^#Column\t(.+?)\t\(.*?\)\t([^\t\n]*)", re.MULTILINE)
_GRAMMAR = {"the", "of", "and", "for", "is", "are", "was", "were", "with", "versus", "vs", "its"}
_PROSE = {*_GRAMMAR, "from", "by", "data", "values", "curve"}
_UNIT = re.compile(
    r"|-|\(.*\)|\[.*\]|%|k?s|sec|min|h|utc?|d|days?|yr|m?jd|[mu]?jy|m?crab|deg|mag|[kmgt]ev|[mg]?hz|cts?|counts?"
    r"|[hd]:m:s|ms|[\d.+-]*[a-z]+/[a-z].*|.{0,40}\b(cm|s)\^?-[12]",
    re.IGNORECASE,
)
_SIGNS = ("<", ">", "≤", "≥")
_SIGN_JOINT = r"(?<=[<>≤≥])\t(?=[\d.])"
# Where spaces may have parted one cell, in the order in which they are joined again.
_JOINTS = (
    _SIGN_JOINT,  # < 5
    r"(?<=\d{4}-\d\d-\d\d)\t(?=\d\d?:\d\d)|(?<=,)\t(?=\S+\))",  # 2020-01-01 12:00, or (-1, 2)
    r"(?<=\d)\t(?=\([-+\d.][^\t]*\))",  # 5.2 (0.1)
)
_MOST_ALIGNED_CHARACTERS = 50_000_000

NumberedRow = tuple[int, list[str]]


def read_delimited(
    text: str, origin: str, named: Mapping[str, str], delimiters: Sequence[str] = _DELIMITERS
) -> RawTable:
    """`named` holds the user's choices of columns, which help to find the header."""
    lines = without_latex(text).split("\n")
    places = (at for at, line in enumerate(lines) if _is_data(line))
    data = list(islice(places, _MOST_TITLE_LINES + _ROWS_COMPARED))
    if not data:
        raise InputError(f"{origin}: the table is empty: it has no rows of data.")
    values = _find_values(lines, data, delimiters)
    first_values = (values or data)[0]
    is_likely, at, delimiter, headers = _find_header(lines, data, delimiters, first_values, named)
    start = at + 1
    if values and not is_likely:
        start, delimiter, width = values
        at, headers = start, _names_in_legend(lines[:start], width)
    if titles := sum(n < at for n in data):
        report(Finding("title-lines", origin=origin, n=titles, line=at + 1))
    rows: Iterable[NumberedRow] = _rows(lines, start, delimiter, len(headers), origin)
    if delimiter in (SPACES, WIDE_SPACES):
        rows = list(rows)
        aligned = _realigned(rows, lines, at, len(headers)) if at < start else None
        rows = aligned or _mended(rows, len(headers))
    table = assemble(headers, rows, origin)
    table.delimiter = delimiter
    table.descriptions = dict(_VIZIER_COLUMN.findall(text[:_LONGEST_HEADER]))
    table.comments = "\n".join(filter(_COMMENT.match, lines[:_MOST_TITLE_LINES]))
    return table


def _is_data(line: str) -> bool:
    """Neither blank, nor a comment, a ruler or Markdown's fence."""
    is_ruler = not line.strip("-=+|: \t") and ("---" in line or "===" in line)
    return bool(line.strip(",; \t")) and not (_COMMENT.match(line) or is_ruler or line[:3] == "```")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter not in (SPACES, WIDE_SPACES):
        # In its first 100,000 characters, no cell can pass the csv module's limit.
        return next(
            csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True)
        )
    line = _REMARK.sub("", line) if "#" in line and '"' not in line else line
    if delimiter == WIDE_SPACES:
        return re.split(r"\s{2,}|\t", line.strip())
    if '"' in line:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return line.split()


def _holds_values(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row is no header: it is nearly all numbers, or has them where the next row has."""
    is_value = [_VALUE.fullmatch(cell.strip()) is not None for cell in cells]
    filled = sum(bool(cell.strip()) for cell in cells)
    has_no_words = any(is_value) and not re.search(r"[^\W\d_]", "".join(cells))
    if filled > 1 and (has_no_words or sum(is_value) >= 0.75 * filled):
        return True
    # Above each value of the next row. A header may have numbers too, but names the first.
    above = [
        own
        for own, cell, other in zip(is_value, cells, below, strict=False)
        if _VALUE.fullmatch(other.strip()) and cell.strip().casefold() not in MISSING
    ]
    is_alike = len(cells) == len(below) > 1 and all(above)
    return any(above) and (is_alike or (above[0] and sum(above) > 1))


def _find_values(
    lines: list[str], data: list[int], delimiters: Sequence[str]
) -> tuple[int, str, int] | None:
    """The position, delimiter and width of the first row of values."""
    for at, below in zip(data[:_MOST_TITLE_LINES], [*(lines[n] for n in data[1:]), ""]):  # noqa: B905
        for delimiter in delimiters:
            if _holds_values(cells := _split(lines[at], delimiter), _split(below, delimiter)):
                rows = (_split(lines[n].rstrip(",; \t"), delimiter) for n in data if n >= at)
                widest = max(map(len, rows))
                may_lack_error = delimiter == SPACES and re.search("[<>]", lines[at])
                return at, delimiter, widest if may_lack_error else min(len(cells), widest)
    return None


def _find_header(
    lines: list[str],
    data: list[int],
    delimiters: Sequence[str],
    first_values: int,
    named: Mapping[str, str],
) -> tuple[bool, int, str, list[str]]:
    """Of the line most like a header: whether it is likely one, its position, delimiter and names.

    Each of the first lines of `data`, and each comment above the values, is tried with each
    delimiter. The best has the most names that we know, and as many cells as the rows below it.
    """
    above = range(max(0, first_values - _MOST_COMMENT_LINES), first_values)
    worded = (n for n in data[:_MOST_TITLE_LINES] if n <= first_values or _WORD.search(lines[n]))
    candidates = []
    for at in sorted([*(n for n in above if _COMMENT.match(lines[n])), *worded]):
        line, below = lines[at][:_LONGEST_HEADER], [lines[n] for n in data if n > at]
        splits = []
        for delimiter in delimiters:
            cells = _split_header(line, delimiter)
            rows = [_split(row, delimiter) for row in below[:_ROWS_COMPARED]]
            fitting = [_fits(cells, row) for row in rows] or [at == data[0]]
            if at in data or (fitting[0] and len(cells) > 1 and not _is_prose(line, cells, named)):
                splits.append((delimiter, cells, sum(fitting) / len(fitting), [*rows, []][0]))
        # Where one delimiter fits every row, known words split out by another are a coincidence.
        perfect = [split for split in splits if split[2] == 1 < len(split[1])]
        for delimiter, cells, agreement, first_row in perfect or splits:
            enough, known = header_quality(cells, named)
            enough &= agreement > 0.5 or known > 1
            is_even = agreement > 0.5 and len(cells) > 1
            is_likely = known > 0
            if at in data:
                # Without the names that we need, it must lie above the values and name nearly all.
                is_full = sum(map(bool, cells)) >= max(len(first_row) - 1, 2)
                is_likely = enough or (is_full and at < first_values)
                is_likely &= not (delimiter == SPACES and _is_prose(line, cells, named))
                is_likely &= at < first_values or not _holds_values(cells, first_row)
            rank = (enough, known > 1, is_even, is_likely, known, at in data, agreement, -at)
            candidates.append((rank, (is_likely, at, delimiter, cells)))
        if at in data and any(all(rank[:3]) for rank, _ in candidates):
            break
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _split_header(line: str, delimiter: str) -> list[str]:
    """The names need not be parted as the rows are."""
    is_comment = _COMMENT.match(line)
    line, is_list = _LEAD_IN.subn("", line.lstrip(" #!") if is_comment else line)
    bare = without_brackets(line)
    if is_list or (is_comment and delimiter == SPACES and " | " in line):
        marks = (mark for mark in "|;," if mark in bare)
        delimiter = next(marks, delimiter if delimiter.isspace() else SPACES)
    if delimiter in (SPACES, "\t") and ", " in bare and "\t" not in line:
        delimiter = ","
    if delimiter == SPACES:
        line = re.sub(r"^\s*(%+|;+|//)\s", "", line)  # How MATLAB, IDL and C begin a comment.
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+(\([^)]*\)|\[[^\]]*\])", lambda unit: unit[1].replace(" ", ""), line)
    # In a header, a # is a word and starts no remark.
    return [cell.replace("\0", "#") for cell in _split(line.replace("#", "\0"), delimiter)]


def _fits(header: list[str], row: list[str]) -> bool:
    """Whether each name has a cell, and no filled cell lies beyond the header."""
    return not "".join(header[len(row) :] + row[len(header) :]).strip()


def _is_prose(line: str, cells: list[str], named: Mapping[str, str]) -> bool:
    """Of a sentence that happens to have as many words as the table has columns."""
    words = {cell.casefold() for cell in cells}
    if not words.isdisjoint(name.casefold() for name in named.values() if not name.isdecimal()):
        return False
    if _legend_in(line):
        return True
    enough, known = header_quality(cells, named)
    if not _COMMENT.match(line) or known > 1:
        return len(cells) > 2 and known < len(cells) - 1 and not words.isdisjoint(_GRAMMAR)
    # One known word among plain ones, such as 'flux', would pick a column by chance.
    is_chance = enough and len(cells) > 2 and all(re.fullmatch(r"[a-z-]+[.,:]?", w) for w in words)
    return is_chance or not words.isdisjoint(_PROSE)


def _legend_in(line: str) -> list[tuple[int, str]]:
    """The numbers and names in a comment such as '# 1: MJD' or '# (1) MJD (2) rate'."""
    text = _SEXTRACTOR.sub(r"\1: \2", _LEAD_IN.sub("", line.lstrip(" #!")))
    if not (_COMMENT.match(line) and _LEGEND.match(text)):
        return []
    numbers = (int("".join(forms)) for forms in _LEGEND.findall(text))
    names = _LEGEND.split(text)[1 + _LEGEND.groups :: 1 + _LEGEND.groups]
    return [(number, name.strip(" ,;")) for number, name in zip(numbers, names, strict=True)]


def _names_in_legend(lines: list[str], width: int) -> list[str]:
    """The last list that counts from 1, if it names every column; or else the columns' numbers."""
    names: list[str] = []
    for number, name in (
        pair for line in lines[-_MOST_COMMENT_LINES:] for pair in _legend_in(line)
    ):
        if number in (1, len(names) + 1):
            names[number - 1 :] = [name]
    return names if len(names) == width else [str(number) for number in range(1, width + 1)]


def _rows(
    lines: list[str], start: int, delimiter: str, width: int, origin: str
) -> Iterator[NumberedRow]:
    """Each row with the number of its first line. A cell in quotes may run over several."""
    hidden: dict[int, bool] = {}  # Commented rows, and whether a name may begin with the mark.
    taken: list[int] = []  # The lines of the row in hand.

    def data_lines() -> Iterator[str]:
        for number, line in enumerate(islice(lines, start, None), start + 1):
            if taken or line[:1].isalnum() or _is_data(line):
                taken.append(number)
                yield line + "\n"
            elif _COMMENT.match(line):
                cells = _split(line.lstrip(" #!"), delimiter)
                if len(cells) == width and any(map(_NUMBER.fullmatch, cells)):
                    hidden[number] = not re.fullmatch(r"\d*\.\d+|\d{5,}", cells[0].strip())

    rows: Iterable[list[str]]
    if delimiter in (SPACES, WIDE_SPACES):
        rows = (_split(line, delimiter) for line in data_lines())
    else:
        rows = csv.reader(data_lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in rows:
            if len(taken) > 1 and any(c.count(delimiter) >= width - 1 for c in row if "\n" in c):
                raise csv.Error("it swallows the rows below")
            yield taken[0], row
            taken.clear()
    except csv.Error as error:
        raise InputError(f"{origin}, line {taken[0]}: a quote is not closed ({error}).") from None
    if hidden:
        code = "commented-rows" if any(hidden.values()) else "commented-points"
        report(Finding(code, origin=origin, n=len(hidden), lines=list(hidden)))


def _realigned(rows: list[NumberedRow], lines: list[str], at: int, width: int) -> list[NumberedRow]:
    """Rows cut anew at the gaps that run down the whole table, if those match the header's.

    Only the alignment can show that a cell is blank, or holds a name such as 'Mrk 421'.
    """
    header = re.sub(r"^\s*[#!]+", lambda mark: " " * len(mark[0]), lines[at])
    names = [found.span() for found in re.finditer(r"\S+( \S+)*", header)]
    if len(names) != width or width < 2:
        return []
    texts = [
        header,
        *(_REMARK.sub("", x) if "#" in x else x for x in (lines[n - 1] for n, _ in rows)),
    ]
    longest = max(map(len, texts))
    if longest * len(texts) > _MOST_ALIGNED_CHARACTERS or any('"' in x or "\t" in x for x in texts):
        return []
    highest = np.array(texts).view(np.uint32).reshape(len(texts), -1).max(axis=0)
    outline = "".join(map(chr, highest))  # It has a space where no line has anything else.
    gaps = [re.findall(" +", outline[end:start]) for (_, end), (start, _) in pairwise(names)]
    if not all(gaps):
        return []
    cuts = [
        outline.rindex(max(gap), 0, start) for gap, (start, _) in zip(gaps, names[1:], strict=True)
    ]
    cells = [[text[a:b].strip() for a, b in pairwise([0, *cuts, longest])] for text in texts[1:]]
    # Two numbers in one cell mean that the header only seems to line up with the rows.
    spaced = (cell for row in cells for cell in row if " " in cell)
    is_merged = any(re.fullmatch(r"[\d.eE +-]+", cell) for cell in spaced)
    if is_merged or any(sum(map(bool, row)) < 2 for row in cells):
        return []
    return [(number, row) for (number, _), row in zip(rows, cells, strict=True)]


def _mended(rows: list[NumberedRow], width: int) -> Iterator[NumberedRow]:
    """Join what spaces have parted, as in '< 5' or '5 ± 1', and give a limit an empty error."""
    signed = {row.index(sign) for sign in _SIGNS for _, row in rows if sign in row}
    # A sign has no column of its own if other rows have a number there.
    is_stray = any(_NUMBER.fullmatch(row[at]) for at in signed for _, row in rows if at < len(row))
    for number, row in rows:
        row = _glued(row, _SIGN_JOINT) if is_stray else row
        for joint in _JOINTS if len(row) > width else ():
            row = _glued(row, joint) if len(row) > width else row
        if len(row) > width:  # The header may name the error, or not.
            bare = [cell for cell in row if not re.fullmatch(PLUS_MINUS, cell)]
            row = bare if len(bare) == width else _glued(row, rf"\t({PLUS_MINUS})\t", "±")
        if len(row) == width - 1:
            limits = [at + 1 for at, cell in enumerate(row) if cell.startswith(_SIGNS) and cell[1:]]
            row = [*row[: limits[0]], "", *row[limits[0] :]] if len(limits) == 1 else row
        yield number, row


def _glued(row: list[str], joint: str, glue: str = " ") -> list[str]:
    return re.sub(joint, glue, "\t".join(row)).split("\t")


def assemble(headers: list[str], rows: Iterable[NumberedRow], origin: str) -> RawTable:
    """Check each row's length, and turn the rows into columns."""
    headers = [header.strip() for header in headers]
    cells: list[str] = []
    numbers: list[int] = []
    units: list[str] = []
    for number, row in rows:
        if not (row and row[0].strip()) and not "".join(row).strip():
            continue
        if len(row) != len(headers):
            if not _fits(headers, row):
                raise InputError(
                    f"{origin}, line {number}: {plural(len(row), 'field')} where {len(headers)} "
                    "are expected. The row may be cut short; a value that holds the delimiter "
                    "needs double quotes, and a remark needs a # before it."
                )
            row = (row + [""] * len(headers))[: len(headers)]
        if row[0].strip() == headers[0] and [cell.strip() for cell in row] == headers:
            report(Finding("repeated-header", origin=origin, row=f"line {number}"))
        elif not numbers and not units and all(_UNIT.fullmatch(cell.strip()) for cell in row):
            report(Finding("units-row", origin=origin, row=f"line {number}"))
            units = [cell.strip() for cell in row]
        else:
            cells.extend(row)
            numbers.append(number)
    # Square brackets stay where other units have none: in VizieR they mark a logarithm.
    marks = " ()-" if any(unit.strip("-")[:1] not in "([" for unit in units) else " ()[]-"
    grid = np.array(cells, object).reshape(len(numbers), len(headers))
    used = [at for at, header in enumerate(headers) if header or any(map(str.strip, grid[:, at]))]
    names = [headers[at] or f"column_{at + 1}" for at in used]
    table = RawTable(origin, names, [grid[:, at] for at in used], np.array(numbers), "line")
    table.units = dict(enumerate(units[at].strip(marks) for at in used if units))
    table.guarded = True
    part_cells(table)
    return table
