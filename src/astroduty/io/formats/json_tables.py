"""JSON: a table as pandas and others save it, or a Fermi Light Curve Repository file."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import header_quality, recognise

_REPOSITORY_LISTS = ("flux", "flux_upper_limits", "ts", "fit_convergence")


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text) is not None


def read_json(text: str, origin: str, named: Mapping[str, str]) -> RawTable:
    document = _parse(text, origin)
    if isinstance(document, dict) and {"flux", "flux_upper_limits"} <= document.keys():
        return _repository_table(document, origin)
    found = _columns(document, named)
    if found is None:
        raise InputError(
            f"{origin}: this JSON is neither a table nor a Light Curve Repository file, which has "
            "the lists 'flux' and 'flux_upper_limits'. A saved prior goes after --prior."
        )
    columns, index = found
    role = _role_of_index(index)
    if role and role not in recognise(list(columns), named):
        columns = {role: index, **columns}
    return RawTable(origin, list(columns), [_cells(values) for values in columns.values()])


def _parse(text: str, origin: str) -> Any:
    """One document, or one on each line."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return json.loads("[" + ",\n".join(filter(str.strip, text.split("\n"))) + "]")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: not valid JSON ({error}).") from None


def _all(kind: type, values: Any) -> bool:
    return len(values) > 0 and all(isinstance(value, kind) for value in values)


def _columns(document: Any, named: Mapping[str, str]) -> tuple[dict[str, list], list] | None:
    """The columns and the index, from any of the layouts of ``DataFrame.to_json``."""
    index: Any = []
    names: Any = None
    if isinstance(document, dict) and isinstance(document.get("data"), list):
        index, names, document = document.get("index"), document.get("columns"), document["data"]
    elif isinstance(document, dict) and _all(dict, document.values()):
        inner = list(dict.fromkeys(key for values in document.values() for key in values))
        if header_quality(inner[:200], named) <= header_quality(list(document)[:200], named):
            return {name: list(map(cells.get, inner)) for name, cells in document.items()}, inner
        index, document = list(document), list(document.values())
    elif isinstance(document, dict):
        lists = [values for values in document.values() if isinstance(values, list)]
        records = [values for values in lists if _all(dict, values)]
        nested = [values for values in document.values() if isinstance(values, dict)]
        if len(records) == 1:
            document = records[0]
        elif not lists and len(nested) == 1:
            return _columns(nested[0], named)
        elif len(sizes := set(map(len, lists))) == 1:
            size = sizes.pop()
            return {k: v if isinstance(v, list) else [v] * size for k, v in document.items()}, []
        else:
            return None
    index = index if isinstance(index, list) and len(index) == len(document) else []
    if _all(dict, document):
        keys = dict.fromkeys(key for row in document for key in row)
        return {key: [row.get(key) for row in document] for key in keys}, index
    if not _all(list, document):
        return None
    names = names if isinstance(names, list) else range(1, len(document[0]) + 1)
    if any(len(row) != len(names) for row in document) or len(set(map(str, names))) < len(names):
        return None
    return {str(name): [row[at] for row in document] for at, name in enumerate(names)}, index


def _role_of_index(index: list) -> str | None:
    """pandas writes a date as milliseconds since 1970, or in the ISO way."""
    labels = list(map(str, index))
    if labels and all(
        re.fullmatch(r"\d{12,13}|\d{4}-\d\d-\d\d.*|[4-7]\d{4}\.\d+", x) for x in labels
    ):
        return "time"
    return "source" if any(re.search(r"[^\d.eE+-]", label) for label in labels) else None


def _cells(values: list) -> Array:
    if _all(list, values) and len(set(map(len, values))) == 1:  # A value for each band.
        return np.stack([_cells(list(map(str, band))) for band in values])
    plain = (str(value) if isinstance(value, list | dict) else value for value in values)
    return np.fromiter(plain, object, len(values))


def _repository_table(document: dict[str, Any], origin: str) -> RawTable:
    """Each list holds pairs of a time and a value, for some of the bins."""

    def rows(key: str, width: int) -> Array:
        entries = document.get(key) or []
        try:
            return np.array(entries, dtype=float).reshape(len(entries), width)
        except (TypeError, ValueError):
            raise InputError(
                f"{origin}: every entry of '{key}' must be a list of {width} numbers."
            ) from None

    lists = {key: rows(key, 2) for key in _REPOSITORY_LISTS} | {"bounds": rows("flux_error", 3)}
    stated = np.concatenate([lists["flux"][:, 0], lists["flux_upper_limits"][:, 0]])
    times, repeats = np.unique(stated, return_counts=True)
    if np.any(repeats > 1):
        raise InputError(f"{origin}: the bin at MET {times[repeats.argmax()]:.0f} is listed twice.")
    met = np.union1d(times, lists["ts"][:, 0])
    if not len(met):
        raise InputError(f"{origin}: the light curve has no bins.")

    def joined(key: str, place: int = 1) -> Array:
        values, entries = np.full(len(met), np.nan), lists[key][np.isin(lists[key][:, 0], met)]
        values[np.searchsorted(met, entries[:, 0])] = entries[:, place]
        return values

    columns = {"MET": met} | {key: joined(key) for key in _REPOSITORY_LISTS}
    columns["is_ul"] = np.isfinite(columns["flux_upper_limits"])
    columns["flux_errn"] = columns["flux"] - joined("bounds")
    columns["flux_errp"] = joined("bounds", 2) - columns["flux"]
    if not len(lists["ts"]):
        del columns["ts"]
    return RawTable(origin, list(columns), list(columns.values()), row_word="bin")
