"""The work that speed.py times. Each run is a fresh process, which prints one line of JSON.

python benchmarks/workloads.py NAME SIZE
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import silence
from simulated import flaring_fluxes, markov_states, typical_class, wandering_fluxes, with_noise

LEVELS = np.array([0.6827, 0.9545, 0.9973])
Work = Callable[[], Any]
FOLDER = tempfile.TemporaryDirectory()
THRESHOLD = 1.5
# The default analysis, spelt out so that any release can be timed on it.
DEFAULTS = {"rule": f"flux:{THRESHOLD}", "intrinsic": True, "correlated": True}


def sample(draws: int, seed: int, sampler: str) -> Any:
    import pymc as pm

    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(
        draws, tune=draws, chains=4, cores=2, random_seed=seed, nuts_sampler=sampler, **quiet
    )


def public_model(size: int, seed: int) -> Work:
    """Our own marginal model, as a user would sample it."""
    import astroduty as ad

    counts = typical_class(size, seed)

    def work() -> Any:
        with ad.models.marginal_model(counts):
            return sample(1000 if seed else 10, seed, "nutpie")

    return work


def textbook(size: int, seed: int, *, marginal: bool = False, sampler: str = "pymc") -> Work:
    """What a user would write, with our hyperprior."""
    counts = typical_class(size, seed)
    draws = 1000 if seed else 10  # The first call only compiles.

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
            return sample(draws, seed, sampler)

    return work


def fit(
    size: int, seed: int, *, method: str, fractional: bool = False, scatter: bool = True
) -> Work:
    counts = typical_class(size, seed, fractional=fractional)
    if not scatter:
        counts["n_on"] = np.random.default_rng(seed).binomial(counts["n_obs"], 0.2)

    def work() -> Any:
        import astroduty as ad

        result = ad.fit_class(counts, method=method, seed=seed)
        assert len(result.sources) == size and result.checks.passed
        return result.idata if method == "nuts" else None

    return work


def wandering_curves(size: int, steps: int, seed: int) -> pd.DataFrame:
    """Log-normal red noise, measured with errors of half its mean."""
    rng = np.random.default_rng(seed)
    widths = rng.uniform(0.2, 0.9, size)
    curves = with_noise(wandering_fluxes(widths, steps, rng), 0.5, rng)
    return curves.assign(x=np.repeat(rng.normal(widths, 0.5), steps))


def latent_ar1(size: int, seed: int) -> Work:
    """What a user would write for noisy, correlated curves: a latent AR(1) log flux for each."""
    curves = wandering_curves(size, 200, seed)
    flux, error = (curves[name].to_numpy().reshape(size, -1) for name in ("flux", "error"))

    def work() -> Any:
        import pymc as pm

        with pm.Model():
            level = pm.Normal("level", pm.Normal("class_level", 0, 1), 0.5, shape=size)
            log_width = pm.Normal("class_width", -1, 1), pm.HalfNormal("width_spread", 1)
            width = pm.LogNormal("width", *log_width, shape=size)
            kept = pm.Beta("kept", 2, 2)
            start, step = pm.Normal.dist(0, 1), pm.math.sqrt(1 - kept**2)
            score = pm.AR("score", kept[None], step, init_dist=start, ar_order=1, shape=flux.shape)
            true = pm.math.exp(level[:, None] + width[:, None] * score)
            pm.Normal("flux", true, error, observed=flux)
            pm.Deterministic("dc", pm.math.invprobit((level - np.log(THRESHOLD)) / width))
            return sample(1000 if seed else 10, seed, "nutpie").posterior["dc"]

    return work


def default_class(size: int, seed: int, *, steps: int = 200, **options: Any) -> Work:
    curves = wandering_curves(size if seed else 50, steps, seed)  # The first call only compiles.

    def work() -> Any:
        import astroduty as ad

        return ad.fit_class(curves, **DEFAULTS, **options, seed=seed).sources

    return work


def fermi_class(size: int, seed: int) -> Work:
    """The first FSRQs of 3FGL, which has 484."""
    import astroduty as ad

    fluxes = ad.load_example("3fgl-fluxes").query("`class`.str.lower() == 'fsrq'")
    chosen = fluxes[fluxes["source"].isin(fluxes["source"].unique()[:size])]
    return lambda: ad.fit_class(chosen, **DEFAULTS | {"rule": "mean:1.5"}, seed=seed).sources


def one_curve(size: int, seed: int, *, scanned: bool = False) -> Work:
    import astroduty as ad

    curve = wandering_curves(1, size if seed else 100, seed)
    if scanned:
        return lambda: ad.scan(curve, **DEFAULTS | {"rule": "flux"}, at=np.linspace(0.8, 2.9, 8))
    return lambda: ad.estimate(curve, **DEFAULTS).summary()


def campaigns(size: int, seed: int, *, errors: bool = True) -> Work:
    """With no `errors` there is no noise to remove, as in a plan of 0.3.0 even with them."""
    import astroduty as ad

    curves = wandering_curves(size if seed else 2, 200, seed)
    curves = curves if errors else curves.drop(columns="error")
    return lambda: ad.plan(curves, rule=DEFAULTS["rule"], correlated=True, cadence=1, width=0.1)


def two_peaks(size: int, seed: int) -> Work:
    """A class with a pile at 1, under a mixture."""
    import astroduty as ad

    counts = typical_class(size, seed)
    counts.loc[: size // 8, "n_on"] = counts["n_obs"]
    return lambda: ad.fit_class(counts, shape="mixture", seed=seed).sources


def class_scan(size: int, seed: int) -> Work:
    """Two classes of sources of 48 bins, each fitted at ten thresholds."""
    import astroduty as ad

    rng = np.random.default_rng(seed)
    curves = with_noise(flaring_fluxes(rng.uniform(0, 1.2, size), 48, rng), 0.2, rng)
    curves["class"] = np.repeat(np.arange(size) % 2, 48)
    return lambda: ad.scan(curves, rule="mean", at=np.linspace(1, 3.25, 10), by="class")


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


def new_sources(
    size: int, seed: int, *, prior: str, kind: str = "equal-tailed", robust: bool = False
) -> Work:
    """Their whole table. The prior "class" is fitted to 500 other sources like them."""
    import astroduty as ad

    counts, given = typical_class(size, seed), prior
    if prior == "class":
        given = ad.fit_class(typical_class(500, 100 + seed), method="exact").prior
    elif prior != "flat":
        given = ad.load_prior(prior)
    return lambda: ad.estimate(counts, prior=given, robust=robust).summary(kind=kind)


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


@cache
def curve_file(size: int) -> Path:
    """Written in pieces, so that making it does not set the process's peak memory."""
    path, rng = Path(FOLDER.name) / f"{size}.csv", np.random.default_rng(0)
    for start in range(0, size, 20_000):
        rows = np.arange(start, min(start + 20_000, size))
        on = markov_states(np.array([0.3]), len(rows), 0.85, rng)[0]
        flux, error = 5 * on + rng.normal(0, 0.5, len(rows)), rng.uniform(0.9, 1.1, len(rows))
        piece = pd.DataFrame({"time": 55000 + rows / 100, "flux": flux, "error": error})
        piece.round(5).to_csv(path, mode="a", header=not start, index=False)
    return path


def light_curve(size: int, seed: int, *, job: str) -> Work:
    """From a CSV file to a table, its counts, or its posterior."""
    import astroduty as ad

    def work(path: Path) -> Any:
        if job == "read_csv":
            return pd.read_csv(path)
        if job == "count":
            return ad.count(path, rule="sigma:3")
        return ad.estimate(path, rule="sigma:3").summary()

    work(curve_file(100))  # Loads what is imported late.
    return partial(work, curve_file(size))


WORKLOADS: dict[str, Callable[[int, int], Work]] = {
    "baseline": textbook,
    "beta_binomial": partial(textbook, marginal=True),
    "nutpie": partial(textbook, marginal=True, sampler="nutpie"),
    "public_model": public_model,
    "nuts": partial(fit, method="nuts"),
    "exact": partial(fit, method="exact"),
    "exact_fractional": partial(fit, method="exact", fractional=True),
    "exact_no_scatter": partial(fit, method="exact", scatter=False),
    "latent_ar1": latent_ar1,
    "default_class": default_class,
    "default_covariate": partial(default_class, steps=48, covariates=("x",)),
    "default_curve": one_curve,
    "fermi_class": fermi_class,
    "curve_scan": partial(one_curve, scanned=True),
    "campaigns": campaigns,
    "campaigns_counted": partial(campaigns, errors=False),
    "two_peaks": two_peaks,
    "class_scan": class_scan,
    "new_flat": partial(new_sources, prior="flat"),
    "new_class": partial(new_sources, prior="class"),
    "new_hdi": partial(new_sources, prior="class", kind="hdi"),
    "new_robust": partial(new_sources, prior="class", robust=True),
    "new_mixture": partial(new_sources, prior="bat-lmxb-30mcrab"),
    "new_mixture_hdi": partial(new_sources, prior="bat-lmxb-30mcrab", kind="hdi"),
    "intervals": partial(intervals, ours=True),
    "intervals_scipy": partial(intervals, ours=False),
    "intervals_fractional": partial(intervals, ours=True, fractional=True),
    "intervals_fractional_scipy": partial(intervals, ours=False, fractional=True),
    "conjugate": partial(one_source, resample=False),
    "bootstrap": partial(one_source, resample=True),
    "read_csv": partial(light_curve, job="read_csv"),
    "count": partial(light_curve, job="count"),
    "curve": partial(light_curve, job="estimate"),
}


def clocks() -> np.ndarray:
    """Wall time, and the CPU time of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array(
        [time.perf_counter(), time.process_time() + children.ru_utime + children.ru_stime]
    )


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    silence()
    name, size = sys.argv[1], int(sys.argv[2])
    seconds: list[np.ndarray] = []
    result: dict[str, Any] = {}
    # Every fit has new data. Quick work is repeated, to steady its median.
    while len(seconds) < 2 or (len(seconds) < 8 and sum(wall for wall, _ in seconds[1:]) < 3):
        work = found = None
        work = WORKLOADS[name](size, len(seconds))
        result.setdefault("mebibytes_before", peak_mebibytes())
        start = clocks()
        found = work()
        seconds.append(clocks() - start)
    result |= {"first": seconds[0].tolist(), "later": np.median(seconds[1:], axis=0).tolist()}
    result["mebibytes"] = peak_mebibytes()
    result["file_mebibytes"] = sum(p.stat().st_size for p in Path(FOLDER.name).iterdir()) / 2**20
    if hasattr(found, "posterior"):
        import arviz as az

        ess = az.ess(found, var_names=["mean", "concentration"])
        result["ess"] = min(float(ess["mean"]), float(ess["concentration"]))
    print(json.dumps(result))


if __name__ == "__main__":
    main()
