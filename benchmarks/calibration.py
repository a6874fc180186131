"""The cost of calibrating a global network, and of using it. Nothing else may run meanwhile.

python benchmarks/calibration.py [--stations 5000] [--days 3288]
"""

import argparse
import resource

import numpy as np
import xarray as xr
from _common import header, row, stopwatch

import xda
from xda.operators import Stations

ERROR, MISSING = 0.5, 0.1


def globe(days, rng):
    """Three smooth fields on a 2.5° globe, which persist from day to day."""
    lat, lon = np.arange(-90, 90.1, 2.5), np.arange(0, 360, 2.5)
    gaps = np.subtract.outer(lat, lat[::4]), (np.subtract.outer(lon, lon[::4]) + 180) % 360 - 180
    north, east = (np.exp(-((gap / 10) ** 2)).astype("f4") for gap in gaps)
    coarse = rng.standard_normal((3, days, north.shape[1], east.shape[1]), np.float32)
    for k in range(1, days):
        coarse[:, k] += 0.7 * coarse[:, k - 1]
    times = np.datetime64("2000-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    fields = {
        k: (("time", "lat", "lon"), north @ v @ east.T) for k, v in zip("abc", coarse, strict=True)
    }
    return xr.Dataset(fields, {"time": times, "lat": lat, "lon": lon})


def reports(states, count, rng):
    """A biased report of one field and one that no field implies, each with gaps of its own."""
    lon, lat = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    at = Stations(lon, lat, names=np.arange(count))(states)
    values = xr.Dataset({"a": at.a + rng.normal(size=count).astype("f4"), "other": at.b - at.c})
    for field in values.values():
        field.values += ERROR * rng.standard_normal(field.shape, np.float32)
        field.values[rng.random(field.shape, np.float32) < MISSING] = np.nan
    return xda.Observations(values, error=None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=5000)
    parser.add_argument("--days", type=int, default=3288)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    states = globe(args.days + 1, rng)
    obs, last = reports(states, args.stations, rng), states.time.values[-1]
    with stopwatch() as watch:
        calibration = xda.calibrate(obs, states.isel(time=slice(-1)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    errors = calibration.to_dataframe()["error"]
    header("Work", "Takes")
    found = f"median error {errors.median():.3f}, of a true {ERROR}"
    row(
        f"{len(errors):,} regressions over {args.days:,} days",
        f"{watch.seconds:.0f} s and {peak:.1f} GB; {found}",
    )
    ds = states.isel(time=slice(0, 32 * 20, 20)).rename(time="member").drop_vars("member")
    with stopwatch() as watch:
        xda.assimilate(ds.assign_coords(time=last), calibration.apply(obs.sel(time=[last])), seed=0)
    row("An LETKF analysis of one day's reports, with 32 members", f"{watch.seconds:.0f} s")


if __name__ == "__main__":
    main()
