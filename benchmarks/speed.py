"""Speed beside the peers, as ratios within one run. Nothing else may run meanwhile.

    XDA_DATA=... python benchmarks/speed.py [part ...] [--dapper PATH_TO_ITS_PYTHON]

It needs the extra [benchmarks], and `pip install --no-deps azula==0.11.1`. DAPPER 1.7.1 needs an
environment of its own.
"""

import argparse
import multiprocessing
import tempfile
import threading
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import torch
import xarray as xr
from _common import cached_fit, header, row, stopwatch

import xda
from xda.filters import FAAPF, LETKF
from xda.operators import Stations


def best(function, repeats=3):
    """The least time of several calls."""
    times = []
    for _ in range(repeats):
        with stopwatch() as watch:
            function()
        times.append(watch.seconds)
    return min(times)


def mmps(args):
    from _peers import azula_mmps

    from xda.diffusion._guidance import MMPS, Solve
    from xda.filters._proposal import measurement

    @dataclass(frozen=True, kw_only=True)
    class Timed(FAAPF):
        def _propose(self, transition, likelihood, dynamics, noise):
            plain, t = replace(transition, covariance=None), torch.tensor(0.3)
            z = noise.like(plain.mean)
            for count in (1, 2):
                theirs = azula_mmps(plain, likelihood, count)
                sigma = float(theirs.schedule(t)[1])
                ours = MMPS(
                    plain,
                    measurement(likelihood, plain, dynamics),
                    Solve(iterations=count, safeguard=False),
                )

                @torch.enable_grad()
                def bare(count=count, sigma=sigma):
                    x = z.detach().requires_grad_()
                    clean = plain.denoiser(x, sigma, plain.condition)
                    for _ in range(count):
                        torch.autograd.grad(clean, x, z, retain_graph=True)

                calls = (lambda f=ours, s=sigma: f(z, s), lambda f=theirs: f(z.flatten(1), t), bare)
                torch.testing.assert_close(
                    calls[0]().flatten(1), calls[1]().mean, atol=0.02, rtol=0.02
                )
                own, peer, floor = np.min([[best(call, 1) for call in calls] for _ in range(8)], 0)
                work = f"One MMPS step, {count} iteration{'s' * (count > 1)}"
                row(
                    work,
                    "azula 0.11",
                    f"{own:.3f} s",
                    f"{peer:.3f} s",
                    f"{peer / own:.2f}; {own / floor - 1:+.0%} on the bare passes",
                )
            return dynamics.to_state(plain.mean)

    ds, obs, _ = xda.tutorial.load("navier_stokes", steps=1)
    xda.assimilate(ds, obs, method=Timed(ancestors="resample"), seed=0)


def runs(args):
    import europe
    from _peers import AzulaRecipe

    history, obs, _ = europe.load(2009)
    model = cached_fit("europe", lambda: history.sel(time=europe.TRAINING), seed=0)
    start = xda.ensemble(history.sel(time="2009-01-01T12"), 32)
    cases = {
        "Lorenz-63": (*xda.tutorial.load("lorenz63", steps=100), "lorenz63", 64),
        "Europe": (start, obs.sel(time=slice(None, "2009-01-13")), history[["msl"]], model, 32),
        "Navier-Stokes": (*xda.tutorial.load("navier_stokes", steps=3), "navier_stokes", 32),
    }
    for name, (ds, obs, truth, model, steps) in cases.items():
        found = []
        for method in (None, AzulaRecipe.of(steps)):
            with stopwatch() as watch:
                run = xda.assimilate(
                    ds, obs, model, method=method, qc=False, seed=0, progress=False
                )
            found.append((watch.seconds, float(run.xda.crps(truth, dim=...).to_dataarray()[0])))
        cells = [f"{seconds:.1f} s, CRPS {crps:.3g}" for seconds, crps in found]
        row(
            f"A whole run: {name}",
            "the paper's recipe on azula",
            *cells,
            f"{found[1][0] / found[0][0]:.1f}",
        )


def dapper(args):
    import _peers
    import lorenz96

    if args.dapper is None:
        return row("Lorenz-96", "DAPPER", "", "pass --dapper", "")
    for (name, (members, method)), (peer, error) in zip(
        lorenz96.DAPPER.items(), _peers.dapper(args.dapper), strict=True
    ):
        system, ds, obs, truth = lorenz96.dapper_case(members, 0)
        xda.assimilate(ds, obs, system, method=method, until=0.1)  # imports
        with stopwatch() as watch:
            run = xda.assimilate(ds, obs, system, method=method, seed=0, progress=False)
        own = f"{watch.seconds:.2f} s, RMSE {float(run.xda.skill(truth).state[400:].mean()):.2f}"
        row(
            f"Lorenz-96, {name}",
            "DAPPER 1.7.1",
            own,
            f"{peer:.2f} s, RMSE {error:.2f}",
            f"{peer / watch.seconds:.1f}",
        )


def crps(args):
    import properscoring
    import scores.probability
    import scoringrules

    values = np.random.default_rng(0).standard_normal((65, 8, 181, 360), np.float32)
    full = xr.DataArray(
        values, {"lat": np.arange(-90, 91), "lon": np.arange(360)}, ("member", "time", "lat", "lon")
    )
    ds, truth = full[1:], full[0]
    peers = {
        "properscoring with numba (not fair)": lambda: properscoring.crps_ensemble(
            values[0], values[1:], axis=0
        ),
        "scoringrules": lambda: scoringrules.crps_ensemble(
            values[0], values[1:], 0, estimator="pwm"
        ),
    }
    times = {name: best(peer, 2) for name, peer in peers.items()}
    times["scores"] = 8 * best(
        lambda: scores.probability.crps_for_ensemble(ds[:, 0], truth[0], "member", method="fair"), 1
    )
    own, name = best(lambda: ds.xda.crps(truth)), min(times, key=times.get)
    tracemalloc.start()
    ds.xda.crps(truth)
    extra = tracemalloc.get_traced_memory()[1] / ds.nbytes
    tracemalloc.stop()
    row(
        "Fair CRPS, 64 × 8 × 181 × 360",
        name,
        f"{own:.2f} s",
        f"{times[name]:.2f} s",
        f"{times[name] / own:.1f}; extra memory {extra:.0%} of the input",
    )


def globe(members, step, stations, steps=0, variables=1):
    """A smooth random ensemble on the globe, and stations that observe it for some days."""
    rng = np.random.default_rng(0)
    lat, lon = np.arange(-90, 90.1, step), np.arange(0, 359.9, step)
    coarse = xr.DataArray(
        rng.standard_normal((variables, members, 19, 37), np.float32),
        {"lat": np.linspace(-90, 90.1, 19), "lon": np.linspace(0, 360, 37)},
        ("variable", "member", "lat", "lon"),
    )
    ds = (
        coarse.interp(lat=lat)
        .interp(lon=lon)
        .astype("f4")
        .assign_coords(variable=list("abcde")[:variables])
        .to_dataset("variable")
    )
    days = np.datetime64("2020-01-01") + np.arange(steps + 1)
    operator = Stations(
        rng.uniform(0, 360, stations), np.degrees(np.arcsin(rng.uniform(-1, 1, stations)))
    )
    return ds.assign_coords(time=days[0]), operator.observe(
        ds.isel(member=0).expand_dims(time=days), 0.5, 0
    )


def measured(size, method, cycles):
    """Seconds, and bytes above the level before, of one call in this process."""
    ds, obs = globe(**size)
    model = xda.models.from_function(lambda ds: 0.9 * ds, ds, "1D", noise=0.3) if cycles else None
    xda.assimilate(*globe(4, 30, 5))
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch_memory():
        while not done.wait(0.005):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch_memory).start()
    with stopwatch() as watch:
        xda.assimilate(ds, obs, model, method=method, seed=0, progress=False)
    done.set()
    return np.array([watch.seconds, max(seen) - seen[0], max(seen)])


def apart(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, *arguments).result()


def letkf(args):
    seconds, _, peak = apart(
        {"members": 32, "step": 1, "stations": 10_000, "variables": 5}, LETKF(), False
    )
    row(
        "LETKF, 1° globe, 5 variables, 32 members, 10,000 stations",
        "",
        f"{seconds:.0f} s, {peak / 1e9:.1f} GB",
        "",
        "",
    )


def scaling(args):
    usual, method = {"members": 16, "step": 4, "stations": 200, "steps": 4}, FAAPF(radius="500 km")
    base = apart(usual, method, True)
    for name, change in {
        "members": {"members": 160},
        "steps": {"steps": 40},
        "grid points": {"step": 1.25},
        "observations": {"stations": 2000},
    }.items():
        seconds, memory, _ = apart(usual | change, method, True) / base
        row(
            f"FA-APF at ten times the {name}",
            "",
            f"{seconds:.1f} × time, {memory:.1f} × memory",
            "",
            "",
        )


def labels(args):
    from xda.cycling._stepper import Stepper

    advance, inside = Stepper.advance, []

    def timed(self, k):
        with stopwatch() as watch:
            outcome = advance(self, k)
        inside.append(watch.seconds)
        return outcome

    ds, obs, _ = xda.tutorial.load(steps=10)
    model, Stepper.advance = xda.load_model("atmosphere"), timed
    total = best(lambda: xda.assimilate(ds, obs, model, seed=0, progress=False), 1)
    Stepper.advance = advance
    row(
        "Labels, units and the bridge, on the idealised globe",
        "",
        f"{1 - sum(inside) / total:.1%} of the run",
        "",
        "",
    )
    reduced = xda.load_model("atmosphere", precision="bfloat16")
    own = best(lambda: xda.assimilate(ds, obs, reduced, seed=0, progress=False), 1)
    row(
        'The same run with `precision="bfloat16"`',
        "float32",
        f"{own:.1f} s",
        f"{total:.1f} s",
        f"{total / own:.1f}",
    )


def reading(args):
    ds, rng = globe(2, 1, 1)[0], np.random.default_rng(0)
    ds = ds.drop_vars("time").expand_dims(time=pd.date_range("2020-01-01", periods=4, freq="6h"))
    for count in (100_000, 1_000_000):
        sites, table = count // 20, pd.DataFrame({"station": np.arange(count) % (count // 20)})
        table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(
            rng.integers(0, 1200, count), "min"
        )
        for name, limit in (("lon", 180), ("lat", 90)):
            table[name] = rng.uniform(-limit, limit, sites).round(4)[table["station"]]
        with tempfile.TemporaryDirectory() as folder:
            table.assign(a=rng.normal(size=count).round(3)).to_csv(
                Path(folder) / "a.csv", index=False
            )
            with stopwatch() as watch:
                ds.xda.departures(xda.read_observations(Path(folder) / "a.csv", error=1))
        row(
            f"{count:,} reports read and matched to a 1° grid", "", f"{watch.seconds:.1f} s", "", ""
        )


def workers(args):
    from distributed import Client, LocalCluster

    ds, obs, _ = xda.tutorial.load("navier_stokes", members=32, steps=4)
    times = []
    for count in (2, 1):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
            xda.assimilate(ds.isel(member=[0, 1]), obs, until=0.5, client=client)  # imports
            times.append(
                best(lambda: xda.assimilate(ds, obs, seed=0, client=client, progress=False), 1)
            )
    row(
        "Navier-Stokes on two one-thread workers",
        "one worker",
        *(f"{t:.1f} s" for t in times),
        f"{times[1] / times[0]:.2f}",
    )


PARTS = {
    part.__name__: part
    for part in (mmps, runs, dapper, crps, letkf, labels, scaling, reading, workers)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--dapper", help="the Python of an environment that has DAPPER")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)
    header("Work", "Peer", "xda", "Peer's", "Times faster")
    for name in args.parts or PARTS:
        PARTS[name](args)


if __name__ == "__main__":
    main()
