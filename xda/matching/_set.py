"""One set of observations, matched by label to the output of its operator."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.matching._implied import ImpliedOperator
from xda.observations import Fate, Observations
from xda.operators import NUMBERED, CompiledOperator, Stations, check_output_units, compile_operator
from xda.support import listing

_SAME_STATION = 1e-3  # degrees: positions are often written with three decimals


class ObsSet:
    """The reports of `obs` as `columns`, one row for each value that is not NaN.

    The columns are `variable` (an index into `names`), `time`, `value` and `error` (in the units of
    the operator's output), `output` (the place in it) and `fate`.
    """

    def __init__(
        self, obs: Observations, layout: Layout, calendar: str | None, time: Any, device: Any
    ) -> None:
        self.obs, self.layout, self.device, self._time = obs, layout, device, time
        self.names = obs.variables
        implied = ImpliedOperator(obs, layout)
        self.operator, self.sites, self.named = implied.operator, implied.sites, implied.named
        self.compiled = compile_operator(self.operator, layout, time, device)
        self.targets = [cf.match_variable(name, self.compiled.layout.names) for name in self.names]
        if not any(self.targets):
            raise ValueError(
                f"the observations hold {listing(self.names)}, but {self.operator!r} gives "
                f"{listing(self.compiled.layout.names)}"
            )
        times = cf.time_variable(obs.values)
        self.timed = times is not None
        self.times = xr.Variable((), np.nan)
        if times is not None:
            self.times = xr.Variable(
                times.dims, cf.to_number(times.values, calendar, "the reports")
            )
        parts = [self._rows(k) for k in range(len(self.names))]
        self.columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def at(self, time: Any) -> CompiledOperator:
        """The operator at one time."""
        if not self.operator.varies_in_time or self._time is None:
            return self.compiled
        now = xr.DataArray(time, name=self._time.name)
        compiled = compile_operator(self.operator, self.layout, now, self.device)
        if compiled.layout.fields != self.compiled.layout.fields:
            raise ValueError(f"the shape of what {self.operator!r} returns changes with time")
        return compiled

    def units(self, number: int) -> str | None:
        """The units of one variable's `value` and `error`, if the state has that variable."""
        target = self.targets[number]
        return cf.units_of(self.compiled.layout.template[target]) if target else None

    def _rows(self, number: int) -> dict[str, np.ndarray]:
        name, target = self.names[number], self.targets[number]
        array, index = self.obs.values[name], self.obs._reported(name)
        single = [d for d, n in self.times.sizes.items() if d not in array.dims and n == 1]
        array = array.expand_dims(single)
        if not set(self.times.dims) <= set(array.dims):
            target = None  # a static field that came along, such as the stations' heights
        rows = {
            "variable": np.full(len(index), number),
            "time": cf.pick(self.times, array, index) if target else np.full(len(index), np.nan),
            "value": array.values.ravel()[index].astype(float),
            "error": np.full(len(index), np.nan),
            "output": np.zeros(len(index), int),
            "fate": np.full(len(index), Fate.USED if target else Fate.NOT_IN_STATE, np.uint8),
        }
        if target is None:
            return rows
        output = self.compiled.layout.index(target)
        if self.sites is None:
            cf.check_scalars(array, output, f"the observed {name!r}")
        error, units = None if self.obs.error is None else self.obs.error[name], cf.units_of(output)
        if self.compiled.matrix is None:
            check_output_units(output, array, error, self.layout.template)
        rows["value"] = cf.convert(
            rows["value"], cf.units_of(array), units, f"the observed {name!r}"
        )
        if error is not None:
            sizes, what = cf.pick(error.variable, array, index), f"the error of {name!r}"
            rows["error"] = cf.convert(sizes, cf.units_of(error), units, what, difference=True)
        rows["output"] = self._places(array, index, output)
        if isinstance(self.operator, Stations):
            placed = xr.Variable("station", self.operator._placed(self.layout.grid))
            lost = ~self.compiled.layout.at(target, placed, rows["output"])
            rows["fate"][lost] = Fate.BAD_POSITION
        rows["fate"][np.isinf(rows["value"])] = Fate.OUT_OF_BOUNDS
        return rows

    def _places(self, array: xr.DataArray, index: np.ndarray, output: xr.DataArray) -> np.ndarray:
        """Each report's place in the output, by its label along each of the output's dimensions."""
        along = {dim: self._along(array, output, dim) for dim in output.dims}
        used = {dim for part in (*along.values(), self.times) for dim in part.dims}
        spare = [dim for dim in array.dims if dim not in used and array.sizes[dim] > 1]
        if spare and self.sites is None:
            raise ValueError(
                f"the observed {array.name!r} runs along {listing(spare)}, which the state lacks. "
                "Stations need longitude and latitude: give them, for example with stations="
            )
        places = output.values[tuple(cf.pick(part, array, index) for part in along.values())]
        for role in ("longitude", "latitude") if self.sites is None else ():
            own, other = cf.find(array, role), cf.find(output, role)
            if own and other and set(output[other].dims) - {other}:
                ours = output[other].variable.isel({d: along[d] for d in output[other].dims})
                if (np.abs(cf.wrapped((array[own].variable - ours).values)) > _SAME_STATION).any():
                    raise ValueError(
                        f"the observed {array.name!r} lies at other {role}s than expected"
                    )
        return np.broadcast_to(places, index.shape)

    def _along(self, array: xr.DataArray, output: xr.DataArray, dim: Hashable) -> xr.Variable:
        if dim == "station" and self.sites is not None:
            return self.sites
        roles = cf.roles_of(dim, output[dim].variable)
        alike = filter(None, (cf.find(array, role) for role in roles))
        label = dim if dim in array.coords else next(alike, None)
        own = [dim] if dim in array.dims else []
        if not own and dim == "station":  # under any name
            own = [d for d in array.dims if d not in (*self.times.dims, *output.dims)]
        in_order = len(own) == 1 and array.sizes[own[0]] == output.sizes[dim]
        # The numbers of unnamed stations are no ids: they count only where positions confirm them.
        numbered = output[dim].attrs.get("comment") == NUMBERED
        if numbered and not (self.obs._source or cf.find(array, "longitude")):
            label = None
        if label is not None and dim in output.coords:
            found = cf.match_labels(output[dim], array[label]).reshape(array[label].shape)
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
