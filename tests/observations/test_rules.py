import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import median_abs_deviation

import astroduty as ad
from astroduty.observations.conditions import describe_counting
from astroduty.observations.rules import RULES, Rule, ThresholdRule, rule_forms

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
    assert "undecided-limits" in heard.codes()
    # The detection at 2 ± 1 is as shallow as the limit.
    states = ad.read_states(CURVE, rule="flux:0.5", drop_undecided=True)
    assert states["time"].tolist() == [1, 2]


def test_a_mean_warns_of_a_wild_point(heard):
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
    with pytest.raises(ad.InputError, match="needs exposures"):
        ad.count({"time": [1], "state": [1]}, min_exposure=5)


def test_inactive_counts_are_flipped_once_at_most():
    counts = ad.count({"time": [1, 2, 3], "state": [1, 0, 0]})
    flipped = ad.count(counts, inactive=True)
    assert flipped["n_on"][0] == ad.count(flipped, inactive=True)["n_on"][0] == 2


def test_the_effective_share_is_flipped_with_the_counts():
    counts = {"n_obs": [50], "n_on": [10], "n_eff": [8], "dc_eff": [0.3], "counted": ["on"]}
    counts["dc_of"] = ["long-run"]
    on, off = (
        ad.estimate(counts, correlated=True, prior=(1, 1), inactive=flag).mean
        for flag in (False, True)
    )
    assert (on[0], off[0]) == pytest.approx((0.34, 0.66))


def test_on_and_off_states_are_never_mixed(heard):
    assert ad.count({"n_obs": 100, "DC": 0.4, "IDC": 0.6}, inactive=True)["n_on"][0] == 60
    counts = {"n_obs": 20, "n_on": [1, 3, 8] * 20, "counted": "on"}
    on, off = (
        ad.fit_class(counts, method="exact", selected=0, inactive=flag) for flag in (False, True)
    )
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


FLUXES = np.array([1.0, 2, 2, 3, 4, 6, 17])


@pytest.mark.parametrize(
    ("terms", "threshold"),
    [
        ("1.5mean", 7.5),
        ("Mean + 1.5 std + error", 5 + 1.5 * FLUXES.std(ddof=1) + 0.5),
        ("median+2mad", 3 + 2 * median_abs_deviation(FLUXES, scale="normal")),
        ("median+1mag", 3 * 10**0.4),
        ("1e-1peak+1e+0error", 2.2),
    ],
)
def test_thresholds_from_a_sources_own_statistics(terms, threshold):
    table = {"source": ["a"] * 7 + ["b"] * 7, "flux": np.r_[FLUXES, 9 * FLUXES]}
    counts = ad.count(table | {"error": np.repeat([0.5, 4.5], 7)}, rule=f"above:{terms}")
    np.testing.assert_allclose(counts["threshold"], [threshold, 9 * threshold])
    assert counts["n_on"].tolist() == [np.sum(threshold <= FLUXES)] * 2
    assert counts["energy_fraction"][0] == pytest.approx(FLUXES[threshold <= FLUXES].sum() / 35)
    rule = Rule.parse(f"above:{terms}")
    assert Rule.parse(str(rule)) == rule
    if "error" not in terms:
        sharp = {"mjd": np.arange(7.0), "flux": FLUXES, "error": 1e-9}
        true = ad.estimate(sharp, rule=rule, intrinsic=True, correlated=False)
        assert true.mean == pytest.approx((np.sum(threshold <= FLUXES) + 1) / 9, abs=1e-6)


@pytest.mark.parametrize("terms", ["", "mean+3sigma", "mean-std", "mean+", "2"])
def test_a_wrong_term_is_answered_with_the_right_ones(terms):
    with pytest.raises(ad.InputError, match="mean, median, quiescent, peak, std, mad, error"):
        Rule.parse(f"above:{terms}")


def test_a_deficit_is_no_detection(heard):
    table = {"flux": [8, -3.3, 1], "error": [1, 1, 1], "ts": [64, 10.9, 1]}
    assert ad.read_states(table, rule="ts:9")["state"].tolist() == [1, 0, 0]
    assert {"deficit", "energy-fraction-over-one"} <= set(heard.codes())


def test_limits_bracket_the_energy_fraction(write):
    row = ad.count(write("mjd,flux\n55001,6\n55002,2\n55003,<4\n"), rule="flux:5").iloc[0]
    assert (row["energy_fraction"], row["energy_fraction_low"]) == (0.75, 0.5)


def test_labels(heard):
    table = {"mjd": 55000 + np.arange(5), "state": ["V", " pv", "NV", "", "v"]}
    assert ad.read_states(table, rule="is:v, PV")["state"].tolist() == [1, 1, 0, 1]
    assert heard.said("count as off: NV")
    with pytest.raises(ad.InputError, match="no state is labelled variable"):
        ad.count(table, rule="is:variable")
    assert ad.count(table, rule="is:variable", as_read=True)["n_on"][0] == 0


def test_magnitudes_are_spoken_of_as_magnitudes():
    table = {"mjd": 55000 + np.arange(5), "mag": [19, 19, 19.1, 17.9, 17], "mag_err": [0.1] * 5}
    for rule, threshold in (("flux:17.9mag", 17.9), ("above:median+1mag", 18)):
        row = ad.count(table, rule=rule).iloc[0]
        assert row[["n_on", "threshold", "threshold_unit"]].tolist() == [2, threshold, "mag"]
    assert ad.episodes(table, rule=rule)["peak_magnitude"][0] == pytest.approx(17)
    assert ad.scan(table, rule="flux", at=[17.5, 19.05])["dc"].tolist() == [0.2, 0.8]
    assert ad.scan(table, rule="above:median+mag", at=[1, 1.5])["dc"].tolist() == [0.4, 0.2]
    ax = ad.plots.light_curve(table, rule=rule, ax=Figure().add_subplot())
    assert ax.yaxis_inverted() and min(ax.get_ylim()) < 17 < 19.1 < max(ax.get_ylim())
    with pytest.raises(ad.InputError, match="flux:18mag"):
        ad.count(table, rule="flux:18")


def test_one_magnitude_is_not_one_threshold_in_two_bands(write, heard):
    paths = [
        write(f"mjd,mag,filter\n55001,18,{band}\n55002,19,{band}\n", f"{band}.csv") for band in "gr"
    ]
    ad.count(paths, rule="above:median+1mag")
    assert "threshold-across-bands" not in heard.codes()
    ad.count(paths, rule="flux:18mag")
    assert heard.warned("different bands (g, r)")


def test_a_new_rule_is_one_class():
    class Quantile(ThresholdRule):
        form, example, help, is_relative = "quantile:Q", "quantile:0.9", "a high flux", True

        def describe(self):
            return f"it was above its quantile {self.value}"

        def threshold(self, sample):
            return np.quantile(sample.flux, [self.value])

    try:
        counts = ad.count({"flux": FLUXES}, rule="quantile:0.8")
        assert counts["n_on"][0] == 2 and "quantile:Q" in rule_forms()
        assert "above its quantile 0.8" in next(describe_counting(counts))
    finally:
        del RULES[Quantile.name]
