"""What users can tell the readers."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from astroduty.common.arguments import one_of
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding
from astroduty.common.options import Options, option
from astroduty.observations.rules import Rule

ROLES = (
    *("source", "class", "n_obs", "n_on", "dc", "idc", "n_eff"),
    *("days_on", "days_off", "n_episodes", "time", "time_start", "time_stop", "duration"),
    *("flux", "log_flux", "error", "error_high", "magnitude"),
    *("is_limit", "is_lower_limit", "limit"),
    *("detected", "ts", "sqrt_ts", "exposure", "state", "flag", "success", "band"),
    *("counts", "background", "limiting_magnitude", "limiting_flux", "zero_point", "positive"),
    *("redshift", "rule", "counted", "instrument", "bin_days"),
)
NO_COLUMN = "none"  # As a column's name: let none play the role.
HISTORIES = ("yearly", "bimonthly", "monthly")

# The options that only some inputs can act on.
_NEEDS = {
    "sheet": "a file with named sheets, extensions or tables",
    "history": "a Fermi-LAT catalogue",
    "percent": "duty cycles, in a column or after --dc",
    "encoding": "a text file",
    "time_format": "a table with a column of times",
    "blanks_as_limits": "a table of light curves",
}

DAY = 86400.0
JD_OF_MJD_ZERO = 2400000.5
UNIX_EPOCH = 40587.0
MISSION_EPOCH = 51910.00074287  # Of both Fermi and Swift.


class TimeFormat(NamedTuple):
    zero: float  # As an MJD.
    days: float = 1.0  # In its unit.


TIME_FORMATS = {
    "mjd": TimeFormat(0.0),
    "jd": TimeFormat(-JD_OF_MJD_ZERO),
    "tjd": TimeFormat(40000.0),
    "btjd": TimeFormat(2457000 - JD_OF_MJD_ZERO),
    "bkjd": TimeFormat(2454833 - JD_OF_MJD_ZERO),
    "gaia": TimeFormat(2455197.5 - JD_OF_MJD_ZERO),
    "ijd": TimeFormat(51544.0),
    "met": TimeFormat(MISSION_EPOCH, 1 / DAY),
    "chandra": TimeFormat(50814.0, 1 / DAY),
    "xmm": TimeFormat(50814.0, 1 / DAY),
    "erosita": TimeFormat(51543.875, 1 / DAY),
    "rxte": TimeFormat(49353.000696574074, 1 / DAY),
    "nustar": TimeFormat(55197.00076601852, 1 / DAY),
    "nicer": TimeFormat(56658.000777592593, 1 / DAY),
    "unix": TimeFormat(UNIX_EPOCH, 1 / DAY),
    "seconds": TimeFormat(0.0, 1 / DAY),
    "year": TimeFormat(51544.5 - 2000 * 365.25, 365.25),
    "excel": TimeFormat(15018.0),
}
_MISSIONS = {"tess": "btjd", "kepler": "bkjd", "integral": "ijd", "fermi": "met", "swift": "met"}
TIME_FORMATS |= {mission: TIME_FORMATS[name] for mission, name in _MISSIONS.items()}
_TIME_FORMS = (
    f"{', '.join(TIME_FORMATS)}. Any other zero is given as in jd-2450000, days:59000.5 or "
    "seconds:1998-01-01."
)
_NUMBER = r"\d{1,7}(?:\.\d*)?"


def time_format_of(text: str) -> TimeFormat | None:
    """By its name; as a reduced date, ``jd-2450000``; or by its zero, ``seconds:1998-01-01``."""
    if reduced := re.fullmatch(f"(m?jd)-({_NUMBER})", text):
        return TimeFormat(TIME_FORMATS[reduced[1]].zero + float(reduced[2]))
    unit, _, zero = text.partition(":")
    days = {"days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / DAY}.get(unit)
    if days and re.fullmatch(_NUMBER, zero):
        return TimeFormat(float(zero) - JD_OF_MJD_ZERO * (float(zero) > 1e6), days)
    with suppress(ValueError):
        moment = datetime.fromisoformat(zero.strip().upper() if days else "")
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return TimeFormat(UNIX_EPOCH + seconds / DAY, days or 1.0)
    return TIME_FORMATS.get(text)


def _checked_time_format(value: Any, flag: str) -> str:
    text = str(value).casefold().replace(" ", "")
    if time_format_of(text) is None:
        raise InputError(f"{flag} cannot be {value!r}. It is one of {_TIME_FORMS}")
    return text


def _checked_columns(columns: Any, flag: str) -> dict[str, str]:
    if not isinstance(columns, Mapping):
        example = {"flux": "F_X"}
        raise InputError(f"columns must map roles to names, as in {example}; not {columns!r}.")
    return {one_of(role, ROLES, "A column's role"): str(name) for role, name in columns.items()}


def _parsed_columns(texts: Iterable[str], flag: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    for role, equals, name in pairs:
        if not name:
            raise InputError(f"{flag} needs ROLE=NAME, as in flux=F_X, not '{role}{equals}'.")
    named = [(role.strip().lower().replace("-", "_"), name.strip()) for role, _, name in pairs]
    if len(dict(named)) < len(set(named)):
        raise InputError(f"{flag} gives one role to two columns. Choose one.")
    return dict(named)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Options):
    section = "Reading files"

    columns: Mapping[str, str] = option(
        None,
        "Which column plays a role, by its name or its number from 1, as in flux=F_X or time=1. "
        "With the name none, no column does. "
        f"The roles are {', '.join(ROLES)}.",
        "ROLE=NAME",
        check=_checked_columns,
        parse=_parsed_columns,
        flag="--column",
        repeat=True,
    )
    time_format: str | None = option(
        None,
        f"What the times count, where the file does not say: {_TIME_FORMS}",
        "NAME",
        check=_checked_time_format,
    )
    band: str | None = option(
        None,
        "One filter or energy band, by its name in any case or its place from 1. A frequency may "
        "be given by its value (3.0, 3GHz) or a range (2-4).",
        "NAME",
        check=lambda value, flag: str(value).strip(),
    )
    history: str | None = option(
        None,
        "Which of a Fermi catalogue's histories to read: yearly, bimonthly or monthly.",
        "NAME",
        check=lambda value, flag: one_of(value, HISTORIES, flag),
    )
    blanks_as_limits: bool = option(
        False,
        "A row with an empty flux, magnitude or state is a non-detection, and is not dropped. If "
        "none is empty, a row with an empty error is one.",
    )
    as_read: bool = option(
        False, "Count a file as it was read, though another reading gives another result."
    )
    percent: bool = option(False, "The table's duty cycles are in percent.")
    sheet: str | None = option(
        None,
        "The Excel sheet, FITS extension, VOTable, HDF5 dataset or JSON key to read; or all, "
        "if each is a source.",
        "NAME",
    )
    encoding: str | None = option(None, "The code page of text that is not Unicode.", "NAME")
    skip_unreadable: bool = option(False, "Go on without the files that cannot be read.")

    for_rule: Rule | None = None  # What the data are read for.
    extra_columns: tuple[str, ...] = ()  # To carry into the table of sources.

    used: set[str] = field(default_factory=set, compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "columns", self.columns or {})

    def use(self, name: str) -> Any:
        """An option's value, for a reader that can act on it. One that none uses is reported."""
        self.used.add(name)
        return getattr(self, name)

    def unused(self) -> list[Finding]:
        return [
            Finding("option-unused", flag="--" + name.replace("_", "-"), needs=needs)
            for name, needs in _NEEDS.items()
            if getattr(self, name) and name not in self.used
        ]
