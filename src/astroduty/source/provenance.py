"""How a class prior was made."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Any

# Written even when unknown. Any other field is left out while it is None.
_ALWAYS = (
    "class catalogue rule counted instrument bin_days weights n_sources method correlated seed "
    "checks software concentration_is_lower_limit"
)


@dataclass(frozen=True)
class Provenance:
    source_class: str | None = None
    catalogue: str | None = None
    rule: str | None = None
    counted: str | None = None
    instrument: str | None = None
    bin_days: float | str | None = None
    weights: str | None = None
    n_sources: int | None = None
    method: str | None = None
    correlated: bool = False
    seed: int | None = None
    checks: dict[str, Any] = field(default_factory=dict)
    software: str | None = None
    concentration_is_lower_limit: bool = False
    hyperprior: str | None = None
    shape: str | None = None  # None for one Beta.
    covariates: list[str] | None = None
    estimator: str | None = None  # Of the paper's recipe.
    beta_describes_class: bool | None = None  # Whether the predictive checks passed, if run.
    intrinsic: bool | None = None
    noise_share: float | None = None  # Of the class's counted on states, if it was worked out.
    other: dict[str, Any] = field(default_factory=dict)  # Users' own entries, and credits.

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "Provenance":
        other = deepcopy(dict(entries))
        known = {name: other.pop(key) for name, key in _keys().items() if key in other}
        return cls(**known, other=other)

    def to_dict(self) -> dict[str, Any]:
        entries = {key: getattr(self, name) for name, key in _keys().items()}
        always = _ALWAYS.split()
        kept = {key: value for key, value in entries.items() if value is not None or key in always}
        return deepcopy(kept | self.other)


def _keys() -> dict[str, str]:
    names = (entry.name for entry in fields(Provenance) if entry.name != "other")
    return {name: "class" if name == "source_class" else name for name in names}
