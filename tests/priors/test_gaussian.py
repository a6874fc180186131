import numpy as np
import pytest
import torch
import xarray as xr
from fields import HOUR, T0, as_rain, covariance, gauges, grid, labelled, normal

import xda
from xda.emulators.priors._stationary import Kernels, StationaryCovariance

ROWS = [2, 8, 13, 5]
COLUMNS = [3, 8, 12, 14]


@pytest.fixture(scope="module")
def prior():
    return xda.fit_prior(labelled(280 + 2 * normal(1500)), "time", kind="gaussian")


@pytest.fixture(scope="module")
def rain():
    return xda.fit_prior(as_rain(normal(2000)), "time", kind="gaussian")


def kriging(matrix, cells, values, error):
    gain = np.linalg.solve(
        matrix[np.ix_(cells, cells)] + error**2 * np.eye(len(cells)), matrix[cells]
    )
    return values @ gain, np.sqrt(np.diag(matrix) - (gain * matrix[cells]).sum(0))


@pytest.mark.parametrize("shape", [(16, 16), (20, 30)])
def test_a_gaussian_prior_gives_simple_kriging_on_any_grid(prior, shape):
    values = np.array([3.0, -1.0, 2.0, 0.5])
    cells = np.ravel_multi_index([ROWS, COLUMNS], shape)
    mean, spread = kriging(4 * covariance(*shape), cells, values, 0.3)
    like = xr.Dataset(coords=grid(*shape))
    obs = gauges(ROWS, COLUMNS, 280 + values)
    t = xda.reconstruct(obs, prior, 2000, like=like, error=0.3, seed=0).t[0]
    assert np.sqrt(np.mean((t.mean("member").values.ravel() - 280 - mean) ** 2)) < 0.15
    np.testing.assert_allclose(t.std("member").values.ravel(), spread, rtol=0.15)


@pytest.mark.parametrize(("shape", "periodic"), [((12,), (False,)), ((6, 8), (True, True))])
def test_the_covariance_is_exact_on_a_line_and_on_a_torus(shape, periodic):
    kernels = Kernels(np.ones((2, len(shape))) * [[0.6], [1.0]], np.array([[0.3, 0.7]]), np.eye(1))
    size = int(np.prod(shape))
    units = torch.eye(size).view(size, 1, *shape)
    matrix = StationaryCovariance(kernels, shape, periodic).project(units).flatten(1)
    cells = np.indices(shape).reshape(len(shape), -1).T
    turns = np.indices((3,) * len(shape)).reshape(len(shape), -1).T - 1
    lags = cells[:, None, None] - cells[:, None] + (turns * shape if periodic[0] else [[0]])
    squares = (lags**2).sum(-1)
    exact = (0.3 * np.exp(-squares / 0.72) + 0.7 * np.exp(-squares / 2)).sum(-1)
    np.testing.assert_allclose(matrix, exact, atol=1e-4)


def test_draws_of_rain_have_the_archives_climate(rain):
    drawn = xda.reconstruct(None, rain, 1500, seed=0).tp
    true = as_rain(normal(1500, seed=1)).tp
    assert drawn.dims == ("member", "y", "x") and drawn.min() == 0
    assert (drawn == 0).mean() == pytest.approx(0.69, abs=0.03)
    assert drawn.mean() == pytest.approx(true.mean().item(), rel=0.15)
    assert abs(drawn.diff("x")).mean() == pytest.approx(abs(true.diff("x")).mean().item(), rel=0.15)


def test_rain_from_wet_and_dry_gauges_is_that_of_importance_sampling(rain):
    values = np.array([2.0, 0.0, 0.0])
    many = as_rain(normal(60_000, seed=2)).tp.values
    weights = np.exp(-0.5 * (((many[:, ROWS[:3], COLUMNS[:3]] - values) / 0.2) ** 2).sum(1))
    exact = np.average(many, 0, weights)
    obs = xda.Observations(
        gauges(ROWS[:3], COLUMNS[:3], values, "tp", "mm"), error=0.2, period="1h"
    )
    result = xda.reconstruct(obs, rain, 600, seed=0)
    assert abs(result.tp[0].mean("member") - exact).mean() < 0.06
    assert set(result.xda.departures(obs)["fate"]) == {"used"}


def test_each_time_is_drawn_on_its_own_with_fates_and_a_plan(prior):
    times = T0 + HOUR * np.array([0, 5, 6])
    obs = xr.concat([gauges(ROWS, COLUMNS, [281, 280, 279, 280], time=t) for t in times], "time")
    obs["t"][1, 2] = 330
    result = xda.reconstruct(obs, prior, 16, error=0.3, seed=0)
    assert (result.time == times).all() and result.n_rejected.values.tolist() == [0, 1, 0]
    assert result.xda.plan["guidance"] == "covariance"
    alone = xda.reconstruct(obs.isel(time=[2]), prior, 16, error=0.3, seed=0, batch_size=3)
    np.testing.assert_allclose(alone.t[0], result.t[2], atol=1e-3)
    assert abs(result.t[0] - result.t[2]).mean() > 0.5
    again = xda.reconstruct(obs, prior, 16, error=0.3, seed=0, method=result.xda.plan)
    xr.testing.assert_equal(again.t, result.t)


def test_times_gather_the_reports_of_their_windows(prior):
    late = T0 + np.timedelta64(7, "m")
    obs = xr.concat(
        [gauges([2], [3], [283]), gauges([9], [9], [277], time=late)], "station", coords="all"
    )
    result = xda.reconstruct(obs, prior, 8, error=0.3, times="2020-06-01", seed=0)
    assert result.n_obs.values.tolist() == [2]


def test_a_given_variable_shifts_the_mean_and_narrows_the_spread():
    forecast = normal(600, seed=3)
    archive = labelled(1.5 * forecast + 0.5 * normal(600, seed=4)).assign(
        guess=labelled(forecast).t
    )
    prior = xda.fit_prior(archive, "time", kind="gaussian", given="guess")
    given = labelled(normal(2, 18, 20, seed=5), "guess")
    result = xda.reconstruct(None, prior, 400, given=given, seed=0)
    assert list(result.data_vars) == ["t"] and (result.time == given.time).all()
    assert abs(result.t.mean("member") - 1.5 * given.guess).max() < 0.2
    assert result.t.std("member").mean() == pytest.approx(0.5, rel=0.08)
    with pytest.raises(ValueError, match="needs 'guess': pass that in given="):
        xda.reconstruct(None, prior)
    with pytest.raises(ValueError, match="'guess' is missing"):
        xda.reconstruct(None, prior, given=given.where(given.x > 3))


def test_rain_is_regressed_on_a_given_variable_through_its_dry_values():
    height = np.broadcast_to(np.linspace(-1, 1, 16), (16, 16))
    archive = as_rain(0.8 * normal(800) + height).assign(orog=(("y", "x"), 500 + 500 * height))
    prior = xda.fit_prior(archive, "time", kind="gaussian", given="orog")
    wet = (xda.reconstruct(None, prior, 800, seed=0).tp > 0).mean(["member", "y"])
    np.testing.assert_allclose(wet, (archive.tp > 0).mean(["time", "y"]), atol=0.06)


def test_a_places_own_climate_and_mask_are_kept_and_tie_the_prior_to_its_grid():
    climate = 5 * normal(1, seed=6, length=1.0)
    archive = labelled(climate + normal(300)).where(lambda ds: ds.x + ds.y > 3)
    prior = xda.fit_prior(archive, "time", kind="gaussian")
    turned = archive.isel(y=slice(None, None, -1))
    mean = xda.reconstruct(None, prior, 500, like=turned, seed=0).t.mean("member")
    np.testing.assert_allclose(mean, turned.t.mean("time"), atol=0.25)
    with pytest.raises(ValueError, match="each place's own climate"):
        xda.reconstruct(None, prior, like=xr.Dataset(coords=grid(20, 20)))


def test_variables_without_a_grid_get_the_kalman_answer():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 4000))
    archive = xr.Dataset({"a": ("case", 10 + a), "b": ("case", 3 * (0.8 * a + 0.6 * b))})
    prior = xda.fit_prior(archive, "case", kind="gaussian")
    result = xda.reconstruct(xr.Dataset({"a": 12.0}), prior, 4000, error=1, seed=0)
    assert result.b.mean() == pytest.approx(2.4, abs=0.15)
    assert result.b.std() == pytest.approx(3 * np.sqrt(1 - 0.32), rel=0.05)


def test_a_wind_that_follows_a_gradient_gets_no_mirror_images(prior):
    p = normal(100)
    archive = labelled(p).assign(u=labelled(-np.gradient(p, axis=1)).t)
    assert "mirror" not in repr(xda.fit_prior(archive, "time", kind="gaussian"))
    assert "mirror" in repr(prior)


def test_a_saved_prior_draws_the_same(rain, tmp_path):
    rain.save(tmp_path / "rain.xda")
    first, second = (xda.reconstruct(None, p, 4, seed=0) for p in (rain, tmp_path / "rain.xda"))
    xr.testing.assert_identical(first, second)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.isel(time=slice(5)), "5 snapshots along 'time', and a prior needs at least"),
        (lambda ds: ds * 0, "'tp' is 0 throughout the archive"),
        (
            lambda ds: ds.where((ds.time == T0) & (ds.x < 2), 0) + (ds.time == T0) * (ds.x < 1),
            "only",
        ),
        (lambda ds: ds * np.nan, "only 0 of the archive's snapshots have values"),
        (lambda ds: ds.where(ds.x > 0, np.inf), "infinite"),
        (lambda ds: ds.rename(time="hour"), "dim must be among"),
        (lambda ds: ds.expand_dims(member=2), r"pass dim=\['time', 'member'\]"),
    ],
)
def test_a_bad_archive_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        xda.fit_prior(change(as_rain(normal(40))), "time")


def test_misuse_is_refused(rain):
    with pytest.raises(ValueError, match="spacing of 1 km along 'y', and this grid has 2 km"):
        xda.reconstruct(None, rain, like=xr.Dataset(coords=grid(16, 16, 2.0)))
    metres = {k: (k, 1000.0 * np.arange(9), {"units": "m"}) for k in "yx"}
    assert xda.reconstruct(None, rain, 2, like=xr.Dataset(coords=metres)).tp.shape == (2, 9, 9)
    with pytest.raises(TypeError, match=r"pass it to xda\.reconstruct"):
        xda.forecast(xda.ensemble(as_rain(normal(1)), 2), rain, steps=1)
    with pytest.raises(TypeError, match=r"goes to xda\.assimilate"):
        xda.reconstruct(None, "lorenz63")
    daily = xda.Observations(gauges([2], [3], [9], "tp", "mm"), error=0.2, period="24h")
    with pytest.raises(ValueError, match=r"24 h|1 day"):
        xda.reconstruct(daily, rain)
