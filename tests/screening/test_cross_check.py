"""Wrong reports that lie within the forecast's spread, or far outside the field's range."""

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, flat, globe, reports, station, still

import xda
from xda.operators import Stations

pytestmark = pytest.mark.filterwarnings("default::xda.ObservationWarning")
LON, LAT = np.random.default_rng(0).uniform([0, 20], [60, 60], (120, 2)).T


def wide_forecast(members=24):
    state = globe(1, step=4).isel(member=0).sel(lon=slice(0, 64), lat=slice(16, 64))
    draws = xda.ensemble(state, members + 1, spread=5, length="2000 km", seed=0)
    return draws.isel(member=slice(1, None)), draws.isel(member=0, drop=True)


@pytest.mark.parametrize("options", [{}, {"correlation": "20 km"}])
def test_a_report_that_its_neighbours_contradict_is_rejected(options):
    (ds, truth), wrong = wide_forecast(), [5, 40, 41, 99]
    values = Stations(LON, LAT).observe(truth, 0.3, 0).values.t.values.copy()
    values[wrong] += [6, -5, 8, 5]  # about one spread of the forecast
    obs = xda.Observations(reports(LON, LAT, values), error=0.3, **options)
    run = xda.assimilate(ds, obs)
    assert np.flatnonzero(run.xda.departures(obs)["fate"] != "used").tolist() == wrong
    clean = xda.Observations(obs.values.drop_isel(station=wrong), error=0.3, **options)
    np.testing.assert_allclose(
        run.t.mean("member"), xda.assimilate(ds, clean).t.mean("member"), atol=0.2
    )


def test_a_small_storm_that_several_stations_see_stays():
    ds, truth = wide_forecast()
    values = Stations(LON, LAT).observe(truth, 0.3, 0).values.t.values
    near = np.argsort(np.hypot(LON - 34, LAT - 43))[:3]
    values[near] -= 6
    assert not xda.assimilate(ds, reports(LON, LAT, values), error=0.3).n_rejected.item()


@pytest.mark.parametrize("count", [1, 8])
def test_reports_far_outside_the_fields_range_are_never_used(count):
    ds = flat(t=(280, "K"))
    lon, times = np.linspace(0.1, 1.9, count), T0 + 6 * HOUR * np.arange(1, 6)
    obs = xr.concat([reports(lon, 41 + 0 * lon, [240] * count, time=own) for own in times], "time")
    with pytest.warns(xda.ObservationWarning, match="far from the forecast"):
        run = xda.assimilate(ds, obs, still(ds), error=1)
    assert not run.n_obs.any() and float(run.t.mean()) == 280


def test_a_stuck_thermometer_is_never_used():
    ds = flat(t=(280, "K"))
    obs = [station(time=T0 + 6 * HOUR * k, t=(233.15, "K")) for k in range(1, 6)]
    with pytest.warns(xda.ObservationWarning, match="far from the forecast"):
        assert not xda.assimilate(ds, obs, still(ds, noise=0.1), seed=0).n_obs.any()
