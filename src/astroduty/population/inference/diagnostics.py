"""Draws of the class's parameters, ArviZ's diagnostics of them, and the closed-form check."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding
from astroduty.common.text import html_facts
from astroduty.common.version import __version__
from astroduty.observations.counts import Counts
from astroduty.population.inference import compat
from astroduty.population.inference.quadrature import GRID_TOLERANCE

CHAINS = 4  # Fixed, so that results do not depend on the number of cores.

Axes = Mapping[str, tuple[str, list[Any]]]  # Of each vector: its dimension's name and labels.
PROBABILITIES = np.array([0.05, 0.15865, 0.5, 0.84135, 0.95])

_LEAST_ESS = 400  # Vehtari et al. (2021).
_LEAST_BFMI = 0.3  # The limit at which ArviZ warns.
_LEAST_IMPORTANCE_ESS = 50  # With fewer, a shift of one standard deviation could pass.
_FALSE_MISMATCH_RATE = 1e-4  # Nominal; the MCSE is itself noisy, so the real rate is higher.


@dataclass(frozen=True)
class Draws:
    """Arrays whose first axes are (chains, draws)."""

    parameters: dict[str, Array]
    statistics: dict[str, Array] = field(default_factory=dict)

    @property
    def flat(self) -> dict[str, Array]:
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.parameters.items()}

    def pick(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """`count` random draws, repeated only if there are too few."""
        available = self.parameters["a"].size
        chosen = rng.choice(available, count, replace=count > available)
        return {name: values[chosen] for name, values in self.flat.items()}


def dataset(
    variables: Mapping[str, Array], names: Array | None = None, axes: Axes | None = None
) -> Any:
    """An xarray Dataset; arrays are per source, per draw, or per draw and source or label."""
    import xarray as xr

    def dims(name: str, values: Array) -> tuple[str, ...]:
        last = axes[name][0] if axes and name in axes else "source"
        return {1: (last,), 2: ("chain", "draw"), 3: ("chain", "draw", last)}[values.ndim]

    data = xr.Dataset({name: (dims(name, values), values) for name, values in variables.items()})
    labels = {"source": names, **dict((axes or {}).values())}
    coords = {dim: labels.get(dim, np.arange(n)) for dim, n in data.sizes.items()}
    return data.assign_coords(coords).assign_attrs(astroduty_version=__version__)


def arviz_groups(draws: Draws, counts: Counts, axes: Axes) -> dict[str, Any]:
    groups = {"posterior": dataset(draws.parameters, axes=axes)}
    if draws.statistics:
        groups["sample_stats"] = dataset(draws.statistics)
    groups["observed_data"] = dataset({"n_on": counts.n_on}, counts.names)
    groups["constant_data"] = dataset({"n_obs": counts.n_obs}, counts.names)
    return groups


@dataclass(frozen=True, repr=False, eq=False)
class Checks:
    """Whether a fit's numbers can be trusted. A figure that does not apply is None.

    Attributes
    ----------
    failures : tuple of str
        Each failed check, with what to do about it.
    r_hat_max, ess_bulk_min, ess_tail_min, mcse_max, bfmi_min, divergences
        The worst value over the sampled variables, or over the chains. ``mcse_max`` is the
        Monte Carlo error of the mean, in posterior standard deviations.
    closed_form_z_max : float
        The largest gap between the draws and the closed form, in units of its MCSE.
    grid_error : float
        How far the quadrature moves on a grid half as fine, in half-widths of the 68 % interval.
    importance_ess : float
        For a model with no quadrature, the effective size of the importance sample that stands
        in for the closed form.
    variables : pandas.DataFrame
        The diagnostics of each variable, with its sampled and closed-form median.
    """

    failures: tuple[str, ...] = ()
    r_hat_max: float | None = None
    ess_bulk_min: float | None = None
    ess_tail_min: float | None = None
    mcse_max: float | None = None
    bfmi_min: float | None = None
    divergences: int = 0
    closed_form_z_max: float | None = None
    grid_error: float | None = None
    importance_ess: float | None = None
    variables: pd.DataFrame = field(default_factory=pd.DataFrame)
    findings: tuple[Finding, ...] = ()  # The failures as values. A stored fit has only the texts.

    def __post_init__(self) -> None:
        object.__setattr__(self, "failures", self.failures or tuple(map(str, self.findings)))

    @property
    def passed(self) -> bool:
        """True if no check failed."""
        return not self.failures

    def with_grid(self, error: float) -> "Checks":
        """With the check of the quadrature."""
        failed = [Finding("quadrature-unconverged", error=error)] * (not error < GRID_TOLERANCE)
        return replace(self, failures=(), findings=(*self.findings, *failed), grid_error=error)

    def after(self, earlier: "Checks", prefix: str) -> "Checks":
        """With the figures of a fit that led to this one, whose variables get a `prefix`."""
        named = earlier.variables.assign(variable=prefix + earlier.variables["variable"])
        variables = pd.concat([named, self.variables], ignore_index=True)
        worst = _worst(variables, min(self.bfmi_min or 0, earlier.bfmi_min or 0))
        return replace(self, variables=variables, grid_error=earlier.grid_error, **worst)

    def __repr__(self) -> str:
        return "<Checks: passed>" if self.passed else f"<Checks: FAILED. {' '.join(self.failures)}>"

    def _repr_html_(self) -> str:
        facts = {k: v for k, v in checks_to_dict(self).items() if isinstance(v, int | float)}
        return html_facts(" ".join(self.failures) or "All checks passed", facts)


def checks_to_dict(checks: Checks) -> dict[str, Any]:
    table = checks.variables.astype(object).where(checks.variables.notna(), None)
    figures = {"failures": list(checks.failures), "variables": table.to_dict("records")}
    document = {"passed": checks.passed, **vars(checks), **figures}
    del document["findings"]
    return document


def checks_from_dict(stored: Mapping[str, Any]) -> Checks:
    figures = {name: value for name, value in stored.items() if name != "passed"}
    tables = {"failures": tuple(stored["failures"]), "variables": pd.DataFrame(stored["variables"])}
    return Checks(**(figures | tables))


def diagnose(
    draws: Mapping[str, Array],
    exact: Mapping[str, Array],
    statistics: Mapping[str, Array],
    importance_ess: float | None = None,
) -> Checks:
    """`draws` have shape (chains, draws); `exact` holds their quantiles at PROBABILITIES."""
    exact_ess = importance_ess or np.inf
    with np.errstate(all="ignore"):
        rows = [{"variable": n, **_of_variable(x, exact[n], exact_ess)} for n, x in draws.items()]
    table = pd.DataFrame(rows).replace([np.inf, -np.inf], np.nan)
    bfmi = compat.bfmi(statistics["energy"]).min() if "energy" in statistics else np.inf
    worst = _worst(table, bfmi)
    divergences = int(np.sum(statistics.get("diverging", 0)))
    # With many variables, some reach 1.01 or a large z by chance.
    r_hat_limit = 1.01 if len(table) <= 2 else 1.02
    z_limit = -special.ndtri(_FALSE_MISMATCH_RATE / (2 * len(table) * len(PROBABILITIES)))
    ess = np.minimum(worst["ess_bulk_min"], worst["ess_tail_min"])
    tests = [  # The code, the value, its limit and whether it passes. NaN never does.
        ("chains-disagree", worst["r_hat_max"], r_hat_limit, np.less_equal),
        ("few-effective-draws", ess, _LEAST_ESS, np.greater_equal),
        ("low-bfmi", bfmi, _LEAST_BFMI, np.greater_equal),
        ("divergences", divergences, 0, np.less_equal),
        ("closed-form-mismatch", worst["closed_form_z_max"], z_limit, np.less_equal),
        ("small-importance-sample", exact_ess, _LEAST_IMPORTANCE_ESS, np.greater_equal),
    ]
    failures = tuple(
        Finding(code, value=float(value), limit=float(limit), has_exact=importance_ess is None)
        for code, value, limit, passes in tests
        if not passes(value, limit)
    )
    figures: dict[str, Any] = {name: float(x) for name, x in worst.items() if np.isfinite(x)}
    figures |= {"divergences": divergences, "importance_ess": importance_ess}
    return Checks(findings=failures, variables=table, **figures)


def _worst(variables: pd.DataFrame, bfmi: float) -> dict[str, Any]:
    highest = variables[["r_hat", "mcse", "closed_form_z"]].max(skipna=False).add_suffix("_max")
    lowest = variables[["ess_bulk", "ess_tail"]].min(skipna=False).add_suffix("_min")
    return highest.to_dict() | lowest.to_dict() | {"bfmi_min": bfmi}


def _of_variable(draws: Array, exact: Array, exact_ess: float) -> dict[str, float]:
    """ArviZ's diagnostics (Vehtari et al. 2021), and the gap from the closed form.

    Notes
    -----
    If a share f of the draws lies below the exact quantile of probability P::

        z = |f - P| / sqrt(P (1 - P) (1 / ESS + 2 / exact_ess))

    where ESS is the effective sample size of that indicator. Importance weights are largest in the
    tails, so there their effective size is smaller: hence the 2.
    """
    az, is_below = compat.arviz(), (draws <= exact[:, None, None]).astype(float)
    ess = np.array([az.ess(each, method="mean") for each in is_below])
    variance = PROBABILITIES * (1 - PROBABILITIES) * (1 / ess + 2 / exact_ess)
    figures = {
        "sampled_median": np.median(draws),
        "exact_median": exact[len(exact) // 2],
        "closed_form_z": np.max(abs(is_below.mean(axis=(1, 2)) - PROBABILITIES) / variance**0.5),
        "r_hat": az.rhat(draws),
        "ess_bulk": az.ess(draws, method="bulk"),
        "ess_tail": az.ess(draws, method="tail", prob=(0.05, 0.95)),
        "mcse": az.mcse(draws) / draws.std(),
    }
    return {name: np.asarray(value).item() for name, value in figures.items()}
