import numpy as np
import pytest
import xarray as xr
from scipy.special import factorial, lpmv

import xda
from xda.cf._open import open_dataset
from xda.cf.grids._grid import find_grid
from xda.cf.grids._sphere import legendre, lon_lat, unit_vectors
from xda.operators import Stations

GRIDS = [
    "data_stream-oper_stepType-instant.nc",
    "era5-levels-members.grib",
    "era5_1995-07-14T12.nc",
    "tas_Amon_CanESM2_rcp85_r1i1p1_200701-200712.nc",
    "tas_rotated_grid_EUR11.nc",
    "tos_ocean_bipolar_grid.nc",
    "wrf_tip_d1.nc",
    "z1000_1987.nc",
]


def smooth(lon, lat):
    return unit_vectors(lon, lat) @ [1.0, 2.0, 3.0]


def test_a_rotated_pole_is_undone():
    # The rotated origin of the European CORDEX grid lies at 18°E, 50.75°N.
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    axis = np.arange(-5.0, 6)
    ds = xr.Dataset(
        {
            "a": (("rlat", "rlon"), axis + 100 * axis[:, None]),
            "crs": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        },
        {"rlat": axis, "rlon": axis},
    )
    np.testing.assert_allclose(
        Stations([18, 18, 60], [50.75, 52.25, 0])(ds).a, [0, 150, np.nan], atol=1e-6
    )


def test_a_projected_grid_in_km_is_found_by_its_grid_mapping():
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
    mapping |= {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 45.0}
    axis = np.arange(-300.0, 301, 100)
    coords = {d: (d, axis, {"units": "km"}) for d in "xy"}
    ds = xr.Dataset({"a": (("y", "x"), axis + 0 * axis[:, None]), "crs": ((), 0, mapping)}, coords)
    # One degree east is 78.8 km on the ground, and the map's scale there is 0.966.
    np.testing.assert_allclose(Stations([10, 11], [45, 45])(ds).a, [0, 76.1], atol=0.2)


@pytest.mark.parametrize("centre", [(180, 10), (20, 88)])
def test_curvilinear_grids_work_across_the_date_line_and_the_pole(centre):
    up = unit_vectors(*centre)
    east = np.cross([0.3, 0.2, 1], up)
    east /= np.linalg.norm(east)

    def at(u, v):
        return lon_lat(up + u[..., None] * east + (v + 0.3 * u)[..., None] * np.cross(up, east))

    lon, lat = at(*np.meshgrid(np.linspace(-0.2, 0.2, 41), np.linspace(-0.2, 0.2, 31)))
    ds = xr.Dataset(
        {"a": (("j", "i"), smooth(lon, lat))}, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    )
    inside = at(*np.random.default_rng(0).uniform(-0.2, 0.2, (2, 200)))
    np.testing.assert_allclose(Stations(*inside)(ds).a, smooth(*inside), atol=3e-4)
    assert Stations(*at(np.array([0.205, 0]), np.array([0, -0.21])))(ds).a.isnull().all()


def test_areas_of_a_curvilinear_grid_are_those_of_the_sphere():
    lon, lat = np.meshgrid(np.arange(0.0, 40), np.arange(10.0, 70))
    areas = find_grid(xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})).areas
    np.testing.assert_allclose(areas, np.cos(np.radians(lat)) * np.radians(1) ** 2, rtol=1e-3)


def test_legendre_functions_are_scipys():
    lat = np.radians([-80.0, -3, 41])
    for m, n in [(0, 0), (0, 7), (3, 3), (5, 40)]:
        scale = np.sqrt((2 * n + 1) * factorial(n - m) / factorial(n + m))
        expected = (-1) ** m * scale * lpmv(m, n, np.sin(lat))
        np.testing.assert_allclose(legendre(41, lat)[m, n], expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
def test_every_real_grid_takes_stations_and_draws_a_map(data, name):
    ds = xda.open_ensemble(data / "grids" / name)
    time = next((d for d in ("time", "valid_time", "Time") if d in ds.dims), None)
    ds = ds.isel({time: [-1]}) if time else ds
    variable = next(k for k in ("u10", "t", "tas", "tos", "T2", "z1000") if k in ds)
    member = next((d for d in ("number", "ensemble_member") if d in ds.dims), None)
    grid, rng = find_grid(ds), np.random.default_rng(0)
    if member:
        truth, prior = ds.isel({member: 0}, drop=True), ds.isel({member: slice(1, None)})
    else:
        waves = np.sin(
            grid.vectors @ rng.normal(size=(3, 6)) / grid.vectors.std((0, 1)).max() + np.arange(6)
        )
        errors = xr.DataArray(waves @ rng.normal(size=(6, 9)), dims=(*grid.dims, "member"))
        prior = xda.ensemble(ds, 9, static=[k for k in ds.data_vars if k != variable])
        prior[variable] = (prior[variable] + errors).assign_attrs(ds[variable].attrs)
        truth, prior = prior.isel(member=0, drop=True), prior.isel(member=slice(1, None))
    wet = truth[variable].notnull().all([d for d in truth[variable].dims if d not in grid.dims])
    chosen = rng.choice(np.flatnonzero(wet.transpose(*grid.dims)), 600 if member else 60)
    stations = Stations(grid.lon.values.ravel()[chosen], grid.lat.values.ravel()[chosen], variable)
    error = 0.2 * float(prior.xda.spread(dim=...)[variable])
    obs = stations.observe(truth, error, seed=0)
    posterior = xda.assimilate(prior, obs, seed=0)
    before, after = (float(run.xda.skill(truth, dim=...)[variable]) for run in (prior, posterior))
    assert after < (0.99 if member else 0.6) * before
    assert posterior[variable].dtype == prior[variable].dtype
    ax = posterior.xda.plot(variable, obs=obs, level=500 if "grib" in name else None)
    drawn = ax.collections[0].get_array()
    assert posterior[variable].min() <= drawn.min() < drawn.max() <= posterior[variable].max()


def test_a_truncated_classic_netcdf_file_is_refused(tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"a": (("time", "x"), np.ones((5, 99)))}).to_netcdf(
        path, format="NETCDF3_CLASSIC", unlimited_dims=["time"]
    )
    assert open_dataset(path).a.sum() == 495
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(ValueError, match="truncated"):
        open_dataset(path)
