"""Rain and other bounded variables: fitted through a transform, and assimilated."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, special, stats

import xda


def as_rain(latent):
    """Dry with a chance of 70%, and else exponential with a mean of 5 mm."""
    return np.maximum(-5 * np.log(special.ndtr(-latent) / 0.3), 0)


def weather(count, sizes, memory=0.0, smooth=0.0, seed=0):
    noise = np.random.default_rng(seed).standard_normal((count, *sizes.values()))
    noise = ndimage.gaussian_filter(noise, (0, *[smooth] * len(sizes)), mode="wrap")
    latent = noise / noise.std()
    for k in range(1, count):
        latent[k] = memory * latent[k - 1] + (1 - memory**2) ** 0.5 * latent[k]
    coords = {"time": xr.date_range("2000-01-01", periods=count)}
    coords |= {dim: np.arange(size) for dim, size in sizes.items()}
    return xr.Dataset({"tp": (list(coords), as_rain(latent), {"units": "mm"})}, coords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "bounds", "sizes"),
    [
        ("linear", None, {}),
        ("linear", {"tp": (0, None)}, {"lat": 3, "lon": 4}),
        ("diffusion", None, {}),
    ],
)
def test_rain_keeps_its_mean_and_its_dry_days(kind, bounds, sizes, tmp_path):
    history = weather(6000, sizes)
    xda.fit(history, kind, bounds=bounds, seed=0, steps=200).save(tmp_path / "m")
    model = xda.load_model(tmp_path / "m")
    rain = xda.forecast(xda.ensemble(history.isel(time=-1), 500), model, steps=30, seed=0).tp
    assert rain.min() == 0
    assert float(rain.mean()) == pytest.approx(1.5, rel=0.1)
    assert float((rain == 0).mean()) == pytest.approx(0.7, abs=0.03)
    assert "tp from 0 to inf" in repr(model)


@pytest.mark.slow
@pytest.mark.parametrize("report", [0.0, 1.0, 20.0])
def test_a_report_of_rain_gives_the_exact_posterior(report):
    history = weather(20000, {})
    model = xda.fit(history, "linear")
    start = xda.ensemble(history.isel(time=0), 2000)
    obs = xr.Dataset({"tp": report}, {"time": history.time[1]})
    rain = xda.assimilate(start, obs, model, error=0.5, seed=0).tp
    exact = as_rain(latent := np.linspace(-6, 6, 100_001))
    weights = stats.norm.pdf(latent) * stats.norm.pdf(report, exact, 0.5)
    assert float(rain.mean()) == pytest.approx(np.average(exact, weights=weights), abs=0.1)
    assert float((rain == 0).mean()) == pytest.approx(
        np.average(exact == 0, weights=weights), abs=0.08
    )


@pytest.fixture(scope="module")
def showers():
    history = weather(2400, {"lat": 12, "lon": 12}, memory=0.6, smooth=1.5)
    return xda.fit(history.isel(time=slice(2000)), "linear"), history.isel(time=slice(2000, None))


@pytest.mark.slow
def test_showers_keep_their_shape_and_their_memory(showers):
    model, truth = showers
    run = xda.forecast(xda.ensemble(truth.isel(time=0), 32), model, steps=100, seed=0).tp
    history = weather(3000, {"lat": 12, "lon": 12}, memory=0.6, smooth=1.5, seed=1).tp
    for dim, slack in (("lon", 0.13), ("time", 0.05)):  # fitted showers are a little rough
        ours, theirs = (float(xr.corr(x, x.shift({dim: 1}))) for x in (run, history))
        assert ours == pytest.approx(theirs, abs=slack)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["faapf", "letkf"])
def test_gauges_are_assimilated_without_a_drift(showers, method):
    model, truth = showers
    truth = truth.isel(
        time=slice(100 if method == "faapf" else None)
    )  # the more skilful needs fewer
    lon, lat = np.random.default_rng(0).uniform(0, 11, (2, 30))
    obs = xda.Observations(xda.operators.Stations(lon, lat, "tp")(truth), error="0.5 mm")
    start = xda.ensemble(truth.isel(time=0), 32)
    posterior = xda.assimilate(start, obs, model, method=method, seed=0)
    assert posterior.tp.min() == 0
    assert float(posterior.tp.mean()) == pytest.approx(float(truth.tp[1:].mean()), rel=0.1)
    assert posterior.xda.skill(truth, dim=...).tp < 0.65 * truth.tp.std()
    assert (posterior.xda.departures(obs)["fate"] != "background check").all()
    if method == "faapf":
        dry = float((truth.tp == 0).mean())
        assert float((posterior.tp == 0).mean()) == pytest.approx(dry, abs=0.05)


def test_a_fraction_keeps_both_bounds_and_its_open_water():
    rng = np.random.default_rng(0)
    latent = np.zeros((3000, 4))
    for k in range(1, 3000):
        latent[k] = 0.9 * latent[k - 1] + 0.2 * rng.standard_normal(4)
    ice = (latent + np.array([-9, 0.1, 0.5, 1.1])).clip(0, 1)
    history = xr.Dataset({"ice": (("time", "lat"), ice)}, {"time": range(3000), "lat": range(4)})
    model = xda.fit(history, "linear")
    run = xda.forecast(xda.ensemble(history.isel(time=-1), 100), model, steps=200, seed=0).ice
    assert (run.min(), run.max(), run[..., 0].max()) == (0, 1, 0)
    np.testing.assert_allclose(run.mean(["time", "member"]), ice.mean(0), atol=0.06)


def test_ordinary_variables_are_left_alone_and_bounds_are_checked():
    history = weather(300, {"lat": 3})
    warm = history.copy(data={"tp": np.random.default_rng(0).normal(280, 2, (300, 3)).round()})
    assert "transformed" not in repr(xda.fit(warm, "linear"))
    assert "transformed" not in repr(xda.fit(history, "linear", bounds={}))
    with pytest.raises(ValueError, match="bounds names 'rain'"):
        xda.fit(history, "linear", bounds={"rain": (0, None)})
    with pytest.raises(ValueError, match=r"passes its bounds by up to 1,.*correct bounds="):
        xda.fit(history, "linear", bounds={"tp": ("0.1 cm", None)})


def test_rain_that_is_slightly_negative_keeps_its_mean():
    history = weather(6000, {})
    history["tp"][::10] -= 0.1  # as a spectral model's ripples make it
    model = xda.fit(history, "linear", bounds={"tp": (0, None)}, seed=0)
    start = xda.ensemble(history.isel(time=-1), 500)
    rain = xda.forecast(start, model, steps=30, seed=0).tp
    assert rain.min() == 0
    assert float(rain.mean()) == pytest.approx(float(history.tp.mean()), rel=0.1)


def test_land_with_a_fill_value_is_not_raised_to_the_bound_of_the_sea():
    sea = np.random.default_rng(0).normal(272, 1, (500, 4)).clip(271.35)
    sea[:, 0] = 0
    history = xr.Dataset({"a": (("time", "lat"), sea)}, {"time": range(500), "lat": range(4)})
    start = xda.ensemble(history.isel(time=-1), 50)
    run = xda.forecast(start, xda.fit(history, "linear"), steps=2, seed=0).a
    np.testing.assert_allclose(run.mean(["time", "member"]), sea.mean(0), atol=0.3)


@pytest.mark.slow
def test_real_rain_keeps_its_climate(data):
    history = xr.open_dataset(data / "models/nrcan_1950-2013.nc")[["pr"]].load()
    model = xda.fit(history, "linear")
    start = xda.ensemble(history.dropna("time").isel(time=-1), 32)
    rain = xda.forecast(start, model, steps=365, seed=0).pr
    dry = (history.pr == 0).sum("time") / history.pr.count("time")
    np.testing.assert_allclose(rain.mean(["time", "member"]), history.pr.mean("time"), rtol=0.1)
    np.testing.assert_allclose((rain == 0).mean(["time", "member"]), dry, atol=0.05)
