"""Checks of the arguments that many functions share."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from astroduty.common.errors import InputError

Array = NDArray[Any]

LEVELS = (0.6827, 0.9545, 0.9973)
INTERVAL_KINDS = ("equal-tailed", "hdi", "upper", "lower", "normal")


def as_floats(values: Any, name: str) -> Array:
    """Convert to float64, so that unsigned and 32-bit counts cannot wrap around."""
    try:
        if hasattr(values, "to_value"):  # An astropy Quantity, such as a percentage.
            values = values.to_value("")
        if np.iscomplexobj(values):
            raise TypeError("complex")
        if np.ma.isMaskedArray(values):
            return np.asarray(np.ma.filled(values.astype(float), np.nan))
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numeric, not {values!r:.60}.") from None


def check_aligned(arrays: Mapping[Any, Any]) -> None:
    """Arrays are paired by position, which would be wrong for Series in different orders."""
    indexes = [value.index for value in arrays.values() if isinstance(value, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series have different indexes. Join them in one DataFrame first.")


def _number(value: Any, holds: Callable[[Any], bool], demand: str, hint: str = "") -> Any:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and holds(value)):
        shown = value if isinstance(value, Real) else f"the {type(value).__name__} {value!s:.40}"
        raise InputError(f"{demand}, not {shown}.{hint}")
    return value


def positive(value: Any, name: str) -> float:
    return float(_number(value, lambda x: x > 0, f"{name} must be a finite number above 0"))


def finite(value: Any, name: str) -> float:
    return float(_number(value, math.isfinite, f"{name} must be a finite number"))


def whole(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,.0f}"
    demand = f"{name} must be a whole number {span}"
    return int(_number(value, lambda x: x == int(x) and least <= x <= most, demand))


def probability(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    is_percent = isinstance(value, int | float) and 1 < value < 100
    hint = f" For {value:g}%, give {value / 100:g}." if is_percent else ""
    return float(_number(value, lambda x: 0 < x < 1, f"{name} must lie between 0 and 1", hint))


def not_negative(value: Any, name: str) -> float:
    return float(_number(finite(value, name), lambda x: x >= 0, f"{name} must not be negative"))


def parse_number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, not '{text:.40}'.") from None


def parse_fraction(text: str, name: str) -> float:
    """'0.672' or '67.2%'."""
    number = text.strip().removesuffix("%")
    try:
        value = float(number.replace("−", "-"))
    except ValueError:
        raise InputError(f"{name} must be a number such as 0.25 or 25%, not '{text}'.") from None
    # Rounding to 15 digits keeps 67.2% and 0.672 the same float.
    is_percent = text.strip().endswith("%")
    return float(f"{value / 100:.15g}") if is_percent else value


def parse_list(given: Any, flag: str) -> tuple[str, ...]:
    """The texts of 'a,b', or of a list, a Quantity or a single value."""
    is_single = not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0
    listed: Any = given.split(",") if isinstance(given, str) else [given] if is_single else given
    items = [
        f"{float(x.value)!r} {x.unit}" if hasattr(x, "unit") else str(x).strip() for x in listed
    ]
    if not (items and all(items)):
        raise InputError(f"{flag} needs values between commas, not {given!r:.60}.")
    return tuple(items)


def as_levels(levels: float | Iterable[float]) -> tuple[float, ...]:
    listed = levels if isinstance(levels, Iterable) else [levels]
    return tuple(dict.fromkeys(probability(level, "The level") for level in listed))


def one_of(value: Any, choices: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return whole(seed, "The seed", least=0)


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(resolve_seed(seed))


def interval_columns(levels: Iterable[float]) -> list[str]:
    return [f"{end}_{level}" for level in levels for end in ("low", "high")]


def interval_tails(levels: Iterable[float]) -> list[float]:
    """The probability below each equal-tailed bound, in the order of `interval_columns`."""
    return [(1 + sign * level) / 2 for level in levels for sign in (-1, 1)]
