"""Telling from a run's first reports that a wrapped network was wrongly declared."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda.bridge import to_numpy, to_tensor
from xda.diffusion import DeclarationError, Noise
from xda.filters import Communicator
from xda.matching import ObsTable
from xda.models import Context, Dynamics, StepTime
from xda.operators import ObservingNetwork

_TRIED = 4  # members that are run again with each other declaration
_STEPS = 8  # at most before the first reports, after which a forecast tells little
_FAR = 3.0  # root mean square of the departures, in the standard deviations that were expected
# Another declaration must be nearer to the reports by a factor, whose power by their number
# reaches some odds. It must beat the climate too, which any start that is far off would not.
_NEARER = 2.0
_ODDS = 1e4


class DeclarationCheck:
    """Keeps a run's first members until its first reports have come."""

    def __init__(self, dynamics: Dynamics, history: Tensor, comm: Communicator) -> None:
        self._dynamics = dynamics
        self._history = comm.gather(history[: max(_TRIED - comm.local.start, 0)]).clone()

    def __call__(
        self,
        table: ObsTable,
        rows: np.ndarray,
        network: ObservingNetwork,
        steps: Sequence[StepTime],
    ) -> None:
        """Raise if the forecast over the `steps` is far off, and another declaration's is not."""
        plain = len(network.frames) == 1 and not network.has_directions
        known = np.isfinite(table.innovation[rows] + table.spread[rows]) & ~table.laws.has_law[rows]
        if len(steps) > _STEPS or not plain or not known.any():
            return
        expected = np.hypot(network.error, table.spread[rows])
        if _rms((table.innovation[rows] / expected)[known]) < _FAR:
            return

        def misfit(states: Tensor) -> float:
            seen = to_numpy(network.part(0, states, None)).mean(0)
            return _rms(((table.value[rows] - table.offset[rows] - seen) / network.error)[known])

        declared = _rms((table.innovation[rows] / network.error)[known])
        factor = max(_NEARER, _ODDS ** (1 / known.sum()))
        limit = min(declared, misfit(self._climate())) / factor
        if limit <= 1:  # not even the truth would be that near
            return
        model = self._dynamics.model
        limits = dict.fromkeys(model.rivals(), limit)
        # One that is normalised by these very members must also do better than they would.
        unchanged = min(limit, misfit(self._history[:, -1]))
        better = {}
        for name, rival in model.rivals(self._members()).items():
            value = misfit(self._forecast(self._dynamics.of(rival), steps))
            if value < limits.get(name, unchanged):
                better[name] = value
        if better:
            name = min(better, key=better.__getitem__)
            raise DeclarationError(
                f"the denoiser seems to be wrongly declared: its forecast misses the first reports "
                f"by {declared:.2g} times their error, and with {name} by {better[name]:.2g}. "
                "xda.testing.check_model tests a declaration on a history, and check=False runs "
                "this one as it is"
            )

    def _members(self) -> xr.Dataset:
        values = self._dynamics.translation.to_model(self._history[:, -1]).flatten(1)
        return self._dynamics.model.traits.layout.unpack(to_numpy(values), ["member"])

    def _climate(self) -> Tensor:
        traits = self._dynamics.model.traits
        assert traits.climate_mean is not None
        mean = to_tensor(traits.climate_mean, self._history.device, self._history.dtype)
        return self._dynamics.to_state(mean.expand(1, *traits.layout.shape))

    def _forecast(self, dynamics: Dynamics, steps: Sequence[StepTime]) -> Tensor:
        history = self._history
        for k, time in enumerate(steps):
            noise = Noise.seeded(k, "declaration", len(history), history.device)
            try:
                state = dynamics.step(history, Context(time, noise))[0].to(history.dtype)
            except DeclarationError:
                return torch.full_like(history[:, -1], torch.nan)
            history = torch.cat([history[:, 1:], state[:, None]], 1)
        return history[:, -1]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
