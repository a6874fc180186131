"""What the two ensemble Kalman filters share: anomalies, inflation and relaxation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda.filters._base import AnalysisFilter, Particles, Step
from xda.operators import ObsSpace
from xda.support import positive, whole, within


@dataclass(frozen=True, kw_only=True, repr=False)
class KalmanFilter(AnalysisFilter):
    """A filter that adds combinations of the members' anomalies to each member."""

    inflation: float = 1.0
    relaxation: float = 0.0
    lag: int = 0

    def __post_init__(self) -> None:
        positive("inflation", self.inflation)
        within("relaxation", self.relaxation, 0, 1)
        whole("lag", self.lag, 0)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        residual = step.comm.gather(obs.residual(prior.state)).double()
        if torch.equal(residual[1:], residual[:-1]):
            step.warnings.append(
                "the members are identical where they are observed, and zero spread allows no "
                "update: perturb them with xda.ensemble(state, members, spread=) or its history=, "
                "or use a model with noise"
            )
            return prior
        innovation = residual.mean(0)
        dy = innovation - residual
        history = self._update_history(prior.history, dy, innovation, obs, step)
        return Particles(history, prior.log_weights, prior.hidden)

    def _update_history(
        self, history: Tensor, dy: Tensor, innovation: Tensor, obs: ObsSpace, step: Step
    ) -> Tensor:
        """A new history, from the whitened anomalies `dy` of h(x), and y − mean h(x)."""
        raise NotImplementedError

    def _relaxed(self, prior: Tensor, posterior: Tensor) -> Tensor:
        """The posterior of all members, with part of the prior's spread given back."""
        if self.relaxation:
            before, after = prior[:, -1].std(0), posterior[:, -1].std(0)
            gain = torch.where(after > 0, self.relaxation * (before / after - 1), 0)
            posterior[:, -1] += gain * (posterior[:, -1] - posterior[:, -1].mean(0))
        return posterior
