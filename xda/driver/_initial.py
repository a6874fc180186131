"""The values that a run starts from, read a few members at a time."""

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble, Layout, model_places, plain_ensemble
from xda.cycling import Chunk
from xda.driver._restart import RestartCoordinates
from xda.models import Model, check_climate_range
from xda.support import EnsembleWarning, listing, warn


class InitialEnsemble(LabelledEnsemble):
    """With a model, the frames that it starts from; without one, the ensemble at each of its times.

    It holds just what the model predicts, and its `model` is adapted to it.
    """

    frames_back = 0  # without a model, the earlier times that come with each

    def __init__(self, given: xr.Dataset, model: Model | None) -> None:
        ds = plain_ensemble(given)
        super().__init__(
            ds if model is None else _keep_model_variables(_with_time(ds, model), model)
        )
        self.model, self._frames = model, list(range(len(self.numeric_times)))
        self.restart = RestartCoordinates(given, self, model and model.adapt(self.ds))
        if model is not None:
            assert self.time is not None
            needed = model.frames - len(self.restart.past)
            self._frames = cf.last_frames(self.time, model._dt, needed)
        sample = self._values(slice(1), 0)[0]
        if model is not None:  # a cell that any frame masks stays masked
            sample = np.where(np.isnan(sample).any(0), np.nan, sample[-1])
        else:  # a mask may move, as sea ice does; a cell counts if it ever has a value
            sample = sample[0]
            for step in range(1, len(self._frames)):
                sample = np.where(np.isnan(sample), self._values(slice(1), step)[0, 0], sample)
        if np.isnan(sample).all():
            raise ValueError("the ensemble's first member holds nothing but NaN")
        self.layout.set_values(sample)
        if model is not None and self.time is not None:
            one = self.layout.unpack(sample[None], [self.member], **{self.time.name: self.origin})
            self.model = model.adapt(one)
            check_climate_range(self.model, self.layout)

    def read(self, members: slice, step: int = 0) -> Chunk:
        """Some members before the first step or, without a model, before step `step`."""
        values = self._values(members, step)
        first = values[0] if not members.start else self._values(slice(1), step)[0]
        missing, masked = np.isnan(values), np.isnan(first)
        broken = np.isinf(values) | (missing != masked)
        if broken.any():
            member, frame, place = np.unravel_index(broken.argmax(), broken.shape)
            member = 0 if masked[frame, place] else members.start + member
            raise ValueError(
                f"member {self.ds[self.member].values[member]} of "
                f"{self.layout.name_at(int(place))!r} is NaN or infinite where other members are "
                "not: drop that member, or mask the same cells in all"
            )
        latest = self.model or step == self.numeric_times.argmax()  # hidden state is of that time
        return Chunk(values, {k: v[members] for k, v in self.restart.hidden.items() if latest})

    def _values(self, members: slice, step: int) -> np.ndarray:
        frames = self._frames if self.model else range(max(step - self.frames_back, 0), step + 1)
        ds, dim = self.ds[self.layout.names], self.time and self.time.dim
        parts = [*self.restart.past, *(ds.isel({dim: k}) if dim in ds.dims else ds for k in frames)]
        parts = [part.isel({self.member: members}) for part in parts]
        return np.stack([self.layout.pack(part, [self.member]) for part in parts], 1)


def _with_time(ds: xr.Dataset, model: Model) -> xr.Dataset:
    """`ds` with a time of the kind that the model steps in."""
    time = cf.find_time(ds)
    if time is None and model._dated:
        raise ValueError("the ensemble needs a time: use ds.assign_coords(time=np.datetime64(...))")
    if time is None:
        return ds.assign_coords(time=0.0)
    dated = cf.calendar_of(time.values) != cf.PLAIN or time.values.dtype.kind == "m"
    if dated != model._dated:
        kind = "dates" if dated else "plain numbers"
        raise ValueError(f"the ensemble's times are {kind}, but the model's step is {model.dt}")
    return ds


def _keep_model_variables(ds: xr.Dataset, model: Model) -> xr.Dataset:
    """`ds` without the variables and levels that `model` does not predict."""
    ds = model.complete(ds)
    state, member = Layout.of(ds, what="the ensemble"), cf.member_dim(ds)
    own = model.adapt(ds)._layout
    model_places(state, own)  # names whatever is missing
    wanted = {str(cf.match_variable(name, ds.data_vars)): name for name in own.names}
    spare = [name for name in state.names if name not in wanted]
    surface = ["z"] if "geopotential" in wanted else []  # ERA5's name for the orography too
    fixed = [name for name in spare if cf.match_variable(name, own.static) or name in surface]
    ds = ds.assign({name: ds[name].isel({member: 0}, drop=True) for name in fixed})
    lost = [repr(name) for name in spare if name not in fixed]
    ds = ds.drop_vars(set(spare) - set(fixed))
    for name in set(wanted) & set(state.names):
        like = own.template[wanted[name]]
        for dim in cf.vertical_dims(like):
            here = cf.match_dim(dim, like, ds[name])
            if here is not None and ds.sizes[here] > like.sizes[dim]:
                kept = np.sort(cf.match_along(ds[name], here, like, dim))
                lost.append(f"{here} = {listing(np.delete(ds[here].values, kept))}")
                ds = ds.isel({here: kept})
    if lost:
        message = f"the model does not predict {', '.join(lost)}: left out of the result"
        warn(message, EnsembleWarning)
    return ds
