"""Each report is used at its own time, or is refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import HOUR, T0, flat, station, still

import xda
from xda import cf


def test_a_report_without_a_time_is_refused_if_the_state_has_one():
    ds, reports = flat(t=(280, "K")), pd.DataFrame({"lon": [1.0], "lat": [41.0], "t": [282.0]})
    with pytest.raises(ValueError, match=r"no time.*2020-01-01.*columns="):
        xda.assimilate(ds, reports, error=1)
    assert xda.assimilate(ds.drop_vars("time"), reports, error=1).n_obs == 1


def warming(ds):
    return xda.models.from_function(lambda d: d + 1, ds, "1D")


def test_floats_that_report_once_are_used_at_their_own_times():
    rng = np.random.default_rng(0)
    minutes = rng.integers(1, 5 * 1440, 120)
    floats = pd.DataFrame({"station": [f"float {k}" for k in range(120)], "minutes": minutes})
    floats = floats.assign(lon=rng.uniform(0, 2, 120), lat=rng.uniform(40, 42, 120))
    buoy = pd.DataFrame(
        {"station": "buoy", "minutes": np.arange(180, 7201, 180), "lon": 1, "lat": 41}
    )
    ship = buoy.assign(station="ship", lon=np.linspace(0, 2, len(buoy)), lat=40.5)
    reports = pd.concat([floats, buoy, ship], ignore_index=True)
    minutes = reports.pop("minutes")
    reports = reports.assign(time=T0 + pd.to_timedelta(minutes, "min"), sst=280 + minutes / 1440)
    ds, obs = flat(sst=(280, "K")), xda.read_observations(reports, error=1)
    run = xda.assimilate(ds, obs, warming(ds), seed=0)
    used = run.xda.departures(obs).query("fate == 'used'")
    assert used.station.str[:4].value_counts().to_dict() == {"floa": 120, "buoy": 5, "ship": 5}
    np.testing.assert_allclose(used.background_departure, 0, atol=1e-5)
    assert run.sizes["time"] == 5


def test_a_window_that_is_given_holds_for_floats_too():
    ds = flat(sst=(280, "K"))
    obs = station(sst=(280, "K"), time=T0 + 30 * HOUR, options={"window": "1h"})
    with pytest.raises(ValueError, match="window"):
        xda.assimilate(ds, obs, warming(ds))


@pytest.mark.parametrize("year", [2608, 3024, 1440])
@pytest.mark.parametrize("form", [str, np.datetime64, datetime.datetime.fromisoformat])
def test_a_far_year_does_not_wrap_round(year, form):
    ds = flat(np.datetime64("2024-01-01", "ns"), t=(280, "K"))
    obs = station(t=(280, "K"), time=np.datetime64("2024-01-02", "ns"))
    with pytest.raises(ValueError, match=str(year)):
        xda.assimilate(ds, obs, warming(ds), until=form(f"{year}-07-22"))
    far = station(t=(280, "K"), time=np.datetime64(f"{year}-07-22", "s"))
    with pytest.raises(ValueError, match=str(year)):
        xda.assimilate(ds, far)


def test_a_run_goes_on_past_the_last_date_of_nanoseconds():
    ds = flat(np.datetime64("2262-04-10", "ns"), t=(280, "K"))
    run = xda.forecast(ds, warming(ds), steps=3)
    assert [cf.show(t)[:10] for t in run.time.values] == ["2262-04-11", "2262-04-12", "2262-04-13"]


def test_a_run_in_a_far_year_uses_its_reports():
    ds = flat(np.datetime64("3024-01-01", "s"), t=(280, "K"))
    obs = station(t=(282, "K"), time=np.datetime64("3024-01-01T06", "s"))
    run = xda.assimilate(ds, obs, still(ds))
    assert (cf.show(run.time.values[0]), run.n_obs.item()) == ("3024-01-01 06:00", 1)


def test_values_that_have_lost_their_time_of_day_are_not_taken_for_midnights():
    frame = pd.DataFrame({"station": list("abcdef"), "lon": np.linspace(0, 2, 6), "lat": 41.0})
    reports = pd.concat([frame.assign(time=T0, t=value) for value in (280.0, 283.0)])
    with pytest.warns(xda.ObservationWarning, match="no time of day"):
        assert xda.assimilate(flat(t=(280, "K")), reports, error=1).n_obs == 0
