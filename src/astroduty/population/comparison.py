"""Comparisons: of models for one class, of classes with each other, and of classes for a source."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import LEVELS, Array, generator
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.gamma import log_marginal_likelihood
from astroduty.common.numerics import batches, map_batches
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.conditions import compare_conditions, compare_spans
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.interface import ClassModel, Parameters, n_draws
from astroduty.population.inference import compat
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.plug_in import fit_beta_without_each
from astroduty.population.summaries import Fit, Nodes, quantile_table
from astroduty.source.beta import log_choose
from astroduty.source.class_prior import refuse_unlike
from astroduty.source.conjugate import FLAT, log_marginals

_RELIABLE_PARETO_K = 0.7  # Vehtari, Gelman & Gabry (2017).
_MOST_REFITS = 100  # These take a few seconds.
_OF_SPREADS = "spreads-of-unlike-spans"  # The one difference that leaves the means comparable.
_FITTED_ALIKE = {"selected": "classes-differ-in-selection", "intrinsic": "classes-differ-in-noise"}
_PAIRS = 20_000  # Of draws, which fix a probability to 0.004.
_MOST_PAIRS_NAMED = 3  # Of classes, for each kind of difference in their conditions.


def pointwise_log_likelihood(
    model: ClassModel, parameters: Parameters, likelihood: Likelihood
) -> Array:
    """The log probability of each source's count, of shape (draws, sources).

    A sum of terms has no such scale of its own. It gets the one on which a flat prior scores as it
    does for a known count, 1 / (N + 1). Differences between models do not depend on it.
    """

    def work(rows: slice) -> Array:
        return model.take(rows).log_likelihoods(parameters, likelihood.take(rows))

    found = map_batches(work, len(likelihood), n_draws(parameters) * likelihood.n_terms)
    return found.T - np.log1p(likelihood.total) - log_marginals(FLAT, likelihood)


def compare_pooling(fit: Fit, rng: np.random.Generator) -> pd.DataFrame:
    observed = fit.likelihood.total > 0
    on, off = (counts[observed] for counts in fit.likelihood.typical())

    def under_beta(a: Array, b: Array) -> Array:
        return log_choose(on, off) + log_marginal_likelihood(a, b, on, off)

    densities = {"hierarchical": hierarchical_density(fit, rng)[observed]}
    if fit.likelihood.n_terms == 1 and not fit.model.selected:  # These need plain counts.
        densities["paper's recipe"] = under_beta(*fit_beta_without_each(on / (on + off)))
        densities["complete pooling"] = under_beta(1 + on.sum() - on, 1 + off.sum() - off)
        if np.isnan(densities["paper's recipe"]).any():
            report(Finding("plug-in-unscored"))
    flat = OneBeta(selected=fit.model.selected, seen=fit.model.seen)
    alone = pointwise_log_likelihood(flat, {"a": np.ones(1), "b": np.ones(1)}, fit.likelihood)
    return _scores(pd.DataFrame(densities | {"no pooling": alone[0, observed]}))


def _same_sources(first: Fit, other: Fit) -> Array | None:
    """Where each source of the first fit is in the other, if their data are the same."""
    if first.n_sources != other.n_sources or type(first.observed) is not type(other.observed):
        return None
    rows = np.arange(first.n_sources)
    if first.counts.named and other.counts.named:
        rows = pd.Index(other.counts.names.astype(str)).get_indexer(first.counts.names.astype(str))
    # Sums of terms move a little with what the class learns, so the counts stand for them.
    is_plain, both = first.likelihood.n_terms == 1, (first.counts, other.counts)
    ours, theirs = np.array([c.effective() if is_plain else (c.n_on, c.n_obs) for c in both])
    return rows if rows.min() >= 0 and np.allclose(ours, theirs[:, rows]) else None


def _scores(pointwise: pd.DataFrame) -> pd.DataFrame:
    behind = pointwise.sub(pointwise[pointwise.sum(skipna=False).idxmax()], axis=0)
    root = np.sqrt(len(pointwise))
    columns = {
        "elpd": pointwise.sum(skipna=False),
        "se": root * pointwise.std(skipna=False),
        "difference": behind.sum(skipna=False),
        "difference_se": root * behind.std(skipna=False),
    }
    return pd.DataFrame(columns).rename_axis("model").sort_values("elpd", ascending=False)


def hierarchical_density(fit: Fit, rng: np.random.Generator) -> Array:
    """Each source's leave-one-out log predictive density, with an exact refit where needed.

    Notes
    -----
    With L_i the marginal likelihood of source i, and the mean over posterior draws theta::

        p(data_i | the others) = 1 / mean(1 / L_i(theta))

    ArviZ smooths the largest of those weights (Vehtari, Gelman & Gabry 2017).
    """
    (examples, inverse), likelihood = fit.mixtures.distinct, fit.likelihood
    # In a large class one source moves the posterior little, so fewer draws are as precise.
    size = int(np.clip(1_000_000 // np.count_nonzero(likelihood.total), 500, 4000))
    picked = fit.draws.pick(min(size, fit.draws.parameters["a"].size), rng)
    density, pareto_k = np.zeros((2, len(examples)))
    used = np.flatnonzero(likelihood.total[examples])
    for kinds in (used[batch] for batch in batches(len(used), size, cells=2_000_000)):
        rows = examples[kinds]
        pointwise = pointwise_log_likelihood(fit.model.take(rows), picked, likelihood.take(rows))
        density[kinds], pareto_k[kinds] = compat.pointwise_loo(pointwise)
        # Where no draw changes the density, the weights have no tail to fit, and need none.
        pareto_k[kinds[np.ptp(pointwise, axis=0) < 1e-3]] = 0
    doubtful = np.flatnonzero(~(pareto_k <= _RELIABLE_PARETO_K))
    if isinstance(fit.model, OneBeta) and fit.hyperprior and len(doubtful) <= _MOST_REFITS:
        density[doubtful] = [
            refit_density(fit.model, likelihood, row, fit.hyperprior) for row in examples[doubtful]
        ]
    elif len(doubtful):
        report(Finding("loo-unreliable", fit.counts.names[examples[doubtful]]))
    return density[inverse]


def refit_density(
    model: OneBeta, likelihood: Likelihood, row: int, hyperprior: Hyperprior
) -> float:
    own = np.arange(len(likelihood)) == row
    surface, _ = model.take(~own).closed_form(likelihood.take(~own), hyperprior)
    nodes = Nodes.of_betas(surface.lattice_mixture())
    pointwise = pointwise_log_likelihood(model.take(own), nodes.parameters, likelihood.take(own))
    return float(special.logsumexp(pointwise[:, 0], b=nodes.weight))


def compare_classes(
    fits: Mapping[str, Fit],
    levels: float | Iterable[float] = LEVELS,
    seed: int | None = None,
    *,
    allow_unlike: bool = False,
) -> pd.DataFrame:
    """The posterior of the difference between each pair of classes.

    Parameters
    ----------
    fits : mapping of name to ClassFit
        Two or more fitted classes.
    allow_unlike : bool
        Compare them even though their rules, bands, depths or bins differ.

    Returns
    -------
    pandas.DataFrame
        Rows for the ``mean`` DC and for its ``spread`` (the standard deviation of the true DCs),
        as ``first`` minus ``second``, with intervals and ``p_greater``, the probability that the
        first is the greater.
    """
    _need_several(fits, "compare_classes")
    if len({fit.counts.state for fit in fits.values()}) > 1:
        raise InputError("Some of these fits are of the on state and some of the off state.")
    refuse_unlike(barred(fits), allow_unlike)
    return differences(fits, levels, seed, list(combinations(fits, 2)))


def comparable_pairs(fits: Mapping[str, Fit]) -> list[tuple[str, str]]:
    return [pair for pair in combinations(fits, 2) if not barred({n: fits[n] for n in pair})]


def differences(
    fits: Mapping[str, Fit],
    levels: float | Iterable[float],
    seed: int | None,
    pairs: Sequence[tuple[str, str]],
) -> pd.DataFrame:
    """`compare_classes`, for these pairs."""
    report(*unlike_conditions(fits))
    rng = generator(seed)
    draws = {name: fit.pick(_PAIRS, rng) for name, fit in fits.items()}
    tables = []
    for first, second in pairs:
        gaps = {key: draws[first][key] - draws[second][key] for key in ("mean", "spread")}
        if any(found.code == _OF_SPREADS for found in _unlike(fits, first, second)):
            del gaps["spread"]
        named = {(first, second, quantity): gap for quantity, gap in gaps.items()}
        table = quantile_table(named, levels, ["first", "second", "quantity"])
        tables.append(table.assign(p_greater=[np.mean(gap > 0) for gap in gaps.values()]))
    return pd.concat(tables, ignore_index=True)


def barred(fits: Mapping[str, Fit]) -> list[Finding]:
    """Why these classes may not be compared, unless they were fitted with `allow_unlike`."""
    if all(fit.prior.provenance.get("allow_unlike") for fit in fits.values()):
        return []
    found = (finding for pair in combinations(fits, 2) for finding in _unlike(fits, *pair))
    return [finding for finding in found if finding.code != _OF_SPREADS]


def _unlike(fits: Mapping[str, Fit], *pair: str) -> list[Finding]:
    first, second = (fits[name].prior.provenance for name in pair)
    names = f"class {pair[0]}", f"class {pair[1]}"
    vary = first["correlated"] or second["correlated"]
    return [*compare_conditions(first, second, names), *compare_spans(first, second, names, vary)]


def unlike_conditions(fits: Mapping[str, Fit]) -> list[Finding]:
    """The ways in which these classes were not observed, counted or fitted alike."""
    found: dict[str, list[Finding]] = {}
    for pair in combinations(fits, 2):
        for finding in _unlike(fits, *pair):
            found.setdefault(finding.code, []).append(finding)
    findings = [finding for alike in found.values() for finding in alike[:_MOST_PAIRS_NAMED]]
    for entry, code in _FITTED_ALIKE.items():
        if len({bool(fit.prior.provenance.get(entry)) for fit in fits.values()}) > 1:
            findings.append(Finding(code))
    return findings


def compare_fits(fits: Mapping[str, Fit], seed: int | None = None) -> pd.DataFrame:
    """Score fits of the same data by leave-one-source-out log predictive density, best first.

    Parameters
    ----------
    fits : mapping of name to ClassFit
        Two or more models of one class, such as one Beta, a mixture and a trend.

    Returns
    -------
    pandas.DataFrame
        A row per model: ``elpd`` and its ``se``, and the ``difference`` from the best with its
        ``difference_se``. A difference matters if it is well over twice its standard error.
    """
    _need_several(fits, "compare_fits")
    rng = generator(seed)
    (first_name, first), *_ = fits.items()
    pointwise = {}
    for name, fit in fits.items():
        if fit.method == "paper":
            raise InputError(f"{name}: the paper's recipe has no posterior; see compare_pooling.")
        if fit.model.selected != first.model.selected:
            raise InputError(
                f"{first_name} and {name} differ in --selected, which is a fact about the sample, "
                "and not a choice between models. Give both the same."
            )
        rows = _same_sources(first, fit)
        if rows is None:
            raise InputError(
                f"{first_name} and {name} are fits of different data, so their densities cannot be "
                "compared. They need the same sources, rule, --correlated and --intrinsic."
            )
        pointwise[name] = hierarchical_density(fit, rng)[rows]
    return _scores(pd.DataFrame(pointwise)[first.likelihood.total > 0])


def _need_several(fits: Mapping[str, Fit], function: str) -> None:
    is_mapping = isinstance(fits, Mapping) and all(isinstance(f, Fit) for f in fits.values())
    if not is_mapping or len(fits) < 2:
        raise InputError(f"{function} needs two or more fits, as {{name: fit, ...}}.")
