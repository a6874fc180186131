"""The mirror images of a field, and whether an archive looks like its own."""

import numpy as np
import torch
from torch import Tensor

from xda.emulators.priors._stationary import variograms

_RATIO = 2.0  # by which the squared differences in two directions may differ
_CORRELATION = 0.15  # by which that of two channels may change in a mirror image
_LAG = 2  # cells


def images(axes: int) -> int:
    """The number of mirror images of a line or a square, with the field itself."""
    return {1: 2, 2: 8}.get(axes, 1)


def mirrored(fields: Tensor, image: int) -> Tensor:
    """That image of fields (sample, channel, *grid). Images from the fourth on swap the axes."""
    fields = fields.flip([axis for axis in range(2, fields.ndim) if image >> axis - 2 & 1])
    return fields.transpose(2, 3) if image >= 4 else fields


def is_symmetric(fields: Tensor) -> bool:
    """Whether fields are about as rough in all directions, and no channel follows another's slope.

    A few days of rain lean toward those days' wind, which is no reason to learn that. But a wind
    that follows the pressure's gradient, or rain on the windward side, has no mirror image.
    """
    axes = fields.ndim - 2
    if min(fields.shape[2:], default=0) <= 2 * _LAG:
        return False
    if axes == 2:
        lags = _LAG * np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
        halves = variograms(fields.numpy(), lags).reshape(-1, 2)
        if (halves.max(1) > _RATIO * halves.min(1)).any():
            return False
    channel = torch.arange(fields.shape[1], device="cpu").repeat(axes + 1)
    across = channel[:, None] != channel
    if not across.any():
        return True
    first, *others = (_correlations(mirrored(fields, k))[across] for k in range(images(axes)))
    return all(float((other - first).abs().max()) < _CORRELATION for other in others)


def _correlations(fields: Tensor) -> Tensor:
    """Those among the channels and their slopes along each axis."""
    slopes = torch.gradient(fields, dim=list(range(2, fields.ndim)))
    features = torch.cat([fields, *slopes], 1).movedim(1, 0).flatten(1)
    return torch.corrcoef(features.nan_to_num()).nan_to_num()
