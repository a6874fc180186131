"""Three systems that no setting of xda was chosen on, each as a function of a Dataset."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import xda
from xda.operators import Subsample


class Stranger(NamedTuple):
    """A `model` with a `first` state to spin up from, and how its twin experiment is run."""

    model: object
    first: xr.Dataset
    spin_up: int
    operator: object
    error: float
    members: int
    steps: int
    radii: list  # of the search


def _ring(name, size, length=None):
    length = length or size
    return name, np.arange(size) * length / size, {"modulo": length}


def _runge_kutta(tendency, x, h, count):
    for _ in range(count):
        a = tendency(x)
        b = tendency(x + h / 2 * a)
        c = tendency(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * (b + c) + tendency(x + h * c))
    return x


def lorenz05(seed):
    """Lorenz's (2005) model II: smooth waves on 240 points, with K = 8 and F = 15."""
    size, width = 240, 8
    kernel = np.zeros(size)
    kernel[np.arange(-width // 2, width // 2 + 1)] = np.r_[0.5, np.ones(width - 1), 0.5] / width
    response = np.fft.rfft(kernel)

    def smooth(x):
        return np.fft.irfft(np.fft.rfft(x) * response)

    def tendency(x):
        w = smooth(x)
        behind = np.roll(w, width, -1)
        ahead = smooth(behind * np.roll(x, -width, -1))
        return ahead - np.roll(behind, width, -1) * behind - x + 15

    def step(ds):
        return ds.copy(data={"z": _runge_kutta(tendency, ds.z.values, 0.025, 2)})

    values = 5 + np.random.default_rng(seed).normal(size=size)
    first = xr.Dataset({"z": ("x", values)}, {"x": _ring("x", size), "time": 0.0})
    model = xda.models.from_function(step, first, 1.0)
    return Stranger(
        model, first, 300, Subsample(x=6), 1.0, 10, 600, [16, 23, 32, 45, 64, 90, 128, 256]
    )


def ginzburg_landau(seed):
    """Defect turbulence, ∂A/∂t = A + (1 + 2i) ∇²A − (1 − i) |A|² A. Only Re A is observed."""
    size, length, h = 32, 40.0, 0.1
    waves = np.fft.fftfreq(size, length / size) * 2 * np.pi
    half = np.exp(-(1 + 2j) * (waves[:, None] ** 2 + waves**2) * h / 2)

    def step(ds):
        a = ds.u.values + 1j * ds.v.values
        for _ in range(5):  # Strang's splitting, with the exact solution of the local terms
            a = np.fft.ifft2(np.fft.fft2(a) * half)
            growth = 1 + abs(a) ** 2 * np.expm1(2 * h)
            a = a * np.exp(h) * growth ** (-(1 - 1j) / 2)
            a = np.fft.ifft2(np.fft.fft2(a) * half)
        return ds.copy(data={"u": a.real, "v": a.imag})

    u, v = 0.1 * np.random.default_rng(seed).normal(size=(2, size, size))
    coords = {"x": _ring("x", size, length), "y": _ring("y", size, length), "time": 0.0}
    first = xr.Dataset({"u": (("y", "x"), u), "v": (("y", "x"), v)}, coords)
    model, operator = xda.models.from_function(step, first, 1.0), Subsample(variables="u", x=2, y=2)
    return Stranger(model, first, 200, operator, 0.2, 16, 240, [4, 5.6, 8, 11, 16, 23, 32, 64])


def quasi_geostrophic(seed):
    """Ocean eddies in two layers, by `pip install pyqg-jax`. Only the upper layer is observed.

    The state is potential vorticity on 48 × 48 points, in 10⁻⁶ s⁻¹ above and 10⁻⁷ s⁻¹ below. A step
    is four days.
    """
    import jax
    import pyqg_jax

    size, units = 48, np.array([1e-6, 1e-7], "f4")[:, None, None]
    physics = pyqg_jax.qg_model.QGModel(nx=size)
    stepped = pyqg_jax.steppers.SteppedModel(physics, pyqg_jax.steppers.AB3Stepper(28_800.0))
    blank = physics.create_initial_state(jax.random.key(0))

    @jax.jit
    @jax.vmap
    def advance(q):
        state = stepped.initialize_stepper_state(blank.update(q=q))
        return jax.lax.fori_loop(0, 12, lambda _, state: stepped.step_model(state), state).state.q

    def step(ds):
        q = np.stack([ds.upper.values, ds.lower.values], 1).astype("f4") * units
        upper, lower = (np.asarray(advance(q)) / units).swapaxes(0, 1)
        return ds.copy(data={"upper": upper, "lower": lower})

    upper, lower = np.random.default_rng(seed).normal(size=(2, size, size))
    coords = {"x": _ring("x", size, 1000.0), "y": _ring("y", size, 1000.0), "time": 0.0}
    fields = {"upper": (("y", "x"), upper - upper.mean()), "lower": (("y", "x"), 0 * lower)}
    first = xr.Dataset(fields, coords)
    model, operator = (
        xda.models.from_function(step, first, 1.0),
        Subsample(variables="upper", x=3, y=3),
    )
    return Stranger(model, first, 500, operator, 1.0, 20, 160, [50, 70, 100, 140, 200, 280, 400])


STRANGERS = {
    "Lorenz-05": lorenz05,
    "Ginzburg-Landau": ginzburg_landau,
    "Quasi-geostrophic": quasi_geostrophic,
}
