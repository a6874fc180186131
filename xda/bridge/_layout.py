"""Where each labelled value of a state lies in a flat vector."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xda import cf
from xda.support import listing


@dataclass(frozen=True)
class Field:
    """One variable's stretch of the vector. Its grid dimensions come last."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    span: slice


class Layout:
    """The map between one state and a vector of `size` values.

    The vector reshapes to `shape`, which is (channel, *grid): variables and their other dimensions
    stack on the channel. If some variable lacks a grid dimension, every value is a channel.
    `template` is one state, without members or a time dimension; its variables that are not in
    `names` are static. NaN stays NaN.
    """

    def __init__(self, template: xr.Dataset, names: Iterable[Hashable]) -> None:
        self.template = template
        self.names = [str(name) for name in names]
        if not self.names:
            raise ValueError(f"there is no state variable among {listing(template.variables)}")
        static = [k for k in template.data_vars if k not in self.names]
        mappings = [k for k in static if "grid_mapping_name" in template[k].attrs]
        self.grid = cf.find_grid(template[self.names + mappings])
        shared = all(set(self.grid.dims) <= set(template[k].dims) for k in self.names)
        self.grid_dims = self.grid.dims if shared else ()
        self.fields: dict[str, Field] = {}
        self.size = 0
        for name in self.names:
            others = [d for d in template.variables[name].dims if d not in self.grid_dims]
            dims = (*others, *self.grid_dims)
            shape = tuple(template.sizes[d] for d in dims)
            self.fields[name] = Field(dims, shape, slice(self.size, self.size + math.prod(shape)))
            self.size += math.prod(shape)
        grid_shape = tuple(template.sizes[d] for d in self.grid_dims)
        self.shape = (self.size // max(math.prod(grid_shape), 1), *grid_shape)
        single = all(template[k].dtype in (np.float32, np.float16) for k in self.names)
        self.dtype = np.dtype(np.float32 if single else np.float64)
        self.nbytes = self.size * self.dtype.itemsize

    @classmethod
    def of(cls, ds: xr.Dataset, static: Iterable[str] = (), what: str = "the state") -> "Layout":
        """The layout of the first member and last time of `ds`."""
        ds = cf.as_dataset(ds, what)
        static = set(static)
        unknown = static - set(ds.variables)
        if unknown:
            raise ValueError(f"{what} has no variable {listing(unknown)} to keep static")
        member = cf.find_member(ds)
        time = cf.find_time(ds)
        names = [k for k in cf.state_names(ds) if k not in static]
        first: dict[Hashable, int] = {member: 0} if member else {}
        last: dict[Hashable, int] = {time.dim: -1} if time and time.dim else {}
        empty = [d for d, size in ds.sizes.items() if not size]
        if empty:
            raise ValueError(f"{what} is empty along {listing(empty)}")
        # Text and bounds that belong to one member or time would go stale.
        stale = [k for k in cf.descriptive(ds) if {*first, *last} & set(ds[k].dims)]
        bounds = cf.time_bounds(ds)
        if bounds is not None:
            stale.append(bounds.name)
        template = ds.drop_vars(set(stale)).isel(first | last, drop=True)
        if time and time.name in template.coords:
            dated = [k for k, v in template.coords.items() if not v.ndim and v.dtype.kind in "Mm"]
            template = template.drop_vars({time.name, *dated})
        return cls(template.compute(), names)

    @cached_property
    def valid(self) -> np.ndarray:
        """False where the template is masked by NaN."""
        return ~np.isnan(self.pack(self.template))

    def set_values(self, values: np.ndarray) -> None:
        """Take a vector as the template's values, and so its NaN as the mask."""
        self.template = self.unpack(values.copy())
        self.valid = ~np.isnan(values)

    @property
    def static(self) -> list[str]:
        """Names of the template's other data variables."""
        return [str(k) for k in self.template.data_vars if k not in self.names]

    @property
    def periodic_axes(self) -> list[int]:
        """The axes of a batch (member, channel, *grid) that wrap round."""
        return [k for k, dim in enumerate(self.grid_dims, 2) if dim in self.grid.periodic]

    def pack(
        self, ds: xr.Dataset, lead: Sequence[Hashable] = (), dtype: DTypeLike | None = None
    ) -> np.ndarray:
        """The values of `ds`, whose labels are the template's, with shape (*lead, size)."""
        sizes = {d: ds.sizes[d] for d in lead}
        out = np.empty((*sizes.values(), self.size), dtype or self.dtype)
        for name, field in self.fields.items():
            full = sizes | dict(zip(field.dims, field.shape, strict=True))
            values = ds.variables[name].compute().set_dims(full).values
            out[..., field.span] = values.reshape(*sizes.values(), math.prod(field.shape))
        return out

    def variables(self, values: Any, lead: Sequence[Hashable] = ()) -> dict[str, xr.Variable]:
        """Views of `values`, of shape (*lead, size), in the template's dimension order."""
        out = {}
        for name, field in self.fields.items():
            like = self.template.variables[name]
            part = values[..., field.span].reshape((*values.shape[:-1], *field.shape))
            variable = xr.Variable((*lead, *field.dims), part, dict(like.attrs))
            out[name] = variable.transpose(*lead, *like.dims)
        return out

    def unpack(self, values: Any, lead: Sequence[Hashable] = (), **coords: Any) -> xr.Dataset:
        """The inverse of `pack`, with copies of the static variables and further `coords`."""
        static = {k: self.template.variables[k].copy(deep=True) for k in self.static}
        return self.template.assign(self.variables(values, lead) | static).assign_coords(coords)

    def index(self, name: str) -> xr.DataArray:
        """The place in the vector of each value of one variable, with its labels."""
        field = self.fields[name]
        like = self.template[name]
        places = np.arange(field.span.start, field.span.stop).reshape(field.shape)
        ordered = xr.Variable(field.dims, places).transpose(*like.dims)
        return like.copy(deep=False, data=ordered.data)

    def at(self, name: str, variable: xr.Variable, places: np.ndarray) -> np.ndarray:
        """`variable`, broadcast against the state variable `name`, at places in the vector."""
        field = self.fields[name]
        like = xr.Variable(field.dims, np.broadcast_to(0, field.shape))
        return cf.pick(variable, like, places - field.span.start)

    def broadcast(self, values: Mapping[str, ArrayLike], fill: float) -> np.ndarray:
        """A vector from one number or Variable for each variable, and `fill` for the others."""
        out = np.full(self.size, fill, float)
        for name, value in values.items():
            field = self.fields[name]
            if isinstance(value, xr.Variable):
                value = value.set_dims(dict(zip(field.dims, field.shape, strict=True))).values
            out[field.span] = np.ravel(value)
        return out

    def name_at(self, place: int) -> str:
        """The variable that owns a place in the vector."""
        return next(k for k, field in self.fields.items() if place < field.span.stop)
