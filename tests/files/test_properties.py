"""What must hold for a model's files of any layout. Examples come from a fixed seed."""

import numpy as np
import xarray as xr
from helpers import T0
from hypothesis import given
from hypothesis import strategies as st

import xda

PACKINGS = [
    {},
    {"dtype": "f4", "_FillValue": -999.0},
    {"dtype": "i2", "_FillValue": -32768, "scale_factor": 0.001, "add_offset": 280.0},
    {"dtype": "i2", "_FillValue": 9999, "scale_factor": 0.001, "add_offset": 280.0},
]


@given(
    dims=st.permutations(["time", "lat", "lon"]),
    packing=st.sampled_from(PACKINGS),
    increment=st.floats(-60, 60),
    lon=st.sampled_from([(0, 120, 240), (-120, 0, 120), (240, 120, 0)]),
    in_celsius=st.booleans(),
)
def test_an_analysis_that_is_written_back_opens_as_it_was(
    tmp_path_factory, dims, packing, increment, lon, in_celsius
):
    folder = tmp_path_factory.mktemp("files")
    rng = np.random.default_rng(0)
    coords = {"time": [T0], "lat": [10.0, 20.0], "lon": np.array(lon, float)}
    for k in range(2):
        values = rng.uniform(275, 285, (1, 2, 3))
        values[0, 0, 0] = np.nan
        ds = xr.DataArray(values, coords, attrs={"units": "K"}).to_dataset(name="t")
        ds.transpose(*dims).to_netcdf(folder / f"m{k}.nc", encoding={"t": packing})
    analysis = xda.open_ensemble(folder / "m*.nc").load() + increment

    given = analysis.assign_coords(lon=analysis.lon % 360).sortby("lon").transpose("lon", ...)
    given["t"] = given.t - (273.15 if in_celsius else 0)
    given.t.attrs["units"] = "degC" if in_celsius else "K"
    paths = xda.write_ensemble(given, folder / "new", like=folder / "m*.nc")
    xr.testing.assert_allclose(xda.open_ensemble(paths).load(), analysis, rtol=0, atol=1e-3)
