"""A small file cannot make the readers take much memory."""

import bz2
import gzip
import tracemalloc
import zipfile
from contextlib import contextmanager
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from helpers import T0, flat

import xda
from xda.observations.readers._refusals import check_size


@contextmanager
def within(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("count", [10**7, 10**8])
@pytest.mark.parametrize("groups", [("", ""), ("MetaData/", "ObsValue/")])
def test_a_small_file_that_declares_many_reports(groups, count, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("Location", count)
        for name in (f"{groups[0]}longitude", f"{groups[0]}latitude", f"{groups[1]}t"):
            file.createVariable(name, "i1", "Location", chunksizes=[1000])
    with within(100), pytest.raises(ValueError, match=r"\d GB"):
        xda.read_observations(tmp_path / "a.nc")


def test_a_ragged_array_that_counts_too_many_samples():
    ds = xr.Dataset({"n": ("profile", [10**9], {"sample_dimension": "obs"}), "t": ("obs", [1.0])})
    with within(100), pytest.raises(ValueError, match="more samples than there are"):
        xda.read_observations(ds)


@pytest.mark.parametrize("file", ["a.csv", "a.csv.gz", "a.parquet", "a.nc", "a.ioda.nc", "obs_seq"])
def test_reports_may_take_a_sixth_of_the_memory(file, tmp_path, monkeypatch):
    places = {"time": T0, "lon": np.linspace(0, 9, 1000), "lat": 41.0}
    obs = xda.read_observations(pd.DataFrame(places | {"t2m (K)": 280.0}), error=1)
    xda.write_observations(
        obs.values.rename({"t2m (K)": "t2m"}).pipe(xda.Observations, error=1), tmp_path / file
    )
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=6 * 2e6))
    assert len(xda.read_observations(tmp_path / file).to_dataframe()) == 1000
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=6 * 2e4))
    with pytest.raises(ValueError, match="over a sixth of this machine's"):
        xda.read_observations(tmp_path / file)


@pytest.mark.parametrize(("stored", "allowed"), [(1e3, 100e6), (1e6, 500e6)])
def test_reports_may_take_500_times_their_file_or_100_megabytes(stored, allowed, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64e9))
    check_size(allowed, "a.csv", "is large", stored)
    with pytest.raises(ValueError, match="over 500 times its own size"):
        check_size(allowed + 1, "a.csv", "is large", stored)


@pytest.mark.parametrize("file", ["b.csv", "b.nc", "b.ioda.nc"])
def test_one_long_id_costs_only_its_own_length(file, tmp_path):
    ids = ["x" * 50_000, *(f"S{k}" for k in range(1, 4000))]
    frame = pd.DataFrame({"station": ids, "time": T0, "lon": 0.5, "lat": 41, "t2m (K)": 280.0})
    frame.to_csv(tmp_path / "a.csv", index=False)
    state = flat(t2m=(280, "K"))
    with within(150):  # padded, the ids alone would take 800
        obs = xda.read_observations(tmp_path / "a.csv", error=1)
        xda.write_observations(state.xda.departures(obs), tmp_path / file)
        assert list(xda.read_observations(tmp_path / file).values.station.values) == ids


def test_a_stray_cell_in_a_workbook(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["time", "t"], ["2020-03-01", 1.5], ["2020-03-02", 2.5]):
        book.active.append(row)
    book.active["XFD1048576"] = "x"
    book.save(tmp_path / "a.xlsx")
    with within(200):
        np.testing.assert_array_equal(
            xda.read_observations(tmp_path / "a.xlsx").values.t, [1.5, 2.5]
        )


@pytest.mark.parametrize("line", [b"\n", b"\r", b",,,\n", b"x"])
@pytest.mark.parametrize("kind", ["gz", "bz2", "zip"])
def test_a_small_file_that_unpacks_to_very_much(kind, line, tmp_path):
    path, block = tmp_path / f"a.{kind}", line * (3_000_000 // len(line))
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for k in range(40):
                archive.writestr(f"{k}.csv", block)
    else:  # one stream may follow another
        path.write_bytes({"gz": gzip, "bz2": bz2}[kind].compress(block) * 100)
    with within(100), pytest.raises(ValueError, match="GB or more of memory"):
        xda.read_observations(path)
