"""Variables as the standardised values that a prior learns."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from xda.bridge import Layout
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._anamorphosis_fit import fit_anamorphosis

_PLAUSIBLE = 10  # standard deviations


class Scores(nn.Module):
    """x = link(centre + scale · u), alike at every point, where u has mean 0 and variance 1.

    A bounded channel has normal scores as its u, and the others have no link.
    """

    centre: Tensor  # (channel, 1, ...)
    scale: Tensor

    def __init__(self, channels: int, axes: int, linked: int) -> None:
        super().__init__()
        shape = (channels, *(1,) * axes)
        self.link = Anamorphosis(linked, (1,) * len(shape)) if linked else None
        self.register_buffer("centre", torch.zeros(shape, dtype=torch.float64, device="cpu"))
        self.register_buffer("scale", torch.ones(shape, dtype=torch.float64, device="cpu"))

    def settings(self) -> dict[str, int]:
        """The arguments that make one of this size."""
        linked = 0 if self.link is None else len(self.link.channels)
        return {"channels": len(self.centre), "axes": self.centre.ndim - 1, "linked": linked}

    def forward(self, x: Tensor) -> Tensor:
        """The u of states (..., channel, *grid). At a bound, it is the mean of those behind it."""
        latent = x if self.link is None else self.link.latent(x)
        return ((latent - self.centre) / self.scale).float()

    @property
    def limits(self) -> Tensor:
        """The u (2, channel, 1, ...) below and above which x lies at a bound."""
        ends = [torch.full_like(self.centre, end) for end in (-np.inf, np.inf)]
        if self.link is not None:
            for side, end in enumerate((-np.inf, np.inf)):
                thresholds = self.link.thresholds[side]
                ends[side] = self.link.spread_over(thresholds, len(self.centre), end)
        return torch.stack(ends).float()

    @property
    def plausible(self) -> tuple[Tensor, Tensor]:
        """The centre and half-width of the likely x. A bounded channel may have any value."""
        width = _PLAUSIBLE * self.scale
        if self.link is not None:
            width[self.link.channels] = np.inf
        return self.centre, width


def fit_scores(states: np.ndarray, layout: Layout, bounds: Mapping[str, object] | None) -> Scores:
    """Those of states (sample, size), in which NaN is a gap."""
    link = fit_anamorphosis(states, layout, bounds, local=False)
    scores = Scores(layout.shape[0], len(layout.shape) - 1, 0)
    scores.link = link
    linked = [] if link is None else link.channels.tolist()
    for channel, values in enumerate(
        states.reshape(len(states), layout.shape[0], -1).swapaxes(0, 1)
    ):
        known = values[np.isfinite(values)].astype(float)
        if channel not in linked and known.size:
            scores.centre[channel] = known.mean()
            scores.scale[channel] = known.std() or 1.0
    return scores
