import copy
import json
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch
import xarray as xr
from helpers import HOUR, T0, Linear, globe, moment_errors
from safetensors.numpy import save_file

import xda
from xda.diffusion import suited_sampler
from xda.emulators.networks import _training
from xda.filters import FAAPF


def test_a_linear_fit_recovers_the_kalman_filter_despite_gaps():
    system = Linear(4, correlated=True)
    history = system.simulate(30_000, seed=5).drop_isel(time=np.arange(3, 30_000, 7))
    history["a"][5::11] = np.nan
    obs = system.observe(10)
    run = xda.assimilate(system.start(500), obs, xda.fit(history, "linear"), seed=0)
    assert max(moment_errors(run, *system.kalman(obs))) < 2.5


def test_the_seasonal_and_daily_cycle_is_learned():
    times = T0 + 6 * HOUR * np.arange(3 * 1460)
    days = (times - T0) / (24 * HOUR)
    cycle = xr.DataArray(
        280 + 10 * np.cos(2 * np.pi * days / 365.2425) + 3 * np.sin(2 * np.pi * days),
        {"time": times},
    )
    history = (cycle + np.random.default_rng(0).normal(0, 0.5, len(times))).to_dataset(name="t")
    model = xda.fit(history.isel(time=slice(2 * 1460)), "linear")
    run = xda.forecast(xda.ensemble(history.isel(time=2 * 1460), 100), model, steps=500, seed=0)
    assert float(run.xda.skill(cycle.rename("t"), dim="time").t) < 0.1
    assert float(run.xda.spread(dim="time").t) == pytest.approx(0.5, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diffusion", "interpolant"])
def test_a_network_learns_a_law_with_two_peaks(kind):
    # x′ = sin 2x ± 1 + N(0, 0.1²)
    rng = np.random.default_rng(0)
    x = [np.zeros(200)]
    for _ in range(150):
        x.append(np.sin(2 * x[-1]) + rng.choice([-1, 1], 200) + rng.normal(0, 0.1, 200))
    history = xr.Dataset({"a": (("time", "member"), x)}, {"time": np.arange(151)})
    model = xda.fit(history, kind, seed=0, steps=500, width=32)
    ds = xda.ensemble(xr.Dataset({"a": 0.6}, {"time": 0}), 2000)
    centre = np.sin(1.2)
    draws = xda.forecast(ds, model, steps=1, seed=0).a.values - centre
    assert (draws > 0).mean() == pytest.approx(0.5, abs=0.07)
    assert (
        np.median(np.abs(np.abs(draws) - 1)) < 0.12
    )  # 0.067 for the true law, 0.45 for a Gaussian
    obs = xr.Dataset({"a": centre + 0.6}, {"time": 1})
    for method in (FAAPF(steps=24), "flowdas"):
        guided = xda.assimilate(ds, obs, model, error=0.5, method=method, seed=0).a.values - centre
        assert (guided > 0).mean() > 0.8  # 0.99 by Bayes' rule; MMPS takes both peaks for one
        assert np.median(guided) == pytest.approx(0.985, abs=0.1)


def drifting(count=400, seed=0):
    """Waves that move 20° east each step round a masked globe, with a little noise."""
    rng = np.random.default_rng(seed)
    like = globe(1).isel(member=0).drop_vars("time")
    frames = [np.zeros(like.t.shape)]
    fresh = globe(count, seed).t.values - 280
    for k in range(count - 1):
        frames.append(
            0.95 * np.roll(frames[-1], 1, 1) + 0.3 * fresh[k] + rng.normal(0, 0.02, like.t.shape)
        )
    ds = like.assign(
        t=(("time", "lat", "lon"), 280 + np.array(frames), {"units": "K"}),
        height=like.t * 0 + like.lat,
    )
    return ds.assign(t=ds.t.where(ds.lat < 80)).assign_coords(
        time=T0 + 24 * HOUR * np.arange(count)
    )


@pytest.fixture(scope="module")
def fitted():
    return xda.fit(drifting(300).chunk(time=50), seed=0, steps=150, width=16)


@pytest.mark.slow
def test_a_unet_learns_to_advect_across_the_seam(fitted):
    truth = drifting(300, seed=1)
    ds = truth.rename(time="member").assign_coords(member=range(300), time=T0)
    run = xda.forecast(ds, fitted, steps=1, seed=0)
    change = run.t[0] - ds.t
    expected = 280 + 0.95 * (ds.t - 280).roll(lon=1) - ds.t
    learned = (change * expected).sum(("member", "lat")) / (expected**2).sum(("member", "lat"))
    np.testing.assert_allclose(learned, 1, atol=0.25)  # at every longitude
    assert float((change - expected).std()) == pytest.approx(0.3 * 3.07**0.5, rel=0.2)
    assert (run.t.isnull() == truth.t[0].isnull()).all()
    flipped = xda.forecast(ds.isel(lat=slice(None, None, -1), member=[0]), fitted, steps=1, seed=0)
    xr.testing.assert_allclose(flipped.sortby("lat"), run.isel(member=[0]), atol=1e-3)


def test_the_mean_and_the_denoiser_take_their_own_widths():
    options = {"seed": 0, "steps": 1, "mean_steps": 1, "transport": False}
    networks = xda.fit(drifting(30), width=(8, 4), **options)._emulator.networks
    assert [network.size.widths[0] for network in (networks[0], networks[-1])] == [8, 4]
    with pytest.raises(ValueError, match="one number, or two"):
        xda.fit(drifting(30), width=(8, 4, 4), **options)


@pytest.mark.parametrize(("share", "levels"), [(0.95, 2), (0.8, 3), (0.5, 4), (0.01, 4)])
def test_the_less_gaussian_a_denoiser_the_more_levels_it_gets(share, levels):
    emulator = copy.deepcopy(xda.load_model("atmosphere")._emulator)
    emulator.covariance.shares.fill_(np.log(share))
    assert suited_sampler(emulator.covariance, on_grid=True).steps == levels


def test_a_saved_model_is_the_same_model(fitted, tmp_path):
    ds = xda.ensemble(drifting(3).isel(time=-1), 2)
    expected = xda.forecast(ds, fitted, steps=1, seed=0)
    fitted.save(tmp_path / "a")
    xr.testing.assert_identical(xda.forecast(ds, tmp_path / "a", steps=1, seed=0), expected)
    xr.testing.assert_identical(xda.load_model(tmp_path / "a").template, fitted.template)
    reduced = xda.forecast(
        ds, xda.load_model(tmp_path / "a", precision="bfloat16"), steps=1, seed=0
    )
    assert 0 < abs(reduced - expected).t.max() < 0.05
    fitted.save(tmp_path / "a", half=True, overwrite=True)
    xr.testing.assert_allclose(
        xda.forecast(ds, tmp_path / "a", steps=1, seed=0), expected, atol=0.01
    )


def test_a_small_file_keeps_a_spectral_covariance(tmp_path):
    model = xda.load_model("atmosphere")
    white = torch.randn(2, 6, 36, 72, generator=torch.Generator())
    model.save(tmp_path / "a", half=True)
    before, after = (m._emulator.covariance for m in (model, xda.load_model(tmp_path / "a")))
    assert (after.root(white) - before.root(white)).std() < 0.02 * before.root(white).std()
    undone = after.times(after.times(white, lambda value: value), torch.reciprocal)
    assert (undone - white).std() < 0.01


def test_the_bundled_models_are_small():
    sizes = {
        p.stem: p.stat().st_size for p in Path(xda.__file__).parent.glob("emulators/bundled/*")
    }
    assert sizes.keys() == {"atmosphere", "europe_daily", "lorenz63", "navier_stokes"}
    assert max(sizes.values()) < 5e6


def test_a_bad_model_file_is_named_and_runs_no_code(fitted, tmp_path):
    path = tmp_path / "a"
    fitted.save(path)
    whole = path.read_bytes()
    for damaged in (
        whole[:-100],
        whole[:20],
        b"",
        whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:],
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            xda.load_model(path)
    torch.save({"weights": torch.zeros(1)}, path)
    with pytest.raises(ValueError, match="not an xda model"):
        xda.load_model(path)
    save_file({"a": np.zeros(1)}, path, {"xda": json.dumps({"format_version": 99})})
    with pytest.raises(ValueError, match="version 99, which is newer"):
        xda.load_model(path)
    with pytest.raises(FileNotFoundError, match="'lorenz63'"):
        xda.load_model("lorenz64")


def test_an_interrupted_fit_resumes_to_the_same_model(tmp_path, monkeypatch):
    history = Linear(4).simulate(200)
    options = {"seed": 0, "steps": 50, "width": 8}
    validate = _training.validate
    calls = []

    def interrupted(*args):
        calls.append(1)
        if len(calls) == 32:
            raise KeyboardInterrupt
        return validate(*args)

    xda.fit(history, **options).save(tmp_path / "whole")
    monkeypatch.setattr(_training, "validate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        xda.fit(history, checkpoint=tmp_path / "state", **options)
    xda.fit(history, checkpoint=tmp_path / "state", **options).save(tmp_path / "resumed")
    assert len(calls) <= 51
    runs = [
        xda.forecast(Linear(4).start(2), tmp_path / name, steps=1, seed=0)
        for name in ("whole", "resumed")
    ]
    xr.testing.assert_identical(*runs)
    with pytest.raises(ValueError, match="other history"):
        xda.fit(Linear(4).simulate(200, seed=9), checkpoint=tmp_path / "state", **options)
    with pytest.raises(ValueError, match="other transport"):
        xda.fit(history, checkpoint=tmp_path / "state", transport=False, **options)


@pytest.mark.parametrize("half", [False, True])
def test_a_model_of_many_levels_keeps_their_correlation_in_its_file(tmp_path, monkeypatch, half):
    monkeypatch.setattr("xda.emulators.networks._emulator._COVARIANCE_VALUES", 1000)
    levels = 0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    white = np.random.default_rng(0).normal(size=(600, 6, 9, 12))
    coords = {"time": np.arange(600), "level": np.arange(6), "lat": np.arange(-80, 81, 20)}
    values = np.einsum("ab,tbyx->tayx", np.linalg.cholesky(levels), white)
    history = xr.DataArray(values, coords | {"lon": np.arange(0, 360, 30)}).to_dataset(name="t")
    xda.fit(history, "linear").save(tmp_path / "model", half=half)
    model = xda.load_model(tmp_path / "model")
    assert model._emulator.covariance.settings()["rank"] is None
    run = xda.forecast(xda.ensemble(history.isel(time=0), 200), model, steps=1, seed=0)
    drawn = (run.t - run.t.mean("member")).transpose("level", ...).values.reshape(6, -1)
    np.testing.assert_allclose(np.cov(drawn), levels, atol=0.05)


def test_the_budget_ends_training(monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    model = xda.fit(Linear(4).simulate(100), seed=0, steps=10**6, budget="2 min", width=8)
    assert 90 < next(clock) <= 125
    assert "its budget cut training short" in repr(model)


def test_a_state_whose_values_belie_its_units_is_named(fitted):
    state = drifting(3).isel(time=-1)
    state["t"].values -= 273.15
    with pytest.raises(ValueError, match="'t' lies far outside the history"):
        xda.forecast(xda.ensemble(state, 2, "height"), fitted, steps=1, seed=0)
    state["t"].attrs["units"] = "degC"
    run = xda.forecast(xda.ensemble(state, 2, "height"), fitted, steps=1, seed=0)
    assert float(run.t.mean()) == pytest.approx(6.85, abs=1.5)
    assert "budget" not in repr(fitted)


def test_a_long_history_goes_through_a_file(monkeypatch):
    ds = xda.ensemble(drifting(3).isel(time=-1), 2)
    expected = xda.forecast(ds, xda.fit(drifting(60), "linear"), steps=1, seed=0)
    monkeypatch.setattr("xda.emulators.fitting._record._IN_MEMORY", 0)
    for module in ("_history", "_climate"):
        monkeypatch.setattr(f"xda.emulators.fitting.{module}.PIECE", 1000)
    run = xda.forecast(ds, xda.fit(drifting(60).chunk(time=7), "linear"), steps=1, seed=0)
    xr.testing.assert_allclose(run, expected, atol=0.01)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (drifting(5), "4 whole transitions"),
        (drifting(20).isel(time=0), "needs a time dimension"),
        (drifting(20).isel(time=[0, 1, 1]), "2020-01-02 00:00 twice"),
    ],
)
def test_a_bad_history_is_named(history, message):
    with pytest.raises(ValueError, match=message):
        xda.fit(history, "linear")


def test_a_mask_does_not_shrink_the_spread():
    values = np.random.default_rng(0).normal(size=(120, 32, 32))
    history = xr.Dataset({"a": (("time", "y", "x"), values)}, {"time": np.arange(120)})
    history["a"][:, 8:] = np.nan
    run = xda.forecast(
        xda.ensemble(history.isel(time=-1), 40), xda.fit(history, "linear"), steps=1, seed=0
    )
    assert run.xda.spread().a.item() == pytest.approx(1, abs=0.04)


def test_an_error_that_varies_round_a_circle_keeps_its_size_and_correlation():
    size = 1.5 + np.cos(np.arange(256) * 2 * np.pi / 256)
    white = np.random.default_rng(0).normal(size=(200, 256))
    coords = {"time": np.arange(200), "x": ("x", np.arange(256), {"modulo": 256})}
    history = xr.Dataset({"a": (("time", "x"), size * (white + np.roll(white, 1, 1)))}, coords)
    draws = xda.forecast(
        xda.ensemble(history.isel(time=-1), 400), xda.fit(history, "linear"), steps=1, seed=0
    ).a[0]
    np.testing.assert_allclose(
        draws.std("member").coarsen(x=32).mean(), 2**0.5 * size.reshape(8, 32).mean(1), rtol=0.3
    )
    assert float(xr.corr(draws, draws.roll(x=1), "member").mean()) == pytest.approx(0.5, abs=0.03)


def test_a_horizon_widens_the_noise_by_as_much_as_errors_persist():
    """An AR(2) process of which the model sees one frame."""
    shocks = np.random.default_rng(0).normal(size=(20_000, 2))
    x = scipy.signal.lfilter([1], [1, -1.7, 0.72], shocks, axis=0)
    history = xr.Dataset({"x": (("time", "site"), x)}, {"time": np.arange(len(x))})
    errors = x[1:] - x[:-1] * (x[1:] * x[:-1]).sum() / (x**2).sum()
    sums = np.lib.stride_tricks.sliding_window_view(errors, 6, axis=0).sum(-1)
    start = xda.ensemble(history.isel(time=-1), 4000)
    for horizon, spread, remark in ((1, errors.std(), "persist"), (6, sums.std() / 6**0.5, "wide")):
        model = xda.fit(history, "linear", horizon=horizon)
        found = xda.forecast(start, model, steps=1, seed=0).xda.spread(dim=...).x
        assert float(found) == pytest.approx(spread, rel=0.06) and remark in repr(model)
    assert "persist" not in repr(xda.fit(history, "linear", frames=2))
    with pytest.raises(ValueError, match="too few runs of 30 steps"):
        xda.fit(history.isel(time=slice(100)), "linear", horizon=30)
