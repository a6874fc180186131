"""Somebody else's prior: `google/ddpm-cifar10-32` fills in and sharpens pictures.

    python benchmarks/pictures.py

It needs `diffusers` and `scikit-image`, whose photographs are the truths. They are not among the
prior's training pictures. The model is downloaded once, and results stay in the output folder.
"""

from functools import cache, partial

import numpy as np
import xarray as xr
from _common import OUTPUT, cached, header, row, with_error
from scipy import interpolate

import xda

SIDE = 32
MEMBERS = 8
ERROR = 0.02  # of a value between 0 and 1
PHOTOGRAPHS = "astronaut", "cat", "coffee", "rocket"
HOLE = slice(8, 24)


def picture(name):
    """The middle square of a photograph, as 32 × 32 means."""
    from skimage import data, transform

    whole = getattr(data, name)() / 255
    side = min(whole.shape[:2])
    top, left = (np.array(whole.shape[:2]) - side) // 2
    small = transform.resize_local_mean(whole[top : top + side, left : left + side], (SIDE, SIDE))
    coords = {"colour": [0, 1, 2], "y": np.arange(SIDE), "x": np.arange(SIDE)}
    return xr.Dataset({"light": (("colour", "y", "x"), small.transpose(2, 0, 1))}, coords)


@cache
def prior():
    import diffusers

    pipeline = diffusers.DDPMPipeline.from_pretrained("google/ddpm-cifar10-32")
    return xda.models.from_diffusers(pipeline, picture("cat"), offset=0.5, scale=0.5)


def inpainting(truth):
    """The reports, the best of three interpolations, and the cells that are scored."""
    hole = np.zeros((SIDE, SIDE), bool)
    hole[HOLE, HOLE] = True
    obs = xda.operators.Subsample(x=1).observe(truth, ERROR, seed=0)
    obs.values["light"] = obs.values.light.where(~xr.DataArray(hole, dims=("y", "x")))
    known = obs.values.light.values[:, ~hole].T
    guesses = []
    for kernel in ("linear", "thin_plate_spline", "cubic"):
        smoothed = interpolate.RBFInterpolator(
            np.argwhere(~hole), known, kernel=kernel, smoothing=1
        )
        guesses.append(smoothed(np.argwhere(hole)).T)
    return obs, guesses, hole


def sharpening(truth):
    obs = xda.operators.Coarsen(x=4, y=4).observe(truth, ERROR, seed=0)
    means = obs.values.light
    edges = {dim: truth[dim].clip(means[dim].min(), means[dim].max()) for dim in ("y", "x")}
    guesses = [means.interp(edges, method=k).values.reshape(3, -1) for k in ("linear", "cubic")]
    return obs, guesses, np.ones((SIDE, SIDE), bool)


def scores(task, name):
    truth = picture(name)
    obs, guesses, scored = task(truth)
    result = xda.reconstruct(obs, prior(), MEMBERS, seed=0)
    result.light.to_netcdf(OUTPUT / f"pictures_{task.__name__}_{name}.nc")
    there = truth.where(xr.DataArray(scored, dims=("y", "x")))
    misfit = (obs.operator(result).light - obs.values.light) / ERROR
    true = truth.light.values[:, scored]
    return [
        float(np.sqrt((misfit**2).mean())),
        float(result.xda.crps(there, fair=False, dim=...).light),
        min(float(np.abs(guess.clip(0, 1) - true).mean()) for guess in guesses),
        float(result.xda.ssr(there, dim=...).light),
    ]


if __name__ == "__main__":
    header("Task", "Misfit, in errors", "CRPS", "Interpolation's", "SSR")
    for title, task in {"A hole of 16²": inpainting, "Means of 4²": sharpening}.items():
        cases = [cached(f"pictures {title} {k}", partial(scores, task, k)) for k in PHOTOGRAPHS]
        row(title, *map(with_error, np.transpose(cases), (2, 3, 3, 2)))
