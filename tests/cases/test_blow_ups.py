"""A run notices a member that blows up, and a start that its model knows nothing of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, flat, station

import xda
from xda.models import from_function

SCATTER = np.linspace(-1, 1, 6)


def jumping(ds, value, members=(2,), **options):
    (name,) = ds.data_vars

    def step(ds):
        hit = ds.member.isin(members) & (ds.lat == 41) & (ds.lon == 1)
        return ds.assign({name: ds[name].where(~hit, value)})

    return from_function(step, ds, "6h", **options)


@pytest.mark.parametrize("members", [(2,), (0, 1, 2, 3)])
@pytest.mark.parametrize(
    ("name", "usual", "units", "value"),
    [
        ("t", 280, "K", 1e6),
        ("t", 280, "K", -999),
        ("t", 280, "K", 0),
        ("t", 280, "K", 900),
        ("t", 7, "degC", -2000),
        ("msl", 1000, "hPa", -999),
        ("tp", 1, "mm", -999),
        ("u10", 0, "m s-1", 1e4),
        ("tp", 1, "mm", 1e6),
        ("a", 280, "K", 1e6),
        ("a", 0, {}, -1e6),
    ],
)
def test_a_member_that_jumps_is_replaced(name, usual, units, value, members):
    ds = flat(scatter=SCATTER, **{name: (usual, units)})
    with pytest.warns(xda.EnsembleWarning, match="blew up"):
        run = xda.forecast(ds, jumping(ds, value, members), steps=1, seed=0)
    assert abs(run[name] - usual).max() <= 1
    assert run.n_replaced.item() == len(members)


@pytest.mark.parametrize("method", ["faapf", "letkf", "bpf"])
def test_it_is_replaced_before_the_analysis(method):
    ds, obs = flat(scatter=SCATTER, t=(280, "K")), station(time=T0 + 6 * HOUR, t=(280.5, "K"))
    with pytest.warns(xda.EnsembleWarning, match="blew up"):
        run = xda.assimilate(ds, obs, jumping(ds, 1e6, noise=0.1), method=method, seed=0)
    assert abs(run.t - 280).max() < 3


def test_a_run_stops_if_every_member_jumps():
    ds = flat(scatter=SCATTER, t=(280, "K"))
    with pytest.raises(FloatingPointError, match="every member"):
        xda.forecast(ds, jumping(ds, 1e6, range(6)), steps=1)


@pytest.mark.parametrize(
    ("name", "usual", "units", "value"),
    [("tp", 1e-9, "mm", 300), ("QRAIN", 1e-20, "kg kg-1", 0.01), ("a", 0, {}, 50)],
)
def test_a_shower_in_one_member_stays(name, usual, units, value):
    ds = flat(scatter=0 * SCATTER, **{name: (usual, units)})
    run = xda.forecast(ds, jumping(ds, value), steps=1, seed=0)
    assert (run[name].max(), run.n_replaced.item()) == (value, 0)


@pytest.mark.parametrize("land", [0, np.nan])
def test_land_is_no_leap_and_hides_none(land):
    ds = flat(scatter=SCATTER, sst=(280, "K"))
    ds = ds.where(ds.lon > 0, land)
    assert xda.forecast(ds, jumping(ds, 285), steps=3, seed=0).n_replaced.sum() == 0
    with pytest.warns(xda.EnsembleWarning, match="blew up"):
        run = xda.forecast(ds, jumping(ds, 900), steps=3, seed=0)
    assert run.sst.max() <= 281 and run.n_replaced.sum() == 3


@pytest.fixture(scope="module")
def history():
    values = 280 + np.random.default_rng(0).normal(size=(100, 9))
    times = pd.date_range("2020-01-01", periods=100, freq="D")
    return xr.Dataset({"t": (("time", "x"), values, {"units": "K"})}, {"time": times})


def test_a_start_far_outside_a_models_history_is_refused(history):
    model, start = xda.fit(history, "linear"), xda.ensemble(history.isel(time=-1), 2)
    celsius = start.copy(data={"t": start.t - 273.15})
    for run in (xda.forecast, xda.hindcast):
        with pytest.raises(ValueError, match=r"'t' lies far outside.*extrapolate=True"):
            run(celsius, model, steps=1)
        assert np.isfinite(run(celsius, model, steps=1, extrapolate=True).t).all()
    assert np.isfinite(xda.forecast(start.where(start.x > 1, 330), model, steps=1).t).all()


def test_a_model_with_a_base_may_start_anywhere(history):
    model = xda.fit(history, "linear", base=lambda ds: 0 * ds + 280)
    run = xda.forecast(xda.ensemble(history.isel(time=-1), 2) + 40, model, steps=1, seed=0)
    assert float(run.t.mean()) == pytest.approx(280, abs=2)
