"""Perturbed members of one state."""

import numpy as np
import pytest
import xarray as xr

import xda

RADIUS = 6371.0
STEP = np.degrees(250 / RADIUS)


def field(value, **coords):
    shape = [len(own) for own in coords.values()]
    return xr.DataArray(np.full(shape, value, "f4"), coords, attrs={"units": "K"})


def correlation(t, a, b):
    return float(xr.corr(*(t.sel(own, method="nearest", drop=True) for own in (a, b))))


def test_spread_and_correlation_hold_all_over_the_sphere():
    lat = np.r_[-90, -45, 0, 2 * STEP, 4 * STEP, 45, 90 - 2 * STEP, 90 - STEP, 90]
    state = field(280, lat=lat, lon=np.arange(160) * 2.25).to_dataset(name="t")
    state.t[1, :5] = np.nan
    state["q"] = state.t * 0
    ds = xda.ensemble(state, 1000, spread={"t": "2 K"}, length="500 km", seed=0)
    assert ds.t.dtype == "f4" and ds.t.attrs == {"units": "K"}
    xr.testing.assert_allclose(ds.mean("member"), state, rtol=1e-5)
    assert (ds.t.isnull() == state.t.isnull()).all() and not ds.q.std("member").max()
    np.testing.assert_allclose(ds.t.std("member").mean("lon"), 2, rtol=0.06)
    for a, b, expected in [
        ((0, 0), (2 * STEP, 0), 0.61),
        ((0, 0), (4 * STEP, 0), 0.14),
        ((0, 357.75), (0, 2.25), 0.61),
        ((90 - STEP, 0), (90 - STEP, 180), 0.61),
        ((90 - 2 * STEP, 45), (90 - 2 * STEP, 225), 0.14),
        ((90, 0), (90, 99), 1),
    ]:
        places = ({"lat": own[0], "lon": own[1]} for own in (a, b))
        assert correlation(ds.t, *places) == pytest.approx(expected, abs=0.07)


def test_a_ring_a_mesh_and_levels_have_their_own_distances():
    ring = xda.systems.Lorenz96().template
    x = xda.ensemble(ring, 2000, spread=1, length=3, seed=0).state
    assert correlation(x, {"x": 39}, {"x": 2}) == pytest.approx(0.61, abs=0.05)
    coords = {"lon": ("cell", [0, 0, 50.0]), "lat": ("cell", [0, 2 * STEP, 0]), "cell": [0, 1, 2]}
    mesh = field(0, level=[1000, 670], cell=range(3)).assign_coords(coords).to_dataset(name="t")
    mesh.level.attrs["units"] = "hPa"
    t = xda.ensemble(mesh, 2000, spread=1, length="500 km", seed=0).t
    assert correlation(t, {"cell": 0}, {"cell": 1}) == pytest.approx(0.61, abs=0.05)
    assert correlation(t, {"level": 1000}, {"level": 670}) == pytest.approx(0.61, abs=0.05)


def test_one_forecast_gives_optimal_interpolation():
    state = field(280, lat=np.arange(-8, 9) * STEP, lon=np.arange(5.0)).to_dataset(name="t")
    obs = state.sel(lat=[0], lon=[2]) + 5
    with pytest.raises(ValueError, match="spread= or history="):
        xda.assimilate(state, obs, error=1)
    ds = xda.ensemble(state, 1000, spread="2 K", length="500 km", seed=0)
    found = xda.assimilate(ds, obs, error=1, seed=0).t.mean("member").sel(lon=2)
    np.testing.assert_allclose(found - 280, 4 * np.exp(-(np.arange(-8, 9) ** 2) / 8), atol=0.45)


def history_of(count):
    time = xr.date_range("2000-01-01", periods=count)
    noise = np.random.default_rng(0).standard_normal((count, 3)) * [1, 2, 3]
    u = xr.DataArray(
        noise + 20 * np.cos(2 * np.pi * np.arange(count) / 365.25)[:, None],
        {"time": time, "lat": [0, 1, 2]},
    )
    return xr.Dataset({"u": u.assign_attrs(units="m/s"), "v": (2 * u).assign_attrs(units="m/s")})


@pytest.mark.parametrize("spread", [None, {"u": "0.5 m/s"}])
def test_a_history_gives_balanced_perturbations(spread):
    history = history_of(2000)
    state = history.isel(time=-1, lat=[2, 0]) + 1
    ds = xda.ensemble(state, 50, history=history, spread=spread, seed=0)
    changes = ds - state
    np.testing.assert_allclose(changes.v, 2 * changes.u, atol=1e-9)
    np.testing.assert_allclose(changes.u.mean("member"), 0, atol=1e-9)
    expected = np.array([3, 1]) * (0.5 / 5**0.5 if spread else 1)  # without the seasons
    np.testing.assert_allclose(changes.u.std("member"), expected, rtol=0.25)


def test_many_members_have_a_short_history_s_own_covariance():
    history = history_of(20)
    ds = xda.ensemble(history.isel(time=0), 50, history=history, seed=0)
    np.testing.assert_allclose(np.cov(ds.u.T), np.cov(history.u.T), rtol=1e-6)


def test_perturbed_rain_is_never_negative_and_keeps_its_mean():
    state = xr.Dataset({"tp": ("lat", [0.0, 0.5, 30.0])}, {"lat": [0, 1, 2]})
    with pytest.warns(xda.EnsembleWarning, match="lies at a bound in 1 cell"):
        ds = xda.ensemble(state, 40, spread=2, bounds={"tp": (0, None)}, seed=0)
    assert ds.tp.min() == 0
    np.testing.assert_allclose(ds.tp.mean("member"), state.tp, atol=1e-5)


def test_a_seed_repeats_and_bad_arguments_are_named():
    history = history_of(20)
    state = history.isel(time=0)
    a, b, c = (xda.ensemble(state, 3, spread=1, seed=seed) for seed in (0, 0, 1))
    assert a.identical(b) and not a.equals(c)
    for options, cause in [
        ({"length": 3}, "length= goes with spread="),
        ({"spread": -1}, "standard deviation"),
        ({"spread": {"w": 1}}, "names 'w'"),
        ({"history": history[["u"]]}, "history lacks 'v'"),
        ({"history": history.isel(lat=[0])}, "lacks lat"),
    ]:
        with pytest.raises(ValueError, match=cause):
            xda.ensemble(state, 3, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("grids/tos_ocean_bipolar_grid.nc", "tos"),
        ("grids/tas_rotated_grid_EUR11.nc", "tas"),
        ("models/wrf_d01_allvars_cropped.nc", "U"),
    ],
)
def test_real_grids_get_their_spread(data, path, name):
    state = xda.open_ensemble(data / path)
    ds = xda.ensemble(state, 20, spread={name: 2}, seed=0)
    assert float(ds[name].var("member", ddof=1).mean()) == pytest.approx(4, rel=0.25)
    assert (ds[name].isnull() == state[name].isnull()).all()


def red_noise(frames, memory, seed):
    """Fields of unit variance on the globe, which correlate over 1,500 km."""
    calm = field(0, lat=np.arange(-60, 61, 10.0), lon=np.arange(0, 360, 10.0)).to_dataset(name="t")
    ds = xda.ensemble(calm, frames, spread=1, length="1500 km", seed=seed).rename(member="time")
    for k in range(1, frames):
        ds.t[k] = memory * ds.t[k - 1] + (1 - memory**2) ** 0.5 * ds.t[k]
    return ds


def test_a_short_history_s_chance_correlations_are_thinned_and_real_ones_kept():
    history = red_noise(60, 0.8, 0)
    t = xda.ensemble(history.isel(time=0), 500, history=history, seed=0).t
    theirs, ours = (
        float((xr.corr(x, x.roll(lon=18), dim) ** 2).mean() ** 0.5)
        for x, dim in ((history.t, "time"), (t, "member"))
    )
    assert theirs > 0.2 and ours < 0.7 * theirs
    np.testing.assert_allclose(t.std("member"), history.t.std("time", ddof=1), rtol=0.15)
    pattern = history.isel(time=0, drop=True)
    history = pattern * xr.DataArray(np.random.default_rng(0).normal(size=60), {"time": range(60)})
    t = xda.ensemble(0 * pattern, 20, history=history, seed=0).t
    np.testing.assert_allclose(abs(xr.corr(t, pattern.t, ["lat", "lon"])), 1, atol=1e-4)


def test_dense_reports_do_not_collapse_an_ensemble_of_a_history():
    history, truth = red_noise(40, 0.8, 0), red_noise(2, 0, 1).isel(time=0)
    history["t"][:, 0, 0] = truth["t"][0, 0] = np.nan  # so that no pattern is turned
    prior = xda.ensemble(0 * truth, 30, history=history, seed=0)
    obs = xda.operators.Subsample(lon=1).observe(truth, 0.1, seed=0)
    analysis = xda.assimilate(prior, obs, qc=False)
    assert analysis.xda.skill(truth).t < 0.12 and analysis.xda.ssr(truth).t > 0.6


def test_land_keeps_its_numbers_and_does_not_count():
    water = xr.DataArray([0, 1, 1], {"lat": [0.0, 1, 2]})
    noise = np.random.default_rng(0).normal(10, 3, (300, 3))
    history = xr.Dataset({"t": xr.DataArray(noise, dims=("time", "lat")) * water, "tmask": water})
    history["time"] = np.arange(300)
    for options in ({}, {"history": history}):
        t = xda.ensemble(history.isel(time=0), 500, spread=1, seed=0, **options).t
        assert not t[:, 0].any()
        np.testing.assert_allclose(t[:, 1:].std("member"), 1, atol=0.1)


def test_a_history_s_patterns_take_any_spread_and_no_bound_that_the_state_passes():
    noise = np.random.default_rng(0).normal(20, 3, (2, 300, 3))
    fields = {"a": noise[0].clip(None, 22), "b": noise[1]}
    coords = {"time": range(300), "lat": range(3)}
    history = xr.Dataset({k: (("time", "lat"), v) for k, v in fields.items()}, coords)
    state = xr.zeros_like(history.isel(time=0)) + xr.DataArray([15, 22, 30], dims="lat")
    spread = {"a": xr.DataArray([0, 1, 4], {"lat": range(3)}), "b": 0}
    ds = xda.ensemble(state, 100, history=history, spread=spread, seed=0)
    np.testing.assert_allclose(ds.a.mean("member"), state.a)
    np.testing.assert_allclose(ds.std("member", ddof=1).to_dataarray(), [[0, 1, 4], [0, 0, 0]])
    with pytest.warns(xda.EnsembleWarning, match="'a' lies at a bound in 2 cells"):
        xda.ensemble(state.clip(max=22), 10, history=history)
