"""The surveys and tools that we know, from surveys.toml, and telling which one made a table."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.io.raw_table import RawTable, keys_of, squeeze, without_brackets
from astroduty.io.tables.columns import recognise

USUAL_TIMES = "USUAL_TIMES"  # In a table's meta: the format of times that state no zero.


@dataclass(frozen=True)
class Headless:
    """A layout that is served, or often kept, without a header."""

    names: str
    ranges: Mapping[str, list[float]]  # In which most values of these columns lie.
    header: str = ""  # A pattern for a header, joined by commas, that these names replace.
    file: str = ""  # What the file's name must hold.
    needs_magnitudes: bool = False  # Whether the errors must grow as those of magnitudes do.


@dataclass(frozen=True)
class Survey:
    """What a table does not say of itself. The default is a layout that we do not know."""

    name: str = ""
    # How to know it: by all the columns of one entry (a|b is either), by TELESCOP/INSTRUME, or by
    # its values.
    known_by: tuple[str, ...] = ()
    telescopes: tuple[str, ...] = ()
    headless: tuple[Headless, ...] = ()

    instrument: str = ""  # This and the catalogue are recorded for each source.
    aliases: tuple[str, ...] = ()  # What users may call the instrument.
    catalogue: str = ""
    citation: str = ""
    name_in_file: str = ""  # A pattern whose groups, in the file's name, are the source's name.

    columns: Mapping[str, str] = field(default_factory=dict)  # By role.
    errors: Mapping[str, str] = field(default_factory=dict)  # By flux, where names mislead.
    ignored: str = ""  # Columns that get no role and draw no warning.
    carries_columns: bool = True  # Or else what is constant in it says nothing of the source.
    no_value: str = ""  # A word that stands for a missing magnitude.
    blank: str = ""  # What an empty flux is known to mean: "limit" or "missing".
    # Reasons to drop a row, each with the values that all of its columns must hold.
    unusable: Mapping[str, Mapping[str, list[str | float]]] = field(default_factory=dict)
    kept_flag: str = ""  # A flag that most limits bear, so that its rows must stay.
    scaled: Mapping[str, str] = field(default_factory=dict)  # New columns: these times `scale`.
    scale: str = ""
    ids_by_position: bool = False  # Whether identifiers at one position are one source.

    time_format: str = ""  # Where the file states no zero.
    is_binned: bool = False
    flux_unit: str = ""
    zero_point: float = np.nan  # The magnitude of a flux of 1.
    # If its magnitudes are on Vega's scale: the janskys of magnitude 0, in the bands where known.
    vega: Mapping[str, float] | None = None
    depth_sigma: float = 5  # Of its limiting magnitude or flux.
    depth_sigma_column: str = ""  # Where each row states its own.
    bands: Mapping[str, str] = field(default_factory=dict)  # The column of each; the default first.
    filters: Mapping[str, str] = field(default_factory=dict)  # The names of a band column's codes.
    crab: Mapping[str, float] = field(default_factory=dict)  # By band, in `flux_unit`.
    crab_source: str = ""
    is_forced: bool = False  # Every image is measured, and a detection is a flux above its limit.
    errors_from_counts: bool = False  # Whether faint bins have counts, but no error.
    has_limits: bool = False  # Even if a file holds none.
    # A limit has an error of 0 ("limit"), none ("blank"), or neither ("failure": 0 is a failed
    # fit). By default the table's other rows decide.
    zero_error: str = ""
    limit_kind: str = ""  # An upper limit is on a "fit", or is the image's "depth".


@cache
def surveys() -> tuple[Survey, ...]:
    records = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    for record in records.values():
        record["headless"] = [Headless(**layout) for layout in record.get("headless", ())]
    return tuple(Survey(name, **record) for name, record in records.items())


def citations(*origins: object) -> list[str]:
    """What to cite for data from these instruments and catalogues."""
    text = " ".join(str(origin) for origin in origins if origin)
    return [
        f"{name}: {survey.citation}"
        for survey in surveys()
        if survey.citation
        and re.search(rf"(?i)\b{re.escape(name := survey.catalogue or survey.instrument)}\b", text)
    ]


def telescope_of(table: RawTable) -> str:
    stated = (str(table.meta.get(key, "")).strip() for key in ("TELESCOP", "INSTRUME"))
    return "/".join(filter(None, stated))


def columns_named(table: RawTable, names: str) -> list[int]:
    """The positions of those that the table has. Brokers put a prefix such as i: before a name."""
    places = _places(tuple(table.headers))
    return [places[key] for key in map(squeeze, names.split()) if key in places]


@lru_cache(maxsize=16)
def _places(headers: tuple[str, ...]) -> dict[str, int]:
    bare = [without_brackets(re.sub("^[a-z]:", "", header)) for header in headers]
    return {key: at for at, name in reversed(list(enumerate(bare))) for key in keys_of(name)}


def identify(table: RawTable, stem: str, named: Mapping[str, str]) -> tuple[Survey, bool]:
    """The survey, and whether the names of the columns had to be guessed.

    The table gets any names, columns and roles that the file leaves out.
    """
    telescope = telescope_of(table).upper()
    for survey in surveys():
        layout = next((one for one in survey.headless if _fits(one, table, stem, named)), None)
        is_guess = layout is not None and table.headers[0] == "1"
        if layout:
            table.headers = layout.names.split()
        has_columns = (
            all(columns_named(table, name.replace("|", " ")) for name in entry.split())
            for entry in survey.known_by
        )
        if layout or any(has_columns) or telescope.startswith(tuple(survey.telescopes)):
            _complete(table, survey)
            return survey, is_guess
    words = set(re.findall(r"\w+", table.comments.upper()))
    mentioned = {survey.time_format for survey in surveys() if words & set(survey.telescopes)}
    if len(mentioned) == 1:
        table.meta[USUAL_TIMES] = mentioned.pop()
    return Survey(), False


def _complete(table: RawTable, survey: Survey) -> None:
    table.meta[USUAL_TIMES] = survey.time_format
    default_band = {"flux": " ".join(survey.bands.values())}
    for role, names in (default_band | dict(survey.columns)).items():
        if found := columns_named(table, names):
            table.stated.setdefault(role, found[0])
    for scale in columns_named(table, survey.scale)[:1] * (not columns_named(table, "flux")):
        for name, original in survey.scaled.items():
            for at in columns_named(table, original):
                values = _floats(table, at).T * _floats(table, scale).T
                table.add_column(name, values.T, table.unit(scale), (at, scale))
    for at in columns_named(table, survey.kept_flag):
        if n_rows := np.sum(table.truths(at) == 1):
            flag = survey.kept_flag
            report(Finding("flagged-rows-kept", origin=table.origin, n_rows=n_rows, flag=flag))


def _floats(table: RawTable, column: int) -> Array:
    cells = table.columns[column]
    return cells.astype(float) if cells.ndim > 1 else table.numbers(column)


def _fits(layout: Headless, table: RawTable, stem: str, named: Mapping[str, str]) -> bool:
    names = layout.names.split()
    if len(names) != len(table.headers) or any(cells.ndim > 1 for cells in table.columns):
        return False
    if layout.header and re.match(layout.header, ",".join(table.headers), re.IGNORECASE):
        is_open = True
    elif "mag" in names:  # A user who names a flux has the last word.
        is_open = table.headers[0] == "1" and "flux" not in named
    else:  # What is left of a header that was cut may have been taken for one.
        is_open = not {"flux", "state", "n_obs"} & recognise(table.headers, {}).keys()
        is_open &= table.headers[0] == "1" or not layout.header
    if not is_open or layout.file not in stem.casefold():
        return False
    if not all(_within(table, names.index(name), *span) for name, span in layout.ranges.items()):
        return False
    if not layout.needs_magnitudes:
        return True
    values, errors = (table.numbers_if_any(names.index(name)) for name in ("mag", "error"))
    return bool(values and errors and errors_grow_as_in_magnitudes(values.values, errors.values))


def _within(table: RawTable, column: int, low: float, high: float) -> bool:
    """Whether most of the first values lie in the range. A bad cell is reported when it is read."""
    head = table.take(np.arange(min(len(table), 20)))
    cells = (head.take(np.array([row])).numbers_if_any(column) for row in range(len(head)))
    return sum(low <= cell.values[0] <= high for cell in cells if cell) > 0.6 * len(head)


def errors_grow_as_in_magnitudes(values: Array, errors: Array) -> bool:
    """Whether the errors rise with the values faster than those of any flux.

    A flux's error goes at most as the flux, so d ln(error) / d ln(value) is at most 1. A
    magnitude's goes as 10^(0.2 m) to 10^(0.4 m), which makes that slope 7 to 14 at m = 15. The
    fitted slope must exceed 2 by three of its standard errors.
    """
    usable = (values > 0) & (values < 30) & (errors > 0) & (errors < 9)
    if usable.sum() < 5 or np.ptp(values[usable]) == 0:
        return False
    x, y = (np.log(each[usable]) - np.log(each[usable]).mean() for each in (values, errors))
    slope = x @ y / (x @ x)
    return bool(slope - 3 * np.std(y - slope * x, ddof=2) / np.sqrt(x @ x) > 2)


def source_name(table: RawTable, stem: str, survey: Survey) -> str:
    """For a table with no column of names: as its header states it, or else as the file's name."""
    in_comment = re.findall(r"light curve for (.*[^,;\s])", table.comments.replace("\xa0", " "))
    in_file = re.match(survey.name_in_file, stem)
    stated = [table.meta.get(key) for key in ("OBJECT", "SRC_NAME", "SOURCE_NAME")]
    names = [*in_comment, *stated, " ".join(in_file.groups()) if in_file else ""]
    return next((name.strip() for name in names if isinstance(name, str) and name.strip()), stem)
