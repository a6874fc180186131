"""Real model output, against values that were read from it without xda."""

import functools
import warnings

import numpy as np
import pytest
import xarray as xr

import xda
from xda import cf
from xda.operators import Stations

WRF, NEST, ROMS = "wrf_d01_allvars_cropped.nc", "mercator_sample.nc", "Nordic_subset_day1.nc"
GYRE, NEMO, ICON = "GYRE* mesh_mask.nc", "nemo_1m*", "triangular_grid_ICON.nc"
NCEP, GEOS = "fh.0012*", "test-c12.native.nc4"
TIBET, LOFOTEN, PACIFIC = (88.09531, 30.39997), (13.41029, 67.43501), (222.12951, 48.43798)
# What is observed of each file, and at which level.
FIELDS = {
    WRF: ("T", "300 hPa"),
    NEST: ("PSFC", None),
    "o3_*": ("o3", "980 hPa"),
    "vinth2p.nc": ("T", "400 hPa"),
    ROMS: ("temp", "20 m"),
    NEMO: ("tos", None),
    GYRE: ("toce", "5 m"),
    "MPAS.nc": ("surface_pressure", None),
    ICON: ("S", "10 m"),
    "lfric*": ("conv_rain", None),
    GEOS: ("T", "500 hPa"),
    "healpix_H8.grib2": ("t", None),
    "reduced_gg.grib": ("u10", None),
    NCEP: ("t", "500 hPa"),
    "rotated_wind_20x20.grib": ("u10", None),
    "ens_50.grib": ("z", None),
    "ml_data.grib": ("t", "500 hPa"),
    "uv_on_different_levels.grib": ("v", "850 hPa"),
    "soil-surface-level-mix.grib": ("t2m", None),
    "multi_param_on_multi_dims.grib": ("t", "850 hPa"),
    "nrcan*": ("tasmax", None),
}


@pytest.fixture(scope="module")
def paths(data):
    return lambda names: [data / "models" / name for name in names.split()]


@pytest.fixture(scope="module")
def opened(paths):
    return functools.cache(lambda names: xda.open_ensemble(paths(names)).load())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "place", "level", "index", "right", "within"),
    [
        (WRF, "T2", TIBET, None, 2, 283.021, 2e-3),
        (WRF, "T", TIBET, "300 hPa", 2, 44.704, 2e-3),
        (WRF, "air_temperature", TIBET, "300 hPa", 2, 244.39, 0.02),
        (WRF, "geopotential_height", TIBET, "300 hPa", 2, 9756.7, 0.1),
        (WRF, "eastward_wind", TIBET, "300 hPa", 2, 11.805, 0.02),
        (WRF, "northward_wind", TIBET, "300 hPa", 2, 4.410, 0.02),
        (WRF, "QVAPOR", TIBET, "8000 m", 2, 1.590e-3, 1e-6),
        (NEST, "PSFC", (-89.5, 25), None, ..., [99234.7, 99106.0, 98999.1, 99065.9], 0.3),
        ("o3_*", "o3", (90, 32.64199), "555 hPa", 0, 3.51104e-8, 1e-12),
        ("o3_*", "o3", (90, 32.64199), "850 hPa", 0, np.nan, 0),
        ("vinth2p.nc", "T", (90, 32.09195), "400 hPa", 0, 241.629, 2e-3),
        (ROMS, "temp", LOFOTEN, "100 m", 0, 6.913, 2e-3),
        (ROMS, "eastward_sea_water_velocity", LOFOTEN, "0 m", 0, 0.0539, 5e-4),
        (ROMS, "northward_sea_water_velocity", LOFOTEN, "0 m", 0, 0.0643, 5e-4),
        (NEMO, "tos", (-36.53121, 37.16475), None, 0, 14.951, 1e-3),
        (GYRE, "toce", (-61.40835, 31.69619), "1 m", 0, 20.1258, 1e-3),
        (GYRE, "toce", (-61.40835, 31.69619), "36 m", 0, np.nan, 0),
        ("MPAS.nc", "surface_pressure", (86.99254, -22.79080), None, 0, 102104.96, 0.01),
        (ICON, "S", (121.95919, 26.41432), "10 m", 0, 34.3286, 1e-4),
        ("lfric*", "conv_rain", (-138.74896, 2.82632), None, -1, 203.38 / 86400, 1e-7),
        (GEOS, "T", (110.61002, 66.73612), "500 hPa", 0, 239.245, 1e-3),
        ("healpix_H8.grib2", "t", (315, 14.47751), None, -1, 266.889, 1e-3),
        ("reduced_gg.grib", "u10", (9, 88.57217), None, 0, -3.03, 0.01),
        ("reduced_gg.grib", "u10", (9, 90), None, 0, 1.17, 0.01),
        (NCEP, "air_temperature", PACIFIC, "500 hPa", 0, 248.031, 2e-3),
        (NCEP, "air_temperature", PACIFIC, None, 0, 279.304, 2e-3),
        (NCEP, "eastward_wind", PACIFIC, "500 hPa", 0, 13.161, 0.01),
        (NCEP, "northward_wind", PACIFIC, "500 hPa", 0, 32.960, 0.01),
        (NCEP, "tp", PACIFIC, None, 0, 2.25, 1e-3),
        ("rotated_wind_20x20.grib", "u10", (72.17599, -2.08359), None, 0, 4.312, 0.01),
        ("rotated_wind_20x20.grib", "v10", (72.17599, -2.08359), None, 0, -1.598, 0.01),
        ("ens_50.grib", "z", (-10, 60), None, 0, 11399.11, 0.01),
        ("ml_data.grib", "t", (0, 10), "500 hPa", 0, 266.827, 2e-3),
        ("ml_data.grib", "sp", (0, 10), None, 0, 98876.4, 0.2),
        ("uv_on_different_levels.grib", "u", (10, 50), "850 hPa", -1, 4.753, 1e-3),
        ("uv_on_different_levels.grib", "v", (10, 50), "850 hPa", -1, 2.427, 1e-3),
        ("soil-surface-level-mix.grib", "stl3", (4, 46), None, 0, 279.211, 1e-3),
        (
            "multi_param_on_multi_dims.grib",
            "t",
            (10, 50),
            "850 hPa",
            ...,
            [280.281, 274.982, 271.638, 269.120],
            1e-3,
        ),
    ],
)
def test_values_at_stations(opened, name, variable, place, level, index, right, within):
    values = Stations(*place, variable, level=level)(opened(name))[variable].values.ravel()
    np.testing.assert_allclose(values[index], right, rtol=0, atol=within)


@pytest.mark.parametrize(
    ("name", "variable", "where", "right", "within"),
    [
        (NEMO, "tos", {}, 18.440, 1e-3),
        (GYRE, "soce", {}, 36.826, 1e-3),
        (ICON, "S", {"depth": 0}, 34.693, 1e-3),
        ("lfric*", "conv_rain", {"time_counter": -1}, 1.8371 / 86400, 2e-9),
        (GEOS, "T", {"lev": 16}, 257.967, 2e-3),
        ("healpix_H8.grib2", "t", {"step": -1}, 260.098, 1e-3),
        ("reduced_gg.grib", "u10", {}, -0.5139, 1e-4),
    ],
)
def test_means_by_area(opened, name, variable, where, right, within):
    ds = opened(name).isel(where)
    ds = ds.assign({variable: ds[variable].astype(float)})
    mean = xda.ensemble(ds, 1).xda.crps(-100.0, fair=False, dim=...)[variable] - 100
    assert mean == pytest.approx(right, abs=within)


@pytest.mark.parametrize("dropped", [[], ["areaCell"]])
def test_the_pentagons_of_a_mesh(opened, dropped):
    mesh = opened("mesh.QU*").drop_vars(dropped)
    ds = xda.ensemble(mesh.assign(f=1.0 * (mesh.nEdgesOnCell == 5)), 1)
    assert ds.xda.skill(0.0).f ** 2 == pytest.approx(0.0643, abs=1e-4)


def test_mixed_grib_opens_whole(opened):
    z = opened("ens_50.grib").z.sel(longitude=-10, latitude=60, method="nearest")
    assert (len(z), z.mean(), z.std(ddof=1)) == pytest.approx((51, 11376.74, 246.99), abs=0.01)
    assert z.valid_time == np.datetime64("2013-10-28T06")
    assert len(opened("soil-surface-level-mix.grib").data_vars) == 10
    assert {"t", "t_tropopause", "t2m"} <= set(opened(NCEP))
    assert cf.show(cf.find_time(opened(ICON)).values[0]) == "2098-11-18 00:00"


def twin(ds, variable, level):
    """A prior with one bias and a spread of that size, and reports of the state itself."""
    member = cf.find_member(ds)
    truth = ds.isel({member: 0}, drop=True) if member else ds
    if (time := cf.time_dim(truth)) and truth.sizes[time] > 4:
        truth = truth.isel({time: [-1]})
    size, prior = float(truth[variable].std()) / 10, xda.ensemble(truth, 3)
    shift = size * xr.DataArray([0.0, 1, 2], dims="member")
    prior[variable] = prior[variable].copy(
        data=(prior[variable] + shift).astype(truth[variable].dtype)
    )
    grid = cf.grid_of(truth, variable)
    cells = np.random.default_rng(0).integers(grid.lon.size, size=60)
    stations = Stations(np.ravel(grid.lon)[cells], np.ravel(grid.lat)[cells], variable, level=level)
    return prior, stations.observe(truth, size / 10, seed=0), truth


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS)
def test_each_file_takes_stations_is_mapped_and_is_written_back(opened, paths, name, tmp_path):
    variable, level = FIELDS[name]
    prior, obs, truth = twin(opened(name), variable, level)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "left out .* outside the domain")
        run = xda.assimilate(prior, xda.Observations(obs.values, error=obs.error), seed=0)
    after, before = (ds.xda.skill(truth, dim=...)[variable] for ds in (run, prior))
    assert after < 0.99 * before
    assert run.xda.skill(obs, dim=...)[variable] < 0.5 * prior.xda.skill(obs, dim=...)[variable]
    levels = [d for d in cf.vertical_dims(run[variable]) if run.sizes[d] > 1]
    run.isel(dict.fromkeys(levels, 0)).xda.plot(variable, obs=obs)
    run.to_netcdf(tmp_path / "whole.nc")

    if name == "ens_50.grib":  # whose own members are a test of their own
        return
    written = xda.write_ensemble(run, tmp_path / "new", like=paths(name))
    back, old = xda.open_ensemble(written), opened(name)
    last = [ds.isel({cf.time_dim(ds): -1}, missing_dims="ignore") for ds in (back, run)]
    np.testing.assert_allclose(
        last[0][variable], last[1][variable], atol=1e-3 * float(old[variable].std())
    )
    for other in set(old.data_vars) - {variable}:
        found = back[other].isel({cf.find_member(back): 1}, missing_dims="ignore")
        np.testing.assert_array_equal(found, old[other])
