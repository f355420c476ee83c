"""99, -999 and their like: values that stand for no value."""

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.messages import plural, warn
from astroduty.io.raw_table import RawTable

_NINES = [round(10.0**whole - 10.0**-part, part) for whole in range(2, 11) for part in range(5)]
_SMALL = (-1, -9, -9.9, -9.99, -9.999, 9.99, 9.999)  # Only where the error is the same.
_HUGE = 1e20


def are_suspect(values: Array) -> Array:
    """Nothing but nines, or a round number such as 1e30 that dwarfs the column's real values."""
    large = (values >= 99) | (values <= -99)
    sizes = np.abs(values[large])
    suspect = np.isin(sizes, _NINES)
    if (huge := (sizes >= _HUGE) & np.isfinite(sizes)).any():
        usual = np.abs(values[(values != 0) & (np.abs(values) < _HUGE)])
        mantissa = sizes[huge] / 10 ** np.floor(np.log10(sizes[huge]) + 0.01)
        dwarfs = sizes[huge] > 1e9 * (usual.max() if len(usual) else np.inf)
        suspect[huge] = dwarfs & (np.abs(mantissa - 1) < 0.011)
    large[large] = suspect
    return large


def among_errors(values: Array, flux: Array) -> Array:
    """Mark the placeholders in a column of errors, which may all be negative by convention."""
    sizes, suspect = np.abs(values), are_suspect(values)
    found = np.isin(values, _SMALL[:5]) | (suspect & (values < 0))
    found &= not np.any((values < 0) & ~found) and np.any(values > 0)
    if suspect.any():
        largest = np.fmax.reduce(sizes[~suspect], initial=0)
        is_far = (sizes > 3 * largest) & (sizes > np.abs(flux)) & (largest > 0)
        found |= suspect & (is_far | (sizes == np.abs(flux)))
    same = np.flatnonzero(values == flux)
    found[same] |= np.isin(values[same], _SMALL[5:])
    return found


def stand_out(values: Array, peers: Array, owner: Array) -> Array:
    """Mark the suspects that lie far beyond all of their source's other values."""
    suspect = are_suspect(values)
    if not suspect.any():
        return suspect
    largest = np.zeros(owner.max() + 1)
    real = np.isfinite(peers) & ~are_suspect(peers)
    np.maximum.at(largest, owner[real], np.abs(peers[real]))
    has_peers = np.bincount(owner, real) > 0
    return suspect & has_peers[owner] & (np.abs(values) > 3 * largest[owner])


def among_fluxes(table: RawTable, flux: Array, error: Array, owner: Array) -> Array:
    """Mark the suspects that cannot be measurements, and say so."""
    suspect, has_error = are_suspect(flux), error > 0
    found = np.isnan(error) & has_error.any()
    found[found] = np.isin(flux[found], _SMALL)
    if suspect.any():
        lacks_error = ~has_error & ((flux < 0) | has_error.any())
        is_absurd = (flux < -10 * error) | (stand_out(flux, flux, owner) & (flux > 0))
        is_absurd |= (flux > 1000 * error) & (np.bincount(owner, ~suspect) == 0)[owner]
        found |= suspect & (lacks_error | is_absurd | _are_no_coincidence(flux, suspect))
    if found.any():
        row, weak = int(found.argmax()), np.sum(found & has_error)
        warn(
            f"{table.where(row)}: the flux {flux[row]:g} is taken for a placeholder, in "
            f"{plural(found.sum(), 'row')}: {weak:,} not detected (they have an error), "
            f"{found.sum() - weak:,} missing. If it is a real flux, change its last digit."
        )
    elif suspect.any() and _most_repeats(flux[suspect]) > _most_repeats(flux[~suspect]):
        row = int(suspect.argmax())
        warn(
            f"{table.where(row)}: the flux {flux[row]:g} recurs, and is counted as measured. "
            "If it is a placeholder, empty those cells or mark them as limits.",
            serious=True,
        )
    return found


def _are_no_coincidence(flux: Array, suspect: Array) -> Array:
    """With no real flux near it, four digits or more are not all nines by chance."""
    real = flux[np.isfinite(flux) & ~suspect]
    found = np.zeros(len(flux), dtype=bool)
    for value in np.unique(flux[suspect & (np.abs(flux) < _HUGE)]) if len(real) else ():
        # As finely as the column is written: 99 is 99.00 beside 50.12.
        decimals = 2 - int(np.log10(abs(value)))
        written = np.append(real[:1000], value)
        is_fine = np.any(np.round(written, decimals) != written)
        if is_fine and not np.any(np.abs(real / value - 1) < 0.1):
            found |= flux == value
    return found


def _most_repeats(values: Array) -> int:
    return int(np.unique(values, return_counts=True, equal_nan=False)[1].max(initial=1))
