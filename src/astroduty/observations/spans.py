"""Cutting light curves to a range of time."""

from dataclasses import replace

import numpy as np

from astroduty.common.errors import InputError
from astroduty.observations.curves import LightCurves

_EARLIEST_MJD = 15000  # The year 1900.


def between(
    files: list[LightCurves], first: float, last: float, by_duration: bool
) -> list[LightCurves]:
    """Keep the points from MJD `first` to `last`, both included.

    Bins that count by their length are trimmed to the range. Others go by their mid-time.
    """
    if first > last:
        raise InputError(f"--start (MJD {first:g}) is after --stop (MJD {last:g}).")
    times = []
    for curves in files:
        if curves.time is None or not np.isfinite(curves.time).any():
            raise InputError(f"{curves.origin}: --start and --stop need times, and it has none.")
        times.append(curves.time)
    earliest, latest = min(map(np.nanmin, times)), max(map(np.nanmax, times))
    for flag, value in (("--start", first), ("--stop", last)):
        if 1900 <= value <= 2100 and earliest > _EARLIEST_MJD:
            raise InputError(
                f"{flag} {value:g} looks like a year, but a number is an MJD. Write a date, as "
                f"in {int(value)}-01-01."
            )
    cut = [_between(curves, first, last, by_duration) for curves in files]
    if not any(np.isfinite(curves.time).any() for curves in cut if curves.time is not None):
        raise InputError(
            "No observation lies between --start and --stop. The data run from MJD "
            f"{earliest:.7g} to {latest:.7g}."
        )
    return cut


def _between(curves: LightCurves, first: float, last: float, by_duration: bool) -> LightCurves:
    assert curves.time is not None
    # A point with no time stays, to be dropped with its reason.
    outside = (curves.time < first) | (curves.time > last)
    if curves.duration is not None and (by_duration or (curves.uneven and curves.exposure is None)):
        start, stop = curves.time - curves.duration / 2, curves.time + curves.duration / 2
        trimmed = (curves.duration > 0) & ((start < first) | (stop > last))
        start, stop = np.maximum(start, first), np.minimum(stop, last)
        outside = np.where(trimmed, stop - start <= 1e-9, outside)
        curves = replace(
            curves,
            time=np.where(trimmed, (start + stop) / 2, curves.time),
            duration=np.where(trimmed, stop - start, curves.duration),
        )
    return curves.keep_points(~outside)
