"""The tables that summarise many sources at once give what each source's own mixture gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from simulated import counts_table, typical_class

import astroduty as ad
from astroduty.likelihoods.terms import Likelihood
from astroduty.source import conjugate as beliefs
from astroduty.source.conjugate import FLAT, PosteriorMixtures, log_marginals
from astroduty.source.mixture import BetaMixture
from astroduty.source.tabulated import Grid, Tabulated

TAILS = np.array([1e-4, 0.00135, 0.15865, 0.5, 0.97725, 0.99865])


def any_belief(seed, own_priors):
    """From smooth to rugged priors, with spikes, and counts from none to a million."""
    rng = np.random.default_rng(seed)
    shape = (48 if own_priors else 1, rng.integers(4, 12))
    mean = special.expit(rng.normal(rng.normal(0, 3), 10 ** rng.uniform(-2, 0.5), shape))
    size = 10 ** rng.normal(rng.uniform(-1, 5), rng.uniform(0, 1.5), shape)
    weight = special.softmax(rng.normal(0, rng.choice([1, 30]), shape), axis=1)
    n_obs = np.floor(10 ** rng.uniform(0, rng.uniform(1.5, 6), 48)) - 1
    n_on = n_obs * rng.beta(0.5, 0.5, 48)
    n_on = np.where(rng.random(48) < 0.5, n_on.round(), n_on)
    before = PosteriorMixtures.before_data(
        BetaMixture(mean * size, (1 - mean) * size, weight), (48,) if own_priors else ()
    )
    return PosteriorMixtures(before.priors, Likelihood.of_counts(n_on, n_obs - n_on), (48,))


@given(st.integers(0, 10**6), st.booleans())
def test_moments_and_quantiles_are_the_mixtures(seed, own_priors):
    mixtures = any_belief(seed, own_priors)
    exact = mixtures.mixture(np.arange(48))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(beliefs, "_FEWEST_TO_TABULATE", 4)
        mean, var, *bounds = mixtures.each_quickly(
            lambda of: np.column_stack([of.mean(), of.var(), *map(of.quantile, TAILS)]), tails=TAILS
        ).T
    assert np.all(np.abs(mean - exact.mean()) <= 1e-4 * exact.var() ** 0.5 + 1e-15)
    assert var == pytest.approx(exact.var(), rel=1e-4, abs=0)
    for p, x in zip(TAILS, bounds, strict=True):
        step = 2 * np.spacing(x) + 1e-300
        assert np.all((exact.cdf(x - step) < p + 1e-6) & (exact.cdf(x + step) > p - 1e-6))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.6827, 0.9973]))
def test_shortest_intervals_are_the_mixtures(seed, own_priors, level):
    mixtures = any_belief(seed, own_priors)
    exact = mixtures.mixture(np.arange(48))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(beliefs, "_FEWEST_TO_TABULATE", 4)
        low, high = mixtures.each_quickly(
            lambda of: np.column_stack(of.shortest_interval(level)), tails=level
        ).T
    first, last = exact.shortest_interval(level)
    assert high - low == pytest.approx(last - first, rel=1e-3, abs=1e-15)
    assert np.all(exact.cdf(high + 1e-15) - exact.cdf(low - 1e-15) > level - 2e-6)


def test_a_grid_refuses_what_it_cannot_resolve():
    prior = BetaMixture(np.array([[2.0, 1e-3]]), np.array([[8.0, 8.0]]), np.full((1, 2), 0.5))
    data = BetaMixture(
        np.array([[6.0], [1], [5e5]]), np.array([[21.0], [21], [5e5]]), np.ones((3, 1))
    )
    grid = Grid.resolving(prior.a[0, :1], prior.b[0, :1], 25, 5)
    assert grid.tabulate(prior, data).chosen.tolist() == [0]  # Not a spike at 0, nor a narrow peak.
    a, b = np.array([[20.0, 30], [20, 3e5]]), np.array([[80.0, 70], [80, 7e5]])
    mixtures, grid = (
        BetaMixture(a, b, np.tile([0.9999, 0.0001], (2, 1))),
        Grid.resolving(a[0], b[0], 0, 0),
    )
    assert grid.tabulate(mixtures, FLAT.mixture).chosen.tolist() == [0]


@pytest.mark.parametrize("prior", ["3fgl-fsrq-detected", "bat-lmxb-30mcrab"])
@pytest.mark.parametrize("kind", ["equal-tailed", "hdi", "upper"])
def test_a_source_gets_the_same_in_company_as_alone(prior, kind):
    counts = typical_class(300)
    together = ad.estimate(counts, prior=prior, robust=True)
    tabulated = together.mixtures.each_quickly(lambda of: of.mean() * 0 + isinstance(of, Tabulated))
    assert tabulated.mean() > 0.9
    rows = [0, counts["n_obs"].idxmin(), counts["n_on"].idxmin(), counts["n_on"].idxmax()]
    alone = ad.estimate(counts.loc[sorted(set(rows))], prior=prior, robust=True).summary(kind=kind)
    found = together.summary(kind=kind).loc[sorted(set(rows))]
    gaps = found.iloc[:, 4:].to_numpy() - alone.iloc[:, 4:].to_numpy()
    assert np.all(np.abs(gaps) < 1e-4 * alone[["std"]].to_numpy())


def test_far_tails_are_left_to_the_mixture():
    posterior = ad.estimate(typical_class(100), prior="3fgl-fsrq-detected")
    assert posterior.cdf(posterior.quantile(1e-12)) == pytest.approx(1e-12, rel=1e-6, abs=0)
    assert posterior.quantile(np.empty((0, 1))).shape == (0, 100)


def test_the_quick_test_for_conflict_names_the_same_sources(heard):
    counts = counts_table(200, np.arange(201))
    mixtures = ad.estimate(counts, prior="3fgl-fsrq-flaring", robust=False).mixtures
    log_odds = log_marginals(FLAT, mixtures.likelihood) - log_marginals(
        mixtures.priors, mixtures.likelihood
    )
    assert heard.warned(f"s0, s1, s2 and {np.sum(log_odds > np.log(100)) - 3} more")


@given(st.floats(0.05, 1e5), st.floats(0.05, 1e5), st.floats(0.05, 0.9999))
def test_the_shortest_interval_of_one_beta(a, b, level):
    low, high = BetaMixture.single(a, b).shortest_interval(level)
    below = np.linspace(0, 1 - level, 201)
    widths = stats.beta.isf(below[::-1], a, b) - stats.beta.ppf(below, a, b)
    assert high - low <= widths.min() * (1 + 1e-6) + 1e-15
    assert np.diff(stats.beta.cdf([low[0] - 1e-15, high[0] + 1e-15], a, b)) > level - 1e-7
