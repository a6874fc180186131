import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

ROWS = [
    ["station", "time", "lon", "lat", "t", "p"],
    ["07005", "2020-01-13 06:00", "1.83", "50.14", "-1.5", "1013.2"],
    ["07015", "2020-01-13 06:00", "-3.1", "48.5", "", "999.9"],
    ["0701A", "2020-02-01 18:30", "3.1", "45", "12.25", "1001"],
]


def text(rows=ROWS, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def with_column(name, cells):
    k = ROWS[0].index(name)
    return [[*row[:k], cell, *row[k + 1 :]] for row, cell in zip(ROWS, cells, strict=True)]


def with_times(*cells, title="time"):
    return text(with_column("time", [title, cells[0], cells[0], cells[1]]), ";")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return xda.read_observations(tmp_path / "a.csv", **options).values

    return read


def check(values):
    assert values.station.values.tolist() == ["07005", "07015", "0701A"]
    np.testing.assert_array_equal(
        values.time, np.array(["2020-01-13T06", "2020-01-13T06", "2020-02-01T18:30"], "M8[ns]")
    )
    np.testing.assert_allclose(values.longitude, [1.83, -3.1, 3.1])
    np.testing.assert_allclose(values.latitude, [50.14, 48.5, 45])
    np.testing.assert_allclose(values.t, [-1.5, np.nan, 12.25])
    np.testing.assert_allclose(values.p, [1013.2, 999.9, 1001])


SAME = {
    "plain": text(),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t").encode("utf-16"),
    "code page": ("Relevés météo\n" + text()).encode("cp1252"),
    "gzip": gzip.compress(text().encode()),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "decimal commas": text(separator=";").replace(".", ","),
    "quoted commas": text([[f'"{c}"'.replace(".", ",") for c in row] for row in ROWS]),
    "excel's hint": "sep=|\n" + text(separator="|"),
    "title": "Station report, January 2020\nExported 2020-02-02,,,,,\n\n" + text(),
    "comments": "# made by, a, b, c, d, e\n#" + text() + "# end\n",
    "empty rows": text().replace("\n", "\n\n,,,,,\n"),
    "footer": text() + "Source: the weather service\n",
    "joined": text(ROWS[:2]) + text([ROWS[0], *ROWS[2:]]),
    "a line break in a cell": text(
        [[*row, note] for row, note in zip(ROWS, ["note", '"a\nb"', "c", "d"], strict=True)]
    ),
    "padded": text(separator=" , "),
    "trailing separator": text().replace("\n", ",\n"),
    "upper case": text(
        [["STATION_ID", "Valid Time", "Longitude (deg)", "LAT", "t", "p"], *ROWS[1:]]
    ),
    "aligned": text(
        [[c.rjust(len(ROWS[1][k]) + 3) for k, c in enumerate(row)] for row in ROWS], ""
    ),
    "missing word": text(with_column("t", ["t", "−1.5", "N/A", "12.25"])),
    "missing code": text(with_column("t", ["t", "-1.5", "-9999", "1.225e1"])),
    "thousands": text(with_column("p", ["p", "1.013,2", "999,9", "1.001"]), ";"),
    "hemispheres": text(with_column("lon", ["lon", "1.83E", "3°06'W", "3.1 E"])),
    "iso": with_times("2020-01-13T06:00:00Z", "2020-02-01T19:30:00+01:00"),
    "zone name": with_times("2020-01-13 07:00 CET", "2020/02/01 18:30 UTC"),
    "zone in the title": with_times("2020-01-13 01:00", "2020-02-01 13:30", title="time (EST)"),
    "compact": with_times("202001130600", "202002011830"),
    "day first": with_times("13.01.2020 06:00", "1.2.2020 18:30"),
    "month first": with_times("1/13/2020 6:00 AM", "2/1/2020 6:30:00 PM"),
    "month names": with_times("13 Jan 2020 06:00", "February 1, 2020 18:30"),
    "unix": with_times("1578895200", "1580581800", title="unix_time"),
    "apart": with_times("20200113;600", "20200201;1830", title="Datum;Zeit"),
    "in parts": with_times("2020;1;13;6;0", "2020;2;1;18;30", title="year;month;day;hour;minute"),
}


@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_same_reports(read, name):
    check(read(SAME[name]))
    check(read(SAME[name], columns=["t", "p"]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (text().encode("utf-16-be"), "encoding=", {"encoding": "utf-16-be"}),
        (
            with_times("13/01/20 06:00", "01/02/20 18:30"),
            "line 2.*ambiguous.*date_format=",
            {"date_format": "%d/%m/%y"},
        ),
        (with_times("13/01/20 06:00", "01/02/20 18:30"), "dayfirst=", {"dayfirst": True}),
        (
            with_times("43843.25", "43862.770833333", title="time"),
            "'excel'",
            {"date_format": "excel"},
        ),
        (
            with_times("2020-01-13 00:00 CST", "2020-02-01 12:30 CST"),
            "'CST'.*timezone=",
            {"timezone": "America/Chicago"},
        ),
        (
            with_times("2020-01-13 07:00", "2020-02-01 19:30", title="local time"),
            "timezone=",
            {"timezone": "+01:00"},
        ),
        (
            text(with_column("t", ["t", "-1.5", "2.5.1", "12.25"])),
            "line 3: '2.5.1'.*missing=",
            {"missing": "2.5.1"},
        ),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content)
    check(read(content, **options))


def test_a_row_of_totals_is_left_out_aloud(read):
    with pytest.warns(xda.ObservationWarning, match="no time .* line 5"):
        check(read(text() + "Total,,1.83,143.64,10.75,3014.1\n"))


def test_a_mark_that_could_group_thousands_is_not_guessed(read):
    content = "station;time;p\nA;2020-01-01;1,013\nB;2020-01-01;1,002\n"
    with pytest.raises(ValueError, match="decimal="):
        read(content)
    assert [read(content, decimal=mark).p.values[0] for mark in ".,"] == [1013, 1.013]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (text(ROWS[1:]), {}, "no header"),
        (text().replace("-1.5", "-1,5"), {}, "line 2: 7 cells under 6"),
        (text().replace("02-01", "02-31"), {}, "line 4.*not a date"),
        (with_times("01/02/2020", "03/04/2020"), {}, "ambiguous"),
        (
            with_times("2020-10-25 02:30", "2020-10-25 04:30"),
            {"timezone": "Europe/Paris"},
            "twice or never",
        ),
        (text(with_column("p", ["t", "1", "2", "3"])), {}, "cannot tell"),
        (text(), {"columns": {"q": "q"}}, "no column or variable 'q'"),
        (text(), {"units": {"q": "K"}}, "units= names 'q'"),
        (gzip.compress(text().encode())[:-9], {}, "truncated"),
        (bytes(range(256)), {}, "not a text file"),
    ],
)
def test_a_bad_file_is_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_units_come_from_a_row_the_header_or_the_argument(read):
    assert read(text([ROWS[0], ["", "UTC", "deg", "deg", "°C", "hPa"], *ROWS[1:]])).t.units == "°C"
    titled = text([[*ROWS[0][:4], "t [°C]", "p (mb)"], *ROWS[1:]]).encode("cp1252")
    values = read(titled, columns={"T": "t2m", "p": "msl"}, units={"p": "hPa"})
    assert (values.t2m.units, values.msl.units) == ("°C", "hPa")


def test_a_long_table_with_mixed_units_and_errors(tmp_path):
    content = (
        "id,date,parameter,value,unit,error\nA,2020-01-01,TT,10,degC,1\n"
        "A,2020-01-01,PP,990,hPa,2\nB,2020-01-01,TT,41,F,1.8\nB,2020-01-01,WW,rain,,1\n"
    )
    (tmp_path / "a.csv").write_text(content)
    table = xda.read_observations(
        tmp_path / "a.csv", columns={"TT": "t", "PP": "p"}, stations={"A": (1, 2), "B": (3, 4)}
    ).to_dataframe()
    np.testing.assert_allclose(
        table[["value", "error", "longitude"]], [[10, 1, 1], [5, 1, 3], [990, 2, 1]]
    )
    assert table["units"].tolist() == ["degC", "degC", "hPa"]


def test_globs_share_their_date_order_and_join_a_table_without_zeros(tmp_path):
    rows = [
        [row[0], time, *row[4:]]
        for row, time in zip(
            ROWS, ["date", "13/01/2020 06:00", "13/01/2020 06:00", "01/02/2020 18:30"], strict=True
        )
    ]
    (tmp_path / "r1.txt").write_text(text(rows[:3]))
    with zipfile.ZipFile(tmp_path / "r2.zip", "w") as archive:
        archive.writestr("inner.txt", text([rows[0], rows[3]], ";"))
    sites = "ID,Nom,Latitude,Longitude\n7015,B,48.5,-3.1\n0701A,C,45,3.1\n7005,A,50.14,1.83\n"
    (tmp_path / "sites.csv").write_text(sites)
    for stations in (tmp_path / "sites.csv", pd.read_csv(io.StringIO(sites))):
        obs = xda.read_observations(str(tmp_path / "r*"), stations=stations)
        check(obs.values)
    assert obs.sel(station=7005, time="2020-01-13").values.p.values.tolist() == [1013.2]
    assert obs.drop_sel(station=["07005", "07015"]).values.p.values.tolist() == [1001]
    with pytest.raises(ValueError, match="several positions for '7005'"):
        xda.read_observations(
            tmp_path / "r1.txt", stations=pd.read_csv(io.StringIO(sites + "7005,A,0,0\n"))
        )


def test_a_dataframe_with_a_time_zone():
    frame = pd.read_csv(io.StringIO(text()), parse_dates=["time"], index_col="time")
    check(xda.read_observations(frame.tz_localize("UTC").tz_convert("Asia/Tokyo")).values)


@pytest.mark.parametrize("layout", ["orthogonal", "contiguous", "indexed"])
def test_cf_profiles(layout, tmp_path):
    ds = xr.Dataset(
        {
            "name": ("profile", ["a", "b"], {"cf_role": "profile_id"}),
            "x": ("profile", [1.0, 2], {"units": "degrees_east"}),
        }
        | {
            "y": ("profile", [3.0, 4], {"units": "degrees_north"}),
            "launch": ("profile", np.array(["2020-01-01", "2020-01-02"], "M8[ns]")),
        },
        attrs={"featureType": "profile"},
    )
    level, t = {"units": "hPa", "axis": "Z"}, {"units": "K", "valid_max": 400.0}
    if layout == "orthogonal":
        ds = ds.assign(
            p=("p", [850.0, 500], level), t=(("p", "profile"), [[280, 281], [250, 777.0]], t)
        )
    else:
        ds = ds.assign(p=("obs", [850.0, 500, 850], level), t=("obs", [280.0, 250, 281], t))
        ds["n"] = (
            ("profile", [2, 1], {"sample_dimension": "obs"})
            if layout == "contiguous"
            else ("obs", [0, 0, 1], {"instance_dimension": "profile"})
        )
    ds.to_netcdf(tmp_path / "a.nc")
    table = xda.read_observations(tmp_path / "a.nc").to_dataframe()
    assert table[["station", "longitude", "level", "value"]].values.tolist() == [
        ["a", 1, 850, 280],
        ["a", 1, 500, 250],
        ["b", 2, 850, 281],
    ]
    assert table["time"].dt.day.tolist() == [1, 1, 2]


REAL = {  # arguments; then the first report's station, time, longitude and value in the raw file
    "../europe/synop/synop.200901.csv.gz": (
        {"columns": {"pmer": "x"}, "stations": "../europe/synop/postesSynop.csv"},
        "07005",
        "2009-01-01 00:00",
        1.834,
        102890,
    ),
    "2020100106_metars.csv": ({"columns": {"Temp": "x"}}, "CYGW", "2020-10-01 05:31", -77.77, 4),
    "jan-17-co-asos.txt.xz": ({"columns": {"dwpc": "x"}}, "LMO", "2017-01-01 00:13", None, -7.5),
    "10315-BEOB.csv": (
        {"columns": {"Temperatur (2m)": "x"}, "date_format": "%d.%m.%y %H:%M"},
        None,
        "2023-04-12 11:00",
        None,
        9.2,
    ),
    "observations_recent_TU_akt.zip": (
        {"columns": {"TT_TU": "x"}, "stations": "TU_Stundenwerte_Beschreibung_Stationen.txt"},
        "320",
        "2018-09-15 00:00",
        11.5197,
        13.7,
    ),
    "95031800_sao.cdf": ({"columns": {"PSL": "x"}}, "NUQ", "1995-03-17 23:45", -122.05, 1001.7),
    "ahccd_1950-2013.nc": (
        {"columns": {"tasmax": "x"}},
        "Vancouver",
        "1950-01-01 00:00",
        -123.1,
        -1.1,
    ),
    "sgpsondewnpnC1.b1.20190101.053200.cdf": (
        {"columns": {"tdry": "x", "pres": "level"}},
        None,
        "2019-01-01 05:32",
        -97.49,
        -3.3,
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files(data, name, monkeypatch):
    monkeypatch.chdir(data / "stations")
    options, station, time, lon, value = REAL[name]
    table = xda.read_observations(name, **options).to_dataframe()
    first = table.iloc[0]
    assert (first.get("station"), str(first["time"])[:16]) == (station, time)
    assert (first.get("longitude"), first["value"]) == (pytest.approx(lon), pytest.approx(value))
    assert table["value"].min() > -99


def test_a_real_file_without_positions_asks_for_them(data):
    obs = xda.read_observations(
        data / "stations/10315-BEOB.csv", columns={"Temperatur (2m)": "t2m"}, dayfirst=True, error=1
    )
    assert obs.values.t2m.units == "Grad C"
    ds = xda.ensemble(xr.open_dataset(data / "grids/era5_1995-07-14T12.nc"), 2)
    with pytest.raises(ValueError, match=r"positions .* stations="):
        xda.assimilate(ds, obs)


def test_a_mask_selects_reports():
    times = pd.date_range("2020-01-01", periods=3, freq="12h").repeat(2)
    table = pd.DataFrame({"time": times, "lon": [0, 1] * 3, "lat": 0, "t2m": range(6)})
    obs = xda.read_observations(table, error=1)
    noon = obs.values.time.dt.hour == 12
    assert obs.sel(time=noon).to_dataframe().value.tolist() == [2, 3]
    assert obs.drop_sel(time=noon).to_dataframe().value.tolist() == [0, 1, 4, 5]
    with pytest.raises(ValueError, match="needs 6 values, not 3"):
        obs.sel(time=noon[::2])


@pytest.mark.parametrize(
    ("last", "kept"), [(-9999, False), (-999, False), (-999.9, False), (-99, True)]
)
def test_a_negative_code_among_heights_is_missing(last, kept):
    table = pd.DataFrame({"time": "2020-01-01", "lon": [0, 1, 2], "lat": 0, "z": [-50, 5600, last]})
    values = xda.read_observations(table, error=1).to_dataframe().value.tolist()
    assert values == [-50, 5600, last][: 2 + kept]
