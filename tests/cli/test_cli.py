import subprocess
import sys

import pytest
from simulated import typical_class

import astroduty as ad

LEVELS = ["0.6827", "0.9545", "0.9973"]


def test_estimate_json(cli):
    run = cli("estimate", "--n-obs", 77, "--dc", "67.2%", "--predict", 10, "--json")
    assert run.json == cli("estimate", "--n-obs", 77, "--dc", 0.672, "--predict", 10, "--json").json
    (source,) = run.json["sources"]
    assert (source["n_obs"], source["n_on"], source["mean"]) == pytest.approx(
        (77, 51.744, 0.668), abs=5e-4
    )
    assert source["intervals"]["0.9545"] == pytest.approx([0.558, 0.768], abs=5e-4)
    assert list(source["predicted"]["intervals"]) == LEVELS and run.json["warnings"] == []


def test_levels_and_kinds(cli):
    source = cli(
        "estimate", "--n-obs", 30, "--n-on", 0, "--level", "95%", "--interval", "upper", "--json"
    ).json["sources"][0]
    assert source["intervals"] == {"0.95": [0, pytest.approx(1 - 0.05 ** (1 / 31))]}
    assert cli("estimate", "--n-obs", 0, "--n-on", 0, "--json").json["sources"][0]["dc"] is None


def test_earlier_results_read_back_do_not_pass_for_new_ones(cli, write):
    path = write("source,n_obs,n_on,low_0.9,high_0.9,shrinkage\na,10,2,0.1,0.4,0.5\n")
    assert "90%" not in cli("estimate", path).out
    assert {"input_low_0.9", "input_shrinkage"} <= cli("estimate", path, "--json").json["sources"][
        0
    ].keys()


def test_the_inputs_own_intervals_stay_its_columns(cli, write):
    path = write("source,n_obs,n_on,rate,rate_low_0.9,rate_high_0.9\na,10,2,3,1,4\n")
    (source,) = cli("estimate", path, "--json").json["sources"]
    assert [float(source[name]) for name in ("rate", "rate_low_0.9")] == [3, 1]


def test_names_stay_text_in_the_terminal(cli, write):
    run = cli("estimate", write("source,n_obs,n_on\n[red]a[/x]\x1b[2J,5,0\n"))
    assert r"[red]a[/x]\x1b[2J" in run.out and "\x1b" not in run.out + run.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("estimate --n-obs 77 --dc 67.2", "67.2%"),
        ("estimate --n-obs 5 --dc half", "must be a number"),
        ("estimate --n-obs 5 --n-on 1 --level 95", "give 0.95"),
        ("estimate --n-obs 5 --n-on 1 --predict 0", "whole number"),
        ("estimate --n-obs 5 --n-on 1 --correlated", "no times"),
        ("estimate --n-obs 5 --n-on 1 --column flux", "ROLE=NAME"),
        ("estimate", "--n-obs"),
        ("estimate missing.csv", "missing.csv: no such file"),
        ("fit", "INPUT"),
        ("fit x.csv --method mcmc", "one of nuts"),
        ("fit x.csv --seed -1", "seed"),
        ("plan --width 10", "give 0.1"),
        ("plan --catch 1 --correlated", "--cadence"),
        ("bootstrap --n-obs 5 --n-on 1 --sizes a", "--sizes"),
    ],
)
def test_bad_usage_exits_with_2(cli, arguments, cause):
    run = cli(*arguments.split(), status=2)
    assert cause in run.err and not run.out


def test_an_input_is_never_overwritten(cli, write):
    path = write("source,n_obs,n_on\na,5,1\nb,6,3\n", "sources.csv")
    assert "also an input" in cli("count", path, "--out", path, status=2).err
    assert "also an input" in cli("fit", path, "--out", path.parent, status=2).err
    assert "a folder is needed" in cli("fit", path, "--out", path, status=2).err
    assert path.read_text().endswith("b,6,3\n")


def test_fit_by_class(cli, tmp_path):
    counts = typical_class(121).assign(kind=["../a"] * 60 + ["..?a"] * 60 + ["lone"])
    ad.write_table(counts, tmp_path / "counts.csv")
    arguments = [
        "fit",
        tmp_path / "counts.csv",
        "--by",
        "kind",
        "--method",
        "exact",
        "--seed",
        1,
        "--above",
        "30%",
        "--predictive",
    ]
    run = cli(*arguments, "--out", tmp_path / "out", "--no-report", "--export", "tex", "--json")
    first = run.json["classes"][0]
    assert (first["class"], first["n_sources"], list(first["a"]["intervals"])) == (
        "../a",
        60,
        LEVELS,
    )
    assert run.json["skipped"][0]["class"] == "lone" and len(run.json["comparisons"]) == 2
    assert 0 < first["fraction_above"]["median"] < 1 and 1 <= first["sources"][0]["rank"] <= 60
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == [
        "_a",
        "_a_2",
        "classes.tex",
        "comparisons.csv",
    ]
    assert (tmp_path / "out" / "_a" / "sources.tex").exists()
    assert "Differences between the classes" in cli(*arguments).out


def test_bootstrap_files_and_json(cli, write, tmp_path):
    path = write("source,time,state\n" + "".join(f"a,{t},{t % 2}\n" for t in range(180)))
    source = cli("bootstrap", path, "--seed", 1, "--out", tmp_path / "out", "--json").json[
        "sources"
    ][0]
    assert (source["dc"], source["s_a"], list(source["bayes"]["intervals"])) == (0.5, 50, LEVELS)
    assert (
        len(list((tmp_path / "out").glob("*.csv"))) == 3
        and len(list((tmp_path / "out").glob("*.png"))) == 2
    )
    assert cli("bootstrap", "--n-obs", 9, "--n-on", 0, "--json").json["sources"][0]["s_a"] is None
    assert "S = 30" in cli("bootstrap", path, "--sizes", "30", "--correlated").out


def test_plan_and_priors(cli):
    assert "99 more observations" in cli("plan", "--catch", 1, "--assurance", "99%").out
    assert cli("plan", "--width", 1e-5, "--json").json["goals"][0]["n_more"] is None
    run = cli(
        "plan", "--prior", "3fgl-fsrq-detected", "--width", "20%", "--cadence", 30, "--correlated"
    )
    assert "twice as often" in run.out and "Fermi-LAT, rule detected, bins of 30.4 d" in run.err
    listed = cli("priors").out
    assert listed.index("4fgl-bimonthly-fsrq-mixture") < listed.index("3fgl-bll-flaring")
    assert sum(not row["recommended"] for row in cli("priors", "--json").json["priors"]) == 39


@pytest.mark.slow
def test_demo(cli, tmp_path):
    run = cli("demo", "--out", tmp_path)
    for expected in (
        "within 0.050 points",
        "484 sources",
        "Closed form",
        "Checks passed",
        "class prior, correlated",
        "With the noise removed it is 0.1 %",
    ):
        assert expected in run.out
    assert run.out.splitlines()[-1].startswith("  astroduty estimate")
    assert "warning:" not in run.err and "notice:" not in run.err
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        "sources.csv",
        "prior.json",
        "posterior.nc",
        "report.html",
    }


def test_light_commands_load_no_heavy_library():
    script = (
        "import sys, astroduty.cli.app, astroduty as ad\n"
        "ad.fit_class({'n_obs': 9, 'n_on': [0, 5] * 30}, method='exact').sources\n"
        "print([m for m in ('pymc', 'arviz', 'astropy', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
    assert ad.__version__ in subprocess.check_output(
        [sys.executable, "-m", "astroduty", "--version"], text=True
    )
