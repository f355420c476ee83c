import json

import numpy as np
import pandas as pd
import pytest

import astroduty as ad
from astroduty.observations.conditions import compare_conditions, conditions_of, describe_counting


def measured(true, error, seed=0, n_sources=1):
    index = np.arange(len(true))
    flux = true + error * np.random.default_rng(seed).normal(size=len(true))
    source, day = index % n_sources, index // n_sources
    return pd.DataFrame({"source": source, "mjd": 55000 + day, "flux": flux, "error": error})


@pytest.mark.parametrize("fraction", [0, 0.05])
def test_the_cut_keeps_the_deep_images_whatever_they_measured(fraction):
    rng = np.random.default_rng(1)
    true, sky = (rng.random(400) < 0.2) * rng.uniform(50, 900, 400), rng.choice([1, 9], 400)
    curve = measured(true, np.hypot(sky, fraction * true))
    kept = np.isin(curve["mjd"], ad.read_states(curve, rule="flux:10", min_depth=5)["time"])
    assert kept[true == 0].tolist() == (sky[true == 0] == 1).tolist()
    assert np.mean(true[kept] > 0) == pytest.approx(np.mean(true > 0), abs=0.04)
    if fraction:
        assert not np.any(true[curve["error"] <= 2] > 0)  # A cut on the errors keeps no flare.
    else:
        assert kept.tolist() == (sky == 1).tolist()


def test_the_cut_judges_a_limit_by_its_value(write):
    path = write("mjd,flux,error\n55001,<3,\n55002,<30,\n55003,3.1,1\n55004,31,10\n55005,9,1\n")
    states = ad.read_states(path, rule="flux:6", min_depth=3)
    assert (states["time"] - 55000).tolist() == [1, 3, 5]


def test_the_cut_says_when_it_drops_the_flares(heard):
    true = np.r_[np.zeros(100), np.full(30, 80.0), 1e4]
    ad.count(measured(true, np.where(true == 80, 9.0, 1.0)), rule="flux:10", min_depth=5)
    assert "depth-cut-drops-flares" in heard.codes()


@pytest.mark.parametrize("cut", [{"drop_undecided": True}, {"min_depth": 3}])
@pytest.mark.parametrize("kind", ["depth", "fit"])
def test_a_cut_leaves_out_shallow_detections_with_the_shallow_limits(cut, kind):
    rng = np.random.default_rng(3)
    on, sky = rng.random(600) < 0.5, rng.choice([1.0, 4], 600)
    curve = measured(15.0 * on, sky)
    sigmas = np.maximum(curve["flux"] / sky, 0)
    is_limit = sigmas < (3 if kind == "depth" else 2)
    limit = sky * (3 if kind == "depth" else sigmas + 2)
    curve = curve.assign(flux=curve["flux"].mask(is_limit, limit), ul=is_limit)
    curve = curve.assign(error=curve["error"].mask(is_limit), ts=sigmas**2 * (kind == "fit"))
    states = ad.read_states(curve, rule="flux:5", **cut)
    assert states["state"].tolist() == on[sky == 1].tolist()
    decided = curve[~is_limit | (limit < 5)]
    assert np.mean(~decided["ul"]) > 0.6  # Without the shallow limits alone.


def test_the_ulx_keeps_its_dc_without_its_undecided_limits(shared):
    path = shared / "data" / "swift_xrt" / "NAME_NGC_5907_ULX,curve_nosys_join.csv"
    for cut in ({}, {"drop_undecided": True}, {"min_depth": 3}):
        states = ad.read_states(path, rule="flux:0.005", **cut)
        assert states["state"].mean() == pytest.approx(0.53, abs=0.04)


def test_a_cut_that_could_drop_only_limits_is_refused(write):
    path = write("mjd,flux\n55001,<3\n55002,<30\n55003,9\n")
    with pytest.raises(ad.InputError, match="would drop only limits"):
        ad.count(path, rule="flux:6", drop_undecided=True)


@pytest.mark.parametrize("form", ["counts", "rate", "rate and exposure"])
@pytest.mark.parametrize(("scatter", "background"), [(0, 0), (0.8, 0), (0.8, 1)])
def test_the_cut_does_not_look_at_faint_counts(form, scatter, background):
    rng = np.random.default_rng(4)
    on, exposure = rng.random(1500) < 0.2, 1000 * rng.lognormal(0, scatter, 1500)
    expected = background * exposure / 1000
    counts = rng.poisson(np.where(on, 12, 0.3) * exposure / 1000 + expected)
    rates = {"rate": (counts - expected) / exposure, "error": np.sqrt(counts) / exposure}
    table = {
        "counts": {"counts": counts, "background": expected, "exposure": exposure},
        "rate": rates,
        "rate and exposure": rates | {"exposure": exposure},
    }[form] | {"mjd": 55000 + np.arange(1500)}
    states = ad.read_states(table, rule="flux:0.005", min_depth=3)
    assert states["state"].mean() == pytest.approx(0.2, abs=0.03)
    kept = np.isin(table["mjd"], states["time"])
    if scatter and form != "rate":
        assert exposure[kept].min() > exposure[~kept].max()
    else:
        assert kept.all()


def test_the_cut_needs_a_threshold_and_errors():
    table = {"mjd": [55001, 55002], "flux": [1, 2]}
    for rule, reason in (("sigma:3", "threshold in flux"), ("flux:1", "needs errors")):
        with pytest.raises(ad.InputError, match=reason):
            ad.count(table, rule=rule, min_depth=3)


@pytest.mark.parametrize(("rule", "level"), [("sigma:3", 6), ("ts:25", 10), ("detected", 8)])
def test_a_detection_rule_records_its_flux_threshold(rule, level):
    flux, error = np.array([0, 1, 8, 500, 600, 700]), np.array([2, 2, 2, 20, 20, 20])
    table = {"flux": flux, "error": error, "ts": (flux / error) ** 2, "is_ul": flux < 8}
    assert ad.count(table, rule=rule)["effective_threshold"][0] == pytest.approx(level)


def test_depth_that_varies_along_a_curve_is_reported_where_it_matters(heard):
    rng = np.random.default_rng(2)
    true, error = rng.lognormal(0.3, 1, 800), rng.lognormal(0, 0.7, 800)
    ad.count(measured(true, np.ones(800)), rule="sigma:3")
    ad.count(measured(100.0 * (true > 3), error), rule="sigma:3")
    assert "depth-varies" not in heard.codes()
    ad.count(measured(true, error), rule="sigma:3")
    assert "depth-varies" in heard.codes()


def test_aql_x1_is_on_more_often_on_its_best_days(shared, heard):
    ad.count(shared / "data" / "swift_bat" / "AqlX-1.lc.fits", rule="sigma:3")
    assert heard.warned("14.6 % of the best") and heard.warned("3.9 % of the worst")


@pytest.mark.parametrize(
    ("first", "second", "codes"),
    [
        ({}, {"error": 1.1}, []),
        ({}, {"error": 2}, ["depths-differ"]),
        ({"rule": "flux:3"}, {"rule": "flux:3", "error": 2}, []),
        ({"rule": "mean:2"}, {"rule": "above:2mean"}, []),
        ({"rule": "mean:2"}, {"rule": "mean:3"}, ["conditions-differ"]),
        ({"rule": "flux:3", "bin": 1}, {"rule": "flux:3", "bin": 7}, ["bins-differ"]),
        ({"rule": "flux:3"}, {"rule": "flux:3", "blocks": True}, ["methods-differ"]),
        ({}, {"weights": "time"}, []),
    ],
)
def test_conditions_are_compared(first, second, codes):
    def conditions(error=1, rule="sigma:3", **options):
        table = measured(np.ones(200), np.full(200, error), n_sources=10)
        return json.loads(json.dumps(conditions_of(ad.count(table, rule=rule, **options))))

    found = compare_conditions(conditions(**first), conditions(**second))
    assert [finding.code for finding in found] == codes and all(map(str, found))


def test_each_sources_bin_length_is_taken_from_its_edges(heard):
    days = np.r_[np.full(20, 1), np.full(19, 7), 3, np.arange(1, 21)]
    stop = 55000 + np.cumsum(days)
    table = {"source": np.repeat(list("abc"), 20), "mjd_start": stop - days, "mjd_stop": stop}
    counts = ad.count(table | {"flux": days}, rule="flux:2")
    np.testing.assert_array_equal(counts["bin_days"], [1, 7, np.nan])
    assert heard.said("The bins of c differ")


def test_the_methods_say_each_step():
    options = {"bin": 2, "min_depth": 3, "blocks": True, "weights": "time"}
    counts = ad.count(measured(np.full(50, 9), np.ones(50)), rule="above:mean+2std", **options)
    text = " ".join(describe_counting(counts))
    for words in ("bins of 2 d", "3 sigma", "Scargle", "plus 2 times its standard", "midpoints"):
        assert words in text
