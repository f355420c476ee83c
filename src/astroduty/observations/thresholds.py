"""Thresholds that suit a set of light curves."""

from collections.abc import Sequence

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import warn
from astroduty.observations.curves import LightCurves
from astroduty.observations.rules import Rule, apply_rule, mean_flux

_MOST = 16
_FEWEST = 7
# Per decade, from fine to coarse.
_STEPS = ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 3), (1,))
# The customary thresholds of a rule are always inside the range.
_CUSTOMARY = {"sigma": (1.0, 5.0), "mean": (0.5, 3.0), "ts": (4.0, 30.0)}
# A threshold is taken for a slip at these multiples of the highest flux.
_FAR_BELOW, _FAR_ABOVE = 1e-7, 10


def question_threshold(rule: Rule | None, files: Sequence[LightCurves]) -> None:
    """Warn of a bare number that is far from every flux, as when its unit was forgotten."""
    if rule is None or rule.name != "flux" or rule.unit or rule.value <= 0:
        return
    held = [values for c in files for values in (c.flux, c.limit) if values is not None]
    highest = max((np.max(v, where=np.isfinite(v), initial=0) for v in held), default=0)
    if highest > 0 and not _FAR_BELOW * highest <= rule.value <= _FAR_ABOVE * highest:
        warn(
            f"The threshold of {rule} is far {'above' if rule.value > highest else 'below'} the "
            f"fluxes, which reach {highest:.3g}. A bare number is in the file's own unit; name "
            "any other, as in flux:50mCrab.",
            serious=True,
        )


def usual_thresholds(kind: str, files: Sequence[LightCurves]) -> list[float]:
    """From where noise takes over, or nearly every point is on, to where nearly none is."""
    lows, highs = [], []
    for curves in files:
        kept = ~np.any([np.zeros(len(curves.owner), bool), *curves.rejected.values()], axis=0)
        values = _measure(kind, curves, kept)
        usable = kept & np.isfinite(values) & (values > 0)
        if usable.any():
            # Not the highest point, which may be a failed fit.
            low, high = np.quantile(values[usable], [0.05, 0.998], method="nearest")
            errors = np.zeros(1) if curves.error is None else np.nan_to_num(curves.error[usable])
            lows.append(min(max(low, np.median(errors)), np.median(values[usable])))
            highs.append(high)
    if kind in _CUSTOMARY:
        low, high = _CUSTOMARY[kind]
        return _round_values(low, max([high, *highs]))
    if not highs:
        raise InputError("No flux is above 0, so no thresholds can be chosen. Give them with --at.")
    return _round_values(min(lows), max(highs))


def _measure(kind: str, curves: LightCurves, kept: Array) -> Array:
    """What the rule compares with its threshold."""
    apply_rule(Rule(kind, 1.0), curves, kept)  # For its error, if a column is missing.
    values = curves.ts if kind == "ts" else curves.flux
    assert values is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "mean":
            return values / mean_flux(curves, values, kept)[curves.owner]
        return values / curves.error if kind == "sigma" and curves.error is not None else values


def _round_values(low: float, high: float) -> list[float]:
    decades = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1)
    for steps in _STEPS:
        values = [float(f"{step}e{decade}") for decade in decades for step in steps]
        values = [value for value in values if low <= value <= high]
        if len(values) <= _MOST:
            break
    if len(values) >= _FEWEST or steps != _STEPS[0]:
        return values[:: -(-len(values) // _MOST)]
    if high - low < 1e-6 * high:
        return _round_values(low / 3, high * 3)
    # A narrow range is spanned in equal steps.
    rough = (high - low) / _MOST
    decade = 10 ** np.floor(np.log10(rough))
    step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough)
    places = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return [float(f"{place * step:.12g}") for place in places]
