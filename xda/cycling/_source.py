"""One set of observations, tied by label to the output of its operator."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xda._checks import listing
from xda.bridge._layout import Layout
from xda.cf._axes import find, find_all, is_pressure, plays, vertical_dims, vertical_units
from xda.cf._calendar import to_number
from xda.cf._conform import check_scalars, pick
from xda.cf._labels import match_labels, match_variable
from xda.cf._time import time_variable
from xda.cf._units import compatible, conversion, units_of
from xda.observations._fates import Fate
from xda.observations._observations import Observations
from xda.operators._base import Compiled, Operator, check_declared
from xda.operators._gridded import Select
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
        self._sites: xr.Variable | None = None  # for reports with positions, each one's station
        self.named = True  # whether two reports from one place are from one station
        self.operator = self._operator()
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

    def _operator(self) -> Operator:
        obs, layout = self.obs, self.layout
        if isinstance(obs.operator, Operator):
            reorder = Select(None, obs._source)  # blocks and strides count from the truth's corner
            return reorder >> obs.operator if reorder._blocks(layout.template) else obs.operator
        observed = [k for k in (match_variable(n, layout.names) for n in self.names) if k]
        if not observed:
            raise ValueError(
                f"none of the observed variables {listing(self.names)} is among the state's, "
                f"{listing(layout.names)}: rename them, for example with columns="
            )
        x, y = self._positions()
        return Select(observed) if x is None else self._stations(x, y, observed)

    def _positions(self) -> tuple[xr.Variable | None, xr.Variable | None]:
        """The reports' own positions, unless they are labels of the state's grid."""
        values, grid = self.obs.values, self.layout.grid
        names = [find(values, "longitude"), find(values, "latitude")]
        if not grid.on_earth:
            names = [a and (a.dim if a.dim in values.coords else None) for a in (grid.x, grid.y)]  # type: ignore[misc]
        x, y = (values[name].variable if name else None for name in names)
        if x is None or (y is None and (grid.y is not None or not grid.axes)):
            return None, None
        if y is None:
            return (None, None) if names[0] in values.dims else (x, None)
        if set(x.dims) != set(y.dims):
            return None, None
        if grid.lon is not None and grid.lat is not None and dict(x.sizes) == dict(grid.lon.sizes):
            gaps = [((a - b).values + 180) % 360 - 180 for a, b in ((x, grid.lon), (y, grid.lat))]
            if not (np.abs(gaps) > 1e-4).any():
                return None, None
        return x, y

    def _stations(self, x: xr.Variable, y: xr.Variable | None, observed: list[str]) -> Stations:
        values, level = self.obs.values, self._level(observed)
        ids = station_ids(values, x.dims)
        self.named = ids is not None
        given = {"x": x, "y": y, "level": None if level is None else level.variable, "id": ids}
        parts = {key: v.to_base_variable() for key, v in given.items() if v is not None}
        sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
        table = pd.DataFrame(
            {key: part.set_dims(sizes).values.ravel() for key, part in parts.items()}
        )
        codes = table.groupby(list(parts), sort=False, dropna=False).ngroup().to_numpy()
        self._sites = xr.Variable(list(sizes), codes.reshape(list(sizes.values())))
        sites = table.iloc[np.unique(codes, return_index=True)[1]]
        at = (
            None
            if level is None
            else xr.DataArray(
                sites["level"].to_numpy(), attrs={"units": vertical_units(level) or ""}
            )
        )
        return Stations(sites["x"], sites.get("y"), observed, level=at, names=sites.get("id"))

    def _level(self, observed: list[str]) -> xr.DataArray | None:
        """The reports' vertical coordinate, if the state has one of the same kind."""
        values, state = self.obs.values, self.layout.template[observed]
        given = [values[name] for name in find_all(values, "vertical")]
        own = [state[k] for k in dict.fromkeys(vertical_dims(state) + find_all(state, "vertical"))]
        for coord in [c for c in own if c.ndim or is_pressure(c)]:
            for level in given:
                units = vertical_units(level), vertical_units(coord)
                unlabelled = not all(units) and str(level.name).lower() in (coord.name, "level")
                if level.name == coord.name or compatible(*units) or unlabelled:
                    return level
        for level in given:
            if is_pressure(level) and np.unique(level).size > 1:
                raise ValueError(
                    f"the reports lie at several pressures ({level.name!r}), but the state's "
                    f"{listing(observed)} has no pressure coordinate"
                )
        return None

    def _rows(self, number: int) -> dict[str, np.ndarray]:
        name, target = self.names[number], self.targets[number]
        array, index = self.obs.values[name], self.obs._reported(name)
        array = array.expand_dims(
            {d: n for d, n in self.times.sizes.items() if d not in array.dims and n == 1}
        )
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
        if self._sites is None:
            check_scalars(array, output, f"the observed {name!r}")
        if self.compiled.matrix is None:
            check_declared(
                output, array, self.obs.error and self.obs.error[name], self.layout.template
            )
        scale, offset = conversion(units_of(array), units_of(output), f"the observed {name!r}")
        rows["value"] = rows["value"] * scale + offset
        if self.obs.error is not None:
            error = self.obs.error[name]
            scale = conversion(units_of(error), units_of(output), f"the error of {name!r}")[0]
            rows["error"] = pick(error.variable, array, index) * scale
        rows["place"] = self._places(array, index, output)
        if isinstance(self.operator, Stations):
            placed = xr.Variable("station", self.operator._placed(self.layout.grid))
            rows["fate"][~self.compiled.layout.at(target, placed, rows["place"])] = (
                Fate.BAD_POSITION
            )
        rows["fate"][np.isinf(rows["value"])] = Fate.OUT_OF_BOUNDS
        return rows

    def _places(self, array: xr.DataArray, index: np.ndarray, output: xr.DataArray) -> np.ndarray:
        """Each report's place in the output, by its label along each of the output's dimensions."""
        along = {dim: self._along(array, output, dim) for dim in output.dims}
        used = {dim for part in (*along.values(), self.times) for dim in part.dims}
        spare = [dim for dim in array.dims if dim not in used and array.sizes[dim] > 1]
        if spare and self._sites is None:
            raise ValueError(
                f"the observed {array.name!r} runs along {listing(spare)}, which the state lacks. "
                "Stations need longitude and latitude: give them, for example with stations="
            )
        places = output.values[tuple(pick(part, array, index) for part in along.values())]
        for role in ("longitude", "latitude") if self._sites is None else ():
            own, other = find(array, role), find(output, role)
            if own and other and set(output[other].dims) - {other}:
                ours = output[other].variable.isel({d: along[d] for d in output[other].dims})
                gap = ((array[own].variable - ours).values + 180) % 360 - 180
                if (np.abs(gap) > 1e-3).any():
                    raise ValueError(
                        f"the observed {array.name!r} lies at other {role}s than expected"
                    )
        return np.broadcast_to(places, index.shape)

    def _along(self, array: xr.DataArray, output: xr.DataArray, dim: Hashable) -> xr.Variable:
        if dim == "station" and self._sites is not None:
            return self._sites
        roles = [
            r for r in ("longitude", "latitude", "vertical") if plays(dim, output[dim].variable, r)
        ]
        label = (
            dim
            if dim in array.coords
            else next(filter(None, (find(array, r) for r in roles)), None)
        )
        own = (
            [dim]
            if dim in array.dims
            else [
                d
                for d in array.dims
                if dim == "station" and d not in self.times.dims and d not in output.dims
            ]
        )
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
            hint = (
                "give the stations' positions (longitude and latitude), for example with stations="
            )
        raise ValueError(
            f"the reports of {array.name!r} do not say where along {dim!r} they lie: {hint}"
        )


def station_ids(values: xr.Dataset, dims: tuple[Hashable, ...]) -> xr.Variable | None:
    """The coordinate that names the stations, whose positions run along `dims`."""
    coords = values.coords.variables
    marked = [k for k, v in coords.items() if str(v.attrs.get("cf_role", "")).endswith("_id")]
    time = time_variable(values)
    own = [d for d in dims if len(dims) == 1 and (time is None or d not in time.dims)]
    return next((coords[k] for k in ("station", *marked, *own) if k in coords), None)
