"""Members that are NaN where others are not. To skip those points would hide where they failed."""

import numpy as np
import xarray as xr


def whole_members(
    members: xr.DataArray, member: str, truth: xr.Variable | None = None
) -> xr.DataArray:
    """`members`, which raise once they are computed if only some have a value where a truth is."""
    if members.dtype.kind != "f":
        return members
    variable = members.variable
    known = xr.Variable((), True) if truth is None else truth.notnull()
    known = known.any([dim for dim in known.dims if dim not in variable.dims])
    checked = xr.apply_ufunc(
        _checked,
        variable,
        known,
        input_core_dims=[[member], []],
        output_core_dims=[[member]],
        kwargs={"name": members.name, "member": member, "labels": members[member].values},
        dask="parallelized",
        output_dtypes=[members.dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return members.copy(deep=False, data=checked.transpose(*members.dims).data)


def _checked(
    values: np.ndarray, known: np.ndarray, name: str, member: str, labels: np.ndarray
) -> np.ndarray:
    if np.isfinite(values.sum()):
        return values
    counted = known & ~np.isnan(values).all(-1)
    broken = ~np.isfinite(values) & counted[..., None]
    if broken.any():
        label = labels.tolist()[broken.reshape(-1, len(labels)).any(0).argmax()]
        raise ValueError(
            f"member {label!r} of {name!r} is NaN or infinite at points that a score would have to "
            f"skip: drop that member with ds.drop_sel({member}=[{label!r}]), or mask those points "
            f"in all with ds.where(np.isfinite(ds).all({member!r}))"
        )
    return values
