"""The Fermi-LAT catalogues, in which each row holds a whole light curve."""

from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.io.explanation import Account, explain
from astroduty.io.options import DAY, MISSION_EPOCH, ReadOptions
from astroduty.io.tables.curve_tables import signed_square
from astroduty.io.tables.times import reference_mjd
from astroduty.observations.curves import LightCurves

INSTRUMENT = "Fermi-LAT"
FLUX_UNIT = "ph / (cm2 s)"


def is_catalogue(hdus: Any) -> bool:
    columns = getattr(hdus[1], "columns", None) if len(hdus) > 1 else None
    return columns is not None and "flux_history" in map(str.casefold, columns.names)


def read_catalogue(hdus: Any, origin: str, options: ReadOptions) -> LightCurves:
    data, header = hdus[1].data, hdus[1].header
    stored = np.asarray(data)  # astropy is slow to convert text columns.
    names = {name.casefold(): name for name in data.names}
    suffix, edges = _choose_history(hdus, names, origin, options.use("history"))
    flux = np.asarray(data[f"Flux{suffix}_History"], dtype=float)
    errors = np.asarray(data[f"Unc_Flux{suffix}_History"], dtype=float)
    if errors.shape == flux.shape:  # 2FGL: one error, and a flag for limits.
        lower = upper = errors
        is_limit = np.asarray(data["Unc_Flag_History"]) != 0
    else:
        lower, upper = np.moveaxis(errors.reshape(*flux.shape, 2), -1, 0)
        is_limit = np.isnan(lower)
    if len(edges) != flux.shape[1] + 1:
        raise InputError(f"{origin}: {len(edges)} edges do not match {flux.shape[1]} flux bins.")

    ts = None
    if f"sqrt_ts{suffix}_history" in names:
        ts = signed_square(np.asarray(data[f"Sqrt_TS{suffix}_History"], dtype=float)).ravel()
    better = "sigma:3" if ts is None else "ts:9 or ts:25"
    weakness = "catalogue-limits-2-sigma" if lower is upper else "catalogue-limits-1-sigma"
    remarks = {"limits": Finding(weakness, origin=origin, better=better)}

    def texts(column: str) -> list[str]:
        values = stored[names[column.casefold()]].tolist()
        return [v.decode("latin-1").strip() if isinstance(v, bytes) else str(v) for v in values]

    labels = _labels(options, names, origin)
    pairs = zip(texts(labels["source"]), texts("Source_Name"), strict=True)
    sources = pd.DataFrame({"source": [chosen or own for chosen, own in pairs]})
    if labels["class"].casefold() in names:
        sources["class"] = [name.casefold() or "unassociated" for name in texts(labels["class"])]
    if "assoc1" in names:
        sources["association"] = texts("ASSOC1")
    sources = sources.assign(
        catalogue=str(header.get("CDS-NAME") or texts("Source_Name")[0].partition(" ")[0]),
        instrument=INSTRUMENT,
        bin_days=round(float(np.median(np.diff(edges))), 1),
    )
    for wanted in options.extra_columns:
        name = names.get(wanted.casefold())
        if name and stored[name].ndim == 1 and wanted not in sources:
            is_text = stored[name].dtype.kind == "S"
            sources[wanted] = texts(name) if is_text else np.asarray(data[name], dtype=float)
    facts = {
        "time": f"the extension Hist{suffix}_Start",
        "flux": f"Flux{suffix}_History, in {FLUX_UNIT}",
        "error": f"Unc_Flux{suffix}_History",
        "sqrt_ts": "" if ts is None else f"Sqrt_TS{suffix}_History",
        "limits": "the flags in 'Unc_Flag_History'" if lower is upper else "a lower error of NaN",
        "carried": some(sources.columns[1:], 40),
        "ignored": "all other columns",
    }
    explain(Account(origin, "a Fermi-LAT catalogue", labels | facts))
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
        telescope=INSTRUMENT,
        is_limit=is_limit.ravel(),
        # The catalogues store half the distance to the limit as the upper error.
        limit=(flux + 2 * np.abs(upper)).ravel(),
        ts=ts,
        remarks=remarks,
    )


def _labels(options: ReadOptions, present: Container[str], origin: str) -> dict[str, str]:
    """The columns of the names and the classes, which alone can be chosen."""
    if options.band not in (None, "1"):
        raise InputError(f"{origin}: --band does not apply, since its light curves have one band.")
    labels = {"source": "Source_Name", "class": "CLASS1"}
    for role, name in options.columns.items():
        if role not in labels:
            raise InputError(
                f"{origin}: --column {role}= does not apply, since a catalogue's light curves have "
                "fixed columns. --history chooses among them."
            )
        if name.casefold() not in present:
            raise InputError(f"{origin}: no column '{name}' (for {role}).")
        labels[role] = name
    return labels


def _choose_history(hdus: Any, names: dict, origin: str, history: str | None) -> tuple[str, Array]:
    """The suffix of the chosen history's columns, and its bin edges in MJD."""
    found = {}
    for suffix in ("", "2"):
        if f"flux{suffix}_history" in names:
            hdu = hdus[f"Hist{suffix}_Start"]
            edges = (reference_mjd(hdu.header) or MISSION_EPOCH) + hdu.data.field(0) / DAY
            days = np.median(np.diff(edges))
            name = "yearly" if days > 200 else "bimonthly" if days > 45 else "monthly"
            found[name] = suffix, edges
    chosen = history or next(iter(found))
    if chosen not in found:
        raise InputError(f"{origin} has no {chosen} history, only {' and '.join(found)}.")
    if history is None and len(found) > 1:
        report(Finding("catalogue-history", origin=origin, used=chosen, other=list(found)[1]))
    return found[chosen]
