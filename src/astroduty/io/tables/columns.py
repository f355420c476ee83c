"""Which column plays which role, judged by its header.

A companion of a flux shares its name, or what sets that name apart: ``Lx_err`` goes with ``Lx``,
``ERROR1`` with ``RATE1``, and ``UL_100_300000`` with ``FLUX_100_300000``.
In a table with no flux, a magnitude plays the flux's role as well as its own, and so finds its
companions in the same way.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from astroduty.io.options import NO_COLUMN
from astroduty.io.raw_table import keys_of, squeeze, unit_of, without_brackets, words_of
from astroduty.observations.counts import CONDITIONS
from astroduty.observations.given_rules import REDSHIFTS

Roles = dict[str, int]  # Each role's column.


def _sided(sides: str) -> str:
    pairs = [(error, side) for side in sides.split() for error in ("err", "error", "unc")]
    return " ".join([a + b for a, b in pairs] + [b + a for a, b in pairs if len(b) > 1])


_LOWER_ERRORS = _sided("n m l lo low lower minus neg down")
_UPPER_ERRORS = _sided("p u h hi high up upper plus pos")
# What a companion adds to its flux's name, in order of preference. One letter goes only before it.
_MARKERS = {
    "error": f"{_LOWER_ERRORS} neg err error e unc uncertainty sigma sig d err1",
    "error_high": f"{_UPPER_ERRORS} pos err2",
    "is_limit": "isul islimit ulflag limitflag limflag l",
    "is_lower_limit": "islowerlimit lowerlimit lolim ll",
    "limit": "ul upperlimit upperlimits uplim ulim upperlim limit lim ul95",
    "detected": "detected det",
    "magnitude": "mag",
    "ts": "ts",
}
_FLUX_WORDS = ("fluxdensity", "flux", "countrate", "rate", "luminosity", "magnitude", "mag", "mpro")
# For headers that are phrases, such as 'Lower error on the flux'.
_ERROR_WORDS = {"err", "error", "errors", "unc", "uncertainty", "uncertainties"}
_SIDE_WORDS = dict.fromkeys(("lower", "low", "minus", "negative"), -1)
_SIDE_WORDS |= dict.fromkeys(("upper", "high", "plus", "positive"), 1)
_FILLERS = {"on", "of", "in", "for", "the", "stat", "statistical", "sigma"}

_RATES = {"rate", "countrate", "ctrate", "netrate", "srcrate"}
_OTHER_QUANTITIES = re.compile(
    r"err|unc|sig|^ul|lim|upper|lower|^b(k?g|kgd|ack)|sky|ratio|hardness|^(hr|ref|log|lg|ln|lo|hi|"
    r"min|max|pos|neg|flag|snr|std|rms|noise|var|units?|sensitivity|scan|history|index|mag)$"
)
_BAND_NAMES = ("soft", "medium", "hard")
_HARDNESS = re.compile(r"hr\d?|hardness.*|.*ratio\d?|colou?r|(h|hard)(s|soft)")
FILTER = re.compile(
    r"(ztf_?|z|sdss_?|t)?[ubvrigzyjhkco]('|p|c|s)?|uv[wm][12]|w[1-4]|vis\.?|cv|cr", re.I
)
FLUX_UNIT = re.compile(r"[mnuμ]?Jy(/beam)?|m?Crab")
MAGNITUDE_UNIT = re.compile(r"(ab|vega|st)? ?mag(nitudes?|s)?( ?\(?(ab|vega|st)\)?)?|ab|vega", re.I)
_MAGNITUDE = re.compile(r"[a-z]{0,7}mag(nitudes?|s|psf|ap|ab|auto|aper|cal|corr)?|mpro")
_OTHER_MAGNITUDES = re.compile(
    r"err|unc|sig|lim|depth|zero|zp|sys|sky|b(k?g|ack)|ref|comp|flag|^([del]|ul|[de]mag|min|max)$"
)


@lru_cache(maxsize=4096)
def _is_flux_like(header: str) -> bool:
    key, words = keys_of(header)[1], words_of(header)
    is_named = "flux" in key or "luminosity" in key or words & _RATES or key in _BAND_NAMES
    is_other = key.startswith(("log", "bg", "bkg")) or any(map(_OTHER_QUANTITIES.search, words))
    return bool(is_named or FLUX_UNIT.fullmatch(unit_of(header))) and not is_other


@lru_cache(maxsize=4096)
def names_magnitudes(header: str) -> bool:
    words = words_of(header)
    is_named = any(map(_MAGNITUDE.fullmatch, words)) and "flux" not in keys_of(header)[1]
    is_other = any(map(_OTHER_MAGNITUDES.search, words))
    return bool(is_named or MAGNITUDE_UNIT.fullmatch(unit_of(header))) and not is_other


def in_magnitudes(roles: Mapping[str, int]) -> bool:
    return "flux" in roles and roles["flux"] == roles.get("magnitude")


def is_hardness(name: str) -> bool:
    return any(map(_HARDNESS.fullmatch, keys_of(name)))


def names_band(name: str) -> bool:
    """Whether what sets a flux's name apart is a filter, a range or a frequency."""
    is_numbered = re.fullmatch(r"[\d.]+([-_ ]+[\d.]+[ _]?\w{0,3}|[ _]?\w?(ev|hz|m))", name, re.I)
    return bool(FILTER.fullmatch(name) or is_numbered or name.casefold() in _BAND_NAMES)


def is_redshift(header: str, unit: str, headers: Sequence[str]) -> bool:
    """A bare z may also be a height, which has a unit, or a magnitude or a coordinate in a set."""
    others = {keys_of(name)[1] for name in headers}
    is_one_of_set = len(others & set("ugri")) > 1 or {"x", "y"} <= others
    return keys_of(header)[1] != "z" or not (unit.strip("- ") or is_one_of_set)


def names_limits(header: str) -> bool:
    """Whether this header says that its values are limits on a flux."""
    key, words = keys_of(header)[1], words_of(header)
    is_limit = re.search("upperlim|uplim|ulim", key) or words & {"ul", "limit", "lim"}
    return bool(is_limit) and "mag" not in key


def flux_columns(headers: Sequence[str]) -> list[int]:
    """Every column that may hold the source's flux, as in one band or another; or its magnitude."""
    found = [at for at, header in enumerate(headers) if _is_flux_like(header)]
    if not found and not usual_fluxes(headers):
        found = [at for at, header in enumerate(headers) if names_magnitudes(header)]
    belonging = {name for at in found for name in _all_companion_names(headers[at])}
    return [at for at in found if not belonging.intersection(keys_of(headers[at]))]


def qualifier(header: str) -> str:
    """What tells this flux from others: 2_4 of rate_2_4."""
    rest = re.sub(r"(?i)flux[ _]?density|flux|(count[ _]?)?rate|mag(nitude)?", "", header)
    return rest.strip(" _-()[]")


@lru_cache(maxsize=4096)
def companion_names(header: str, role: str) -> tuple[str, ...]:
    """The squeezed names that a companion of this flux may have, the likeliest first."""
    names = []
    keys = keys_of(header)
    for key in dict.fromkeys((*keys, keys[1].replace("magnitude", "mag"))):
        word = next((word for word in _FLUX_WORDS if word in key), "")
        before, _, after = key.rpartition(word) if word else (key, "", "")
        for marker in _MARKERS[role].split():
            if len(marker) == 1:
                names.append(marker + key)
                continue
            names += [key + marker, marker + key]
            if word:
                forms = (word + marker, word[0] + marker, marker + word)
                names += [before + form + after for form in forms]
            if word and (before or after):
                names += [before + marker + after, marker + before + after, before + after + marker]
    return tuple(dict.fromkeys(names))


@lru_cache(maxsize=4096)
def _all_companion_names(header: str) -> frozenset[str]:
    names = frozenset(name for role in _MARKERS for name in companion_names(header, role))
    return names.difference(keys_of(header))


def belongs_to(header: str, flux: str) -> bool:
    return not _all_companion_names(flux).isdisjoint(keys_of(header))


def side_of(header: str) -> int:
    """-1 for a lower error, as in err- or in CDS tables e_Flux; 1 for an upper one; else 0."""
    bare = without_brackets(re.sub(r"[(\[]([+−-])[)\]]", r"\1", header))
    key = squeeze(header)
    if re.search(r"^e_|^-|-$", bare) or key in _LOWER_ERRORS.split():
        return -1
    if re.search(r"^E_|^\+|\+$", bare) or key in _UPPER_ERRORS.split():
        return 1
    words = words_of(header)
    return sum(_SIDE_WORDS.get(word, 0) for word in words) if words & _ERROR_WORDS else 0


def _role_in_phrase(header: str, flux: str) -> str | None:
    """What a header says it is, if its other words are all those of the flux's."""
    words = words_of(header) - words_of(flux) - _FILLERS
    if words & _ERROR_WORDS and words <= {*_ERROR_WORDS, *_SIDE_WORDS, "1"}:
        return "error_high" if side_of(header) > 0 else "error"
    return "limit" if {w for w in words if not w.isdecimal()} == {"upper", "limit"} else None


_CLOCK = "time|t|m?jd|[bh]jd|met|date|utc?|bin|block|interval|obs|observation|of|julian"
_START, _STOP = "start|min|begin|beg", "stop|max|end"
# Words that mark the edges of a bin only when both are there.
_EDGE_PAIRS = "from/to lo/hi low/high left/right ini/fin first/last i/f 1/2 0/1"

# Per role, the usual names in order of preference; case, spaces and punctuation do not matter.
_USUAL_NAMES = {
    "source": "source name source_name src_name object object_name target "
    "target_name src source_id",
    "n_obs": "n_obs n n_total n_tot n_observations observations num_obs number_of_observations",
    "n_on": "n_on m n_active n_det n_detected n_detections detections n_flare n_flaring num_on",
    "dc": "dc duty_cycle",
    "idc": "idc inactivity_duty_cycle",
    "days_on": "days_on on_days days_in_outburst",
    "days_off": "days_off off_days days_in_quiescence",
    "n_episodes": "n_episodes n_outbursts",
    "time": "mjd time time_mjd mjd_mid mjd_obs jd julian_date bjd hjd met t t_mid time_mid "
    "time_bin_center date_obs date datetime timestamp obs_date utc epoch decimal_year",
    "duration": "duration dur timedel time_bin_size bin_size bin_width bin_length "
    "duration_hr duration_hrs duration_hour",
    # A net value comes before a gross one.
    "flux": "net_flux flux net_rate net_count_rate rate_net rate count_rate photon_flux "
    "energy_flux eflux flux_density luminosity dnde e2dnde fnu flambda flam",
    "error": f"{_LOWER_ERRORS} error err uncertainty unc",
    "error_high": f"error_high {_UPPER_ERRORS}",
    "is_limit": "is_ul is_limit is_upper_limit ul_flag limit_flag is_uplim is_upper is_upper_bound "
    "censored non_detection fainter_than",
    "is_lower_limit": "is_lower_limit lower_limit lolims lolim is_ll",
    "limit": "flux_ul flux_upper_limit rate_ul eflux_ul ul upper_limit uplim limit "
    "uplims upper_lim upper_limits ulim flux_upper_limits flux_limit",
    "detected": "detected is_detected detection is_det detection_flag",
    "ts": "ts test_statistic",
    "exposure": "exposure exposure_time net_exposure exp_time expo exp t_exp livetime ontime "
    "timedel_expo",
    "state": "state on is_on active is_active",
    "flag": "data_flag minuit_return_code fit_convergence",
    "band": "band filter passband bandpass energy_band filter_name filter_code filter_id fid "
    "flt filt phot_filter band_name waveband energy_range "
    "frequency freq freq_obs nu wavelength energy",
    "magnitude": "mag magnitude",
    "limiting_magnitude": "limiting_magnitude limiting_mag lim_mag limit_mag mag_lim mag_limit "
    "diff_mag_lim mag_depth mag5sig mag3sig five_sigma_depth m5 lim_mag5 lim_mag3 3sig_mag_lim",
    "limiting_flux": "limiting_flux flux_depth",
    "counts": "counts cts src_counts source_counts total_counts gross_counts n_counts cts_in_src",
    "background": "background bkg bg bkg_counts bg_counts background_counts bg_in_src",
    "redshift": " ".join(REDSHIFTS),
    "positive": "isdiffpos",
    "class": "class class1 source_class",
    **{role: role for role in ("n_eff", "sqrt_ts", "success", *CONDITIONS)},
}
_KEYS = {role: [squeeze(name) for name in names.split()] for role, names in _USUAL_NAMES.items()}
# Words that name a state only in a table with no measurements.
_LABELS = ["status", "label", "variability", "variabilitystatus", "variable", "spectralstate"]
_IDENTIFIER = re.compile(
    r"(dia|ztf|ps1|gaia)?(object|obj|o|star|target|src|master|sn|asassn|tic|kic|kep|epic|agn|lc|"
    r"transient)(id|name)|star|tic|kic|id"
)
# A header that merely mentions a time, and the words that make it something else.
_TIME_LIKE = re.compile(
    r"^m?jd|^[bh]m?jd|(?<!^d)(?<!^e)(?<!^dm)(?<!^em)m?jd(tai|utc|tdb|tt)?$|"
    r"^(obs|ut|utc|mid|mean|bary)(time|date|t$)|^(mid|midpoint|(dec)?year|days?|night)$|"
    r"^(time|date|t)(obs|ut|tt|tdb|mid|cent|mean|since|met|iso|bary|t0$)|transittime$"
)
_TIME_WORDS = {"time", "date", "epoch", "mjd", "jd", "hjd", "bjd"}
_TIME_PHRASE = re.compile(
    r"of|the|obs(erv\w+)?|mid(dle|point)?|mean|cent(ral|re|er)|modified|julian|\w+centric|utc?"
)
_NO_TIME = re.compile(r"err|ref|width|delta|peak|start|stop|end|min|max|zero|disc|trig$")


class _Matcher:
    """Gives each column at most one role. One that the user barred goes to no real column."""

    def __init__(self, headers: Sequence[str], roles: Roles, ignored: Collection[int] = ()) -> None:
        self.headers, self.roles = headers, roles
        self.places: list[dict[str, list[int]]] = [{}, {}]  # With units, and without.
        for at, header in enumerate(headers):
            for form, key in enumerate(keys_of(header) * (at not in ignored)):
                self.places[form].setdefault(key, []).append(at)
        self.fluxes = [at for at in flux_columns(headers) if at not in ignored]

    def free(self, keys: Iterable[str], barred: Collection[int] = ()) -> Iterator[list[int]]:
        """For each name in turn, the columns that bear it and have no role yet."""
        taken = {*self.roles.values(), *barred}
        found = (places[key] for key in keys for places in self.places if key in places)
        return filter(None, ([at for at in columns if at not in taken] for columns in found))

    def assign(self, role: str, keys: Iterable[str], barred: Collection[int] = ()) -> None:
        """Of companions with one name: the lower side of an error, then the next after the flux."""
        if role not in self.roles and (found := next(self.free(keys, barred), None)):
            if role in _MARKERS:
                found.sort(key=lambda at: at < self.roles.get("flux", -1))
                found.sort(key=lambda at: side_of(self.headers[at]) * (role == "error"))
            self.roles[role] = found[0]

    def match_edges(self) -> None:
        """A word for a clock with one for an edge, as in tstart, MJD-END or time_min."""
        keys = [key for places in self.places for key in places]
        # A number is more exact than a date, and a date means more than a time of day.
        keys.sort(key=lambda key: ("jd" not in key, "date" not in key))
        for role, words in (("time_start", _START), ("time_stop", _STOP)):
            self.assign(role, (k for k in keys if _is_edge(k, words) and k not in ("min", "max")))
        for first, last in (pair.split("/") for pair in _EDGE_PAIRS.split()):
            for key in (k for k in keys if _is_edge(k, first) and (k != first or k == "from")):
                before, _, after = key.rpartition(first)
                is_series = last.isdecimal() and f"{before}{int(last) + 1}{after}" in keys
                pair = [next(self.free([name]), None) for name in (key, before + last + after)]
                is_found = {"time_start", "time_stop"} & self.roles.keys()
                if pair[0] and pair[1] and not is_series and not is_found:
                    self.roles |= {"time_start": pair[0][0], "time_stop": pair[1][0]}

    def match_measure(self) -> None:
        """With no flux of a usual name: the only one of another name, or else a magnitude."""
        headers, roles = self.headers, self.roles
        free = [at for at in self.fluxes if at not in roles.values()]
        if are_magnitudes := all(names_magnitudes(headers[at]) for at in free):
            self.assign("magnitude", _KEYS["magnitude"])
            if "n_obs" not in roles and "n_on" in roles and headers[roles["n_on"]] == "m":
                roles.setdefault("magnitude", roles.pop("n_on"))
        if "magnitude" in roles and (are_magnitudes or len(free) > 1):
            roles["flux"] = roles["magnitude"]
        elif len(free) == 1 and "state" not in roles:
            roles["flux"] = free[0]

    def flux_before(self, column: int) -> int | None:
        return max((at for at in (*self.fluxes, self.roles["flux"]) if at < column), default=None)

    def prefer_flux_with_error(self) -> None:
        """A plain 'error' belongs to the flux before it."""
        flux, usual = self.roles["flux"], usual_fluxes(self.headers)
        owners = [self.flux_before(at) for found in self.free(_KEYS["error"]) for at in found]
        if flux not in owners and not any(self.free(companion_names(self.headers[flux], "error"))):
            self.roles["flux"] = next((at for at in owners if at is not None and at in usual), flux)

    def match_companions(self) -> None:
        """By the flux's own name; then by a plain one, unless that belongs to another flux."""
        headers, roles, flux = self.headers, self.roles, self.roles["flux"]
        if names_magnitudes(headers[flux]):
            roles["magnitude"] = flux
        for role in _MARKERS:
            self.assign(role, companion_names(headers[flux], role))
        others = [headers[at] for at in self.fluxes if at != flux]
        foreign = [at for at, h in enumerate(headers) if any(belongs_to(h, o) for o in others)]
        # An error with a side that stands before the flux is the time's.
        apart = [at for at in range(flux) if side_of(headers[at])]
        apart += [at for at in range(len(headers)) if self.flux_before(at) not in (None, flux)]
        for role in _MARKERS:
            if role != "error_high" or "error" in roles:
                self.assign(role, _KEYS[role], foreign + apart if "error" in role else foreign)
                phrases = (h for h in headers if _role_in_phrase(h, headers[flux]) == role)
                self.assign(role, map(squeeze, phrases), foreign + apart)
        if roles.get("error", -1) >= 0 and side_of(headers[roles["error"]]) < 0:
            lower = [at for at, header in enumerate(headers) if side_of(header) <= 0]
            self.assign("error_high", keys_of(headers[roles["error"]]), lower + apart)


def _is_edge(key: str, words: str) -> bool:
    return re.fullmatch(f"({_CLOCK}){{0,3}}({words})({_CLOCK}){{0,3}}", key) is not None


def recognise(
    headers: Sequence[str],
    named: Mapping[str, str],
    stated: Mapping[str, int] | None = None,
    ignored: Collection[int] = (),
) -> Roles:
    """Map roles to positions.

    `named` holds the user's choices, by header or by 1-based number, and `stated` the format's.
    The `ignored` columns get a role only if they are named.
    """
    roles = dict(stated or {})
    for role, name in named.items():
        if (at := find_column(headers, name)) is not None or name == NO_COLUMN:
            roles[role] = -1 if at is None else at
    return dict(_completed(tuple(headers), tuple(roles.items()), tuple(ignored), "counts" in named))


@lru_cache(maxsize=256)  # The files of a folder share their headers.
def _completed(headers: tuple, given: tuple, ignored: tuple, are_counts: bool) -> Roles:
    matcher = _Matcher(headers, roles := dict(given), ignored)
    seeks_flux = "flux" not in roles and not are_counts
    for role in ["flux"] * seeks_flux + [r for r in _KEYS if r not in (*_MARKERS, "flux")]:
        matcher.assign(role, _KEYS[role])
    matcher.match_edges()
    if seeks_flux and "flux" not in roles:
        matcher.match_measure()
    if roles.get("flux", -1) < 0:
        for role in _MARKERS:
            matcher.assign(role, _KEYS[role])
    else:
        if seeks_flux and "error" not in roles:
            matcher.prefer_flux_with_error()
        matcher.match_companions()
    if "time_start" not in roles:
        matcher.assign("time", (squeeze(headers[at]) for at in time_columns(headers)[1]))
    is_observation = {"time", "time_start", "duration"} & roles.keys() and "n_obs" not in roles
    if is_observation and not matcher.fluxes and not holds_curves(roles):
        matcher.assign("state", _LABELS)
    return {role: at for role, at in roles.items() if at >= 0}


def usual_fluxes(headers: Sequence[str]) -> list[int]:
    usual = [at for at, header in enumerate(headers) if keys_of(header)[1] in _KEYS["flux"]]
    return [at for at in usual if headers[at] not in ("eFlux", "e_Flux", "E_Flux", "e_flux")]


def time_columns(headers: Sequence[str]) -> tuple[list[int], list[int]]:
    """Those with a usual name, the best first; and those that only seem to hold times."""
    places = [keys_of(header) for header in headers]
    usual = [at for key in _KEYS["time"] for at, keys in enumerate(places) if key in keys]
    loose = [at for at, header in enumerate(headers) if _mentions_time(header) and at not in usual]
    return usual, sorted(loose, key=lambda at: "jd" not in places[at][0])


@lru_cache(maxsize=4096)
def _mentions_time(header: str) -> bool:
    words, (key, bare) = words_of(header), keys_of(header)
    if any(map(_NO_TIME.search, words)) or ("exp" in key and "mid" not in key):
        return False
    is_phrase = words & _TIME_WORDS and all(map(_TIME_PHRASE.fullmatch, words - _TIME_WORDS))
    return bool(is_phrase or unit_of(header).casefold() in ("mjd", "jd") or _TIME_LIKE.search(bare))


def identifier_columns(headers: Sequence[str]) -> list[int]:
    """Those named like object_id, which may or may not tell sources apart; a bare id last."""
    keys = [keys_of(re.sub("^[a-z]:", "", header))[1] for header in headers]
    found = [at for at, key in enumerate(keys) if _IDENTIFIER.fullmatch(key)]
    return sorted(found, key=lambda at: keys[at] == "id")


def find_column(headers: Sequence[str], name: str) -> int | None:
    if name in headers:
        return list(headers).index(name)
    if name.isdecimal() and 1 <= int(name) <= len(headers):
        return int(name) - 1
    key, keys = squeeze(name), [keys_of(header) for header in headers]
    return next(
        (at for form in (0, 1) for at, own in enumerate(keys) if own[form] == key != ""), None
    )


def header_quality(cells: Sequence[str], named: Mapping[str, str]) -> tuple[bool, int]:
    """Whether these names are enough to work with, and how many of them are known."""
    by_name = {role: name for role, name in named.items() if not name.isdecimal()}
    if not by_name and not re.search(r"[^\d\s.,+-]", "".join(cells)):
        return False, 0
    roles = recognise(cells, by_name)
    has_fluxes = "error" not in roles and "time" in roles and len(flux_columns(cells)) > 1
    # A row of units has 'mag' in it too.
    is_curve = holds_curves(roles) and (not in_magnitudes(roles) or len(set(roles.values())) > 1)
    return holds_counts(roles) or is_curve or has_fluxes, len(set(roles.values())) + has_fluxes


def holds_counts(roles: Mapping[str, int]) -> bool:
    """Of observations, or of days in and out of episodes."""
    are_days = {"days_on", "days_off"} <= roles.keys()
    are_days = are_days and ("n_episodes" in roles or not holds_curves(roles))
    return are_days or holds_observations(roles)


def holds_observations(roles: Mapping[str, int]) -> bool:
    return "n_obs" in roles and bool({"n_on", "dc", "idc"} & roles.keys())


def holds_curves(roles: Mapping[str, int]) -> bool:
    is_timed = bool({"time", "time_start"} & roles.keys())
    measures = {"flux", "state", "ts", "sqrt_ts", "is_limit", "limit", "detected"} & roles.keys()
    has_counts = "counts" in roles and bool({"exposure", "duration", "time_stop"} & roles.keys())
    may_be_counts = not is_timed and {"n_obs", "n_on", "dc", "idc"} & roles.keys()
    return bool(measures or has_counts) and not may_be_counts
