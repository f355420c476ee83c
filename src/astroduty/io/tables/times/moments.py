"""A single time, as typed after --start or --stop."""

import math
from typing import Any

import numpy as np

from astroduty.common.errors import InputError
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.times.scales import TIME_FORMATS, read_times


def read_moment(value: Any, flag: str) -> float:
    """The MJD of a number (MJD or JD), a date in text, a datetime, or an astropy Time."""
    refusal = InputError(
        f"{flag} must be an MJD such as 58000, or a date such as 2017-09-04; not '{value!s:.40}'."
    )
    text = str(value.utc.mjd if hasattr(value, "mjd") else value).strip()
    try:
        number = float(text.upper().removeprefix("MJD"))
    except ValueError:
        table = RawTable(flag, ["date"], [np.array([text], dtype=object)])
        try:
            number = float(read_times(table, 0, "mjd", expect_mjd=True)[0])
        except InputError:
            raise refusal from None
    if 2.4e6 < number < 2.5e6:
        return number + TIME_FORMATS["jd"][0]
    # 20170904 and mission seconds would pass for an MJD beyond all data.
    if not math.isfinite(number) or abs(number) >= 1e6:
        raise refusal
    return number
