"""Reports in a moving nest."""

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import StateDescription


def in_last_frame(values: xr.Dataset, state: StateDescription) -> xr.Dataset:
    """Each report at the place in the last frame that it has in the frame of its own time.

    One grid then serves a whole run. A station keeps its height above the model's ground.
    """
    names, times = [cf.find(values, role) for role in cf.POSITION_ATTRS], cf.time_variable(values)
    if not state.frames or None in names or times is None:
        return values
    given = {"lon": values[names[0]].variable, "lat": values[names[1]].variable, "time": times}
    if "elevation" in values.coords and "orog" in state.frames[0][1]:
        height = values["elevation"].variable
        given["elevation"] = cf.convert(height, cf.units_of(height), "m", "the elevation")
    sizes = {dim: size for variable in given.values() for dim, size in variable.sizes.items()}
    flat = {k: v.to_base_variable().set_dims(sizes).values.ravel() for k, v in given.items()}
    numbers = np.nan_to_num(cf.to_number(flat.pop("time"), state.calendar, "the reports"))
    which = cf.nearest(np.array([time for time, _ in state.frames]), numbers)
    moved, last = {k: v.astype(float) for k, v in flat.items()}, state.frames[-1][1]
    points = cf.find_grid(last).vectors.reshape(-1, 3)
    for k, (_, frame) in enumerate(state.frames[:-1]):
        rows = np.flatnonzero(which == k)
        index, weights = cf.horizontal_weights(
            cf.find_grid(frame), flat["lon"][rows], flat["lat"][rows]
        )
        centres = np.einsum("sc,sck->sk", weights, points[index])
        # What lies outside its own frame goes to the other side of the Earth.
        centres[~weights.any(1)] = -points[0]
        placed = np.isfinite(flat["lon"][rows] + flat["lat"][rows])
        moved["lon"][rows], moved["lat"][rows] = np.where(placed, cf.lon_lat(centres), np.nan)
        if "elevation" in moved:
            change = (last["orog"] - frame["orog"].variable).transpose(*frame["longitude"].dims)
            moved["elevation"][rows] += (weights * change.values.ravel()[index]).sum(1)
    attrs = [*cf.POSITION_ATTRS.values(), {"units": "m"}]
    each = zip([*names, "elevation"], moved.values(), attrs, strict=False)
    shape = tuple(sizes.values())
    return values.assign_coords({k: (tuple(sizes), v.reshape(shape), a) for k, v, a in each})
