"""What simulators and wrapped functions share: a step in NumPy, and Gaussian noise after it."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, per_value, to_numpy, to_tensor
from xda.diffusion import Covariance, Noise, Transition
from xda.models._base import Context, FixedError, Model, StepLength, StepTime
from xda.support import internal


@internal("advance")
class NumericalModel(Model):
    """A model whose step is computed by `advance`, with Gaussian noise added if there is any."""

    def __init__(
        self, layout: Layout, dt: StepLength, noise: object = None, stochastic: bool = False
    ) -> None:
        super().__init__(layout, dt)
        self._noise = noise
        self._spread = None
        if noise is not None:
            if not isinstance(noise, Mapping):
                quantities = set(layout.names) - set(cf.categories(layout.template[layout.names]))
                noise = dict.fromkeys(quantities, noise)
            self._spread = per_value(layout, noise, "the noise", 0.0)
            if not (np.isfinite(self._spread) & (self._spread >= 0)).all():
                raise ValueError("the noise is a standard deviation: finite, and not negative")
            # The noise is the whole of the transition only if the step itself is deterministic.
            self.sampler = None if stochastic else "moment"

    def advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        """One step of x, of shape (member, channel, *grid), which may be overwritten."""
        raise NotImplementedError

    def transition(self, past: Tensor, context: Context) -> Transition:
        assert self._spread is not None
        return Transition(
            mean=self._moved(past, context),
            scale=to_tensor(self._spread, past.device, past.dtype),
            condition=past[:, :0],
            denoiser=lambda z, sigma, _: z / (1 + sigma**2),
            covariance=Covariance(self.traits.layout.shape).to(past.device),
            gaussian=True,
            dtype=past.dtype,
        )

    def fixed_error(self) -> FixedError | None:
        if self._spread is None or type(self).transition is not NumericalModel.transition:
            return None
        scale = torch.from_numpy(self._spread.astype(self.traits.layout.dtype))
        covariance = Covariance(self.traits.layout.shape)
        return FixedError(covariance, scale, gaussian=True, fitted=False, additive=True)

    def step(self, past: Tensor, context: Context) -> Tensor:
        if self._spread is None:
            return self._moved(past, context)
        return super().step(past, context)

    def step_without_noise(self, past: Tensor, context: Context) -> Tensor:
        return self._moved(past, context)

    def _moved(self, past: Tensor, context: Context) -> Tensor:
        moved = self.advance(to_numpy(past[:, -1]).copy(), context.time, context.noise.at("model"))
        return to_tensor(moved, past.device, past.dtype)
