"""Opening a model's files as one ensemble, and writing an analysis back."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, flat, station, still

import xda
from xda.cli import main
from xda.files import write_result

OBS = station(t=(12, "K"))


def members(folder, ds=None, **options):
    """A file for each member, with no member coordinate."""
    ds = flat(t=(10, "K"), orog=(5, "m"), static=["orog"]) if ds is None else ds
    paths = [folder / f"m{k}.nc" for k in range(3)]
    for k, path in enumerate(paths):
        ds.isel(member=k).to_netcdf(path, **options)
    return paths


def middle(ds):
    return ds.t.sel(lon=1, lat=41).values.squeeze()


def test_files_of_the_same_labels_are_members(tmp_path):
    paths = members(tmp_path)
    np.testing.assert_array_equal(middle(xda.open_ensemble(paths[::-1])), [11, 10, 9])
    np.testing.assert_array_equal(middle(xda.open_ensemble(tmp_path / "m*.nc")), [9, 10, 11])
    assert middle(xda.assimilate(paths, OBS)).mean() == pytest.approx(11)
    OBS.to_dataframe().to_csv(tmp_path / "obs.csv")
    out = tmp_path / "out"
    assert not main(
        f"assimilate {tmp_path}/m*.nc --obs {tmp_path}/obs.csv --write-back {out}".split()
    )
    assert middle(xda.open_ensemble(out / "*")).mean() == pytest.approx(11)


@pytest.mark.slow
@pytest.mark.parametrize("scalar", [True, False])
def test_other_files_are_combined_by_their_labels(tmp_path, scalar):
    for hour in (6, 0):
        ds = flat(T0 + hour * HOUR, t=(10 + hour, "K"), p=(hour, "Pa"))
        for k in range(3):
            for name in "tp":
                one = ds[[name]].isel(member=k)
                (one if scalar else one.expand_dims("time")).to_netcdf(
                    tmp_path / f"{name}{9 - hour}{k}.nc"
                )
    ds = xda.open_ensemble(tmp_path / "*.nc").transpose("time", ...)
    np.testing.assert_array_equal(middle(ds), [[9, 10, 11], [15, 16, 17]])
    run = xda.assimilate(ds, station(time=T0 + 6 * HOUR, t=(18, "K")))
    written = xda.write_ensemble(run, tmp_path / "new", like=tmp_path / "*.nc")
    assert [path.name for path in written] == [f"{name}3{k}.nc" for name in "pt" for k in range(3)]
    assert middle(xda.open_ensemble(written)).mean() == pytest.approx(17)
    (tmp_path / "t32.nc").unlink()
    with pytest.raises(ValueError, match="2 members, and others 3"):
        xda.open_ensemble(tmp_path / "t*.nc")


def test_the_originals_are_never_touched(tmp_path):
    paths = members(tmp_path)
    run, before = xda.assimilate(paths, OBS), [path.read_bytes() for path in paths]
    with pytest.raises(ValueError, match="one of the originals"):
        xda.write_ensemble(run, tmp_path, like=paths, overwrite=True)
    xda.write_ensemble(run, tmp_path / "new", like=paths)
    xda.write_ensemble(run, tmp_path / "new", like=paths)
    with pytest.raises(FileExistsError):
        xda.write_ensemble(run + 1, tmp_path / "new", like=paths)
    with pytest.raises(ValueError, match=r"3 members, and files like .* hold 2"):
        xda.write_ensemble(run, tmp_path / "two", like=paths[:2])
    with pytest.raises(ValueError, match="no place for 'u'"):
        xda.write_ensemble(run.assign(u=run.t), tmp_path / "more", like=paths)
    assert [path.read_bytes() for path in paths] == before


def test_members_in_folders_keep_their_folders(tmp_path):
    for k, path in enumerate(members(tmp_path)):
        (tmp_path / f"mem{k}").mkdir()
        path.rename(tmp_path / f"mem{k}" / "input")
    like = tmp_path / "mem*" / "input"
    xda.write_ensemble(xda.assimilate(like, OBS), tmp_path / "new", like=like)
    assert middle(xda.open_ensemble(tmp_path / "new/mem*/input")).mean() == pytest.approx(11)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("frames", [1, 2])
def test_a_cycled_run_is_written_at_its_new_time(tmp_path, name, frames):
    ds = xr.concat([flat(T0 - k * 24 * HOUR, t=(10, "K")) for k in range(frames)][::-1], "time")
    like = tmp_path / name
    ds.to_netcdf(like, format="NETCDF3_64BIT") if name == "a.nc" else ds.to_zarr(
        like, consolidated=False
    )
    run = xda.assimilate(like, station(time=T0 + 6 * HOUR, t=(12, "K")), still(ds))
    back = xda.open_ensemble(xda.write_ensemble(run, tmp_path / "new", like=like))
    assert (list(back.time.values), middle(back).mean()) == ([T0 + 6 * HOUR], pytest.approx(11))
    assert name != "a.nc" or (tmp_path / "new" / name).read_bytes()[:4] == b"CDF\x02"


@pytest.mark.parametrize(
    ("packing", "attrs"),
    [
        (
            {"scale_factor": 0.5, "add_offset": 1e5},
            {"valid_range": np.array([-30000, 30000], "i2")},
        ),
        (
            {"scale_factor": 0.5, "add_offset": 1e5},
            {"valid_min": np.int16(-30000), "valid_max": np.int16(30000)},
        ),
        ({"scale_factor": 2.0, "_Unsigned": "true"}, {"valid_range": np.array([0, -6], "i2")}),
        ({"scale_factor": 1 / 16000, "add_offset": 1e5}, {}),
    ],
)
def test_packed_files_read_the_same_in_netcdf4(tmp_path, packing, attrs):
    ds = flat(t=(1e5, {"units": "Pa"} | attrs), scatter=(-2.0, 0, 2))
    paths = members(tmp_path, ds, encoding={"t": {"dtype": "i2", "_FillValue": -32768} | packing})
    obs = station(t=(1e5 + 8, "Pa"))
    run = xda.assimilate(paths, obs)
    run.to_netcdf(tmp_path / "run.nc")
    xda.assimilate(paths, obs, store=tmp_path / "store.nc").close()
    written = xda.write_ensemble(run, tmp_path / "new", like=paths)
    for path in (tmp_path / "run.nc", tmp_path / "store.nc", written[1]):
        with netCDF4.Dataset(path) as file:
            assert not np.ma.is_masked(file["t"][:])
            assert file["t"][..., 1, 1].mean() == pytest.approx(
                1e5 + 6.4, abs=packing["scale_factor"]
            )


def test_nemos_staggered_files(tmp_path):
    lon, lat = np.meshgrid([0.0, 1, 2], [40.0, 41, 42])
    for point, name, east, north in (("u", "uo", 0.5, 0), ("v", "vo", 0, 0.5), ("t", "t", 0, 0)):
        coords = {
            "nav_lon": (("y", "x"), lon + east),
            "nav_lat": (("y", "x"), lat + north),
            "time": T0,
        }
        for k in range(3):
            field = (f"depth{point}", "y", "x"), [lon + east + k]
            xr.Dataset({name: field}, coords | {f"depth{point}": [5.0]}).to_netcdf(
                tmp_path / f"{point}{k}.nc"
            )
    run = xda.assimilate(tmp_path / "*.nc", station(lon=1.5, uo=(4.5, {})))
    xda.write_ensemble(run, tmp_path / "new", like=tmp_path / "*.nc")
    with xr.open_dataset(tmp_path / "new" / "u1.nc") as ds:
        assert ds.uo.isel(y=1, x=1).item() == pytest.approx(3.5)


def grib_run(data, tmp_path, source, *flags, t=None):
    report = {"time": t, "lon": 10, "lat": 50, "level": 850, "t": 285}
    pd.DataFrame([report]).to_csv(tmp_path / "obs.csv", index=False)
    common = ["--obs", tmp_path / "obs.csv", "--error", "1 K", "--units", "level=hPa", "--seed", 0]
    return main(list(map(str, ["assimilate", data / source, *common, "--no-qc", *flags])))


@pytest.mark.slow
def test_grib_in_gives_grib_out(data, tmp_path):
    source, time = "grids/era5-levels-members.grib", "2017-01-02 12:00"
    for name in ("a.grib", "a.nc"):
        assert not grib_run(data, tmp_path, source, "-o", tmp_path / name, t=time)
    with (
        xr.open_dataset(tmp_path / "a.grib", indexpath="") as ours,
        xr.open_dataset(tmp_path / "a.nc") as right,
    ):
        np.testing.assert_allclose(ours.t, right.t.transpose(*ours.t.dims), atol=1e-4)
        assert abs(ours.t - xda.open_ensemble(data / source).t).max() > 0.1


def test_repeated_members_get_their_numbers(data, tmp_path):
    like = data / "models" / "multi_param_on_multi_dims.grib"
    write_result(xda.ensemble(xda.open_ensemble(like), 2), tmp_path / "a.grib", like)
    assert list(xda.open_ensemble(tmp_path / "a.grib").number) == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ens_50.grib", "fh.0012_tl.press_gr.awp211.grb2"])
def test_grib_is_written_back_at_a_later_time(data, tmp_path, name):
    ds = xda.open_ensemble(like := data / "models" / name).load()
    ds = ds if "number" in ds.dims else xda.ensemble(ds[["tp", "t2m"]], 1)
    run = xda.forecast(ds, xda.models.from_function(lambda ds: ds + 1, ds, "6h"), steps=1)
    back = xda.open_ensemble(xda.write_ensemble(run, tmp_path, like=like))
    assert back.valid_time == ds.valid_time + 6 * HOUR
    for own in ds.data_vars:
        np.testing.assert_allclose(back[own], ds[own].squeeze() + 1, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("name", ["a.grib", "a.csv", "a.nc.gz"])
def test_a_suffix_never_lies(tmp_path, name, capsys):
    members(tmp_path)
    OBS.to_dataframe().to_csv(tmp_path / "obs.csv")
    assert (
        main(f"assimilate {tmp_path}/m*.nc --obs {tmp_path}/obs.csv -o {tmp_path / name}".split())
        == 1
    )
    assert name in capsys.readouterr().err
    assert not (tmp_path / name).exists()


def test_files_may_differ_in_units_and_precision(tmp_path):
    ds, paths = flat(t=(10, "K")).assign_coords(lat=lambda x: x.lat + 0.1), members(tmp_path)
    for k, path in enumerate(paths):
        one = ds.isel(member=k)
        if k == 1:
            one = one.assign_coords(lat=one.lat.astype("f4"))
            one["t"] = (one.t - 273.15).assign_attrs(units="degC")
        one.to_netcdf(path)
    prior = xda.open_ensemble(paths)
    np.testing.assert_allclose(prior.t[:, 1, 1], [9, 10, 11])
    written = xda.write_ensemble(
        prior.assign(t=(prior.t + 1).drop_attrs(deep=False)), tmp_path / "new", like=paths
    )
    assert float(xr.load_dataset(written[1]).t[1, 1]) == pytest.approx(11 - 273.15)
    ds.isel(member=2).assign(extra=ds.t[0]).to_netcdf(paths[2].with_name("odd.nc"))
    with pytest.raises(ValueError, match="only some of them hold 'extra'"):
        xda.open_ensemble([*paths[:2], paths[2].with_name("odd.nc")]).load()


def test_members_go_back_to_their_own_files_in_any_order(tmp_path):
    paths = members(tmp_path, flat(t=(10, "K")).assign_coords(member=[5, 6, 7]))
    written = xda.write_ensemble(xda.open_ensemble(paths), tmp_path / "new", like=paths[::-1])
    assert [middle(xr.load_dataset(path)) for path in sorted(written)] == [9, 10, 11]


def test_forecasts_of_one_valid_time_are_a_lagged_ensemble(tmp_path):
    for k in range(3):
        one = flat(T0 - 6 * k * HOUR, t=(10, "K")).isel(member=k)
        one.assign_coords(fhr=6 * k).to_netcdf(tmp_path / f"m{k}.nc")
    assert middle(xda.assimilate(tmp_path / "*.nc", OBS)).mean() == pytest.approx(11)


def test_a_lead_without_units_is_not_passed_over_in_silence():
    with pytest.raises(ValueError, match="'lead_time' has no units"):
        xda.assimilate(flat(t=(10, "K")).assign_coords(lead_time=6), OBS)


def test_cells_that_were_never_written_are_masked_and_stay_so(tmp_path):
    ds = flat(t=(10, "K")).copy(deep=True)
    ds.t[:, 0, 0] = netCDF4.default_fillvals["f8"]
    paths = members(tmp_path, ds, encoding={"t": {"_FillValue": None}})
    run = xda.assimilate(paths, OBS)
    assert run.t.isel(lat=0, lon=0).isnull().all()
    with netCDF4.Dataset(xda.write_ensemble(run, tmp_path / "new", like=paths)[0]) as file:
        assert np.ma.count_masked(file["t"][:]) == 1


def test_a_later_copy_keeps_groups_and_other_dates(tmp_path):
    ds = xr.concat([flat(T0 + k * HOUR, t=(10, "K")) for k in (-6, 0)], "time")
    paths = members(tmp_path, ds.assign(sown=T0))
    for path in paths:
        xr.Dataset({"tuning": 3.0}).to_netcdf(path, "a", group="physics")
    later = flat(T0 + 6 * HOUR, t=(20, "K"))
    path = xda.write_ensemble(later, tmp_path / "new", like=paths)[1]
    new = xr.load_dataset(path)
    assert (new.time.values[0], new.sown.values, middle(new)) == (T0 + 6 * HOUR, T0, 20)
    assert xr.load_dataset(path, group="physics").tuning == 3


def test_a_whole_lead_time_is_never_cut_short(tmp_path):
    ds = flat(t=(10, "K")).assign_coords(lead_time=((), 0, {"units": "hours"}))
    later = flat(T0 + np.timedelta64(90, "m"), t=(20, "K"))
    with pytest.raises(ValueError, match="counts whole hours"):
        xda.write_ensemble(later, tmp_path / "new", like=members(tmp_path, ds))
