"""Which likelihood the data and the options call for."""

from typing import Any, Literal

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.likelihoods.binomial import Binomial, of_counts
from astroduty.likelihoods.correlated import Curves, of_states
from astroduty.likelihoods.episodes import Episodes, of_episodes
from astroduty.likelihoods.interface import Observed, Timing
from astroduty.likelihoods.intrinsic import likelihood as intrinsic
from astroduty.likelihoods.intrinsic.true_fluxes import TrueFluxes
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.likelihoods.red_noise.fitting import Learning
from astroduty.observations.counts import Counts, tally
from astroduty.observations.curves import States

Correlated = bool | Literal["own"] | None  # None is on wherever it can apply.

LIKELIHOODS = {
    kind.name: kind
    for kind in (Binomial, Episodes, Curves, intrinsic.Intrinsic, intrinsic.IntrinsicCurves)
}


def assess(data: States | Counts, correlated: Correlated, **given: Any) -> Observed:
    """`likelihood_of`, with the one line that says which models were used."""
    observed = likelihood_of(data, correlated, **given)
    counts = observed.counts
    used: dict[str, Any] = {
        "correlated": int(observed.is_correlated.sum()),
        "intrinsic": int(observed.is_intrinsic.sum()),
    }
    if counts.named or any(used.values()):  # Two bare numbers leave no choice to report.
        report(Finding("models-used", total=len(counts.table), any=any(used.values()), **used))
    return observed


def likelihood_of(
    data: States | Counts,
    correlated: Correlated,
    *,
    true: TrueFluxes | None = None,
    known: Correlation | None = None,
    one_class: bool = False,
    selected: int = 0,
    cadence: float | None = None,
) -> Observed:
    """The likelihood of these data.

    `true` is what noisy fluxes say of the true states, and `known` a class prior's correlation.
    With `one_class`, the sources are about to be fitted.
    """
    how = Learning(correlated == "own", one_class, bool(selected))
    if isinstance(data, Counts) and data.are_days:
        return of_episodes(data, how, cadence)
    if correlated is None:
        correlated = _can_correlate(data, bool(known and cadence), selected)
    elif correlated:
        _require_times(data, bool(known and cadence))
    if isinstance(data, Counts):
        if not correlated:
            return Binomial(data.uncorrected(), Timing(cadence=cadence))
        if one_class and "dc_eff" in data.table:
            report(Finding("n-eff-in-class"))
        return of_counts(data, known, cadence)
    if not correlated:
        counted = Binomial(Counts(tally(data)), Timing(data, cadence=cadence))
        return counted if true is None else intrinsic.independent(counted, true)
    if true is None:
        return of_states(data, how, known, cadence)
    return intrinsic.correlated(data, true, how, known, cadence)


def _can_correlate(data: States | Counts, knows_spectra: bool, selected: int) -> bool:
    """The chance of being selected is known for curves, and not for an n_eff."""
    if isinstance(data, Counts):
        return ("n_eff" in data.table or knows_spectra) and not selected
    return bool((data.timed & (data.n_obs > 0)).any())


def _require_times(data: States | Counts, knows_spectra: bool) -> None:
    if isinstance(data, States) and not data.timed.all():
        untimed = some(data.sources["source"][~data.timed])
        raise InputError(f"--correlated needs the times of the observations; {untimed} has none.")
    if isinstance(data, Counts) and not ("n_eff" in data.table or knows_spectra):
        raise InputError(
            "Counts with no times cannot be corrected for correlation. Give the light curves, or "
            "an n_eff column (--n-eff), or --cadence with a class prior that holds a correlation."
        )
