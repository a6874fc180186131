"""Heights, winds, implied quantities and levels, against values worked out by hand or by a peer."""

import warnings

import gsw
import metpy.calc
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import FILTERS, HOUR, T0, expected, flat, station, still
from metpy.units import units

import xda
from xda.filters import FAAPF, LETKF
from xda.operators import Coarsen, Stations
from xda.testing import check_operator

WIDE = LETKF(radius=np.inf)
DIRECTION = {"standard_name": "wind_from_direction", "units": "degree"}


def named(standard_name, unit, **more):
    return {"standard_name": standard_name, "units": unit, **more}


def hills(orog=(200, "m"), name="orog"):
    fields = {"t2m": (288, "K"), "sp": (1000, "hPa"), "msl": (1020, "hPa"), name: orog}
    return flat(static=[name], **fields)


@pytest.mark.parametrize(
    ("name", "orog"),
    [
        ("orog", (200, "m")),
        ("HGT", (200, "m")),
        ("geopotential_at_surface", (1961.33, "m2 s-2")),
        ("ground", (0.2, named("surface_altitude", "km"))),
    ],
)
def test_temperature_is_moved_to_the_stations_height(name, orog):
    obs = station(t2m=(285.4, "K"), labels={"elevation": (600, "m")})
    run = xda.assimilate(hills(orog, name), obs)
    (row,) = run.xda.departures(obs).itertuples()
    assert (row.fate, row.background_departure, row.value) == (
        "used",
        pytest.approx(0, abs=1e-4),
        285.4,
    )
    assert float(run.t2m.mean()) == pytest.approx(288)
    assert float(run.t2m.var("member", ddof=1).sel(lon=1, lat=41).item()) == pytest.approx(0.5)
    assert float(run.xda.skill(obs).t2m.item()) == pytest.approx(0, abs=1e-4)


def test_surface_pressure_is_moved_and_sea_level_pressure_is_not():
    obs = station(sp=(990, "hPa"), msl=(1020, "hPa"), labels={"elevation": (300, "m")})
    np.testing.assert_allclose(expected(hills(), obs), [988.2, 1020], atol=0.02)
    np.testing.assert_allclose(expected(hills().drop_vars("t2m"), obs), [988.14, 1020], atol=0.02)
    operator = Stations(1, 41, ["t2m", "sp"], elevation="984.25 ft")
    np.testing.assert_allclose(operator(hills()).mean().to_dataarray(), [287.35, 988.2], atol=0.02)
    check_operator(operator, hills())


def test_too_large_a_gap_has_a_fate():
    obs = station(t2m=(285.4, "K"), msl=(1020, "hPa"), labels={"elevation": (600, "m")})
    with pytest.warns(xda.ObservationWarning, match="above or below the model's ground"):
        run = xda.assimilate(hills(), obs, qc=xda.QualityControl(height="300 m"))
    assert run.xda.departures(obs).fate.tolist() == ["height difference", "used"]
    assert run.xda.accepted(obs).values.t2m.isnull().all()


def test_heights_come_from_files_in_any_units(tmp_path):
    text = (
        "time,lon,lat,elevation (ft),t2m\n2020-01-01,1,41,1968.5,285\n2020-01-01,2,41,-9999,285\n"
    )
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_allclose(
        expected(hills(), xda.read_observations(tmp_path / "a.csv")), [285.4, 288], atol=1e-3
    )


def test_a_state_without_orography_says_so_once():
    ds = hills().drop_vars("orog")
    later = station(t2m=(288, "K"), time=T0 + 18 * HOUR, labels={"elevation": (600, "m")})
    with pytest.warns(xda.ObservationWarning, match="no orography") as caught:
        xda.assimilate(ds, later, still(ds))
    assert len(caught) == 1
    xda.assimilate(ds, station(msl=(1020, "hPa"), labels={"elevation": (600, "m")}))


def turned(kind):
    """A grid whose x axis points north, with a wind of 10 m/s along it."""
    x, y = np.meshgrid([-1.0, 0, 1], [-1.0, 0, 1])
    lon, lat = (1 + x, 41 + y) if kind == "wrf" else (1 - y, 41 + x)
    names, attrs = {
        "cf": (("u", "v"), [named(f"{k}_wind", "m s-1") for k in "xy"]),
        "bare": (("x_wind", "y_wind"), [{"units": "m s-1"}] * 2),
        "wrf": (("U10", "V10"), [{"units": "m s-1"}] * 2),
        "grib": (
            ("u10", "v10"),
            [named(f"{k}ward_wind", "m s**-1", GRIB_uvRelativeToGrid=1) for k in ("east", "north")],
        ),
    }[kind]
    scatter = np.array([[-1, 0, 1], [1, -2, 1] / np.sqrt(3)])[..., None, None] + 0 * x
    each = zip(names, scatter + np.array([10, 0])[:, None, None, None], attrs, strict=True)
    ds = xr.Dataset({k: (("member", "y", "x"), v, a) for k, v, a in each})
    if kind == "wrf":
        ds["SINALPHA"] = (("y", "x"), 1 + 0 * x)
        ds["COSALPHA"] = (("y", "x"), 0 * x)
    return ds.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat), time=T0), names


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cf", "bare", "wrf", "grib"])
def test_winds_along_a_grid_meet_winds_to_the_east_and_north(kind):
    ds, (u, v) = turned(kind)
    obs = station(eastward_wind=(0, "m/s"), northward_wind=(10, "m/s"))
    np.testing.assert_allclose(expected(ds, obs), [0, 10], atol=1e-3)
    np.testing.assert_allclose(expected(ds, station(wdir=(170, "degree"))), 180, atol=0.5)
    obs = station(eastward_wind=(4, "m/s"), northward_wind=(12, "m/s"))
    run = xda.assimilate(ds, obs, method=WIDE)
    np.testing.assert_allclose([run[u].mean(), run[v].mean()], [11, -2], atol=1e-3)
    assert run[u].attrs == ds[u].attrs
    if kind != "bare":  # a station's report under the state's own name is still to the east
        np.testing.assert_allclose(expected(ds, station(**{u: (0, "m/s")})), 0, atol=1e-3)
        np.testing.assert_allclose(Stations(1, 41)(ds)[v].mean(), 10, atol=1e-3)
    truth = xr.Dataset({f"{k}ward_wind": 0 * ds.lon + w for k, w in (("east", 1), ("north", 10))})
    skill = ds.xda.skill(truth)
    np.testing.assert_allclose([skill[u], skill[v]], [1, 0], atol=1e-3)
    drawn = ds.xda.plot("northward_wind").collections[0].get_array()
    np.testing.assert_allclose(drawn.compressed(), 10, atol=1e-3)
    error = ds.xda.plot(u, truth=truth).collections[0].get_array()
    np.testing.assert_allclose(error.compressed(), -1, atol=1e-3)


@pytest.mark.parametrize("descending", [False, True])
def test_winds_on_a_polar_grid_turn_with_the_longitude(descending):
    """A wind along x blows toward 90° E everywhere, so east at 0° and south at 90° E."""
    mapping = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": 90.0}
    mapping |= {"straight_vertical_longitude_from_pole": 0.0, "standard_parallel": 60.0}
    line = np.arange(-1050e3, 1100e3, 100e3)[:: -1 if descending else 1]
    winds = {
        k: (("y", "x"), np.full((22, 22), w), named(k, "m s-1"))
        for k, w in (("x_wind", 10.0), ("y_wind", 0.0))
    }
    ds = xr.Dataset(winds | {"crs": ((), 0, mapping)}, {k: (k, line, {"units": "m"}) for k in "xy"})
    lon = np.array([0, 90, 180, 45, -120])
    found = Stations(lon, [85, 85, 82, 89.9, 84], ["eastward_wind", "northward_wind"])(ds)
    np.testing.assert_allclose(found.eastward_wind, 10 * np.cos(np.radians(lon)), atol=0.01)
    np.testing.assert_allclose(found.northward_wind, -10 * np.sin(np.radians(lon)), atol=0.01)


def test_one_component_alone_cannot_be_turned():
    with pytest.raises(ValueError, match="keep both"):
        xda.assimilate(turned("grib")[0].drop_vars("v10"), station(u10=(0, "m/s")))


def test_directions_are_interpolated_and_averaged_round_the_circle():
    ds = flat(d=(0, DIRECTION), scatter=(0.0, 0.0)).isel(lon=[0, 1])
    ds["d"] = ds.d.copy(data=ds.d.values + np.array([350.0, 10]))
    assert Stations(0.5, 41)(ds).d.values.ravel() == pytest.approx(0, abs=1e-6)
    assert Coarsen(lon=2)(ds).d.values.ravel() == pytest.approx(0, abs=1e-6)
    check_operator(Stations(0.8, 41), ds)


def test_directions_are_differenced_round_the_circle():
    ds = flat(d=(350, DIRECTION), scatter=(-1.0, 1.0))
    obs = station(d=(10, DIRECTION), error=20)
    assert ds.xda.skill(ds.isel(member=0) * 0 + 10).d.item() == pytest.approx(20)
    assert ds.xda.skill(obs).d.item() == pytest.approx(20)
    assert xda.assimilate(ds, obs).xda.departures(obs).background_departure.item() == pytest.approx(
        20
    )
    across = ds.copy(data={"d": (ds.d.values + 10) % 360})
    assert across.xda.spread().d.item() == pytest.approx(2**0.5)
    assert across.xda.plot("d").collections[0].get_array().max() % 360 == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("qc", [False, xda.QualityControl(average="1000 km")])
def test_a_state_of_directions_is_updated_across_north(qc):
    ds = flat(d=(0, DIRECTION))
    ds["d"] = (ds.d % 360).assign_attrs(DIRECTION)
    both = xr.concat(
        [station(d=(k, DIRECTION), lon=x).values for k, x in ((355, 1.0), (1, 1.1))], "station"
    )
    run = xda.assimilate(ds, both, error=1, method=WIDE, qc=qc)
    mean, spread = (-1, 0.5**0.5) if qc else (-4 / 3, 3**-0.5)
    np.testing.assert_allclose(
        run.d.isel(lon=0, lat=0).squeeze(), (mean + spread * np.arange(-1, 2)) % 360, atol=1e-6
    )


def wind(u, v, spread, members=2000):
    """Independent components, with exactly these moments."""
    draws = np.random.default_rng(0).normal(size=(members, 2))
    a, b = spread * (members - 1) ** 0.5 * np.linalg.qr(draws - draws.mean(0))[0].T
    return xr.merge(
        [flat(scatter=a, u10=(u, "m/s")), flat(scatter=b, v10=(v, "m/s"))], compat="override"
    )


@pytest.mark.parametrize("report", [{"si10": "m/s"}, {"ff": named("wind_speed", "m/s")}])
def test_a_speed_is_observed_through_the_components(report):
    ((name, attrs),) = report.items()
    ds = wind(3, 4, 0.1)
    assert expected(ds, station(**{name: (6, attrs)})) == pytest.approx(5, abs=2e-3)
    run = xda.assimilate(ds, station(error=0.1, **{name: (5.2, attrs)}), method="enkf", seed=0)
    np.testing.assert_allclose([run.u10.mean(), run.v10.mean()], [3.06, 4.08], atol=2e-3)


@pytest.mark.parametrize("method", ["enkf", "bpf", "faapf"])
def test_a_speed_with_its_direction_is_a_vector(method):
    u = -10 * np.sin(np.radians(355))
    v = -10 * np.cos(np.radians(355))
    ds = wind(u, v, 1)
    model = None
    time = T0
    if method == "faapf":  # one point, which the model's noise spreads
        ds = wind(u, v, 0)
        time = T0 + 6 * HOUR
        model = still(ds, noise=1)
    obs = station(
        si10=(10, "m/s"), wdir10=(5, "degree"), error={"si10": 1, "wdir10": 5.73}, time=time
    )
    run = xda.assimilate(ds, obs, model, method=method, seed=0)
    at = run.sel(lon=1, lat=41).squeeze()
    np.testing.assert_allclose([at.u10.mean(), at.v10.mean()], [0, -9.96], atol=0.06)
    np.testing.assert_allclose([at.u10.var(), at.v10.var()], 0.5, rtol=0.12)
    table = run.xda.departures(obs)
    np.testing.assert_allclose(table.background_departure, [0, 10], atol=0.1)
    assert run.xda.skill(obs).wdir10.item() == pytest.approx(5, abs=0.4)


def test_a_calm_pulls_both_components_alike():
    obs = station(si10=(0, "m/s"), wdir10=(0, "degree"), error={"si10": 1, "wdir10": 10})
    run = xda.assimilate(wind(1, -2, 1), obs, method="enkf", seed=0)
    np.testing.assert_allclose([run.u10.mean(), run.v10.mean()], [0.5, -1], atol=1e-6)


def test_the_worked_values_of_humidity_and_height():
    aloft = flat(scatter=(0.0, 0.0), t=(293.15, "K"), q=(0.01, "kg/kg"), z=(53936.6, "m2 s-2"))
    for ds, labels in (
        (aloft.assign_coords(level=850), None),
        (aloft.expand_dims(level=[850, 500]), {"level": (850, "hPa")}),
    ):
        obs = station(r=(50, "%"), geopotential_height=(5, "m"), labels=labels)
        np.testing.assert_allclose(expected(ds, obs), [58.1, 5500], atol=0.05)
    assert expected(aloft, station(z=(5, named("geopotential_height", "m")))) == pytest.approx(
        5500, abs=0.01
    )
    ground = flat(scatter=(0.0, 0.0), sp=(1000, "hPa"))
    for name in ("q", "sh2"):
        ds = ground.assign({name: aloft.q})
        assert expected(ds, station(d2m=(280, "K"))) == pytest.approx(287.16, abs=0.01)


def test_formulas_of_the_air_agree_with_metpy():
    rng = np.random.default_rng(0)
    t = rng.uniform(255, 310, 50) * units.K
    p = rng.uniform(600, 1040, 50) * units.hPa
    r = rng.uniform(10, 100, 50) * units.percent
    (u, v) = rng.normal(0, 8, (2, 50)) * units("m/s")
    td = metpy.calc.dewpoint_from_relative_humidity(t, r).to("K")
    q = metpy.calc.specific_humidity_from_dewpoint(p, td)
    speed = metpy.calc.wind_speed(u, v)
    direction = metpy.calc.wind_direction(u, v)
    known = {"t2m": t, "sp": p, "r2": r, "d2m": td, "sh2": q, "u10": u, "v10": v, "si10": speed}
    known |= {"wdir10": direction, "Q2": metpy.calc.mixing_ratio_from_specific_humidity(q)}
    known["wind_to_direction"] = metpy.calc.wind_direction(u, v, "to")
    for name, inputs, tolerance in [
        ("si10", "u10 v10", 1e-9),
        ("wdir10", "u10 v10", 1e-9),
        ("wind_to_direction", "u10 v10", 1e-9),
        ("u10", "si10 wdir10", 1e-9),
        ("v10", "si10 wdir10", 1e-9),
        ("r2", "t2m sh2 sp", 0.8),
        ("r2", "t2m Q2 sp", 0.8),
        ("r2", "t2m d2m", 0.8),
        ("d2m", "sh2 sp", 0.1),
        ("d2m", "r2 t2m", 0.1),
        ("sh2", "d2m sp", 2e-4),
    ]:
        data = {k: ("x", known[k].m, {"units": str(known[k].u)}) for k in inputs.split()}
        ds = xr.Dataset(data, {"x": np.arange(50.0)})
        operator = Stations(np.arange(50), None, name)
        np.testing.assert_allclose(operator(ds)[name], known[name].m, atol=tolerance, err_msg=name)
        check_operator(operator, ds)


def ocean(depths, values, name="t", attrs=None, **coord):
    ds = flat(**{name: (0, attrs or "degC")})
    column = xr.DataArray(
        np.array(values, float),
        {"depth": ("depth", np.array(depths, float), {"units": "m", **coord})},
    )
    return ds.assign({name: (ds[name] + column).assign_attrs(ds[name].attrs)}).assign_coords(
        lat=[-1.0, 0, 1]
    )


def test_a_sea_pressure_is_a_depth():
    for pressure, lat in ((1000, 0), (500, 0), (5000, 60)):
        ds = ocean([0, 6000], [0, 6000]).assign_coords(lat=lat + np.arange(-1.0, 2))
        obs = station(
            t=(0, "degC"), lat=lat, labels={"p": (pressure, named("sea_water_pressure", "dbar"))}
        )
        assert expected(ds, obs) == pytest.approx(-gsw.z_from_p(pressure, lat), rel=2e-4)


def test_potential_temperature_is_brought_to_its_depth():
    ds = ocean([3000, 4000], [1.5, 1.5], attrs=named("sea_water_potential_temperature", "degC"))
    ds["so"] = (0 * ds.t + 34.7).drop_attrs(deep=False).assign_attrs(units="1e-3")
    obs = station(
        t=(2, named("sea_water_temperature", "degC")), lat=0, labels={"depth": (4000, "m")}
    )
    salinity = gsw.SR_from_SP(34.7)
    pressure = gsw.p_from_z(-4000, 0)
    exact = gsw.t_from_CT(salinity, gsw.CT_from_pt(salinity, 1.5), pressure)
    for state in (ds, ds.drop_vars("so")):
        assert expected(state, obs) == pytest.approx(exact, abs=4e-3)
    assert exact == pytest.approx(1.84, abs=0.005)


def test_what_the_state_lacks_is_named():
    ds = flat(t2m=(288, "K"), u10=(3, "m/s"))
    with pytest.raises(ValueError, match="'si10', the state lacks northward_wind"):
        xda.assimilate(ds, station(si10=(5, "m/s")))
    obs = station(t2m=(288, "K"), d2m=(280, "K"))
    with pytest.warns(xda.ObservationWarning, match="specific_humidity and surface_air_pressure"):
        assert xda.assimilate(ds, obs).xda.departures(obs).fate.tolist() == ["used", "not in state"]


def test_another_quantity_under_the_same_name_is_never_silent():
    ds = flat(t=(288, named("air_temperature", "K")))
    with pytest.raises(ValueError, match=r"virtual_temperature.*air_temperature"):
        xda.assimilate(ds, station(t=(288, named("virtual_temperature", "K"))))


def test_short_names_are_not_guessed_at():
    """In a SYNOP file, `u` is the humidity."""
    obs = station(t2m=(288, "K"), u=(90, {}))
    with pytest.warns(xda.ObservationWarning, match="'u'"):
        xda.assimilate(flat(t2m=(288, "K"), u10=(3, "m/s")), obs)


@pytest.mark.parametrize(
    ("state", "report", "value"),
    [
        ("mm", "kg m-2", 4),
        ("kg m-2 s-1", "mm/day", 4.63e-5),
        ("m of water equivalent", "kg m-2", 0.004),
    ],
)
def test_water_is_a_depth_or_a_mass(state, report, value):
    table = flat(tp=(1, state)).xda.departures(station(tp=(4, report)))
    assert table.value.item() == pytest.approx(value, rel=1e-3)


def layered(values, dim="lev", **others):
    ds = flat(scatter=(0.0, 0.0), t=(0, "K"), **others)
    return ds.assign(
        t=(ds.t + xr.DataArray(np.array(values, float), dims=dim)).assign_attrs(units="K")
    )


def hybrid():
    attrs = named(
        "atmosphere_hybrid_sigma_pressure_coordinate",
        "hPa",
        formula_terms="a: a b: b p0: p0 ps: ps",
    )
    ds = layered([250, 280], ps=(800, "hPa")).assign_coords(lev=("lev", [500.0, 900], attrs))
    return ds.assign(a=("lev", [0.2, 0]), b=("lev", [0.3, 0.9]), p0=((), 1e5, {"units": "Pa"}))


def test_hybrid_levels_lie_at_each_members_own_pressure():
    operator = Stations([1] * 3, [41] * 3, "t", level=["720 hPa", "600 hPa", "850 hPa"])
    np.testing.assert_allclose(operator(hybrid()).t[0], [280, 268.89, np.nan], atol=0.005)
    ds = hybrid()
    ds["ps"][1] = 1000
    np.testing.assert_allclose(
        operator(ds).t[1], 250 + 30 * np.log(np.array([720, 600, 850]) / 500) / np.log(1.8)
    )
    check_operator(Stations(1, 41, "t", level="600 hPa"), ds)
    with pytest.raises(ValueError, match="formula_terms, 'a', 'b', 'p0', 'ps'"):
        operator(ds[["t"]])


def test_sigma_levels_need_not_name_a_top_of_zero():
    attrs = named("atmosphere_sigma_coordinate", "1", formula_terms="sigma: lev ps: ps")
    ds = layered([250, 280], ps=(800, "hPa")).assign_coords(lev=("lev", [0.5, 0.9], attrs))
    found = Stations(1, 41, "t", level="600 hPa")(ds).t[0]
    np.testing.assert_allclose(found, 250 + 30 * np.log(600 / 400) / np.log(720 / 400))


def test_a_temperature_aloft_tells_of_the_surface_pressure_beneath_it():
    ds = xda.ensemble(hybrid().isel(member=0), 3, static=["a", "b", "p0"])
    ds["ps"] = ds.ps + xr.DataArray([-1.0, 0, 1], dims="member")
    ds.ps.attrs["units"] = "hPa"
    at = {
        ps: 250 + 30 * np.log(600 / (200 + 0.3 * ps)) / np.log(0.9 * ps / (200 + 0.3 * ps))
        for ps in (800.5, 800)
    }
    obs = station(t=(at[800.5], "K"), error=1e-4, labels={"pressure": (600, "hPa")})
    run = xda.assimilate(ds, obs, method="enkf", seed=0)
    assert float(run.ps.mean()) == pytest.approx(800.5, abs=0.01)


def test_a_pressure_field_and_ocean_levels():
    wrf = layered([0, 1], "bottom_top")
    wrf["P"] = (0 * wrf.t - 1e3).assign_attrs(units="Pa")
    wrf["PB"] = (xr.DataArray([91e3, 71e3], dims="bottom_top") + 0 * wrf.t[0]).assign_attrs(
        units="Pa"
    )
    assert expected(wrf, station(t=(0, "K"), labels={"level": (800, "hPa")})) == pytest.approx(
        0.4687, abs=1e-4
    )
    attrs = {
        "standard_name": "ocean_s_coordinate_g2",
        "formula_terms": "s: s_rho C: C eta: zeta depth: h depth_c: hc",
    }
    roms = layered([10, 20], "s_rho", zeta=(0, "m"), h=(100, "m"), static=["h"])
    roms = roms.assign(C=("s_rho", [-0.6, -0.1]), hc=25.0).assign_coords(
        s_rho=("s_rho", [-0.75, -0.25], attrs)
    )
    for depth, value in ((38, 15), (1, 20), (70, np.nan)):
        np.testing.assert_allclose(
            expected(roms, station(t=(0, "K"), labels={"depth": (depth, "m")})), value
        )


@pytest.mark.parametrize("level", [(50, "hPa"), (10, "m")])
def test_an_index_is_no_pressure_and_no_height(level):
    ds = layered(range(60), "level").assign_coords(level=np.arange(1, 61))
    with pytest.raises(ValueError, match="only an index"):
        xda.assimilate(ds, station(t=(0, "K"), labels={"level": level}))
    assert expected(ds, station(t=(0, "K"), labels={"level": (10, {})})) == 9


def test_the_surface_has_a_place_in_the_vertical():
    ds = flat(t2m=(280, "K"))
    ds["t"] = ds.t2m.expand_dims(level=[1000, 100], axis=1)
    moved = (
        (xda.assimilate(ds, station(t2m=(282, "K"))) - ds)
        .mean("member")
        .sel(lon=1, lat=41)
        .squeeze()
    )
    np.testing.assert_allclose(moved.t, [1, 0], atol=1e-6)
    obs = station(t=(282, "K"), labels={"level": (100, "hPa")})
    assert float(xda.assimilate(ds, obs).t2m.mean()) == pytest.approx(280)


@pytest.mark.parametrize(
    ("settings", "right"),
    [
        ({}, [1, 0]),
        ({"vertical": np.log(10)}, [1, 10 / 29]),
        ({"vertical": np.inf}, [1, 1]),
        ({"tempering": 0.25}, [0.4, 0]),
    ],
)
def test_the_look_ahead_is_tapered_in_the_vertical_and_tempered(settings, right):
    """A weight t on the report leaves the gain t / (1 + t). At one half-width, t is 5/24."""
    ds = flat(t=(280, "K")).expand_dims(level=[1000, 100], axis=1)
    obs = station(t=(282, "K"), time=T0 + 6 * HOUR, labels={"level": (1000, "hPa")})
    method = FAAPF(ancestors="kalman", inflation=1, **settings)
    run = xda.assimilate(ds, obs, still(ds, noise=1e-3), method=method, seed=0)
    moved = run.t.mean("member").sel(lon=1, lat=41).squeeze() - 280
    np.testing.assert_allclose(moved, right, atol=0.01)


def test_the_oceans_top_layer_reaches_the_surface_and_its_depths_are_far_apart():
    for level in ({"depth": (1, "m")}, {"z": (-1, {"units": "m", "positive": "up"})}):
        obs = station(t=(20, "degC"), lat=0, labels=level)
        assert expected(ocean([5, 15], [20, 18]), obs) == pytest.approx(20)
        assert np.isnan(expected(ocean([500, 600], [20, 18]), obs))
    ds = ocean([5, 10, 50, 4000], [0] * 4)
    obs = station(t=(2, "degC"), lat=0, labels={"depth": (5, "m")})
    moved = xda.assimilate(ds, obs).t.mean("member").sel(lon=1, lat=0).values.ravel()
    assert moved[0] == pytest.approx(1) and moved[1] > 0.9 and moved[3] == 0
    moved = (
        xda.assimilate(ds, obs, method=LETKF(vertical=45 / 7500)).t.mean("member").sel(lon=1, lat=0)
    )
    assert moved.values.ravel()[2] == pytest.approx(2 * 5 / 29)  # a taper of 5/24 at the half-width


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("flags", [False, True])
def test_categories_are_never_updated(method, flags):
    ds = flat(t=(280, "K"))
    soil = (4 + 3 * (ds.t - 280)).drop_attrs(deep=False)
    ds["soil"] = soil.assign_attrs(flag_values=[1, 4, 7]) if flags else soil.astype("i2")
    cycled = method in ("faapf", "flowdas")
    obs = station(t=(281, "K"), time=T0 + 6 * HOUR * cycled)
    with warnings.catch_warnings(action="ignore", category=xda.EnsembleWarning):
        run = xda.assimilate(
            ds, obs, still(ds, noise=0.1) if cycled else None, method=method, seed=0
        )
    assert run.soil.dtype == ds.soil.dtype
    found = run.soil.isel(time=0, lon=1, lat=1).values.tolist()
    assert (
        found == (4 + 3 * (run.t[0, :, 1, 1].values - 280)).tolist()
        if method == "bpf"
        else set(found) <= {1, 4, 7}
    )
    assert method in ("bpf", "faapf") or found == [1, 4, 7]


def test_desroziers():
    a = [-1.0, 0, 1]
    b = np.array([1, -2, 1]) / np.sqrt(3)
    ds = xr.Dataset({"t": (("member", "x"), np.column_stack([a, b]))}, {"x": [0, 1], "time": T0})
    obs = xda.Observations(xr.Dataset({"t": ("x", [2.0, -4])}, ds.coords), error=1)
    found = xda.assimilate(ds, obs, method=WIDE).xda.desroziers(obs)
    wanted = {"count": [2], "bias": -1.0, "assumed_error": 1.0, "diagnosed_error": 5**0.5}
    pd.testing.assert_frame_equal(
        found, pd.DataFrame(wanted, pd.Index(["t"], name="variable")), check_index_type=False
    )
    with pytest.raises(ValueError, match="none of these"):
        ds.xda.desroziers(obs)


def test_a_level_in_a_name_and_an_extreme_set_a_variable_apart():
    air, east, north = (
        named(k, u)
        for k, u in (("air_temperature", "K"), ("eastward_wind", "m/s"), ("northward_wind", "m/s"))
    )
    ds = flat(
        scatter=(0.0, 0.0),
        tas=(288, air),
        u10=(3, east),
        v10=(4, north),
        u100=(6, east),
        v100=(8, north),
    )
    obs = station(
        temp=(0, air),
        t850=(0, air),
        tasmax=(0, air | {"cell_methods": "time: maximum"}),
        si100=(0, named("wind_speed", "m/s")),
        si10=(0, "m/s"),
    )
    np.testing.assert_allclose(expected(ds, obs), [288, np.nan, np.nan, 10, 5])
    with pytest.raises(ValueError, match="none of the observed"):
        expected(ds[["tas"]].rename(tas="t850"), station(t2m=(0, "K")))


@pytest.mark.parametrize("name", ["pressure", "depth", "height"])
def test_an_index_is_not_matched_to_a_level_without_units_either(name):
    ds = layered(range(60), "level").assign_coords(level=np.arange(1, 61))
    with pytest.raises(ValueError, match="only an index"):
        expected(ds, station(t=(0, "K"), labels={name: (10, {})}))


def test_heights_under_other_names():
    ds = hills((1961.33, named("geopotential", "m2 s-2")), "geopotential_at_surface")
    ds = ds.rename(t2m="t").assign(sp=ds.sp.assign_attrs(standard_name="air_pressure"))
    for labels in ({"altitude": (600, "m")}, {"h": (600, named("surface_altitude", "m"))}):
        obs = station(t=(0, "K"), sp=(0, "hPa"), labels=labels)
        np.testing.assert_allclose(expected(ds, obs), [285.4, 953.3], atol=0.1)
    values = station(t2m=(288, "K"), labels={"elevation": (600, "m")}).values
    with pytest.warns(xda.ObservationWarning, match="give Stations its elevation"):
        xda.assimilate(hills(), xda.Observations(values, Stations(1, 41, "t2m"), error=1))


def test_a_mountain_is_no_more_humid_and_a_code_is_no_direction():
    ds = flat(static=["orog"], t2m=(288, "K"), d2m=(286, "K"), orog=(0, "m"), d=(0, DIRECTION))
    obs = station(r2=(0, "%"), d=(990, DIRECTION), labels={"elevation": (490, "m")})
    assert expected(ds, obs)[0] == pytest.approx(87.8, abs=0.2)
    assert ds.xda.departures(obs).fate[1] == "out of bounds"


def test_a_field_on_the_states_own_grid_points_along_it_unless_it_says():
    ds = turned("grib")[0]
    bare = ds.mean("member").drop_attrs()
    assert ds.xda.skill(bare).u10 == pytest.approx(0, abs=1e-12)
    assert ds.xda.skill(xda.Observations(bare, error=1)).u10 == pytest.approx(0, abs=1e-12)
    assert expected(ds, station(x_wind=(0, "m/s"))) == pytest.approx(10)


def test_a_surface_pressure_is_no_level_and_a_sea_pressure_column_is_one():
    ds = flat(sp=(1000, "hPa"))
    ds["t"] = ds.sp.expand_dims(level=[1000, 500], axis=1)
    assert expected(ds, station(pres=(0, named("surface_air_pressure", "hPa")))) == 1000
    table = pd.DataFrame({"time": [T0], "lon": 1, "lat": 0, "sea_water_pressure": 1000, "t": 0})
    assert expected(ocean([0, 6000], [0, 6000]), table) == pytest.approx(992.12, abs=0.01)


def test_desroziers_knows_the_errors_of_the_call():
    obs = station(t=(281, "K"))
    assert (
        xda.assimilate(flat(t=(280, "K")), obs, error=2).xda.desroziers(obs).assumed_error["t"] == 2
    )
