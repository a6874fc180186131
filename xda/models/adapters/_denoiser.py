"""Models made of a user's own denoiser."""

import copy
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from xda.bridge import Layout, is_out_of_memory, per_value, to_tensor
from xda.diffusion import Convention, Transition, WhiteNoise, centred
from xda.models._base import Context, Model, StepLength
from xda.support import as_names, positive, whole

Network = Callable[[Tensor, Tensor, Tensor], Tensor]  # of (noisy, time, previous)

_MIXED = 1e-3  # of an estimate; equal calls on a GPU may differ by their rounding
_MISMATCHES = {  # in torch's messages
    r"(?i)device|\bcpu\b|\bcuda\b": "on another device",
    r"(?i)dtype|scalar type|(input|weight) type|\bdouble\b": "of another type, such as float64",
}


class DenoiserModel(Model):
    """See `from_denoiser`."""

    sampler = "dpm2m"
    _convention: Convention
    _sigma_range: tuple[float, float]
    _mixes: bool | None = None  # whether the denoiser mixes members; None until it is tried

    def __init__(
        self,
        denoiser: Network,
        layout: Layout,
        dt: StepLength,
        forcings: Callable[[Any], object] | None,
    ) -> None:
        super().__init__(layout, dt)
        self._network = denoiser
        self._forcings = forcings
        self._scales: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
        self._network_name = getattr(denoiser, "__name__", type(denoiser).__name__)
        self.amend_traits(
            title=f"model from the denoiser {self._network_name}",
            working_states=200.0,  # a guess that suits a U-Net with its backward pass
        )

    def _normalise(self, mean: object, scale: object, residual: object) -> None:
        self._mean = per_value(self.traits.layout, mean, "the mean", 0.0, difference=False)
        self._scale = per_value(self.traits.layout, scale, "the scale", 1.0)
        self._target_scale = self._scale
        self._residual = residual is not False and residual is not None
        if self._residual and residual is not True:
            self._target_scale = per_value(self.traits.layout, residual, "the residual scale", 1.0)
        if min(self._scale.min(), self._target_scale.min()) <= 0:
            raise ValueError("scales must be positive")

    def _weights(self) -> list[Tensor]:
        if not isinstance(self._network, nn.Module):
            return []
        return [*self._network.parameters(), *self._network.buffers()]

    def to(self, device: torch.device) -> Self:
        model = copy.copy(self)
        model._scales = {}
        if isinstance(self._network, nn.Module):
            here = torch.empty(0, device=device).device
            if any(weight.device != here for weight in self._weights()):
                model._network = copy.deepcopy(self._network).to(device)
        return model

    def transition(self, past: Tensor, context: Context) -> Transition:
        kind = (past.device, past.dtype)
        if kind not in self._scales:
            arrays = self._mean, self._scale, self._target_scale
            self._scales[kind] = [to_tensor(array, *kind) for array in arrays]
        mean, scale, target_scale = self._scales[kind]
        dtype = next((w.dtype for w in self._weights() if w.is_floating_point()), torch.float32)
        previous = ((past - mean) / scale).nan_to_num().flatten(1, 2).to(dtype)
        if self._forcings is not None:
            forcings = self._channels(self._forcings(context.time.end)).to(previous)
            previous = torch.cat([previous, forcings.expand(len(past), *forcings.shape)], 1)
        base = past[:, -1] if self._residual else mean.expand_as(past[:, -1])
        levels = self._sigma_range
        transition = centred(
            self._denoise, previous, base, target_scale, levels, WhiteNoise(), context.noise
        )
        return replace(transition, rungs=self._convention.schedule.rungs)

    def _denoise(self, noisy: Tensor, sigma: float, previous: Tensor) -> Tensor:
        return self._convention.denoise(lambda x, time: self._call(x, time, previous), noisy, sigma)

    def _channels(self, forcings: object) -> Tensor:
        grid = self.traits.layout.shape[1:]
        if not isinstance(forcings, Tensor):
            forcings = torch.from_numpy(np.array(forcings, dtype=float))
        if forcings.ndim <= 1:
            forcings = forcings.reshape(-1, *(1,) * len(grid))
        elif forcings.shape == grid:
            forcings = forcings[None]
        try:
            return forcings.expand(len(forcings), *grid)
        except RuntimeError:
            raise ValueError(
                f"forcings(time) must have shape (channel,) or (channel, *{grid}), not "
                f"{tuple(forcings.shape)}"
            ) from None

    def _call(self, noisy: Tensor, sigma: Tensor, previous: Tensor) -> Tensor:
        """The denoiser's estimates, each from its own member alone."""
        if self._mixes is None and len(noisy) > 1:
            self._mixes = self._mixes_members(noisy.detach(), sigma.detach(), previous.detach())
        if not self._mixes:
            return self._evaluate(noisy, sigma, previous)
        members = zip(noisy.split(1), sigma.split(1), previous.split(1), strict=True)
        return torch.cat([self._evaluate(*member) for member in members])

    @torch.no_grad()
    def _mixes_members(self, noisy: Tensor, sigma: Tensor, previous: Tensor) -> bool:
        """Whether the first member's estimate changes with the others' input, as by `x.std()`."""
        others = (torch.arange(len(noisy), device=noisy.device) > 0).to(noisy.dtype)

        def moved(x: Tensor) -> Tensor:
            return x + (others.view(-1, *[1] * (x.ndim - 1)) * (1 + x.abs())).to(x.dtype)

        usual = self._evaluate(noisy, sigma, previous)[0]
        changed = self._evaluate(moved(noisy), sigma, moved(previous))[0]
        return bool((changed - usual).norm() > _MIXED * usual.norm())

    def _evaluate(self, noisy: Tensor, sigma: Tensor, previous: Tensor) -> Tensor:
        """The denoiser in evaluation mode, whatever mode the user left it in."""
        modules = self._network.modules() if isinstance(self._network, nn.Module) else ()
        training = [module for module in modules if module.training]
        try:
            for module in training:
                module.training = False
            clean = self._network(noisy, sigma, previous)
        except RuntimeError as error:
            for pattern, cause in _MISMATCHES.items():
                if re.search(pattern, str(error)) and not is_out_of_memory(error):
                    raise ValueError(
                        f"the denoiser {self._network_name} is given {noisy.dtype} on "
                        f"{noisy.device}, but seems to hold weights {cause}. Pass the torch module "
                        f"itself, whose weights xda can see, or convert them. torch says: {error}"
                    ) from error
            raise
        finally:
            for module in training:
                module.training = True
        clean = getattr(clean, "sample", clean)  # as the networks of diffusers give it
        if not isinstance(clean, Tensor) or clean.shape != noisy.shape:
            raise ValueError(
                f"the denoiser must return a tensor of shape {tuple(noisy.shape)}, (member, "
                f"channel, *grid), not {tuple(getattr(clean, 'shape', ())) or type(clean).__name__}"
            )
        return clean.to(noisy.dtype)


def from_denoiser(
    denoiser: Network,
    template: xr.Dataset,
    dt: StepLength,
    *,
    mean: object = 0.0,
    scale: object = 1.0,
    residual: object = False,
    frames: int = 1,
    forcings: Callable[[object], object] | None = None,
    sigma_range: tuple[float, float] = (0.002, 80.0),
    static: str | Iterable[str] = (),
    predicts: str = "clean",
    schedule: object = None,
    time_range: tuple[float, float] = (0.0, 1.0),
) -> Model:
    """Make a model of a trained denoiser, `denoiser(noisy, sigma, previous) -> clean`.

    `noisy` = z + σ ε and the result E[z | noisy, previous] have shape (member, channel, *grid), and
    `sigma` has shape (member,). Variables, in the template's order, and their non-grid dimensions
    stack on the channel. `previous` holds the past frames, oldest first, each as (x − mean)/scale
    with masked cells at 0, and then the forcings.

    With a `schedule`, the call is `denoiser(x_t, t, previous)`, where x_t = α(t) z + σ(t) ε.

    Args:
        denoiser: a torch module or function. It runs in evaluation mode.
        template: a state, or an ensemble, with the model's variables, labels and units.
        dt: the length of a step: a string such as "6h", a timedelta, or a plain number.
        mean: a number, or a mapping or Dataset by variable.
        scale: likewise.
        residual: if False, x′ = mean + scale · z. If True, x′ = x + scale · z. A number, mapping or
            Dataset takes the place of `scale` in the latter.
        frames: the number of past states in `previous`.
        forcings: `forcings(time)` for the time being predicted, of shape (channel,) or
            (channel, *grid).
        sigma_range: the lowest and highest noise level of training; with a schedule, of σ/α.
        static: variables of `template` that do not evolve, and so are no channels.
        predicts: "clean" for z, "noise" for ε, "v" for α ε − σ z, or "flow" for dx_t/dt.
        schedule: a function `schedule(t) -> (α, σ)` of a tensor; a table of the cumulative alphas
            α² at the integer steps t = 0, 1, ..., where σ² = 1 − α²; or a scheduler of diffusers.
        time_range: the first and last time of a schedule that is a function.

    Example:
        The exact denoiser of a random walk with unit steps, and a report of unit error:

        >>> def denoiser(noisy, sigma, previous):
        ...     return noisy / (1 + sigma[:, None] ** 2)
        >>> state = xr.Dataset({"t": 0.0}, {"time": 0})
        >>> model = xda.models.from_denoiser(denoiser, state, dt=1, residual=True)
        >>> obs = xr.Dataset({"t": 2.0}, {"time": 1})
        >>> posterior = xda.assimilate(xda.ensemble(state, 400), obs, model, error=1, seed=0)
        >>> round(float(posterior.t.mean()), 1)
        1.0
    """
    if not callable(denoiser):
        raise TypeError(f"denoiser must be a torch module, not {type(denoiser).__name__}")
    low, high = (positive("sigma_range", sigma) for sigma in sigma_range)
    if low >= high:
        raise ValueError(f"sigma_range must be (lowest, highest), not {sigma_range}")
    layout = Layout.of(template, as_names(static), "the template")
    model = DenoiserModel(denoiser, layout, dt, forcings)
    model.frames = whole("frames", frames)
    model._convention = Convention.of(predicts, schedule, time_range)
    model._sigma_range = model._convention.sigma_range((low, high))
    model._normalise(mean, scale, residual)
    return model
