"""
What became of my reports?
==========================

A station file with the usual faults goes into a forecast ensemble. No model is
needed for one analysis, and every report's fate can be looked up afterwards.
"""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xda

# A week's forecast over Europe on the idealised globe. One member plays the truth.
system = xda.systems.Atmosphere()
start = xda.ensemble(system.simulate(0, seed=2).isel(time=0), members=33)
forecast = xda.forecast(start, system, steps=14, seed=0).isel(time=-1)[["t"]]
forecast = forecast.sel(longitude=np.r_[320:360:5, 0:55:5], latitude=slice(25, 75))
ds, truth = forecast.isel(member=slice(1, None)), forecast.isel(member=0)

generator = np.random.default_rng(0)
lon, lat = generator.uniform(-25, 40, 40), generator.uniform(35, 65, 40)
kelvin = xda.operators.Stations(lon, lat).observe(truth, "0.2 K", seed=0).values.t
table = pd.DataFrame({"Lon": lon, "Lat": lat, "T500 (°C)": kelvin - 273.15}).round(2)
table.insert(0, "Time", ds.time.values)
table.loc[3, "T500 (°C)"] *= -1  # a lost minus sign
table.loc[5, "T500 (°C)"] = -999  # missing
table.loc[8, "Lon"] = 120  # far away
text = table.rename_axis("Station").to_csv(sep=";", decimal=",")
print(*text.splitlines()[:7], sep="\n")

# %%
# The separator, decimal mark, units and missing values are found from the file.

with TemporaryDirectory() as folder:
    path = Path(folder, "reports.csv")
    path.write_text(text, encoding="utf-8")
    obs = xda.read_observations(path, columns={"T500": "t"}, error="0.2 K")

with warnings.catch_warnings(record=True) as caught:
    posterior = xda.assimilate(ds, obs)
print(*(warning.message for warning in caught), sep="\n")

fates = posterior.xda.departures(obs)
print(fates.query("fate != 'used'")[["station", "fate", "background_departure"]])

# %%
# The wrong report is crossed out, and has left no mark on the analysis.

figure, axes = plt.subplots(1, 2, figsize=(10, 3.1), layout="constrained")
style = {"truth": truth, "obs": obs, "vmin": -4, "vmax": 4}
ds.xda.plot(ax=axes[0], title="Error of the forecast at 500 hPa", **style)
posterior.xda.plot(ax=axes[1], title="Error of the analysis", **style)
plt.show()
