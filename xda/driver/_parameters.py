"""The parameters of a call: their members, and the attribute by which a result hands them on."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import xarray as xr

from xda import cf
from xda.driver.members._ensemble import ensemble
from xda.models import Parameter
from xda.support import listing

PARAMETERS_ATTRIBUTE = "xda_parameters"

Parameters = dict[str, Parameter]


def parameters_of(given: Mapping[str, Parameter] | None, ds: xr.Dataset) -> Parameters:
    """Those that are `given`, or else those of the run which made `ds`."""
    if given is None:
        carried = json.loads(ds.attrs.get(PARAMETERS_ATTRIBUTE, "{}"))
        member = cf.member_dim(ds)
        names = [name for name in carried if name in ds.data_vars and member in ds[name].dims]
        return {name: Parameter(**carried[name]) for name in names}
    if not isinstance(given, Mapping) or not all(isinstance(p, Parameter) for p in given.values()):
        raise TypeError(f"parameters must map variables to xda.Parameter(...), not {given!r}")
    unknown = set(given) - set(ds.data_vars)
    if unknown:
        raise ValueError(
            f"parameters names {listing(unknown)}, but the ensemble has {listing(ds.data_vars)}: "
            "add a first guess, as in ds.assign(F=6.0)"
        )
    return dict(given)


def with_members(ds: xr.Dataset, parameters: Parameters) -> xr.Dataset:
    """`ds`, in which each parameter has members that differ. Any that do so already stay."""
    member = cf.member_dim(ds)
    for name, parameter in parameters.items():
        guess = ds[name]
        if member in guess.dims:
            if (guess.max(member) > guess.min(member)).any():
                continue
            guess = guess.isel({member: 0}, drop=True)
        bounds = {name: parameter.bounds} if parameter.bounds else {}
        # The draws are the same in every call, so that a store knows its first ensemble.
        members = ensemble(
            guess.to_dataset(),
            ds.sizes[member],
            spread={name: parameter.spread},
            length=parameter.length,
            bounds=bounds or None,
            seed=zlib.crc32(name.encode()),
        ).variables[name]
        ds = ds.assign({name: ((member, *members.dims[1:]), members.values, members.attrs)})
    return ds


def with_bounds(
    bounds: Mapping[str, tuple[object, object]] | None, parameters: Parameters
) -> Mapping[str, tuple[object, object]] | None:
    """The caller's `bounds`, with those of the parameters."""
    bounded = {name: tuple(p.bounds) for name, p in parameters.items() if p.bounds}
    return {**bounded, **(bounds or {})} if bounded else bounds


def encode_parameters(parameters: Parameters) -> str:
    """As text. A setting that varies in space is kept as its largest value."""

    def plain(value: object) -> object:
        if isinstance(value, xr.DataArray):
            return f"{float(value.max())!r} {cf.units_of(value) or ''}".strip()
        return value.item() if isinstance(value, np.generic) else str(value)

    return json.dumps({name: asdict(p) for name, p in parameters.items()}, default=plain)
