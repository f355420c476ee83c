"""Draws of the class parameters, and their ArviZ groups."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.version import __version__
from astroduty.observations.counts import Counts

CHAINS = 4  # Fixed, so that results do not depend on the number of cores.

Shapes = Mapping[str, tuple[int, ...]]
Axes = Mapping[str, tuple[str, list[Any]]]  # Of each vector: its dimension's name and labels.


@dataclass(frozen=True)
class Draws:
    """Arrays whose first axes are (chains, draws)."""

    parameters: dict[str, Array]
    statistics: dict[str, Array] = field(default_factory=dict)

    @property
    def flat(self) -> dict[str, Array]:
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.parameters.items()}

    def pick(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """`count` random draws, repeated only if there are too few."""
        available = self.parameters["a"].size
        chosen = rng.choice(available, count, replace=count > available)
        return {name: values[chosen] for name, values in self.flat.items()}


def pack(shapes: Shapes, variables: Mapping[str, Array]) -> Array:
    """Join scalars and vectors along a last axis."""
    parts = (
        variables[n] if shape else np.expand_dims(variables[n], -1) for n, shape in shapes.items()
    )
    return np.concatenate(list(parts), axis=-1)


def unpack(shapes: Shapes, positions: Array) -> dict[str, Array]:
    """Undo `pack`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = zip(shapes.items(), np.split(positions, ends[:-1], axis=-1), strict=True)
    return {name: part.reshape(positions.shape[:-1] + shape) for (name, shape), part in parts}


def dataset(
    variables: Mapping[str, Array], names: Array | None = None, axes: Axes | None = None
) -> Any:
    """An xarray Dataset; arrays are per source, per draw, or per draw and source or label."""
    import xarray as xr

    def dims(name: str, values: Array) -> tuple[str, ...]:
        last = axes[name][0] if axes and name in axes else "source"
        return {1: (last,), 2: ("chain", "draw"), 3: ("chain", "draw", last)}[values.ndim]

    data = xr.Dataset({name: (dims(name, values), values) for name, values in variables.items()})
    labels = {"source": names, **dict((axes or {}).values())}
    coords = {dim: labels.get(dim, np.arange(n)) for dim, n in data.sizes.items()}
    return data.assign_coords(coords).assign_attrs(astroduty_version=__version__)


def arviz_groups(draws: Draws, counts: Counts, axes: Axes) -> dict[str, Any]:
    groups = {"posterior": dataset(draws.parameters, axes=axes)}
    if draws.statistics:
        groups["sample_stats"] = dataset(draws.statistics)
    groups["observed_data"] = dataset({"n_on": counts.n_on}, counts.names)
    groups["constant_data"] = dataset({"n_obs": counts.n_obs}, counts.names)
    return groups
