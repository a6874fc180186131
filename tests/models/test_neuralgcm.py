"""NeuralGCM's own small model, against that package's own calls. It takes a minute to compile."""

from importlib.util import find_spec

import numpy as np
import pytest
import xarray as xr

import xda

SEA = ["sea_surface_temperature", "sea_ice_cover"]


@pytest.mark.skipif(find_spec("neuralgcm") is not None, reason="it is installed")
def test_its_absence_gives_the_pip_command():
    with pytest.raises(ValueError, match="pip install neuralgcm"):
        xda.models.NeuralGCM()


@pytest.fixture(scope="module")
def case():
    neuralgcm = pytest.importorskip("neuralgcm")
    model = xda.models.NeuralGCM(dt="1h")
    era5 = neuralgcm.demo.load_data(model.core.data_coords).isel(time=0)
    start = xda.ensemble(era5.drop_vars(SEA), 1)
    options = {"steps": 1, "seed": 0, "forcings": era5[SEA].drop_vars("time")}
    return model, era5, options, xda.forecast(start, model, **options)


def rms(x):
    return float(np.sqrt((x.sel(level=slice(200, 850)) ** 2).mean()))


@pytest.mark.slow
def test_a_step_is_the_packages_own(case, monkeypatch):
    import jax

    model, era5, options, _ = case
    key = jax.random.PRNGKey(0)
    monkeypatch.setattr(jax.random, "PRNGKey", lambda seed: key)
    ours = xda.forecast(xda.ensemble(era5.drop_vars(SEA), 1), model, **options)
    inputs, forcings = model.core.data_from_xarray(era5)
    state = model.core.advance(model.core.encode(inputs, forcings, key), forcings)
    theirs = model.core.decode(state, forcings)
    for name in ("temperature", "u_component_of_wind", "v_component_of_wind", "geopotential"):
        expected = era5[name].copy(data=theirs[name]).drop_vars("time")
        assert rms(ours[name] - expected) < 0.001 * rms(era5[name] - expected)


@pytest.mark.slow
def test_the_hidden_state_takes_an_increment_and_is_not_begun_afresh(case):
    model, era5, options, first = case
    whole = xda.forecast(xda.ensemble(era5.drop_vars(SEA), 1), model, **options | {"steps": 2})
    second = xda.forecast(first, model, **options)
    xr.testing.assert_equal(second.temperature, whole.temperature.isel(time=[1]))
    with pytest.warns(xda.EnsembleWarning, match="hidden state"):
        afresh = xda.forecast(first.xda.drop_diagnostics(), model, **options)
    assert rms(afresh.temperature - second.temperature) > 0.05

    jet = 2 * np.cos(np.radians(first.latitude)) ** 2
    faster = first.assign(u_component_of_wind=first.u_component_of_wind + jet.astype("f4"))
    change = xda.forecast(faster, model, **options).u_component_of_wind - second.u_component_of_wind
    assert rms(change - jet) < 0.15 * float(np.sqrt((jet**2).mean()))


@pytest.mark.slow
def test_bad_input_is_named(case):
    model, _, options, first = case
    with pytest.raises(ValueError, match="multiple of NeuralGCM's step, 1 h"):
        xda.models.NeuralGCM(model.core, "90 min")
    holes = options["forcings"].where(first.latitude < 80)
    with pytest.raises(ValueError, match="sea_"):
        xda.forecast(first, model, **options | {"forcings": holes})
