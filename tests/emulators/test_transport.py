import numpy as np
import pytest
import torch
import xarray as xr

import xda
from xda.diffusion import Covariance, Noise
from xda.diffusion._solvers import function_times, root_times
from xda.diffusion._tables import LEVELS
from xda.emulators.fitting import _sizing
from xda.emulators.networks._transport import _UNIT, Transport
from xda.operators import Subsample

CPU = torch.device("cpu")


def smooth_fields(shape, seed, length=2.0):
    """Periodic along the last two axes, with unit variance."""
    rng = np.random.default_rng(seed)
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape[-2:]), indexing="ij")
    gain = np.exp(-(k[0] ** 2 + k[1] ** 2) * length**2 / 2)
    return np.fft.ifft2(np.fft.fft2(rng.normal(size=shape)) * gain / np.mean(gain**2) ** 0.5).real


@torch.no_grad()
def test_a_steady_flow_shifts_a_field_by_the_closed_form():
    layer = Transport((1, 32, 48), (True, True), (True, True), ((15, 23), 12))
    layer.damping.zero_()
    layer.steady[0, :, 0, 0] = torch.tensor([3.0, -5.0]) / (_UNIT * (32 * 48) ** 0.5)
    x = torch.tensor(smooth_fields((2, 1, 32, 48), 0)).float()
    assert (layer(x) - x.roll((3, -5), (2, 3))).abs().max() < 0.005


@torch.no_grad()
def test_a_trained_layer_carries_a_jet_that_is_too_fast_for_the_substeps_of_training():
    layer = Transport((1, 32, 32), (True, True), (True, True), ((15, 15), 10))
    layer.damping.zero_()
    layer.steady[0, 1, 0, 0] = 12 / (_UNIT * 32)
    x = torch.tensor(smooth_fields((2, 1, 32, 32), 0, length=4)).float()
    assert (layer(x) - x.roll(12, 3)).std() > 0.3
    layer.add_headroom()
    assert (layer(x) - x.roll(12, 3)).std() < 0.005


@torch.no_grad()
def test_with_the_right_weights_it_is_the_navier_stokes_solver():
    system = xda.systems.NavierStokes(64, amplitude=0, viscosity=4e-3)
    x = torch.tensor(3 * smooth_fields((1, 1, 64, 64), 1)).float()
    x = system._integrate(x, Noise.seeded(0, "", 1, CPU))
    layer = Transport((1, 64, 64), (True, True), (True, True), ((21, 21), 16))
    cell = np.pi / 32
    layer.filters[0, 0, 0] = 0.5 / (_UNIT * 64)  # ψ = ω / k², for half a unit of time
    layer.damping[0] = torch.tensor([0.5 * 0.1, 0.5 * 4e-3 / cell**2, 0]).sqrt()
    expected = system._integrate(x, Noise.seeded(0, "", 1, CPU))
    assert (layer(x) - expected).std() < 0.005 * (x - expected).std()


@torch.no_grad()
def test_a_field_that_steepens_itself_gains_no_new_extreme():
    layer = Transport((1, 8, 32), (True, True), (True, True), ((3, 15), 4))
    layer.damping.zero_()
    layer.filters[0, 3, 3] = 2.0  # Burgers' equation, whose shock no series can hold
    x = 7 * torch.sin(torch.arange(32) * np.pi / 16).expand(1, 1, 8, 32)
    for _ in range(5):
        x = layer(x)
    assert 3 < x.abs().max() <= 7


def drifting(grid, shift, count=300):
    """x′ = 0.98 x, moved `shift` cells along the last axis, plus noise of 0.2."""
    x = smooth_fields((count, 12, 64), 2)
    for k in range(1, count):
        x[k] = 0.98 * np.roll(x[k - 1], shift, -1) + 0.2 * x[k]
    coords = {
        "plane": {
            "y": ("y", np.arange(12), {"modulo": 12}),
            "x": ("x", np.arange(64), {"modulo": 64}),
        },
        "sphere": {"lat": np.linspace(-82.5, 82.5, 12), "lon": np.arange(64) * 5.625},
        "region": {"lat": 30.0 + np.arange(12), "lon": np.arange(48.0)},
    }[grid]
    x = x[..., :48] if grid == "region" else x
    return xr.Dataset({"a": (("time", *coords), x)}, coords | {"time": np.arange(count)})


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["plane", "sphere", "region"])
def test_the_layer_finds_a_drift_of_several_cells(grid, monkeypatch):
    monkeypatch.setattr(_sizing, "_MEANS", 1)
    history = drifting(grid, 5)
    options = {"mean_steps": 80, "steps": 1, "width": 4}
    model = xda.fit(history[{"time": slice(-9)}], seed=0, transport=True, **options)
    climate = model._learnt.climate
    x = torch.tensor(history.a.values[-9:, None])
    x = ((x - climate.coefficients[0]) / climate.scale).float()
    error = (model._emulator.transport(x[:-1]) - x[1:])[..., 8:]  # a region cannot know its inflow
    assert error.std() < 0.3  # 0.2 at best, and 1.1 without the drift


def test_fields_that_stay_in_place_get_no_transport():
    model = xda.fit(drifting("sphere", 0, 100), seed=0, mean_steps=20, steps=1, width=8)
    assert model._emulator.transport is None


def test_transport_is_refused_where_there_can_be_none():
    with pytest.raises(ValueError, match="grid of two axes"):
        xda.fit(xda.systems.Lorenz96().simulate(30, seed=0), transport=True)
    with pytest.raises(ValueError, match="diffusion model without a base"):
        xda.fit(drifting("plane", 0, 30), "linear", transport=True)


@pytest.mark.slow
def test_turbulence_gets_both_layers_and_they_give_scales_that_reports_miss(tmp_path):
    system = xda.systems.NavierStokes(48, viscosity=2e-3, amplitude=1.3, substep=0.02)
    history = system.simulate(30, members=6, seed=0)
    truth = system.simulate(1, seed=1)
    options = {"seed": 0, "homogeneous": ("x", "y"), "width": 8, "mean_steps": 120, "steps": 30}
    model = xda.fit(history, **options)
    assert model._emulator.shooting is not None
    model.save(tmp_path / "model")
    obs = Subsample(x=2, y=3).observe(truth.isel(time=[1]), 0.1, 0)
    start = xda.ensemble(truth.isel(time=0), 8)
    linear = xda.fit(history, "linear")
    runs = [
        xda.assimilate(start, obs, kind, seed=0) for kind in (model, tmp_path / "model", linear)
    ]
    xr.testing.assert_allclose(*runs[:2])
    ours, _, plain = (float(run.xda.skill(truth, dim=...).vorticity) for run in runs)
    assert ours < 0.5 * plain


def test_measured_shares_are_those_of_the_errors():
    covariance = Covariance((1, 16, 16), (2, 3))
    generator = torch.Generator().manual_seed(0)
    covariance.floor[:72] = 10.0
    covariance.floor[72:] = 0.1
    covariance.floor.view(16, 9)[:, [0, 8]] = 1.0  # these columns hold both halves of their waves
    shares = lambda value: torch.where(value > 5, 0.1, torch.where(value > 0.5, 0.3, 0.8))  # noqa: E731
    white = torch.randn(400, 1, 16, 16, generator=generator)
    errors = [
        covariance.times(covariance.root(white, s), lambda v: shares(v).sqrt()) for s in LEVELS
    ]
    covariance.measure(errors)
    values = torch.tensor([0.1, 1.0, 10.0])
    exact = shares(values) * values * 4 / (values + 4)
    torch.testing.assert_close(covariance.left(2.0)(values), exact, rtol=0.05, atol=0)
    torch.testing.assert_close(covariance.left(np.inf)(values), values)


def test_lanczos_gives_the_root_of_a_matrix():
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(30, 30, generator=generator))[0]
    values = torch.tensor([0.0, 0.2, 0.9]).repeat(10)
    b = torch.randn(5, 30, generator=generator)
    found = root_times(lambda v: v @ (basis * values @ basis.T), b, 4)
    torch.testing.assert_close(found, b @ (basis * values.sqrt() @ basis.T), atol=5e-3, rtol=0)
    values = torch.linspace(1, 30, 30)
    found = function_times(torch.rsqrt, lambda v: v @ (basis * values @ basis.T), b, 8)
    exact = b @ (basis * values.rsqrt() @ basis.T)
    assert (found - exact).norm() < 0.03 * exact.norm()
