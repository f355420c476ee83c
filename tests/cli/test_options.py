"""An option that is given either acts or is reported."""

import numpy as np
import pandas as pd
import pytest
import typer
from matplotlib.figure import Figure
from scipy.stats import beta

import astroduty as ad
from astroduty.api.choosing import Reading
from astroduty.cli import figures
from astroduty.cli.app import application
from astroduty.common.options import options_of

FLUX = np.random.default_rng(0).lognormal(0, 1, 40)
CURVE = pd.DataFrame({"mjd": 55000 + np.arange(40), "flux": FLUX, "error": 0.05})
INPUTS = {
    "curve": (CURVE, "--rule", "flux:1"),
    "detections": (CURVE, "--rule", "sigma:20"),
    "states": (pd.DataFrame({"time": CURVE["mjd"], "state": 1 * (FLUX > 1)}),),
    "counts": (pd.DataFrame({"source": ["a", "b"], "n_obs": 20, "n_on": [1, 5]}),),
}
VALUES = {
    **{"weights": "time", "min_exposure": 10, "bin": 3, "min_depth": 30, "blocks_p0": 0.3},
    **{"period": 7.3, "epoch": 3, "source_class": "x", "sources": "a", "start": 55010},
    **{"stop": 55020, "time_format": "tjd", "band": 2, "history": "yearly", "sheet": "x"},
    **{"flux_factor": 2, "columns": "time=9", "join": "absent.csv", "encoding": "utf-16"},
}
# These say what to do with a fault, and the inputs have none. Each input has its own rule.
PERMISSIONS = {"skip_unreadable", "blanks_as_limits", "as_read", "rule"}


@pytest.mark.parametrize("kind", INPUTS)
def test_every_option_of_reading_changes_what_is_printed(kind, write, capsys):
    table, *rule = INPUTS[kind]
    path, command = write(table.to_csv(index=False)), typer.main.get_command(application())
    states = path.with_name("states.csv")
    rule += ["--states", str(states)] * (kind != "counts")

    def printed(*flags):
        try:
            command.main(["count", str(path), *rule, *map(str, flags)], standalone_mode=False)
        except ad.InputError as error:
            return str(error)
        return *capsys.readouterr(), states.exists() and states.read_text()

    plain = printed()
    assert printed() == plain
    for each in options_of(Reading):
        if each.name not in PERMISSIONS:
            flags = [each.flag, VALUES[each.name]] if each.metavar else [each.flag]
            assert printed(*flags) != plain, each.flag


def test_an_option_that_acts_on_any_input_is_not_reported(write, heard):
    paths = [write("source,n_obs,dc\na,9,50\n", "a.csv"), write("source,n_obs,n_on\nb,9,2\n")]
    ad.count(paths, percent=True, encoding="latin-1")
    ad.estimate(n_obs=9, dc=50, percent=True)
    assert "option-unused" not in heard.codes()
    ad.estimate(n_obs=9, n_on=5, percent=True, sheet="x")
    assert heard.said("--percent has no effect") and heard.said("--sheet has no effect")


def test_options_of_the_models_that_cannot_act(heard):
    counts = {"mjd": CURVE["mjd"], "counts": np.round(5 * FLUX), "exposure": np.full(40, 10)}
    ad.estimate(counts, rule="flux:0.5", intrinsic=True, error_scale="fit")
    ad.fit_class(INPUTS["counts"][0], method="exact", target_accept=0.99)
    assert heard.said("--error-scale has no") and heard.said("--target-accept has no")
    assert not heard.said("fitted scale")


def test_a_flag_that_is_given_twice(cli):
    numbers = ("estimate", "--n-obs", 9, "--level", 0.5, "--level", 0.9)
    assert "--n-on is given more than once" in cli(*numbers, "--n-on", 1, "--n-on", 2).err
    assert "more than once" not in cli(*numbers, "--n-on", 1).err
    assert "two columns" in cli(*numbers, "--column", "dc=a", "--column", "dc=b", status=2).err


@pytest.mark.parametrize(("kind", "tails"), [("equal-tailed", [0.05, 0.95]), ("upper", [0, 0.9])])
def test_a_figure_shades_the_interval_that_is_printed(kind, tails, cli, monkeypatch):
    drawn: list[Figure] = []
    monkeypatch.setattr(figures, "save_figure", lambda figure, path: drawn.append(figure))
    flags = ("--level", "90%", "--interval", kind, "--plot", "unwritten.png")
    cli("estimate", "--n-obs", 20, "--n-on", 5, *flags)
    (shade,) = drawn[0].axes[0].collections
    x = shade.get_paths()[0].vertices[:, 0]
    assert shade.get_label() == "90 %"
    assert [x.min(), x.max()] == pytest.approx(100 * beta.ppf(tails, 6, 16), abs=0.5)


def test_bins_that_are_left_whole_are_not_recorded_as_shorter(heard):
    stop = 55000 + np.cumsum([30, 2, 100, 0.5, 60])
    blocks = {"mjd_start": np.append(55000, stop[:-1]), "mjd_stop": stop, "rate": FLUX[:5]}
    row = ad.count(blocks, rule="flux:1", bin=1).iloc[0]
    assert np.isnan(row["bin_days"]) and "binned" not in row and "bins-left-whole" in heard.codes()
    assert ad.count(CURVE, rule="flux:1", bin=2)["bin_days"][0] == 2
