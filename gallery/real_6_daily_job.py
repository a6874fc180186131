"""
A month as a daily job
======================

The Europe case runs day by day into one store, and a tenth of the reports come a day
late. The stations are then ranked by what they did for the next day's forecast of
the pressure. Close neighbours share much of what they tell, so in one month many come
out as harmful by chance. The files are those of the tutorial, and are downloaded
once.

.. image:: ../images/daily_job.png
"""

# sphinx_gallery_thumbnail_path = 'images/daily_job.png'
import numpy as np
import xda

ds, obs, truth = xda.tutorial.load("europe", steps=30)
reports = obs.values
late = np.random.default_rng(0).random(reports.time.size) < 0.1
arrival = reports.time.values + late * np.timedelta64(1, "D")

for day in np.unique(arrival):
    today = obs.sel(time=arrival == day)
    posterior = xda.assimilate(ds, today, seed=0, store="daily.zarr", progress=False)

table = xda.impact(posterior, obs, steps=1, truth=truth, target="msl", prior=ds, seed=0)
ax = xda.plot.ranking(table)
ax.figure.savefig("daily_job.png", dpi=90)
