"""
Can temperature alone recover the wind?
=======================================

A twin experiment on the idealised globe. Temperature is observed at one point in sixteen, and the
wind never is. Both ensembles start from the truth and run the same bundled emulator.
"""

import matplotlib.pyplot as plt

import xda

ds, obs, truth = xda.tutorial.load()
posterior = xda.assimilate(ds, obs, seed=0)
free = xda.forecast(ds, steps=30, seed=0)

# %%
# The free forecast's mean fades as its members drift apart. The posterior keeps the waves.

figure, axes = plt.subplots(3, 3, figsize=(12, 6.6), layout="constrained")
style = {"level": 250, "vmin": -50, "vmax": 50, "cmap": "RdBu_r", "colorbar": False}
for row, (name, run) in enumerate(
    {"Truth": truth, "Posterior": posterior, "Free forecast": free}.items()
):
    for column, day in enumerate((3, 7, 15)):
        ax = run.xda.plot(
            "v", time=truth.time[2 * day], ax=axes[row, column], title=f"{name}, day {day}", **style
        )
figure.colorbar(
    ax.collections[0], ax=figure.axes, shrink=0.6, label="northward wind at 250 hPa (m s⁻¹)"
)

# %%
# Skill levels off, and the spread follows it.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
runs = {"posterior": posterior, "free forecast": free}
xda.plot.scores(runs, truth, "v", level=250, ax=left)
xda.plot.scores(runs, truth, "v", "ssr", level=250, ax=right)
plt.show()
