"""Speed beside the peers, as ratios within one run. Nothing else may run meanwhile.

    XDA_DATA=... python benchmarks/speed.py [part ...] [--dapper PATH_TO_ITS_PYTHON]

It needs the extra [benchmarks], and `pip install --no-deps azula==0.11.1`. DAPPER 1.7.1 needs an
environment of its own.
"""

import compileall
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import tracemalloc
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from _common import best, header, parts_parser, row, stopwatch

import xda
from xda.filters import FAAPF, LETKF

FIRST = "807ba27"


def mmps(args):
    from _peers import azula_mmps

    from xda.diffusion._guidance import MMPS, Solve
    from xda.filters.guided._proposal import measurement

    @dataclass(frozen=True, kw_only=True)
    class Timed(FAAPF):
        def _propose(self, transition, obs, step, noise):
            plain, t = replace(transition, covariance=None), torch.tensor(0.3)
            z = noise.like(plain.mean)
            for count in (1, 2):
                theirs = azula_mmps(plain, obs, count)
                sigma = float(theirs.schedule(t)[1])
                solve = Solve(iterations=count, safeguard=False)
                ours = MMPS(plain, measurement(obs, plain, step), solve)

                @torch.enable_grad()
                def bare(count=count, sigma=sigma):
                    x = z.detach().requires_grad_()
                    clean = plain.denoiser(x, sigma, plain.condition)
                    for _ in range(count):
                        torch.autograd.grad(clean, x, z, retain_graph=True)

                calls = (lambda f=ours, s=sigma: f(z, s), lambda f=theirs: f(z.flatten(1), t), bare)
                results = calls[0]().flatten(1), calls[1]().mean
                torch.testing.assert_close(*results, atol=0.02, rtol=0.02)
                own, peer, floor = np.min([[best(call, 1) for call in calls] for _ in range(8)], 0)
                work = f"One MMPS step, {count} iteration{'s' * (count > 1)}"
                ratio = f"{peer / own:.2f}; {own / floor - 1:+.0%} on the bare passes"
                row(work, "azula 0.11", f"{own:.3f} s", f"{peer:.3f} s", ratio)
            return step._dynamics.to_state(plain.mean)

    ds, obs, _ = xda.tutorial.load("navier_stokes", steps=1)
    xda.assimilate(ds, obs, method=Timed(ancestors="resample"), seed=0)


def runs(args):
    from _peers import AzulaRecipe

    cases = {  # steps, the recipe's noise levels, and xda's filter
        "Lorenz-63": ("lorenz63", 100, 64, FAAPF()),
        "Europe": ("europe", 12, 32, FAAPF()),
        # Its default has five levels, and then a far lower CRPS than the recipe's.
        "Navier-Stokes": ("navier_stokes", 3, 32, FAAPF(steps=4)),
    }
    options = {"qc": False, "seed": 0, "progress": False}
    for method in (None, AzulaRecipe.of(2)):  # imports
        xda.assimilate(*xda.tutorial.load("lorenz63", steps=1)[:2], method=method, **options)
    for name, (case, steps, levels, ours) in cases.items():
        (ds, obs, truth), found = xda.tutorial.load(case, steps=steps), []
        for method in (ours, AzulaRecipe.of(levels)):
            with stopwatch() as watch:
                run = xda.assimilate(ds, obs, method=method, **options)
            found.append((watch.seconds, float(run.xda.crps(truth, dim=...).to_dataarray()[0])))
        cells = [f"{seconds:.1f} s, CRPS {crps:.3g}" for seconds, crps in found]
        ratio = f"{found[1][0] / found[0][0]:.1f}"
        row(f"A whole run: {name}", "the paper's recipe on azula", *cells, ratio)


def dapper(args):
    import _peers
    import lorenz96

    if args.dapper is None:
        return row("Lorenz-96", "DAPPER", "", "pass --dapper", "")
    cases = zip(lorenz96.DAPPER.items(), _peers.dapper(args.dapper), strict=True)
    for (name, (members, method)), (peer, error) in cases:
        system, ds, obs, truth = lorenz96.dapper_case(members, 0)
        xda.assimilate(ds, obs, system, method=method, until=0.1)  # imports
        with stopwatch() as watch:
            run = xda.assimilate(ds, obs, system, method=method, seed=0, progress=False)
        own = f"{watch.seconds:.2f} s, RMSE {float(run.xda.skill(truth).state[400:].mean()):.2f}"
        theirs = f"{peer:.2f} s, RMSE {error:.2f}"
        row(f"Lorenz-96, {name}", "DAPPER 1.7.1", own, theirs, f"{peer / watch.seconds:.1f}")


def gridpp(args):
    """One analysis of a 1.5° globe, on one thread. The truth is drawn as the members are."""
    import gridpp
    from costs import globe

    threads, radius = torch.get_num_threads(), 600e3
    torch.set_num_threads(1), gridpp.set_omp_threads(1)
    ds, obs = globe(33, 1.5, 4000)
    truth, ds, y = ds.isel(member=0), ds.isel(member=slice(1, None)), obs.values.isel(time=0)
    lon, lat = np.meshgrid(ds.lon, ds.lat)
    seen = obs.operator(ds).a.transpose("station", "member").values
    background, places = ds.a.transpose(..., "member").values, obs.to_dataframe()

    def theirs():
        points = gridpp.Points(places.lat.values, places.lon.values)
        # Barnes's Gaussian of this length has the curvature of Gaspari and Cohn's taper.
        structure, errors = gridpp.BarnesStructure(radius * 0.3**0.5), np.full(len(seen), 0.5)
        given = background, points, y.a.values, errors, seen, structure, 50
        return gridpp.optimal_interpolation_ensi(gridpp.Grid(lat, lon), *given)

    def ours():
        run = xda.assimilate(ds, obs, method=LETKF(f"{radius} m"), qc=False, progress=False)
        return run.a.squeeze().transpose(..., "member").values

    cells, times = [], []
    for analyse in (ours, theirs):
        found = ds.a.transpose(..., "member").copy(data=analyse())
        times.append(best(analyse, 2))
        cells.append(f"{times[-1]:.2f} s, RMSE {float(found.xda.skill(truth.a)):.3f}")
    row("LETKF on a 1.5° globe", f"gridpp {gridpp.version()}", *cells, f"{times[1] / times[0]:.1f}")
    torch.set_num_threads(threads)


def in_both(*arguments):
    """Run Python on this release and then the first; yield a folder, the output and the seconds.

    In the `arguments`, {} stands for the release's own clone.
    """
    root = Path(__file__).parents[1]
    old = subprocess.check_output(["git", "archive", FIRST, "xda", "benchmarks"], cwd=root)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(old)) as archive:
            archive.extractall(Path(folder, FIRST), filter="data")
        for source in (root, Path(folder, FIRST)):
            compileall.compile_dir(source / "xda", quiet=1)
            command = [sys.executable, *(own.format(source) for own in arguments)]
            options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(source)}, "text": True}
            with stopwatch() as watch:
                printed = subprocess.check_output(command, **options)
            yield Path(folder), printed, watch.seconds


def beside_first(work, found):
    """A row from the seconds of both releases, each with a remark."""
    cells = [f"{seconds:.1f} s, {remark}" for seconds, remark in found]
    row(work, f"commit {FIRST}", *cells, f"{found[1][0] / found[0][0]:.1f}")


def demo(args):
    found, truth = [], xda.tutorial.load().truth
    for folder, _, seconds in in_both("-m", "xda", "demo", "--force", "--quiet"):
        run = xr.load_dataset(folder / "posterior.nc").isel(time=slice(15, None))
        crps = run.xda.crps(truth, fair=False, dim=...).v
        found.append((seconds, f"CRPS of v {float(crps):.3f}"))
    beside_first("`xda demo`", found)


def time_and_memory(work, pattern, *arguments):
    found = [re.search(pattern, printed, re.S) for _, printed, _ in in_both(*arguments)]
    beside_first(work, [(float(own[1]), own[2]) for own in found])


def letkf(args):
    pattern = r"([\d.]+) s and ([\d.]+ GB)"
    time_and_memory("LETKF on a 1° globe", pattern, "{}/benchmarks/costs.py", "letkf")


def gencast(args):
    pattern = r"products ([\d.]+) s.* ([\d.]+ GB)"
    time_and_memory("GenCast Mini, one guided call", pattern, "{}/benchmarks/gencast.py", "mini")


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
    ratio = f"{times[name] / own:.1f}; extra memory {extra:.0%} of the input"
    row("Fair CRPS, 64 × 8 × 181 × 360", name, f"{own:.2f} s", f"{times[name]:.2f} s", ratio)


def main():
    parts = {
        part.__name__: part for part in (mmps, runs, dapper, gridpp, letkf, demo, gencast, crps)
    }
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--dapper", help="the Python of an environment that has DAPPER")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)
    header("Work", "Peer", "xda", "Peer's", "Times faster")
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
