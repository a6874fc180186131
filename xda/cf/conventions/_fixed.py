"""What does not evolve in a model's files: its constants, and the masks of its seas."""

import re

import numpy as np
import xarray as xr

from xda.cf._axes import descriptive, find_member, formula_terms, value_names, vertical_dims
from xda.cf._time import time_dim
from xda.cf._units import compatible, convert, units_of
from xda.cf._vertical import VANISHED, is_depth
from xda.cf.grids._grid import find_grid
from xda.cf.quantities._lookup import quantity_of
from xda.cf.quantities._table import QUANTITIES

# Of NEMO, ROMS, ICON, MOM and MITgcm, with 1 for water. NEMO's also go by their levels' names.
_MASKS = ("tmask", "umask", "vmask", "mask_rho", "mask_u", "mask_v", "wet_c", "wet", "maskC")
_NEMO = {"umask": r"depthu|_u$", "vmask": r"depthv|_v$"}
# No water lies this near to zero, in °C or psu, beside water that is exactly zero.
_GAP = 2.0
# A field with so many distinct values is not exactly zero in such a share of its cells by chance.
_MANY = 100
_LAND_SHARE = 0.05
# WRF repeats these at each time.
_WRF = re.compile(
    r"HGT|(SIN|COS)ALPHA|MAPFAC_\w+|MF_VX_INV|[EF]|(P|PH|MU)B|(LAND|LAKE)MASK|XLAND|LU_INDEX"
    r"|I(SL|VG)TYP|NEST_POS|VAR(_SSO)?|CLAT"
)


def fixed_names(ds: xr.Dataset) -> set[str]:
    """The data variables that are the same in every member, whatever their dimensions."""
    fixed = {*map(str, descriptive(ds)), *_mask_names(ds)}
    if "west_east" in ds.dims:
        planar = {k for k, v in ds.variables.items() if any("west_east" in str(d) for d in v.dims)}
        fixed |= {k for k in value_names(ds) if _WRF.fullmatch(k) or k not in planar}
    terms = {name for coord in ds.coords.values() for name in formula_terms(coord).values()}
    terms &= set(value_names(ds))
    if terms:
        fixed |= {name for name in terms if not set(find_grid(ds).dims) & set(ds[name].dims)}
    return fixed


def _mask_names(ds: xr.Dataset) -> list[str]:
    marked = [
        k for k, v in ds.variables.items() if v.attrs.get("standard_name") == "sea_binary_mask"
    ]
    return list(dict.fromkeys([*(k for k in _MASKS if k in ds.variables), *map(str, marked)]))


def _layer_names(ds: xr.Dataset) -> list[str]:
    quantities = {str(k): v.attrs.get("standard_name") for k, v in ds.variables.items()}
    return [name for name, quantity in quantities.items() if quantity == "cell_thickness"]


def has_mask(ds: xr.Dataset) -> bool:
    """Whether a variable says which cells are water."""
    return bool(_mask_names(ds) or _layer_names(ds))


def sea_masks(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """For each variable that has a mask, where it is water. It broadcasts against the variable."""
    sources = _mask_names(ds) + _layer_names(ds)
    if not sources:
        return _zero_masks(ds)
    masks: dict[str, xr.Variable] = {}
    for source in sources:
        wet = _wet_cells(ds, source)
        if wet.all():
            continue
        for name in [k for k in value_names(ds) if k not in sources]:
            mask = _along(wet, ds[name]) if _applies(source, ds[name]) else None
            if mask is not None:
                masks[name] = masks[name] & mask if name in masks else mask
    return masks


def _wet_cells(ds: xr.Dataset, source: str) -> xr.DataArray:
    """Where a mask, or the thickness of layers, says that there is water."""
    repeats = find_member(ds), time_dim(ds), "time_counter", "t"
    values = ds[source].isel({dim: 0 for dim in repeats if dim in ds[source].dims}, drop=True)
    values = values.compute()
    if source not in _layer_names(ds):
        return values > 0.5
    units = units_of(values) if compatible(units_of(values), "m") else None
    return convert(values, units, "m", repr(source)) > VANISHED


def _zero_masks(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """The masks of a sea that has none, but whose salinity or temperature is zero over land."""
    marine = [name for name in value_names(ds) if ds[name].ndim > 1 and is_marine(ds[name])]
    quantities = {name: str(quantity_of(name, ds[name])) for name in marine}
    first = {find_member(ds): 0, time_dim(ds): 0}
    for kind in ("salinity", "temperature"):  # fresh water may be near 0 °C, but seas are salty
        for marker in (k for k, q in quantities.items() if q in QUANTITIES and q.endswith(kind)):
            field = ds[marker].isel(first, missing_dims="ignore", drop=True).compute()
            if find_grid(field).on_earth and _has_land(field.values):
                masks = {name: _along(field != 0, ds[name]) for name in marine}
                return {name: mask for name, mask in masks.items() if mask is not None}
    return {}


def _has_land(values: np.ndarray) -> bool:
    zero = values == 0
    water = values[(values != 0) & ~np.isnan(values)]
    if not (zero.any() and water.size):
        return False
    varied = zero.mean() > _LAND_SHARE and np.unique(water).size > _MANY
    return bool(varied or np.abs(water).min() > _GAP)


def _applies(mask: str, array: xr.DataArray) -> bool:
    """A mask that is not named as an ocean model's may stand beside fields of the air."""
    if mask in ("tmask", *_NEMO):
        staggered = [
            k for k, names in _NEMO.items() if any(re.search(names, str(d)) for d in array.dims)
        ]
        return mask == (staggered[0] if staggered else "tmask")
    return mask in _MASKS or is_marine(array)


def is_marine(array: xr.DataArray) -> bool:
    """Whether a variable is one of the sea, by its quantity, its units or its levels."""
    quantity = str(quantity_of(array.name, array))
    named = (
        re.search(r"^(ocean|sea_(?!level))|sea_(water|ice)", quantity) or units_of(array) == "psu"
    )
    return bool(named) or any(is_depth(array[dim]) for dim in vertical_dims(array))


def _along(wet: xr.DataArray, array: xr.DataArray) -> xr.Variable | None:
    """A mask in a variable's dimensions. A field of the surface gets its top layer."""
    mask = wet.variable.to_base_variable()
    levels = vertical_dims(array)
    for dim in [d for d in wet.dims if d not in array.dims]:
        if dim in vertical_dims(wet) or (dim == wet.dims[0] and wet.ndim == 3):
            if not levels:
                mask = mask.any([dim])
            elif array.sizes[levels[0]] == wet.sizes[dim]:  # NEMO's mesh calls them otherwise
                mask = xr.Variable([levels[0] if d == dim else d for d in mask.dims], mask.values)
    return mask if set(mask.dims) <= set(array.dims) else None


def masked(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with NaN where its masks say that there is no water."""
    out = {}
    for name, wet in sea_masks(ds).items():
        out[name] = ds.variables[name].where(wet).transpose(*ds[name].dims)
        out[name].attrs = dict(ds[name].attrs)
    return ds.assign(out) if out else ds
