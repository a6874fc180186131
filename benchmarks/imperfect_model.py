"""An imperfect model: the truth is two-scale Lorenz-96, and the model lacks its fast variables.

    python benchmarks/imperfect_model.py [--histories 10000 300]

Every other slow variable is observed with an error of 1, at each step of 0.2. Each LETKF is tuned
on a truth of its own; FA-APF has its defaults.
"""

import argparse
from itertools import product

import numpy as np
import xarray as xr
from _common import OUTPUT, header, row

import xda
from xda.filters import LETKF

SLOW, FAST, FORCING, H, B, C = 36, 10, 10.0, 1.0, 10.0, 10.0
STEP, SUBSTEPS, MEMBERS, SPIN_UP = 0.2, 50, 32, 50
INFLATIONS, RADII = (1.0, 1.04, 1.1, 1.2, 1.35), (2.0, 3.0, 4.5, 7.0, 11.0)
NOISES = (0.0, 0.2, 0.3, 0.4, 0.5, 0.65)


def tendency(state):
    x, y = state[:, :SLOW], state[:, SLOW:]
    dx = np.roll(x, 1, 1) * (np.roll(x, -1, 1) - np.roll(x, 2, 1)) - x + FORCING
    dy = C * B * np.roll(y, -1, 1) * (np.roll(y, 1, 1) - np.roll(y, -2, 1)) - C * y
    coupling = H * C / B
    dx -= coupling * y.reshape(len(y), SLOW, FAST).sum(2)
    return np.hstack([dx, dy + coupling * x.repeat(FAST, 1)])


def simulate(runs, steps, seed):
    """The slow variables of several independent runs, which lie along `member`."""
    state, frames = np.random.default_rng(seed).normal(0, 0.3, (runs, SLOW * (1 + FAST))), []
    dt = STEP / SUBSTEPS
    for _ in range(100 + steps):
        for _ in range(SUBSTEPS):
            a = tendency(state)
            b = tendency(state + dt / 2 * a)
            c = tendency(state + dt / 2 * b)
            state = state + dt / 6 * (a + 2 * b + 2 * c + tendency(state + dt * c))
        frames.append(state[:, :SLOW])
    coords = {"time": STEP * np.arange(steps), "x": ("x", np.arange(SLOW), {"modulo": SLOW})}
    return xr.Dataset({"state": (("time", "member", "x"), np.array(frames[100:]))}, coords)


def truncated(noise=0.0):
    return xda.systems.Lorenz96(SLOW, forcing=FORCING, dt=STEP, noise=noise or None)


def scores(model, method, truth, seed):
    """CRPS, RMSE and SSR after the spin-up."""
    start = xda.ensemble(truth.isel(time=0), MEMBERS, spread=1.0, length=1.0, seed=seed)
    obs = xda.operators.Subsample(x=2).observe(truth.isel(time=slice(1, None)), 1.0, seed, stream=0)
    options = {"method": method, "seed": seed, "qc": False, "progress": False}
    run = xda.assimilate(start, obs, model, **options).isel(time=slice(SPIN_UP, None))
    return [float(f(truth, dim=...).state) for f in (run.xda.crps, run.xda.rmse, run.xda.ssr)]


def tuned(models, trial):
    """The model and the LETKF with the least CRPS, and their settings in words."""
    options = [
        (model, LETKF(inflation=inflation, radius=radius), f"{words}{inflation=}, {radius=}")
        for (words, model), inflation, radius in product(models.items(), INFLATIONS, RADII)
    ]
    return min(options, key=lambda option: scores(*option[:2], trial, 0)[0])


def fitted(history, kind, base):
    path = OUTPUT / f"two_scale_{kind}_{history.state.size // SLOW}_{base is not None}.safetensors"
    if not path.exists():
        xda.fit(history, kind, base=base, homogeneous="x", seed=0).save(path)
    return xda.load_model(path, base=base)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, nargs="+", default=[10_000, 300])
    lengths = parser.parse_args().histories
    trial, truths = simulate(1, 400, 1).isel(member=0), simulate(4, 500, 2)

    def show(name, length, model, method=None, settings=""):
        runs = np.array([scores(model, method, truths.isel(member=k), 10 + k) for k in range(4)])
        (crps, rmse, ssr), error = runs.mean(0), runs[:, 0].std(ddof=1) / 2
        row(name, length, f"{crps:.3f} ± {error:.3f}", f"{rmse:.3f}", f"{ssr:.2f}", settings)

    header("Filter and model", "History (steps)", "CRPS", "RMSE", "SSR", "Tuned settings")
    show(
        "LETKF, base alone",
        "",
        *tuned({f"{noise=}, ": truncated(noise) for noise in NOISES}, trial),
    )
    for length in lengths:
        runs = max(length // 1000, 1)
        history = simulate(runs, length // runs, 0)
        model = fitted(history, "diffusion", truncated())
        show("FA-APF, `fit(base=)`", length, model)
        show("LETKF, `fit(base=)`", length, *tuned({"": model}, trial))
        show('FA-APF, `fit("linear", base=)`', length, fitted(history, "linear", truncated()))
        show("FA-APF, `fit` without a base", length, fitted(history, "diffusion", None))


if __name__ == "__main__":
    main()
