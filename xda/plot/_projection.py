"""A projection that suits a grid, and coastlines that need no download."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import cartopy.crs as ccrs
import numpy as np
import xarray as xr
from cartopy.io.shapereader import BasicReader

from xda import cf

DEGREES = ccrs.PlateCarree()
# In degrees, and chosen by eye:
_POLAR = 72  # a grid whose centre lies beyond this latitude is polar,
_AT_POLE = 85  # and so is one with any point beyond this
_TEMPERATE = 28  # a cone suits a grid whose centre lies beyond this latitude,
_CONIC_REACH = 55  # unless it reaches further than this from there


def reach_of(grid: cf.Grid) -> tuple[float, float, float]:
    """The grid's central longitude and latitude, and its greatest angle from there."""
    points = grid.vectors.reshape(-1, 3)
    points = points[np.isfinite(points).all(1)]
    centre = points.mean(0)
    cosine = points @ centre / max(float(np.linalg.norm(centre)), 1e-12)
    lon, lat = cf.lon_lat(centre)
    return float(lon), float(lat), float(np.degrees(np.arccos(cosine.min().clip(-1, 1))))


def box_grid(box: Sequence[float]) -> cf.Grid:
    """A grid that fills (west, east, south, north)."""
    west, east, south, north = box
    middles = np.linspace(0, 1, 101)[1::2]
    lon = west + ((east - west) % 360 or 360) * middles
    lat = south + (north - south) * middles
    return cf.find_grid(xr.Dataset(coords={"lat": lat, "lon": lon}))


def is_global(grid: cf.Grid) -> bool:
    """Whether the grid reaches round most of the Earth."""
    centre = np.nanmean(grid.vectors.reshape(-1, 3), 0)
    return reach_of(grid)[2] > 89 or bool(np.linalg.norm(centre) < 0.05)


def _native_projection(ds: xr.Dataset) -> ccrs.Projection | None:
    """The projection in which a rotated or WRF grid is a rectangle, if it has one."""
    mapping = cf.grid_mapping(ds) or {}
    attrs = ds.attrs
    if mapping.get("grid_mapping_name") == "rotated_latitude_longitude":
        pole = (float(mapping[f"grid_north_pole_{k}"]) for k in ("longitude", "latitude"))
        return ccrs.RotatedPole(*pole)
    if attrs.get("MAP_PROJ") == 1 and {"STAND_LON", "TRUELAT1", "TRUELAT2"} <= set(attrs):
        return _conic(float(attrs["STAND_LON"]), float(attrs["TRUELAT1"]), float(attrs["TRUELAT2"]))
    return None


def choose_projection(ds: xr.Dataset, grid: cf.Grid) -> ccrs.Projection:
    """Robinson for the globe, stereographic at a pole, conic in mid-latitudes, else cylindrical."""
    if is_global(grid):
        return ccrs.Robinson()
    assert grid.lat is not None
    lon, lat, reach = reach_of(grid)
    south = np.nanmin(grid.lat.values)
    north = np.nanmax(grid.lat.values)
    if (native := _native_projection(ds)) is not None:
        return native
    if abs(lat) > _POLAR or max(north, -south) > _AT_POLE:
        return ccrs.Stereographic(lat, 0 if abs(lat) > 89 else lon)
    if abs(lat) > _TEMPERATE and reach < _CONIC_REACH and south * north > 0:
        return _conic(lon, south + (north - south) / 6, north - (north - south) / 6)
    return ccrs.PlateCarree(lon)


def _conic(lon: float, first: float, second: float) -> ccrs.Projection:
    middle = (first + second) / 2
    cutoff = -np.sign(middle) * 30
    return ccrs.LambertConformal(lon, middle, standard_parallels=(first, second), cutoff=cutoff)


@cache
def coastlines(fine: bool) -> list[np.ndarray]:
    """Natural Earth's at 1:50 million, or 1:110 million: lines (point, longitude and latitude)."""
    path = Path(__file__).parent / "coastlines" / f"ne_{50 if fine else 110}m_coastline.shp"
    shapes = BasicReader(str(path)).geometries()
    return [np.array(part.coords) for line in shapes for part in getattr(line, "geoms", [line])]


def projected(lines: Sequence[np.ndarray], projection: ccrs.Projection) -> np.ndarray:
    """Lines of short segments as one on the map, with NaN between them and where the map is cut.

    cartopy would project one segment at a time, which takes seconds.
    """
    points = np.concatenate([np.vstack([line, [np.nan, np.nan]]) for line in lines])
    ends, middles = (
        projection.transform_points(DEGREES, *part.T)[:, :2]
        for part in (points, (points[1:] + points[:-1]) / 2)
    )
    ends[~np.isfinite(ends)] = np.nan
    # Across a cut, the middle of a segment stays near one of its ends.
    astray = np.hypot(*(middles - (ends[1:] + ends[:-1]) / 2).T)
    cuts = np.flatnonzero(astray > np.hypot(*np.diff(ends, axis=0).T) / 4)
    return np.insert(ends, cuts + 1, np.nan, 0)
