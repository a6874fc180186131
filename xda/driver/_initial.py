"""The values that a run starts from, read a few members at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble, Layout, model_places, plain_ensemble, without_members
from xda.cycling import Chunk
from xda.driver._parameters import parameters_of, with_members
from xda.driver._restart import RestartCoordinates
from xda.files import opened
from xda.models import Forcings, Model, Parameter, WithParameters, as_forcings, check_climate_range
from xda.support import EnsembleWarning, limited, listing, warn
from xda.verification import balanced_group


class InitialEnsemble(LabelledEnsemble):
    """With a model, the frames that it starts from; without one, the ensemble at each of its times.

    It holds just what the model predicts, and its `model` is adapted to it.
    """

    frames_back = 0  # without a model, the earlier times that come with each

    def __init__(
        self,
        given: xr.Dataset,
        model: Model | None,
        forcings: Any = None,
        extrapolate: bool = False,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        limited("members", given.sizes[cf.member_dim(given)], 0)
        self.balanced = balanced_group(given)  # its members stay dependent in whatever follows
        self.parameters = parameters_of(parameters, given)
        ds = plain_ensemble(with_members(given, self.parameters))
        forcings = None if forcings is None else as_forcings(opened(forcings))
        model = _with_forcings(model, forcings, ds[list(self.parameters)])
        self._forced = _forced_variables(ds, model)
        ds = ds.drop_vars([array.name for array in self._forced.values()])
        if model is not None:
            ds = _keep_model_variables(_with_time(ds, model), model)
        super().__init__(ds)

        self.model = model
        self.restart = RestartCoordinates(given, self, model and model.adapt(self.ds))
        self._frames = list(range(len(self.numeric_times)))
        if model is not None:
            assert self.time is not None
            needed = model.frames - len(self.restart.past)
            self._frames = cf.last_frames(self.time, model.traits.time_step, needed)
        sample = self._sample()
        self.layout.set_values(sample)
        if model is not None and self.time is not None:
            one = self.layout.unpack(sample[None], [self.member], **{self.time.name: self.origin})
            self.model = model.adapt(one)
            if not extrapolate:
                check_climate_range(self.model, self.layout)

        labels = self.ds[self.member].copy()
        self.labels = labels.drop_vars([k for k, v in labels.coords.items() if not v.ndim])
        self.forcings = None
        if self.model is not None and forcings is not None:
            traits = self.model.traits
            self.forcings = Forcings(
                forcings, traits.layout.template, traits.forcings, traits.time_step, self.labels
            )

    def _sample(self) -> np.ndarray:
        """The first member's state, with NaN in the cells that are masked."""
        frames = self._values(slice(1), 0)[0]
        if self.model is not None:  # a cell that any frame masks stays masked
            sample = np.where(np.isnan(frames).any(0), np.nan, frames[-1])
        else:  # a mask may move, as sea ice does; a cell counts if it ever has a value
            sample = frames[0]
            for step in range(1, len(self._frames)):
                sample = np.where(np.isnan(sample), self._values(slice(1), step)[0, 0], sample)
        if np.isnan(sample).all():
            raise ValueError("the ensemble's first member holds nothing but NaN")
        return sample

    def with_forcings(self, result: xr.Dataset) -> xr.Dataset:
        """`result`, with the ensemble's variables that were forcings; NaN where none is given."""
        time = cf.find_time(result)
        if self.forcings is None or time is None:
            return result
        for name, like in self._forced.items():
            frames = self.forcings.frames(time.values)
            forcing = self.forcings.template[name]
            values = self.forcings.read(frames)[name].astype(np.result_type(like.dtype, "f4"))
            values[frames < 0] = np.nan
            array = xr.DataArray(values, forcing.coords, (time.dim, self.member, *forcing.dims))
            array = array.squeeze(self.member) if values.shape[1] == 1 else array
            array = cf.conform(array, like, f"the forcing {name!r}", [time.dim, self.member])
            variable = cf.convert(array.variable, cf.units_of(forcing), cf.units_of(like), name)
            result[like.name] = variable.dims, variable.data, like.attrs
        return result

    def read(self, members: slice, step: int = 0) -> Chunk:
        """Some members before the first step or, without a model, before step `step`."""
        values = self._values(members, step)
        first = values[0] if not members.start else self._values(slice(1), step)[0]
        missing = np.isnan(values)
        masked = np.isnan(first)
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
        ds = self.ds[self.layout.names]
        dim = self.time and self.time.dim
        parts = [*self.restart.past, *(ds.isel({dim: k}) if dim in ds.dims else ds for k in frames)]
        parts = [part.isel({self.member: members}) for part in parts]
        return np.stack([self.layout.pack(part, [self.member]) for part in parts], 1)


def _forced_variables(ds: xr.Dataset, model: Model | None) -> dict[str, xr.DataArray]:
    """One field of each variable that the model is given, by the model's name for it."""
    first = {cf.member_dim(ds): 0, cf.time_dim(ds): 0}
    forced = {}
    for name in model.traits.forcings if model else ():
        match = cf.match_variable(name, ds.data_vars)
        if match:
            forced[name] = ds[match].isel(first, drop=True, missing_dims="ignore")
    return forced


def _with_forcings(
    model: Model | None, forcings: xr.Dataset | None, parameters: xr.Dataset
) -> Model | None:
    """The model that takes these `forcings`, and has the `parameters` in its state."""
    if model is None:
        if forcings is not None:
            raise ValueError("forcings drive a model: pass one")
        return None
    if forcings is not None:
        model = model.with_forcings(forcings)
    if parameters.data_vars:
        model = model.reading(parameters)
        read = [name for name in model.traits.forcings if name in parameters.data_vars]
        model = WithParameters(model, read) if read else model
    if forcings is None and model.traits.forcings:
        raise ValueError(f"the model is forced by {listing(model.traits.forcings)}: pass forcings=")
    if forcings is not None and not model.traits.forcings:
        raise ValueError("this model takes no forcings: fit it with forcings=, or pass none")
    return model


def _with_time(ds: xr.Dataset, model: Model) -> xr.Dataset:
    """`ds` with a time of the kind that the model steps in."""
    time = cf.find_time(ds)
    if time is None and model.traits.dated:
        raise ValueError("the ensemble needs a time: use ds.assign_coords(time=np.datetime64(...))")
    if time is None:
        return ds.assign_coords(time=0.0)
    dated = cf.calendar_of(time.values) != cf.PLAIN or time.values.dtype.kind == "m"
    if dated != model.traits.dated:
        kind = "dates" if dated else "plain numbers"
        raise ValueError(f"the ensemble's times are {kind}, but the model's step is {model.dt}")
    return ds


def _keep_model_variables(ds: xr.Dataset, model: Model) -> xr.Dataset:
    """`ds` without the variables and levels that `model` does not predict."""
    ds = model.complete(ds)
    state = Layout.of(ds, what="the ensemble")
    predicted = model.adapt(ds).traits.layout
    model_places(state, predicted)  # names whatever is missing
    wanted = {str(cf.match_variable(name, ds.data_vars)): name for name in predicted.names}
    spare = [name for name in state.names if name not in wanted]
    surface = ["z"] if "geopotential" in wanted else []  # ERA5's name for the orography too
    fixed = [name for name in spare if cf.match_variable(name, predicted.static) or name in surface]
    ds = without_members(ds, fixed)
    lost = [repr(name) for name in spare if name not in fixed]
    ds = ds.drop_vars(set(spare) - set(fixed))
    for name in set(wanted) & set(state.names):
        like = predicted.template[wanted[name]]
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
