"""The distinct places of reports that have positions of their own."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.operators import Request, Stations

_SAME_STATION = 0.02  # degrees within which one id's positions are one station's
_SITES_OF_AN_ID = 3  # an id with more is a ship's, whose places all stay apart
_ELEVATIONS = ("altitude", "alt", "elev", "station_height")


class Sites:
    """The distinct places of reports that have positions of their own.

    Attributes:
        table: each place's values of `x`, `y`, `level`, `elevation` and `id` if given.
        codes: each report's place.
        named: whether two reports from one place are from one station.
    """

    def __init__(
        self, values: xr.Dataset, x: xr.Variable, y: xr.Variable | None, level: xr.DataArray | None
    ) -> None:
        ids = _ids(values, x.dims)
        elevation = values.coords.get(elevation_name(values, level))
        given = {"x": x, "y": y, "level": level, "elevation": elevation, "id": ids}
        parts = {k: xr.Variable(v.dims, v.values) for k, v in given.items() if v is not None}
        sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
        table = pd.DataFrame({k: part.set_dims(sizes).values.ravel() for k, part in parts.items()})
        codes = table.groupby(list(parts), sort=False, dropna=False).ngroup().to_numpy()
        self.codes = xr.Variable(list(sizes), codes.reshape(list(sizes.values())))
        self.table = table.iloc[np.unique(codes, return_index=True)[1]]
        self.named = ids is not None
        self._heights = {}
        if level is not None:
            self._heights["level"] = self._column("level", cf.vertical_units(level))
        if elevation is not None:
            self._heights["elevation"] = self._column("elevation", cf.units_of(elevation))

    def _column(self, name: str, units: str | None) -> xr.DataArray:
        return xr.DataArray(self.table[name].to_numpy(), attrs=cf.units_attr(units or None))

    def identities(self) -> np.ndarray:
        """For each place, the first one of the same station: its position may be rounded anew."""
        table = self.table.reset_index(drop=True)
        first = np.arange(len(self.table))
        if not self.named or "y" not in table or not table["id"].duplicated().any():
            return first
        left = table[(table["id"] != "") & table["x"].notna()].assign(first=lambda t: t.index)
        for _ in range(_SITES_OF_AN_ID):
            keys = [left[k] for k in ("id", "level") if k in left]
            lead = left[["x", "y", "first"]].groupby(keys, dropna=False).transform("first")
            gap = np.maximum(
                np.abs(cf.wrapped(left["x"] - lead["x"])), np.abs(left["y"] - lead["y"])
            )
            near = gap <= _SAME_STATION
            first[left.index[near]] = lead["first"][near]
            left = left[~near]
        return first

    def platforms(self) -> list[np.ndarray]:
        """For each place, numbers that it shares with others of its position, and of its id."""
        table = self.table
        level = ["level"] if "level" in table else []
        keys = [[k for k in ("x", "y") if k in table]]
        if self.named and (table["id"] != "").all():
            keys.append(["id"])
        return [table.groupby(k + level, dropna=False).ngroup().to_numpy() for k in keys]

    def stations(self, requests: dict[str, Request] | None = None) -> Stations:
        """The operator that observes `requests` at these places."""
        table = self.table
        stations = Stations(
            table["x"],
            table.get("y"),
            names=table.get("id"),
            level=self._heights.get("level"),
            elevation=self._heights.get("elevation"),
        )
        return stations.asked_for(requests)

    def blank(self, name: str, state: Layout, units: str | None) -> Layout:
        """The layout of a variable at these places, for one that has no operator."""
        coords = self.stations().positions(state.template, state.grid)
        if "level" in self._heights:
            level = self._heights["level"]
            coords["level"] = ("station", level.values, level.attrs)
        values = ("station", np.zeros(len(self.table)), cf.units_attr(units))
        return Layout(xr.Dataset({name: values}, coords), [name])


def elevation_name(
    values: xr.Dataset, level: xr.DataArray | None = None, surely: bool = False
) -> Hashable | None:
    """What holds the stations' heights.

    An `altitude` does so unless it is the reports' `level`, but not `surely`.
    """
    for name, variable in values.variables.items():
        if name == "elevation" or cf.declared_quantity(variable) == "surface_altitude":
            return name
    if surely:
        return None
    level_name = None if level is None else level.name
    return next((k for k in _ELEVATIONS if k in values.coords and k != level_name), None)


def _ids(values: xr.Dataset, dims: tuple[Hashable, ...]) -> xr.Variable | None:
    """The coordinate that names the stations, whose positions run along `dims`."""
    coords = values.coords.variables
    names: list[Hashable] = ["station"]
    names += [k for k, v in coords.items() if str(v.attrs.get("cf_role", "")).endswith("_id")]
    time = cf.time_variable(values)
    if len(dims) == 1 and (time is None or dims[0] not in time.dims):
        names.append(dims[0])
    return next((coords[name] for name in names if name in coords), None)
