"""What a rule may know of each source: the statistics of its points, and its Bayesian blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.observations.curves import LightCurves
from astroduty.observations.limits import Filled, fill_limits, medians

BLOCKS_P0 = 0.05
# The time to find the blocks of a steady source grows as the square of its points.
_MOST_FOR_BLOCKS = 200_000
_MAD_TO_SIGMA = 1.482602218505602
_FAILED_ERROR = 10  # Times the source's median error: that of a hundredth of the usual exposure.
_FEW = 0.1  # Of a source's points, by judgement. More are another instrument, or a bright state.
# The significance that vouches for a point with a large error. Likelihood fits, which have a test
# statistic, can fail at several sigma; elsewhere an error may be a fixed share of the flux.
_SURE_OF_A_FIT, _SURE = 10, 3


class Blocks(NamedTuple):
    """Bayesian blocks, numbered through all sources."""

    of_point: Array  # -1 for a point in none.
    owner: Array
    size: Array
    flux: Array  # The plain mean, with a stand-in for each limit that has no best fit.
    error: Array  # Of the weighted mean.
    is_seen: Array  # Whether any of its points has a best fit.


@dataclass(frozen=True)
class Sample:
    """The points of `curves` that the mask `kept` marks. A statistic has a value per source."""

    curves: LightCurves
    kept: Array
    blocks_p0: float = BLOCKS_P0
    detections_only: bool = False

    @property
    def n_sources(self) -> int:
        return len(self.curves.sources)

    @cached_property
    def flux(self) -> Array:
        return self.curves.column("flux")

    @cached_property
    def measured(self) -> Array:
        """The points with a best fit."""
        return self.kept & np.isfinite(self.flux)

    @cached_property
    def for_statistics(self) -> "Sample":
        """The points over which a rule takes its statistics."""
        if not self.detections_only:
            return self
        return replace(self, kept=self.kept & ~self.curves.marks("is_limit"), detections_only=False)

    @cached_property
    def filled(self) -> Filled:
        return fill_limits(self.curves, self.kept, self.curves.owner)

    def with_limits_at_zero(self) -> "Sample":
        flux = np.where(self.curves.is_bare_limit, 0, self.flux)
        return replace(self, curves=replace(self.curves, flux=flux))

    def total(self, values: Array) -> Array:
        return np.bincount(self.curves.owner, values, self.n_sources)

    def mean(self, values: Array) -> Array:
        used = self.kept & np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return self.total(np.where(used, values, 0)) / self.total(used)

    def median(self, values: Array, among: Array | None = None) -> Array:
        return medians(self.curves, values, self.kept if among is None else among)

    def peak(self, values: Array) -> Array:
        highest = np.full(self.n_sources, np.nan)
        np.fmax.at(highest, self.curves.owner[self.measured], values[self.measured])
        return highest

    def std(self) -> Array:
        flux, hidden, _ = self.filled
        size = self.total(self.kept & np.isfinite(flux))
        variance = self.mean((flux - self.mean(flux)[self.curves.owner]) ** 2 + hidden)
        return np.sqrt(variance * size / np.where(size > 1, size - 1, np.nan))

    def mad(self) -> Array:
        flux = self.filled.spread
        return _MAD_TO_SIGMA * self.median(np.abs(flux - self.median(flux)[self.curves.owner]))

    def mean_error(self) -> Array:
        """Of the points with a best fit, since a limit may have none."""
        self.curves.require("error", "the term 'error'", "flux error")
        return self.mean(np.where(self.measured, self.curves.mid_error, np.nan))

    def quiescent(self) -> Array:
        blocks, lowest = self.blocks, np.full(self.n_sources, np.nan)
        n_blocks = np.bincount(blocks.owner)[blocks.owner]
        is_long = blocks.size * n_blocks >= np.bincount(blocks.owner, blocks.size)[blocks.owner]
        np.fmin.at(lowest, blocks.owner[is_long], blocks.flux[is_long])
        return lowest

    def has_wild_point(self) -> Array:
        """Mark the sources whose mean flux is set by a single point."""
        size = np.where(self.measured, np.abs(self.flux), 0)
        largest, count, total = self.peak(size), self.total(self.measured), self.total(size)
        # Half of the sum; or, since wild points come in groups, a fifth of it in a long curve.
        share = np.select([count >= 100, count >= 10], [0.2, 0.5], 0.9)
        return (count >= 5) & (largest > share * total)

    def failed_fits(self) -> Array:
        """Mark the few fluxes with a huge error and no significance to match, and those with no
        error that lie beyond all the rest."""
        curves, owner, error = self.curves, self.curves.owner, self.curves.mid_error
        is_fitted = self.measured & ~(curves.marks("is_lower") | curves.marks("is_empty"))
        has_error = is_fitted & (error > 0) & (error < np.inf)
        usual = self.median(error, has_error)[owner]
        # A stuck fit can quote a small error that its own test statistic belies.
        error = np.fmax(error, self.flux / np.sqrt(np.maximum(curves.column("ts"), 1)))
        is_odd = has_error & (error > _FAILED_ERROR * usual)
        is_sure = is_odd & (self.flux >= (_SURE if curves.ts is None else _SURE_OF_A_FIT) * error)
        size = np.abs(self.flux)
        highest = self.peak(np.where(has_error & (is_sure | ~is_odd), size, np.nan))
        is_odd |= is_fitted & ~has_error & (size > highest[owner])
        size = self.total(self.kept)
        are_few = (self.total(is_odd) <= 1 + _FEW * size) & (size >= 1 / _FEW)
        return is_odd & ~is_sure & are_few[owner]

    @property
    def fits_in_blocks(self) -> Array:
        """Mark the points that have the time, flux and error that the search for blocks needs."""
        curves, user = self.curves, "the search for Bayesian blocks"
        time = curves.require("time", user, "time")
        curves.require("flux", user, "flux or rate")
        curves.require("error", user, "flux error")
        flux, error = curves.with_limits()
        return np.isfinite(time) & np.isfinite(flux) & (error > 0) & (error < np.inf)

    @cached_property
    def blocks(self) -> Blocks:
        """A limit L with no best fit enters the search for edges as L/2 ± L/2."""
        from astroduty.observations.blocks import find_blocks

        curves, usable = self.curves, self.kept & self.fits_in_blocks
        (flux, error), time = curves.with_limits(), curves.column("time")
        is_bare = curves.is_bare_limit
        centre = np.where(is_bare, error, flux)
        block, n_blocks = np.full(len(time), -1), 0
        for row, points in curves.in_time_order(usable):
            if len(points) > _MOST_FOR_BLOCKS:
                raise InputError(
                    f"{curves.sources['source'].iloc[row]} has {len(points):,} points, and "
                    f"Bayesian blocks are found for {_MOST_FOR_BLOCKS:,} at most. Add --bin."
                )
            found = find_blocks(time[points], centre[points], error[points], self.blocks_p0)
            block[points] = n_blocks + found
            n_blocks += found[-1] + 1
        size = np.bincount(block[usable])
        filled = fill_limits(curves, usable, block).mean
        unit = np.min(error, where=usable, initial=1)  # Which keeps the weights in range.
        parts = (
            curves.owner[usable],
            filled[usable],
            (unit / error[usable]) ** 2,
            ~is_bare[usable],
        )
        owner, mean, weight, seen = (np.bincount(block[usable], part) / size for part in parts)
        combined = unit / np.sqrt(weight * size)
        return Blocks(block, owner.round().astype(int), size, mean, combined, seen > 0)


class Statistic(NamedTuple):
    words: str
    of: Callable[[Sample], Array]
    feels_outliers: bool = False
    needs_errors: bool = False


STATISTICS = {
    "mean": Statistic("its own mean", lambda s: s.mean(s.filled.mean), feels_outliers=True),
    "median": Statistic("its own median", lambda s: s.median(s.filled.spread)),
    "quiescent": Statistic(
        "its quiescent level (its lowest Bayesian block of at least the mean number of points)",
        Sample.quiescent,
        needs_errors=True,
    ),
    "peak": Statistic("its own peak", lambda s: s.peak(s.flux), feels_outliers=True),
    "std": Statistic("its standard deviation", Sample.std, feels_outliers=True),
    "mad": Statistic("its normal-scaled median absolute deviation", Sample.mad),
    "error": Statistic("its mean error", Sample.mean_error, needs_errors=True),
}
