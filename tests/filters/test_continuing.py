"""What a run has learnt applies only where it holds, and a given setting always takes effect."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.filters import FAAPF, LETKF

LINE = {"x": np.arange(40.0)}


def analysed(*args, **options):
    return xda.assimilate(*args, seed=0, progress=False, **options)


def noise(dims, coords, *shape, seed=0):
    return xr.Dataset({"u": (dims, np.random.default_rng(seed).normal(size=shape))}, coords)


@pytest.fixture(scope="module")
def understated():
    """A run whose even reports stated a third of their error, and whose odd ones the whole."""
    system = xda.systems.Lorenz96()
    truth = system.simulate(42, seed=1)
    values = truth.isel(time=slice(1, None))
    values = values + np.random.default_rng(1).normal(size=(42, 40))

    def sets(steps, errors):
        return [
            xda.Observations(values.isel(time=steps, x=slice(k, None, 2)), error=error)
            for k, error in enumerate(errors)
            if error
        ]

    ds = xda.ensemble(truth.isel(time=0), 15, spread=0.3, seed=0)
    run = analysed(ds, sets(slice(40), [0.3, 1]), system)
    assert run.xda.plan.learnt.factors == {"state": pytest.approx(1 / 0.3, rel=0.2)}
    return lambda *errors, **options: analysed(run, sets(slice(40, 42), errors), system, **options)


def test_a_factor_follows_the_reports_that_it_was_learnt_for(understated):
    assert (understated(0.3, 1).error_factor_state > 2.5).all()
    assert (understated(None, 1).error_factor_state == 1).all()
    swapped = understated(1, 0.3)
    assert (swapped.error_factor_state == 1).all() and (swapped.error_factor_state_2 > 2.5).all()


def test_fixed_errors_forget_a_learnt_factor(understated):
    options = {"qc": False, "method": LETKF(5, inflation=1.0)}
    run, learning = (understated(0.3, 1, learn_errors=on, **options) for on in (False, True))
    assert run.xda.plan.learnt.names == []
    assert run.state.std("member")[0].mean() < 0.85 * learning.state.std("member")[0].mean()


def test_analyses_in_turn_with_no_forecast_between_equal_one_analysis():
    rng = np.random.default_rng(0)
    ds = xr.Dataset({name: ("member", rng.normal(size=10)) for name in "abcdef"})
    obs = xr.Dataset(dict.fromkeys("abcdef", 1.5))
    joint = analysed(ds, obs, error=1)
    for name in obs:
        ds = analysed(ds, obs[[name]], error=1)
    np.testing.assert_allclose(ds.mean().to_dataarray(), joint.mean().to_dataarray(), atol=1e-5)


@pytest.fixture(scope="module")
def of_history():
    history = noise(("time", "x"), {**LINE, "time": np.arange(200.0)}, 200, 40)
    history = history.rolling(x=25, center=True, min_periods=1).mean()
    return xda.ensemble(history.isel(time=0), 10, history=history, seed=0)


def test_a_given_radius_is_not_exceeded_for_an_ensemble_of_history(of_history):
    prior = of_history.mean("member")
    run = analysed(of_history, (prior + 0.2).isel(x=[20]), error=0.02, method=LETKF(3))
    moved = abs(run.mean("member") - prior).u.squeeze()
    assert moved[20] > 0.15 and moved[26:].max() < 1e-6


def test_a_given_hybrid_takes_effect_on_a_nonlinear_model(of_history):
    model = xda.models.from_function(lambda ds: np.sin(6 * ds), of_history, dt=1)
    obs = np.sin(6 * of_history.isel(member=0, drop=True)).assign_coords(time=1.0)
    runs = [analysed(of_history, obs, model, error=0.3, method=LETKF(4, hybrid=b)) for b in (0, 1)]
    assert runs[1].outer_loops == 0 and abs(runs[0].u - runs[1].u).max() > 0.01
    with pytest.raises(ValueError, match="exclude each other"):
        LETKF(hybrid=0.5, outer_loops=2)


def test_a_given_hybrid_refuses_too_many_reports(of_history, monkeypatch):
    monkeypatch.setattr("xda.filters.kalman._kalman.MOST_HYBRID_REPORTS", 39)
    with pytest.raises(ValueError, match="at most 39 reports"):
        analysed(of_history, of_history.mean("member"), error=1, method=LETKF(hybrid=1))


def test_a_setting_may_be_a_numpy_number():
    ds, method = noise(("member", "x"), LINE, 8, 40), LETKF(inflation=np.float32(1.5))
    assert analysed(ds, ds.mean("member"), error=1, method=method).xda.plan.learnt.inflation == 1.5


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
def test_bad_steps_that_do_not_follow_each_other_never_stop_a_run():
    state = xr.Dataset({"u": ("k", np.zeros(6))}, {"time": 0.0})
    model = xda.models.from_function(lambda ds: ds / 2, state, dt=1, noise=1.0)
    obs = noise(("time", "k"), {"time": np.arange(1.0, 46)}, 45, 6)
    obs.u[1::2] = 1e4
    ds = xda.ensemble(state, 20, spread=1, seed=0)
    assert analysed(ds, obs, model, error=1, method=FAAPF(weights="dirac")).sizes["time"] == 45
