"""Calibration on stations whose true operators, biases and errors are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, expected

import xda
from xda.cli import main

LON = np.arange(8.0)
LAT = np.arange(40.0, 47)
IDS = np.array(["A", "B", "C"])
AT = {"lon": [2.0, 3.0, 5.5], "lat": [42.0, 42.0, 44.5]}
DAY = 24 * HOUR


def history(days, start=0, seed=0):
    """Smooth temperatures that persist by 0.8 a day."""
    rng = np.random.default_rng(seed)
    x = np.zeros((days + 20, 7, 8))
    smooth = [np.exp(-(np.subtract.outer(a, a) ** 2) / 4) for a in (LAT, LON)]
    for k in range(1, len(x)):
        x[k] = 0.8 * x[k - 1] + smooth[0] @ rng.normal(size=(7, 8)) @ smooth[1]
    times = T0 + DAY * (start + np.arange(days))
    coords = {"time": times, "lat": LAT, "lon": LON}
    return xr.Dataset({"t": (("time", "lat", "lon"), 280 + x[20:], {"units": "K"})}, coords)


def exact(states):
    """A thermometer 1.5 K too warm, and a wind that follows the gradient and the season."""
    at = {k: xr.DataArray(v, dims="station") for k, v in AT.items()}
    t = states.t.interp(at)
    east = states.t.interp(lon=at["lon"] + 1, lat=at["lat"]).drop_vars(["lon", "lat"])
    season = np.cos(2 * np.pi * (states.time - T0) / (365.25 * DAY))
    values = {
        "t": (t + 1.5).assign_attrs(units="K"),
        "gust": (2 * (east - t) + 3 * season).assign_attrs(units="m/s"),
    }
    return xr.Dataset(values).assign_coords(station=IDS)


def reported(states, seed=1):
    """With errors of 0.5, which correlate by 0.8 between the thermometers at A and B."""
    values = exact(states)
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(2, *values.t.shape))
    noise[0, :, 1] = 0.8 * noise[0, :, 0] + 0.6 * noise[0, :, 1]
    return values.copy(
        data={"t": values.t.values + 0.5 * noise[0], "gust": values.gust.values + 0.5 * noise[1]}
    )


def observations(values, **options):
    return xda.Observations(values, **{"error": None} | options)


PAST = history(1500)
LATER = history(60, 1600, seed=5)


@pytest.fixture(scope="module")
def calibration():
    return xda.calibrate(observations(reported(PAST)), PAST)


def misfit(calibration, states=LATER, values=None):
    """The RMS gap from the reports without their errors, by variable."""
    obs = calibration.apply(observations(exact(states) if values is None else values))
    return xda.ensemble(states, 2).xda.skill(obs, dim=...)


def test_operator_bias_and_error_are_learnt(calibration):
    assert (misfit(calibration).to_dataarray() < 0.15).all()
    table = calibration.to_dataframe()
    assert len(table) == 6 and (table["count"] >= 1495).all()
    np.testing.assert_allclose(table.error, 0.5, rtol=0.07)
    assert "gust: 3 stations" in repr(calibration)


def test_the_analysis_is_the_kalman_one_with_the_true_operator_and_covariance(calibration):
    time = LATER.time.values[0]
    ds = history(300, seed=7).rename(time="member").drop_vars("member").assign_coords(time=time)
    y = reported(LATER).isel(time=0)
    run = xda.assimilate(ds, calibration.apply(observations(y)), method="enkf", seed=0)
    hx = exact(ds).to_dataarray().transpose("member", ...).values.reshape(300, 6)
    x = ds.t.values.reshape(300, -1)
    dy = hx - hx.mean(0)
    errors = 0.25 * np.eye(6)
    errors[0, 1] = errors[1, 0] = 0.2
    weights = np.linalg.solve(np.cov(hx.T) + errors, y.to_dataarray().values.ravel() - hx.mean(0))
    increment = (x - x.mean(0)).T @ dy @ weights / 299
    gap = run.t.mean("member").values.ravel() - x.mean(0) - increment
    assert np.sqrt(np.mean(gap**2)) < 0.08 * np.sqrt(np.mean(increment**2))
    difference = run.t.sel(lat=42, lon=2) - run.t.sel(lat=42, lon=3)
    assert float(difference.std()) < 0.33  # their errors differ by only 0.32


def test_gaps_gross_errors_short_records_and_strangers():
    values = reported(PAST)
    rng = np.random.default_rng(2)
    values["t"] = values.t.where(rng.random(values.t.shape) > 0.4)
    values.t[::97, 0] = 9999
    values.t[60:, 1] = np.nan  # B closed after two months
    values.t[10:, 2] = np.nan  # and C after ten days
    calibration = xda.calibrate(
        observations(values[["t"]]), PAST.drop_isel(time=range(200, 260)).chunk(time=400)
    )
    table = calibration.to_dataframe().set_index("station")
    assert list(table.index) == ["A", "B"]
    np.testing.assert_allclose(table.error, 0.5, rtol=0.25)
    first = xda.ensemble(LATER.isel(time=0), 2)
    obs = calibration.apply(observations(exact(LATER).isel(time=0), error=2))
    np.testing.assert_allclose(expected(first, obs)[:3], obs.values.t - [0, 0, 1.5], atol=0.25)
    ds = first + xr.DataArray([-1.0, 1], dims="member")
    with pytest.warns(xda.ObservationWarning, match="'gust'"):
        found = xda.assimilate(ds, obs).xda.departures(obs)
    assert found.fate.tolist() == ["used"] * 3 + ["not in state"] * 3
    assert found.error[2] == 2 and found.error[0] < 0.6
    with pytest.raises(ValueError, match="stations that the calibration does not know"):
        xda.assimilate(ds, calibration.apply(observations(exact(LATER).isel(time=0))))


def test_a_station_that_moved_is_a_stranger(calibration):
    values = exact(LATER)[["t"]].isel(time=0)
    moved = values.assign_coords(lon=values.lon + np.array([0.001, 1, 0]), station=["A", "B", "D"])
    table = xda.ensemble(LATER.isel(time=0), 2).xda.departures(
        calibration.apply(observations(moved, error=2))
    )
    assert (table.error == 2).tolist() == [False, True, True]


def test_units_order_and_longitudes_may_differ_from_the_historys(calibration):
    other = (
        (LATER - 273.15).sortby("lat", ascending=False).transpose("lon", ...).assign(extra=LATER.t)
    )
    other.t.attrs["units"] = "degC"
    values = exact(LATER)
    values["gust"] = (values.gust * 3.6).assign_attrs(units="km/h")
    found = misfit(calibration, other, values.isel(station=[2, 0, 1]))
    usual = misfit(calibration)
    np.testing.assert_allclose([found.t, found.gust / 3.6], [usual.t, usual.gust], rtol=1e-6)
    with pytest.raises(ValueError, match="does not fit the calibration"):
        misfit(calibration, LATER.isel(lon=slice(4)), values)
    with pytest.raises(ValueError, match="other times of day"):
        misfit(calibration, LATER.assign_coords(time=LATER.time + 6 * HOUR), values)


def test_reports_between_steps_are_regressed_on_both_ends():
    def between(states, seed):
        middle = (0.9 * states.shift(time=1) + 0.1 * states).isel(time=slice(1, None))
        middle = middle.assign_coords(time=middle.time - 12 * HOUR)  # far from the straight line
        return reported(xr.concat([states, middle], "time").sortby("time"), seed)[["t"]]

    calibration = xda.calibrate(observations(between(PAST, 1)), PAST)
    assert set(calibration.to_dataframe().before_step) == {0, 0.5}
    model = xda.fit(PAST, "linear")
    start = xda.ensemble(LATER.isel(time=0), 64)
    errors = {}
    for timing in ("nearest", "exact"):
        obs = calibration.apply(observations(between(LATER, 2), timing=timing))
        run = xda.assimilate(start, obs, model, method=xda.filters.FAAPF(lag=1), seed=0)
        errors[timing] = run.sel(lon=[2, 3], lat=[42]).xda.skill(LATER, dim=...).t.item()
    found = run.xda.desroziers(obs).loc["t"]
    assert found["count"] == 3 * 2 * 59
    assert found.diagnosed_error == pytest.approx(0.5, rel=0.2)
    assert errors["exact"] < 0.85 * errors["nearest"]


@pytest.mark.parametrize("long", [False, True])
def test_a_speed_and_a_direction_are_learnt_as_components(long):
    def winds(states):
        values = exact(states)
        u = values.gust
        v = values.t - 281.5
        polar = {"si10": np.hypot(u, v), "wdir10": np.degrees(np.arctan2(-u, -v)) % 360}
        table = xr.Dataset(polar).to_dataframe().reset_index()
        table = table.melt(["time", "station", "lon", "lat"]) if long else table
        return xda.read_observations(table, units={"si10": "m/s"}, error={"si10": 1, "wdir10": 10})

    obs = xda.calibrate(winds(PAST), PAST).apply(winds(LATER))
    assert obs.variables == ["eastward_wind", "northward_wind"]
    assert (xda.ensemble(LATER, 2).xda.skill(obs, dim=...).to_dataarray() < 0.02).all()


def test_a_file_keeps_everything_and_refuses_damage(calibration, tmp_path):
    path = tmp_path / "stations.xda"
    calibration.save(path)
    loaded = xda.load_calibration(path)
    xr.testing.assert_identical(misfit(loaded), misfit(calibration))
    pd.testing.assert_frame_equal(loaded.to_dataframe(), calibration.to_dataframe())
    with pytest.raises(ValueError, match="not an xda model file"):
        xda.load_model(path)
    data = path.read_bytes()
    for damaged, message in (
        (data[:-9], "truncated"),
        (data[:-1] + b"?", "checksum"),
        (data.replace(b'version\\": 1', b'version\\": 9'), "upgrade"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            xda.load_calibration(path)


def test_the_released_file_opens():
    released = xda.load_calibration(
        Path(__file__).parents[1] / "released" / "calibration-1.safetensors"
    )
    assert (misfit(released).to_dataarray() < 0.25).all()


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAST.to_netcdf("history.nc")
    for name, states in (("past", PAST), ("now", LATER)):
        reported(states).to_dataframe().to_csv(f"{name}.csv")
    xda.fit(PAST, "linear").save("model.xda")
    LATER.isel(time=[0]).to_netcdf("start.nc")
    reports = "--obs now.csv --calibration stations.xda"
    for command in (
        "calibrate history.nc --obs past.csv -o stations.xda",
        f"assimilate start.nc --members 32 --model model.xda {reports} "
        "--desroziers check.csv -o run.nc --seed 0",
        f"plot run.nc {reports} --kind departures --variable t -o departures.png",
    ):
        assert main(command.split()) == 0
    np.testing.assert_allclose(pd.read_csv("check.csv").diagnosed_error, 0.5, rtol=0.3)


def test_what_cannot_be_calibrated_is_named():
    values = reported(PAST)
    for past, states, message in (
        (values, PAST.isel(time=0), "needs a time dimension"),
        (values.isel(time=0, drop=True), PAST, "need times"),
        (values, LATER, "no station on the history's grid has 20 reports"),
        (values.assign_coords(lon=values.lon + 90), PAST, "no station on the history's grid"),
    ):
        with pytest.raises(ValueError, match=message):
            xda.calibrate(observations(past), states)
    with pytest.warns(xda.ObservationWarning, match="'gust' was not calibrated"):
        xda.calibrate(observations(values.assign(gust=0 * values.gust)), PAST)


def test_the_picture_puts_a_drifting_station_first():
    rng = np.random.default_rng(0)
    names = [f"S{k}" for k in range(25)]
    stations = xda.operators.Stations(rng.uniform(0, 7, 25), rng.uniform(40, 46, 25), names=names)
    obs = stations.observe(LATER, 0.3, seed=0)
    middle = np.hypot(stations.lon - 3.5, stations.lat - 43).argmin()
    obs.values.t[:, middle] += np.linspace(0, 2.5, 60)
    run = xda.assimilate(xda.ensemble(LATER.isel(time=0), 64), obs, xda.fit(PAST, "linear"), seed=0)
    ax = xda.plot.departures(run, obs, stations=10)
    assert [label.get_text() for label in ax.get_yticklabels()][:1] == [names[middle]]
    table = run.xda.departures(obs).query(f"station == 'S{middle}'").analysis_departure.dropna()
    np.testing.assert_allclose(ax.collections[0].get_array()[0], table)


def test_an_hour_that_the_past_never_covered_keeps_the_plain_operator():
    states = PAST.assign_coords(time=T0 + 6 * HOUR * np.arange(1500))
    values = reported(states)[["t"]]
    states["t"] = states.t.where(states.time < states.time[-1])  # and the last frame is missing
    calibration = xda.calibrate(observations(values.where(values.time.dt.hour != 0)), states)
    for k, bias in ((4, 1.5), (5, 0)):
        obs = calibration.apply(observations(exact(states.isel(time=[k]))[["t"]]))
        skill = xda.ensemble(states.isel(time=k), 2).xda.skill(obs)
        assert skill.t.item() == pytest.approx(bias, abs=0.15)
    monthly = PAST.assign_coords(time=pd.date_range("1900", periods=1500, freq="MS"))
    with pytest.raises(ValueError, match="one fixed step"):
        xda.calibrate(observations(reported(monthly)), monthly)
