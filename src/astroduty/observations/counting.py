"""From light curves to states: which points count, how much, and an account of the rest."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array, finite, not_negative, one_of, positive, probability
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.options import COMMON, COUNTING, Options, option
from astroduty.common.text import some
from astroduty.observations import cadence, depth
from astroduty.observations.conditions import WEIGHTS
from astroduty.observations.curves import MAG, LightCurves, States, join_states, magnitude_of
from astroduty.observations.given_rules import Luminosity
from astroduty.observations.limits import limit_sigmas
from astroduty.observations.orbits import balance_phases
from astroduty.observations.rules import Rule, Verdict, at_least, canonical_rule, rule_forms
from astroduty.observations.statistics import BLOCKS_P0, Sample

_DAY = 86400.0
_NEGLIGIBLE = 0.01  # Of a source's points: too few to narrow its interval visibly.
_FAILED = "no error, or one over 10 times the usual, as in a failed fit"
# These describe plain counting. The intrinsic duty cycle treats such points in its own way.
_OF_COUNTING = {
    *("undecided-lower-limits", "threshold-not-positive"),
    *("all-fluxes-zero", "statistic-unknown"),
}


def _number_or_column(text: str, flag: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


@dataclass(frozen=True, kw_only=True)
class Counting(Options):
    """How light curves become states. All but `rule` and `inactive` are refused for counts."""

    section = COUNTING

    rule: Rule | None = option(
        None,
        f"When a point is on, as in sigma:3 or flux:50mCrab: {rule_forms()}.",
        "RULE",
        check=lambda value, flag: Rule.parse(value),
        section=COMMON,
    )
    weights: str | None = option(
        None,
        "How much each point counts: equal; exposure, the default where the file has it; duration, "
        "the length of each bin; time, for triggered visits; or inverse-duration, for nights.",
        "HOW",
        check=lambda value, flag: one_of(value, WEIGHTS, flag),
    )
    min_exposure: float | None = option(
        None, "Discard observations shorter than this many seconds.", "SECONDS", check=not_negative
    )
    bin: float | None = option(
        None,
        "Merge the points into bins of this many days. A night is kept whole.",
        "DAYS",
        check=positive,
    )
    min_depth: float | None = option(
        None,
        "Keep only the points that would have shown the threshold at N sigma.",
        "N",
        check=positive,
    )
    blocks: bool = option(False, "Judge each point by the mean flux of its Bayesian block.")
    blocks_p0: float = option(
        BLOCKS_P0, "The chance of a false edge between Bayesian blocks.", "P", check=probability
    )
    detections_only: bool = option(
        False, "Take a rule's statistics over the detections alone, and not over upper limits too."
    )
    inactive: bool = option(False, "Count the off state: the inactivity duty cycle.")
    drop_undecided: bool = option(
        False,
        "Leave out the points, detected or not, that are so shallow that a limit would lie above "
        "the flux threshold.",
    )
    flux_factor: float | None = option(
        None,
        "For a luminosity: the erg/cm2/s of one unit of the file's flux, where that is a rate.",
        "X",
        check=positive,
    )
    drop_unknown: bool = option(
        False,
        "Leave out the sources that lack the distance or threshold that the rule needs.",
    )
    period: float | str | None = option(
        None,
        "The orbital period in days, or the column that holds each source's. The DC is then the "
        "mean over the orbit, and is also given against phase.",
        "DAYS",
        check=lambda value, flag: value if isinstance(value, str) else positive(value, flag),
        parse=_number_or_column,
    )
    epoch: float | str | None = option(
        None,
        "The MJD of the orbit's phase 0, or its column.",
        "MJD",
        check=lambda value, flag: value if isinstance(value, str) else finite(value, flag),
        parse=_number_or_column,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        rule = self.rule or Rule()
        uses_blocks, has_own_p0 = self.blocks or rule.uses_blocks, self.blocks_p0 != BLOCKS_P0
        for is_given, can_act, need in (
            (self.epoch is not None, self.period is not None, "--epoch needs --period"),
            (self.flux_factor, isinstance(rule, Luminosity), "--flux-factor needs luminosity:X"),
            (self.drop_unknown, rule.columns, "--drop-unknown needs luminosity:X or flux:@NAME"),
            (has_own_p0, uses_blocks, "--blocks-p0 needs --blocks, or the term quiescent"),
            (self.detections_only, rule.is_relative, "--detections-only needs mean: or above:"),
        ):
            if is_given and not can_act:
                raise InputError(f"{need}.")
        if self.rule and not self.rule.has_threshold:
            remedy = f"'{self.rule}' has none: use a flux:, mean: or above: rule"
            if self.blocks:
                why = ", since a long block makes any flux significant" * self.rule.is_detection
                raise InputError(f"--blocks needs a threshold in flux{why}. {remedy}.")
            if self.min_depth:
                raise InputError(f"--min-depth needs a threshold in flux to reach. {remedy}.")
        if self.bin and rule.reads == "ts":
            raise InputError(
                "--bin cannot combine test statistics, which need a new fit. Use a rule on the "
                "fluxes, such as sigma:3."
            )


# For each finding's code and reason: the sources that it hits, each with its number of points.
Ledger = defaultdict[tuple[str, str], list[tuple[Any, int]]]


def _enter(ledger: Ledger, code: str, names: Array, points: Array, reason: str = "") -> None:
    if points.any():
        ledger[code, reason] += zip(names[points > 0], points[points > 0].tolist(), strict=True)


def _without_failed_fits(curves: LightCurves) -> LightCurves:
    failed = Sample(curves, ~curves.is_rejected).failed_fits()
    return replace(curves, rejected=curves.rejected | {_FAILED: failed})


def bin_curves(files: list[LightCurves], counting: Counting) -> list[LightCurves]:
    """Apply --bin. Fluxes are averaged; given states and labels go by their majority."""
    if counting.rule and (counting.rule.is_relative or counting.blocks):
        # Here a failed fit would change the states of other points.
        files = [c if c.error is None else _without_failed_fits(c) for c in files]
    if counting.weights != "inverse-duration":  # Those durations are of nights, not of bins.
        files = [cadence.with_bin_lengths(curves) for curves in files]
    if counting.bin is None:
        return files
    binned, coarse, n_points, n_bins = [], [], 0, 0
    for curves in files:
        rule, usable = _rule_for(curves, counting), ~curves.is_rejected
        is_averaged = rule is not None and rule.needs_flux and curves.flux is not None
        if rule and rule.has_threshold and is_averaged:
            usable &= np.isfinite(curves.with_limits()[0])
        else:
            verdict = _judge(Sample(curves, usable), rule)
            usable &= verdict.usable
        bins = cadence.assign_bins(curves, usable, counting.bin)
        if is_averaged:
            merged = cadence.average_bins(curves, bins)
        else:
            share = np.bincount(bins, verdict.on) / np.bincount(bins)
            is_on = share > 0 if rule and rule.is_detection else share >= 0.5
            merged = cadence.merge_bins(curves, bins, verdict.on == is_on[bins])
        stated = curves.sources.get("bin_days", pd.Series(np.nan, curves.sources.index))
        own = pd.to_numeric(stated, errors="coerce")
        is_coarse = _is_coarser(curves, own.to_numpy(float), counting.bin)
        sources = merged.sources.assign(bin_days=own.where(is_coarse, np.fmax(own, counting.bin)))
        if not is_coarse.all():
            sources["binned"] = np.where(is_coarse, np.nan, counting.bin)
        coarse += sources["source"][is_coarse].tolist()
        uneven = curves.uneven and bool(np.any(curves.column("duration") > counting.bin))
        unbinned = (curves, bins) if is_averaged and curves.marks("is_limit").any() else None
        binned.append(replace(merged, sources=sources, uneven=uneven, unbinned=unbinned))
        n_points, n_bins = n_points + usable.sum(), n_bins + len(np.unique(bins[usable]))
    if coarse:
        report(Finding("bins-left-whole", coarse, days=counting.bin))
    if n_bins < n_points or not coarse:
        report(Finding("binned", points=int(n_points), bins=n_bins, days=counting.bin))
    return binned


def _is_coarser(curves: LightCurves, own_days: Array, days: float) -> Array:
    """Mark the sources that spend most of their time in bins a fifth longer than `days`."""
    sample = Sample(curves, ~curves.is_rejected)
    length = np.nan_to_num(np.fmax(curves.column("duration"), own_days[curves.owner]), posinf=0)
    return 2 * sample.total(length * (length > 1.2 * days)) > sample.total(length)


def select_states(
    files: Sequence[LightCurves], counting: Counting, *, as_counted: bool = True
) -> States:
    """The states of light curves that are already binned, and in the rule's unit.

    Unless they are taken `as_counted`, a model will weigh the points that decide nothing.
    """
    ledger, rule = Ledger(list), counting.rule
    states = join_states([_File(curves, counting, ledger).states() for curves in files])
    states = states.in_time_order()
    names = states.sources["source"].to_numpy()
    is_repeat = (states.time[1:] == states.time[:-1]) & (states.owner[1:] == states.owner[:-1])
    repeats = np.bincount(states.owner[1:][is_repeat], minlength=len(names))
    _enter(ledger, "repeated-times", names, repeats * (repeats > _NEGLIGIBLE * states.n_obs))
    _enter(ledger, "no-observations", names, states.n_obs == 0)
    _enter(ledger, "untimed", names, ~states.timed & (states.n_obs > 1))
    if as_counted and "n_undecided" in states.sources and "threshold" in states.sources:
        states = _with_undecided_as_off(states, ledger)
    for (code, reason), hits in ledger.items():  # A folder gives one finding for each cause.
        if as_counted or code not in _OF_COUNTING:
            sources, points = zip(*hits, strict=True)
            why: dict[str, Any] = {"reason": reason} if reason else {}
            report(Finding(code, sources, points=int(sum(points)), **why))
    if rule:
        report(*rule.check(files), *depth.find_false_alarms(states, rule))
    if counting.min_exposure is not None:
        lost = states.sources["p_short"]
        spread = f"{lost.max():.2%}" if len(lost) == 1 else f"{lost.min():.2%} to {lost.max():.2%}"
        report(Finding("short-exposures", spread=spread))
    if counting.weights == "time":
        states = replace(states, weight=cadence.time_weights(states))
    if counting.weights == "inverse-duration" and len(names) > 1 and len(states.on):
        pooled = float(np.average(states.counted, weights=states.weight))
        report(Finding("pooled-nights", names, dc=100 * pooled))
    if counting.period is not None:
        states = balance_phases(states, counting.period, counting.epoch)
    if rule and states.level is not None:
        report(*depth.find_uneven_depth(states, states.gather(files, "flux"), states.level, rule))
    return states


def _with_undecided_as_off(states: States, ledger: Ledger) -> States:
    """Warn of the limits that could move their source's count, or all counts, by an error."""
    sources, n_on = states.sources, states.total(states.on)
    undecided = np.nan_to_num(sources["n_undecided"])
    variance = n_on * (1 - n_on / np.maximum(states.n_obs, 1))
    matter = (undecided**2 > variance) | (undecided.sum() ** 2 > variance.sum())
    _enter(ledger, "undecided-limits", sources["source"].to_numpy(), undecided * matter)
    if undecided.any() and "undecided" not in sources:
        return replace(states, sources=sources.assign(undecided="taken as off"))
    return states


def with_energy_fraction(states: States, files: Sequence[LightCurves]) -> States:
    """Add the weighted flux of the on points over that of all, where that is above 0.

    A limit with no best fit counts as 0. In ``energy_fraction_low``, it counts at its value.
    """
    if all(curves.flux is None for curves in files):
        return states
    flux = states.gather(files, "flux")
    size = np.nan_to_num(np.abs(flux), posinf=0)
    if (is_wild := size > (0.1 * states.total(size))[states.owner]).any():
        # A failed fit that still counts, and holds over a tenth of its source's flux.
        marked = [replace(c, state=Sample(c, ~c.is_rejected).failed_fits()) for c in files]
        is_wild &= states.gather(marked, "state") > 0
    if is_wild.any():
        names = states.sources["source"][states.total(is_wild) > 0]
        report(Finding("energy-without-failed-fits", names, points=int(is_wild.sum())))
        flux = np.where(is_wild, 0, flux)
    fluxes = {"energy_fraction": flux}
    if (is_bare := np.isnan(flux)).any():
        limit = np.where(is_bare & ~states.on, states.gather(files, "limit"), np.nan)
        if np.isfinite(limit).any():
            fluxes["energy_fraction_low"] = np.where(is_bare, limit, flux)
    fractions = {}
    for name, values in fluxes.items():
        energy = np.where(np.isfinite(values), values, 0) * states.weight
        total = states.total(energy)
        fractions[name] = states.total(energy * states.on) / np.where(total > 0, total, np.nan)
    if (is_noise := fractions["energy_fraction"] > 1.05).any():  # Less is within the noise.
        report(Finding("energy-fraction-over-one", states.sources["source"][is_noise]))
    return replace(states, sources=states.sources.assign(**fractions))


def _rule_for(curves: LightCurves, counting: Counting) -> Rule | None:
    """None for a table that holds its states, and nothing for the rule to judge."""
    rule = counting.rule
    judged = ("flux", "ts", "is_limit", rule.reads) if rule else ()
    if curves.state is None or any(getattr(curves, name) is not None for name in judged):
        return rule
    if counting.blocks or counting.min_depth:
        raise InputError(
            f"{curves.origin}: {'--blocks' if counting.blocks else '--min-depth'} needs fluxes "
            "with errors and a --rule, and cannot change states that are given."
        )
    if rule:
        made_by = {canonical_rule(str(text)) for text in curves.sources.get("rule", ())}
        if others := sorted(made_by - {rule.canonical(), "given", "", "nan"}):
            raise InputError(
                f"{curves.origin}: its states were made by the rule {some(others)}, and it has no "
                f"fluxes for --rule {rule}. Leave out --rule, or pass the light curves."
            )
        report(Finding("rule-not-applied", origin=curves.origin, rule=str(rule)))
    return None


def _judge(sample: Sample, rule: Rule | None) -> Verdict:
    """Apply the rule, or take the states that the table gives."""
    curves = sample.curves
    if rule is not None:
        return rule.apply(sample)
    if curves.state is None:
        example = "mean:1.5" if curves.error is None and curves.flux is not None else "sigma:3"
        raise InputError(
            f"{curves.origin} holds light curves, so a rule must say when a source is on. "
            f"Add one, as in --rule {'above:median+1mag' if curves.magnitudes else example}. "
            f"The rules are {rule_forms()}."
        )
    return Verdict(curves.state == 1, np.isfinite(curves.state))


class _File:
    """The points of one file on their way to states. Each step drops some, or describes them."""

    def __init__(self, curves: LightCurves, counting: Counting, ledger: Ledger) -> None:
        self.curves, self.counting, self.ledger = curves, counting, ledger
        self.rule = _rule_for(curves, counting)
        self.names = curves.sources["source"].to_numpy()
        self.sizes = np.bincount(curves.owner, minlength=len(self.names))
        self.kept = np.ones(len(curves.owner), dtype=bool)
        self.described: dict[str, Any] = {}  # Columns for the table of sources.
        # Fields of `States`.
        self.extras = {"exposure": curves.column("exposure"), "duration": curves.duration}

    def count(self, mask: Array) -> Array:
        if mask.all() or not mask.any():
            return self.sizes * int(mask.any())
        return np.bincount(self.curves.owner[mask], minlength=len(self.names))

    def note(self, code: str, per_source: Array, reason: str = "") -> None:
        _enter(self.ledger, code, self.names, per_source, reason)

    def drop(self, mask: Array, reason: str) -> None:
        if mask.any():
            self.note("points-dropped", self.count(mask & self.kept), reason)
            self.kept = self.kept & ~mask

    def has(self, values: Array, needed_by: str = "", role: str = "") -> Array:
        """Mark the sources that have any of these values. Refuse the others, if they are needed."""
        has = self.count(np.isfinite(values)) > 0
        if needed_by and (lacking := ~has & (self.count(self.kept) > 0)).any():
            raise InputError(
                f"{self.curves.origin}: {needed_by} needs {role}s, and there are none for "
                f"{some(self.names[lacking])}. Name them with --column {role}=NAME."
            )
        return has

    def sample(self) -> Sample:
        counting = self.counting
        return Sample(self.curves, self.kept, counting.blocks_p0, counting.detections_only)

    def states(self) -> States:
        curves, counting = self.curves, self.counting
        for reason, mask in curves.rejected.items():
            self.drop(mask, reason)
        time = curves.column("time")
        if not (is_timed := np.isfinite(time)).all():
            self.drop(~is_timed & self.has(time)[curves.owner], "no usable time")
            time = np.where(is_timed, time, np.nan)
        weight = self.weigh()
        if counting.min_exposure is not None:
            self.cut_short(counting.min_exposure)
        if counting.blocks:  # Before any statistic is taken.
            self.drop(~self.sample().fits_in_blocks, "no usable value or error")
        cuts_by_depth = counting.min_depth or counting.drop_undecided
        if cuts_by_depth and self.rule and self.rule.has_threshold:
            self.cut_shallow()
        elif cuts_by_depth:
            self.note("nothing-undecided", self.sizes)
        on = self.judge()
        made = {
            "rule": str(self.rule) if self.rule else curves.sources.get("rule", "given"),
            "counted": "off" if counting.inactive else "on",
            "n_dropped": self.count(~self.kept),
        }
        sources = pd.DataFrame({**curves.sources, **made, **self.described})
        fields = {"owner": curves.owner, "time": time, "on": on, "weight": weight, **self.extras}
        rows = slice(None) if self.kept.all() else self.kept  # A slice copies nothing.
        kept: dict[str, Any] = {name: v[rows] for name, v in fields.items() if v is not None}
        return States(sources, point=np.flatnonzero(self.kept), inactive=counting.inactive, **kept)

    def weigh(self) -> Array:
        """Weights by time and by phase are set later, when it is known which points count."""
        curves, chosen, owner = self.curves, self.counting.weights, self.curves.owner
        exposure, duration = curves.column("exposure"), curves.column("duration")
        if chosen == "inverse-duration" and curves.duration is None:
            duration = exposure / _DAY
        if chosen not in (None, "equal"):
            role = chosen.removeprefix("inverse-")
            values = duration if role == "duration" else curves.column(role)
            self.has(values, f"--weights {chosen}", role)
        ways = np.full(len(self.names), chosen or "equal", dtype=object)
        if chosen is None:
            # A merged night is one observation, however many exposures it holds.
            ways[self.has(exposure) & ("binned" not in curves.sources)] = "exposure"
            # A table of states has durations only if it was weighted by them.
            if curves.uneven:
                uneven = self.has(duration) & ((ways == "equal") | (curves.state is not None))
                ways[uneven] = "duration"
                is_even = curves.sources.get("bin_days", pd.Series(np.nan)).notna().to_numpy()
                self.note("uneven-bins", uneven & ~is_even)
        self.described["weights"] = ways.astype(str)
        weight = np.ones(len(owner))
        for way, values, lack in (
            ("exposure", exposure, "no usable exposure"),
            ("duration", duration, "a bin of no length"),
        ):
            if (is_used := np.isin(ways, [way, f"inverse-{way}"])).any():
                self.drop(is_used[owner] & ~_is_positive(values), lack)
                np.copyto(weight, values, where=is_used[owner] & self.kept)
        return self.stretch() / weight if chosen == "inverse-duration" else weight

    def stretch(self) -> Array:
        """1 + z, by which a duration is longer than in the rest frame."""
        curves = self.curves
        redshift = curves.column("redshift")
        if curves.redshift is None and "redshift" in curves.sources:
            redshift = pd.to_numeric(curves.sources["redshift"], errors="coerce")
            redshift = redshift.to_numpy(float)[curves.owner]
        is_known = _is_positive(1 + redshift)
        if is_known.any():
            self.note("no-redshift", self.count(self.kept & ~is_known))
        return np.where(is_known, 1 + redshift, 1)

    def cut_short(self, least: float) -> None:
        exposure, size = self.curves.column("exposure"), len(self.names)
        self.has(exposure, "--min-exposure", "exposure")
        self.drop(~_is_positive(exposure), "no usable exposure")
        spent, short = np.where(self.kept, exposure, 0), exposure < least
        lost, total = (np.bincount(self.curves.owner, s, size) for s in (spent * short, spent))
        self.described |= {"min_exposure": least, "p_short": lost / np.maximum(total, 1e-300)}
        self.drop(short, f"an exposure under {least:g} s")

    def cut_shallow(self) -> None:
        """Both cuts judge a point by its depth alone. Leaving out only the limits that are too high
        would keep the detections of the same images, and so raise the DC."""
        curves, counting = self.curves, self.counting
        verdict = _judge(self.sample(), self.rule)
        assert verdict.threshold is not None and verdict.undecided is not None
        self.drop(~verdict.usable, "no usable value")
        sample = self.sample()
        noise, is_of_sky = depth.sky_noise(sample)
        sigmas, reason = np.zeros(len(self.names)), "too shallow for a limit to decide"
        if counting.drop_undecided:
            self.described["undecided"] = "left out"
            is_open = self.count(verdict.undecided & self.kept) > 0
            if not is_open.any():
                self.note("nothing-undecided", ~is_open)
            sigmas = np.where(is_open, limit_sigmas(curves, self.kept), 0)
            # A limit that has an error says how many of them it is.
            stated = sample.median(curves.column("limit") / noise, self.kept & verdict.undecided)
            sigmas = np.where(stated > 0, stated, sigmas)
        if counting.min_depth:
            self.has(noise, "--min-depth", "error")
            is_stated = (curves.mid_error > 0) | (curves.column("depth_error") > 0)
            self.note("limits-in-depth", self.count(self.kept & curves.is_bare_limit & ~is_stated))
            self.described["min_depth"] = counting.min_depth
            sigmas = np.maximum(sigmas, counting.min_depth)
            reason = f"too shallow to show the threshold at {counting.min_depth:g} sigma"
        largest = verdict.threshold / np.where(sigmas > 0, sigmas, np.nan)
        deep = depth.deep_enough(sample, noise, is_of_sky, largest, verdict.on)
        deep |= (sigmas == 0)[curves.owner]
        # Detections with no errors and no exposures have no depth to be judged by.
        has_depths = self.count(sample.measured & np.isfinite(noise)) > 0
        is_unknown = sample.measured & ~deep & ~has_depths[curves.owner]
        deep |= is_unknown
        if (is_biased := self.count(is_unknown) * self.count(self.kept & ~deep) > 0).any():
            raise InputError(
                f"{curves.origin}: the detections of {some(self.names[is_biased])} have no errors, "
                "so a cut by depth would drop only limits, and make the DC too high. Name the "
                "errors or exposures with --column error=NAME or exposure=NAME, or make no cut."
            )
        is_flare = verdict.on & (sample.flux >= depth.DETECTED * noise)
        self.note("depth-cut-drops-flares", depth.drops_flares(sample, deep, is_flare))
        self.drop(~deep, reason)

    def judge(self) -> Array:
        curves, rule, sample = self.curves, self.rule, self.sample()
        verdict = _judge(sample, rule)
        self.drop(~verdict.usable, "no usable value")
        if curves.flux is not None:
            is_blank = (self.count(self.kept) > 5) & (self.count(curves.flux != 0) == 0)
            self.note("all-fluxes-zero", is_blank)
        if rule is None:
            return verdict.on
        for code, per_source in rule.doubts(sample, verdict):
            self.note(code, per_source)
        if rule.is_detection and (curves.error is not None or curves.limit is not None):
            judged = self.sample()
            levels = self.extras["level"] = depth.detection_levels(judged, rule)
            typical = depth.effective_threshold(judged, levels, verdict.on)
            self.record("effective_threshold", typical)
        if verdict.threshold is None or verdict.undecided is None:
            return verdict.on
        on, undecided = verdict.on, verdict.undecided
        if self.counting.blocks:
            on, could_be_on = self.judge_blocks(sample, verdict.threshold)
            undecided = undecided & could_be_on & ~on
        elif rule.uses_blocks:
            self.described["quiescent_p0"] = self.counting.blocks_p0
        self.record("threshold", verdict.threshold)
        if self.counting.detections_only:
            self.described["statistics_of"] = "detections"
        self.described["n_undecided"] = self.count(undecided & self.kept)
        is_too_low = self.kept & curves.marks("is_lower") & ~on
        self.note("undecided-lower-limits", self.count(is_too_low))
        return on

    def judge_blocks(self, sample: Sample, threshold: Array) -> tuple[Array, Array]:
        """Whether each point's block is on, and whether its limits would allow it to be."""
        blocks = sample.blocks
        n_blocks = np.bincount(blocks.owner, minlength=len(self.names))
        self.note("one-block", n_blocks == 1)
        self.described |= {"blocks_p0": self.counting.blocks_p0, "n_blocks": n_blocks}
        level = threshold[blocks.owner]
        on = at_least(blocks.flux, level) & blocks.is_seen
        could_be_on = at_least(blocks.flux + 2 * blocks.error, level)
        if self.rule and self.rule.is_relative:
            # Neither the quiescent block nor the one block of a steady source is above itself.
            sets_level = (n_blocks[blocks.owner] == 1) | self.rule.uses_blocks
            sets_level &= np.isclose(blocks.flux, level, 1e-9, 0)
            on, could_be_on = on & ~sets_level, could_be_on & ~sets_level
        # The last entry is for the points in no block.
        on, could_be_on, flux = (
            np.append(values, False)[blocks.of_point] for values in (on, could_be_on, blocks.flux)
        )
        self.extras |= {"block": blocks.of_point, "block_flux": flux}
        return on, could_be_on

    def record(self, name: str, flux: Array) -> None:
        """Describe each source by a threshold, in the unit that the user thinks in."""
        curves = self.curves
        self.described[name] = magnitude_of(flux).round(10) if curves.magnitudes else flux
        if unit := MAG if curves.magnitudes else curves.flux_unit:
            self.described["threshold_unit"] = unit
        if curves.magnitudes and curves.band:
            self.described["band"] = curves.band


def _is_positive(values: Array) -> Array:
    return (values > 0) & (values < np.inf)
