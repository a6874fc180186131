"""What the simulators share."""

import math
from collections.abc import Callable

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Noise
from xda.models import Context, NumericalModel, StepLength, StepTime
from xda.support import check_room, limited, positive


class System(NumericalModel):
    """A simulator: a model that can also make its own states.

    Example:
        >>> system = xda.systems.Lorenz96()
        >>> truth = system.simulate(3, seed=0)
        >>> again = xda.forecast(xda.ensemble(truth.isel(time=0), 1), system, steps=3)
        >>> bool(again.xda.skill(truth, dim=...).state < 1e-4)
        True
    """

    _spin_up = 20  # steps that take a random state to the attractor

    def __init__(self, template: xr.Dataset, dt: StepLength, noise: object = None) -> None:
        super().__init__(Layout.of(template), dt, noise)
        self.amend_traits(title=f"simulator {type(self).__name__}")

    def _random(self, noise: Noise) -> np.ndarray:
        """States (member, channel, *grid) to spin up from."""
        raise NotImplementedError

    def simulate(
        self, steps: int, *, members: int | None = None, seed: int | None = None
    ) -> xr.Dataset:
        """A run of `steps` steps from a random state on the attractor.

        The result has `steps + 1` times, and with `members` that many independent trajectories.
        """
        count = 1 if members is None else limited("members", members)
        steps = limited("simulated steps", steps, 0)
        what = f"{steps:,} steps of {count:,} members"
        check_room((steps + 1) * count * self.traits.layout.nbytes, what, "simulate fewer")
        noise = Noise.seeded(seed, "simulate", count, torch.device("cpu"))
        origin = np.datetime64("2000-01-01", "ns") if self.traits.dated else 0.0
        offsets = np.arange(-self._spin_up, steps + 1) * self.traits.dt
        times = cf.shifted(origin, offsets)
        out = np.empty((steps + 1, count, self.traits.layout.size), self.traits.layout.dtype)
        x = torch.from_numpy(self._random(noise.at("start")).astype(out.dtype))
        for k in range(1, len(times)):
            time = StepTime(times[k], times[k - 1], offsets[k], "")
            x = type(self).step(self, x[:, None], Context(time, noise.at(k)))
            if k >= self._spin_up:
                out[k - self._spin_up] = x.flatten(1).numpy()
        coords = {"time": times[self._spin_up :], "member": np.arange(count)}
        ds = self.traits.layout.unpack(out, ["time", "member"], **coords)
        return ds.isel(member=0, drop=True) if members is None else ds


def count_substeps(dt: float, longest: float) -> int:
    """The fewest equal parts of `dt` that are no longer than `longest`."""
    return math.ceil(dt / positive("substep", longest) - 1e-9)


def runge_kutta(
    tendency: Callable[[np.ndarray], np.ndarray], x: np.ndarray, h: float
) -> np.ndarray:
    """One classical fourth-order step of dx/dt = tendency(x)."""
    a = tendency(x)
    b = tendency(x + h / 2 * a)
    c = tendency(x + h / 2 * b)
    return x + h / 6 * (a + 2 * (b + c) + tendency(x + h * c))
