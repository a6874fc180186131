"""A report is compared only with the same quantity, at the same place and over the same period."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, expected, flat, station, still

import xda

SUM = {"units": "mm", "cell_methods": "time: sum"}
DEPTH = {"units": "m", "positive": "down"}


def named(standard_name, units, **more):
    return {"standard_name": standard_name, "units": units, **more}


def table(hours=0, **columns):
    """Reports of one station."""
    times = T0 + HOUR * np.atleast_1d(hours)
    count = max(np.size(column) for column in (times, *columns.values()))
    return pd.DataFrame({"time": np.resize(times, count), "lon": 1.0, "lat": 41.0} | columns)


def middle(run, name):
    return run[name].isel(time=-1).sel(lon=1, lat=41).mean().item()


def test_synop_temperatures_are_not_those_of_850_hpa(data):
    state = xr.open_dataset(data / "europe/t850_ei.nc").sel(time="2010-02-01T12")
    ds = xda.ensemble(state, 4, spread=2, seed=0)
    folder = data / "europe/synop"
    obs = xda.read_observations(folder / "synop.201002.csv.gz", stations=folder / "postesSynop.csv")
    with pytest.raises(ValueError, match=r"'t' is from the surface.*aloft.*columns="):
        xda.assimilate(ds, obs, error=1)


@pytest.mark.parametrize(
    ("attrs", "labels"),
    [
        ({}, {"elevation": (120.0, "m")}),
        ({}, {"height": (2.0, named("height", "m"))}),
        ({"long_name": "2 metre temperature"}, {}),
    ],
)
def test_a_report_from_the_surface_is_left_out_of_a_state_aloft(attrs, labels):
    ds = flat(t=(280, "K"), msl=(1000, "hPa")).assign_coords(level=850)
    obs = station(t=(283, {"units": "K"} | attrs), labels=labels)
    with pytest.raises(ValueError, match="from the surface"):
        xda.assimilate(ds, obs)
    both = [obs, station(msl=(1000, "hPa"))]
    both = xda.Observations(xr.merge([o.values for o in both], compat="override"), error=1)
    with pytest.warns(xda.ObservationWarning, match="from the surface"):
        run = xda.assimilate(ds, both)
    assert run.xda.departures(both).fate.tolist() == ["not in state", "used"]
    assert middle(run, "t") == pytest.approx(280)


def test_a_report_at_the_states_own_level_is_compared():
    ds = flat(t=(280, "K")).assign_coords(level=850)
    sonde = station(t=(282, "K"), labels={"level": (850.0, "hPa"), "elevation": (120.0, "m")})
    for obs in (sonde, station(t=(282, "K"))):
        assert middle(xda.assimilate(ds, obs), "t") == pytest.approx(281)


def test_a_declared_surface_temperature_meets_the_states_own():
    ds = flat(t=(270, {"units": "K", "long_name": "Temperature"}), t2m=(280, "K"))
    obs = station(t=(282, named("air_temperature", "K", long_name="2 m temperature")))
    assert expected(ds, obs) == pytest.approx(280)


def test_other_heights_are_not_compared():
    ds = flat(t=(280, "K")).assign_coords(height=2.0)
    with pytest.raises(ValueError, match="from aloft"):
        xda.assimilate(ds, station(t=(272, "K"), labels={"level": (850.0, "hPa")}))
    hub = flat(ws=(9, "m/s")).assign_coords(height=100.0)
    with pytest.raises(ValueError, match=r"10 m above the ground.*100 m"):
        xda.assimilate(hub, station(ws=(6, "m/s"), labels={"height": (10.0, named("height", "m"))}))


@pytest.mark.parametrize(
    ("name", "attrs"), [("p", named("air_pressure_at_mean_sea_level", "Pa")), ("msl", "Pa")]
)
def test_station_pressure_is_not_sea_level_pressure(name, attrs):
    obs = station(**{name: (99_500, named("surface_air_pressure", "Pa"))})
    with pytest.raises(ValueError, match=r"surface_air_pressure.*mean_sea_level.*standard_name"):
        xda.assimilate(flat(**{name: (101_300, attrs)}), obs)


@pytest.mark.parametrize("name", ["p", "pres", "BARO"])
@pytest.mark.parametrize("title", ["Mean sea level pressure", "Pressure reduced to MSL"])
def test_a_title_tells_station_pressure_from_sea_level_pressure(name, title):
    def titled(value, title):
        return {name: (value, {"units": "hPa", "long_name": title})}

    ds = flat(**titled(1013, title))
    with pytest.raises(ValueError, match=r"surface_air_pressure.*mean_sea_level"):
        xda.assimilate(ds, station(**titled(1011, "Station pressure")))
    for same in ("Sea-level pressure", "Pressure"):
        run = xda.assimilate(ds, station(**titled(1011, same)))
        assert middle(run, name) == pytest.approx(1012)


def sea(**fields):
    ds = flat(scatter=(-0.1, 0, 0.1), **fields).assign_coords(lon=[-31.0, -30, -29])
    return ds.expand_dims(depth=[900.0, 1100]).assign_coords(depth=("depth", [900.0, 1100], DEPTH))


def float_at_990_m(**values):
    return station(lon=-30.0, labels={"depth": (990.0, DEPTH)}, error=0.1, **values)


@pytest.mark.parametrize(
    "report",
    [
        {"so": (35, named("sea_water_practical_salinity", "1"))},
        {"so": (35, "psu")},
        {"PSAL": (35, named("sea_water_salinity", "psu"))},
        {"PSAL": (35, "psu")},
    ],
)
def test_practical_salinity_meets_absolute_salinity(report):
    absolute = gsw.SA_from_SP(35, gsw.p_from_z(-990, 41), -30, 41)
    assert absolute == pytest.approx(35.168, abs=2e-3)
    ds = sea(so=(absolute, named("sea_water_absolute_salinity", "g/kg")))
    obs = float_at_990_m(**report)
    (row,) = xda.assimilate(ds, obs).xda.departures(obs).itertuples()
    assert (row.fate, row.background_departure) == ("used", pytest.approx(0, abs=1e-4))


def test_absolute_salinity_meets_practical_salinity_also_in_the_baltic():
    ds = flat(so=(7, "psu")).assign_coords(lon=[19.0, 20, 21], lat=[57.0, 58, 59])
    obs = station(lon=20.0, lat=58.0, SA=(7, named("sea_water_absolute_salinity", "g/kg")))
    assert expected(ds, obs) == pytest.approx(gsw.SA_from_SP(7, 0, 20, 58), abs=1e-6)


@pytest.mark.parametrize(("heat", "salt"), [(25, 36.5), (2, 34.9), (18, 7)])
def test_a_thermometer_meets_conservative_temperature(heat, salt):
    ds = sea(
        thetao=(heat, named("sea_water_conservative_temperature", "degC")),
        so=(salt, named("sea_water_absolute_salinity", "g/kg")),
    )
    obs = float_at_990_m(TEMP=(heat, named("sea_water_temperature", "degC")))
    in_situ = gsw.t_from_CT(salt, heat, gsw.p_from_z(-990, 41))
    assert expected(ds, obs) == pytest.approx(in_situ, abs=5e-3)
    assert xda.assimilate(ds, obs).n_obs == 1


@pytest.mark.parametrize(("centre", "grams"), [("ecmf", 0.160), (None, 0.160), ("edzw", 0.236)])
def test_ecmwfs_relative_humidity_is_over_ice_in_the_cold(centre, grams):
    humidity = named("relative_humidity", "%", GRIB_paramId=157)
    ds = flat(scatter=(-0.01, 0, 0.01), r=(100, humidity), t=(233.15, "K"))
    ds = ds.expand_dims(level=[500.0]).assign_attrs({"GRIB_centre": centre} if centre else {})
    obs = station(q=(0.16, "g/kg"), labels={"level": (500.0, "hPa")})
    assert expected(ds, obs) == pytest.approx(grams / 1000, rel=0.01)
    sonde = station(r=(68, named("relative_humidity", "%")), labels={"level": (500.0, "hPa")})
    assert expected(ds, sonde) == pytest.approx(100 * grams / 0.236, rel=0.01)


@pytest.mark.parametrize("shallow", [{}, {"RAINSH": (1, "mm")}])
def test_a_gauge_meets_all_of_wrfs_rain(shallow):
    later = flat(T0 + 6 * HOUR, (0, 0), RAINC=(2, "mm"), RAINNC=(5, "mm"), **shallow)
    ds = later.assign_attrs(SIMULATION_START_DATE="2020-01-01_00:00:00")
    obs = xda.read_observations(table(6, tp=7.0, period="6h"), units={"tp": "mm"}, error=1)
    assert expected(ds, obs) == pytest.approx(7 + len(shallow))


@pytest.mark.parametrize(
    ("name", "state", "values", "units"),
    [
        ("tp", (0.003, "m"), [0, 5, 6, 0, 4, 0, 7, 0], "mm"),
        ("tp", (0, "m"), [0, 0.2, 0], "mm"),
        ("tp", (3, "mm"), [0, 0.005, 0.004], "m"),
        ("siconc", (0.5, "1"), [0, 80, 0, 95], "%"),
        ("snow_depth", (0.1, "m"), [0, 12, 0, 20], "cm"),
    ],
)
def test_amounts_without_units_are_not_cut_down_to_their_zeros(name, state, values, units):
    ds = flat(scatter=state[0] * np.array([-0.3, 0, 0.3]), **{name: state})
    reports = table(**{name: values}).assign(lon=np.linspace(0, 2, len(values)))
    with pytest.raises(ValueError, match=f"no units.*units={{'{name}': '{units}'}}"):
        xda.assimilate(ds, reports, error=1)


def test_amounts_without_units_that_suit_the_state_are_used():
    ds = flat(scatter=(-0.001, 0, 0.001), tp=(0.003, "m"))
    assert middle(xda.assimilate(ds, table(tp=0.005), error=0.001), "tp") == pytest.approx(0.004)


@pytest.mark.filterwarnings("ignore:.*no orography")
@pytest.mark.parametrize("name", ["t2m", "t"])
def test_an_unknown_height_gap_widens_the_error(name):
    ds = flat(scatter=(-2, 0, 2), **{name: (280, "K")})
    high, low = (
        station(**{name: (t, "K")}, labels={"elevation": (z, "m")})
        for t, z in [(264, 2500.0), (278, 5.0)]
    )
    assert 277 < middle(xda.assimilate(ds, high), name) < 280
    assert middle(xda.assimilate(ds, low), name) == pytest.approx(278.4, abs=1e-3)


def test_a_missing_elevation_on_high_ground_widens_the_error():
    ds = flat(static=["orog"], t2m=(280, "K"), orog=(2000, "m"))
    obs = station(t2m=(284, "K"), labels={"elevation": (np.nan, "m")})
    assert ds.xda.departures(obs).error.item() == pytest.approx(np.hypot(1, 6.5))


@pytest.mark.filterwarnings("ignore:.*look like land")
@pytest.mark.parametrize("salty", [True, False])
def test_zeros_over_land_are_no_water(salty):
    ds = flat(thetao=(15, "degC"), **({"so": (35, "psu")} if salty else {}))
    ds = ds.where(ds.lon < 1.5, 0)
    obs = station(lon=1.3, thetao=(15, "degC"))
    run = xda.assimilate(ds, obs)
    assert middle(run, "thetao") == pytest.approx(15)
    assert run.n_obs == 1 and not run.thetao.sel(lon=2).any()


def test_land_whose_zeros_have_noise_is_refused():
    ds = flat(so=(35, "psu"))
    with pytest.raises(ValueError, match="look like land"):
        xda.assimilate(ds.where(ds.lon < 1.5, ds - 35), station(lon=1.3, so=(35, "psu")))


@pytest.mark.parametrize("labels", [{"lead_time": 24}, {"lead": 1}])
def test_a_lead_time_without_units_is_refused(labels):
    ds = flat(t=(280, "K")).assign_coords(labels)
    with pytest.raises(ValueError, match=r"no units.*attrs\['units'\]"):
        xda.assimilate(ds, table([0, 24], t=[270, 282]), error=1)


@pytest.mark.parametrize(
    "labels", [{"lead_hours": 24}, {"lead_time": ((), 1, {"long_name": "Lead in days"})}]
)
def test_a_lead_time_that_names_its_units_is_added(labels):
    run = xda.assimilate(
        flat(t=(280, "K")).assign_coords(labels), table([0, 24], t=[270, 282]), error=1
    )
    assert run.t.sel(lon=1, lat=41).mean().item() == pytest.approx(281)


def gauge(hours, values, **options):
    return xda.read_observations(table(hours, tp=values), units={"tp": "mm"}, error=1, **options)


@pytest.mark.parametrize("attrs", [SUM, "mm"])
@pytest.mark.parametrize(("hours", "rate"), [(range(1, 7), "1 h"), ([24, 48], "24 h")])
def test_a_gauge_without_a_period_at_another_rate_is_refused(attrs, hours, rate):
    ds = flat(tp=(6, attrs))
    with pytest.raises(ValueError, match=f"every {rate}.*over 6 h.*period="):
        xda.assimilate(ds, gauge(list(hours), 1.0), still(ds))


@pytest.mark.parametrize("attrs", [SUM, "mm"])
def test_hourly_gauges_are_not_taken_for_a_sum_over_an_unknown_period(attrs):
    with pytest.raises(ValueError, match=r"every 1 h.*period=.*time bounds"):
        xda.assimilate(flat(tp=(6, attrs)), gauge(np.arange(-5, 1), 1.0))
    run = xda.assimilate(flat(tp06=(6, attrs)), gauge(np.arange(-5, 1), 1.0, period="1h"))
    assert (run.n_obs, run.tp06.mean()) == (1, pytest.approx(6))


def test_a_gauge_that_reports_once_has_the_rate_of_the_others():
    ds, reports = flat(tp=(6, SUM)), pd.concat([table([5, 6], tp=1.0), table(6, tp=1.0, lon=2.0)])
    with pytest.raises(ValueError, match=r"every 1 h.*over 6 h.*period="):
        xda.assimilate(ds, xda.read_observations(reports, units={"tp": "mm"}, error=1), still(ds))


@pytest.mark.parametrize(
    ("title", "length"),
    [
        ("Hourly rain", "1 h"),
        ("Daily total", "24 h"),
        ("3-hourly rain", "3 h"),
        ("10 min", "10 min"),
    ],
)
def test_a_gauge_titled_with_another_period_is_refused(title, length):
    ds, attrs = flat(tp=(6, SUM)), {"units": "mm", "long_name": title}
    with pytest.raises(ValueError, match=f"over {length}.*over 6 h.*period="):
        xda.assimilate(ds, station(tp=(1, attrs), time=T0 + 6 * HOUR), still(ds))
    alike = xda.assimilate(flat(tp=(6, attrs)), station(tp=(8, attrs)))
    assert middle(alike, "tp") == pytest.approx(7)


def test_a_gauge_without_a_period_at_the_states_rate_is_used():
    ds = flat(tp=(6, SUM))
    assert xda.assimilate(ds, gauge([6, 12, 24], 6.0), still(ds)).n_obs.sum() == 3


def test_a_gauge_without_a_period_is_not_taken_for_a_runs_total():
    ds = flat(RAINC=(2, "mm"), RAINNC=(5, "mm"))
    ds = ds.assign_attrs(SIMULATION_START_DATE="2019-12-30_00:00:00")
    with pytest.raises(ValueError, match=r"period=.*over 54 h"):
        xda.assimilate(ds, gauge(6, 1.0), still(ds))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("maximum", None), ("minimum", "mean"), ("minimum", "maximum"), ("point", "maximum")],
)
def test_an_extreme_without_a_period_meets_only_the_same_extreme(ours, theirs):
    def held(method):
        return {"units": "K"} | ({"cell_methods": f"time: {method}"} if method else {})

    obs = station(t2m=(282, held(ours)))
    with pytest.raises(ValueError, match=r"'t2m' hold.*(maximum|minimum).*cell_methods"):
        xda.assimilate(flat(t2m=(280, held(theirs))), obs)
    assert middle(xda.assimilate(flat(t2m=(280, held(ours))), obs), "t2m") == pytest.approx(281)


@pytest.mark.parametrize(("name", "value", "units"), [("tasmax", 280, "K"), ("fg10", 9, "m/s")])
def test_a_states_name_may_say_that_it_is_a_maximum(name, value, units):
    obs = station(**{name: (value + 2, {"units": units, "cell_methods": "time: maximum"})})
    run = xda.assimilate(flat(**{name: (value, units)}), obs)
    assert middle(run, name) == pytest.approx(value + 1)


def test_hourly_sums_are_added_up_to_the_states_period():
    ds = flat(tp=(6, SUM))
    obs = gauge(np.arange(1, 13), [1.0] * 6 + [2.0] * 6, period="1h")
    run = xda.assimilate(ds, obs, still(ds))
    rows = run.xda.departures(obs)
    assert rows.fate.tolist() == (["averaged"] * 5 + ["used"]) * 2
    used = rows[rows.fate == "used"]
    np.testing.assert_allclose(
        used[["value", "background_departure"]], [[6, 0], [12, 6]], atol=1e-6
    )
    np.testing.assert_allclose(used.error, np.sqrt(6))


def test_a_sum_with_an_hour_missing_is_not_formed():
    ds = flat(tp=(6, SUM))
    with pytest.raises(ValueError, match=r"over 1 h.*over 6 h"):
        xda.assimilate(ds, gauge([1, 2, 4, 5, 6], 1.0, period="1h"), still(ds))


@pytest.mark.parametrize("name", ["tp:sum:12h", "tp12", "total_precipitation_12hr"])
def test_a_name_may_state_its_period(name):
    ds = flat(scatter=(-0.001, 0, 0.001), **{name: (0.004, "m")}, t2m=(280, "K"))
    assert expected(ds, gauge(0, 4.0, period="12h")) == pytest.approx(0.004)
    with pytest.raises(ValueError, match=r"over 6 h.*over 12 h"):
        xda.assimilate(ds, gauge(0, 4.0, period="6h"))
    daily = gauge(24, 8.0, period="24h")
    run = xda.assimilate(ds, daily, still(ds))
    assert run.xda.departures(daily).background_departure.item() == pytest.approx(0, abs=1e-8)
    assert set(xda.cf.periods_of(run)) == {name}


def test_earth2studios_qualified_sum_has_units_and_meets_its_other_names():
    array = flat(scatter=(-0.001, 0, 0.001), **{"tp:sum:12h": (0.004, {})}).to_dataarray()
    array = array.expand_dims(lead_time=[0 * HOUR])
    obs = station(tp12=(6, "mm"))
    assert xda.assimilate(array, obs).mean().item() == pytest.approx(0.005, rel=0.02)
