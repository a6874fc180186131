"""What one process keeps for its filter throughout a run."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, product_rounding, to_numpy, to_tensor, within_bounds
from xda.diffusion import Covariance, SharedFactors
from xda.filters._communicator import Communicator
from xda.filters._particles import Particles
from xda.filters._runaway import Runaways
from xda.filters.kalman._localisation import Localisation
from xda.filters.learning._regions import Regions
from xda.filters.learning._static import StaticCovariance
from xda.filters.planning._situation import Situation
from xda.models import Dynamics
from xda.operators import ObservingNetwork

CATEGORIES = "the categories"  # no name that a model's hidden state can have


class Workspace:
    """What one process keeps for its filter throughout a run."""

    situation: Situation
    static: StaticCovariance | None

    def __init__(
        self,
        layout: Layout,
        device: torch.device,
        dynamics: Dynamics | None,
        bounds: Any,
        categories: list[str],
        needed_frames: int,
    ) -> None:
        self.needed_frames = needed_frames  # by the model and the reports; a smoother keeps more
        self.layout = layout
        self.dynamics = dynamics
        self.space = cf.Space(layout.template, layout.grid)
        self.valid = to_tensor(layout.valid, device)  # False at masked cells
        self._bounds = [to_tensor(bound.astype(layout.dtype), device) for bound in bounds or ()]
        dry = {k: ~wet for k, wet in cf.sea_masks(layout.template).items() if k in layout.fields}
        fixed = layout.broadcast(dry | dict.fromkeys(categories, 1), 0)
        self.categories = to_tensor(np.flatnonzero(fixed), device)  # which no filter may change
        turns = layout.broadcast({k: cf.full_turn(k, layout.template[k]) for k in layout.names}, 0)
        self._directions = to_tensor(np.flatnonzero(turns), device)
        self._turns = to_tensor(turns[turns > 0].astype(layout.dtype), device)
        self.runaways = Runaways(layout)
        self.localisation = Localisation(layout, self.space)
        self._factors: WeakKeyDictionary[ObservingNetwork, tuple[float, SharedFactors]]
        self._factors = WeakKeyDictionary()

    def adopt(self, situation: Situation, patterns: np.ndarray | None) -> None:
        """Take what was measured before the run, and any `patterns` of a static covariance."""
        self.situation = situation
        device = self.valid.device
        self.static = StaticCovariance.of(patterns, situation.measured, self.dynamics, device)

    def factors(self, network: ObservingNetwork, model_error: float) -> SharedFactors:
        """The factorisations of R + H Q Hᵀ, which hold while the factor on Q does."""
        if network not in self._factors or self._factors[network][0] != model_error:
            self._factors[network] = model_error, SharedFactors()
        return self._factors[network][1]

    @cached_property
    def measured_covariance(self) -> Covariance | None:
        """That of the model's error, on the device."""
        measured = self.situation.measured
        if measured is None or measured.covariance is None:
            return None
        return copy.deepcopy(measured.covariance).to(self.valid.device)

    @cached_property
    def regions(self) -> Regions:
        """Those between which the inflation may differ."""
        return Regions(self.localisation.columns)

    @cached_property
    def rounding(self) -> float:
        """That of the device's single-precision matrix products."""
        return product_rounding(self.valid.device, convolutions=False)

    def bounded(self, x: Tensor, comm: Communicator) -> Tensor:
        """Members within the model's and the caller's bounds, with directions within one turn."""
        of_model = self.dynamics.bounds if self.dynamics else []
        for low, high in filter(None, (of_model, self._bounds)):
            strays = comm.gather(((x < low) | (x > high)).flatten(0, 1).any(0)[None]).any(0)
            if len(places := strays.nonzero()[:, 0]):
                ends = (end[places].expand_as(x[..., places]) for end in (low, high))
                packed = torch.stack([x[..., places], *ends], 1)
                inside = comm.by_slices(packed, lambda p: within_bounds(*p.unbind(1))[:, None])
                x = x.index_copy(-1, places, inside[:, 0])
        if len(self._turns):
            x = x.index_copy(-1, self._directions, x[..., self._directions] % self._turns)
        return x

    def reaches_bounds(self, x: Tensor, comm: Communicator) -> bool:
        """Whether any member lies on a bound, or beyond it."""
        pairs = [self._bounds, self.dynamics.bounds if self.dynamics else []]
        each = [((x <= pair[0]) | (x >= pair[1])).any() for pair in pairs if pair]
        return bool(each) and bool(comm.gather(torch.stack(each)).any())

    def field_range(self, name: str, x: Tensor, comm: Communicator) -> tuple[float, float]:
        """The least and the greatest value of a variable in the members x."""
        values = x[:, self.layout.fields[name].span]
        ends = [values.nan_to_num(torch.inf).amin(1), values.nan_to_num(-torch.inf).amax(1)]
        low, high = to_numpy(comm.gather(torch.stack(ends, 1))).T
        return float(low.min()), float(high.max())

    def field_std(self, name: str, x: Tensor, comm: Communicator) -> float:
        """The standard deviation of a variable of the members x, over them and over space."""
        values = x[:, self.layout.fields[name].span]
        means = values.nanmean(1, keepdim=True)
        moments = torch.cat([means, (values - means).square().nanmean(1, keepdim=True)], 1)
        mean, variance = comm.gather(moments).double().T
        return float((mean.var(correction=0) + variance.mean()).sqrt())

    def holding_categories(self, forecast: Particles) -> Particles:
        """A forecast whose categories ride with the hidden state, which no update changes."""
        if not len(self.categories):
            return forecast
        held = {CATEGORIES: forecast.history[..., self.categories]}
        return replace(forecast, hidden=forecast.hidden | held)

    def unwrapped(self, history: Tensor, comm: Communicator) -> Tensor:
        """The members with each direction within half a turn of their mean, to be updated."""
        if not len(self._turns):
            return history
        angles = history[..., self._directions] * (2 * torch.pi / self._turns)
        sums = torch.stack([angles.sin().sum(0), angles.cos().sum(0)])[None]
        centre = torch.atan2(*comm.gather(sums).sum(0))
        near = centre + (angles - centre + torch.pi) % (2 * torch.pi) - torch.pi
        return history.index_copy(-1, self._directions, near * self._turns / (2 * torch.pi))

    def with_categories(self, history: Tensor, values: Tensor) -> Tensor:
        """The members with the `values` that their categories had."""
        return history.index_copy(-1, self.categories, values) if len(self.categories) else history
