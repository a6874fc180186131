"""The ensemble Kalman filter with perturbed observations."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xda.filters._base import Step
from xda.filters.kalman._kalman import KalmanFilter
from xda.operators import ObsSpace


@dataclass(frozen=True, kw_only=True, repr=False)
class EnKF(KalmanFilter):
    """xᵢ ← xᵢ + P_xy (P_yy + R)⁻¹ (y + εᵢ − h(xᵢ)), with εᵢ ~ N(0, R) centred on zero.

    It is not localised. The solve is among members or among observations, whichever are fewer.

    Args:
        inflation: multiplies the forecast's anomalies, at steps that have observations.
        relaxation: the share of the spread lost in the analysis that is given back (RTPS).
        lag: report each state only after this many later steps have updated it (a smoother).

    Example:
        >>> ds = xr.Dataset({"t": ("member", np.random.default_rng(0).normal(size=5000))})
        >>> method = xda.filters.EnKF()
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 1.0}), method=method, error=1, seed=0)
        >>> round(float(posterior.t.mean()), 1)
        0.5
    """

    def _update_history(
        self, history: Tensor, dy: Tensor, innovation: Tensor, obs: ObsSpace, step: Step
    ) -> Tensor:
        members, count = dy.shape
        dy = dy * self.inflation
        errors = replace(step.noise.at("errors"), members=np.arange(members)).like(dy)
        misfit = (errors - dy).add_(innovation - errors.mean(0))
        gram = dy.T @ dy if count < members else dy @ dy.T
        gram.diagonal().add_(members - 1)
        misfit = misfit if count < members else misfit @ dy.T
        weights = torch.linalg.solve_ex(gram, misfit.T)[0].T  # it is never singular

        def update(prior: Tensor) -> Tensor:
            anomalies = prior - prior.mean(0)
            flat = anomalies.flatten(1)
            flat = dy.T @ flat.double() if count < members else flat
            change = (weights.to(flat.dtype) @ flat).view_as(prior).to(prior.dtype)
            change[:, -1].add_((anomalies + change)[:, -1], alpha=self.inflation - 1)
            return self._relaxed(prior, change.add_(prior))

        return step.comm.by_slices(history, update)
