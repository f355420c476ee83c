"""Writing fits to a folder."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from astroduty.common.arguments import LEVELS, one_of
from astroduty.common.errors import InputError
from astroduty.common.files import PathLike, encoded, given_path
from astroduty.common.findings import Finding, in_order, listen, report
from astroduty.common.options import COMMON, OUTPUT, Options, option
from astroduty.io.stored.fits import posterior_file
from astroduty.io.stored.folders import write_run
from astroduty.population.class_fit import ClassFit
from astroduty.report import class_tables
from astroduty.report.class_tables import Fits
from astroduty.report.tables import table_text, to_csv
from astroduty.source.class_prior import prior_to_json

EXPORTS = ("csv", "ecsv", "tex")


@dataclass(frozen=True, kw_only=True)
class Folder(Options):
    section = OUTPUT

    out: Path | None = option(
        None,
        "Write sources.csv, prior.json, posterior.nc and report.html here.",
        "DIR",
        section=COMMON,
    )
    export: tuple[str, ...] = option(
        (),
        "With --out, also write the sources and the classes as csv, ecsv or tex.",
        "FORMAT",
        repeat=True,
        check=lambda endings, flag: tuple(one_of(each, EXPORTS, flag) for each in endings),
    )
    report: bool = option(True, "With --out, write report.html.", flag="--report/--no-report")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.export and not self.out:
            raise InputError("--export needs --out.")


def files_of_fit(
    top: Path, classes: Iterable[Path] | None, *, report: bool = True, exports: Iterable[str] = ()
) -> list[Path]:
    """All that a fit writes to a folder. `classes` are the subfolders, if it has any."""
    pages = ["report.html"] if report else []
    own = ["prior.json", "posterior.nc", "sources.csv", *(f"sources.{end}" for end in exports)]
    of_all = [*pages, *(f"classes.{end}" for end in exports)]
    of_all += own if classes is None else ["comparisons.csv"]
    of_classes = [folder / name for folder in classes or () for name in (*own, *pages)]
    return list(dict.fromkeys([*(top / name for name in of_all), *of_classes]))


_RESULTS = {path.name for path in files_of_fit(Path(), [Path("class")], exports=EXPORTS)}
_RESERVED = ("con", "nul", "aux", "prn", *_RESULTS)


@in_order()
def save_fit(fit: ClassFit | Fits, folder: PathLike, *, report: bool = True) -> None:
    """Write ``sources.csv``, ``prior.json``, ``posterior.nc`` and ``report.html`` to a folder.

    :func:`load_fit` reads it back. The report takes a few seconds; ``report=False`` leaves it out.
    Several fits, given as ``{name: fit}``, get a subfolder each, and a report that compares them.
    An earlier fit's files are replaced. Any other file of one of those names is an error.
    """
    if not isinstance(fit, ClassFit | Mapping):
        raise InputError(f"save_fit needs a fit, or several as {{name: fit}}; not {fit!r:.60}.")
    class_tables.by_name(fit, "save_fit")
    fits = fit if isinstance(fit, Mapping) else {"": fit}
    results = Results(fits, {name: each.sources for name, each in fits.items()})
    results.write(Folder(out=given_path(folder), report=report))


class Results:
    """Fits, and what is worked out from them once, so that the screen and the files agree.

    A fit that is not one of several classes has no name, and no subfolder.
    """

    def __init__(
        self, fits: Fits, sources: dict[str, pd.DataFrame], levels: tuple[float, ...] = LEVELS
    ) -> None:
        self.fits, self.sources, self.levels = fits, sources, levels
        self.differences = class_tables.differences(fits, levels)

    def write(self, folder: Folder, progress: bool = False) -> None:
        top, is_alone = given_path(folder.out or ""), list(self.fits) == [""]
        subfolders = {"": ""} if is_alone else _folder_names(self.fits)
        texts, files, told = {}, {}, {}
        for name, fit in self.fits.items():
            own, sources = top / subfolders[name], self.sources[name]
            files[own / "posterior.nc"] = posterior_file(fit)
            texts[own / "prior.json"] = prior_to_json(fit.prior)
            for path in (own / f"sources.{ending}" for ending in ("csv", *folder.export)):
                texts[path] = table_text(sources, path)
            if folder.report:
                from astroduty.report import page  # It loads matplotlib.

                with listen(prefix="" if is_alone else f"Class {name}: "):
                    drawn = page.render_report(fit, sources, self.levels, progress)
                texts[own / "report.html"], told[name] = drawn
        if folder.report and not is_alone:
            links = {name: f"{own}/report.html" for name, own in subfolders.items()}
            compared = self.fits, self.differences, self.levels
            texts[top / "report.html"] = page.render_comparison(*compared, told, links)
        if self.differences is not None:
            texts[top / "comparisons.csv"] = to_csv(self.differences)
        for path in (top / f"classes.{ending}" for ending in folder.export):
            texts[path] = table_text(self.fits[""] if is_alone else self.fits, path, self.levels)
        files |= {path: encoded(text) for path, text in texts.items()}
        write_run(files, "fit")
        # They may be wanted still, or be the user's own, so none is removed.
        if stale := [p.relative_to(top).as_posix() for p in _results_in(top) if p not in files]:
            report(Finding("stale-report", folder=str(top), files=stale))


def _results_in(top: Path) -> list[Path]:
    """The files that are named like a fit's. Subfolders count where they are those of classes."""
    has_classes = (top / "comparisons.csv").exists()
    classes = [path.parent for path in top.glob("*/prior.json")] if has_classes else None
    paths = files_of_fit(top, None, exports=EXPORTS) + files_of_fit(top, classes, exports=EXPORTS)
    return sorted(path for path in set(paths) if path.exists())


def _folder_names(names: Iterable[str]) -> dict[str, str]:
    """Safe on every system, and distinct even where letter case does not count."""
    folders: dict[str, str] = {}
    for name in names:
        base = re.sub(r"[^\w+.-]+", "_", str(name))[:60].strip(".") or "class"
        folder, number = base, 1
        while folder.casefold() in (*_RESERVED, *map(str.casefold, folders.values())):
            number += 1
            folder = f"{base}_{number}"
        folders[name] = folder
    return folders
