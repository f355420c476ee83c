"""What the benchmark scripts share."""

import logging
import os
import warnings
from pathlib import Path

import pandas as pd


def reference_data() -> Path:
    if "ASTRODUTY_REFERENCE_DATA" not in os.environ:
        raise SystemExit("Set ASTRODUTY_REFERENCE_DATA to the folder of reference data.")
    return Path(os.environ["ASTRODUTY_REFERENCE_DATA"]) / "data"


def silence() -> None:
    warnings.simplefilter("ignore")
    for name in ("astroduty", "pymc"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def print_table(title: str, rows: list[dict[str, object]], number: str = "{:.3f}") -> None:
    """As Markdown, ready for the docs."""
    table = pd.DataFrame(rows).astype(object).fillna("")
    cells = table.map(lambda cell: number.format(cell) if isinstance(cell, float) else str(cell))
    lines = [table.columns, ["---"] * table.shape[1], *cells.to_numpy()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
