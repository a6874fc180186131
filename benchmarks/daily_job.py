"""The time of one call that adds a step to a Zarr store, as its record grows.

    python benchmarks/daily_job.py

Each step has the reports of 200 stations, and 20 members on a grid of 20 × 20. A time is the least
of three calls, each for one more day.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _common import header, row

import xda

LENGTHS, STATIONS, START = (30, 300, 3000), 200, np.datetime64("2020-01-01", "ns")


def reports(first, stop):
    lon, lat = np.random.default_rng(0).uniform(1, 18, (2, STATIONS))
    sites = pd.DataFrame({"station": np.arange(STATIONS), "lon": lon, "lat": lat})
    days = pd.DataFrame({"time": START + np.timedelta64(1, "D") * np.arange(first, stop)})
    table = days.merge(sites, "cross")
    table["t2m"] = np.random.default_rng(first).normal(280, 1, len(table))
    return xda.read_observations(table, units={"t2m": "K"}, error=1)


def main():
    grid = {"lat": np.arange(20.0), "lon": np.arange(20.0), "time": START}
    state = xr.Dataset({"t2m": (("lat", "lon"), np.full((20, 20), 280.0), {"units": "K"})}, grid)
    ds = xda.ensemble(state, 20, spread=1, seed=0)
    model = xda.models.from_function(lambda ds: 280 + 0.5 * (ds - 280), state, "1D", noise=0.3)
    header("Steps in the store", "One more day (s)")
    with tempfile.TemporaryDirectory() as folder:
        options = {"method": "letkf", "store": Path(folder) / "run.zarr", "progress": False}
        done = 0
        for length in LENGTHS:
            xda.assimilate(ds, reports(done + 1, length + 1), model, **options)
            seconds = []
            for done in range(length + 1, length + 4):
                today = reports(done, done + 1)
                began = time.perf_counter()
                xda.assimilate(ds, today, model, **options)
                seconds.append(time.perf_counter() - began)
            row(f"{length:,}", f"{min(seconds):.2f}")


if __name__ == "__main__":
    main()
