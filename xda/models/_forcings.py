"""Variables that vary in time but are given: matched once, and read a step at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.models._traits import Traits
from xda.support import listing


def as_forcings(given: Any, what: str = "forcings") -> xr.Dataset:
    """A Dataset, a named DataArray or a mapping of those and of numbers, as a Dataset."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        given = xr.Dataset(dict(given))
    return cf.dequantified(cf.as_dataset(given, what))


class Forcings:
    """The variables `names` of `given`, in the labels and units that they have in `template`.

    One that lacks a dimension is the same all along it. One with members is matched to `members`.
    """

    noun = "forcing"  # these two are for messages
    occasion = "a step starts"

    def __init__(
        self,
        given: xr.Dataset,
        template: xr.Dataset,
        names: Sequence[str],
        step: cf.TimeStep,
        members: xr.DataArray,
    ) -> None:
        matches = {name: cf.match_variable(name, given.data_vars) for name in names}
        missing = [name for name, match in matches.items() if match is None]
        if missing:
            raise ValueError(
                f"the {self.noun}s lack {listing(missing)}; they have {listing(given)}"
            )
        used_dims = {dim for match in matches.values() for dim in given[match].dims}
        self._time = cf.find_time(given)
        self._step = step
        self._member = cf.find_member(given)
        dim = self._time.dim if self._time else None
        if dim and dim not in used_dims:
            self._time = None
        if self._member and self._member in used_dims:
            given = _of_members(given, self._member, members)
        self.template = template[list(names)]
        self._variables = {}
        self._conversions = {}
        for name, match in matches.items():
            array = given[match]
            like = template[name]
            what = f"the {self.noun} {match!r}"
            absent = [d for d in like.dims if cf.match_dim(d, like, array) is None]
            skip = [d for d in (dim, self._member, *absent) if d]
            self._variables[name] = cf.conform(array, like, what, skip).variable
            self._conversions[name] = cf.conversion(cf.units_of(array), cf.units_of(like), what)

    def frames(self, times: np.ndarray) -> np.ndarray:
        """The index of each of some times among those given, or −1."""
        if self._time is None:
            return np.zeros(len(times), int)
        calendar = cf.calendar_of(times)
        have = cf.to_number(self._time.values, calendar, f"the {self.noun}s")
        if np.unique(have).size < have.size:
            raise ValueError(f"the {self.noun}s hold one time twice: use drop_duplicates first")
        months = self._step.clock(self._time.values, calendar)
        if self._step.months and np.unique(months).size == months.size:  # wherever labels lie
            return cf.match_times(months, self._step.clock(times), calendar)
        return cf.match_times(have, cf.to_number(times), calendar)

    def read(self, frames: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable at some `frames`: (frame, member or 1, *its dimensions in the template)."""
        out = {}
        dim = self._time.dim if self._time and self._time.dim else "frame of the forcings"
        member = self._member or "member of the forcings"
        for name, variable in self._variables.items():
            part = variable.isel({dim: frames}, missing_dims="ignore").compute()
            like = self.template[name]
            sizes = {dim: len(frames), member: part.sizes.get(member, 1), **like.sizes}
            scale, offset = self._conversions[name]
            values = part.set_dims(sizes).values
            out[name] = values if (scale, offset) == (1, 0) else scale * values + offset
        return out

    def at(self, time: object) -> dict[str, np.ndarray]:
        """Each variable at one time that is given: (member or 1, *its dimensions)."""
        return {k: v[0] for k, v in self.read(self.frames(np.array([time]))).items()}

    def check(self, starts: np.ndarray, masked: bool) -> None:
        """Raise unless there are values for steps with these `starts`.

        If the model is `masked`, they must fill every cell that they fill in its template.
        """
        frames = self.frames(starts)
        if (frames < 0).any():
            assert self._time is not None
            ends = self._time.values[np.argsort(cf.to_number(self._time.values))[[0, -1]]]
            raise ValueError(
                f"the {self.noun}s lack {cf.show(starts[frames.argmin()])}, at which "
                f"{self.occasion}; they run from {' to '.join(map(cf.show, ends))}. Interpolate "
                "them to those times, or drop their time coordinate to hold them fixed"
            )
        for k in np.sort(np.unique(frames, return_index=True)[1]):
            for name, values in self.read(frames[k : k + 1]).items():
                holes = ~np.isfinite(values)
                needed = self.template[name].notnull().values
                missing = (holes & needed).any() if masked else holes.all()
                if missing:
                    when = "" if starts[k] is None else f" at {cf.show(starts[k])}"
                    raise ValueError(
                        f"the {self.noun} {name!r} is missing{when}, in {holes.mean():.1%} of its "
                        "cells: fill those in"
                    )


class Given(Forcings):
    """The variables that a prior is given. Their members go to the result's in order."""

    noun = "given variable"
    occasion = "members are drawn"

    def __init__(self, given: xr.Dataset, traits: Traits, members: xr.DataArray) -> None:
        dim = cf.find_member(given)
        if dim and given.sizes[dim] > 1:
            if given.sizes[dim] < len(members):
                raise ValueError(
                    f"given has {given.sizes[dim]} members, too few for members={len(members)}: "
                    "draw fewer, or repeat them"
                )
            given = given.isel({dim: slice(len(members))}).assign_coords({dim: members.values})
        template = traits.layout.template
        super().__init__(given, template, traits.forcings, traits.time_step, members)


def _of_members(given: xr.Dataset, dim: str, members: xr.DataArray) -> xr.Dataset:
    if given.sizes[dim] == 1:
        return given.squeeze(dim, drop=True)
    if dim not in given.coords and given.sizes[dim] == len(members):
        return given
    index = given.get_index(dim).get_indexer(members.values)
    if (index < 0).any():
        raise ValueError(f"the forcings lack the members {listing(members.values[index < 0])}")
    return given.isel({dim: index})
