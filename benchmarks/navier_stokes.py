"""The Navier-Stokes table of Savary, Rozet and Louppe, with LETKF and optimal interpolation added.

    python benchmarks/navier_stokes.py [--methods faapf letkf] [--operators coarse] [--sizes 32]

Every filter runs the bundled emulator from the true state. The first four steps are not scored, as
they would flatter a short run. It takes many hours. Each run's scores are kept in the output
folder, so the same command resumes, and parts of the table may run side by side.
"""

import argparse
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
from _baselines import TemperedLETKF
from _common import cached, header, row, tuned, with_error

import xda
from xda.operators import Coarsen, Subsample

ERROR, SKIP, MEMBERS, STEPS, RUNS = 0.1, 4, 32, 20, 5
TUNING, BLIND = 77, 58_300  # the seed of a truth, and the first of some more
OPERATORS = {"coarse": Coarsen, "sparse": Subsample}
METHODS = {"faapf": "FA-APF", "letkf": "LETKF", "interpolation": "Optimal interpolation"}
PAPER = {  # BPF, FlowDAS and FA-APF, with 128 members
    ("coarse", 8): "3.02, 2.78, 2.39",
    ("coarse", 16): "2.88, 0.74, 0.63",
    ("coarse", 32): "2.80, 0.19, 0.14",
    ("sparse", 8): "2.96, 3.08, 2.30",
    ("sparse", 16): "2.91, 1.90, 1.12",
    ("sparse", 32): "2.88, 0.20, 0.13",
}
CHOICES = {  # of the LETKF's search; the domain's side is 2π
    "radius": [0.09, 0.13, 0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0],
    "tempering": [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0],
    "inflation": [0.9, 1.0, 1.1, 1.2, 1.35, 1.5, 1.7],
    "relaxation": [0.0, 0.3, 0.6, 0.9],
}
FROZEN = {  # the best that it found on the tuning truth
    ("coarse", 8): (1.4, 0.1, 1.1, 0.0),
    ("coarse", 16): (1.0, 0.3, 1.2, 0.0),
    ("coarse", 32): (0.35, 0.3, 1.35, 0.0),
    ("sparse", 8): (2.8, 0.003, 1.0, 0.0),
    ("sparse", 16): (1.0, 0.03, 1.0, 0.0),
    ("sparse", 32): (0.5, 0.1, 1.2, 0.0),
}


def optimal_interpolation(obs, spectrum, kind):
    """The best linear estimate from one time's observations, for a stationary spectrum."""
    y = obs.values.vorticity.values
    stride = 128 // y.shape[-1]
    footprint, spread = np.zeros((128, 128)), np.zeros((len(y), 128, 128))
    width = stride if kind == "coarse" else 1
    footprint[:width, :width] = 1 / width**2
    response = np.fft.fft2(footprint)
    covariance = np.fft.ifft2(spectrum * abs(response) ** 2).real[::stride, ::stride]
    weights = np.fft.fft2(y) / (np.fft.fft2(covariance) + ERROR**2)
    spread[:, ::stride, ::stride] = np.fft.ifft2(weights).real
    return np.fft.ifft2(np.fft.fft2(spread) * response * spectrum).real


@cache
def true_run(seed, steps):
    return xda.systems.NavierStokes().simulate(steps, seed=seed)


@cache
def climate_spectrum():
    climate = xda.systems.NavierStokes().simulate(200, members=2, seed=1).vorticity
    return (abs(np.fft.fft2(climate, norm="ortho")) ** 2).mean((0, 1))


def scores(method, kind, size, seed, steps=STEPS, members=MEMBERS):
    """Skill, SSR and CRPS on the truth of that seed."""
    truth = true_run(seed, steps)
    later = truth.isel(time=slice(1, None))
    obs = OPERATORS[kind](x=128 // size, y=128 // size).observe(later, ERROR, seed, stream=0)
    if method == "interpolation":
        found = later.copy(data={"vorticity": optimal_interpolation(obs, climate_spectrum(), kind)})
        return [float(xda.ensemble(found, 1).xda.skill(truth).vorticity[SKIP:].mean())]
    ds, options = xda.ensemble(truth.isel(time=0), members), {"seed": seed, "progress": False}
    run = xda.assimilate(ds, obs, "navier_stokes", method=method, **options).vorticity[SKIP:].xda
    own = run.skill(truth).mean(), run.ssr(truth, dim=...), run.crps(truth, fair=False, dim=...)
    return [float(score) for score in own]


def best_letkf(kind, size, tune):
    def loss(**settings):
        return scores(TemperedLETKF(**settings), kind, size, TUNING)[2]

    settings = dict(zip(CHOICES, FROZEN[kind, size], strict=True))
    if tune:
        settings = tuned(f"flow letkf {kind} {size}", loss, settings, **CHOICES)
        print(f"LETKF, {kind} {size}²: {settings}")
    return TemperedLETKF(**settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), help="or bpf, or flowdas")
    parser.add_argument("--operators", nargs="+", default=list(OPERATORS), choices=OPERATORS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[8, 16, 32], choices=[8, 16, 32])
    sizes = {"members": MEMBERS, "steps": STEPS, "runs": RUNS, "seed": BLIND}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    letkf = parser.add_mutually_exclusive_group()
    letkf.add_argument("--untuned", action="store_true", help="leave the LETKF its defaults")
    letkf.add_argument("--tune", action="store_true", help="search on from its frozen settings")
    args = parser.parse_args()
    label = " ".join(f"{name}={getattr(args, name)}" for name in sizes if name != "runs")
    warnings.simplefilter("ignore", xda.EnsembleWarning)  # BPF collapses, as the paper shows
    header("Operator", "Size", "Method", "Skill", "SSR", "CRPS", "Paper: BPF, FlowDAS, FA-APF")
    for kind, size, name in product(args.operators, args.sizes, args.methods):
        method = best_letkf(kind, size, args.tune) if name == "letkf" and not args.untuned else name
        run = partial(scores, method, kind, size, steps=args.steps, members=args.members)
        title = f"flow {kind} {size} {method} {label}"
        found = [cached(f"{title} {k}", partial(run, args.seed + k)) for k in range(args.runs)]
        cells = [with_error(own, n) for own, n in zip(np.transpose(found), (3, 2, 3), strict=False)]
        cells += [""] * (3 - len(cells))
        row(kind, f"{size}²", METHODS.get(name, name), *cells, PAPER[kind, size])


if __name__ == "__main__":
    main()
