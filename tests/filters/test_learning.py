"""Settings that are learnt from the reports, against published figures and known answers."""

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, Linear, globe, late, moment_errors, reports, scalar, still, twin
from scipy import stats

import xda
from xda.filters import FAAPF, LETKF, EnKF
from xda.filters.learning._departures import Blocks, Groups, Weights
from xda.operators import Stations, Subsample
from xda.systems import Lorenz96


def test_the_likelihood_is_the_gaussian_density():
    rng, ring = np.random.default_rng(0), Lorenz96().template
    space = xda.cf.Space(ring, xda.cf.find_grid(ring))
    where = xda.cf.Locations(np.array([[0.0], [1], [39], [20], [21]]), np.full(5, np.nan))
    groups, roots = Groups([np.arange(3), np.arange(3, 5)], where, space), rng.normal(size=(4, 5))
    d = rng.normal(size=5)
    blocks = Blocks(groups, groups.pick(d), groups.covariance(roots), None, None, 1.0)
    weights = Weights(radius=2.0, vertical=1.0, ensemble=1.5)
    chords = 40 / np.pi * np.sin(np.pi * (where.points - where.points.T) / 40)
    s = 1.5 * roots.T @ roots * np.exp(-(chords**2) / 8) + np.eye(5)
    parts = slice(3), slice(3, 5)
    expected = sum(stats.multivariate_normal.logpdf(d[k], cov=s[k, k]) for k in parts)
    found = blocks.log_likelihood((blocks.forecast(weights) + blocks.rest(weights))[None])[0]
    assert found == pytest.approx(expected + 2.5 * np.log(2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "method", "published"), [(7, None, 0.22), (24, None, 0.18), (24, "enkf", 0.25)]
)
def test_no_settings_do_as_well_as_the_published_ones(members, method, published):
    ds, obs, system, truth = twin(800, members)
    rmse, ssr = late(xda.assimilate(ds, obs, system, method=method, seed=0), truth)
    assert rmse < 1.15 * published
    assert 0.8 < ssr < 1.25


@pytest.mark.parametrize("stated", [0.5, 2.0])
def test_a_wrong_error_is_found_but_only_after_many_steps(stated):
    ds, obs, system, truth = twin(200)
    run = xda.assimilate(ds, obs, system, error=stated, seed=0)
    assert (run.error_factor_state[:8] == 1).all()
    assert stated * float(run.error_factor_state[-1]) == pytest.approx(1, abs=0.1)
    assert late(run, truth)[0] < 0.32


def test_a_keyword_holds_the_errors_and_a_given_setting_is_kept():
    ds, obs, system, _ = twin(40)
    options = {"method": LETKF(5, inflation=1.03), "error": 3, "learn_errors": False}
    run = xda.assimilate(ds, obs, system, seed=0, **options)
    assert (run.radius == 5).all() and (run.inflation == 1.03).all()
    assert not run.xda.plan.learnt.factors


def test_a_models_error_is_not_blamed_on_the_reports():
    ds, obs, _, truth = twin(250, 16, Lorenz96(dt=0.1), stride=2, error=0.7)
    run = xda.assimilate(ds, obs, Lorenz96(dt=0.1, forcing=7), seed=0)
    assert float(run.error_factor_state[-1]) == 1
    assert late(run, truth)[0] < 0.65


def test_stations_with_biases_of_their_own_get_a_larger_error():
    system = Linear(40, stride=1)
    system.A *= 0.3
    biased = system.observe(60).values + np.resize([1.5, -1.5], 40)
    run = xda.assimilate(system.start(100), biased, system.function(), error=0.5, seed=0)
    # Both errors are white here, so some of the bias may as well be the forecast's.
    assert 1 < 0.5 * float(run.error_factor_a[-1]) < 1.1 * np.hypot(0.5, 1.5)


def test_errors_that_are_held_far_too_large_do_not_switch_the_inflation_off():
    ds, obs, system, truth = twin(300, 16)
    run = xda.assimilate(ds, obs, system, error=3, learn_errors=False, seed=0)
    assert late(run, truth)[0] < 0.7


@pytest.mark.parametrize("method", ["faapf", "letkf", "enkf"])
def test_learning_leaves_the_kalman_filter_alone(method):
    system = Linear(8, stride=1)
    obs = system.observe(60)
    run = xda.assimilate(system.start(500), obs, system.function(), method=method, seed=0)
    assert max(moment_errors(run, *system.kalman(obs))) < (5 if method == "faapf" else 1.8)
    assert (run.error_factor_a == 1).all()


@pytest.mark.parametrize("noise", [None, 0.01])
def test_an_ensemble_that_has_lost_the_truth_finds_it_again(noise):
    _, obs, _, truth = twin(120)
    elsewhere = twin(1, seed=9)[0]
    run = xda.assimilate(elsewhere, obs, Lorenz96(noise=noise), seed=0)
    assert float(run.xda.skill(truth).state[0]) > 3
    assert late(run, truth)[0] < 0.45
    assert float(run.error_factor_state[-1]) == 1


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@pytest.mark.parametrize("store", [None, "run.zarr"])
def test_one_that_cannot_stops_and_keeps_its_steps(store, tmp_path):
    _, obs, system, _ = twin(60, error=0.1)
    alike = xda.ensemble(system.simulate(0, seed=9).isel(time=0), 5)
    with pytest.raises(
        xda.DivergenceError, match=r"lost the truth.*differ from each other"
    ) as stop:
        xda.assimilate(alike, obs, system, seed=0, store=store and tmp_path / store)
    free = xda.forecast(alike, system, steps=20)
    np.testing.assert_allclose(stop.value.result.state, free.state)


def test_a_given_inflation_that_loses_the_truth_is_only_a_warning():
    _, obs, system, _ = twin(30, error=0.1)
    elsewhere = twin(1, seed=9)[0]
    with pytest.warns(xda.XdaWarning) as caught:
        xda.assimilate(elsewhere, obs, system, method=LETKF(np.inf, inflation=0.5), seed=0)
    assert any("lost the truth" in str(own.message) for own in caught)


def test_the_inflation_is_larger_where_the_model_is_wrong():
    system = Lorenz96(80)
    ds, obs, _, truth = twin(250, 16, system)
    wrong = xda.systems.Lorenz96(80)
    wrong._forcing = np.where(np.arange(80) < 40, 8.0, 5.0)
    run = xda.assimilate(ds, obs, wrong, seed=0).isel(time=slice(125, None))
    right, off = (run.state.sel(x=slice(k + 10, k + 30)).xda for k in (0, 40))
    assert off.spread(dim=...) > 1.3 * right.spread(dim=...)
    assert right.skill(truth, dim=...) < 0.33


@pytest.mark.parametrize(("length", "wider"), [(0.1, False), (10.0, True)])
def test_the_vertical_radius_follows_the_depth_of_the_errors(length, wider):
    state = globe(1, step=30).isel(member=0).expand_dims(level=np.geomspace(1000, 50, 12))
    state = state.expand_dims(time=T0 + HOUR * np.arange(4))
    options = {"spread": 2, "length": "1000 km", "vertical": length}
    draws = [xda.ensemble(state.isel(time=[k]), 11, seed=k, **options) for k in range(4)]
    members = xr.concat(draws, "time")
    obs = Subsample(lat=2, lon=2).observe(members.isel(member=0, drop=True), 0.3, 0)
    run = xda.assimilate(members.isel(member=slice(1, None)), obs)
    found = float(run.vertical_radius[-1])
    assert found > 2 if wider else found < 0.7


def smooth_history(count, seed):
    state = xr.Dataset({"a": ("x", np.zeros(200))}, {"x": ("x", np.arange(200.0), {"modulo": 200})})
    draws = xda.ensemble(state, count, spread=1, length=4, seed=seed)
    return state, draws.rename(member="time").assign_coords(time=np.arange(count) * 1.0)


@pytest.mark.parametrize("method", [LETKF(), EnKF(hybrid=1, radius=200)])
def test_a_few_members_of_a_history_do_as_well_as_optimal_interpolation(method, tmp_path):
    (state, history), truth = (
        smooth_history(600, 0),
        smooth_history(2, 1)[1].isel(time=0, drop=True),
    )
    obs = Subsample(x=4).observe(truth, 0.3, 0)
    gaps = (np.arange(200)[:, None] - np.arange(0, 200, 4) + 100) % 200 - 100
    b = np.exp(-(gaps**2) / 32)
    exact = b @ np.linalg.solve(b[::4] + 0.09 * np.eye(50), obs.values.a.values)
    xda.ensemble(state, 8, history=history, seed=0).to_netcdf(tmp_path / "members.nc")
    ds = xr.load_dataset(tmp_path / "members.nc")
    found, alone = (
        xda.assimilate(own, obs, method=filter_, seed=0).a.mean("member")
        for own, filter_ in ((ds, method), (ds.drop_attrs(deep=False), LETKF()))
    )
    assert (found - exact).std() < min(0.05, 0.7 * (alone - exact).std())


def test_a_history_follows_its_ensemble_into_other_units_and_a_smaller_domain():
    state, history = smooth_history(300, 0)
    for own in (state, history):
        own.a.attrs["units"] = "m"
    ds, obs = (
        xda.ensemble(state, 8, history=history, seed=0),
        history.isel(time=0, x=[50, 60], drop=True),
    )
    part = ds.isel(x=slice(120))
    part["x"].attrs = {}
    scaled = part.assign(a=(100 * part.a).assign_attrs(units="cm"))
    options = {"error": "0.3 m", "method": LETKF(30, hybrid=1)}
    whole, small = (xda.assimilate(own, obs, **options).a.mean("member") for own in (ds, scaled))
    np.testing.assert_allclose(small[30:80] / 100, whole[30:80], atol=0.02)


def test_a_fitted_error_that_is_too_small_grows():
    _, history = smooth_history(400, 0)
    model, wild = xda.fit(history, "linear"), 2 * smooth_history(31, 1)[1]
    obs = Subsample(x=2).observe(wild.isel(time=slice(1, None)), 0.3, 0)
    run = xda.assimilate(xda.ensemble(wild.isel(time=0), 16), obs, model, seed=0)
    assert float(run.model_error[-1]) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("method", [LETKF, EnKF, FAAPF])
def test_a_longer_lag_is_never_worse(method):
    ds, obs, system, truth = twin(60, 12, Lorenz96(dt=0.1, noise=0.2), stride=2)
    runs = [xda.assimilate(ds, obs, system, method=method(lag=k), seed=0) for k in (0, 1, 4, 30)]
    errors = [float(run.xda.skill(truth, dim=...).state) for run in runs]
    assert errors[-1] < 0.97 * errors[0]
    assert (np.diff(errors) < 0.01 * errors[0]).all()
    np.testing.assert_allclose(runs[0].state[-1], runs[-1].state[-1], atol=1e-3)


def test_very_precise_and_repeated_reports_can_be_learnt_from():
    ds = globe(10)
    lon, lat = np.tile(np.arange(0.0, 200, 20), 2), np.zeros(20)
    values = Stations(lon, lat)(ds.isel(member=0)).t.values
    run = xda.assimilate(ds, reports(lon, lat, values), error=1e-7, qc=False)
    assert np.isfinite(run.t).all()


def test_a_single_analysis_is_not_inflated():
    run = xda.assimilate(scalar(5), xr.Dataset({"a": 4.0}), error=1)
    assert float(run.a.mean()) == pytest.approx(2)
    cycled = xda.assimilate(
        scalar(5), xr.Dataset({"a": 4.0}, {"time": 1.0}), still(scalar(5), 1), error=1
    )
    assert float(cycled.a.mean()) == pytest.approx(2)
