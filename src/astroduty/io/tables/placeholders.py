"""Numbers such as 99 or -999 that stand for no value, where they cannot be measurements."""

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.io.tables.layout import Layout

_NINES = [round(10.0**whole - 10.0**-part, part) for whole in range(2, 11) for part in range(5)]
_SMALL = (-1, -9, -9.9, -9.99, -9.999, 9.99, 9.999)  # These are often real, and need more proof.
_HUGE = 1e20  # Round numbers from here on are placeholders too, except among luminosities.
_FAR = 3  # Times the largest real value: a margin by judgement, which few flares exceed.


def _are_suspect(values: Array) -> Array:
    """Nothing but nines, or a round number such as 1e30 that dwarfs the column's real values."""
    suspect = (values >= 99) | (values <= -99)
    if suspect.any():
        sizes = np.abs(values[suspect])
        usual = np.abs(values[(values != 0) & (np.abs(values) < _HUGE)])
        is_huge = sizes >= max(_HUGE, 1e9 * usual.max() if len(usual) else np.inf)
        is_round = np.abs(np.log10(sizes) - np.log10(sizes).round()) < 0.005
        suspect[suspect] = np.isin(sizes, _NINES) | (is_huge & is_round)
    return suspect


def _stand_out(values: Array, peers: Array, owner: Array) -> Array:
    """Mark the suspects that lie far beyond all of their source's real `peers`."""
    if (suspect := _are_suspect(values)).any():
        largest = np.full(owner.max() + 1, np.nan)
        np.fmax.at(largest, owner, np.where(_are_suspect(peers), np.nan, np.abs(peers)))
        suspect &= np.abs(values) > _FAR * largest[owner]
    return suspect


def among_errors(values: Array, flux: Array) -> Array:
    """Mark the placeholders in a column of errors, which may all be negative by convention."""
    found = _stand_out(values, values, np.broadcast_to(0, len(values)))
    found[found] = np.abs(values[found]) > np.abs(flux[found])
    rows = np.flatnonzero((values < 0) | (values == flux))
    is_filler = np.isin(np.abs(values[rows]), _NINES) | np.isin(values[rows], _SMALL)
    is_filler |= _are_suspect(values)[rows]
    is_convention = np.any(~is_filler & (values[rows] < 0)) or not np.any(values > 0)
    found[rows] |= is_filler & ((values[rows] > 0) | (not is_convention))
    return found


def among_limits(values: Array, flux: Array, owner: Array) -> Array:
    """Mark the placeholders among upper limits. A deficit can put a real limit below 0."""
    is_filler = (values <= 0) & (np.isin(values, (0, *_SMALL)) | _are_suspect(values))
    return is_filler | _stand_out(values, np.fmax(values, flux), owner)


def among_fluxes(layout: Layout, flux: Array, error: Array) -> Array:
    """Mark the suspects that cannot be measurements, and say so. Doubt others that recur."""
    suspect, has_error, owner = _are_suspect(flux), error > 0, layout.owner
    found = np.isnan(error) & has_error.any()
    found[found] = np.isin(flux[found], _SMALL)
    if suspect.any():
        real = flux[np.isfinite(flux) & ~suspect]
        lacks_error = ~has_error & ((flux < 0) | has_error.any())
        is_absurd = (flux < -10 * error) | (_stand_out(flux, flux, owner) & (flux > 0))
        is_absurd |= (flux > 1000 * error) & (np.bincount(owner, ~suspect) == 0)[owner]
        is_lone = np.isin(flux, [x for x in np.unique(flux[suspect]) if _is_no_chance(x, real)])
        found |= suspect & (lacks_error | is_absurd | is_lone)
        if _most_repeats(flux[suspect & ~found]) > _most_repeats(real):
            cause = f"the flux is {flux[suspect & ~found][0]:g}, which counts as measured"
            remedy = "If that is a placeholder, empty those cells or mark them as limits."
            layout.doubt_rows(suspect & ~found, cause, remedy)
    if found.any():
        row, n_weak = int(found.argmax()), int(np.sum(found & has_error))
        place, n = layout.table.where(row), int(found.sum())
        report(Finding("flux-placeholder", place=place, value=flux[row], n_rows=n, n_weak=n_weak))
    return found


def _is_no_chance(suspect: float, real: Array) -> bool:
    """With no real flux within a tenth of it, four digits or more are not all nines by chance."""
    written = np.append(real[:1000], suspect)  # 99 is 99.00 beside 50.12.
    is_fine = np.any(np.round(written, 2 - int(np.log10(abs(suspect)))) != written)
    return bool(len(real) and is_fine and not np.any(np.abs(real / suspect - 1) < 0.1))


def _most_repeats(values: Array) -> int:
    return int(np.unique(values, return_counts=True)[1].max(initial=1))


def real_magnitudes(values: Array) -> Array:
    """With NaN for 99 and its like; and for 0, -9.99 or 30 if the others are 7 mag from it."""
    real = np.where(np.abs(values) < 50, values, np.nan)
    plausible = real[(real > 0) & (real < 29.99)]
    if 5 * len(plausible) > np.isfinite(real).sum():
        real[((real <= 0) | (real >= 29.99)) & (np.abs(real - np.median(plausible)) > 7)] = np.nan
    return real
