"""The priors that `xda.fit_prior` makes."""

import copy
import os
from dataclasses import replace
from typing import Any, Self, TypeVar

import torch
import xarray as xr
from torch import Tensor, nn

from xda.bridge import Layout, to_numpy
from xda.diffusion import DPM2M, Transition
from xda.emulators.fitting._drivers import forcing_channels
from xda.emulators.priors._learnt import PriorParts
from xda.emulators.priors._network import TiledDenoiser, conditions
from xda.files import checksum
from xda.models import Context, FixedError, Prior, oriented, template_like, with_values
from xda.support import internal

# A posterior's kind of weather, such as rough or smooth, settles over many levels and through the
# network's Jacobian. More of either than this no longer lowered the CRPS of rain.
_SAMPLER = DPM2M(24, 0.03)
_ITERATIONS = 2
_STATES = 40.0  # copies of a state, in the rough working memory of a guided draw
_ACTIVATIONS = 2000  # fields of a U-Net on one tile, in the same
Holder = TypeVar("Holder", TiledDenoiser, PriorParts)


@internal("given")
class FittedPrior(Prior):
    """A Gaussian field of scores and any network that corrects it, on the grid of `layout`."""

    def __init__(self, parts: PriorParts, layout: Layout | None = None) -> None:
        self.period = parts.period
        self.constant = parts.constant
        layout = layout or parts.layout
        super().__init__(layout, given=parts.given)
        self._parts = parts
        self._denoiser = _denoiser(parts, layout)
        network = parts.network
        self.sampler = "moment" if network is None else _SAMPLER
        title = "fitted gaussian prior"
        working_states = _STATES
        if network is not None:
            weights = sum(weight.numel() for weight in network.parameters())
            title = f"fitted diffusion prior, {weights:,} weights"
            self.amend_traits(solver_iterations=_ITERATIONS)
            tile = self._denoiser.on_tile
            working_states += _ACTIVATIONS * tile.size / tile.shape[0] / layout.size
        self.amend_traits(title=title, masked=True, working_states=working_states)
        link = parts.scores.link
        if link is not None:
            channels = layout.shape[0]
            extent = to_numpy(link.spread_over(link.extent, channels, 0))
            self.amend_traits(bounds=link.state_bounds(channels), tails=2 * extent)

    def on(self, like: xr.Dataset) -> Self:
        parts = self._parts
        if not parts.field.homogeneous:
            try:
                return super().on(like)
            except ValueError as error:
                raise ValueError(
                    f"{error}. This prior has learnt each place's own climate: for another grid, "
                    "fit one with homogeneous=True, and give it what sets places apart"
                ) from None
        template = oriented(template_like(parts.layout, like, parts.given), parts.layout)
        # Within the archive's grid, a prior keeps its mask and what it was given there.
        names = parts.layout.names
        within = None if parts.step else with_values(template, parts.layout, [*names, *parts.given])
        prior = type(self)(parts, Layout(template if within is None else within, names))
        prior.constant = () if within is None else parts.constant
        prior.period = self.period
        return prior

    def to(self, device: torch.device) -> Self:
        if device.type == "cpu":
            return self
        prior = copy.copy(self)
        prior._denoiser = _moved(self._denoiser, device)
        prior._parts = _moved(self._parts, device)
        return prior

    def transition(self, past: Tensor, context: Context) -> Transition:
        given = past[:, -1, :0]
        if self._parts.given:
            given = forcing_channels(self.traits.layout, self._parts.given, context.forcings)
        return self.given(given, past.dtype)

    def given(self, values: Tensor, dtype: torch.dtype) -> Transition:
        """The distribution for some values (member, channel, *grid) of the given variables."""
        parts = self._parts
        scores = parts.scores
        given = values if parts.given_scores is None else parts.given_scores(values).nan_to_num()
        given = given.float()
        mean = parts.field.mean(given)
        scale = parts.field.scale.to(given.device)
        return Transition(
            mean=(scores.centre + scores.scale * mean).to(dtype),
            scale=(scores.scale * scale).to(dtype),
            condition=conditions(mean, scale, given),
            denoiser=self._denoiser,
            covariance=self._denoiser.covariance,
            gaussian=parts.network is None,
            link=scores.link,
        )

    def fixed_error(self) -> FixedError:
        parts = self._parts
        covariance = self._denoiser.covariance
        if not covariance.values.is_cpu:
            covariance = copy.deepcopy(covariance).cpu()
        scale = parts.scores.scale.cpu() * parts.field.scale
        additive = parts.scores.link is None
        return FixedError(covariance, scale, parts.network is None, fitted=True, additive=additive)

    def weights_checksum(self) -> str:
        return checksum("", self._parts.arrays())

    def save(
        self, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False
    ) -> None:
        self._parts.write(path, half, overwrite)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  fitted on: {self._parts.origin}"


def _moved(holder: Holder, device: torch.device) -> Holder:
    """With copies of its modules on a device."""
    modules: dict[str, Any] = {
        name: copy.deepcopy(part).to(device)
        for name, part in vars(holder).items()
        if isinstance(part, nn.Module)
    }
    return replace(holder, **modules)


def _denoiser(parts: PriorParts, layout: Layout) -> TiledDenoiser:
    grid = layout.shape[1:]
    periodic = [dim in layout.grid.periodic for dim in layout.grid_dims]
    covariance = copy.deepcopy(parts.field.covariance(grid, periodic))
    covariance.shares = parts.shares
    network = parts.network
    if network is None:
        return TiledDenoiser(covariance, None, covariance, periodic)
    tile = [min(pair) for pair in zip(grid, network.tile, strict=True)]
    on_tile = parts.field.covariance(tile, network.backbone.size.periodic)
    return TiledDenoiser(covariance, network, on_tile, periodic)
