"""How a set of observations bears on a state: by its own operator, as stations, or by label."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.observations import Observations, as_observations
from xda.operators import Operator, Select, Stations
from xda.support import listing

_SAME_PLACE = 1e-4  # degrees: ten metres, and above the rounding of single precision


def observations_of(obs: Any, state: xr.Dataset, error: Any = None) -> list[Observations]:
    """`as_observations`, for use with `state`. `error` replaces their own."""
    sets = []
    for item in as_observations(obs):
        needed = item.variables
        if item.operator is None:
            item = _with_state_labels(item, state)
            needed = [k for k in item.variables if cf.match_variable(k, state.data_vars)]
        sets.append(item if error is None else item._with_error(error, needed))
    if not sets:
        raise ValueError("the list of observations is empty")
    return sets


def _with_state_labels(obs: Observations, state: xr.Dataset) -> Observations:
    """`obs`, with coordinates made of the columns that say where in the state a value lies."""
    layered = any(cf.is_pressure(state[k]) for k in cf.find_all(state, "vertical"))
    levels = {"pressure", "pres"} - set(state.data_vars) if layered else set()
    labels = [k for k in obs.variables if k in state.dims or k.lower() in levels]
    if not labels:
        return obs
    return Observations(obs.values.set_coords(labels), error=obs.error, window=obs.window)


class ImpliedOperator:
    """The `operator` of some observations, which is implied by their labels if they have none.

    For reports with positions, `sites` holds each one's station. `named` says whether two reports
    from one place are from one station.
    """

    def __init__(self, obs: Observations, layout: Layout) -> None:
        self.obs, self.layout = obs, layout
        self.sites: xr.Variable | None = None
        self.named = True
        self.operator = self._operator()

    def _operator(self) -> Operator:
        obs, layout = self.obs, self.layout
        if isinstance(obs.operator, Operator):
            reorder = Select(None, obs._source)  # blocks and strides count from the truth's corner
            return reorder >> obs.operator if reorder._blocks(layout.template) else obs.operator
        observed = [k for k in (cf.match_variable(n, layout.names) for n in obs.variables) if k]
        if not observed:
            raise ValueError(
                f"none of the observed variables {listing(obs.variables)} is among the state's, "
                f"{listing(layout.names)}: rename them, for example with columns="
            )
        x, y = self._positions()
        return Select(observed) if x is None else self._stations(x, y, observed)

    def _positions(self) -> tuple[xr.Variable | None, xr.Variable | None]:
        """The reports' own positions, unless they are labels of the state's grid."""
        values, grid = self.obs.values, self.layout.grid
        names = [cf.find(values, "longitude"), cf.find(values, "latitude")]
        if not grid.on_earth:
            names = [a.dim if a and a.dim in values.coords else None for a in (grid.x, grid.y)]
        x, y = (values[name].variable if name else None for name in names)
        if x is None or (y is None and (grid.y is not None or not grid.axes)):
            return None, None
        if y is None:
            return (None, None) if names[0] in values.dims else (x, None)
        if set(x.dims) != set(y.dims):
            return None, None
        if grid.lon is not None and grid.lat is not None and dict(x.sizes) == dict(grid.lon.sizes):
            gaps = [cf.wrapped((a - b).values) for a, b in ((x, grid.lon), (y, grid.lat))]
            if not (np.abs(gaps) > _SAME_PLACE).any():
                return None, None
        return x, y

    def _stations(self, x: xr.Variable, y: xr.Variable | None, observed: list[str]) -> Stations:
        values, level = self.obs.values, self._level(observed)
        ids = _ids(values, x.dims)
        self.named = ids is not None
        given = {"x": x, "y": y, "level": None if level is None else level.variable, "id": ids}
        parts = {key: v.to_base_variable() for key, v in given.items() if v is not None}
        sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
        table = pd.DataFrame({k: part.set_dims(sizes).values.ravel() for k, part in parts.items()})
        codes = table.groupby(list(parts), sort=False, dropna=False).ngroup().to_numpy()
        self.sites = xr.Variable(list(sizes), codes.reshape(list(sizes.values())))
        sites = table.iloc[np.unique(codes, return_index=True)[1]]
        if level is not None:
            attrs = cf.units_attr(cf.vertical_units(level))
            level = xr.DataArray(sites["level"].to_numpy(), attrs=attrs)
        return Stations(sites["x"], sites.get("y"), observed, level=level, names=sites.get("id"))

    def _level(self, observed: list[str]) -> xr.DataArray | None:
        """The reports' vertical coordinate, if the state has one of the same kind."""
        values, state = self.obs.values, self.layout.template[observed]
        given = [values[name] for name in cf.find_all(values, "vertical")]
        names = dict.fromkeys(cf.vertical_dims(state) + cf.find_all(state, "vertical"))
        own = [state[k] for k in names]
        for coord in [c for c in own if c.ndim or cf.is_pressure(c)]:
            for level in given:
                units = cf.vertical_units(level), cf.vertical_units(coord)
                unlabelled = not all(units) and str(level.name).lower() in (coord.name, "level")
                if level.name == coord.name or cf.compatible(*units) or unlabelled:
                    return level
        for level in given:
            if cf.is_pressure(level) and np.unique(level).size > 1:
                raise ValueError(
                    f"the reports lie at several pressures ({level.name!r}), but the state's "
                    f"{listing(observed)} has no pressure coordinate"
                )
        return None


def _ids(values: xr.Dataset, dims: tuple[Hashable, ...]) -> xr.Variable | None:
    """The coordinate that names the stations, whose positions run along `dims`."""
    coords = values.coords.variables
    marked = [k for k, v in coords.items() if str(v.attrs.get("cf_role", "")).endswith("_id")]
    time = cf.time_variable(values)
    own = [d for d in dims if len(dims) == 1 and (time is None or d not in time.dims)]
    return next((coords[k] for k in ("station", *marked, *own) if k in coords), None)
