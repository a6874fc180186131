"""A fit that learns the error of a deterministic base."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from xda.models import from_function


def series(count, advance, size=1, seed=0):
    rng = np.random.default_rng(seed)
    x = np.full((count, size), 10.0)
    for k in range(1, count):
        x[k] = advance(x[k - 1], rng.standard_normal(size))
    return xr.Dataset({"x": (("time", "site"), x)}, {"time": np.arange(count)})


def state(value, members):
    return xda.ensemble(xr.Dataset({"x": ("site", [value])}, {"time": 0}), members)


def damped(ds):
    return ds.copy(data={"x": 0.9 * np.asarray(ds.x)})


HISTORY = series(3000, lambda x, noise: 0.9 * x + 1 + 0.5 * noise)
BASE = from_function(damped, HISTORY, 1)


@pytest.fixture(scope="module", params=["linear", "diffusion"])
def model(request):
    return xda.fit(HISTORY, request.param, base=BASE, seed=0, steps=300)


@pytest.mark.slow
def test_the_bias_and_the_error_hold_far_outside_the_history(model):
    x = xda.forecast(state(0.0, 4000), model, steps=1, seed=0).x
    assert float(x.mean()) == pytest.approx(1, abs=0.05)
    assert float(x.std()) == pytest.approx(0.5, abs=0.04)


def test_faapf_gives_the_kalman_answer(model):
    obs = xr.Dataset({"x": ("site", [2.0])}, {"time": 1})
    x = xda.assimilate(state(0.0, 4000), obs, model, error=0.5, seed=0).x
    assert float(x.mean()) == pytest.approx(1.5, abs=0.05)
    assert float(x.std()) == pytest.approx(0.125**0.5, abs=0.03)


def test_a_saved_fit_takes_its_own_base_alone(model, tmp_path):
    model.save(path := tmp_path / "fit.xda")
    runs = [
        xda.forecast(state(9.0, 4), copy, steps=2, seed=0)
        for copy in (model, xda.load_model(path, base=BASE), xda.load_model(path, base=damped))
    ]
    xr.testing.assert_allclose(runs[0], runs[1])
    xr.testing.assert_allclose(runs[0], runs[2])
    with pytest.raises(ValueError, match="fitted to another base"):
        xda.load_model(path, base=lambda ds: 0.8 * ds + 1)
    with pytest.raises(ValueError, match="pass base="):
        xda.load_model(path)
    with pytest.raises(ValueError, match="fitted without a base"):
        xda.load_model("lorenz63", base=BASE)


@pytest.mark.slow
def test_a_wrong_slope_is_corrected():
    model = xda.fit(HISTORY, "linear", base=lambda ds: 0.5 * ds)
    x = xda.forecast(state(12.0, 4000), model, steps=1, seed=0).x
    assert float(x.mean()) == pytest.approx(11.8, abs=0.06)


@pytest.mark.slow
def test_bias_and_spread_depend_on_the_state():
    def truth(x, noise):
        return 0.5 * x + 5 + np.sin(2 * x) + np.where(x > 10, 0.9, 0.3) * noise

    model = xda.fit(series(8000, truth), base=lambda ds: 0.5 * ds + 5, seed=0)
    for start, spread in ((9.3, 0.3), (10.7, 0.9)):
        x = xda.forecast(state(start, 2000), model, steps=1, seed=0).x
        assert float(x.mean()) == pytest.approx(truth(start, 0), abs=0.12)
        assert float(x.std()) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("ancestors", ["kalman", "resample"])
def test_the_base_is_called_once_for_each_member_and_step(ancestors):
    calls = []

    def counted(ds):
        calls.append(ds.sizes["member"])
        return damped(ds)

    model = xda.fit(HISTORY.isel(time=slice(500)), "linear", base=counted)
    assert sum(calls) == 499
    calls.clear()
    start = xda.ensemble(HISTORY.isel(time=0), 2000, spread=1, seed=0)
    obs = xr.Dataset({"x": (("time", "site"), [[11.0], [9.0], [10.5]])}, {"time": [1, 2, 3]})
    method = xda.filters.FAAPF(ancestors=ancestors)
    x = xda.assimilate(start, obs, model, method=method, error=0.5, seed=0).x
    assert sum(calls) == 3 * 2000 + 1  # one member is stepped alone too, to try the base
    mean = 10.0
    variance = 1.0
    for k, y in enumerate(obs.x.values[:, 0]):
        mean = 0.9 * mean + 1
        variance = 0.81 * variance + 0.25
        gain = variance / (variance + 0.25)
        mean = mean + gain * (y - mean)
        variance = (1 - gain) * variance
        assert float(x[k].mean()) == pytest.approx(mean, abs=0.06)
        assert float(x[k].var()) == pytest.approx(variance, rel=0.15)


def test_a_base_may_have_other_labels_units_and_a_shorter_step():
    rng = np.random.default_rng(0)
    t = np.full((400, 3), 280.0)
    for k in range(1, 400):
        t[k] = 273.15 + (t[k - 1] - 273.15) * np.array([0.9, 0.8, 0.7]) ** 2 + 2
        t[k] += 0.1 * rng.standard_normal(3)
    coords = {"time": xr.date_range("2020-01-01", periods=400, freq="12h"), "lat": [0, 1, 2]}
    history = xr.Dataset({"t": (("time", "lat"), t, {"units": "K"})}, coords)
    rates = xr.DataArray([0.7, 0.8, 0.9], {"lat": [2, 1, 0]})
    template = rates.assign_attrs(units="degC").to_dataset(name="t")
    model = xda.fit(history, "linear", base=from_function(lambda ds: ds * rates, template, "6h"))
    start = history.isel(time=-1).copy(data={"t": np.array([284.15, 279.15, 277.15])})
    found = xda.forecast(xda.ensemble(start, 200), model, steps=1, seed=0).t.mean("member")
    np.testing.assert_allclose(found[0], 275.15 + np.array([8.91, 3.84, 1.96]), atol=0.1)


@pytest.mark.slow
def test_a_base_that_blows_up_is_noticed():
    def fragile(ds):
        return damped(ds).where(ds.x < 13)

    with pytest.warns(xda.XdaWarning, match="NaN or infinity in .* which the fit leaves out"):
        model = xda.fit(HISTORY, "linear", base=fragile)
    start = state(10.0, 8)
    start["x"][0] = 20
    with pytest.warns(xda.EnsembleWarning):
        assert xda.forecast(start, model, steps=1, seed=0).n_replaced.item() == 1
    with pytest.raises(ValueError, match="check its units"):
        xda.fit(HISTORY, "linear", base=lambda ds: ds * np.nan)


def test_a_base_that_does_not_suit_is_refused():
    with pytest.raises(ValueError, match="does not predict 'y'"):
        xda.fit(HISTORY.assign(y=HISTORY.x), "linear", base=BASE)
    with pytest.raises(ValueError, match=r"step is 1, and the base's is 0\.3"):
        xda.fit(HISTORY, "linear", base=from_function(damped, HISTORY, 0.3))
    with pytest.raises(TypeError, match="a model or a function"):
        xda.fit(HISTORY, "linear", base=3)


def test_the_sample_of_format_2_opens():
    """It was fitted to x′ = 0.9 x + heat + 0.5 ε, and to rain of 1.5 mm, 70% dry."""
    path = Path(__file__).parents[1] / "released" / "model-2-linear.safetensors"
    model = xda.load_model(path, base=lambda ds: ds.assign(x=0.9 * ds.x))
    start = xda.ensemble(xr.Dataset({"x": 2.0, "tp": 0.0}, {"time": 0}), 4000)
    run = xda.forecast(start, model, steps=1, forcings={"heat": 1}, seed=0)
    found = run.x.mean(), run.x.std(), run.tp.mean() / 1.5, (run.tp == 0).mean()
    np.testing.assert_allclose(found, [2.8, 0.5, 1, 0.7], atol=0.1)
