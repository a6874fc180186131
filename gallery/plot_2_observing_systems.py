"""
How do I simulate an observing system?
======================================

An operator's ``observe`` draws synthetic observations of a truth. These are the three
global systems of Savary, Rozet and Louppe (2026), which ``xda.tutorial.observe_globe``
also provides.
"""

import matplotlib.pyplot as plt
import xda
from xda.operators import Coarsen, Subsample

truth = xda.systems.Atmosphere().simulate(1, seed=1)
subsampled = Subsample(variables="t", lat=4, lon=4).observe(truth, "0.2 K", seed=0)
coarsened = Coarsen(variables="t", lat=4, lon=4).observe(truth, "0.2 K", seed=0)
stations_and_bands = xda.tutorial.observe_globe(truth, "stations", seed=0)
print(subsampled, stations_and_bands[0], sep="\n")

# %%
# Any of them, or a list of several, can be the ``obs`` of ``xda.assimilate``.

figure, axes = plt.subplots(2, 2, figsize=(11, 5.6), layout="constrained")
style = {"vmin": 195, "vmax": 275, "cmap": "plasma"}
truth.xda.plot("t", obs=subsampled, ax=axes[0, 0], title="Every fourth point", **style)
coarsened.values.xda.plot("t", ax=axes[0, 1], title="Means over 4 × 4 points", **style)
for k, title in enumerate(["Stations and a satellite's band", "12 hours later"]):
    state = truth.isel(time=k)
    state.xda.plot("t", obs=stations_and_bands, ax=axes[1, k], title=title, **style)
figure.suptitle("Temperature at 500 hPa")
plt.show()
