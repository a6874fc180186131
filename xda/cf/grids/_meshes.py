"""Positions of the cells of UGRID, MPAS and HEALPix, whose files give them in their own ways."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.cf._axes import POSITION_ATTRS, find_member, in_degrees, plays
from xda.cf.grids._sphere import lon_lat, unit_vectors


def with_mesh_positions(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with the longitudes and latitudes of its mesh as coordinates."""
    for place in ("Cell", "Edge", "Vertex"):
        if {f"lon{place}", f"lat{place}"} <= set(ds.variables):
            ds = _as_positions(ds, [f"lon{place}", f"lat{place}"], "radian")
    for name, variable in list(ds.variables.items()):
        if variable.attrs.get("cf_role") == "mesh_topology":
            ds = _ugrid(ds, str(name))
        elif variable.attrs.get("grid_mapping_name") == "healpix":
            ds = _healpix(ds, variable.attrs)
    return ds


def _as_positions(ds: xr.Dataset, names: list[str], units: str | None) -> xr.Dataset:
    """A longitude and a latitude as coordinates that say so. `units` are the format's own."""
    member = find_member(ds)
    for name, (role, attrs) in zip(names, POSITION_ATTRS.items(), strict=True):
        variable = ds.variables[name]
        if name not in ds.coords or variable.attrs.get("standard_name") != role:
            variable = variable.isel({member: 0}, missing_dims="ignore").copy(deep=False)
            stated = variable.attrs.get("units") or units or attrs["units"]
            variable.attrs = variable.attrs | {"standard_name": role, "units": stated}
            ds = ds.assign_coords({name: variable})
    return ds


def _named(ds: xr.Dataset, mesh: str, key: str) -> list[str]:
    """The variables that one of a topology's attributes names; of positions, x comes first."""
    names = str((ds[mesh].attrs | ds[mesh].encoding).get(key, "")).split()
    names = [name for name in names if name in ds.variables]
    return sorted(names, key=lambda name: plays(name, ds.variables[name], "latitude"))


def _on_earth(ds: xr.Dataset, names: list[str]) -> bool:
    """Whether two positions are angles, or at least are not said to be lengths."""
    units = [str(ds[k].attrs.get("units", "degree")) for k in names]
    within = len(names) == 2 and all(u.startswith(("deg", "rad")) for u in units)
    return within and ("units" in ds[names[1]].attrs or bool(np.abs(ds[names[1]]).max() <= 90))


def _ugrid(ds: xr.Dataset, mesh: str) -> xr.Dataset:
    for place in ("node", "edge", "face"):
        names = _named(ds, mesh, f"{place}_coordinates")
        if _on_earth(ds, names):
            ds = _as_positions(ds, names, None)
        elif place != "node" and f"{mesh}_{place}_lon" not in ds.coords:
            dim, corners = ugrid_corners(ds, mesh, place) or (None, None)
            if corners is not None:
                centres = zip(POSITION_ATTRS.items(), lon_lat(np.nansum(corners, 1)), strict=True)
                ds = ds.assign_coords(
                    {f"{mesh}_{place}_{k[:3]}": (dim, v, a) for (k, a), v in centres}
                )
    return ds


def ugrid_corners(ds: xr.Dataset, mesh: str, place: str) -> tuple[Hashable, np.ndarray] | None:
    """The dimension of faces or edges, and their nodes (cell, node, 3), padded with NaN."""
    nodes = _named(ds, mesh, "node_coordinates")
    links = _named(ds, mesh, f"{place}_node_connectivity")
    if not (links and _on_earth(ds, nodes)):
        return None
    table = ds.variables[links[0]].isel({find_member(ds): 0}, missing_dims="ignore")
    table = table.transpose(ds[mesh].attrs.get(f"{place}_dimension", table.dims[0]), ...)
    points = unit_vectors(*(in_degrees(ds.variables[name]).values for name in nodes))
    index = table.values.astype(float) - int(table.attrs.get("start_index", 0))  # NaN pads it
    index = np.where((index >= 0) & (index < len(points)), index, -1).astype(int)
    return table.dims[0], np.vstack([points, np.full(3, np.nan)])[index]


def _healpix(ds: xr.Dataset, mapping: dict[Hashable, Any]) -> xr.Dataset:
    if any(plays(k, v, "longitude") for k, v in ds.coords.variables.items()):
        return ds
    level = mapping.get("refinement_level")
    order = mapping.get("indexing_scheme", mapping.get("healpix_order"))
    side = int(mapping.get("healpix_nside", 0) if level is None else 2 ** int(level))
    if not side or order not in ("nest", "nested", "ring"):
        raise ValueError(
            "a HEALPix grid mapping needs a refinement_level and an indexing_scheme of 'nested' "
            f"or 'ring', not {mapping}"
        )
    coords = ds.coords.variables
    marked = [k for k, v in coords.items() if v.attrs.get("standard_name") == "healpix_index"]
    marked += [
        k for k in ("cell", "cells", "cell_ids") if k in coords and coords[k].dtype.kind in "iu"
    ]
    whole = [dim for dim, size in ds.sizes.items() if size == 12 * side**2]
    if not (marked or whole):
        raise ValueError(
            f"no dimension has HEALPix's {12 * side**2} cells, nor their healpix_index"
        )
    index = coords[marked[0]] if marked else xr.Variable(whole[-1], np.arange(12 * side**2))
    places = healpix_centres(side, index.values.astype(np.int64), nested=order != "ring")
    positions = zip(POSITION_ATTRS.items(), places, strict=True)
    return ds.assign_coords({role[:3]: (index.dims, v, attrs) for (role, attrs), v in positions})


def healpix_centres(n: int, index: np.ndarray, nested: bool) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes of some of 12 n² cells. Ring i from the north has 4 m of them."""
    rings = np.arange(4 * n)
    quarters = np.minimum(np.minimum(rings, n), 4 * n - rings)
    if nested:
        face, rest = np.divmod(index, n * n)
        x, y = (
            sum((rest >> (2 * k + odd) & 1) << k for k in range(n.bit_length())) for odd in (0, 1)
        )
        i = (face // 4 + 2) * n - x - y - 1
        equatorial = face // 4 == 1
        lon = 90 * (face % 4) + 45 * (x - y) / quarters[i] + np.where(equatorial, 0, 45)
    else:
        ends = np.cumsum(4 * quarters)
        i = np.searchsorted(ends, index, "right")
        from_zero = (i > n) & (i < 3 * n) & ((i - n) % 2 == 1)
        lon = (index - ends[i - 1] + np.where(from_zero, 0, 0.5)) * 90 / quarters[i]
    polar = np.sign(2 * n - i) * (1 - quarters[i] ** 2 / (3 * n * n))
    sine = np.where(quarters[i] < n, polar, (4 * n - 2 * i) / (3 * n))
    return lon % 360, np.degrees(np.arcsin(sine))
