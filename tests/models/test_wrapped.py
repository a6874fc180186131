import numpy as np
import pytest
import torch
import xarray as xr
from helpers import HOUR, T0, globe, scalar

import xda
from xda.models import from_denoiser, from_function


def test_a_function_sees_the_time_and_statics_and_may_reorder():
    ds = globe(3).assign(heating=lambda d: d.lat * 0.01)

    def step(ds):
        assert ds.t.dims == ("member", "lat", "lon")
        ds["t"] += ds.heating + ds.time.dt.hour
        return ds.isel(lat=slice(None, None, -1)).transpose("lon", ...)

    run = xda.forecast(ds, from_function(step, ds.isel(member=0) * 0, "6h"), steps=2)
    np.testing.assert_allclose(run.t[-1], ds.t + 2 * ds.heating + 6)


def test_a_stochastic_function_gets_a_generator_for_each_member():
    ds = xda.ensemble(xr.Dataset({"a": 0.0}, {"time": 0}), 150)
    model = from_function(lambda one, rng: one + rng.normal(0, 3), ds, 1, stochastic=True, noise=4)
    run = xda.forecast(ds, model, steps=1, seed=0)
    assert float(run.a.std()) == pytest.approx(5, rel=0.15)
    np.testing.assert_array_equal(
        xda.forecast(ds.isel(member=slice(9)), model, steps=1, seed=0, batch_size=2).a, run.a[:, :9]
    )


def test_noise_is_given_by_variable_with_units():
    ds = xda.ensemble(xr.Dataset({"p": ((), 1e5, {"units": "Pa"}), "q": 1.0}, {"time": 0}), 4000)
    run = xda.forecast(ds, from_function(lambda d: d, ds, 1, noise={"p": "2 hPa"}), steps=1, seed=0)
    assert float(run.p.std()) == pytest.approx(200, rel=0.04)
    assert (run.q == 1).all()


@pytest.mark.parametrize(
    ("residual", "expected"),
    [(False, 280 + 2 * 1.5), (True, 284 + 2 * 1.5), ({"t": 10}, 284 + 10 * 1.5)],
)
def test_a_denoiser_gets_frames_and_forcings_normalised_as_asked(residual, expected):
    class Network(torch.nn.Module):
        def forward(self, noisy, sigma, previous):
            assert not self.training and sigma.shape == (3,) and noisy.shape == (3, 1, 9, 18)
            assert previous[0, :, 0, 0].tolist() == [1, 2, 12]
            return noisy * 0 + 1.5

    ds = (globe(3) * 0).drop_vars("time") + xr.DataArray([282, 284], {"time": [T0, T0 + 6 * HOUR]})
    network = Network()
    model = from_denoiser(
        network,
        ds,
        "6h",
        mean=280,
        scale={"t": 2},
        residual=residual,
        frames=2,
        forcings=lambda t: [(t - T0) / HOUR],
    )
    np.testing.assert_allclose(xda.forecast(ds, model, steps=1, seed=0).t, expected)
    assert network.training
    with pytest.raises(
        ValueError, match="needs 2 frames, and the ensemble lacks '2020-01-01 00:00"
    ):
        xda.forecast(ds.isel(time=1), model, steps=1)


def test_a_wrong_result_is_named(tmp_path):
    ds = scalar(3)
    for model, message in [
        (from_function(lambda d: d.rename(a="b"), ds, 1), "lacks 'a'"),
        (from_function(lambda d: d.mean(), ds, 1), "no dimension 'member'"),
        (from_denoiser(lambda noisy, sigma, previous: noisy[0], ds, 1), r"shape \(3, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            xda.forecast(ds, model, steps=1)
    with pytest.raises(TypeError, match="defined by code"):
        model.save(tmp_path / "a")


@pytest.mark.parametrize("error", [None, 0.05, 1.0])
def test_a_denoiser_keeps_the_spread_below_its_lowest_noise_level(error):
    variances = torch.tensor([0.05, 0.3, 1.0, 4.0])

    def denoiser(noisy, sigma, previous):
        return noisy * variances / (variances + sigma[:, None, None] ** 2)

    state = xr.Dataset({"a": ("x", np.zeros(4))}, {"x": np.arange(4), "time": 0})
    model = xda.models.from_denoiser(denoiser, state, 1, sigma_range=(0.5, 80))
    ds = xda.ensemble(state, 4000)
    exact = variances.numpy()
    if error is None:
        run = xda.forecast(ds, model, steps=1, seed=0)
    else:
        run = xda.assimilate(ds, state.assign_coords(time=1), model, error=error, seed=0)
        exact = 1 / (1 / exact + error**-2)
    np.testing.assert_allclose(run.a.std("member").squeeze(), exact**0.5, rtol=0.05)


def relabelled(value, units, label, change, members=1, steps=1, **options):
    """The last values of a run whose step applies `change`, and labels the result."""
    state = xr.Dataset({"a": ((), value, {"units": units})}, {"time": 0})

    def step(ds, *rng):
        return ds.assign(a=change(ds.a, *rng).assign_attrs(units=label))

    model = from_function(step, state, 1, **options)
    return xda.forecast(xda.ensemble(state, members), model, steps=steps, seed=0).a[-1].values


@pytest.mark.parametrize(
    ("value", "units", "label"), [(280.0, "K", "kelvin"), (280.0, "K", "degC"), (1e5, "Pa", "hPa")]
)
def test_a_label_that_the_numbers_belie_is_passed_over(value, units, label):
    assert relabelled(value, units, label, lambda a: a + 1, steps=3) == value + 3


def test_without_the_check_a_label_is_believed():
    assert relabelled(1e5, "Pa", "hPa", lambda a: a + 1, check=False) == 100 * (1e5 + 1)


def test_one_member_that_changes_by_the_factor_between_units_is_converted_too():
    def shower(a, rng):
        return 0 * a + (0.002 if a.member == 0 else 3.0)

    rain = relabelled(0.002, "m", "mm", shower, members=3, stochastic=True)
    np.testing.assert_allclose(rain, [2e-6, 0.003, 0.003])


def test_a_label_that_proves_stale_after_it_was_used_is_refused():
    with pytest.raises(ValueError, match=r"labels 'a' as mm.*check=False"):
        relabelled(0.0, "m", "mm", lambda a: a.where(a > 0, 1.0), steps=2)
