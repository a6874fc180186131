"""Reports in a moving nest."""

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import StateDescription


def in_last_frame(values: xr.Dataset, state: StateDescription) -> xr.Dataset:
    """Each report at the place in the last frame that it has in the frame of its own time.

    One grid then serves a whole run. A station keeps its height above the model's ground.
    """
    lon_name = cf.find(values, "longitude")
    lat_name = cf.find(values, "latitude")
    times = cf.time_variable(values)
    if not state.frames or lon_name is None or lat_name is None or times is None:
        return values
    given = {"lon": values[lon_name].variable, "lat": values[lat_name].variable, "time": times}
    if "elevation" in values.coords and "orog" in state.frames[0][1]:
        height = values["elevation"].variable
        given["elevation"] = cf.convert(height, cf.units_of(height), "m", "the elevation")
    sizes = {dim: size for variable in given.values() for dim, size in variable.sizes.items()}
    flat = {k: v.to_base_variable().set_dims(sizes).values.ravel() for k, v in given.items()}
    numbers = np.nan_to_num(cf.to_number(flat.pop("time"), state.calendar, "the reports"))
    nearest_frame = cf.nearest(np.array([time for time, _ in state.frames]), numbers)

    places = {name: column.astype(float) for name, column in flat.items()}
    last = state.frames[-1][1]
    for number, (_, frame) in enumerate(state.frames[:-1]):
        _move(places, np.flatnonzero(nearest_frame == number), frame, last)

    def coordinate(column: str, attrs: dict[str, str]) -> xr.Variable:
        return xr.Variable(tuple(sizes), places[column].reshape(tuple(sizes.values())), attrs)

    coords = {
        lon_name: coordinate("lon", cf.POSITION_ATTRS["longitude"]),
        lat_name: coordinate("lat", cf.POSITION_ATTRS["latitude"]),
    }
    if "elevation" in places:
        coords["elevation"] = coordinate("elevation", {"units": "m"})
    return values.assign_coords(coords)


def _move(
    places: dict[str, np.ndarray], rows: np.ndarray, frame: xr.Dataset, last: xr.Dataset
) -> None:
    """Move some rows of `places` from their `frame` to the same cells of the `last`."""
    lon = places["lon"][rows]
    lat = places["lat"][rows]
    cells, weights = cf.horizontal_weights(cf.find_grid(frame), lon, lat)
    points = cf.find_grid(last).vectors.reshape(-1, 3)
    centres = np.einsum("sc,sck->sk", weights, points[cells])
    # What lies outside its own frame goes to the other side of the Earth.
    centres[~weights.any(1)] = -points[0]
    placed = np.isfinite(lon + lat)
    places["lon"][rows], places["lat"][rows] = np.where(placed, cf.lon_lat(centres), np.nan)
    if "elevation" in places:
        change = (last["orog"] - frame["orog"].variable).transpose(*frame["longitude"].dims)
        places["elevation"][rows] += (weights * change.values.ravel()[cells]).sum(1)
