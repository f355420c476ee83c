"""What users can tell the readers."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReadOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # Role, and the user's column for it.
    percent: bool = False
    time_format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    history: str | None = None
    band: str | None = None
    skip_unreadable: bool = False
    has_rule: bool = False
    needs_flux: bool = True  # Not for a rule on the test statistic.
    extra_columns: tuple[str, ...] = ()  # To carry into the table of sources.
