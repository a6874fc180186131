"""What the two ensemble Kalman filters share: anomalies, inflation and relaxation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda._checks import positive, whole, within
from xda._warnings import EnsembleWarning, warn
from xda.filters._base import AnalysisFilter, Particles, Step
from xda.operators._likelihood import Likelihood


@dataclass(frozen=True, kw_only=True)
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
        residual = likelihood.residual(prior.newest).double()
        if bool((residual == residual[0]).all()):
            if step.setting.cache.setdefault("no spread", step) is step:
                warn(
                    "the members are identical where they are observed, and zero spread allows no "
                    "update: perturb them, or use a model with noise",
                    EnsembleWarning,
                )
            return prior
        innovation = residual.mean(0)
        history = self._update(prior.history, innovation - residual, innovation, likelihood, step)
        if self.relaxation:
            mean = history[:, -1].mean(0)
            before, after = prior.newest.std(0), history[:, -1].std(0)
            gain = torch.where(after > 0, self.relaxation * (before / after - 1), 0)
            history[:, -1] += gain * (history[:, -1] - mean)
        return Particles(history)

    def _update(
        self, history: Tensor, seen: Tensor, innovation: Tensor, likelihood: Likelihood, step: Step
    ) -> Tensor:
        """A new history, from the anomalies of h(x) and y − mean h(x), both divided by the error."""
        raise NotImplementedError
