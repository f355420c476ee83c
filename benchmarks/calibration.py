"""The figures of the validation page, for independent observations.

python benchmarks/calibration.py [SECTION...]
"""

import sys

import numpy as np
import pandas as pd
from common import print_table, reference_data, silence
from simulated import counts_table

import astroduty as ad


def coverage() -> None:
    rng, rows = np.random.default_rng(0), []
    for n_sources, simulations in ((10, 2000), (50, 600), (500, 200)):
        n_obs = rng.integers(5, 51, n_sources)
        table = ad.calibrate(n_obs, truth=(2, 8), simulations=simulations, seed=1).coverage
        rows += [{"Sources": n_sources, **row} for row in table.reset_index().to_dict("records")]
    print_table("Coverage for DC ~ Beta(2, 8) and N from 5 to 50", rows)
    result = ad.calibrate(rng.integers(5, 51, 50), simulations=1000, seed=1)
    print_table(
        "Simulation-based calibration at 50 sources: p-values", [result.uniformity.to_dict()]
    )


def predictive() -> None:
    rows = []
    for example in ("3fgl-detected", "3fgl-flaring"):
        for name, fit in ad.fit_classes(ad.load_example(example), method="exact", seed=1).items():
            checks, pooling = fit.predictive_checks(seed=1), fit.compare_pooling(seed=1)
            flagged = ", ".join(checks.statistics.index[checks.statistics["flagged"]])
            scores = {
                m: f"{r.difference:.1f} ± {r.difference_se:.1f}" for m, r in pooling.iterrows()
            }
            rows.append(
                {
                    "Class": f"{name}, {example}",
                    "Flagged": flagged,
                    "Outliers": len(checks.outliers),
                    **scores,
                }
            )
    print_table("The 3FGL classes", rows)
    rng, flagged = np.random.default_rng(2), []
    for seed in range(500):
        n_obs = rng.integers(5, 101, 100)
        fit = ad.fit_class(
            counts_table(n_obs, rng.binomial(n_obs, rng.beta(2, 8, 100))), method="exact", seed=seed
        )
        checks = fit.predictive_checks(seed)
        flagged.append({"Any check": not checks.passed, "Any outlier": len(checks.outliers) > 0})
    print_table(
        "Share of 500 classes from the model that are flagged",
        [pd.DataFrame(flagged).mean().to_dict()],
    )


def bootstrap() -> None:
    published = ad.load_example("sfxt")
    ours = ad.bootstrap(published, seed=1).sources
    rows = [
        {
            "Source": theirs.source,
            "N": theirs.n_obs,
            "Paper": f"{theirs.boot_mean} ± {theirs.boot_std}",
            "Equal exposures": f"{100 * mean:.1f} ± {100 * std:.1f}",
        }
        for theirs, mean, std in zip(published.itertuples(), ours["mean"], ours["std"], strict=True)
    ]
    print_table("The paper's bootstrap, in percent", rows)


def sampler() -> None:
    """How often a right NUTS fit is sampled again, and how often it fails in the end."""
    rows = []
    for path in sorted((reference_data() / "counts").glob("*.csv")):
        fits = [ad.fit_class(path, seed=seed) for seed in range(45)]
        repeated = sum(fit.idata.posterior.sizes["draw"] > 1000 for fit in fits)
        failed = sum(not fit.checks.passed for fit in fits)
        rows.append(
            {"Table": path.name, "Seeds": len(fits), "Sampled again": repeated, "Failed": failed}
        )
    print_table("The sampler's checks", rows)


if __name__ == "__main__":
    silence()
    sections = {section.__name__: section for section in (bootstrap, coverage, predictive, sampler)}
    for name in sys.argv[1:] or sections:
        sections[name]()
