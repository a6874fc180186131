"""xda's own time and memory, and how they grow. Nothing else may run meanwhile.

python benchmarks/costs.py [part ...]
"""

import multiprocessing
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from _common import best, header, parts_parser, row, stopwatch
from _jobs import JOBS

import xda
from xda.filters import FAAPF, LETKF
from xda.operators import Stations

LEAST_MEMORY = 10e6  # bytes; less than this is lost in what the allocator keeps


def globe(members, step, stations, steps=0, variables=1):
    """A smooth random ensemble on the globe, and stations that observe it for some days."""
    rng = np.random.default_rng(0)
    coords = {"variable": list(ascii_lowercase[:variables]), "member": np.arange(members)}
    coords |= {"lat": np.linspace(-90, 90.1, 19), "lon": np.linspace(0, 360, 37)}
    coarse = xr.DataArray(rng.standard_normal((variables, members, 19, 37), np.float32), coords)
    fine = coarse.interp(lat=np.arange(-90, 90.1, step)).interp(lon=np.arange(0, 359.9, step))
    ds = fine.astype("f4").to_dataset("variable")
    days = np.datetime64("2020-01-01") + np.arange(steps + 1)
    lon, lat = rng.uniform(0, 360, stations), np.degrees(np.arcsin(rng.uniform(-1, 1, stations)))
    obs = Stations(lon, lat).observe(ds.isel(member=0).expand_dims(time=days), 0.5, 0)
    return ds.assign_coords(time=days[0]), obs


@contextmanager
def memory_watch():
    """Yield a list of the bytes that this process holds, which grows until the block ends."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        yield seen
    finally:
        done.set()


def measured(size, method, cycles):
    """Seconds, bytes above the level before, and bytes in all, of one call in this process."""
    ds, obs = globe(**size)
    model = xda.models.from_function(lambda ds: 0.9 * ds, ds, "1D", noise=0.3) if cycles else None
    xda.assimilate(*globe(4, 30, 5))  # imports
    with memory_watch() as seen, stopwatch() as watch:
        xda.assimilate(ds, obs, model, method=method, seed=0, progress=False)
    return np.array([watch.seconds, max(seen) - seen[0], max(seen)])


def apart(function, *arguments):
    """What a function gives in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def letkf():
    size = {"members": 32, "step": 1, "stations": 10_000, "variables": 5}
    seconds, _, peak = apart(measured, size, LETKF(), False)
    work = "LETKF on a 1° globe: 5 variables, 32 members, 10,000 stations"
    row(work, f"{seconds:.1f} s and {peak / 1e9:.1f} GB")


def large_globe(step, members=32, variables=20, reports=100_000):
    """Like `globe`, but made a field at a time, so that it leaves no freed memory behind."""
    rng = np.random.default_rng(0)
    grid = {"lat": np.arange(-90, 90.1, step), "lon": np.arange(0, 359.9, step)}
    # Each fine line is a blend of a few coarse ones.
    north, east = (
        np.exp(-np.square((line[:, None] - np.arange(line[0], line[-1], 10)) / 10), dtype="f4")
        for line in grid.values()
    )
    ds = xr.Dataset(coords=grid | {"time": np.datetime64("2020-01-01")})
    truth = ds.copy()
    for name in ascii_lowercase[:variables]:
        coarse = rng.standard_normal((members + 1, north.shape[1], east.shape[1]), np.float32)
        ds[name] = ("member", *grid), north @ coarse[1:] @ east.T
        truth[name] = list(grid), north @ coarse[0] @ east.T
    count = reports // variables
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return ds, Stations(rng.uniform(0, 360, count), lat).observe(truth, 0.5, 0)


def peak_of(step):
    """The bytes of an ensemble, and the most that its default analysis takes besides."""
    xda.assimilate(*globe(4, 30, 5))  # imports
    ds, obs = large_globe(step)
    with memory_watch() as seen:
        xda.assimilate(ds, obs, method="letkf", seed=0, progress=False)
    return ds.nbytes, max(seen) - seen[0]


def memory():
    for step in 1, 0.25:
        size, peak = apart(peak_of, step)
        work = f"LETKF on a {step}° globe: 20 fields, 32 members, 100,000 reports"
        row(work, f"{peak / 1e9:.2f} GB beyond its input, {peak / size:.1f} times the ensemble")


def scaling():
    usual, method = {"members": 16, "step": 4, "stations": 200, "steps": 4}, FAAPF(radius="500 km")
    base = apart(measured, usual, method, True)
    changes = {"members": {"members": 160}, "steps": {"steps": 40}}
    changes |= {"grid points": {"step": 1.25}, "observations": {"stations": 2000}}
    for name, change in changes.items():
        seconds, memory, _ = apart(measured, usual | change, method, True) / base
        row(f"FA-APF with ten times the {name}", f"time × {seconds:.1f}, memory × {memory:.1f}")


def cost_of(title, factor):
    """Processor seconds, and bytes above the level before, of a job at a multiple of its size."""
    prepare, usual = JOBS[title]
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as folder:
        prepare(2, Path(small))()  # imports
        job = prepare(factor * usual, Path(folder))
        with memory_watch() as seen:
            start = time.process_time()
            job()
            seconds = time.process_time() - start
    return np.array([seconds, max(max(seen) - seen[0], LEAST_MEMORY)])


def growth():
    """The work around a filter, each at its usual size and at ten times that."""
    for title, (_, usual) in JOBS.items():
        seconds, memory = apart(cost_of, title, 10) / apart(cost_of, title, 1)
        work = title.format(f"{10 * usual:,}, not {usual:,},")
        row(work, f"time × {seconds:.1f}, memory × {memory:.1f}")


def labels():
    from xda.cycling import Cycle

    advance, inside = Cycle.advance, []

    def timed(self, k):
        with stopwatch() as watch:
            outcome = advance(self, k)
        inside.append(watch.seconds)
        return outcome

    ds, obs, _ = xda.tutorial.load(steps=10)
    model, Cycle.advance = xda.load_model("atmosphere"), timed
    total = best(lambda: xda.assimilate(ds, obs, model, seed=0, progress=False), 1)
    Cycle.advance = advance
    share = 1 - sum(inside) / total
    row("Labels, units and the bridge, on the idealised globe", f"{share:.1%} of the run")
    reduced = xda.load_model("atmosphere", precision="bfloat16")
    own = best(lambda: xda.assimilate(ds, obs, reduced, seed=0, progress=False), 1)
    row('That run with `precision="bfloat16"`', f"{own:.1f} s, against {total:.1f} s")


def compiled():
    """What `torch.compile` would gain on the globe's mean network. It needs a C++ compiler."""
    import torch

    emulator = xda.load_model("atmosphere")._emulator
    network, level = emulator.means[0], torch.zeros(1)
    x = torch.randn(24, emulator.inputs, *emulator.shape[1:], generator=torch.Generator())
    fused = torch.compile(network)
    with torch.no_grad():
        with stopwatch() as watch:
            fused(x, level)
        calls = [partial(own, x, level) for own in (fused, network)]
        after, before = np.min([[best(call, 1) for call in calls] for _ in range(20)], 0)
    work = f"The globe's mean network under `torch.compile`, which took {watch.seconds:.0f} s"
    row(work, f"{1e3 * after:.0f} ms, against {1e3 * before:.0f} ms")


def reading():
    ds, rng = globe(2, 1, 1)[0], np.random.default_rng(0)
    ds = ds.drop_vars("time").expand_dims(time=pd.date_range("2020-01-01", periods=4, freq="6h"))
    for count in (100_000, 1_000_000):
        sites, minutes = count // 20, pd.to_timedelta(rng.integers(0, 1200, count), "min")
        table = pd.DataFrame({"station": np.arange(count) % sites})
        table["time"] = pd.Timestamp("2020-01-01") + minutes
        for name, limit in (("lon", 180), ("lat", 90)):
            table[name] = rng.uniform(-limit, limit, sites).round(4)[table["station"]]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "a.csv"
            table.assign(a=rng.normal(size=count).round(3)).to_csv(path, index=False)
            with stopwatch() as watch:
                ds.xda.departures(xda.read_observations(path, error=1))
        row(f"{count:,} reports, read and matched to a 1° grid", f"{watch.seconds:.1f} s")


def workers():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    for steps in (4, 16):
        ds, obs, _ = xda.tutorial.load("navier_stokes", members=32, steps=steps)
        times = {}
        for count in (2, 1):
            with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
                xda.assimilate(ds.isel(member=[0, 1]), obs, until=0.5, client=client)  # imports
                with stopwatch() as watch:
                    xda.assimilate(ds, obs, seed=0, client=client, progress=False)
            times[count] = watch.seconds
        work = f"Navier-Stokes, {steps} steps, on two one-thread workers"
        row(work, f"{times[2]:.0f} s, against {times[1]:.0f} s on one")


def main():
    every = letkf, memory, labels, compiled, scaling, growth, reading, workers
    parts = {part.__name__: part for part in every}
    args = parts_parser(__doc__, parts).parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)
    header("Work", "Takes")
    for name in args.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
