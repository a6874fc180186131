"""
How do I simulate an observing system?
======================================

An operator's ``observe`` draws synthetic observations of a truth. These are the three global
systems of Savary, Rozet and Louppe (2026), which ``xda.tutorial.observe_globe`` also provides.
"""

import matplotlib.pyplot as plt

import xda
from xda.operators import Coarsen, Subsample

truth = xda.systems.Atmosphere().simulate(1, seed=1)
subsampled = Subsample(variables="t", lat=4, lon=4).observe(truth, "0.2 K", seed=0)
coarsened = Coarsen(variables="t", lat=4, lon=4).observe(truth, "0.2 K", seed=0)
stations_and_bands = xda.tutorial.observe_globe(truth, "stations", seed=0)
print(*stations_and_bands, sep="\n")

# %%
# Any of them, or a list of several, can be the ``obs`` of ``xda.assimilate``.

figure, axes = plt.subplots(2, 2, figsize=(11, 5.6), layout="constrained")
style = {"vmin": 200, "vmax": 270, "cmap": "plasma"}
truth.xda.plot("t", obs=subsampled, ax=axes[0, 0], title="Every fourth point", **style)
coarsened.values.xda.plot("t", ax=axes[0, 1], title="Means over 4 × 4 points", **style)
for ax, time, title in zip(
    axes[1], truth.time, ("Stations and a satellite's band", "12 hours later"), strict=True
):
    truth.xda.plot("t", time=time, obs=stations_and_bands, ax=ax, title=title, **style)
plt.show()
