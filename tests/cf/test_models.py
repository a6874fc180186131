"""Small states in the conventions of particular models, whose right reading is known."""

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, flat, station, still

import xda
from xda.operators import Stations

LON, LAT = {"units": "degrees_east"}, {"units": "degrees_north"}
DEPTH = {"units": "m", "positive": "down"}
SALINITY = {"standard_name": "sea_water_salinity", "units": "1e-3"}


def scattered(ds, *static):
    """Three members, at -1, 0 and +1 from the state."""
    members = xda.ensemble(ds, 3, static)
    for array in members.data_vars.values():
        if "member" in array.dims:
            array.values = (
                (array + xr.DataArray([-1.0, 0, 1], dims="member")).transpose(*array.dims).values
            )
    return members


def at(ds, name, lon, lat, level=None):
    return Stations(lon, lat, name, level=level)(ds)[name].values.squeeze()


def skill(ds, errors):
    return float(xda.ensemble(ds, 1).xda.skill(ds.assign(f=ds.f + errors)).f)


def test_a_start_and_a_lead_make_the_valid_time():
    ds = flat(t=(10, "K")).drop_vars("time").assign_coords(init_time=T0, lead_time=6 * HOUR)
    obs = [station(time=T0 + k * HOUR, t=(12, "K")) for k in (0, 6)]
    assert list(xda.assimilate(ds, obs).xda.departures(obs).fate) == ["outside window", "used"]
    ds = ds.drop_vars("lead_time").assign_coords(lead=((), 2, {"units": "months"}))
    march = np.datetime64("2020-03-01", "ns")
    assert ds.xda.departures(station(time=march, t=(12, "K"))).analysis_time[0] == march


@pytest.mark.parametrize("whole", [False, True])
def test_earth2studios_layout(whole):
    ds = flat(t2m=(280, {}), z500=(5e4, {})).rename(member="ensemble").drop_vars("time")
    array = ds.to_dataarray(name="fields").expand_dims(time=[T0], lead_time=[6 * HOUR])
    array = array.transpose("ensemble", "time", "lead_time", "variable", "lat", "lon")
    obs = station(time=T0 + 6 * HOUR, t2m=(8.85, "degC"))
    run = xda.assimilate(array.to_dataset() if whole else array, obs)
    assert run.xda.departures(obs).background_departure[0] == pytest.approx(2)
    assert run.xda.skill(array.isel(ensemble=1)).t2m.item() > 0.9
    run.xda.plot("z500")
    result = run.fields if whole else run
    assert result.dims == array.dims
    assert result.sel(variable="t2m", lon=1, lat=41).mean() == pytest.approx(281)
    assert xda.ensemble(array.isel(ensemble=0), 2).sizes["variable"] == 2


def nest():
    lon = np.array([[[0.0, 1, 2]] * 2, [[1.0, 2, 3]] * 2])
    dims = "Time", "south_north", "west_east"
    coords = {
        "XLONG": (dims, lon),
        "XLAT": (dims, 0 * lon + [[0], [1]]),
        "Time": [T0, T0 + 6 * HOUR],
    }
    return xr.Dataset(
        {"f": (dims, lon), "T2": (dims, 0 * lon + 280), "HGT": (dims, 100 * lon)}, coords
    )


def test_a_nest_that_moves():
    np.testing.assert_allclose(at(nest(), "f", 1.5, 0.5), 1.5, atol=1e-4)
    places = {
        "lon": ("station", [1.0, 2.5]),
        "lat": ("station", [0.0, 0]),
        "time": nest().Time.values,
    }
    values = {"f": (("time", "station"), [[3, 0], [3, np.nan]])}
    obs = xda.Observations(xr.Dataset(values, places), error=1)
    with pytest.warns(xda.ObservationWarning, match="outside the domain"):
        run = xda.assimilate(scattered(nest()), obs, method=xda.filters.LETKF(radius="20 km"))
    np.testing.assert_allclose(
        (run.f - nest().f).mean("member")[:, 0], [[0, 1, 0], [1, 0, 0]], atol=1e-6
    )
    hill = xr.Dataset(values, places).rename(f="T2").assign_coords(elevation=("station", [200, 0]))
    table = scattered(nest()).xda.departures(hill.isel(station=[0]))
    np.testing.assert_allclose(table.value - table.analysis_departure, 279.35)


def test_wrfs_levels_and_staggered_points():
    dims, ones = ("bottom_top", "south_north", "west_east"), np.ones((2, 2, 2))
    column = lambda *values: (dims, ones * np.reshape(values, (2, 1, 1)), {"units": "Pa"})  # noqa: E731
    coords = {"XLONG": (dims[1:], [[0.0, 1]] * 2), "XLAT": (dims[1:], [[0.0, 0], [1, 1]])}
    ds = xr.Dataset({"f": column(0, 1), "P": column(100, 100), "PB": column(89900, 69900)}, coords)
    assert at(ds, "f", 0, 0, "800 hPa") == pytest.approx(0.4687, abs=1e-4)
    ds["V10"] = ("south_north_stag", "west_east"), [[0.0, 0], [1, 1], [2, 2]]
    assert at(ds.rename(V10="g"), "g", 0.5, 0.25) == pytest.approx(0.75, abs=1e-3)
    ax = ds.xda.plot("V10")
    assert ax.get_extent()[2:] == pytest.approx((-0.5, 1.5), abs=1e-3)


def sea(**more):
    salt = np.zeros((3, 2, 2))
    salt[:2, :, 0] = 35
    coords = {
        "depth": ("depth", [5.0, 15, 25], DEPTH),
        "lat": [0.0, 1],
        "lon": [0.0, 1],
        "time": T0,
    }
    dims = "depth", "lat", "lon"
    masks = {name: (dims, np.where(salt > 0, *v[:2]), *v[2:]) for name, v in more.items()}
    return xr.Dataset({"so": (dims, salt, SALINITY)} | masks, coords)


@pytest.mark.parametrize(
    "mask",
    [
        {"tmask": (1, 0)},
        {"mask_rho": (1.0, 0.0)},
        {"wet_c": (1.0, 0.0)},
        {"water": (1, 0, {"standard_name": "sea_binary_mask"})},
        {"dz": (10, 0.001, {"standard_name": "cell_thickness", "units": "m"})},
    ],
)
def test_a_mask_says_which_cells_are_water(mask):
    ds = sea(**mask)
    np.testing.assert_allclose(
        at(ds, "so", [0.25, 0, 0], [0, 0, 0], [5, 22, 24]), [35, np.nan, np.nan]
    )
    prior = scattered(ds, *mask)
    obs = station(lon=0.25, lat=0, so=(37, "psu"), labels={"depth": (5.0, DEPTH)})
    run = xda.assimilate(prior, obs).isel(time=0)
    assert run.so[:, 0, 0, 0].mean() == pytest.approx(36, abs=0.02)
    np.testing.assert_array_equal(run.so[..., 1], prior.so[..., 1])
    assert prior.xda.skill(ds.assign(so=0 * ds.so + 33), dim=...).so == pytest.approx(2)


def test_zeros_without_a_mask_are_suspect():
    with pytest.warns(xda.ObservationWarning, match="zeros"):
        at(sea(), "so", 0.25, 0, 5)


@pytest.mark.parametrize("units", ["1", "psu", "PSU", "1e-3", "0.001", "g/kg", "PSS-78", "ppt"])
def test_salinity_is_the_same_in_each_spelling(units):
    obs = station(so=(36, SALINITY | {"units": units}))
    for own in ("1", "1e-3"):
        ds = flat(so=(35, SALINITY | {"units": own}))
        assert ds.xda.departures(obs).analysis_departure[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("units", "plain"), [("ms**-1", "m/s"), ("Wm-2", "W/m^2"), ("kgm-2s-1", "mm/s")]
)
def test_symbols_without_a_space(units, plain):
    assert flat(f=(1, plain)).xda.departures(station(f=(3, units))).value[0] == pytest.approx(3)


def curvilinear(lon, lat):
    lon, lat = np.meshgrid(np.array(lon, float), np.array(lat, float))
    coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    return xr.Dataset({"f": (("y", "x"), 0 * lon)}, coords)


def test_nemos_placeholders_are_no_positions():
    ds = curvilinear(range(20, 26), range(40, 46))
    for name, mark in (("nav_lon", -1), ("nav_lat", -1), ("f", np.nan)):
        ds[name].values[:2, :2] = mark
    np.testing.assert_array_equal(at(ds, "f", [19, 21.9, 23], [38, 41.9, 43]), [np.nan, np.nan, 0])
    cells = xr.DataArray(np.arange(36).reshape(6, 6) == 8, dims=("y", "x"))
    assert skill(ds, cells) == pytest.approx(32**-0.5, rel=0.03)


def test_repeated_columns_count_once():
    ds = curvilinear([270, 0, 90, 180, 270, 0], [-10, 0, 10])
    assert skill(ds, 2 * (ds.nav_lon == 0)) == pytest.approx(1)


def test_nemos_counter_is_the_time_dimension():
    ds = flat(t=(10, "K")).drop_vars("time").expand_dims(time_counter=[0.0])
    ds.time_counter.attrs["axis"] = "T"
    ds = ds.assign_coords(time_centered=("time_counter", [T0], {"standard_name": "time"}))
    for run in (xda.assimilate(ds, station(t=(12, "K"))), xda.forecast(ds, still(ds), steps=2)):
        assert run.t.dims == ("time_counter", "member", "lat", "lon")
    np.testing.assert_array_equal(run.time_centered, [T0 + 6 * HOUR, T0 + 12 * HOUR])


@pytest.mark.parametrize(
    ("name", "attrs"), [("a", {}), ("b", {"standard_name": "cell_area"}), ("areaCell", {})]
)
def test_stated_areas(name, attrs):
    ds = xr.Dataset(coords={"lon": ("cell", [0.0, 1, 2]), "lat": ("cell", [0.0, 1, 0])})
    ds = ds.assign(
        {
            "f": ("cell", np.zeros(3), {"cell_measures": "area: a"}),
            name: ("cell", [1.0, 2, 9], attrs),
        }
    )
    assert skill(ds, xr.DataArray([0, 0, 2], dims="cell")) == pytest.approx(3**0.5)


def test_areas_from_positions():
    """Points lie four times as densely in the north, which is still half of the sphere."""
    sines = np.r_[
        np.linspace(-1, 0, 400, endpoint=False) + 1 / 800, np.linspace(0, 1, 1600, endpoint=False)
    ]
    coords = {
        "lon": ("cell", np.arange(2000) * 137.50776 % 360),
        "lat": ("cell", np.degrees(np.arcsin(sines))),
    }
    ds = xr.Dataset({"f": ("cell", np.zeros(2000))}, coords)
    assert skill(ds, ds.lat > 0) ** 2 == pytest.approx(0.5, abs=0.02)
    stations = ds.rename(cell="station")
    assert skill(stations, stations.lat > 0) ** 2 == pytest.approx(0.8, abs=0.01)


def test_mpas_is_in_radians():
    cells = {"lonCell": [0, 0.1, 0, 0.1], "latCell": [0, 0, 0.1, 0.1], "f": [1.0, 2, 3, 4]}
    ds = xr.Dataset({name: ("nCells", values) for name, values in cells.items()})
    assert at(ds, "f", 5.7296, 0) == pytest.approx(2)
    run = xda.assimilate(
        scattered(ds), station(lon=5.7296, lat=0, f=(4, {})).values.drop_vars("time"), error=1
    )
    assert run.f[:, 1].mean() == pytest.approx(3)
    np.testing.assert_array_equal(run.lonCell, ds.lonCell)


def test_ugrid_faces_lie_between_their_nodes():
    mesh = {
        "cf_role": "mesh_topology",
        "node_coordinates": "nx ny",
        "face_node_connectivity": "faces",
    }
    variables = {
        "mesh": ((), 0, mesh),
        "nx": ("node", [0.0, 3, 3, 0], LON),
        "ny": ("node", [0.0, 0, 3, 3], LAT),
    }
    variables["faces"] = ("face", "three"), [[1, 2, 3], [1, 3, 4]], {"start_index": 1}
    ds = xr.Dataset(variables | {"f": ("face", [10.0, 20], {"mesh": "mesh", "location": "face"})})
    assert at(ds, "f", 2, 1) == pytest.approx(10, abs=1e-4)
    assert [k for k, v in xda.ensemble(ds, 2).variables.items() if "member" in v.dims] == [
        "f",
        "member",
    ]


@pytest.mark.parametrize(("scheme", "right"), [("nested", 3), ("ring", 0)])
def test_healpix_needs_no_positions(scheme, right):
    mapping = {"grid_mapping_name": "healpix", "refinement_level": 1, "indexing_scheme": scheme}
    ds = xr.Dataset(
        {"f": ("cell", np.arange(48.0), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    )
    assert at(ds, "f", 45, 66.4435) == pytest.approx(right, abs=1e-4)
    assert skill(ds, ds.f < 12) == pytest.approx(0.5)
    ds.xda.plot("f")


def test_healpix_orders_are_the_same_cells():
    from xda.cf.grids._meshes import healpix_centres

    nested, ring = (
        np.array(healpix_centres(8, np.arange(768), order)).T for order in (True, False)
    )
    np.testing.assert_allclose([nested[195], ring[300]], [[315, 14.47751]] * 2, atol=1e-5)
    np.testing.assert_allclose(np.unique(nested.round(6), axis=0), np.unique(ring.round(6), axis=0))


def test_the_tiles_of_a_cubed_sphere():
    a, b = np.meshgrid(*[np.tan(np.radians(np.arange(-37.5, 45, 15)))] * 2)
    x, y, z = np.concatenate(
        [np.roll([s + 0 * a, a, b], k, 0)[:, None] for k in range(3) for s in (1, -1)], 1
    )
    lon, lat, dims = (
        np.degrees(np.arctan2(y, x)),
        np.degrees(np.arctan2(z, np.hypot(x, y))),
        ("tile", "y", "x"),
    )
    ds = xr.Dataset({"f": (dims, lat)}, {"lon": (dims, lon), "lat": (dims, lat)})
    assert at(ds, "f", lon[2, 1, 3], lat[2, 1, 3]) == pytest.approx(lat[2, 1, 3])
    assert at(ds, "f", 45, 10) == pytest.approx(10, abs=4)
    assert skill(ds, ds.lat > 0) ** 2 == pytest.approx(0.5)
    ds.xda.plot("f", extent=(0, 90, 0, 60))


def test_a_soil_type_is_no_quantity():
    ds = flat(t=(10, "K"), slt=(4, "(Code table 4.213)"), scatter=(-3, 0, 3))
    np.testing.assert_array_equal(xda.assimilate(ds, station(t=(12, "K"))).slt[0], ds.slt)
