"""GenCast's time and memory, with random weights of the released sizes.

    python benchmarks/gencast.py mid | mini [--checkpointing] [--precision bfloat16]

Each size runs in a process of its own, so that the peak memory is its own.
"""

import argparse
import resource
import tempfile
from pathlib import Path

import _random_gencast as random
import torch
from _common import stopwatch

import xda
from xda.filters import FlowDAS

SIZES = {
    "mid": (5, {"splits": 3, "width": 128, "layers": 4, "heads": 4, "hidden": 512, "hops": 4}),
    "mini": (1, {"splits": 4, "width": 512, "layers": 16, "heads": 4, "hidden": 2048, "hops": 16}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=SIZES)
    parser.add_argument("--checkpointing", action="store_true")
    parser.add_argument("--precision", default="float32")
    args = parser.parse_args()
    step, size = SIZES[args.size]
    with tempfile.TemporaryDirectory() as folder:
        random.write(Path(folder), **size)
        options = {"checkpointing": args.checkpointing, "precision": args.precision}
        model = xda.models.GenCast.load(Path(folder) / "checkpoint.npz", folder, **options)
    weather = random.weather(step, frames=3)
    ds = weather.isel(time=[0, 1])
    print(model)

    if args.size == "mid":
        torch.set_num_threads(1)
        noisy = torch.randn(1, 84, ds.sizes["lat"], ds.sizes["lon"], generator=torch.Generator())
        for name, backward in (("forward", False), ("with a vector-Jacobian product", True)):
            times = []
            for _ in range(9):
                with stopwatch() as watch:
                    clean = model.denoise(ds, noisy.requires_grad_(backward), 1.5)
                    if backward:
                        torch.autograd.grad(clean, noisy, noisy.detach())
                times.append(watch.seconds)
            print(f"One core, {name}, from a Dataset: {sorted(times)[4]:.3f} s")
        return

    class OneStep(xda.samplers.Sampler):
        """Times one guided call of the denoiser, in the place of a whole sampler."""

        def run(self, denoiser, levels, noise):
            z = denoiser.start(1.5, noise)
            with stopwatch() as forward:
                denoiser.transition.denoiser(z, 1.5, denoiser.transition.condition)
            with stopwatch() as guided:
                z = denoiser(z, 1.5)
            print(
                f"Forward {forward.seconds:.1f} s; guided, with two products {guided.seconds:.1f} s"
            )
            return z

    obs = xda.tutorial.observe_globe(weather.isel(time=[2]), temperature="temperature", seed=0)
    xda.assimilate(
        xda.ensemble(ds, 1), obs, model, method=FlowDAS(sampler=OneStep()), qc=False, seed=0
    )
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
