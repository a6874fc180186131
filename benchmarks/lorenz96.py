"""Published figures on Lorenz-96: DAPPER's for EnKF and LETKF, and that of EnSF's authors.

python benchmarks/lorenz96.py
"""

import numpy as np
from _common import header, row

import xda
from xda.filters import LETKF, EnKF, EnSF
from xda.operators import Subsample, Transform


def twin(system, steps, operator, error, members, scatter, seed):
    """A truth, its observations, and an ensemble scattered about its first state."""
    truth = system.simulate(steps, seed=seed)
    ds = xda.ensemble(truth.isel(time=0), members)
    ds["state"] += scatter * np.random.default_rng(seed).standard_normal(ds.state.shape)
    return ds, operator.observe(truth.isel(time=slice(1, None)), error, seed, stream=0), truth


DAPPER = {
    "EnKF": (40, EnKF(inflation=1.06, radius=np.inf, outer_loops=0)),
    "LETKF": (7, LETKF(radius=7.3, inflation=1.04, rotate=True, outer_loops=0)),
}


def dapper_case(members, seed):
    """40 variables, all observed with variance 1 at each of 1,000 steps of 0.05."""
    system = xda.systems.Lorenz96()
    return system, *twin(system, 1000, Subsample(x=1), 1.0, members, 0.001**0.5, seed)


def ensf_case(members, seed):
    """100 variables, seen through arctan with an error of 0.05 at each of 100 steps of 0.1."""
    system = xda.systems.Lorenz96(100, dt=0.1, substep=0.01)
    return system, *twin(system, 100, Transform(np.arctan), 0.05, members, 3.0, seed)


def main():
    header("Method", "Members", "RMSE", "Published")
    cases = [(name, *setting, dapper_case, 400, 0.22, 4) for name, setting in DAPPER.items()]
    cases.append(("EnSF", 20, EnSF(), ensf_case, 60, 0.19, 2))
    for name, members, method, case, skip, published, seeds in cases:
        errors = []
        for seed in range(seeds):
            system, ds, obs, truth = case(members, seed)
            run = xda.assimilate(ds, obs, system, method=method, seed=seed, progress=False)
            errors.append(float(run.xda.skill(truth).state[skip:].mean()))
        found = f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1) / seeds**0.5:.3f}"
        row(name, members, found, published)


if __name__ == "__main__":
    main()
