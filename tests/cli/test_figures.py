"""--plot."""

import numpy as np
import pandas as pd
import pytest

import astroduty as ad
from astroduty.cli import figures


@pytest.fixture
def drawn(monkeypatch):
    """The figures that a command would save."""
    saved = []
    monkeypatch.setattr(figures, "save_figure", lambda figure, path: saved.append(figure))
    return saved


@pytest.fixture
def curves(write):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "source": np.repeat([r"$\bad{$", *"abcdefg"], 20),
            "mjd": 60000 + np.tile(np.arange(20), 8),
            "flux": rng.uniform(1, 9, 160),
            "is_limit": rng.random(160) < 0.2,
        }
    )
    return write(table.to_csv(index=False))


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize("command", ["estimate", "count", "episodes", "fit --method exact"])
def test_a_curve_stands_beside_its_posterior(command, curves, cli, drawn):
    chosen = ["--source", "a", "--source", "b"]
    cli(
        *command.split(),
        curves,
        "--rule",
        "flux:5",
        *chosen,
        "--no-correlated",
        "--plot",
        "figure.png",
    )
    curve, posterior = map(lines, drawn[0].axes[-2:])
    last = pd.read_csv(curves).query("source == 'b'")
    on = last[(last["flux"] >= 5) & ~last["is_limit"]]
    assert curve["on"].get_xdata().tolist() == on["mjd"].tolist()
    assert len(curve["limit (off)"].get_xdata()) == last["is_limit"].sum()
    assert curve["threshold"].get_ydata()[0] == 5
    assert posterior["observed"].get_xdata()[0] == pytest.approx(100 * len(on) / 20)


def test_one_outburst_is_drawn_as_weak_evidence(write, cli, drawn):
    flux = np.where(np.arange(1000) // 100 == 4, 900, -1)
    path = write(pd.DataFrame({"mjd": 60000 + np.arange(1000), "flux": flux}).to_csv(index=False))
    cli("episodes", path, "--rule", "flux:5", "--plot", "figure.png")
    curve, posterior = drawn[0].axes
    band = posterior.collections[0].get_paths()[0].vertices[:, 0]
    assert np.ptp(band) > 15  # Counting days would give 2 points.
    assert curve.get_yscale() == "asinh"


def test_count_draws_the_posterior_of_what_it_counted(write, cli, drawn):
    flux = np.random.default_rng(2).normal(1, 1, 200)  # Steady, so no true flux is above 2.
    table = pd.DataFrame({"mjd": 60000 + np.arange(200), "flux": flux, "error": 1})
    cli("count", write(table.to_csv(index=False)), "--rule", "flux:2", "--plot", "figure.png")
    dc, density = lines(drawn[0].axes[1])["posterior"].get_data()
    assert dc[density.argmax()] == pytest.approx(100 * np.mean(flux >= 2), abs=0.5)


def test_a_figure_says_what_it_leaves_out(curves, cli, drawn):
    done = cli("count", curves, "--rule", "detected", "--plot", "figure.png")
    assert "first 6 of 8 sources" in done.err and len(drawn[0].axes) == 12


def test_a_scan_is_drawn_with_its_band(curves):
    table = ad.scan(curves, rule="flux", at=[6, 2, 4], sources="a", correlated=False)
    ax, rows = ad.plots.scan(table), table.sort_values("threshold")
    assert ax.lines[0].get_ydata().tolist() == (100 * rows["dc"]).tolist()
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == 100 * rows["high_0.9545"].max()


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        ("estimate --n-obs 9 --n-on 0", "a.png", b"\x89PNG"),
        ("scan {} --rule flux", "a.PDF", b"%PDF"),
        ("episodes {} --rule flux:99 --source $\\bad{{$", "a.svg", b"<?xml"),
    ],
)
def test_the_file_is_written(command, name, start, curves, cli, tmp_path):
    cli(*[word.format(curves) for word in command.split()], "--plot", tmp_path / name, "--json")
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_bad_name_is_refused_before_any_work(cli):
    assert "must end in .png" in cli("fit", "absent.csv", "--plot", "a.txt", status=2).err
