"""The fast path must give what the careful reader gives, messages and errors included."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import astroduty as ad
from astroduty.common.findings import listen
from astroduty.io import reading as inputs
from astroduty.io.formats import large_csv
from astroduty.io.options import ReadOptions
from astroduty.observations.rules import Rule

N_ROWS = 260
LAYOUTS = [
    "source mjd flux error",
    "mjd flux error exposure ul obsid z",
    "flux error source time filter airmass z nondet",
    "source mjd_start mjd_stop rate class z",
    "source time state exposure",
    "name n_obs n_on z",
    "n_obs dc name",
    "source mjd flux unc livetime",
]
ODD_CELLS = [
    *("", " ", "nan", "NA", "-", "inf", "99", "-999", "0", "<5", ">5", "5%", "1D2", "1_0", "1e400"),
    *("−1", "1,5", '"1,5"', '"2"', '"a', 'a"b', "#", "!x", "True", "UL", " 7 ", "007", "'=1", "é"),
    *("\ufeff1", "\x00", "a\rb", '"a\nb"', "Total", "0.1234567890123456789", "5 # x", "\t3"),
    *("1.480", "S1", "source ", "_"),
]
ODD_LINES = ["", ",,,", "# remark", "#{row}", "{header}", "{row},", "{row},1", "a", "---", "\x1a"]


def clean_table(layout, seed):
    rng = np.random.default_rng(seed)
    row = np.arange(N_ROWS)
    owner = row % 4 if seed % 2 else row // 70
    flux, time = rng.normal(3, 2, N_ROWS), 55000 + row / 3
    columns = {
        "source": np.array(["A 1", "0235", "NA", "b"])[owner],
        "name": [f"s{n}" for n in row],
        "class": np.array(["x", "y"])[owner % 2],
        "filter": rng.choice(["g", "r"], N_ROWS),
        "obsid": [f"{n:06}" for n in row],
        "z": [f"{n / 2:.2f}" for n in (owner if "source" in layout else 0 * row)],
        "mjd_stop": time + rng.uniform(0.05, 0.3, N_ROWS),
        "exposure": rng.integers(1, 4, N_ROWS) * 100,
        "n_obs": 50 + row,
        "dc": rng.random(N_ROWS).round(3),
        **dict.fromkeys(("unc", "livetime"), "1.50"),
        **dict.fromkeys(("mjd", "time", "mjd_start"), time),
        **dict.fromkeys(("flux", "rate"), flux),
        **dict.fromkeys(("error", "airmass"), rng.uniform(0.5, 2, N_ROWS)),
        **dict.fromkeys(("ul", "nondet", "state", "n_on"), rng.integers(0, 2, N_ROWS)),
    }
    return pd.DataFrame({name: columns[name] for name in layout.split()}).astype(str)


def head_bytes(text):
    """Just over 70 rows, so that small tables can take the fast path."""
    return len("\n".join(text.split("\n")[:80]).encode())


def outcome(path, least_bytes, **options):
    with pytest.MonkeyPatch.context() as patch, listen(capture=True) as heard:
        patch.setattr(large_csv, "LEAST_BYTES", least_bytes)
        try:
            found = ad.count(path, **options).to_csv()
            found += "" if "n_obs" in path.read_text() else ad.read_states(path, **options).to_csv()
        except ad.InputError as error:
            # A number is quoted in its shortest form, and not as it was written.
            found = re.sub(r"'([\d.e+-]+)'", lambda cell: f"{float(cell[1]):.9g}", str(error))
    return found, heard.warnings, heard.notices


@pytest.mark.slow
@settings(max_examples=80)
@given(
    layout=st.sampled_from(LAYOUTS),
    seed=st.integers(0, 99),
    delimiter=st.sampled_from(",,\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
    start=st.sampled_from(["", "\ufeff", "# made today\n"]),
    rule=st.sampled_from(["sigma:3", "mean:1.2", "flux:3"]),
    cells=st.lists(
        st.tuples(st.integers(85, N_ROWS - 1), st.integers(0, 7), st.sampled_from(ODD_CELLS)),
        max_size=2,
    ),
    lines=st.lists(st.tuples(st.integers(85, N_ROWS), st.sampled_from(ODD_LINES)), max_size=1),
)
def test_both_paths_agree(write, layout, seed, delimiter, ending, start, rule, cells, lines):
    table = clean_table(layout, seed)
    for row, column, cell in cells:
        table.iloc[row, column % table.shape[1]] = cell
    rows = [delimiter.join(row) for row in (table.columns, *table.to_numpy())]
    for at, line in lines:
        rows.insert(at, line.replace(",", delimiter).format(header=rows[0], row=rows[1]))
    text = start + ending.join(rows) + ending * (seed % 3 > 0)
    options = {"rule": rule, "band": "g" if "filter" in layout and seed > 50 else None}
    path = write(text)
    assert outcome(path, head_bytes(text), **options) == outcome(path, 10**9, **options)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("quoting", [0, 1])
def test_a_clean_table_takes_the_fast_path(write, monkeypatch, layout, quoting):
    text = clean_table(layout, 1).to_csv(index=False, quoting=quoting)
    monkeypatch.setattr(large_csv, "LEAST_BYTES", head_bytes(text))
    sizes, careful = [], inputs.read_delimited
    monkeypatch.setattr(
        inputs,
        "read_delimited",
        lambda text, *rest: sizes.append(len(text)) or careful(text, *rest),
    )
    inputs.read_file(write(text), ReadOptions(for_rule=Rule.parse("flux:1")))
    assert max(sizes) < len(text) / 2


def test_pieces_are_joined_in_order(write):
    on = np.random.default_rng(0).random(140_000) < 0.3
    table = pd.DataFrame(
        {"source": np.where(np.arange(len(on)) < 135_000, "a", "b"), "state": on.astype(int)}
    )
    counts = ad.count(write(table.assign(time=table.index / 10).to_csv(index=False)))
    assert counts["n_on"].tolist() == [on[:135_000].sum(), on[135_000:].sum()]


def test_a_long_row_cannot_hide_a_short_one(write, monkeypatch):
    text = clean_table(LAYOUTS[0], 1).to_csv(index=False) + "c,1,2,3,4\nc,1,2\n"
    monkeypatch.setattr(large_csv, "LEAST_BYTES", head_bytes(text))
    with pytest.raises(ad.InputError, match="fields where 4"):
        ad.count(write(text), rule="flux:1")


def test_a_quoted_comma_cannot_hide_a_short_row(write):
    text = clean_table(LAYOUTS[0], 1).to_csv(index=False) + '"c,d",1,2,3\nc,1,2\n'
    assert "3 fields where 4" in outcome(write(text), head_bytes(text), rule="flux:1")[0]
