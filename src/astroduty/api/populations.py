"""Classes of sources: fitting, classifying and calibrating."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from astroduty.api.choosing import Reading, rows_by, source_rows, take_sources, with_meaning
from astroduty.api.loading import (
    Dependence,
    Numbers,
    columns_needed,
    read_numbers_or_data,
    read_with_covariates,
)
from astroduty.api.sources import intrinsic_under, observe
from astroduty.common.arguments import as_floats, positive, resolve_seed, whole
from astroduty.common.errors import FitError, InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import with_keywords
from astroduty.common.progress import progress_bar
from astroduty.io.stored.priors import bundled_priors, load_prior
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.observations.counts import Counts
from astroduty.observations.curves import States
from astroduty.population.calibration import Calibration, simulate
from astroduty.population.class_fit import ClassFit, ClassFits
from astroduty.population.comparison import unlike_conditions
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.settings import Settings, covariate_names
from astroduty.population.workflow import fit_counts
from astroduty.source.class_prior import ClassPrior, check_comparable, for_state_of
from astroduty.source.conjugate import log_marginals
from astroduty.source.covariates import column_of

_LISTED = (
    *("name", "catalogue", "class", "instrument", "rule", "bin_days", "n_sources", "a", "b"),
    *("checks_passed", "beta_describes_class", "concentration_is_lower_limit", "intrinsic"),
    *("noise_share", "selected", "selection", "shape", "covariates", "recommended"),
)


@with_keywords
def fit_class(
    data: Any, *, settings: Settings, dependence: Dependence, noise: Noise, reading: Reading
) -> ClassFit:
    """Fit the distribution of the duty cycles in a class, and shrink each source.

    Parameters
    ----------
    data
        A counts table (``source``, ``n_obs``, and ``n_on`` or ``dc``) or light curves, as for
        :func:`count`.

    Examples
    --------
    >>> counts = {"n_obs": [20] * 60, "n_on": [2, 5, 11] * 20}
    >>> fit_class(counts, method="exact")
    <ClassFit (exact) of 60 sources: mean 0.302, concentration 7.67, checks passed>
    """
    with listen() as heard:
        fit = _fit(_read(data, reading, settings, noise), dependence, settings, None, noise)
    return replace(fit, findings=tuple(heard.findings))


@with_keywords
def fit_classes(
    data: Any,
    by: str = "class",
    *,
    settings: Settings,
    dependence: Dependence,
    noise: Noise,
    reading: Reading,
) -> ClassFits:
    """Call :func:`fit_class` for each value of the column `by`.

    A class that cannot be fitted raises a warning, and does not stop the others.
    """
    with listen() as shared:
        found = _read(data, reading, settings, noise)
        classes = rows_by(source_rows(found), by)
    fits, skipped = {}, {}
    for name, rows in classes.items():
        with listen(prefix=f"Class {name}: ") as heard:
            try:
                fit = _fit(take_sources(found, rows), dependence, settings, name, noise)
                fits[name] = replace(fit, findings=(*shared.findings, *heard.findings))
            except FitError as error:
                skipped[name] = str(error)
                report(Finding("class-not-fitted", reason=str(error)))
    if not fits:
        raise FitError(f"No class of '{by}' could be fitted. {next(iter(skipped.values()))}")
    report(*unlike_conditions(fits))
    return ClassFits(fits, skipped)


@with_keywords
def classify(
    data: Any = None,
    *,
    priors: Mapping[str, Any],
    shares: Mapping[str, float] | None = None,
    allow_unlike: bool = False,
    numbers: Numbers,
    dependence: Dependence,
    reading: Reading,
) -> pd.DataFrame:
    """The probability of each class, for new sources, given only their counts.

    Parameters
    ----------
    data : optional
        As for :func:`estimate`.
    priors : mapping
        For each class, its fit, its prior, or that prior's file or bundled name.
    shares : mapping, optional
        Each class's weight before the counts are seen. By default all are equal.
    allow_unlike : bool
        Use priors that were counted in another way than these data.

    Returns
    -------
    pandas.DataFrame
        A row per source and a column per class.
    """
    if not isinstance(priors, Mapping) or len(priors) < 2:
        raise InputError("classify needs two or more classes, as priors={name: fit or prior, ...}.")
    if shares is not None and set(shares) != set(priors):
        raise InputError(f"shares must name exactly these classes: {', '.join(priors)}.")
    given = [each.prior if isinstance(each, ClassFit) else each for each in priors.values()]
    loaded = [each if isinstance(each, ClassPrior) else load_prior(each) for each in given]
    intrinsic = intrinsic_under(*loaded)
    needed = columns_needed(*loaded)
    found, _ = read_numbers_or_data(data, numbers, reading, needed, intrinsic=intrinsic)
    found = found if data is None else with_meaning(found)
    # Marginal likelihoods can be compared only if every class sees the same counts.
    known = [prior.correlation for prior in loaded if prior.correlation]
    blended = Correlation.blended(known) if known else None
    shared = replace(loaded[0], correlation=blended, deconvolution=None)
    observed = observe(found, dependence.correlated, Noise(), prior=shared)
    counts = observed.counts
    loaded = [for_state_of(prior, counts) for prior in loaded]
    for prior in loaded:
        check_comparable(prior, observed, allow_unlike)
    weights = np.array([positive(shares[name], "A share") if shares else 1.0 for name in priors])
    scores = [log_marginals(prior.priors_of(counts), observed.likelihood) for prior in loaded]
    chances = special.softmax(np.column_stack(scores) + np.log(weights), axis=1)
    return pd.DataFrame(chances, index=pd.Index(counts.names, name="source"), columns=list(priors))


def calibrate(
    n_obs: ArrayLike,
    *,
    simulations: int = 200,
    truth: tuple[float, float] | None = None,
    method: str = "exact",
    hyperprior: Hyperprior | None = None,
    seed: int | None = None,
    shape: str = "beta",
    covariates: Mapping[str, ArrayLike] | None = None,
    selected: int | None = None,
) -> Calibration:
    """Simulate classes observed like yours, fit each, and see how often the intervals hold.

    Parameters
    ----------
    n_obs : array
        The number of observations of each source. Fractions are rounded.
    simulations : int
        The number of simulated classes.
    truth : (a, b), optional
        The true class. By default each simulation draws one from the hyperprior, which also
        makes this a simulation-based calibration.
    method : {"exact", "nuts"}
        How the hierarchical model is fitted. Any but one Beta is always fitted by ``"nuts"``.
    shape : {"beta", "mixture"}
    covariates : mapping, optional
        The model, as for :func:`fit_class`; here each covariate is given with its values.
    selected : int, optional
        Simulate, and fit, samples that hold only sources that were on at least this many times.
    """
    sizes = as_floats(n_obs, "n_obs")
    if sizes.ndim != 1 or len(sizes) < 2 or not np.all((sizes > 0) & (sizes < 1e12)):
        raise InputError("n_obs must list a number above 0 for each of two or more sources.")
    if method == "paper":
        raise InputError("calibrate always includes the paper's recipe. Give 'exact' or 'nuts'.")
    if truth is not None and np.shape(truth) != (2,):
        raise InputError(f"truth must be a pair (a, b), not {truth!r}.")
    columns = {column_of(name): np.ravel(values) for name, values in (covariates or {}).items()}
    if any(len(values) != len(sizes) for values in columns.values()):
        raise InputError("Each covariate needs one value for each source in n_obs.")
    settings = Settings(
        method="nuts" if shape != "beta" or columns else method,
        seed=resolve_seed(seed),
        hyperprior=hyperprior or Hyperprior(),
        shape=shape,
        covariates=covariate_names(covariates),
        selected=selected,
    )
    if settings.selected and sizes.round().min() < settings.selected:
        raise InputError("A source needs at least as many observations as selected asks of it.")
    return simulate(
        np.maximum(sizes.round(), 1).astype(np.int64),
        whole(simulations, "simulations", least=2),
        None if truth is None else (positive(truth[0], "a"), positive(truth[1], "b")),
        settings,
        pd.DataFrame(columns, range(len(sizes))),
    )


def list_priors() -> pd.DataFrame:
    """The bundled class priors, with the instrument, rule and bin length that each applies to.

    The ``recommended`` ones come first. The others are the paper's model: one Beta, fitted to
    counts that include any noise.
    """
    rows = []
    for name, path in bundled_priors().items():
        prior = load_prior(path)
        made: dict[str, Any] = {"shape": "beta", "intrinsic": False} | prior.provenance
        made |= {"name": name, "a": prior.a, "b": prior.b}
        made["checks_passed"] = made["checks"]["passed"]
        made["recommended"] = any(map(prior.provenance.get, ("shape", "covariates", "intrinsic")))
        made["covariates"] = ", ".join(made.get("covariates") or ()) or None
        rows.append({key: made.get(key) for key in _LISTED})
    return pd.DataFrame(sorted(rows, key=lambda row: not row["recommended"]))


def _read(data: Any, reading: Reading, settings: Settings, noise: Noise) -> Counts | States:
    if settings.method != "nuts" and settings.target_accept != Settings.target_accept:
        report(Finding("option-unused", flag="--target-accept", needs="--method nuts"))
    # These two are about the states as they were measured.
    is_counted = settings.selected or settings.method == "paper"
    if is_counted and noise.intrinsic:
        flag = f"--selected {settings.selected}" if settings.selected else "--method paper"
        raise InputError(
            f"{flag} cannot be used with --intrinsic: it is about the measured states, and that "
            "fit is of the true ones. Leave one of them out."
        )
    covariates, intrinsic = settings.covariates, False if is_counted else noise.intrinsic
    found = read_with_covariates(data, reading, covariates, settings.drop_missing, intrinsic)
    return with_meaning(found)


def _fit(
    data: Counts | States,
    dependence: Dependence,
    settings: Settings,
    label: str | None,
    noise: Noise,
) -> ClassFit:
    # The true fluxes are drawn alike under any seed, so that the exact method stays exact.
    seeded = replace(noise, seed=0)
    observed = observe(data, dependence.correlated, seeded, fitted=settings)
    is_shown = noise.progress and settings.method == "nuts"
    waiting = "Compiling the PyMC model (slow only the first time)"
    with progress_bar(is_shown, "Sampling", waiting=waiting) as advance:
        return fit_counts(observed, replace(settings, advance=advance), label)
