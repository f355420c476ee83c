"""The prior on a class's mean and concentration."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from astroduty.common.arguments import positive
from astroduty.common.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Hyperprior:
    """The prior of a class's mean and concentration.

    The default is uniform on the class mean a / (a + b), and on the relative spread
    s = (1 + a + b)^-1/2.

    Parameters
    ----------
    mean, spread : pair of float
        The parameters of a Beta distribution on each.
    log_density : callable, optional
        Any other smooth hyperprior, in place of those two: ``log_density(mean, concentration,
        math)`` returns log p(mean, concentration) up to a constant. It is called with NumPy and
        with PyTensor as ``math``, so write ``math.log(concentration)``.

    Examples
    --------
    >>> low_duty_cycles = Hyperprior(mean=(2, 8))
    >>> gelman = Hyperprior(log_density=lambda mean, size, math: -1.5 * math.log(size))
    """

    mean: tuple[float, float] = (1.0, 1.0)
    spread: tuple[float, float] = (1.0, 1.0)
    log_density: Callable[[Any, Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("mean", "spread"):
            pair = getattr(self, name)
            if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
                raise InputError(f"The hyperprior's {name} needs two numbers, not {pair!r}.")
            checked = tuple(positive(x, f"A parameter of the hyperprior's {name}") for x in pair)
            object.__setattr__(self, name, checked)
        if self.log_density is not None and (self.mean, self.spread) != ((1, 1), (1, 1)):
            raise InputError("Give a hyperprior either log_density, or mean and spread.")
        if self.log_density is not None and not callable(self.log_density):
            raise InputError("log_density must be a function of (mean, concentration, math).")

    def __getstate__(self) -> bytes:
        import cloudpickle  # The standard pickle cannot hold a lambda.

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __str__(self) -> str:
        if self.log_density is not None:
            return f"user-defined ({getattr(self.log_density, '__name__', 'function')})"
        return "mean ~ Beta({:g}, {:g}), spread ~ Beta({:g}, {:g})".format(*self.mean, *self.spread)


def log_hyperprior(
    hyperprior: Hyperprior, logit_mean: Any, log_concentration: Any, math: Any
) -> Any:
    """The log density in (logit mean, log concentration), with `math` as NumPy or PyTensor.

    Notes
    -----
    With the mean mu ~ Beta(p, q) and the spread s = (1 + kappa)^-1/2 ~ Beta(u, v), and the Jacobian
    of the change to (logit mu, log kappa), the density is proportional to::

        mu^p (1 - mu)^q  s^(u + 2) (1 - s)^(v - 1)  kappa

    For u = v = 1, p(kappa) = (1 + kappa)^-3/2 / 2. That is proper, and has the tail of the
    choice in Gelman et al. (2013), Bayesian Data Analysis, section 5.3.
    """
    softplus = getattr(math, "softplus", lambda x: np.logaddexp(0, x))
    log_mean, log_rest = -softplus(-logit_mean), -softplus(logit_mean)
    if hyperprior.log_density is not None:
        mean = math.minimum(math.exp(log_mean), 1 - 2.0**-53)
        density = hyperprior.log_density(mean, math.exp(log_concentration), math)
        return density + log_mean + log_rest + log_concentration
    log_spread = -softplus(log_concentration) / 2
    # 1 - s = kappa s^2 / (1 + s), which does not cancel when kappa is small.
    log_narrowness = log_concentration + 2 * log_spread - softplus(log_spread)
    return (
        hyperprior.mean[0] * log_mean
        + hyperprior.mean[1] * log_rest
        + (hyperprior.spread[0] + 2) * log_spread
        + (hyperprior.spread[1] - 1) * log_narrowness
        + log_concentration
        - (special.betaln(*hyperprior.mean) + special.betaln(*hyperprior.spread) + np.log(2))
    )
