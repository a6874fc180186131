"""A wrongly declared network is named by check_model, and refused by a run that can tell."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.models import from_denoiser, from_function
from xda.testing import check_model

MEAN, SCALE, MEMORY = 280.0, 5.0, 0.98
NOISE = (1 - MEMORY**2) ** 0.5
CHANGE = SCALE * (2 - 2 * MEMORY) ** 0.5


def history(steps=400, size=24, seed=0):
    """Red noise at each site, with that mean and scale."""
    x = np.random.default_rng(seed).normal(size=(steps, size))
    for k in range(1, steps):
        x[k] = MEMORY * x[k - 1] + NOISE * x[k]
    labels = {"time": np.arange(steps, dtype=float), "site": np.arange(size)}
    return xr.Dataset({"t": (("time", "site"), MEAN + SCALE * x)}, labels)


HISTORY = history()


def straight(t):
    return 1 - t, t


def model(truly, **declared):
    """The exact network for how it `truly` was trained, with some of that wrongly `declared`."""
    truly = {"mean": MEAN, "scale": SCALE, "residual": False, "predicts": "clean"} | truly
    residual = truly["residual"]
    unit = SCALE / (SCALE if isinstance(residual, bool) else residual)

    def network(x, t, previous):
        alpha, sigma = straight(t[:, None])
        mean = unit * (MEMORY - bool(residual)) * previous
        weights = (x - alpha * mean) / ((alpha * unit * NOISE) ** 2 + sigma**2)
        z = mean + alpha * (unit * NOISE) ** 2 * weights
        e = sigma * weights
        return {"clean": z, "noise": e, "v": alpha * e - sigma * z, "flow": e - z}[
            truly["predicts"]
        ]

    return from_denoiser(network, HISTORY, 1, **truly | {"schedule": straight} | declared)


RIGHT = [{}, {"residual": True}, {"residual": CHANGE, "predicts": "flow"}, {"predicts": "v"}]


@pytest.mark.parametrize("truly", RIGHT)
def test_a_right_declaration_passes_and_runs(truly):
    check_model(model(truly), HISTORY, starts=6)
    assert run(model(truly)).xda.skill(HISTORY, dim=...).t < 0.6


@pytest.mark.parametrize(
    ("truly", "declared", "message"),
    [
        ({"residual": True}, {"residual": False}, "agrees with residual=True"),
        ({}, {"residual": True}, "agrees with residual=False"),
        ({"residual": CHANGE}, {"residual": True}, r"agrees with residual=\{'t': [01]\."),
        ({}, {"scale": 1}, r"times its spread.*agrees with .*scale=\{'t': [45]"),
        ({}, {"scale": 50}, "too large a scale"),
        ({}, {"mean": 0}, r"wrong mean.*agrees with mean=\{'t': 2[78]"),
        ({"predicts": "v"}, {"predicts": "clean"}, "agrees with predicts='v'"),
        ({"predicts": "flow"}, {"predicts": "noise"}, "agrees with predicts='flow'"),
        ({"predicts": "noise"}, {"predicts": "clean"}, "pass predicts='noise'"),
        ({"predicts": "flow"}, {"schedule": lambda t: (t, 1 - t)}, "time"),
    ],
)
def test_the_check_names_a_wrong_declaration(truly, declared, message):
    with pytest.raises(AssertionError, match=message):
        check_model(model(truly, **declared), HISTORY, starts=4)


def test_the_check_serves_any_model_and_a_history_of_shorter_steps():
    def decay(ds):
        return MEAN + MEMORY**2 * (ds - MEAN)

    check_model(from_function(decay, HISTORY, 2), HISTORY)
    check_model(from_function(decay, HISTORY, 2, noise=2**0.5), HISTORY)
    with pytest.raises(AssertionError, match=r"in 't', its error is .* times its spread"):
        check_model(from_function(decay, HISTORY, 2, noise=0.1), HISTORY)
    with pytest.raises(ValueError, match="holds 0 steps as long as the model's"):
        check_model(from_function(decay, HISTORY, 0.3), HISTORY)


def run(model, start=HISTORY, first=1, **options):
    truth = HISTORY.isel(time=slice(first, first + 3))
    obs = xda.Observations(truth + 0.3 * np.random.default_rng(0).normal(size=(3, 24)), error=0.3)
    ds = xda.ensemble(start.isel(time=0), 30)
    return xda.assimilate(ds, obs, model, seed=0, **options).sel(time=truth.time)


@pytest.mark.parametrize(
    ("truly", "declared", "options", "message"),
    [
        ({"residual": True}, {"residual": False}, {}, "with residual=True"),
        ({}, {"residual": True}, {"method": "enkf"}, "with residual=False"),
        ({}, {"residual": True}, {"first": 2}, "with residual=False"),
        ({"predicts": "v"}, {"predicts": "clean"}, {}, "with predicts='v'"),
        ({"predicts": "noise"}, {"predicts": "v"}, {}, "pass predicts='noise'"),
        ({}, {"predicts": "noise"}, {}, "pass predicts='clean' or 'v'"),
    ],
)
def test_a_run_that_can_tell_refuses(truly, declared, options, message):
    with pytest.raises(ValueError, match=message):
        run(model(truly, **declared), **options)


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
def test_without_the_check_any_declaration_runs():
    assert run(model({"residual": True}, residual=False, check=False), qc=False).sizes["time"] == 3


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@pytest.mark.parametrize("start", [HISTORY + 30, history(seed=1)])
def test_a_start_that_is_far_off_is_not_blamed_on_the_declaration(start):
    assert run(model({"residual": True}), start, qc=False).sizes["time"] == 3


def test_a_denoiser_of_values_that_were_never_scaled_is_refused():
    def denoiser(noisy, sigma, previous):
        return noisy / (1 + (sigma[:, None] / 500) ** 2)

    with pytest.raises(ValueError, match="check scale=, sigma_range="):
        xda.forecast(xda.ensemble(HISTORY, 2), from_denoiser(denoiser, HISTORY, 1), steps=1)
