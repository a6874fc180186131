import numpy as np
import pytest
import torch
import xarray as xr
from helpers import HOUR, T0, globe
from hypothesis import given
from hypothesis import strategies as st

import xda
from xda.bridge._device import SparseMap
from xda.bridge._layout import Layout
from xda.operators import (
    Coarsen,
    Orbit,
    Paths,
    SatelliteBands,
    Stations,
    Subsample,
    Transform,
    compile_operator,
)

CPU = torch.device("cpu")


def state(seed=0):
    rng = np.random.default_rng(seed)
    ds = xr.Dataset(
        {
            "u": (("member", "lat", "lon"), rng.normal(size=(2, 5, 8))),
            "v": (("member", "lon", "lat"), rng.normal(size=(2, 8, 5))),
            "t": (("member", "level", "lat", "lon"), rng.normal(size=(2, 3, 5, 8)), {"units": "K"}),
            "height": (("lat", "lon"), rng.random((5, 8))),
        },
        {
            "level": ("level", [1000, 500, 250], {"units": "hPa"}),
            "lat": np.linspace(80, -80, 5),
            "lon": np.arange(8) * 45.0,
            "time": T0,
        },
    )
    ds["u"][:, 1, 2] = np.nan
    return ds


def stations(values):
    return xr.DataArray(values, dims="station")


OPERATORS = {
    "stations": Stations([10, 100, -3, 50], [5, 35, 86, np.nan]),
    "sondes": Stations([10, 100], [5, 35], "t", level=[700, 300]),
    "paths": Paths(
        xr.Dataset({"lon": ("ray", [10, 300]), "lat": ("ray", [5, 35]), "level": 1000}),
        xr.Dataset({"lon": ("ray", [120, 20]), "lat": ("ray", [50, 0]), "level": 300}),
    ),
    "coarsen": Coarsen(lat=2, lon=3),
    "trim": Coarsen(latitude=2, boundary="trim"),
    "subsample": Subsample(lat=2, lon=3),
    "swath": SatelliteBands("t", orbit=Orbit(swath="3000 km"), levels=["700 hPa"]),
    "channels": SatelliteBands(
        "t", mask=np.eye(5, 8, dtype=bool), channels={"low": [2, 1, 0], "high": {250: 1}}
    ),
    "chain": SatelliteBands(["t", "u"], orbit={"swath": 3000})
    >> Coarsen(lon=2)
    >> Subsample(lat=2),
    "speed": Transform(lambda ds: np.hypot(ds.u, ds.v).to_dataset(name="speed"))
    >> Stations([80], [30]),
    "before": Coarsen(lon=2) >> Transform(lambda ds: np.tanh(ds)),
}
CALLS = [
    lambda ds: ds.u * np.cos(np.deg2rad(ds.lat)) + ds.height - 1 / (2 + ds.v**2),
    lambda ds: ds[["u", "t"]].sel(lat=stations([1, 38]), lon=stations([3, 200]), method="nearest"),
    lambda ds: ds.t.sel(level=[250, 1000]).isel(lat=slice(None, None, -1)).diff("lon"),
    lambda ds: ds[["u", "v"]].coarsen(lat=2, lon=4, boundary="pad").mean(),
    lambda ds: ds.u.weighted(np.cos(np.deg2rad(ds.lat))).mean(["lat", "lon"]),
    lambda ds: (
        ds.u.std("lon")
        + ds.u.max("lon")
        + ds.v.min("lon")
        + ds.u.sum("lon")
        + ds.v.var("lon", ddof=1)
    ),
    lambda ds: (
        xr.where(ds.v > 0, ds.v, 0.1 * ds.v).clip(-0.1, 1)
        + ds.u.fillna(0)
        + abs(ds.v).where(ds.lat > 0, 3)
    ),
    lambda ds: ds.v.rolling(lon=3, center=True).mean() + ds.v.roll(lon=1) + ds.v.shift(lat=1),
    lambda ds: ds.v.differentiate("lat") + ds.t.integrate("level") + ds.v.cumsum("lon"),
    lambda ds: (
        xr.concat([ds.u, np.arctan2(ds.v, 2.0)], "part")
        .stack(point=["lat", "lon"])
        .reset_index("point")
    ),
    lambda ds: (
        xr.dot(ds.t, ds.level / 1000, dim="level")
        + ds.t.groupby("level").mean().isel(level=0, drop=True)
    ),
]
OPERATORS |= {f"call{k}": Transform(call) for k, call in enumerate(CALLS)}


def compiled(operator, ds):
    layout = Layout.of(ds)
    return compile_operator(operator, layout, ds.time, CPU), torch.tensor(
        layout.pack(ds, ["member"])
    )


@pytest.mark.parametrize("name", OPERATORS)
def test_torch_gives_xarrays_values_and_their_gradient(name):
    ds = state()
    op, x = compiled(OPERATORS[name], ds)
    expected = op.layout.pack(OPERATORS[name](ds), ["member"])
    np.testing.assert_allclose(op.function(x), expected, atol=1e-12)
    if op.matrix is not None:
        np.testing.assert_allclose(
            SparseMap(op.matrix, CPU)(x), np.nan_to_num(expected), atol=1e-12
        )

    rng = np.random.default_rng(1)
    seen = torch.tensor(np.isfinite(expected))
    direction = torch.tensor(rng.normal(size=x.shape))
    weights = torch.tensor(rng.normal(size=expected.shape))

    def total(x):
        return (op.function(x)[seen] * weights[seen]).sum()

    (gradient,) = torch.autograd.grad(total(x.requires_grad_()), x)
    difference = (total(x + 1e-6 * direction) - total(x - 1e-6 * direction)).item() / 2e-6
    assert (gradient * direction).sum().item() == pytest.approx(difference, rel=1e-6)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 8), st.booleans())
def test_the_adjoint_is_the_transpose(seed, rows, columns, coarsen):
    rng = np.random.default_rng(seed)
    blocks = (Coarsen if coarsen else Subsample)(lat=rows, lon=columns)
    for operator in (
        blocks,
        Stations(rng.uniform(-180, 360, 4), rng.uniform(-90, 90, 4), level=600),
    ):
        matrix = SparseMap(compiled(operator, state())[0].matrix, CPU)
        w, v = (torch.tensor(rng.normal(size=(2, n))) for n in matrix.shape)
        torch.testing.assert_close((matrix(v) * w).sum(1), (v * matrix.transposed(w)).sum(1))


@pytest.mark.parametrize("name", ["stations", "coarsen", "swath", "speed"])
def test_members_and_times_are_kept_and_lazy_stays_lazy(name):
    frames = [state(k).assign_coords(time=T0 + k * HOUR) for k in range(2)]
    lazy = OPERATORS[name](xr.concat(frames, "time", data_vars="all").chunk(member=1, lat=2))
    assert all(array.chunks for array in lazy.values())
    xr.testing.assert_allclose(lazy.isel(time=1).compute(), OPERATORS[name](frames[1]))


@pytest.mark.parametrize("lon", [[0, 90, 180, 270], [0, 90, -180, -90]])
@pytest.mark.parametrize("lat", [[-10, 10], [0], None])
def test_a_station_at_the_seam(lon, lat):
    ds = xr.Dataset({"a": ("lon", [0, 1, 2, 3])}, {"lon": lon}).sortby("lon")
    ds = ds if lat is None else ds.expand_dims(lat=lat)
    np.testing.assert_allclose(Stations([315, -45], [0, 0])(ds).a, 1.5)


def test_a_regional_grid_across_the_date_line_does_not_wrap():
    ds = xr.Dataset(
        {"a": (("lat", "lon"), [[0, 1, 2]] * 2)}, {"lat": [0, 1], "lon": [170, 180, -170]}
    )
    np.testing.assert_allclose(
        Stations([175, 185, -175, 0], [0] * 4)(ds).a, [0.5, 1.5, 1.5, np.nan]
    )
    np.testing.assert_allclose(Coarsen(lon=3)(ds).lon, 180)


def test_a_station_beyond_the_last_row_looks_across_the_pole():
    ds = xr.Dataset(
        {"a": (("lat", "lon"), [[0, 0, 0, 0], [0, 1, 2, 1]])},
        {"lat": [0, 60], "lon": [0, 90, 180, 270]},
    )
    np.testing.assert_allclose(Stations([0, 0, 180], [90, 75, 90])(ds).a, [1, 0.5, 1])


def test_a_masked_neighbour_has_no_effect():
    ds = xr.Dataset({"a": (("member", "x"), [[np.nan, 0, 1]])}, {"x": [0, 1, 2], "time": 0})
    op, x = compiled(Stations([1, 0.8, 0.2], None), ds)
    np.testing.assert_array_equal(op.function(x), [[0, 0, np.nan]])
    (gradient,) = torch.autograd.grad(op.function(x.requires_grad_())[0, 0], x)
    assert gradient.tolist() == [[0, 1, 0]]


def test_levels_interpolate_in_log_pressure():
    ds = state().assign(t=lambda d: d.t * 0 + np.log(d.level))
    for level in (700, "70000 Pa"):
        np.testing.assert_allclose(Stations([5], [5], "t", level=level)(ds).t, np.log(700))
    assert Stations([5], [5], "t", level=100)(ds).t.isnull().all()


def test_block_means_are_weighted_by_area_and_keep_a_partial_block():
    ds = xr.Dataset(
        {"a": (("lat", "lon"), [[1.0, 1, 5], [4, 4, 8]])}, {"lat": [0, 60], "lon": [0, 1, 2]}
    )
    out = Coarsen(lat=2, lon=2)(ds)
    np.testing.assert_allclose(out.a, [[2, 6]])
    np.testing.assert_allclose(out.lon, [0.5, 2])
    np.testing.assert_allclose(Coarsen(lat=2, lon=2, boundary="trim")(ds).a, [[2]])
    xr.testing.assert_identical(Subsample(lon=2)(ds), ds.isel(lon=[0, 2]))


def test_a_channel_is_a_weighted_mean():
    ds = state()
    out = OPERATORS["channels"](ds).t.isel(lat=0, lon=0)
    np.testing.assert_allclose(out.sel(channel="low"), ds.t.values[:, :, 0, 0] @ [2 / 3, 1 / 3, 0])


def test_a_swath_has_its_area_and_moves_west():
    ds = xr.Dataset(
        coords={
            "time": np.datetime64(0, "ns") + np.array([0, 100], "m8[m]"),
            "lat": np.arange(-89.5, 90),
            "lon": np.arange(-180.0, 180),
        }
    )
    ds["t"] = 1 + 0 * ds.lat * ds.lon
    seen = SatelliteBands("t", orbit=Orbit(90, "100 min", "1000 km", "20 min"))(ds).t.notnull()
    share = seen.weighted(np.cos(np.deg2rad(ds.lat))).mean(["lat", "lon"])
    np.testing.assert_allclose(share, (8006 * 1000 + np.pi * 500**2) / 510.1e6, rtol=0.03)
    np.testing.assert_allclose(ds.lon.where(seen.sel(lat=0.5)).mean("lon"), [0, -25], atol=0.6)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda ds: ds.v.copy(data=ds.v.values * 2), "values"),
        (lambda ds: ds.v.median("lon"), "median"),
        (lambda ds: ds.v.interp(lon=[10.0]), "`interp`"),
        (lambda ds: np.spacing(ds.v), "np.spacing"),
    ],
)
def test_a_call_without_a_gradient_is_named(call, named):
    op, x = compiled(Transform(call), state())
    with pytest.raises(TypeError, match=f"cannot differentiate .*{named}"):
        op.function(x)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="must keep 'member'"):
        Transform(lambda ds: ds.mean())(state())
    with pytest.raises(ValueError, match="no dimension 'depth2'"):
        Coarsen(depth2=2)(state())
    with pytest.raises(ValueError, match="cannot observe 'q'"):
        Stations([0], [0], "q")(state())


def test_observe_adds_seeded_errors_of_the_given_size():
    truth = xr.Dataset({"p": ("x", np.zeros(20_000), {"units": "Pa"})})
    obs = Subsample(x=1).observe(truth, error="0.5 hPa", seed=0)
    assert obs.values.p.std() == pytest.approx(50, rel=0.02)
    xr.testing.assert_identical(obs.values, Subsample(x=1).observe(truth, 50, seed=0).values)
    assert not truth.p.any()


def test_observing_nothing_is_never_silent():
    truth = globe(1).isel(member=0).sel(lon=slice(200, 300), lat=slice(20, 60))
    with pytest.warns(xda.ObservationWarning, match="latitude swapped"):
        Stations([40], [-100]).observe(truth, 1, seed=0)


@pytest.mark.parametrize(
    "operator",
    [
        Transform(lambda ds: (ds.t * ds.u).to_dataset(name="f")),
        Transform(lambda ds: (ds.t / ds.t.mean(["lat", "lon"])).to_dataset(name="f")),
        Transform(lambda ds: np.sqrt(ds.u**2 + ds.v**2).to_dataset(name="f"))
        >> Stations([1.3], [41.4]),
    ],
    ids=["product", "share of a mean", "speed at a station"],
)
def test_both_products_hold_beside_a_masked_cell_or_a_calm(operator):
    class Probe(xda.filters.AnalysisFilter):
        def update(self, prior, obs, step):
            x = prior.state
            linear = obs.linearise(x)
            v = step.noise.at("v").like(x)
            w = step.noise.at("w").like(linear.residual)
            change = (obs.hx(x + 1e-5 * v) - obs.hx(x - 1e-5 * v)) / 2e-5
            np.testing.assert_allclose(linear.forward(v), change, atol=1e-6)
            np.testing.assert_allclose((linear.adjoint(w) * v).sum(1), (w * change).sum(1), 1e-5)
            step.diagnostics["probed"] = 1.0
            return prior

    fields = np.random.default_rng(0).normal(3, 1, (4, 4, 5))
    grid = ("lat", "lon")
    fields[0, 0, 0] = np.nan
    fields[2:, 1, 1] = 0
    state = xr.Dataset(
        {"t": (("level", *grid), fields[:2]), "u": (grid, fields[2]), "v": (grid, fields[3])},
        {"lat": np.arange(40.0, 44), "lon": np.arange(5.0)},
    )
    obs = xda.Observations(operator(state), error=1, operator=operator)
    assert xda.assimilate(xda.ensemble(state, 2), obs, method=Probe(), qc=False, seed=0).probed == 1


def test_networks_that_share_a_seed_get_independent_errors():
    zeros = (("time", "x"), np.zeros((6, 2000)))
    truth = xr.Dataset({"a": zeros, "b": zeros}, {"time": np.arange(6), "x": np.arange(2000)})
    x = np.arange(1000)

    def errors(operator, truth=truth, error=1, **options):
        (values,) = operator.observe(truth, error, seed=0, **options).values.values()
        return values.values[:3].ravel() / error

    west = xda.operators.Stations(x, None, "a")
    east = xda.operators.Stations(x + 1000, None, "a")
    networks = [
        errors(west),
        errors(east),
        errors(west, error=2),
        errors(west, truth.isel(time=slice(3, None))),
        errors(west, stream=1),
        errors(xda.operators.Stations(x, None, "b")),
        errors(xda.operators.Subsample(x=2, variables="a")),
        errors(xda.operators.Coarsen(x=2, variables="a")),
    ]
    np.testing.assert_allclose(np.corrcoef(networks), np.eye(len(networks)), atol=4 / 3000**0.5)
    # The same network gets the same errors, whatever the truth and however long it runs.
    np.testing.assert_allclose(errors(west, truth.isel(time=slice(4)) + 5) - 5, networks[0])
    np.testing.assert_array_equal(errors(west, stream=0), errors(east, stream=0))
