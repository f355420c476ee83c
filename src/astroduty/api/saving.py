"""Writing fits to a folder."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from astroduty.common import findings
from astroduty.common.arguments import LEVELS
from astroduty.common.errors import InputError
from astroduty.common.files import PathLike, encoded, given_path
from astroduty.common.findings import Finding, in_order, listen
from astroduty.io.stored.fits import posterior_file
from astroduty.io.stored.folders import write_run
from astroduty.population.class_fit import ClassFit
from astroduty.report import class_tables
from astroduty.report.class_tables import Fits
from astroduty.report.tables import table_text, to_csv
from astroduty.source.class_prior import prior_to_json

EXPORTS = ("csv", "ecsv", "tex")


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
    results = Results(fit if isinstance(fit, Mapping) else {"": fit}, isinstance(fit, Mapping))
    results.write(given_path(folder), report=report)


@dataclass(eq=False)
class Results:
    """Fits, and what is worked out from them once, so that the screen and the files agree."""

    fits: Fits
    by_class: bool
    levels: tuple[float, ...] = LEVELS
    sources: dict[str, pd.DataFrame] = field(default_factory=dict)  # By default, the fits' own.
    differences: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        self.sources = self.sources or {name: fit.sources for name, fit in self.fits.items()}
        self.differences = class_tables.differences(self.fits, self.levels)

    def folders(self, top: Path) -> dict[str, Path]:
        names = _folder_names(self.fits) if self.by_class else [""]
        return {name: top / own for name, own in zip(self.fits, names, strict=True)}

    def write(
        self, top: Path, *, report: bool, exports: Iterable[str] = (), progress: bool = False
    ) -> None:
        texts, files = self._pages(top, progress) if report else {}, {}
        for name, folder in self.folders(top).items():
            files[folder / "posterior.nc"] = posterior_file(self.fits[name])
            texts[folder / "prior.json"] = prior_to_json(self.fits[name].prior)
            for path in (folder / f"sources.{ending}" for ending in ("csv", *exports)):
                texts[path] = table_text(self.sources[name], path)
        if self.differences is not None:
            texts[top / "comparisons.csv"] = to_csv(self.differences)
        for path in (top / f"classes.{ending}" for ending in exports):
            texts[path] = table_text(
                self.fits if self.by_class else self.fits[""], path, self.levels
            )
        files |= {path: encoded(text) for path, text in texts.items()}
        write_run(files, "fit")
        # They may be wanted still, or be the user's own, so none is removed.
        if stale := [path for path in _results_in(top) if path not in files]:
            names = [path.relative_to(top).as_posix() for path in stale]
            findings.report(Finding("stale-report", folder=str(top), files=names))

    def _pages(self, top: Path, progress: bool) -> dict[Path, str]:
        from astroduty.report.page import render_comparison, render_report

        folders, pages, told = self.folders(top), {}, {}
        for name, fit in self.fits.items():
            with listen(prefix=self._prefix(name)):
                pages[folders[name] / "report.html"], told[name] = render_report(
                    fit, self.sources[name], self.levels, progress
                )
        if self.by_class:
            links = {name: f"{folder.name}/report.html" for name, folder in folders.items()}
            pages[top / "report.html"] = render_comparison(
                self.fits, self.differences, self.levels, told, links
            )
        return pages

    def _prefix(self, name: str) -> str:
        return f"Class {name}: " if self.by_class else ""


def _results_in(top: Path) -> list[Path]:
    """The files that are named like a fit's. Subfolders count where they are those of classes."""
    has_classes = (top / "comparisons.csv").exists()
    classes = [path.parent for path in top.glob("*/prior.json")] if has_classes else None
    paths = files_of_fit(top, None, exports=EXPORTS) + files_of_fit(top, classes, exports=EXPORTS)
    return sorted(path for path in set(paths) if path.exists())


def _folder_names(names: Iterable[str]) -> list[str]:
    """Safe on every system, and distinct even where letter case does not count."""
    folders: list[str] = []
    for name in names:
        base = re.sub(r"[^\w+.-]+", "_", str(name))[:60].strip(".") or "class"
        folder, number = base, 1
        while folder.casefold() in (*_RESERVED, *map(str.casefold, folders)):
            number += 1
            folder = f"{base}_{number}"
        folders.append(folder)
    return folders
