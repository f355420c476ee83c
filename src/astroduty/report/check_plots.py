"""Figures that check a fit: its sampler, its class model, and its model of red noise."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from astroduty.common.arguments import LEVELS, Array, one_of
from astroduty.common.errors import InputError
from astroduty.likelihoods.red_noise import check
from astroduty.population.checks import PredictiveChecks
from astroduty.population.class_fit import ClassFit
from astroduty.report import style
from astroduty.report.style import BLACK, BLUE, GREY, RED, SKY, STYLES, legend, prepare
from astroduty.source.bootstrap import position_of
from astroduty.source.posterior import Posterior

_KOLMOGOROV_95 = 1.358  # The 95 % point of Kolmogorov's distribution.


def autocorrelation(fit: ClassFit, *, ax: Axes | None = None) -> Axes:
    """The autocorrelation of the states against the lag, as a class of light curves learnt it."""
    if (correlation := fit.prior.correlation) is None:
        raise InputError("This fit learnt no correlation: it had no times, or left them unused.")
    ax, prior, (spectra, members, _) = prepare(ax), fit.prior, correlation.members
    shortest = correlation.shortest or 1.0
    lags = np.geomspace(shortest, max(prior.provenance.get("span_days") or 0, 10 * shortest), 200)
    each = spectra.autocorrelation(lags, prior.a / (prior.a + prior.b))
    low, high = np.quantile(each, [0.16, 0.84], axis=1, weights=members, method="inverted_cdf")
    style.band(ax, lags, low, high, BLUE, "68 % of members")
    ax.plot(lags, each @ members / members.sum(), color=BLUE, label="class mean")
    ax.axhline(0, color=GREY, linestyle="--", label="independent")
    ax.set(xscale="log", xlabel="Lag (days)", ylabel="Autocorrelation of the states")
    legend(ax)
    return ax


def hyperparameters(fit: ClassFit, *, ax: Axes | None = None) -> Axes:
    """Draws of the class's mean and concentration, over any quadrature's credible regions."""
    ax, draws = prepare(ax), fit.draws
    mean, size = 100 * draws.parameters["mean"], draws.parameters["concentration"]
    ax.plot(mean.ravel(), size.ravel(), ".", color=SKY, ms=2, rasterized=True, label="draws")
    diverged = draws.statistics.get("diverging", np.zeros(mean.shape)).astype(bool)
    if diverged.any():
        ax.plot(mean[diverged], size[diverged], "x", color=RED, label="divergent")
    if fit.surface:
        # In the surface's own coordinates the posterior is a unit normal, so regions are circles.
        angle, radii = np.c_[np.linspace(0, 2 * np.pi, 200)], np.sqrt(-2 * np.log1p(-np.r_[LEVELS]))
        logit_mean, log_size = fit.surface(radii * np.cos(angle), radii * np.sin(angle))
        lines = ax.plot(100 * special.expit(logit_mean), np.exp(log_size), color=BLACK, linewidth=1)
        source = "normal errors" if fit.method == "paper" else "quadrature"
        lines[0].set_label(f"{source}: 68, 95, 99.7 %")
    ax.set(xlabel="Class mean (%)", ylabel="Concentration a + b")
    if size.max() > 10 * size.min():
        ax.set_yscale("log")
    legend(ax, headroom=0.1, columns=3, markerscale=3)
    return ax


def _chains(fit: ClassFit, variable: str) -> Array:
    scalars = {name: x for name, x in fit.draws.parameters.items() if x.ndim == 2}
    return scalars[one_of(variable, scalars, "The variable")]


def trace(fit: ClassFit, variable: str = "log_concentration", *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a variable, in order."""
    ax, chains = prepare(ax), _chains(fit, variable)
    for number, (values, colour) in enumerate(zip(chains, style.COLOURS, strict=False)):
        ax.plot(number * len(values) + np.arange(len(values)), values, color=colour, linewidth=0.4)
    ax.set(xlabel="Draw (the four chains, end to end)", ylabel=variable.replace("_", " "))
    return ax


def ranks(fit: ClassFit, variable: str = "log_concentration", *, ax: Axes | None = None) -> Axes:
    """Each chain's ranks among all the draws. Chains that agree give flat lines."""
    ax, chains = prepare(ax), _chains(fit, variable)
    order = np.argsort(np.argsort(chains, axis=None)).reshape(chains.shape) / chains.size
    for number, (values, (colour, dashes, _)) in enumerate(zip(order, STYLES, strict=False), 1):
        heights, edges = np.histogram(values, 10, (0, 1), density=True)
        ax.stairs(heights, edges, baseline=None, color=colour, ls=dashes, label=f"chain {number}")
    ax.set(xlabel=f"Rank of {variable.replace('_', ' ')}", ylabel="Density")
    ax.set_ylim(0, max(1.6, ax.get_ylim()[1]))
    legend(ax, headroom=0.1, columns=4)
    return ax


def predictive_check(
    checks: PredictiveChecks, name: str = "spread", *, ax: Axes | None = None
) -> Axes:
    """One row of ``checks.statistics``: the observed value among the replicated ones."""
    line = checks.statistics.loc[one_of(name, list(checks.statistics.index), "The check")]
    ax, values = prepare(ax), checks.replicated[name]
    if name == "uniform PIT":
        pit = np.sort(values)
        even, limit = (np.arange(len(pit)) + 0.5) / len(pit), _KOLMOGOROV_95 / np.sqrt(len(pit))
        ax.axhspan(-limit, limit, color=SKY, alpha=0.4, linewidth=0, label="95 % band")
        ax.axhline(0, color=GREY, linewidth=0.7)
        ax.plot(pit, even - pit, color=BLACK, label="observed")
        ax.set(xlabel="Each count's quantile (PIT)", ylabel="CDF minus uniform")
    else:
        bins: int | list[float] = 30
        if not np.any(values % 1):  # A number of sources.
            step = max(1, np.ptp(values) // 30)
            bins = np.arange(values.min() - 0.5, values.max() + step, step).tolist()
            ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
        ax.hist(values, bins, color=SKY, label="replicated")
        if np.isfinite(line["observed"]):
            ax.axvline(line["observed"], ymax=0.82, color=BLACK, linewidth=2, label="observed")
        ax.set(xlabel=name[0].upper() + name[1:], ylabel="Replicated classes")
    verdict = "not tested" if np.isnan(line["p_value"]) else f"p = {line['p_value']:.2g}"
    ax.set_title(verdict + (", flagged" if line["flagged"] else ""), fontsize="medium")
    legend(ax, headroom=0.2, columns=2)
    return ax


def checkable(result: Posterior | ClassFit) -> list[int]:
    """The positions of the sources that `red_noise_check` can draw, with any misfits first."""
    models = result.observed.timing.models
    misfits = check.recurrent(models)
    rows = [row for row, model in enumerate(models) if check.can_be_checked(model)]
    return sorted(rows, key=lambda row: row not in misfits)


def red_noise_check(
    result: Posterior | ClassFit, source: int | str = 0, *, axes: Sequence[Axes] | None = None
) -> Figure:
    """A light curve's autocorrelation and run lengths, against curves simulated from its model.

    Parameters
    ----------
    result : Posterior or ClassFit
        Of light curves.
    source : int or str
        A position or a name.
    axes : three matplotlib Axes, optional
    """
    models, counts = result.observed.timing.models, result.observed.counts
    row = position_of(source, counts.names)
    if not any(map(check.can_be_checked, models[row : row + 1])):
        raise InputError(
            "The check of the red noise needs a light curve that was fitted with its correlation, "
            f"and that changes state at least {check.FEWEST_CHANGES} times."
        )
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(1, 3, figsize=(10.5, 3.3), layout="constrained")[1]
    compared, (first, *others) = check.Comparison.of(models[row]), map(prepare, axes)
    _against_model(first, *compared.autocorrelation)
    first.set(xlabel="Lag (days)", ylabel="Autocorrelation of the states")
    first.set_title(style.literal(counts.names[row]), loc="left")
    legend(first, 0.25)
    names = ("on", "off") if counts.state == "on" else ("off", "on")
    for ax, state, name in zip(others, (True, False), names, strict=True):
        lengths, shares = compared.run_lengths(state)
        shown = lengths <= max(2 * lengths[shares[:, 0] > 0].max(), 10)
        _against_model(ax, lengths[shown], shares[shown])
        ax.set(xlabel=f"Run of {name} states (observations)", ylabel="Share at least this long")
    figure = first.get_figure(root=True)
    assert figure is not None
    return figure


def _against_model(ax: Axes, x: Array, values: Array) -> None:
    """The first column of `values` is the real curve's."""
    if len(x) and values.shape[1] > 1:
        low, middle, high = np.quantile(values[:, 1:], [0.025, 0.5, 0.975], axis=1)
        style.band(ax, x, low, high, BLUE, "model, 95 %")
        ax.plot(x, middle, color=BLUE, label="model, median")
    ax.plot(x, values[:, 0], "o-", color=BLACK, markersize=2.5, linewidth=0.6, label="observed")
    ax.set_xscale("log")
