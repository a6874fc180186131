"""Forecasts from many analyses, and scores by lead time."""

import numpy as np
import pytest
import xarray as xr

import xda

DAYS = xr.date_range("2020-01-01", periods=6)
GRID = {"lat": [0.0, 1.0], "lon": [0.0, 1.0, 2.0]}
TRUTH = xr.DataArray(np.arange(6.0), {"time": DAYS}).expand_dims(GRID).to_dataset(name="x")
ANALYSES = xda.ensemble(8 * TRUTH.isel(time=[1, 2]), 3)
HALVED = xda.models.from_function(lambda ds: ds / 2, TRUTH, "1D")
LEADS = np.array([1, 2], "timedelta64[D]").astype("timedelta64[ns]")


def test_each_analysis_starts_a_forecast():
    cube = xda.hindcast(ANALYSES, HALVED, steps=2)
    assert cube.x.dims == ("time", "lead_time", "member", "lat", "lon")
    assert cube.x[:, :, 0, 0, 0].values.tolist() == [[4, 2], [8, 4]]
    assert (cube.time == DAYS[1:3]).all() and (cube.lead_time == LEADS).all()
    assert (cube.valid_time == cube.time + cube.lead_time).all()
    assert xda.hindcast(ANALYSES, HALVED, steps=2, every=2).equals(cube.isel(time=[0]))


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_stored_hindcast_is_the_same_and_can_be_extended(tmp_path, suffix):
    model = xda.models.from_function(lambda ds: ds / 2, TRUTH, "1D", noise=1)
    cube, store = xda.hindcast(ANALYSES, model, steps=2, seed=3), tmp_path / f"h.{suffix}"
    single = xda.forecast(ANALYSES, model, steps=2, seed=3)
    np.testing.assert_array_equal(cube.x[1], single.x)
    xda.hindcast(ANALYSES.isel(time=[0]), model, steps=1, seed=3, store=store).close()
    xr.testing.assert_equal(xda.hindcast(ANALYSES, model, steps=2, store=store), cube)
    (other := tmp_path / f"other.{suffix}").write_text("mine")
    with pytest.raises(FileExistsError):
        xda.hindcast(ANALYSES, model, steps=1, store=other)


def zeros(start="time", lead="lead_time", leads=LEADS):
    return xr.DataArray(0.0).expand_dims({start: DAYS[:2], lead: leads, "member": 2, **GRID})


CUBES = {
    "ours": zeros(),
    "grib": zeros(lead="step").assign_coords(valid_time=lambda x: x.time + x.step).transpose(),
    "weatherbench": zeros(lead="prediction_timedelta"),
    "hours": zeros("init", "lead", [24, 48]).assign_coords(lead=("lead", [24, 48], {"units": "h"})),
    "lazy": zeros().chunk(),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", CUBES)
def test_anyone_s_cube_is_scored_by_lead(layout):
    cube, expected = CUBES[layout].to_dataset(name="x"), [2.5**0.5, 6.5**0.5]
    obs = xda.Observations(xda.operators.Stations([0.5, 1.5], [0.5, 0.2], "x")(TRUTH), error=1)
    np.testing.assert_allclose(cube.xda.skill(TRUTH, dim=["time", "lat", "lon"]).x, expected)
    np.testing.assert_allclose(cube.xda.skill(obs, dim=["time", "station"]).x, expected)
    for truth in (TRUTH, obs):
        np.testing.assert_allclose(cube.xda.by_lead(truth).x, expected)
        np.testing.assert_allclose(cube.xda.by_lead(truth, "crps").x, [1.5, 2.5])
        np.testing.assert_allclose(cube.xda.skill(truth).x, [[1, 2], [2, 3]])
        assert cube.x.xda.skill(truth, dim=...) == pytest.approx(4.5**0.5)
    np.testing.assert_allclose(cube.xda.by_lead(None, "spread").x, 0)


def test_starts_without_reports_are_skipped_and_a_short_truth_is_named():
    cube, stations = zeros().to_dataset(name="x"), xda.operators.Stations([0.5], [0.5], "x")
    late = xda.Observations(stations(TRUTH.isel(time=[3])), error=1)
    np.testing.assert_allclose(cube.xda.skill(late).x, [[np.nan, np.nan], [np.nan, 3]])
    with pytest.raises(ValueError, match="lacks the times '2020-01-04"):
        cube.xda.skill(TRUTH.isel(time=slice(3)))


def test_plain_numbers_serve_as_lead_times():
    system = xda.systems.Lorenz96()
    truth = system.simulate(9, seed=0)
    cube = xda.hindcast(xda.ensemble(truth.isel(time=slice(6)), 2), system, steps=3, every=2)
    assert cube.lead_time.values.tolist() == [0.05, 0.1, 0.15]
    np.testing.assert_allclose(cube.xda.by_lead(truth).state, 0, atol=1e-9)


def test_the_chart_shows_skill_against_lead():
    ax = xda.plot.lead({"zero": zeros().to_dataset(name="x")}, TRUTH)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[24, 2.5**0.5], [48, 6.5**0.5]])
    assert "lead time" in ax.get_xlabel()
