"""The small data sets that ship with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

from astroduty.common.arguments import one_of

DATA = Path(__file__).resolve().parents[2] / "data"

_RULES = {"3fgl-detected": "detected", "3fgl-flaring": "mean:1.5"}


def load_example(name: str) -> pd.DataFrame:
    """Load bundled real data.

    Parameters
    ----------
    name : str
        ``"sfxt"``: Table 1 of Romano et al. (2014), in percent, with the inactivity duty cycles
        of ten supergiant fast X-ray transients.

        ``"3fgl-detected"`` or ``"3fgl-flaring"``: a ``source,time,state`` table of 48 months for
        each FSRQ and BL Lac of the 3FGL catalogue (Fermi-LAT Collaboration, Acero et al. 2015),
        under the rule ``detected`` or ``mean:1.5``. The ``class`` is ``fsrq`` or ``bll``.
    """
    if one_of(name, ("sfxt", *_RULES), "The example") == "sfxt":
        return pd.read_csv(DATA / "romano2014_table1.csv")
    sources = pd.read_csv(DATA / "3fgl_blazar_states.csv", dtype=str)
    time = pd.read_csv(DATA / "3fgl_months.csv")["mjd"].to_numpy()
    digits = np.frombuffer("".join(sources[_RULES[name]]).encode(), np.uint8)
    return pd.DataFrame(
        {
            "source": np.repeat(sources["source"].to_numpy(), len(time)),
            "time": np.tile(time, len(sources)),
            "state": (digits == ord("1")).astype(int),
            "rule": _RULES[name],
            "class": np.repeat(sources["class"].to_numpy(), len(time)),
            "instrument": "Fermi-LAT",
            "bin_days": round(float(np.median(np.diff(time))), 1),
        }
    )
