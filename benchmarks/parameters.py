"""The forcing of Lorenz-96, estimated from a first guess of 6 ± 1.5 where the truth has 8.

    python benchmarks/parameters.py [--seeds 10]

All 40 sites are observed at each of 400 steps, with an error of 1. The error, the spread and the
share of steps with the truth inside the 90% interval are over the second half. The constants of the
method were chosen on the seeds 0 to 3.
"""

import argparse
from functools import partial

import numpy as np
import xarray as xr
from _common import cached, header, row, with_error

import xda

STEPS, BLIND = 400, 7100
CASES = {
    "20 members": {"members": 20},
    "10 members": {"members": 10},
    "20 members, model noise of 0.1": {"members": 20, "noise": 0.1},
    "20 members, a rise to 9, `drift=0.02`": {"members": 20, "rise": 1.0, "drift": 0.02},
}


def true_run(forcings, noise, seed):
    states = [xda.systems.Lorenz96().simulate(0, seed=seed)]
    for forcing in forcings:
        system = xda.systems.Lorenz96(forcing=forcing, noise=noise)
        start = xda.ensemble(states[-1].isel(time=-1), 1)
        step = xda.forecast(start, system, steps=1, seed=seed, progress=False)
        states.append(step.xda.drop_diagnostics().isel(member=0, drop=True).drop_attrs(deep=False))
    return states


def scores(seed, members, noise=None, rise=0.0, drift=0.0):
    forcings = 8 + np.linspace(0, rise, STEPS)
    first, *later = true_run(forcings, noise, seed)
    obs = xda.operators.Subsample(x=1).observe(xr.concat(later, "time"), 1, seed)
    ds = xda.ensemble(first.isel(time=0), members, spread=1, seed=seed).assign(F=6.0)
    options = {"parameters": {"F": xda.Parameter(1.5, drift)}, "seed": seed, "progress": False}
    found = xda.assimilate(ds, obs, xda.systems.Lorenz96(noise=noise), **options).F
    late = slice(STEPS // 2, None)
    errors = (found.mean("member").values - forcings)[late]
    spreads = found.std("member", ddof=1).values[late]
    inside = np.abs(errors) < 1.645 * spreads
    return [
        np.mean(errors**2) ** 0.5,
        np.mean(spreads**2) ** 0.5,
        inside.mean(),
        float(inside[-1]),
        float(abs(errors[-1]) < 0.1),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(BLIND, BLIND + parser.parse_args().seeds)
    header("Case", "Error", "Spread", "Inside", "Inside at the end", "Within 0.1 at the end")
    for title, case in CASES.items():
        runs = np.array([cached(f"forcing {title} {k}", partial(scores, k, **case)) for k in seeds])
        counts = [f"{column.sum():.0f} of {len(seeds)}" for column in runs.T[3:]]
        row(
            title,
            with_error(runs[:, 0], 3),
            with_error(runs[:, 1], 3),
            f"{runs[:, 2].mean():.0%}",
            *counts,
        )


if __name__ == "__main__":
    main()
