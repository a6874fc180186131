"""The paper's three observing systems on the idealised globe, and two answers to weight collapse.

    python benchmarks/atmosphere.py [--seeds 2]

Scores are of the wind (u and v at both levels) and the temperature, over the last 10 of 30 steps.
"""

import argparse

import numpy as np
from _common import header, row

import xda
from xda.filters import FAAPF

CASES = {
    "Subsampled temperature": ("subsampled", None),
    "Coarsened temperature": ("coarsened", None),
    "Stations and satellite bands": ("stations", None),
    'Subsampled, `ancestors="resample"`': ("subsampled", FAAPF(ancestors="resample")),
}


def scores(run, truth):
    """Skill, SSR and CRPS of the wind, and the temperature's skill."""
    wind = run[["u", "v"]].to_dataarray("part").isel(time=slice(-10, None))
    true = truth[["u", "v"]].to_dataarray("part")
    own = [getattr(wind.xda, name)(true, dim=...) for name in ("skill", "ssr", "crps")]
    return np.array([*own, run.isel(time=slice(-10, None)).xda.skill(truth, dim=...).t], float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    found = {name: [] for name in ("Free forecast", *CASES)}
    for seed in range(100, 100 + parser.parse_args().seeds):
        ds, _, truth = xda.tutorial.load(seed=seed)
        found["Free forecast"].append(scores(xda.forecast(ds, steps=30, seed=seed), truth))
        for name, (system, method) in CASES.items():
            obs = xda.tutorial.observe_globe(truth.isel(time=slice(1, None)), system, seed=seed)
            found[name].append(scores(xda.assimilate(ds, obs, method=method, seed=seed), truth))
    header("Observations", "Wind RMSE (m/s)", "SSR", "CRPS (m/s)", "Temperature RMSE (K)")
    for name, runs in found.items():
        row(name, *(f"{v:.2f}" for v in np.mean(runs, 0)))


if __name__ == "__main__":
    main()
