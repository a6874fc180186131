"""Forcings as channels on the state's grid."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from xda.bridge import Layout

_MOST = 256  # channels of one forcing on a grid; more are likelier another grid than levels


def forcing_channels(layout: Layout, names: Sequence[str], values: Mapping[str, Tensor]) -> Tensor:
    """(member, channel, *grid), from each forcing's (member, *its dimensions in the template)."""
    parts = []
    for name in names:
        dims = list(layout.template[name].dims)
        x = values[name].double()
        on_grid = [dims.index(d) + 1 for d in layout.grid_dims if d in dims]
        x = x.permute(0, *(k for k in range(1, x.ndim) if k not in on_grid), *on_grid)
        sizes = [layout.template.sizes[d] if d in dims else 1 for d in layout.grid_dims]
        x = x.reshape(len(x), -1, *sizes)
        if x.shape[1] > _MOST and math.prod(layout.shape[1:]) > 1:
            raise ValueError(f"the forcing {name!r} lies on another grid: regrid it to the state's")
        parts.append(x.expand(-1, -1, *layout.shape[1:]))
    return torch.cat(parts, 1)
