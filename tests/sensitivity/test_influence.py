"""A report's influence is the derivative of the analysis by that report."""

import base64
import copy
import math
import zlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rings import TEXTBOOK, carried, draws, gain, on_ring, reports, ring_covariance

import xda
from xda.matching import decode_record

SITES = np.array([0, 1, 2, 5, 9, 10])


def derivatives(ds, obs, name, nudge=1e-3, model=None, **options):
    """Of the analysis at each report by that report, from one more run for each."""
    usual = xda.assimilate(ds, obs, model, seed=0, **options).xda.departures(obs)
    rows = usual.index[usual["variable"] == name]
    out = []
    for row, place in zip(rows, np.flatnonzero(obs.values[name].notnull()), strict=True):
        nudged = copy.copy(obs)
        nudged.values = obs.values.copy(deep=True)
        nudged.values[name].values.flat[place] += nudge
        table = xda.assimilate(ds, nudged, model, seed=0, **options).xda.departures(nudged)
        change = table["analysis_departure"][row] - usual["analysis_departure"][row]
        out.append(1 - change / nudge)
    return np.array(out)


def globe(members, seed=0):
    """Smooth temperatures on three levels, with an island of NaN, and winds."""
    rng = np.random.default_rng(seed)
    lon = np.arange(0, 360, 10)
    lat = np.arange(-60, 61, 10)
    state = xr.Dataset(
        {"t": (("level", "lat", "lon"), np.full((3, 13, 36), 270.0), {"units": "K"})},
        {"level": ("level", [850, 500, 200], {"units": "hPa"}), "lat": lat, "lon": lon},
    )
    ds = xda.ensemble(state, members, spread=1, length="1200 km", seed=seed)
    stations = pd.DataFrame({"lon": rng.uniform(0, 60, 9), "lat": rng.uniform(-20, 20, 9)})
    stations = stations.assign(pressure=[850, 700, 300] * 3, t=270 + rng.normal(size=9))
    return ds.where((ds.lon != 30) | (ds.lat != 20)), stations


@pytest.mark.parametrize("correlation", [None, 1.5])
def test_it_is_the_diagonal_of_the_kalman_filters_hk(correlation):
    rng = np.random.default_rng(0)
    members = draws(rng, ring_covariance(16, 2), 30)
    sizes = np.array([0.5, 1, 2, 0.3, 1, 1])
    error = xr.DataArray(sizes, {"x": SITES})
    obs = reports(rng.normal(size=6), SITES, 0, error, correlation=correlation)
    table = xda.assimilate(on_ring(members), obs, method=TEXTBOOK).xda.influence(obs)
    errors = np.diag(sizes**2)
    if correlation:
        gaps = (np.subtract.outer(SITES, SITES) + 8) % 16 - 8
        errors = np.outer(sizes, sizes) * np.exp(-0.5 * (gaps / correlation) ** 2)
    expected = np.diag(gain(np.cov(members.T), SITES, errors)[SITES])
    np.testing.assert_allclose(table["influence"], expected, atol=1e-5)


def test_a_particle_filter_has_the_same():
    ds = xda.ensemble(on_ring(np.zeros(4)), 3000)
    obs = reports([[0.3, -0.2]], [0, 2], 1, xr.DataArray([1, 0.5], {"x": [0, 2]}))
    run = xda.assimilate(ds, obs, carried(ds, 0, noise=1), seed=0)
    assert run.xda.plan.title == "FAAPF"
    np.testing.assert_allclose(run.xda.influence(obs)["influence"], [0.5, 0.8], rtol=0.06)


def test_it_is_the_derivative_of_a_localised_analysis_among_levels_and_masks():
    ds, stations = globe(40)
    obs = xda.read_observations(stations, units={"t": "K", "level": "hPa"}, error=0.7)
    method = xda.filters.LETKF("2500 km", vertical=0.6, inflation=1.2)
    table = xda.assimilate(ds, obs, method=method, seed=0).xda.influence(obs)
    np.testing.assert_allclose(
        table["influence"], derivatives(ds, obs, "t", method=method), atol=0.02
    )
    assert table["influence"].min() > 0.15


def test_units_and_the_place_where_errors_are_given_do_not_matter(tmp_path):
    ds, stations = globe(20)
    obs = xda.read_observations(stations, units={"t": "K", "level": "hPa"}, error=0.5)
    expected = xda.assimilate(ds, obs, seed=0).xda.influence(obs)["influence"]
    stations["t"] = 1.8 * stations["t"] - 459.67
    bare = xda.read_observations(stations, units={"t": "degF", "level": "hPa"})
    xda.assimilate(ds, bare, error="0.9 degF", seed=0).to_netcdf(tmp_path / "run.nc")
    table = xda.open_ensemble(tmp_path / "run.nc").xda.influence(bare)
    np.testing.assert_allclose(table["influence"], expected, rtol=1e-4)


def test_reports_that_were_not_used_have_none():
    rng = np.random.default_rng(0)
    members = draws(rng, ring_covariance(16, 2), 30)
    obs = reports([[0, 0, 50, 0, 0, 0], [0] * 6], SITES, [0, 7], 1)
    table = xda.assimilate(on_ring(members), obs, method=TEXTBOOK).xda.influence(obs)
    used = (table["fate"] == "used").to_numpy()
    assert used.tolist() == [True, True, False, True, True, True] + [False] * 6
    sites = SITES[used[:6]]
    expected = np.diag(gain(np.cov(members.T), sites, np.eye(5))[sites])
    np.testing.assert_allclose(table["influence"][used], expected, atol=1e-5)
    assert (table["influence"][~used] == 0).all()


def test_averaged_reports_share_the_influence_of_their_mean():
    ds, _ = globe(30)
    stations = pd.DataFrame({"lon": [100.1, 100.2, 100.3], "lat": 10.2, "t": [270.1, 270.5, 269]})
    obs = xda.read_observations(stations, units={"t": "K"}, error=1)
    options = {"method": TEXTBOOK, "qc": xda.QualityControl(average="300 km")}
    ds = ds.isel(level=0, drop=True)
    table = xda.assimilate(ds, obs, **options).xda.influence(obs)
    assert (table["fate"] == "averaged").all()
    np.testing.assert_allclose(table["influence"], derivatives(ds, obs, "t", **options), rtol=0.01)


@pytest.mark.parametrize("speed", [0.3, 15])
def test_a_winds_speed_and_direction_have_the_influence_of_its_components(speed):
    rng = np.random.default_rng(0)
    winds = rng.normal(size=(2, 4000, 1, 1)) * np.ones((2, 2))
    dims = "member", "lat", "lon"
    u = dims, winds[0], {"units": "m/s", "standard_name": "eastward_wind"}
    v = dims, winds[1] - speed, {"units": "m/s", "standard_name": "northward_wind"}
    ds = xr.Dataset({"u10": u, "v10": v}, {"lat": [40, 41], "lon": [0, 1]})
    station = pd.DataFrame(
        {"lon": [0.5], "lat": 40.5, "wind_speed": speed, "wind_from_direction": 359}
    )
    units = {"wind_speed": "m/s", "wind_from_direction": "degree"}
    obs = xda.read_observations(station, units=units, error=dict(zip(units, [1, 10], strict=True)))
    table = xda.assimilate(ds, obs, method="enkf", seed=0).xda.influence(obs)
    across = max(speed * math.radians(10), 1)
    np.testing.assert_allclose(table["influence"], [0.5, 1 / (1 + across**2)], rtol=0.08)


def test_reports_at_the_start_and_between_the_steps_have_theirs():
    rng = np.random.default_rng(0)
    ds = on_ring(draws(rng, ring_covariance(16, 1), 40))
    model = carried(ds, 1)
    values = np.full((3, 3), np.nan)
    np.fill_diagonal(values, 0.5)
    obs = reports(values, [0, 5, 11], [0, 0.5, 1.75], 1, timing="exact")
    options = {"method": TEXTBOOK, "until": 2}
    table = xda.assimilate(ds, obs, model, seed=0, **options).xda.influence(obs)
    assert (table["fate"] == "used").all()
    expected = derivatives(ds, obs, "t", 0.01, model, **options)
    np.testing.assert_allclose(table["influence"], expected, atol=0.02)


def test_every_report_of_the_first_step_keeps_its_fate():
    ds = on_ring(draws(np.random.default_rng(0), ring_covariance(16, 1), 40))
    obs = reports(np.zeros((6, 1)), [3], [0.7, 0.8, 0.9, 1, 1.5, 2], 1, timing="exact", window=0.4)
    run = xda.assimilate(ds, obs, carried(ds, 1), method=TEXTBOOK, seed=0)
    table = run.xda.influence(obs)
    assert run["n_obs"].values.tolist() == [4, 2]
    assert (table["fate"] == "used").all() and (table["influence"] > 0).all()


def test_an_error_that_the_run_has_learnt_is_the_one_that_counts():
    rng = np.random.default_rng(0)
    ds = xda.ensemble(on_ring(np.zeros(24)), 30)
    truth = rng.normal(size=(120, 24))
    obs = reports(truth + 3 * rng.normal(size=truth.shape), np.arange(24), np.arange(1, 121), 1)
    run = xda.assimilate(ds, obs, carried(ds, 0, 0, noise=1), method=TEXTBOOK, seed=0, qc=False)
    factor = run["error_factor_t"].values[-1]
    assert factor > 1.5
    last = run.xda.influence(obs).query("time == 120")
    np.testing.assert_allclose(
        last["influence"], (last["analysis_spread"] / factor) ** 2, rtol=1e-4
    )


def test_what_has_no_influence_to_tell_is_refused():
    ds = on_ring(np.random.default_rng(0).normal(size=(5, 16)))
    obs = reports(np.zeros(6), SITES, 0, 1)
    run = xda.assimilate(ds, obs, seed=0)
    with pytest.raises(ValueError, match="only a whole result"):
        ds.xda.influence(obs)
    with pytest.raises(ValueError, match="none of these reports"):
        run.xda.influence(reports(np.ones(6), SITES, 0, 1))
    with pytest.raises(ValueError, match="at least 2"):
        run.isel(member=[0]).xda.influence(obs)


def test_a_record_of_the_second_format_opens_but_has_no_errors():
    ds = on_ring(np.random.default_rng(0).normal(size=(5, 16)))
    obs = reports(np.zeros(6), SITES, 0, 1)
    run = xda.assimilate(ds, obs, seed=0)
    floats = ("departure", "spread", "analysis", "analysis_spread")
    second = np.dtype(
        [("key", "<u8"), ("time", "<f8"), ("fate", "u1"), *((k, "<f4") for k in floats)]
    )
    rows = decode_record(run.attrs["xda_reports"])[list(second.names)].astype(second)
    old = run.assign_attrs(
        xda_reports="2:" + base64.b64encode(zlib.compress(rows.tobytes())).decode()
    )
    pd.testing.assert_frame_equal(old.xda.departures(obs), run.xda.departures(obs))
    with pytest.raises(ValueError, match="earlier release"):
        old.xda.influence(obs)
