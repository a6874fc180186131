"""Files that a spreadsheet saved, or a person typed into, are read or refused with the cause."""

import pandas as pd
import pytest
from report_files import read  # noqa: F401

import xda

# ruff: noqa: F811

GHCN = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME"
NDBC = """{} WDIR WSPD GST WVHT DPD
#yr  mo dy hr mn degT m/s m/s m sec
2022 06 05 13 00 280 3.0 4.0 MM MM
2022 06 05 12 50 270 3.0 4.0 0.5 7"""


def times(reports):
    return [str(time) for time in reports.time]


def test_a_spreadsheets_days_are_dates(read):
    with pytest.warns(xda.ObservationWarning, match="spreadsheet's days"):
        reports = read("Date,t ⏎ 45364.25,1 ⏎ 45365,2")
    assert times(reports) == ["2024-03-13 06:00:00", "2024-03-14 00:00:00"]


@pytest.mark.parametrize(
    ("title", "day"),
    [("date", 60382), ("date", 19795), ("date (days since 1900-01-01)", 45364), ("time", 45364)],
)
def test_days_from_another_origin_are_refused(read, title, day):
    with pytest.raises(ValueError, match="date_format="):
        read(f"{title},t ⏎ {day},1 ⏎ {day + 1},2")


def test_a_stray_word_is_missing_and_a_garbled_number_is_refused(read):
    text = "time,t ⏎ 2020-03-01,1.5 ⏎ 2020-03-02,{} ⏎ 2020-03-03,3.5"
    with pytest.warns(xda.ObservationWarning, match="line 3: words, such as 'about 2'"):
        assert list(read(text.format("about 2")).value) == [1.5, 3.5]
    with pytest.raises(ValueError, match=r"line 3: '2\.5\.1' in 't' is not a number"):
        read(text.format("2.5.1"))


@pytest.mark.parametrize("answers", [("True", "False"), ("yes", "no"), (1, 0)])
@pytest.mark.parametrize("title", ["date", "observed"])
def test_a_column_called_valid_may_be_a_verdict(read, title, answers):
    reports = read("{},t,valid ⏎ 2020-03-01,1,{} ⏎ 2020-03-02,2,{}".format(title, *answers))
    assert times(reports) == ["2020-03-01 00:00:00", "2020-03-02 00:00:00"]
    assert list(reports.flagged) == [False, True]


def test_a_dataframe_may_have_a_boolean_called_valid():
    frame = pd.DataFrame({"date": ["2020-03-01", "2020-03-02"], "t": 1.0, "valid": [True, False]})
    assert list(xda.read_observations(frame).to_dataframe().flagged) == [False, True]


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("time,t ⏎ 2020-03-01 12:00 MSK,1", "2020-03-01 09:00:00"),
        ("time,t ⏎ 2013-03-01 12:00 MSK,1", "2013-03-01 08:00:00"),
        ("date,time,t ⏎ 2020-03-01,12:00 MSK,1", "2020-03-01 09:00:00"),
        ("date,at,t ⏎ 2020-03-01,12:00 WIB,1", "2020-03-01 05:00:00"),
        ("# Time zone: MSK ⏎ time,t ⏎ 2020-03-01 12:00,1", "2020-03-01 09:00:00"),
    ],
)
def test_a_zone_need_not_end_in_t(read, text, utc):
    assert times(read(text)) == [utc]


@pytest.mark.parametrize("header", [[GHCN], []])
@pytest.mark.parametrize("date", ["20200228", "2/28/2020", "28.02.2020", "28-Feb-2020"])
def test_ghcn_keeps_its_tenths_however_its_dates_are_spelt(read, header, date):
    rows = [f"AMM0003771{k},{date},TMAX,{value},,,S," for k, value in enumerate([109, 41])]
    reports = read("\n".join([*header, *rows]))
    assert list(reports.value) == [10.9, 4.1]
    assert set(times(reports)) == {"2020-02-28 00:00:00"}


def test_ghcn_dates_in_doubt_are_settled_as_any_others(read):
    text = f"{GHCN} ⏎ AMM00037717,01/02/2020,TMAX,109,,,S,"
    with pytest.raises(ValueError, match="dayfirst="):
        read(text)
    assert times(read(text, dayfirst=True)) == ["2020-02-01 00:00:00"]


def test_ghcn_with_a_row_of_totals(read):
    rows = [f"AMM0003771{k},20200228,TMAX,100,,,S," for k in range(3)]
    with pytest.warns(xda.ObservationWarning, match="of totals"):
        assert list(read("\n".join([GHCN, *rows, "Total,60600684,,300,,,,"])).value) == [10] * 3


def test_ghcn_without_its_elements_is_refused(read):
    with pytest.raises(ValueError, match="no column for the element"):
        read(GHCN.replace("ELEMENT,", "") + " ⏎ AMM00037717,20200228,109,,,S,")


@pytest.mark.parametrize("start", ["#YY M? D hh mm", "#YY MM DD hh mm extra"])
def test_a_garbled_header_of_ndbc_is_named(read, start):
    assert len(read(NDBC.format("#YY MM DD hh mm"))) == 8
    with pytest.raises(ValueError, match=r"header.*damaged"):
        read(NDBC.format(start))
