"""Other people's denoisers: the network's passes and the CRPS, beside the paper's recipe.

    python benchmarks/wrapped.py [exact] [unet] [lorenz63] [europe] [atmosphere] [--seeds 4]
    python benchmarks/wrapped.py navier_stokes --seeds 2    # hours; only if it is named

A pass is one member's way through the network, forward or backward. All of a run's are counted,
and those of the plan's measurement apart. The recipe runs without quality control, which would cost
it a further unguided draw. The CRPS is the fair one, of the first variable, after the first quarter
of the run. Each run's scores are kept in the output folder.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import _unet
import numpy as np
import torch
import xarray as xr
from _common import cached, header, parts_parser, row, with_error
from untuned import Noisy96

import xda
from xda.filters import FAAPF
from xda.models import Context, Noise, StepTime
from xda.operators import Subsample

BLIND = 400  # the first seed that is scored; settings were chosen on seeds below 10
DAY = 86_400
CHANGE = 3.0  # a stranger scales by a step's change, which is some times the forecast's error


class Counted:
    """A network that counts its passes."""

    def __init__(self, network):
        self.network = network
        self.passes = 0

    def __call__(self, noisy, time, previous):
        result = self.network(noisy, time, previous)
        self.count(result)
        if result.requires_grad:
            result.register_hook(self.count)
        return result

    def count(self, members):
        self.passes += len(members)


class Stranger:
    """A bundled emulator as a bare denoiser of the change, with the date in a last channel."""

    def __init__(self, name):
        self.model = xda.load_model(name)
        self.previous = torch.zeros(0)
        layout = self.model.traits.layout
        scale = CHANGE * self.model.fixed_error().scale.expand(layout.shape)
        self.declared = {
            "dt": self.model.dt,
            "residual": layout.unpack(scale.flatten().numpy(), []),
            "forcings": lambda time: [self.days(time)],
        }

    def days(self, time):
        if not self.model.traits.dated:
            return 0.0
        return (np.datetime64(time) - np.datetime64("1970")) / np.timedelta64(1, "D")

    def __call__(self, noisy, sigma, previous):
        state = previous[:, :-1]
        if not torch.equal(previous, self.previous):  # which saves time, and no pass
            time = StepTime(None, None, DAY * float(previous[0, -1].flatten()[0]), "standard")
            context = Context(time, Noise.seeded(0, "unused", len(state), state.device))
            with torch.no_grad():
                self.transition = self.model.transition(state[:, None], context)
            self.previous = previous
        step = self.transition
        mean = (step.mean - state) / step.scale
        z = step.denoiser(CHANGE * noisy - mean, CHANGE * float(sigma[0]), step.condition)
        return (mean + z) / CHANGE


class Case(NamedTuple):
    """A network with its declaration, a twin experiment for each seed, and any emulator's name."""

    network: Callable
    declared: dict
    twin: Callable[[int], tuple[xr.Dataset, xda.Observations, xr.Dataset]]
    emulator: str | None = None


def ring(simulate, steps, seed):
    """Every other variable is observed with an error of 1."""
    truth = simulate(steps, seed=seed)
    obs = Subsample(x=2).observe(truth.isel(time=slice(1, None)), 1.0, seed)
    return xda.ensemble(truth.isel(time=0), 16), obs, truth


def europe_days(seed, steps=8, members=16):
    """Real reports. Each seed starts on another day."""
    start = 89 * seed % 700
    _, obs, truth = xda.tutorial.load("europe", steps=start + steps)
    truth = truth.isel(time=slice(start, None))
    obs = obs.sel(time=slice(truth.time.values[1], None))
    return xda.ensemble(truth.isel(time=0), members), obs, truth


def bundled(name, twin=None, **size):
    def simulated(seed):
        return xda.tutorial.load(name, seed=seed, **size)

    network = Stranger(name)
    return Case(network, network.declared, twin or simulated, name)


CASES = {
    "exact": lambda: Case(Noisy96().denoise, {"dt": 0.1}, partial(ring, Noisy96().simulate, 40)),
    "unet": lambda: Case(_unet.trained(), _unet.DECLARED, partial(ring, _unet.simulate, 24)),
    "lorenz63": lambda: bundled("lorenz63", members=256),
    "europe": lambda: bundled("europe_daily", europe_days),
    "atmosphere": lambda: bundled("atmosphere", members=8, steps=8),
    "navier_stokes": lambda: bundled("navier_stokes", members=8, steps=8),
}
METHODS = {"default": {}, "recipe": {"method": FAAPF.paper(), "qc": False}}


def scored(run, truth):
    name = next(iter(truth.data_vars))
    late = run[name].isel(time=slice(run.sizes["time"] // 4, None)).xda
    return [float(late.crps(truth, dim=...)), float(late.ssr(truth, dim=...))]


def wrapped(case, seed, method=None, **options):
    """CRPS, SSR, the passes for each member and step, and all passes of the plan."""
    ds, obs, truth = case.twin(seed)
    network = Counted(case.network)
    model = xda.models.from_denoiser(network, ds, **case.declared)
    plan = xda.plan(ds, obs, model, method)
    planning = network.passes
    run = xda.assimilate(ds, obs, model, method=plan, seed=seed, progress=False, **options)
    passes = (network.passes - planning) / (run.sizes["member"] * run.sizes["time"])
    return [*scored(run, truth), passes, planning]


def native(case, seed):
    ds, obs, truth = case.twin(seed)
    return scored(xda.assimilate(ds, obs, case.emulator, seed=seed, progress=False), truth)


def report(name, seeds):
    case = CASES[name]()

    def results(title, compute):
        runs = [cached(f"wrapped {name} {title} {k}", partial(compute, case, k)) for k in seeds]
        return np.transpose(runs)

    def scores(crps, ssr):
        return with_error(
            crps, max(2 - int(np.floor(np.log10(crps.mean()))), 0)
        ), f"{ssr.mean():.2f}"

    for title, options in METHODS.items():
        crps, ssr, passes, planning = results(title, partial(wrapped, **options))
        row(name, title, with_error(passes, 1), *scores(crps, ssr), f"{planning.mean():,.0f}")
    if case.emulator:
        row(name, "not wrapped", "", *scores(*results("native", native)), "")


def main():
    parser = parts_parser(__doc__, CASES)
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)  # the recipe's weights collapse
    header("Denoiser", "Filter", "Passes", "CRPS", "SSR", "Passes of the plan")
    for name in args.parts or [name for name in CASES if name != "navier_stokes"]:
        report(name, range(BLIND, BLIND + args.seeds))


if __name__ == "__main__":
    main()
