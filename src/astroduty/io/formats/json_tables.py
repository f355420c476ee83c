"""JSON: tables as pandas and web services save them, or a Fermi Light Curve Repository file."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.formats.astropy_tables import keywords
from astroduty.io.formats.content import check_size
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import header_quality, recognise

JSON = re.compile(r'\s*((```|//).*\s*)*+(\{\s*["}]|\[\s*[\[{\]])')

_REPOSITORY_LISTS = ("flux", "flux_upper_limits", "ts", "fit_convergence")
_LIMITS = re.compile(r"non.?det|upper.?lim|limits$", re.IGNORECASE)
_DEEPEST = 6


def read_json(text: str, origin: str, named: Mapping[str, str]) -> dict[str, RawTable]:
    """Each table by the key that it lies under."""
    document = _parse(text, origin)
    if isinstance(document, dict) and {"flux", "flux_upper_limits"} <= document.keys():
        return {"": _repository_table(document, origin)}
    tables = dict(_tables(document, [], origin, named))
    if not tables or (isinstance(document, dict) and document.get("format") == "astroduty-prior"):
        raise InputError(
            f"{origin}: this JSON is neither a table nor a Light Curve Repository file, which has "
            "the lists 'flux' and 'flux_upper_limits'. A saved prior goes after --prior."
        )
    return tables


def _tables(
    node: Any, keys: list[str], origin: str, named: Mapping[str, str]
) -> Iterator[tuple[str, RawTable]]:
    """The node as a table; or else, or if that is of no use, the tables that lie under it."""
    table = _table(node, origin, named)
    is_usable = table is not None and header_quality(table.headers[:200], named)[0]
    below: list[Any] = []
    if isinstance(node, dict) and not is_usable and len(keys) < _DEEPEST:
        for key, value in _with_limits(node).items():
            below += _tables(value, [*keys, key], origin, named)
        stated = keywords(node)
        for _, inner in below:
            inner.meta = stated | inner.meta
    is_better = any(header_quality(inner.headers[:200], named)[1] for _, inner in below)
    yield from below if table is None or is_better else [("/".join(keys), table)]


def _with_limits(node: dict[str, Any]) -> dict[str, Any]:
    """Brokers list 'non_detections' beside 'detections'. Without them a source is always on."""
    lists = [key for key, rows in node.items() if isinstance(rows, list) and _all(dict, rows)]
    limits = [key for key in lists if _LIMITS.search(key)]
    measured = [key for key in lists if key not in limits and re.search("(?i)det|phot|meas", key)]
    if not limits or not measured:
        return node
    keys = [measured[0], *limits]
    rows = [row | {"is_limit": key in limits} for key in keys for row in node[key]]
    return {key: value for key, value in node.items() if key not in limits} | {keys[0]: rows}


def _table(node: Any, origin: str, named: Mapping[str, str]) -> RawTable | None:
    found = _columns(node, origin, named) if isinstance(node, list | dict) else None
    if found is None:
        return None
    columns, index = found
    role = _role_of_index(index)
    if role and role not in recognise(list(columns)[:200], named):
        columns = {role: index, **columns}
    cells = [np.fromiter(values, object, len(values)) for values in columns.values()]
    meta = keywords(node) if isinstance(node, dict) else {}
    return RawTable(origin, list(columns), cells, meta=meta)


def _parse(text: str, origin: str) -> Any:
    """One document, or one on each line."""
    text = re.sub(r"(?m)^[ \t]*(```|//).*", "", text)  # A comment, or Markdown's fence.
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


def _columns(
    node: Any, origin: str, named: Mapping[str, str]
) -> tuple[dict[str, list], list] | None:
    """The columns and the index, from any layout of ``DataFrame.to_json`` or of a TAP service."""
    index: Any = []
    names: Any = None
    if isinstance(node, dict) and isinstance(rows := node.get("data", node.get("rows")), list):
        stated = (node.get(key) for key in ("columns", "fields", "metadata", "info", "header"))
        index, names, node = node.get("index"), next(filter(None, stated), None), rows
    parts = list(node.values()) if isinstance(node, dict) else node
    index = index if isinstance(index, list) and len(index) == len(parts) else []
    if _all(dict, parts):
        inner = list(dict.fromkeys(key for part in parts for key in part))
        check_size(origin, cells=len(inner) * len(parts))
        if isinstance(node, dict):  # Its keys name the columns, or else the rows.
            if header_quality(inner[:200], named) <= header_quality(list(node)[:200], named):
                return {name: list(map(cells.get, inner)) for name, cells in node.items()}, inner
            index = list(node)
        return {key: [row.get(key) for row in parts] for key in inner}, index
    if isinstance(node, dict):
        lists = [values for values in parts if isinstance(values, list)]
        if len(sizes := set(map(len, lists))) != 1 or any(_all(dict, rows) for rows in lists):
            return None
        check_size(origin, cells=(size := sizes.pop()) * len(node))
        kept = {key: values for key, values in node.items() if not isinstance(values, dict)}
        return {k: v if isinstance(v, list) else [v] * size for k, v in kept.items()}, []
    if not _all(list, node):
        return None
    if not isinstance(names, list) and _all(str, node[0]) and header_quality(node[0], named)[0]:
        names, node = node[0], node[1:]
    names = names if isinstance(names, list) else range(1, len(node[0]) + 1)
    names = [str(name.get("name") if isinstance(name, dict) else name) for name in names]
    if any(len(row) != len(names) for row in node) or len(set(names)) < len(names):
        return None
    return {name: [row[at] for row in node] for at, name in enumerate(names)}, index


def _role_of_index(index: list) -> str | None:
    """pandas writes a date as milliseconds since 1970, or in the ISO way."""
    labels = list(map(str, index))
    if labels and all(
        re.fullmatch(r"\d{12,13}|\d{4}-\d\d-\d\d.*|[4-7]\d{4}\.\d+", x) for x in labels
    ):
        return "time"
    return "source" if any(re.search(r"[^\d.eE+-]", label) for label in labels) else None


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
