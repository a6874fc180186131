"""
How much of a turbulent flow do coarse pictures hold?
=====================================================

Two-dimensional turbulence on 128 × 128 points, seen as 16 × 16 noisy block means. The
filter puts back filaments that are far thinner than a block.
"""

import matplotlib.pyplot as plt
import xda
from xda.operators import Coarsen

ds, _, truth = xda.tutorial.load("navier_stokes", steps=8)
obs = Coarsen(x=8, y=8).observe(truth, error=0.1, seed=0)
posterior = xda.assimilate(ds, obs, seed=0)
print(f"RMSE at the last step: {posterior.xda.skill(truth).vorticity[-1]:.2f}")

figure, axes = plt.subplots(2, 2, figsize=(8, 7.2), layout="constrained")
style = {"vmin": -10, "vmax": 10, "cmap": "RdBu_r", "colorbar": False}
panels = {"Truth": truth, "Observation": obs.values, "Posterior mean": posterior}
panels["One member"] = posterior.isel(member=0)
for ax, (title, field) in zip(axes.flat, panels.items(), strict=True):
    field.xda.plot(ax=ax, title=title, **style).label_outer()
label = "vorticity (dimensionless)"
figure.colorbar(ax.collections[0], ax=axes, shrink=0.6, extend="both", label=label)
plt.show()
