"""astroduty plan."""

from typing import Annotated, Any

import pandas as pd
import typer

from astroduty.api import planning
from astroduty.api.inputs.reading import parse_fraction
from astroduty.cli import options, output
from astroduty.common.messages import notice, plural

_LITTLE_GAIN = 0.1


@options.reads_data
def plan(
    inputs: options.Inputs = None,
    width: Annotated[
        str | None,
        typer.Option(
            metavar="W", help="Goal: an interval at most this wide, end to end: 0.1 or 10%."
        ),
    ] = None,
    level: Annotated[str, typer.Option(metavar="P", help="The level of that interval.")] = "68.27%",
    catch: Annotated[
        int | None, typer.Option(metavar="K", help="Goal: see the source on at least K times.")
    ] = None,
    assurance: Annotated[
        str, typer.Option(metavar="P", help="The probability of reaching each goal.")
    ] = "90%",
    n_obs: options.NObs = None,
    n_on: options.NOn = None,
    dc: options.Dc = None,
    prior: options.PriorText = None,
    robust: options.Robust = False,
    robust_weight: options.RobustWeight = None,
    covariate: options.CovariateValues = None,
    cadence: options.Cadence = None,
    max_obs: Annotated[
        int, typer.Option(metavar="N", help="A goal that needs more is out of reach.")
    ] = 100_000,
    json: options.Json = False,
    seed: Annotated[int | None, typer.Option(hidden=True)] = None,  # Nothing here is random.
    **reading: Any,
) -> None:
    """How many more observations a goal needs, given any so far.

    Example: astroduty plan --n-obs 20 --n-on 4 --width 10% --catch 3
    """
    wanted = parse_fraction(assurance, "--assurance")
    with output.messages() as heard:
        result = planning.plan(
            inputs or None,
            n_obs=n_obs,
            n_on=n_on,
            dc=dc,
            prior=prior,
            catch=catch,
            assurance=wanted,
            width=None if width is None else parse_fraction(width, "--width"),
            level=parse_fraction(level, "--level"),
            cadence=cadence,
            max_obs=max_obs,
            **options.prior_keywords(robust, robust_weight, covariate),
            **reading,
        )
        if width is None and catch is None:
            notice("No goal is set. Add --width or --catch.")
    if json:
        tables = {
            "goals": output.records(result.goals),
            "cadences": output.records(result.cadences),
        }
        output.print_json(tables | {"assurance": wanted, "prior_worth": result.prior_worth}, heard)
        return
    for goal in result.goals.itertuples():
        start = f"{goal.source}: {goal.goal}" if inputs else goal.goal[0].upper() + goal.goal[1:]
        if pd.isna(goal.n_more):
            output.say(
                f"{start}: out of reach. Even {max_obs:,} more observations give a chance of only "
                f"{goal.probability:.1%}."
            )
        else:
            length = f" over {goal.days:,.6g} days" if cadence else ""
            output.say(
                f"{start}: {plural(goal.n_more, 'more observation')}{length}, with a chance "
                f"of {goal.probability:.1%}."
            )
    output.show_conditions(result.goals)
    output.say(f"The prior is worth {result.prior_worth:,.1f} independent observations.")
    for name, table in (
        result.cadences.groupby("source", sort=False) if len(result.cadences) else ()
    ):
        _show_cadences(f"{name}: a" if inputs else "A", table)


def _show_cadences(opening: str, table: pd.DataFrame) -> None:
    output.say()
    output.say(f"{opening} campaign of {table['days'].iloc[0]:,.6g} days at other cadences")
    cells = {
        "Cadence (d)": table["cadence"].map("{:.4g}".format)
        + table["measured"].map({True: "", False: " *"}),
        "N": table["n_obs"],
        "N_eff": table["n_eff"].map("{:.1f}".format),
        "Gain from twice as often": table["gain_from_doubling"].map("{:.0%}".format),
    }
    output.show(pd.DataFrame(cells))
    if not table["measured"].all():
        output.say(
            "* Shorter than any lag at which the correlation was measured, so N_eff is "
            "an upper limit."
        )
    flat = table[table["gain_from_doubling"] < _LITTLE_GAIN]
    if len(flat):
        output.say(
            f"From every {flat['cadence'].max():.4g} days on, observing twice as often adds under "
            f"{_LITTLE_GAIN:.0%}."
        )
    else:
        output.say("Observing more often still helps at all these cadences.")
