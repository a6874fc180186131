import numpy as np
import pyproj
import pytest
import torch
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import xda
from xda import cf
from xda.bridge import Layout
from xda.operators import Paths, compile_operator

KM = {"units": "km"}


def ends(**positions):
    return xr.Dataset({name: ("link", np.array(v, float)) for name, v in positions.items()})


def plane():
    ds = xr.Dataset(coords={"y": ("y", np.arange(8.0), KM), "x": ("x", np.arange(10.0), KM)})
    return ds.assign(tp=(ds.y * ds.x).assign_attrs(units="mm"))


def test_a_product_of_the_axes_has_its_closed_form():
    start = ends(x=[0, 2.5, 3], y=[0, 7, 3])
    end = ends(x=[9, 8.2, 3], y=[7, 0.4, 3])
    exact = (start.x * start.y + end.x * end.y) / 3 + (start.x * end.y + end.x * start.y) / 6
    seen = Paths(start, end)(plane())
    np.testing.assert_allclose(seen.tp, exact, atol=1e-3)
    np.testing.assert_allclose(seen.x, (start.x + end.x) / 2)
    assert seen.tp.attrs["units"] == "mm"


def test_units_labels_and_the_order_of_the_axes_are_followed():
    start = ends(x=[1000], y=[2000]).assign_coords(link=["a"])
    start.x.attrs["units"] = start.y.attrs["units"] = "m"
    ds = plane().transpose("x", "y").isel(y=slice(None, None, -1))
    seen = Paths(start, ends(x=[5], y=[2]))(ds)
    assert float(seen.tp.sel(link="a")) == pytest.approx(6)


def test_a_path_that_leaves_the_grid_or_is_mostly_masked_gives_nan():
    ds = xr.ones_like(plane())
    ds["tp"][:, :4] = np.nan
    start = ends(x=[5, 0, 2, np.nan], y=[1, 1, 1, 1])
    end = ends(x=[9.01, 5, 9, 5], y=[1, 1, 1, 1])
    np.testing.assert_allclose(Paths(start, end)(ds).tp, [np.nan, np.nan, 1, np.nan])


def test_great_circles_cross_the_seam_and_the_pole():
    ds = xr.Dataset(coords={"lat": np.arange(-89.5, 90), "lon": np.arange(360.0)})
    direction = np.array([0.3, -0.5, 0.8])
    ds["t"] = ("lat", "lon"), cf.unit_vectors(ds.lon.values, ds.lat.values[:, None]) @ direction
    start = ends(lon=[-30, 10, 170], lat=[40, 70, -5])
    end = ends(lon=[40, 190, -150], lat=[55, 60, 20])
    a, b = (cf.unit_vectors(e.lon.values, e.lat.values) for e in (start, end))
    angles = np.arccos((a * b).sum(1))
    seen = Paths(start, end)(ds)
    np.testing.assert_allclose(seen.t, (a + b) @ direction * np.tan(angles / 2) / angles, atol=1e-4)
    np.testing.assert_allclose([seen.lon[1], seen.lat[1]], [-170, 85])


@pytest.mark.parametrize("described", ["mapping", "positions"])
def test_a_projected_grid_takes_either_kind_of_position(described):
    crs = pyproj.CRS("+proj=laea +lat_0=52 +lon_0=10 +ellps=WGS84")
    to_earth = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    ds = plane()
    if described == "mapping":
        ds = ds.assign_coords(crs=((), 0, crs.to_cf()))
    else:
        lon, lat = to_earth(*np.meshgrid(1000 * ds.x, 1000 * ds.y))
        ds = ds.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    in_plane = [ends(x=[1], y=[1]), ends(x=[7], y=[4])]
    places = [to_earth(1000 * e.x.values, 1000 * e.y.values) for e in in_plane]
    on_earth = [ends(lon=lon, lat=lat) for lon, lat in places]
    for pair in (in_plane, on_earth):
        seen = Paths(*pair)(ds)
        np.testing.assert_allclose(seen.tp, 11.5, atol=1e-3)
        np.testing.assert_allclose([seen.lon[0], seen.lat[0]], to_earth(4000, 2500), atol=1e-5)


def test_a_ray_slants_evenly_in_log_pressure():
    level = xr.DataArray([1000.0, 700, 500, 250], dims="level", attrs={"units": "hPa"})
    ds = plane().assign_coords(level=level)
    ds["q"] = np.log(ds.level) * ds.x + 0 * ds.y
    start = ends(x=[0], y=[1]).assign(level=((), 100_000.0, {"units": "Pa"}))
    seen = Paths(start, ends(x=[6], y=[1], level=[250]))(ds)
    np.testing.assert_allclose(seen.q, 3 * np.log(1000) - 2 * np.log(4), atol=1e-3)
    np.testing.assert_allclose([seen.level[0], seen.tp[0]], [500, 3])
    assert Paths(ends(x=[0], y=[1]), ends(x=[6], y=[1]))(ds).q.sizes == {"level": 4, "link": 1}


def test_an_analysis_is_localised_about_the_middle():
    ds = xr.zeros_like(plane()).rename(tp="u") + xr.DataArray([-1.0, 0, 1], dims="member")
    links = Paths(ends(x=[0], y=[2]), ends(x=[4], y=[2]))
    obs = xda.Observations(xr.Dataset({"u": ("link", [2.0])}), links, error=1)
    method = xda.filters.LETKF(radius="1 km", inflation=1)
    mean = xda.assimilate(ds, obs, method=method).u.mean("member")
    assert float(mean.sel(x=2, y=2)) == pytest.approx(1, abs=1e-4)
    assert float(abs(mean.sel(x=slice(5, None))).max()) < 1e-6


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        (ends(x=[0], y=[0]), ends(x=[1, 2], y=[1, 2]), "the same dimension"),
        (plane(), plane(), "along one dimension"),
        (ends(x_a=[0], y_a=[0]), ends(x=[1], y=[1]), "rename them"),
        (ends(lon=[0], lat=[0]), ends(lon=[1], lat=[1]), "each need 'y', 'x'"),
        (ends(x=[0], y=[0], link=[1]), ends(x=[1], y=[1], link=[2]), "the same labels"),
    ],
)
def test_bad_ends_are_named(start, end, message):
    with pytest.raises(ValueError, match=message):
        Paths(start, end)(plane())


def test_real_links_match_a_fine_integral_of_the_radar(data):
    links = xr.load_dataset(data / "rain/germany_links.nc")
    with xr.open_dataset(data / "rain/germany_radar.nc") as radar:
        rain = radar.sel(time="2018-05-13T18").fillna(0).load()
    start = xr.Dataset({"x": links.x_a, "y": links.y_a})
    end = xr.Dataset({"x": links.x_b, "y": links.y_b})
    points = np.linspace(np.c_[start.y, start.x], np.c_[end.y, end.x], 1001)
    along = RegularGridInterpolator((rain.y.values, rain.x.values), rain.tp.values)(points)
    exact = np.trapezoid(along, dx=1e-3, axis=0)
    assert exact.max() > 3

    layout = Layout.of(rain.expand_dims(member=1))
    matrix = compile_operator(Paths(start, end), layout, rain.time, torch.device("cpu")).matrix
    np.testing.assert_allclose(matrix @ layout.pack(rain), exact, atol=5e-3)
    np.testing.assert_allclose(Paths(start, end)(rain).tp, exact, atol=5e-3)
