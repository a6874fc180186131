"""The damping of a fitted mean, against the variances of processes that are known."""

import numpy as np
import pytest
import scipy.signal
import torch
import xarray as xr

import xda
from xda.emulators.networks._damping import fit_damping

SHAPE = (3, 6, 16)
LONG = 3  # the latter is the highest wavenumber that carries weather


def split(x):
    """The long waves of fields, and the rest."""
    long = np.fft.irfft(np.fft.rfft(x)[..., : LONG + 1], SHAPE[-1])
    return long, x - long


def pairs(count, seed, short=0.01, skill=0.9):
    """Forecasts that explain a share of the long waves' variance, and invent short waves."""
    known, unknown, invented = np.random.default_rng(seed).normal(size=(3, count, *SHAPE))
    forecasts = skill**0.5 * split(known)[0]
    states = forecasts + (1 - skill) ** 0.5 * split(unknown)[0] + short * split(unknown)[1]
    return torch.tensor(states).float(), torch.tensor(forecasts + 0.1 * split(invented)[1]).float()


@pytest.mark.parametrize("widening", [1, 1.5])
def test_damped_forecasts_and_widened_noise_keep_the_climate_s_variance(widening):
    states, forecasts = pairs(500, 2)
    damping, divisors = fit_damping(pairs(2000, 0), pairs(100, 1), [3], widening)
    damping.values /= divisors
    long, short = split(damping.project(forecasts).numpy())
    noise = widening**2 * split((states - forecasts).numpy())[0].var()
    assert long.var() + noise == pytest.approx(split(states.numpy())[0].var(), rel=0.03)
    assert short.std() < 1e-3


def test_a_history_that_fills_its_grid_is_not_damped():
    def full(seed):
        forecasts, errors = torch.randn(2, 300, *SHAPE, generator=torch.manual_seed(seed))
        return 0.8 * forecasts + errors, forecasts

    assert fit_damping(full(0), full(1), [3], 1) is None


@pytest.mark.slow
def test_a_fit_forgets_waves_that_its_history_lacks_also_from_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("xda.emulators.networks._emulator._COVARIANCE_VALUES", 1000)
    white = np.random.default_rng(0).normal(size=(600, *SHAPE))
    values = scipy.signal.lfilter([1], [1, -0.9], split(white)[0], axis=0) + 0.01 * split(white)[1]
    coords = {"time": np.arange(600), "level": np.arange(3), "lat": np.arange(-75, 76, 30)}
    history = xr.DataArray(values, coords | {"lon": np.arange(16) * 22.5}).to_dataset(name="t")
    options = {"steps": 2, "mean_steps": 2, "width": 8, "seed": 0, "progress": False}
    xda.fit(history, **options).save(tmp_path / "model")
    start = xda.ensemble(history.isel(time=-1) + split(white[0])[1], 200)
    run = xda.forecast(start, xda.load_model(tmp_path / "model"), steps=1, seed=0)
    long, short = split(run.t.mean("member").values[0])
    assert np.std(long - 0.9 * split(values[-1])[0]) < 0.1
    assert short.std() < 0.02  # of 0.75, which persistence would keep
