"""Fermi priors of flaring with the noise removed, and the share of noise in the counted ones."""

from pathlib import Path

import astroduty as ad

PRIORS = tuple(
    f"{catalogue}-{name}-intrinsic"
    for catalogue in ("3fgl", "4fgl-bimonthly", "4fgl-yearly")
    for name in ("bll", "fsrq", "psr")
)


def refit(file: Path, counted: ad.ClassPrior, history: str | None, seed: int) -> ad.ClassFit:
    """The class of a counted prior, under its rule. A prior is made by quadrature in any case."""
    reading = {"rule": counted.provenance["rule"], "source_class": counted.provenance["class"]}
    return ad.fit_class(file, intrinsic=True, method="exact", seed=seed, history=history, **reading)


def noise_share(fit: ad.ClassFit) -> float:
    """The share of the class's counted DC that goes when the noise is removed."""
    counted = fit.sources["dc"].mean()
    return round(max(0.0, float(1 - fit.summary().loc["mean", "median"] / counted)), 3)
