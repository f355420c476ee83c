"""A fit as a paragraph for a paper's methods section, and what to cite for it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from astroduty.common.text import plural
from astroduty.common.version import __version__
from astroduty.io.tables import surveys
from astroduty.likelihoods.interface import Deconvolution
from astroduty.observations.conditions import describe_counting
from astroduty.observations.curves import States
from astroduty.population.class_fit import ClassFit
from astroduty.report.cells import has_span, terms_of
from astroduty.report.wording import selection_sentence
from astroduty.source.priors import DefensivePriors


def methods_paragraph(fit: ClassFit) -> str:
    return " ".join([_opening(fit), *_sentences(fit)])


def comparison_paragraph(fits: Mapping[str, ClassFit], is_compared: bool) -> str:
    """What holds for every class is said once, and the rest under the class's name."""
    said = {name: _sentences(fit) for name, fit in fits.items()}
    first, *others = said.values()
    shared = [text for text in first if all(text in own for own in others)]
    sizes = _listed([f"{name} ({plural(fit.n_sources, 'source')})" for name, fit in fits.items()])
    sentences = [
        f"We estimated the duty cycles of the classes {sizes}, each fitted on its own, following "
        "Romano et al. (2014).",
        *shared,
        "Differences between the classes' means and spreads were found from independent draws of "
        "their posteriors." * is_compared,
    ]
    for name, own in said.items():
        if rest := [text for text in own if text not in shared]:
            sentences += [f"For {name}:", *rest]
    return " ".join(filter(None, sentences))


def states_paragraph(
    defined: str, states: States, made: Deconvolution | None, table: pd.DataFrame
) -> str:
    """For several states, which the sentences in `defined` describe. `table` has their shares."""
    sources, times = states.sources, states.time[np.isfinite(states.time)]
    origin = " and ".join(map(str, sources.get("instrument", pd.Series()).dropna().unique()))
    of_rule = ("A source was on", "The states were", "The duty cycle is", "For a typical")
    counting = describe_counting(sources.assign(**({"intrinsic": True} if made else {})))
    in_time = "allowing for red noise" if has_span(table) else "from independent observations"
    fitted = "with a Beta distribution fitted to each class"
    prior = fitted if "class" in table else "under a Dirichlet prior"
    sentences = [
        f"We estimated the share of the time in each state for {plural(len(sources), 'source')}, "
        "extending Romano et al. (2014).",
        _data(origin, states),
        defined,
        *(sentence for sentence in counting if not sentence.startswith(of_rule)),
        made.describe().replace("The rule was", "The edges were") if made else "",
        f"Each share was inferred as a duty cycle, {in_time}, {prior}, and the shares were "
        "constrained to sum to 1.",
        "Durations and transitions are those of a Markov chain of the states, fitted by Gibbs "
        "sampling." * bool(len(times)),
        f"Software: astroduty {__version__}.",
    ]
    return " ".join(filter(None, sentences))


def citations(fit: ClassFit) -> list[str]:
    made = fit.prior.provenance
    cited = ["The method: Romano et al. 2014, A&A 572, A97"]
    cited.append(f"The software: {str(made['software'] or 'astroduty').split(',')[0]}")
    if fit.method == "nuts":
        cited += [
            "PyMC: Abril-Pla et al. 2023, PeerJ Computer Science 9, e1516",
            "The sampler: nutpie, an implementation of NUTS (Hoffman & Gelman 2014, JMLR 15, 1593)",
            "ArviZ: Kumar et al. 2019, Journal of Open Source Software 4, 1143",
        ]
    if {"blocks_p0", "quiescent_p0"} & set(fit.counts.table):
        cited.append("Bayesian blocks: Scargle et al. 2013, ApJ 764, 167")
    data = surveys.citations(made["catalogue"], made["instrument"])
    return [*cited, *fit.observed.citations, *(data or ["The origin of your data"])]


def _opening(fit: ClassFit) -> str:
    made = fit.prior.provenance
    terms, of_class = terms_of(made), f" of the class {made['class']}" * bool(made["class"])
    return (
        f"We estimated the {terms.kind}{terms.dc}s of {fit.n_sources:,} sources{of_class} "
        "following Romano et al. (2014)."
    )


def _sentences(fit: ClassFit) -> list[str]:
    made = fit.prior.provenance
    origin = " ".join(str(name) for name in (made["instrument"], made["catalogue"]) if name)
    sentences = [
        _data(origin, fit.observed.timing.states, made["bin_days"]),
        *(() if fit.counts.are_days else describe_counting(fit.sources)),
        fit.observed.describe(),
        *_model(fit),
        *_computation(fit),
    ]
    return [*filter(None, sentences)]


def _data(origin: str, states: States | None, bin_days: object = None) -> str:
    facts = [f"are from {origin}"] if origin else []
    if bin_days:
        facts.append(f"have bins of {str(bin_days).removesuffix('.0')} d")
    if states is not None and states.timed.all() and len(states.time):
        facts.append(f"run from MJD {states.time.min():.1f} to {states.time.max():.1f}")
    return f"The data {_listed(facts)}." if facts else ""


def _model(fit: ClassFit) -> Iterator[str]:
    made = fit.prior.provenance
    if fit.method == "paper":
        yield (
            f"A Beta distribution was fitted to the observed duty cycles by {made['estimator']}, "
            "and used as each source's prior."
        )
        return
    yield f"The true duty cycles were modelled as drawn from {fit.model.description}."
    if made.get("one_beta"):
        yield "One Beta had failed its posterior predictive checks."
    yield selection_sentence(fit)
    if made.get("hyperprior"):
        where = " at the covariates' means" if made.get("covariates") else ""
        yield (
            f"The hyperprior{where} was {made.get('hyperprior')}, where mean = a/(a + b) and "
            "spread = (1 + a + b)^-1/2."
        )
    if isinstance(fit.mixtures.priors, DefensivePriors):
        yield "Since noise hides the class's shape, each source's prior also had a wide component."
    if made["concentration_is_lower_limit"]:
        yield "The data show no scatter beyond binomial, so a + b is only a lower limit."
    if made.get("mean_of_members"):
        yield (
            "That model failed its posterior predictive checks, so the class's mean is the average "
            "of the sources' posteriors, with the variance of a Bayesian bootstrap."
        )
        if fit.model.selected:
            yield "It includes the missed sources, from a Beta fitted to the quiet members alone."


def _computation(fit: ClassFit) -> Iterator[str]:
    made = fit.prior.provenance
    if fit.method != "paper":
        yield (
            "The duty cycles were integrated out analytically, and each source's posterior was "
            "averaged over that of the class's parameters."
        )
    if fit.method == "nuts":
        chains, draws = fit.draws.parameters["a"].shape
        yardstick = "importance sampling" if fit.surface is None else "numerical quadrature"
        yield (
            f"These were sampled with NUTS ({chains} chains of {draws:,} draws), and checked "
            f"against {yardstick}."
        )
    elif fit.method == "exact":
        yield "That was found by numerical quadrature."
    if not fit.checks.passed:
        yield "[The fit failed its checks.]"
    yield f"Software: {made['software']}; seed {made['seed']}."


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
