"""The work that speed.py times. Each run is a fresh process, which prints one line of JSON.

python benchmarks/workloads.py NAME SIZE
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import silence
from simulated import markov_states, states_table, typical_class

LEVELS = np.array([0.6827, 0.9545, 0.9973])
Work = Callable[[], Any]


def textbook(size: int, seed: int, *, marginal: bool = False) -> Work:
    """What a user would write, with our hyperprior."""
    counts = typical_class(size, seed)

    def work() -> Any:
        import pymc as pm

        n_obs, n_on = counts["n_obs"].to_numpy(), counts["n_on"].to_numpy()
        with pm.Model():
            mean = pm.Uniform("mean", 0, 1)
            kappa = pm.Deterministic("concentration", pm.Uniform("spread", 0, 1) ** -2 - 1)
            a, b = mean * kappa, (1 - mean) * kappa
            if marginal:
                pm.BetaBinomial("n_on", n=n_obs, alpha=a, beta=b, observed=n_on)
            else:
                pm.Binomial("n_on", n_obs, pm.Beta("dc", a, b, shape=size), observed=n_on)
            options = {"progressbar": False, "compute_convergence_checks": False}
            return pm.sample(1000, chains=4, cores=2, random_seed=seed, **options)

    return work


def fit(size: int, seed: int, *, method: str, fractional: bool = False) -> Work:
    counts = typical_class(size, seed, fractional=fractional)

    def work() -> Any:
        import astroduty as ad

        result = ad.fit_class(counts, method=method, seed=seed)
        assert len(result.sources) == size and result.checks.passed
        return result.idata if method == "nuts" else None

    return work


def intervals(size: int, seed: int, *, ours: bool, fractional: bool = False) -> Work:
    counts = typical_class(size, seed, fractional=fractional)
    n_obs, n_on = counts["n_obs"].to_numpy(), counts["n_on"].to_numpy()

    def with_astroduty() -> None:
        import astroduty as ad

        posterior = ad.estimate(n_obs=n_obs, n_on=n_on)
        for level in LEVELS:
            posterior.interval(level)

    def with_scipy() -> None:
        from scipy import stats

        for tail in (*(1 - LEVELS) / 2, *(1 + LEVELS) / 2):
            stats.beta.ppf(tail, n_on + 1, n_obs - n_on + 1)

    return with_astroduty if ours else with_scipy


def one_source(size: int, seed: int, *, resample: bool) -> Work:
    """The three intervals of one source with unequal exposures: the paper's own comparison."""
    import astroduty as ad

    rng = np.random.default_rng(seed)
    exposure, on = rng.lognormal(7, 0.5, size), rng.random(size) < 0.4

    def conjugate() -> None:
        posterior = ad.estimate(n_obs=size, dc=np.average(on, weights=exposure))
        for level in LEVELS:
            posterior.interval(level)

    def bootstrap() -> None:
        picks = rng.integers(size, size=(10_000, size))
        dc = (exposure * on)[picks].sum(axis=1) / exposure[picks].sum(axis=1)
        np.quantile(dc, [(1 - LEVELS) / 2, (1 + LEVELS) / 2])

    return bootstrap if resample else conjugate


def light_curve(size: int, seed: int, *, correlated: bool) -> Work:
    """From a CSV file to the posterior."""
    import astroduty as ad

    rng = np.random.default_rng(seed)
    table = states_table(markov_states(np.array([0.3]), size, 0.85, rng), cadence=0.01)
    table["flux"] = (5 * table.pop("state") + rng.normal(0, 0.5, size)).round(4)
    folder = tempfile.TemporaryDirectory()
    table.assign(error=1).to_csv(Path(folder.name) / "curve.csv", index=False)

    def work() -> None:
        ad.estimate(folder.name, rule="sigma:3", correlated=correlated).summary()

    return work


WORKLOADS: dict[str, Callable[[int, int], Work]] = {
    "baseline": textbook,
    "beta_binomial": partial(textbook, marginal=True),
    "nuts": partial(fit, method="nuts"),
    "exact": partial(fit, method="exact"),
    "exact_fractional": partial(fit, method="exact", fractional=True),
    "intervals": partial(intervals, ours=True),
    "intervals_scipy": partial(intervals, ours=False),
    "intervals_fractional": partial(intervals, ours=True, fractional=True),
    "intervals_fractional_scipy": partial(intervals, ours=False, fractional=True),
    "conjugate": partial(one_source, resample=False),
    "bootstrap": partial(one_source, resample=True),
    "curve": partial(light_curve, correlated=False),
    "curve_correlated": partial(light_curve, correlated=True),
}


def main() -> None:
    silence()
    name, size = sys.argv[1], int(sys.argv[2])
    seconds: list[float] = []
    # Every call has new data. Quick work is repeated, to steady its median.
    while len(seconds) < 2 or (len(seconds) < 8 and sum(seconds[1:]) < 5):
        work = idata = None
        work = WORKLOADS[name](size, len(seconds))
        start = time.perf_counter()
        idata = work()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = {"first": seconds[0], "later": float(np.median(seconds[1:]))}
    result["megabytes"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
    if idata is not None:
        import arviz as az

        ess = az.ess(idata, var_names=["mean", "concentration"])
        result["ess"] = min(float(ess["mean"]), float(ess["concentration"]))
    print(json.dumps(result))


if __name__ == "__main__":
    main()
