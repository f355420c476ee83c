"""Where to tabulate posteriors: on one grid if their priors share Betas, or each on its own.

Both return only the rows that they can vouch for.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.batches import batches
from astroduty.source.distributions.beta import log_beta
from astroduty.source.distributions.mixture import Mixture
from astroduty.source.distributions.tabulated import NODES, Panels, Tabulated

_LOGIT_LIMIT = 650.0
_PANEL_IN_SD = 1.2
_MOST_NODES = 6000
_NARROWEST = 1e8  # Past this a and b, the terms of a log density cancel.
_OWN_SCORES = np.sinh(np.linspace(-1.5, 1.5, 15)) * 3.4
OWN_NODES = (len(_OWN_SCORES) - 1) * len(NODES)


@dataclass(frozen=True, eq=False)
class SharedGrid:
    """Panels that resolve each Beta(a, b), after up to some number of observations."""

    panels: Panels
    a: Array
    b: Array

    @classmethod
    def resolving(cls, a: Array, b: Array, n_obs: float) -> "SharedGrid | None":
        """None if that would take too many panels."""
        if np.minimum(a, b).max() > _NARROWEST or min(a.min(), b.min()) < 1 / _NARROWEST**2:
            return None
        centre, sd = np.log(a) - np.log(b), np.sqrt(1 / a + 1 / b)

        def width(logit: float, cliff: float) -> float:
            nearest = np.maximum(sd, (np.abs(logit - centre) - 3 * sd) / 4).min()
            curvature = n_obs / (2 + 2 * np.cosh(logit)) + nearest**-2
            in_a_tail = 0.7 + 0.3 * max(abs(logit) - cliff, 0)
            return float(min(_PANEL_IN_SD / np.sqrt(curvature), in_a_tail))

        edges = [0.0]
        for side, near, far in ((1, b, a), (-1, a, b)):
            reach = np.max(np.log1p((far + n_obs) / near) + 20 / near + 7 / near**0.5)
            cliff = np.log1p((far + n_obs) / (near + 1)).max()  # Past it, tails are exponential.
            edges.reverse()
            while side * edges[-1] < min(reach, _LOGIT_LIMIT):
                if len(edges) * len(NODES) > _MOST_NODES:
                    return None
                edges.append(edges[-1] + side * width(edges[-1], cliff))
        return cls(Panels(np.clip([edges[::-1]], -_LOGIT_LIMIT, _LOGIT_LIMIT)), a, b)

    @property
    def n_nodes(self) -> int:
        return self.panels.logs.shape[2]

    @cached_property
    def _betas(self) -> tuple[Array, Array]:
        """Each Beta's density over the largest at that node, and the logarithm of the largest."""
        log_density = np.column_stack([self.a, self.b]) @ self.panels.logs[0]
        log_density -= log_beta(self.a, self.b)[:, None]
        top = log_density.max(axis=0)
        return _exp(log_density - top), top

    def posteriors(self, log_weight: Array, on: Array, off: Array) -> Tabulated:
        """`log_weight` is of the Betas in the priors: (1 or sources, Betas)."""
        scaled, top = self._betas
        prior = _exp(log_weight - log_weight.max(axis=1, keepdims=True)) @ scaled
        log_density = np.column_stack([on, off]) @ self.panels.logs[0]
        log_density += np.log(prior) + top
        log_density -= log_density.max(axis=1, keepdims=True)
        density = _exp(log_density)
        # No density falls off more slowly, past either end, than its least a or b allows.
        missed = density[:, 0] / (self.a.min() + on) + density[:, -1] / (self.b.min() + off)
        if (is_floored := prior < 1e-100).any():
            missed += _LOGIT_LIMIT * np.max(density * is_floored, axis=1)
        return Tabulated.of(self.panels, density).trusted(missed)


def on_own_grids(mixture: Mixture) -> Tabulated:
    """Each grid suits the Beta with its row's moments. Whatever it misses shows in the total."""
    one = mixture.matched()
    a, b = (np.clip(np.nan_to_num(values), 0.1, _NARROWEST) for values in (one.a, one.b))
    tails = 0.3 * _OWN_SCORES**2 * np.where(_OWN_SCORES < 0, -1 / a, 1 / b)
    panels = Panels(np.log(a / b) + np.sqrt(1 / a + 1 / b) * _OWN_SCORES + tails)
    powers = np.stack([mixture.a, mixture.b, -mixture.log_norm], axis=2)
    logs = np.concatenate([panels.logs, np.ones((len(a), 1, OWN_NODES))], axis=1)
    density = np.empty((len(a), OWN_NODES))
    for rows in batches(len(a), OWN_NODES * mixture.n_components):
        density[rows] = (mixture.weight[rows, None] @ _exp(powers[rows] @ logs[rows]))[:, 0]
    table = Tabulated.of(panels, density)
    is_too_narrow = np.minimum(one.a, one.b)[:, 0] > _NARROWEST / 100
    # A wide component can be too light to show in the total, and still add to the variance.
    with np.errstate(all="ignore"):
        lost_variance = np.abs(table.var() / mixture.var() - 1)
    return table.trusted(np.abs(table.total - 1) + lost_variance / 100 + is_too_narrow)


def _exp(values: Array) -> Array:
    """In place, and with a floor, since arithmetic that underflows is many times slower."""
    return np.exp(np.clip(values, -300, 300, out=values), out=values)
