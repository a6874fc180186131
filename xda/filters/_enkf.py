"""The ensemble Kalman filter with perturbed observations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda.filters._base import Step
from xda.filters._kalman import KalmanFilter
from xda.operators._likelihood import Likelihood


@dataclass(frozen=True, kw_only=True)
class EnKF(KalmanFilter):
    """xᵢ ← xᵢ + P_xy (P_yy + R)⁻¹ (y + εᵢ − h(xᵢ)), with εᵢ ~ N(0, R) centred on zero.

    It is not localised. The solve is among members or among observations, whichever are fewer.

    Args:
        inflation: multiplies the forecast's anomalies, at steps that have observations.
        relaxation: the share of the spread lost in the analysis that is given back (RTPS).
        lag: report each state only after this many later steps have updated it (a smoother).
    """

    def _update(
        self, history: Tensor, seen: Tensor, innovation: Tensor, likelihood: Likelihood, step: Step
    ) -> Tensor:
        members, count = seen.shape
        anomalies = history - history.mean(0)
        updated = history.clone()
        updated[:, -1] += (self.inflation - 1) * anomalies[:, -1]
        anomalies[:, -1] *= self.inflation
        seen = seen * self.inflation
        errors = step.noise.at("errors").like(seen)
        misfit = innovation + errors - errors.mean(0) - seen
        gram = seen.T @ seen if count < members else seen @ seen.T
        gram.diagonal().add_(members - 1)
        flat = anomalies.flatten(1)
        if count < members:
            weights = torch.linalg.solve(gram, misfit, left=False)
            change = (weights @ (seen.T @ flat.double())).to(flat.dtype)
        else:
            change = torch.linalg.solve(gram, misfit @ seen.T, left=False).to(flat.dtype) @ flat
        return updated + change.view_as(history)
