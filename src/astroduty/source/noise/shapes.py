"""The dictionary of flux distributions, and what a class learns about them.

A source's true fluxes are its level times draws from a shape with a mean of 1. Stored priors
hold a weight for each shape, so a change to the list is a change of their format.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit, gammainc, ndtr

from astroduty.common.arguments import Array

_SCATTERS = (0.005, 0.05, 0.1, 0.15, 0.21, 0.28, 0.37, 0.48, 0.62, 0.8, 1.05, 1.4, 2.0, 3.0)
# Family, relative scatter, and the share and height of flares on top of it.
SHAPES = (
    *(("lognormal", scatter, 0.0, 1.0) for scatter in _SCATTERS),
    *(("gamma", scatter, 0.0, 1.0) for scatter in _SCATTERS[6:]),
    *(
        ("lognormal", scatter, share, height)
        for scatter in (0.15, 0.45)
        for share, height in ((0.04, 3.0), (0.04, 10.0), (0.2, 3.0), (0.2, 10.0))
    ),
)
_FLARE_SCATTER = 0.5
_STRAY = 1e-5  # The share of any shape that may lie anywhere, so that no point is impossible.

# Cells of true flux and the levels that are tried, both in units of a source's rough mean.
_STEP = 0.07
_LOG_EDGES = np.concatenate(
    [[-9, -7.5, -6, -5], np.arange(-4.2, -1.6, 0.3), (np.arange(-22, 22) + 0.5) * _STEP]
)
EDGES = np.append(0.0, np.exp(np.append(_LOG_EDGES, 1.5 + np.cumsum(np.linspace(0.1, 1, 22)))))
LOG_LEVELS = _STEP * np.array(
    [-44, -30, -21, -15, -11, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 11, 15, 21, 30]
)
_BETWEEN_LEVELS = (LOG_LEVELS[1:] + LOG_LEVELS[:-1]) / 2

_DEFAULT_WORTH = 2.0  # The defaults count as much as this many sources.


def _default_weights() -> tuple[float, ...]:
    weights = np.ones(len(SHAPES))
    weights[0] = 4  # Many sources are steady.
    return tuple((weights / weights.sum()).tolist())


@dataclass(frozen=True)
class FluxModel:
    """How the true fluxes of a class are distributed.

    `weights` are those of the shapes. Under a ``flux:`` rule, the logarithm of a source's level
    over the threshold is logistic, with this `location` and `scale`.
    """

    weights: tuple[float, ...] = field(default_factory=_default_weights)
    location: float = 0.0
    scale: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        return {"weights": list(self.weights), "location": self.location, "scale": self.scale}

    @classmethod
    def from_dict(cls, entries: Any) -> "FluxModel":
        try:
            weights = np.array(entries["weights"], dtype=float).reshape(len(SHAPES))
            numbers = np.array([entries["scale"], entries["location"]], dtype=float)
            valid = np.isfinite([*weights, *numbers]).all() and min(*weights, numbers[0]) > 0
        except (KeyError, TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(f"its flux model needs {len(SHAPES)} weights, a location and a scale")
        return cls(tuple((weights / weights.sum()).tolist()), float(numbers[1]), float(numbers[0]))

    def level_weights(self, offsets: Array | None) -> Array:
        """The prior of each level, for sources whose rough mean is e^offset thresholds.

        With no offsets the rule has no scale of its own, and the prior is flat in the logarithm.
        """
        if offsets is None:
            return np.gradient(LOG_LEVELS)[None]
        z = (offsets[:, None] + _BETWEEN_LEVELS - self.location) / self.scale
        # Count from the nearer tail, where the differences keep their precision.
        side = np.where(offsets > self.location, -1.0, 1.0)[:, None]
        below = expit(side * z)
        ends = (1 - side) / 2, (1 + side) / 2
        return np.abs(np.diff(np.hstack([ends[0], below, ends[1]]), axis=1)) + 1e-200


def share_below(flux: Array) -> Array:
    """The distribution function of each shape: (shapes, fluxes)."""

    def lognormal(x: Array, scatter: float) -> Array:
        width = np.sqrt(np.log1p(scatter**2))
        return ndtr(np.log(np.maximum(x, 1e-300)) / width + width / 2)

    rows = []
    for family, scatter, share, height in SHAPES:
        x = flux * (1 + share * (height - 1))
        base = gammainc(scatter**-2, x / scatter**2) if family == "gamma" else lognormal(x, scatter)
        rows.append((1 - share) * base + share * lognormal(x / height, _FLARE_SCATTER))
    return np.array(rows)


@cache
def cell_densities() -> Array:
    """The density in each cell, of each shape at each level: (shapes × levels, cells)."""
    mass = np.diff(share_below(EDGES / np.exp(LOG_LEVELS)[:, None]), axis=2)
    mass = mass.reshape(-1, len(EDGES) - 1)
    # Bright strays must be rarer, or they would carry the mean.
    return (mass + _STRAY / mass.shape[1] / np.maximum(EDGES[1:], 1)) / np.diff(EDGES)


def learn(likelihood: Array, offsets: Array | None) -> FluxModel:
    """Fit the model to a class by EM, from likelihoods of shape (sources, shapes, levels)."""
    model = default = FluxModel()
    total = len(likelihood) + _DEFAULT_WORTH
    weights = np.array(default.weights)
    for _ in range(1 if offsets is None else 12):
        levels = np.broadcast_to(model.level_weights(offsets), likelihood.shape[::2])
        by_shape = np.einsum("isl,il->is", likelihood, levels)
        for _ in range(600 if offsets is None else 50):
            members = weights * (by_shape.T @ (1 / (by_shape @ weights)))
            weights = (members + _DEFAULT_WORTH * np.array(default.weights)) / total
        location, scale = default.location, default.scale
        if offsets is not None:
            share = np.einsum("isl,s->il", likelihood, weights) * levels
            share /= share.sum(axis=1, keepdims=True)
            level = offsets[:, None] + LOG_LEVELS
            location = float((share * level).sum() / total)
            squares = (share * (level - location) ** 2).sum() * 3 / np.pi**2
            scale = float(np.sqrt((squares + _DEFAULT_WORTH * default.scale**2) / total))
        model = FluxModel(tuple(weights.tolist()), location, scale)
    return model
