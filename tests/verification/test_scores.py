import dask
import numpy as np
import properscoring
import pytest
import xarray as xr
from helpers import HOUR, T0, globe, reports

import xda


def members(values):
    return xr.DataArray(
        np.array(values, float), dims=("member", "point")[: np.ndim(values)], name="a"
    )


def test_worked_values():
    assert members([0, 1, 2, 5]).xda.crps(1) == pytest.approx(1 / 6)
    assert members([0, 1, 2, 5]).xda.crps(1, fair=False) == pytest.approx(0.5)
    assert members([0, 1, 2, 5]).xda.brier(1, 1.5) == pytest.approx(0.25)
    two = members([[-1, -3], [1, 3]]).xda
    np.testing.assert_allclose(
        [two.spread(), two.skill(4), two.ssr(4)], [3.1623, 4, 0.7906], atol=1e-4
    )
    np.testing.assert_allclose(members([1, 1, 1, 1]).xda.rank_histogram(1), [0.2] * 5)
    np.testing.assert_allclose(members([0, 1, 2, 5]).xda.rank_histogram(1), [0, 0.5, 0.5, 0, 0])


@pytest.fixture
def run():
    frames = [globe(7, k, step=2).assign_coords(time=T0 + k * HOUR) for k in range(4)]
    full = xr.concat(frames, "time").expand_dims(level=[850, 500])
    return full.isel(member=slice(1, None), time=[1, 3]), full.isel(member=0, drop=True)


def test_scores_are_area_weighted_by_time_and_level_and_match_properscoring(run):
    ds, truth = run
    same = truth.t.sel(time=ds.time)
    weights = np.cos(np.deg2rad(ds.lat))
    ordinary = same.copy(data=properscoring.crps_ensemble(same, ds.t.transpose(..., "member")))
    np.testing.assert_allclose(ds.xda.crps(truth, fair=False, dim=[]).t, ordinary)
    np.testing.assert_allclose(
        ds.xda.crps(truth, fair=False).t, ordinary.weighted(weights).mean(["lat", "lon"])
    )
    squares = (ds.t.mean("member") - same) ** 2
    np.testing.assert_allclose(
        ds.xda.skill(truth).t, squares.weighted(weights).mean(["lat", "lon"]) ** 0.5
    )
    np.testing.assert_allclose(ds.t.xda.skill(truth, dim="time"), squares.mean("time") ** 0.5)
    assert ds.xda.skill(truth).t.dims == ("level", "time")
    assert ds.xda.skill(truth).t.units == "K"


def test_the_truth_may_be_spelled_otherwise(run):
    ds, truth = run
    ds, truth = (d.assign_coords(lat=d.lat + 0.1) for d in (ds, truth))
    other = truth.assign_coords(
        lat=truth.lat.astype("f4"),
        lon=(truth.lon + 180) % 360 - 180,
        level=("level", [85000, 50000], {"units": "Pa"}),
    )
    other = (
        other.sortby(["lon", "level"])
        .rename(lat="latitude", time="valid_time", t="temperature")
        .transpose()
    )
    other["temperature"] = (other.temperature - 273.15).assign_attrs(units="degC")
    xr.testing.assert_allclose(ds.xda.crps(other), ds.xda.crps(truth))
    assert ds.xda.brier(truth, "7 degC").equals(ds.xda.brier(truth, {"t": 280.15}))


def test_a_mismatch_is_an_error(run):
    ds, truth = run
    for other, message in [
        (truth.isel(lat=slice(1, None)), "lacks lat = -89"),
        (truth.assign_coords(lon=truth.lon + 0.5), "lacks lon"),
        (truth.isel(time=[0, 1]), "lacks the times '2020-01-01 03:00'"),
        (truth.rename(t="q"), "none of 't'"),
        (ds, "has members"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.xda.skill(other)
    with pytest.raises(ValueError, match=r"no member dimension among .*'lat', 'lon'"):
        truth.xda.spread()
    with pytest.raises(ValueError, match="cannot average over 'depth'"):
        ds.xda.spread(dim="depth")


def test_masked_points_are_skipped():
    ds = members([[-1, -3, 0, np.nan], [1, 3, 50, np.nan]])
    truth = xr.DataArray([4, 4, np.nan, 1], dims="point")
    assert ds.xda.ssr(truth) == pytest.approx(0.7906, abs=1e-4)
    assert ds.xda.crps(truth) == pytest.approx((3 + 1) / 2)


@pytest.mark.parametrize("score", ["skill", "ssr", "crps", "rank_histogram", "brier"])
def test_lazy_input_gives_the_eager_score_lazily(run, score):
    ds, truth = run
    extra = [280] if score == "brier" else []
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = getattr(ds.chunk(member=1).xda, score)(truth.chunk(time=1), *extra)
    xr.testing.assert_allclose(lazy.compute(), getattr(ds.xda, score)(truth, *extra))


def test_reports_can_be_the_truth():
    ds = globe()
    obs = xda.Observations(
        reports([0, 40, 80, 0], [0, 20, 0, 99], [8, 9, np.nan, 5], "degC"), error=1
    )
    seen = ds.t.sel(lon=xr.DataArray([0, 40]), lat=xr.DataArray([0, 20]))
    assert ds.xda.skill(obs).t == pytest.approx(
        float(((seen.mean("member") - [281.15, 282.15]) ** 2).mean() ** 0.5)
    )


@pytest.mark.parametrize("size", [3, 100])
def test_coverage_tells_a_calibrated_ensemble_from_a_narrow_one(size):
    draws = xr.DataArray(
        np.random.default_rng(0).normal(size=(21, 1500, size)), dims=("member", "time", "part")
    )
    ensemble = draws[1:]
    truth = draws[0]
    curve = ensemble.xda.coverage(truth)
    assert abs(curve - curve.credibility).max() < 0.03
    assert (0.3 * ensemble).xda.coverage(truth).sel(credibility=0.9, method="nearest") < 0.5


def test_labels_match_across_units_of_length():
    ds = xr.DataArray(
        [[0.0, 2], [2, 4]], {"x": ("x", [1.0, 2], {"units": "kilometers"})}, ("member", "x")
    )
    truth = xr.DataArray([3.0, 1, 9], {"x": ("x", [2000.0, 1000, 1], {"units": "metre"})})
    assert ds.xda.skill(truth) == 0
