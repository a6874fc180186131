"""One table of timings on a GPU. It needs no network and no sample data.

    python benchmarks/gpu.py [--device cuda] [--check] [letkf] [navier_stokes] [gencast]

`make test-gpu` runs it after the tests. With `--device cpu` the sizes are small, and the table
shows only that this script works. `--check` just names the device, or fails if it is not there.
"""

import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import _random_gencast as random
import torch
from _common import header, parts_parser, row, stopwatch
from costs import globe
from gencast import SIZES

import xda
from xda.filters import FlowDAS

CALLS = 3  # the first also loads kernels and plans


def timed(work, device):
    """The seconds of the first call, and the least of the later ones, until the device is idle."""
    seconds = []
    for _ in range(CALLS):
        wait(device)
        with stopwatch() as watch:
            work()
            wait(device)
        seconds.append(watch.seconds)
    return seconds[0], min(seconds[1:])


def wait(device):
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def letkf(device, small):
    members, step, stations = (8, 10, 100) if small else (32, 1, 10_000)
    ds, obs = globe(members, step, stations, variables=5)
    options = {"method": "letkf", "seed": 0, "device": device, "progress": False}
    work = f"LETKF on a {step}° globe: 5 variables, {members} members, {stations:,} stations"
    return work, timed(lambda: xda.assimilate(ds, obs, **options), device)


def navier_stokes(device, small):
    members = 2 if small else 16
    ds, obs, _ = xda.tutorial.load("navier_stokes", members=members, steps=1)
    model = xda.load_model("navier_stokes")
    options = {"seed": 0, "device": device, "progress": False}
    work = f"A step of FA-APF on Navier-Stokes: {members} members"
    return work, timed(lambda: xda.assimilate(ds, obs, model, **options), device)


def gencast(device, small):
    step, size = SIZES["mid" if small else "mini"]
    with tempfile.TemporaryDirectory() as folder:
        random.write(Path(folder), **size)
        model = xda.models.GenCast.load(Path(folder) / "checkpoint.npz", folder, checkpointing=True)
    weather = random.weather(step, frames=3)
    obs = xda.tutorial.observe_globe(weather.isel(time=[2]), temperature="temperature", seed=0)
    seconds = []

    class OneCall(xda.samplers.Sampler):
        """Times a guided call of the denoiser, in the place of a whole sampler."""

        def run(self, denoiser, levels, noise):
            z = denoiser.start(1.5, noise)
            seconds.extend(timed(lambda: denoiser(z, 1.5), device))
            return 0 * z

    ds = xda.ensemble(weather.isel(time=[0, 1]), 1)
    options = {"qc": False, "seed": 0, "device": device, "progress": False}
    xda.assimilate(ds, obs, model, method=FlowDAS(sampler=OneCall()), **options)
    name = "a small GenCast" if small else "GenCast Mini"
    return f"A guided call of {name} at {step}°, with random weights and checkpointing", seconds


def described(device):
    """The device's name. It ends the program if there is no such GPU."""
    if device.type != "cuda":
        return f"{device}, which is NO GPU: these small sizes only show that the script works"
    if (device.index or 0) >= torch.cuda.device_count():
        cause = "finds no such device" if torch.version.cuda else "was built without CUDA"
        sys.exit(
            f"There is no GPU here, so nothing was tested or timed: torch {torch.__version__} in "
            f"{sys.executable} {cause}. Name another Python with `make test-gpu PYTHON=...`, or "
            "try the script itself with `make test-gpu DEVICE=cpu`."
        )
    properties = torch.cuda.get_device_properties(device)
    return f"{properties.name}, {properties.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"


def main():
    parts = {part.__name__: part for part in (letkf, navier_stokes, gencast)}
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    device = args.device
    on_gpu = device.type == "cuda"
    print(f"torch {torch.__version__} on {described(device)}")
    if args.check:
        return
    warnings.simplefilter("ignore", xda.XdaWarning)
    header("Work", "First call", "Later calls", "Peak memory of the GPU")
    failed = []
    for name in args.parts or parts:
        if on_gpu:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats(device)
        try:
            work, seconds = parts[name](device, small=not on_gpu)
        except Exception:  # time on a GPU is dear, so the other rows are still measured
            traceback.print_exc()
            failed.append(name)
            continue
        memory = f"{torch.cuda.max_memory_allocated(device) / 1e9:.1f} GB" if on_gpu else ""
        row(work, *(f"{value:.2f} s" for value in seconds), memory)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
