"""Handles on NetCDF files, whose library may be entered by one thread at a time."""

import gc
import weakref

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xda import cf
from xda.cf import _open


def test_a_forgotten_file_is_not_closed_while_another_is_read(tmp_path, monkeypatch):
    handles, plain = [], _open.netcdf_file

    def watched(path):
        handles.append(weakref.ref(file := plain(path)))
        return file

    def still_open():
        gc.collect()
        return sum(handle() is not None and handle().isopen() for handle in handles)

    monkeypatch.setattr(_open, "netcdf_file", watched)
    xr.Dataset({"t": ("x", [280.0])}).to_netcdf(tmp_path / "state.nc")
    kept = [cf.open_dataset(tmp_path / "state.nc") for _ in range(2)]
    assert still_open() == 2
    kept.pop()
    assert still_open() == 1
    with NETCDF4_PYTHON_LOCK:  # as a thread that reads holds it
        kept.pop()
        assert still_open() == 1
