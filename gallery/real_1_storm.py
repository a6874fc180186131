"""
What do 30 barometers know of a storm?
======================================

Real pressure reports from France, around the storm Klaus of 24 January 2009. The
reanalysis of those days, ECMWF's ERA-Interim, serves only to show the error. The
reports are Météo-France's. The files are downloaded once.

.. image:: ../images/storm.png
"""

# sphinx_gallery_thumbnail_path = 'images/storm.png'
import matplotlib.pyplot as plt
import xda

ds, obs, truth = xda.tutorial.load("europe", steps=24)
posterior = xda.assimilate(ds, obs, seed=0)

# %%
# Errors are small near the stations, and the spread says where they are not.

columns = {
    "mean": ("Mean", {"vmin": 960, "vmax": 1045, "contours": 5}),
    "spread": ("Spread", {"vmax": 16}),
    "error": ("Mean minus ERA-Interim", {"vmin": -45, "vmax": 45}),
}
figure, axes = plt.subplots(3, 3, figsize=(10, 11), layout="constrained")
figure.suptitle("Storm Klaus: sea-level pressure from 30 French stations", fontsize=15)
for column, (kind, (name, style)) in zip(axes.T, columns.items(), strict=True):
    style |= {"truth": truth, "obs": obs, "units": "hPa", "colorbar": False}
    maps = []
    for ax, time in zip(column, posterior.time[-3:], strict=True):
        own = {"ax": ax, "title": time.dt.strftime("%d %B %Y, %H UTC").item()}
        maps.append(posterior.xda.plot("msl", kind, time=time, **own, **style))
    bar = {"location": "bottom", "shrink": 0.8, "pad": 0.01, "label": f"{name} (hPa)"}
    ends = "max" if kind == "spread" else "both"
    figure.colorbar(maps[-1].collections[0], ax=maps, extend=ends, **bar)
figure.savefig("storm.png", dpi=90)
