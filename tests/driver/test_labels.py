"""Inputs that look alike but mean different things are never confused."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, globe, reports, still

import xda
from xda.operators import Stations, Transform

DS = globe()
TRUTH = DS.isel(member=0)


def test_stations_are_matched_by_id_or_by_order_but_never_by_accident():
    named = Stations([0, 80], [40, -40], names=["07149", "07005"])
    exact = named(TRUTH).t.values
    values = xr.Dataset({"t": ("station", exact[::-1])}, {"station": [7005, 7149]})
    assert DS.isel(member=[0]).xda.skill(xda.Observations(values, named, error=1)).t == 0
    unnamed = Stations([0, 80, 90], [40, -40, 0])
    obs = xda.Observations(
        xr.Dataset({"t": ("station", unnamed(TRUTH).t.values)}, {"station": [1, 2, 3]}),
        unnamed,
        error=1,
    )
    assert DS.isel(member=[0]).xda.skill(obs).t == 0
    with pytest.raises(ValueError, match="names="):
        DS.xda.skill(obs.drop_sel(station=[3]))


def test_a_transform_does_not_pass_on_stale_units():
    stations, celsius = Stations([0], [40]), reports([0], [40], [8], "degC")
    expected = xda.assimilate(DS, celsius, error=1)
    declared = Transform(lambda ds: ds - 273.15, units="degC") >> stations
    np.testing.assert_allclose(
        xda.assimilate(DS, xda.Observations(celsius, declared, error=1)).t, expected.t
    )
    with pytest.raises(ValueError, match="in K or in degC"):
        xda.assimilate(
            DS, xda.Observations(celsius, Transform(lambda ds: ds - 273.15) >> stations, error=1)
        )


def test_single_levels_must_agree():
    low, high = DS.assign_coords(level=850), TRUTH.assign_coords(level=500)
    for call in (
        lambda: low.xda.skill(high),
        lambda: xda.assimilate(low, high, error=1),
        lambda: xda.forecast(low, still(high), steps=1),
    ):
        with pytest.raises(ValueError, match=r"at level = [58]"):
            call()


def test_time_and_level_count_wherever_they_are_stored():
    table = pd.DataFrame(
        {"lon": 0.0, "lat": [0, 20, 40], "t": 281.0, "pressure": [850, 850, 300], "rh": 50}
    )
    table["time"] = pd.DatetimeIndex([T0, T0 + 24 * HOUR, T0], tz="UTC").tz_convert("Asia/Tokyo")
    for obs in (table, table.to_xarray()):
        with pytest.warns(xda.ObservationWarning):
            assert xda.assimilate(DS.assign_coords(level=850), obs, error={"t": "1 K"}).n_obs == 1


def test_errors_in_a_series_go_by_label():
    values = reports([0, 1], [0, 0], [1, 2], station=["a", "b"])
    assert xda.Observations(values, error=pd.Series({"b": 5, "a": 1})).error[
        "t"
    ].values.tolist() == [1, 5]
    assert xda.Observations(values, error=pd.Series({"t": 5, "u": 1})).error["t"] == 5


@pytest.mark.parametrize("start", [T0, cftime.DatetimeNoLeap(2020, 1, 1)])
@pytest.mark.parametrize(
    "lead", [{"prediction_timedelta": 24 * HOUR}, {"step": ((), 24, {"units": "hours"})}]
)
def test_a_lead_time_is_added_to_the_start(start, lead):
    truth = xr.concat(
        [(TRUTH + 9).assign_coords(time=T0), TRUTH.assign_coords(time=T0 + 24 * HOUR)], "time"
    )
    assert DS.assign_coords(time=start, **lead).xda.skill(truth).t == DS.xda.skill(TRUTH).t


def test_a_threshold_keeps_its_labels_units_and_precision():
    limit = (280 + TRUTH.lat / 30).assign_attrs(units="K")
    other = (limit - 273.15).assign_attrs(units="degC").sortby("lat", ascending=False)
    assert DS.xda.brier(TRUTH, other).t == (DS - limit).xda.brier(TRUTH - limit, 0).t
    assert xr.DataArray(np.float32([0.1, 0.1]), dims="member").xda.brier(0, 0.1) == 0


def test_a_lost_record_is_not_taken_for_withheld_reports():
    obs = xda.Observations(reports([0], [0], [281]), error=1)
    assert xda.assimilate(DS, obs).t.xda.departures(obs)["fate"].tolist() == ["not recorded"]


def test_staggered_and_radian_grids_take_stations():
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    marks = [{"units": f"degree_{way}"} for way in ("east", "north")]
    coords = {"XLONG": (("j", "i"), lon, marks[0]), "XLAT": (("j", "i"), lat, marks[1])}
    coords |= {"XLONG_U": (("j", "s"), lon - 0.5, marks[0]), "XLAT_U": (("j", "s"), lat, marks[1])}
    out = Stations([1], [1])(xr.Dataset({"T": (("j", "i"), lon), "U": (("j", "s"), lon)}, coords))
    np.testing.assert_allclose([out["T"], out["U"]], [[1], [1.5]], atol=1e-3)
    cells = {
        f"c{k[:3]}": ("cell", np.radians(v.ravel()), {"units": "radian", "standard_name": k})
        for k, v in (("longitude", lon), ("latitude", lat))
    }
    assert Stations([2], [1])(xr.Dataset({"a": ("cell", lon.ravel())}, cells)).a == 2
