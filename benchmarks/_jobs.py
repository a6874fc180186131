"""The work around a filter, for costs.py. Each function prepares a job of some size."""

import numpy as np
import pandas as pd
import xarray as xr

import xda

START = np.datetime64("2020-01-01", "ns")


def state(points=16_200):
    """A temperature on a globe with about so many points; by default, of 2°."""
    rows = max(round((points / 2) ** 0.5), 2)
    coords = {"lat": np.linspace(-89, 89, rows), "lon": np.arange(2 * rows) * 180 / rows}
    values = 280 + np.random.default_rng(0).standard_normal((rows, 2 * rows), np.float32)
    return xr.Dataset({"t": (("lat", "lon"), values, {"units": "K"})}, coords | {"time": START})


def members(count, points=16_200):
    offsets = xr.DataArray(np.linspace(-1, 1, count, dtype="f4"), dims="member")
    return offsets + state(points)


def member_files(count, folder):
    ds = members(count)
    for k in range(count):
        ds.isel(member=k).to_netcdf(folder / f"member{k:04}.nc")
    return folder / "member*.nc"


def perturbing(count, _):
    one = state()
    return lambda: xda.ensemble(one, count, spread=1, seed=0)


def simulating(steps, _):
    return lambda: xda.systems.Lorenz96().simulate(steps, seed=0)


def opening(count, folder):
    paths = member_files(count, folder)
    return lambda: xda.open_ensemble(paths).load()


def writing_back(count, folder):
    paths, analysis = member_files(count, folder), members(count) + 1
    return lambda: xda.write_ensemble(analysis, folder / "analysis", like=paths)


def storing(name):
    def prepare(steps, folder):
        ds = members(8)
        model = xda.models.from_function(lambda ds: ds.roll(lon=1), ds, "6h")
        return lambda: xda.forecast(ds, model, steps=steps, store=folder / name, progress=False)

    return prepare


def resuming(steps, folder):
    run = storing("run.zarr")(steps, folder)
    run()
    return run


def scoring_members(count, _):
    ds, truth = members(count, 65_000), state(65_000)
    return lambda: [ds.xda.crps(truth), ds.xda.rmse(truth), ds.xda.rank_histogram(truth)]


def scoring_points(points, _):
    ds, truth = members(32, points), state(points)
    return lambda: [ds.xda.crps(truth), ds.xda.rmse(truth), ds.xda.rank_histogram(truth)]


def matching(count, folder):
    rng, ds = np.random.default_rng(0), members(4)
    table = {"lon": rng.uniform(0, 360, count), "lat": rng.uniform(-85, 85, count)}
    table = pd.DataFrame(table | {"t": rng.normal(280, 1, count)}).round(3)
    table.assign(time=START, units="K").to_csv(folder / "reports.csv", index=False)
    return lambda: ds.xda.departures(xda.read_observations(folder / "reports.csv", error=1))


# By a title with room for the size: how to prepare the job, and its usual size.
JOBS = {
    "Perturbing {} members": (perturbing, 32),
    "Simulating {} steps": (simulating, 1000),
    "Opening {} files": (opening, 32),
    "Writing {} files back": (writing_back, 32),
    "Storing {} steps as Zarr": (storing("run.zarr"), 100),
    "Storing {} steps as NetCDF": (storing("run.nc"), 100),
    "Reopening a store of {} steps": (resuming, 100),
    "Scoring {} members": (scoring_members, 32),
    "Scoring {} grid points": (scoring_points, 65_000),
    "Reading and matching {} reports": (matching, 50_000),
}
