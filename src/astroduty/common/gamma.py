"""The log of a rising factorial, from which every beta-binomial is made."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

_PLAIN_UP_TO = 1e4


def log_rising_in(math: Any) -> Callable[[Any, Any], Any]:
    """`log_rising` by a series, for NumPy or for PyTensor."""

    def log_rising(x: Any, count: Any) -> Any:
        """log Gamma(x + count) - log Gamma(x), to 1e-11, for x from 1e-300 to 1e300.

        It is Stirling's series at x + 8, with the eight steps up divided out. So nothing cancels
        when x is large, and the gradient needs no special function.
        """

        def steps(y: Any) -> Any:
            outer = y * (y + 7)
            return math.log(outer * (outer + 6) * (outer + 10) * (outer + 12))

        def series(y: Any) -> Any:
            inverse = 1 / y
            square = inverse * inverse
            return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))

        low, small = x + 8, math.minimum(x, 1e30)
        high = low + count
        stirling = (high - 0.5) * math.log1p(count / low) + count * (math.log(low) - 1)
        return stirling + (series(high) - series(low)) - (steps(small + count) - steps(small))

    return log_rising


_by_series = log_rising_in(np)


def log_rising(x: Any, count: Any) -> Any:
    """The plain difference is several times faster, and as exact while x is small."""
    if np.max(x, initial=0) > _PLAIN_UP_TO:
        return _by_series(x, count)
    return special.gammaln(x + count) - special.gammaln(x)


def log_marginal_likelihood(a: Any, b: Any, on: Any, off: Any) -> Any:
    """The log probability, under Beta(a, b), of one given sequence of on and off states."""
    return log_rising(a, on) + log_rising(b, off) - log_rising(a + b, on + off)
