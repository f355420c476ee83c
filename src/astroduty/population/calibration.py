"""Can the intervals be trusted? Simulated classes whose truth is known."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS, Array
from astroduty.common.errors import FitError
from astroduty.common.findings import listen
from astroduty.common.text import html_table
from astroduty.likelihoods.binomial import Binomial
from astroduty.observations.counts import Counts
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.inference.likelihood import class_parameters
from astroduty.population.inference.plug_in import fit_beta
from astroduty.population.inference.quadrature import hyperprior_surface
from astroduty.population.settings import Settings
from astroduty.population.workflow import fit_model
from astroduty.source.mixture import BetaMixture

_MOST_SCORED_SOURCES = 200  # Per simulation. More cost time, and their errors are shared.
_METHODS = ("flat prior", "paper's recipe", "hierarchical")


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of :func:`~astroduty.calibrate`.

    Attributes
    ----------
    coverage : pandas.DataFrame
        A row per method: the share of true DCs inside each interval, the ``rms_error`` of the
        posterior mean, and the share of simulations in which it ``failed`` to give a fit.
    ranks : pandas.DataFrame
        A row per simulation: the posterior probability below the true class ``mean``, the true
        ``concentration`` and one source's true ``dc``. Empty if the class was fixed.
    uniformity : pandas.Series
        The Kolmogorov-Smirnov p-value of each column of `ranks`. They are uniform if the fit is
        calibrated, so a tiny value means that it is not.
    """

    coverage: pd.DataFrame
    ranks: pd.DataFrame
    uniformity: pd.Series

    def __repr__(self) -> str:
        covered = self.coverage.loc["hierarchical", f"covers_{LEVELS[1]}"]
        return f"<Calibration: the hierarchical {LEVELS[1]:.2%} interval covers {covered:.1%}>"

    def _repr_html_(self) -> str:
        return html_table("Coverage", self.coverage, index=True)


def simulate(
    n_obs: Array,
    simulations: int,
    truth: tuple[float, float] | None,
    settings: Settings,
    covariates: pd.DataFrame,
) -> Calibration:
    """Simulation-based calibration (Talts et al. 2018), or the coverage for one true class."""
    from scipy import stats

    rng, least = np.random.default_rng(settings.seed), settings.selected or 0
    if truth is None:
        classes = hyperprior_surface(settings.hyperprior).draw(simulations, rng)
    else:
        classes = {"a": np.full(simulations, truth[0]), "b": np.full(simulations, truth[1])}
    scores: dict[str, list[Array]] = {method: [] for method in _METHODS}
    ranks = []
    design = covariates.assign(source=np.arange(len(n_obs)), n_obs=n_obs)
    unseen, everyone = Binomial(Counts(design.assign(n_on=0))), np.arange(len(n_obs))
    for a, b in zip(classes["a"], classes["b"], strict=True):
        model = settings.model.for_simulation(unseen, settings.covariates, np.array([a, b]), rng)
        if truth or not model.normals:
            model, true_class = OneBeta(), class_parameters(*np.log([[a / b], [a + b]]))
        else:
            model = model.under_selection(least, n_obs)
            true_class = model.draw_prior(1, settings.hyperprior, rng)
        (dc,) = model.priors(true_class).draw(n_obs, least, rng)
        (n_on,) = unseen.simulate(everyone, dc[None], least, rng)
        observed = Binomial(Counts(design.assign(n_on=n_on), named=False))
        with listen(capture=True):
            fit = fit_model(observed, replace(settings, seed=int(rng.integers(2**31))))

        scored = rng.permutation(len(dc))[:_MOST_SCORED_SOURCES]
        on, off = n_on[scored].astype(float), (n_obs - n_on)[scored].astype(float)
        posteriors = {
            "flat prior": BetaMixture.single(1, 1).observe(on, off),
            "hierarchical": fit.mixtures.mixture(scored),
        }
        with suppress(FitError):  # Counted as a failure below.
            plug_in = BetaMixture.single(*fit_beta(n_on / n_obs))
            posteriors["paper's recipe"] = plug_in.observe(on, off)
        below = {name: _mass_below(p, dc[scored], rng) for name, p in posteriors.items()}
        for name, posterior in posteriors.items():
            inside = [np.mean(np.abs(below[name] - 0.5) <= level / 2) for level in LEVELS]
            scores[name].append(np.array([*inside, np.mean((posterior.mean() - dc[scored]) ** 2)]))
        if truth is None:
            sample = fit.sample
            shares = [np.mean(sample[key] < true_class[key]) for key in ("mean", "concentration")]
            ranks.append([*shares, below["hierarchical"][0]])

    columns = [*(f"covers_{level}" for level in LEVELS), "rms_error"]
    means = [pd.DataFrame(runs, columns=columns, dtype=float).mean() for runs in scores.values()]
    coverage = pd.DataFrame(means, pd.Index(_METHODS, name="method"))
    coverage["rms_error"] **= 0.5
    coverage["failed"] = [1 - len(runs) / simulations for runs in scores.values()]
    rank_table = pd.DataFrame(ranks, columns=["mean", "concentration", "dc"])
    p_values = {key: stats.kstest(rank_table[key], "uniform").pvalue for key in rank_table if ranks}
    return Calibration(coverage, rank_table, pd.Series(p_values, dtype=float))


def _mass_below(posterior: BetaMixture, dc: Array, rng: np.random.Generator) -> Array:
    """The CDF at the truth; randomised where the truth has rounded to 0 or 1."""
    low = posterior.cdf(np.where(dc < 1e-300, 0, np.minimum(dc, 1 - 1e-15)))
    high = posterior.cdf(np.where(dc > 1 - 1e-15, 1, np.maximum(dc, 1e-300)))
    return low + rng.random(len(dc)) * (high - low)
