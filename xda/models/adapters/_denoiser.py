"""Models made of a user's own denoiser."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, per_value, to_tensor
from xda.diffusion import Convention, Noise, Probe, Transition, WhiteNoise, centred
from xda.models._base import Context, Model, StepLength
from xda.models.adapters._network import Network
from xda.support import as_names, positive, whole


class DenoiserModel(Model):
    """See `from_denoiser`."""

    sampler = "dpm2m"
    _convention: Convention
    _sigma_range: tuple[float, float]
    _declared: dict[str, object]  # the arguments that normalise it

    def __init__(
        self,
        networks: dict[str, Network],
        layout: Layout,
        dt: StepLength,
        forcings: Callable[[Any], object] | None,
    ) -> None:
        super().__init__(layout, dt)
        self._networks = networks  # the "denoiser", and any "encoder" and "decoder"
        self._forcings = forcings
        self._checked: set[Convention] = set()  # which its copies share
        self._scales: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
        self.amend_traits(
            title=f"model from the denoiser {networks['denoiser'].name}",
            working_states=200.0,  # a guess that suits a U-Net with its backward pass
        )

    def _normalise(self, mean: object, scale: object, residual: object) -> None:
        layout = self.traits.layout
        self._declared = {"mean": mean, "scale": scale, "residual": residual}
        self._scales = {}
        self._mean = per_value(layout, mean, "the mean", 0.0, difference=False)
        self._scale = per_value(layout, scale, "the scale", 1.0)
        self._residual = residual is not False and residual is not None
        has_scale = self._residual and residual is not True
        self._target_scale = self._scale
        if "decoder" in self._networks:
            if has_scale and not isinstance(residual, int | float | np.number):
                raise TypeError("in a latent space, residual must be True, False or a plain number")
            self._target_scale = np.array(residual if has_scale else 1, dtype=float)
        elif has_scale:
            self._target_scale = per_value(layout, residual, "the residual scale", 1.0)
        if min(self._scale.min(), self._target_scale.min()) <= 0:
            raise ValueError("scales must be positive")
        self.amend_traits(climate_mean=self._mean)

    def rivals(self, history: xr.Dataset | None = None) -> dict[str, Model]:
        changes: dict[str, dict[str, object]] = {}
        for residual in (True, False):
            if self._declared["residual"] is not residual:
                changes[f"residual={residual}"] = {"residual": residual}
        if history is not None:
            changes |= self._normalisations(history)
        rivals = {name: self._rival(self._convention, **change) for name, change in changes.items()}
        return rivals | {name: self._rival(c) for name, c in self._convention.rivals().items()}

    def _normalisations(self, history: xr.Dataset) -> dict[str, dict[str, object]]:
        """The usual ones, each with the history's figures for every variable."""
        states = history[self.traits.layout.names]
        mean = {"mean": _figures(states.mean())}
        scale = {"scale": _figures(states.std())}
        options: list[dict[str, Any]] = [mean, scale, mean | scale, {"mean": 0, "scale": 1}]
        time = cf.find_time(history)
        if time is not None and time.dim is not None and "decoder" not in self._networks:
            options.append({"residual": _figures(states.diff(time.dim).std())})
        return {", ".join(f"{k}={v}" for k, v in option.items()): option for option in options}

    def _rival(self, convention: Convention, **changes: object) -> Model:
        model = copy.copy(self)
        model._convention = convention
        model._checked = set()
        model.amend_traits(probe=Probe(self._sigma_range[1]), doubted=True)
        model._normalise(**self._declared | changes)
        return model

    def to(self, device: torch.device) -> Self:
        model = copy.copy(self)
        model._scales = {}
        model._networks = {role: network.to(device) for role, network in self._networks.items()}
        return model

    def transition(self, past: Tensor, context: Context) -> Transition:
        kind = (past.device, past.dtype)
        if kind not in self._scales:
            arrays = self._mean, self._scale, self._target_scale
            self._scales[kind] = [to_tensor(array, *kind) for array in arrays]
        mean, scale, target_scale = self._scales[kind]
        frames = ((past - mean) / scale).nan_to_num()
        base = past[:, -1] if self._residual else mean.expand_as(past[:, -1])
        decode = None
        if "decoder" in self._networks:
            frames = self._encode(frames)
            base = frames[:, -1] if self._residual else torch.zeros_like(frames[:, -1])
            decode = partial(self._decode, mean=mean, scale=scale)

        previous = frames.flatten(1, 2).to(self._networks["denoiser"].dtype)
        if self._forcings is not None:
            forcings = _channels(self._forcings(context.time.end), base.shape[2:]).to(previous)
            previous = torch.cat([previous, forcings.expand(len(past), *forcings.shape)], 1)
        if self.traits.doubted and self._convention not in self._checked:
            self._check_convention(base.to(previous.dtype), previous)
        levels = self._sigma_range
        law = WhiteNoise()
        probe = self.traits.probe
        transition = centred(
            self._denoise, previous, base, target_scale, levels, law, context.noise, probe
        )
        return replace(transition, rungs=self._convention.schedule.rungs, decode=decode)

    def _check_convention(self, like: Tensor, previous: Tensor) -> None:
        def network(x: Tensor, time: Tensor) -> Tensor:
            return self._networks["denoiser"](x, time, previous, shape=tuple(x.shape[1:]))

        epsilon = Noise.seeded(0, "convention", len(like), like.device).like(like)
        with torch.no_grad():
            self._convention.check(
                network, epsilon / epsilon.square().mean().sqrt(), self._sigma_range[1]
            )
        self._checked.add(self._convention)

    def _denoise(self, noisy: Tensor, sigma: float, previous: Tensor) -> Tensor:
        def network(x: Tensor, time: Tensor) -> Tensor:
            return self._networks["denoiser"](x, time, previous, shape=tuple(x.shape[1:]))

        return self._convention.denoise(network, noisy, sigma)

    def _encode(self, frames: Tensor) -> Tensor:
        encoder = self._networks["encoder"]
        latents = [encoder(frame.to(encoder.dtype)) for frame in frames.unbind(1)]
        return torch.stack(latents, 1).to(frames.dtype)

    def _decode(self, latent: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        decoder = self._networks["decoder"]
        return mean + scale * decoder(latent.to(decoder.dtype), shape=self.traits.layout.shape)


def _figures(values: xr.Dataset) -> dict[str, float]:
    """As a user would write them, and never zero."""
    return {str(name): float(f"{float(value):.3g}") or 1.0 for name, value in values.items()}


def _channels(forcings: object, grid: tuple[int, ...]) -> Tensor:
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
            f"forcings(time) must have shape (channel,) or (channel, *{tuple(grid)}), not "
            f"{tuple(forcings.shape)}"
        ) from None


def from_denoiser(
    denoiser: Callable[[Tensor, Tensor, Tensor], object],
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
    encode: Callable[[Tensor], object] | None = None,
    decode: Callable[[Tensor], object] | None = None,
    check: bool = True,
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
        encode: takes (x − mean)/scale to a latent tensor (member, channel, ...) of any shape, in
            which the denoiser works, and in which `previous` and the forcings are given.
        decode: takes that back, in torch: x′ = mean + scale · decode(z). With a `residual` r, which
            is then a plain number or True for 1, z is first replaced by the last latent plus r · z.
        check: refuse a run in which the network plainly does not behave as it is declared here.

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
    networks = {"denoiser": Network(denoiser, "denoiser")}
    if encode is not None and decode is not None:
        networks |= {"encoder": Network(encode, "encoder"), "decoder": Network(decode, "decoder")}
    elif encode is not None or decode is not None:
        raise ValueError("a latent space needs both encode= and decode=")
    low, high = (positive("sigma_range", sigma) for sigma in sigma_range)
    if low >= high:
        raise ValueError(f"sigma_range must be (lowest, highest), not {sigma_range}")
    layout = Layout.of(template, as_names(static), "the template")
    model = DenoiserModel(networks, layout, dt, forcings)
    model.frames = whole("frames", frames)
    model._convention = Convention.of(predicts, schedule, time_range)
    model._sigma_range = model._convention.sigma_range((low, high))
    model.amend_traits(probe=Probe(model._sigma_range[1]), doubted=bool(check))
    model._normalise(mean, scale, residual)
    return model
