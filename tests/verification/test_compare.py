"""`xda.compare`: its scores are the accessor's, and its interval covers the true difference."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xda
from xda.verification._intervals import margin_of_mean

TIMES = pd.date_range("2020-01-01", periods=40, freq="6h")


def red_noise(rng, shape, persistence):
    """Standard normal series along the last axis."""
    white = rng.normal(size=(*shape[:-1], shape[-1] + 100))
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], white)[..., 100:]


def run(seed, bias=0.0, members=6):
    shape = len(TIMES), members, 2, 4, 5
    t = 280 + bias + np.random.default_rng(seed).normal(size=shape)
    dims = "time", "member", "level", "lat", "lon"
    coords = {"time": TIMES, "lat": [0, 20, 40, 60], "lon": np.arange(5) * 10}
    coords["level"] = "level", [850, 500], {"units": "hPa"}
    return xr.Dataset({"t": (dims, t, {"units": "K"})}, coords)


TRUTH = run(0).isel(member=0)


@pytest.mark.parametrize(
    ("count", "persistence", "white"), [(12, 0, 0), (30, 0.5, 0), (60, 0.8, 0), (200, 0.9, 1)]
)
def test_the_interval_covers_the_mean_of_a_correlated_series(count, persistence, white):
    rng = np.random.default_rng(0)
    series = red_noise(rng, (1000, count), persistence) + white * rng.normal(size=(1000, count))
    margins = np.array([margin_of_mean(row) for row in series])
    assert 0.9 < np.mean(np.abs(series.mean(1)) < margins) < 0.98
    assert np.median(margins) < 2 * 1.96 * series.mean(1).std()


@pytest.mark.parametrize("score", ["crps", "rmse"])
def test_equally_good_runs_with_lasting_errors_seldom_differ(score):
    rng = np.random.default_rng(1)
    coords = {"time": np.arange(100), "level": ("level", np.arange(1, 401), {"units": "hPa"})}
    a, b = (
        xr.Dataset({"t": (("level", "time"), red_noise(rng, (400, 100), 0.9))}, coords)
        for _ in "ab"
    )
    table = xda.compare(a, b, 0.0, score)
    assert 0.02 < (table["better"] != "neither").mean() < 0.09
    gaps = (abs(a.t) - abs(b.t)).values
    naive = np.abs(gaps.mean(1)) > 1.96 * gaps.std(1) / 10
    assert naive.mean() > 0.4


@pytest.mark.parametrize(("score", "options"), [("crps", {}), ("rmse", {}), ("brier", [281])])
def test_the_scores_are_those_of_the_whole_run(score, options):
    a = run(1)
    b = run(2, bias=1)
    table = xda.compare(a, b, TRUTH, score, threshold=options[0] if options else None)
    for column, ds in (("a", a), ("b", b)):
        expected = getattr(ds.xda, score)(TRUTH, *options, dim=["time", "lat", "lon"]).t
        np.testing.assert_allclose(table[column], expected)
    assert table.index.tolist() == ["t", "t"]
    assert table["level"].tolist() == [850, 500]
    assert (table["better"] == "a").all()
    np.testing.assert_allclose(table["difference"], table["a"] - table["b"])
    assert (table["low"] < table["difference"]).all() and (table["high"] < 0).all()


def test_only_what_both_runs_have_is_compared_in_any_order_and_units():
    a = run(1)
    b = run(2)
    part = {"time": slice(10, 30), "level": [1]}
    expected = xda.compare(a.isel(part), b.isel(part), TRUTH, "rmse")
    other = b.assign(t=(1.8 * b.t - 459.67).assign_attrs(units="degF"))
    other = other.isel(time=slice(29, None, -1), level=[1]).rename(level="plev")
    table = xda.compare(a.isel(time=slice(10, None)), other, TRUTH, "rmse")
    pd.testing.assert_frame_equal(table, expected)


def test_a_run_gains_nothing_by_masking_its_worst_points():
    a = run(1)
    a["t"] = a.t.where(a.lon > 0, 300)
    table = xda.compare(a, a.where(a.lon > 0), TRUTH)
    assert (table["difference"] == 0).all() and (table["better"] == "neither").all()


def test_reports_count_alike_however_many_a_time_has():
    a, b = (run(seed).isel(level=0, drop=True) for seed in (1, 2))
    truth = TRUTH.isel(level=0, drop=True)
    values = xda.operators.Stations([5, 15, 25], [10, 30, 50])(truth)
    values["t"][::2, 1:] = np.nan
    values["t"][5] = np.nan
    obs = xda.Observations(values, error=None)
    row = xda.compare(a, b, obs).loc["t"]
    assert row["times"] == 39
    assert row["a"] == pytest.approx(float(a.xda.crps(obs, dim=...).t))


def test_forecasts_are_compared_at_each_lead_and_drawn():
    start = run(1).isel(time=slice(30))
    models = [
        xda.models.from_function(lambda ds, k=drift: ds + k, TRUTH.isel(time=0), "6h")
        for drift in (0, 1)
    ]
    a, b = (xda.hindcast(start, model, steps=3, seed=0) for model in models)
    table = xda.compare(a, b, TRUTH)
    at_500 = table[table["level"] == 500]
    np.testing.assert_allclose(at_500["b"], b.xda.by_lead(TRUTH, "crps").t.sel(level=500))
    assert at_500["lead_time"].tolist() == list(pd.to_timedelta([6, 12, 18], "h"))
    marks = [text.get_text() for text in xda.plot.scorecard(table).texts]
    assert len(marks) == 6 and all(mark.startswith("▼") for mark in marks)
    with pytest.raises(ValueError, match="by lead time"):
        xda.compare(a, start, TRUTH)


def test_a_scorecard_shows_percentages():
    table = xda.compare(run(1), run(2, bias=1), TRUTH)
    ax = xda.plot.scorecard(table, ("new", "old"))
    shown = ax.collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(shown, 100 * (table["a"] / table["b"] - 1))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["t 850", "t 500"]


def test_too_few_times_give_no_verdict():
    with pytest.warns(xda.XdaWarning, match="needs 4 times"):
        table = xda.compare(run(1).isel(time=[0, 1]), run(2, bias=5), TRUTH)
    assert table["low"].isna().all() and (table["better"] == "neither").all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda b: b.assign_coords(time=TIMES + pd.Timedelta("1h")), {}, "share no time"),
        (lambda b: b.isel(time=0), {}, "b has no time dimension"),
        (lambda b: b.isel(level=0), {}, "level"),
        (lambda b: b, {"score": "ssr"}, "score"),
        (lambda b: b, {"score": "brier"}, "threshold"),
    ],
)
def test_what_cannot_be_compared_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        xda.compare(run(1), change(run(2)), TRUTH, **options)
