"""Which coordinate plays which part: cf-xarray's criteria first, then the usual names."""

import re
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xda.cf._units import compatible, units_of
from xda.support import listing

Labelled = xr.Dataset | xr.DataArray

_CRITERIA = {"vertical": ("vertical", "Z"), "x": ("X",), "y": ("Y",)}  # else the role's own name
_PRESSURES = "level lev levels plev pres pressure pressure_level isobaricinhpa"
_OTHER_LEVELS = "isobaric height altitude depth z bottom_top bottom_top_stag hybrid model_level"
_OTHER_LEVELS += " nav_lev deptht depthu depthv depthw nvertlevels nvertlevelsp1 s_rho s_w"
_NAMES = {
    "longitude": ("longitude", "lon", "long", "lons", "xlong", "nav_lon", "xlong_u", "xlong_v"),
    "latitude": ("latitude", "lat", "lats", "xlat", "nav_lat", "xlat_u", "xlat_v"),
    "vertical": f"{_PRESSURES} {_OTHER_LEVELS}".split(),
    "x": ("x", "rlon", "west_east"),
    "y": ("y", "rlat", "south_north"),
}
_MEMBERS = ("member", "number", "realization", "ensemble_member", "ensemble", "ens", "member_id")
_OFF_CENTRE = re.compile(r"_(stag|u|v|psi)$|edge|vert(ex|ices)|node", re.IGNORECASE)  # dimensions
# Variables that describe a mesh, in MPAS's and GEOS's files. UGRID's say so themselves.
_OF_MESH = re.compile(
    r"(lon|lat|[xyzf]|area|angle|dc|dv|boundary|bdyMask|indexTo)(Cell|Edge|Vertex|Triangle)(ID)?"
    r"|\w+On(Cell|Edge|Vertex)|meshDensity|gridSpacing|obtuseTriangle|(cell|triangle\w*)Quality"
    r"|contacts|corner_lons|corner_lats"
)
_NCAR_TERMS = {"a": "A_var", "b": "B_var", "ps": "PS_var", "p0": "P0_var"}  # from before CF
_MOST_LEVELS = 150  # smaller labels count a model's levels: ERA5 has 137
HIGHEST_HPA = 1100  # no air has more, so larger pressures are in Pa
POSITION_ATTRS = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}


def plays(name: Hashable, variable: xr.Variable | None, role: str) -> bool:
    """Whether a coordinate, or a bare dimension, plays `role`."""
    attrs = {} if variable is None else variable.attrs
    if role in ("longitude", "latitude") and str(attrs.get("standard_name")).startswith("grid_"):
        return False  # rotated coordinates, whatever their names and units
    if role == "vertical" and str(attrs.get("standard_name")).startswith("sea_floor"):
        return False
    if role == "vertical" and any(plays(name, variable, other) for other in ("x", "y")):
        return False
    for key in _CRITERIA.get(role, (role,)):
        for attribute, accepted in coordinate_criteria[key].items():
            if isinstance(attrs.get(attribute), str) and attrs[attribute] in accepted:
                return True
    if role == "vertical" and variable is not None and compatible(units_of(variable), "Pa"):
        return True
    return str(name).lower() in _NAMES[role]


def find_all(obj: Labelled, role: str) -> list[str]:
    """Numeric coordinates that play `role`, dimension coordinates first and scalars last."""
    coords = obj.coords.variables
    names = [k for k, v in coords.items() if v.dtype.kind in "fiu" and plays(k, v, role)]
    names.sort(key=lambda k: (k not in obj.dims, not coords[k].ndim))
    if len(names) > 1 and role in POSITION_ATTRS:
        names = sorted(names, key=partial(_rank, obj, role, names))
    return list(map(str, names))


def _rank(obj: Labelled, role: str, rivals: list[Hashable], name: Hashable) -> tuple[bool, ...]:
    """Of several positions, the cells' centres come first: staggered points have theirs too."""
    coords = obj.coords.variables
    dims = set(coords[name].dims)
    arrays = obj.data_vars.variables.values() if isinstance(obj, xr.Dataset) else [obj]
    # A cubed sphere's dimensions may bear degrees as their units, and yet be no positions.
    named = str(name).lower() in _NAMES[role] or "standard_name" in coords[name].attrs
    nominal = name in obj.dims and not named and any(dims < set(coords[k].dims) for k in rivals)
    unused = not any(dims <= set(array.dims) for array in arrays)
    return not dims, nominal, unused, any(_OFF_CENTRE.search(str(dim)) for dim in dims)


def in_degrees(position: xr.Variable) -> xr.Variable:
    """A longitude or a latitude that may be in radians."""
    if not str(units_of(position)).startswith("rad"):
        return position
    return xr.Variable(position.dims, np.degrees(position.values))


def find(obj: Labelled, role: str) -> str | None:
    """The coordinate that best plays `role`."""
    return next(iter(find_all(obj, role)), None)


def roles_of(name: Hashable, variable: xr.Variable | None) -> list[str]:
    """Which of longitude, latitude and the vertical a coordinate, or a bare dimension, plays."""
    return [role for role in (*POSITION_ATTRS, "vertical") if plays(name, variable, role)]


def vertical_dims(obj: Labelled) -> list[str]:
    """Dimensions that run along the vertical."""
    return [str(d) for d in obj.dims if plays(d, obj.coords.variables.get(d), "vertical")]


def vertical_units(coord: xr.DataArray) -> str | None:
    """Units of a vertical coordinate; unlabelled pressure levels are told by their size."""
    if is_parametric(coord):  # whatever units it bears are only nominal
        return None
    if units_of(coord) or str(coord.name).lower() not in _PRESSURES.split() or not coord.size:
        return units_of(coord)
    values = np.asarray(coord, dtype=float)
    if np.isnan(values).all() or not np.nanmin(values) > 0 or np.nanmax(values) < _MOST_LEVELS:
        return None
    return "hPa" if np.nanmax(values) <= HIGHEST_HPA else "Pa"


def formula_terms(coord: xr.DataArray) -> dict[str, str]:
    """The variable that holds each term of a parametric coordinate."""
    text = str(coord.attrs.get("formula_terms") or coord.encoding.get("formula_terms") or "")
    terms = {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", text)}
    return terms or {
        k: str(coord.attrs[key]) for k, key in _NCAR_TERMS.items() if key in coord.attrs
    }


def is_parametric(coord: xr.DataArray) -> bool:
    """Whether levels are hybrid, sigma or the like."""
    named = re.fullmatch("(atmosphere|ocean)_.*coordinate.*", str(coord.attrs.get("standard_name")))
    return bool(named or formula_terms(coord))


def is_pressure(coord: xr.DataArray) -> bool:
    """Whether a vertical coordinate holds pressures."""
    return compatible(vertical_units(coord), "Pa")


def find_member(obj: Labelled) -> str | None:
    """The member dimension, if there is one."""
    for name in _MEMBERS:
        for dim in obj.dims:
            if str(dim).lower() == name:
                return str(dim)
    for coord in obj.coords.variables.values():
        numbered = coord.ndim == 1 and coord.attrs.get("standard_name") == "realization"
        if numbered and obj[coord.dims[0]].dtype.kind != "M":  # not one member's times, joined
            return str(coord.dims[0])
    return None


def member_dim(obj: Labelled) -> str:
    """The member dimension, which must exist."""
    dim = find_member(obj)
    if dim is None:
        raise ValueError(
            f"no member dimension among the dimensions {listing(obj.dims)}: rename yours to "
            "'member', or make members of one state with xda.ensemble(state, members), and its "
            "spread= or history= if they are to differ"
        )
    return dim


def period_of(name: Hashable, coord: xr.Variable) -> float | None:
    """The period of a longitude, or of a coordinate with a `modulo` attribute."""
    if coord.dtype.kind not in "fiu":
        return None
    if plays(name, coord, "longitude") or coord.attrs.get("standard_name") == "grid_longitude":
        return 360.0
    if "modulo" not in coord.attrs:
        return None
    try:
        period = float(coord.attrs["modulo"])
    except (TypeError, ValueError):
        period = 0.0
    if period > float(np.ptp(coord.values)) * (1 - 1e-6) and coord.attrs["modulo"] is not True:
        return period
    return float(np.ptp(coord.values)) * coord.size / max(coord.size - 1, 1)  # a bare flag


def area_name(variable: xr.Variable) -> str | None:
    """The variable that `cell_measures` names as the area of each cell."""
    measures = variable.attrs.get("cell_measures") or variable.encoding.get("cell_measures")
    match = re.search(r"area:\s*(\S+)", str(measures)) if measures else None
    return match[1] if match else None


def descriptive(ds: xr.Dataset) -> set[Hashable]:
    """Data variables that describe the grid or hold no numbers, and so are never state."""
    names: set[Hashable] = set()
    for name, variable in ds.variables.items():
        names.update(_referred_to(variable))
        if _describes_grid(str(name), variable) or variable.dtype.kind not in "fiu":
            names.add(name)
    return names & set(ds.data_vars)


def _referred_to(variable: xr.Variable) -> list[str]:
    """The variables that one names as its bounds, its mapping, its areas or its mesh's parts."""
    attrs = variable.encoding | variable.attrs
    keys: list[Hashable] = ["bounds", "climatology", "grid_mapping"]
    if str(variable.attrs.get("cf_role")) == "mesh_topology":
        keys += [key for key in attrs if re.search("_(coord|connec)", str(key))]
    names = [name for key in keys for name in str(attrs.get(key, "")).split()]
    areas = area_name(variable)
    return [*names, areas] if areas else names


def _describes_grid(name: str, variable: xr.Variable) -> bool:
    role = str(variable.attrs.get("cf_role"))
    if role == "mesh_topology" or role.endswith("connectivity") or _OF_MESH.fullmatch(name):
        return True
    if variable.attrs.get("standard_name") == "cell_area" or "grid_mapping_name" in variable.attrs:
        return True
    return name.endswith(("_bnds", "_bounds"))


def value_names(ds: xr.Dataset) -> list[str]:
    """Data variables that hold values, rather than describe the grid."""
    skip = descriptive(ds)
    return [str(k) for k in ds.data_vars if k not in skip]


def state_names(ds: xr.Dataset) -> list[str]:
    """Those of `value_names` that have members, if any variable has."""
    member = find_member(ds)
    return [k for k in value_names(ds) if member is None or member in ds[k].dims]
