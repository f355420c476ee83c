"""Which column plays which role, judged by its header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some

# Per role, the usual names in order of preference; case, spaces and punctuation do not matter.
USUAL_NAMES = {
    "source": "source name source_name src_name object object_name target "
    "target_name src source_id",
    "n_obs": "n_obs n n_total n_tot n_observations observations num_obs number_of_observations",
    "n_on": "n_on m n_active n_det n_detected n_detections detections n_flare n_flaring num_on",
    "dc": "dc duty_cycle",
    "idc": "idc inactivity_duty_cycle",
    "n_eff": "n_eff",
    "days_on": "days_on on_days days_in_outburst",
    "days_off": "days_off off_days days_in_quiescence",
    "n_episodes": "n_episodes n_outbursts",
    "time": "mjd time time_mjd mjd_mid mjd_obs jd julian_date bjd hjd met t t_mid time_mid "
    "time_bin_center date_obs date datetime timestamp obs_date utc epoch decimal_year",
    "time_start": "time_min t_start time_start mjd_start mjd_min t_min time_bin_start start",
    "time_stop": "time_max t_stop time_stop time_end mjd_stop mjd_end mjd_max t_max t_end stop",
    "flux": "flux rate count_rate photon_flux energy_flux eflux flux_density net_rate luminosity",
    "error": "error err uncertainty unc",
    "error_high": "error_high",
    "duration": "duration",
    "is_limit": "is_ul is_limit is_upper_limit ul_flag limit_flag is_uplim is_upper "
    "censored non_detection",
    "limit": "flux_ul flux_upper_limit rate_ul eflux_ul ul upper_limit uplim limit "
    "uplims upper_lim upper_limits ulim",
    "detected": "detected is_detected detection",
    "ts": "ts test_statistic",
    "sqrt_ts": "sqrt_ts",
    "exposure": "exposure exposure_time net_exposure exp_time expo exp t_exp livetime ontime "
    "timedel_expo",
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
    "error_high": "{}errp {}pos {}errhi {}errhigh {}errorhigh {}errplus {}errpos",
    "is_limit": "l{}",
}

_BRACKETS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# What may follow a name: a unit, or the offset of a reduced date.
_SUFFIX = re.compile(
    r"[_\s/]+(pct|percent|%|k?s|k?sec|seconds|d|days?|h|hours|min|m?jy)$|\s*-\s*\d[\d.,]*$",
    re.IGNORECASE,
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
    """What a header says of its unit. Letter case is kept, since it tells mJy from MJy."""
    text = unicodedata.normalize("NFKC", header).replace("−", "-").strip()
    suffix, bracketed = _SUFFIX.search(text), _BRACKETS.findall(text)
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
    if "error" in roles and "error" not in named:
        _pair_flux_and_error(headers, roles, "flux" in named)
    for role, position in roles.items():
        twins = _twins(headers, position)
        is_paired = role == "error" and (
            position - 1 == roles.get("flux") or _is_lower(headers[position])
        )
        if len(twins) > 1 and role not in named and not is_paired:
            raise InputError(
                f"{origin}: columns {twins[0] + 1} and {twins[1] + 1} are both called "
                f"'{headers[position]}'. Choose one with --column {role}={twins[0] + 1}."
            )
    if "flux" in roles and "flux" not in named and len(_flux_columns(headers)) > 1:
        used = " and ".join(
            f"'{headers[roles[role]]}'" for role in ("flux", "error") if role in roles
        )
        notice(f"Of several flux columns, {used} will be used. --column flux=NAME chooses another.")
    return roles


def _twins(headers: Sequence[str], position: int) -> list[int]:
    return [i for i, header in enumerate(headers) if squeeze(header) == squeeze(headers[position])]


def _flux_columns(headers: Sequence[str]) -> list[int]:
    return [i for i, header in enumerate(headers) if keys_of(header)[1] in _KEYS["flux"]]


def _is_lower(header: str) -> bool:
    """As in err-, or in CDS tables e_Flux beside E_Flux."""
    bare = _BRACKETS.sub("", header.replace("(-)", "-")).replace("−", "-").strip()
    return bare.startswith(("e_", "-")) or bare.endswith("-")


def _pair_flux_and_error(
    headers: Sequence[str], roles: dict[str, int], flux_is_chosen: bool
) -> None:
    """Of errors with one name, take the lower or the flux's neighbour. A plain 'error' belongs to
    the flux column before it."""
    twins, flux = _twins(headers, roles["error"]), roles.get("flux", -1)
    roles["error"] = max(twins, key=lambda i: (_is_lower(headers[i]), i == flux + 1))
    owners = [i for i in _flux_columns(headers) if i < roles["error"]]
    if keys_of(headers[roles["error"]])[1] in _KEYS["error"] and owners and owners[-1] != flux:
        if flux_is_chosen:
            del roles["error"]
        else:
            roles["flux"] = owners[-1]


def holds_counts(roles: Mapping[str, int]) -> bool:
    """Of observations, or of days in and out of episodes."""
    has_days = {"days_on", "days_off"} <= roles.keys()
    return holds_observations(roles) or (
        has_days and ("n_episodes" in roles or not holds_curves(roles))
    )


def holds_observations(roles: Mapping[str, int]) -> bool:
    return "n_obs" in roles and bool({"n_on", "dc", "idc"} & roles.keys())


def holds_curves(roles: Mapping[str, int]) -> bool:
    is_timed = bool({"time", "time_start"} & roles.keys())
    measures = {"flux", "state", "ts", "sqrt_ts", "is_limit", "limit", "detected"} & roles.keys()
    return bool(measures) and (is_timed or not {"n_obs", "n_on", "dc", "idc"} & roles.keys())
