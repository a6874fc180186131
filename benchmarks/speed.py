"""Speed beside the peers, as ratios within one run. Nothing else may run meanwhile.

    XDA_DATA=... python benchmarks/speed.py [part ...] [--dapper PATH_TO_ITS_PYTHON]

It needs the extra [benchmarks], and `pip install --no-deps azula==0.11.1`. DAPPER 1.7.1 needs an
environment of its own.
"""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from _common import best, header, parts_parser, row, stopwatch

import xda
from xda.filters import FAAPF, LETKF, Proposal


def mmps(args):
    """One guided call of the denoiser, at the first step of the Navier-Stokes case."""
    from _peers import with_proposal

    class Timed(Proposal):
        def sample(self, transition, obs, step, noise):
            plain = replace(transition, covariance=None)
            for iterations in (1, 2):
                time_mmps(plain, obs, step, noise.like(plain.mean), iterations)
            return step.dynamics.to_state(plain.mean)

    ds, obs, _ = xda.tutorial.load("navier_stokes", steps=1)
    xda.assimilate(ds, obs, method=with_proposal(FAAPF(ancestors="resample"), Timed), seed=0)


def time_mmps(transition, obs, step, z, iterations):
    from _peers import azula_mmps

    from xda.diffusion import MMPS, Solve
    from xda.filters.guided._measurement import measurement

    t = torch.tensor(0.3)
    theirs = azula_mmps(transition, obs, iterations)
    sigma = float(theirs.schedule(t)[1])
    solve = Solve(iterations=iterations, safeguard=False)
    ours = MMPS(transition, measurement(obs, transition, step), solve)
    expected = theirs(z.flatten(1), t).mean
    torch.testing.assert_close(ours(z, sigma).flatten(1), expected, atol=0.02, rtol=0.02)

    @torch.enable_grad()
    def bare():
        x = z.detach().requires_grad_()
        clean = transition.denoiser(x, sigma, transition.condition)
        for _ in range(iterations):
            torch.autograd.grad(clean, x, z, retain_graph=True)

    calls = (lambda: ours(z, sigma), lambda: theirs(z.flatten(1), t), bare)
    seconds, peer, floor = np.min([[best(call, 1) for call in calls] for _ in range(8)], 0)
    work = f"One MMPS step, {iterations} iteration{'s' if iterations > 1 else ''}"
    ratio = f"{peer / seconds:.2f}; {seconds / floor - 1:+.0%} on the bare passes"
    row(work, "azula 0.11", f"{seconds:.3f} s", f"{peer:.3f} s", ratio)


def runs(args):
    """Whole runs of FA-APF, beside the paper's recipe on azula."""
    from _peers import azula_recipe

    cases = {  # steps, the recipe's noise levels, and xda's filter
        "Lorenz-63": ("lorenz63", 100, 64, FAAPF()),
        "Europe": ("europe", 12, 32, FAAPF()),
        # Its default has five levels, and then a far lower CRPS than the recipe's.
        "Navier-Stokes": ("navier_stokes", 3, 32, FAAPF(steps=4)),
    }
    options = {"qc": False, "seed": 0, "progress": False}
    for method in (None, azula_recipe(2)):  # imports
        xda.assimilate(*xda.tutorial.load("lorenz63", steps=1)[:2], method=method, **options)
    for name, (case, steps, levels, ours) in cases.items():
        ds, obs, truth = xda.tutorial.load(case, steps=steps)
        times = []
        cells = []
        for method in (ours, azula_recipe(levels)):
            with stopwatch() as watch:
                run = xda.assimilate(ds, obs, method=method, **options)
            score = float(run.xda.crps(truth, dim=...).to_dataarray()[0])
            times.append(watch.seconds)
            cells.append(f"{watch.seconds:.1f} s, CRPS {score:.3g}")
        ratio = f"{times[1] / times[0]:.1f}"
        row(f"A whole run: {name}", "the paper's recipe on azula", *cells, ratio)


def dapper(args):
    """The EnKF and the LETKF on Lorenz-96."""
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
        ours = f"{watch.seconds:.2f} s, RMSE {float(run.xda.skill(truth).state[400:].mean()):.2f}"
        theirs = f"{peer:.2f} s, RMSE {error:.2f}"
        row(f"Lorenz-96, {name}", "DAPPER 1.7.1", ours, theirs, f"{peer / watch.seconds:.1f}")


def gridpp(args):
    """One analysis of a 1.5° globe, on one thread. The truth is drawn as the members are."""
    import gridpp
    from costs import globe

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    gridpp.set_omp_threads(1)
    radius = 600e3
    ds, obs = globe(33, 1.5, 4000)
    truth = ds.isel(member=0)
    ds = ds.isel(member=slice(1, None))
    lon, lat = np.meshgrid(ds.lon, ds.lat)
    y = obs.values.isel(time=0).a.values
    seen = obs.operator(ds).a.transpose("station", "member").values
    background = ds.a.transpose(..., "member")
    places = obs.to_dataframe()

    def theirs():
        points = gridpp.Points(places.lat.values, places.lon.values)
        # Barnes's Gaussian of this length has the curvature of Gaspari and Cohn's taper.
        structure = gridpp.BarnesStructure(radius * 0.3**0.5)
        errors = np.full(len(seen), 0.5)
        return gridpp.optimal_interpolation_ensi(
            gridpp.Grid(lat, lon), background.values, points, y, errors, seen, structure, 50
        )

    def ours():
        run = xda.assimilate(ds, obs, method=LETKF(f"{radius} m"), qc=False, progress=False)
        return run.a.squeeze().transpose(..., "member").values

    times = []
    cells = []
    for analyse in (ours, theirs):
        analysis = background.copy(data=analyse())
        times.append(best(analyse, 2))
        cells.append(f"{times[-1]:.2f} s, RMSE {float(analysis.xda.skill(truth.a)):.3f}")
    row("LETKF on a 1.5° globe", f"gridpp {gridpp.version()}", *cells, f"{times[1] / times[0]:.1f}")
    torch.set_num_threads(threads)


def crps(args):
    """The CRPS of a large ensemble, beside the fastest of three peers."""
    import properscoring
    import scores.probability
    import scoringrules

    values = np.random.default_rng(0).standard_normal((65, 8, 181, 360), np.float32)
    full = xr.DataArray(
        values, {"lat": np.arange(-90, 91), "lon": np.arange(360)}, ("member", "time", "lat", "lon")
    )
    ds = full[1:]
    truth = full[0]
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
    fastest = min(times, key=times.get)
    seconds = best(lambda: ds.xda.crps(truth))
    tracemalloc.start()
    ds.xda.crps(truth)
    extra = tracemalloc.get_traced_memory()[1] / ds.nbytes
    tracemalloc.stop()
    ratio = f"{times[fastest] / seconds:.1f}; extra memory {extra:.0%} of the input"
    cells = f"{seconds:.2f} s", f"{times[fastest]:.2f} s"
    row("Fair CRPS, 64 × 8 × 181 × 360", fastest, *cells, ratio)


def main():
    parts = {part.__name__: part for part in (mmps, runs, dapper, gridpp, crps)}
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--dapper", help="the Python of an environment that has DAPPER")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)
    header("Work", "Peer", "xda", "Peer's", "Times faster")
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
