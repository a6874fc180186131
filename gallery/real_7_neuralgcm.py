"""
Can I cycle somebody else's trained model?
==========================================

NeuralGCM's package holds a small stochastic model and one state of ERA5. Members part
by their own noise for a day, and 300 soundings then correct them twice. The truth is
one more member. This needs the extra ``neuralgcm``, and takes many minutes.
"""

import matplotlib.pyplot as plt
import neuralgcm
import numpy as np
import xda

MEMBERS, STEP = 8, "12h"
model = xda.models.NeuralGCM(dt=STEP)
era5 = neuralgcm.demo.load_data(model.core.data_coords).isel(time=0)
sea = era5[["sea_surface_temperature", "sea_ice_cover"]].drop_vars("time")
state = era5.drop_vars(list(sea))

truth = xda.forecast(xda.ensemble(state, 1), model, steps=3, forcings=sea, seed=1)
truth = truth.xda.drop_diagnostics().isel(member=0, drop=True)
lon, lat = (
    np.random.default_rng(0).uniform((0, -70), (360, 80), (300, 2)).repeat(3, 0).T
)
errors = {"temperature": 1, "u_component_of_wind": 2, "v_component_of_wind": 2}
sondes = xda.operators.Stations(lon, lat, list(errors), level=[850, 500, 250] * 300)
obs = sondes.observe(truth.isel(time=[1, 2]), errors, seed=0)

posterior = xda.assimilate(
    xda.ensemble(state, MEMBERS), obs, model, forcings=sea, seed=0
)
print(posterior.xda.skill(truth).u_component_of_wind.sel(level=250).values, "m/s")
posterior.xda.plot("u_component_of_wind", level=250)
plt.savefig("neuralgcm.png")
