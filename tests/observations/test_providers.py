"""Real files of observing systems, against values that were read from them without xda."""

import functools
import gzip

import numpy as np
import pandas as pd
import pytest

import xda

SWATH = "SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc"
GHCN, SONDE = "ghcn_20200228.csv", "gdas.t12z.adpupa_bufr.tm00.nc"
DWD, CANADA = "dwd_synop_20210516.bufr", "2855-hourly-data-2013-jan.csv"
ISD, ISD_CSV, BUOY = "720538-00164-2021", "00702699999.csv", "46097h201908qc.txt"
SST, SURFACE = "sea_surface_temperature", "sfc_tv_obs_2018041500.nc4"


@pytest.fixture(scope="module")
def table(data):
    folder = data / "observations"
    options = {GHCN: {"stations": folder / "ghcn-stations.txt"}, CANADA: {"timezone": "-06:00"}}

    @functools.cache
    def table(name):
        return xda.read_observations(folder / name, **options.get(name, {})).to_dataframe()

    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "count", "flagged"),
    [
        ("2901780_prof.nc", "TEMP", 6942, 16),
        ("2901746_prof.nc", "TEMP", 12293, 12293 - 9122),
        (SWATH, SST, 105536, 72285 + 628),
        (ISD, "TMP", 499, 5),
        (ISD, "SLP", 0, 0),
        (ISD_CSV, "TMP", 6840, 4),
        (ISD_CSV, "SLP", 0, 0),
        (GHCN, "SNWD", 2000, 20),
        (BUOY, "ATMP", 4464, 0),
        *((BUOY, variable, 0, 0) for variable in ("GST", "DEWP", "VIS")),
        ("44013.txt", "WTMP", 6140, 0),
        ("44013.txt", "ATMP", 0, 0),
        ("stdmet.parquet.gzip", "ATMP", 22660, 0),
        (SURFACE, "virtual_temperature", 39, 3),
        (SONDE, "airTemperature", 50, 0),
        (SONDE, "windSpeed", 121, 0),
        ("obs_seq.out.GSI.small", "LAND_SFC_PRESSURE", 3, 0),
        (DWD, "pressureReducedToMeanSeaLevel", 185, 0),
        ("obs_3day.bufr", "airTemperatureAt2M", 45, 0),
        ("temp_small.bufr", "airTemperature", 306, 0),
        ("climdiv_prcp.nc", "climdiv_prcp_inches", 512904, 0),
        (CANADA, "Wind Dir", 726, 0),
    ],
)
def test_counts(table, name, variable, count, flagged):
    rows = table(name).query("variable == @variable")
    assert (len(rows), np.sum(rows.get("flagged", 0))) == (count, flagged)


@pytest.mark.parametrize(
    ("name", "variable", "time", "right"),
    [
        (
            "2901780_prof.nc",
            "TEMP",
            "2017-12-10 22:43:46",
            {
                "level": 639.5,
                "value": 4.622,
                "longitude": 159.432,
                "latitude": 36.725,
                "station": "2901780",
            },
        ),
        (
            "2901780_prof.nc",
            "TEMP",
            "2017-12-10 22:43:46",
            {"level": 315.4, "value": 8.424, "flagged": True},
        ),
        ("2901746_prof.nc", "PSAL", "2020-10-01 19:20:12", {"level": 10.0, "value": 33.7151}),
        (
            SWATH,
            SST,
            "2019-08-21 17:54:29",
            {
                "longitude": -53.18,
                "latitude": -58.71,
                "value": 273.69,
                "error": 0.56,
                "flagged": False,
            },
        ),
        (
            ISD,
            "TMP",
            "2021-01-01 00:35",
            {"value": 2.5, "longitude": -105.167, "latitude": 40.167, "elevation": 1541},
        ),
        (ISD, "DEW", "2021-01-01 00:35", {"value": -5.2}),
        (ISD, "wind_speed", "2021-01-01 00:35", {"value": 1.5}),
        (ISD, "wind_direction", "2021-01-01 00:35", {"value": 230}),
        (ISD, "TMP", "2021-01-03 19:35", {"value": 12.9, "flagged": True}),
        (
            ISD_CSV,
            "DEW",
            "2017-02-10 14:04",
            {"value": -8, "longitude": np.nan, "elevation": np.nan},
        ),
        (ISD_CSV, "TMP", "2017-03-17 07:39", {"value": 22, "flagged": True}),
        (
            GHCN,
            "SNWD",
            "2020-02-28",
            {
                "station": "KZ000028948",
                "longitude": 61.167,
                "latitude": 52.717,
                "elevation": 260,
                "value": 521,
                "units": "mm",
            },
        ),
        (GHCN, "SNWD", "2020-02-28", {"station": "AYM00089606", "value": 1430, "flagged": True}),
        *(
            (BUOY, k, "2019-08-01 00:10", {"value": v, "station": "46097"})
            for k, v in {
                "WSPD": 1.7,
                "WDIR": 222,
                "WVHT": 1.07,
                "PRES": 1017.2,
                "ATMP": 15.8,
            }.items()
        ),
        ("44013.txt", "WTMP", "2022-06-05 12:50", {"value": 13.8, "units": "degC"}),
        ("44013.txt", "PRES", "2022-06-05 12:50", {"value": 1015.3}),
        ("stdmet.parquet.gzip", "PRES", "2020-01-01", {"value": 1006.1}),
        (
            SURFACE,
            "virtual_temperature",
            "2018-04-14 22:30",
            {"station": "DABB", "longitude": 7.82, "elevation": 4, "value": 286.55, "error": 2.5},
        ),
        (
            SONDE,
            "airTemperature",
            "2020-11-01 12:00",
            {"station": "89664", "latitude": -77.85, "level": 97000, "value": 259.85},
        ),
        (
            "obs_seq.out",
            "RADIOSONDE_U_WIND_COMPONENT",
            "1986-12-27",
            {
                "value": 16.3165,
                "error": 1.4,
                "longitude": 121.8681,
                "latitude": -33.8045,
                "level": 50000,
                "level_kind": "pressure",
            },
        ),
        (
            "obs_seq.out.GSI.small",
            "LAND_SFC_PRESSURE",
            "2020-07-04 06:00",
            {"value": 100680, "error": 105.6025, "longitude": 105.76, "latitude": 20.96},
        ),
        (
            "obs_seq.final",
            "STATE_ELEMENT",
            "1982-07-01",
            {
                "value": 286.318,
                "error": 0.0316,
                "longitude": 173.75,
                "level": 23,
                "level_kind": "model level",
                "station": "736941",
            },
        ),
        (
            DWD,
            "airTemperature",
            "2021-05-16 11:50",
            {"station": "10852", "longitude": 10.94168, "elevation": 461.5, "value": 288.15},
        ),
        (DWD, "airTemperatureAt5cm", "2021-05-16 11:50", {"station": "10852", "value": 292.25}),
        (
            DWD,
            "pressureReducedToMeanSeaLevel",
            "2021-05-16 11:50",
            {"station": "10852", "value": 100510},
        ),
        (
            "obs_3day.bufr",
            "airTemperatureAt2M",
            "2017-04-25 12:00",
            {"station": "03894", "longitude": -2.6, "value": 282.4},
        ),
        (
            "temp_small.bufr",
            "airTemperature",
            "2008-12-08 12:00",
            {"station": "71907", "level": 85000, "value": 253.1},
        ),
        (
            "climdiv_prcp.nc",
            "climdiv_prcp_inches",
            "1895-01-01",
            {"station": "0101", "longitude": -87.2678, "latitude": 34.6647, "value": 7.37},
        ),
        *(
            (CANADA, k, "2013-01-01 06:00", {"value": v, "units": u, "longitude": -102.57})
            for k, v, u in (
                ("Temp", -10.5, "°C"),
                ("Wind Dir", 230, "deg"),
                ("Wind Spd", 17, "km/h"),
                ("Stn Press", 94.5, "kPa"),
            )
        ),
    ],
)
def test_values(table, name, variable, time, right):
    rows = table(name)
    rows = rows[(rows.variable == variable) & (rows.time == pd.Timestamp(time))]
    for column, value in right.items():
        number = not isinstance(value, str | bool)
        rows = rows[
            np.isclose(rows[column], value, 1e-7, 2e-4, True) if number else rows[column] == value
        ]
    assert len(rows) >= 1


def test_further_checks(table):
    swath = table(SWATH).query("variable == @SST")
    assert [str(t) for t in swath.time.agg(["min", "max"])] == [
        "2019-08-21 17:48:23",
        "2019-08-21 19:27:01",
    ]
    assert set(table("2901780_prof.nc").variable) == {"TEMP", "PSAL"}
    assert (table(ISD).query("variable == 'wind_speed'").value == 0).sum() == 189
    assert table(GHCN).longitude.count() == 78
    assert (table(BUOY).query("variable == 'WDIR'").value == 99).sum() == 6
    assert table(SONDE).query("variable == 'windSpeed'").level.isna().sum() == 42
    assert "level" not in table(SURFACE)
    assert table("obs_seq.out").level_kind.value_counts().to_dict() == {"pressure": 26, "height": 5}
    numbered = table(DWD)[table(DWD).station.str.fullmatch(r"\d{5}")].variable.value_counts()
    # Four stations do not give their thermometer's height.
    assert (numbered["airTemperature"], numbered["airTemperatureAt5cm"]) == (195 + 4, 170)
    assert table("temp_small.bufr").station.nunique() == 7


def test_local_standard_time_needs_its_zone(data):
    with pytest.raises(ValueError, match="timezone="):
        xda.read_observations(data / "observations" / CANADA)


@pytest.mark.parametrize("name", [ISD, GHCN, BUOY, "obs_seq.out"])
def test_compressed_copies_read_the_same(data, table, name, tmp_path):
    path = tmp_path / f"{name}.gz"
    path.write_bytes(gzip.compress((data / "observations" / name).read_bytes()))
    np.testing.assert_array_equal(
        xda.read_observations(path).to_dataframe().value, table(name).value
    )


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("mercator_sample.nc", "WRF"),
        ("MPAS.nc", "MPAS"),
        ("Nordic_subset_day1.nc", "ROMS"),
        ("ens_50.grib", "GRIB"),
    ],
)
def test_a_models_file_is_no_file_of_reports(data, name, kind):
    with pytest.raises(ValueError, match=f"{kind}.*open_ensemble"):
        xda.read_observations(data / "models" / name)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc", ".ioda.nc", ".obs_seq"])
@pytest.mark.parametrize(
    "name", ["obs_seq.out", "obs_seq.final", SURFACE, SONDE, "2901780_prof.nc", "obs_3day.bufr"]
)
def test_round_trips(data, table, name, suffix, tmp_path):
    lossy = suffix == ".obs_seq"  # which has no ids and no sea pressures, and needs errors
    error = 1 if lossy and name in (SONDE, "2901780_prof.nc", "obs_3day.bufr") else None
    obs = xda.read_observations(data / "observations" / name, error=error)
    types = {
        variable: f"USERS_OWN_{k}"
        for k, variable in enumerate(obs.variables)
        if lossy and obs.values[variable].count() and not variable.isupper()
    }
    xda.write_observations(obs, tmp_path / f"a{suffix}", types=types)
    back = xda.read_observations(tmp_path / f"a{suffix}")
    columns = ["time", "latitude", "value", "error", "flagged"]
    columns += [] if lossy and "prof" in name else ["level"]
    columns += [] if lossy else ["station", "elevation"]

    def plain(rows):
        rows = rows.assign(flagged=rows.get("flagged", False))
        rows = rows[[k for k in columns if k in table(name)]]
        return rows.astype({k: "f4" for k in rows if rows[k].dtype.kind == "f"})

    ours, theirs = plain(obs.to_dataframe()), plain(back.to_dataframe())
    ours, theirs = (rows.sort_values(list(rows), ignore_index=True) for rows in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    quantities = [
        {v.attrs.get("standard_name") for v in o.values.data_vars.values() if v.count()}
        for o in (obs, back)
    ]
    assert quantities[1] - {None} <= quantities[0]
    assert lossy or quantities[0] - {None} == quantities[1] - {None}
