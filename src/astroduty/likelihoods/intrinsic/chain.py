"""One curve under the model: how well each lane explains it, and draws of its true fluxes."""

from typing import Any, NamedTuple

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches, draw_columns, evenly_sampled
from astroduty.likelihoods.intrinsic.lanes import (
    FLUX,
    LOG_LEVELS,
    N_CELLS,
    N_STATES,
    SHAPES,
    SPREAD,
    TIMINGS,
    FluxModel,
    LaneFit,
    cell_chances,
    gaps_of,
    moves,
)
from astroduty.likelihoods.intrinsic.points import Points

_POINTS_AT_ONCE = 128  # So that their tables stay in the processor's cache.
_CELLS_AT_ONCE = 2**18  # Draws × points.
_VECTOR = 16  # Shapes that the processor takes at once.
_NARROW = 8  # A curve whose mean is over this many scatters is moved towards 0, for finer cells.
_HOPELESS = 12.0  # A loss of log-likelihood, from which a shape is not tried in time.
# No lane is exactly right, so a long curve must not single one out. Its likelihood is raised to
# the power A / (A + N) (Miller & Dunson 2019, JASA 114, 1113). With this A, spans of real curves
# cover as they should (benchmarks/intrinsic.py).
_TRUSTED_POINTS = 700.0
_WHITE = np.array([timing.white for timing in TIMINGS])
_ONLY_JUMPS = np.array([timing.wander == np.inf and timing.hold > 1 for timing in TIMINGS])


class Draws(NamedTuple):
    """Whole curves of true flux, from the posterior."""

    flux: Array  # (draws, points), in single precision and in the `unit`.
    unit: float
    lanes: Array  # The shape and the timing of the lanes that they came from: (lanes, 2).
    holds: Array  # Whether each flux is held from the point before it, in a lane that only jumps.


def _kernels() -> Any:
    """The compiled loops, which are slow to import."""
    from astroduty.likelihoods.intrinsic import kernels

    return kernels


def frame_of(points: Points) -> tuple[float, float]:
    """The zero and the unit of flux that put a curve where the cells are finest."""
    mean, error = points.rough_mean()
    scatter = np.hypot(np.std(points.value), np.median(points.high))
    zero = max(mean - _NARROW * max(scatter, 1e-4 * mean), 0)
    return zero, max(mean - zero, error) or float(np.abs(points.centre).max()) or 1.0


def cell_likelihoods(points: Points) -> tuple[Array, float]:
    """(points, cells), as shares of each point's highest; and the sum of the highests' logs."""
    found = points.log_likelihoods(FLUX, SPREAD)
    peak = found.max(axis=1, keepdims=True)
    # Smaller numbers would become subnormal, which is slow.
    return np.exp(np.maximum(found - peak, -30)), float(peak.sum(dtype=float))


def as_independent(likelihood: Array) -> Array:
    """ln Π_i Σ_c L_ic P(c), for each shape and level, with the times ignored."""
    chances = cell_chances()[:, :, -1, 0].reshape(-1, N_CELLS)
    total = np.zeros(len(chances))
    for part in batches(len(likelihood), 1, _POINTS_AT_ONCE):
        total += np.log(likelihood[part] @ chances.T).sum(axis=0)
    return total.reshape(len(SHAPES), -1)


def fit_lanes(points: Points, time: Array) -> LaneFit:
    """The likelihood of every lane.

    The levels are weighed with the times ignored. The forward algorithm then finds what each
    timing gains over that, at each shape's best level.
    """
    (zero, unit), power = frame_of(points), 1 / (1 + len(points) / _TRUSTED_POINTS)
    for is_last in (False, False, True):  # Limits can put the rough mean far from the level.
        likelihood = cell_likelihoods(points.rescaled(zero, unit))[0]
        white = as_independent(likelihood)
        share = np.exp(power * (white - white.max())).sum(axis=0) * np.gradient(LOG_LEVELS)
        shift = np.average(LOG_LEVELS, weights=share)
        doubt = np.sqrt(np.average((LOG_LEVELS - shift) ** 2, weights=share))
        if is_last or abs(shift) < max(0.25, 2 * doubt):
            break
        unit *= np.exp(shift)

    gain = np.full((len(SHAPES), len(TIMINGS)), -np.inf)
    gain[:, -1] = 0
    if time[-1] > time[0]:
        level, best = white[:, 1:].argmax(axis=1) + 1, white[:, 1:].max(axis=1)
        n_hopeful = np.sum(power * (best.max() - best) < _HOPELESS)
        tried = np.argsort(-best)[: -(-n_hopeful // _VECTOR) * _VECTOR]
        in_time = _in_time(likelihood, gaps_of(time), cell_chances()[tried, level[tried], :-1])
        gain[tried, :-1] = in_time - best[tried, None]
    most = gain.max(axis=1, keepdims=True)
    by_level = white + most - np.max(white + most)
    tables = (np.exp(np.maximum(power * table, -100)) for table in (by_level, gain - most))
    return LaneFit(zero, unit, *tables)


def _in_time(likelihood: Array, gaps: Array, given: Array) -> Array:
    """ln L of each shape under each timing but the last, from their `cell_chances`."""
    chances = np.ascontiguousarray(given.transpose(1, 2, 0, 3)).reshape(-1, N_CELLS).T
    state = np.full((len(TIMINGS) - 1, N_STATES, len(given)), 1 / N_STATES, np.float32)
    total = np.zeros((len(state), len(given)))
    for part in batches(len(gaps), 1, _POINTS_AT_ONCE):
        emission = (likelihood[part] @ chances).reshape(-1, given.shape[1], N_STATES, len(given))
        _kernels().forward(emission, moves(), gaps[part], _WHITE[:-1], state, total)
    return total.T


def draw_fluxes(
    points: Points,
    time: Array,
    fit: LaneFit,
    model: FluxModel,
    threshold: float,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> Draws:
    """`size` is the number of lanes, and of draws from each. The `threshold` only sets the unit of
    the model's levels."""
    by_level = fit.by_level * model.level_weights(fit.log_levels - np.log(threshold))
    by_timing = fit.by_timing * model.timings
    joint = (by_level.sum(axis=1) * model.shapes)[:, None] * by_timing
    shape, timing = np.divmod(evenly_sampled(joint.ravel(), size[0], rng.random()), len(TIMINGS))
    level = draw_columns(by_level[shape], rng)
    own = points.rescaled(fit.zero, fit.unit)
    flux, holds = draw_from(own, gaps_of(time), shape, level, timing, size[1], rng)
    unit = fit.zero + fit.unit
    flux *= np.float32(fit.unit / unit)
    flux += np.float32(fit.zero / unit)
    return Draws(flux, unit, np.column_stack([shape, timing]), holds)


def draw_from(
    points: Points,
    gaps: Array,
    shape: Array,
    level: Array,
    timing: Array,
    each: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """So many curves from each of these lanes, and where they hold: (draws, points) each."""
    likelihood, given = cell_likelihoods(points)[0], cell_chances()[shape, level, _WHITE[timing]]
    flux = np.empty((len(shape), each, len(gaps)), np.float32)
    holds = np.zeros(flux.shape, bool)
    for part in batches(len(shape), each * len(gaps), _CELLS_AT_ONCE):
        uniforms = rng.random((2, *flux[part].shape), np.float32)
        x, cells = _kernels().draw_cells(
            likelihood, given[part], moves(), gaps, timing[part], uniforms
        )
        holds[part, :, 1:] = (x[..., 1:] == x[..., :-1]) & _ONLY_JUMPS[timing[part], None, None]
        normals = rng.standard_normal(cells.shape, np.float32)
        flux[part] = points.refined(FLUX.take(cells), SPREAD.take(cells), normals)
    return flux.reshape(-1, len(gaps)), holds.reshape(-1, len(gaps))
