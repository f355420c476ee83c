"""One source's states in time, and what the filter makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches, in_threads
from astroduty.likelihoods.red_noise.lanes import DRAWN, UNSEEN, Lanes, Steps
from astroduty.likelihoods.red_noise.spectra import Spectra
from astroduty.observations.curves import States

_FINEST = 1e-10  # Of the span: the shortest gap that the grid of spectra reaches down to.
_MOST_PIECES = 8192  # Into which bins of unequal length are cut.
_LONG = 5000  # Points from which one curve's lanes are shared between threads.
_LANES_AT_ONCE = 256  # So that the filter's state stays in the processor's cache.
_HARMONICS = np.arange(1, 9)
_CELLS_AT_ONCE = 2**21  # Steps × draws.


def kernels() -> Any:
    """The compiled loops, which are slow to import."""
    from astroduty.likelihoods.red_noise import kernels

    return kernels


class Filtered(NamedTuple):
    """For each lane: the log-likelihood, and what is known after the last point."""

    log_likelihood: Array
    mean: Array  # (lanes, components)
    covariance: Array


@dataclass(frozen=True, eq=False)
class Curve:
    """One source's states in order of time, with the days that each is known to have lasted.

    Unknown times are NaN, and every gap is then so long that the states are independent.
    """

    time: Array = field(default_factory=lambda: np.zeros(0))
    on: Array = field(default_factory=lambda: np.zeros(0, bool))
    duration: Array = field(default_factory=lambda: np.zeros(0))
    weight: Array = field(default_factory=lambda: np.zeros(0))  # In the count; they sum to n_obs.
    period: float = 0.0  # Of the orbit, in days; 0 if there is none.
    epoch: float = 0.0

    @classmethod
    def of(cls, states: States, row: int, bin_days: float, by_duration: bool) -> "Curve":
        """`bin_days` is the length of bins that give none themselves, or 0 for instants.

        `by_duration` cuts long bins into pieces, so that each counts by its length.
        """
        points = slice(*states.bounds[row : row + 2])
        time, on = states.time[points], states.on[points] ^ states.inactive
        given = np.full(len(time), np.nan) if states.duration is None else states.duration[points]
        time = np.full(len(time), np.nan) if np.isnan(time).any() else time
        weight = states.weight[points] * (len(time) / (states.weight[points].sum() or 1))
        curve = cls(time, on, np.nan_to_num(given, nan=bin_days), weight)
        if not (by_duration and curve.span):
            return curve
        room = 2 * np.minimum(curve.gaps, np.roll(curve.gaps, -1))
        duration = np.minimum(curve.duration, room)
        if not duration.any():
            return curve
        # Bins that fill little of the span are as good as instants, and stay whole.
        piece = np.quantile(duration, 0.1, method="lower") * curve.span / duration.sum()
        piece = max(piece, duration.sum() / _MOST_PIECES)
        pieces = np.maximum(np.round(duration / piece), 1).astype(int)
        whole = np.repeat(np.arange(len(time)), pieces)
        offset = np.arange(len(whole)) - (np.cumsum(pieces) - (pieces + 1) / 2)[whole]
        length = (duration / pieces)[whole]
        time = time[whole] + offset * length
        order = np.argsort(time, kind="stable")
        return cls(time[order], on[whole][order], length[order], (weight / pieces)[whole][order])

    @property
    def is_timed(self) -> bool:
        return not np.isnan(self.time[:1]).any()

    @cached_property
    def gaps(self) -> Array:
        return np.nan_to_num(np.diff(self.time, prepend=-np.inf), nan=np.inf, posinf=np.inf)

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0]) if len(self.time) and self.is_timed else 0.0

    @cached_property
    def _steps(self) -> Array:
        steps = self.gaps[(self.gaps > 0) & (self.gaps < np.inf)]
        return np.maximum(steps, self.span * _FINEST) if len(steps) else np.ones(1)

    @cached_property
    def cadence(self) -> float:
        """The geometric mean of the gaps."""
        return float(np.exp(np.log(self._steps).mean()))

    @cached_property
    def shortest(self) -> float:
        """The gap that nine in ten exceed."""
        return float(np.quantile(self._steps, 0.1))

    @cached_property
    def key(self) -> bytes:
        """The same for two curves only if every result is."""
        parts = self.gaps, self.on, self.duration, self.waves(self.time[:2])
        return blake2b(b"".join(part.tobytes() for part in parts)).digest()

    @cached_property
    def is_steady(self) -> bool:
        """Whether it was seen in one state only."""
        return len(self.on) > 0 and self.on.min() == self.on.max()

    def lags(self) -> tuple[Array, Array]:
        """Mean lags in bins a factor of 1.5 wide, and the share of the weight's pairs in each."""
        weight, time = self.weight / self.weight.sum(), self.time - self.time[0]
        n_bins = 2 + int(np.log(max(self.span / self.shortest, 1)) / np.log(1.5))
        sums = np.cumsum([weight, weight * time], axis=1)

        def within(lags: Array) -> Array:
            last = np.searchsorted(time, time + lags[:, None], "right") - 1
            pairs, moments = sums.take(last, axis=1) - sums[:, None]
            return 2 * np.array([pairs @ weight, (moments - time * pairs) @ weight])

        edges = 1.2 * self.shortest * 1.5 ** np.arange(n_bins)
        below = np.hstack([within(edges[part]) for part in batches(n_bins, len(time))])
        shares, total = np.diff(below, prepend=0)
        return np.maximum(total / np.maximum(shares, 1e-300), edges / 2).clip(None, edges), shares

    def waves(self, time: Array) -> Array:
        """The cosine and the sine of each harmonic of the orbit: (times, constants)."""
        if not self.period:
            return np.zeros((len(time), 0))
        angles = np.outer(2 * np.pi * ((time - self.epoch) / self.period % 1), _HARMONICS)
        return np.hstack([np.cos(angles), np.sin(angles)])

    def components(self, spectra: Spectra, shortest: float = 0.0) -> tuple[Array, Array, Array]:
        """Those of the spectra, for gaps as short as the curve's or as `shortest`; and before them
        the constants of the orbit."""
        timescales, variance, white = spectra.components(shortest or self.shortest)
        if self.period:
            shares = np.tile(_HARMONICS**-2.0 / np.sum(_HARMONICS**-2.0), 2)
            timescales = np.append(np.full(len(shares), np.inf), timescales)
            variance = np.vstack([np.outer(shares, spectra.orbit**2), variance])
        return timescales, variance, white

    def filtered(
        self, spectra: Spectra, level: Array, shortest: float = 0.0, doubt: Array | None = None
    ) -> Filtered:
        """Run the filter for each pair of a spectrum and a level.

        With `doubt`, the level has that prior variance, and its offset is the first component.
        """
        timescales, variance, white = self.components(spectra, shortest)
        waves = self.waves(np.append(self.time, 0))  # One more step applies the last update.
        if doubt is not None:
            waves = np.column_stack([np.ones(len(waves)), waves])
            timescales, variance = np.append(np.inf, timescales), np.vstack([doubt, variance])
        steps = Steps.of(np.append(self.gaps, 0), waves, timescales, np.append(self.on, UNSEEN))
        parts = [part[:3] for part in _filter(steps, variance, white, spectra.hold, level)]
        found, mean, half = (np.concatenate(x, -1, dtype=float).T for x in zip(*parts, strict=True))
        return Filtered(found, mean, half + np.triu(half, 1).transpose(0, 2, 1))

    def log_likelihoods(self, spectra: Spectra, levels: Array) -> Array:
        """Of shape (spectra, levels)."""
        timescales, *model = self.components(spectra)
        steps = Steps.of(self.gaps, self.waves(self.time), timescales, self.on)
        lanes = (values.repeat(len(levels), axis=-1) for values in (*model, spectra.hold))
        parts = _filter(steps, *lanes, np.tile(levels, len(spectra)))
        return np.concatenate([part[0] for part in parts]).reshape(len(spectra), -1)

    def own_predictions(self, spectra: Spectra, level: float) -> Array:
        """The means of the filter's sums, if it draws the states at these times with no orbit."""
        timescales, *model = spectra.components(self.shortest)
        steps = Steps.of(self.gaps, np.zeros((len(self.gaps), 0)), timescales, DRAWN)
        parts = _filter(steps, *model, spectra.hold, np.full(len(spectra), level))
        return np.hstack([part[3] for part in parts]) / len(self.gaps)

    def simulated(
        self, spectra: Spectra, level: Array, rng: np.random.Generator, orbit: Array | None = None
    ) -> Iterator[Array]:
        """New states at the same times, in pieces of shape (steps, lanes).

        `orbit` holds the coefficients of the periodic term, if there is one.
        """
        timescales, variance, white = self.components(spectra)
        lanes = Lanes.of(variance, white, spectra.hold, level)
        x, on = np.zeros_like(lanes.variance), np.zeros(len(level), bool)
        if orbit is not None:
            x[: len(orbit)] = orbit
        gaps = np.minimum(self.gaps, 1e300)  # All is then drawn afresh, but for the constants.
        for part in batches(len(self.time), len(level), _CELLS_AT_ONCE):
            steps = Steps.of(gaps[part], self.waves(self.time[part]), timescales)
            yield kernels().simulate(steps, lanes, x, on, rng)


def _filter(steps: Steps, *model: Array) -> list[tuple[Array, ...]]:
    """`run_filter` on a few lanes at a time, of which `model` holds all."""

    def work(part: slice) -> tuple[Array, ...]:
        rng = np.random.default_rng(part.start) if steps.state[0] == DRAWN else None
        return kernels().run_filter(steps, Lanes.of(*(x[..., part] for x in model)), rng)

    n_lanes, is_long = len(model[-1]), len(steps.gaps) >= _LONG
    parts = batches(n_lanes, 1, min(_LANES_AT_ONCE, -(-n_lanes // (1 + is_long))))
    return in_threads(work, parts) if is_long else [*map(work, parts)]
