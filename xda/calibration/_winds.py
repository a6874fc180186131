"""Reports of a wind's speed and direction, as components that a regression can learn."""

import copy

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations import Observations

_COMPONENTS = {"eastward_wind": np.sin, "northward_wind": np.cos}


def with_components(obs: Observations) -> Observations:
    """With each speed that has a direction as two components, which are linear in the flow."""
    values = obs.values
    kinds = {cf.quantity_of(name, values[name]): name for name in obs.variables}
    speed_name = kinds.get("wind_speed")
    direction_name = kinds.get("wind_from_direction")
    if speed_name is None or direction_name is None:
        return obs
    if obs.operator is not None or set(_COMPONENTS) & {*kinds, *values}:
        return obs
    speed = values[speed_name]
    direction = values[direction_name]
    angle, paired, used = _paired(speed, direction)

    arrays = {}
    units = cf.units_attr(cf.units_of(speed))
    for name, part in _COMPONENTS.items():
        component = -speed * part(np.radians(angle))
        arrays[name] = component.drop_attrs(deep=False).assign_attrs(units, standard_name=name)
    unpaired = {speed_name: speed.where(~paired), direction_name: direction.where(~used)}
    for name, array in unpaired.items():
        if array.count():
            arrays[name] = array.assign_attrs(values[name].attrs)

    converted = copy.copy(obs)
    converted.values = values.drop_vars([speed_name, direction_name]).assign(arrays)
    if obs.error is not None:
        error = _component_error(speed, obs.error[speed_name], obs.error[direction_name])
        converted.error = obs.error | dict.fromkeys(_COMPONENTS, error)
    return converted


def _paired(
    speed: xr.DataArray, direction: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Each speed's direction in degrees, the speeds that have one, and the directions used."""
    angle = cf.convert(direction, cf.units_of(direction), "degree", "the wind's direction")
    paired = speed.notnull() & angle.notnull()
    if speed.ndim != 1 or paired.any():
        return angle, paired, paired
    # A long table has them in rows of their own, whose labels are the same.
    labels = pd.DataFrame(
        {k: v.values for k, v in speed.coords.items() if v.ndim and k not in v.dims}
    )
    groups = labels.groupby(list(labels), dropna=False).ngroup()
    angle = angle.copy(data=pd.Series(angle.values).groupby(groups).transform("last"))
    paired = speed.notnull() & angle.notnull()
    used = paired.copy(data=pd.Series(paired.values).groupby(groups).transform("any"))
    return angle, paired, used


def _component_error(
    speed: xr.DataArray, speed_error: xr.DataArray, direction_error: xr.DataArray
) -> xr.DataArray:
    """The larger of the errors along the wind and across it."""
    degrees = cf.convert(direction_error, cf.units_of(direction_error), "degree", "")
    across = speed.variable * np.radians(degrees.variable)
    return xr.DataArray(np.maximum(across.fillna(0), speed_error.variable), attrs=speed_error.attrs)
