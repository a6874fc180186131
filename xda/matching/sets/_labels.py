"""Where each report lies in the output of its operator, by its labels."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda import cf
from xda.operators import NUMBERED, check_level_kind
from xda.support import listing

_SAME_STATION = 1e-3  # degrees: positions are often written with three decimals


@dataclass(frozen=True)
class LabelMatch:
    """The reports of one variable, in `array`, and the `output` that they are compared with.

    Attributes:
        output: the place of each of its values in the operator's layout, with its labels.
        time_dims: those along which the reports' times run.
        grid_dims: those of the state's horizontal grid.
        site_codes: each report's station, if the reports have positions of their own.
        simulated: whether the reports were made from a truth, and so number their stations as the
            operator does.
    """

    array: xr.DataArray
    output: xr.DataArray
    time_dims: tuple[Hashable, ...]
    grid_dims: tuple[Hashable, ...]
    site_codes: xr.Variable | None
    simulated: bool

    def places(self, index: np.ndarray) -> np.ndarray:
        """The place in the output of the reports at some flat `index` of the array."""
        array = self.array
        along = {dim: self._along(dim) for dim in self.output.dims}
        if self.site_codes is None:
            self._check_dimensions(along)
            self._check_positions(along)
        picked = tuple(cf.pick(part, array, index) for part in along.values())
        return np.broadcast_to(self.output.values[picked], index.shape)

    def _check_dimensions(self, along: dict[Hashable, xr.Variable]) -> None:
        used = {dim for part in along.values() for dim in part.dims} | set(self.time_dims)
        spare = [dim for dim, size in self.array.sizes.items() if dim not in used and size > 1]
        if spare:
            raise ValueError(
                f"the observed {self.array.name!r} runs along {listing(spare)}, which the state "
                "lacks. Stations need longitude and latitude: give them, for example with stations="
            )

    def _check_positions(self, along: dict[Hashable, xr.Variable]) -> None:
        """Raise if labels match, but the positions that come with them do not."""
        for role in ("longitude", "latitude"):
            reported = cf.find(self.array, role)
            expected = cf.find(self.output, role)
            if not reported or not expected or not set(self.output[expected].dims) - {expected}:
                continue
            positions = self.output[expected].variable
            positions = positions.isel({dim: along[dim] for dim in positions.dims})
            gaps = cf.wrapped((self.array[reported].variable - positions).values)
            if (np.abs(gaps) > _SAME_STATION).any():
                raise ValueError(
                    f"the observed {self.array.name!r} lies at other {role}s than expected"
                )

    def _along(self, dim: Hashable) -> xr.Variable:
        """Each report's index along one dimension of the output: by label, or else in order."""
        array = self.array
        output = self.output
        if dim == "station" and self.site_codes is not None:
            return self.site_codes
        roles = cf.roles_of(dim, output[dim].variable)
        numbered = output[dim].attrs.get("comment") == NUMBERED
        label = self._label(dim, roles, numbered)
        ordered_dim = self._in_order(dim)
        if label is not None and "vertical" in roles:
            check_level_kind(output[dim], cf.units_of(array[label]))
        if label is not None and dim in output.coords:
            indices = cf.match_labels(output[dim], array[label]).reshape(array[label].shape)
            if (indices >= 0).all():
                return xr.Variable(array[label].dims, indices)
            if ordered_dim is None or not numbered:
                unknown = listing(array[label].values[indices < 0])
                raise ValueError(
                    f"the observed {array.name!r} has {label} = {unknown}, "
                    f"which is not among the labels {listing(output[dim].values, 4)}"
                )
        if ordered_dim is not None:
            return xr.Variable([ordered_dim], np.arange(output.sizes[dim]))
        if output.sizes[dim] == 1:
            return xr.Variable((), 0)

        if dim in self.grid_dims and dim not in array.dims:
            hint = "give their positions (longitude and latitude), for example with stations="
        elif "vertical" in roles:
            hint = "give each report's level, as in columns={'pressure': 'level'}"
        else:
            hint = "give Stations their names=" if numbered else "give their labels"
        raise ValueError(
            f"the reports of {array.name!r} do not say where along {dim!r} they lie: {hint}"
        )

    def _label(self, dim: Hashable, roles: Collection[str], numbered: bool) -> Hashable | None:
        """The reports' coordinate that has the name of a dimension, or one of its roles."""
        # The numbers of unnamed stations are no ids: they count only where positions confirm them.
        if numbered and not (self.simulated or cf.find(self.array, "longitude")):
            return None
        if dim in self.array.coords:
            return dim
        return next(filter(None, (cf.find(self.array, role) for role in roles)), None)

    def _in_order(self, dim: Hashable) -> Hashable | None:
        """The reports' dimension that can stand for `dim` without labels, as it is as long."""
        dims = [dim] if dim in self.array.dims else []
        if not dims and dim == "station":  # under any name
            dims = [d for d in self.array.dims if d not in (*self.time_dims, *self.output.dims)]
        if len(dims) == 1 and self.array.sizes[dims[0]] == self.output.sizes[dim]:
            return dims[0]
        return None
