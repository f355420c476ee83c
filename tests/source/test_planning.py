import numpy as np
import pytest
from scipy import stats
from simulated import typical_class

import astroduty as ad
from astroduty.source.planning import Campaign, campaign_of


def test_prediction_is_beta_binomial():
    ours, theirs = (
        ad.estimate(n_obs=20, n_on=3.5, prior=(2, 3)).predict(40),
        stats.betabinom(40, 5.5, 19.5),
    )
    assert ours.pmf() == pytest.approx(theirs.pmf(np.arange(41)))
    assert (ours.mean, ours.std, ours.p_any) == pytest.approx(
        (theirs.mean() / 40, theirs.std() / 40, theirs.sf(0))
    )
    assert ours.interval(0.9) == pytest.approx(np.array(theirs.interval(0.9)) / 40)


def test_prediction_under_a_class_prior_matches_simulation():
    posterior = ad.estimate(
        n_obs=5, n_on=[1, 4], prior=ad.fit_class(typical_class(12), method="exact").prior
    )
    future = np.random.default_rng(0).binomial(6, posterior.sample(40_000, seed=1))
    simulated = np.array([np.bincount(column, minlength=7) for column in future.T]) / 40_000
    assert posterior.predict(6).pmf() == pytest.approx(simulated, abs=0.008)
    assert stats.binom.pmf(np.arange(7), 6, posterior.mean[1]) != pytest.approx(
        simulated[1], abs=0.02
    )


@pytest.mark.parametrize("prior", ["flat", "3fgl-bll-detected"])
def test_campaigns_reach_their_goals_as_often_as_promised(prior):
    known = {"n_obs": 20, "n_on": 3, "prior": prior}
    for_width, for_catch = ad.plan(
        **known, width=0.12, level=0.9, catch=4, assurance=0.8
    ).goals.itertuples()
    dc, rng = ad.estimate(**known).sample(20_000, seed=1), np.random.default_rng(2)

    def narrow(n_more):
        low, high = ad.estimate(
            n_obs=20 + n_more, n_on=3 + rng.binomial(n_more, dc), prior=prior
        ).interval(0.9)
        return np.mean(high - low <= 0.12)

    def caught(n_more):
        return np.mean(rng.binomial(n_more, dc) >= 4)

    for goal, success in ((for_width, narrow), (for_catch, caught)):
        assert goal.probability >= 0.8
        assert success(goal.n_more) == pytest.approx(goal.probability, abs=0.012)
        assert success(int(0.85 * goal.n_more)) < 0.78


def test_plan_averages_over_the_prior():
    # Under a flat prior, P(none in n) = 1 / (n + 1). Plugging in DC = 0.5 would say 7.
    assert ad.plan(catch=1, assurance=0.99).goals["n_more"][0] == 99


def test_goals_already_met_and_out_of_reach(heard):
    assert ad.plan(n_obs=1000, n_on=10, width=0.1).goals["n_more"][0] == 0
    goals = ad.plan(prior=(0.01, 5), catch=1, width=1e-9, level=0.99).goals
    assert goals["n_more"].isna().all() and goals["probability"][1] < 0.2
    assert heard.warned("Out of reach")


def test_what_a_prior_is_worth():
    assert ad.plan(prior=(2, 8), n_obs=5, n_on=1).prior_worth == 10
    assert ad.plan(
        prior=ad.fit_class(typical_class(3000), method="exact").prior, robust=False
    ).prior_worth == pytest.approx(10, rel=0.08)


@pytest.mark.parametrize(("level", "goal"), [(0.6827, 0.03), (0.9973, 0.1), (0.95, 0.05)])
@pytest.mark.parametrize("share", [0.0, 0.06, 0.4])
def test_the_widths_on_cells_are_those_of_the_mixture(level, goal, share):
    states = np.repeat(np.random.default_rng(0).random(40) < share, 3).astype(int)
    campaign = campaign_of(ad.estimate({"mjd": 60000 + np.arange(120), "state": states}), 0)
    size, on = np.geomspace(1, 1e4, 60), max(share, 0.01)
    counts = on * size, (1 - on) * size
    exact = Campaign.widths_after(campaign, level, goal)(*counts)
    near = np.abs(np.log(exact / goal)) < 0.5
    assert near.any()
    assert campaign.widths_after(level, goal)(*counts)[near] == pytest.approx(exact[near], 2e-3)
    # The control: cells that were meant for a far wider goal.
    assert campaign.widths_after(level, 20 * goal)(*counts) != pytest.approx(exact, 2e-3)
