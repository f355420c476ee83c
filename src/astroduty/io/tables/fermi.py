"""The Fermi-LAT catalogues, and JSON from the Light Curve Repository."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice
from astroduty.io.options import ReadOptions
from astroduty.io.tables.curve_tables import signed_square
from astroduty.io.tables.times import DAY, MISSION_EPOCH, reference_mjd
from astroduty.observations.curves import LightCurves

INSTRUMENT = "Fermi-LAT"
FLUX_UNIT = "ph / (cm2 s)"
HISTORIES = ("yearly", "bimonthly", "monthly")


def is_catalogue(hdus: Any) -> bool:
    columns = getattr(hdus[1], "columns", None) if len(hdus) > 1 else None
    return columns is not None and "flux_history" in map(str.casefold, columns.names)


def read_catalogue(hdus: Any, origin: str, options: ReadOptions) -> LightCurves:
    data, header = hdus[1].data, hdus[1].header
    stored = np.asarray(data)  # astropy is slow to convert text columns.
    names = {name.casefold(): name for name in data.names}
    present = set(names)
    suffix, edges = _choose_history(hdus, present, origin, options.history)
    flux = np.asarray(data[f"Flux{suffix}_History"], dtype=float)
    errors = np.asarray(data[f"Unc_Flux{suffix}_History"], dtype=float)
    if errors.shape == flux.shape:  # 2FGL: one error, and a flag for limits.
        lower = upper = errors
        is_limit = np.asarray(data["Unc_Flag_History"]) != 0
    else:
        lower, upper = np.moveaxis(errors.reshape(*flux.shape, 2), -1, 0)
        is_limit = np.isnan(lower)
    if len(edges) != flux.shape[1] + 1:
        raise InputError(
            f"{origin}: {len(edges)} bin edges do not match {flux.shape[1]} flux bins."
        )

    ts = None
    if f"sqrt_ts{suffix}_history" in present:
        ts = signed_square(np.asarray(data[f"Sqrt_TS{suffix}_History"], dtype=float)).ravel()
    remarks = {
        "detected": f"{origin} marks a limit only where TS < 1, so 'detected' is a 1-sigma rule, "
        "which noise alone meets in about 16 % of the bins. A rule such as "
        f"{'sigma:3' if ts is None else 'ts:9 or ts:25'} is more useful here."
    }

    def texts(column: str) -> list[str]:
        return [
            value.decode("latin-1").strip() for value in stored[names[column.casefold()]].tolist()
        ]

    sources = pd.DataFrame({"source": texts("Source_Name")})
    if "class1" in present:
        sources["class"] = [name.casefold() or "unassociated" for name in texts("CLASS1")]
    if "assoc1" in present:
        sources["association"] = texts("ASSOC1")
    sources = sources.assign(
        catalogue=str(header.get("CDS-NAME") or sources["source"][0].partition(" ")[0]),
        instrument=INSTRUMENT,
        bin_days=round(float(np.median(np.diff(edges))), 1),
    )
    for wanted in options.extra_columns:
        name = names.get(wanted.casefold())
        if name and stored[name].ndim == 1 and wanted not in sources:
            is_text = stored[name].dtype.kind == "S"
            sources[wanted] = texts(name) if is_text else np.asarray(data[name], dtype=float)
    return LightCurves(
        origin,
        sources,
        owner=np.repeat(np.arange(len(flux)), flux.shape[1]),
        time=np.tile((edges[1:] + edges[:-1]) / 2, len(flux)),
        flux=flux.ravel(),
        error=np.abs(lower).ravel(),
        error_high=np.abs(upper).ravel(),
        duration=np.tile(np.diff(edges), len(flux)),
        flux_unit=FLUX_UNIT,
        is_limit=is_limit.ravel(),
        # The catalogues store half the distance to the limit as the upper error.
        limit=(flux + 2 * np.abs(upper)).ravel(),
        ts=ts,
        remarks=remarks,
    )


def _choose_history(
    hdus: Any, present: set[str], origin: str, history: str | None
) -> tuple[str, Array]:
    """The suffix of the chosen history's columns, and its bin edges in MJD."""
    found = {}
    for suffix in ("", "2"):
        if f"flux{suffix}_history" in present:
            hdu = hdus[f"Hist{suffix}_Start"]
            edges = (reference_mjd(hdu.header) or MISSION_EPOCH) + hdu.data.field(0) / DAY
            days = np.median(np.diff(edges))
            found["yearly" if days > 200 else "bimonthly" if days > 45 else "monthly"] = (
                suffix,
                edges,
            )
    chosen = history or next(iter(found))
    if chosen not in found:
        raise InputError(f"{origin} has no {chosen} history, only {' and '.join(found)}.")
    if history is None and len(found) > 1:
        notice(f"{origin}: using the {chosen} history. --history {list(found)[1]} takes the other.")
    return found[chosen]


def repository_name(stem: str) -> str:
    """'4FGL J0004.4-4737' from a file name, where a + or _ stands for the space."""
    found = re.match(r"(\dFGL)(?:[+_ ]|%20)?(J\d{4}\.\d[+-]\d{4}[a-z]?)(?![a-z])", stem)
    return f"{found[1]} {found[2]}" if found else stem


def bin_length(time: Array | None) -> float:
    """The usual spacing in days of a binned curve; NaN if it cannot be told."""
    gaps = np.diff(np.unique(time[np.isfinite(time)])) if time is not None else np.zeros(0)
    return float(f"{np.quantile(gaps, 0.25):.3g}") if len(gaps) else np.nan


def read_repository_json(text: str, origin: str, stem: str) -> LightCurves:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: not valid JSON ({error}).") from None
    if not isinstance(document, dict) or not {"flux", "flux_upper_limits"} <= document.keys():
        raise InputError(
            f"{origin}: this JSON is no Light Curve Repository file, which has the lists 'flux' "
            "and 'flux_upper_limits'. A saved prior goes after --prior."
        )

    def rows(key: str, width: int) -> Array:
        entries = document.get(key) or []
        try:
            return np.array(entries, dtype=float).reshape(len(entries), width)
        except (TypeError, ValueError):
            raise InputError(
                f"{origin}: every entry of '{key}' must be a list of {width} numbers."
            ) from None

    lists = {key: rows(key, 2) for key in ("flux", "flux_upper_limits", "ts", "fit_convergence")}
    lists["flux_error"] = rows("flux_error", 3)
    stated = np.concatenate([lists["flux"][:, 0], lists["flux_upper_limits"][:, 0]])
    times, repeats = np.unique(stated, return_counts=True)
    if np.any(repeats > 1):
        raise InputError(f"{origin}: the bin at MET {times[repeats.argmax()]:.0f} is listed twice.")
    met = np.union1d(times, lists["ts"][:, 0])
    if not len(met):
        raise InputError(f"{origin}: the light curve has no bins.")

    def joined(key: str, place: int = 1) -> Array:
        values, entries = np.full(len(met), np.nan), lists[key][np.isin(lists[key][:, 0], met)]
        values[np.searchsorted(met, entries[:, 0])] = entries[:, place]
        return values

    time, flux, limit = MISSION_EPOCH + met / DAY, joined("flux"), joined("flux_upper_limits")
    described = {
        "source": repository_name(stem),
        "instrument": INSTRUMENT,
        "bin_days": bin_length(time),
    }
    return LightCurves(
        origin,
        pd.DataFrame([described]),
        owner=np.zeros(len(met), dtype=int),
        time=time,
        flux=flux,
        error=flux - joined("flux_error"),  # The file holds bounds, not errors.
        error_high=joined("flux_error", 2) - flux,
        is_limit=np.isfinite(limit),
        limit=limit,
        ts=joined("ts") if len(lists["ts"]) else None,
        rejected={"a failed fit": np.nan_to_num(joined("fit_convergence")) != 0},
    )
