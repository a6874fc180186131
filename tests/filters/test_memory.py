"""A large ensemble is analysed with fewer copies, and to the same result."""

import numpy as np
import xarray as xr
from helpers import HOUR, T0, globe, reports, still

import xda


def test_sparing_memory_changes_no_analysis(monkeypatch):
    ds = globe().expand_dims(level=[850, 500])
    ds["level"].attrs["units"] = "hPa"
    daily = [
        reports([0, 90, 200], [0, 50, -30], np.array([284, 277, 283]) + k, time=T0 + 6 * k * HOUR)
        for k in (1, 2, 3)
    ]
    obs = xr.concat(daily, "time").assign_coords(level=((), 850, {"units": "hPa"}))
    options = {"method": "letkf", "error": 0.5, "seed": 0}
    usual = xda.assimilate(ds, obs, still(ds), **options)
    monkeypatch.setattr("xda.filters.kalman._update._LARGE_TILE", 0)
    monkeypatch.setattr("xda.bridge._device._SMALL", 1)
    xr.testing.assert_allclose(xda.assimilate(ds, obs, still(ds), **options), usual)
    assert abs(usual.t - ds.t).max() > 1
