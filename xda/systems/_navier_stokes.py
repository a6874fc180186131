"""Randomly forced two-dimensional turbulence."""

import math

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda.diffusion import Noise
from xda.models import StepTime
from xda.support import positive, whole, within
from xda.systems._base import System, count_substeps

_FORCED = ((6, 0), (7, 0), (5, 5), (8, 8))  # wavenumbers in x and y


class NavierStokes(System):
    """dω + u·∇ω dt = (viscosity ∇²ω − drag ω) dt + dξ on the torus [0, 2π]².

    u = ∂ψ/∂y, v = −∂ψ/∂x and ω = −∇²ψ. ξ has independent Wiener processes of `amplitude` on the
    sine and cosine of 6x, 7x, 5(x + y) and 8(x + y). The solver is pseudo-spectral with 2/3
    dealiasing, and takes Heun steps of at most `substep` with an integrating factor. The state is
    `vorticity` over `x` and `y`, at 2πk/size.

    Example:
        >>> xda.systems.NavierStokes(size=32, substep=0.02).simulate(2, seed=1).vorticity.shape
        (3, 32, 32)
    """

    _spin_up = 40

    def __init__(
        self,
        size: int = 128,
        *,
        viscosity: float = 1e-3,
        drag: float = 0.1,
        amplitude: float = 1.0,
        dt: float = 0.5,
        substep: float = 0.005,
    ) -> None:
        line = np.arange(whole("size", size, 32)) * 2 * np.pi / size
        coords = {dim: (dim, line, {"modulo": 2 * np.pi}) for dim in "xy"}
        template = xr.Dataset({"vorticity": (("x", "y"), np.zeros((size, size), "f4"))}, coords)
        super().__init__(template, positive("dt", dt))
        self._substeps = count_substeps(dt, substep)
        self._size = size
        h = dt / self._substeps
        kx, ky = np.meshgrid(
            np.fft.fftfreq(size, 1 / size), np.arange(size // 2 + 1), indexing="ij"
        )
        k2 = kx**2 + ky**2
        kept = np.maximum(np.abs(kx), ky) <= (size - 1) // 3

        def dealiased(factors: np.ndarray) -> Tensor:
            return torch.from_numpy(np.where(kept, factors, 0).astype(np.complex64))

        rate = within("viscosity", viscosity, 0) * k2 + within("drag", drag, 0)
        self._decay = dealiased(np.exp(-h * rate))
        self._velocity = dealiased(np.array([1j * ky, -1j * kx]) / np.maximum(k2, 1))
        # Basdevant's form, u·∇ω = (∂x² − ∂y²)(uv) + ∂x∂y (v² − u²), saves a transform.
        self._advection = dealiased(h * np.array([kx**2 - ky**2, kx * ky]))
        self._kick = within("amplitude", amplitude, 0) * math.sqrt(h) * size**2 / 2

    def _random(self, noise: Noise) -> np.ndarray:
        return 0.1 * noise.array(self.traits.layout.shape)

    def advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        for start in range(0, len(x), 2):  # two members stay in the cache
            part = slice(start, start + 2)
            x[part] = self._integrate(torch.from_numpy(x[part]).float(), noise.take(part)).numpy()
        return x

    def _integrate(self, field: Tensor, noise: Noise) -> Tensor:
        kicks = torch.view_as_complex(torch.from_numpy(noise.array((self._substeps, 4, 2))))
        # The real transform holds both halves of the modes without a wavenumber in y.
        kicks = self._kick * torch.cat([kicks, kicks[..., :2].conj()], -1)
        rows, columns = map(list, zip(*_FORCED, (-6, 0), (-7, 0), strict=True))
        spectrum = torch.fft.rfft2(field)
        for k in range(self._substeps):
            guess = (spectrum + self._change(spectrum)).mul_(self._decay)
            spectrum = (self._change(guess) + guess).addcmul_(spectrum, self._decay).mul_(0.5)
            spectrum[:, 0, rows, columns] += kicks[:, k]
        return torch.fft.irfft2(spectrum, field.shape[-2:])

    def _change(self, spectrum: Tensor) -> Tensor:
        """−u·∇ω over one substep."""
        u, v = torch.fft.irfft2(spectrum * self._velocity, (self._size, self._size)).unbind(1)
        products = torch.fft.rfft2(torch.stack([u * v, (v - u) * (v + u)], 1))
        return (products[:, :1] * self._advection[0]).addcmul_(products[:, 1:], self._advection[1])
