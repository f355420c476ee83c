"""Draws of the class parameters, and their ArviZ groups."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.version import __version__
from astroduty.observations.counts import Counts

CHAINS = 4  # Fixed, so that results do not depend on the number of cores.


@dataclass(frozen=True)
class Draws:
    """Arrays of shape (chains, draws)."""

    parameters: dict[str, Array]
    statistics: dict[str, Array] = field(default_factory=dict)

    def pick(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Flat arrays of `count` random draws, repeated only if there are too few."""
        available = self.parameters["a"].size
        chosen = rng.choice(available, count, replace=count > available)
        return {name: values.ravel()[chosen] for name, values in self.parameters.items()}


def dataset(variables: dict[str, Array], names: Array | None = None) -> Any:
    """An xarray Dataset; arrays are per source, per draw, or per draw and source."""
    import xarray as xr

    layouts = {1: ("source",), 2: ("chain", "draw"), 3: ("chain", "draw", "source")}
    data = xr.Dataset({name: (layouts[values.ndim], values) for name, values in variables.items()})
    coords = {dim: names if dim == "source" else np.arange(n) for dim, n in data.sizes.items()}
    return data.assign_coords(coords).assign_attrs(astroduty_version=__version__)


def arviz_groups(draws: Draws, counts: Counts) -> dict[str, Any]:
    groups = {"posterior": dataset(draws.parameters)}
    if draws.statistics:
        groups["sample_stats"] = dataset(draws.statistics)
    groups["observed_data"] = dataset({"n_on": counts.n_on}, counts.names)
    groups["constant_data"] = dataset({"n_obs": counts.n_obs}, counts.names)
    return groups
