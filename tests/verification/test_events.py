import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import xda
from xda.cli import main

MM = {"units": "mm"}


def showers(members=5):
    """An ensemble and its truth."""
    noise = np.random.default_rng(0).normal(size=(members + 1, 2, 12, 15))
    rain = np.maximum(8 * ndimage.gaussian_filter(noise, (0, 0, 1, 1)), 0)
    times = pd.date_range("2020-01-01", periods=2)
    coords = {"time": times, "y": np.arange(12.0), "x": np.arange(15.0)}
    ds = xr.Dataset({"tp": (("member", "time", "y", "x"), rain, MM)}, coords)
    return ds.isel(member=slice(1, None)), ds.isel(member=0)


@pytest.mark.parametrize("fair", [True, False])
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_the_weighted_crps_is_that_of_the_scores_package(fair, tail):
    peer = pytest.importorskip("scores.probability").tail_tw_crps_for_ensemble
    ds, truth = showers()
    method = "fair" if fair else "ecdf"
    expected = peer(ds.tp, truth.tp, "member", 1.5, tail=tail, method=method, preserve_dims="time")
    score = ds.xda.twcrps(truth, "0.15 cm", fair, tail=tail).tp
    np.testing.assert_allclose(score, expected)
    assert score.attrs["units"] == "mm"


@pytest.mark.parametrize("window", [1, 4, 5, 12])
def test_one_members_fractions_score_is_that_of_the_scores_package(window):
    peer = pytest.importorskip("scores.spatial").fss_2d
    ds, truth = showers(1)
    options = {"event_threshold": 1.0, "window_size": (window, window), "spatial_dims": ("y", "x")}
    by_time = peer(ds.tp[0], truth.tp, preserve_dims=["time"], **options)
    np.testing.assert_allclose(ds.xda.fss(truth, 1, window).tp, by_time)
    pooled = ds.xda.fss(truth, 1, window, dim=...).tp
    np.testing.assert_allclose(pooled, peer(ds.tp[0], truth.tp, **options))


def test_members_are_pooled_and_a_ring_has_no_edge():
    lon = {"lon": np.arange(0, 360, 45.0)}
    truth = xr.DataArray(np.eye(8)[0], lon)
    members = xr.DataArray(np.eye(8)[[0, 7]], lon, ("member", "lon"))
    # In sixths, the fractions are 1 2 2 1 and 0 2 2 2.
    assert float(members.xda.fss(truth, 0.5, 3)) == pytest.approx(1 - 2 / 22)


def test_gaps_are_not_dry_and_no_event_gives_nan():
    ds, truth = showers()
    gappy = (0 * truth + 5).where(truth.x != 7)
    np.testing.assert_allclose((0 * ds + 5).xda.fss(gappy, 1, 3).tp, 1)
    assert ds.xda.fss(truth, 100, 3).tp.isnull().all()


def test_lazy_input_gives_lazy_scores():
    ds, truth = showers()
    for name, arguments in {"fss": (1, 3), "twcrps": (1,)}.items():
        lazy = getattr(ds.chunk(x=4).xda, name)(truth, *arguments)
        assert lazy.tp.chunks
        xr.testing.assert_allclose(lazy, getattr(ds.xda, name)(truth, *arguments))


def test_a_window_needs_a_grid_that_holds_it():
    ds, truth = showers()
    with pytest.raises(ValueError, match="does not fit"):
        ds.xda.fss(truth, 1, 13)
    gauges = xda.operators.Stations([1, 5], [2, 3]).observe(truth, 0.1, seed=0)
    with pytest.raises(ValueError, match="rows and columns"):
        ds.xda.fss(gauges, 1, 1)


def test_the_command_line_adds_their_columns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ds, truth = showers()
    ds.assign(u=ds.tp).to_netcdf("run.nc")
    truth.assign(u=truth.tp).to_netcdf("true.nc")
    line = ["score", "run.nc", "--truth", "true.nc", "--fss-window", "3", "5"]
    assert main(line) == 1
    assert "--threshold" in capsys.readouterr().err
    assert main([*line, "--threshold", "tp=1 mm", "-o", "scores.csv"]) == 0
    table = pd.read_csv("scores.csv").set_index("variable")
    np.testing.assert_allclose(table.twcrps["tp"], ds.xda.twcrps(truth, 1).tp)
    np.testing.assert_allclose(table.fss_5["tp"], ds.xda.fss(truth, 1, 5).tp)
    assert table.brier["u"].isna().all()
