"""FITS, VOTable, ECSV, CDS and IPAC tables, through astropy.

``Table.read`` would build objects from a YAML header, up to astropy 7.2.3 even from raw memory, and
it refuses lightkurve's times. So a header is read here, as plain text, lists and mappings.
"""

import base64
import io
import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.formats.content import check_size, reading, scan_xml
from astroduty.io.options import JD_OF_MJD_ZERO, TIME_FORMATS
from astroduty.io.raw_table import RawTable

FITS_SIGNATURE = b"SIMPLE  ="

_TIME_SCALES = re.compile(r"(TAI|TT|TDT|ET|IAT|UT1?|UTC|GMT|GPS|TCG|TCB|TDB|TIME)\b")
_FITS_YAML = re.compile(r"--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)\n--END-ASTROPY", re.DOTALL)
_NAMED_ORIGINS = {"MJD-origin": JD_OF_MJD_ZERO, "JD-origin": 0.0}
_ECSV_NUMBERS = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64|128)")
# In a column's line: bytes, format, unit, label, a mark for a note, limits, and the null value.
_CDS_COLUMN = re.compile(
    r"^(\s*\d+(?:\s*-\s*\d+)?\s+\d*[AIFE][\d.]+\s+\S+\s+(?P<label>\S+)\s+)\*?"
    r"((?:[\[\]]\S*[\[\]])?\?(?:=(?P<null>\S+))?)"
)


def open_fits(content: bytes) -> Any:
    from astropy.io import fits

    hdus = fits.open(io.BytesIO(content), lazy_load_hdus=False)
    if (last := hdus[-1].fileinfo())["datLoc"] + last["datSpan"] > len(content):
        raise EOFError("its last extension is not whole")
    return hdus


def read_fits_tables(hdus: Any, origin: str) -> dict[str, RawTable]:
    from astropy.io import fits

    tables = {}
    for number, hdu in enumerate(hdus):
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            name = hdu.name if hdu.name and hdu.name not in tables else str(number)
            tables[name] = _fits_table(hdu, keywords({**hdus[0].header, **hdu.header}), origin)
    intervals = [
        table
        for table in tables.values()
        if "GTI" in f"{table.meta.get('EXTNAME')} {table.meta.get('HDUCLAS1')}".upper()
        and [header.upper() for header in table.headers[:2]] == ["START", "STOP"]
    ]
    for table in tables.values():
        table.good_times = [other for other in intervals if other is not table]
    return tables


def _fits_table(hdu: Any, meta: dict[str, Any], origin: str) -> RawTable:
    from astropy.time import Time
    from astropy.units import Unit

    header = hdu.header
    check_size(origin, cells=max(header["NAXIS2"], 1) * header["TFIELDS"] / 8)  # A byte each.
    if "DATEREF" in meta and not any(re.match("[MB]?JDREF", key) for key in meta):
        with suppress(ValueError):  # The standard ranks it below MJDREF and JDREF.
            meta["MJDREF"] = Time(meta["DATEREF"].strip(), format="fits").mjd
    table = RawTable(origin, [], [], meta=meta)
    for number, column in enumerate(hdu.columns, 1):
        values = _fits_values(hdu, number - 1, origin)
        unit = str(Unit(column.unit, format="fits", parse_strict="silent")) if column.unit else ""
        is_time = column.name.casefold() == "time" or _TIME_SCALES.match(column.coord_type or "")
        if is_time and values.shape[1:] == (2,):  # Two doubles that add up to one time.
            values, unit = values.sum(axis=1), unit or column.coord_unit or ""
            if unit in ("", "d") and np.any(values > JD_OF_MJD_ZERO):
                values, unit = values - JD_OF_MJD_ZERO, "mjd"
        remark = header.get(f"TCOMM{number}") or header.comments[f"TTYPE{number}"]
        add_array(table, column.name, values, unit, remark)
    if found := _FITS_YAML.search("\n".join(header.get("COMMENT", ()))):
        apply_yaml(table, load_yaml(re.sub(r"(?m)(?<=^.{70})\\\n", "", found[1])))
    return table


def _fits_values(hdu: Any, place: int, origin: str) -> Array:
    """TNULL marks the cell as it is stored: before TSCAL and TZERO, and as text in ASCII tables."""
    column, records = hdu.columns[place], np.asarray(hdu.data)
    stored = records[(records.dtype.names or ())[place]]
    if re.match(r"\d*[PQ]", column.format):  # Cells of any length may all share one heap.
        check_size(origin, cells=stored[:, 0].sum(dtype=float) * len(hdu.columns))
    values = np.asarray(hdu.data.field(place))
    if values.dtype == object:
        return values
    if hdu.header["XTENSION"] == "TABLE":
        is_null = np.isin(np.char.strip(stored), [b"", str(column.null or "").strip().encode()])
    elif values.dtype == bool:
        is_null = (stored == 0) if "L" in column.format else np.zeros(values.shape, bool)
    elif stored.dtype.kind in "iu" and isinstance(column.null, int):
        is_null = stored == column.null
        if values.dtype.kind == "u":  # For unsigned numbers, astropy writes the shifted value.
            is_null = is_null.reshape(values.shape) | (values == column.null)
    else:
        is_null = np.zeros(values.shape, bool)
    values = np.char.rstrip(values) if values.dtype.kind in "SU" else values
    return plain_column(np.ma.masked_array(values, is_null.reshape(values.shape)))[0]


def read_votable(content: bytes, origin: str) -> dict[str, RawTable]:
    from astropy.io import votable

    with reading(origin, "VOTable"):
        outline = _Outline(origin)
        scan_xml(content, origin, outline.take_in)
        tables = {}
        for number, found in enumerate(votable.parse(io.BytesIO(content)).iter_tables(), 1):
            table = from_astropy(found.to_table(use_names_over_ids=True), origin)
            table.meta |= keywords({param.name: param.value for param in found.params})
            for field in found.fields:
                if field.ref in outline.time_zeros:
                    table.time_zeros[field.name] = outline.time_zeros[field.ref]
            tables[found.name if found.name and found.name not in tables else str(number)] = table
        return tables


class _Outline:
    """A first pass over a VOTable, since astropy follows links and trusts the declared sizes."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.time_zeros: dict[str, float] = {}  # By the ID of a TIMESYS.
        self.row_bytes = self.widest = self.n_rows = self.size = 0

    def take_in(self, tag: str, given: dict[str, str]) -> None:
        if tag == "TD":
            return
        if tag == "STREAM" and any(name.endswith("href") for name in given):
            raise InputError(
                f"{self.origin}: this VOTable only links to its data. Download it with the data."
            )
        if tag == "TIMESYS" and (zero := given.get("timeorigin")):
            zero_jd = float(_NAMED_ORIGINS.get(zero, zero))
            self.time_zeros[given.get("ID", "")] = zero_jd - JD_OF_MJD_ZERO
        elif tag == "INFO" and given.get("value") == "OVERFLOW":
            raise InputError(
                f"{self.origin}: the archive cut this result off at its limit on rows (OVERFLOW). "
                "Repeat the query with a larger MAXREC, or for fewer sources."
            )
        elif tag == "TABLE":  # With a ref, it has the fields of an earlier one.
            self.widest = max(self.widest, self.row_bytes)
            self.row_bytes = self.widest if "ref" in given else 0
            self.n_rows = int(given.get("nrows", 0))
        elif tag in ("FIELD", "PARAM"):
            shape = re.sub(r"\d*\*", "", given.get("arraysize", ""))
            self.row_bytes += 4 * math.prod(map(int, re.findall(r"\d+", shape)))
        elif tag == "TR":
            self.size += self.row_bytes
        # For a binary stream, astropy makes room for 512 rows at a time.
        check_size(self.origin, max(self.size, self.row_bytes * max(self.n_rows, 512)))


def read_described_text(text: str, origin: str, kind: str) -> RawTable:
    """ECSV, CDS (which includes MRT) or IPAC."""
    lines = [line for line in text.strip().split("\n") if line.strip()]
    with reading(origin, kind.upper()):
        if kind == "ecsv":
            return _read_ecsv(lines, origin)
        return _read_cds(lines, origin) if kind == "cds" else _read_lines(lines, origin, kind)


def _read_lines(lines: list[str], origin: str, kind: str, **options: Any) -> RawTable:
    from astropy.io import ascii

    # NumPy pads every text to the longest. Given a list, astropy takes nothing for a file's name.
    check_size(origin, len(lines) * max(len(line) for line in lines if line[0] != "#"))
    return from_astropy(ascii.read(lines, format=kind, guess=False, **options), origin)


def _read_ecsv(lines: list[str], origin: str) -> RawTable:
    start = next((n for n, line in enumerate(lines) if line.lstrip()[0] != "#"), len(lines))
    header = load_yaml("\n".join(re.sub(r"^\s*# ?", "", line) for line in lines[1:start]))
    columns = [
        {
            "name": _text(column["name"]),
            "datatype": kind if _ECSV_NUMBERS.fullmatch(kind) else "string",
            **({"subtype": "json"} if "subtype" in column else {}),
        }
        for column in header["datatype"]
        for kind in [_text(column["datatype"])]
    ]
    bare = {"datatype": columns, "delimiter": _text(header.get("delimiter")) or " "}
    top = ["# %ECSV 1.0", "# ---", "# " + json.dumps(bare, ensure_ascii=False)]
    nulls = [("", "0"), ("null", "0")]  # The Gaia archive writes the second.
    table = _read_lines([*top, *lines[start:]], origin, "ecsv", fill_values=nulls)
    apply_yaml(table, header)
    return table


def _read_cds(lines: list[str], origin: str) -> RawTable:
    """astropy compares a null value as text, so '?=0' misses 0.0, and overlooks one after a *."""
    if lines[-1].startswith("(End)"):
        raise InputError(
            f"{origin}: this ReadMe only describes other files, and astroduty opens no other. "
            "Download the table from VizieR as a VOTable, FITS or tab-separated values."
        )
    nulls = {found["label"]: found["null"] for found in map(_CDS_COLUMN.match, lines) if found}
    table = _read_lines([_CDS_COLUMN.sub(r"\1\3", line) for line in lines], origin, "cds")
    for place, header in enumerate(table.headers):
        with suppress(ValueError):
            is_null = table.columns[place] == float(nulls.get(header) or "nan")
            table.columns[place] = with_gaps(table.columns[place], is_null)
    return table


def load_yaml(text: str) -> dict[str, Any]:
    """Texts, lists and mappings. The base loader ignores every tag, and so builds nothing else."""
    import yaml

    return dict(yaml.load(text, yaml.BaseLoader))


def _text(value: Any) -> str:
    return value if isinstance(value, str) and value != "null" else ""


def apply_yaml(table: RawTable, header: Mapping[str, Any]) -> None:
    """Give a table the units, descriptions, masks and Times of the header that astropy wrote."""
    from astropy.units import Unit

    for column in header.get("datatype", ()):
        if (name := _text(column["name"])) in table.headers:
            if unit := _text(column.get("unit")):
                table.units[table.headers.index(name)] = str(Unit(unit, parse_strict="silent"))
            if description := _text(column.get("description")):
                table.descriptions[name] = description
    meta = header.get("meta") or {}
    if isinstance(meta, list):  # An ordered mapping is a list of mappings.
        meta = {key: value for entry in meta for key, value in entry.items()}
    table.meta = keywords({key: _text(value) or None for key, value in meta.items()}) | table.meta
    if "gti" in meta:
        _add_stingray_bins(table, _yaml_array(meta["gti"]))

    def merge(kept: str, spent: str, combine: Any) -> None:
        values, at = table.remove_column(spent), table.headers.index(kept)
        table.columns[at] = combine(table.columns[at], values)

    for name in [h.removesuffix(".mask") for h in table.headers if h.endswith(".mask")]:
        if name in table.headers:
            merge(name, f"{name}.mask", lambda values, mask: with_gaps(values, mask.astype(bool)))
    for name, stated in meta.get("__serialized_columns__", {}).items():
        kind, form = _text(stated.get("__class__")).rpartition(".")[2], _text(stated.get("format"))
        if kind in ("Time", "TimeDelta") and f"{name}.jd2" in table.headers:
            merge(f"{name}.jd1", f"{name}.jd2", np.add)
            table.headers[table.headers.index(f"{name}.jd1")], form = name, "jd"
        if kind in ("Time", "TimeDelta") and name in table.headers:
            at = table.headers.index(name)
            table.columns[at], table.units[at] = _in_days(table.columns[at], kind, form)
            table.time_zeros |= {name: 0.0} if kind == "Time" else {}


def _yaml_array(stated: Any) -> Any:
    """The numbers of an array, which astropy encodes in base 64 before YAML does so again."""
    if not isinstance(stated, dict):
        return [pair for pair in stated if isinstance(pair, list) and all(map(_text, pair))]
    if not _ECSV_NUMBERS.fullmatch(kind := _text(stated.get("dtype"))):
        return []
    values = np.frombuffer(base64.b64decode(base64.b64decode(stated["buffer"])), kind)
    return values.reshape(-1, 2, order="F" if stated.get("order") == "F" else "C")


def _add_stingray_bins(table: RawTable, intervals: Any) -> None:
    """stingray keeps the good time intervals and the bins' length, dt, among the keywords."""
    with suppress(TypeError, ValueError):
        edges = np.array(intervals, dtype=float).reshape(-1, 2).T
        table.good_times = [RawTable(table.origin, ["START", "STOP"], list(edges), meta=table.meta)]
    if table.keyword("DT") > 0 and "TIMEDEL" not in table.headers:
        table.add_column("TIMEDEL", np.full(len(table), table.keyword("DT")), "s")


def _in_days(values: Array, kind: str, form: str) -> tuple[Array, str]:
    """Each format is read in its own time scale: a change of scale may download leap seconds."""
    from astropy import time

    if kind == "Time" and form in TIME_FORMATS:  # These include lightkurve's btjd and bkjd.
        zero, days = TIME_FORMATS[form]
        return zero + days * values.astype(float), "mjd"
    is_filled = np.array([value is not None and value == value for value in values.tolist()], bool)
    times = getattr(time, kind)(np.array(values[is_filled].tolist()), format=form)
    converted = np.full(len(values), np.nan)
    converted[is_filled], unit = plain_column(times)
    return converted, unit


def keywords(stated: Mapping[Any, Any]) -> dict[str, Any]:
    """The single numbers and texts, by upper-case name."""
    return {
        str(key).upper(): value.decode(errors="replace") if isinstance(value, bytes) else value
        for key, value in stated.items()
        if np.isscalar(value)
    }


def from_astropy(table: Any, origin: str) -> RawTable:
    raw = RawTable(origin, [], [], meta=keywords(table.meta))
    for name in table.colnames:
        values, unit = plain_column(table[name])
        if values.shape[1:] == (2,) and name.casefold() == "time":
            values, unit = values.sum(axis=1), "jd"  # A Time, as Table.read leaves it from FITS.
        add_array(raw, name, values, unit, table[name].info.description)
    if "gti" in table.meta:
        _add_stingray_bins(raw, table.meta["gti"])
    return raw


def add_array(
    table: RawTable, name: str, values: Array, unit: str = "", description: str | None = None
) -> None:
    """A column whose cells hold pictures or matrices is left out."""
    values = values.squeeze(tuple(a for a in range(1, values.ndim) if values.shape[a] == 1))
    if values.ndim <= 2:
        table.add_column(name, values, unit)
        table.descriptions |= {name: description} if description else {}


def plain_column(column: Any) -> tuple[Array, str]:
    """A column, Quantity, Time or sequence as an array (NaN or None for gaps), and its unit."""
    if hasattr(column, "jd1"):
        is_instant = hasattr(column, "mjd")
        column, unit = (column.mjd, "mjd") if is_instant else (column.jd, "d")
    else:
        unit = str(getattr(column, "unit", None) or "")
    mask = getattr(column, "mask", None)
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype.kind in "SU":
        values = values.astype(object)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return with_gaps(values, np.asarray(mask)) if isinstance(mask, np.ndarray) else values, unit


def with_gaps(values: Array, is_missing: Array) -> Array:
    if not is_missing.any():
        return values
    values = values.copy() if values.dtype.kind == "f" else values.astype(object)
    values[is_missing] = np.nan if values.dtype.kind == "f" else None
    return values
