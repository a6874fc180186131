"""An idealised global atmosphere."""

import math

import numpy as np
import xarray as xr
from scipy import fft

from xda import cf
from xda.diffusion import Noise
from xda.models import StepTime
from xda.support import within
from xda.systems._base import System, runge_kutta

# Lengths are in Earth radii and times in days.
_DEGREES = 22
_SPEED = 1e3 * cf.EARTH_RADIUS / cf.DAY  # m/s in one unit
_ROTATION = 2 * np.pi * 1.00274
_COUPLING = (cf.EARTH_RADIUS / 900) ** 2  # one over the squared deformation radius of a layer
# Time scales, in days.
_RELAXATION = 12.0
_FRICTION = 4.0
_DIFFUSION = 0.5  # at the smallest scale
_SUBSTEPS = 12
_GEOPOTENTIAL = 1e-4 * _SPEED * 1e3 * cf.EARTH_RADIUS  # f₀ ψ in m²/s² for one unit of ψ
_HEIGHT = 5800  # m, about that of 500 hPa in the tropics
_TEMPERATURE = 268  # K, likewise
_LAYERS = np.array([1, -1], "f4")[:, None, None]  # the upper, and the lower
_TROPICS = 0.35  # radians from the equator, over which the balance changes its sign


def _by_order(x: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """Each order's product of x (..., m, a) and its table (m, a, b)."""
    rows = x.reshape(-1, *x.shape[-2:]).swapaxes(0, 1)
    return (rows @ tables).swapaxes(0, 1).reshape(*x.shape[:-1], -1)


class _Synthesis:
    """From coefficients (..., m, l) to a field and its gradient on a grid."""

    def __init__(self, lat: np.ndarray, longitudes: int) -> None:
        plain = cf.legendre(_DEGREES, lat)
        east = 1j * np.arange(_DEGREES)[:, None, None] * plain / np.cos(lat)
        north = (cf.legendre(_DEGREES, lat + 1e-5) - cf.legendre(_DEGREES, lat - 1e-5)) / 2e-5
        self.plain, self.east, self.north = np.array([plain, east, north], np.complex64)
        self.longitudes = longitudes

    def __call__(self, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
        """What one of its tables gives, as (..., latitude, longitude)."""
        waves = _by_order(coefficients, table).swapaxes(-1, -2)
        return fft.irfft(waves, self.longitudes, norm="forward")  # type: ignore[no-any-return]


def _waves(field: np.ndarray) -> np.ndarray:
    """The zonal waves (..., m, latitude) of a field."""
    return fft.rfft(field, norm="forward")[..., :_DEGREES].swapaxes(-1, -2)  # type: ignore[no-any-return]


class Atmosphere(System):
    """A two-layer quasi-geostrophic atmosphere at T21, on a 5° grid, in steps of 12 hours.

    It is idealised: dry, with no land, mountains or seasons. Each layer carries its potential
    vorticity ∇²ψ + f ∓ (ψ₁ − ψ₂)/(900 km)². Cooling toward the poles keeps up a westerly jet in
    each hemisphere, whose instability makes Rossby waves, and random stirring adds to them.

    The state has the winds `u` and `v` at 250 and 750 hPa, and at 500 hPa the height `z` and the
    temperature `t`. The latter is the layers' thickness, which the mean flow of the two carries. A
    step starts from the rotational part of the winds.

    Args:
        shear: the jet's upper minus lower wind at radiative equilibrium, in m/s.
        stirring: the root-mean-square wind that the stirring adds in one step, in m/s.

    Example:
        >>> list(xda.systems.Atmosphere().simulate(1, seed=1).data_vars)
        ['u', 'v', 'z', 't']
    """

    _spin_up = 100

    def __init__(self, *, shear: float = 54.0, stirring: float = 0.4) -> None:
        super().__init__(_template(), "12h")
        shear = within("shear", shear, 0, 60)
        stirring = within("stirring", stirring, 0, 5)
        lat = np.radians(self.traits.layout.template["latitude"].values)
        nodes, weights = np.polynomial.legendre.leggauss(32)
        self._gaussian = _Synthesis(np.arcsin(nodes), 64)  # the grid on which products are formed
        self._regular = _Synthesis(lat, 72)  # that of the state
        self._analysis = (self._gaussian.plain * (weights / 2).astype("f4")).swapaxes(1, 2).copy()
        winds = np.concatenate([-self._regular.north, self._regular.east], -1)
        self._from_winds = np.linalg.pinv(winds.astype(complex), rtol=1e-5).astype(winds.dtype)
        self._balance = (_GEOPOTENTIAL * np.tanh(lat / _TROPICS)[:, None]).astype("f4")

        degree = np.arange(_DEGREES, dtype="f4")
        self._laplacian = -degree * (degree + 1)
        self._diffusion = (self._laplacian / self._laplacian[-1]) ** 4 / _DIFFUSION
        # From the sum and the difference of the layers' vorticities to half those of ψ.
        self._to_total = np.where(degree > 0, 1 / (2 * self._laplacian.clip(max=-1)), 0)
        self._to_difference = np.where(degree > 0, 1 / (2 * (self._laplacian - 2 * _COUPLING)), 0)
        self._equilibrium = self._analyse(np.outer(_thickness(nodes, shear), np.ones(64, "f4")))

        order = degree[:, None]
        stirred = (degree >= 4) & (degree <= 12) & (order <= degree) & (order > 0)
        energy = (stirring / _SPEED) ** 2 / (4 * int(stirred.sum()) * _SUBSTEPS)
        self._stirring = np.where(stirred, np.sqrt(energy / (-self._laplacian).clip(min=1)), 0)

    def _random(self, noise: Noise) -> np.ndarray:
        return noise.array(self.traits.layout.shape)

    def advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        for start in range(0, len(x), 32):
            part = slice(start, start + 32)
            psi = self._streamfunction(x[part].astype("f4"))
            x[part] = self._fields(self._integrate(psi, noise.take(part)))
        return x

    def _integrate(self, psi: np.ndarray, noise: Noise) -> np.ndarray:
        h = self.traits.dt / cf.DAY / _SUBSTEPS
        kicks = noise.array((_SUBSTEPS, *psi.shape[1:], 2)).view(np.complex64)[..., 0]
        for kick in kicks.swapaxes(0, 1):
            psi = runge_kutta(self._tendency, psi, h) + self._stirring * kick
        return psi

    def _tendency(self, psi: np.ndarray) -> np.ndarray:
        """∂ψ/∂t, for coefficients (member, layer, m, l)."""
        thickness = psi[:, :1] - psi[:, 1:]
        vorticity = self._laplacian * psi - _LAYERS * (_COUPLING * thickness)
        change = -self._diffusion * vorticity
        vorticity[..., 0, 1] += 2 * _ROTATION / math.sqrt(3)  # the planet's own
        both = np.array([psi, vorticity])
        psi_x, q_x = self._gaussian(both, self._gaussian.east)
        psi_y, q_y = self._gaussian(both, self._gaussian.north)
        change -= self._analyse(psi_x * q_y - psi_y * q_x)
        change += _LAYERS * (_COUPLING / _RELAXATION * (thickness - self._equilibrium))
        upper = change[:, :1]
        lower = change[:, 1:] - self._laplacian / _FRICTION * psi[:, 1:]
        return self._to_total * (upper + lower) + _LAYERS * (self._to_difference * (upper - lower))  # type: ignore[no-any-return]

    def _analyse(self, field: np.ndarray) -> np.ndarray:
        return _by_order(_waves(field), self._analysis)

    def _streamfunction(self, x: np.ndarray) -> np.ndarray:
        """The least-squares ψ of the winds in a state (member, channel, latitude, longitude)."""
        winds = np.concatenate([x[:, 0:2], x[:, 2:4]], 2) / _SPEED
        return _by_order(_waves(winds), self._from_winds)

    def _fields(self, psi: np.ndarray) -> np.ndarray:
        """The state (member, channel, latitude, longitude) that has the stream function ψ."""
        grid = self._regular
        value, east, north = (grid(psi, table) for table in (grid.plain, grid.east, grid.north))
        height = _HEIGHT + self._balance * value.mean(1, keepdims=True) / cf.GRAVITY
        thickness = self._balance * (value[:, :1] - value[:, 1:])
        temperature = _TEMPERATURE + thickness / (cf.DRY_AIR * math.log(3))
        return np.concatenate([-_SPEED * north, _SPEED * east, height, temperature], 1)


def _thickness(sines: np.ndarray, shear: float) -> np.ndarray:
    """ψ₁ − ψ₂ at radiative equilibrium, at the latitudes with these sines."""
    lat = np.linspace(0, np.pi / 2, 500)
    thickness = -np.cumsum(np.sin(2 * lat) ** 4) * lat[1] * shear / _SPEED
    return (np.sign(sines) * np.interp(np.abs(np.arcsin(sines)), lat, thickness)).astype("f4")


def _template() -> xr.Dataset:
    def attrs(standard_name: str, long_name: str, units: str) -> dict[str, str]:
        return {"standard_name": standard_name, "long_name": long_name, "units": units}

    grid = ("latitude", "longitude")
    flat = np.zeros((36, 72), np.float32)
    level = attrs("air_pressure", "pressure", "hPa") | {"positive": "down"}
    north = attrs("latitude", "latitude", "degrees_north")
    east = attrs("longitude", "longitude", "degrees_east")
    layered = (("level", *grid), np.stack([flat, flat]))
    return xr.Dataset(
        {
            "u": (*layered, attrs("eastward_wind", "Eastward wind", "m s-1")),
            "v": (*layered, attrs("northward_wind", "Northward wind", "m s-1")),
            "z": (grid, flat + _HEIGHT, attrs("geopotential_height", "Height at 500 hPa", "m")),
            "t": (
                grid,
                flat + _TEMPERATURE,
                attrs("air_temperature", "Temperature at 500 hPa", "K"),
            ),
        },
        {
            "level": ("level", [250, 750], level),
            "latitude": ("latitude", np.arange(-87.5, 90, 5), north),
            "longitude": ("longitude", np.arange(0.0, 360, 5), east),
        },
    )
