"""Small files and Datasets whose right reading is known."""

import gzip

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import flat

import xda

NOON = np.datetime64("2020-03-01T12", "ns")
MINUTE = np.timedelta64(1, "m")
AIR = {"units": "degC", "standard_name": "air_temperature"}


def state(lon=(-1.0, 0, 1), lat=(-1.0, 0, 1), **fields):
    fields = fields or {"t": (10, AIR)}
    return flat(NOON, **fields).assign_coords(lon=list(lon), lat=list(lat))


def analyse(obs, ds=None, **options):
    """The fates, and the mean of the first variable at the middle of the grid."""
    run = xda.assimilate(state() if ds is None else ds, obs, seed=0, **options)
    middle = next(iter(run.data_vars.values())).isel(lon=1, lat=1)
    return list(run.xda.departures(obs).fate), pytest.approx(float(middle.mean()), abs=1e-6)


def points(**columns):
    """A Dataset of reports at the origin, at noon."""
    count = len(next(iter(columns.values()))[0])
    ds = xr.Dataset({k: ("obs", values, attrs) for k, (values, attrs) in columns.items()})
    zeros = ("obs", np.zeros(count))
    return ds.assign_coords(lon=zeros, lat=zeros, time=NOON)


@pytest.fixture
def read(tmp_path):
    def read(text, name="a.csv", **options):
        (tmp_path / name).write_text(text.replace(" ⏎ ", "\n") + "\n", "utf-8")
        return xda.read_observations(tmp_path / name, **{"error": 1} | options)

    return read


def rows(obs, *columns):
    return obs.to_dataframe()[list(columns or ("variable", "value"))].values.tolist()


def test_a_column_of_flags_needs_those_to_accept(read):
    text = "time,lon,lat,t,qc ⏎ 2020-03-01 12:00,0,0,12,1 ⏎ 2020-03-01 12:00,0,0,8,4"
    columns = {"t": "t", "qc": "flag"}
    assert analyse(read(text, columns=columns, flags=[1])) == (["used", "flagged"], 11)
    assert analyse(read(text, columns=columns, flags=False)) == (["used", "used"], 10)
    with pytest.raises(ValueError, match=r"flags=\[1\]"):
        read(text, columns=columns)
    with pytest.raises(ValueError, match="'1', '4' in 'qc' are good"):
        read(text)
    assert read(text, flags=False).variables == ["t"]
    with pytest.raises(ValueError, match="has no flags"):
        read("lon,lat,t ⏎ 0,0,1", flags=[1])


def test_each_variable_may_have_a_column_of_flags(read):
    obs = read("lon,lat,t,t_qc,p,p Flag ⏎ 0,0,1,G,2,X ⏎ 1,0,3,X,4,", flags=["G"])
    assert rows(obs, "value", "flagged") == [[1, False], [3, True], [2, True], [4, False]]


@pytest.mark.parametrize("way", ["read", "Observations", "as it is", "file"])
def test_cf_flags_need_no_argument(way, tmp_path):
    flags = {"flag_values": np.array([1, 4], "i1"), "flag_meanings": "good_data bad_data"}
    ds = points(t=([12.0, 8], {"ancillary_variables": "t_qc"}), t_qc=([1, 4], flags))
    ds.to_netcdf(tmp_path / "a.nc")
    obs = {
        "read": xda.read_observations(ds),
        "Observations": xda.Observations(ds, error=None),
        "file": xda.read_observations(tmp_path / "a.nc"),
    }.get(way, ds)
    assert analyse(obs, error=1) == (["used", "flagged"], 11)
    assert way == "as it is" or obs.variables == ["t"]
    assert analyse(xda.read_observations(ds, flags=[4], error=1)) == (["flagged", "used"], 9)


@pytest.mark.parametrize(
    ("attrs", "codes", "bad"),
    [
        (
            {"flag_values": [1, 2, 3, 4], "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL"},
            [1, 2, 3, 4],
            [0, 0, 1, 1],
        ),
        ({"flag_values": [0, 1], "flag_meanings": "quality_good sensor_frozen"}, [0, 1], [0, 1]),
        ({"flag_values": "0b, 1b", "flag_meanings": "valid not_valid"}, [0, 1], [0, 1]),
        (
            {"flag_masks": [1, 2], "flag_meanings": "night failed_range_test"},
            [0, 1, 2, 3],
            [0, 0, 1, 1],
        ),
        ({"flag_values": [0, 1], "flag_meanings": "land sea"}, [0, 1], [0, 0]),
    ],
)
def test_the_meanings_of_flags(attrs, codes, bad):
    ds = points(t=(np.ones(len(codes)), {"ancillary_variables": "q"}), q=(codes, attrs))
    assert list(xda.read_observations(ds).to_dataframe().flagged) == bad


def test_flagged_reports_are_not_scored_and_survive_a_selection():
    flags = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    ds = points(t=([12.0, 50, 11], {"ancillary_variables": "q"}), q=([1, 4, 1], flags))
    obs = xda.read_observations(ds.assign_coords(station=("obs", list("abc"))), error=1)
    assert state().xda.skill(obs.drop_sel(station="c")).t == pytest.approx(2)
    assert "3 values (1 flagged)" in repr(xda.Observations(obs.values, error=1))


def test_a_swath_has_a_time_and_a_quality_for_each_pixel():
    fields = {
        "sea_surface_temperature": [285.0, 280],
        "sst_dtime": [0, 600],
        "quality_level": [5, 1],
    }
    ds = xr.Dataset({k: (("time", "nj", "ni"), [[v]]) for k, v in fields.items()}, {"time": [NOON]})
    ds = ds.assign_coords(lon=(("nj", "ni"), [[0.0, 0.5]]), lat=(("nj", "ni"), [[0.0, 0]]))
    obs = xda.read_observations(ds, error=1)
    np.testing.assert_array_equal(obs.to_dataframe().time, [NOON, NOON + 10 * MINUTE])
    assert analyse(obs, state(sst=(283, "K"))) == (["used", "flagged"], 284)


@pytest.mark.parametrize(
    ("raw", "attrs", "right"),
    [
        ([5000, 5001], {"valid_max": np.int16(5000)}, [323.15]),
        ([1185, 7985], {"valid_min": np.float32(-200), "valid_max": np.float32(5000)}, [285]),
        ([1185, 7985], {"valid_range": np.array([270, 320], "f4")}, [285]),
        ([1000, None], {"scale_factor": 0.001, "add_offset": 40.0}, [41]),
        (
            [-7, -5],
            {
                "_Unsigned": "true",
                "valid_range": np.array([0, -6], "i2"),
                "scale_factor": 1.0,
                "add_offset": 0.0,
            },
            [65529],
        ),
        (
            [38000 - 2**16, 65533 - 2**16],
            {
                "_Unsigned": "true",
                "valid_range": np.array([0, -6], "i2"),
                "scale_factor": 0.005,
                "add_offset": 100.0,
            },
            [290],
        ),
    ],
)
def test_packed_values_beyond_their_limits_are_missing(raw, attrs, right, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("obs", 2)
        for name in ("lon", "lat"):
            file.createVariable(name, "f4", "obs")[:] = [0, 1]
        stored = file.createVariable("t", "i2", "obs")
        stored.setncatts(
            {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)} | attrs
        )
        stored.set_auto_maskandscale(False)
        for k, value in enumerate(filter(None, raw)):
            stored[k] = value
    values = xda.read_observations(tmp_path / "a.nc").to_dataframe().value
    np.testing.assert_allclose(values, right, atol=1e-4)


def test_isd_cells_hold_a_value_and_its_flag(read):
    cells = ("-0015,1", "+9999,9", "+0250,3")
    lines = [f'"A","2020-03-01T12:0{k}:00","0.0","0.0","{c}"' for k, c in enumerate(cells)]
    obs = read("\n".join(['"STATION","DATE","LATITUDE","LONGITUDE","TMP"', *lines]))
    assert rows(obs, "value", "units", "flagged") == [[-1.5, "degC", False], [25, "degC", True]]
    assert analyse(obs, qc=False) == (["used", "flagged"], 4.25)


def test_ndbc_marks_go_by_column(read):
    text = (
        "#YY MM DD hh mm WSPD PRES ATMP ⏎ #yr mo dy hr mn m/s hPa degC ⏎ "
        "2019 03 01 11 50 99.0 999.0 12.0"
    )
    obs = read(text, "46097h2019.txt", stations={"46097": (0, 0)})
    assert rows(obs, "variable", "value", "units") == [["PRES", 999, "hPa"], ["ATMP", 12, "degC"]]
    assert obs.values.time[0] == np.datetime64("2019-03-01T11:50")
    old = read("YY MM DD hh WD BAR ⏎ 96 01 02 03 99 9999.0", "old.txt")
    assert rows(old, "time", "value") == [[pd.Timestamp("1996-01-02T03"), 99]]


@pytest.mark.parametrize(
    ("text", "options", "time", "value"),
    [
        ("YY,MM,DD,hh,lon,lat,t ⏎ 2019,7,1,12,0,0,12", {}, "2019-07-01T12", 12),
        ("DD,MM,YY,hh,lon,lat,t ⏎ 1,7,19,12,0,0,12", {}, "2019-07-01T12", 12),
        (
            "year,month,day,hour,min,lon,lat,t ⏎ yr,mo,dy,hr,mn,deg,deg,degF ⏎ "
            "2020,3,1,11,50,0,0,50",
            {},
            "2020-03-01T11:50",
            50,
        ),
        (
            "YY,MM,DD,hh,mm,lon,lat,t ⏎ yr,mo,dy,hr,mn,deg,deg,degF ⏎ 2020,3,1,11,50,0,0,50",
            {},
            "2020-03-01T11:50",
            50,
        ),
        ("YYYYMMDD,time,lon,lat,t ⏎ 20200301,0030,0,0,12", {}, "2020-03-01T00:30", 12),
        ("year,doy,time,lon,lat,t ⏎ 2020,61,0030,0,0,12", {}, "2020-03-01T00:30", 12),
        ("STN,YYYYMMDD,HH,T ⏎ 260,20200301,12,125", {"scale": {"T": 0.1}}, "2020-03-01T12", 12.5),
        (
            "# STN,YYYYMMDD,   HH,    T ⏎   260,20200301,   24,  125",
            {"scale": {"T": 0.1}, "columns": {"T": "t"}},
            "2020-03-02",
            12.5,
        ),
        (
            "# Time zone: UTC-06:00 ⏎ time,lon,lat,t ⏎ 2020-03-01 06:00,0,0,12",
            {},
            "2020-03-01T12",
            12,
        ),
        (
            "# All times are local standard time ⏎ time,t ⏎ 2020-03-01 06:00,12",
            {"timezone": "-06:00"},
            "2020-03-01T12",
            12,
        ),
        ("2020-03-01 12:00,0,0,12", {"names": ["time", "lon", "lat", "t"]}, "2020-03-01T12", 12),
    ],
)
def test_one_report_at_its_time(read, text, options, time, value):
    obs = read(text, **options)
    assert rows(obs, "time", "value") == [[pd.Timestamp(time), value]]
    assert rows(obs, "units") == [["degF" if "degF" in text else ""]]


def test_the_hour_24_is_the_next_midnight(read):
    times = read("time,t ⏎ 2020081323,1 ⏎ 2020081324,2").values.time
    np.testing.assert_array_equal(times, np.array(["2020-08-13T23", "2020-08-14"], "M8[ns]"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("month,day,hour,lon,lat,t ⏎ 7,1,12,0,0,12", "the year is missing"),
        ("month,day,time,lon,lat,t ⏎ 7,1,12:00,0,0,12", "the year is missing"),
        ("year,month,lon,lat,t ⏎ 2020,7,0,0,12", "the day is missing"),
        ("# All times are local standard time ⏎ time,t ⏎ 2020-03-01 06:00,12", "timezone="),
        ("2020-03-01 12:00,0,0,12", "names=(?!.*melt)"),
    ],
)
def test_what_a_file_leaves_open_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_marks_and_factors_go_by_the_files_columns(read):
    text = "lon,lat,t,rh ⏎ 0,0,99,99 ⏎ 1,0,60,80"
    assert rows(read(text, missing={"t": 99})) == [["t", 60], ["rh", 99], ["rh", 80]]
    obs = read(text, columns={"t": "t2m"}, missing={"t": [99]}, scale={"t": 0.1})
    assert rows(obs) == [["t2m", 6]]
    with pytest.raises(ValueError, match="goes by the file's own columns"):
        read(text, columns={"t": "t2m"}, scale={"t2m": 0.1})


@pytest.mark.parametrize("reader", [xda.read_observations, xda.Observations])
def test_the_reports_own_times_count(reader):
    ds = points(t=([12.0, 8], {}), obs_time=([NOON, NOON + 360 * MINUTE], {}))
    assert analyse(reader(ds, error=1)) == (["used", "outside window"], 11)


@pytest.mark.parametrize(
    "header", ["", "ID,DATETIME,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME ⏎ "]
)
def test_ghcn_elements_are_variables(read, header):
    lines = (
        "20200301,TMAX,125,,,7,0700",
        "20200301,PRCP,30,,,7,0700",
        "20200302,TMAX,480,,X,7,0700",
    )
    obs = read(header + " ⏎ ".join(f"USC00000001,{line}" for line in lines))
    right = [["TMAX", 12.5, "degC", False], ["TMAX", 48, "degC", True], ["PRCP", 3, "mm", False]]
    assert rows(obs, "variable", "value", "units", "flagged") == right


def test_ghcn_months(read):
    days = "  125  7" + "  130 I7" + "-9999   " * 29
    obs = read(f"USC00000001202002TMIN{days}", "a.dly")
    assert rows(obs, "time", "value", "flagged") == [
        [pd.Timestamp("2020-02-01"), 12.5, False],
        [pd.Timestamp("2020-02-02"), 13, True],
    ]


def test_the_sea_floor_is_no_level():
    floor = [4000.0], {"standard_name": "sea_floor_depth_below_sea_surface", "units": "m"}
    ds = points(t=([12.0], {}), DEPTH=floor, z=([5.0], {"standard_name": "depth", "units": "m"}))
    assert rows(xda.read_observations(ds), "variable", "level") == [["t", 5]]
    assert "level" not in xda.read_observations(ds.drop_vars("z")).values


@pytest.mark.parametrize(
    ("levels", "attrs", "depths"),
    [
        ([500.0, 1000], {"standard_name": "sea_water_pressure", "units": "dbar"}, [496.65, 992.12]),
        ([-5.0, -100], {"positive": "up", "units": "m"}, [5, 100]),
    ],
)
def test_levels_in_the_sea(levels, attrs, depths):
    depth = xr.DataArray([0.0, 2000], dims="depth", attrs={"units": "m", "positive": "down"})
    ocean = (state(t=(0, {})) + depth.drop_attrs()).assign_coords(depth=depth)
    table = ocean.xda.departures(xda.read_observations(points(t=([0.0, 0], {}), z=(levels, attrs))))
    np.testing.assert_allclose(-table.analysis_departure, depths, atol=0.01)


def test_a_station_is_one_whatever_the_rounding_of_its_position(read):
    head, wide = "station,time,lon,lat,t ⏎ ", state(lon=(-9.0, 0.12, 9), lat=(-9.0, 0.57, 9))
    twice = read(head + "A,2020-03-01 12:00,0.1234,0.5678,12 ⏎ A,2020-03-01 12:00,0.12,0.57,12")
    assert analyse(twice, wide) == (["duplicate", "used"], 11)
    apart = read(head + "A,2020-03-01 12:00,0,0,12 ⏎ A,2020-03-01 12:00,3,3,12")
    assert analyse(apart, wide)[0] == ["used", "used"]
    later = read(head + "A,2020-03-01 11:54,0.550,3.388,12 ⏎ A,2020-03-01 12:00,0.551,3.388,12")
    assert analyse(later, wide)[0] == ["not nearest", "used"]


def test_standard_names_meet_the_state():
    wind = points(wind_speed=([2.0], {"units": "m/s"}), wind_from_direction=([270.0], {}))
    calm = state(u10=(0, "m/s"), v10=(0, "m/s")).assign(v10=lambda ds: 0 * ds.v10)
    assert analyse(xda.read_observations(wind, error=1), calm) == (["used", "used"], 1)
    virtual = points(t=([12.0], {"standard_name": "virtual_temperature"}))
    with pytest.raises(ValueError, match=r"virtual_temperature.*air_temperature"):
        analyse(xda.read_observations(virtual, error=1))


def test_a_report_without_its_error_has_a_fate(read):
    obs = read(
        "time,lon,lat,t,error ⏎ 2020-03-01 12:00,0,0,12,1 ⏎ 2020-03-01 12:00,0,0,8,", error=None
    )
    with pytest.warns(xda.ObservationWarning, match="own error is missing"):
        assert analyse(obs) == (["used", "bad error"], 11)
    assert analyse(obs, error=1) == (["used", "used"], 10)
    assert state().xda.skill(obs).t == pytest.approx(2)


def test_rounding_past_the_pole(read):
    lines = [f"2020-03-01 12:00,0,{lat},12" for lat in ("-90.00000000000001", -90.00009, -90.5)]
    obs = read("\n".join(["time,lon,lat,t", *lines]))
    with pytest.warns(xda.ObservationWarning, match="impossible position"):
        assert analyse(obs, state(lat=(-90.0, -89, -88)))[0] == ["used", "used", "bad position"]


def test_a_mark_is_no_elevation(read):
    hills = state(t2m=(10, "degC"), orog=(200, "m"), static=["orog"])
    obs = read("time,lon,lat,elevation,t2m ⏎ 2020-03-01 12:00,0,0,-999.9,12")
    assert np.isnan(obs.values.elevation).all()
    fates, mean = analyse(obs, hills)
    assert fates == ["used"]
    assert 10.5 < mean.expected <= 11  # with an unknown height, and not corrected for 1,200 m


def test_times_that_cannot_be_decoded(tmp_path):
    ds = points(t=([12.0], {}), age=([3.0], {"units": "days since launch"}))
    ds.to_netcdf(tmp_path / "a.nc")
    assert rows(xda.read_observations(tmp_path / "a.nc", columns=["t"]), "time", "value") == [
        [NOON, 12]
    ]
    ds.assign_coords(time=((), 2, {"units": "months since 2020-01-01"})).to_netcdf(
        tmp_path / "b.nc"
    )
    with pytest.raises(ValueError, match=r"months since 2020-01-01(?!.*damaged)"):
        xda.read_observations(tmp_path / "b.nc")


def test_the_nodes_of_polygons_are_no_positions():
    ds = points(t=([12.0, 8], {"geometry": "shape"})).assign_coords(lon=("obs", [1.0, 2]))
    shape = {"geometry_type": "polygon", "node_count": "count", "node_coordinates": "x y"}
    nodes = {
        k: ("node", np.arange(6.0), {"units": u})
        for k, u in (("x", "degrees_east"), ("y", "degrees_north"))
    }
    ds = xr.Dataset(nodes | {"shape": ((), 0, shape), "count": ("obs", [3, 3])}).merge(ds)
    assert rows(xda.read_observations(ds), "longitude", "value") == [[1, 12], [2, 8]]


def test_ioda_needs_only_its_labels_and_values(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("Location", 1)
        file.createDimension("Channel", 2)
        file.createVariable("Channel", "i4", "Channel")[:] = [7, 9]
        time = file.createVariable("MetaData/dateTime", "i8", "Location")
        time[:], time.units = 1583064000, "seconds since 1970-01-01T00:00:00Z"
        for name, value in {
            "MetaData/longitude": 0,
            "MetaData/latitude": 0,
            "ObsValue/airTemperature": 285,
        }.items():
            file.createVariable(name, "f4", "Location")[:] = value
        both = file.createVariable("ObsValue/brightnessTemperature", "f4", ("Location", "Channel"))
        both[:] = [[-3.3687953e38, 250]]
    obs = xda.read_observations(tmp_path / "a.nc", error=1)
    assert rows(obs, "variable", "value", "units", "time") == [
        ["airTemperature", 285, "K", NOON],
        ["brightnessTemperature_9", 250, "K", NOON],
    ]
    with pytest.warns(xda.ObservationWarning, match="brightnessTemperature_9"):
        assert analyse(obs)[1] == (10 + 11.85) / 2


def test_each_kind_of_level_meets_its_own():
    level = xr.DataArray([1000.0, 500], dims="level", attrs={"units": "hPa"})
    ds = state(t2m=(280, "K"), t=(0, "K"), gh=(0, "m"))
    ds["t"] = (ds.t + xr.DataArray([270, 250], dims="level")).assign_attrs(units="K")
    ds["gh"] = (0 * ds.gh + xr.DataArray([100, 5500], dims="level")).assign_attrs(units="m")
    ds = ds.assign_coords(level=level)
    kinds = ["pressure", "surface", "height", "model level"]
    reports = points(
        T=([251.0, 281, 261, 1], {"standard_name": "air_temperature", "units": "K"}),
        level=([50000.0, 3, 2800, 500], {}),
        level_kind=(kinds, {}),
    )
    obs = xda.read_observations(reports, error=1)
    table = ds.xda.departures(obs).set_index("level_kind").loc[kinds]
    np.testing.assert_allclose(table.analysis_departure, [1, 1, 1, np.nan])
    assert dict(ds.xda.skill(obs).data_vars) == {"t": pytest.approx(1), "t2m": pytest.approx(1)}
    with pytest.warns(xda.ObservationWarning, match="no levels of model level"):
        run = xda.assimilate(ds, obs, seed=0)
    assert run.n_obs == 3
    assert len(run.xda.accepted(obs).to_dataframe()) == 4
    with pytest.raises(ValueError, match=r"no levels of pressure|the state lacks"):
        xda.assimilate(ds[["t2m"]], obs.sel(level_kind="pressure"))


def test_a_workbook(tmp_path):
    reports = pd.DataFrame(
        {
            "id": ["007", "B"],
            "time": pd.to_datetime(["2020-03-01 12:00", "2020-03-02 00:00"]),
            "t (°C)": [12.5, 8],
        }
    )
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["Made up"]}).to_excel(book, sheet_name="notes", index=False)
        reports.to_excel(book, sheet_name="March", index=False, startrow=2)
        pd.DataFrame({"id": ["007", "B"], "lon": [1, 2], "lat": 3}).to_excel(
            book, sheet_name="sites", index=False
        )
    right = [["007", NOON, 1, 12.5, "°C"], ["B", pd.Timestamp("2020-03-02"), 2, 8, "°C"]]
    wanted = "station", "time", "longitude", "value", "units"
    assert rows(xda.read_observations(tmp_path / "a.xlsx"), *wanted) == right
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        reports.to_excel(book, sheet_name="April", index=False)
    with pytest.raises(ValueError, match="'March', 'April': choose by sheet="):
        xda.read_observations(tmp_path / "a.xlsx")
    for sheet in ("March", 1):
        assert rows(xda.read_observations(tmp_path / "a.xlsx", sheet=sheet), *wanted) == right


def test_a_drifting_sounding_in_bufr(tmp_path):
    import eccodes

    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "dataCategory", 2)
    eccodes.codes_set_array(handle, "inputExtendedDelayedDescriptorReplicationFactor", [3])
    eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", [0])
    eccodes.codes_set(handle, "unexpandedDescriptors", 309052)
    keys = {"blockNumber": 7, "stationNumber": 145, "year": 2020, "month": 3, "day": 1, "hour": 12}
    for key, value in (keys | {"minute": 0, "latitude": 48.0, "longitude": 2.0}).items():
        eccodes.codes_set(handle, key, value)
    levels = {"pressure": [1e5, 85e3, 5e4], "airTemperature": [280.0, 270, 250]}
    for key, values in (levels | {"longitudeDisplacement": [0.0, 0.1, 0.5]}).items():
        eccodes.codes_set_array(handle, key, values)
    eccodes.codes_set(handle, "pack", 1)
    (tmp_path / "a").write_bytes(b"IUSD01 LFPW 011200\r\r\n" + eccodes.codes_get_message(handle))
    assert rows(
        xda.read_observations(tmp_path / "a"), "station", "longitude", "level", "value"
    ) == [
        ["07145", 2, 1e5, 280],
        ["07145", 2.1, 85e3, 270],
        ["07145", 2.5, 5e4, 250],
    ]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"\x89PNG\r\n", "a picture"),
        (b"<!DOCTYPE html><html>404", "a web page"),
        (b'{"type": "FeatureCollection"}', "JSON"),
        (b"GRIB\0\0\0\2", "GRIB.*open_ensemble"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary obs_seq"),
        (gzip.compress(bytes(1 << 25), 1), "nothing but zeros"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_called_what_they_are(content, kind, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=kind):
        xda.read_observations(tmp_path / "a")


def test_absurd_sizes_are_refused_at_once(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name in "abc":
            file.createDimension(name, 100_000)
        file.createVariable("t", "f4", ("a", "b", "c"), chunksizes=(9, 9, 9))
    with pytest.raises(ValueError, match=r"\d GB"):
        xda.read_observations(tmp_path / "a.nc")
    apart = xr.Dataset({k: (f"n{k}", np.zeros(100_000)) for k in ("lon", "lat", "time", "t")})
    with pytest.raises(ValueError, match="GB or more of memory"):
        xda.read_observations(apart)


@pytest.mark.parametrize(
    ("text", "value", "units"),
    [
        ("STATION;DATE;LAT;LON;TMP ⏎ 1;2020-03-01T00:00;1;2;-0015,1", -1.5, "degC"),
        ('Export ⏎ station,date,lat,lon,tmp ⏎ 1,2020-03-01T00:00,1,2,"-0015,1"', -1.5, "degC"),
        (
            "Export ⏎ ID,DATE,E,V,M,Q,S,T,X ⏎ USC00000001, 2020-03-01, TMAX, 125,,,7,0700,a",
            12.5,
            "degC",
        ),
        (
            "# Buoy ⏎ #YY MM DD hh mm ATMP WTMP X ⏎ #yr mo dy hr mn degF degF m"
            " ⏎ 2020 03 01 00 00 50.0 999.0 99.0",
            50,
            "degF",
        ),
        ("DATE,ELEMENT,Q_FLAG,ID,DATA_VALUE ⏎ 20200301,TMAX,,USC00000001,125", 12.5, "degC"),
        ("# time_zone: UTC+1 ⏎ time,lon,lat,t [K] ⏎ 2020-03-01 01:00,2,1,5", 5, "K"),
        ("# All times are CET ⏎ time,lon,lat,t [K] ⏎ 2020-03-01 01:00,2,1,5", 5, "K"),
        ("YYYY,MM,DD,HH24,MI,lon,lat,t [K] ⏎ 2020,02,29,24,00,2,1,5", 5, "K"),
    ],
)
def test_files_that_went_through_other_hands_mean_the_same(read, text, value, units):
    found = rows(read(text), "time", "value", "units")
    assert found == [[pd.Timestamp("2020-03-01"), value, units]]


def test_isd_s_cells_are_no_decimals(read):
    with pytest.raises(ValueError, match="looks like ISD's"):
        read("time;lon;lat;t ⏎ 2020-03-01;2;1;-0015,1")


@pytest.mark.parametrize("name", ["a.out", "a.nc"])
def test_a_format_s_own_units_are_never_assumed_in_silence(read, tmp_path, name):
    obs = read("time,lon,lat,air_temperature ⏎ 2020-03-01,2,1,5", error=1)
    with pytest.raises(ValueError, match=r"has no units.*units="):
        xda.write_observations(obs, tmp_path / name, format="ioda" if "nc" in name else "obs_seq")


def test_a_buoy_s_pressure_is_no_level(read):
    obs = read(
        "#YY MM DD hh mm PRES ⏎ 2020 03 01 12 00 1002.0",
        "46097.txt",
        error=1,
        stations=pd.DataFrame({"station": ["46097"], "lon": [0.0], "lat": [0.0]}),
    )
    ds = state(msl=(1000, "hPa"), t=(280, "K"))
    ds["t"] = ds.t.expand_dims(level=[850, 500], axis=1)
    assert float(xda.assimilate(ds, obs).msl.sel(lon=0, lat=0).mean()) == pytest.approx(1001)


def test_a_damaged_first_row_of_ghcn_is_no_title(read):
    with pytest.raises(ValueError, match="line 1"):
        read("USC?,20200301,TMAX,125,,,7,0700 ⏎ USC00000001,20200301,TMAX,125,,,7,0700")
