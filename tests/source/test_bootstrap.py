import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy import stats
from simulated import markov_states, states_table

import astroduty as ad


def curve(states, **extra):
    return {"time": np.arange(len(states)), "state": states, **extra}


def plain_loop(on, exposure, size, rng, resamples=4000):
    picks = (rng.integers(len(on), size=size) for _ in range(resamples))
    return np.array([exposure[p][on[p]].sum() / exposure[p].sum() for p in picks])


@pytest.mark.parametrize("inactive", [False, True])
def test_unequal_exposures_match_a_plain_loop(inactive):
    rng = np.random.default_rng(0)
    on, exposure = rng.random(80) < 0.3, rng.lognormal(7, 1, 80)
    result = ad.bootstrap(curve(on, exposure=exposure), inactive=inactive, correlated=False, seed=1)
    looped = plain_loop(on != inactive, exposure, 80, rng)
    assert stats.ks_2samp(result.draws(), looped).pvalue > 0.01
    assert (
        stats.ks_2samp(result.draws(), plain_loop(on != inactive, np.ones(80), 80, rng)).pvalue
        < 1e-6
    )
    assert result.sources.loc[0, ["low_0.6827", "high_0.6827"]].tolist() == pytest.approx(
        np.quantile(looped, [0.15865, 0.84135]), abs=0.01
    )
    at_20 = result.extrapolation.set_index("size").loc[20, "std"]
    assert at_20 == pytest.approx(plain_loop(on != inactive, exposure, 20, rng).std(), rel=0.04)


def test_the_formula_matches_a_plain_loop():
    rng = np.random.default_rng(1)
    on, exposure = rng.random(900) < 0.3, rng.lognormal(7, 0.8, 900)
    row = (
        ad.bootstrap(curve(on, exposure=exposure), correlated=False, seed=1)
        .sample_sizes.set_index("size")
        .loc[600]
    )
    looped = plain_loop(on[:600], exposure[:600], 600, rng, 10_000)
    assert (row["mean"], row["std"]) == pytest.approx((looped.mean(), looped.std()), abs=6e-4)


def test_the_moments_are_those_of_every_possible_resample():
    on, exposure = np.array([1, 0, 0, 1]), np.array([1e-3, 2, 30, 4000])
    result = ad.bootstrap(curve(on, exposure=exposure), correlated=False, sizes=[1, 2, 6], seed=1)
    for row in result.extrapolation.itertuples():
        picks = np.array([*product(range(4), repeat=row.size)])
        dcs = (on * exposure)[picks].sum(axis=1) / exposure[picks].sum(axis=1)
        assert (row.mean, row.std) == pytest.approx((dcs.mean(), dcs.std()), abs=1e-9)


def test_equal_exposures_are_binomial(heard):
    for result in (
        ad.bootstrap(curve([1, 0, 0, 0] * 25), seed=1),
        ad.bootstrap(n_obs=100, dc=0.25, seed=1),
    ):
        assert result.sources["std"][0] == pytest.approx((0.25 * 0.75 / 100) ** 0.5, rel=0.03)
    assert heard.said("equal exposures") and result.sources["s_a"].isna().all()


def test_s_a_where_it_is_known():
    # Every prefix has the full DC, so s_S = s_N sqrt(N / S) <= 2 s_N from S = N / 4 = 45 on.
    assert ad.bootstrap(curve([1, 0] * 90), seed=1).sources.loc[
        0, ["s_a", "s_a_stable"]
    ].tolist() == [50, 50]
    # The same, until ten extra on states come; the balance returns only at 140.
    states = [1, 0] * 30 + [1] * 20 + [1, 0] * 20 + [0] * 20 + [1, 0] * 20
    shuffled = np.random.default_rng(0).permutation(180)
    result = ad.bootstrap(
        {"time": shuffled, "state": np.array(states)[shuffled]}, correlated=False, seed=1
    )
    assert result.sources.loc[0, ["s_a", "s_a_stable"]].tolist() == [50, 140]


def test_a_degenerate_bootstrap_says_so(heard):
    row = ad.bootstrap(curve([0] * 40), seed=1).sources
    assert heard.warned("degenerate") and row["std"][0] == 0 and row["s_a"].isna()[0]
    assert row["bayes_std"][0] > 0.02


def test_blocks_recover_the_variance_of_a_correlated_curve():
    table = states_table(markov_states(np.array([0.4]), 6000, 0.85, np.random.default_rng(1)))
    truth = np.sqrt(0.24 / 6000 * 1.85 / 0.15)
    assert ad.bootstrap(table, resamples=2000, seed=1).sources["std"][0] == pytest.approx(
        truth, rel=0.25
    )
    assert (
        ad.bootstrap(table, correlated=False, resamples=2000, seed=1).sources["std"][0] < truth / 3
    )


def test_memory_is_bounded():
    rng = np.random.default_rng(0)
    data = curve(rng.random(5000) < 0.3, exposure=rng.uniform(1, 2, 5000))
    ad.bootstrap(curve([0, 1] * 9), seed=1)  # Imports are not the bootstrap's memory.
    tracemalloc.start()
    ad.bootstrap(data, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # All the indices at once would take 400 MB.
