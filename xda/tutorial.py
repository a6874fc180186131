"""Ready twin experiments that need no download."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.driver import ensemble
from xda.observations import Observations
from xda.operators import Coarsen, Orbit, SatelliteBands, Stations, Subsample
from xda.support import one_of, whole
from xda.systems import Atmosphere, Lorenz63, NavierStokes

__all__ = ["Twin", "load", "observe_globe"]

_CASES = {  # the simulator, and the usual members and steps
    "atmosphere": (Atmosphere, 24, 30),
    "lorenz63": (Lorenz63, 64, 50),
    "navier_stokes": (NavierStokes, 16, 10),
}


class Twin(NamedTuple):
    """A first ensemble, observations, and the simulated truth that both come from."""

    ds: xr.Dataset
    obs: Observations
    truth: xr.Dataset


def load(
    case: str = "atmosphere", *, members: int | None = None, steps: int | None = None, seed: int = 0
) -> Twin:
    """A twin experiment for `xda.assimilate(ds, obs)`; the first is that of `xda demo`.

    The members all start at the truth, and name the bundled emulator of the case as their model.

    Args:
        case: "atmosphere" (temperature at every fourth point each way, with an error of 0.2 K),
            "lorenz63" (x and z, error 0.25) or "navier_stokes" (32 × 32 block means, error 0.1).
        members: by default 24, 64 and 16.
        steps: by default 30, 50 and 10.
        seed: of the truth and the observations.
    """
    one_of("case", case, _CASES)
    system, usual_members, usual_steps = _CASES[case]
    # The emulators were trained on the seed 0, which no truth may share.
    steps = whole("steps", usual_steps if steps is None else steps)
    truth = system().simulate(steps, seed=whole("seed", seed, 0) + 1)
    later = truth.isel(time=slice(1, None))
    if case == "atmosphere":
        (obs,) = observe_globe(later, "subsampled", seed=seed)
    elif case == "lorenz63":
        obs = Subsample(component=2).observe(later, 0.25, seed)
    else:
        obs = Coarsen(x=4, y=4).observe(later, 0.1, seed)
    ds = ensemble(truth.isel(time=0), usual_members if members is None else members)
    return Twin(ds.assign_attrs(xda_model=case), obs, truth)


def observe_globe(
    truth: xr.Dataset,
    system: str = "subsampled",
    *,
    temperature: str = "t",
    surface: dict[str, str] | None = None,
    seed: int | None = None,
) -> list[Observations]:
    """Observe a global truth as Savary, Rozet and Louppe (2026) do.

    Args:
        truth: states over time.
        system: "subsampled" (temperature at every fourth point each way, error 0.2 K), "coarsened"
            (its means over 4 × 4 points, likewise), or "stations" (150 on land, and temperature in
            the moving bands of a polar satellite, error 0.5 K).
        temperature: the name of that variable.
        surface: what the stations measure, with its error. By default temperature and height.
        seed: of the errors.
    """
    one_of("system", system, ("subsampled", "coarsened", "stations"))
    if system != "stations":
        blocks = Subsample if system == "subsampled" else Coarsen
        return [blocks(variables=temperature, lat=4, lon=4).observe(truth, "0.2 K", seed)]
    surface = surface or {temperature: "0.3 K", "z": "5 m"}
    bands = SatelliteBands(temperature, orbit=Orbit(window="101 min", swath="1200 km"))
    return [
        Stations(*_land_stations(150), list(surface)).observe(truth, surface, seed),
        bands.observe(truth, "0.5 K", None if seed is None else seed + 2**32),
    ]


def _land_stations(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed random places on land, outside Antarctica."""
    from xda.plot import coastlines

    lines = [
        np.array(part.coords)
        for line in coastlines(fine=False).geometries()
        for part in getattr(line, "geoms", [line])
    ]
    x0, y0 = np.concatenate([line[:-1] for line in lines]).T
    x1, y1 = np.concatenate([line[1:] for line in lines]).T
    generator = np.random.default_rng(0)
    lon = generator.uniform(-180, 180, (6 * count, 1))
    lat = np.degrees(np.arcsin(generator.uniform(-0.85, 1, lon.shape)))
    # A place is on land if its meridian crosses an odd number of coasts to the north of it.
    spans = (x0 <= lon) != (x1 <= lon)
    north = y0 + (y1 - y0) * (lon - x0) / np.where(x0 == x1, 1, x1 - x0) > lat
    land = np.flatnonzero((spans & north).sum(1) % 2)[:count]
    return lon[land, 0], lat[land, 0]
