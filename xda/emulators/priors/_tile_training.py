"""Training a prior's network on random tiles of an archive."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import LEVELS, Covariance, batches, per_member, posterior_variance
from xda.emulators.networks._linear import gaussian_denoiser
from xda.emulators.networks._training import Training, train
from xda.emulators.priors._network import LOWEST, TileNetwork
from xda.emulators.priors._symmetry import images, mirrored

_CANDIDATES = 4  # tiles that are drawn for each that is trained on, if values lie at a bound
_DRY = 0.02  # the chance of a tile that lies wholly at its bounds, against one that does nowhere
_DRY_CELL = 0.1  # the same for a cell's weight in the loss
_VALIDATED = 16  # batches
_MEASURED = 4  # batches at each level, on which the denoiser's error is measured


@dataclass(frozen=True, eq=False)
class Tiles:
    """Snapshots (snapshot, channel, *grid), from which tiles are cut.

    Attributes:
        z: their errors about the Gaussian field's mean, with the hidden values drawn.
        known: False in the archive's gaps.
        condition: what the network is given.
    """

    z: Tensor
    known: Tensor
    condition: Tensor
    periodic: Sequence[bool]
    symmetric: bool

    def cut(
        self, index: np.ndarray, tile: Sequence[int], generator: torch.Generator
    ) -> list[Tensor]:
        """A random tile of each of those snapshots: its z, what is known, and its condition."""

        def below(count: int) -> int:
            return int(torch.randint(count, (), generator=generator, device="cpu"))

        square = len(set(tile)) == 1 and len(set(self.periodic)) == 1
        count = images(len(tile)) if square else 2 ** len(tile)
        tiles = []
        for k in index:
            parts = [self.z[k], self.known[k], self.condition[k]]
            for axis, (size, closed) in enumerate(zip(tile, self.periodic, strict=True), 1):
                length = parts[0].shape[axis]
                start = below(length if closed else length - size + 1)
                if start + size > length:
                    parts = [torch.cat([part, part], axis) for part in parts]
                parts = [part.narrow(axis, start, size) for part in parts]
            image = below(count) if self.symmetric else 0
            tiles.append(mirrored(torch.cat(parts)[None], image))
        channels = self.z.shape[1]
        return list(torch.cat(tiles).tensor_split([channels, 2 * channels], 1))


@dataclass
class _Split:
    training: np.ndarray
    validation: np.ndarray
    device: torch.device


def train_network(
    network: TileNetwork,
    covariance: Covariance,
    tiles: Tiles,
    held_out: np.ndarray,
    plan: Training,
) -> Tensor:
    """Train on all snapshots but those `held_out`, and return the denoiser's `Covariance.shares`.

    The `covariance` is that of a tile, on the network's device.

    Most tiles of rain are dry, and teach little. So tiles are chosen, and cells weighed, by how wet
    they look through their noise. A choice that sees only what the denoiser sees leaves its optimum
    as it is, so the prior is as dry as the archive.
    """
    device = network.limits.device
    candidates = _CANDIDATES if network.limits.isfinite().any() else 1

    def noisy(index: np.ndarray, sigma: Tensor, generator: torch.Generator) -> list[Tensor]:
        """For the chosen tiles: σ, z, the Gaussian denoiser's error, its weights, the condition."""
        clean, known, condition = (x.to(device) for x in tiles.cut(index, network.tile, generator))
        noise = torch.randn(clean.shape, generator=generator, device="cpu").to(device)
        sigma = sigma.to(device)
        z = clean + per_member(sigma, clean) * noise
        smooth = gaussian_denoiser(covariance, z, sigma[:, None])
        left = per_member(covariance.average(posterior_variance(sigma[:, None])), z)
        wet = network.within_bounds(smooth, left, condition)
        chances = wet.flatten(1).mean(1).cpu() + _DRY
        weights = known * (wet + _DRY_CELL) / left
        count = max(len(index) // candidates, 1)
        chosen = torch.multinomial(chances, count, generator=generator).to(device)
        return [x[chosen] for x in (sigma, z, clean - smooth, weights, condition)]

    def loss(backbone: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
        with torch.autocast(device.type, enabled=False):
            shares = torch.rand(len(index), generator=generator, device="cpu")
            levels = LOWEST * (network.highest / LOWEST) ** shares
            sigma, z, error, weights, condition = noisy(index, levels, generator)
        change = network(z, sigma, condition, covariance, backbone)
        return (weights * (change - error).square()).mean()

    plan = replace(plan, batch=candidates * plan.batch)
    training = np.setdiff1d(np.arange(len(tiles.z)), held_out)
    validation = np.resize(held_out, _VALIDATED * plan.batch)
    train(network.backbone, loss, _Split(training, validation, device), plan, "prior")

    generator = torch.Generator().manual_seed(plan.seed)

    def errors(level: float) -> Tensor:
        parts = []
        for index in batches(validation[: _MEASURED * plan.batch], plan.batch):
            levels = torch.full((len(index),), level, device="cpu")
            sigma, z, error, _, condition = noisy(index, levels, generator)
            parts.append(error - network(z, sigma, condition, covariance))
        return torch.cat(parts)

    covariance.measure([errors(level) for level in LEVELS])
    assert covariance.shares is not None and math.isfinite(covariance.shares.sum())
    return covariance.shares.cpu()
