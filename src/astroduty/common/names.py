"""Matching source names as people and missions spell them."""

import difflib
import re
import unicodedata
from collections import defaultdict

import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.text import some

_ASSOCIATIONS = ("association", "assoc", "assoc1", "assoc_name")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
# What the archives append to a name: MAXI, Swift/BAT, Swift/XRT, and the Fermi repository.
_FILE_SUFFIX = re.compile(
    r"(_[gs]_lc_\w+|(\.orbit)?\.lc|[,_]curve(_\w+)?|_(daily|weekly|monthly)(_\d+)*)$"
)


def name_key(name: object) -> str:
    """The same text for 3C 279 and 3c279. Signs are kept, since they tell sources apart."""
    if name is None or name is pd.NA or name != name:
        return ""
    text = _DASHES.sub("-", unicodedata.normalize("NFKC", str(name))).casefold().strip()
    # SIMBAD puts NAME before a common name.
    return re.sub(r"[\s_]+", "", _FILE_SUFFIX.sub("", re.sub(r"^name[ _](?=\D)", "", text)))


def name_columns(table: pd.DataFrame) -> list[list[object]]:
    """The sources' names, and then each column of their other names."""
    others = [column for column in table if str(column).casefold() in _ASSOCIATIONS]
    return [table[column].tolist() for column in ("source", *others)]


class NameIndex:
    """Finds the rows of a table of sources by name or by association."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._spellings: dict[str, str] = {}
        self._rows: list[dict[str, list[int]]] = []
        for names in name_columns(table):
            rows = defaultdict(list)
            for row, name in enumerate(names):
                if key := name_key(name):
                    rows[key].append(row)
                    self._spellings.setdefault(key, str(name))
            self._rows.append(dict(rows))

    def find(self, name: object) -> list[int]:
        """The rows of that name; or, if there are none, of that association."""
        key = name_key(name)
        return next((rows[key] for rows in self._rows if key in rows), [])

    def require(self, name: object) -> list[int]:
        if rows := self.find(name):
            return rows
        key, spelled = name_key(name), self._spellings
        holding = [other for other in spelled if len(key) > 2 and key in other]
        alike = dict.fromkeys(holding + difflib.get_close_matches(key, spelled))
        nearest = " or ".join(f"'{spelled[other]}'" for other in [*alike][:3])
        hint = (
            f"Did you mean {nearest}?"
            if alike
            else f"The sources are: {some(spelled.values(), 8)}."
        )
        raise InputError(f"No source is called '{name}'. {hint}")
