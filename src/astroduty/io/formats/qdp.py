"""Swift/XRT light curves in QDP, as served or as their owners have edited them.

astropy's QDP reader needs the commands intact, and leaves out the block comments that mark limits.
"""

import re

import numpy as np

from astroduty.common.errors import InputError
from astroduty.common.messages import notice
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import squeeze
from astroduty.io.tables.times import DAY, MISSION_EPOCH

_SIGNS = re.compile(
    r"^[#! \t]*(read\s+[st]err?\b|(time|mjd)\s+t_\+ve\s|(wt|pc)\S* (data|upper limits))"
    r"|::obsid=|^no(\s+no)*\s*$",
    re.IGNORECASE | re.MULTILINE,
)
_DATA = re.compile(r"[+−-]?\.?\d|no\s", re.IGNORECASE)
_SEPARATOR = re.compile(r"no(\s+no)*", re.IGNORECASE)
_COMMAND = re.compile(
    r"@|(read|skip|la|log|line|mark|col|r|cs|fo|ti|lw|ls|err|plot|cpd|win|view|sc)", re.IGNORECASE
)


def is_qdp(text: str) -> bool:
    """By its commands and comments; or, with those cut off, by its time errors of + and - sign."""
    head = text[:20_000]
    rows = [line.split() for line in head.split("\n")[:50] if _DATA.match(line.strip())][:-1]
    if re.search(r"^[#! \t]*(time|mjd)\s.*\bUL\b", head, re.IGNORECASE | re.MULTILINE):
        return False  # The merged table, saved with tabs.
    return bool(_SIGNS.search(head)) or (
        len(rows) > 0
        and not any(line.strip()[:1].isalpha() for line in head.split("\n")[:50])
        and all(
            len(row) >= 6 and row[2].startswith("-") and not row[1].startswith("-") for row in rows
        )
        and all(row[5].startswith(("-", "0")) and not row[4].startswith("-") for row in rows)
        and all(row[2][1:5] == row[1][:4] or row[5][1:5] == row[4][:4] for row in rows[:1])
    )


def read_qdp(text: str, origin: str) -> RawTable:
    """Every block, as one table with the columns time, rate, error, is_limit and exposure."""
    widths, declared = {1: 1, 2: 1}, False  # Columns taken by the time and by the rate.
    names: list[str] = []
    in_limits = False
    rows, numbers = [], []
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip().lstrip("#! \t")
        words = bare.casefold().split()
        if _SEPARATOR.fullmatch(bare):
            in_limits = False
        elif _DATA.match(line.strip()):
            fields = re.split(r"[\s,]+", line.partition("!")[0].partition("::")[0].strip())
            layout = widths if declared else {1: 3, 2: 3}
            if len(fields) < sum(layout.values()):
                needed = sum(layout.values())
                raise InputError(
                    f"{origin}, line {number}: {len(fields)} fields where {needed} are expected."
                )
            rows.append(_pick(fields, layout, names, in_limits))
            numbers.append(number)
        elif len(words) > 2 and words[0] == "read" and words[1][:3] in ("ser", "ter"):
            declared = True
            widths |= {int(n): 2 if words[1][0] == "s" else 3 for n in words[2:] if n in ("1", "2")}
        elif "t_+ve" in words:
            names = [squeeze(word) for word in words]
        elif re.search(r"-- (hard|soft)|hardness", bare, re.IGNORECASE) and words[0][:2] in (
            "wt",
            "pc",
        ):
            raise InputError(
                f"{origin}, line {number}: this holds several energy bands, not one light curve."
            )
        elif re.match(r"(\S+ )?(data|upper limits?)\b", bare, re.IGNORECASE):
            in_limits = "limit" in bare.casefold()
        elif bare and line.strip()[0] not in "#!" and not _COMMAND.match(bare):
            notice(f"{origin}: skipped line {number}, which is neither data nor a QDP command.")

    headers = [
        "time",
        "t_plus",
        "t_minus",
        "rate",
        "upper",
        "error",
        "is_limit",
        "exposure",
        "fracexp",
    ]
    columns = list(np.array(rows, dtype=object).reshape(len(rows), len(headers)).T)
    table = RawTable(origin, headers, columns, np.array(numbers), "line")
    return _in_physical_units(table, names, text[:5000]) if rows else table


def _pick(
    fields: list[str], layout: dict[int, int], names: list[str], in_limits: bool
) -> list[str]:
    fields = ["" if field.casefold() == "no" else field for field in fields]

    def with_errors(values: list[str]) -> list[str]:
        return [*values, *values[1:] * 2, "", ""][:3] if len(values) < 3 else values

    named = dict(zip(names, fields, strict=False))
    return [
        *with_errors(fields[: layout[1]]),
        *with_errors(fields[layout[1] : layout[1] + layout[2]]),
        str(int(in_limits)),
        named.get("exposure", ""),
        named.get("fracexp", ""),
    ]


def _in_physical_units(raw: RawTable, names: list[str], head: str) -> RawTable:
    time, plus, minus, rate, upper, error, flagged, exposure, fraction = map(raw.numbers, range(9))
    width = np.abs(plus) + np.abs(minus)
    looks_like_mjd = bool(np.all(~((time < 50000) | (time > 80000))) and not np.median(width) > 60)
    zero = re.search(r"MET\s*=\s*(\d+\.?\d*)", head)
    if names[:1] == ["mjd"] or (looks_like_mjd and not (zero and names)):
        width = width * DAY
        if names[:1] != ["mjd"]:
            notice(f"{raw.origin}: the times are taken to be MJD, by their size.")
    else:
        if zero is None:
            notice(
                f"{raw.origin}: times are seconds from an unstated T0, so they are not true MJDs."
            )
        time = time / DAY + (MISSION_EPOCH + float(zero[1]) / DAY if zero else 0)
    columns = {
        "mjd": time,
        "rate": rate,
        "error": error,
        "is_limit": (flagged == 1) | ((upper == 0) & (error == 0)),
        "exposure": np.where(np.isnan(exposure), width * fraction, exposure),
    }
    name = re.search(r"\bname:\s*(.+)", head)
    meta = {"OBJECT": name[1].strip() if name else ""}
    if names or np.any(error < 0) or columns["is_limit"].any():
        meta |= {"INSTRUME": "XRT", "TELESCOP": "SWIFT"}
    else:  # Another program's QDP, with symmetric errors and no way to mark a limit.
        del columns["is_limit"]
    return RawTable(
        raw.origin, list(columns), list(columns.values()), raw.row_numbers, "line", meta=meta
    )
