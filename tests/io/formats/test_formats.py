"""Each format gives the curve that was written into it."""

import json

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

import astroduty as ad

MJD, FLUX = [60000.25, 60001.25, 60002.25, 60003.25], [5.0, 0.1, 6.0, 0.2]
CURVE = pd.DataFrame({"mjd": MJD, "flux": FLUX, "error": 1.0})
RECORDS, LISTS = CURVE.to_dict("records"), CURVE.to_dict("list")
STATES = [[time, int(flux > 3)] for time, flux in zip(MJD, FLUX, strict=True)]


def states(data, **options):
    found = ad.read_states(data, **{"rule": "sigma:3", "weights": "equal", **options})
    return sorted([round(t, 4), s] for t, s in zip(found["time"], found["state"], strict=True))


def counts(data, **options):
    found = ad.count(data, **{"rule": "sigma:3", **options})
    return found[["source", "n_obs", "n_on"]].astype({"source": str}).to_numpy().tolist()


def codes(heard):
    return {finding.code for finding in heard.findings}


def save_astropy(table, path, **options):
    table.write(
        path, **({"path": "lc", "serialize_meta": True} if path.suffix == ".h5" else options)
    )
    return path


@pytest.mark.parametrize("ending", ["fits", "ecsv", "h5", "parquet"])
@pytest.mark.parametrize("form", ["mjd", "isot", "cxcsec", "jyear", "unix"])
def test_an_astropy_time_under_any_name_with_a_masked_flux(tmp_path, ending, form):
    seen = Time([*MJD, 60009], format="mjd", scale="tt" if form == "cxcsec" else "utc")
    seen.format = form
    flux = MaskedColumn([*FLUX, 77], mask=[0, 0, 0, 0, 1], unit="mJy")
    table = Table({"seen": seen, "flux": flux, "error": [1.0] * 5 * u.mJy})
    path = save_astropy(table, tmp_path / f"a.{ending}")
    assert states(path, rule="flux:0.003Jy", columns={"time": "seen"}) == STATES


def test_an_ecsv_time_in_two_parts_and_a_format_of_lightkurve(tmp_path, write):
    table = QTable({"time": Time(MJD, format="mjd"), "flux": FLUX, "error": [1] * 4})
    assert states(save_astropy(table, tmp_path / "a.ecsv", serialize_method="jd1_jd2")) == STATES
    table["time"] = Time(np.array(MJD) - 56999.5, format="mjd")
    text = save_astropy(table, tmp_path / "b.ecsv").read_text()
    assert states(write(text.replace("format: mjd", "format: btjd"))) == STATES


@pytest.mark.parametrize(
    ("kind", "form", "stored", "cards"),
    [
        (fits.BinTableHDU, "I", [500, 10, 600, 20, 999], {"TNULL2": 999, "TSCAL2": 0.01}),
        (fits.BinTableHDU, "I", [-5, -10, -4, -10, 5], {"TNULL2": 5, "TZERO2": 10}),
        (fits.TableHDU, "I4", [5, 0, 6, 0, 999], {"TNULL2": "999"}),
        (fits.TableHDU, "F6.1", [*FLUX, 99.9], {"TNULL2": "  99.9"}),
    ],
)
def test_tnull_marks_the_stored_value(tmp_path, kind, form, stored, cards):
    decimal = "D" if kind is fits.BinTableHDU else "F9.2"
    columns = [("mjd", decimal, [*MJD, 60009]), ("flux", form, stored), ("error", decimal, [1] * 5)]
    path = tmp_path / "a.fits"
    kind.from_columns([fits.Column(n, f, array=np.array(a)) for n, f, a in columns]).writeto(path)
    added = "".join(fits.Card(*card).image for card in cards.items()).encode() + b"END".ljust(80)
    content = path.read_bytes()
    end = content.rindex(b"END".ljust(80))
    path.write_bytes(content[:end] + added + content[end + len(added) :])
    assert states(path) == STATES


@pytest.mark.parametrize("cards", [{}, {"DATEREF": "1999-01-01", "MJDREF": 60000.0}])
def test_dateref_is_the_zero_unless_mjdref_is_there(tmp_path, cards):
    table = Table({"TIME": (np.array(MJD) - 60000) * 86400 * u.s, "RATE": FLUX, "ERROR": [1] * 4})
    table.meta = {"DATEREF": "2023-02-25T00:00:00", **cards}
    assert states(save_astropy(table, tmp_path / "a.fits")) == STATES


@pytest.mark.parametrize(("note", "cell"), [("?=0", 0), ("*[0/9]?=-9.", -9), ("?=99 (1)", 99)])
def test_a_cds_null_is_a_number(write, note, cell):
    rule = "-" * 40
    rows = (f"{t:8.2f} {f:5.1f} 1" for t, f in zip([*MJD, 60009], [*FLUX, cell], strict=True))
    lines = [
        *("Byte-by-byte Description of file: t.txt", rule, "Bytes Format Units Label Note", rule),
        *(" 1- 8 F8.2 d MJD Date", f"10-14 F5.1 mJy Flux {note} Flux", "16 I1 mJy e_Flux Error"),
    ]
    assert states(write("\n".join([*lines, rule, *rows]))) == STATES


@pytest.mark.parametrize(
    ("origin", "zero", "unit", "per_day"),
    [
        ("2455197.5", 55197, "d", 1),
        ("MJD-origin", 0, "s", 86400),
        ("JD-origin", -2400000.5, "d", 1),
    ],
)
def test_timesys_gives_the_zero(write, heard, origin, zero, unit, per_day):
    rows = (f"<TD>{(t - zero) * per_day}</TD><TD>{f}</TD>" for t, f in zip(MJD, FLUX, strict=True))
    text = (
        f'<VOTABLE version="1.4"><RESOURCE><TIMESYS ID="t" timeorigin="{origin}" timescale="TT" '
        f'refposition="GEOCENTER"/><TABLE><FIELD name="time" datatype="double" unit="{unit}" '
        'ref="t"/><FIELD name="flux" datatype="double"/><DATA><TABLEDATA>'
        f"<TR>{'</TR><TR>'.join(rows)}</TR></TABLEDATA></DATA></TABLE>"
        '<INFO name="QUERY_STATUS" value="OVERFLOW"/></RESOURCE></VOTABLE>'
    )
    assert states(write(text.replace("OVERFLOW", "OK")), rule="flux:3") == STATES
    with pytest.raises(ad.InputError, match="MAXREC"):
        states(write(text))


def test_parquet_from_pandas(tmp_path):
    dates = pd.Timestamp("1858-11-17", tz="UTC") + pd.to_timedelta(MJD, unit="D")
    frame = CURVE.drop(columns="mjd").set_index(dates).astype("float32")
    frame.assign(name=pd.Categorical(list("abab"))).to_parquet(tmp_path / "a", row_group_size=3)
    assert states(tmp_path / "a") == STATES
    assert counts(tmp_path / "a") == [["a", 2, 2], ["b", 2, 0]]


ROWS = [RECORDS[:3], RECORDS[3:]]
AS_LISTS = [pd.DataFrame(rows).to_dict("list") for rows in ROWS]
NESTED = {
    "a list in each cell": AS_LISTS,
    "a list of records": [{"flux": 99.0, "lc": rows} for rows in ROWS],
    "a record of lists": [{"lc": lists, "tags": ["x"]} for lists in AS_LISTS],
}


@pytest.mark.parametrize("layout", NESTED)
def test_a_curve_in_each_row(tmp_path, write, layout):
    rows = [{"name": 2**60 + at, **row} for at, row in enumerate(NESTED[layout])]
    pq.write_table(pa.Table.from_pylist(rows), path := tmp_path / "a.parquet", row_group_size=1)
    for data in (path, write(json.dumps(rows)), pd.read_parquet(path)):
        assert counts(data) == [[str(2**60), 3, 2], [str(2**60 + 1), 1, 0]]
        assert states(data) == STATES


def test_rows_of_curves_with_no_names_are_not_pooled(tmp_path, heard):
    table = Table({name: np.reshape(values, (1, 4)).repeat(2, 0) for name, values in LISTS.items()})
    assert counts(save_astropy(table, tmp_path / "a.fits")) == [["row 1", 4, 2], ["row 2", 4, 2]]
    assert "source-in-each-row" in codes(heard)


def test_lists_as_text_in_csv(write):
    text = pd.DataFrame(AS_LISTS, index=["a", "b"]).to_csv(index_label="name")
    assert counts(write(text)) == [["a", 3, 2], ["b", 1, 0]]
    with pytest.raises(ad.InputError, match=r"line 2.*shortened"):
        counts(write(text.replace("60001.25", "...")))


def test_lists_must_match_their_times():
    with pytest.raises(ad.InputError, match="'flux' lists 3 values for 4 times"):
        counts(pd.DataFrame([LISTS | {"flux": FLUX[:3]}]))


def test_alerts_count_each_point_once(tmp_path, heard):
    alerts = [
        {"name": "a", "candidate": RECORDS[n], "prv_candidates": RECORDS[:n] or None}
        | {"cutout": {"stampData": b"\xff" * 5000}}
        for n in (0, 2, 3)
    ]
    pq.write_table(pa.Table.from_pylist(alerts), tmp_path / "a.parquet")
    assert states(tmp_path / "a.parquet") == STATES
    assert "repeated-alerts" in codes(heard)
    twins = [
        {"objectId": name, "candidate": RECORDS[1], "prv_candidates": RECORDS[:1]} for name in "ab"
    ]
    assert counts(pd.DataFrame(twins)) == [["a", 2, 1], ["b", 2, 1]]


def test_two_nested_curves_need_a_choice(tmp_path):
    rows = [{"name": "a", "alerts": RECORDS[:1], "forced": RECORDS}]
    pq.write_table(pa.Table.from_pylist(rows), path := tmp_path / "a.parquet")
    with pytest.raises(ad.InputError, match=r"\(alerts, forced\). Choose one with --sheet"):
        states(path)
    assert states(path, sheet="forced") == STATES


def test_hdf5_columns_in_groups(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.attrs["object"] = "V1"
        file["lc/time"] = (np.array([*MJD, 60009]) - 60000) * 24
        file["lc/time"].attrs["units"] = "hours since 2023-02-25 00:00:00"
        file.create_dataset("lc/best/flux", data=[50, 1, 60, 2, 999], compression="gzip")
        file["lc/best/flux"].attrs.update({"_FillValue": 999, "scale_factor": 0.1})
        file["lc/best/error"], file["image"] = np.ones(5), np.ones((3, 3))
    assert states(path) == STATES
    assert counts(path) == [["V1", 4, 2]]


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_hdf5_from_pandas(request, layout):
    """Written by ``CURVE.set_index("mjd").to_hdf(path, key="lc", format=layout)``, and gzipped."""
    assert states(request.path.with_name(f"pandas_{layout}.h5.gz")) == STATES


def test_a_table_for_each_source(tmp_path, write):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({f"{name}/{key}": values for name in "ab" for key, values in LISTS.items()})
    for data in (path, write(json.dumps({"a": RECORDS, "b": RECORDS}))):
        with pytest.raises(ad.InputError, match="--sheet all"):
            counts(data)
        assert counts(data, sheet="all") == [["a", 4, 2], ["b", 4, 2]]


def test_sources_in_a_grid_share_their_times(tmp_path):
    np.savez(tmp_path / "a.npz", name=["a", "b"], mjd=MJD, flux=[FLUX, [9] * 4])
    assert counts(tmp_path / "a.npz", rule="flux:3") == [["a", 4, 2], ["b", 4, 4]]


def test_a_nested_name_is_not_the_source(write):
    rows = [row | {"groups": [{"name": "g"}], "camera": {"name": "c"}} for row in RECORDS]
    assert counts(write(json.dumps(rows), "a.json")) == [["a", 4, 2]]


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("MJD\tFlux (mJy)", "{}\t{} ± 1"),
        ("MJD Flux", "{} {} +/- 1"),
        ("% made today\n% MJD flux err", "{} {} 1"),
        ("# MJD | flux | err", "{} {} 1"),
        ("A title\n#MJD,flux,err", "{},{},1"),
        ("#  1 MJD  Time [d]\n#  2 FLUX  Flux [ct]\n#  3 FLUXERR  Its error [ct]", "{} {} 1"),
        ("\\ IPAC, with no types\n|  mjd   |flux|err|", " {} {:4}   1"),
    ],
)
def test_other_ways_to_write_text(write, top, row):
    assert states(write("\n".join([top, *map(row.format, MJD, FLUX), ""]))) == STATES


def test_the_gaia_archives_null_in_ecsv(tmp_path, write):
    text = save_astropy(Table.from_pandas(CURVE), tmp_path / "a.ecsv").read_text()
    assert states(write(text + "60009 null null\n")) == STATES


def test_numpy_arrays(tmp_path):
    np.save(tmp_path / "records.npy", CURVE.to_records(index=False))
    np.savez_compressed(tmp_path / "columns.npz", **LISTS, redshift=0.1, bins=np.arange(9))
    assert states(tmp_path / "records.npy") == states(tmp_path / "columns.npz") == STATES
    longer = pd.concat([CURVE.assign(mjd=CURVE["mjd"] + 4 * n) for n in range(4)]).to_numpy()
    for grid in (longer, longer.T, longer[:8].T):
        np.save(tmp_path / "grid.npy", grid)
        columns = {"time": "1", "flux": "2", "error": "3"}
        assert counts(tmp_path / "grid.npy", columns=columns) == [
            ["grid", grid.size / 3, grid.size / 6]
        ]


VALUES = CURVE.to_numpy().tolist()


@pytest.mark.parametrize(
    "document",
    [
        {"status": "ok", "tags": ["a"], "result": {"n": 4, "photometry": RECORDS}},
        {"info": {"ra": 1}, "lc": LISTS},
        {"references": [{"bibcode": "x"}], "rows": RECORDS},
        {"SN1": {"aliases": [{"value": "x"}], "photometry": RECORDS}},
        {"metadata": [{"name": name} for name in CURVE], "data": VALUES},
        {"data": {"fields": list(CURVE), "rows": VALUES}},
        {"table": [list(CURVE), *VALUES]},
    ],
)
def test_json_rows_under_a_key(write, document):
    assert states(write(json.dumps(document))) == STATES


def test_json_non_detections_join_the_detections(write):
    document = {"detections": RECORDS[::2], "non_detections": [{"mjd": t} for t in MJD[1::2]]}
    assert states(write(json.dumps(document)), rule="detected") == STATES


def snana(name, n_obs=4):
    rows = "".join(
        f"OBS: {t} r {f} 1 # fine\nDETECTION: 1\n" for t, f in zip(MJD, FLUX, strict=True)
    )
    return f"SNID: {name}\nNOBS: {n_obs}\nVARLIST: MJD BAND FLUXCAL FLUXCALERR\n{rows}END:\n"


def test_snana_text(write, heard):
    assert counts(write(snana("007") + snana("b"))) == [["007", 4, 2], ["b", 4, 2]]
    assert "rows-missing" not in codes(heard)
    assert states(write(snana("a", 5))) == STATES
    assert "rows-missing" in codes(heard)
    with pytest.raises(ad.InputError, match="NOBS promises 9"):
        states(write(snana("a", 9)))
    with pytest.raises(ad.InputError, match="line 4: 3 fields where 4"):
        states(write(snana("a").replace(" r ", " ", 1)))


def test_snana_separator_rows_part_the_objects(tmp_path):
    end = pd.DataFrame([{"mjd": -777, "flux": -777, "error": -777}])
    rows = pd.concat([CURVE, end, CURVE[:1], end]).set_axis(
        ["MJD", "FLUXCAL", "FLUXCALERR"], axis=1
    )
    path = save_astropy(Table.from_pandas(rows), tmp_path / "PHOT.fits")
    assert counts(path) == [["PHOT 1", 4, 2], ["PHOT 2", 1, 1]]


@pytest.mark.parametrize(
    "top",
    [
        "@SN 04D3\n#Date : (MJD)\n#Flux : in ADU\n#Fluxerr :\n#ZP : of the image\n#end\n",
        "#Date :\n#Flux :\n#Fluxerr :\n#ZP :\n#end :\n@SN 04D3\n@BAND r\n",
        "@sn 04D3\ntime flux fluxerr zp\n",
    ],
)
def test_salt_fluxes_share_a_zero_point(write, top):
    rows = "60000.25 5 1 25\n60001.25 10 100 30\n60002.25 0.6 0.1 22.5\n60003.25 0.2 1 25\n"
    assert states(write(top + rows), rule="flux:3") == STATES
    assert counts(write(top + rows)) == [["04D3", 4, 2]]


@pytest.mark.parametrize(
    "line", ["# raw flux uncorrected here", "# time and flux values", "Flux of the source"]
)
def test_a_sentence_is_no_header(write, line):
    path = write(line + "".join(f"\n{t} 0.5 {f} 1" for t, f in zip(MJD, FLUX, strict=True)))
    with pytest.raises(ad.InputError, match="no header"):
        states(path)
    assert states(path, columns={"time": "1", "flux": "3", "error": "4"}) == STATES


@pytest.mark.parametrize("between", ["", "# the next star", "mjd,flux,error", ",,"])
def test_blocks_that_start_again_draw_advice_that_works(write, heard, between):
    header, *rows = CURVE.to_csv(index=False).splitlines()
    counts(write("\n".join([header, *rows[:2], between, *rows[2:]])))
    assert not heard.said("source=block")
    path = write("\n".join([header, *rows, between, *rows[:3]]))
    assert counts(path, columns={"source": "block"}) == [["block 1", 4, 2], ["block 2", 3, 2]]
    assert not heard.said("source=block")
    counts(path)
    assert heard.said("--column source=block")


@pytest.mark.parametrize("ending", ["parquet", "h5", "npz", "fits"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, write, ending):
    path, table = tmp_path / f"a.{ending}", Table.from_pandas(pd.concat([CURVE] * 200))
    np.savez(path, **LISTS) if ending == "npz" else save_astropy(table, path)
    with pytest.raises(ad.InputError, match="damaged or cut short"):
        states(write(path.read_bytes()[: path.stat().st_size * 2 // 3]))


@pytest.mark.parametrize(
    ("unit", "per_day"), [("microseconds", 86400e6), ("minutes", 1440), ("d", 1), ("ks", 86.4)]
)
def test_netcdf_times_and_missing_values(tmp_path, unit, per_day):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file["seen"] = (np.array([*MJD, 60008, 60009]) - 60000) * per_day
        file["seen"].attrs["units"] = f"{unit} since 2023-02-25 00:00:00"
        file["flux"], file["error"] = np.array([50, 1, 60, 2, 998, 999], "i2"), np.ones(6)
        file["flux"].attrs.update({"missing_value": [998, 999], "scale_factor": [0.1]})
    assert states(path, columns={"time": "seen"}) == STATES
    with h5py.File(path, "a") as file:
        file["seen"].attrs["calendar"] = "360_day"
    with pytest.raises(ad.InputError, match="calendar 360_day"):
        states(path)


def test_hdf5_enums_in_records_row_vectors_and_odd_links(tmp_path):
    kind = h5py.enum_dtype({"on": 0, "off": 1})
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["lc"] = np.array([(t, 1 - on) for t, on in STATES], [("mjd", "f8"), ("state", kind)])
        file["latest"], file["lost"] = h5py.SoftLink("/lc"), h5py.SoftLink("/nowhere")
        file["loop"] = h5py.SoftLink("/loop")
    assert states(path, rule=None) == STATES
    with h5py.File(path, "w") as file:
        file.update({name: [values] for name, values in LISTS.items()})
    assert states(path) == STATES


def test_a_folder_of_parts_is_one_table(tmp_path):
    rows = CURVE.assign(name=["a/1", "a/1", "a/1", "b"], night=[1, 1, 2, 2])
    rows.to_parquet(tmp_path / "nested", partition_cols=["night", "name"])
    assert counts(tmp_path / "nested") == [["a/1", 3, 2], ["b", 1, 0]]
    (flat := tmp_path / "flat").mkdir()
    (flat / "_SUCCESS").touch()
    for at in (0, 2):
        CURVE[at : at + 2].to_parquet(flat / f"part-{at}.parquet")
    assert counts(flat) == [["flat", 4, 2]]
    (tmp_path / "nested" / "night=3").symlink_to(flat)
    with pytest.raises(ad.InputError, match="link to a folder"):
        counts(tmp_path / "nested")
    CURVE.astype(str).to_parquet(flat / "part-4.parquet")
    with pytest.raises(ad.InputError, match="different columns"):
        counts(flat)


def test_an_image_counts_once_however_often_it_is_measured():
    def alert(flux, earlier):
        history = [RECORDS[0] | {"flux": earlier}]
        return {"name": "a", "candidate": RECORDS[1] | {"flux": flux}, "prv_candidates": history}

    assert counts(pd.DataFrame([alert(0.1, 5.12345), alert(0.1, 5.123)])) == [["a", 2, 1]]
    assert counts(pd.DataFrame([alert(0.1, 5.12345), alert(0.2, 5.3)])) == [["a", 2, 1]]


def test_joined_snana_files_must_share_a_zero_point(write):
    with pytest.raises(ad.InputError, match="ZP_FLUXCAL differs"):
        counts(write(snana("a") + "ZP_FLUXCAL: 31.4\n" + snana("b")))


@pytest.mark.parametrize(("zero", "is_applied"), [(4e8, True), (3e8, False)])
def test_good_times_have_their_own_timezero(tmp_path, heard, zero, is_applied):
    curve = Table({"TIME": np.arange(6) * 100.0, "RATE": [5, 1, 0, 0, 9, 5.0]})
    curve.meta = {"MJDREF": 55197, "TIMEZERO": zero, "TIMEDEL": 100, "TIMEPIXR": 0}
    chips = [[(4e8, 4e8 + 200)], [(4e8 + 590, 4e8 + 600)]]
    hdus = [fits.BinTableHDU(Table(rows=one, names=["START", "STOP"]), name="GTI") for one in chips]
    fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(curve), *hdus]).writeto(tmp_path / "a.fits")
    assert counts(tmp_path / "a.fits", rule="flux:3", as_read=not is_applied) == [
        ["a", *((3, 2) if is_applied else (6, 3))]
    ]
    assert heard.said("are not applied") != is_applied


def test_a_comment_with_no_break_spaces_still_marks_limits(write):
    text = "READ SERR 1 2\n1 1 9 1\n!\xa0PC\xa0upper limits\n3 1 9 1\n"
    assert counts(write(text), rule="detected", weights="equal") == [["table", 2, 1]]


@pytest.mark.parametrize("top", [[], [["My sources"], []]])
def test_a_sheet_finds_its_header_as_text_does(tmp_path, write, top):
    rows = [*top, ["#", "when", "F"], *([n, MJD[n], FLUX[n]] for n in range(4))]
    pd.DataFrame([[*row, None, None, None][:3] for row in rows]).to_excel(
        tmp_path / "a.xlsx", header=False, index=False
    )
    text = "\n".join(",".join(map(str, row)) for row in rows)
    for path in (tmp_path / "a.xlsx", write(text)):
        assert states(path, rule="flux:3", columns={"time": "when", "flux": "F"}) == STATES
