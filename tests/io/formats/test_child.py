"""A library that hangs, crashes or swallows memory takes only the child process with it."""

import gzip
import io
import os
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import astroduty as ad
from astroduty.io.formats import child, content

HANGS = Path(__file__).with_name("hangs.h5.gz")  # Its heap of texts is damaged.


def in_child(function, *arguments):
    return child.in_child(partial(function, *arguments), "a.h5", 0)


def test_one_child_serves_until_it_crashes():
    first = in_child(os.getpid)
    assert first == in_child(os.getpid) != os.getpid()
    with pytest.raises(ad.InputError, match=r"a\.h5: the file is damaged"):
        in_child(os.abort)
    assert in_child(os.getpid) not in (first, os.getpid())


@pytest.mark.slow
def test_a_file_that_hangs_its_library_is_refused(monkeypatch):
    monkeypatch.setattr(child, "SECONDS", 0.2)
    with pytest.raises(ad.InputError, match="hung or crashed"):
        ad.count(HANGS, rule="mean")


@pytest.mark.skipif(sys.platform == "win32", reason="It sends itself a POSIX signal")
def test_ctrl_c_ends_the_child(ctrl_c):
    busy, main = in_child(os.getpid), threading.main_thread().ident
    threading.Timer(0.05, signal.pthread_kill, (main, signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        in_child(time.sleep, 60)
    with pytest.raises(ProcessLookupError):
        os.kill(busy, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap")
def test_the_childs_memory_is_capped():
    assert len(np.empty(3 * 2**30, np.uint8))
    with pytest.raises(MemoryError):
        in_child(bytearray, 3 * 2**30)


def test_cells_that_share_one_long_text_are_counted_in_full(write, monkeypatch):
    with h5py.File(saved := io.BytesIO(), "w") as file:
        file["mjd"], file["flux"] = np.arange(500.0), np.ones(500)
        file["source"] = np.array(["x" * 5000] + ["y"] * 499, h5py.string_dtype())
        start = file["source"].id.get_offset()
    data = bytearray(saved.getvalue())
    monkeypatch.setattr(content, "SIZE_LIMIT", 2**20)
    assert len(ad.count(write(bytes(data)), rule="flux:1")) == 2
    data[start : start + 16 * 500] = data[start : start + 16] * 500
    with pytest.raises(ad.InputError, match="larger than the limit"):
        ad.count(write(gzip.compress(data)), rule="flux:1")


def test_a_small_file_may_not_unpack_to_hundreds_of_megabytes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("flux", (5000, 20_000), "f4", chunks=True)
    with pytest.raises(ad.InputError, match="limit of 128 MiB"):
        ad.count(tmp_path / "a.h5", rule="mean")


def test_a_lack_of_memory_is_named_as_the_cause(monkeypatch, cli, write):
    def fail(*_, **__):
        raise MemoryError

    path = write(pd.DataFrame({"mjd": [60000, 60001], "flux": 1}).to_csv(index=False))
    cli("count", path, "--rule", "mean")  # Or the command, loaded later, would keep the stand-in.
    monkeypatch.setattr("astroduty.report.tables.to_csv", fail)
    assert "not enough memory" in cli("count", path, "--rule", "mean", status=2).err
    monkeypatch.setattr("astroduty.io.reading.interpret", fail)
    with pytest.raises(ad.InputError, match=r"table\.csv: too large for the memory"):
        ad.count(path, rule="mean")
