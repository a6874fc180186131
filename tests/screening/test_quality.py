import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, globe, reports, scalar, still

import xda
from xda.filters import LETKF

LON, LAT = (a.ravel() for a in np.meshgrid(np.arange(0.0, 100, 10), np.arange(0.0, 50, 10)))


def fates(ds, obs, **options):
    run = xda.assimilate(ds, obs, error=0.5, seed=0, **options)
    return run, run.xda.departures(obs)


def test_every_fate_is_counted_named_and_tabled(caplog, tmp_path):
    ds = globe().sel(lon=slice(0, 100))
    rows = [
        ("A", 10, 0, 0, 281, "used"),
        ("A", 10, 0, 20, 285, "not nearest"),
        ("B", 30, 0, 0, 270, "duplicate"),
        ("B", 30, 0, 0, 280, "used"),
        ("C", 200, 0, 0, 280, "outside domain"),
        ("D", np.nan, 0, 0, 280, "bad position"),
        ("E", 10, 95, 0, 280, "bad position"),
        ("F", 50, 0, 100, 280, "outside window"),
        ("G", 70, 0, 0, 400, "background check"),
        ("H", 90, 0, 0, -5, "out of bounds"),
    ]
    table = pd.DataFrame(rows, columns=["station", "lon", "lat", "time", "t", "expected"])
    expected, table["time"] = (
        table.pop("expected"),
        T0 + table["time"].values * np.timedelta64(1, "m"),
    )
    with pytest.warns(xda.ObservationWarning) as caught, caplog.at_level(logging.INFO, "xda"):
        run, found = fates(ds, table, bounds={"t": (0, None)})
    assert found["fate"].tolist() == expected.tolist()
    assert (run.n_obs.item(), run.n_rejected.item()) == (2, 6)
    assert all(name in " ".join(str(w.message) for w in caught) for name in ("'C'", "'D', 'E'"))
    assert "10 reports: 2 used, 1 outside window" in caplog.text

    at_a = xda.operators.Stations([10], [0])
    assert found["background_departure"][0] == pytest.approx(
        281 - at_a(ds).t.mean().item(), rel=1e-6
    )
    assert found["background_spread"][0] == pytest.approx(at_a(ds).t.std(ddof=1).item(), rel=1e-6)
    assert found["analysis_departure"][0] == pytest.approx(281 - at_a(run).t.mean().item())
    run.to_netcdf(tmp_path / "run.nc")
    pd.testing.assert_frame_equal(xr.load_dataset(tmp_path / "run.nc").xda.departures(table), found)
    assert run.xda.departures(table[:1].assign(station="Z"))["fate"].tolist() == ["not assimilated"]


def test_a_window_is_half_a_step_at_most():
    ds, obs = globe(), reports([0], [0], [281], time=T0 + np.timedelta64(100, "m"))
    assert xda.assimilate(ds, obs, still(ds, "1h"), error=1).n_obs.values.tolist() == [0, 1]
    wide = xda.Observations(obs, error=1, window="2h")
    assert xda.assimilate(ds, wide).n_obs == 1


def test_steps_that_just_miss_all_their_reports_are_counted():
    times = T0 + np.array([6, 14, 20]) * HOUR
    obs = xr.concat([reports([0], [0], [281], time=time) for time in times], "time")
    with pytest.warns(xda.ObservationWarning, match="2 of 3 steps used no report.*window="):
        xda.assimilate(globe(), obs, still(globe()), error=1, until=T0 + 18 * HOUR)


def test_a_part_of_a_result_knows_the_fates_of_all_reports():
    obs = xr.concat([reports([0], [0], [281], time=T0 + k * HOUR) for k in (6, 12)], "time")
    run, found = fates(globe(), obs, model=still(globe()))
    part = run.isel(time=-1).xda.departures(obs)
    columns = ["fate", "background_departure"]
    pd.testing.assert_frame_equal(part[columns], found[columns])
    assert part["analysis_departure"].isna().tolist() == [True, False]


def test_a_lone_outlier_goes_but_a_storm_stays():
    values = np.full(50, 280.0)
    values[[13, 14, 23, 24]] -= [14, 12, 11, 9]
    values[48] += 14
    _, found = fates(globe(), reports(LON, LAT, values))
    assert np.flatnonzero(found["fate"] != "used").tolist() == [48]
    assert (fates(globe(), reports(LON, LAT, values), qc=False)[1]["fate"] == "used").all()


def test_a_drifted_forecast_keeps_its_reports():
    values = np.full(50, 300.0)
    values[7] = 9999
    _, found = fates(globe(), reports(LON, LAT, values))
    assert np.flatnonzero(found["fate"] != "used").tolist() == [7]


def test_a_single_station_wins_in_the_end():
    ds, obs = (
        scalar(20, std=0.5),
        xr.Dataset({"a": ("time", np.full(12, 8.0))}, {"time": np.arange(1.0, 13)}),
    )
    with pytest.warns(xda.ObservationWarning, match="far from the forecast"):
        run, _ = fates(ds, obs, model=still(ds, 1.0, noise=0.3))
    assert run.n_obs.values.tolist() == [0, 0] + [1] * 10
    assert float(run.a[-1].mean()) == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize(
    ("units", "scale", "offset", "value", "label", "meant"),
    [
        ("Pa", 100, 73_000, 1010, "Pa", "hPa"),
        ("hPa", 1, 730, 101_000, "hPa", "Pa"),
        ("K", 1, 0, 7, "K", "degC"),
        ("K", 1, 0, 280, "degC", "K"),
    ],
)
@pytest.mark.parametrize("count", [1, 50])
def test_wrong_units_are_rejected_and_the_right_ones_suggested(
    units, scale, offset, value, label, meant, count
):
    ds = globe().assign(t=lambda d: (d.t * scale + offset).assign_attrs(units=units))
    with pytest.warns(xda.ObservationWarning, match=f"read in {label}, .* units {meant}$"):
        run, found = fates(ds, reports(LON[:count], LAT[:count], [value] * count, label))
    assert set(found["fate"]) == {"wrong units"}
    np.testing.assert_array_equal(run.t[0], ds.t)


@pytest.mark.parametrize(
    ("scale", "offset", "meant"), [(1.8, 32, "degF"), (10, 0, "degC times ten"), (1, 15, None)]
)
def test_reports_that_are_all_far_off_never_pass_in_silence(scale, offset, meant):
    ds = globe().assign(t=lambda d: (d.t + 1120) / 5 + 25 * np.cos(np.radians(2 * d.lat)))
    ds.t.attrs["units"] = "K"
    celsius = xda.operators.Stations(LON, LAT)(ds).t.mean("member").values - 273.15
    obs = reports(LON, LAT, scale * celsius + offset, "degC")
    with pytest.warns(xda.ObservationWarning, match=f"units {meant}$" if meant else "by 15 K"):
        _, found = fates(ds, obs)
    assert set(found["fate"]) == {"wrong units" if meant else "used"}


def test_a_bias_near_freezing_is_not_taken_for_tenths_of_a_degree():
    ds = globe().assign(t=lambda d: (273.65 + (d.t - 280) / 20).assign_attrs(units="K"))
    celsius = xda.operators.Stations(LON, LAT)(ds).t.mean("member").values - 273.15
    assert set(fates(ds, reports(LON, LAT, celsius + 4.5, "degC"))[1]["fate"]) == {"used"}


def test_a_score_can_leave_out_the_rejected_reports():
    values = np.full(50, 280.0)
    values[[3, 48]] = np.nan, 330
    obs = xda.Observations(reports(LON, LAT, values), error=0.5)
    run = xda.assimilate(globe(), obs)
    accepted = run.xda.accepted(obs)
    assert np.flatnonzero(accepted.values.t.isnull()).tolist() == [3, 48]
    used = run.xda.departures(obs).query("fate == 'used'")["analysis_departure"]
    assert run.xda.skill(accepted).t.item() == pytest.approx((used**2).mean() ** 0.5)
    assert run.xda.skill(obs).t.item() == pytest.approx(50 / 7, rel=0.02)
    with pytest.raises(ValueError, match="only a whole result"):
        globe().xda.accepted(obs)


def test_dense_reports_are_thinned_or_averaged():
    dense = reports([11, 11.01, 11.02, 100], [7, 7, 7, 7], [281, 282, 283, 279])
    for option, value, fate in (
        ("thin", 281, ["used", "thinned", "thinned"]),
        ("average", 282, ["averaged"] * 3),
    ):
        qc, method = xda.QualityControl(**{option: "200 km"}), LETKF("5000 km")
        run, found = fates(globe(), dense, qc=qc, method=method)
        assert found["fate"].tolist() == [*fate, "used"]
        expected, _ = fates(globe(), reports([11, 100], [7, 7], [value, 279]), method=method)
        np.testing.assert_allclose(run.t, expected.t, atol=2e-3)


def test_a_variable_that_the_state_lacks_is_named():
    with pytest.warns(xda.ObservationWarning, match="'q'"):
        _, found = fates(globe(), reports([0], [0], [281]).assign(q=("station", [1.0])))
    assert found["fate"].tolist() == ["used", "not in state"]


def test_real_metars_go_into_a_real_ensemble(data):
    obs = xda.read_observations(
        data / "stations/2020100106_metars.csv",
        columns={"Altimeter": "p"},
        units={"p": "inHg"},
        error="2 hPa",
    )
    z = xr.open_dataset(data / "grids/z1000_1987.nc").z1000.isel(time=-1)
    ds = (
        (1000 + z / 8)
        .assign_attrs(units="hPa")
        .to_dataset(name="p")
        .assign_coords(time=np.datetime64("2020-10-01T06"))
    )
    run = xda.assimilate(ds, obs)
    used = run.xda.departures(obs).query("fate == 'used'")
    assert len(used) == run.n_obs > 4000
    assert used["analysis_departure"].abs().mean() < 0.8 * used["background_departure"].abs().mean()


def test_the_dirty_1995_file_gives_counted_rejections(data):
    obs = xda.read_observations(data / "stations/95031800_sao.cdf", columns={"T": "t"}, error="2 K")
    ds = (
        globe(20, step=5)
        .assign(t=lambda d: (280 + 5 * (d.t - 280)).assign_attrs(units="K"))
        .assign_coords(time=np.datetime64("1995-03-18"))
    )
    with pytest.warns(xda.ObservationWarning, match="impossible position"):
        run = xda.assimilate(ds, obs)
    counts = run.xda.departures(obs)["fate"].value_counts()
    assert run.t.notnull().all()
    assert counts.sum() == 1994
    assert counts["bad position"] > 400 and counts["duplicate"] > 0
    assert run.n_rejected == counts.drop(["used", "not nearest"]).sum()


def test_a_real_radiosonde_pulls_its_levels(data):
    obs = xda.read_observations(
        data / "stations/sgpsondewnpnC1.b1.20190101.053200.cdf",
        columns={"tdry": "t", "pres": "level"},
        error="1 K",
    )
    ds = (
        xr.open_dataset(data / "grids/era5-levels-members.grib", indexpath="")
        .isel(time=0)
        .drop_vars("valid_time")
    )
    ds = ds.assign_coords(time=np.datetime64("2019-01-01T05") + HOUR)
    with pytest.warns(xda.ObservationWarning, match="outside the domain"):
        run = xda.assimilate(ds, obs, qc=xda.QualityControl(average="300 km"))
    used = run.xda.departures(obs).query("fate == 'averaged'")
    assert 500 <= used["level"].min() < 505 and 845 < used["level"].max() <= 850
    assert used["analysis_departure"].abs().mean() < used["background_departure"].abs().mean()
