"""The ensemble Kalman filter with perturbed observations."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from xda.filters.kalman._kalman import KalmanFilter
from xda.filters.kalman._update import LocalUpdate
from xda.filters.learning._learner import Learner


@dataclass(frozen=True, kw_only=True, repr=False)
class EnKF(KalmanFilter):
    """xᵢ ← xᵢ + P_xy (P_yy + R)⁻¹ (y + εᵢ − h(xᵢ)), with εᵢ ~ N(0, R) centred on zero.

    It is not localised until the reports clearly show that its members are too few. The other
    settings are those of `LETKF`, and are learnt in the same way. Outer loops use the LETKF's
    transform, since perturbed observations would blur their tangent.

    Args:
        radius: as for `LETKF`; `math.inf` never localises.
        vertical: likewise.

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=5000))})
        >>> method = xda.filters.EnKF()
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 1.0}), method=method, error=1, seed=0)
        >>> round(float(posterior.t.mean()), 1)
        0.5
    """

    radius: Any = None
    vertical: float | None = None

    @property
    def learner(self) -> Learner:
        return Learner(
            radius=self.radius,
            vertical=self.vertical,
            inflation=self.inflation,
            hybrid=self.hybrid,
            local=False,
        )

    def _analysis(
        self, history: Tensor, dy: Tensor, innovation: Tensor, update: LocalUpdate
    ) -> Tensor:
        step = update.step
        settings = update.settings
        errors = replace(step.noise.at("errors"), members=np.arange(len(dy))).like(dy)
        innovations = errors.add_(innovation - errors.mean(0))
        needed = step.workspace.needed_frames
        if math.isinf(min(settings.radius, settings.vertical)):
            return update.everywhere(history, dy, innovations, needed)
        return update(history, dy, innovations, needed=needed)
