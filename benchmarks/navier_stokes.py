"""The Navier-Stokes table of Savary, Rozet and Louppe, with LETKF and optimal interpolation added.

    python benchmarks/navier_stokes.py [--members 16] [--runs 1] [--precision bfloat16]

Every filter runs the bundled emulator from the true state. The first four steps are not scored, as
they would flatter a short run.
"""

import argparse
import warnings

import numpy as np
from _common import header, row

import xda
from xda.operators import Coarsen, Subsample

ERROR, SKIP = 0.1, 4
OPERATORS = {"coarse": Coarsen, "sparse": Subsample}
METHODS = ("bpf", "flowdas", "faapf", "letkf")
PAPER = {  # BPF, FlowDAS and FA-APF, with 128 members
    ("coarse", 8): "3.02, 2.78, 2.39",
    ("coarse", 16): "2.88, 0.74, 0.63",
    ("coarse", 32): "2.80, 0.19, 0.14",
    ("sparse", 8): "2.96, 3.08, 2.30",
    ("sparse", 16): "2.91, 1.90, 1.12",
    ("sparse", 32): "2.88, 0.20, 0.13",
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=16)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--precision", default="float32")
    parser.add_argument("--operators", nargs="+", default=list(OPERATORS), choices=OPERATORS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.EnsembleWarning)  # BPF collapses, as the paper shows
    system = xda.systems.NavierStokes()
    model = xda.load_model("navier_stokes", precision=args.precision)
    truths = system.simulate(args.steps, members=args.runs, seed=2026)
    climate = system.simulate(200, members=2, seed=1).vorticity
    spectrum = (abs(np.fft.fft2(climate, norm="ortho")) ** 2).mean((0, 1))

    methods = ("BPF", "FlowDAS", "FA-APF", "LETKF", "OI")
    header("Operator", "Size", *methods, "SSR of FA-APF", "Paper: BPF, FlowDAS, FA-APF")
    for kind, size in [case for case in PAPER if case[0] in args.operators]:
        found = []
        for seed in range(args.runs):
            truth = truths.isel(member=seed, drop=True)
            ds = xda.ensemble(truth.isel(time=0), args.members)
            later = truth.isel(time=slice(1, None))
            obs = OPERATORS[kind](x=128 // size, y=128 // size).observe(later, ERROR, seed)
            runs = [
                xda.assimilate(ds, obs, model, method=m, seed=seed, progress=False) for m in METHODS
            ]
            linear = later.copy(data={"vorticity": optimal_interpolation(obs, spectrum, kind)})
            runs.append(xda.ensemble(linear, 1))
            runs = [run.isel(time=slice(SKIP, None)) for run in runs]
            scores = [run.xda.skill(truth).mean() for run in runs]
            scores.append(runs[METHODS.index("faapf")].xda.ssr(truth, dim=...))
            found.append([float(score.vorticity) for score in scores])
        row(kind, f"{size}²", *(f"{v:.2f}" for v in np.mean(found, 0)), PAPER[kind, size])


if __name__ == "__main__":
    main()
