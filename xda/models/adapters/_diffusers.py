"""An unconditional pipeline of `diffusers` as a prior."""

import copy
from typing import Any, Self

import torch
import xarray as xr
from torch import Tensor, nn

from xda.bridge import Layout
from xda.diffusion import Transition, stated_prediction
from xda.models._base import Context, Model
from xda.models._prior import Prior
from xda.models.adapters._denoiser import from_denoiser
from xda.support import listing


class _Unconditional(nn.Module):
    """A network that is given no earlier state."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, noisy: Tensor, time: Tensor, previous: Tensor) -> Any:
        return self.network(noisy, time)


class WrappedPrior(Prior):
    """The transition of a model that ignores its past."""

    def __init__(self, model: Model, title: str) -> None:
        super().__init__(model.traits.layout)
        self._model = model
        self.sampler = model.sampler
        traits = model.traits
        self.amend_traits(title=title, working_states=traits.working_states, probe=traits.probe)

    def transition(self, past: Tensor, context: Context) -> Transition:
        model = copy.copy(self._model)
        model.amend_traits(probe=self.traits.probe)
        return model.transition(past, context)

    def to(self, device: torch.device) -> Self:
        prior = copy.copy(self)
        prior._model = self._model.to(device)
        return prior


def from_diffusers(
    pipeline: Any, template: xr.Dataset, *, offset: object = 0, scale: object = 1
) -> Prior:
    """Make a prior of an unconditional pipeline of `diffusers`, such as a `DDPMPipeline`.

    The state is offset + scale · z, where z is what the network draws; for pictures, z lies between
    −1 and 1. The pipeline's scheduler says what the network predicts, and at which noise levels.
    The first reconstruction also measures the network, by some of its own draws.

    Args:
        pipeline: anything with a `unet` and a `scheduler`.
        template: a state with the prior's variables, labels and units. Its variables, in their
            order, and their dimensions other than the grid's stack on the network's channels.
        offset: a number, or a mapping or Dataset by variable.
        scale: likewise.

    Example:
        >>> import diffusers
        >>> pipeline = diffusers.DDPMPipeline.from_pretrained(
        ...     "google/ddpm-cifar10-32"
        ... )  # doctest: +SKIP
        >>> picture = xr.Dataset({"light": (("colour", "y", "x"), np.zeros((3, 32, 32)))})
        >>> prior = xda.models.from_diffusers(
        ...     pipeline, picture, offset=0.5, scale=0.5
        ... )  # doctest: +SKIP
    """
    name = type(pipeline).__name__
    if not (hasattr(pipeline, "unet") and hasattr(pipeline, "scheduler")):
        raise TypeError(f"pipeline must have a unet and a scheduler, which this {name} lacks")
    parts = {k for k, part in getattr(pipeline, "components", {}).items() if part is not None}
    further = parts - {"unet", "scheduler"}
    config = pipeline.unet.config
    if further or config.get("num_class_embeds") or config.get("cross_attention_dim"):
        raise ValueError(
            f"this {name} also needs {listing(further) or 'a condition'}, but from_diffusers takes "
            "only a network that draws the state itself, given nothing"
        )
    _check_shape(Layout.of(template, what="the template"), config)
    model = from_denoiser(
        _Unconditional(pipeline.unet),
        template,
        dt=1,
        mean=offset,
        scale=scale,
        predicts=stated_prediction(pipeline.scheduler) or "noise",
        schedule=pipeline.scheduler,
    )
    prior = WrappedPrior(model, f"prior from a {name}")
    prior.foreign_weights = sum(weight.numel() for weight in pipeline.unet.parameters())
    return prior


def _check_shape(layout: Layout, config: Any) -> None:
    size = config["sample_size"]
    grid = list(size) if isinstance(size, list | tuple) else [size] * max(len(layout.shape) - 1, 1)
    shape = (config["in_channels"], *grid)
    if layout.shape != shape:
        raise ValueError(
            f"the pipeline draws (channel, *grid) = {shape}, but the template has {layout.shape}, "
            f"whose grid is {listing(layout.grid_dims) or 'missing: name its dimensions y and x'}"
        )
