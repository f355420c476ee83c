"""From what the user passes to observations that are sorted into several states."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import Reading
from astroduty.api.loading import Loaded, read, read_raw
from astroduty.common.arguments import Array, parse_list, parse_number, positive
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import Options, option
from astroduty.common.text import some
from astroduty.observations.counts import Counts
from astroduty.observations.curves import MAG, LightCurves, States
from astroduty.observations.rules import Flux, Is, Rule, Verdict, label_key
from astroduty.observations.statistics import Sample

AUTO = "auto"
MOST_STATES = 12
LEAST_SIGMAS = 3  # Of the two bands together, for a point to have a hardness.
_LEAST_LUMINOSITY = 1e20  # erg/s. No flux is so large, in any unit.


def _edge(text: str) -> Rule:
    for form in (text, f"luminosity:{text}", f"flux:{text}"):
        try:
            rule = Rule.parse(form)
        except InputError:
            continue
        is_flux = form == f"luminosity:{text}" and rule.value < _LEAST_LUMINOSITY
        if rule.has_threshold and not (rule.is_relative or is_flux):
            return rule
    raise InputError(
        f"--edges takes auto, or fluxes or luminosities as in 10mCrab,200mCrab or 1e35,1e37; not "
        f"'{text:.40}'."
    )


def _ratios(given: Any, flag: str) -> tuple[float, ...]:
    ratios = tuple(positive(parse_number(text, flag), flag) for text in parse_list(given, flag))
    if any(low >= high for low, high in pairwise(ratios)):
        raise InputError(f"{flag} must rise from the lowest ratio to the highest.")
    return ratios


@dataclass(frozen=True, kw_only=True)
class Definition(Options):
    edges: Any = option(
        None,
        "The fluxes or luminosities that part the states, faintest first, as in 10mCrab,200mCrab. "
        "With auto, the states are the peaks of each source's own flux distribution.",
        "X,Y,...|auto",
        check=parse_list,
    )
    hardness: str | None = option(
        None, "Two bands, named as for --band, whose ratio tells the states: 4-10/2-4.", "A/B"
    )
    hardness_edges: Any = option(
        None,
        "The ratios that part those states, lowest first. All that is fainter than one of --edges "
        "comes before them, as one more state.",
        "X,...",
        check=_ratios,
    )
    names: Any = option(
        None, "The states' names, or labels, in order.", "A,B,...", check=parse_list
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.hardness is None) != (self.hardness_edges is None):
            raise InputError("Give --hardness A/B and --hardness-edges X,... together.")
        if self.hardness is not None and (len(self.bands) != 2 or len({*self.bands} - {""}) != 2):
            raise InputError(f"--hardness needs two bands, as in 4-10/2-4; not '{self.hardness}'.")
        if self.hardness and (self.is_auto or len(self.rules) > 1):
            raise InputError("With --hardness, --edges takes one flux: that of the faint state.")
        if self.names and len({*map(label_key, self.names)}) < len(self.names):
            raise InputError("--names gives one name to two states.")

    @property
    def is_auto(self) -> bool:
        return [text.casefold() for text in self.edges or ()] == [AUTO]

    @property
    def bands(self) -> list[str]:
        return [band.strip() for band in str(self.hardness).split("/")]

    @property
    def rules(self) -> list[Rule]:
        """One for each edge in flux that is given."""
        rules = [] if self.is_auto else [_edge(text) for text in self.edges or ()]
        if len({rule.unit for rule in rules}) > 1:
            rules = [Rule.parse(rule.canonical()) for rule in rules]
        if len({(type(rule), rule.unit) for rule in rules}) > 1:
            raise InputError("Write every one of --edges in the same unit, as in 10mCrab,50mCrab.")
        return rules

    def describe(self, names: list[str]) -> str:
        """The sentences of the methods paragraph that say what the states are."""
        listed, rules = ", ".join(f"'{name}'" for name in names), self.rules
        if self.is_auto:
            return (
                "The states were the peaks of each source's flux distribution. Mixtures of up to "
                "three log-normals were fitted to it, and compared by the Bayesian information "
                "criterion at the effective sample size. The edges were put at the valleys."
            )
        kind = "isotropic luminosity (erg/s)" if rules and rules[0].name == "luminosity" else "flux"
        edges = f"{kind} of {' and '.join(self.edges or ())}"
        if self.hardness:
            ratios = " and ".join(f"{ratio:g}" for ratio in self.hardness_edges)
            faint = f"a {edges}, and above it at " * len(rules)
            return (
                f"The states ({listed}) were parted at {faint}a hardness ratio ({self.hardness}) "
                f"of {ratios}. A point under {LEAST_SIGMAS} sigma in the two bands together had no "
                "hardness."
            )
        if rules:
            return f"The states ({listed}) were parted at a {edges}."
        return f"The states ({listed}) were taken as labelled [say how]."


@dataclass(frozen=True, kw_only=True)
class Unruled(Reading):
    """The states take the place of a rule."""

    rule: Rule | None = None
    inactive: bool = False

    def __post_init__(self) -> None:
        if self.rule is not None:  # Some options cannot be checked before an edge has set it.
            super().__post_init__()


class _AnyFlux(Flux):
    """Reads the fluxes where no edge is given. Doubts about a file are weighed at the median."""

    def threshold(self, sample: Sample) -> Array:
        return np.nan_to_num(sample.median(sample.flux))

    def check(self, files: Sequence[LightCurves]) -> Any:
        return ()


class _AnyLabel(Is):
    """Reads the labels. Doubts about a file are weighed on its commonest one."""

    def apply(self, sample: Sample) -> Verdict:
        if (labels := sample.curves.label) is None:
            raise InputError(
                f"{sample.curves.origin} has no column of states. Define them with --edges or "
                "--hardness, or name that column with --column state=NAME."
            )
        commonest = pd.Series(labels[labels != ""]).value_counts().index[:1]
        return Is(labels=tuple(commonest)).apply(sample)

    def check(self, files: Sequence[LightCurves]) -> Any:
        return ()


@dataclass(frozen=True)
class Sorted:
    """The observations, and what is measured of each: a table with a row for each of them."""

    states: States
    points: pd.DataFrame  # flux, error, the counted state; for a hardness a, b and their errors.
    edges: Array  # In flux: (sources, edges).
    names: list[str]  # Empty if each source has its own states.
    units: list[str]  # Of each source's fluxes.


def sort(data: Any, definition: Definition, reading: Unruled, intrinsic: bool | None) -> Sorted:
    rules, is_labelled = definition.rules, not (definition.edges or definition.hardness)
    if len(rules) != 1 and (reading.min_depth or reading.drop_undecided):
        raise InputError("--min-depth and --drop-undecided need one threshold, and so one edge.")
    if reading.blocks and (definition.hardness or not rules):
        raise InputError("--blocks needs states that --edges X,Y,... alone define.")
    if is_labelled and intrinsic:
        raise InputError("--intrinsic needs states that --edges or --hardness define, not labels.")
    columns = [name for rule in rules for name in rule.columns]
    asked = rules or [_AnyLabel(labels=("any",)) if is_labelled else _AnyFlux(1.0)]
    readings, held = [replace(reading, rule=rule) for rule in asked], Loaded(data)
    if definition.hardness:
        held, bands = _read_bands(data, definition, readings[0], columns)
    files = _curves(held, readings[0], columns)
    with _unsaid("energy-fraction-over-one", "energy-without-failed-fits"):
        each = [read(held, own, intrinsic=intrinsic) for own in readings]
    counted = [own for own in each if isinstance(own, States)]
    states = counted[0]
    if any(not np.array_equal(own.point, states.point) for own in counted):
        raise InputError("Some sources lack one of --edges. Fill it in, or leave them out.")
    edges = np.transpose([own.flux_threshold for own in counted]) if rules else None
    if edges is not None and np.any(np.diff(edges) <= 0):
        raise InputError(f"--edges {','.join(definition.edges)} must go from faint to bright.")
    flux, error = _measured(files, states)
    points = pd.DataFrame({"flux": flux, "error": error, "state": sum(own.on for own in counted)})
    names = _ranges(definition.edges) if rules else []
    if is_labelled:
        points["state"], names = _labelled(files, states, definition.names)
    elif definition.hardness:
        for key, band in zip("ab", bands, strict=True):
            aligned = _aligned(files, _curves(band, _plain(readings[0])), reading)
            points[key], points[f"{key}_error"] = _measured(aligned, states)
        ratios = _ranges([f"{ratio:g}" for ratio in definition.hardness_edges])
        names = ["faint"] * len(rules) + [f"hardness {name}" for name in ratios]
    if not rules:
        described = states.sources.drop(columns=["n_undecided", "undecided"], errors="ignore")
        states = replace(states, sources=described.assign(rule="flux:1", threshold=np.nan))
        edges = np.zeros((len(states.sources), 0))
    if definition.names and names and not is_labelled:
        names = _renamed(names, definition.names)
    if len(names) > MOST_STATES:
        raise InputError(
            f"There are {len(names)} states ({some(names)}); the most is {MOST_STATES}."
        )
    units = [MAG if c.magnitudes else c.flux_unit for c in files for _ in range(len(c.sources))]
    return Sorted(states, points, np.asarray(edges), names, units)


@contextmanager
def _unsaid(*codes: str) -> Iterator[None]:
    """Keep back the findings that do not concern several states."""
    with listen(capture=True) as heard:
        yield
    report(*(found for found in heard.findings if found.code not in codes))


def _curves(held: Loaded, reading: Reading, columns: Sequence[str] = ()) -> list[LightCurves]:
    if isinstance(files := read_raw(held, reading, columns), Counts):
        raise InputError("Several states need light curves or labels, but this input holds counts.")
    return files


def _measured(files: list[LightCurves], states: States) -> tuple[Array, Array]:
    """Each observation's flux and error. One that has no error is exact."""
    filled = [
        replace(c, flux=flux, error=error) for c in files for flux, error in [c.with_limits()]
    ]
    return states.gather(filled, "flux"), np.abs(np.nan_to_num(states.gather(filled, "error")))


def _ranges(edges: Sequence[str]) -> list[str]:
    return [f"below {edges[0]}", *map(" to ".join, pairwise(edges)), f"above {edges[-1]}"]


def _renamed(names: list[str], given: Sequence[str]) -> list[str]:
    if len(given) != len(names):
        raise InputError(f"--names gives {len(given)}, for {len(names)} states: {some(names, 12)}.")
    return list(given)


def _labelled(
    files: list[LightCurves], states: States, given: Sequence[str] | None
) -> tuple[Array, list[str]]:
    """Each observation's state, and their names: as they first appear, or by their numbers."""
    codes, texts = pd.factorize(np.concatenate([curves.column("label") for curves in files]))
    parts = np.split(codes, np.cumsum([len(curves.owner) for curves in files])[:-1])
    numbered = [replace(curves, state=part) for curves, part in zip(files, parts, strict=True)]
    codes = states.gather(numbered, "state").astype(int)
    held: dict[str, str] = {}
    for code in np.unique(codes):
        held.setdefault(label_key(texts[code]), str(texts[code]).strip())
    if all(key.isdecimal() for key in held):
        held = dict(sorted(held.items(), key=lambda pair: int(pair[0])))
    keys, names = list(held), list(held.values())
    if given and held.keys().isdisjoint(map(label_key, given)):
        names = _renamed(names, given)
        pairs = [*map(" as ".join, zip(held.values(), names, strict=True))]
        report(Finding("labels-renamed", pairs=pairs))
    elif given:
        keys, names = [*map(label_key, given)], list(given)
        if lacking := [label for key, label in held.items() if key not in keys]:
            raise InputError(f"--names puts the labels in order, but lacks {some(lacking, 12)}.")
    return pd.Index(keys).get_indexer([*map(label_key, texts)])[codes], names


def _read_bands(
    data: Any, definition: Definition, reading: Reading, columns: Sequence[str]
) -> tuple[Loaded, list[Loaded]]:
    """The flux and the two bands. The flux is that of --band, the file's total, or their sum."""
    bands, unbinned = [Loaded(data), Loaded(data)], replace(_plain(reading), bin=None)
    with _unsaid("other-bands-left-out"):
        first, second = (
            _curves(held, replace(unbinned, band=band), columns)
            for held, band in zip(bands, definition.bands, strict=True)
        )
    if reading.band or _has_total(data, unbinned, [first, second]):
        return Loaded(data), bands
    report(Finding("flux-of-two-bands", bands=" and ".join(definition.bands)))
    summed = []
    for one, other in zip(first, _aligned(first, second, unbinned), strict=True):
        (flux, error), (more, its_error) = one.with_limits(), other.with_limits()
        band, total = " + ".join(definition.bands), np.hypot(error, its_error)
        blank: Any = dict.fromkeys(("error_high", "is_limit", "limit", "counts", "ts"))
        summed.append(replace(one, flux=flux + more, error=total, band=band, doubts=(), **blank))
    return Loaded(data, summed), bands


def _plain(reading: Reading) -> Reading:
    """For fluxes in the file's own unit, with no threshold."""
    return replace(reading, rule=_AnyFlux(1.0), flux_factor=None, drop_unknown=False)


def _has_total(data: Any, reading: Reading, bands: list[list[LightCurves]]) -> bool:
    """Whether the input has a flux of its own, which is neither of the bands nor both in turn."""
    try:
        with listen(capture=True):
            usual = _curves(Loaded(data), reading)
    except InputError:
        return False
    own, *others = (np.concatenate([c.column("flux") for c in each]) for each in (usual, *bands))
    is_same = any(np.array_equal(own, other, equal_nan=True) for other in others)
    return not is_same and len(own) < sum(map(len, others))


def _aligned(
    files: list[LightCurves], band: list[LightCurves], reading: Reading
) -> list[LightCurves]:
    """The points of `files`, with the fluxes of `band` at their times; NaN where it has none."""

    def table(each: list[LightCurves]) -> pd.DataFrame:
        parts = []
        for curves in each:
            time = curves.require("time", "--hardness", "time for each point")
            flux, error = np.where(curves.is_rejected, np.nan, curves.with_limits())
            source = curves.sources["source"].to_numpy()[curves.owner]
            parts.append(
                pd.DataFrame({"source": source, "time": time, "flux": flux, "error": error})
            )
        return pd.concat(parts, ignore_index=True).dropna(subset="time").sort_values("time")

    ours, within = table(files)[["source", "time"]], (reading.bin or 2e-4) / 2
    found = pd.merge_asof(
        ours, table(band), "time", by="source", tolerance=within, direction="nearest"
    )
    if found["flux"].isna().all():
        raise InputError(f"{band[0].origin}: --hardness needs its bands at the same times.")
    ends = np.cumsum([len(curves.owner) for curves in files])
    values = found.set_axis(ours.index).reindex(range(ends[-1]))[["flux", "error"]].to_numpy()
    return [
        LightCurves(curves.origin, curves.sources, curves.owner, flux=own[:, 0], error=own[:, 1])
        for curves, own in zip(files, np.split(values, ends[:-1]), strict=True)
    ]
