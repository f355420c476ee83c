"""The command plan."""

import pandas as pd

from astroduty.api import planning
from astroduty.cli import options, output
from astroduty.cli.output import Answer, Text, records
from astroduty.common.findings import Finding, report
from astroduty.common.text import plural
from astroduty.source.planning import Plan

_LITTLE_GAIN = 0.1


@options.command(of=planning.plan)
def plan(run: options.Run, inputs: options.Inputs = None, *, wanted: planning.Goals) -> Answer:
    """How many more observations a goal needs, given any so far.

    Example: astroduty plan --n-obs 20 --n-on 4 --width 10% --catch 3
    """
    result = run(inputs or None)
    if wanted.width is None and wanted.catch is None:
        report(Finding("no-goal"))
    facts = {"assurance": wanted.assurance, "prior_worth": result.prior_worth}
    return Answer(
        lambda: {"goals": records(result.goals), "cadences": records(result.cadences), **facts},
        _text(result, wanted.max_obs, named=bool(inputs)),
    )


def _text(result: Plan, most: int, named: bool) -> Text:
    for goal in result.goals.itertuples():
        start = f"{goal.source}: {goal.goal}" if named else goal.goal[0].upper() + goal.goal[1:]
        if pd.isna(goal.n_more):
            need = f"out of reach. Even {most:,} more observations give a chance of only"
        else:
            length = f" over {goal.days:,.6g} days" if getattr(goal, "days", -1) >= 0 else ""
            need = f"{plural(goal.n_more, 'more observation')}{length}, with a chance of"
        yield f"{start}: {need} {goal.probability:.1%}."
    yield from output.conditions(result.goals)
    yield f"The prior's effective sample size is {result.prior_worth:,.1f}."
    for name, own in result.cadences.groupby("source", sort=False) if len(result.cadences) else ():
        opening = f"{name}: a" if named else "A"
        yield from ("", f"{opening} campaign of {own['days'].iloc[0]:,.6g} days at other cadences")
        yield from _cadences_text(own)


def _cadences_text(table: pd.DataFrame) -> Text:
    cells = {
        "Cadence (d)": table["cadence"].map("{:.4g}".format)
        + table["measured"].map({True: "", False: " *"}),
        "N": table["n_obs"],
        "N_eff": table["n_eff"].map("{:.1f}".format),
        "Gain from twice as often": table["gain_from_doubling"].map("{:.0%}".format),
    }
    yield pd.DataFrame(cells)
    if not table["measured"].all():
        yield "* Below any lag at which the correlation was measured, so N_eff is an upper limit."
    if len(flat := table["cadence"][table["gain_from_doubling"] < _LITTLE_GAIN]):
        gain = f"observing twice as often adds under {_LITTLE_GAIN:.0%}"
        yield f"From every {flat.max():.4g} days on, {gain}."
    else:
        yield "Observing more often still helps at all these cadences."
