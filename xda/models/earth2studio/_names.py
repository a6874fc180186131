"""Finding earth2studio's variables, whose names include their level, in a Dataset."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda import cf
from xda.support import listing

_ON_LEVEL = re.compile(r"([a-z]+)(\d+)")  # such as z500, in hPa
_ERA5 = {
    "u10m": "u10",
    "v10m": "v10",
    "u100m": "u100",
    "v100m": "v100",
    "z": "geopotential_at_surface",
    "tcwv": "total_column_water_vapour",
    "skt": "skin_temperature",
    "sic": "siconc",
}


@dataclass(frozen=True)
class Source:
    """Where a Dataset holds one of the model's variables: its `name`, and an index among levels."""

    name: str
    level: tuple[str, int] | None = None

    def of(self, array: xr.DataArray) -> xr.DataArray:
        """The field, from that variable or from an array that is labelled like it."""
        return array if self.level is None else array.isel(dict([self.level]), drop=True)


def find_source(variable: str, ds: xr.Dataset) -> Source | None:
    """Under ERA5's name and on its level, or else under the model's alias name."""
    parts = _ON_LEVEL.fullmatch(variable)
    name = cf.match_variable(parts[1], ds.data_vars) if parts else None
    levels = _pressures(ds[name]) if name else None
    if parts and name and levels is not None:
        index = cf.match_labels(levels, xr.DataArray([int(parts[2])], attrs={"units": "hPa"}))[0]
        if index >= 0:
            return Source(name, (str(levels.dims[0]), int(index)) if levels.ndim else None)
        if variable in _ERA5.values():  # there, u100 is at 100 m
            return None
    for alias in (variable, _ERA5.get(variable)):
        name = cf.match_variable(alias, ds.data_vars)
        if name and not cf.vertical_dims(ds[name]):
            return Source(name)
    return None


def find_sources(variables: Sequence[str], ds: xr.Dataset, what: str) -> dict[str, Source]:
    """That of each variable, or an error that names all which are missing."""
    sources = {variable: find_source(variable, ds) for variable in variables}
    missing = [variable for variable, source in sources.items() if source is None]
    if missing:
        raise ValueError(f"{what} lacks {listing(missing, 20)}, which the model needs")
    return {variable: source for variable, source in sources.items() if source}


def _pressures(array: xr.DataArray) -> xr.DataArray | None:
    levels = (array[name] for name in cf.find_all(array, "vertical"))
    return next((level for level in levels if level.ndim <= 1 and cf.is_pressure(level)), None)


def template_of(sources: dict[str, Source], ds: xr.Dataset, grid: xr.DataArray) -> xr.Dataset:
    """Zeros under the names and levels of `ds`, on the model's `grid` and in its units.

    Levels that are no source are NaN.
    """
    template = xr.Dataset(coords=grid.coords)
    for variable, source in sources.items():
        if source.name not in template:
            blank = grid.astype("f4").assign_attrs(cf.units_attr(cf.stacked_units(variable)))
            if source.level is not None:
                blank = (blank * np.nan).assign_attrs(blank.attrs)
                dim = source.level[0]
                blank = blank.expand_dims({dim: ds.sizes[dim]}).copy()
                blank = blank.assign_coords({dim: ds[dim].variable})
            template[source.name] = blank
        template[source.name][dict([source.level] if source.level else [])] = 0
    return template
