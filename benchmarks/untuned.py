"""xda with no settings, beside published figures and a search of the LETKF's settings.

    python benchmarks/untuned.py [published] [strangers] [--seeds 4]

Each run starts near the truth, and its first quarter is not scored. The score is the RMSE of the
mean, averaged over time. Each run's scores are kept in the output folder.
"""

import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from _common import cached, header, parts_parser, row, tuned, with_error
from _strangers import STRANGERS

import xda
from xda.filters import LETKF
from xda.operators import Subsample
from xda.systems import Lorenz63, Lorenz96, System

TUNING, BLIND = 700, 9100  # the seed of the search's truth, and the first of those that are scored


class Deterministic63(Lorenz63):
    """Without noise, by fourth-order Runge-Kutta at 0.01."""

    def advance(self, x, time, noise):
        def tendency(state):
            a, b, c = state.T
            return np.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1)

        for _ in range(25):
            first = tendency(x)
            second = tendency(x + 0.005 * first)
            third = tendency(x + 0.005 * second)
            x = x + 0.01 / 6 * (first + 2 * (second + third) + tendency(x + 0.01 * third))
        return x


class Noisy96(Lorenz96):
    """Each step of 0.1 adds noise of deviation 0.05, whose spectrum falls as (1 + k²)⁻²."""

    def __init__(self):
        super().__init__(dt=0.1)
        spectrum = (1 + (2 * np.pi * np.fft.fftfreq(40)) ** 2) ** -2
        self.spectrum = (0.05**2 * spectrum / spectrum.mean())[:21]

    def advance(self, x, time, noise):
        kick = np.fft.irfft(np.fft.rfft(noise.array(x.shape[1:])) * self.spectrum**0.5)
        return super().advance(x, time, noise) + kick

    def denoise(self, noisy, sigma, previous):
        spectrum = torch.tensor(self.spectrum).float()
        mean = torch.from_numpy(Lorenz96.advance(self, previous.numpy(), None, None))
        share = spectrum / (spectrum + sigma[:, None, None] ** 2)
        return mean + torch.fft.irfft(torch.fft.rfft(noisy - mean) * share)

    def wrapped(self):
        """The same model, known to xda only by its exact denoiser."""
        return xda.models.from_denoiser(self.denoise, self.template, 0.1)


class Case(NamedTuple):
    """A twin experiment, and the figure of a filter that was tuned by hand."""

    members: int
    published: str
    system: type[System] | partial = Lorenz96
    steps: int = 2000
    operator: object = Subsample(x=1)
    error: float = 1.0
    stated: float | None = None
    method: str | None = None


CASES = {
    "Lorenz-96, 7 members": Case(7, "0.22"),
    "24 members": Case(24, "0.18"),
    '24 members, `method="enkf"`': Case(24, "", method="enkf"),
    "7 members, the error stated twice too large": Case(7, "", stated=2.0),
    "7 members, the error stated at half its size": Case(7, "", stated=0.5),
    "Reports every 0.2, 20 members": Case(20, "0.31", partial(Lorenz96, dt=0.2), 800),
    "Reports every 0.6, 25 members": Case(25, "0.46", partial(Lorenz96, dt=0.6), 400),
    "Lorenz-63, every 0.25, 10 members": Case(
        10, "0.31", partial(Deterministic63, dt=0.25), 1500, Subsample(component=1), 2**0.5
    ),
    "Lorenz-96 as a wrapped exact denoiser, 8 members": Case(8, "", Noisy96, 600, Subsample(x=2)),
}


def scores(model, truth, operator, error, members, seed, /, **options):
    """RMSE, SSR and the model's runs for each step, over all variables."""
    ds, generator = xda.ensemble(truth.isel(time=0), members), np.random.default_rng(seed)
    for name in ds:
        ds[name] = ds[name] + 0.1 * error * generator.standard_normal(ds[name].shape)
    obs = operator.observe(truth.isel(time=slice(1, None)), error, seed, stream=0)
    run = xda.assimilate(ds, obs, model, seed=seed, progress=False, **options)
    run = run.isel(time=slice(run.sizes["time"] // 4, None))
    found, true = (states.to_dataarray("field") for states in (run, truth))
    skill = found.xda.skill(true, dim=set(found.dims) - {"time", "member"}).mean()
    runs = 1 + run.outer_loops.mean() if "outer_loops" in run.coords else 1
    return [float(skill), float(found.xda.ssr(true, dim=...)), float(runs)]


def cells(name, compute, seeds):
    rmse, ssr, runs = np.transpose(
        [cached(f"untuned {name} {k}", partial(compute, k)) for k in seeds]
    )
    return with_error(rmse, 3), with_error(ssr, 2), f"{runs.mean():.1f}"


def published(seeds):
    def compute(case, seed):
        system = case.system()
        model = system.wrapped() if isinstance(system, Noisy96) else system
        twin = system.simulate(case.steps, seed=seed), case.operator, case.error, case.members
        return scores(model, *twin, seed, method=case.method, error=case.stated)

    header("Case", "RMSE", "SSR", "Model runs", "Published")
    for name, case in CASES.items():
        row(name, *cells(name, partial(compute, case), seeds), case.published)


@cache
def stranger_truth(name, seed):
    case = STRANGERS[name](seed)
    steps = case.spin_up + case.steps
    run = xda.forecast(xda.ensemble(case.first, 1), case.model, steps=steps, progress=False)
    return case, run.xda.drop_diagnostics().isel(
        member=0, time=slice(-case.steps - 1, None), drop=True
    )


def stranger_scores(name, seed, **options):
    case, truth = stranger_truth(name, seed)
    return scores(case.model, truth, case.operator, case.error, case.members, seed, **options)


def searched(radius, inflation, rotate):
    """The textbook LETKF, which learns nothing."""
    method = LETKF(radius, inflation=inflation, rotate=bool(rotate), outer_loops=0)
    return {"method": method, "learn_errors": False}


def strangers(seeds):
    header("System", "Filter", "RMSE", "SSR", "Model runs")
    for name in STRANGERS:
        best = tuned(
            f"untuned search {name}",
            lambda name=name, **settings: stranger_scores(name, TUNING, **searched(**settings))[0],
            radius=stranger_truth(name, TUNING)[0].radii,
            inflation=[0.99, 1.0, 1.01, 1.02, 1.04, 1.06, 1.09, 1.13, 1.2, 1.3],
            rotate=[0, 1],
        )
        row(name, "No settings", *cells(name, partial(stranger_scores, name), seeds))
        compute = partial(stranger_scores, name, **searched(**best))
        row("", f"Searched: {best}", *cells(f"{name} {best}", compute, seeds))


def main():
    parts = {"published": published, "strangers": strangers}
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.XdaWarning)  # the search tries settings that lose the truth
    warnings.filterwarnings("ignore", "Explicitly requested dtype")  # pyqg-jax, in single precision
    for name in args.parts or parts:
        parts[name](range(BLIND, BLIND + args.seeds))


if __name__ == "__main__":
    main()
