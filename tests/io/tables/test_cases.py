"""Small invented files in the layouts that users really have, each with its right answer."""

import io
from pathlib import Path

import pandas as pd
import pytest

import astroduty as ad

FOLDER = Path(__file__).parents[2] / "fixtures" / "cases"
CASES = pd.read_csv(FOLDER / "expected.csv").fillna({"or_says": ""})
REFUSED = ("unsaved_formulas.xlsx", "start_stop_rate.dat", "gammapy_3band.fits")


@pytest.mark.parametrize("case", list(CASES.itertuples()), ids=lambda c: f"{c.file} {c.flags}")
def test_case(case, cli, tmp_path):
    """Where a case has counts they are required, even if its table would accept a message."""
    is_refused = case.file in REFUSED and pd.isna(case.n_obs)
    states = tmp_path / "states.csv"
    run = cli(
        "count", FOLDER / case.file, *case.flags.split(), "--states", states, status=2 * is_refused
    )
    if pd.isna(case.n_obs):
        said = [line for line in run.err.splitlines() if not line.startswith("notice")]
        assert case.or_says in "\n".join(said).replace(str(FOLDER / case.file), "")
        return
    counts = pd.read_csv(io.StringIO(run.out))
    assert (counts["n_obs"].sum(), counts["n_on"].sum()) == pytest.approx((case.n_obs, case.n_on))
    if pd.notna(case.first_time):
        assert pd.read_csv(states)["time"].min() == pytest.approx(case.first_time, abs=0.02, rel=0)


@pytest.mark.parametrize(
    ("name", "options", "n_obs", "n_on"),
    [
        ("gammapy_pks2155_3bins.fits", {"rule": "ts:25", "band": 1}, 34, 34),
        ("gammapy_pks2155_3bins.fits", {"rule": "ts:25", "band": "1.29-2.83"}, 34, 25),
        ("gammapy_pks2155_3bins.fits", {"rule": "ts:25", "band": 3}, 34, 1),
        ("erosita_srctool.fits", {"rule": "sigma:3", "band": "0.2-5 keV"}, 24, 20),
        ("lcurveA.fits", {"rule": "sigma:3"}, 1025, 0),
    ],
)
def test_real_files_of_other_tools(shared, name, options, n_obs, n_on):
    found = ad.count(shared / "data" / "other_formats" / name, weights="equal", **options)
    assert found[["n_obs", "n_on"]].to_numpy().tolist() == [[n_obs, n_on]]
