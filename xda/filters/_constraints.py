"""What an analysis must respect: bounds, directions that wrap round, and fixed values."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_tensor, within_bounds
from xda.filters._communicator import Communicator
from xda.filters._particles import Particles
from xda.models import Dynamics

CATEGORIES = "the categories"  # no name that a model's hidden state can have


class Constraints:
    """Those of one layout.

    Args:
        dynamics: its model may have bounds of its own.
        bounds: the least and the greatest of each value.
        categories: variables such as a soil type, which no filter may change. Nor may it change
            the sea's variables on land.
    """

    def __init__(
        self,
        layout: Layout,
        device: torch.device,
        dynamics: Dynamics | None,
        bounds: tuple[np.ndarray, np.ndarray] | None,
        categories: list[str],
    ) -> None:
        self._bounds: list[list[Tensor]] = []  # pairs, the model's first
        if dynamics is not None and dynamics.bounds:
            self._bounds.append(list(dynamics.bounds))
        if bounds is not None:
            self._bounds.append([to_tensor(end.astype(layout.dtype), device) for end in bounds])

        sea = cf.sea_masks(layout.template)
        land = {name: ~wet for name, wet in sea.items() if name in layout.fields}
        fixed = layout.broadcast(land | dict.fromkeys(categories, 1), 0)
        self._fixed = to_tensor(np.flatnonzero(fixed), device)

        full_turns = {name: cf.full_turn(name, layout.template[name]) for name in layout.names}
        turns = layout.broadcast(full_turns, 0)
        self._directions = to_tensor(np.flatnonzero(turns), device)
        self._turns = to_tensor(turns[turns > 0].astype(layout.dtype), device)

    def bounded(self, x: Tensor, comm: Communicator) -> Tensor:
        """Members within all bounds, with their mean kept, and with directions within one turn."""

        def within(stacked: Tensor) -> Tensor:
            return within_bounds(*stacked.unbind(1))[:, None]

        for low, high in self._bounds:
            outside = ((x < low) | (x > high)).flatten(0, 1).any(0)
            places = comm.gather(outside[None]).any(0).nonzero()[:, 0]
            if len(places):
                values = x[..., places]
                ends = [end[places].expand_as(values) for end in (low, high)]
                inside = comm.by_slices(torch.stack([values, *ends], 1), within)
                x = x.index_copy(-1, places, inside[:, 0])
        if len(self._turns):
            x = x.index_copy(-1, self._directions, x[..., self._directions] % self._turns)
        return x

    def reaches_bounds(self, x: Tensor, comm: Communicator) -> bool:
        """Whether any member lies on a bound, or beyond it."""
        reached = [((x <= low) | (x >= high)).any() for low, high in self._bounds]
        return bool(reached) and bool(comm.gather(torch.stack(reached)).any())

    def unwrapped(self, history: Tensor, comm: Communicator) -> Tensor:
        """The members with each direction within half a turn of their mean, to be updated."""
        if not len(self._turns):
            return history
        angles = history[..., self._directions] * (2 * torch.pi / self._turns)
        sums = torch.stack([angles.sin().sum(0), angles.cos().sum(0)])[None]
        centre = torch.atan2(*comm.gather(sums).sum(0))
        near = centre + (angles - centre + torch.pi) % (2 * torch.pi) - torch.pi
        return history.index_copy(-1, self._directions, near * self._turns / (2 * torch.pi))

    def with_categories_of(self, prior: Tensor, updated: Tensor) -> Tensor:
        """The `updated` members, with the fixed values that they had in the `prior`."""
        if not len(self._fixed):
            return updated
        return updated.index_copy(-1, self._fixed, prior[..., self._fixed])

    def holding_categories(self, forecast: Particles) -> Particles:
        """A forecast whose fixed values ride with the hidden state, which no update changes."""
        if not len(self._fixed):
            return forecast
        held = {CATEGORIES: forecast.history[..., self._fixed]}
        return replace(forecast, hidden=forecast.hidden | held)

    def restoring_categories(self, analysis: Particles) -> Particles:
        """An analysis with the values that `holding_categories` set aside."""
        if CATEGORIES not in analysis.hidden:
            return analysis
        hidden = dict(analysis.hidden)
        history = analysis.history.index_copy(-1, self._fixed, hidden.pop(CATEGORIES))
        return replace(analysis, history=history, hidden=hidden)
