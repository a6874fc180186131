"""
How do I run the paper's GenCast experiment?
============================================

FA-APF steers GenCast toward synthetic temperature observations of an ERA5 trajectory::

    python real_3_gencast.py "GenCast 1p0deg Mini <2019.npz" stats/ trajectory.nc

The checkpoint, the statistics and example trajectories are in DeepMind's public bucket,
which the README of https://github.com/google-deepmind/graphcast links to. The first two
frames of the trajectory start the run, and the rest are its truth.
:doc:`../reference/gencast` says what this costs, and what has been verified: real
weights have not been tried.
"""

import argparse

import matplotlib.pyplot as plt
import xarray as xr
import xda
from xda.filters import FAAPF

parser = argparse.ArgumentParser()
for name in ("checkpoint", "stats", "trajectory"):
    parser.add_argument(name)
parser.add_argument("--members", type=int, default=256)
parser.add_argument("--system", default="subsampled", help="or coarsened, or stations")
parser.add_argument("--levels", type=int, default=32, help="of the sampler's noise")
args = parser.parse_args()

model = xda.models.GenCast.load(args.checkpoint, args.stats)
trajectory = xr.open_dataset(args.trajectory, chunks={})
ds = xda.ensemble(trajectory.isel(time=[0, 1]), args.members)
truth = trajectory.isel(time=slice(2, None))
surface = {"2m_temperature": "0.2 K", "mean_sea_level_pressure": "30 Pa"}
surface |= {f"10m_{part}_component_of_wind": "0.5 m/s" for part in "uv"}
obs = xda.tutorial.observe_globe(
    truth, args.system, temperature="temperature", surface=surface, seed=0
)

# %%
# The authors' settings. Each step goes to disk, and running the script again resumes.

method = FAAPF.paper(args.levels, sampler="adams-bashforth", solver="bicgstab")
store = f"{args.system}.zarr"
posterior = xda.assimilate(ds, obs, model, method=method, qc=False, seed=0, store=store)
free = xda.forecast(ds, model, steps=truth.sizes["time"], seed=0, store="free.zarr")

figure, axes = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
runs = {"FA-APF": posterior, "GenCast alone": free}
labels = {"10m_u_component_of_wind": "eastward wind at 10 m (m s⁻¹)"}
labels["2m_temperature"] = "temperature at 2 m (K)"
for ax, (name, label) in zip(axes, labels.items(), strict=True):
    xda.plot.scores(runs, truth, name, ax=ax).set_ylabel(f"RMSE of {label}")
figure.savefig("gencast.png")
