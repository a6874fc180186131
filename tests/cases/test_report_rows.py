"""Each line of a table becomes reports, or is accounted for. A cut file is noticed."""

import warnings

import pandas as pd
import pytest
from report_files import ISD, read, sounding  # noqa: F401

import xda

# ruff: noqa: F811

TABLE = "station,time,lon,lat,t ⏎ A,2020-03-01,1,2,10.5 ⏎ B,2020-03-01,1,3,11.5"


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("ids", [["#2", "A", "#N/A"], ["A", "#12", "B"], ["#1", "#2", "#3"]])
def test_an_id_may_start_with_a_hash(read, ids, separator):
    rows = [f"{name},2020-03-01,1,2,{k}" for k, name in enumerate(ids)]
    text = "\n".join(["# By hand", "station,time,lon,lat,t", *rows, "# The end"])
    table = read(text.replace(",", separator))
    assert (list(table.station), list(table.value)) == (ids, [0, 1, 2])


def test_a_row_that_was_commented_out_stays_out(read):
    for start in ("#A", "# C"):
        with pytest.warns(xda.ObservationWarning, match="1 row that a # marks.*line 4"):
            assert list(read(f"{TABLE} ⏎ {start},2020-03-02,1,2,99").value) == [10.5, 11.5]
    assert list(read("time,t ⏎ #2020-03-01,1 ⏎ 2020-03-02,2 ⏎ #2020-03-03,3").value) == [2]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#####", "Err:502"])
@pytest.mark.parametrize("rows", ["{},A ⏎ 5,B ⏎ {},C", "5,A ⏎ {},B ⏎ {},C"])
def test_a_spreadsheets_error_is_missing_and_counted(read, error, rows):
    with pytest.warns(xda.ObservationWarning, match="missing in 2 cells of 't'"):
        table = read(
            "t,station,time ⏎ "
            + rows.format(error, error).replace(" ⏎", ",2020-03-01 ⏎")
            + ",2020-03-01"
        )
    assert list(table.value) == [5]


@pytest.mark.parametrize("pattern", ["S{k},{note},2020-03-01,{k}", "S{k},x,2020-03-01,{k},{note}"])
@pytest.mark.parametrize("strays", [(2, 6), (2, 3), (0,), (7,), (1, 4, 6)])
@pytest.mark.parametrize("stray", ['"', '"big', 'big"'])
def test_a_stray_quote_swallows_no_row(read, pattern, strays, stray):
    rows = [pattern.format(k=k, note=stray if k in strays else "ok") for k in range(8)]
    header = "station,note,time,t" + ",remark" * pattern.endswith("{note}")
    table = read("\n".join([header, *rows]))
    assert table[["station", "value"]].values.tolist() == [[f"S{k}", k] for k in range(8)]


def test_two_ditto_marks_in_one_row_enclose_nothing(read):
    assert list(read('station,a,t,b,time ⏎ A,x,1,y,2020-03-01 ⏎ B,",2,",2020-03-01').value) == [
        1,
        2,
    ]


def test_every_row_may_have_a_cell_of_several_lines(read):
    rows = [f'A,"No. {k}, High Street\nTown",2020-03-0{k},{k}' for k in (1, 2, 3)]
    assert list(read("\n".join(['station,"Postal\naddress",time,t', *rows])).value) == [1, 2, 3]


def sequence(tmp_path, errors):
    frame = pd.DataFrame({"time": "2020-03-01", "lon": 1, "lat": 2, "t2m": 280.0, "error": errors})
    obs = xda.read_observations(frame, units={"t2m": "K"})
    xda.write_observations(obs, tmp_path / "obs_seq")
    return (tmp_path / "obs_seq").read_text()


def cut_texts(tmp_path):
    return {
        "obs_seq": sequence(tmp_path, [0.5, 0.25, 0.03]).replace("0.0009", "9.0000000000E-004"),
        "ndbc": "#YY MM DD hh mm ATMP WDIR\n2020 03 01 00 00 12.0 120\n2020 03 01 01 00 13.0  99\n",
        "ndbc tide": "#YY MM DD hh mm WSPD TIDE\n2020 03 01 00 00 2.0 1.25\n"
        "2020 03 01 01 00 12.0 99.00\n",
        "isd": "".join(ISD.format(k) + "\n" for k in range(3)),
        "isd csv": '"STATION","DATE","TMP","DEW"\n'
        + "".join(f'"1","2020-03-01T0{k}:00:00","+0020,1","+0015,3"\n' for k in range(3)),
        "ghcn": "".join(f"USC00000001,2020030{k},PRCP,125,,,7,2400\n" for k in (1, 2, 3)),
        "csv": "time,t,msl\n" + "".join(f"2020-03-1{k},1{k}.25,101{k}.75\n" for k in range(6)),
    }


@pytest.mark.parametrize("name", ["obs_seq", "ndbc", "ndbc tide", "isd", "isd csv", "ghcn", "csv"])
def test_a_file_cut_in_its_last_line_gives_no_wrong_report(read, tmp_path, name):
    text = cut_texts(tmp_path)[name]
    whole = read(text, end="").map(str).values.tolist()
    assert read(text.rstrip(), end="").map(str).values.tolist() == whole
    for length in range(len(text) - 14, len(text) - 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = read(text[:length], end="").map(str).values.tolist()
            except ValueError as error:
                assert "a.csv" in str(error)
                continue
        assert all(row in whole for row in found), text[:length]


def test_a_cut_row_is_named(read, tmp_path):
    texts = cut_texts(tmp_path)
    with pytest.warns(xda.ObservationWarning, match="cut short, from report 3"):
        assert list(read(texts["obs_seq"][:-8], end="").error) == [0.5, 0.25]
    with pytest.warns(xda.ObservationWarning, match="cut short, from line 3"):
        assert list(read(texts["ndbc"][:-2], end="").value) == [12, 120]


@pytest.mark.parametrize("length", [20, 95, 105, 109, None])
def test_isd_lines_that_ran_together_are_left_out(read, length):
    lines = [ISD.format(0), ISD.format(1)[:length] + ISD.format(2), ISD.format(3)]
    with pytest.warns(xda.ObservationWarning, match="1 row cut short or run together.*line 2"):
        table = read("\n".join(lines)).query("variable == 'DEW'")
    assert (list(table.time.dt.minute), list(table.value)) == ([0, 3], [-5.2, -5.2])


@pytest.mark.parametrize(
    "text",
    [
        "USC00000001,20200301,TMAX,125,,,7,0700USC00000001,20200302,TMAX,130,,,7,0700",
        2 * ("USC00000001202001TMAX" + "  125  7" * 31),
        f"{TABLE}C,2020-03-01,1,3,11.5",
        f"{TABLE} ⏎ ⏎ station,time,lat,lon,t ⏎ ⏎ C,2020-03-01,3,1,12",
        "#YY MM DD hh WSPD GST ⏎ 2020 03 01 00 1.0 2.0 ⏎ "
        "#YY MM DD hh GST WSPD ⏎ 2020 03 01 01 2.0 1.0",
    ],
)
def test_rows_that_ran_together_or_changed_columns_are_refused(read, text):
    with pytest.raises(ValueError, match=r"a.csv, line \d"):
        read(text)


FACTS = [
    "Station: Hill, north side ⏎ Owner: Met, Inc. ⏎ ⏎ Latitude: 48,1 ⏎ Longitude: 2,3 ⏎ ⏎ "
    "Sensor: PT100, shielded ⏎ Height: 2,0 m ⏎ ⏎ ",
    "Station;Hill ⏎ Number;123 ⏎ ⏎ Latitude;48.1 ⏎ Longitude;2.3 ⏎ Height;35 ⏎ ⏎ "
    "From;2020-03-01 ⏎ To;2020-03-02 ⏎ ⏎ ",
    "Name;Number;Owner ⏎ Hill;123;Met ⏎ ⏎ Latitude;Longitude;Elevation ⏎ 48.1;2.3;35 ⏎ ⏎ "
    "From;To ⏎ 2020-03-01 00:00;2020-03-02 00:00 ⏎ ⏎ ",
    "Station;Hill;; ⏎ ;;; ⏎ Latitude;48.1;; ⏎ Longitude;2.3;; ⏎ ;;; ⏎ ",
    "Source;Latitude;Longitude;Time Zone;Elevation ⏎ Model;48.1;2.3;0;35 ⏎ ",
]
LEGENDS = [
    "",
    " ⏎ ⏎ Legend ⏎ t, the temperature, in degrees, at 2 m, in the shade ⏎ rh, the humidity",
    " ⏎ ⏎ Codes: ⏎ 1, good ⏎ -999, missing, or wrong",
    " ⏎ t: temperature, in degrees; hourly",
]


@pytest.mark.parametrize("separator", [";", ","])
@pytest.mark.parametrize(
    ("above", "below"), [*((facts, "") for facts in FACTS), *(("", text) for text in LEGENDS)]
)
def test_a_table_is_found_among_facts_and_legends(read, above, below, separator):
    text = "time;t;rh ⏎ 2020-03-01 00:00;1.5;80 ⏎ 2020-03-01 01:00;2.5;70"
    table = read((above + text + below).replace(";", separator))
    assert table[["variable", "value"]].values.tolist() == [
        ["t", 1.5],
        ["t", 2.5],
        ["rh", 80],
        ["rh", 70],
    ]


def test_a_sounding_needs_no_columns(read):
    table = read(sounding("12345 XYZ Town Observations at 12Z 22 May 2011", 12.5, -10))
    assert table.query("variable == 'TEMP'")[["value", "units"]].values.tolist() == [
        [12.5, "C"],
        [-10, "C"],
    ]
    assert list(table.query("variable == 'HGHT'").value) == [40, 1500, 5500]
    assert list(table.query("variable == 'SKNT'").value) == [12, 12]


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("C;2020-03-01;1;4;12.5", "columns do not fit"),
        ("Mean,,1,2.5,11", "of totals"),
    ],
)
def test_a_line_that_looks_like_a_report_is_named(read, line, why):
    with pytest.warns(xda.ObservationWarning, match=f"{why}.*line 4"):
        assert list(read(f"{TABLE} ⏎ {line}").value) == [10.5, 11.5]


@pytest.mark.parametrize("cells", [["T", 1, 2], [1, 2, "T"]])
def test_the_first_and_the_last_row_may_hold_a_word(read, cells):
    text = "\n".join(["station,rain", *(f"S{k},{cell}" for k, cell in enumerate(cells))])
    assert list(read(text).value) == [0 if cell == "T" else cell for cell in cells]
    with pytest.warns(xda.ObservationWarning, match="line 5: words, such as 'oops'"):
        assert len(read(f"{text}\nS3,oops")) == 3


def test_a_short_table_below_much_prose(read):
    prose = "".join(f"Line {k} of what this is about ⏎ " for k in range(7))
    assert list(read(prose + "YEAR,MO,DY,t ⏎ 2020,1,1,1.5 ⏎ 2020,1,2,2.5").value) == [1.5, 2.5]


def test_a_short_row_is_left_out_if_its_cells_have_moved(read):
    text = "time,t,msl ⏎ 2020-03-01,10,1010 ⏎ 2020-03-02,{} ⏎ 2020-03-03,12,1012"
    with pytest.warns(xda.ObservationWarning, match="wrong columns, from line 3"):
        assert list(read(text.format(1011)).value) == [10, 12, 1010, 1012]
    with pytest.warns(xda.ObservationWarning, match="end early, first on line 3"):
        assert list(read(text.format(11)).value) == [10, 11, 12, 1010, 1012]


@pytest.mark.parametrize("row", ["11", "11,10"], ids=["either column", "cut number"])
def test_a_stray_short_row_is_left_out_if_it_is_in_doubt(read, row):
    text = f"time,t,msl,td ⏎ 2020-03-01,10,1010,9 ⏎ 2020-03-02,{row} ⏎ 2020-03-03,12,1012,12"
    with pytest.warns(xda.ObservationWarning, match="wrong columns, from line 3"):
        assert list(read(text).value) == [10, 12, 1010, 1012, 9, 12]


def test_rows_that_omit_their_empty_last_cells_are_kept(read):
    rows = "".join(f" ⏎ 2020-03-0{day},11" for day in range(3, 8))
    with pytest.warns(xda.ObservationWarning, match="missing in 5 rows"):
        reports = read("time,t,td ⏎ 2020-03-01,10,9 ⏎ 2020-03-02,12,12" + rows)
    assert list(reports.value) == [10, 12, 11, 11, 11, 11, 11, 9, 12]


def test_a_value_without_its_variable_is_named(read):
    with pytest.warns(xda.ObservationWarning, match="without a variable, from line 3"):
        assert list(read("time,variable,value ⏎ 2020-03-01,t,1 ⏎ 2020-03-01,,2").value) == [1]


def column(cells):
    return "\n".join(["time,x", *(f"2020-03-0{k},{cell}" for k, cell in enumerate(cells, 1))])


@pytest.mark.parametrize(
    "cells", [(1013.2, 1012.75, 101), (1013, 998, 10), (1013.2, -999, 1), (-21.5, -22.25, -2)]
)
def test_a_last_number_without_its_last_digits_is_left_out(read, cells):
    with pytest.warns(xda.ObservationWarning, match="cut short, from line 4"):
        assert list(read(column(cells), end="").value) == [c for c in cells[:2] if c != -999]
    assert list(read(column(cells)).value)[-1] == cells[-1]


@pytest.mark.parametrize(
    "cells", [(1013.2, 1012.75, 998), (12.5, 13.25, 0), (10, 11, 1), (12.5, 11.5, 5), (0, 120, 12)]
)
def test_a_small_last_number_needs_no_line_end(read, cells):
    assert tuple(read(column(cells), end="").value) == cells
