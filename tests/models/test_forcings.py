"""What a step is given besides its state: forcings, members' labels and calendar months."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.models import from_function

DAYS = xr.date_range("2020-01-01", periods=4)
STATE = xr.Dataset({"t": ("lat", [0.0, 0.0], {"units": "K"})}, {"lat": [10, 20], "time": DAYS[0]})
HEAT = xr.Dataset({"heat": ("time", [1.0, 2.0, 4.0])}, {"time": DAYS[:3]})


def heated(ds):
    return ds.assign(t=ds.t + ds.heat)


HEATED = from_function(heated, STATE, "1D")


@pytest.mark.parametrize("labels", [[10, 20, 30], ["a", "bb", "c"]])
@pytest.mark.parametrize("batch", [1, 2, None])
@pytest.mark.parametrize("stochastic", [False, True])
def test_a_step_sees_its_members_labels(labels, batch, stochastic):
    rate = xr.DataArray([1.0, 2.0, 3.0], {"member": labels})

    def step(ds, rng=None):
        return ds.assign(t=ds.t + rate.sel(member=ds.member) + ds.offset)

    start = xda.ensemble(STATE, 3).assign_coords(member=labels, offset=("member", [0, 0, 10]))
    model = from_function(step, STATE, "1D", stochastic=stochastic)
    run = xda.forecast(start, model, steps=2, batch_size=batch)
    assert run.t[-1, :, 0].values.tolist() == [2, 4, 26]


def test_a_step_sees_the_forcings_at_its_start():
    run = xda.forecast(xda.ensemble(STATE, 2), HEATED, steps=3, forcings=HEAT)
    assert run.t[:, 0, 0].values.tolist() == [1, 3, 7]
    assert list(run) == ["t"]
    held = xda.forecast(xda.ensemble(STATE, 2), HEATED, steps=3, forcings={"heat": 2})
    assert held.t[:, 0, 0].values.tolist() == [2, 4, 6]


def test_forcings_are_matched_by_label_and_converted():
    state = STATE.assign(heat=("lat", [0.0, 0.0], {"units": "kJ"}))
    scale = xr.DataArray([9000.0, 2000.0, 1000.0], {"latitude": [30, 20, 10]})
    given = (HEAT * scale).isel(time=[2, 0, 1])
    given.heat.attrs["units"] = "J"
    model = from_function(heated, state, "1D")
    run = xda.forecast(xda.ensemble(state, 2), model, steps=3, forcings=given)
    assert run.t[:, 0].values.tolist() == [[1, 2], [3, 6], [7, 14]]
    np.testing.assert_allclose(run.heat, [[2, 4], [4, 8], [np.nan, np.nan]])


def test_each_member_may_have_its_own_forcing():
    given = HEAT * xr.DataArray([10, 1], {"member": [1, 0]})
    run = xda.forecast(xda.ensemble(STATE, 2), HEATED, steps=3, forcings=given, batch_size=1)
    assert run.t[-1, :, 0].values.tolist() == [7, 70]


def test_forcings_that_end_early_are_refused_before_any_work():
    def never(ds):
        raise AssertionError

    start = xda.ensemble(STATE, 4)
    model = from_function(never, STATE, "1D", noise=1)
    obs = STATE.assign_coords(time=DAYS[3])
    with pytest.raises(ValueError, match="lack 2020-01-03 00:00"):
        xda.assimilate(start, obs, model, error=1, forcings=HEAT.isel(time=[0, 1]))
    with pytest.raises(ValueError, match="'heat' is missing at 2020-01-02"):
        xda.forecast(start, model, steps=3, forcings=HEAT.where(HEAT.heat != 2))
    with pytest.raises(ValueError, match="lack 2020-01-04"):
        xda.hindcast(
            start.expand_dims("time").reindex(time=DAYS[:3], method="pad"),
            model,
            steps=2,
            forcings=HEAT,
        )
    with pytest.raises(ValueError, match="takes no forcings"):
        xda.forecast(xda.tutorial.load("lorenz63")[0], steps=1, forcings=HEAT)


def test_a_store_knows_its_forcings(tmp_path):
    options = {"store": tmp_path / "run.zarr", "seed": 0}
    xda.forecast(xda.ensemble(STATE, 2), HEATED, steps=2, forcings=HEAT, **options)
    with pytest.raises(ValueError, match="other forcings"):
        xda.forecast(xda.ensemble(STATE, 2), HEATED, steps=3, forcings=HEAT**2, **options)
    run = xda.forecast(xda.ensemble(STATE, 2), HEATED, steps=3, forcings=HEAT, **options)
    assert run.t[:, 0, 0].values.tolist() == [1, 3, 7]


def forced_history(count, **sizes):
    rng = np.random.default_rng(0)
    sst = rng.standard_normal((count, *sizes.values()))
    a = np.zeros_like(sst)
    for k in range(1, count):
        a[k] = a[k - 1] / 2 + sst[k - 1] + 0.1 * rng.standard_normal(sst.shape[1:])
    coords = {"time": xr.date_range("2000-01-01", periods=count)}
    coords |= {dim: np.arange(size) for dim, size in sizes.items()}
    return xr.Dataset({"a": (list(coords), a), "sst": (list(coords), sst)}, coords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "sizes", "base"),
    [
        ("linear", {}, None),
        ("linear", {"lat": 20, "lon": 30}, None),
        ("diffusion", {}, None),
        ("linear", {"lat": 2}, lambda ds: ds.assign(a=ds.a / 2 + 0.7 * ds.sst)),
    ],
)
def test_a_fitted_model_follows_its_forcing(kind, sizes, base, tmp_path):
    history = forced_history(1000, **sizes)
    xda.fit(history, kind, forcings=["sst"], base=base, seed=0, steps=200).save(tmp_path / "m")
    model = xda.load_model(tmp_path / "m", base=base)
    start = xda.ensemble(history.isel(time=0), 32)
    run = xda.forecast(start, model, steps=20, forcings=xr.ones_like(history), seed=0)
    np.testing.assert_allclose(run.a[10:].mean(["time", "member"]), 2, atol=0.1)
    with pytest.raises(ValueError, match="forced by 'sst': pass forcings="):
        xda.forecast(start, model, steps=1)


def test_a_subclass_gets_its_forcings_as_tensors():
    class Heated(xda.models.Model):
        def step(self, past, context):
            return past[:, -1] + context.forcings["heat"].view_as(past[:, -1])

    model = Heated(STATE.assign(heat=STATE.t), "1D", forcings="heat")
    run = xda.forecast(xda.ensemble(STATE, 2), model, steps=3, forcings=HEAT)
    assert run.t[:, 0, 0].values.tolist() == [1, 3, 7]


def months(kind, count):
    calendar = "noleap" if kind == "noleap" else "standard"
    edges = xr.date_range("1980-01-01", periods=count + 1, freq="MS", calendar=calendar).values
    if kind == "end":
        return edges[1:] - np.timedelta64(1, "D")
    if kind == "15th":
        return edges[:-1] + np.timedelta64(14, "D")
    return edges[:-1] if kind == "start" else edges[:-1] + np.diff(edges) / 2


@pytest.mark.parametrize("kind", ["start", "end", "15th", "middle", "noleap"])
def test_a_monthly_history_is_fitted_and_run_by_the_calendar(kind, tmp_path):
    rng = np.random.default_rng(0)
    anomaly = np.zeros(640)
    for k in range(1, 640):
        anomaly[k] = 0.8 * anomaly[k - 1] + 0.1 * rng.standard_normal()
    cycle = 10 * np.cos(2 * np.pi * np.arange(640) / 12)
    truth = xr.Dataset({"t": ("time", cycle + anomaly)}, {"time": months(kind, 640)})
    xda.fit(truth.isel(time=slice(600)), "linear").save(tmp_path / "m")
    model = xda.load_model(tmp_path / "m")
    assert model.dt == np.timedelta64(1, "M")
    start = xda.ensemble(truth.isel(time=613) + 1, 200)  # February, whose label says least
    run = xda.forecast(start, model, steps=14, seed=0)
    assert run.time.values.tolist() == truth.time.values[614:628].tolist()
    expected = cycle[614:628] + (1 + anomaly[613]) * 0.8 ** np.arange(1, 15)
    np.testing.assert_allclose(run.t.mean("member"), expected, atol=0.1)
    start = start - 1
    posterior = xda.assimilate(start, truth.isel(time=slice(614, 630)), model, error=0.01, seed=0)
    np.testing.assert_allclose(posterior.t.mean("member"), truth.t[614:630], atol=0.03)
    assert xda.hindcast(posterior, model, steps=2, seed=0).xda.by_lead(truth).t.max() < 0.25


def test_a_function_can_step_by_months():
    model = from_function(lambda ds: ds + ds.time.dt.days_in_month, STATE, "1 month")
    run = xda.forecast(xda.ensemble(STATE, 1), model, steps=3)
    assert run.t[:, 0, 0].values.tolist() == [31, 60, 91]


def test_a_step_may_follow_from_its_forcings_alone():
    model = from_function(lambda ds: ds.assign(t=2 * ds.heat + 0 * ds.lat), STATE, "1D")
    run = xda.forecast(xda.ensemble(STATE, 3), model, steps=3, forcings=HEAT)
    assert run.t[:, 2, 0].values.tolist() == [2, 4, 8]
