"""Rules whose threshold in flux differs by source, and comes from a column of its table.

`io.thresholds` works it out, since that needs units and a cosmology, and leaves it in the sources'
column ``threshold``.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding
from astroduty.observations.curves import LightCurves
from astroduty.observations.rules import Rule, ThresholdRule
from astroduty.observations.statistics import Sample

# In order of preference.
DISTANCES = ("luminosity_distance", "lum_dist", "d_L", "distance", "dist", "D")
REDSHIFTS = ("redshift", "z_spec", "spec_z", "z_sp", "z_cmb", "z_helio", "z", "z_phot", "photo_z")

_FAINTEST = 1e15  # erg/s. Less is a logarithm, or in solar units.
# Every source's highest flux is outside these multiples of its threshold only by a slip of units.
_FAR_BELOW, _FAR_ABOVE = 1e-3, 1e5


class GivenThreshold(ThresholdRule):
    def threshold(self, sample: Sample) -> Array:
        return np.asarray(sample.curves.sources["threshold"], float)

    def check(self, files: Sequence[LightCurves]) -> Iterator[Finding]:
        samples = [Sample(curves, ~curves.is_rejected) for curves in files]
        peaks = np.concatenate([each.peak(each.flux) / self.threshold(each) for each in samples])
        peaks = peaks[peaks > 0]
        if len(peaks) and (peaks.max() < _FAR_BELOW or peaks.min() > _FAR_ABOVE):
            yield Finding("far-thresholds", rule=str(self), is_above=bool(peaks.max() < 1))


@dataclass(frozen=True)
class FluxInColumn(GivenThreshold):
    column: str = ""

    form, example = "flux:@NAME", "flux:@threshold"
    help = "a flux of at least the source's own value in the column NAME, which --join may bring"

    def with_argument(self, text: str | None) -> Self:
        if not (column := (text or "")[1:].strip()):
            raise InputError("a column's name")
        return replace(self, column=column)

    def __str__(self) -> str:
        return f"flux:@{self.column}"

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def describe(self) -> str:
        return f"it reached a threshold in flux that was set for it ('{self.column}') [say how]"


class Luminosity(GivenThreshold):
    r""":math:`L = 4 \pi d_L^2 F`, for the energy flux :math:`F` in the observed band."""

    form, example = "luminosity:X", "luminosity:1e36"
    help = "an isotropic luminosity of at least X erg/s, from a column distance_pc or redshift"
    scan_form, scan_axis = "luminosity", "Luminosity threshold (erg/s)"

    def with_argument(self, text: str | None) -> Self:
        try:
            rule = Rule.with_argument(self, re.sub(r"\s*erg\s*(/\s*s|s\^?-1)$", "", text or ""))
        except InputError:
            rule = replace(self, value=math.nan)
        if not rule.value >= _FAINTEST:
            raise InputError("a luminosity in erg/s, and not its logarithm")
        return rule

    at = with_argument

    def __str__(self) -> str:
        return super().__str__().replace("e+", "e")

    @property
    def columns(self) -> tuple[str, ...]:
        return (*DISTANCES, *REDSHIFTS)

    def describe(self) -> str:
        level = str(self).partition(":")[2]
        return f"its isotropic luminosity in the observed band was at least {level} erg/s"

    def reach(self, sample: Sample) -> Array:
        return self.value * sample.flux / self.threshold(sample)[sample.curves.owner]
