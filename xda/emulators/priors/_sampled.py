"""Somebody else's large prior, with the covariance of a few of its own draws.

The plan would measure it by a hundred draws and more, which for a large network take far longer
than a reconstruction. A covariance that is the same everywhere needs only a few.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from xda.diffusion import DPM2M, LEVELS, Covariance, Denoiser, Noise, Transition, sample
from xda.emulators.priors._field_fit import kernels_of
from xda.emulators.priors._stationary import StationaryCovariance
from xda.models import Context, FixedError, Prior, StepTime

_DRAWS = 8
_SAMPLER = DPM2M(16, 0.04)


class SampledPrior(Prior):
    """A `prior` that is given nothing, on a grid of two axes, and measured on a `device`."""

    @torch.no_grad()
    def __init__(self, prior: Prior, device: torch.device) -> None:
        layout = prior.traits.layout
        super().__init__(layout)
        self.sampler = _SAMPLER
        self.amend_traits(title=prior.traits.title, working_states=prior.traits.working_states)
        noise = Noise.seeded(0, "measure", _DRAWS, device)
        past = torch.zeros(1, 1, *layout.shape, device=device)
        context = Context(StepTime(None, None, math.nan, ""), noise.take(slice(1)))
        single = prior.to(device).transition(past, context)
        z = sample(prior.sampler or "dpm2m", Denoiser(_copies(single, _DRAWS)), None, noise)
        size = float(z.square().mean().sqrt())
        z = (z / size).float()
        single = single.in_units_of(size)

        kernels = kernels_of(z.cpu().numpy(), isotropic=False)
        periodic = [dim in layout.grid.periodic for dim in layout.grid_dims]
        covariance = StationaryCovariance(kernels, layout.shape[1:], periodic).to(device)
        covariance.measure([_errors(single, covariance, z, level, noise) for level in LEVELS])
        self._single = replace(single, covariance=covariance)

    def transition(self, past: Tensor, context: Context) -> Transition:
        return _copies(self._single, len(past))

    def fixed_error(self) -> FixedError:
        assert self._single.covariance is not None
        covariance = copy.deepcopy(self._single.covariance).cpu()
        return FixedError(covariance, self._single.scale.cpu(), False, fitted=True, additive=True)


def _copies(single: Transition, count: int) -> Transition:
    return single.mapped(lambda part: part.expand(count, *part.shape[1:]))


def _errors(
    single: Transition, covariance: Covariance, z: Tensor, level: float, noise: Noise
) -> Tensor:
    """The denoiser's on the draws `z`. Beyond its training, it counts as Gaussian."""
    white = noise.at(f"{level:g}").like(z)
    low, high = single.sigma_range
    if not low <= level <= high:
        return covariance.root(white, level)
    sigma = single.nearest_level(level)
    return (Denoiser(_copies(single, len(z)))(z + sigma * white, sigma) - z).float()
