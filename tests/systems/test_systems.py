import numpy as np
import pytest
from scipy.integrate import solve_ivp

import xda
from xda.systems import Atmosphere, Lorenz63, Lorenz96, NavierStokes


def step(system, state, members=1, steps=1):
    return xda.forecast(xda.ensemble(state, members), system, steps=steps, seed=0).isel(time=-1)


def test_lorenz63_without_noise_is_the_ode():
    def slope(t, v):
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    system = Lorenz63(volatility=0, substep=2e-5)
    expected = solve_ivp(slope, (0, 0.5), [1, 1, 25], rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(step(system, system.template).state[0], expected, atol=5e-3)


def test_lorenz63_noise_is_ito_and_independent():
    # On the z axis, z is a geometric Brownian motion.
    system = Lorenz63()
    log = np.log(step(system, system.template * np.array([0, 0, 1]), 4000).state.values[:, 2] / 25)
    assert log.mean() == pytest.approx(-(8 / 3 + 0.25**2 / 2) * 0.5, abs=0.007)
    assert log.std() == pytest.approx(0.25 * 0.5**0.5, rel=0.04)
    brief = step(Lorenz63(dt=1e-3), system.template, 4000).state.values
    np.testing.assert_allclose(np.corrcoef(brief.T), np.eye(3), atol=0.05)


def test_lorenz96_is_the_ode():
    system = Lorenz96(substep=0.005)
    state = Lorenz96().simulate(0, seed=0).isel(time=0)

    def slope(t, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    expected = solve_ivp(slope, (0, 0.05), state.state.values, rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(step(system, state).state[0], expected, atol=1e-5)


@pytest.mark.slow
def test_the_bundled_atmosphere_stays_as_smooth_as_the_simulator():
    ds, _, truth = xda.tutorial.load(members=2)
    free = xda.forecast(ds, steps=30, seed=0)
    ours, theirs = (run.v[-10:].diff("longitude").std() for run in (free, truth))
    assert 0.6 < ours / theirs < 1.5


def test_the_bundled_lorenz63_emulator_has_the_systems_law():
    state = Lorenz63().simulate(0, seed=7).isel(time=0)
    ours, theirs = (
        step(model, state, 2000).state.quantile([0.1, 0.5, 0.9], "member")
        for model in ("lorenz63", Lorenz63())
    )
    assert (abs(ours - theirs) < 0.12 * (theirs[2] - theirs[0])).all()


def test_navier_stokes_advects_and_damps():
    # ψ = sin x + sin 2y has u·∇ω = −6 cos x cos 2y.
    system = NavierStokes(32, amplitude=0, dt=1e-3, viscosity=0.5)
    x = system.template.x
    y = system.template.y
    state = system.template + np.sin(x) + 4 * np.sin(2 * y)
    expected = 6 * np.cos(x) * np.cos(2 * y) - 0.6 * np.sin(x) - 2.1 * 4 * np.sin(2 * y)
    np.testing.assert_allclose(
        (step(system, state) - state).vorticity.squeeze().transpose("x", "y") / 1e-3,
        expected,
        atol=0.05,
    )


def test_navier_stokes_forces_eight_modes_with_unit_amplitude():
    system = NavierStokes(32, dt=0.01)
    power = (
        abs(np.fft.fft2(step(system, system.template, 400).vorticity, norm="forward")) ** 2
    ).mean(0)
    np.testing.assert_allclose(power[[6, 7, 5, 8], [0, 0, 5, 8]], 0.01 / 2, rtol=0.15)
    assert power.sum() == pytest.approx(4 * 0.01, rel=0.08)


def test_a_rossby_wave_travels_at_haurwitzs_speed(monkeypatch):
    for name in ("_FRICTION", "_RELAXATION", "_DIFFUSION"):
        monkeypatch.setattr(f"xda.systems._atmosphere.{name}", np.inf)
    system = Atmosphere(stirring=0)
    lat = np.radians(system.template.latitude)
    lon = np.radians(system.template.longitude)

    def wave(shift):  # ψ = cos³φ cos 3λ in both layers
        u = np.cos(lat) ** 2 * np.sin(lat) * np.cos(3 * (lon + shift))
        v = -(np.cos(lat) ** 2) * np.sin(3 * (lon + shift))
        return system.template.assign(u=system.template.u + 10 * u, v=system.template.v + 10 * v)

    moved = step(system, wave(0).assign_coords(time=np.datetime64("2000-01-01")))
    np.testing.assert_allclose(moved.v[0], wave(2 * 7.292e-5 / (3 * 4) * 43200).v, atol=0.01)


@pytest.mark.slow
def test_the_atmosphere_has_jets_and_warm_tropics():
    mean = Atmosphere().simulate(20, seed=0).mean(["time", "longitude"])
    for half in (mean.sel(latitude=slice(0, 90)), mean.sel(latitude=slice(-90, 0))):
        jet = half.u.sel(level=250)
        assert 30 < abs(jet.idxmax()) < 65 and 25 < jet.max() < 80
        assert abs(half.t.idxmax()) < 30
