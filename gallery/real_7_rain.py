"""
How do I map rain from a few gauges?
====================================

A prior learns what hourly rain looks like from five days of the German radar
(Deutscher Wetterdienst). Forty gauges then observe a later hour. Kriging gives one
smooth map. Each member is a field that could have fallen, and together they give
the probability of heavy rain.

The radar is ``rain/germany_radar.nc`` in ``XDA_DATA``. Training takes a quarter of an
hour, unless the folder holds ``rain.xda`` already.

.. image:: ../images/rain.png
"""

# sphinx_gallery_thumbnail_path = 'images/rain.png'
import os

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
import xda
from scipy.spatial.distance import cdist

radar = xr.load_dataset(f"{os.environ['XDA_DATA']}/rain/germany_radar.nc")
if not os.path.exists("rain.xda"):
    xda.fit_prior(radar.isel(time=slice(120)), "time", seed=0).save("rain.xda")

truth = radar.isel(time=160, x=slice(140, 204), y=slice(100, 164))
places = np.random.default_rng(0).uniform([140, 100], [203, 163], (40, 2))
gauges = xda.operators.Stations(*places.T).observe(truth, error="0.1 mm", seed=0)
rain = xda.reconstruct(gauges, "rain.xda", like=truth, seed=0).tp.squeeze()

# Kriging about the gauges' mean, with an exponential covariance of 15 km.
cells = np.stack(np.meshgrid(truth.x, truth.y), -1).reshape(-1, 2)
values = gauges.values.tp.values
among = np.exp(-cdist(places, places) / 15) + 0.01 * np.eye(40)
weights = np.linalg.solve(among, values - values.mean())
kriged = values.mean() + np.exp(-cdist(cells, places) / 15) @ weights

figure, axes = plt.subplots(2, 3, figsize=(10, 6.8), layout="constrained")
fields = {"Radar": truth.tp, "Kriging": truth.tp.copy(data=kriged.reshape(64, 64))}
fields |= {f"Member {k + 1}": rain[k] for k in range(3)}
for k, (title, field) in zip([0, 1, 3, 4, 5], fields.items(), strict=True):
    style = {"title": title, "vmax": 10, "colorbar": k == 5}
    xda.plot.map(field.clip(0), obs=gauges, ax=axes.flat[k], **style)
chance = (100 * (rain > 2).mean("member")).drop_attrs().rename("chance (%)")
title = "Over 2 mm; the line is the radar's"
xda.plot.map(chance, ax=axes[0, 2], title=title, cmap="Purples", vmax=100)
axes[0, 2].contour(truth.x, truth.y, truth.tp, [2], colors="darkorange", linewidths=1)
for ax in axes.flat:
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
axes[1, 1].set_xlabel("Each map is 64 km wide, and the dots are the gauges.")
plt.show()
