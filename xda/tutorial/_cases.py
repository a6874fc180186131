"""The tutorial's cases, by name."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import xarray as xr

from xda.driver import ensemble
from xda.observations import Observations
from xda.support import one_of, whole
from xda.tutorial import _europe, _twins


class _Case(NamedTuple):
    source: Callable[[int, int], tuple[xr.Dataset, Observations]]  # from the steps and a seed
    emulator: str
    members: int  # by default, as are the steps
    steps: int


_CASES = {
    "atmosphere": _Case(partial(_twins.simulated, "atmosphere"), "atmosphere", 24, 30),
    "europe": _Case(_europe.winter, "europe_daily", 32, 89),
    "lorenz63": _Case(partial(_twins.simulated, "lorenz63"), "lorenz63", 64, 50),
    "navier_stokes": _Case(partial(_twins.simulated, "navier_stokes"), "navier_stokes", 16, 10),
}


class Twin(NamedTuple):
    """A first ensemble, observations, and the truth to score against: simulated, or a reanalysis.

    Example:
        >>> case = xda.tutorial.load("lorenz63", members=10, steps=3)
        >>> case.ds.sizes["member"], case.truth.sizes["time"]
        (10, 4)
    """

    ds: xr.Dataset
    obs: Observations
    truth: xr.Dataset


def load(
    case: str = "atmosphere", *, members: int | None = None, steps: int | None = None, seed: int = 0
) -> Twin:
    """A case for `xda.assimilate(ds, obs)`, as `xda demo` runs it.

    The members all start at the truth, and name the bundled emulator of the case as their model.

    Args:
        case: "europe" is real: the pressure that 30 French stations reported each noon of January
            to March 2009, with an error of 60 Pa, and ERA-Interim as the truth. Its files, 14 MB,
            are downloaded once: see `fetch`. The others are simulated: "atmosphere" (temperature
            at every fourth point each way, with an error of 0.2 K), "lorenz63" (x and z, error
            0.25) and "navier_stokes" (32 × 32 block means, error 0.1).
        members: by default 32, 24, 64 and 16, in that order.
        steps: by default 89, 30, 50 and 10. Europe has reports for 729 days.
        seed: of a simulated truth and its observations.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """
    one_of("case", case, _CASES)
    chosen = _CASES[case]
    members = whole("members", chosen.members if members is None else members)
    steps = whole("steps", chosen.steps if steps is None else steps)
    truth, obs = chosen.source(steps, whole("seed", seed, 0))
    ds = ensemble(truth.isel(time=0), members).assign_attrs(xda_model=chosen.emulator)
    return Twin(ds, obs, truth)
