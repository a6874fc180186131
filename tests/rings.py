"""Gaussian fields on a ring, for which the Kalman filter gives every answer."""

import math

import numpy as np
import xarray as xr

import xda

TEXTBOOK = xda.filters.LETKF(math.inf, inflation=1, hybrid=0, outer_loops=0)


def ring_covariance(size, length):
    """Gaussian in the straight distance between points that are 1 apart along the ring."""
    gaps = np.subtract.outer(np.arange(size), np.arange(size))
    return np.exp(-0.5 * (size / np.pi * np.sin(np.pi * gaps / size) / length) ** 2)


def draws(rng, covariance, count):
    values, vectors = np.linalg.eigh(covariance)
    return rng.normal(size=(count, len(values))) @ (vectors * np.sqrt(values.clip(0))).T


def on_ring(values, time=0, dims=("member",)):
    """Values (..., point) as the variable t, in K."""
    size = values.shape[-1]
    x = "x", np.arange(size), {"modulo": size}
    dims = dims[: values.ndim - 1]
    return xr.Dataset({"t": ((*dims, "x"), values, {"units": "K"})}, {"x": x, "time": time})


def reports(values, sites, time, error, **options):
    labels = {"time": np.atleast_1d(time), "x": sites}
    ds = xr.Dataset({"t": (("time", "x"), np.atleast_2d(values), {"units": "K"})}, labels)
    return xda.Observations(ds, error=error, **options)


def carried(like, shift, decay=1.0, noise=None):
    """A model that carries the field round the ring."""
    return xda.models.from_function(lambda ds: decay * ds.roll(x=shift), like, 1, noise=noise)


def gain(covariance, sites, errors):
    """K, for reports of some points whose errors have the covariance `errors`."""
    return np.linalg.solve(covariance[np.ix_(sites, sites)] + errors, covariance[sites]).T
