"""The one test for a file that can be read in two ways: count both, and compare.

Readers only say what else a file may mean, as a `Doubt`. If that would move a duty cycle by more
than its own error, the file is refused. If not, it is counted as read, with a notice.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.text import plural, some
from astroduty.io.explanation import explaining
from astroduty.observations.curves import Doubt, LightCurves, States
from astroduty.observations.rules import Is, Rule
from astroduty.observations.statistics import Sample

# So large a share of a source's points may not change state, however large its error. It is about
# the error of a DC from 25 points.
_MANY = 0.1

Count = Callable[[list[LightCurves]], States]
Doubted = list[tuple[LightCurves, Doubt]]


def settle_doubts(files: list[LightCurves], count: Count, as_read: bool) -> None:
    """Refuse the files whose other readings matter, unless the user wants them `as_read`."""
    kinds: dict[tuple[str, int], Doubted] = defaultdict(list)
    for curves in files:
        for at, doubt in enumerate(curves.doubts):  # One remedy may offer several readings.
            nth = sum(earlier.remedy == doubt.remedy for earlier in curves.doubts[:at])
            kinds[doubt.remedy, nth].append((curves, doubt))
    refusals: dict[str, str] = {}
    notices: dict[str, str] = {}
    for (remedy, _), doubted in kinds.items():
        with listen(capture=True), explaining(alone=True):  # Trials say nothing.
            verdict = _weigh(doubted, count)
        if verdict is not None:
            matters, curves, doubt, effect = verdict
            text = " ".join(filter(None, (f"{curves.origin}: {doubt.cause}.", effect, remedy)))
            (refusals if matters else notices).setdefault(remedy, text)
    if as_read or not refusals:
        for remedy, text in (notices | refusals).items():
            report(Finding("other-reading", doubt=text, matters=remedy in refusals))
    else:
        insist = "If the first reading is the right one, add --as-read (as_read=True)."
        raise InputError("\n  ".join([*refusals.values(), insist]))


def with_absent_labels(files: list[LightCurves], rule: Rule | None) -> list[LightCurves]:
    """Where no file has any of the labels that a rule names, they may be misspelt."""
    if not isinstance(rule, Is) or any(curves.label is None for curves in files):
        return files
    if any(rule.apply(Sample(curves, ~curves.is_rejected)).on.any() for curves in files):
        return files
    held = dict.fromkeys(label for c in files for label in pd.unique(c.column("label")) if label)
    cause = f"no state is labelled {some(rule.labels)}, so nothing is on"
    doubt = Doubt(cause, f"If --rule is misspelt, the labels are {some(held, 8)}.")
    return [replace(files[0], doubts=(*files[0].doubts, doubt)), *files[1:]]


def _weigh(doubted: Doubted, count: Count) -> tuple[bool, LightCurves, Doubt, str] | None:
    """Whether the readings differ, the file where they differ most, and how. None if they agree."""
    if unknown := [pair for pair in doubted if pair[1].other is None]:
        return True, *unknown[0], ""
    first = _if_countable(lambda: count([curves for curves, _ in doubted]))
    second = _if_countable(lambda: count([_other_reading(*pair) for pair in doubted]))
    if first is None or second is None:  # The rule suits only one reading, or neither.
        return None if first is second else (True, *doubted[0], "")
    pairs = _tally(first).merge(_tally(second), on="source", suffixes=("", "_other"))
    pairs = pairs[pairs["n_other"] > 0]
    if len(lost := pairs["source"][pairs["n"] == 0]):
        return True, *_doubt_of(lost.iloc[0], doubted), f"As read, {some(lost)} has no point."
    shift = pairs["dc_other"] - pairs["dc"]
    changed = _share_changed(first, second)
    if not np.any(changed) and np.all((shift.abs() < 1e-9) & (pairs["n"] == pairs["n_other"])):
        return None
    # The other reading may part a source into several curves, which count by their sizes.
    share = pairs["n_other"] / pairs.groupby("source")["n_other"].transform("sum")
    parts = pd.DataFrame({"shift": shift, "size": shift.abs(), "error": pairs["error"]})
    each = parts.mul(share, axis=0).groupby(pairs["source"]).sum()
    # Like DCs that come from unlike points agree only by chance.
    changed = changed.reindex(each.index)
    excess = np.fmax(each["size"] / each["error"], changed / each["error"].clip(upper=_MANY))
    # Shifts that are small for each source still add up in a class.
    matters = excess.max() > 1 or abs(each["shift"].sum()) > np.linalg.norm(each["error"])
    worst = pairs.loc[(share * shift.abs())[pairs["source"] == excess.idxmax()].idxmax()]
    effect = (
        f"As read, {worst['source']} is on in {100 * worst['dc']:.3g} % of "
        f"{plural(worst['n'], 'point')}; read the other way, in {100 * worst['dc_other']:.3g} % "
        f"of {worst['n_other']:,}."
    )
    return bool(matters), *_doubt_of(worst["source"], doubted), effect


def _doubt_of(source: object, doubted: Doubted) -> tuple[LightCurves, Doubt]:
    return next(pair for pair in doubted if (pair[0].sources["source"] == source).any())


def _other_reading(curves: LightCurves, doubt: Doubt) -> LightCurves:
    """Of the sources that were chosen, with the columns that were joined to them."""
    assert doubt.other is not None
    other = doubt.other()
    rows = pd.Index(curves.sources["source"]).get_indexer(other.sources["source"])
    sources = curves.sources.iloc[rows[rows >= 0]].reset_index(drop=True)
    return replace(other.select(rows >= 0), sources=sources)


def _if_countable(count: Callable[[], States]) -> States | None:
    try:
        return count()
    except InputError:
        return None


def _tally(states: States) -> pd.DataFrame:
    """Each DC, with the standard deviation of its posterior under a uniform prior."""
    n, dc = states.n_obs, states.share(states.counted)
    mean = (n * dc + 1) / (n + 2)
    error = np.sqrt(mean * (1 - mean) / (n + 3))
    return pd.DataFrame({"source": states.sources["source"], "n": n, "dc": dc, "error": error})


def _share_changed(first: States, second: States) -> pd.Series:
    """For each source, the share of its points that both readings count, but in unlike states."""
    names = pd.Index(first.sources["source"])
    rows = names.get_indexer(second.sources["source"])[second.owner]
    # A point is known by its source and its place in its file.
    keys = [owner * 2**32 + each.point for owner, each in ((first.owner, first), (rows, second))]
    _, one, other = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    is_same_point = ~(np.abs(first.time[one] - second.time[other]) > 0)
    changed = is_same_point & (first.on[one] != second.on[other])
    n_changed = np.bincount(first.owner[one], changed, len(names))
    return pd.Series(n_changed / first.n_obs.clip(1), names)
