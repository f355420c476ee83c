"""The paper's plug-in fit: one Beta fitted to the observed duty cycles."""

from contextlib import suppress

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.errors import FitError
from astroduty.common.findings import Finding, report
from astroduty.population.inference.quadrature import MEAN_SCORES, SIZE_SCORES, Surface
from astroduty.source.mixture import BetaMixture

_NO_SCATTER = 1e-12  # Of the largest variance possible; below it, the DCs differ by rounding.
_NEARLY_NORMAL = 1e-6  # Likewise. Below it, moments give the likeliest Beta, and SciPy gives up.
_MOST_REFITS = 100  # The fits between them are interpolated.


def fit_class(dc: Array) -> tuple[Surface, BetaMixture, str]:
    """The estimate's errors, the prior, and the name of the estimator."""
    a, b = fit_beta(dc)
    if _needs_moments(dc):
        report(Finding("plug-in-by-moments"))
    report(Finding("plug-in-too-wide"))
    estimator = "moments" if _needs_moments(dc) else "maximum likelihood"
    return _sampling_surface(dc, a, b), BetaMixture.single(a, b), estimator


def _needs_moments(dc: Array) -> bool:
    return bool(np.any((dc == 0) | (dc == 1)))


def fit_beta(dc: Array) -> tuple[float, float]:
    """Maximum likelihood; or where a DC of exactly 0 or 1 makes that impossible, moments::

    a + b = mean (1 - mean) / variance - 1
    """
    from scipy import stats

    mean = dc.mean()
    share = dc.var() / max(mean * (1 - mean), 1e-300)
    if not _NO_SCATTER < share < 1 - 1e-9:
        cause = "are all 0 or 1" if np.ptp(dc) == 1 else "are all the same"
        raise FitError(
            f"No Beta distribution fits: the observed duty cycles {cause}. "
            "The methods 'nuts' and 'exact' can fit such a class."
        )
    a, b = mean * (1 / share - 1), (1 - mean) * (1 / share - 1)
    if not _needs_moments(dc) and share > _NEARLY_NORMAL:
        try:
            a, b, *_ = stats.beta.fit(dc, floc=0, fscale=1)
        except stats.FitError as error:
            raise FitError(f"{error} The methods 'nuts' and 'exact' can fit this class.") from None
    return float(a), float(b)


def fit_beta_without_each(dc: Array) -> tuple[Array, Array]:
    """The fit repeated with each source left out in turn; NaN where no Beta fits.

    It changes smoothly with the DC that is left out, so a large class is interpolated.
    """

    def without(row: int) -> tuple[float, float]:
        with suppress(FitError):
            return fit_beta(np.delete(dc, row))
        return np.nan, np.nan

    logit = special.logit(dc).clip(-800, 800)
    values, rows = np.unique(logit, return_index=True)
    if len(values) > _MOST_REFITS:
        inner = np.searchsorted(values, np.linspace(values[1], values[-2], _MOST_REFITS))
        rows = rows[np.unique([0, *inner, len(values) - 1])]
    a, b = (np.interp(logit, logit[rows], x) for x in np.transpose([without(row) for row in rows]))
    return a, b


def _sampling_surface(dc: Array, a: float, b: float) -> Surface:
    """The estimate's sampling distribution: normal, with a jackknife covariance."""
    each_a, each_b = fit_beta_without_each(dc)
    jackknife = np.array([np.log(each_a / each_b), np.log(each_a + each_b)])
    if np.isfinite(jackknife).all():
        covariance = np.cov(jackknife, ddof=0) * (len(dc) - 1)
    else:  # Too few distinct DCs to leave one out: use the large-sample variances.
        covariance = np.diag(
            [(a + b) ** 2 / (a * b * (a + b + 1)), 2 * (1 + 1 / (a + b)) ** 2]
        ) / len(dc)
    # Past 8 the errors say nothing more, and exp() of the tails would overflow.
    size_error = np.clip(np.sqrt(covariance[1, 1]), 1e-6, 8)
    tilt = covariance[0, 1] / max(covariance[1, 1], 1e-12)
    mean_error = np.sqrt(max(covariance[0, 0] - tilt * covariance[0, 1], 1e-12))
    shifts = size_error * MEAN_SCORES
    return Surface(
        size_quantiles=np.log(a + b) + size_error * SIZE_SCORES,
        rows=np.log(a + b) + shifts,
        mean_quantiles=np.log(a / b) + np.add.outer(tilt * shifts, mean_error * MEAN_SCORES),
    )
