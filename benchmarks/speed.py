"""Time each of our paths beside what a user would otherwise use, in one run (Linux or macOS).

python benchmarks/speed.py
"""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from importlib.metadata import version
from pathlib import Path

from common import print_table, reference_data

ASTRODUTY = str(Path(sys.executable).with_name("astroduty"))
READ_COLUMNS = """
import sys, numpy
from astropy.io import fits
with fits.open(sys.argv[1]) as hdus:
    for name in ("Source_Name", "CLASS1", "ASSOC1", "Flux_History", "Unc_Flux_History"):
        numpy.array(hdus[1].data[name])
    numpy.array(hdus["Hist_Start"].data)
"""


def environment(**extra: str) -> dict[str, str]:
    # An installed package has its bytecode cached, so a checkout must be allowed to have it too.
    return {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"} | extra


@cache
def measure(name: str, size: int) -> dict[str, float]:
    command = [sys.executable, str(Path(__file__).with_name("workloads.py")), name, str(size)]
    with tempfile.TemporaryDirectory() as empty_cache:
        cold = environment(PYTENSOR_FLAGS=f"base_compiledir={empty_cache}")
        done = subprocess.run(command, env=cold, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def process_seconds(*commands: list[str]) -> list[float]:
    """Median wall times; the commands take turns, so that they share any drift."""

    def once(command: list[str]) -> float:
        start = time.perf_counter()
        subprocess.run(command, env=environment(), capture_output=True, check=True)
        return time.perf_counter() - start

    rounds = [[once(command) for command in commands] for _ in range(12)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def targets() -> list[dict[str, object]]:
    def row(
        work: str, ours: float, theirs: float, needed: float, also: bool = True
    ) -> dict[str, object]:
        met = "met" if theirs / ours >= needed and also else "MISSED"
        if needed < 1:
            ratio, target = f"{ours / theirs:.2f} × as long", f"at most {1 / needed:g}"
        else:
            ratio, target = f"{theirs / ours:,.1f} × faster", f"{needed:g}"
        return {
            "Work": work,
            "Ours (s)": ours,
            "Other (s)": theirs,
            "Ratio": ratio,
            "Target": f"{target}: {met}",
        }

    def later(name: str, size: int) -> float:
        return measure(name, size)["later"]

    base, nuts, million = measure("baseline", 5000), measure("nuts", 5000), measure("exact", 10**6)
    catalogue = str(reference_data() / "fermi_catalogs" / "gll_psc_v16.fit")
    start_up = process_seconds(
        [ASTRODUTY, "estimate", "--n-obs", "77", "--dc", "0.672"],
        [sys.executable, "-c", "import pandas, scipy.special"],
    )
    counting = process_seconds(
        [ASTRODUTY, "count", catalogue, "--rule", "detected"],
        [sys.executable, "-c", READ_COLUMNS, catalogue],
    )
    per_sample = [1000 * run["later"] / run["ess"] for run in (nuts, base)]
    rows = [
        row("`nuts`, 5,000 sources", nuts["later"], base["later"], 10),
        row("The same, per 1,000 effective samples", *per_sample, 30),
        row("`exact`, 5,000 sources", later("exact", 5000), base["later"], 300),
        row(
            "`exact`, 1,000,000 sources, in under 1 GB",
            million["later"],
            base["later"],
            30,
            million["megabytes"] < 953,
        ),
        row(
            "`exact`, 100,000 fractional counts", later("exact_fractional", 10**5), base["later"], 5
        ),
    ]
    for kind, name in (("whole", "intervals"), ("fractional", "intervals_fractional")):
        times = later(name, 10**6), later(f"{name}_scipy", 10**6)
        rows.append(row(f"Intervals of 1,000,000 {kind} counts, against `beta.ppf`", *times, 1))
    return [
        *rows,
        row(
            "`estimate`, whole process, against importing pandas and `scipy.special`",
            *start_up,
            1 / 1.5,
        ),
        row("`count` on 3FGL, whole process, against astropy", *counting, 1 / 3),
    ]


def calls(*runs: tuple[str, int]) -> list[dict[str, object]]:
    rows = []
    for name, size in runs:
        run = measure(name, size)
        times = {"First call (s)": run["first"], "Later calls (s)": run["later"]}
        ess = f"{run['ess']:.0f}" if "ess" in run else ""
        rows.append(
            {
                "Work": name,
                "Size": f"{size:,}",
                **times,
                "Peak MiB": round(run["megabytes"]),
                "ESS": ess,
            }
        )
    return rows


def main() -> None:
    packages = ("pymc", "pytensor", "arviz", "numpy", "scipy", "pandas", "astropy")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    print_table("Targets", targets(), "{:.3g}")
    fits = [(name, 5000) for name in ("baseline", "beta_binomial", "nuts", "exact")]
    print_table("Calls", calls(*fits, ("conjugate", 181), ("bootstrap", 181)), "{:.3g}")
    sources = [(name, size) for name in ("exact", "nuts") for size in (50, 5000, 10**5, 10**6)]
    points = [(name, 10**power) for name in ("curve", "curve_correlated") for power in (3, 4, 5, 6)]
    print_table("Growth", calls(*sources, *points), "{:.3g}")


if __name__ == "__main__":
    main()
