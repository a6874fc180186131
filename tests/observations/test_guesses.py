"""Columns whose names say nothing, and whose cells say what they are."""

import numpy as np
import pandas as pd
import pytest
from helpers import HOUR, T0, globe

import xda


def table(**columns):
    """One station's two rows, a day apart if their times are read."""
    return pd.DataFrame({"id": "A", "lon": 10, "lat": 0, **columns, "temp": [281.0, 285.0]})


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "a.csv", index=False)
        source = tmp_path / "a.csv" if request.param == "file" else frame
        return xda.read_observations(source, error=1, **{"columns": {"temp": "t"}} | options)

    return read


@pytest.mark.parametrize("columns", [{"temp": "t"}, None])
@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("Launch (UTC)", ["13/01/2020 06:00", "14/01/2020 06:00"]),
        ("Launch (CET)", ["2020-01-13 07:00", "2020-01-14 07:00"]),
        ("report_time", pd.to_datetime(["2020-01-13 06:00", "2020-01-14 06:00"])),
        ("Issued", ["13 Jan 2020 06:00", "14 Jan 2020 06:00"]),
        ("DTG", [2020011306, 2020011406]),
    ],
)
def test_a_time_is_found_under_any_name(read, title, cells, columns):
    obs = read(table(**{title: cells}), columns=columns)
    np.testing.assert_array_equal(obs.values.time, T0 + np.array([294, 318]) * HOUR)
    assert len(obs.variables) == 1


@pytest.mark.parametrize(
    "more",
    [
        {"date": "2020-01-13", "obs_hour": [6, 18]},
        {"obs_day": "13.01.2020", "Termin": ["0600", "1800"]},
        {"year": 2020, "month": 1, "day": 13, "Срок": [6, 18], "hourly_rain": [1, 2]},
        {"date": "2020-01-13", "When": ["06:00", "18:00"], "sunrise": "08:10"},
        {"date": "2020-01-13", "observed_at": ["2020-01-13T06:00", "2020-01-13T18:00"]},
        {"date": ["2020-01-13 06:00", "2020-01-13 18:00"], "sent": "2020-01-14 09:00", "cycle": 0},
        {"last_calibration": "2019-05-05", "observed": ["2020-01-13 06:00", "2020-01-13 18:00"]},
        {"local time": "2020-01-13 07:00", "tz": ["Europe/Paris", "Pacific/Midway"]},
        {"time_utc": ["2020-01-13 06:00", "2020-01-13 18:00"], "tz": "Europe/Paris"},
    ],
)
def test_the_time_of_day_is_not_lost(read, more):
    np.testing.assert_array_equal(read(table(**more)).values.time, T0 + np.array([294, 306]) * HOUR)


def test_a_time_of_day_that_nothing_gives_away_is_asked_for(read):
    obs = read(table(date="2020-01-01", k=[0, 18]))
    with pytest.warns(xda.ObservationWarning, match="no time of day"):
        xda.assimilate(globe(), obs)
    assert "'date' as date" in repr(obs)


def test_a_zone_is_never_passed_over_in_silence(read):
    frame = table(time="2020-01-01 01:00", tz=[1, -5])
    np.testing.assert_array_equal(read(frame).values.time, [T0, T0 + 6 * HOUR])
    assert (read(frame, timezone="UTC").values.time == T0 + HOUR).all()
    local = read(frame, columns={"temp": "t", "tz": "timezone"})
    np.testing.assert_array_equal(local.values.time, [T0, T0 + 6 * HOUR])
    with pytest.warns(xda.ObservationWarning, match="says UTC, so timezone= does not apply"):
        assert (read(table(time_utc="2020-01-01"), timezone="CET").values.time == T0).all()


@pytest.mark.parametrize(
    ("title", "cells", "expected"),
    [
        ("Lon (°W)", [10, -5], [-10, 5]),
        ("lon (degrees_west)", [10, 5], [-10, -5]),
        ("Lon [deg W]", ["10W", "5E"], [-10, 5]),
        ("Lon (E/W)", [10, -5], [10, -5]),
        ("Lon (west negative)", [10, -5], [10, -5]),
        ("Lat (°S)", [10, -5], [-10, 5]),
    ],
)
def test_a_hemisphere_in_a_title_counts(read, title, cells, expected):
    short = title[:3].lower()
    obs = read(table(**{title: cells}).drop(columns=short))
    assert obs.values["longitude" if short == "lon" else "latitude"].values.tolist() == expected


def test_units_in_a_title_count_in_a_frame_as_in_a_file(read):
    obs = read(table(**{"Wind (kt)": [10, 20]}), columns={"Wind": "wind"})
    assert obs.values.wind.units == "kt"


def test_two_possible_times_are_named_and_neither_is_taken(read):
    frame = table(sent=["2020-01-01"] * 2, received=["2020-01-02"] * 2)
    with pytest.raises(ValueError, match="'sent', 'received' could be the time"):
        read(frame)
    assert (read(frame, columns={"temp": "t", "sent": "time"}).values.time == T0).all()


def test_a_stations_own_dates_are_no_time_and_its_repeats_are_named(read):
    assert "time" not in read(table(opened=["1950-01-01"] * 2)).values.coords
    obs = read(table(time=T0))
    with pytest.warns(xda.ObservationWarning, match="several values for one time"):
        run = xda.assimilate(globe(), obs)
    assert run.xda.departures(obs)["fate"].tolist() == ["duplicate", "used"]


@pytest.mark.parametrize(
    ("cells", "is_level"),
    [
        ([850, 500], True),
        ([85000, 85000], True),
        ([991.2, 212.7], True),
        ([1013.2, 998.0], False),
        ([1000, 1000], False),
        ([29.92, 30.01], False),
        ([29.92, 9999], False),
        ([870.5, -999], False),
    ],
)
def test_a_pressure_is_a_level_only_if_it_is_no_ground_stations(read, cells, is_level):
    levels = read(table(Pressure=cells)).to_dataframe().get("level", [])
    assert list(levels) == (cells if is_level else [])


def test_a_row_of_totals_does_not_hide_the_levels(read):
    frame = pd.concat([table(pressure=[850, 500]), table(pressure=[850, 2200])])
    assert read(frame).values.level.values.tolist() == [850, 500, 850, 2200]


def test_reports_from_one_level_stay_out_of_another():
    frame = table(time=T0, pressure=[850, 500])
    obs = xda.read_observations(frame, columns={"temp": "t"}, error=1)
    with pytest.warns(xda.ObservationWarning, match="outside the domain"):
        run = xda.assimilate(globe().assign_coords(level=500), obs)
    assert run.xda.departures(obs)["fate"].tolist() == ["outside domain", "used"]
