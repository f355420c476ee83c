"""Which headers name a flux, and which name something that belongs to one.

A companion shares the flux's name, or what sets that name apart: ``Lx_err`` goes with ``Lx``,
``ERROR1`` with ``RATE1``, and ``UL_100_300000`` with ``FLUX_100_300000``.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from astroduty.io.headers import keys_of, squeeze, unit_of, without_brackets, words_of


def _sided(sides: str) -> list[str]:
    pairs = [(error, side) for side in sides.split() for error in ("err", "error", "unc")]
    return [a + b for a, b in pairs] + [b + a for a, b in pairs if len(b) > 1]


LOWER_ERRORS = _sided("n m l lo low lower minus neg down")
UPPER_ERRORS = _sided("p u h hi high up upper plus pos")
# In order of preference. A single letter goes only before the flux's name.
_MARKERS = {
    "error": [
        *LOWER_ERRORS,
        "neg",
        "err",
        "error",
        "e",
        "unc",
        "uncertainty",
        "sigma",
        "d",
        "err1",
    ],
    "error_high": [*UPPER_ERRORS, "pos", "err2"],
    "is_limit": ["isul", "islimit", "ulflag", "limitflag", "limflag", "l"],
    "is_lower_limit": ["islowerlimit", "lowerlimit", "lolim", "ll"],
    "limit": [
        "ul",
        "upperlimit",
        "upperlimits",
        "uplim",
        "ulim",
        "upperlim",
        "limit",
        "lim",
        "ul95",
    ],
    "detected": ["detected", "det"],
    "magnitude": ["mag"],
    "ts": ["ts"],
}
COMPANIONS = tuple(_MARKERS)

_RATES = {"rate", "countrate", "ctrate", "netrate", "srcrate"}
_OTHER_QUANTITIES = re.compile(
    r"err|unc|sig|^ul|lim|upper|lower|^b(k?g|kgd|ack)|sky|ratio|hardness|^(hr|ref|log|lg|ln|lo|hi|"
    r"min|max|pos|neg|flag|snr|std|rms|noise|var|units?|sensitivity|scan|history|index|mag)$"
)
_BAND_NAMES = ("soft", "medium", "hard")
_HARDNESS = re.compile(r"hr\d?|hardness.*|.*ratio\d?|colou?r|(h|hard)(s|soft)")
_FLUX_UNIT = re.compile(r"[mnuμ]?Jy(/beam)?|m?Crab")


@lru_cache(maxsize=4096)
def _is_flux_like(header: str) -> bool:
    key, words = keys_of(header)[1], words_of(header)
    is_named = "flux" in key or "luminosity" in key or words & _RATES or key in _BAND_NAMES
    is_other = key.startswith(("log", "bg", "bkg")) or any(map(_OTHER_QUANTITIES.search, words))
    return bool(is_named or _FLUX_UNIT.fullmatch(unit_of(header))) and not is_other


def is_hardness(name: str) -> bool:
    return any(map(_HARDNESS.fullmatch, keys_of(name)))


def names_limits(header: str) -> bool:
    """Whether this header says that its values are limits on a flux."""
    key, words = keys_of(header)[1], words_of(header)
    is_limit = re.search("upperlim|uplim|ulim", key) or words & {"ul", "limit", "lim"}
    return bool(is_limit) and "mag" not in key


def flux_columns(headers: Sequence[str]) -> list[int]:
    """Every column that may hold the source's flux, as in one band or another."""
    found = [at for at, header in enumerate(headers) if _is_flux_like(header)]
    belonging = {name for at in found for name in _all_companion_names(headers[at])}
    return [at for at in found if not belonging.intersection(keys_of(headers[at]))]


def _parts(key: str) -> tuple[str, str, str]:
    """What stands before the word for a flux, that word, and what follows it."""
    for word in ("fluxdensity", "flux", "countrate", "rate", "luminosity"):
        if word in key:
            return key.rpartition(word)
    return key, "", ""


def qualifier(header: str) -> str:
    """What tells this flux from others: 2_4 of rate_2_4."""
    rest = re.sub(r"flux[ _]?density|flux|(count[ _]?)?rate", "", header, flags=re.IGNORECASE)
    return rest.strip(" _-()[]")


@lru_cache(maxsize=4096)
def companion_names(header: str, role: str) -> tuple[str, ...]:
    """The squeezed names that a companion of this flux may have, the likeliest first."""
    names = []
    for key in dict.fromkeys(keys_of(header)):
        before, word, after = _parts(key)
        for marker in _MARKERS[role]:
            if len(marker) == 1:
                names.append(marker + key)
                continue
            names += [key + marker, marker + key]
            if word:
                names += [before + word + marker + after, before + word[0] + marker + after]
            if word and (before or after):
                names += [before + marker + after, marker + before + after, before + after + marker]
    return tuple(dict.fromkeys(names))


@lru_cache(maxsize=4096)
def _all_companion_names(header: str) -> frozenset[str]:
    return frozenset(name for role in _MARKERS for name in companion_names(header, role))


def belongs_to(header: str, flux: str) -> bool:
    return not _all_companion_names(flux).isdisjoint(keys_of(header))


def side_of(header: str) -> int:
    """-1 for a lower error, as in err- or in CDS tables e_Flux; 1 for an upper one; else 0."""
    bare = without_brackets(re.sub(r"[(\[]([+−-])[)\]]", r"\1", header))
    if bare.startswith(("e_", "-")) or bare.endswith("-") or squeeze(header) in LOWER_ERRORS:
        return -1
    return int(
        bare.startswith(("E_", "+")) or bare.endswith("+") or squeeze(header) in UPPER_ERRORS
    )
