"""The values that a run starts from, read a few members at a time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xda._warnings import EnsembleWarning, warn
from xda.cf._time import last_frames
from xda.cycling._diagnostics import past_frame, past_name
from xda.cycling._ensemble import Ensemble
from xda.models._base import Model

_PIECE = 64_000_000  # bytes that are read, sent or written at a time


def pieces(members: slice, member_bytes: int) -> Iterator[slice]:
    """`members` in runs that are small enough to hold at once."""
    length = max(_PIECE // member_bytes, 1)
    for start in range(members.start, members.stop, length):
        yield slice(start, min(start + length, members.stop))


class Prior:
    """With a model, the frames that it starts from; without one, the ensemble at each of its times.

    Making it sets the layout's mask.
    """

    def __init__(self, ensemble: Ensemble, model: Model | None) -> None:
        self.ensemble, self.layout = ensemble, ensemble.layout
        self._frames, self._own = list(range(len(ensemble.numbers))), []
        if model is not None:
            assert ensemble.time is not None
            self._own = self._own_past(model.frames)
            self._frames = last_frames(ensemble.time, model._dt, model.frames - len(self._own))
        self._cycles = model is not None
        sample = self._values(slice(1), 0)[0]
        if self._cycles:  # what any frame masks, the next one does
            sample = np.where(np.isnan(sample).any(0), np.nan, sample[-1])
        else:  # a mask may move, as sea ice does; a cell counts if it ever has a value
            sample = sample[0]
            for step in range(1, len(self._frames)):
                sample = np.where(np.isnan(sample), self._values(slice(1), step)[0, 0], sample)
        if np.isnan(sample).all():
            raise ValueError("the ensemble's first member holds nothing but NaN")
        self.layout.hold(sample)

    def read(self, members: slice, step: int = 0) -> np.ndarray:
        """Some members as (member, frame, size), before the first step or, without a model, any."""
        values = self._values(members, step)
        first = values[0] if not members.start else self._values(slice(1), step)[0]
        missing, masked = np.isnan(values), np.isnan(first)
        broken = np.isinf(values) | (missing != masked)
        if broken.any():
            member, frame, place = np.unravel_index(broken.argmax(), broken.shape)
            member = 0 if masked[frame, place] else members.start + member
            raise ValueError(
                f"member {self.ensemble.ds[self.ensemble.member].values[member]} of "
                f"{self.layout.name_at(int(place))!r} is NaN or infinite where other members are "
                "not: drop that member, or mask the same cells in all"
            )
        return values

    def _values(self, members: slice, step: int) -> np.ndarray:
        ensemble, member = self.ensemble, self.ensemble.member
        frames = self._frames if self._cycles else [step]
        ds, dim = ensemble.ds[self.layout.names], ensemble.time and ensemble.time.dim
        parts = [*self._own, *(ds.isel({dim: k}) if dim in ds.dims else ds for k in frames)]
        packed = [self.layout.pack(part.isel({member: members}), [member]) for part in parts]
        return np.stack(packed, 1)

    def past_frames(self, values: np.ndarray, last: float) -> dict[str, xr.Variable]:
        """Coordinates for the frames (member, frame, size) that come before a result's last.

        A result's earlier times cannot serve: its later steps have resampled or updated them since.
        """
        lead = [self.ensemble.member]
        return {
            past_name(name, back): past_frame(variable, last)
            for back in range(1, values.shape[1] + 1)
            for name, variable in self.layout.variables(values[:, -back], lead).items()
        }

    def _own_past(self, frames: int) -> list[xr.Dataset]:
        """The inverse of `past_frames`, if the ensemble is a result that still has them."""
        given, last, past = self.ensemble.given, self.ensemble.numbers.max(), []
        for back in range(frames - 1, 0, -1) if "xda_method" in given.attrs else ():
            found = {k: given.variables.get(past_name(k, back)) for k in self.layout.names}
            if not all(
                v is not None
                and v.attrs["before"] == last
                and v.ndim == len(self.layout.fields[k].dims) + 1
                for k, v in found.items()
            ):
                warn(
                    "this result was cut, stored or stripped of its diagnostics, so its members no "
                    "longer match their own past frames: continue from a whole result or its store",
                    EnsembleWarning,
                )
                return []
            past.append(xr.Dataset(found))
        return past
