"""Other files of the same kinds as the cases: limits, lost rows, times, bins, bands and units."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy.table import Table

import astroduty as ad
from astroduty.api.choosing import Reading, source_rows
from astroduty.api.loading import read


def states(data, rule, **options):
    return ad.read_states(data, rule=rule, **options)["state"].tolist()


def save(tmp_path, columns, units=None, **meta):
    Table(columns, units=units, meta=meta).write(path := tmp_path / "curve.fits", overwrite=True)
    return path


@pytest.mark.parametrize(
    ("header", "flux"),
    [
        ("flux_soft,err_soft,ul_soft,flux_hard,err_hard,ul_hard", "flux_hard"),
        ("soft_rate,soft_rate_err,soft_ul,hard_rate,hard_rate_err,hard_ul", "hard_rate"),
        ("RATE1,ERROR1,UL1,RATE2,ERROR2,UL2", "RATE2"),
        ("flux_1,flux_err_1,is_ul_1,flux_2,flux_err_2,is_ul_2", "flux_2"),
        ("Lr,e_Lr,l_Lr,Lx,e_Lx,l_Lx", "Lx"),
        ("S5,S5_err,S5_uplim,S9,S9_err,S9_uplim", "S9"),
        ("Rate (2-4),Error (2-4),UL (2-4),Rate (4-10),Error (4-10),UL (4-10)", "Rate (4-10)"),
    ],
)
def test_a_flux_takes_its_own_error_and_limit(write, heard, header, flux):
    path = write(f"mjd,{header}\n55001,9,9,1,9,1,0\n55002,9,1,0,9,1,1\n55003,9,1,0,9,5,0\n")
    assert states(path, "sigma:3", columns={"flux": flux}) == [1, 0, 0]
    if "flux" in flux.casefold() or "rate" in flux.casefold():
        assert states(path, "sigma:3", band=2) == [1, 0, 0]
        assert states(path, "sigma:3", band=1) == [0, 1, 1]
    assert not heard.warnings


def test_several_fluxes_need_a_choice_except_for_ts(write):
    path = write("mjd,flux_a,flux_b,ts\n55001,1,2,30\n55002,1,2,3\n")
    with pytest.raises(ad.InputError, match=r"flux_a, flux_b.*--column flux=NAME.*--band"):
        ad.count(path, rule="detected")
    assert states(path, "ts:25") == [1, 0]
    with pytest.raises(ad.InputError, match="different columns"):
        ad.count(path, rule="flux:1", band="a", columns={"flux": "flux_b"})


@pytest.mark.parametrize(
    "text",
    [
        "mjd,mag,flux,err\n1,15.0,5,1\n2,>14.0,4.5,1\n",
        "jd,flux,flux_err,mag,mag_err,limit\n1,50,1,15,0.02,17\n2,4.5,1,17,99.999,17\n",
        "mjd,flux,err_lo,err_hi\n1,5,1,2\n2,9,0,0\n",
        "mjd,flux,err\n1,5,1\n2,999,1\n",
        "mjd,flux,err\n1,5,1\n2,9999.9,1\n3,1e30,1e30\n4,-9,-9\n",
        "mjd,flux,err\n1,50.12,1\n2,99,1\n",
        "mjd,flux,err\n1,500,1\n2,99.99,1\n",
        "mjd,flux,err\n1,5,1\n2,9,UL\n",
        "mjd,flux,err,ul\n1,5,1,\n2,9,1,x\n",
        "mjd,flux,err,flux_ul\n1,5,1,-1\n2,-1,-1,4\n",
        "mjd,flux,errn,errp\n1,5,1,1\n2,9,9,0\n",
        "mjd,flux,err,uplims,lolims\n1,5,0,0,1\n2,9,1,1,0\n",
        "mjd flux err\n1 5 1\n2 < 9 1\n",
        "mjd,rate,err,exposure\n1,5,1,9\n2,-0.1,0,9\n",
        "mjd,counts,rate,err,exposure\n1,45,5,1,9\n2,0,,,9\n3,,,,9\n",
        "READ TERR 1 2\n!Time T_+ve T_-ve Rate Ratepos Rateneg UL\n"
        "1 1 -1 5 1 -1 0\n2 1 -1 9 1 -1 1\n",
        "jd,forcediffimflux,forcediffimfluxunc,forcediffimfluxap,forcediffimfluxuncap\n"
        "1,5,1,1,1\n2,1,1,5,1\n",
        '{"name": "x", "curve": {"mjd": [1, 2], "flux": [5, 1], "err": [1, 1]}}',
        "mjd,flux,err\n1,5,1\n2,-99.9,0.5\n",
        "mjd,flux,err\n1,>5,\n2,<9,\n3,,1\n",
        "mjd,flux,err\n1,5,1\n2,0,0\n3,99.99,99.99\n4,9999,\n",
        "mjd,Rate,RatePos,RateNeg,UpperLimit\n1,5,1,-1,\n2,,,,9\n",
        "mjd,flux,err,comment\n1,5,1,good night\n2,9,1,upper limit\n",
        "mjd,flux,err,is_ul\n1,5,,lower\n2,9,1,upper\n",
        "mjd,flux,Lr,err,uplim\n1,5,1,1,Lr\n2,9,1,1,both\n",
        "READ TERR 1 2\n!Time T_+ve T_-ve Rate Ratepos Rateneg Det\n"
        "1 1 -1 5 1 -1 1\n2 1 -1 9 1 -1 0\n",
        "READ TERR 1 2\n!Time,TimePos,TimeNeg,Rate,RatePos,RateNeg\n1,1,-1,5,1,-1\nNO NO\n"
        "!Time,TimePos,TimeNeg,UpperLimit,Pos,Neg\n2,1,-1,9,1,-1\n",
    ],
)
def test_the_second_row_is_not_detected(write, text):
    assert states(write(text), "sigma:3", as_read=True) == [1, 0]


@pytest.mark.parametrize("rule", ["detected", "sigma:3", "ts:9", "flux:1e-20", "mean"])
@pytest.mark.parametrize(
    "text", ["mjd,UpperLimit\n1,5\n2,6\n", "mjd,flux\n1,<5\n2,<6\n", "mjd,flux,ul\n1,5,y\n2,6,y\n"]
)
def test_nothing_but_limits_is_never_on(write, text, rule):
    assert states(write(text), rule) == [0, 0]


def test_a_real_flux_of_99_is_kept(write, heard):
    assert states(write("mjd,flux,err\n1,80,5\n2,99,5\n3,-99,90\n"), "sigma:3") == [1, 1, 0]
    bright_and_faint = "name,mjd,flux,err\na,1,99,2\na,2,150,2\nb,1,99,0.1\nb,2,2,0.1\n"
    assert states(write("mjd,flux,err\n1,97.12,5\n2,99.00,5\n"), "sigma:3") == [1, 1]
    assert states(write("mjd,luminosity\n1,1e36\n2,3e31\n3,0\n"), "flux:1e35") == [1, 0, 0]
    assert not heard.warnings
    assert states(write(bright_and_faint), "sigma:3") == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("name", "cells", "advice", "right"),
    [
        ("nondet", "0 1 0", "is_limit=nondet", [1, 0, 1]),
        ("NonDetect", "F T F", "is_limit=NonDetect", [1, 0, 1]),
        ("kind", "det UL det", "is_limit=kind", [1, 0, 1]),
        ("limflag", "0 1 0", "is_limit=limflag", [1, 0, 1]),
        ("detflag", "1 0 1", "detected=detflag", [1, 0, 1]),
        ("det", "yes no yes", "detected=det", [1, 0, 1]),
        ("quality", "G B G", "flag=quality", [1, 1]),
        ("catflags", "0 32768 0", "flag=catflags", [1, 1]),
        ("is_good", "True False True", "success=is_good", [1, 1]),
        ("Vmag", "15 >17 15.1", "magnitude=Vmag", [1, 0, 1]),
    ],
)
def test_an_unused_flag_is_named_with_advice_that_works(write, heard, name, cells, advice, right):
    rows = (f"{55000 + n},9,1,{cell}\n" for n, cell in enumerate(cells.split()))
    path = write(f"mjd,flux,err,{name}\n" + "".join(rows))
    assert states(path, "sigma:3", as_read=True) == [1, 1, 1] and heard.said(f"--column {advice}")
    assert states(path, "sigma:3", columns=dict([advice.split("=")])) == right
    assert not heard.warnings


def test_harmless_columns_draw_no_warning(write, heard):
    header = "mjd,flux,err,nondet,quality,detector,det_sigma,limiting_mag\n"
    assert states(write(header + "1,9,1,0,G,1,9.5,20\n2,1,1,0,G,0,0.5,21\n"), "sigma:3") == [1, 0]
    assert not heard.warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("mjd,flux,err\n1,5,1\n2,9,\n", "no error"),
        ("mjd,flux,err\n1,5,1\n2,9,-1\n3,6,2\n", "no error"),
        ("mjd,flux,lim95\n1,5,\n2,,9\n", "--column limit=lim95"),
        ("mjd,F_X,ul\n1,5.5,7\n2,1.5,9\n", "--column flux="),
        ("mjd,flux\n1,99\n2,120.5\n3,99\n", "placeholder"),
        ("mjd,flux\n1,>1\n2,5\n", "a lower limit below"),
        ("mjd,flux,f_flux\n1,5,\n2,5,U\n", "f_flux"),
        ("flux,err\n5,1\n9,1\n", "--column time=NAME"),
        ("mjd_start,mjd_stop,flux\n55000,55007,1\n55001,55002,9\n", "overlaps"),
    ],
)
def test_a_doubt_is_voiced(write, heard, text, warning):
    ad.count(write(text), rule="flux:2", as_read=True)
    assert heard.said(warning)


def test_an_empty_bin_is_off_if_it_was_exposed(write):
    path = write("mjd,rate,err,exposure,ul\n1,5,1,9,0\n2,0,0,9,0\n3,0,0,0,0\n")
    for rule in ("sigma:3", "detected", "flux:1"):
        assert states(path, rule, weights="equal") == [1, 0]


@pytest.mark.parametrize(
    "text",
    [
        "source,mjd,flux\na,1,5\na,2,6\nTotal,,11\n",
        "source,flux\na,5\na,6\nb,1\nTOTAL:,12\n",
        "source,mjd,flux\na,1,5\nTotal,,5\nb,1,6\nTotal,,6\nc,1,1\n",
        "source,mjd,flux\na,1,5\na,2,6\na Total,,11\nb,1,1\n",
        "obsid,flux\n1,5\n2,6\nSum,11\n",
    ],
)
def test_a_row_of_totals_is_no_source(write, text):
    with pytest.raises(ad.InputError, match="is no source"):
        ad.count(write(text), rule="flux:1")


@pytest.mark.parametrize("delimiter", [",", "\t", "  ", "excel"])
def test_the_first_row_of_a_headerless_table_is_data(write, tmp_path, delimiter):
    rows = [["X-1", "on", "source", 55000.5, 9, 1], ["X-1", "on", "field", 55001.5, 1, 1]]
    if delimiter == "excel":
        pd.DataFrame(rows).to_excel(path := tmp_path / "t.xlsx", header=False, index=False)
    else:
        path = write("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    assert states(path, "sigma:3", columns={"time": 4, "flux": 5, "error": 6}) == [1, 0]
    with pytest.raises(ad.InputError, match=r"\[4\] 55000.5  \[5\] 9") as refusal:
        ad.count(path, rule="sigma:3")
    assert "flux=2" not in str(refusal.value)


def test_a_formula_needs_its_stored_value(tmp_path):
    book = openpyxl.Workbook()
    for row in (["source", "n_obs", "n_on"], ["a", 5, "=1+1"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ad.InputError, match="row 2: the formula in column 'n_on'"):
        ad.count(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time", "2010.00136893"),
        ("t_min,t_max", "55197,55198"),
        ("time_min", "55197.5"),
        ("Start MJD,End MJD", "55197,55198"),
        ("mjd1,mjd2", "55197,55198"),
        ("tstart_mjd,tstop_mjd", "55197,55198"),
        ("from,to", "2010-01-01,2010-01-02"),
        ("Date,Start,End", "2010-01-01,11:00,13:00"),
        ("date,time_of_day", "2010-01-01,14:00+02:00"),
        ("date", "2010 Jan 1.5"),
        ("year,month,day,hour", "2010,1,1,12"),
        ("year,doy", "2010,1.5"),
        ("JD_2450000", "5198"),
        ("BKJD", "365"),
        ("midpointMjdTai", "55197.5"),
        ("MJD_TDB", "55197.5"),
        ("obs_jd", "2455198.0"),
        ("TJD", "15197.5"),
        ("Epoch (MJD)", "55197.5"),
        ("date,UT", "2010-01-01,12:00"),
        ("date,UT", "2010-01-01,12h00m"),
        ("date", "2010-01-01 14:00 UTC+02:00"),
        ("DATE-OBS,TIME-OBS", "2010-01-01,12:00:00"),
        ("Date,Time", "1 Jan 2010,12:00 PM"),
        ("date,RA", "2010-01-01T12:00,03:00:00"),
        ("Start Date,Start Time,End Date,End Time", "2010-01-01,11:00,2010-01-01,13:00"),
    ],
)
def test_more_times_become_mjd(write, header, cells):
    found = ad.read_states(write(f"{header},flux\n{cells},1\n"), rule="flux:0")
    assert found["time"][0] == pytest.approx(55197.5, abs=1e-4, rel=0)


def test_one_date_shows_the_order_of_day_and_month_for_all(write):
    for dates in (("13/01/2010", "02/03/2010"), ("01/13/2010", "03/02/2010")):
        found = ad.read_states(write("date,state\n{},1\n{},0\n".format(*dates)))
        assert found["time"].tolist() == [55209, 55257]


def test_a_loosely_named_time_may_change_only_late():
    table = {"night": np.repeat([55000, 55001], 2500), "flux": np.arange(5000) % 7}
    assert set(ad.read_states(table, rule="flux:3")["time"]) == {55000, 55001}


def test_a_day_may_end_at_24_but_a_zone_needs_its_offset(write):
    found = ad.read_states(write("date,UT,state\n2010-01-01,24:00,1\n"))
    assert found["time"].tolist() == [55198]
    with pytest.raises(ad.InputError, match=r"line 2.*EST.*zone"):
        ad.read_states(write("date,state\n2010-01-01 12:00 EST,1\n"))


def test_time_zones_may_be_mixed(write):
    dates = ["2010-01-01T14:00+02:00", "2010-01-02T12:00", "2010-01-03 07:00:00-0500"]
    dates += ["2010-01-04T12:00Z", "2010-01-05 12:00:00 UTC"]
    zone = datetime.timezone(datetime.timedelta(hours=3))
    moments = [datetime.datetime(2010, 1, 1, 15, tzinfo=zone), datetime.datetime(2010, 1, 2, 12)]
    for data in (
        write("date,state\n" + ",1\n".join(dates) + ",1\n"),
        {"date": moments, "state": 1},
    ):
        times = ad.read_states(data)["time"]
        assert times.tolist() == pytest.approx(55197.5 + np.arange(len(times)), abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,stop,flux\n55000,55001,1\n55003,55002,1\n", "line 3: '55002'.*before its 'start'"),
        ("date,flux\n2010-13-01,1\n", "month above 12"),
        ("year,month,day,flux\n2010,25,1,1\n", "'25' in column 'month'"),
        ("mjd,UL_3sigma\n55000,1.5\n", "limit=, not flux="),
        ("# the flux values\n55000 9 1\n55001 1 1\n", "Which is which"),
    ],
)
def test_what_cannot_be_right_is_refused(write, text, cause):
    with pytest.raises(ad.InputError, match=cause):
        ad.count(write(text), rule="flux:1")


@pytest.mark.parametrize(("name", "doubt"), [("ul95", "limit="), ("logF", "log_flux=")])
def test_a_named_flux_may_be_none(write, name, doubt):
    with pytest.raises(ad.InputError, match=doubt):
        ad.count(write(f"mjd,{name}\n1,0.9\n2,20\n"), rule="flux:5", columns={"flux": name})


def test_a_date_beats_a_clock_in_bare_numbers(write):
    found = ad.read_states(write("date,time,state\n2010-01-01,2300,1\n2010-01-02,100,0\n"))
    assert found["time"].tolist() == [55197, 55198]


def test_minutes_are_still_minutes(write):
    found = ad.read_states(write("Time (min),state,exposure_min\n0,1,2\n720,0,2\n"))
    assert found[["time", "exposure"]].to_numpy().tolist() == [[0, 120], [0.5, 120]]


def test_the_keywords_of_time_have_their_own_unit(tmp_path):
    columns = {"TIME": [0.0, 43200], "RATE": [1.0, 2], "FRACEXP": [1, 0.5]}
    keywords = {"MJDREF": 50000.0, "TIMEUNIT": "d", "TIMEZERO": 10.0, "TIMEDEL": 0.01}
    found = ad.read_states(save(tmp_path, columns, {"TIME": "s"}, **keywords), rule="flux:1")
    assert found[["time", "exposure"]].to_numpy().tolist() == [[50010, 864], [50010.5, 432]]


BLOCKS = "source,mjd_start,mjd_stop,rate{}\na,55000,55001,9{}\na,55001,55010,0{}\n"


@pytest.mark.parametrize(
    ("text", "weights", "used", "dc"),
    [
        (BLOCKS.format("", "", ""), None, "duration", 0.1),
        (BLOCKS.format("", "", ""), "equal", "equal", 0.5),
        (BLOCKS.format(",exposure", ",30", ",10"), None, "exposure", 0.75),
        (BLOCKS.format(",exposure", ",30", ",10"), "duration", "duration", 0.1),
        ("tstart,tstop,rate\n55000,55002,9\n55002,55005,0\n", None, "equal", 0.5),
        ("tstart,tstop,rate\n55000,55002,9\n55002,55005,0\n", "duration", "duration", 0.4),
        ("mjd,mjd_lo,mjd_hi,rate\n1.5,1,2,9\n6.5,2,11,0\n", None, "duration", 0.1),
        ("mjd,mjd_lo,mjd_hi,rate\n55001,0.5,3,9\n55009,0.5,0.6,0\n", None, "equal", 0.5),
        ("mjd,duration,rate\n55000,1,9\n55003,3,0\n", None, "equal", 0.5),
        ("mjd,duration,rate\n55000,1,9\n55003,3,0\n", "duration", "duration", 0.25),
    ],
)
def test_weights_by_duration(write, text, weights, used, dc):
    counts = ad.count(write(text), rule="flux:1", weights=weights)
    assert (counts["weights"][0], counts["n_on"][0]) == (used, pytest.approx(2 * dc))
    table = ad.read_states(write(text), rule="flux:1", weights=weights)
    assert ("duration" in table) == (used == "duration")
    assert ad.count(write(table.to_csv(index=False)))["n_on"][0] == pytest.approx(2 * dc)


def test_weights_by_duration_need_lengths(write):
    with pytest.raises(ad.InputError, match="--column duration=NAME"):
        ad.count(write("mjd,rate\n1,1\n"), rule="flux:1", weights="duration")


def test_bayesian_blocks_give_a_share_of_time(shared):
    path = shared / "data" / "xrb" / "bat_blocks.csv"
    blocks = pd.read_csv(path).query("source == 'Aql X-1'")
    right = np.average(blocks["rate"] >= 0.011, weights=blocks["mjd_stop"] - blocks["mjd_start"])
    found = ad.count(path, rule="flux:0.011").set_index("source").loc["Aql X-1"]
    assert found["n_on"] / found["n_obs"] == pytest.approx(right)


def test_bands_in_rows(write, heard):
    path = write("name,mjd,filter,flux\na,1,ZTF_g,9\na,2,r,1\na,3,R,9\na,4,r,1\nb,1,r,9\n")
    assert states(path, "flux:5", band="r") == [0, 0, 1] and not heard.warnings
    assert states(path, "flux:5", band="R") == states(path, "flux:5", band=1) == [1]
    assert states(path, "flux:5", band="G") == [1] and heard.warned("no row is left for b")
    with pytest.raises(ad.InputError, match="ZTF_g, r, R"):
        ad.count(path, rule="flux:5", band="i")
    radio = write("mjd,Frequency (GHz),flux\n1,5.50,9\n2,9.0,1\n")
    assert states(radio, "flux:5", band="9 GHz") == states(radio, "flux:5", band=9) == [0]
    with pytest.raises(ad.InputError, match="only one"):
        ad.count(write("mjd,flux\n1,1\n"), rule="flux:5", band="g")


@pytest.mark.parametrize(
    ("text", "band"),
    [
        ("mjd,e_min,e_max,flux\n1,1,10,9\n1,10,100,1\n2,1,10,1\n2,10,100,9\n", "1-10"),
        ("mjd,FLT,flux\n1,g,9\n2,r,9\n3,g,1\n", "g"),
        ("mjd,band,rate\n1,soft,9\n1,H/S,9\n2,soft,1\n", None),
        ("mjd,soft,soft_err,hard,hard_err,HR\n1,1,1,9,1,9\n2,9,1,1,1,0.1\n", "hard"),
    ],
)
def test_more_ways_to_hold_bands(write, text, band):
    assert states(write(text), "flux:5", band=band) == [1, 0]


def test_one_band_for_each_source_is_no_mixture(write, heard):
    ad.count(write("name,mjd,band,flux\na,1,g,9\na,2,g,1\nb,1,r,9\n"), rule="flux:5")
    assert not heard.warnings


def test_hardness_ratios_are_never_rates(write, heard):
    rows = "55000.1 0.1 -0.1 {} 0.1\n55001.1 0.1 -0.1 0.1 0.1\nNO NO NO NO NO\n"
    blocks = {"soft data": 9, "hard data": 0.1, "hardness ratio": 9}
    path = write(
        "READ TERR 1\nREAD SERR 2\n"
        + "".join(f"! PC -- {name}\n" + rows.format(rate) for name, rate in blocks.items())
    )
    assert states(path, "sigma:3", band="soft") == [1, 0]
    assert states(path, "sigma:3", band="hard") == [0, 0]
    assert len(states(path, "sigma:3")) == 4 and heard.said("--band")
    with pytest.raises(ad.InputError, match="hardness ratio"):
        ad.count(path, rule="sigma:3", band=3)


MAXI = "55053.5 0.9 0.1 0.1 0.1 0.4 0.1 0.4 0.1\n55054.5 0.5 0.1 0.4 0.1 0.2 0.1 0.2 0.1\n"


def test_a_maxi_band_is_two_columns(write):
    path = write(MAXI)
    named = ad.count(path, rule="sigma:3", columns={"flux": "rate_2_4", "error": "error_2_4"})
    for band in ("2-4", "2–4 keV", 2):
        assert states(path, "sigma:3", band=band) == [0, 1]
        assert ad.count(path, rule="sigma:3", band=band).equals(named)
    assert states(path, "sigma:3", band="2-20") == [1, 1]


def test_a_threshold_across_instruments_or_units_needs_a_unit(write):
    bat = write("55053 0.5 0.1 2009 222 0.1 0 0 900 900 900\n", "bat.txt")
    ad.count([bat, write(MAXI)], rule="sigma:3")
    ad.count([bat, write(MAXI)], rule="flux:50mCrab")
    with pytest.raises(ad.InputError, match=r"instruments \(Swift/BAT.*MAXI\)"):
        ad.count([bat, write(MAXI)], rule="flux:0.3")
    files = [write(f"mjd,flux ({unit})\n1,1\n", f"{unit}.csv") for unit in ("Jy", "mJy")]
    with pytest.raises(ad.InputError, match=r"units \(Jy.*mJy\)"):
        ad.count(files, rule="flux:1")


def test_a_norm_is_scaled_by_its_reference(tmp_path, cli):
    columns = {"time_min": [55000.0, 55001], "time_max": [55001.0, 55002]}
    columns |= {"norm": [[5.0, 1], [1, 5]], "norm_err": np.ones((2, 2))}
    path = save(tmp_path, columns | {"ref_flux": [[1e-11, 1e-13]] * 2})
    assert states(path, "flux:3e-11", band=1) == [1, 0]
    assert states(path, "flux:3e-13", band=2) == states(path, "sigma:3", band=2) == [0, 1]
    said = cli("count", path, "--rule", "sigma:3", "--band", 1, "--explain").err
    assert "flux (from norm and ref_flux)" in said and "ignored" not in said


@pytest.mark.parametrize("unit", ["[mW/m2]", "[10-7W]", "[-]"])
def test_a_vizier_logarithm(write, unit):
    path = write(f"MJD\tFlux\te_Flux\nd\t{unit}\t{unit}\n---\t---\t---\n1\t-10\t0.1\n2\t-12\t0.3\n")
    assert states(path, "flux:1e-11") == states(path, "sigma:3") == [1, 0]


def test_brackets_round_every_unit_are_no_logarithm(write):
    assert states(write("mjd,flux\n[d],[mJy]\n1,3\n2,1\n"), "flux:2") == [1, 0]


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "lines"])
def test_a_frame_saved_as_json(write, orient):
    dates = pd.to_datetime(["2010-01-01 12:00", "2010-01-02 12:00", "2010-01-03 12:00"])
    frame = pd.DataFrame({"date": dates, "flux": [9, 1, None], "error": 1.0})
    how = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    for table in (frame, frame.set_index("date"))[: 1 if how["orient"] == "records" else 2]:
        found = ad.read_states(write(table.to_json(**how)), rule="sigma:3")
        assert found[["time", "state"]].to_numpy().tolist() == [[55197.5, 1], [55198.5, 0]]


def test_columns_can_be_named_in_json_and_qdp(write):
    path = write('{"when": [55000, 55001], "F": [9, 1]}')
    assert states(path, "flux:5", columns={"time": "when", "flux": "F"}) == [1, 0]
    path = write("READ SERR 1 2 3\n0 5 9 1 1 1\n10 5 1 1 9 1\n")
    assert states(path, "sigma:3") == [1, 0]
    assert states(path, "sigma:3", columns={"flux": 5, "error": 6}) == [0, 1]


@pytest.mark.parametrize(
    "header",
    [
        "# Columns: mjd flux err",
        "# columns = mjd, flux, err",
        "mjd, flux, err\n#",
        "Fields: mjd flux err",
        "% Columns: mjd | flux | err",
        "# Columns: (1) MJD (2) rate (3) error",
        "# Column 1: MJD\n# Column 2: Flux (mJy)\n# Column 3: Flux error (mJy)",
        "# Columns:\n# 1. MJD\n# 2. rate\n# 3. error",
    ],
)
def test_ways_to_write_a_header(write, header):
    assert states(write(f"{header}\n55000 9 1 # bright\n55001 1 1\n"), "sigma:3") == [1, 0]


def test_a_valid_table_with_unknown_names_is_not_blamed_for_its_rows(write):
    path = write("Start Time (s),Peak Value (x),Error Bar (x),Source Name\n1,2,3,a\n2,2,3,a\n")
    with pytest.raises(ad.InputError, match=r"Peak Value.*--column flux=NAME"):
        ad.count(path, rule="sigma:3")


def test_explain_lists_each_layout_once(write, cli):
    text = "mjd,flux (mJy),err,UL,airmass\n1,9,1,0,1.1\n2,9,1,1,1.2\n"
    files = [write(text, "a.csv"), write(text, "b.csv"), write(MAXI, "c.dat")]
    run = cli("count", *files, "--rule", "sigma:3", "--explain")
    assert len(pd.read_csv(io.StringIO(run.out))) == 3
    said = " ".join(run.err.split())
    for fact in ("flux flux (mJy)", "flux unit mJy", "limits the flags in 'UL'", "ignored airmass"):
        assert said.count(fact) == 1
    assert "c.dat: MAXI light curves" in said
    assert "ignored" in cli("count", files[0], "--explain", status=2).err
    assert "ignored" not in cli("count", files[0], "--rule", "sigma:3").err


@pytest.mark.parametrize(
    "text",
    [
        "name;n_obs;n_on;Period\na;5;1;1.250,5\nb;5;1;0,5\n",
        'name,n_obs,n_on,Period\na,5,1,"1,250.5"\nb,5,1,0.5\n',
        "name;mjd;flux;Period\na;1;1;1250,5\nb;1;1;0,5\n",
    ],
)
@pytest.mark.parametrize("name", ["Period", "Luminosity"])
def test_a_covariate_is_read_as_any_other_number(write, text, name):
    path = write(text.replace("Period", name))
    rows = source_rows(read(path, Reading(rule="flux:0"), [name.lower()]))
    assert rows.filter(regex=f"(?i){name}").squeeze().tolist() == [1250.5, 0.5]


def test_extra_columns_reach_the_sources(write):
    path = write("name,mjd,flux,Redshift,airmass\na,1,1,0.5,1\na,2,1,0.5,2\nb,1,1,2,1\n")
    sources = read(path, Reading(rule="flux:0"), ["redshift", "airmass", "absent"]).sources
    assert sources["redshift"].astype(float).tolist() == [0.5, 2]
    assert not {"airmass", "absent", "Redshift"} & set(sources)
