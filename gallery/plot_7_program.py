"""
Can a program on disk run the filter?
=====================================

Any executable will do that reads one NetCDF file and writes another. This one blows a
tracer east. Its members run side by side, and 60 stations correct them.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
import xda

WIND = """
import shutil, sys, netCDF4, numpy
with netCDF4.Dataset(shutil.copy(sys.argv[1], sys.argv[2]), "a") as file:
    file["t"][:] = numpy.roll(file["t"][:], 1, axis=-1)
"""
grid = {"lat": np.arange(-60, 61, 10), "lon": np.arange(0, 360, 10)}
calm = xr.DataArray(280.0, {"time": np.datetime64("2024-01-01")}, attrs={"units": "K"})
calm = calm.expand_dims(grid).to_dataset(name="t")
arguments = [sys.executable, "-c", WIND, "{input}", "{output}"]
model = xda.models.from_command(arguments, calm, dt="1D", timeout="1 min")

weather = {"spread": "3 K", "length": "3000 km"}
truth = xda.forecast(xda.ensemble(calm, 2, **weather, seed=1), model, steps=4)
truth = truth.isel(member=0, drop=True)
lon, lat = np.random.default_rng(0).uniform((0, -60), (360, 60), (60, 2)).T
obs = xda.operators.Stations(lon, lat, "t").observe(truth, error=0.3, seed=0)

posterior = xda.assimilate(
    xda.ensemble(calm, 16, **weather, seed=0), obs, model, seed=0
)
print(posterior.xda.skill(truth).t.values, "K; unobserved:", truth.t.std().item())
posterior.xda.plot("t", obs=obs)
plt.show()
