"""One set of observations, tied by label to the output of its operator."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda._checks import listing
from xda.bridge._layout import Layout
from xda.cf._axes import find, roles_of
from xda.cf._calendar import to_number
from xda.cf._conform import check_scalars, pick
from xda.cf._labels import match_labels, match_variable
from xda.cf._sphere import wrapped
from xda.cf._time import time_variable
from xda.cf._units import convert, units_of
from xda.cycling._tie import Tie
from xda.observations._fates import Fate
from xda.observations._observations import Observations
from xda.operators._base import Compiled, check_declared
from xda.operators._stations import NUMBERED, Stations


class Source:
    """The reports of `obs` as `columns`, one row for each value that is not NaN.

    The columns are `variable` (an index into `names`), `time`, `value` and `error` (in the units of
    the operator's output), `place` (in that output) and `fate`.
    """

    def __init__(
        self,
        obs: Observations,
        layout: Layout,
        calendar: str | None,
        time: Any,
        device: torch.device,
    ) -> None:
        self.obs, self.layout, self.device = obs, layout, device
        self.names = obs.variables
        self.tie = Tie(obs, layout)
        self.operator = self.tie.operator
        self.compiled: Compiled = self.operator._compile(layout, time, device)
        self.targets = [match_variable(name, self.compiled.layout.names) for name in self.names]
        if not any(self.targets):
            raise ValueError(
                f"the observations hold {listing(self.names)}, but {self.operator!r} gives "
                f"{listing(self.compiled.layout.names)}"
            )
        times = time_variable(obs.values)
        self.timed = times is not None
        self.times = xr.Variable((), np.nan)
        if times is not None:
            self.times = xr.Variable(times.dims, to_number(times.values, calendar, "the reports"))
        parts = [self._rows(k) for k in range(len(self.names))]
        self.columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def at(self, time: Any) -> Compiled:
        """The operator at one time."""
        if not self.operator._timed:
            return self.compiled
        compiled = self.operator._compile(self.layout, time, self.device)
        if compiled.layout.fields != self.compiled.layout.fields:
            raise ValueError(f"the shape of what {self.operator!r} returns changes with time")
        return compiled

    def units(self, number: int) -> str | None:
        """The units of one variable's `value` and `error`, if the state has that variable."""
        target = self.targets[number]
        return units_of(self.compiled.layout.template[target]) if target else None

    def _rows(self, number: int) -> dict[str, np.ndarray]:
        name, target = self.names[number], self.targets[number]
        array, index = self.obs.values[name], self.obs._reported(name)
        single = [d for d, n in self.times.sizes.items() if d not in array.dims and n == 1]
        array = array.expand_dims(single)
        if not set(self.times.dims) <= set(array.dims):
            target = None  # a static field that came along, such as the stations' heights
        rows = {
            "variable": np.full(len(index), number),
            "time": pick(self.times, array, index) if target else np.full(len(index), np.nan),
            "value": array.values.ravel()[index].astype(float),
            "error": np.full(len(index), np.nan),
            "place": np.zeros(len(index), int),
            "fate": np.full(len(index), Fate.USED if target else Fate.NOT_IN_STATE, np.uint8),
        }
        if target is None:
            return rows
        output = self.compiled.layout.index(target)
        if self.tie.sites is None:
            check_scalars(array, output, f"the observed {name!r}")
        error, units = None if self.obs.error is None else self.obs.error[name], units_of(output)
        if self.compiled.matrix is None:
            check_declared(output, array, error, self.layout.template)
        rows["value"] = convert(rows["value"], units_of(array), units, f"the observed {name!r}")
        if error is not None:
            sizes, what = pick(error.variable, array, index), f"the error of {name!r}"
            rows["error"] = convert(sizes, units_of(error), units, what, difference=True)
        rows["place"] = self._places(array, index, output)
        if isinstance(self.operator, Stations):
            placed = xr.Variable("station", self.operator._placed(self.layout.grid))
            lost = ~self.compiled.layout.at(target, placed, rows["place"])
            rows["fate"][lost] = Fate.BAD_POSITION
        rows["fate"][np.isinf(rows["value"])] = Fate.OUT_OF_BOUNDS
        return rows

    def _places(self, array: xr.DataArray, index: np.ndarray, output: xr.DataArray) -> np.ndarray:
        """Each report's place in the output, by its label along each of the output's dimensions."""
        along = {dim: self._along(array, output, dim) for dim in output.dims}
        used = {dim for part in (*along.values(), self.times) for dim in part.dims}
        spare = [dim for dim in array.dims if dim not in used and array.sizes[dim] > 1]
        if spare and self.tie.sites is None:
            raise ValueError(
                f"the observed {array.name!r} runs along {listing(spare)}, which the state lacks. "
                "Stations need longitude and latitude: give them, for example with stations="
            )
        places = output.values[tuple(pick(part, array, index) for part in along.values())]
        for role in ("longitude", "latitude") if self.tie.sites is None else ():
            own, other = find(array, role), find(output, role)
            if own and other and set(output[other].dims) - {other}:
                ours = output[other].variable.isel({d: along[d] for d in output[other].dims})
                if (np.abs(wrapped((array[own].variable - ours).values)) > 1e-3).any():
                    raise ValueError(
                        f"the observed {array.name!r} lies at other {role}s than expected"
                    )
        return np.broadcast_to(places, index.shape)

    def _along(self, array: xr.DataArray, output: xr.DataArray, dim: Hashable) -> xr.Variable:
        if dim == "station" and self.tie.sites is not None:
            return self.tie.sites
        roles = roles_of(dim, output[dim].variable)
        alike = filter(None, (find(array, role) for role in roles))
        label = dim if dim in array.coords else next(alike, None)
        own = [dim] if dim in array.dims else []
        if not own and dim == "station":  # under any name
            own = [d for d in array.dims if d not in (*self.times.dims, *output.dims)]
        in_order = len(own) == 1 and array.sizes[own[0]] == output.sizes[dim]
        # The numbers of unnamed stations are no ids: they count only where positions confirm them.
        numbered = output[dim].attrs.get("comment") == NUMBERED
        if numbered and not (self.obs._source or find(array, "longitude")):
            label = None
        if label is not None and dim in output.coords:
            found = match_labels(output[dim], array[label]).reshape(array[label].shape)
            if (found >= 0).all():
                return xr.Variable(array[label].dims, found)
            if not (in_order and numbered):
                unknown = listing(array[label].values[found < 0])
                raise ValueError(
                    f"the observed {array.name!r} has {label} = {unknown}, "
                    f"which is not among the labels {listing(output[dim].values, 4)}"
                )
        if in_order:
            return xr.Variable(own, np.arange(output.sizes[dim]))
        if output.sizes[dim] == 1:
            return xr.Variable((), 0)
        hint = "give Stations their names=" if numbered else "give their labels"
        if "vertical" in roles:
            hint = "give each report's level, as in columns={'pressure': 'level'}"
        if dim in self.layout.grid.dims and dim not in array.dims:
            hint = "give their positions (longitude and latitude), for example with stations="
        raise ValueError(
            f"the reports of {array.name!r} do not say where along {dim!r} they lie: {hint}"
        )
