"""A report's time is the one that its file states, in the zone that the file states."""

import cftime
import numpy as np
import pandas as pd
import pytest
from report_files import read, sounding  # noqa: F401

import xda

# ruff: noqa: F811


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ('#,"Date Time, GMT-08:00",t ⏎ 1,04/29/19 12:15:00 PM,5', ["2019-04-29 20:15"]),
        ("Time UTC+5:30,t ⏎ 2019-04-29 12:00,5", ["2019-04-29 06:30"]),
        ("timestamp_est,t ⏎ 2019-04-29 12:00,5", ["2019-04-29 17:00"]),
        ("time (est.),t ⏎ 2019-04-29 12:00,5", ["2019-04-29 12:00"]),
        ("Time Europe/Paris,t ⏎ 2019-04-29 12:00,5", ["2019-04-29 10:00"]),
        ("time (CET),time (UTC),t ⏎ 2019-01-29 13:00,2019-01-29 12:00,5", ["2019-01-29 12:00"]),
        ("DATE (MM/DD/YYYY),MST,t ⏎ 10/14/2018,12:00,5", ["2018-10-14 19:00"]),
        ("DATE (MM/DD/YYYY),PST,t ⏎ 10/04/2018,12:00,5", ["2018-10-04 20:00"]),
        ("Date (DD/MM/YY),Hour (CET),t ⏎ 10/04/18,12,5", ["2018-04-10 11:00"]),
        (
            ",Year,Month,Day,Hour,Minute,t ⏎ 2019-01-01 00:00:00-07:00,2019,1,1,0,0,5",
            ["2019-01-01 07:00"],
        ),
        ("date,time,stamp,t ⏎ 2019-01-01,00:00,2019-01-01T07:00Z,5", ["2019-01-01 07:00"]),
        (
            "time,timezone,t ⏎ 2019-01-15 12:00,America/Chicago,5 ⏎ "
            "2019-07-15 12:00,America/Chicago,5 ⏎ 2019-07-15 12:00Z,Asia/Tokyo,5",
            ["2019-01-15 18:00", "2019-07-15 17:00", "2019-07-15 12:00"],
        ),
        ("time,utc_offset,t ⏎ 2019-01-15 12:00,5.5,5", ["2019-01-15 06:30"]),
        (
            "Year,DOY,MST,t ⏎ 2019,32,0,5 ⏎ 2019,32,930,5 ⏎ 2019,32,1400,5",
            ["2019-02-01 07:00", "2019-02-01 16:30", "2019-02-01 21:00"],
        ),
        ("Year,DOY,UTC,t ⏎ 2019,32,0,5 ⏎ 2019,32,30,5", ["2019-02-01 00:00", "2019-02-01 00:30"]),
        ("year,doy,t ⏎ 2020,366.75,5", ["2020-12-31 18:00"]),
        ("UTC_DATE,UTC_TIME,t ⏎ 20190701,1610,5", ["2019-07-01 16:10"]),
        (
            "LST_DATE LST_TIME UTC_DATE UTC_TIME t ⏎ 20190630 1805 20190701 0005 5",
            ["2019-07-01 00:05"],
        ),
        (
            "Latitude,Longitude,Time Zone ⏎ 40,-105,-7 ⏎ Year,Month,Day,Hour,t ⏎ 2019,1,1,0,5",
            ["2019-01-01 07:00"],
        ),
        ("Time zone: UTC-6 ⏎ Local time,t ⏎ 2019-01-01 00:00,5", ["2019-01-01 06:00"]),
        ("Launch time: 2011-05-22 11:02 UTC ⏎ level,t ⏎ 850,5", ["2011-05-22 11:02"]),
        ("Station 1 at 00 UTC 02 Jan 2011 ⏎ level,t ⏎ 850,5", ["2011-01-02 00:00"]),
    ],
)
def test_the_stated_time_is_read(read, text, times):
    table = read(text)
    assert list(table.time) == list(map(pd.Timestamp, times))
    assert list(table.variable) == ["t"] * len(times)


def test_each_sounding_has_the_time_of_its_heading(read):
    heading = "12345 XYZ Town Observations at {}Z 22 May 2011"
    text = sounding(heading.format("00"), 1, 2) + "\n" + sounding(heading.format("12"), 3, 4)
    table = read(text, columns={"TEMP": "t", "PRES": "level"})
    assert list(table.time) == [pd.Timestamp(2011, 5, 22, hour) for hour in (0, 0, 12, 12)]
    assert table[["level", "value"]].values.tolist() == [[850, 1], [500, 2], [850, 3], [500, 4]]


def test_the_time_of_an_export_is_no_reports(read):
    assert "time" not in read("Exported 12:00 UTC 22 May 2011 ⏎ lon,lat,t ⏎ 1,2,5")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Date,CST,t ⏎ 2019-01-01,12:00,5", "'CST'.*timezone="),
        ("LST_DATE,LST_TIME,t ⏎ 20190701,1610,5", "timezone="),
        ("time,tz,t ⏎ 2019-01-01 12:00,CET,5 ⏎ 2019-01-01 12:00,,5", "timezone="),
        ("time,utc_offset,t ⏎ 2019-01-01 12:00,3600,5", "timezone="),
        ("year,doy,t ⏎ 2019,366,5", "day 366 of 2019"),
        ("time,t ⏎ 2608-01-01,5", "2608"),
        ("year,month,day,t ⏎ 3024,1,1,5", "3024"),
    ],
)
def test_a_time_that_is_left_open_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize("year", [1001, 2608, 3024])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_far_year_never_wraps_round(year, zone):
    times = pd.Series(np.array([f"{year}-01-01"], "M8[s]")).dt.tz_localize(zone)
    with pytest.raises(ValueError, match=f"{year}-01-01.*outside the years.*cftime"):
        xda.read_observations(pd.DataFrame({"time": times, "t": 5.0}))
    date = cftime.DatetimeProlepticGregorian(year, 1, 1)
    assert xda.read_observations(pd.DataFrame({"time": [date], "t": 5.0})).values.time[0] == date


@pytest.mark.parametrize(
    ("clock", "zone", "end"),
    [
        ("2400", None, "2020-02-29"),
        ("", None, "2020-02-29"),
        ("1800", None, "2020-02-29"),
        ("0700", None, "2020-02-28"),
        ("0700", "-06:00", "2020-02-28 13:00"),
        ("2400", "-06:00", "2020-02-29 06:00"),
    ],
)
def test_ghcns_day_ends_when_it_was_observed(read, clock, zone, end):
    table = read(f"USC00000001,20200228,PRCP,30,,,7,{clock}", timezone=zone)
    assert table[["time", "period"]].values.tolist() == [[pd.Timestamp(end), pd.Timedelta("24h")]]


@pytest.mark.parametrize(
    ("title", "hour"),
    [
        ("Time (Pacific Standard Time)", 20),
        ("Time [Eastern Daylight Time]", 16),
        ("Time (Australian Eastern Standard Time)", 2),
        ("Time (Greenwich Mean Time)", 12),
        ("Time (MSK)", 9),
        ("time_msk", 9),
        ("Time (SAST)", 10),
        ("Time (ISO)", 12),
        ("Time (center)", 12),
        ("Time (YYYY-MM-DD HH:MM)", 12),
        ("Time (end of interval)", 12),
    ],
)
def test_a_titles_zone_of_one_meaning_is_read(read, title, hour):
    assert list(read(f"{title},t ⏎ 2020-01-15 12:00,5").time) == [pd.Timestamp(2020, 1, 15, hour)]


@pytest.mark.parametrize(
    "zone",
    ["Eastern", "Pacific Time", "Central", "China Standard Time", "ET", "cst", "Paris", "HNE"],
)
def test_a_title_that_hints_at_a_zone_needs_it_named(read, zone):
    text = f"Time ({zone}),t ⏎ 2020-01-15 12:00,5"
    with pytest.raises(ValueError, match=f"{zone}.*timezone="):
        read(text)
    assert list(read(text, timezone="-05:00").time) == [pd.Timestamp("2020-01-15 17:00")]
