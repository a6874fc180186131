"""A network that learns what a Gaussian field's denoiser lacks, one tile at a time."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from xda.diffusion import Covariance, per_member, posterior_variance
from xda.emulators.networks._linear import gaussian_denoiser
from xda.emulators.networks._networks import Architecture, Backbone

LOWEST = 0.02  # noise level of training
_OVERLAP = 0.25  # of a tile, at least
_VIEWS = 4  # of each channel, that the network sees


class TileNetwork(nn.Module):
    """D(z, σ) − G z on a tile, where G = Q (Q + σ² I)⁻¹. It is zero until it is trained.

    The network sees G z, the same with its spectrum flattened, what G removed, and where the value
    is probably off its bounds. Its `condition` starts with the mean and the scale of the scores.

    Fields are rough in one place and smooth in another, and drawn out along the wind. To first
    order, that changes the estimate by multiples of G (I − G) z and of its `_by_direction`. The
    network is given their local power, and chooses those multiples besides a free term.
    """

    limits: Tensor

    def __init__(
        self,
        channels: int,
        conditions: int,
        tile: Sequence[int],
        size: dict[str, Any],
        highest: float,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.channels = channels
        self.conditions = conditions
        self.tile = tuple(tile)
        self.highest = highest
        generator = torch.Generator().manual_seed(seed)
        bands = 3 if len(tile) == 2 else 1
        inputs = (_VIEWS + bands) * channels + conditions
        self.backbone = Backbone(inputs, (1 + bands) * channels, Architecture(**size), generator)
        self.register_buffer("limits", torch.zeros(2, channels, *(1,) * len(tile), device="cpu"))

    def settings(self) -> dict[str, Any]:
        """The arguments that make one of this size."""
        sizes = {"channels": self.channels, "conditions": self.conditions, "tile": self.tile}
        return sizes | {"size": asdict(self.backbone.size), "highest": self.highest}

    def within_bounds(self, smooth: Tensor, left: Tensor, condition: Tensor) -> Tensor:
        """About the probability that each value is off its bounds, such as that it rains there."""
        mean, scale = condition[:, : 2 * self.channels].chunk(2, 1)
        u = mean + scale * smooth
        doubt = scale * left.sqrt()
        low, high = self.limits.clamp(-1e3, 1e3)
        return torch.sigmoid((u - low) / doubt) * torch.sigmoid((high - u) / doubt)

    def forward(
        self,
        z: Tensor,
        sigma: Tensor,
        condition: Tensor,
        covariance: Covariance,
        backbone: nn.Module | None = None,
    ) -> Tensor:
        """`sigma` has one level, or one for each sample. A `backbone` replaces its own."""
        level = sigma[:, None]
        with torch.autocast(z.device.type, enabled=False):
            smooth = gaussian_denoiser(covariance, z, level)
            left = per_member(covariance.average(posterior_variance(level)), z)
            seen = per_member(covariance.average(lambda v: v**2 / (v + level**2)), z).sqrt()
            resolved = per_member(covariance.average(lambda v: v / (v + level**2)), z).sqrt()
            detail = covariance.times(z, lambda v: v.sqrt() / (v + level**2)) / resolved
            rough = (z - smooth) * per_member(1 / (sigma * (1 + sigma**2).sqrt()), z)
            views = [smooth / seen, detail, rough, self.within_bounds(smooth, left, condition)]
            band = covariance.times(z, lambda v: v / (v + level**2) ** 2)
            power = covariance.average(lambda v: v**2 / (v + level**2) ** 3)
            bands = _by_direction(band / per_member(power, z).sqrt())
            views += [(1 + bands[0] ** 2).rsqrt() * bands[0] * part for part in bands]
        code = sigma.clamp(LOWEST, self.highest).log() / 4
        out = (backbone or self.backbone)(torch.cat([*views, condition], 1), code).float()
        change, *factors = out.chunk(1 + len(bands), 1)
        for factor, part in zip(factors, bands, strict=True):
            change = change + factor * part
        return seen * left.sqrt() * change


def _by_direction(fields: Tensor) -> list[Tensor]:
    """Fields and, on a plane, the same with each wave times cos 2φ and sin 2φ of its direction."""
    if fields.ndim != 4:
        return [fields]
    rows, columns = fields.shape[2:]
    along_y = torch.fft.fftfreq(rows, device=fields.device)[:, None]
    along_x = torch.fft.rfftfreq(columns, device=fields.device)
    squares = (along_y**2 + along_x**2).clamp(min=1e-12)
    waves = torch.fft.rfft2(fields)
    turns = (along_x**2 - along_y**2) / squares, 2 * along_x * along_y / squares
    return [fields, *(torch.fft.irfft2(waves * turn, (rows, columns)) for turn in turns)]


@dataclass(frozen=True, eq=False)
class TiledDenoiser:
    """The whole grid's Gaussian denoiser, plus a blend of the network's results on its tiles.

    The Gaussian part carries the large scales across tiles. Only one tile's activations exist at a
    time, also in a backward pass.
    """

    covariance: Covariance
    network: TileNetwork | None
    on_tile: Covariance
    periodic: Sequence[bool]

    def __call__(self, z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        level = z.new_full((1,), sigma)
        clean = gaussian_denoiser(self.covariance, z, level)
        if self.network is None:
            return clean
        if z.shape[1:] == self.on_tile.shape:
            return clean + self.network(z, level, condition, self.on_tile)
        axes = zip(z.shape[2:], self.on_tile.shape[1:], self.periodic, strict=True)
        flat = clean.flatten(2)
        for pieces in product(*(_tiles(*axis) for axis in axes)):
            cells, weights = zip(*pieces, strict=True)
            places = np.ravel_multi_index(np.ix_(*cells), z.shape[2:])
            index = torch.from_numpy(places).to(z.device)
            weight = torch.from_numpy(reduce(np.multiply.outer, weights)).to(z)
            tile = z.flatten(2)[:, :, index], level, condition.flatten(2)[:, :, index]
            change = checkpoint(self.network, *tile, self.on_tile, use_reentrant=False)
            flat.index_add_(2, index.flatten(), (weight * change).flatten(2))
        return flat.view(z.shape)


def _tiles(count: int, size: int, closed: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Along one axis, each tile's cells and its weights in them, which sum to 1 over the tiles."""
    if count <= size:
        return [(np.arange(count), np.ones(count))]
    stride = (1 - _OVERLAP) * size
    if closed:
        starts = np.linspace(0, count, math.ceil(count / stride), endpoint=False)
    else:
        starts = np.linspace(0, count - size, math.ceil((count - size) / stride) + 1)
    cells = (np.round(starts).astype(int)[:, None] + np.arange(size)) % count
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    total = np.bincount(cells.ravel(), np.tile(window, len(cells)))
    return [(tile, window / total[tile]) for tile in cells]


def conditions(mean: Tensor, scale: Tensor, given: Tensor) -> Tensor:
    """What the network knows beforehand: (sample, channel, *grid)."""
    return torch.cat([mean, scale.to(mean).expand_as(mean), given], 1)
