"""Thresholds with a unit."""

import numpy as np
import pytest
from astropy import units as u

import astroduty as ad

FLUX = np.arange(1.0, 11)


def curve(unit, **columns):
    return {"time": 58000 + FLUX, f"flux [{unit}]" if unit else "flux": FLUX, **columns}


@pytest.mark.parametrize(
    ("unit", "threshold"),
    [
        ("Jy", "7000mJy"),
        ("mJy", "7e-3 Jy"),
        ("mCrab", "0.007crab"),
        ("1e-11 erg/cm2/s", "7e-11erg cm-2 s-1"),
        ("erg/cm^2/s", "7e-3W/m2"),
        ("photons cm-2 s-1", "7e4 1/(m2 s)"),
        ("counts/s", "7000ct/ks"),
    ],
)
def test_a_threshold_is_converted(unit, threshold):
    counts = ad.count(curve(unit), rule=f"flux:{threshold}")
    assert counts["n_on"].tolist() == [4]
    assert ad.count(counts, rule=f"flux:{threshold}")["n_on"].tolist() == [4]


def test_limits_are_converted_too():
    data = {"time": 58000 + FLUX, "flux": FLUX * u.Jy, "is_limit": FLUX % 2 == 0}
    counts = ad.count(data, rule="flux:6500mJy")
    assert (counts["n_on"][0], counts["n_undecided"][0]) == (2, 2)


@pytest.mark.parametrize(
    ("data", "threshold", "message"),
    [
        (curve(""), "7mJy", "no stated unit"),
        (curve("Jy"), "7ct/s", "cannot be converted"),
        (curve("ct/s"), "7ph/s", "cannot be converted"),
        (curve("Jy"), "7MJY", "unknown"),
        (curve("Jy"), "7mCrab", "instrument is not stated"),
        (curve("ct/s", instrument="Swift/XRT"), "7mCrab", "is Swift/XRT"),
        (curve("ct/s", instrument="Swift/BAT"), "7mCrab", "cannot be converted"),
        (curve("", instrument="MAXI"), "7mCrab", "band is not stated"),
        (curve("Jy"), "7,5", "needs a number"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_an_error(data, threshold, message):
    with pytest.raises(ad.InputError, match=message):
        ad.count(data, rule=f"flux:{threshold}")


def test_mcrab_for_bat(shared, heard):
    path = shared / "data/swift_bat/AqlX-1.lc.fits"
    in_mcrab, plain = (ad.count(path, rule=r)["n_on"][0] for r in ("flux:50mCrab", "flux:0.011"))
    assert in_mcrab == plain > 0 and heard.said("Krimm et al. 2013")


@pytest.mark.parametrize(("band", "crab"), [(1, 3.8), (2, 2.2), (3, 1.25), (4, 0.40)])
def test_mcrab_for_each_band_of_maxi(shared, band, crab):
    path = shared / "data/maxi/J1911+005_g_lc_1day_all.dat"
    expected = np.sum(np.loadtxt(path)[:, 2 * band - 1] >= 0.05 * crab)
    assert ad.count(path, rule="flux:50mCrab", band=band)["n_on"][0] == expected
