"""What a column's header says: a name, its words, and a unit."""

import re
import unicodedata
from functools import lru_cache

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# What may follow a name: a unit, or the offset of a reduced date.
_SUFFIX = re.compile(
    r"[_\s/]+(pct|percent|%|k?s|k?sec|seconds|d|days?|h|hours|min|[mnuμ]?jy)$|\s*-\s*\d[\d.,]*$",
    re.IGNORECASE,
)
# Here 'min' is the least value, not minutes.
_LOWER_EDGE = re.compile(r"(time|t|m?jd|met|e|energy|flux|rate)[_ ]min", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


def _plain(header: str) -> str:
    return unicodedata.normalize("NFKC", header).replace("−", "-").strip()


def _suffix(text: str) -> re.Match[str] | None:
    return None if _LOWER_EDGE.fullmatch(text) else _SUFFIX.search(text)


def squeeze(name: str) -> str:
    return re.sub(r"[\W_]+", "", _plain(name).casefold())


def without_brackets(header: str) -> str:
    return _BRACKETS.sub("", _plain(header)).strip()


@lru_cache(maxsize=4096)
def keys_of(header: str) -> tuple[str, str]:
    """The header as it is, and without its units; both squeezed."""
    bare = without_brackets(header)
    suffix = _suffix(bare)
    return squeeze(header), squeeze(bare[: suffix.start()] if suffix else bare)


@lru_cache(maxsize=4096)
def words_of(header: str) -> frozenset[str]:
    """The words outside brackets, in lower case: 'RatePos_2' has rate, pos and 2."""
    return frozenset(word.casefold() for word in _WORD.findall(without_brackets(header)))


def unit_of(header: str) -> str:
    """What a header says of its unit. Letter case is kept, since it tells mJy from MJy."""
    text = _plain(header)
    suffix, bracketed = _suffix(text), _BRACKETS.findall(text)
    if re.fullmatch(r"[mnuμ]?Jy|m?Crab", text):
        return text
    return bracketed[-1][1:-1].strip() if bracketed else (suffix[1] or "") if suffix else ""


def is_unnamed(header: str) -> bool:
    """Whether a reader made this header up, from the column's number."""
    return header.removeprefix("column_").isdecimal()
