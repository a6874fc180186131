"""The variance that a new report would remove, against the Kalman filter and twin experiments."""

import math

import numpy as np
import pytest
import xarray as xr
from rings import carried, draws, on_ring, reports, ring_covariance

import xda


def removed(covariance, error, weights=None):
    """From the weighted mean variance, by a report at each point."""
    squares = np.average(covariance**2, 1, weights)
    return squares / (np.diag(covariance) + error**2)


def uneven(size, length):
    """A covariance whose spread is three times as large on one side of the ring."""
    spread = 1 + 0.5 * np.sin(2 * np.pi * np.arange(size) / size)
    return np.outer(spread, spread) * ring_covariance(size, length)


def test_the_map_and_the_sites_in_turn_are_the_kalman_filters():
    members = draws(np.random.default_rng(0), uneven(30, 2), 25)
    result = on_ring(members).xda.siting("t", "0.9 degF", count=4, radius=math.inf)
    covariance = np.cov(members.T)
    np.testing.assert_allclose(result.reduction, removed(covariance, 0.5))
    assert result.variance == pytest.approx(np.diag(covariance).mean())
    assert result.reduction.attrs["units"] == "K2"
    for site, reduction in zip(result.site_x.values, result.site_reduction.values, strict=True):
        assert site == removed(covariance, 0.5).argmax()
        assert reduction == pytest.approx(removed(covariance, 0.5).max())
        column = covariance[site]
        covariance = covariance - np.outer(column, column) / (column[site] + 0.25)


@pytest.mark.parametrize(("count", "tolerance"), [(20, 0.15), (2000, 0.03)])
def test_without_settings_it_is_right_on_average_for_few_members_or_many(count, tolerance):
    covariance = uneven(300, 3)
    members = draws(np.random.default_rng(0), covariance, count)
    result = on_ring(members).xda.siting("t", 0.5)
    ratio = result.reduction / removed(covariance, 0.5)
    assert ratio.mean() == pytest.approx(1, abs=tolerance)


def test_the_sites_remove_what_they_promise_in_twin_experiments():
    covariance = uneven(100, 3)
    promised = []
    best = []
    elsewhere = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        ds = on_ring(draws(rng, covariance, 40))
        result = ds.xda.siting("t", 0.5, count=4)
        promised.append(result.site_reduction.sum())
        truths = draws(rng, covariance, 100) + ds.t.mean("member").values
        true = on_ring(truths, np.arange(100), ["time"])
        priors = ds.drop_vars("time").expand_dims(time=true.time)
        for sites, gains in ((result.site_x.values, best), ([12, 37, 62, 87], elsewhere)):
            y = truths[:, sites] + 0.5 * rng.normal(size=(100, 4))
            run = xda.assimilate(priors, reports(y, sites, true.time.values, 0.5), seed=0)
            before, after = (float(x.xda.skill(true, dim=...).t) ** 2 for x in (priors, run))
            gains.append(before - after)
    assert np.mean(best) == pytest.approx(np.mean(promised), rel=0.25)
    assert np.mean(best) > 1.3 * np.mean(elsewhere)


@pytest.mark.parametrize("scalar", [True, False])
def test_a_forecast_as_the_target_draws_the_site_upstream(scalar):
    ds = on_ring(draws(np.random.default_rng(0), ring_covariance(120, 2), 60))
    ds = ds.assign_coords(member=np.arange(60))
    later = xda.forecast(ds, carried(ds, 10), steps=4).t.isel(time=-1).sel(x=slice(79, 81))
    target = (later.mean("x") if scalar else later).isel(member=slice(None, None, -1))
    result = ds.xda.siting("t", 0.5, target=target)
    assert abs(result.site_x.item() - 40) <= 1
    assert result.site_reduction.item() == pytest.approx(0.7 * result.variance.item(), rel=0.2)


@pytest.fixture(scope="module")
def globe():
    coords = {"lat": np.arange(-80, 81, 10), "lon": np.arange(0, 360, 15)}
    coords["level"] = "level", [850, 300], {"units": "hPa"}
    t = ("level", "lat", "lon"), np.full((2, 17, 24), 270.0), {"units": "K"}
    msl = ("lat", "lon"), np.full((17, 24), 1e5), {"units": "Pa"}
    state = xr.Dataset({"t": t, "msl": msl}, coords)
    ds = xda.ensemble(state, 30, spread={"t": 2, "msl": 300}, length="1500 km", seed=0)
    return ds.where((ds.lon > 50) | (ds.lat < 0))


def test_areas_levels_masks_and_another_variable_are_minded(globe):
    allowed = globe.lat > -45
    result = globe.xda.siting("msl", "1 hPa", target="t", where=allowed, radius=math.inf)
    y = globe.msl.sel(lat=30, lon=90)
    squares = xr.cov(globe.t, y, "member") ** 2
    expected = squares.weighted(np.cos(np.radians(globe.lat))).mean() / (y.var(ddof=1) + 1e4)
    assert result.reduction.sel(lat=30, lon=90) == pytest.approx(float(expected), rel=1e-3)
    possible = globe.msl.notnull().all("member") & allowed
    np.testing.assert_array_equal(result.reduction.notnull(), possible)


def test_the_layout_and_the_units_do_not_matter(globe):
    options = {"target": ["t", "msl"], "count": 3}
    expected = globe.xda.siting("t", 1, **options)
    other = globe.assign(msl=(globe.msl / 100).assign_attrs(units="hPa"))
    other = other.roll(lon=7, roll_coords=True).sortby("lat", False).transpose("lon", ..., "member")
    result = other.xda.siting("t", 1, **options).reindex_like(expected)
    xr.testing.assert_allclose(result.transpose(*expected.reduction.dims, ...), expected, rtol=1e-4)
    best = expected.reduction.sel({k: expected[f"site_{k}"][0] for k in ("level", "lat", "lon")})
    assert best == expected.reduction.max() == expected.site_reduction[0]
    ax = xda.plot.siting(expected)
    np.testing.assert_array_equal(
        ax.collections[-1].get_offsets().T, [expected.site_lon, expected.site_lat]
    )


def test_a_run_lends_its_radius_and_its_times_count_alike():
    rng = np.random.default_rng(0)
    ds = on_ring(draws(rng, ring_covariance(60, 3), 20))
    obs = reports(rng.normal(size=(3, 2)), [10, 20], [1, 2, 3], 0.3)
    run = xda.assimilate(ds, obs, carried(ds, 1), method=xda.filters.LETKF(4), seed=0)
    bare = run.xda.drop_diagnostics().drop_attrs(deep=False)
    maps = [bare.isel(time=k).xda.siting("t", 1, radius=4).reduction for k in range(3)]
    np.testing.assert_allclose(run.xda.siting("t", 1).reduction, np.mean(maps, 0))
    with pytest.raises(ValueError, match="select the time"):
        run.xda.siting("t", 1, target=run.t.isel(time=-1))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda ds: ds.xda.siting("q", 1), ValueError, "no variable 'q'"),
        (lambda ds: ds.xda.siting("t", 0), ValueError, "error must be positive"),
        (lambda ds: ds.xda.siting("t", "1 Pa"), ValueError, "Pa"),
        (lambda ds: ds.xda.siting("t", 1, count=0), ValueError, "count"),
        (lambda ds: ds.xda.siting("t", 1, where=ds.lat > 90), ValueError, "just 0 places"),
        (lambda ds: ds.xda.siting("t", 1, where=ds.lat), TypeError, "booleans"),
        (lambda ds: ds.xda.siting("t", 1, target=ds.lat > 90), ValueError, "no value of 't'"),
        (lambda ds: ds.xda.siting("t", 1, target=ds.t.head(member=9)), ValueError, "own members"),
        (lambda ds: ds.head(member=2).xda.siting("t", 1), ValueError, "at least 3 members"),
    ],
)
def test_bad_arguments_are_named(globe, call, error, message):
    with pytest.raises(error, match=message):
        call(globe)
