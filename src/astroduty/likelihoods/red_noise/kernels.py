"""The compiled loops: the Kalman filter, the states between observations, and future states.

The filter's state is in single precision. Probabilities are in double, since 1 - P may be tiny.
The loops allocate nothing, which makes them quicker to compile.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.compiled import compiled, inlined
from astroduty.likelihoods.red_noise.lanes import DRAWN, UNSEEN, Dice, Lanes, Steps

_F = np.float32  # numba takes a bare number for a double.
_FARTHEST = _F(9)  # Standard deviations. The normal's tail is taken as flat beyond.
_LEAST_CHANCE = 1e-30

# The filter leaves a trace, of shape (steps, rows, lanes). These rows are the predicted mean and
# variance of z - μ without its white noise; the first derivative, and minus the second, of the
# point's log probability in that mean; and from there on each component's covariance with z.
_MEAN, _SPREAD, _SLOPE, _BEND, _GAINS = range(5)

# Mills' ratio as a polynomial in 1 / (1 + x / 4), highest power first. It is good to 1e-6.
_MILLS = tuple(
    Chebyshev.interpolate(
        lambda t: np.sqrt(np.pi / 2) * special.erfcx(4 * (1 / t - 1) / np.sqrt(2)),
        9,
        (1 / (1 + float(_FARTHEST) / 4), 1),
    )
    .convert(kind=Polynomial)
    .coef[::-1]
    .astype(_F)
)

_compiled = compiled(fastmath={"contract", "arcp", "nsz"}, _nrt=False)


@inlined
def _decay(x: float) -> float:
    """exp(-x) to 1e-9, with no call that would stop a loop from being vectorised."""
    y = -(x if x < 60.0 else 60.0) / 1024
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
    for _ in range(10):
        y *= y
    return y


@inlined
def _density(u: Any) -> Any:
    """The standard normal's, in single precision: 2 to a whole power, times a short series."""
    power = u * u * _F(-0.5 / math.log(2))
    whole = np.floor(power + _F(0.5))
    y = (power - whole) * _F(math.log(2))
    high = _F(1 / 6) + y * (_F(1 / 24) + y * (_F(1 / 120) + y * _F(1 / 720)))
    scale = np.int32((whole + _F(127)) * _F(2**23)).view(np.float32)
    return (_F(1) + y * (_F(1) + y * (_F(0.5) + y * high))) * scale * _F((2 * math.pi) ** -0.5)


@inlined
def _normal(u: Any) -> tuple[Any, float]:
    """The standard normal's density and distribution function, for u within `_FARTHEST`."""
    t, c, density = _F(4) / (_F(4) + abs(u)), _MILLS, _density(u)
    ratio = (((c[0] * t + c[1]) * t + c[2]) * t + c[3]) * t + c[4]
    ratio = ((((ratio * t + c[5]) * t + c[6]) * t + c[7]) * t + c[8]) * t + c[9]
    tail = np.float64(density * ratio)
    return density, tail if u < _F(0) else 1 - tail


@inlined
def _clipped(u: Any) -> Any:
    u = u if u < _FARTHEST else _FARTHEST
    return u if u > -_FARTHEST else -_FARTHEST


@inlined
def _set_held(gap: float, hold: Array, kept: Array) -> None:
    """The chance that each lane's state has held for so long."""
    for lane in range(len(hold)):
        kept[lane] = _decay(gap / hold[lane]) if hold[lane] > 0 else 0.0


def run_filter(
    steps: Steps, lanes: Lanes, rng: np.random.Generator | None = None, traced: bool = False
) -> tuple[Array, Array, Array, Array, Array]:
    r"""The assumed-density Kalman filter of a curve of states.

    If z is predicted as N(m, s²), a point's probability is

    .. math:: P = v\,[\text{same state as before}] + (1 - v)\,\Phi(\pm m / s),

    with v = exp(-gap / hold). The state's mean then moves by g ∂ln P/∂m, and its covariance by
    g gᵀ ∂²ln P/∂m², where g is its covariance with z. That matches the first two moments of the
    exact update (Minka 2001, UAI 17, 362).

    Returns
    -------
    log_likelihood : (lanes,)
    mean : (components, lanes)
    covariance : (components, components, lanes)
        Its lower triangle. Like the mean, it is as predicted for the last step.
    sums : (3, lanes)
        Of Φ(m / s), m - μ and (m - μ)² + s², over the steps whose states `rng` has drawn.
    trace
        Of every step, if it is `traced`.
    """
    n, size = lanes.variance.shape
    mean, covariance = np.zeros((n, size), _F), np.eye(n, dtype=_F)[..., None] * lanes.variance
    trace = np.empty((len(steps.gaps) if traced else 2, _GAINS + n, size), _F)
    work, sums = np.zeros((5, size)), np.zeros((3, size))
    trace[-1], work[1] = 0, 1
    _filter(steps, lanes, Dice.of(steps, rng), mean, covariance, trace, work, sums)
    return work[0] + np.log(work[1]), mean, covariance, sums, trace


@_compiled
def _filter(
    steps: Steps,
    lanes: Lanes,
    dice: Dice,
    mean: Array,
    covariance: Array,
    trace: Array,
    work: Array,
    sums: Array,
) -> None:
    log_likelihood, product, kept, on, was = work[0], work[1], work[2], work[3], work[4]
    level, white, size, held_for = lanes.level, lanes.white, np.uint64(len(kept)), -1.0
    n_seen = 0
    for i in range(len(steps.gaps)):
        now, state = trace[i % len(trace)], steps.state[i]
        before = trace[(i - 1) % len(trace)]
        _predict(lanes, steps.decay[i], steps.load[i], mean, covariance, before, now)
        if state == UNSEEN:
            for lane in range(size):  # With 0, the state would decay into subnormal numbers.
                now[_SLOPE, lane] = now[_BEND, lane] = 1e-20
            continue
        if steps.since[i] != held_for:
            held_for = steps.since[i]
            _set_held(held_for, lanes.hold, kept)
        for lane in range(size):
            was[lane], on[lane] = on[lane], state
        if state == DRAWN:
            start = dice.starts[i, 0]
            for lane in range(size):
                m, spread = now[_MEAN, lane], now[_SPREAD, lane] + white[lane]
                fresh = _normal(_clipped((level[lane] + m) / np.sqrt(spread)))[1]
                sums[0, lane] += fresh
                sums[1, lane] += m
                sums[2, lane] += m * m + spread
                chance = kept[lane] * was[lane] + (1 - kept[lane]) * fresh
                on[lane] = dice.uniforms[start + lane] < chance
        for lane in range(size):
            inverse = _F(2 * on[lane] - 1) / np.sqrt(now[_SPREAD, lane] + white[lane])
            u = _clipped((level[lane] + now[_MEAN, lane]) * inverse)
            (density, below), v = _normal(u), kept[lane]
            chance = (v if on[lane] == was[lane] else 0.0) + (1 - v) * below + _LEAST_CHANCE
            pull = _F(1 - v) * density / _F(chance)
            now[_SLOPE, lane] = pull * inverse
            now[_BEND, lane] = pull * (pull + u) * inverse * inverse
            product[lane] *= chance
        n_seen += 1
        if n_seen % 5 == 0:  # Five more chances cannot underflow.
            for lane in range(size):
                is_small = product[lane] < 1e-150
                log_likelihood[lane] += math.log(1e-150) if is_small else 0.0
                product[lane] *= 1e150 if is_small else 1.0


@inlined
def _predict(
    lanes: Lanes,
    decay: Array,
    load: Array,
    mean: Array,
    covariance: Array,
    before: Array,
    now: Array,
) -> None:
    """Apply the update of the step `before`, and move the state on by one gap."""
    ranges = lanes.ranges
    for lane in range(mean.shape[1]):
        now[_MEAN, lane] = now[_SPREAD, lane] = 0.0
    for j in range(len(decay)):
        left, factor, fresh, g = decay[j], load[j], _F(1 - np.float64(decay[j]) ** 2), _GAINS + j
        for lane in range(ranges[j, 0], ranges[j, 1]):
            gain = before[g, lane]
            moved = left * (mean[j, lane] + gain * before[_SLOPE, lane])
            own = covariance[j, j, lane] - before[_BEND, lane] * gain * gain
            own += fresh * (lanes.variance[j, lane] - own)
            mean[j, lane], covariance[j, j, lane], now[g, lane] = moved, own, factor * own
        for k in range(j):
            both, other = left * decay[k], load[k]
            for lane in range(max(ranges[j, 0], ranges[k, 0]), min(ranges[j, 1], ranges[k, 1])):
                learnt = before[_BEND, lane] * before[g, lane] * before[_GAINS + k, lane]
                covariance[j, k, lane] = shared = both * (covariance[j, k, lane] - learnt)
                now[g, lane] += other * shared
                now[_GAINS + k, lane] += factor * shared
    for j in range(len(decay)):
        factor = load[j]
        for lane in range(ranges[j, 0], ranges[j, 1]):
            now[_MEAN, lane] += factor * mean[j, lane]
            now[_SPREAD, lane] += factor * now[_GAINS + j, lane]


@inlined
def _wander(steps: Steps, i: int, lanes: Lanes, dice: Dice, x: Array, total: Array) -> None:
    """Move each process on by one gap, and add it to `total`."""
    for j in range(len(x)):
        left, factor, start = steps.decay[i, j], steps.load[i, j], dice.starts[i, j + 1]
        fresh = _F(1 - np.float64(left) ** 2)
        for lane in range(lanes.ranges[j, 0], lanes.ranges[j, 1]):
            kick = np.sqrt(fresh * lanes.variance[j, lane]) * dice.normals[start + lane]
            x[j, lane] = x[j, lane] * left + kick
            total[lane] += factor * x[j, lane]


def simulate(steps: Steps, lanes: Lanes, x: Array, on: Array, rng: np.random.Generator) -> Array:
    """States of shape (steps, lanes), from the processes `x` and the states `on`, which move on."""
    states, z = np.empty((len(steps.gaps), len(on)), bool), np.empty(len(on), _F)
    _simulate(steps, lanes, Dice.of(steps, rng), x, on, z, np.empty(len(on)), states)
    return states


@_compiled
def _simulate(
    steps: Steps,
    lanes: Lanes,
    dice: Dice,
    x: Array,
    on: Array,
    z: Array,
    kept: Array,
    states: Array,
) -> None:
    for i in range(len(states)):
        if i == 0 or steps.gaps[i] != steps.gaps[i - 1]:
            _set_held(steps.gaps[i], lanes.hold, kept)
        start = dice.starts[i, 0]
        for lane in range(np.uint64(len(on))):
            z[lane] = lanes.level[lane] + np.sqrt(lanes.white[lane]) * dice.normals[start + lane]
        _wander(steps, i, lanes, dice, x, z)
        for lane in range(np.uint64(len(on))):
            holds = dice.uniforms[start + lane] < kept[lane]
            on[lane] = states[i, lane] = (holds & on[lane]) | (~holds & (z[lane] > 0))


def draw_unseen(
    steps: Steps, earlier: Array, lanes: Lanes, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of the states that were not observed, given the rest and each one's `earlier` one.

    The red noise is drawn by a simulation smoother (Durbin & Koopman 2002, Biometrika 89, 603).
    Forwards, a curve is drawn from the prior, and its error of prediction is one that the real
    curve might have too. Backwards, z is given the pull of each point and of all later ones.

    A state is then either that of the step after it, or else fresh. Bayes' rule weighs each outcome
    by the chance of the earlier observed state.

    Returns the chances that a fresh state is on, Φ(z / √white), and the states: (steps, lanes).
    """
    trace, (n, size) = run_filter(steps, lanes, traced=True)[-1], lanes.variance.shape
    dice, (error, pull) = Dice.of(steps, rng), np.zeros((2, n, size), _F)
    _draw_forwards(steps, lanes, dice, trace, error, np.empty(size, _F))
    _draw_backwards(steps, earlier, lanes, dice, trace, pull, np.empty((2, size)))
    return trace[:, _MEAN], trace[:, _SPREAD]


@_compiled
def _draw_forwards(
    steps: Steps, lanes: Lanes, dice: Dice, trace: Array, error: Array, miss: Array
) -> None:
    """The mean becomes a draw of z, given the earlier points. The slope loses the draw's own."""
    for i in range(len(trace)):
        now, start = trace[i], dice.starts[i, 0]
        for lane in range(len(miss)):
            miss[lane] = 0.0
        _wander(steps, i, lanes, dice, error, miss)
        for lane in range(np.uint64(len(miss))):
            # A point that widens the state has no Gaussian equivalent, so it only shifts it.
            now[_BEND, lane] = bend = now[_BEND, lane] if now[_BEND, lane] > 0 else _F(0)
            now[_MEAN, lane] += lanes.level[lane] + miss[lane]
            noise = np.sqrt(abs(bend * (_F(1) - bend * now[_SPREAD, lane])))
            miss[lane] = bend * miss[lane] + noise * dice.normals[start + lane]
            now[_SLOPE, lane] -= miss[lane]
        for j in range(len(error)):
            for lane in range(lanes.ranges[j, 0], lanes.ranges[j, 1]):
                error[j, lane] -= now[_GAINS + j, lane] * miss[lane]


@_compiled
def _draw_backwards(
    steps: Steps, earlier: Array, lanes: Lanes, dice: Dice, trace: Array, pull: Array, work: Array
) -> None:
    """The mean becomes the chance of a fresh state, and the spread gives way to the state."""
    kept, held, size, kept_for, held_for = work[0], work[1], np.uint64(work.shape[1]), -1.0, -1.0
    for done in range(len(trace)):
        i = ~done % len(trace)  # If LLVM sees that i falls, it gives up the vectorised loops.
        now = trace[i]
        for j in range(len(pull)):  # What later points explain is no longer a surprise.
            for lane in range(lanes.ranges[j, 0], lanes.ranges[j, 1]):
                later = now[_GAINS + j, lane] * pull[j, lane]
                now[_MEAN, lane] += later
                now[_SLOPE, lane] -= now[_BEND, lane] * later
        for j in range(len(pull)):
            factor, left = steps.load[i, j], steps.decay[i, j]
            for lane in range(lanes.ranges[j, 0], lanes.ranges[j, 1]):
                pull[j, lane] = (pull[j, lane] + factor * now[_SLOPE, lane]) * left
        for lane in range(size):
            z = now[_MEAN, lane] + now[_SPREAD, lane] * now[_SLOPE, lane]
            now[_MEAN, lane] = _normal(_clipped(z / np.sqrt(lanes.white[lane])))[1]
        state, start, was = steps.state[i], dice.starts[i, 0], earlier[i]
        if state != UNSEEN:
            for lane in range(size):
                now[_SPREAD, lane] = state
            continue
        if steps.gaps[i + 1] != kept_for or steps.since[i] != held_for:
            kept_for, held_for = steps.gaps[i + 1], steps.since[i]
            _set_held(kept_for, lanes.hold, kept)
            _set_held(held_for, lanes.hold, held)
        after = trace[i + 1]
        for lane in range(size):
            p = now[_MEAN, lane]
            chance = kept[lane] * after[_SPREAD, lane] + (1 - kept[lane]) * p
            anyway = (1 - held[lane]) * (was * p + (1 - was) * (1 - p)) + _LEAST_CHANCE
            if_on = chance * (held[lane] * was + anyway)
            if_off = (1 - chance) * (held[lane] * (1 - was) + anyway)
            now[_SPREAD, lane] = dice.uniforms[start + lane] * (if_on + if_off) < if_on
