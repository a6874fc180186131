"""A wrapped model is tried before it is trusted."""

import numpy as np
import pytest
import xarray as xr
from helpers import T0, Linear, flat, globe

import xda
from xda.models import from_denoiser, from_function


def stepped(ds, step, steps=1, **options):
    return xda.forecast(ds, from_function(step, ds, "6h", **options), steps=steps, seed=0)


def relabel(array, units):
    return array.drop_attrs(deep=False).assign_attrs({"units": units} if units else {})


@pytest.mark.parametrize(
    ("value", "units", "result", "stated", "right"),
    [
        (280, "K", 7.85, "degC", 281),
        (7, "degC", 281.15, "K", 8),
        (1e5, "Pa", 1001, "hPa", 100_100),
        (0, "m", 5, "mm", 0.005),
        (0, "mm", 0.005, "m", 5),
        (0.003, "m", 2, "kg m-2", 0.002),
    ],
)
def test_a_result_in_other_units_is_converted(value, units, result, stated, right):
    def step(ds):
        ds["a"] = relabel(0 * ds.a + result, stated)  # in place, as many steps are written
        return ds

    run = stepped(flat(scatter=(0.0, 0.0), a=(value, units)), step, steps=2)
    np.testing.assert_allclose(run.a, right)
    assert run.a.units == units


@pytest.mark.parametrize("stated", ["K", None])
def test_a_result_in_other_units_that_does_not_say_so_is_refused(stated):
    def step(ds):
        return ds.assign(t=relabel(ds.t - 273.15, stated))

    with pytest.raises(ValueError, match=r"seems to return degC.*check=False"):
        stepped(flat(t=(280, "K")), step)
    assert float(stepped(flat(t=(280, "K")), step, check=False).t.mean()) == pytest.approx(6.85)


@pytest.mark.parametrize(
    "step",
    [
        lambda ds: ds + 0.5 * (ds.mean() - ds),
        lambda ds: ds + 0.001 * (ds.mean() - ds),
        lambda ds: ds - ds.max() + 280,
        lambda ds: ds.copy(data={"t": ds.t.values + ds.t.values.std()}),
    ],
)
def test_a_step_for_one_state_gives_each_member_its_own_result(step):
    ds = globe(8)
    run = stepped(ds, step, steps=2)
    for k in range(8):
        np.testing.assert_allclose(run.t[-1, k], step(step(ds.isel(member=k))).t)


def test_mixing_is_found_once_equal_members_have_parted():
    ds = xda.ensemble(xr.Dataset({"a": 0.0, "b": 0.0}, {"time": T0}), 200)
    run = stepped(ds, lambda ds: ds + 0.5 * (ds.mean() - ds), steps=4, noise={"b": 1})
    assert float(run.b[-1].std()) == pytest.approx(2, rel=0.15)


def test_a_sum_over_equal_members_is_found_at_once():
    ds = flat(scatter=(0.0, 0.0), a=(1, "1"))
    np.testing.assert_allclose(stepped(ds, lambda ds: ds + ds.sum()).a, 10)


def test_a_step_that_takes_the_members_for_its_grid_is_refused():
    def step(ds):
        return ds.copy(data={"t": np.roll(ds.t.values, 1, axis=0)})

    ds = globe(4)
    model = from_function(step, ds, "6h")
    for _ in range(2):
        with pytest.raises(ValueError, match=r"mixes members.*'t'.*batched=False"):
            xda.forecast(ds, model, steps=1)
    np.testing.assert_allclose(stepped(ds, step, batched=False).t[0], ds.t.roll(lat=1))


def test_members_may_be_coupled_on_purpose():
    def step(ds):
        return ds + 0.5 * (ds.mean("member") - ds)

    with pytest.raises(ValueError, match="check=False"):
        stepped(flat(t=(280, "K")), step)
    assert stepped(flat(t=(280, "K")), step, check=False).xda.spread().t == pytest.approx(0.5)


def test_a_sound_step_is_tried_on_one_member_once():
    sizes, ds = [], globe(8)
    model = from_function(lambda ds: sizes.append(ds.sizes["member"]) or ds + 1, ds, "6h")
    for _ in range(2):
        xda.forecast(ds, model, steps=3)
    assert sizes == [8, 1, 8, 8, 8, 8, 8]


def test_a_step_with_its_own_noise_or_a_parameter_by_place_keeps_its_batches():
    rng, ds = np.random.default_rng(0), globe(4)
    noisy = stepped(ds, lambda ds: ds.copy(data={"t": rng.normal(ds.t.values[:, :, :])}))
    assert float((noisy - ds).t.std()) == pytest.approx(1, rel=0.1)
    by_place = stepped(ds, lambda ds: ds + xr.DataArray(np.arange(4.0), dims="member"))
    np.testing.assert_allclose((by_place - ds).t.mean(["lat", "lon"]).squeeze(), np.arange(4))


def test_a_denoiser_that_mixes_members_gets_one_at_a_time():
    ds = globe(4)
    model = from_denoiser(lambda z, sigma, past: 0 * z + past.mean(), ds, "6h", mean=280)
    run = xda.forecast(ds, model, steps=1, seed=0)
    np.testing.assert_allclose(run.t[0, :, 0, 0], ds.t.mean(["lat", "lon"]), atol=0.02)


def test_a_fit_learns_nothing_from_the_steps_in_which_its_base_blew_up():
    history = Linear(1).simulate(300)

    def fragile(ds):
        return 0 * ds + (1e6 if ds.time % 50 == 7 else 0)

    with pytest.warns(xda.XdaWarning, match="blows up.* in 6 of 300"):
        model = xda.fit(history, "linear", base=fragile)
    run = xda.forecast(xda.ensemble(history.isel(time=0), 500), model, steps=1, seed=0)
    assert float(run.a.std()) == pytest.approx(0.7, rel=0.15)
