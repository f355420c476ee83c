"""Time each of our paths beside what a user would otherwise use, in one run (Linux or macOS).

python benchmarks/speed.py              every row
python benchmarks/speed.py prior hdi    chosen rows

With ASTRODUTY_OTHER_CHECKOUT set to another checkout's folder, more rows time both on the default
analysis.

Where no other tool does the job, a row's yardstick is the textbook model of 5,000 sources. That
ratio only follows the speed across machines, and the manual gives such jobs in seconds.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import print_table, reference_data
from workloads import clocks, wandering_curves

ASTRODUTY = [sys.executable, "-m", "astroduty"]
READ_COLUMNS = """
import sys, numpy
from astropy.io import fits
with fits.open(sys.argv[1]) as hdus:
    for name in ("Source_Name", "CLASS1", "ASSOC1", "Flux_History", "Unc_Flux_History"):
        numpy.array(hdus[1].data[name])
    numpy.array(hdus["Hist_Start"].data)
"""
COMPILED = tempfile.TemporaryDirectory()  # Empty at first, so that a model's first call compiles.
MILLION = 10**6


def environment(**extra: str) -> dict[str, str]:
    # An installed package has its bytecode cached, so a checkout must be allowed to have it too.
    return {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"} | extra


@cache
def measure(name: str, size: int, checkout: Path = Path(__file__).parents[1]) -> dict[str, Any]:
    command = [sys.executable, str(Path(__file__).with_name("workloads.py")), name, str(size)]
    flags = environment(
        PYTENSOR_FLAGS=f"base_compiledir={COMPILED.name}/{name}", PYTHONPATH=str(checkout / "src")
    )
    done = subprocess.run(command, env=flags, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


# Each of these gives our figure and the other's. A time is a pair: wall and CPU seconds.


def later(ours: str, theirs: str, size: int = 5000, their_size: int | None = None) -> Any:
    return measure(ours, size)["later"], measure(theirs, their_size or size)["later"]


def both(name: str, size: int) -> Any:
    other = Path(os.environ["ASTRODUTY_OTHER_CHECKOUT"])
    return measure(name, size)["later"], measure(name, size, other)["later"]


def per_effective_sample() -> Any:
    runs = measure("nuts", 5000), measure("baseline", 5000)
    return [1000 * np.array(run["later"]) / run["ess"] for run in runs]


def processes(*commands: list[str]) -> Any:
    """The commands take turns, so that they share any drift."""

    def once(command: list[str]) -> np.ndarray:
        start = clocks()
        subprocess.run(command, env=environment(), capture_output=True, check=True)
        return clocks() - start

    return np.median([[once(command) for command in commands] for _ in range(8)][1:], axis=0)


def start_up() -> Any:
    return processes(
        [*ASTRODUTY, "estimate", "--n-obs", "77", "--dc", "0.672"],
        [sys.executable, "-c", "import pandas, scipy.special"],
    )


def first_run(*command: str) -> Any:
    """A command on noisy curves, with nothing compiled, in this checkout and in the other."""

    def once(checkout: Path) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            curves = wandering_curves(50 if command[0] == "fit" else 1, 200, 1)
            curves.drop(columns="x").to_csv(f"{folder}/c.csv", index=False)
            empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            flags = environment(PYTHONPATH=str(checkout / "src"), **empty)
            given = [f"{folder}/c.csv", "--rule", "flux:1.5", "--correlated", "--intrinsic"]
            start = clocks()
            subprocess.run(
                [*ASTRODUTY, *command, *given], env=flags, cwd=folder, capture_output=True
            ).check_returncode()
            return clocks() - start

    return once(Path(__file__).parents[1]), once(Path(os.environ["ASTRODUTY_OTHER_CHECKOUT"]))


def catalogue() -> Any:
    path = str(reference_data() / "fermi_catalogs" / "gll_psc_v16.fit")
    return processes(
        [*ASTRODUTY, "count", path, "--rule", "detected"],
        [sys.executable, "-c", READ_COLUMNS, path],
    )


def csv_memory() -> Any:
    run = measure("count", MILLION)
    return run["mebibytes"] - run["mebibytes_before"], run["file_mebibytes"]


class Row(NamedTuple):
    work: str
    figures: Callable[[], Any]
    faster: float | None = None  # The target, if there is one: at least this many times faster,
    at_most: float | None = None  # or at most this many times as much.
    unit: str = "s"


ROWS = {
    "default": Row(
        "The default fit of 50 curves of 200 points, against a latent AR(1) model under nutpie",
        lambda: later("default_class", "latent_ar1", 50),
        40,
    ),
    "nuts": Row("`nuts`, 5,000 sources", lambda: later("nuts", "baseline"), 20),
    "ess": Row("The same, per 1,000 effective samples", per_effective_sample, 30),
    "exact": Row("`exact`, 5,000 sources", lambda: later("exact", "baseline"), 500),
    "million": Row(
        "`exact`, 1,000,000 sources", lambda: later("exact", "baseline", MILLION, 5000), 45
    ),
    "million-memory": Row(
        "Its peak memory, against 1 GB",
        lambda: (measure("exact", MILLION)["mebibytes"], 1e9 / 2**20),
        at_most=1,
        unit="MiB",
    ),
    "fractional": Row(
        "`exact`, 100,000 fractional counts",
        lambda: later("exact_fractional", "baseline", 10**5, 5000),
        5,
    ),
    "beta-binomial": Row(
        "`nuts`, against `pm.BetaBinomial`", lambda: later("nuts", "beta_binomial")
    ),
    "nutpie": Row(
        "`nuts`, against `pm.BetaBinomial` under nutpie", lambda: later("nuts", "nutpie"), 5
    ),
    "public-model": Row(
        "`marginal_model`, against `pm.BetaBinomial`, both under nutpie",
        lambda: later("public_model", "nutpie"),
        1,
    ),
    "no-scatter": Row(
        "`exact`, 5,000 sources with no scatter, against an ordinary class",
        lambda: later("exact_no_scatter", "exact"),
        at_most=4,
    ),
    "prior": Row(
        "5,000 new sources under a class prior, against a flat one",
        lambda: later("new_class", "new_flat"),
        at_most=12,
    ),
    "hdi": Row(
        "The same with `hdi`, against equal tails", lambda: later("new_hdi", "new_class"), at_most=5
    ),
    "robust": Row(
        "Under a `robust` class prior, against a flat one", lambda: later("new_robust", "new_flat")
    ),
    "mixture": Row(
        "Under a mixture prior, against a flat one", lambda: later("new_mixture", "new_flat")
    ),
    "mixture-hdi": Row(
        "The same with `hdi`, against equal tails", lambda: later("new_mixture_hdi", "new_mixture")
    ),
    "whole": Row(
        "Intervals of 1,000,000 whole counts, against `beta.ppf`",
        lambda: later("intervals", "intervals_scipy", MILLION),
        10,
    ),
    "not-whole": Row(
        "Intervals of 200,000 fractional counts, against `beta.ppf`",
        lambda: later("intervals_fractional", "intervals_fractional_scipy", 200_000),
        1,
    ),
    "bootstrap": Row(
        "One source's intervals, against a bootstrap of 10,000",
        lambda: later("conjugate", "bootstrap", 181),
    ),
    "csv": Row(
        "`count` on a CSV of 1,000,000 rows, against `pandas.read_csv`",
        lambda: later("count", "read_csv", MILLION),
        at_most=3,
    ),
    "csv-memory": Row(
        "Its memory beyond the imports, against the file's size", csv_memory, at_most=6, unit="MiB"
    ),
    "start-up": Row(
        "`estimate`, whole process, against importing pandas and `scipy.special`",
        start_up,
        at_most=1,
    ),
    "catalogue": Row("`count` on 3FGL, whole process, against astropy", catalogue, at_most=3),
}
# The default analysis, against the same work in another checkout.
AGAINST = {
    "fit-curves": Row("`fit`, 1,000 curves of 200 points", lambda: both("default_class", 1000), 4),
    "fit-fermi": Row("`fit`, 3FGL's FSRQs", lambda: both("fermi_class", 484), 2),
    "scan": Row("`scan`, 30,000 points", lambda: both("curve_scan", 30_000), 4),
    "plan": Row("`plan`, 100 curves", lambda: both("campaigns", 100), 3),
    "plan-counted": Row("The same with no errors", lambda: both("campaigns_counted", 100), 3),
    "two-peaks": Row("A mixture with a pile at 1", lambda: both("two_peaks", 500), 3),
    "first-estimate": Row("A first `estimate`, which compiles", lambda: first_run("estimate"), 2),
    "first-fit": Row("A first `fit`, which compiles", lambda: first_run("fit"), 2),
}
GROWTH = [
    *(("exact", size) for size in (5000, 50, MILLION)),
    *(("nuts", size) for size in (5000, MILLION)),
    ("curve", MILLION),
    *(("default_class", size) for size in (50, 500, 5000)),
    *(("default_curve", size) for size in (7000, 70_000)),
    *(("curve_scan", size) for size in (30_000, 300_000)),
    *(("campaigns", size) for size in (100, 1000)),
    ("default_covariate", 400),
    ("class_scan", 500),
]


def compared(name: str) -> dict[str, object]:
    row = (ROWS | AGAINST)[name]
    (ours, our_cpu), (theirs, their_cpu) = (np.broadcast_to(x, 2) for x in row.figures())
    target = ""
    if row.faster:
        target = f"{row.faster:g} × faster: {'met' if theirs / ours >= row.faster else 'MISSED'}"
    elif row.at_most:
        target = f"at most {row.at_most:g} ×: {'met' if ours / theirs <= row.at_most else 'MISSED'}"

    def text(ratio: float) -> str:
        return f"{1 / ratio:,.1f} × faster" if ratio < 1 and not row.at_most else f"{ratio:.2f} ×"

    print(f"{name} done", file=sys.stderr)
    return {
        "Row": f"`{name}`",
        "Work": row.work,
        "Ours, other": f"{ours:.3g}, {theirs:.3g} {row.unit}",
        "Ratio": text(ours / theirs),
        "By CPU time": text(our_cpu / their_cpu) if row.unit == "s" else "",
        "Target": target,
    }


def calls(name: str, size: int) -> dict[str, object]:
    run = measure(name, size)
    return {
        "Work": name,
        "Size": f"{size:,}",
        "First call (s)": run["first"][0],
        "Later calls (s)": run["later"][0],
        "Peak MiB": round(run["mebibytes"]),
    }


def main() -> None:
    known = [*ROWS, *(AGAINST if "ASTRODUTY_OTHER_CHECKOUT" in os.environ else ()), "growth"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(known)}; by default, all")
    chosen = parser.parse_args().rows or known
    if unknown := set(chosen) - set(known):
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    if "catalogue" in chosen:
        reference_data()  # Stops at once if it is missing.

    packages = ("pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "pandas", "astropy")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    if rows := [compared(name) for name in chosen if name != "growth"]:
        print_table("Targets, by wall time", rows)
    if "growth" in chosen:
        print_table("Growth", [calls(*run) for run in GROWTH], "{:.3g}")


if __name__ == "__main__":
    main()
