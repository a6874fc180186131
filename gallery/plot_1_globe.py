"""
Can temperature alone recover the wind?
=======================================

A twin experiment on the idealised globe. Temperature is observed at one point in
sixteen, and the wind never is. Both ensembles start from the truth and run the same
bundled emulator.
"""

import matplotlib.pyplot as plt
import xda

ds, obs, truth = xda.tutorial.load()
posterior = xda.assimilate(ds, obs, seed=0)
free = xda.forecast(ds, steps=30, seed=0)

# %%
# The free forecast's mean fades as its members drift apart. The posterior keeps the
# waves.

figure, axes = plt.subplots(3, 3, figsize=(11, 6), layout="constrained")
style = {"level": 250, "vmin": -45, "vmax": 45, "cmap": "RdBu_r", "colorbar": False}
rows = {"Truth": truth, "Posterior": posterior, "Free forecast": free}
for row, (name, run) in zip(axes, rows.items(), strict=True):
    for ax, day in zip(row, (3, 7, 15), strict=True):
        time, title = truth.time[2 * day], f"{name}, day {day}"
        drawn = run.xda.plot("v", time=time, ax=ax, title=title, **style).collections[0]
label = "northward wind at 250 hPa (m s⁻¹)"
figure.colorbar(drawn, ax=figure.axes, shrink=0.6, extend="both", label=label)

# %%
# The error levels off, and the spread follows it.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
runs = {"posterior": posterior, "free forecast": free}
xda.plot.scores(runs, truth, "v", level=250, ax=left)
xda.plot.scores(runs, truth, "v", "ssr", level=250, ax=right)
plt.show()
