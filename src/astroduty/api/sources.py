"""Single sources: the posterior and the bootstrap."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from numpy.typing import ArrayLike

from astroduty.api.inputs.covariates import columns_needed, with_values
from astroduty.api.inputs.reading import Reading, read_numbers_or_data
from astroduty.api.noise import Noise, observe
from astroduty.api.priors import (
    Prior,
    class_belief,
    continue_from,
    default_belief,
    flat_weight,
    made_robust,
    resolve_prior,
)
from astroduty.common.arguments import LEVELS, positive, resolve_seed, whole
from astroduty.common.faces import inner
from astroduty.common.messages import in_order
from astroduty.observations.dependence import Correlated
from astroduty.source.bootstrap import EXTRAPOLATION_SIZES, Bootstrap
from astroduty.source.class_prior import for_state_of
from astroduty.source.estimate import Estimate
from astroduty.source.posterior import Posterior
from astroduty.source.priors.default import needs_weak_prior


@in_order()
def estimate(
    data: Any = None,
    *,
    n_obs: ArrayLike | None = None,
    n_on: ArrayLike | None = None,
    dc: ArrayLike | None = None,
    prior: Prior = None,
    correlated: Correlated = False,
    n_eff: ArrayLike | None = None,
    cadence: float | None = None,
    robust: bool | float = False,
    covariates: Mapping[str, Any] | None = None,
    intrinsic: bool = False,
    systematic: float | None = None,
    seed: int | None = None,
    progress: bool = False,
    **reading: Unpack[Reading],
) -> Posterior:
    """The posterior of each source's duty cycle (the paper's Eq. 7).

    Parameters
    ----------
    data : optional
        A counts table or light curves, as for :func:`count`.
    n_obs, n_on, dc : float or array, optional
        In place of `data`: the number of observations, with either the number that were on or
        the duty cycle as a fraction. Arrays broadcast, and counts may be fractional.
    prior : str, path, (a, b), ClassPrior or Posterior
        ``"flat"``, ``"jeffreys"``, a Beta's parameters, a class prior (or its file, or its
        bundled name), or the posterior of earlier observations. The default is flat; but where
        `correlated` allows for memory longer than the data, it is Beta(0.25, 0.25).
    correlated : bool or "own"
        Correct for correlation in time and for unequal exposures. A class prior's correlation
        is used if it has one, unless this is ``"own"``.
    n_eff : float or array, optional
        The effective number of observations, if you know it. It needs ``correlated=True``.
    cadence : float, optional
        Days between observations: of the predicted ones, and of counts that have no times.
    robust : bool or float
        Mix the prior with a flat one, of weight 0.1 or of this weight, so that a source that does
        not belong can overrule it. The summary gains ``p_member``.
    covariates : mapping, optional
        For a prior fitted with covariates, their values, where the data have no such columns.
    intrinsic : bool
        Estimate how often the true flux meets a ``flux:`` or ``mean:`` rule, with the noise
        removed. It needs light curves with errors. ``n_on`` and ``dc`` stay as counted.
    systematic : float, optional
        With `intrinsic`, an error to add in quadrature, as a share of each flux.
    seed : int, optional
        With `intrinsic`, long curves are sampled. The seed is fixed unless you give another.
    progress : bool
        Show a progress bar on standard error, if the work takes long.
    **reading
        ``rule`` and the other :ref:`reading options <reading-options>`.

    Examples
    --------
    >>> estimate(n_obs=77, dc=0.672)
    <Posterior: DC = 66.8 ± 5.3 %>
    >>> round(estimate(n_obs=30, n_on=0).upper_limit(0.95), 4)
    0.0921
    """
    before, class_prior = resolve_prior(prior)
    doubt, needed = flat_weight(robust, prior), columns_needed(class_prior)
    numbers = {"n_obs": n_obs, "n_on": n_on, "dc": dc, "n_eff": n_eff}
    noise = Noise(intrinsic, systematic, 0 if seed is None else resolve_seed(seed), progress)
    found, shape = read_numbers_or_data(data, numbers, reading, needed, intrinsic=intrinsic)
    found = with_values(found, covariates, needed)
    observed = observe(
        found,
        correlated,
        noise,
        prior=class_prior,
        cadence=None if cadence is None else positive(cadence, "The cadence"),
    )
    if isinstance(prior, Posterior):
        observed, shape = continue_from(inner(prior), observed, shape)
    elif class_prior is not None:
        class_prior = for_state_of(class_prior, observed.counts)
        before = class_belief(class_prior, observed, shape, robust=bool(doubt))
    weak = needs_weak_prior(observed.counts) if prior is None else None
    if weak is not None and weak.any():
        before = default_belief(observed.counts, weak, shape)
    before = made_robust(before, doubt)
    return Posterior(
        Estimate(before.observe(observed.evidence, shape), before, observed, class_prior, weak=weak)
    )


@in_order()
def bootstrap(
    data: Any = None,
    *,
    n_obs: ArrayLike | None = None,
    n_on: ArrayLike | None = None,
    dc: ArrayLike | None = None,
    resamples: int = 10_000,
    sizes: Iterable[int] = EXTRAPOLATION_SIZES,
    levels: float | Iterable[float] = LEVELS,
    prior: Prior = None,
    correlated: Correlated = False,
    seed: int | None = None,
    **reading: Unpack[Reading],
) -> Bootstrap:
    """The paper's Monte Carlo studies (its section 3), for each source.

    Parameters
    ----------
    data, n_obs, n_on, dc, **reading
        As for :func:`estimate`. Counts alone are resampled as equal exposures.
    resamples : int
        The paper's M.
    sizes : sequence of int
        The sample sizes to extrapolate to, by drawing from all the observations.
    prior
        For the Bayesian result that is shown beside the bootstrap.
    correlated : bool or "own"
        Resample blocks of time in place of single observations.
    """
    resamples = whole(resamples, "The number of resamples", least=2, most=10**7)
    checked = [whole(size, "A sample size", most=10**9) for size in sizes]
    posterior = estimate(
        data, n_obs=n_obs, n_on=n_on, dc=dc, prior=prior, correlated=correlated, **reading
    )
    return Bootstrap(posterior, resamples, checked, levels, resolve_seed(seed))
