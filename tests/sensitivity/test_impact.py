"""A report's impact, against the Kalman filter's closed form and against denying the report."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rings import TEXTBOOK, carried, draws, gain, on_ring, reports, ring_covariance

import xda

SITES = np.array([0, 1, 2, 5, 9, 10])


@pytest.mark.parametrize("correlation", [None, 1.5])
@pytest.mark.parametrize("with_prior", [False, True])
def test_it_is_the_kalman_filters(correlation, with_prior):
    rng = np.random.default_rng(0)
    covariance = ring_covariance(16, 2)
    members = draws(rng, covariance, 200)
    step = 0.9 * np.roll(np.eye(16), 1, 0)
    (start,) = draws(rng, covariance, 1)
    truth = np.array([np.linalg.matrix_power(step, k) @ start for k in range(1, 6)])
    gaps = (np.subtract.outer(SITES, SITES) + 8) % 16 - 8
    errors = np.exp(-0.5 * (gaps / correlation) ** 2) if correlation else np.eye(6)
    y = truth[:4, SITES] + draws(rng, errors, 4)

    expected = []
    mean = members.mean(0)
    spread = np.cov(members.T)
    lead = step @ step
    for k in range(3):
        background = step @ mean
        spread = step @ spread @ step.T
        weights = gain(spread, SITES, errors)
        departures = y[k] - background[SITES]
        mean = background + weights @ departures
        spread = spread - weights @ spread[SITES]
        both = lead @ (mean + background) - 2 * truth[k + 2]
        expected.append(departures * ((lead @ weights).T @ both) / 16)

    ds = on_ring(members)
    model = carried(ds, 1, 0.9)
    obs = reports(y, SITES, [1, 2, 3, 4], 1, correlation=correlation)
    run = xda.assimilate(ds, obs, model, method=TEXTBOOK, learn_errors=False, qc=False, seed=0)
    true = on_ring(truth, np.arange(1, 6), ["time"])
    table = xda.impact(run, obs, model, steps=2, truth=true, prior=ds if with_prior else None)
    np.testing.assert_allclose(table["impact"][:18], np.ravel(expected), atol=2e-5)
    assert table["impact"][18:].isna().all()
    assert table.attrs["impact_units"] == "K2"
    pd.testing.assert_frame_equal(table.drop(columns="impact"), run.xda.influence(obs))


def denials(seed, with_prior, shift):
    """Each report's impact on a forecast that is carried far, and what its denial shows."""
    rng = np.random.default_rng(seed)
    covariance = ring_covariance(120, 2)
    ds = on_ring(draws(rng, covariance, 30))
    (truth,) = draws(rng, covariance, 1)
    sites = np.array([10, 40, 70, 100])
    y = truth[sites] + 0.7 * rng.normal(size=4) + [0, 0, 0, 2.5]
    true = on_ring(np.roll(truth, 3 * shift), 3)
    model = carried(ds, shift)
    options = {"method": xda.filters.LETKF(5, inflation=1), "qc": False, "seed": 0}

    def squared_error(kept):
        run = xda.assimilate(ds, reports(y[kept], sites[kept], 0, 0.7), **options)
        return float(((run.t.mean("member").values - truth) ** 2).mean())

    everything = np.arange(4)
    denied = [squared_error(everything != k) for k in everything]
    obs = reports(y, sites, 0, 0.7)
    run = xda.assimilate(ds, obs, **options)
    table = xda.impact(run, obs, model, steps=3, truth=true, prior=ds if with_prior else None)
    return table["impact"].to_numpy(), squared_error(everything) - np.array(denied)


@pytest.mark.parametrize(("with_prior", "shift"), [(True, 0), (True, 4), (False, 4)])
def test_it_agrees_with_denial_even_beyond_the_analysiss_own_taper(with_prior, shift):
    estimated, real = np.transpose(
        [denials(seed, with_prior, shift) for seed in range(12)], (1, 0, 2)
    )
    assert np.corrcoef(estimated.ravel(), real.ravel())[0, 1] > 0.8
    good = estimated[:, :3].mean(), real[:, :3].mean()
    biased = estimated[:, 3].mean(), real[:, 3].mean()
    assert good[1] < 0 < biased[1]
    tolerance = 0.35 if with_prior else 0.55  # an analysis's own members tell too little
    assert good[0] == pytest.approx(good[1], rel=tolerance)
    assert biased[0] == pytest.approx(biased[1], rel=tolerance)


@pytest.fixture(scope="module")
def lorenz():
    system = xda.systems.Lorenz96()
    truth = system.simulate(80, seed=1)
    obs = xda.operators.Subsample(x=1).observe(truth.isel(time=slice(1, None)), 1, seed=0)
    obs.values["state"][:, 7] += 2
    start = xda.ensemble(truth.isel(time=0), 16, spread=1, seed=0)
    return xda.assimilate(start, obs, system, seed=0), obs, system, truth


@pytest.mark.parametrize("known", [True, False])
def test_a_station_with_a_bias_is_the_most_harmful(lorenz, known):
    run, obs, system, truth = lorenz
    table = xda.impact(run, obs, system, steps=6, truth=truth if known else None)
    totals = table.groupby("x")["impact"].sum()
    assert totals.idxmax() == 7 and totals[7] > 0 > totals.sum()
    labels = xda.plot.ranking(table).get_yticklabels()
    assert labels[-1].get_text() == "7" and len(labels) == 30


def test_an_analysiss_impacts_sum_to_the_change_in_its_forecasts_error(lorenz):
    run, obs, system, truth = lorenz
    run = run.isel(time=slice(40, 46))
    table = xda.impact(run, obs, system, steps=2, truth=truth)
    errors = xda.hindcast(run, system, steps=3).xda.skill(truth).state.values ** 2
    totals = table.groupby("analysis_time")["impact"].sum()
    np.testing.assert_allclose(totals[1:], errors[1:, 1] - errors[:-1, 2], atol=1e-6)
    bars = xda.plot.ranking(table, "time").patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], totals[totals != 0])


def test_a_parameter_has_its_first_members_in_the_prior_and_is_no_target(lorenz):
    _, obs, system, truth = lorenz
    ds = xda.ensemble(truth.isel(time=0), 16, spread=1, seed=0).assign(F=6.0)
    run = xda.assimilate(ds, obs, system, parameters={"F": xda.Parameter(1.5)}, until=0.2, seed=0)
    usual, named = (
        xda.impact(run, obs, system, steps=1, prior=ds, target=target) for target in (None, "state")
    )
    pd.testing.assert_frame_equal(usual, named)
    assert (usual["impact"][:40] != 0).all() and usual["impact"][:40].notna().all()


def test_accurate_reports_close_together_do_not_drown_in_the_members_noise():
    rng = np.random.default_rng(0)
    covariance = ring_covariance(60, 6)
    ds = on_ring(draws(rng, covariance, 30))
    (truth,) = draws(rng, covariance, 1)
    sites = np.arange(0, 60, 3)
    obs = reports(truth[sites] + 0.05 * rng.normal(size=20), sites, 0, 0.05)
    run = xda.assimilate(ds, obs, method="enkf", seed=0, qc=False)
    options = {"steps": 1, "truth": on_ring(truth, 1)}
    with pytest.raises(ValueError, match=r"too few .* pass prior="):
        xda.impact(run, obs, carried(ds, 0), **options)
    table = xda.impact(run, obs, carried(ds, 0), prior=ds, **options)
    before = ds.t.mean("member").values
    weights = gain(covariance, sites, 0.05**2 * np.eye(20))
    expected = table["background_departure"] * (weights.T @ (before - truth)) / 60
    assert np.corrcoef(table["impact"], expected)[0, 1] > 0.8


@pytest.fixture(scope="module")
def weather():
    """Temperature on two levels and pressure, which drift east past an island of NaN."""
    coords = {"lat": np.arange(30, 61, 3), "lon": np.arange(0, 360, 6)}
    coords["level"] = "level", [850, 300], {"units": "hPa"}
    t = ("level", "lat", "lon"), np.full((2, 11, 60), 270.0), {"units": "K"}
    msl = ("lat", "lon"), np.full((11, 60), 1e5), {"units": "Pa"}
    state = xr.Dataset({"t": t, "msl": msl}, coords | {"time": np.datetime64("2020-01-01", "ns")})
    drawn = xda.ensemble(state, 21, spread={"t": 2, "msl": 300}, length="900 km", seed=0)
    drawn = drawn.where(drawn.lat != 60)
    ds = drawn.isel(member=slice(20))
    model = xda.models.from_function(lambda ds: ds.roll(lon=1), ds, "6h")
    truth = xda.forecast(drawn.isel(member=[20]), model, steps=4).isel(member=0, drop=True)
    truth = truth.xda.drop_diagnostics()
    lon = np.arange(0, 360, 30)
    seen = truth.isel(time=slice(3))
    stations = xda.operators.Stations(lon, 40 + lon % 13, level="850 hPa")
    values = stations.observe(seen, {"t": 1, "msl": 150}, seed=0).values
    obs = xda.Observations(values, error={"t": 1, "msl": 150})
    return ds, obs, model, truth, xda.assimilate(ds, obs, model, seed=0)


def test_variables_count_by_their_own_errors_unless_they_are_weighed(weather):
    ds, obs, model, truth, run = weather

    def impacts(target, truth=truth):
        return xda.impact(run, obs, model, steps=1, truth=truth, target=target, prior=ds)

    t = impacts("t")["impact"]
    msl = impacts("msl")["impact"]
    weighed = impacts({"t": 2, "msl": 1e-4})["impact"]
    np.testing.assert_allclose(weighed, 2 * t + 1e-4 * msl, atol=1e-7)
    starts = [ds, run.isel(time=0), run.isel(time=1)]
    without = [xda.forecast(start, model, steps=2).isel(time=-1) for start in starts]
    squares = sum(forecast.xda.skill(truth, dim=...) ** 2 for forecast in without) / 3
    table = impacts(None)
    expected = (t / float(squares.t) + msl / float(squares.msl)) / 2
    np.testing.assert_allclose(table["impact"], expected, atol=1e-7)
    assert table.attrs["impact_units"] == "1"

    other = truth.assign(msl=(truth.msl / 100).assign_attrs(units="hPa")).sortby("lat", False)
    np.testing.assert_allclose(impacts(lambda ds: ds.msl, other)["impact"], msl, atol=0.01)
    ax = xda.plot.impact_map(table)
    totals = table.groupby("lon")["impact"].sum()
    np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(totals))


def test_stations_and_gridded_reports_are_ranked_and_mapped_together(weather):
    ds, _, _, truth, _ = weather
    now = truth.isel(time=0).assign_coords(time=ds.time)
    stations = pd.DataFrame({"id": [7149, 7150], "longitude": [10, 100], "latitude": 45})
    stations = stations.assign(time=ds.time.values, msl=1e5)
    obs = [
        xda.read_observations(stations, units={"msl": "Pa"}, error=100),
        xda.Observations(now[["msl"]].sel(lon=[180, 240], lat=[42]), error=100),
    ]
    table = xda.assimilate(ds, obs, seed=0).xda.influence(obs)
    labels = {label.get_text() for label in xda.plot.ranking(table).get_yticklabels()}
    assert labels == {"7149", "7150", "42, 180", "42, 240"}
    drawn = xda.plot.impact_map(table).collections[0].get_offsets()
    assert sorted(drawn[:, 0]) == [10, 100, 180, 240]


def test_only_reports_near_a_region_have_an_impact_on_it(weather):
    ds, obs, model, truth, run = weather
    region = abs(ds.lon - 180) < 15
    table = xda.impact(run, obs, model, steps=1, truth=truth, target={"t": region}, prior=ds)
    sizes = table["impact"].abs().groupby(table["lon"]).sum()
    assert sizes[[150, 180, 210]].sum() > 0.8 * sizes.sum()
    second = table["analysis_time"] == run.time.values[1]
    errors = [
        xda.forecast(run.isel(time=k), model, steps=2 - k).isel(time=-1).sel(lon=region)
        for k in (0, 1)
    ]
    without, after = (float(forecast.xda.skill(truth, dim=...).t) ** 2 for forecast in errors)
    assert table["impact"][second].sum() == pytest.approx(after - without, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 3}, ValueError, "no analysis to verify .* pass truth="),
        ({"target": "q"}, ValueError, "target names 'q'"),
        ({"target": 3}, TypeError, "target must be"),
        ({"target": {"t": -1}}, ValueError, "not negative"),
        ({"target": lambda ds: ds.t.mean()}, ValueError, "must keep 'member'"),
        ({"step": 1}, TypeError, "no argument 'step'"),
    ],
)
def test_bad_arguments_are_named(weather, options, error, message):
    ds, obs, model, _, run = weather
    with pytest.raises(error, match=message):
        xda.impact(run, obs, model, prior=ds, **{"steps": 1} | options)


def test_what_does_not_belong_to_the_run_is_refused(weather):
    ds, obs, model, truth, run = weather
    with pytest.raises(ValueError, match="needs a model"):
        xda.impact(run, obs, steps=1)
    with pytest.raises(ValueError, match="another step"):
        xda.impact(run, obs, xda.models.from_function(lambda ds: ds, ds, "3h"), steps=1)
    with pytest.raises(ValueError, match="none of the forecasts' times"):
        xda.impact(run, obs, model, steps=1, truth=truth.isel(time=[0]))
    with pytest.raises(ValueError, match="truth lacks 'msl'"):
        xda.impact(run, obs, model, steps=1, truth=truth[["t"]], target=["t", "msl"])
    with pytest.raises(TypeError, match="truth must be a Dataset"):
        xda.impact(run, obs, model, steps=1, truth=obs)
    with pytest.raises(ValueError, match="prior must be the ensemble"):
        xda.impact(run, obs, model, steps=1, prior=run.isel(time=-1))
    smoothed = xda.assimilate(ds, obs, model, method=xda.filters.LETKF(lag=1), seed=0)
    with pytest.raises(ValueError, match="without lag="):
        xda.impact(smoothed, obs, model, steps=1)


def test_memory_does_not_grow_as_reports_times_state():
    rng = np.random.default_rng(0)
    ds = on_ring(rng.normal(size=(8, 40_000)))
    sites = np.arange(0, 40_000, 10)
    obs = reports(rng.normal(size=len(sites)), sites, 0, 1)
    run = xda.assimilate(ds, obs, method=xda.filters.LETKF(3), qc=False, seed=0)
    tracemalloc.start()
    truth = on_ring(np.zeros(40_000), 1)
    table = xda.impact(run, obs, carried(ds, 1), steps=1, truth=truth, prior=ds)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["impact"].notna().all()
    assert peak < 0.1 * 8 * 40_000 * len(sites)
