"""An idealised global atmosphere."""

import math

import numpy as np
import torch
import xarray as xr
from torch import Tensor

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
_RELAXATION, _FRICTION, _DIFFUSION = 12.0, 4.0, 0.5  # days; the last at the smallest scale
_SUBSTEPS = 12
_GEOPOTENTIAL = 1e-4 * _SPEED * 1e3 * cf.EARTH_RADIUS  # f₀ ψ in m²/s² for one unit of ψ
_HEIGHT, _TEMPERATURE = 5800, 268  # m and K: about those of 500 hPa in the tropics
_TROPICS = 0.35  # radians from the equator, over which the balance changes its sign


class _Synthesis:
    """From coefficients (..., m, l) to a field and its gradient on a grid."""

    def __init__(self, lat: np.ndarray, longitudes: int) -> None:
        plain = cf.legendre(_DEGREES, lat)
        east = 1j * np.arange(_DEGREES)[:, None, None] * plain / np.cos(lat)
        north = (cf.legendre(_DEGREES, lat + 1e-5) - cf.legendre(_DEGREES, lat - 1e-5)) / 2e-5
        self.tables = torch.from_numpy(np.array([plain, east, north], np.complex64))
        self.longitudes = longitudes

    def __call__(self, coefficients: Tensor, parts: slice) -> Tensor:
        """Of the field, its eastward and its northward slope, those in `parts`, stacked first."""
        waves = torch.einsum("...ml,pmlj->p...jm", coefficients, self.tables[parts])
        return torch.fft.irfft(waves, self.longitudes, norm="forward")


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
        shear, stirring = within("shear", shear, 0, 60), within("stirring", stirring, 0, 5)
        lat = np.radians(self._layout.template["latitude"].values)
        nodes, weights = np.polynomial.legendre.leggauss(32)
        self._inner, self._outer = _Synthesis(np.arcsin(nodes), 64), _Synthesis(lat, 72)
        self._analysis = self._inner.tables[0] * torch.from_numpy(weights / 2).float()
        winds = torch.cat([-self._outer.tables[2], self._outer.tables[1]], -1)
        self._from_winds = torch.linalg.pinv(winds.to(torch.complex128), rtol=1e-5).to(winds.dtype)
        self._balance = torch.from_numpy(_GEOPOTENTIAL * np.tanh(lat / _TROPICS)[:, None]).float()

        degree = torch.arange(_DEGREES, device="cpu")
        self._laplacian = -degree * (degree + 1.0)
        self._diffusion = (self._laplacian / self._laplacian[-1]) ** 4 / _DIFFUSION
        fine = np.linspace(0, np.pi / 2, 500)
        thickness = -np.cumsum(np.sin(2 * fine) ** 4) * fine[1] * shear / _SPEED
        profile = np.sign(nodes) * np.interp(np.abs(np.arcsin(nodes)), fine, thickness)
        self._equilibrium = self._analyse(torch.from_numpy(profile).float()[:, None].expand(32, 64))

        order = degree[:, None]
        stirred = (degree >= 4) & (degree <= 12) & (order <= degree) & (order > 0)
        energy = (stirring / _SPEED) ** 2 / (4 * stirred.sum() * _SUBSTEPS)
        self._stirring = stirred * (energy / (-self._laplacian).clamp(min=1)).sqrt()

    def _random(self, noise: Noise) -> np.ndarray:
        return noise.array(self._layout.shape)

    def _advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        for start in range(0, len(x), 32):
            part = slice(start, start + 32)
            psi = self._streamfunction(torch.from_numpy(x[part]).float())
            x[part] = self._fields(self._integrate(psi, noise.take(part))).numpy()
        return x

    def _integrate(self, psi: Tensor, noise: Noise) -> Tensor:
        h = self._dt / cf.DAY / _SUBSTEPS
        kicks = torch.view_as_complex(torch.from_numpy(noise.array((_SUBSTEPS, *psi.shape[1:], 2))))
        for kick in kicks.unbind(1):
            psi = runge_kutta(self._tendency, psi, h) + self._stirring * kick
        return psi

    def _tendency(self, psi: Tensor) -> Tensor:
        """∂ψ/∂t, for coefficients (member, layer, m, l)."""
        thickness = psi[:, 0] - psi[:, 1]
        vorticity = self._laplacian * psi + _COUPLING * torch.stack([-thickness, thickness], 1)
        change = -self._diffusion * vorticity
        vorticity[..., 0, 1] += 2 * _ROTATION / math.sqrt(3)  # the planet's own
        (psi_x, q_x), (psi_y, q_y) = self._inner(torch.stack([psi, vorticity]), slice(1, 3))
        change = change - self._analyse(psi_x * q_y - psi_y * q_x)
        heating = _COUPLING * (thickness - self._equilibrium) / _RELAXATION
        upper = change[:, 0] + heating
        lower = change[:, 1] - heating - self._laplacian * psi[:, 1] / _FRICTION
        total = (upper + lower) / self._laplacian.clamp(max=-1)
        difference = (upper - lower) / (self._laplacian - 2 * _COUPLING)
        return torch.stack([total + difference, total - difference], 1) / 2 * (self._laplacian < 0)

    def _analyse(self, field: Tensor) -> Tensor:
        waves = torch.fft.rfft(field, norm="forward")[..., :_DEGREES]
        return torch.einsum("...jm,mlj->...ml", waves, self._analysis)

    def _streamfunction(self, x: Tensor) -> Tensor:
        """The least-squares ψ of the winds in a state (member, channel, latitude, longitude)."""
        winds = torch.cat([x[:, 0:2], x[:, 2:4]], 2) / _SPEED
        waves = torch.fft.rfft(winds, norm="forward")[..., :_DEGREES]
        return torch.einsum("...jm,mjl->...ml", waves, self._from_winds)

    def _fields(self, psi: Tensor) -> Tensor:
        value, east, north = self._outer(psi, slice(3))
        height = _HEIGHT + self._balance * value.mean(1, keepdim=True) / cf.GRAVITY
        temperature = _TEMPERATURE + self._balance * (value[:, :1] - value[:, 1:]) / (
            cf.DRY_AIR * math.log(3)
        )
        return torch.cat([-_SPEED * north, _SPEED * east, height, temperature], 1)


def _template() -> xr.Dataset:
    def attrs(standard_name: str, long_name: str, units: str) -> dict[str, str]:
        return {"standard_name": standard_name, "long_name": long_name, "units": units}

    grid, flat = ("latitude", "longitude"), np.zeros((36, 72), np.float32)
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
