"""Each kind of fit that formats 2 to 5 added opens whole. Never regenerate these fixtures."""

import json
from pathlib import Path

import h5py
import pandas as pd
import pytest

import astroduty as ad
from astroduty.source.class_prior import FORMAT_VERSION

FIXTURES = Path(__file__).parents[2] / "fixtures"
CURVE = {"mjd": range(59000, 59008), "flux": [1, 0.4, 3, 1, 1.6, 0.2, 1, 0.9], "error": 0.5}
# Each new source needs the part of the prior that its kind of fit added.
NEW_SOURCES = {
    "format-2/mixture": ({"n_obs": [5], "n_on": [1]}, {}),
    "format-2/covariates": ({"n_obs": [5], "n_on": [1], "x": [12], "kind": ["b"]}, {}),
    "format-2/intrinsic": (CURVE, {"rule": "mean:1.5", "intrinsic": True}),
    "format-2/slow-memory": ({"n_obs": [200], "n_on": [20]}, {"correlated": True, "cadence": 1}),
    "format-2/one-concentration": (CURVE | {"x": 1.0}, {"rule": "mean:1.5", "intrinsic": True}),
    "format-3/selected": ({"n_obs": [5], "n_on": [0]}, {}),
    "format-3/red-noise": (CURVE, {"rule": "flux:1", "correlated": True}),
    "format-3/errors": (CURVE, {"rule": "mean:1.5", "intrinsic": True}),
    "format-4/selected-curves": (CURVE, {"rule": "flux:1", "correlated": True}),
    "format-4/intrinsic-curves": (CURVE, {"rule": "flux:1", "correlated": True, "intrinsic": True}),
    "format-4/episodes": ({"days_on": [50], "days_off": [950], "n_episodes": [2]}, {}),
    "format-5/curves": (CURVE, {"rule": "mean:1.5"}),
    "format-5/mixture": ({"n_obs": [5], "n_on": [1]}, {}),
}
# Their releases gave a lone curve the spectra that only forecasts have now. With each one's bound.
LONG_RUN = {"format-3/red-noise": 0.03, "format-4/selected-curves": 1e-4}


def figures(kind, fit, prior):
    data, options = NEW_SOURCES[kind]
    new = ad.estimate(data, prior=prior, robust=False, **options)
    if kind in LONG_RUN:
        new = new.in_the_long_run
    return [*fit.summary()["median"], prior.a, prior.b, *new.mean, *new.std]


@pytest.mark.parametrize("kind", NEW_SOURCES)
def test_it_opens_whole(kind):
    folder = FIXTURES / kind
    fit = ad.load_fit(folder)
    written = pd.read_csv(folder / "sources.csv", dtype={"source": str})
    pd.testing.assert_frame_equal(fit.sources, written, check_dtype=False, rtol=1e-4)
    expected = json.loads((folder.parent / "expected.json").read_text())[folder.name]
    for prior in (fit.prior, ad.load_prior(folder / "prior.json")):
        found = figures(kind, fit, prior)
        assert found[:6] == pytest.approx(expected[:6], rel=1e-4)
        if kind.endswith(("/mixture", "/covariates", "/selected")):
            assert found[6:] == pytest.approx(expected[6:], rel=1e-4)
        elif kind in LONG_RUN:
            assert found[6:] == pytest.approx(expected[6:], rel=LONG_RUN[kind])
        elif kind.endswith(("/episodes", "/curves")):
            assert found[6:] == pytest.approx(expected[6:], rel=0.005)
        else:  # The prior is the same, but the new source's own likelihood is today's.
            assert found[6] == pytest.approx(expected[6], abs=0.7 * expected[7])
            assert found[7] == pytest.approx(expected[7], rel=0.4)
        stored = json.loads((folder / "prior.json").read_text())
        assert (prior.correlation is None) == (
            not stored.get("correlation", stored.get("red_noise"))
        )
        if "red_noise" in stored:
            for name, values in prior.correlation.to_entries()["red_noise"].items():
                assert values == pytest.approx(stored["red_noise"][name], abs=1e-3)
    assert fit.checks.passed and fit.idata.posterior.sizes["chain"] == 4
    assert fit.predictive_checks(seed=1).statistics.notna().any(axis=None)


@pytest.mark.parametrize("kind", NEW_SOURCES)
def test_saving_again_gives_the_present_version_and_loses_nothing(kind, tmp_path):
    fit = ad.load_fit(FIXTURES / kind)
    ad.save_fit(fit, tmp_path, report=False)
    with h5py.File(tmp_path / "posterior.nc") as file:
        assert file["astroduty"].attrs["format_version"] == FORMAT_VERSION
    assert json.loads((tmp_path / "prior.json").read_text())["format_version"] == FORMAT_VERSION
    again = ad.load_fit(tmp_path)
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    assert [f.to_dict() for f in again.findings] == [f.to_dict() for f in fit.findings] != []
    assert all(bool(f.code) != kind.startswith("format-2") for f in again.findings)
