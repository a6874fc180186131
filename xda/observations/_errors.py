"""Observation errors, from the forms in which users give them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import GAUSSIAN, SHAPE_ATTRIBUTE, Shape, taken_apart
from xda.support import listing


def by_variable(error: object, values: xr.Dataset, names: list[str]) -> dict[str, xr.DataArray]:
    """The error of each of `names`, from any form that `Observations` takes."""
    if isinstance(error, pd.Series) and set(error.index) & set(values.data_vars):
        error = error.to_dict()
    given = error if isinstance(error, Mapping) else dict.fromkeys(names, error)
    missing = [name for name in names if name not in given]
    if missing:
        raise ValueError(f"no error is given for {listing(missing)}, only for {listing(given)}")
    answers = [k for k in given if k in values.data_vars and values[k].dtype == bool]
    if any(taken_apart(given[name])[0].binary for name in answers):
        raise ValueError(f"{listing(answers)} would pass for a flag: convert it by astype(float)")
    return {name: _error(given[name], values[name]) for name in names}


def check_one_law(name: object, laws: Iterable[str]) -> None:
    """Raise if the reports of one variable, in one set or file, have several `laws` of errors."""
    distinct = sorted({law or "Gaussian" for law in laws})
    if len(distinct) > 1:
        raise ValueError(
            f"the errors of {name!r} have several laws, {listing(distinct)}: keep the reports of "
            "each in a file of their own, and read each file by itself"
        )


def with_shape(size: xr.DataArray, shape: Shape) -> xr.DataArray:
    """An error's array, which bears its law in an attribute. A yes or no has the size 0."""
    if shape.binary:
        size = xr.DataArray(0.0)
    return size if shape == GAUSSIAN else size.assign_attrs({SHAPE_ATTRIBUTE: shape.text()})


def _error(given: object, values: xr.DataArray) -> xr.DataArray:
    shape, size = taken_apart(given)
    return with_shape(xr.DataArray() if shape.binary else _size(size, values), shape)


def _size(given: object, values: xr.DataArray) -> xr.DataArray:
    """A standard deviation that broadcasts against `values`, in their units if they have any."""
    what = f"the error of {values.name!r}"
    if isinstance(given, pd.Series):  # by the label that its index names
        given = given.rename_axis(given.index.name or "station").to_xarray()
    if isinstance(given, xr.DataArray):
        given = cf.dequantify(given).compute()
        dim = given.dims[0] if given.ndim == 1 else None
        if dim in values.coords and dim not in values.dims:  # by station, for a list of reports
            index = cf.match_labels(given[dim], values[dim])
            by_report = np.append(given.values, np.nan)[index]
            given = xr.DataArray(by_report, dims=values[dim].dims, attrs=given.attrs)
        number = cf.broadcastable(given, values, what)
        units = cf.units_of(given)
    else:
        size, units = cf.split(given, what)
        size = np.asarray(size, dtype=float)
        if size.ndim and size.shape != values.shape:
            raise ValueError(f"{what} has no dimension names: give it as a DataArray")
        number = xr.Variable(values.dims[: size.ndim], size)
    target = f"{what} to the units of its values,"
    number = cf.convert(number * 1.0, units, cf.units_of(values), target, difference=True)
    if (values.variable.notnull() & ~((number > 0) & (number < np.inf))).any():
        raise ValueError(f"{what} must be a positive, finite standard deviation")
    attrs = cf.units_attr(cf.units_of(values) or units)
    return xr.DataArray(number.values, dims=number.dims, attrs=attrs)
