"""Parameters and biases, against the Kalman filter on the augmented state and against twins."""

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, flat

import xda

STATE = xr.Dataset({"t": 0.0, "rate": 1.0}, {"time": 0})
VALUES = np.array([2.1, 3.2, 3.4, 3.9, 3.8])
OBS = xr.Dataset({"t": ("time", VALUES)}, {"time": np.arange(1, 6)})
GUESS = {"rate": xda.Parameter(1)}


def heated(ds):
    return (0.5 * ds.t + ds.rate).rename("t")


def kalman(noise, drift):
    """The mean and standard deviation of the rate after all reports."""
    mean, covariance = np.array([0, 1.0]), np.diag([0, 1.0])
    step = np.array([[0.5, 1], [0, 1]])
    for value in VALUES:
        mean = step @ mean
        covariance = step @ covariance @ step.T + np.diag([noise**2, 0])
        gain = covariance[0] / (covariance[0, 0] + 0.5**2)
        mean = mean + gain * (value - mean[0])
        covariance = covariance - np.outer(gain, covariance[0]) + np.diag([0, drift**2])
    return mean[1], covariance[1, 1] ** 0.5


def estimate(members=400, noise=0.2, parameters=GUESS, obs=OBS, **options):
    model = xda.models.from_function(heated, STATE, 1, noise=noise)
    ds = xda.ensemble(STATE, members, static="rate")
    options = {"error": 0.5, "seed": 0, "parameters": parameters} | options
    return xda.assimilate(ds, obs, model, **options)


@pytest.mark.parametrize("method", ["faapf", "letkf", "enkf", "bpf"])
def test_a_parameter_is_the_kalman_filters(method):
    rate = estimate(method=method).rate
    mean, std = kalman(0.2, 0)
    assert rate.dims == ("time", "member")
    assert float(rate[-1].mean()) == pytest.approx(mean, abs=0.06)
    assert float(rate[-1].std()) == pytest.approx(std, rel=0.25)


def test_a_parameter_keeps_its_bounds_and_drifts_where_nothing_is_observed():
    bounded = estimate(40, parameters={"rate": xda.Parameter(1, bounds=(0, 1.5))})
    assert bounded.rate.min() >= 0 and bounded.rate.max() <= 1.5
    drifting = estimate(40, parameters={"rate": xda.Parameter(1, drift=0.1)}, until=9)
    np.testing.assert_allclose(drifting.rate.var("member", ddof=1).diff("time")[-4:], 0.01)


def test_a_result_hands_its_parameters_on(tmp_path):
    whole = estimate(20)
    model = xda.models.from_function(heated, STATE, 1, noise=0.2)
    estimate(20, until=2).to_netcdf(tmp_path / "first.nc")
    continued = xda.assimilate(tmp_path / "first.nc", OBS, model, error=0.5, seed=0)
    np.testing.assert_allclose(continued.rate, whole.rate[2:])
    last = whole.isel(time=-1)
    ahead = xda.forecast(last, xda.models.from_function(heated, STATE, 1), steps=1).isel(time=0)
    np.testing.assert_allclose(ahead.t, 0.5 * last.t + last.rate)

    estimate(20, obs=OBS.drop_sel(time=2), store=tmp_path / "run.zarr")
    stored = estimate(20, obs=OBS.sel(time=[2]), store=tmp_path / "run.zarr")
    np.testing.assert_array_equal(stored.rate, whole.rate)


def test_a_class_reads_a_parameter_among_its_forcings():
    class Heated(xda.models.Model):
        def step(self, past, context):
            return 0.5 * past[:, -1] + context.forcings["rate"][:, None]

    ds = xda.ensemble(STATE, 200, static="rate")
    options = {"error": 0.5, "parameters": GUESS, "seed": 0}
    rate = xda.assimilate(ds, OBS, Heated(STATE, 1, forcings="rate"), **options).rate
    assert float(rate[-1].mean()) == pytest.approx(kalman(0, 0)[0], abs=0.06)
    with pytest.raises(ValueError, match="does not read 'rate' member by member"):
        xda.assimilate(ds, OBS, Heated(STATE, 1, static="rate"), **options)


def test_a_field_and_a_number_with_units_are_estimated_together():
    state = flat(t2m=(280, "K")).isel(member=0, drop=True)
    state = state.assign(heating=(0 * state.t2m).assign_attrs(units="K"))
    state["cooling"] = xr.DataArray(0.0, attrs={"units": "K"})

    def step(ds):
        return ds.assign(t2m=280 + 0.5 * (ds.t2m - 280) + ds.heating - ds.cooling)

    model = xda.models.from_function(step, state, "6h", static=["heating", "cooling"])
    true = state.assign(heating=state.heating + 0.5 * (state.lon - state.lon.mean()))
    true["cooling"] = state.cooling.copy(data=1.0)
    truth = xda.forecast(xda.ensemble(true, 1, ["heating", "cooling"]), model, steps=12)
    obs = xda.Observations(truth[["t2m"]].xda.drop_diagnostics(), error=0.1)
    guesses = {"heating": xda.Parameter("0.5 K"), "cooling": xda.Parameter("1000 mK")}
    ds = xda.ensemble(state, 30, ["heating", "cooling"])
    found = xda.assimilate(ds, obs, model, parameters=guesses, seed=0).isel(time=-1).mean("member")
    assert found.time == T0 + 72 * HOUR
    np.testing.assert_allclose(found.heating - found.cooling, true.heating - 1, atol=0.1)


def test_spread_gives_members_to_a_variable_without_a_time():
    state = xr.Dataset({"t": ("time", [1.0, 2]), "F": 6}, {"time": [0, 1]})
    ds = xda.ensemble(state, 500, spread={"F": 1.5}, seed=0)
    assert ds.F.dims == ("member",) and float(ds.F.std()) == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"F": xda.Parameter(1)}}, "names 'F'.*add a first guess"),
        ({"parameters": {"rate": 1.5}}, "xda.Parameter"),
        ({"parameters": {"rate": xda.Parameter(0)}}, "above zero"),
        ({"parameters": {"rate": xda.Parameter(1, drift=-1)}}, "drift.*not negative"),
        ({"biases": {"u": xda.Bias(1)}}, "biases names 'u'"),
        ({"biases": {"t": 1}}, "xda.Bias"),
        ({"biases": {"t": xda.Bias(1)}}, "no label 'station'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(4, **options)


def lorenz(seed, steps):
    truth = xda.systems.Lorenz96().simulate(steps, seed=seed)
    obs = xda.operators.Subsample(x=1).observe(truth.isel(time=slice(1, None)), 1, seed)
    return xda.ensemble(truth.isel(time=0), 20, spread=1, seed=seed), obs


@pytest.mark.slow
def test_a_forcing_begun_at_6_reaches_8():
    ds, obs = lorenz(0, 250)
    options = {"parameters": {"F": xda.Parameter(1.5)}, "seed": 0}
    last = xda.assimilate(ds.assign(F=6), obs, xda.systems.Lorenz96(), **options).F[-1]
    assert abs(last.mean() - 8) < min(0.1, 3 * last.std())
    assert last.std() < 0.1


def test_a_bias_is_the_mean_departure_where_the_state_is_known():
    """The closed form: n reports of variance R leave 1 / v = 1 / v₀ + n / R."""
    state = xr.full_like(flat(t2m=(280, "K")).isel(member=0, drop=True), 280)
    times = T0 + 6 * HOUR * np.arange(1, 9)
    errors = np.random.default_rng(0).normal(size=(8, 2)) + np.array([2, 0])
    places = {"lon": ("station", [0.5, 1.5]), "lat": ("station", [41, 41]), "station": ["A", "B"]}
    obs = xr.Dataset({"t2m": (("time", "station"), 7 + errors, {"units": "degC"})}, places)
    obs = obs.assign_coords(time=times)
    model = xda.models.from_function(lambda ds: ds, state, "6h", noise=1e-6)
    options = {"error": 1, "learn_errors": False, "seed": 0}
    ds = xda.ensemble(state, 4)
    run = xda.assimilate(ds, obs, model, biases={"t2m": xda.Bias("0.5 K")}, **options)
    table = run.xda.biases
    assert table.label.tolist() == ["A", "B"]
    np.testing.assert_allclose(table.spread, 12**-0.5, rtol=1e-3)
    np.testing.assert_allclose(table.bias, (errors + 0.15).sum(0) / 12, atol=1e-3)


@pytest.mark.slow
def test_a_planted_bias_is_found_and_no_longer_harms():
    ds, obs = lorenz(1, 200)
    planted = 2.0 * (obs.values.x == 7) - 1.0 * (obs.values.x == 25)
    obs = xda.Observations(obs.values + planted, obs.operator, error=1)
    system = xda.systems.Lorenz96()
    run = xda.assimilate(ds, obs, system, biases={"state": xda.Bias(1, by="x")}, seed=0)
    table = run.xda.biases.astype({"label": int}).sort_values("label")
    errors = (table.bias - planted.values) / table.spread
    assert np.abs(table.bias - planted.values).max() < 0.3 and 0.6 < errors.std() < 1.5
    truth = system.simulate(200, seed=1)
    skills = [
        r[["state"]].xda.skill(truth).state[100:].mean()
        for r in (run, xda.assimilate(ds, obs, system, seed=0))
    ]
    assert skills[0] < 0.9 * skills[1]
