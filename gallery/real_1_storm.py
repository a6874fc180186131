"""
What do 30 barometers know of a storm?
======================================

Real SYNOP pressure reports from France, assimilated with an emulator fitted on ERA-Interim, around
the storm Klaus of 24 January 2009. The reanalysis of those days serves only to show the error.

Set ``XDA_DATA`` to a folder with ``europe/`` as :doc:`../benchmarks` describes. The first run fits
the emulator, in 10 to 20 minutes, and keeps it as ``europe.safetensors``.

.. image:: ../images/storm.png
"""

# sphinx_gallery_thumbnail_path = 'images/storm.png'
import os
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import xarray as xr

import xda

folder = Path(os.environ["XDA_DATA"]) / "europe"
history = xr.open_mfdataset(sorted(folder.glob("*_ei.nc")))
if not Path("europe.safetensors").exists():
    xda.fit(history.sel(time=slice("2000", "2008")), seed=0).save("europe.safetensors")

obs = xda.read_observations(
    folder / "synop/synop.200901.csv.gz",
    stations=folder / "synop/postesSynop.csv",
    columns={"pmer": "msl"},
    units={"msl": "Pa"},
    error="0.6 hPa",
).drop_sel(station=[7027, 7130, 7181, 7240, 7314, 7481, 7577, 7630, 7690])
ds = xda.ensemble(history.sel(time="2009-01-01T12"), members=32)
posterior = xda.assimilate(ds, obs, "europe.safetensors", until="2009-01-25T12", seed=0)

# %%
# In hPa and on a finer grid, for smooth isobars. Errors are small near the stations, and the spread
# says where they are not.


def for_drawing(ds):
    finer = {
        k: ds[k][0].item()
        + (ds[k][1] - ds[k][0]).item() / 6 * xr.DataArray(range(6 * ds.sizes[k] - 5), dims=k)
        for k in ("latitude", "longitude")
    }
    msl = ds.msl.sel(time=slice("2009-01-23", "2009-01-25")).load().interp(finer, method="cubic")
    return (msl / 100).assign_attrs(units="hPa")


msl, truth = for_drawing(posterior), for_drawing(history)
columns = {
    "mean": ("Posterior mean", {"cmap": "viridis", "vmin": 960, "vmax": 1045}),
    "spread": ("Spread", {"cmap": "magma_r", "vmax": 16}),
    "error": ("Mean minus ERA-Interim", {"vmin": -30, "vmax": 30}),
}
figure, axes = plt.subplots(3, 3, figsize=(11.5, 11.5), layout="constrained")
figure.suptitle("Storm Klaus, 2009: sea-level pressure from 30 French stations (dots)", fontsize=16)
for column, (kind, (name, style)) in enumerate(columns.items()):
    maps = []
    for row, time in enumerate(msl.time):
        title = f"{name}, {time.dt.strftime('%d %b, %H UTC').item()}"
        ax = msl.xda.plot(
            kind=kind,
            time=time,
            truth=truth,
            obs=obs,
            ax=axes[row, column],
            title=title,
            colorbar=False,
            **style,
        )
        if kind == "mean":
            mean = msl.sel(time=time).mean("member")
            lines = ax.contour(
                mean.longitude,
                mean.latitude,
                mean,
                range(940, 1050, 5),
                colors="white",
                linewidths=0.7,
                transform=ccrs.PlateCarree(),
            )
            ax.clabel(lines, lines.levels[::2], fontsize=8)
        maps.append(ax)
    figure.colorbar(
        ax.collections[0],
        ax=maps,
        location="bottom",
        shrink=0.8,
        pad=0.01,
        extend="max" if kind == "spread" else "both",
        label=f"{name} (hPa)",
    )
plt.show()
