"""A table as any reader finds it: how its cells become values, and what its headers say."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.text import unguard_formula
from astroduty.observations.curves import Doubt

MISSING = {"", "-", "--", "---", "–", "—", "...", "…", "*", "**", "***"}
MISSING |= {"nan", "na", "n/a", "#n/a", "<na>", "null", "none", "indef"}

TRUTH = dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "on"), 1.0)
TRUTH |= dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "off"), 0.0)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_COMMA_THOUSANDS = re.compile(_GROUPED.format(",") + r"(\.\d*)?")
_DOT_THOUSANDS = re.compile(_GROUPED.format(r"\.") + r"(,\d*)?")
_SPACE_THOUSANDS = re.compile(_GROUPED.format("[ '’]") + r"([.,]\d*)?")
_ANY_NUMBER = re.compile(r"[+\-−]?(\d+([.,' ]\d{3})*([.,]\d*)?|[.,]\d+)([eEdD][+\-−]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# What may follow a name: a unit, or the offset of a reduced date.
_SUFFIX = re.compile(
    r"[_\s/]+(pct|percent|%|k?s|k?sec|seconds|d|days?|h|hours|min|m?crab|"
    r"(?:[mnuμ]|mu|micro|milli|nano)?jy)$|\s*-\s*\d[\d.,]*$",
    re.IGNORECASE,
)
_JANSKYS = re.compile(r"(|[mnuμ]|(?i:mu|micro|milli|nano))[ -]?(?i:jy|jansk(?:ys?|ies))")
_PREFIXES = {"mu": "u", "micro": "u", "milli": "m", "nano": "n"}
# Here 'min' is the least value, not minutes.
_LOWER_EDGE = re.compile(r"(time|t|m?jd|met|e|energy|flux|rate)[_ ]min", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


@dataclass(frozen=True)
class Numbers:
    values: Array
    is_percent: Array
    is_limit: Array  # The cell began with "<".
    is_lower: Array  # It began with ">".


@dataclass
class RawTable:
    """Columns are arrays of numbers, or object arrays of anything.

    One that holds a value for each band has two dimensions, until a band is chosen.
    """

    origin: str
    headers: list[str]
    columns: list[Array]
    row_numbers: Array | None = None  # As the user would find them; by default from 1.
    row_word: str = "row"
    units: dict[int, str] = field(default_factory=dict)
    meta: dict[str, Any] = field(default_factory=dict)  # By upper-case FITS keyword.
    descriptions: dict[str, str] = field(default_factory=dict)  # By header.
    time_zeros: dict[str, float] = field(default_factory=dict)  # By header: the MJD of 0.
    fields: set[str] = field(default_factory=set)  # Headers of the form 'column.field'.
    comments: str = ""
    delimiter: str | None = None
    from_file: bool = True
    guarded: bool = False  # Whether an apostrophe may protect a cell from a spreadsheet.
    stated: dict[str, int] = field(default_factory=dict)  # Roles that the format itself fixes.
    origins: dict[str, list[str]] = field(default_factory=dict)  # Of columns that a reader added.
    unsaved: dict[int, int] = field(default_factory=dict)  # Column, and a row with a bare formula.
    good_times: list["RawTable"] = field(default_factory=list)  # Each has a start and a stop.
    doubts: list[Doubt] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def numbering(self) -> Array:
        return np.arange(1, len(self) + 1) if self.row_numbers is None else self.row_numbers

    def copy(self) -> "RawTable":
        """One that shares only the cells."""
        held = {name: value for name, value in vars(self).items() if name[0] != "_"}
        own = {k: v.copy() for k, v in held.items() if isinstance(v, list | dict | set)}
        return replace(self, **own)  # type: ignore[arg-type]

    def take(self, rows: Array) -> "RawTable":
        """The rows that a mask or positions give, under their old numbers."""
        columns = [cells[rows] for cells in self.columns]
        return replace(self, columns=columns, row_numbers=self.numbering[rows])

    def add_column(
        self, header: str, values: Array, unit: str, made_of: Sequence[int] = ()
    ) -> None:
        if values.dtype.kind == "m":
            values, unit = values / np.timedelta64(1, "s"), "s"
        if unit == "mjd":
            self.time_zeros[header] = 0.0
        self.origins[header] = [self.headers[column] for column in made_of]
        self.units[len(self.headers)] = unit
        self.headers.append(header)
        self.columns.append(values)

    def remove_column(self, header: str) -> Array:
        at = self.headers.index(header)
        self.units = {old - (old > at): unit for old, unit in self.units.items() if old != at}
        del self.headers[at]
        return self.columns.pop(at)

    def row_name(self, row: int) -> str:
        return f"{self.row_word} {row + 1 if self.row_numbers is None else self.row_numbers[row]}"

    def where(self, row: int) -> str:
        return f"{self.origin}, {self.row_name(row)}"

    def cell_error(self, row: int, column: int, cause: str) -> InputError:
        cell = self.columns[column][row]
        cell = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
        return InputError(
            f"{self.where(row)}: '{cell:.40}' in column '{self.headers[column]}' {cause}."
        )

    def unit(self, column: int) -> str:
        return self.units.get(column) or unit_of(self.headers[column])

    def keyword(self, name: str) -> float:
        """A number in the file's header, which some formats keep as text; or else NaN."""
        try:
            return float(self.meta.get(name, np.nan))
        except ValueError:
            return np.nan

    def texts(self, column: int) -> Array:
        cells = self.columns[column]
        if cells.dtype == object and pd.api.types.infer_dtype(cells, skipna=False) == "string":
            everything = "".join(cells.tolist())
            if everything.isascii() and "'" not in everything:  # Then there is only trimming to do.
                return np.fromiter(map(str.strip, cells), object, len(cells))
        codes, texts = self.distinct(column)
        return texts[codes]

    def distinct(self, column: int) -> tuple[Array, Array]:
        """Each row's place among the column's different texts, and those texts in their order."""
        try:
            codes, values = factorize(self.columns[column])
        except TypeError:  # A DataFrame's cells can hold lists.
            codes, values = pd.factorize(np.frompyfunc(str, 1, 1)(self.columns[column]))
        cleaned = [_clean_text(value) for value in values.tolist()]
        if (codes < 0).any():
            codes, places = factorize(codes)
            cleaned = ["" if place < 0 else cleaned[place] for place in places]
        if self.guarded:
            cleaned = [unguard_formula(text) if text[:1] == "'" else text for text in cleaned]
        merged, texts = pd.factorize(np.array(cleaned, dtype=object))
        return codes if len(texts) == len(cleaned) else merged[codes], texts

    def truths(self, column: int) -> Array:
        """1, 0, or NaN for an empty cell."""
        codes, texts = self.distinct(column)
        for code, text in enumerate(texts):
            if text.casefold() not in TRUTH and text.casefold() not in MISSING:
                raise self.cell_error(
                    int(np.argmax(codes == code)), column, "is not 1 or 0, true or false"
                )
        return np.array([TRUTH.get(text.casefold(), np.nan) for text in texts])[codes]

    def numbers(self, column: int, *, whole: bool = False) -> Array:
        """Plain numbers; NaN for an empty cell. `whole` says that decimals are not expected."""
        parsed = self.marked_numbers(column, whole=whole)
        marked = parsed.is_percent | parsed.is_limit | parsed.is_lower
        if marked.any():
            raise self.cell_error(int(marked.argmax()), column, "is not a plain number")
        return parsed.values

    def marked_numbers(self, column: int, *, whole: bool = False) -> Numbers:
        cells = self.columns[column]
        unmarked = [np.zeros(len(cells), dtype=bool)] * 3
        if cells.dtype == np.float32:
            # As printed: 0.1 in single precision must not fall short of a threshold of 0.1.
            return Numbers(_as_printed(cells), *unmarked)
        if cells.dtype.kind in "iufb":
            return Numbers(cells.astype(float), *unmarked)
        if self.delimiter != ";" and not self._table_decimal_comma:
            try:
                return Numbers(cells.astype(float), *unmarked)
            except (TypeError, ValueError, OverflowError):
                pass
        codes, texts = self.distinct(column)
        bare = [_bare_number(text) for text in texts]
        decimal_comma = self._uses_decimal_comma(bare, whole)
        values = np.full(len(bare), np.nan)
        for code, text in enumerate(bare):
            try:
                values[code] = _to_float(text, decimal_comma, whole)
            except ValueError as error:
                raise self.cell_error(int(np.argmax(codes == code)), column, str(error)) from None
        is_percent = np.array([text.endswith(("%", "\uff05")) for text in texts], dtype=bool)
        is_limit = np.array([text[:1] in ("<", "≤") and text != "<NA>" for text in texts], bool)
        is_lower = np.array([text.startswith((">", "≥")) for text in texts], dtype=bool)
        return Numbers(values[codes], is_percent[codes], is_limit[codes], is_lower[codes])

    def numbers_if_any(self, column: int) -> Numbers | None:
        """For a column that may well hold something else."""
        try:
            return self.marked_numbers(column)
        except InputError:
            return None

    def values(self, column: int, *, as_text: bool = False) -> Array:
        """Numbers if every filled cell is one, and otherwise text, with None for an empty cell."""
        cells = self.columns[column]
        if cells.ndim > 1:
            return np.full(len(cells), None)
        if cells.dtype.kind not in "OSU" and not as_text:
            return cells.astype(cells.dtype.newbyteorder("="))
        texts = self.texts(column)
        # As a class, 'none' or 'NA' may well be meant.
        blanks = {"", "nan", "<na>"} if as_text else MISSING
        blank = np.array([text.casefold() in blanks for text in texts])
        filled = {unicodedata.normalize("NFKC", text) for text in set(texts[~blank])}
        is_code = any(re.fullmatch(r"0\d+", text) for text in filled)
        if as_text or is_code or not all(map(_ANY_NUMBER.fullmatch, filled)):
            return np.where(blank, np.array(None), texts)
        numbers = self.numbers(column)
        is_whole = not blank.any() and all(re.fullmatch(r"[+-]?\d{1,15}", text) for text in filled)
        return numbers.astype(np.int64) if is_whole else numbers

    @cached_property
    def _table_decimal_comma(self) -> bool | None:
        cells = [str(cell) for c in self.columns if c.dtype == object for cell in c[:200]]
        return _shown_decimal_comma(list(map(_bare_number, cells)))

    def _uses_decimal_comma(self, texts: Sequence[str], whole: bool) -> bool | None:
        """True or False if the column, or else the table, shows it; None if nothing does."""
        shown = _shown_decimal_comma(texts)
        shown = self._table_decimal_comma if shown is None else shown
        if shown is None and self.delimiter == ";" and not whole:
            return any("," in text for text in texts)
        return shown


def factorize(cells: Array) -> tuple[Array, Array]:
    """Left to itself, pandas would first make room for every cell to be different."""
    return pd.factorize(cells, size_hint=1024)


def _as_printed(singles: Array) -> Array:
    """Through the shortest decimal text, which Arrow writes several times faster than NumPy."""
    import pyarrow as pa

    doubles = pa.array(singles.ravel()).cast(pa.string()).cast(pa.float64())
    return np.array(doubles).reshape(singles.shape)


def _clean_text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = str(value).strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\u200b ")


def _bare_number(text: str) -> str:
    if not text.isascii():
        # Superscripts are spelled out first, or 10³ would be read as 103.
        text = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹]", "^", text))
        text = re.sub("[−–]", "-", text)
    if text == "<NA>":
        return ""
    return text.partition(" #")[0].lstrip("<≤>≥=").removesuffix("%").strip()


def _shown_decimal_comma(texts: Sequence[str]) -> bool | None:
    if any(
        (_DECIMAL_COMMA.fullmatch(t) and not _COMMA_THOUSANDS.fullmatch(t))
        or _DOT_THOUSANDS.fullmatch(t)
        for t in texts
        if "," in t
    ):
        return True
    dotted = (t for t in texts if "." in t and re.fullmatch(r"[+-]?[\d,]*\.\d+([eE][+-]?\d+)?", t))
    return False if any(not _DOT_THOUSANDS.fullmatch(t) for t in dotted) else None


def _to_float(text: str, decimal_comma: bool | None, whole: bool) -> float:
    if text.casefold() in MISSING:
        return np.nan
    ambiguous = ValueError(
        "could hold a decimal mark or a thousands mark; write it without ambiguity"
    )
    if _SPACE_THOUSANDS.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    if _COMMA_THOUSANDS.fullmatch(text) and (
        "." in text or text.count(",") > 1 or not decimal_comma
    ):
        if decimal_comma is None and "." not in text and text.count(",") == 1:
            raise ambiguous
        text = text.replace(",", "")
    elif _DOT_THOUSANDS.fullmatch(text) and ("," in text or text.count(".") > 1):
        text = text.replace(".", "")
    elif _DOT_THOUSANDS.fullmatch(text) and (decimal_comma or (whole and decimal_comma is None)):
        raise ambiguous
    try:
        # Fortran writes its exponents with a D.
        return float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text.replace(",", ".")))
    except ValueError:
        raise ValueError("is not a number") from None


def _plain(header: str) -> str:
    return unicodedata.normalize("NFKC", header).replace("−", "-").strip()


def _suffix(text: str) -> re.Match[str] | None:
    return None if _LOWER_EDGE.fullmatch(text) else _SUFFIX.search(text)


@lru_cache(maxsize=4096)
def squeeze(name: str) -> str:
    return re.sub(r"[\W_]+", "", _plain(name).casefold())


def without_brackets(header: str) -> str:
    return _BRACKETS.sub("", _plain(header)).strip()


@lru_cache(maxsize=4096)
def keys_of(header: str) -> tuple[str, str]:
    """The header as it is, and without its units; both squeezed."""
    bare = without_brackets(header)
    suffix = _suffix(bare)
    return squeeze(header), squeeze(bare[: suffix.start()] if suffix else bare)


@lru_cache(maxsize=4096)
def words_of(header: str) -> frozenset[str]:
    """The words outside brackets, in lower case: 'RatePos_2' has rate, pos and 2."""
    return frozenset(word.casefold() for word in _WORD.findall(without_brackets(header)))


@lru_cache(maxsize=4096)
def unit_of(header: str) -> str:
    """What a header says of its unit. Letter case is kept, since it tells mJy from MJy."""
    text = _plain(header)
    suffix, bracketed = _suffix(text), _BRACKETS.findall(text)
    unit = bracketed[-1][1:-1].strip() if bracketed else (suffix[1] or "") if suffix else ""
    if janskys := _JANSKYS.fullmatch(unit or text):
        return _PREFIXES.get(janskys[1].casefold(), janskys[1]) + "Jy"
    return text if re.fullmatch("m?Crab", text) else unit


def is_unnamed(header: str) -> bool:
    """Whether a reader made this header up, from the column's number."""
    return header.removeprefix("column_").isdecimal()


def as_argument(header: str) -> str:
    """As the user would type it after --column ROLE=."""
    return header.removeprefix("column_") if is_unnamed(header) else shlex.quote(header)
