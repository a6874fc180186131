"""
How do I go from a history of my own to a posterior?
====================================================

xarray's tutorial data: NCEP/NCAR reanalysis air temperature over North America, from
NOAA PSL. A linear model is fitted to 2013 in seconds, and 60 synthetic stations observe
ten days of 2014.

The data come from ``north_america/air_temperature.zarr`` in ``XDA_DATA`` if that is
set, and else are downloaded by ``xr.tutorial.open_dataset("air_temperature")``.

.. image:: ../images/air_temperature.png
"""

# sphinx_gallery_thumbnail_path = 'images/air_temperature.png'
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
import xda

if "XDA_DATA" in os.environ:
    folder = Path(os.environ["XDA_DATA"]) / "north_america"
    air = xr.open_dataset(folder / "air_temperature.zarr")
else:
    air = xr.tutorial.open_dataset("air_temperature")

model = xda.fit(air.sel(time="2013"), kind="linear")  # "diffusion" takes minutes
truth = air.sel(time=slice("2014-01-01", "2014-01-10"))
generator = np.random.default_rng(0)
lon, lat = generator.uniform(-125, -70, 60), generator.uniform(28, 58, 60)
obs = xda.operators.Stations(lon, lat).observe(truth, error="0.5 K", seed=0)

ds = xda.ensemble(truth.isel(time=0), members=32)
posterior = xda.assimilate(ds, obs, model, seed=0)
free = xda.forecast(ds, model, steps=39, seed=0)

figure, axes = plt.subplots(2, 2, figsize=(11, 5.6), layout="constrained")
posterior.xda.plot(units="degC", obs=obs, ax=axes[0, 0], title="Mean on 10 January")
posterior.xda.plot(kind="spread", obs=obs, ax=axes[0, 1], title="Spread")
posterior.xda.plot(truth=truth, obs=obs, ax=axes[1, 0], title="Error of the mean")
xda.plot.scores({"posterior": posterior, "free forecast": free}, truth, ax=axes[1, 1])
plt.show()
