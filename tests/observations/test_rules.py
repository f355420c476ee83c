import numpy as np
import pytest

import astroduty as ad

CURVE = {
    "mjd": [1, 2, 3, 4, 5],
    "flux": [0.3, 0.1, 2.0, 0.9, np.nan],
    "error": [0.1, 0.1, 1.0, np.nan, 0.1],
    "is_ul": [0, 0, 0, 1, 0],
    "ts": [9, 1, 4, 0, np.nan],
}


@pytest.mark.parametrize(
    ("rule", "states"),
    [
        ("detected", [1, 1, 1, 0]),
        ("sigma:3", [1, 0, 0, 0]),
        ("TS:4", [1, 0, 1, 0]),
        ("flux:0.3", [1, 0, 1, 0]),
        ("mean", [0, 0, 1, 0]),
        ("mean:0.3", [1, 0, 1, 0]),
    ],
)
def test_rules(rule, states, heard):
    assert ad.read_states(CURVE, rule=rule)["state"].tolist() == states
    assert heard.said("Dropped 1 point of source: no usable value")


@pytest.mark.parametrize(
    "rule", ["sigma", "sigma:-1", "sigma:nan", "flux:x", "detected:3", "bright", None]
)
def test_bad_rules(rule):
    with pytest.raises(ad.InputError, match="rule"):
        ad.count(CURVE, rule=rule)


def test_undecided_limits_are_reported_and_can_be_dropped(heard):
    assert ad.count(CURVE, rule="flux:1")["n_undecided"][0] == 0 and not heard.warnings
    assert ad.count(CURVE, rule="flux:0.5").loc[0, ["n_obs", "n_undecided"]].tolist() == [4, 1]
    assert heard.warned("--drop-undecided")
    assert ad.count(CURVE, rule="flux:0.5", drop_undecided=True)["n_obs"][0] == 3


def test_a_mean_says_what_it_was_taken_over_and_warns_of_a_wild_point(heard):
    assert ad.count(CURVE, rule="mean:2")["threshold"][0] == pytest.approx(1.6)
    assert heard.said("measured points only")
    ad.count({"flux": np.linspace(1, 5, 50)}, rule="mean")
    assert not heard.warned("wild")
    ad.count({"flux": [*np.linspace(1, 5, 50), 1e4]}, rule="mean")
    assert heard.warned("wild")


@pytest.mark.parametrize("rule", ["detected", "mean", "flux:9", "sigma:3"])
def test_nothing_but_limits_is_a_dc_of_zero(write, rule):
    counts = ad.count(write("mjd,flux,error\n1,<3,\n2,<4,\n"), rule=rule)
    assert counts.loc[0, ["n_obs", "n_on"]].tolist() == [2, 0]


def test_inactivity_duty_cycle_is_equation_2():
    curve = {"time": [1, 2, 3, 4], "state": [0, 1, 0, 1], "exposure": [1000, 3000, 400, 600]}
    row = ad.count(curve, inactive=True, min_exposure=900).iloc[0]
    assert (row["n_obs"], row["p_short"], row["counted"]) == (2, 0.2, "off")
    assert row["n_on"] / row["n_obs"] == 1000 / (5000 * (1 - 0.2))
    assert ad.count(curve)["n_on"][0] == 4 * 3600 / 5000
    assert ad.count(curve, weights="equal")["n_on"][0] == 2
    with pytest.raises(ad.InputError, match="need exposures"):
        ad.count({"time": [1], "state": [1]}, min_exposure=5)


def test_inactive_counts_are_flipped_once_at_most():
    counts = ad.count({"time": [1, 2, 3], "state": [1, 0, 0]})
    flipped = ad.count(counts, inactive=True)
    assert flipped["n_on"][0] == ad.count(flipped, inactive=True)["n_on"][0] == 2


def test_on_and_off_states_are_never_mixed(heard):
    assert ad.count({"n_obs": 100, "DC": 0.4, "IDC": 0.6}, inactive=True)["n_on"][0] == 60
    counts = {"n_obs": 20, "n_on": [1, 3, 8] * 20, "counted": "on"}
    on, off = (ad.fit_class(counts, method="exact", inactive=flag) for flag in (False, True))
    means = [ad.estimate(n_obs=5, n_on=1, prior=fit.prior).mean for fit in (on, off)]
    assert means[0] == pytest.approx(means[1], rel=1e-4) and heard.warned("mirrored")
    assert "catch it off" in ad.plan(prior=on.prior, inactive=True, catch=1).goals["goal"][0]
    with pytest.raises(ad.InputError, match="off state"):
        ad.compare_classes({"a": on, "b": off})
    with pytest.raises(ad.InputError, match="only one is inactive"):
        ad.estimate(n_obs=5, n_on=1, prior=ad.estimate(n_obs=9, n_on=8, inactive=True))


def test_a_period_removes_the_bias_of_uneven_coverage(heard):
    rng = np.random.default_rng(0)
    phase = np.concatenate([rng.uniform(0, 0.25, 600), rng.uniform(0, 1, 400)])
    curve = {"time": 55000 + 7.3 * (phase + rng.integers(0, 99, 1000)), "state": phase < 0.25}
    assert ad.count(curve)["n_on"][0] > 650
    assert ad.count(curve, period=7.3, epoch=55000)["n_on"][0] == pytest.approx(250, abs=12)
    assert not heard.warned("never observed")
    ad.count({name: values[phase < 0.6] for name, values in curve.items()}, period=7.3, epoch=55000)
    assert heard.warned("0.6–1.0 were never observed")


def test_the_state_table_gives_the_same_counts(write, cli, tmp_path):
    path = write("source,mjd,flux,error,exposure\n=b,2,9,1,100\na,1,1,1,300\n=b,1,1,1,50\n")
    direct = cli("count", path, "--rule", "sigma:3", "--states", tmp_path / "states.csv").out
    assert (tmp_path / "states.csv").read_text().startswith("source,time,state,exposure")
    assert direct.startswith("source,n_obs,n_on,rule")
    columns = ["source", "n_obs", "n_on", "rule"]
    assert ad.count(tmp_path / "states.csv")[columns].equals(ad.count(write(direct))[columns])
    assert ad.count(write(direct))["source"].tolist() == ["=b", "a"]
