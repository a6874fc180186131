"""A job past a limit on size is refused at once, with its size."""

import re
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from xda.support import limited
from xda.support._limits import LIMITS


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(("count", "chunk"), [(10**9, 10**6), (10**7, 1)])
def test_a_small_file_that_declares_a_huge_ensemble(tmp_path, labelled, count, chunk):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("member", count)
        for name in ["t", "member"] if labelled else ["t"]:
            file.createVariable(name, "f4", ("member",), chunksizes=[chunk])
    with pytest.raises(ValueError, match=f"{count:,} along 'member', but holds only"):
        xda.open_ensemble(tmp_path / "a.nc")


def test_a_small_zarr_store_that_does(tmp_path):
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name in ("t", "member"):
        group.create_array(name, shape=(10**9,), dtype="f4", dimension_names=["member"])
    with pytest.raises(ValueError, match="1,000,000,000 along 'member'"):
        xda.open_ensemble(tmp_path / "a.zarr")


def test_a_file_of_zeros_that_packs_well_still_opens(tmp_path):
    zeros = xr.DataArray(np.broadcast_to(np.float64(0), (40, 10**6)), dims=("member", "x"))
    zeros.chunk(member=1).to_dataset(name="t").to_netcdf(
        tmp_path / "a.nc", encoding={"t": {"zlib": True, "complevel": 1, "chunksizes": (1, 10**6)}}
    )
    assert xda.open_ensemble(tmp_path / "a.nc").nbytes == 320e6


def test_a_run_of_too_many_members():
    ds = xr.Dataset({"t": ("member", np.broadcast_to(0.0, 10**9))})
    with pytest.raises(ValueError, match="1,000,000,000 members"):
        xda.assimilate(ds, xr.Dataset({"t": 1.0}), error=1)


STATE = xr.Dataset({"t": ("x", np.zeros(10**5))}, {"x": np.arange(10**5), "time": 0})
MODEL = xda.models.from_function(lambda ds: ds, STATE, 1)


@pytest.mark.parametrize(
    ("job", "size"),
    [
        (lambda _: xda.ensemble(STATE, 10**9), "1,000,000,000 members"),
        (lambda _: xda.ensemble(STATE, 10**7, spread=1), "24,000.0 GB"),
        (lambda _: xda.systems.Lorenz63().simulate(10**9), "1,000,000,000 simulated steps"),
        (lambda _: xda.systems.Lorenz63().simulate(1, members=10**9), "1,000,000,000 members"),
        (lambda _: xda.systems.Lorenz96().simulate(10**6, members=10**6), r"[\d,]{7}\.\d GB"),
        (
            lambda store: xda.forecast(xda.ensemble(STATE, 2), MODEL, steps=10**9, store=store),
            "1,000,000,000 steps",
        ),
        (
            lambda store: xda.hindcast(xda.ensemble(STATE, 2), MODEL, steps=10**9, store=store),
            "1,000,000,000 steps",
        ),
    ],
)
def test_a_job_past_a_limit(tmp_path, job, size):
    with pytest.raises(ValueError, match=size):
        job(tmp_path / "run.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("members", "Members"),
        ("steps", "Steps of a run"),
        ("simulated steps", "Steps of `simulate`"),
    ],
)
def test_each_limit_lies_just_where_the_manual_says(name, row):
    page = (Path(__file__).parents[2] / "docs/reference/limits.md").read_text("utf-8")
    stated = int(re.search(rf"\| {row}[^|]*\| ([\d,]+) \|", page)[1].replace(",", ""))
    assert limited(name, stated) == LIMITS[name]
    with pytest.raises(ValueError, match=f"{stated + 1:,} {name}"):
        limited(name, stated + 1)


@pytest.mark.parametrize(("megabytes", "opens"), [(250, True), (260, False)])
def test_any_file_may_declare_256_megabytes(tmp_path, megabytes, opens):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", megabytes * 10**6 // 8)
        file.createVariable("t", "f8", ("x",), chunksizes=[10**6])
    if opens:
        assert xda.open_ensemble(tmp_path / "a.nc").nbytes == megabytes * 1e6
    else:
        with pytest.raises(ValueError, match="but holds only"):
            xda.open_ensemble(tmp_path / "a.nc")
