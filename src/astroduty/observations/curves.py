"""Light curves as a reader hands them over, and the on/off states made from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding

_EARLIEST_MJD = 15000  # The year 1900.
# The columns of a table of sources that say how its states were made.
MADE_WITH = (
    *("rule", "instrument", "band", "bin_days", "binned", "min_depth", "blocks_p0"),
    "statistics_of",
    *("distances", "flux_factor"),
)
MAG = "mag"
ZERO_POINT = 23.9  # The AB magnitude of 1 microjansky.


def flux_of(magnitude: Array | float) -> Array:
    return np.power(10.0, -0.4 * (magnitude - ZERO_POINT))


def magnitude_of(flux: Array | float) -> Array:
    """NaN for a flux that is not above 0."""
    return ZERO_POINT - 2.5 * np.log10(np.where(np.greater(flux, 0), flux, np.nan))


class Doubt(NamedTuple):
    """Another plausible reading of a file."""

    cause: str  # What the file shows, and how it was read.
    remedy: str  # A sentence that says how to get the other reading.
    other: Callable[[], "LightCurves"] | None = None  # None if it cannot be counted for comparison.


@dataclass(frozen=True)
class LightCurves:
    """The points of one file, which may hold many sources.

    `sources` has a row per source, and `owner` gives each point's row in it. A quantity that the
    format lacks is None; a value that one point lacks is NaN.
    """

    origin: str
    sources: pd.DataFrame
    owner: Array
    time: Array | None = None  # MJD
    flux: Array | None = None  # The best fit, never the limit.
    error: Array | None = None  # The lower error, as a positive number.
    error_high: Array | None = None  # The upper error, where the file has two.
    is_limit: Array | None = None
    limit: Array | None = None
    is_lower: Array | None = None  # A lower limit, which is a detection and needs no error.
    is_empty: Array | None = None  # Observed, but with a flux and an error of 0: no counts.
    ts: Array | None = None
    exposure: Array | None = None  # Seconds.
    duration: Array | None = None  # Days. The bin is centred on `time`.
    state: Array | None = None
    label: Array | None = None  # A state as text, such as "PV"; empty where a point has none.
    counts: Array | None = None  # Of source and background together.
    background: Array | None = None  # The counts expected without the source.
    depth_error: Array | None = None  # The 1-sigma flux error of blank sky, from a stated depth.
    redshift: Array | None = None  # Per point, since a table of nights may pool many sources.
    magnitudes: bool = False  # The file gave magnitudes, which are now fluxes in microjansky.
    zero_point: float = np.nan  # The magnitude of a flux of 1, where the file shows it.
    flux_unit: str = ""  # As the file writes it, or as its mission is known to use.
    band: str = ""  # A filter, or a range such as "15-50 keV".
    telescope: str = ""
    limit_kind: str = ""  # "fit" or "depth", where the survey is known to quote that.
    uneven: bool = False  # Whether to weight by duration, failing an exposure and a choice.
    rejected: dict[str, Array] = field(default_factory=dict)  # Reason, and the points it hits.
    remarks: dict[str, Finding] = field(default_factory=dict)  # For the rule `detected` to tell.
    doubts: tuple[Doubt, ...] = ()
    # Where --bin merged limits, which have no average: the points before it, and each one's bin.
    unbinned: "tuple[LightCurves, Array] | None" = None

    def column(self, name: str) -> Array:
        """A field's values, or NaN throughout if the format lacks it."""
        values = getattr(self, name)
        return np.broadcast_to(np.nan, len(self.owner)) if values is None else values

    def marks(self, name: str) -> Array:
        mask = getattr(self, name)
        return np.zeros(len(self.owner), dtype=bool) if mask is None else mask

    def require(self, name: str, user: str, what: str, role: str = "") -> Array:
        if (values := getattr(self, name)) is None:
            raise InputError(
                f"{self.origin}: {user} needs a {what}, and there is none. "
                f"If the file has one, name it with --column {role or name}=NAME."
            )
        return values

    @property
    def is_rejected(self) -> Array:
        return np.any([np.zeros(len(self.owner), dtype=bool), *self.rejected.values()], axis=0)

    @property
    def is_bare_limit(self) -> Array:
        """Mark the upper limits that come with no best fit."""
        return self.marks("is_limit") & ~np.isfinite(self.column("flux"))

    @property
    def mid_error(self) -> Array:
        """The mean of the two errors, or the one that there is."""
        low, high = self.column("error"), self.column("error_high")
        return low if self.error_high is None else (np.fmin(low, high) + np.fmax(low, high)) / 2

    def with_limits(self) -> tuple[Array, Array]:
        """Fluxes and errors for averaging, in which no non-detection is left out.

        A limit L with no best fit is 0 ± L/2. With a best fit but no error, it lies 2 errors above
        that fit. A bin with no counts and a lower limit take their source's median error.
        """
        flux = np.where(self.is_bare_limit, 0, self.column("flux"))
        error, is_limit = self.mid_error, self.marks("is_limit")
        from_limit = self.is_bare_limit | (is_limit & ~(error > 0))
        error = np.where(from_limit, (self.column("limit") - flux) / 2, error)
        lacking = (is_limit | self.marks("is_empty") | self.marks("is_lower")) & ~(error > 0)
        if lacking.any():
            usual = pd.Series(np.where(error > 0, error, np.nan)).groupby(self.owner)
            error = np.where(lacking, usual.transform("median"), error)
        return flux, error

    def in_time_order(self, among: Array) -> Iterator[tuple[int, Array]]:
        """Each source that has any of these points, with their positions in order of time."""
        points = np.flatnonzero(among)
        owner, time = self.owner[points], self.column("time")[points]
        if not _is_ordered(owner, time):
            points = points[np.lexsort((time, owner))]
        for own in np.split(points, np.flatnonzero(np.diff(self.owner[points])) + 1):
            if len(own):
                yield int(self.owner[own[0]]), own

    def select(self, wanted: Array) -> "LightCurves":
        """Keep the sources that the mask `wanted` marks."""
        curves = self.keep_points(wanted[self.owner])
        owner = (np.cumsum(wanted) - 1)[curves.owner]
        return replace(curves, sources=self.sources[wanted].reset_index(drop=True), owner=owner)

    def as_limits(self, rows: Array) -> "LightCurves":
        """Make non-detections of the points that `rows` marks. A flux becomes the limit."""
        off: dict[str, Any] = {"flux": np.nan, "ts": 0, "state": 0, "label": "(empty)"}
        held = {name: values for name in off if (values := getattr(self, name)) is not None}
        points: dict[str, Any] = {name: np.where(rows, off[name], held[name]) for name in held}
        if self.flux is not None:
            points["is_limit"] = self.marks("is_limit") | rows
            points["limit"] = np.where(rows, self.flux, self.column("limit"))
        return replace(self, **points)

    def parted_by(self, codes: Array) -> "LightCurves":
        """Part each source into a curve for each code, under the same name."""
        owner, pairs = pd.factorize(self.owner * (size := codes.max() + 1) + codes)
        sources = self.sources.iloc[pairs // size].reset_index(drop=True)
        return replace(self, sources=sources, owner=owner)

    def keep_points(self, kept: Array) -> "LightCurves":
        """Keep the points that `kept` marks or lists, and every source."""
        points = {k: v[kept] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        rejected = {reason: mask[kept] for reason, mask in self.rejected.items()}
        return replace(self, rejected=rejected, unbinned=None, **points)  # type: ignore[arg-type]


@dataclass(frozen=True)
class States:
    """The observations that count, ordered by source and then by time."""

    sources: pd.DataFrame
    owner: Array
    time: Array  # MJD, or NaN for a source with no times.
    on: Array
    exposure: Array  # Seconds, or NaN.
    weight: Array
    point: Array  # Position among the points of its own file.
    inactive: bool = False
    duration: Array | None = None  # Days, or NaN; None if no file gives the length of its bins.
    # For the intrinsic DC, what each point says of its true flux: (points, columns).
    measured: Array | None = None
    level: Array | None = None  # Under a detection rule: the flux that each point needed.
    block: Array | None = None  # Under --blocks: the number of each point's block, and its flux.
    block_flux: Array | None = None
    limit_kind: str = ""  # Beside `measured`: what the files agree that an upper limit means.
    # In place of `measured`: the points that were merged, whose `block` is their source's bin.
    unbinned: "States | None" = None

    @property
    def counted(self) -> Array:
        """Whether each observation is in the state whose duty cycle is wanted."""
        return ~self.on if self.inactive else self.on

    @cached_property
    def n_obs(self) -> Array:
        return np.bincount(self.owner, minlength=len(self.sources))

    @cached_property
    def bounds(self) -> Array:
        """Source i holds the points from ``bounds[i]`` up to ``bounds[i + 1]``."""
        return np.concatenate([[0], np.cumsum(self.n_obs)])

    @cached_property
    def timed(self) -> Array:
        """Whether each source has a time for every observation."""
        return self.total(np.isnan(self.time)) == 0

    @property
    def flux_threshold(self) -> Array:
        """Each source's threshold as a flux. The table of sources may give it in magnitudes."""
        shown = self.sources["threshold"].to_numpy(float, copy=True)
        shown[self._in_magnitudes] = flux_of(shown[self._in_magnitudes])
        return shown

    def as_shown(self, flux: Array) -> Array:
        """A flux for each source, in the unit of its threshold."""
        return np.where(self._in_magnitudes, magnitude_of(flux), flux)

    @property
    def _in_magnitudes(self) -> Array:
        units = self.sources.get("threshold_unit", pd.Series("", self.sources.index))
        return units.isin([MAG]).to_numpy()

    def gather(self, files: Sequence[LightCurves], name: str) -> Array:
        """A field of the light curves that these states were made from, for each observation."""
        values = np.concatenate([curves.column(name) for curves in files], dtype=float)
        return values[_first_points(files)[self.owner] + self.point]

    def unbinned_in(self, files: Sequence[LightCurves]) -> tuple["States", list[LightCurves]]:
        """The points that --bin merged into these observations, and the files that hold them."""
        parts = [curves.unbinned or (curves, np.arange(len(curves.owner))) for curves in files]
        fine, sizes = [curves for curves, _ in parts], [len(curves.owner) for curves in files]
        observation = np.full(sum(sizes), -1)
        observation[_first_points(files)[self.owner] + self.point] = np.arange(len(self.on))
        each = np.split(observation, np.cumsum(sizes[:-1], dtype=int))
        merged = np.concatenate([own[bins] for own, (_, bins) in zip(each, parts, strict=True)])
        points = np.lexsort((np.concatenate([curves.column("time") for curves in fine]), merged))
        points = points[merged[points] >= 0]
        found = self.keep(merged[points])
        found = replace(
            found,
            point=points - _first_points(fine)[found.owner],
            block=merged[points] - self.bounds[found.owner],
        )
        time, exposure = found.gather(fine, "time"), found.gather(fine, "exposure")
        return replace(found, time=time, exposure=exposure), fine

    def total(self, values: Array) -> Array:
        """Sum a value per point into a value per source."""
        totals, seen = np.zeros(len(self.sources)), self.n_obs > 0
        if values.dtype != bool or values.any():
            totals[seen] = np.add.reduceat(values, self.bounds[:-1][seen], dtype=float)
        return totals

    def share(self, mask: Array) -> Array:
        """The weighted share of each source's points that `mask` marks; NaN if it has none."""
        with np.errstate(invalid="ignore"):
            return self.total(self.weight * mask) / self.total(self.weight)

    def take(self, rows: Array | Sequence[int]) -> "States":
        """The sources at these positions."""
        chosen = np.asarray(rows, dtype=int)
        sizes = self.n_obs[chosen]
        owner = np.repeat(np.arange(len(chosen)), sizes)
        points = np.arange(len(owner)) + (self.bounds[chosen] - np.cumsum(sizes) + sizes)[owner]
        taken = self._with_points(self.sources.iloc[chosen].reset_index(drop=True), owner, points)
        return replace(taken, unbinned=self.unbinned.take(chosen)) if self.unbinned else taken

    def keep(self, points: Array) -> "States":
        """Every source, with the points at these positions, which must be in order."""
        return self._with_points(self.sources, self.owner[points], points)

    def in_time_order(self) -> "States":
        if _is_ordered(self.owner, self.time):
            return self
        small = self.owner.astype(np.min_scalar_type(len(self.sources)))  # Which sorts faster.
        order = np.argsort(small, kind="stable")
        if _is_ordered(owner := self.owner[order], self.time[order]):  # Sources took turns.
            return self._with_points(self.sources, owner, order)
        timed = ~np.isnan(self.time)
        order = np.lexsort((self.weight * timed, self.on & timed, self.time, self.owner))
        # Simultaneous points get a fixed shuffle: row order must not matter, and sorting them
        # by state would look like serial correlation. It starts afresh for each source.
        place = np.arange(len(order)) - np.searchsorted(owner, owner)
        shuffle = np.random.default_rng(0).random(len(order))[place] * timed[order]
        order = order[np.lexsort((shuffle, self.time[order], self.owner[order]))]
        return self._with_points(self.sources, self.owner[order], order)

    def _with_points(self, sources: pd.DataFrame, owner: Array, points: Array) -> "States":
        held = {name: getattr(self, name) for name in _PER_POINT}
        taken = {name: values[points] for name, values in held.items() if values is not None}
        return replace(self, sources=sources, owner=owner, **taken)

    def to_frame(self) -> pd.DataFrame:
        """The ``source,time,state,exposure`` table, with the columns that describe it."""
        per_point = self.sources.iloc[self.owner].reset_index(drop=True)
        table = pd.DataFrame(
            {
                "source": per_point["source"],
                "time": self.time,
                "state": self.on.astype(int),
                "exposure": self.exposure,
            }
        )
        by_duration = self.sources["weights"].str.startswith("duration").to_numpy(bool)
        if self.duration is not None and by_duration.any():
            table["duration"] = np.where(by_duration[self.owner], self.duration, np.nan)
        described = [name for name in ("rule", "class", *MADE_WITH[1:]) if name in per_point]
        return pd.concat([table, per_point[described]], axis=1)


_OF_THE_WHOLE = ("sources", "owner", "inactive", "limit_kind", "unbinned")
_PER_POINT = [f.name for f in fields(States) if f.name not in _OF_THE_WHOLE]


def _first_points(files: Sequence[LightCurves]) -> Array:
    """For each source, the number of points in the files before its own."""
    firsts = np.cumsum([0] + [len(curves.owner) for curves in files[:-1]])
    return np.repeat(firsts, [len(curves.sources) for curves in files])


def _is_ordered(owner: Array, time: Array) -> bool:
    is_later = (owner[1:] == owner[:-1]) & (time[1:] > time[:-1])
    return bool(np.all((owner[1:] > owner[:-1]) | is_later))


def join_states(parts: Sequence[States]) -> States:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0] + [len(part.sources) for part in parts])
    joined: dict[str, Any] = {}
    for name in _PER_POINT:
        held = [(getattr(part, name), len(part.on)) for part in parts]
        if any(values is not None for values, _ in held):
            joined[name] = np.concatenate([np.full(n, np.nan) if v is None else v for v, n in held])
    return States(
        sources=pd.concat([part.sources for part in parts], ignore_index=True),
        owner=np.concatenate([part.owner + at for part, at in zip(parts, starts, strict=False)]),
        inactive=parts[0].inactive,
        **joined,
    )


def between(
    files: list[LightCurves], first: float, last: float, by_duration: bool
) -> list[LightCurves]:
    """Keep the points from MJD `first` to `last`, both included.

    Bins that count by their length are trimmed to the range. Others go by their mid-time.
    """
    if first > last:
        raise InputError(f"--start (MJD {first:g}) is after --stop (MJD {last:g}).")
    times = []
    for curves in files:
        if curves.time is None or not np.isfinite(curves.time).any():
            raise InputError(f"{curves.origin}: --start and --stop need times, and it has none.")
        times.append(curves.time)
    earliest, latest = min(map(np.nanmin, times)), max(map(np.nanmax, times))
    for flag, value in (("--start", first), ("--stop", last)):
        if 1900 <= value <= 2100 and earliest > _EARLIEST_MJD:
            raise InputError(
                f"{flag} {value:g} looks like a year, but a number is an MJD. Write a date, as "
                f"in {int(value)}-01-01."
            )
    cut = [_between(curves, first, last, by_duration) for curves in files]
    if not any(np.isfinite(curves.time).any() for curves in cut if curves.time is not None):
        raise InputError(
            "No observation lies between --start and --stop. The data run from MJD "
            f"{earliest:.7g} to {latest:.7g}."
        )
    return cut


def _between(curves: LightCurves, first: float, last: float, by_duration: bool) -> LightCurves:
    assert curves.time is not None
    # A point with no time stays, to be dropped with its reason.
    outside = (curves.time < first) | (curves.time > last)
    if curves.duration is not None and (by_duration or (curves.uneven and curves.exposure is None)):
        start, stop = curves.time - curves.duration / 2, curves.time + curves.duration / 2
        trimmed = (curves.duration > 0) & ((start < first) | (stop > last))
        start, stop = np.maximum(start, first), np.minimum(stop, last)
        outside = np.where(trimmed, stop - start <= 1e-9, outside)
        curves = replace(
            curves,
            time=np.where(trimmed, (start + stop) / 2, curves.time),
            duration=np.where(trimmed, stop - start, curves.duration),
        )
    return curves.keep_points(~outside)
