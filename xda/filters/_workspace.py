"""What one process keeps for its filter throughout a run."""

import copy
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, product_rounding, to_numpy, to_tensor
from xda.diffusion import Covariance, SharedFactors
from xda.filters._communicator import Communicator
from xda.filters._constraints import Constraints
from xda.filters._runaway import Runaways
from xda.filters.kalman._localisation import Localisation
from xda.filters.learning._regions import Regions
from xda.filters.learning._static import StaticCovariance
from xda.filters.planning._shortcut import Shortcut
from xda.filters.planning._situation import Situation
from xda.models import Dynamics
from xda.operators import ObservingNetwork


class Workspace:
    """What one process keeps for its filter throughout a run."""

    situation: Situation
    static: StaticCovariance | None
    shortcut: Shortcut | None = None

    def __init__(
        self,
        layout: Layout,
        device: torch.device,
        dynamics: Dynamics | None,
        bounds: tuple[np.ndarray, np.ndarray] | None,
        categories: list[str],
        needed_frames: int,
    ) -> None:
        self.needed_frames = needed_frames  # by the model and the reports; a smoother keeps more
        self.layout = layout
        self.dynamics = dynamics
        self.space = cf.Space(layout.template, layout.grid)
        self.valid = to_tensor(layout.valid, device)  # False at masked cells
        self.constraints = Constraints(layout, device, dynamics, bounds, categories)
        self.runaways = Runaways(layout)
        self.localisation = Localisation(layout, self.space)
        self._factors: WeakKeyDictionary[ObservingNetwork, tuple[float, SharedFactors]]
        self._factors = WeakKeyDictionary()

    def adopt(self, situation: Situation, patterns: np.ndarray | None) -> None:
        """Take what was measured before the run, and any `patterns` of a static covariance."""
        self.situation = situation
        device = self.valid.device
        self.static = StaticCovariance.of(patterns, situation.measured, self.dynamics, device)
        measured = situation.measured
        if self.dynamics is not None and situation.leans and measured and measured.draws:
            self.dynamics = self.dynamics.probing(measured.probe)
            if measured.offered and self.measured_covariance is not None:
                self.shortcut = Shortcut(measured, self.measured_covariance, self.dynamics)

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
    def global_parameters(self) -> Tensor:
        """The places of the parameters that have no position, in a state whose other values do."""
        names = self.situation.parameters if self.space.size else ()
        places = np.flatnonzero(self.layout.broadcast(dict.fromkeys(names, 1), 0))
        placed = self.localisation.columns.placed
        return to_tensor(places[~placed[places % len(placed)]], self.valid.device)

    @cached_property
    def regions(self) -> Regions:
        """Those between which the inflation may differ."""
        return Regions(self.localisation.columns)

    @cached_property
    def rounding(self) -> float:
        """That of the device's single-precision matrix products."""
        return product_rounding(self.valid.device, convolutions=False)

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
