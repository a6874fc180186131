"""The paper's three observing systems on the idealised globe, and two answers to weight collapse.

    python benchmarks/atmosphere.py [--seeds 1]

Scores are of the wind (u and v at both levels) in m/s and the temperature, over steps 21 to 30.
"""

import argparse

import numpy as np
from _common import header, row

import xda
from xda.filters import FAAPF

FREE = {"Free forecast": "atmosphere", "Free forecast, by the simulator": xda.systems.Atmosphere()}
CASES = {
    "Subsampled temperature": ("subsampled", None),
    "Coarsened temperature": ("coarsened", None),
    "Stations and satellite bands": ("stations", None),
    'Subsampled, `ancestors="resample"`': ("subsampled", FAAPF(ancestors="resample")),
}


def scores(run, truth):
    """The wind's skill in the middle third; its skill, SSR and CRPS in the last; and t's skill."""
    wind, true = (ds[["u", "v"]].to_dataarray("part") for ds in (run, truth))
    own = [getattr(wind[:, 20:].xda, name)(true, dim=...) for name in ("skill", "ssr", "crps")]
    return np.array(
        [wind[:, 10:20].xda.skill(true, dim=...), *own, run.t[20:].xda.skill(truth, dim=...)], float
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    found = {name: [] for name in (*FREE, *CASES)}
    for seed in range(100, 100 + parser.parse_args().seeds):
        ds, _, truth = xda.tutorial.load(seed=seed)
        for name, model in FREE.items():
            found[name].append(scores(xda.forecast(ds, model, steps=30, seed=seed), truth))
        for name, (system, method) in CASES.items():
            obs = xda.tutorial.observe_globe(truth.isel(time=slice(1, None)), system, seed=seed)
            found[name].append(scores(xda.assimilate(ds, obs, method=method, seed=seed), truth))
    header("Observations", "Wind RMSE, steps 11-20", "21-30", "SSR", "CRPS", "Temperature RMSE (K)")
    for name, runs in found.items():
        row(name, *(f"{v:.2f}" for v in np.mean(runs, 0)))


if __name__ == "__main__":
    main()
