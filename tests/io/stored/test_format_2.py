"""Each kind of fit that format 2 added opens whole. Never regenerate these fixtures."""

import json
from pathlib import Path

import pandas as pd
import pytest

import astroduty as ad

FORMAT_2 = Path(__file__).parents[2] / "fixtures" / "format-2"
CURVE = {"mjd": range(59000, 59008), "flux": [1, 0.4, 3, 1, 1.6, 0.2, 1, 0.9], "error": 0.5}
# Each new source needs the part of the prior that its kind of fit added.
NEW_SOURCES = {
    "mixture": ({"n_obs": [5], "n_on": [1]}, {}),
    "covariates": ({"n_obs": [5], "n_on": [1], "x": [12], "kind": ["b"]}, {}),
    "intrinsic": (CURVE, {"rule": "mean:1.5", "intrinsic": True}),
    "slow-memory": ({"n_obs": [200], "n_on": [20]}, {"correlated": True, "cadence": 1}),
}


def figures(kind, fit, prior):
    data, options = NEW_SOURCES[kind]
    new = ad.estimate(data, prior=prior, **options)
    return [*fit.summary()["median"], prior.a, prior.b, *new.mean, *new.std]


@pytest.mark.parametrize("kind", NEW_SOURCES)
def test_format_2_opens_whole(kind):
    fit = ad.load_fit(FORMAT_2 / kind)
    written = pd.read_csv(FORMAT_2 / kind / "sources.csv")
    pd.testing.assert_frame_equal(fit.sources, written, check_dtype=False, rtol=1e-4)
    expected = json.loads((FORMAT_2 / "expected.json").read_text())[kind]
    for prior in (fit.prior, ad.load_prior(FORMAT_2 / kind / "prior.json")):
        assert figures(kind, fit, prior) == pytest.approx(expected, rel=1e-4)
    assert fit.checks.passed and fit.idata.posterior.sizes["chain"] == 4
    assert fit.predictive_checks(seed=1).statistics.notna().any(axis=None)
