"""Fermi priors that predict a new source better than one Beta does."""

from collections.abc import Iterator
from pathlib import Path

import astroduty as ad

CATALOGUE = "4fgl-bimonthly"
MODELS = {"mixture": {"shape": "mixture"}, "brightness": {"covariates": ["log10:Energy_Flux100"]}}
PRIORS = {
    f"{CATALOGUE}-{name}-{model}": (name, keywords)
    for name in ("fsrq", "bll")
    for model, keywords in MODELS.items()
}


def refit(file: Path, seed: int, **reading: str) -> Iterator[tuple[str, ad.ClassFit]]:
    for name, (source_class, model) in PRIORS.items():
        options = {"source_class": source_class, "seed": seed, **reading}
        fit = ad.fit_class(file, **model, **options)
        one_beta = ad.fit_class(file, method="exact", **options)
        elpd = ad.compare_fits({"new": fit, "beta": one_beta}, seed=seed)["elpd"]
        if elpd["new"] <= elpd["beta"]:
            raise SystemExit(f"{name} predicts no better than one Beta.")
        fit.prior.provenance["elpd_over_one_beta"] = float(elpd["new"] - elpd["beta"])
        yield name, fit
