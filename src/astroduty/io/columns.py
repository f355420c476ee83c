"""Which column plays which role, judged by its header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from astroduty.common.errors import InputError
from astroduty.common.messages import some

# Per role, the usual names in order of preference; case, spaces and punctuation do not matter.
USUAL_NAMES = {
    "source": "source name source_name src_name object object_name target "
    "target_name src source_id",
    "n_obs": "n_obs n n_total n_tot n_observations observations num_obs number_of_observations",
    "n_on": "n_on m n_active n_det n_detected n_detections detections n_flare n_flaring num_on",
    "dc": "dc duty_cycle",
    "idc": "idc inactivity_duty_cycle",
    "n_eff": "n_eff",
    "time": "mjd time time_mjd mjd_mid mjd_obs jd julian_date bjd hjd met t t_mid time_mid "
    "time_bin_center date_obs date datetime timestamp obs_date utc epoch",
    "time_start": "time_min t_start time_start mjd_start mjd_min t_min time_bin_start start",
    "time_stop": "time_max t_stop time_stop time_end mjd_stop mjd_end mjd_max t_max t_end stop",
    "flux": "flux rate count_rate photon_flux energy_flux eflux flux_density net_rate luminosity",
    "error": "error err uncertainty unc",
    "is_limit": "is_ul is_limit is_upper_limit ul_flag limit_flag",
    "limit": "flux_ul flux_upper_limit rate_ul eflux_ul ul upper_limit uplim limit",
    "detected": "detected is_detected detection",
    "ts": "ts test_statistic",
    "sqrt_ts": "sqrt_ts",
    "exposure": "exposure exposure_time exp_time expo exp t_exp livetime ontime timedel_expo",
    "state": "state on is_on active is_active",
    "flag": "data_flag minuit_return_code fit_convergence",
    "class": "class class1 source_class",
    "rule": "rule",
    "counted": "counted",
    "instrument": "instrument",
    "bin_days": "bin_days",
}
# Names formed from the flux column's own. A lower error is preferred to a symmetric one.
_FROM_FLUX_NAME = {
    "error": "{}errn {}neg {}errlo {}errlow {}errorlow {}errminus {}errneg {}err {}error e{} "
    "err{} {}unc {}uncertainty {}sigma d{}",
    "is_limit": "l{}",
}

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# What may follow a name: a unit, or the offset of a reduced date.
_SUFFIX = re.compile(
    r"[_\s/]+(pct|percent|%|k?s|sec|seconds|d|days?|h|hours|min|m?jy)$|\s*-\s*\d[\d.]*$"
)


def _plain(header: str) -> str:
    return unicodedata.normalize("NFKC", header).replace("−", "-").strip().casefold()


def squeeze(name: str) -> str:
    return re.sub(r"[\W_]+", "", _plain(name))


@lru_cache(maxsize=4096)
def keys_of(header: str) -> tuple[str, str]:
    """The header as it is, and without its units; both squeezed."""
    bare = _BRACKETS.sub("", _plain(header)).strip()
    return squeeze(header), squeeze(_SUFFIX.sub("", bare))


def unit_of(header: str) -> str:
    """What a header says of its unit, in lower case."""
    lowered = _plain(header)
    suffix = _SUFFIX.search(lowered)
    bracketed = _BRACKETS.findall(lowered)
    return bracketed[-1][1:-1].strip() if bracketed else (suffix[1] or "") if suffix else ""


_KEYS = {role: [squeeze(name) for name in names.split()] for role, names in USUAL_NAMES.items()}


def recognise(headers: Sequence[str], named: Mapping[str, str]) -> dict[str, int]:
    """Map roles to positions. `named` holds the user's choices, by header or by 1-based number."""
    roles = {
        role: position
        for role, name in named.items()
        if (position := find_column(headers, name)) is not None
    }

    def assign(role: str, keys: list[str]) -> None:
        for key in keys if role not in roles else ():
            for form in (0, 1):
                free = (i for i in range(len(headers)) if i not in roles.values())
                position = next((i for i in free if keys_of(headers[i])[form] == key), None)
                if position is not None:
                    roles[role] = position
                    return

    assign("flux", _KEYS["flux"])
    if "flux" in roles:
        flux = keys_of(headers[roles["flux"]])[1]
        for role, patterns in _FROM_FLUX_NAME.items():
            assign(role, [pattern.format(flux) for pattern in patterns.split()])
    present = {key for header in headers for key in keys_of(header)}
    for role, keys in _KEYS.items():
        assign(role, [key for key in keys if key in present])
    return roles


def find_column(headers: Sequence[str], name: str) -> int | None:
    if name in headers:
        return list(headers).index(name)
    if name.isdecimal() and 1 <= int(name) <= len(headers):
        return int(name) - 1
    matches = (
        i for form in (0, 1) for i, h in enumerate(headers) if keys_of(h)[form] == squeeze(name)
    )
    return next(matches, None) if squeeze(name) else None


def roles_of(headers: Sequence[str], named: Mapping[str, str], origin: str) -> dict[str, int]:
    """`recognise`, with an error for a missing choice or for two columns of one name."""
    for role, name in named.items():
        if find_column(headers, name) is None:
            raise InputError(
                f"{origin}: no column '{name}' (for {role}) among {some(headers, 20)}."
            )
    roles = recognise(headers, named)
    for role, position in roles.items():
        twins = [i + 1 for i, h in enumerate(headers) if squeeze(h) == squeeze(headers[position])]
        # CDS tables give the two errors of a value as e_ (lower) and E_ (upper).
        if len(twins) > 1 and role not in named and role != "error":
            raise InputError(
                f"{origin}: columns {twins[0]} and {twins[1]} are both called "
                f"'{headers[position]}'. Choose one with --column {role}={twins[0]}."
            )
    if "error" in roles and "error" not in named and headers[roles["error"]].startswith("E_"):
        lower = "e_" + headers[roles["error"]][2:]
        roles["error"] = list(headers).index(lower) if lower in headers else roles["error"]
    return roles


def holds_counts(roles: Mapping[str, int]) -> bool:
    return "n_obs" in roles and bool({"n_on", "dc", "idc"} & roles.keys())


def holds_curves(roles: Mapping[str, int]) -> bool:
    is_timed = bool({"time", "time_start"} & roles.keys())
    measures = {"flux", "state", "ts", "sqrt_ts", "is_limit", "limit", "detected"} & roles.keys()
    return bool(measures) and (is_timed or not {"n_obs", "n_on", "dc", "idc"} & roles.keys())
