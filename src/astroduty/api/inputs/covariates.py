"""Covariates as users give them: columns to fit, or a new source's values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from astroduty.api.inputs.grouping import source_rows, take_sources
from astroduty.api.inputs.reading import Reading, read
from astroduty.common.errors import InputError
from astroduty.common.messages import plural, some, warn
from astroduty.observations.counts import Counts
from astroduty.observations.curves import States
from astroduty.source.class_prior import FittedPrior
from astroduty.source.priors.covariates import column_of, lacking


def read_with_covariates(
    data: Any, reading: Reading, names: Sequence[str], drop_missing: bool, intrinsic: bool = False
) -> Counts | States:
    if drop_missing and not names:
        raise InputError("--drop-missing is about covariates, and no --covariate is given.")
    found = read(data, reading, [column_of(name) for name in names], intrinsic=intrinsic)
    rows = source_rows(found)
    each = {name: lacking(rows, name) for name in names}
    gaps = np.any(list(each.values()), axis=0)
    if not (drop_missing and gaps.any()):
        return found
    if gaps.all():
        raise InputError(f"No source has a usable value of each of {some(names)}.")
    lacked = " or ".join(name for name in names if each[name].any())
    warn(
        f"Left out {plural(gaps.sum(), 'source')} of {len(rows):,} with no usable {lacked}: "
        f"{some(rows['source'][gaps])}. The fit describes the others, which may not be typical."
    )
    return take_sources(found, np.flatnonzero(~gaps))


def columns_needed(*priors: FittedPrior | None) -> list[str]:
    trends = (prior.trend for prior in priors if prior and prior.trend)
    return [column_of(covariate.name) for trend in trends for covariate in trend.covariates]


def with_values(
    found: Counts | States, values: Mapping[str, Any] | None, needed: Sequence[str]
) -> Counts | States:
    """Add covariates that are given as numbers or words, in place of columns."""
    if not values:
        return found
    spellings = {name.casefold(): name for name in needed}
    if not isinstance(values, Mapping):
        raise InputError(f"covariates must map names to values here, not {values!r:.60}.")
    rows = source_rows(found).copy()
    for name, value in values.items():
        if str(name).casefold() not in spellings:
            takes = f"It takes {some(needed)}, before any logarithm" if needed else "It has none"
            raise InputError(f"The prior has no covariate '{name}'. {takes}.")
        if np.size(value) not in (1, len(rows)):
            raise InputError(f"{name} has {np.size(value)} values, for {len(rows)} sources.")
        rows[spellings[str(name).casefold()]] = np.resize(value, len(rows))
    return replace(found, table=rows) if isinstance(found, Counts) else replace(found, sources=rows)
