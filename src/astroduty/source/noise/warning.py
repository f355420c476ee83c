"""Warnings that a count describes the noise. They must cost little beside counting itself."""

from contextlib import suppress

import numpy as np
from scipy.special import bdtrc, ndtr

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import some, warn
from astroduty.observations.curves import States
from astroduty.observations.rules import Rule
from astroduty.source.noise.points import Points

_BY_CHANCE = 0.025
_NOTABLE_SHARE = 0.15  # Of the rarer state.
_MOSTLY_DOUBT = 0.2  # Of all the points.
_REMEDY = "--intrinsic (intrinsic=True), on estimate or fit, corrects for it."


def warn_of_noise(states: States) -> None:
    if states.measured is not None:
        _warn_of_crossings(states)
    for label in states.sources["rule"].unique():
        if str(label).startswith(("sigma:", "ts:")):
            with suppress(InputError):  # A table of states may carry any label.
                _warn_of_false_alarms(states, Rule.parse(label), states.sources["rule"] == label)


def false_alarm_rate(rule: Rule) -> float:
    """How often pure noise meets a ``sigma:`` or ``ts:`` rule. A flux cannot be negative."""
    return float(ndtr(-(rule.value if rule.name == "sigma" else np.sqrt(rule.value))))


def _warn_of_false_alarms(states: States, rule: Rule, judged: Array) -> None:
    rate, n_on = false_alarm_rate(rule), states.total(states.on).astype(int)
    suspect = (n_on > 0) & (bdtrc(np.maximum(n_on - 1, 0), states.n_obs, rate) > _BY_CHANCE)
    suspect &= np.asarray(judged)
    if suspect.any():
        warn(
            f"The detections of {some(states.sources['source'][suspect])} are no more than false "
            f"alarms could give: noise alone meets {rule} in {100 * rate:.2g} % of observations. "
            "Take those DCs as upper limits, or use a stricter rule."
        )


def crossings(states: States) -> tuple[Array, Array]:
    """How many of each source's on points the noise made, and how many it hid.

    The true fluxes that are not plainly on are taken to be normal, with the variance that the
    errors leave unexplained.
    """
    assert states.measured is not None
    points = Points(*states.measured.T)
    gap = points.value - states.sources["threshold"].to_numpy(float)[states.owner]
    used = points.informative & (points.high > 0) & (gap < 3 * points.high)
    owner, gap, on = states.owner[used], gap[used], states.on[used]
    noise = np.where(on, np.minimum(points.low, points.high)[used], points.high[used]) ** 2

    def total(values: Array) -> Array:
        return np.bincount(owner, values, len(states.sources))

    # Only large errors are weighted down: inverse variances would favour the faint points.
    usual = np.exp(total(np.log(noise))[owner] / total(np.ones(len(owner)))[owner])
    weight = np.minimum(4 * usual / noise, 1)
    weight /= total(weight)[owner]
    mean = total(weight * gap)[owner]
    scatter = np.maximum(total(weight * ((gap - mean) ** 2 - noise)), 0)[owner]
    trust = scatter / (scatter + noise)
    spread = np.sqrt(np.maximum(trust, 1e-12) * noise)
    chance = ndtr((mean + trust * (gap - mean)) / spread)
    return total(on * (1 - chance)), total(~on * chance)


def _warn_of_crossings(states: States) -> None:
    made, hidden = crossings(states)
    n_obs, n_on = states.n_obs, states.total(states.on)
    rarer = np.minimum(n_on, n_obs - n_on)
    sigma = np.sqrt(rarer * (1 - rarer / np.maximum(n_obs, 1)) + 1)
    matters = np.abs(made - hidden) > np.maximum(sigma, _NOTABLE_SHARE * rarer)
    matters |= made + hidden > np.maximum(2 * sigma, _MOSTLY_DOUBT * n_obs)
    # Small shifts add up over a class, whose mean is known far better than any one source.
    shift = abs(np.sum(made - hidden))
    in_all = shift > max(2 * np.linalg.norm(sigma), _NOTABLE_SHARE * rarer.sum())
    if in_all:
        matters = n_obs > 0
    if not matters.any():
        return
    names = states.sources["source"][matters]
    who = f"these {len(names):,} sources" if in_all and len(names) > 3 else some(names)
    counted, made, hidden = (
        100 * part[matters].sum() / n_obs[matters].sum() for part in (n_on, made, hidden)
    )
    warn(
        f"Noise distorts the count of {who}: of the {counted:.1f} % of observations that are on, "
        f"it could have made {made:.1f} points, and hidden {hidden:.1f} more. {_REMEDY}",
        serious=bool(in_all or matters.all()),
    )
