"""Light curves to counts or states."""

from typing import Any, Unpack

import pandas as pd

from astroduty.api.inputs.reading import Reading, read
from astroduty.common.errors import InputError
from astroduty.common.messages import in_order
from astroduty.observations.counts import Counts
from astroduty.observations.curves import States
from astroduty.observations.dependence import Correlated, assess
from astroduty.source.noise.warning import warn_of_noise


@in_order()
def count(data: Any, *, correlated: Correlated = False, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Count the observations in which each source is on.

    Parameters
    ----------
    data : path, DataFrame, astropy Table or TimeSeries, dict of arrays, or a list of these
        Light curves: files, folders, a Fermi catalogue, or tables in memory.
    correlated : bool or "own"
        Add ``n_eff``, corrected for correlation in time and for unequal exposures. Classes of
        ten sources or more share one correlation; ``"own"`` measures each source's separately.
    **reading
        ``rule`` and the other :ref:`reading options <reading-options>`.

    Returns
    -------
    pandas.DataFrame
        A row per source: ``source, n_obs, n_on, rule``, and how the counts were made.

    Examples
    --------
    >>> curve = {"mjd": [60001, 60002, 60003], "flux": [9.0, 1.0, 7.0], "error": [1, 1, 1]}
    >>> count(curve, rule="sigma:3")[["n_obs", "n_on", "rule"]]
       n_obs  n_on     rule
    0      3   2.0  sigma:3
    """
    return counts_table(read(data, reading), correlated)


@in_order()
def read_states(data: Any, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Like :func:`count`, but return each observation: ``source, time, state, exposure``.

    Time is in MJD, state is 1 for on and 0 for off, and exposure is in seconds.
    """
    return require_states(read(data, reading)).to_frame()


def counts_table(data: Counts | States, correlated: Correlated) -> pd.DataFrame:
    if isinstance(data, States):
        warn_of_noise(data)
    table = assess(data, correlated).counts.table
    leading = [name for name in ("source", "n_obs", "n_on", "rule") if name in table]
    return table[leading + [name for name in table if name not in leading]]


def require_states(data: Counts | States) -> States:
    if isinstance(data, Counts):
        raise InputError(
            "This input holds counts, and the single observations cannot be got back from them."
        )
    return data
