"""What it costs to run a model as a program, and whether the analysis is that of a function."""

import argparse
import sys
import time

import numpy as np
import xarray as xr
from _common import header, row

import xda

LORENZ96 = """
import numpy as np

def advance(x, dt=0.05):
    def slope(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8
    a = slope(x)
    b = slope(x + dt / 2 * a)
    c = slope(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))

if __name__ == "__main__":
    import shutil, sys, netCDF4
    with netCDF4.Dataset(shutil.copy(*sys.argv[1:]), "a") as file:
        file["state"][:] = advance(file["state"][:].data)
"""


def globe(degrees, fields):
    """One state in single precision."""
    grid = {"lat": np.arange(-90, 90.1, degrees), "lon": np.arange(0, 360, degrees)}
    shape = [len(labels) for labels in grid.values()]
    rng = np.random.default_rng(0)
    variables = {f"f{k}": (list(grid), rng.standard_normal(shape, "f4")) for k in range(fields)}
    return xr.Dataset(variables, grid | {"time": np.datetime64("2024-01-01")})


def overhead(members=8, steps=4):
    """The time of xda's own process, beyond that of a function which does nothing."""
    header("State", "File", "Processor time for each member and step")
    for degrees, fields in (10, 1), (1, 20):
        state = globe(degrees, fields)
        start = xda.ensemble(state, members)
        program = xda.models.from_command(["cp", "{input}", "{output}"], state, "6h")
        function = xda.models.from_function(lambda ds: ds, state, "6h")
        seconds = []
        for model in program, function:
            xda.forecast(start, model, steps=1)
            began = time.process_time()
            xda.forecast(start, model, steps=steps)
            seconds.append(time.process_time() - began)
        each = (seconds[0] - seconds[1]) / (members * steps)
        size = f"{state.nbytes / 1e6:.3g} MB"
        row(f"{fields} × a {degrees}° globe", size, f"{1000 * each:.0f} ms")


def same_analysis(members=10, steps=10):
    """The default filter on Lorenz-96, with the same code in a program and in a function."""
    namespace = {"__name__": "lorenz96"}
    exec(LORENZ96, namespace)
    record = xda.systems.Lorenz96().simulate(steps + 1, seed=0)
    state = record.isel(time=0)
    truth = record.isel(time=slice(1, None))
    obs = truth + np.random.default_rng(0).standard_normal(truth.state.shape)
    start = xda.ensemble(state, members, spread=1, length=1, seed=0)

    def step(ds):
        return ds.copy(data={"state": namespace["advance"](ds.state.values)})

    arguments = [sys.executable, "-c", LORENZ96, "{input}", "{output}"]
    models = {
        "function": xda.models.from_function(step, state, 0.05),
        "program": xda.models.from_command(arguments, state, 0.05),
    }
    runs = {name: xda.assimilate(start, obs, m, error=1, seed=0) for name, m in models.items()}
    header("Lorenz-96 as a", "Skill", "Largest difference from the function's members")
    for name, run in runs.items():
        difference = abs(run.state - runs["function"].state).max().item()
        row(name, f"{run.xda.skill(truth, dim=...).state.item():.3f}", f"{difference:g}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    overhead()
    same_analysis()
