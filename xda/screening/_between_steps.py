"""The error that a model's noise adds to reports that lie between its steps."""

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy
from xda.filters import Particles, Step
from xda.models import Context, Dynamics
from xda.operators import ObservingNetwork

_BATCH = 64  # roots of the model's noise that go through the operator at once


class ModelNoise:
    """What the model's noise of one step, Q, does to some reports.

    Between a step's ends the state is off their straight line by a Brownian bridge: at the shares
    s ≤ s′ of the step, with the covariance s (1 − s′) Q. A history's true path also curves,
    unknown to a model that was fitted to it. Each report then has `curvature` times its variance
    again, as an error of its own.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._asked = False
        self.curvature = dynamics.model.traits.curvature
        self._roots: Tensor | None = None
        self.exact = False  # whether the factor is a root of H Q Hᵀ, and no sample of it

    @property
    def fixed(self) -> bool:
        """Whether Q is the same at every step."""
        return self._roots is not None

    def factor(self, network: ObservingNetwork, before: Particles, step: Step) -> np.ndarray:
        """F, of shape (report, draw), with F Fᵀ = H Q Hᵀ."""
        if not self._asked:
            self._asked = True
            self._roots = self._fitted_roots(before, step)

        def seen(x: Tensor) -> Tensor:
            return network.part(0, x, None)

        def draw(label: str) -> Tensor:
            context = Context(step.time, step.noise.at(label), before.hidden)
            return self.dynamics.step(before.history, context)[0]

        if self._roots is None:  # two draws from one past differ by √2 times the noise
            changes = step.comm.gather(seen(draw("a")) - seen(draw("b")))
            scale = (2 * step.comm.members) ** -0.5
        else:
            mean = step.comm.mean(before.state)
            moved = torch.cat([seen(mean + roots) for roots in self._roots.split(_BATCH)])
            changes = moved - seen(mean)
            scale = 1.0
        values = np.nan_to_num(to_numpy(changes).astype(float))
        turns = network.turns
        return scale * np.where(turns > 0, cf.wrapped(values, np.where(turns, turns, 1)), values).T

    def _fitted_roots(self, before: Particles, step: Step) -> Tensor | None:
        """Changes of the state (change, size) whose squares sum to Q, if the model has one."""
        if self.dynamics.model.sampler is None:
            return None
        hidden = {name: value[:1] for name, value in before.hidden.items()}
        context = Context(step.time, step.noise.at("a").take(slice(1)), hidden)
        transition = self.dynamics.transition(before.history[:1], context)[0]
        if transition.covariance is None:
            return None
        roots, self.exact = self.dynamics.roots(transition.covariance, transition.scale)
        return roots
