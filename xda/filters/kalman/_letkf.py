"""The local ensemble transform Kalman filter."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np
from scipy.linalg import helmert, lapack
from torch import Tensor

from xda.bridge import to_tensor
from xda.diffusion import Noise
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.kalman._kalman import KalmanFilter
from xda.filters.kalman._update import LocalUpdate
from xda.filters.learning._learner import Learner
from xda.filters.planning._situation import GIVEN, Choice, Situation

_TURN = 0.4  # radians, roughly, of the default rotation: members keep most of their own features
_BENT = 0.005  # the nonlinearity from which a member may drift away from the others
_MOST_ROTATED = 200  # members; a larger ensemble has little to gain


@dataclass(frozen=True, kw_only=True, repr=False)
class LETKF(KalmanFilter):
    """The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007).

    At each grid point, with R⁻¹ tapered by distance and A = (N − 1) I + Yᵀ R⁻¹ Y, the anomalies X
    become X √((N − 1) A⁻¹), and the mean moves by X A⁻¹ Yᵀ R⁻¹ (y − ȳ). A setting that you leave
    out is learnt from the reports, as the run goes: see `Learner`.

    On the sphere a bare radius is in degrees, and a report reaches twice as far as the radius. What
    has no position, or no known height, is not tapered.

    Args:
        radius: the Gaspari-Cohn half-width: "500 km", or a number in the coordinate's own units.
        vertical: the half-width in log pressure (or in 7.5 km of height, or else in the vertical
            coordinate's own units); None does not localise in the vertical. In the ocean, 1 means a
            factor e in the depth plus 100 m, and what is learnt is a multiple of that.
        inflation: multiplies the forecast's anomalies, wherever observations reach.
        relaxation: the share of the spread lost in the analysis that is given back (RTPS).
        hybrid: the weight, from 0 to 1, of a static covariance in the update of the mean. That of a
            fitted model's error serves, or that of `xda.ensemble(history=)`.
        outer_loops: how often to correct the last analysis and run the model again. By default that
            is done until it converges, where the step proves nonlinear and has little noise.
        rotate: mix the members by a random rotation, which keeps their mean and covariance. By
            default they are mixed a little if the model is nonlinear and has no noise of its own.
        lag: report each state only after this many later steps have updated it (a smoother).

    Example:
        >>> state = xda.systems.Atmosphere().template[["t"]]
        >>> ds = xda.ensemble(state, 20, spread="2 K", length="800 km", seed=0)
        >>> obs = xda.Observations(xda.operators.Stations([0], [45])(state + 3), error="0.5 K")
        >>> posterior = xda.assimilate(ds, obs, method=xda.filters.LETKF("1000 km"))
        >>> change = (posterior.mean("member") - state).t
        >>> bool(change.max() > 2), bool(abs(change.sel(longitude=180)).max() < 1e-3)
        (True, True)
    """

    radius: Any = field(default=None, kw_only=False)
    vertical: float | Literal["learn"] | None = "learn"
    rotate: bool | None = None

    @property
    def learner(self) -> Learner:
        vertical = math.inf if self.vertical is None else self.vertical
        return Learner(
            radius=self.radius,
            vertical=None if vertical == "learn" else vertical,
            inflation=self.inflation,
            hybrid=self.hybrid,
        )

    def explain(self, situation: Situation) -> list[Choice]:
        choices = super().explain(situation)
        if self.rotate is not None:
            choices.append(Choice("rotation", "full" if self.rotate else "none", GIVEN))
        elif situation.model is not None and self.looks_back:
            reason = "without noise, a nonlinear model lets single members stray"
            choices.append(Choice("rotation", "slight, if so", reason))
        return choices

    def _analysis(
        self, history: Tensor, dy: Tensor, innovation: Tensor, update: LocalUpdate
    ) -> Tensor:
        return update(history, dy, innovation, needed=update.step.workspace.needed_frames)

    def _mixed(self, posterior: Particles, step: Step) -> Particles:
        rotates = _gains_by_rotation(posterior, step) if self.rotate is None else self.rotate
        if not rotates:
            return posterior
        rotation = _rotation(step.comm.members, step.noise, None if self.rotate else _TURN)

        def rotate(members: Tensor) -> Tensor:
            flat = members.flatten(1)
            mean = flat.mean(0)
            matrix = to_tensor(rotation, flat.device, flat.dtype)
            return mean.addmm(matrix, flat - mean).view_as(members)

        return replace(posterior, history=step.comm.by_slices(posterior.history, rotate))


def _gains_by_rotation(posterior: Particles, step: Step) -> bool:
    """Members that have more to them than their state, or that lie on a bound, are not mixed."""
    learnt = step.learnt
    bent = learnt.repeatable and (learnt.nonlinearity or 0) > _BENT
    if not bent or posterior.hidden or step.comm.members > _MOST_ROTATED:
        return False
    return not step.workspace.constraints.reaches_bounds(posterior.state, step.comm)


_helmert = lru_cache(maxsize=1)(partial(helmert, full=True))


def _rotation(members: int, noise: Noise, angle: float | None) -> np.ndarray:
    """An orthogonal matrix that keeps the mean: uniformly random, or by about that `angle`."""
    draws = noise.generator("rotation").standard_normal((members, members))
    if angle is not None:
        slight = np.eye(members) + angle * (draws - draws.T) / (2 * members) ** 0.5
        draws = _helmert(members).T @ slight
    draws[:, 0] = 1  # a basis that starts along the mean, as Helmert's does
    triangle, reflections = lapack.dgeqrf(draws)[:2]  # without the overhead of NumPy's qr
    basis = lapack.dorgqr(triangle, reflections)[0]
    return basis * np.sign(triangle.diagonal()) @ _helmert(members)
