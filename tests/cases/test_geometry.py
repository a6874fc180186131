"""Vectors near a pole, and depths below a surface that moves."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from helpers import T0, expected, flat, station

import xda
from xda.operators import Stations
from xda.testing import check_operator

DEPTH = {"units": "m", "positive": "down"}


def across_the_pole(lon, lat):
    """The eastward and northward parts of 10 m/s toward the Greenwich meridian."""
    lon, lat = np.radians(lon), np.radians(lat)
    return -10 * np.sin(lon) + 0 * lat, -10 * np.cos(lon) * np.sin(lat)


def windy(coords, names=("u10", "v10")):
    ds = xr.Dataset(coords=coords | {"time": T0})
    for name, part in zip(names, across_the_pole(ds.lon, ds.lat), strict=True):
        ds[name] = part.assign_attrs(units="m/s")
    return ds


def regular(sign=1):
    return windy({"lat": sign * np.arange(80.5, 90), "lon": np.arange(360.0)})


def stereographic():
    x, y = np.meshgrid(*2 * [np.arange(-450e3, 451e3, 100e3)])
    lon, lat = pyproj.Proj(proj="stere", lat_0=90, R=6371e3)(x, y, inverse=True)
    return windy({"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})


@pytest.mark.parametrize("lon", [0.0, 37.3, -150.0])
@pytest.mark.parametrize(
    ("make", "lat"),
    [(regular, 89.9), (regular, 90), (lambda: regular(-1), -89.9), (stereographic, 89.5)],
)
def test_a_wind_across_the_pole_keeps_its_speed(make, lat, lon):
    seen = Stations([lon, 5], [lat, np.sign(lat) * 87], ["u10", "v10", "si10"])(make())
    u, v = across_the_pole(seen.lon, seen.lat)
    np.testing.assert_allclose([seen.u10, seen.v10, seen.si10], [u, v, np.hypot(u, v)], atol=0.02)


def test_the_filter_sees_that_wind_too():
    ds = xda.ensemble(regular(), 6, spread=1, seed=0)
    u, v = across_the_pole(30, 89.9)
    obs = station(lon=30.0, lat=89.9, u10=(u, "m/s"), v10=(v, "m/s"))
    rows = xda.assimilate(ds, obs).xda.departures(obs)
    assert rows.fate.tolist() == ["used"] * 2
    np.testing.assert_allclose(rows.background_departure, 0, atol=0.01)
    check_operator(Stations([30, 5], [89.9, 85]), regular())


def test_winds_on_levels_are_turned_as_well():
    ds = regular().rename(u10="u", v10="v").expand_dims(level=[500.0, 850])
    seen = Stations([90], [89.9], level="700 hPa")(ds)
    assert (seen.u.item(), seen.v.item()) == pytest.approx((-10, 0), abs=0.01)


def test_one_component_alone_is_not_compared_across_the_pole():
    ds = xda.ensemble(regular()[["u10"]], 2)
    polar, lower = (station(lon=90.0, lat=lat, u10=(-10, "m/s")) for lat in (89.9, 85.0))
    assert ds.xda.departures(polar).fate.item() == "outside domain"
    assert expected(ds, lower) == pytest.approx(-10, abs=0.01)


def column(dim, labels, **fields):
    ds = xr.Dataset(coords={dim: labels, "lat": [40.0, 42], "lon": [0.0, 2], "time": T0})
    for name, (values, attrs) in fields.items():
        field = xr.DataArray(np.array(values, float), dims=[dim][: np.ndim(values)])
        ds[name] = (field + 0 * ds.lat + 0 * ds.lon).drop_attrs().assign_attrs(attrs)
    return ds


def at_depth(ds, static, depth):
    members = xda.ensemble(ds, 3, static, spread={"temp": 1}, seed=0)
    obs = station(temp=(15, "degC"), labels={"depth": (float(depth), DEPTH)})
    return members, obs


@pytest.mark.parametrize("kind", ["ocean_s_coordinate_g1", "ocean_s_coordinate_g2"])
@pytest.mark.parametrize("zeta", [3, -2])
def test_depth_counts_from_the_moving_surface(kind, zeta):
    s = np.arange(-0.95, 0, 0.1)
    attrs = {"standard_name": kind, "formula_terms": "s: s_rho C: C eta: zeta depth: h depth_c: hc"}
    metres = {"units": "m"}
    temp = 20 + s * (10 + zeta), {"units": "degC"}
    ds = column("s_rho", ("s_rho", s, attrs), temp=temp, zeta=(zeta, metres), h=(10, metres))
    members, obs = at_depth(ds.assign(C=("s_rho", s), hc=5.0), ["h"], 5)
    assert expected(members, obs) == pytest.approx(15)
    row = xda.assimilate(members, obs).xda.departures(obs)
    assert row.background_departure.item() == pytest.approx(0, abs=1e-6)


def test_song_and_haidvogels_levels_span_the_water():
    terms = "s: s_rho eta: zeta depth: h a: theta b: bottom depth_c: hc"
    levels = "s_rho", [-1.0, 0.0], {"standard_name": "ocean_s_coordinate", "formula_terms": terms}
    ds = column("s_rho", levels, temp=([7, 20], {"units": "degC"}), zeta=(3, {}), h=(10, {}))
    members, obs = at_depth(ds.assign(theta=5.0, bottom=0.4, hc=2.0), ["h"], 5)
    assert expected(members, obs) == pytest.approx(15)


@pytest.mark.parametrize("static", [[], ["h"]])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("thickness", "depth", "value"),
    [
        ([10, 10, 80], 15, 18),
        ([10, 10, 80], 10, 19),
        ([10, 10, 80], 2, 20),
        ([10, 10, 80], 90, 10),
        ([10, 10, 0], 18, 18),
    ],
)
def test_layers_lie_where_their_thickness_puts_them(static, order, thickness, depth, value):
    layers = thickness, {"standard_name": "cell_thickness", "units": "m"}
    ds = column(
        "zl", ("zl", [1.0, 25, 75], DEPTH), temp=([20, 18, 10], {"units": "degC"}), h=layers
    )
    members, obs = at_depth(ds.isel(zl=slice(None, None, order)), static, depth)
    assert expected(members, obs) == pytest.approx(value)
    row = xda.assimilate(members, obs, qc=False).xda.departures(obs)
    assert row.background_departure.item() == pytest.approx(15 - value, abs=1e-5)
    assert np.isnan(expected(*at_depth(ds, static, 101)))


def test_a_radius_that_cannot_be_degrees_is_refused():
    ds, obs = flat(t=(280, "K")), station(t=(282, "K"))
    with pytest.raises(ValueError, match="'500 km'"):
        xda.assimilate(ds, obs, method=xda.filters.LETKF(500))
    for radius in ("500 km", 180, np.inf):
        run = xda.assimilate(ds, obs, method=xda.filters.LETKF(radius))
        assert run.t.sel(lon=1, lat=41).mean().item() == pytest.approx(281)
