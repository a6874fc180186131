"""Twin experiments: a simulated truth, and observations drawn from it."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xda.observations import Observations
from xda.operators import Coarsen, Orbit, SatelliteBands, Stations, Subsample
from xda.support import one_of
from xda.systems import Atmosphere, Lorenz63, NavierStokes, System

# Each case names its stream of errors, so that the manual's figures hold whatever its labels are.
_TWINS: dict[str, tuple[Callable[[], System], Callable[[xr.Dataset, int], Observations]]] = {
    "atmosphere": (Atmosphere, lambda truth, seed: observe_globe(truth, seed=seed)[0]),
    "lorenz63": (
        Lorenz63,
        lambda truth, seed: Subsample(component=2).observe(truth, 0.25, seed, stream=0),
    ),
    "navier_stokes": (
        NavierStokes,
        lambda truth, seed: Coarsen(x=4, y=4).observe(truth, 0.1, seed, stream=0),
    ),
}


def simulated(case: str, steps: int, seed: int) -> tuple[xr.Dataset, Observations]:
    """A truth, and observations of it after its first time."""
    system, observe = _TWINS[case]
    truth = system().simulate(steps, seed=seed + 1)  # the emulators were trained on the seed 0
    return truth, observe(truth.isel(time=slice(1, None)), seed)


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

    Example:
        >>> truth = xda.systems.Atmosphere().simulate(1, seed=1)
        >>> stations, satellite = xda.tutorial.observe_globe(truth, "stations", seed=0)
        >>> stations.variables, satellite.variables
        (['t', 'z'], ['t'])
    """
    one_of("system", system, ("subsampled", "coarsened", "stations"))
    if system != "stations":
        blocks = Subsample if system == "subsampled" else Coarsen
        return [blocks(variables=temperature, lat=4, lon=4).observe(truth, "0.2 K", seed, stream=0)]
    surface = surface or {temperature: "0.3 K", "z": "5 m"}
    bands = SatelliteBands(temperature, orbit=Orbit(window="101 min", swath="1200 km"))
    return [
        Stations(*_land_stations(150), list(surface)).observe(truth, surface, seed, stream=0),
        bands.observe(truth, "0.5 K", None if seed is None else seed + 2**32, stream=0),
    ]


def _land_stations(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed random places on land, outside Antarctica."""
    from xda.plot import coastlines

    lines = coastlines(fine=False)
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
