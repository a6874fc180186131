"""Random fields whose distribution is known exactly."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

T0 = np.datetime64("2020-06-01T00", "ns")
HOUR = np.timedelta64(1, "h")
RAIN = {"units": "mm", "standard_name": "lwe_thickness_of_precipitation_amount"}


def grid(rows, columns, spacing=1.0):
    axes = {"y": rows, "x": columns}
    return {k: (k, spacing * np.arange(n), {"units": "km"}) for k, n in axes.items()}


def covariance(rows, columns, length=4.0):
    """Matérn's of order 3/2, with unit variance."""
    cells = np.indices((rows, columns)).reshape(2, -1).T
    r = cdist(cells, cells) / length
    return (1 + r) * np.exp(-r)


def normal(count, rows=16, columns=16, seed=0, length=4.0):
    root = np.linalg.cholesky(covariance(rows, columns, length))
    white = np.random.default_rng(seed).normal(size=(count, rows * columns))
    return (white @ root.T).reshape(count, rows, columns)


def labelled(values, name="t", attrs=None):
    count, rows, columns = values.shape
    coords = grid(rows, columns) | {"time": T0 + HOUR * np.arange(count)}
    return xr.Dataset({name: (("time", "y", "x"), values, attrs or {"units": "K"})}, coords)


def as_rain(scores):
    """Dry below 0.5, and so at 69% of the places."""
    return labelled(
        np.expm1((scores - 0.5).clip(0)) * 2, "tp", RAIN | {"cell_methods": "time: sum"}
    )


def gauges(rows, columns, values, name="t", units="K", time=T0):
    places = {"y": ("station", np.array(rows, float)), "x": ("station", np.array(columns, float))}
    values = ("station", np.array(values, float), {"units": units})
    return xr.Dataset({name: values}, places | {"time": time})
