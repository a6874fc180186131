"""A model's own files: the periods of their sums, their dates, and what is written back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, flat, station, still
from hypothesis import given
from hypothesis import strategies as st

import xda
from xda import cf

GFS = {(0, 3): 1, (0, 6): 4, (6, 9): 2, (6, 12): 10}


def grib(path, sums, number=0, mode="wb"):
    """Uniform rain in mm, by the first and last hour of its period."""
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    keys = {"centre": 7, "productDefinitionTemplateNumber": 11, "number": number}
    keys |= {"dataDate": 20200101, "dataTime": 0, "discipline": 0, "parameterCategory": 1}
    keys |= {"parameterNumber": 8, "typeOfFirstFixedSurface": 1, "stepType": "accum"}
    keys |= {"Ni": 3, "Nj": 3, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    keys |= {"latitudeOfFirstGridPointInDegrees": 42, "latitudeOfLastGridPointInDegrees": 40}
    keys |= {"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 2}
    with open(path, mode) as file:
        for (first, last), amount in sums.items():
            handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, value in (keys | {"stepRange": f"{first}-{last}"}).items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, np.full(9, float(amount)))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)


def departures(ds, gauges, hours, name="tp"):
    """Of gauges that sum over so many hours, by the hour at which they report."""
    table = {"time": T0 + np.array(list(gauges)) * HOUR, name: list(gauges.values())}
    table = pd.DataFrame(table).assign(lon=1, lat=41)
    obs = xda.read_observations(table, units={name: "mm"}, error=1, period=f"{hours}h")
    return ds.xda.departures(obs).analysis_departure.to_numpy()


def test_grib_buckets_in_a_file_for_each_member_and_step(tmp_path):
    for number in range(2):
        for (first, last), amount in {(0, 6): 4, (6, 12): 10, (12, 18): 3}.items():
            grib(tmp_path / f"m{number}_f{last:03}.grib2", {(first, last): amount}, number)
    ds = xda.open_ensemble(tmp_path / "*.grib2")
    np.testing.assert_allclose(departures(ds, {6: 4, 12: 10, 18: 3}, 6), 0, atol=1e-5)
    np.testing.assert_allclose(departures(ds, {12: 14, 18: 13}, 12), 0, atol=1e-5)


def test_grib_buckets_that_empty_every_other_step(tmp_path):
    grib(tmp_path / "gfs.grib2", GFS)
    ds = xda.ensemble(tmp_path / "gfs.grib2", 2)
    np.testing.assert_allclose(departures(ds, {3: 1, 6: 3, 9: 2, 12: 8}, 3), 0, atol=1e-5)
    ds.isel(step=[2, 3]).to_netcdf(tmp_path / "cut.nc")
    cut = xda.open_ensemble(tmp_path / "cut.nc")
    np.testing.assert_allclose(departures(cut, {9: 2, 12: 8}, 3), 0, atol=1e-5)


def test_grib_with_both_buckets_and_running_sums(tmp_path):
    path = tmp_path / "gfs.grib2"
    grib(path, {(0, 6): 4, (6, 12): 10})
    grib(path, {(0, 6): 4, (0, 12): 14}, mode="ab")  # GFS sends the first one twice
    ds = xda.ensemble(path, 2)
    np.testing.assert_allclose(departures(ds, {6: 4, 12: 10}, 6), 0, atol=1e-5)
    np.testing.assert_allclose(departures(ds, {12: 14}, 12), 0, atol=1e-5)
    grib(path, {(0, 6): 5}, mode="ab")
    with pytest.raises(ValueError, match="several messages"):
        xda.open_ensemble(path)


def test_a_running_sum_that_would_contradict_its_buckets_is_not_written_back(tmp_path):
    import eccodes

    grib(path := tmp_path / "gfs.grib2", {(0, 6): 4, (6, 12): 10, (0, 12): 14})
    wetter = xda.ensemble(path, 1) + xr.DataArray([1, 2], dims="step")
    (written,) = xda.write_ensemble(wetter, tmp_path / "new", like=path)
    with eccodes.FileReader(written) as file:
        found = {message["stepRange"]: message["average"] for message in file}
    assert found == pytest.approx({"0-6": 5, "6-12": 12})


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(0, 20), st.booleans()), min_size=2, max_size=6))
def test_grib_buckets_of_any_lengths_give_each_steps_rain(tmp_path_factory, steps):
    sums, first, total = {}, 0, 0
    for k, (rain, emptied) in enumerate(steps, 1):
        sums[first, 3 * k] = total = total + rain
        first, total = (3 * k, 0) if emptied else (first, total)
    grib(path := tmp_path_factory.mktemp("grib") / "a.grib2", sums)
    gauges = {3 * k: rain for k, (rain, _) in enumerate(steps, 1)}
    np.testing.assert_allclose(departures(xda.ensemble(path, 2), gauges, 3), 0, atol=1e-5)


def wrf(times, **fields):
    """Uniform fields, each with a value for each of the `times`."""
    lon, lat = np.meshgrid([0.0, 1, 2], [40.0, 41, 42])
    grid = ("south_north", "west_east")
    ds = xr.Dataset({"Times": ("Time", np.array(times, "S19"))})
    ds = ds.assign_coords(XLONG=(grid, lon), XLAT=(grid, lat))
    for name, values in fields.items():
        units = {"T2": "K", "RAINNC": "mm"}.get(name, "")
        ds[name] = ("Time", *grid), np.multiply.outer(values, np.ones((3, 3), "i4"))
        ds[name].attrs["units"] = units
    return ds.assign_attrs(SIMULATION_START_DATE="2019-12-25_00:00:00")


TIMES = ["2020-01-01_00:00:00", "2020-01-01_06:00:00"]


def test_wrfs_buckets_are_counted():
    ds = wrf(TIMES, RAINNC=[90.0, 20.0], I_RAINNC=[0, 1])
    members = xda.ensemble(ds.assign_attrs(BUCKET_MM=100.0), 2)
    np.testing.assert_allclose(departures(members, {6: 30}, 6, "RAINNC"), 0, atol=1e-5)
    with pytest.raises(ValueError, match="BUCKET_MM"):
        xda.ensemble(ds, 2)


def test_members_in_different_buckets_are_updated_and_written_by_their_totals(tmp_path):
    for k, (remainder, count) in enumerate([(99.0, 0), (0.0, 1), (1.0, 1)]):
        ds = wrf(TIMES, RAINNC=[70.0, remainder], I_RAINNC=[0, count])
        ds.assign_attrs(BUCKET_MM=100.0).to_netcdf(tmp_path / f"m{k}.nc")
    table = pd.DataFrame({"time": [T0 + 6 * HOUR], "lon": 1, "lat": 41, "RAINNC": 34})
    obs = xda.read_observations(table, units={"RAINNC": "mm"}, error=1, period="6h")
    run = xda.assimilate(tmp_path / "m*.nc", obs, method="letkf")
    written = xda.write_ensemble(run, tmp_path / "new", like=tmp_path / "m*.nc")
    back = xr.concat(map(xr.load_dataset, written), "member", data_vars="all")
    back = back.isel(Time=1, south_north=1, west_east=1)
    assert back.I_RAINNC.values.tolist() == [1, 1, 1]
    assert float(back.RAINNC.mean()) == pytest.approx(2, abs=0.01)  # halfway from 100 to 104


def test_the_year_1_of_an_idealised_run(tmp_path):
    ds = wrf(["0001-01-01_00:00:00"], T2=[280.0])
    assert cf.show(cf.find_time(ds).values[0]) == "0001-01-01 00:00"
    ds.to_netcdf(like := tmp_path / "wrfinput.nc")
    start = xda.ensemble(like, 1)
    (written,) = xda.write_ensemble(
        xda.forecast(start, still(start), steps=1), tmp_path / "new", like=like
    )
    assert xr.load_dataset(written).Times.item() == b"0001-01-01_06:00:00"


@pytest.mark.parametrize(
    ("calendar", "start", "end"),
    [
        ("gregorian_noleap", "2024-02-28", "2024-03-01"),
        ("gregorian", "2024-02-28", "2024-02-29"),
        ("360day", "2023-02-29", "2023-02-30"),
        ("noleap", "0000-12-31", "0001-01-01"),
        ("gregorian", "2608-12-31", "2609-01-01"),
    ],
)
def test_mpas_steps_in_its_own_calendar(tmp_path, calendar, start, end):
    cells = {"lonCell": ("nCells", [0.0, 0.1, 0.2]), "latCell": ("nCells", [0.0, 0.1, 0.0])}
    stamp = np.array([f"{start}_00:00:00".ljust(64)], "S64")
    ds = xr.Dataset(
        {"xtime": ("Time", stamp), "theta": (("Time", "nCells"), [[300.0] * 3])} | cells
    )
    ds.assign_attrs(config_calendar_type=calendar).to_netcdf(like := tmp_path / "restart.nc")
    members = xda.ensemble(like, 1)
    run = xda.forecast(members, still(members, "24h"), steps=1)
    assert cf.show(cf.find_time(run).values[0]) == f"{end} 00:00"
    (written,) = xda.write_ensemble(run, tmp_path / "new", like=like)
    assert xr.load_dataset(written).xtime.item().strip() == f"{end}_00:00:00".encode()


def test_each_wrf_member_keeps_its_own_constants(tmp_path):
    for k in range(3):
        ds = wrf(TIMES[:1], T2=[279.0 + k], IVGTYP=[5 + k], LU_INDEX=[1.0 + k], ISLTYP=[3])
        ds.assign(SEED1=("Time", [7 * k])).to_netcdf(tmp_path / f"m{k}.nc")
    run = xda.assimilate(tmp_path / "m*.nc", station(T2=(282, "K")))
    assert "member" not in run.ISLTYP.dims
    assert float(run.T2[..., 1, 1].mean()) == pytest.approx(281)
    written = xda.write_ensemble(run, tmp_path / "new", like=tmp_path / "m*.nc")
    for k, path in enumerate(written):
        for ds in (run.isel(member=k), xr.load_dataset(path)):
            assert (5 + k == ds.IVGTYP).all() and (1 + k == ds.LU_INDEX).all() and 7 * k == ds.SEED1


@pytest.mark.parametrize("stacked", [False, True])
def test_one_forecast_with_several_leads_is_assimilated_at_its_valid_times(tmp_path, stacked):
    leads = np.array([0, 6, 12]) * HOUR
    ds = flat(t2m=(280, "K")).drop_vars("time").expand_dims(time=[T0], lead_time=leads)
    given = ds.to_dataarray("variable") if stacked else ds
    obs = station(time=T0 + 6 * HOUR, t2m=(282, "K"))
    run = xda.assimilate(given, obs)
    assert dict(run.sizes) == dict(given.sizes)
    field = run.sel(variable="t2m") if stacked else run.t2m
    np.testing.assert_allclose(field.sel(lon=1, lat=41).mean("member").squeeze(), [280, 281, 280])
    assert run.xda.departures(obs).analysis_departure.item() == pytest.approx(1)
    if not stacked:
        ds.to_netcdf(like := tmp_path / "forecast.nc")
        (written,) = xda.write_ensemble(run, tmp_path / "new", like=like)
        np.testing.assert_allclose(xr.load_dataset(written).t2m, field.transpose(*ds.t2m.dims))


@pytest.mark.parametrize("name", ["prior.nc", "prior.zarr"])
def test_a_field_that_was_not_stepped_is_not_dated_on(tmp_path, name, caplog):
    ds = flat(t=(280, "K"), q=(0.01, "kg/kg"), orog=(5, "m"), static=["orog"])
    like = tmp_path / name
    ds.to_netcdf(like) if name == "prior.nc" else ds.to_zarr(like, consolidated=False)
    run = xda.forecast(ds[["t"]], still(ds[["t"]], "24h"), steps=1)
    back = xda.open_ensemble(xda.write_ensemble(run, tmp_path / "new", like=like))
    assert (back.time, set(back)) == (T0 + 24 * HOUR, {"t", "orog"})
    assert "did not step 'q'" in caplog.text
    for carry in ("q", True):
        written = xda.write_ensemble(run, tmp_path / f"{carry}", like=like, carry=carry)
        np.testing.assert_array_equal(xda.open_ensemble(written).q, ds.q)


def test_a_grib_field_that_was_not_stepped_is_not_dated_on(data, tmp_path):
    like = data / "models" / "multi_param_on_multi_dims.grib"
    ds = xda.ensemble(xda.open_ensemble(like)[["t"]], 1)
    run = xda.forecast(ds, still(ds, "24h"), steps=1)
    assert set(xda.open_ensemble(xda.write_ensemble(run, tmp_path, like=like))) == {"t"}


def test_a_forcing_is_written_at_the_new_time(tmp_path):
    ds = flat(t=(280, "K"), sst=(290, "K"), static=["sst"])
    ds.to_netcdf(like := tmp_path / "prior.nc")
    sst = xr.concat([ds.sst, (ds.sst + 1).assign_coords(time=T0 + 6 * HOUR)], "time")
    run = xda.forecast(ds, still(ds, forcings="sst"), steps=1, forcings=sst.to_dataset())
    (written,) = xda.write_ensemble(run, tmp_path / "new", like=like)
    assert (xr.load_dataset(written).sst == 291).all()


@pytest.mark.parametrize("files", [1, 2])
def test_an_analysis_before_the_last_time_is_written(tmp_path, files):
    ds = xr.concat([flat(T0 + k * 24 * HOUR, t=(280, "K")) for k in range(2)], "time")
    for k, times in enumerate(np.split(np.arange(2), files)):
        ds.isel(time=times).to_netcdf(tmp_path / f"prior{k}.nc")
    run = xda.assimilate(tmp_path / "*.nc", station(t=(282, "K")))
    written = xda.write_ensemble(run, tmp_path / "new", like=tmp_path / "*.nc")
    back = xda.open_ensemble(written).t.sel(lon=1, lat=41).mean("member")
    np.testing.assert_allclose(back, [281, 280])


@pytest.mark.parametrize("packed", [False, True])
def test_no_negative_rain_water_is_written_back(tmp_path, packed):
    """Warm members are dry, and the report is warmer than any of them."""
    packing = {"dtype": "i2", "scale_factor": 1e-7, "add_offset": 1e-3, "_FillValue": -32768}
    for k, rain in enumerate([2e-3, 4e-4, 0.0, 0.0]):
        ds = wrf(TIMES[:1], T2=[279.0 + k], QRAIN=[rain])
        ds.QRAIN.attrs["units"] = "kg kg-1"
        ds.to_netcdf(tmp_path / f"m{k}.nc", encoding={"QRAIN": packing} if packed else None)
    run = xda.assimilate(tmp_path / "m*.nc", station(T2=(282, "K")), method="letkf")
    written = xda.write_ensemble(run, tmp_path / "new", like=tmp_path / "m*.nc")
    rain = xda.open_ensemble(written).QRAIN
    assert rain.min() >= (-1e-12 if packed else 0)
    assert rain.mean() < 3e-4
