"""Correcting the start of a nonlinear step, and running it again."""

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import Linear, late, scalar, twin

import xda
from xda.filters import LETKF
from xda.filters.kalman._transform import exact_increment, undoing_increment
from xda.systems import Lorenz96


@pytest.mark.parametrize("count", [3, 12])
def test_an_update_can_be_undone(count):
    x, dy, d = (
        torch.randn(4, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(k))
        for k, shape in enumerate([(2, 6), (count, 6), (count, 1)])
    )
    dy = dy - dy.mean(-1, keepdim=True)
    after = x + exact_increment(x - x.mean(-1, keepdim=True), dy, d)
    torch.testing.assert_close(
        after + undoing_increment(after - after.mean(-1, keepdim=True), dy, d), x
    )


def test_loops_leave_a_linear_step_as_it_is():
    system = Linear(4)
    model = xda.models.from_function(
        lambda ds: ds.copy(data={"a": ds.a.values @ system.A.T}), system.template, 1
    )
    ds = xda.ensemble(system.template, 10, spread=1, length=0.1, seed=0)
    plain, looped = (
        xda.assimilate(
            ds, system.observe(3), model, method=LETKF(np.inf, inflation=1, outer_loops=k)
        ).a
        for k in (0, 3)
    )
    np.testing.assert_allclose(looped.mean("member"), plain.mean("member"), atol=1e-8)
    np.testing.assert_allclose(looped.std("member"), plain.std("member"), atol=1e-8)


@pytest.mark.parametrize("noise", [None, 1e-3])
def test_a_bent_step_gives_the_posterior_by_quadrature(noise):
    ds = scalar(40, std=0.6).assign(b=lambda ds: 0 * ds.a)
    model = xda.models.from_function(lambda ds: ds.assign(b=np.exp(ds.a)), ds, 1, noise=noise)
    obs = xr.Dataset({"b": 3.0}, {"time": 1.0})
    x = np.linspace(-3, 3, 6001)
    density = np.exp(-0.5 * (x / 0.6) ** 2 - 0.5 * ((np.exp(x) - 3) / 0.1) ** 2)
    mean, std = np.average(x, weights=density), np.cov(x, aweights=density, ddof=0) ** 0.5
    run = xda.assimilate(ds, obs, model, error=0.1, seed=0)
    once = xda.assimilate(ds, obs, model, error=0.1, method=LETKF(outer_loops=0), seed=0)
    assert float(run.a.mean()) == pytest.approx(mean, abs=0.3 * std)
    assert float(run.a.std()) == pytest.approx(std, rel=0.25)
    assert abs(float(once.a.mean()) - mean) > 3 * std


def counted(system, runs):
    def step(ds):
        runs.append(ds.sizes["member"])
        return ds.copy(data={"state": system.advance(ds.state.values, None, None)})

    return xda.models.from_function(step, system.template, system.dt)


def test_a_step_that_is_all_but_linear_is_run_once():
    (ds, obs, system, _), runs = twin(100, 20), []
    run = xda.assimilate(ds, obs, counted(system, runs), seed=0)
    assert not run.outer_loops.any()
    assert sum(runs) < 1.03 * 100 * 20


def test_a_model_with_noise_of_its_own_is_run_once():
    ds, obs, system, _ = twin(15, 20, Lorenz96(dt=0.4, noise=0.5))
    assert not xda.assimilate(ds, obs, system, method="letkf", seed=0).outer_loops.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dt", "every", "noise"), [(0.6, 1, None), (0.05, 12, None), (0.6, 1, 0.01)]
)
def test_long_steps_of_lorenz96_reach_the_published_figure(dt, every, noise):
    ds, obs, system, truth = twin(100 * every, 25, Lorenz96(dt=dt, noise=noise), every)
    run = xda.assimilate(ds, obs, system, seed=0)
    assert late(run, truth)[0] < 1.2 * 0.46


def test_a_store_that_stopped_between_two_analyses_still_goes_back(tmp_path):
    ds, obs, system, _ = twin(48, 12, every=8)
    whole = xda.assimilate(ds, obs, system, seed=0)
    assert whole.outer_loops[-1] > 0
    xda.assimilate(ds, obs, system, seed=0, store=tmp_path / "run.zarr", until=0.05 * 43)
    resumed = xda.assimilate(ds, obs, system, seed=0, store=tmp_path / "run.zarr")
    np.testing.assert_array_equal(resumed.state, whole.state)
    assert "xda_hidden" not in resumed.attrs
