"""Text in which keywords or commands say what the rows are: QDP, SNANA and SALT.

QDP is read as Swift/XRT and the FTOOLS write it, or as its owners have edited it. astropy's reader
needs the commands intact, and leaves out the block comments that mark limits.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.formats.delimited import assemble, read_delimited
from astroduty.io.options import DAY, MISSION_EPOCH
from astroduty.io.raw_table import RawTable, squeeze
from astroduty.observations.curves import Doubt

_SIGNS = re.compile(
    r"^[#! \t]*(read\s+[st]err?\b|(time|mjd)\s+t_\+ve\s|(wt|pc)\S* (data|upper limits))"
    r"|::obsid=|^no(\s+no)*\s*$",
    re.IGNORECASE | re.MULTILINE,
)
_DATA = re.compile(r"[+−-]?\.?\d|no[\s,]", re.IGNORECASE)
_BARE_ROW = re.compile(r"\S+\s+([^\s-]\S*)\s+-(\S+)\s+\S+\s+([^\s-]\S*)\s+([-0]\S*)")
_SEPARATOR = re.compile(r"no([\s,]+no)*", re.IGNORECASE)
_COMMAND = re.compile(
    r"@|(read|skip|la|log|line|mark|col|r|cs|fo|ti|lw|ls|err|plot|cpd|win|view|sc)", re.IGNORECASE
)
_NAMES = re.compile(r"(time|mjd|met|t)\b[^:]*(:\S*)*", re.IGNORECASE)
_BLOCK = re.compile(r"(\S+ )?(data|upper ?limits?)\b", re.IGNORECASE)
_BAND = re.compile(r"(?:wt|pc)\S*\W+(hardness|hard|soft)", re.IGNORECASE)
# The columns of the first two vectors, by how many fields each takes.
_TIME = {1: ("Time",), 2: ("Time", "T_err"), 3: ("Time", "T_+ve", "T_-ve")}
_RATE = {1: ("Rate",), 2: ("Rate", "Rateneg"), 3: ("Rate", "Ratepos", "Rateneg")}

SNANA = re.compile(r"^[ \t]*VARLIST:", re.MULTILINE)
_SALT_END = re.compile(r"^ *# ?end *:? *$", re.MULTILINE)
_SALT_KEY = re.compile(r"^[ \t]*@(\w+)[ \t]+(.*)", re.MULTILINE)
_SALT_COLUMN = re.compile(r"^ *# *(\w+)[ \t]*:.*", re.MULTILINE)
SALT = re.compile(rf"\A(?:[ \t]*(?:#.*)?\n)*+[ \t]*@\w+ +[^\s,]|{_SALT_END.pattern}", re.MULTILINE)


def read_snana(text: str, origin: str) -> RawTable:
    """'KEY: value' lines, then 'VARLIST:' with the names and an 'OBS:' line for each point.

    Files that were joined hold several objects, each after its own 'SNID:'.
    """
    meta: dict[str, str] = {}
    names: list[str] = []
    rows, owners, n_stated = [], {}, 0
    for number, line in enumerate(text.split("\n"), 1):
        key, _, value = line.partition("#")[0].strip().partition(":")
        words = value.split()
        if key == "OBS":
            rows.append((number, words))
            owners[number] = meta.get("SNID", "")
        elif rows and words != {"VARLIST": names, "ZP_FLUXCAL": [meta.get(key)]}.get(key, words):
            raise InputError(
                f"{origin}, line {number}: this {key} differs from the first. Keep each object "
                "in its own file, and pass their folder."
            )
        elif words:
            meta[key.upper()] = words[0]
            names = words if key == "VARLIST" else names
            n_stated += int(words[0]) if key == "NOBS" and words[0].isdecimal() else 0
    table = assemble(names, rows, origin)
    table.meta = dict(meta)
    if "SNID" in meta:
        table.add_column("source", np.array([owners[n] for n in table.numbering], object), "")
    cause = f"NOBS promises {n_stated:,} observations, but there are {len(rows):,}"
    if 2 * (n_stated - len(rows)) > len(rows) ** 0.5:  # More than the largest error of a count.
        table.doubts.append(Doubt(cause, "If the file was cut short, copy it again."))
    elif n_stated > len(rows):
        report(Finding("rows-missing", origin=origin, cause=cause))
    return table


def read_salt(text: str, origin: str, named: Mapping[str, str]) -> RawTable:
    """'@KEY value' lines, and a '#Name : meaning' line for each column, up to '#end'.

    sncosmo's own text has the same keys above a plain header.
    """
    meta = {key.upper(): value.strip() for key, value in _SALT_KEY.findall(text)}
    if end := _SALT_END.search(text):  # The names take its place, as a header in a comment.
        names = " ".join(_SALT_COLUMN.findall(text, 0, end.start()))
        text = _SALT_COLUMN.sub("#", text[: end.start()]) + f"# {names}" + text[end.end() :]
    table = read_delimited(_SALT_KEY.sub("", text), origin, named)
    table.meta |= meta | ({"OBJECT": meta["SN"]} if "SN" in meta else {})
    _share_zero_point(table)
    return table


def _share_zero_point(table: RawTable) -> None:
    """A point's magnitude is ZP - 2.5 log10(Flux), so fluxes compare only at one ZP."""
    places = {squeeze(header): at for at, header in enumerate(table.headers)}
    zero_points = table.numbers(places["zp"]) if {"zp", "flux"} <= places.keys() else np.zeros(0)
    stated = zero_points[np.isfinite(zero_points)]
    if len(stated) and table.meta.get("MAGSYS", "").upper().startswith("AB"):
        table.meta["ZP"] = stated[0]
    if len(set(stated)) > 1:
        report(Finding("one-zero-point", origin=table.origin, zero_point=stated[0]))
        for at in (places[name] for name in ("flux", "fluxerr") if name in places):
            table.columns[at] = table.numbers(at) * 10 ** (0.4 * (stated[0] - zero_points))
        table.columns[places["zp"]] = np.full(len(table), stated[0])


def is_qdp(head: str) -> bool:
    """By its commands and comments; or, with those cut off, by its errors of + and - sign."""
    has_flag = re.search(r"(?im)^[#! \t]*(time|mjd)\s.*\bUL\b", head)
    if has_flag and not re.search(r"(?im)^read\s", head):
        return False  # The merged table, saved with tabs.
    lines = [line.strip() for line in head.split("\n")[:50]]
    rows = [_BARE_ROW.match(line) for line in lines if _DATA.match(line)][:-1]
    if rows and all(rows) and not any(line[:1].isalpha() for line in lines):
        first: Any = rows[0]  # The two sides of a bin, or of a rate's error, are nearly alike.
        if first[1][:4] == first[2][:4] or first[3][:4] == first[4].lstrip("-")[:4]:
            return True
    return _SIGNS.search(head) is not None


@dataclass
class _Block:
    """What the commands and comments so far say of the rows that follow."""

    widths: dict[int, int] = field(default_factory=dict)  # The fields of each declared vector.
    names: list[str] = field(default_factory=list)
    holds_limits: bool = False
    band: str = ""

    def take_in(self, remark: str) -> bool:
        """Whether this line meant anything."""
        words = remark.casefold().split()
        if _SEPARATOR.fullmatch(remark):
            self.holds_limits = False
        elif len(words) > 2 and words[0] == "read" and words[1][:3] in ("ser", "ter"):
            width = 2 if words[1][0] == "s" else 3
            self.widths |= {int(n): width for n in words[2:] if n.isdecimal()}
        elif _NAMES.fullmatch(remark) and not _COMMAND.fullmatch(remark.rpartition(" ")[0]):
            joined = re.sub(r"\s+(?=[(\[])|(?<=\s)[-|](?=\s)", "", remark)
            self.names = re.findall(r"(?:\([^)]*\)|\[[^\]]*\]|[^\s,])+", joined)
        elif band := _BAND.match(remark):
            self.band, self.holds_limits = band[1].casefold(), "limit" in remark.casefold()
        elif _BLOCK.match(remark):
            self.holds_limits = "limit" in remark.casefold()
        else:
            return False
        return True

    @property
    def leading(self) -> tuple[str, ...]:
        time, rate = (self.widths.get(vector, 1 if self.widths else 3) for vector in (1, 2))
        return *_TIME[time], *_RATE[rate]

    def row(self, line: str, headers: dict[str, str], place: str) -> dict[str, str]:
        """The cells by key. `headers` gains the keys that are new, with the file's own names."""
        # Between fields that spaces part already, a comma within one is a decimal mark.
        has_gaps = re.search(r"[^,\s]\s+[^,\s]|;", line)
        cells = re.split(r"\s*;\s*|,?\s+" if has_gaps else r"\s*,\s*", line)
        leading, n_named = self.leading, len(self.names)
        if len(cells) < len(leading):
            raise InputError(f"{place}: {len(cells)} fields where {len(leading)} are expected.")
        names = [*leading, *(f"column_{at + 1}" for at in range(len(leading), len(cells)))]
        has_obsid = n_named == len(cells) + 1 and squeeze(self.names[-1]) == "obsid"
        if n_named == len(cells) or has_obsid or "T_+ve" in map(str.capitalize, self.names):
            names[:n_named] = self.names[: len(cells)]  # They are no mere prose.
        keys = [*leading, *map(str.casefold, names[len(leading) :])]
        for key, name in zip(keys, names, strict=True):
            headers.setdefault(key, name)
        is_limit = self.holds_limits or "limit" in names[keys.index("Rate")].casefold()
        fields = ("" if cell.casefold() == "no" else cell for cell in cells)
        return dict(zip(keys, fields, strict=True), block="UL" * is_limit, band=self.band)


def read_qdp(text: str, origin: str) -> RawTable:
    """Every block as one table, with the columns in the file's order."""
    block, headers, rows, hidden, begun = _Block(), dict[str, str](), {}, [], ""
    for number, line in enumerate(map(str.strip, [*text.split("\n"), ""]), 1):
        if begun or _DATA.match(line):  # A remark may trail the data, or a dash that continues it.
            line = f"{begun} {re.split('!|::|#', line)[0]}".strip(", \t")
            begun = line[:-1] if line.endswith("-") else ""
        is_row = _DATA.match(line) and not _SEPARATOR.fullmatch(line)
        if begun or (not is_row and block.take_in(line.lstrip("#! \t"))):
            continue
        if is_row:
            rows[number] = block.row(line, headers, f"{origin}, line {number}")
        elif line[:1] not in "#!" and not _COMMAND.match(line):
            report(Finding("qdp-unknown-line", origin=origin, line=number))
        elif rows and len(re.findall(r"\s-?\d[\d.eE+-]*(?!\S)", line)) >= len(block.leading) - 1:
            hidden.append(number)
    if hidden:
        report(Finding("commented-points", origin=origin, n=len(hidden), lines=hidden))
    if max(block.widths, default=0) > 2:
        report(Finding("qdp-several-series", origin=origin))
    headers |= {key: key for key in ("block", "band") if any(row[key] for row in rows.values())}
    columns = [np.array([row.get(key, "") for row in rows.values()], object) for key in headers]
    table = RawTable(origin, list(headers.values()), columns, np.array(list(rows)), "line")
    if rows:
        _describe(table, {key: place for place, key in enumerate(headers)}, text[:5000])
    return table


def _describe(table: RawTable, places: dict[str, int], head: str) -> None:
    """State the roles, the bins' lengths and the zero of time as other formats would."""
    keys = {"time": "Time", "flux": "Rate", "error": "Rateneg", "error_high": "Ratepos"}
    keys |= {"is_limit": "block", "detected": "det"}
    table.stated = {role: places[key] for role, key in keys.items() if key in places}
    sides = [places[key] for key in ("T_+ve", "T_-ve", "T_err", "T_err") if key in places]
    width = np.nansum([np.abs(table.numbers(side)) for side in sides], axis=0)
    time, name = table.numbers(0), squeeze(table.headers[0])
    zero = re.search(r"MET\s*=\s*(\d+\.?\d*)", head)
    is_swift = re.search(r"t_\+ve|timepos|^\W*(wt|pc)\S* ", head, re.IGNORECASE | re.MULTILINE)
    looks_like_mjd = np.all(~((time < 50000) | (time > 80000))) and not np.median(width) > 60
    is_mjd = "mjd" in name or (looks_like_mjd and not (zero and is_swift))
    if is_mjd and "mjd" not in name:
        report(Finding("qdp-mjd", origin=table.origin))
    elif not is_mjd and name != "met" and table.unit(0) in ("", "s"):
        if zero is None:
            report(Finding("qdp-unstated-zero", origin=table.origin))
        table.meta["MJDREF"] = MISSION_EPOCH + float(zero[1]) / DAY if zero else 0
    table.units[0] = "mjd" if is_mjd else table.unit(0) or "s"
    if sides:
        table.add_column("TIMEDEL", width, "d" if is_mjd else table.units[0], sides[:2])
    if found := re.search(r"\bname:\s*(.+)", head):
        table.meta["OBJECT"] = found[1].strip()
    has_lower = "Rateneg" in places and np.any(table.numbers(places["Rateneg"]) < 0)
    if is_swift or has_lower or "block" in places:  # Other programs have no way to mark a limit.
        table.meta |= {"INSTRUME": "XRT", "TELESCOP": "SWIFT"}
