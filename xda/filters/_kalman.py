"""What the two ensemble Kalman filters share: anomalies, inflation and relaxation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda._checks import positive, whole, within
from xda.filters._base import AnalysisFilter
from xda.filters._step import Particles, Step
from xda.operators._likelihood import Likelihood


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

    def _analyse(self, prior: Particles, likelihood: Likelihood, step: Step) -> Particles:
        residual = step.team.gather(likelihood.residual(prior.newest)).double()
        if bool((residual == residual[0]).all()):
            step.warnings.append(
                "the members are identical where they are observed, and zero spread allows no "
                "update: perturb them, or use a model with noise"
            )
            return prior
        innovation = residual.mean(0)
        seen = innovation - residual
        return Particles(self._update(prior.history, seen, innovation, likelihood, step))

    def _update(
        self, history: Tensor, seen: Tensor, innovation: Tensor, likelihood: Likelihood, step: Step
    ) -> Tensor:
        """A new history, from the anomalies of h(x) and y − mean h(x), in units of the error."""
        raise NotImplementedError

    def _relaxed(self, prior: Tensor, posterior: Tensor) -> Tensor:
        """The posterior of all members, with part of the prior's spread given back."""
        if self.relaxation:
            before, after = prior[:, -1].std(0), posterior[:, -1].std(0)
            gain = torch.where(after > 0, self.relaxation * (before / after - 1), 0)
            posterior[:, -1] += gain * (posterior[:, -1] - posterior[:, -1].mean(0))
        return posterior
