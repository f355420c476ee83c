"""Testing whether a source's state depends on its earlier states."""

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.observations.curves import States

FALSE_ALARM_RATE = 0.01


def independence_p_value(states: States) -> float:
    """An upper bound on the p-value of 'every source's states are in random order'.

    Too few runs reveal short memory; a drift in the running sum reveals weak, long memory.
    """
    varying = _varying(states)
    return 1.0 if varying is None else min(1.0, 2 * min(_runs(*varying), _drift(*varying)))


def drift_p_value(states: States, inflation: float) -> float:
    """The p-value of 'no drift', given a short memory that inflates variances by this factor."""
    varying = _varying(states)
    return 1.0 if varying is None else _drift(*varying, inflation)


def count_changes(states: States) -> Array:
    """How often each source changes state."""
    changed = (np.diff(states.owner) == 0) & (states.on[1:] != states.on[:-1])
    return np.bincount(states.owner[1:][changed], minlength=len(states.sources))


def _varying(states: States) -> tuple[States, Array, Array] | None:
    """The sources that are seen in both states, with their n_on and n_obs."""
    n_on = states.total(states.on)
    varies = np.flatnonzero((n_on > 0) & (n_on < states.n_obs) & states.timed)
    if not len(varies):
        return None
    states = states if len(varies) == len(n_on) else states.take(varies)
    return states, n_on[varies], states.n_obs.astype(float)


def _runs(states: States, n_on: Array, n_obs: Array) -> float:
    """In random order, the number of on-runs is hypergeometric."""
    begins = states.on & ~np.roll(states.on, 1)
    begins[states.bounds[:-1]] = states.on[states.bounds[:-1]]
    runs, slots = int(begins.sum()), n_obs - n_on + 1
    if len(n_on) == 1:
        fewer = np.arange(1, runs + 1)
        ways = _log_choose(n_on - 1, fewer - 1) + _log_choose(slots, fewer)
        return float(np.exp(ways - _log_choose(n_obs, n_on)).sum())
    # Bennett's inequality holds for a sum of hypergeometrics; a normal tail fails on sparse curves.
    expected = n_on * slots / n_obs
    variance = np.sum(expected * (n_on - 1) * (n_obs - n_on) / (n_obs * (n_obs - 1)))
    deficit = expected.sum() - runs
    if deficit <= 0 or variance == 0:
        return 1.0
    return float(np.exp(deficit - (variance + deficit) * np.log1p(deficit / variance)))


def _drift(states: States, n_on: Array, n_obs: Array, inflation: float = 1.0) -> float:
    """Kolmogorov-Smirnov tests of on-times against off-times, joined by Fisher's method."""
    walk = np.cumsum(states.on - (n_on / n_obs)[states.owner])  # Returns to 0 after each source.
    reach = np.maximum.reduceat(np.abs(walk), states.bounds[:-1])
    log_p = np.minimum(0, 1 - 2 * reach**2 * n_obs / (inflation * n_on * (n_obs - n_on)))
    return float(special.gammaincc(len(log_p), -log_p.sum()))


def _log_choose(n: Array, k: Array) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
