"""Memory longer than the data: when to allow for it, and how much."""

from dataclasses import replace

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.observations.curves import States
from astroduty.observations.memory.correlation import Correlation, SlowMemory, measure_correlation
from astroduty.observations.memory.serial import (
    FALSE_ALARM_RATE,
    count_changes,
    drift_p_value,
    independence_p_value,
)

FEWEST_TO_POOL = 10
FEWEST_POINTS = 100
FEWEST_CHANGES = 20  # Of state, for a correlation to be measured with some confidence.

# One curve cannot measure the share. This one suits X-ray binaries (docs/validation.md).
ASSUMED_SHARE = 0.15
_LEFT_IN_MEAN = 2 / np.e  # Of the variance of a memory that fades over the length of the curve.
MOST_ASSUMED_WORTH = 1 / (_LEFT_IN_MEAN * ASSUMED_SHARE)

_MANY_CHANGES = 50
_RARE = 0.03  # Noise can carry this share of the points over a threshold.
_EPISODES = (15, 50)  # From too few to show that memory is short, to enough.
_DRIFT_P_VALUES = (0.001, 0.05)  # From a clear drift to none.
_SHORT = 1 / 64  # Of a curve's length: a memory that the curve repeats many times over.

_FEWEST_TO_MEASURE = 20  # Members that change state; fewer cannot rule out a drift.
_N_EPOCHS = 16
_NEAR, _FAR = (2, 4), (8, _N_EPOCHS)  # Numbers of epochs apart.
# Members worth under about 2.4 observations look alike, and the class's fit then overshrinks them.
_MOST_SHARE = 0.4
_LARGE_RATIO = 6  # Of a drift's variance in the mean to that of the correlation that is seen.

_LASTING = 0.05  # A correlation that is still this high after one epoch is no short memory.
_SOME_MEMBERS = 0.1
_UNLIKE = 0.35  # The relative scatter, among members, of how readily they change state.
_LEAST_OWN_WORTH = 3  # A curve that the class's memory leaves less of is too brief to measure.


def with_slow_memory(states: States, seen: Correlation) -> Correlation:
    """Add to the correlation `seen` in these sources what they are too short to show."""
    spans = _spans(states)
    if not np.any(spans > 0):
        return seen
    span = float(np.median(spans[spans > 0]))
    assumed = SlowMemory(ASSUMED_SHARE, span)
    if _too_few_changes(states):
        return replace(seen, slow=assumed)
    if not seen.weights:
        return seen
    if np.sum(spans > 0) < FEWEST_TO_POOL:
        share = _doubted_share(states, seen, span)
        return replace(seen, slow=SlowMemory(share, span)) if share else seen
    share = _measured_share(states, seen, span)
    seen_worth = float(np.median(seen.effective_size(*_points(states))))
    share = min(share, _MOST_SHARE) if _dominates(share, seen_worth) else 0.0
    differ = False
    if _has_lasting_states(states, seen, span):
        differ = _members_differ(states)
        if differ or np.count_nonzero(count_changes(states)) < _FEWEST_TO_MEASURE:
            share = max(share, ASSUMED_SHARE)
    return replace(seen, slow=SlowMemory(share, span, differ)) if share else seen


def own_correlation(states: States) -> Correlation:
    """All that these sources' own states say of their memory."""
    dependent = independence_p_value(states) < FALSE_ALARM_RATE
    return with_slow_memory(states, measure_correlation(states) if dependent else Correlation())


def member_correlations(states: States, shared: Correlation) -> list[Correlation]:
    """Each member's correlation: the class's, unless members differ and its curve is long."""
    correlations = [shared] * len(states.sources)
    if shared.slow and shared.slow.members_differ:
        worth = shared.seen.effective_size(*_points(states))
        for row in np.flatnonzero((states.n_obs >= FEWEST_POINTS) & (worth >= _LEAST_OWN_WORTH)):
            own = own_correlation(states.take([int(row)]))
            if shared.slow.share > ASSUMED_SHARE:  # Measured, so no one curve can disprove it.
                own = replace(own, slow=replace(shared.slow, members_differ=False))
            correlations[row] = own
    return correlations


def _points(states: States) -> tuple[Array, Array, Array, int]:
    return states.owner, states.time, np.ones(len(states.time)), len(states.sources)


def _spans(states: States) -> Array:
    follows = np.diff(states.owner, prepend=-1) == 0
    return states.total(follows * np.diff(states.time, prepend=0.0))


def _chance_to_differ(states: States) -> Array:
    """For two observations of a source that are picked at random."""
    n_on, n_obs = states.total(states.on), states.n_obs
    return 2 * n_on * (n_obs - n_on) / np.maximum(n_obs * (n_obs - 1), 1)


def _too_few_changes(states: States) -> bool:
    """To show anything. A state that is very rare may be noise, so it takes more of them."""
    is_rare = not _RARE < states.on.mean() < 1 - _RARE
    return bool(count_changes(states).sum() < (_MANY_CHANGES if is_rare else FEWEST_CHANGES))


def _dominates(share: float, seen_worth: float) -> bool:
    """A milder drift is left among the differences between sources. The correlation that is
    seen has absorbed part of it, and predictions that count it again are too wide."""
    return share * _LEFT_IN_MEAN * seen_worth >= _LARGE_RATIO * (1 - share)


def _doubted_share(states: States, seen: Correlation, span: float) -> float:
    """What is left of the assumed share as a curve shows many episodes, and no drift.

    The curve's worth grows geometrically with that evidence, so that a little more data or a
    slightly different threshold cannot change an interval much.
    """
    n_short = int(np.searchsorted(seen.timescales, _SHORT * span))
    short = Correlation(seen.timescales[:n_short], seen.weights[:n_short])
    points = _points(states)
    worth = short.effective_size(*points)  # The test for drift judges all that is slower.
    p_value = drift_p_value(states, len(states.time) / worth.sum())
    by_episodes = np.interp(_chance_to_differ(states) @ worth, _EPISODES, (0, 1))
    by_steadiness = np.interp(np.log(max(p_value, 1e-300)), np.log(_DRIFT_P_VALUES), (0, 1))
    doubt = 1 - by_episodes * by_steadiness
    if doubt == 1:
        return ASSUMED_SHARE
    ratio = seen.effective_size(*points).mean() / MOST_ASSUMED_WORTH  # Slow variance to the rest.
    return float(ASSUMED_SHARE * np.expm1(doubt * np.log1p(ratio)) / ratio)


def _has_lasting_states(states: States, seen: Correlation, span: float) -> bool:
    """Members that flicker can swamp the pooled correlation, so each is also looked at alone."""
    changes = count_changes(states)
    varies = changes > 0
    memory = (_spans(states) * _chance_to_differ(states))[varies] / changes[varies]
    is_slow = memory > span / (2 * _N_EPOCHS)
    return bool(seen(np.array(span / _N_EPOCHS)) > _LASTING or is_slow.mean() >= _SOME_MEMBERS)


def _members_differ(states: States) -> bool:
    """Whether some flicker while others hold a state for long, beyond what chance explains."""
    changes = count_changes(states)
    expected = _chance_to_differ(states) * np.maximum(states.n_obs - 1, 0)
    expected *= changes.sum() / expected.sum()
    # Changes come in pairs, so chance gives them at most about twice a Poisson variance.
    excess = np.sum((changes - expected) ** 2 - 2 * expected)
    by_chance = np.sqrt(8 * np.sum(expected**2 + expected))
    return bool(excess > max(_UNLIKE**2 * np.sum(expected**2), 3 * by_chance))


def _measured_share(states: States, seen: Correlation, span: float) -> float:
    """From how much more a member's distant epochs differ than its near ones; 0 if by chance."""
    n_sources, length = len(states.sources), span / _N_EPOCHS
    epoch = (states.time - states.time[states.bounds[states.owner]]) // length
    inside = epoch < _N_EPOCHS
    cell = (states.owner * _N_EPOCHS + epoch)[inside].astype(int)
    on, off = (
        np.bincount(cell, state[inside], n_sources * _N_EPOCHS).reshape(n_sources, _N_EPOCHS)
        for state in (states.on, ~states.on)
    )
    apart = np.abs(np.subtract.outer(np.arange(_N_EPOCHS), np.arange(_N_EPOCHS)))

    def pairs(limits: tuple[int, int], value: Array | float, first: Array, second: Array) -> Array:
        chosen = (apart >= limits[0]) & (apart <= limits[1])
        return np.sum(first @ (chosen * value) * second, axis=1)

    size = on + off
    usable = (pairs(_NEAR, 1, size, size) > 0) & (pairs(_FAR, 1, size, size) > 0)
    usable &= (on.sum(axis=1) > 0) & (off.sum(axis=1) > 0)
    if usable.sum() < FEWEST_TO_POOL:
        return 0.0
    on, off, size = on[usable], off[usable], size[usable]

    def rise(value: Array | float, first: Array = size, second: Array = size) -> Array:
        far, near = (
            pairs(x, value, first, second) / pairs(x, 1, size, size) for x in (_FAR, _NEAR)
        )
        return far - near

    scale = _chance_to_differ(states)[usable]
    excess = rise(2, on, off) + scale * rise(seen(apart * length))
    per_unit = -scale * rise(np.exp(-apart / _N_EPOCHS))
    odds = excess.sum() / per_unit.sum()
    error = np.sqrt(np.sum((excess - odds * per_unit) ** 2)) / per_unit.sum()
    if odds <= error * special.stdtrit(len(scale) - 1, 1 - FALSE_ALARM_RATE):
        return 0.0
    return float(odds / (1 + odds))
