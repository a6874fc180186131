"""
Can my own model run the filter?
================================

This ``step`` blows a tracer east, and knows nothing of its sources. A fit learns that
error from a history. One state then becomes an ensemble, and 40 stations correct it.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
import xda


def step(ds):
    return 0.9 * ds.roll(lon=1)


# A stand-in for your reanalysis: the same winds, with steady and random sources.
grid = {"lat": np.arange(-60, 61, 10), "lon": np.arange(0, 360, 10)}
days = xr.date_range("2024-01-01", periods=330)
calm = xr.DataArray(0.0, attrs={"units": "K"}).expand_dims(grid).to_dataset(name="t")
gusts = xda.ensemble(calm, len(days), spread="1 K", length="1500 km", seed=1)
states = [calm]
for day in range(len(days)):
    sources = gusts.isel(member=day, drop=True) + np.cos(np.radians(2 * calm.lon))
    states.append(step(states[-1]) + sources)
record = xr.concat(states[1:], xr.DataArray(days, dims="time"))
history, truth = record.isel(time=slice(300)), record.isel(time=slice(300, None))
lon, lat = np.random.default_rng(0).uniform((0, -60), (360, 60), (40, 2)).T
obs = xda.operators.Stations(lon, lat, "t").observe(truth, error=0.3, seed=0)

model = xda.fit(history, "linear", base=step)
start = xda.ensemble(history.isel(time=-1), 32, history=history, seed=0)
posterior = xda.assimilate(start, obs, model, seed=0)
print(posterior.xda.skill(truth, dim=...).t.item(), "K; climate:", truth.t.std().item())
print("SSR:", posterior.xda.ssr(truth, dim=...).t.item())
forecasts = xda.hindcast(posterior.isel(time=slice(-8)), model, steps=8, seed=0)

posterior.xda.plot("t", obs=obs)
xda.plot.lead({"from the analyses": forecasts}, truth)
plt.show()
