"""What was measured of a wrapped denoiser, at work in a run."""

from dataclasses import replace

import torch
from torch import Tensor

from xda.diffusion import Covariance, Transition
from xda.filters._communicator import Communicator
from xda.filters.planning._gaussian import departs
from xda.filters.planning._measure import Measured
from xda.filters.planning._response import response
from xda.models import Context, Dynamics, Model, draw

OUTDATED = (
    "the model's error is no longer what the plan has measured, so some steps are taken without "
    "that help, at many times the cost. A run that starts from a later state measures it again"
)
_ASKED = 4  # members whose response is checked in each step
_FACTOR = 1.4  # between the sizes of the error that are then tried
_TRIES = 8


class Shortcut:
    """Gives a wrapped denoiser's transitions the covariance that a fitted model's have."""

    def __init__(self, measured: Measured, covariance: Covariance, dynamics: Dynamics) -> None:
        self._measured = measured
        self._dynamics = dynamics
        self._covariance = covariance

    def applied(self, transition: Transition, drift: float | None) -> Transition:
        """The same distribution, with the covariance unless the `drift` is None."""
        if drift is None:
            return transition
        unit = transition.in_units_of(drift * self._measured.size)
        return replace(unit, covariance=self._covariance, gaussian=self._measured.exact)

    def drift(self, transition: Transition, comm: Communicator) -> float | None:
        """The size of the model's error in this step, over the measured one; None if none fits.

        It may vary with the season. An error that is taken as Gaussian must be just as it was.
        """
        if self._measured.exact:
            differs = comm.gather(departs(self.applied(transition, 1.0), self._dynamics).float())
            return None if differs.any() else 1.0
        asked = transition.take(slice(max(_ASKED - comm.local.start, 0)))
        low, high = self._measured.responses[0]
        drift = 1.0
        for _ in range(_TRIES):
            shares = torch.zeros(0, device=asked.mean.device)
            if len(asked.mean):
                shares = response(self.applied(asked, drift), self._dynamics)
            share = float(comm.gather(shares).nanmedian())
            if not ((share < low and drift <= 1) or (share > high and drift >= 1)):
                return drift
            drift *= _FACTOR if share > high else 1 / _FACTOR
        return None

    def step(
        self, history: Tensor, context: Context, comm: Communicator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """As `Dynamics.step`, with the measured sampler."""
        dynamics = self._dynamics
        if type(dynamics.model).step is not Model.step:
            return dynamics.step(history, context)
        transition, hidden = dynamics.transition(history, context)
        drift = self.drift(transition, comm)
        transition = self.applied(transition, drift)
        sampler = self._measured.sampler if drift else dynamics.model.sampler

        def work(batch: slice) -> Tensor:
            return draw(transition.take(batch), sampler, context.noise.take(batch))

        return dynamics.to_state(torch.cat(dynamics.by_batches(work, len(history)))), hidden
