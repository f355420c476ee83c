import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from matplotlib.figure import Figure

import astroduty as ad
from astroduty.io import reading


@pytest.fixture(scope="module")
def curves():
    rng = np.random.default_rng(1)
    flux = np.repeat(rng.lognormal(1, 1, 120), 5) + rng.normal(0, 0.5, 600)
    return pd.DataFrame(
        {
            "source": np.repeat(["b", "a"], 300),
            "mjd": 60000 + np.tile(np.arange(300), 2),
            "flux [mJy]": flux,
            "error": 0.5,
            "exposure": rng.uniform(500, 1500, 600),
        }
    )


@pytest.mark.parametrize("kind", ["flux", "mean", "sigma"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inactive": True, "start": 60050},
        pytest.param({"correlated": True}, marks=pytest.mark.slow),
    ],
)
def test_each_point_is_what_estimate_gives(curves, kind, options):
    table = ad.scan(curves, rule=kind, at=[1, 2.5], **options)
    assert table["source"].tolist() == ["b", "b", "a", "a"]
    for threshold, points in table.groupby("threshold"):
        alone = ad.estimate(curves, rule=f"{kind}:{threshold}", **options).summary()
        columns = ["n_obs", "dc", "mean", "low_0.9545", "high_0.9545"]
        assert points[columns].to_numpy().tolist() == alone[columns].to_numpy().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"seed": 1}, {"correlated": True}])
def test_an_intrinsic_point_is_what_estimate_gives(curves, more):
    options = {"intrinsic": True, "sources": "a", "stop": 60060, **more}
    table = ad.scan(curves, rule="flux", at=[2, 3], **options)
    assert table["mean"][1] == ad.estimate(curves, rule="flux:3", **options).mean[0]
    assert (
        table["mean"][1]
        != ad.scan(curves, rule="flux", at=3, sources="a", stop=60060, intrinsic=False)["mean"][0]
    )


@pytest.mark.slow
def test_the_spans_band_is_drawn_with_the_long_run_one():
    curve = {"mjd": 55000 + np.arange(200), "flux": np.sin(np.arange(200) / 5)}
    table = ad.scan(curve, rule="flux", at=[0, 0.5], correlated=True)
    bands = ad.plots.scan(table).collections
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in bands]
    assert tops == pytest.approx(100 * table[["high_0.6827", "span_high_0.6827"]].max().to_numpy())


def test_up_to_15_sources_are_named_and_more_are_drawn_by_class():
    flux = np.repeat(np.arange(16) // 2, 10) + np.tile(np.arange(10.0), 16)
    source = np.repeat(np.arange(16), 10)
    data = {"source": source, "flux": flux, "class": np.where(source < 6, "faint", "bright")}
    table = ad.scan(data, rule="flux", at=[5, 10])
    ax = ad.plots.scan(table)
    medians = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert medians["faint (6)"] == [60, 10] and medians["bright (10)"] == [100, 50]
    ax = ad.plots.scan(table[:30])
    named = [text.get_text() for text in ax.get_legend().texts]
    assert (len(named), named[0], ax.get_yscale()) == (15, "14", "log")


def test_the_data_are_read_once(curves, monkeypatch):
    calls, original = [], reading.read_inputs
    monkeypatch.setattr(reading, "read_inputs", lambda *a: calls.append(a) or original(*a))
    assert len(ad.scan(curves, rule="flux")) > 10 and len(calls) == 1


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-11, 0), (1, 1000)])
def test_the_usual_thresholds_span_the_data(curves, scale, offset):
    flux = (curves["flux [mJy]"] + offset) * scale
    data = {"mjd": 60000 + np.arange(600), "flux": flux}
    table = ad.scan(data, rule="flux")
    assert 5 <= len(table) <= 16 and table["threshold"].is_monotonic_increasing
    assert table["dc"].iloc[0] > 0.6 and 0 < table["dc"].iloc[-1] < 0.1


@pytest.mark.parametrize(
    ("rule", "at"),
    [("flux", "0.002Jy,0.004Jy"), ("flux:Jy", [0.002, 0.004]), ("flux", [2, 4] * u.mJy)],
)
def test_thresholds_with_units(curves, rule, at):
    plain = ad.scan(curves, rule="flux", at=[2, 4])
    assert ad.scan(curves, rule=rule, at=at)["n_on"].tolist() == plain["n_on"].tolist()


@pytest.mark.parametrize("function", [ad.count, ad.episodes])
def test_a_forgotten_unit_is_questioned(function, heard):
    aql = ad.load_example("aql-x-1")
    for rule in ("flux:0.1", "flux:0", "flux:9Crab"):
        function(aql, rule=rule)
    assert not heard.warned("bare number")
    function(aql, rule="flux:50")
    function(aql, rule="flux:1e-10")
    assert heard.warned("flux:50 is far above") and heard.warned("flux:1e-10 is far below")


def test_a_finding_is_given_once(curves, heard):
    ad.scan(curves, rule="flux")
    assert sum("Models used" in text for text in heard.notices) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "needs --rule"),
        ({"rule": "sigma:3"}, "no number"),
        ({"rule": "detected"}, "needs --rule"),
        ({"rule": "sigma", "at": "3,x"}, "not 'x'"),
        ({"rule": "mean", "at": [0]}, "above 0"),
        ({"rule": "flux", "at": "1,2mJy"}, "one unit"),
        ({"rule": "flux", "at": []}, "needs values"),
        ({"rule": "ts"}, "test statistic"),
    ],
)
def test_refusals(curves, keywords, message):
    with pytest.raises(ad.InputError, match=message):
        ad.scan(curves, **keywords)


def test_states_and_counts_have_no_threshold(curves):
    with pytest.raises(ad.InputError, match="no fluxes"):
        ad.scan(ad.read_states(curves, rule="flux:2").iloc[:, :4], rule="flux", at=[1, 3])
    with pytest.raises(ad.InputError, match="holds counts"):
        ad.scan(ad.count(curves, rule="flux:2"), rule="flux")


def test_the_command(curves, write, cli):
    path = write(curves.to_csv(index=False))
    first, _ = cli("scan", path, "--rule", "mean", "--at", "1,2", "--json").json["sources"]
    alone = cli("estimate", path, "--rule", "mean:2", "--json").json["sources"][0]
    assert first["source"] == "b" and [point["threshold"] for point in first["curve"]] == [1, 2]
    assert all(first["curve"][1][key] == alone[key] for key in ("dc", "mean", "intervals"))
    assert "sigma:3" in cli("scan", path, "--rule", "sigma").out


def test_a_class_has_a_real_fit_at_each_threshold(cli, write):
    rng = np.random.default_rng(1)
    level = np.repeat(rng.lognormal(np.repeat([1, 0], 15), 0.5), 20)
    data = pd.DataFrame({"source": np.repeat(np.arange(30), 20), "flux": rng.exponential(level)})
    data["kind"] = np.repeat(["z", "a"], 300)
    table = ad.scan(data, rule="flux", at=[3, 1], by="kind")
    fit = ad.fit_class(data[data["kind"] == "a"], rule="flux:3", method="exact", seed=1)
    assert table[["class", "threshold"]].to_numpy().tolist() == [
        [name, at] for name in "za" for at in (3, 1)
    ]
    wanted = fit.summary().loc["mean"]
    assert table.loc[2, wanted.index].tolist() == pytest.approx(wanted.tolist(), abs=1e-3)
    ax = ad.plots.scan(table, ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_legend().texts][:2] == ["z (15)", "a (15)"]
    assert ax.lines[1].get_ydata().tolist() == (100 * table["median"][[3, 2]]).tolist()

    arguments = ("scan", write(data.to_csv(index=False)), "--rule", "flux", "--at", "3")
    document = cli(*arguments, "--by", "kind", "--json").json
    assert document["sources"] == cli(*arguments, "--json").json["sources"]
    assert document["classes"][1]["curve"][0]["mean"]["median"] == table["median"][2]
    assert "Class mean (%)" in cli(*arguments, "--fit").out
    assert "Leave out --prior" in cli(*arguments, "--fit", "--prior", "1,2", status=2).err
