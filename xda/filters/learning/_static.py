"""A covariance that does not change in a run: a history's, or that of the model's own error."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_numpy, to_tensor
from xda.filters.learning._departures import Roots
from xda.filters.planning._measure import Measured
from xda.models import Dynamics
from xda.operators import ObservingNetwork

_BATCH = 64  # patterns that go through an operator at once


@dataclass(eq=False)
class StaticCovariance:
    """`patterns` (pattern, size), whose squares sum to it. They are `exact`, or else a sample."""

    patterns: Tensor
    exact: bool
    of_model: bool
    _seen: WeakKeyDictionary[ObservingNetwork, Roots] = field(default_factory=WeakKeyDictionary)

    @staticmethod
    def of(
        patterns: np.ndarray | None,
        measured: Measured | None,
        dynamics: Dynamics | None,
        device: torch.device,
    ) -> "StaticCovariance | None":
        """That of the model, if its error has one covariance, or else that of the `patterns`."""
        if dynamics is not None and measured is not None and measured.fixed:
            assert measured.covariance is not None and measured.scale is not None
            return StaticCovariance(*dynamics.roots(measured.covariance, measured.scale), True)
        if patterns is None:
            return None
        return StaticCovariance(to_tensor(patterns, device), False, False)

    def seen(self, network: ObservingNetwork, state: Tensor | None, centre: Tensor | None) -> Roots:
        """The changes that the patterns make to some reports of a `state` (1, size).

        Linear reports need no state.
        """
        if network in self._seen:
            return self._seen[network]
        batches = self.patterns.split(_BATCH)
        if state is None:
            changes = torch.cat([network.frames[0](batch) for batch in batches])
        else:
            values = torch.cat([network.part(0, state + batch, centre) for batch in batches])
            changes = values - network.part(0, state, centre)
        roots = Roots(np.nan_to_num(to_numpy(network.whiten(changes)).astype(float)), self.exact)
        if state is None:
            self._seen[network] = roots
        return roots
