r"""Does a sample lack its quietest sources?

Let K be the lowest count in the sample, and S_i the chance that source i is on at least K times.
A complete sample has no source below K with the probability

.. math:: P = \prod_i \int S_i(p)\, \pi(p)\, dp,

where π is the distribution of the class. A Beta that is fitted to two peaks is U-shaped, and
expects quiet sources that do not exist. So a Beta is believed only if, with the selection, it fits
as well as the best complete class of *any* shape (Laird 1978, JASA 73, 805). Otherwise π is that
class, which still cannot give a pile of sources at K and none at K - 1.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.errors import FitError
from astroduty.common.numerics import map_batches
from astroduty.likelihoods.interface import Observed
from astroduty.observations.rules import Rule
from astroduty.population.class_models.interface import DrawnPriors
from astroduty.population.inference.likelihood import component_fits, shape_parameters
from astroduty.population.inference.selection import how_often

_UNLIKELY = 0.01  # The P below which a sample is refused.
_FEWEST_MISSED = 10  # For K > 1. Fewer are more often a floor of false alarms than a selection.
_OVERFIT = 3.0  # In log-likelihood: about what a free shape gains over the Beta that made the data.
_MOST_SOURCES = 2000  # A selection that so many do not show loses under 1 % of the class.
_STEP = 0.25  # In logit DC, between the narrow Betas from which every shape is built.
_ITERATIONS = 300  # Of EM.


def refuse_if_selected(observed: Observed, rules: Sequence[Rule]) -> None:
    """A rule can itself turn every source on: by false alarms, or by a threshold that follows the
    source. Neither is a selection."""
    counts, least = observed.counts, observed.suspected_selection
    if not least or counts.state == "off" or any(rule.is_relative for rule in rules):
        return
    used = np.flatnonzero(counts.n_obs)
    false_alarm_rate = max((rule.false_alarm_rate or 0 for rule in rules), default=0)
    if false_alarm_rate * np.median(counts.n_obs[used]) > least + 2:
        return
    rows = used[:: -(-len(used) // _MOST_SOURCES)]
    kept, is_beta = _chances_of_selection(observed, rows, least)
    missing = np.sum(1 - kept) * len(used) / len(rows)
    # A selection above 1 is rare, and a narrow peak can mimic it, so it must explain the counts.
    is_enough = least == 1 or (is_beta and missing >= _FEWEST_MISSED)
    # A weighted count can lie between 0 and 1, and may then be one of those that are sought.
    n_low = np.sum(counts.n_on[rows].round() < least)
    if special.pdtr(n_low, -np.log(kept).sum()) < _UNLIKELY and is_enough:
        raise FitError(
            f"The sample looks selected: every source was on at least {how_often(least)}, yet a "
            f"complete class would hold about {missing:.0f} that were on less often. If sources "
            f"were found by being on, add --selected {least} (selected={least}) to fit their "
            "parent population. If none was left out for being quiet, add --selected 0."
        )


def _chances_of_selection(observed: Observed, rows: Array, least: int) -> tuple[Array, bool]:
    """Each source's chance of being on so often if the class is complete, and if a Beta fits."""
    likelihood, seen = observed.likelihood.take(rows), observed.selection(least)
    logits, betas = _grid(int(np.log(20 * max(likelihood.total.max(), 10)) / _STEP))
    mean = special.expit(logits)
    a, b = shape_parameters(logits, -np.log(mean * (1 - mean) * (_STEP / 2) ** 2))
    narrow = DrawnPriors(a[None, None], b[None, None], np.ones((1, 1, 1)))
    n_obs = observed.counts.n_obs[rows].clip(1)

    def selection(part: slice) -> Array:
        return np.exp(narrow.log_selected(n_obs[part], least, seen and seen.take(rows[part])))

    fits = component_fits(a, b, likelihood)
    chances = map_batches(selection, len(rows), len(a) * (seen.n_terms if seen else 4 * least))
    free = _likeliest_weights(fits)
    complete = np.log(fits @ betas).sum(axis=0)
    selected = complete - np.log(chances @ betas).sum(axis=0)
    is_beta = selected.max() > np.log(fits @ free).sum() - _OVERFIT
    return chances @ (betas[:, complete.argmax()] if is_beta else free), bool(is_beta)


def _likeliest_weights(fits: Array) -> Array:
    """By EM, from each source's likelihood under each component."""
    weight = np.full(fits.shape[1], 1 / fits.shape[1])
    for _ in range(_ITERATIONS):
        weight = weight * (1 / (fits @ weight) @ fits) / len(fits) + 1e-100
    return weight


@cache
def _grid(reach: int) -> tuple[Array, Array]:
    """Logits; and for a grid of Betas, as columns, the share of each that is nearest to each."""
    logits = _STEP * np.arange(-reach - 0.5, reach + 1)
    means, sizes = np.meshgrid(logits[logits < 0], np.arange(-1.0, 7, 0.4))
    a, b = shape_parameters(means.ravel(), sizes.ravel())
    below = special.betainc(a, b, special.expit(logits[1:, None] - _STEP / 2))
    shares = np.diff(below, axis=0, prepend=0, append=1).clip(1e-100)
    return logits, np.hstack([shares, shares[::-1]])  # The other Betas are mirror images.
