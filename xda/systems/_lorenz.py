"""Lorenz's two small chaotic systems."""

import copy
import math
from typing import Self

import numpy as np
import xarray as xr
from torch import Tensor

from xda.bridge import Layout, to_numpy
from xda.diffusion import Noise
from xda.models import Context, StepTime
from xda.support import positive, whole, within
from xda.systems._base import System, count_substeps, runge_kutta


class Lorenz63(System):
    """dX = f(X) dt + volatility · X dW, with one Wiener process for each component (Itô).

    f = (s (y − x), x (r − z) − y, x y − b z), integrated by Milstein's scheme in steps of at most
    `substep`. The state is the variable `state` over `component` = x, y, z.

    Example:
        >>> xda.systems.Lorenz63(dt=0.1).simulate(20, seed=1).state.shape
        (21, 3)
    """

    def __init__(
        self,
        *,
        s: float = 10.0,
        r: float = 28.0,
        b: float = 8 / 3,
        volatility: float = 0.25,
        dt: float = 0.5,
        substep: float = 1e-3,
    ) -> None:
        coords = {"component": list("xyz")}
        template = xr.Dataset({"state": ("component", [1.0, 1.0, 25.0])}, coords)
        super().__init__(template, positive("dt", dt))
        self._parameters = (s, r, b)
        self._volatility = within("volatility", volatility, 0)
        self._substeps = count_substeps(dt, substep)

    def _random(self, noise: Noise) -> np.ndarray:
        return np.array([0, 0, 25]) + 5 * noise.array((3,))

    def advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        for start in range(0, len(x), 2048):  # a part's increments stay small
            part = slice(start, start + 2048)
            x[part] = self._integrate(x[part].T.astype(float, order="C"), noise.take(part)).T
        return x

    def _integrate(self, state: np.ndarray, noise: Noise) -> np.ndarray:
        s, r, b = self._parameters
        h = self.traits.dt / self._substeps
        kicks = noise.array((self._substeps, 3)).transpose(1, 2, 0).astype(float, order="C")
        kicks *= self._volatility * math.sqrt(h)
        # Everything that multiplies a component by itself: noise, Milstein's term and damping.
        damping = np.array([s, 1, b])[:, None] + self._volatility**2 / 2
        factors = kicks * (1 + kicks / 2) + (1 - h * damping)
        coupling = np.empty_like(state)
        x, y, z = state
        for factor in factors:
            np.multiply(y, s, out=coupling[0])
            np.multiply(x, r - z, out=coupling[1])
            np.multiply(x, y, out=coupling[2])
            state *= factor
            state += h * coupling
        return state


class Lorenz96(System):
    """dx_i/dt = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + forcing, on a ring of `size` sites.

    It is integrated by fourth-order Runge-Kutta in steps of at most `substep`. The state is the
    variable `state` over the periodic coordinate `x` = 0 … size − 1. `noise` is the standard
    deviation of Gaussian noise added after each step; with it, FA-APF can run the system. The
    forcing can be estimated, as a parameter called `F` or `forcing`: one number, or one for each x.

    Example:
        >>> truth = xda.systems.Lorenz96(size=40, forcing=8).simulate(500, seed=0)
        >>> bool(3.4 < truth.state.std() < 3.9)
        True
    """

    def __init__(
        self,
        size: int = 40,
        *,
        forcing: float = 8.0,
        dt: float = 0.05,
        substep: float = 0.05,
        noise: object = None,
    ) -> None:
        sites = np.arange(whole("size", size, 4))
        coords = {"x": ("x", sites, {"modulo": size})}
        template = xr.Dataset({"state": ("x", np.full(size, float(forcing)))}, coords)
        super().__init__(template, positive("dt", dt), noise)
        self._forcing: float | np.ndarray = forcing
        self._ring = np.arange(-2, size + 1) % size  # the sites, with their neighbours at each end
        self._substeps = count_substeps(dt, substep)
        self._spin_up = math.ceil(20 / dt)

    def reading(self, parameters: xr.Dataset) -> Self:
        if list(parameters.data_vars) not in (["F"], ["forcing"]):
            return super().reading(parameters)
        (name,) = map(str, parameters.data_vars)
        template = self.traits.layout.template
        like = template["state"] if "x" in parameters[name].dims else xr.DataArray(0.0)
        model = copy.copy(self)
        model.amend_traits(
            layout=Layout(template.assign({name: like}), ["state"]), forcings=(name,)
        )
        return model

    def _moved(self, past: Tensor, context: Context) -> Tensor:
        model = self
        for forcing in context.forcings.values():
            model = copy.copy(self)
            model._forcing = to_numpy(forcing).reshape(len(past), 1, -1)
        return System._moved(model, past, context)

    def _random(self, noise: Noise) -> np.ndarray:
        return self._forcing + noise.array(self.traits.layout.shape)

    def advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        for _ in range(self._substeps):
            x = runge_kutta(self._tendency, x, self.traits.dt / self._substeps)
        return x

    def _tendency(self, x: np.ndarray) -> np.ndarray:
        ring = x[..., self._ring]
        return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + self._forcing
