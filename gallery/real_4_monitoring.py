"""
Which barometer is drifting?
============================

A drift of 2 hPa over three months is added to the real reports of one French station.
Its departures from the analysis give it away. The files are those of the
tutorial, and are downloaded once.

.. image:: ../images/departures.png
"""

# sphinx_gallery_thumbnail_path = 'images/departures.png'
import numpy as np
import xarray as xr
import xda

history = xr.open_mfdataset(xda.tutorial.fetch("*_ei.nc")).load()
stations, *months = xda.tutorial.fetch("postesSynop.csv", "synop.20100[1-3]*")
obs = xda.read_observations(
    months, stations=stations, columns={"pmer": "msl"}, error="60 Pa"
)
reports = obs.values
days = (reports.time - reports.time.min()) / np.timedelta64(1, "D")
reports["msl"] += (200 * days / 90).where(reports.station == "07255", 0).values

model = xda.fit(history.sel(time=slice("2000", "2008")), "linear")
start = xda.ensemble(history.sel(time="2010-01-01T12"), 32)
posterior = xda.assimilate(start, obs, model, seed=0)

ax = xda.plot.departures(posterior, obs, stations=20, units="hPa")
ax.figure.savefig("departures.png", dpi=90)
