"""
What do 30 barometers know of a storm?
======================================

Real SYNOP pressure reports from France, assimilated with an emulator fitted on
ERA-Interim, around the storm Klaus of 24 January 2009. The reanalysis of those days
serves only to show the error.

Set ``XDA_DATA`` to a folder with ``europe/``. Its reanalysis is ECMWF's, from
``inst/extdata`` of the GitHub repository lemuscanovas/synoptReg. Its reports are
Météo-France's: :doc:`../benchmarks` lists where each file is. The first run fits the
emulator, in 10 to 20 minutes, and keeps it as ``europe.safetensors``.

.. image:: ../images/storm.png
"""

# sphinx_gallery_thumbnail_path = 'images/storm.png'
import os
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
import xda

folder = Path(os.environ["XDA_DATA"]) / "europe"
history = xr.open_mfdataset(sorted(folder.glob("*_ei.nc")))
model = Path("europe.safetensors")
if not model.exists():
    xda.fit(history.sel(time=slice("2000", "2008")), seed=0).save(model)

obs = xda.read_observations(
    folder / "synop/synop.200901.csv.gz",
    stations=folder / "synop/postesSynop.csv",
    columns={"pmer": "msl"},
    units={"msl": "Pa"},
    error="0.6 hPa",
).drop_sel(station=[7027, 7130, 7181, 7240, 7314, 7481, 7577, 7630, 7690])
ds = xda.ensemble(history.sel(time="2009-01-01T12"), members=32)
posterior = xda.assimilate(ds, obs, model, until="2009-01-25T12", seed=0)

# %%
# Errors are small near the stations, and the spread says where they are not.


def for_drawing(ds):
    """Three days of pressure in hPa, on a finer grid for smooth isobars."""
    msl = ds.msl.sel(time=slice("2009-01-23", "2009-01-25")).load() / 100
    finer = {k: np.linspace(*ds[k].values[[0, -1]], 120) for k in msl.dims[-2:]}
    return msl.interp(finer, method="cubic").assign_attrs(units="hPa")


def add_isobars(ax, field):
    style = {"colors": "white", "linewidths": 0.7, "transform": ccrs.PlateCarree()}
    levels = range(940, 1050, 5)
    lines = ax.contour(field.longitude, field.latitude, field, levels, **style)
    ax.clabel(lines, lines.levels[::2], fontsize=8)


msl, truth = for_drawing(posterior), for_drawing(history)
columns = {
    "mean": ("Posterior mean", {"vmin": 960, "vmax": 1045}),
    "spread": ("Spread", {"vmax": 16}),
    "error": ("Mean minus ERA-Interim", {"vmin": -45, "vmax": 45}),
}
figure, axes = plt.subplots(3, 3, figsize=(10, 11), layout="constrained")
figure.suptitle("Storm Klaus: sea-level pressure from 30 French stations", fontsize=15)
for column, (kind, (name, style)) in zip(axes.T, columns.items(), strict=True):
    style |= {"kind": kind, "truth": truth, "obs": obs, "colorbar": False}
    maps = []
    for ax, time in zip(column, msl.time, strict=True):
        title = time.dt.strftime("%d %B %Y, %H UTC").item()
        maps.append(msl.xda.plot(time=time, ax=ax, title=title, **style))
        if kind == "mean":
            add_isobars(maps[-1], msl.sel(time=time).mean("member"))
    bar = {"location": "bottom", "shrink": 0.8, "pad": 0.01, "label": f"{name} (hPa)"}
    ends = "max" if kind == "spread" else "both"
    figure.colorbar(maps[-1].collections[0], ax=maps, extend=ends, **bar)
plt.show()
