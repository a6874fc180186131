"""The numbers, units and flags in a file of reports mean what their provider meant."""

import pandas as pd
import pytest
import xarray as xr
from report_files import ISD, read  # noqa: F401

import xda

# ruff: noqa: F811


def daily(title, *cells):
    return "\n".join([f"time,{title}", *(f"2020-03-{k:02},{c}" for k, c in enumerate(cells, 1))])


def test_a_column_of_units_serves_the_variables_that_it_can(read):
    table = read(daily("si10,i10fg,t2m,units", "9.72,15.55,280,kt", "5,8,281,m/s"))
    assert list(table.units) == ["kt"] * 4 + [""] * 2
    assert list(table.value) == pytest.approx([9.72, 9.72, 15.55, 15.55, 280, 281], abs=0.01)


def test_each_variable_may_have_a_column_of_units(read):
    text = daily("t,t_units,wind,Wind Unit,error", "10,degC,2,m/s,1", "50,degF,36,km/h,1.8")
    for columns in (None, ["t", "wind"]):
        table = read(text, columns=columns)
        assert list(table.units) == ["degC", "degC", "m/s", "m/s"]
        assert list(table.value) == pytest.approx([10, 10, 2, 10])
        assert list(table.error) == pytest.approx([1, 1, 1, 0.5])


@pytest.mark.parametrize("columns", [None, ["t"], {"t": "t", "qc": "flag"}])
@pytest.mark.parametrize("words", ["good bad", "OK Suspect", "PASS FAIL", "valid frozen"])
def test_flags_in_words_need_no_argument(read, words, columns):
    table = read(daily("t,qc", *(f"5,{word}" for word in words.split())), columns=columns)
    assert list(table.flagged) == [False, True]


@pytest.mark.parametrize("columns", [None, ["t"]])
@pytest.mark.parametrize("title", ["qc", "t_flag"])
def test_flags_of_unknown_meaning_are_refused(read, title, columns):
    with pytest.raises(ValueError, match=r"'1', '4'.*flags="):
        read(daily(f"t,{title}", "5,1", "6,4"), columns=columns)
    assert "flagged" not in read(daily(f"t,{title}", "5,1", "6,1"), columns=columns)


def test_a_rare_mark_flags_its_report(read):
    with pytest.warns(xda.ObservationWarning, match="1 report with a mark in 'air t Flag'"):
        assert list(read(daily("air t,air t Flag", "5,", "6,E", "7,")).flagged) == [
            False,
            True,
            False,
        ]


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("Visibility (m)", [8000, -9900, 12000]),
        ("Temp (°C)", [5, -7999, 6]),
        ("PRCP (inch)", [0.12, 99.99, 0]),
        ("Wind speed (m/s)", [3, -77, 4]),
        ("rh (%)", [80, 888, 70]),
    ],
)
def test_an_impossible_number_is_missing(read, title, cells):
    assert list(read(daily(title, *cells)).value) == [cells[0], cells[2]]
    assert list(read(daily(title, *cells), columns={title: "x"}).value) == [cells[0], cells[2]]


@pytest.mark.parametrize(
    ("title", "cells"),
    [("PRCP (mm)", [0.1, 99.99, 0]), ("t2m (K)", [5, 6, 7]), ("t2m anomaly (K)", [-5, 1, 2])],
)
def test_a_possible_number_stays(read, title, cells):
    assert list(read(daily(title, *cells)).value) == cells


@pytest.mark.parametrize("missing", ["X", ["X", "Y"], {"a": "X"}])
def test_a_word_for_missing_adds_to_the_usual_codes(read, missing):
    assert list(read(daily("a", 5, -999, "X", 6), missing=missing).value) == [5, 6]


@pytest.mark.parametrize(
    ("element", "value", "units"),
    [
        *((name, 25.4, "mm") for name in ("EVAP", "WESF", "THIC")),
        *((name, 25.4, "degC") for name in ("SN32", "SX01", "MNPN", "ADPT", "AWBT", "TAXN")),
        *((name, 25.4, "m s-1") for name in ("WSF2", "WSF5", "WSFG")),
        ("ASLP", 25.4, "hPa"),
        ("WDF2", 254, "degree"),
        ("TSUN", 254, "min"),
        ("FRTH", 254, "cm"),
        ("WT01", 254, ""),
    ],
)
def test_ghcns_elements_have_their_scales(read, element, value, units):
    table = read(f"USC00000001,20200228,{element},254,,,7,")
    assert table[["value", "units"]].values.tolist() == [[value, units]]


def test_ghcns_sum_over_days_has_their_period(read):
    rows = ["1,20200228,MDPR,254", "2,20200228,MDPR,100", "1,20200228,DAPR,3"]
    table = read("\n".join(f"USC0000000{row},,,7,2400" for row in rows)).query("variable == 'MDPR'")
    assert table[["value", "units", "flagged"]].values.tolist() == [
        [25.4, "mm", False],
        [10, "mm", True],  # over an unknown number of days
    ]
    assert table.period.iloc[0] == pd.Timedelta(days=3)


def test_ghcn_is_known_by_its_header_in_any_order(read):
    table = read("Q_FLAG;DATA_VALUE;ELEMENT;DATETIME;ID ⏎ X;−54;TMIN;20200228.0;USC00000001")
    assert table[["value", "units", "flagged"]].values.tolist() == [[-5.4, "degC", True]]


def test_isd_saved_by_a_spreadsheet(read):
    table = read("STATION;DATE;LATITUDE;LONGITUDE;TMP ⏎ 1;13.02.2020 06:00;48,5;2,5;-0015,1")
    right = [pd.Timestamp("2020-02-13 06:00"), 48.5, -1.5]
    assert table[["time", "latitude", "value"]].values.tolist() == [right]


def test_an_unlimited_ceiling_is_no_height(read):
    table = read(f"{ISD.format(0)}\n{ISD.format(1).replace('03353', '22000')}")
    assert list(table.query("variable == 'CIG'").value) == [3353]


@pytest.mark.parametrize(
    ("title", "cells", "degrees"),
    [
        ("x", ["SSE", "S", "SSW"], [157.5, 180, 202.5]),
        ("Wind Dir", ["N", "CALM", "e", "VRB", "North-West"], [0, 90, 315]),
        ("wdir", ["W", "10"], [270, 10]),
    ],
)
def test_points_of_the_compass_are_degrees(read, title, cells, degrees):
    table = read(daily(title, *cells))
    assert (list(table.value), set(table.units)) == (degrees, {"degree"})


def test_a_letter_is_no_direction_elsewhere(read):
    assert set(read(daily("state,t", "NE,1", "NE,2")).variable) == {"t"}
    with pytest.raises(ValueError, match="'T' in 't' is not a number"):
        read(daily("t", 1, "T", 2, "T", 3))


@pytest.mark.parametrize("title", ["tp", "Rain (mm)", "HourlyPrecipitation", "Snowfall"])
def test_a_trace_is_a_report_of_next_to_nothing(read, title):
    assert list(read(daily(title, "T", 1.5, "Trace", "M", "T")).value) == [0, 1.5, 0, 0]
    assert list(read(daily(title, "T", 1.5), missing="T").value) == [1.5]


@pytest.mark.parametrize("columns", [None, ["t"]])
@pytest.mark.parametrize(
    "column",
    ["status good bad", "t_status OK Suspect", "valid True False", "valid 1 0", "is_valid yes no"],
)
def test_a_status_in_words_is_a_flag(read, column, columns):
    title, good, bad = column.split()
    text = daily(f"{title},t", f"{good},5", f"{bad},6", ",7")
    table = read(text, columns=columns)
    assert table[["value", "flagged"]].values.tolist() == [[5, False], [6, True], [7, False]]
    assert "flagged" not in read(text, columns=columns, flags=False)


def test_a_dataframes_column_of_validity_is_a_flag():
    frame = pd.DataFrame({"time": pd.date_range("2020", periods=2), "valid": [True, False], "t": 5})
    assert list(xda.read_observations(frame).to_dataframe().flagged) == [False, True]


@pytest.mark.parametrize("words", ["active closed", "Good Moderate", "True False", "1 0"])
def test_a_status_that_is_no_verdict_flags_nothing(read, words):
    table = read(daily("t,status", *(f"5,{word}" for word in words.split())))
    assert not any(table.get("flagged", []))


@pytest.mark.parametrize(
    ("title", "cell", "units", "value"),
    [
        ("wind_speed_kt", 10, "m/s", 5.144),
        ("Gust mph", 10, "m/s", 4.470),
        ("wind_km_h", 36, "m/s", 10),
        ("temp_f", 50, "K", 283.15),
        ("dewpoint_deg_C", 10, "K", 283.15),
        ("altim_inHg", 30, "Pa", 101592),
        ("precip_in", 1, "mm", 25.4),
    ],
)
def test_a_titles_last_word_may_be_its_units(read, title, cell, units, value):
    for columns in (None, {title: "x"}):
        table = read(daily(title, cell), columns=columns)
        found = xda.cf.convert(table.value[0], table.units[0], units, title)
        assert found == pytest.approx(value, rel=1e-4)
    assert list(read(daily(title, cell), columns={title: "x"}, units={"x": units}).units) == [units]


@pytest.mark.parametrize("title", ["TA_F", "sw_in", "rain_rate_mm", "temp_in", "precip_tenths_mm"])
def test_a_last_word_that_does_not_suit_is_no_units(read, title):
    assert not any(read(daily(title, 5)).get("units", []))


def test_rain_below_the_gauges_limit_is_a_trace(read):
    assert list(read(daily("rain (mm)", "<0.1", 2, "< .2")).value) == [0, 2, 0]
    assert list(read("time;rain ⏎ 2020-03-01;<0,1 ⏎ 2020-03-02;2,5").value) == [0, 2.5]
    for title, cell in ("rain (mm)", "<5"), ("t", "<0.1"):
        with pytest.raises(ValueError, match="is not a number"):
            read(daily(title, 1, cell, 2))


def test_a_datasets_flags_count_as_a_tables_do():
    def dataset(*codes):
        t = "report", [5.0, 6.0], {"ancillary_variables": "t_qc"}
        places = {"lon": ("report", [0.0, 1.0]), "lat": ("report", [0.0, 1.0])}
        return xr.Dataset({"t": t, "t_qc": ("report", list(codes))}, places)

    for make in xda.Observations, xda.read_observations:
        with pytest.raises(ValueError, match=r"'1', '4'.*flags=\[1\]"):
            make(dataset(1, 4), error=1)
        assert list(make(dataset("good", "bad"), error=1).to_dataframe().flagged) == [False, True]
        assert not any(make(dataset(1, 1), error=1).to_dataframe().get("flagged", []))
    chosen = xda.read_observations(dataset(1, 4), flags=[1])
    assert list(chosen.to_dataframe().flagged) == [False, True]
