import contextvars
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats
from simulated import typical_class

import astroduty as ad

BOUNDS = [f"{end}_{level}" for level in (0.6827, 0.9545, 0.9973) for end in ("low", "high")]
PUBLISHED = ["lo68", "hi68", "lo95", "hi95", "lo997", "hi997"]


def test_table_1_is_reproduced_only_with_fractional_counts():
    table = ad.load_example("sfxt")
    n_on = table["n_obs"] * table["idc_pct"] / 100

    def worst(n_on):
        ours = ad.estimate(n_obs=table["n_obs"], n_on=n_on).summary()[BOUNDS]
        return np.abs(100 * ours.to_numpy() - table[PUBLISHED].to_numpy()).max()

    assert worst(n_on) <= 0.051
    assert worst(n_on.round()) > 2


def test_bundled_table_is_the_papers():
    path = Path(__file__).parents[1] / "fixtures" / "reference" / "table1.csv"
    assert (
        ad.estimate(path)
        .summary()[BOUNDS]
        .equals(ad.estimate(ad.load_example("sfxt")).summary()[BOUNDS])
    )


@pytest.mark.parametrize(
    ("prior", "a", "b"), [("flat", 1, 1), ("Jeffreys", 0.5, 0.5), ("2,8", 2, 8), ((3, 0.2), 3, 0.2)]
)
def test_summaries_match_scipy(prior, a, b):
    ours, theirs = ad.estimate(n_obs=20, n_on=3.9, prior=prior), stats.beta(a + 3.9, b + 16.1)
    grid = np.linspace(-0.1, 1.1, 25)
    assert (ours.mean, ours.var, ours.std, ours.median) == pytest.approx(
        (theirs.mean(), theirs.var(), theirs.std(), theirs.median())
    )
    assert ours.pdf(grid) == pytest.approx(theirs.pdf(grid))
    assert ours.cdf(grid) == pytest.approx(theirs.cdf(grid))
    assert ours.interval(0.9) == pytest.approx(theirs.interval(0.9))
    assert (ours.lower_limit(0.9), ours.upper_limit(0.9)) == pytest.approx(theirs.ppf([0.1, 0.9]))
    assert ours.mode == pytest.approx(optimize.fminbound(lambda x: -theirs.pdf(x), 0, 1), abs=1e-4)
    assert type(ours.mean) is type(ours.interval()[0]) is float


def test_draws_follow_the_posterior():
    draws = ad.estimate(n_obs=20, n_on=[4, 6]).sample(3000, seed=1)
    assert stats.kstest(draws[:, 0], stats.beta(5, 17).cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 1], stats.beta(5, 17).cdf).pvalue < 1e-6


@pytest.mark.parametrize(("n_on", "n_obs"), [(2, 20), (0, 20), (20, 20), (0.3, 5), (700, 1000)])
def test_hdi_is_the_shortest_interval(n_on, n_obs):
    truth, below = stats.beta(n_on + 1, n_obs - n_on + 1), np.linspace(0, 0.1, 20001)
    low, high = ad.estimate(n_obs=n_obs, n_on=n_on).interval(0.9, "hdi")
    assert truth.cdf(high) - truth.cdf(low) == pytest.approx(0.9)
    assert high - low == pytest.approx(np.min(truth.ppf(below + 0.9) - truth.ppf(below)), rel=1e-5)


def test_normal_limit(heard):
    low, high = ad.estimate(n_obs=400, dc=0.2).interval(0.9545, "normal")
    assert (low, high) == pytest.approx((0.16, 0.24), abs=1e-5)
    assert not heard.warnings
    ad.estimate(n_obs=10, n_on=1).interval(kind="normal")
    assert heard.warned("unreliable")


def test_no_observations_return_the_prior():
    assert ad.estimate(n_obs=0, n_on=0, prior=(2, 8)).interval(0.8) == pytest.approx(
        stats.beta(2, 8).interval(0.8)
    )
    assert np.isnan(ad.estimate(n_obs=0).mode)


@pytest.mark.parametrize("prior", ["flat", "3fgl-fsrq-detected"])
def test_a_posterior_is_the_next_prior(prior):
    first = ad.estimate(n_obs=[10, 30], n_on=[1, 20], prior=prior)
    chained, at_once = (
        ad.estimate(n_obs=5, n_on=2, prior=first),
        ad.estimate(n_obs=[15, 35], n_on=[3, 22], prior=prior),
    )
    assert chained.summary()[BOUNDS].to_numpy() == pytest.approx(
        at_once.summary()[BOUNDS].to_numpy()
    )


def test_a_posterior_of_other_sources_is_no_prior():
    counts = typical_class(5)
    with pytest.raises(ad.InputError, match="other sources"):
        ad.estimate(counts[::-1], prior=ad.estimate(counts))


def test_arrays_broadcast():
    posterior = ad.estimate(n_obs=[[10], [20]], dc=[0.1, 0.5, 1.0])
    assert posterior.mean == pytest.approx(np.array([[2, 6, 11], [3, 11, 21]]) / [[12], [22]])
    assert posterior.cdf(np.zeros((4, 1, 1))).shape == (4, 2, 3)
    assert ad.estimate(n_obs=[], n_on=[]).interval()[0].shape == (0,)


def test_extreme_level_with_nothing_on_and_everything_on():
    tail = 0.5e-7
    exact = (-np.expm1(np.log1p(-tail) / 1001), 1 - tail ** (1 / 1001))
    assert ad.estimate(n_obs=1000, n_on=0).interval(1 - 1e-7) == pytest.approx(
        exact, rel=1e-7, abs=0
    )
    assert ad.estimate(n_obs=1000, n_on=1000).interval(1 - 1e-7) == pytest.approx(
        1 - np.array(exact[::-1]), rel=1e-9
    )


@pytest.mark.parametrize("a", [1e-8, 1e-3, 2, 1e7, 1e12, 1e16, 1e30])
@pytest.mark.parametrize("b", [1e-8, 3, 1e9, 1e16])
def test_extreme_priors(a, b):
    posterior = ad.estimate(n_obs=10, n_on=2, prior=(a, b))
    low, high = posterior.interval()
    assert posterior.mean == pytest.approx(
        float((mpmath.mpf(a) + 2) / (mpmath.mpf(a) + b + 10)), rel=1e-14, abs=0
    )
    assert (
        0 < low <= posterior.mean * (1 + 1e-15)
        and posterior.mean <= high * (1 + 1e-15) <= 1 + 1e-15
    )
    if posterior.std > 1e-13 * posterior.mean:
        assert (high - low) / 2 == pytest.approx(posterior.std, rel=0.1, abs=0)
        assert posterior.cdf(high) == pytest.approx(0.84135, abs=2e-3)
        assert posterior.pdf(posterior.mean) * posterior.std == pytest.approx(0.38, abs=0.025)


@pytest.mark.parametrize("kind", [np.uint8, np.uint32, np.int32, np.uint64, np.float32])
def test_narrow_integers_do_not_wrap(kind):
    top = np.iinfo(kind).max if kind in (np.uint8, np.uint32, np.int32) else 2**20
    assert ad.estimate(n_obs=np.array([top], kind), n_on=np.array([top], kind)).mean[0] == (
        top + 1
    ) / (top + 2)
    with pytest.raises(ad.InputError, match="greater than"):
        ad.estimate(n_obs=np.array([3], kind), n_on=np.array([4], kind))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n_obs": 5, "n_on": 6}, "greater than n_obs"),
        ({"n_obs": -1, "n_on": 0}, "n_obs is negative"),
        ({"n_obs": [5, 5], "n_on": [1, -1]}, "index 1: n_on is negative"),
        ({"n_obs": np.inf, "n_on": 1}, "infinite"),
        ({"n_obs": 5, "n_on": np.nan}, "not a number"),
        ({"n_obs": 5, "dc": np.nan}, "dc is missing"),
        ({"n_obs": 5, "n_on": np.ma.array([1], mask=[True])}, "missing"),
        ({"n_obs": "many", "n_on": 1}, "numeric"),
        ({"n_obs": 77, "dc": 67.2}, "67.2%"),
        ({"n_obs": 77, "dc": -0.1}, "negative"),
        ({"n_obs": 10, "n_on": 3, "dc": 0.35}, "disagree"),
        ({"n_obs": 10}, "n_on"),
        ({"n_obs": [1, 2], "n_on": [0, 0, 0]}, "broadcast"),
        ({"n_obs": 5, "n_on": 1, "prior": (0, 1)}, "above 0"),
        ({"n_obs": 5, "n_on": 1, "prior": "1,-2"}, "above 0"),
        ({"n_obs": 5, "n_on": 1, "prior": "jefreys"}, "no such prior"),
        ({"n_obs": 5, "n_on": 1, "rul": "detected"}, "Unknown keyword"),
        ({"n_obs": 5, "n_on": 1, "period": 3}, "applies to light curves"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(ad.AstrodutyError, match=cause):
        ad.estimate(**arguments)


def test_a_rounded_dc_agrees_with_its_count():
    assert ad.estimate(n_obs=77, n_on=52, dc=0.675).mean == 53 / 79


def test_messages_reach_python_users(caplog):
    def work():
        ad.estimate(n_obs=10, n_on=1, inactive=True).interval(kind="normal")

    with pytest.warns(ad.AstrodutyWarning) as caught:
        contextvars.Context().run(work)
    assert caught[0].filename == __file__
    assert "off state" in caplog.text
