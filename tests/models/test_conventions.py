"""Wrapped networks of every convention, against the Kalman filter."""

import math

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import Linear, moment_errors

import xda
from xda.diffusion import Convention
from xda.models import from_denoiser

CASE = Linear(6, correlated=True)
DDPM = torch.cumprod(1 - torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64), 0)
COARSE = np.cos(np.arange(1, 41) / 40.5 * np.pi / 2) ** 2


def cosine(t):
    return torch.cos(t * math.pi / 2), torch.sin(t * math.pi / 2)


def stepped(table):
    def path(t):
        assert t.dtype == torch.long
        share = torch.as_tensor(table)[t]
        return share.sqrt(), (1 - share).sqrt()

    return path


def network(path, target):
    """The exact network of CASE, which predicts target(z, ε, α, σ) on a path t ↦ (α, σ)."""
    matrix, covariance = torch.tensor(CASE.A), torch.tensor(CASE.Q)

    def predict(x, t, previous):
        alpha, sigma = (value.double()[:, None] for value in path(t))
        mean = previous.double() @ matrix.T
        total = alpha[0] ** 2 * covariance + sigma[0] ** 2 * torch.eye(CASE.size)
        weights = (x - alpha * mean) @ total.inverse()
        return target(mean + alpha * weights @ covariance, sigma * weights, alpha, sigma).float()

    return predict


def clean(z, e, alpha, sigma):
    return z


def noise(z, e, alpha, sigma):
    return e


def v(z, e, alpha, sigma):
    return alpha * e - sigma * z


WRAPPED = {
    "noise by level": (lambda t: (1 + 0 * t, t), noise, {"predicts": "noise"}),
    "clean": (cosine, clean, {"schedule": cosine}),
    "noise": (stepped(DDPM), noise, {"predicts": "noise", "schedule": DDPM}),
    "few steps": (stepped(COARSE), noise, {"predicts": "noise", "schedule": COARSE}),
    "v": (cosine, v, {"predicts": "v", "schedule": cosine}),
    "flow": (
        lambda t: (1 - t, t),
        lambda z, e, *_: e - z,
        {"predicts": "flow", "schedule": lambda t: (1 - t, t)},
    ),
    "flow toward the data": (
        lambda t: (t, 1 - t),
        lambda z, e, *_: z - e,
        {"predicts": "flow", "schedule": lambda t: (t, 1 - t)},
    ),
    "curved flow": (
        lambda t: (t.cos(), t.sin()),
        v,
        {
            "predicts": "flow",
            "schedule": lambda t: (math.cos(t), math.sin(t)),
            "time_range": (0, math.pi / 2),
        },
    ),
}


def assert_kalman(model, members=600):
    obs = CASE.observe(4)
    run = xda.assimilate(CASE.start(members), obs, model, seed=0, qc=False)
    assert max(moment_errors(run, *CASE.kalman(obs))) < 2


@pytest.mark.parametrize("name", WRAPPED)
def test_each_convention_gives_the_kalman_answer(name):
    path, target, declared = WRAPPED[name]
    assert_kalman(from_denoiser(network(path, target), CASE.template, 1.0, **declared))


@pytest.mark.parametrize("name", WRAPPED)
def test_each_convention_gives_the_same_denoiser(name):
    path, target, declared = WRAPPED[name]
    times = declared.get("time_range", (0, 1))
    convention = Convention.of(declared.get("predicts", "clean"), declared.get("schedule"), times)
    previous, noisy = torch.randn(2, 3, CASE.size, generator=torch.Generator().manual_seed(0))
    predict = network(path, target)
    for sigma in convention.schedule.rungs[::13] or (0.003, 0.7, 60.0):
        plain = network(lambda t: (1 + 0 * t, t), clean)(noisy, torch.tensor([sigma]), previous)
        converted = convention.denoise(lambda x, t: predict(x, t, previous), noisy, sigma)
        np.testing.assert_allclose(converted, plain, atol=1e-4)


@pytest.mark.parametrize("predicts", ["noise", "v", "flow"])
def test_a_diffusers_scheduler_is_a_schedule(predicts):
    diffusers = pytest.importorskip("diffusers")
    if predicts == "flow":
        scheduler = diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0)
        predict = network(lambda t: (1 - t / 1000, t / 1000), lambda z, e, *_: e - z)
    else:
        kind = {"noise": "epsilon", "v": "v_prediction"}[predicts]
        scheduler = diffusers.DDIMScheduler(beta_schedule="scaled_linear", prediction_type=kind)
        predict = network(stepped(scheduler.alphas_cumprod), noise if predicts == "noise" else v)
    with pytest.raises(ValueError, match=f"pass predicts='{predicts}'"):
        from_denoiser(predict, CASE.template, 1.0, schedule=scheduler)
    assert_kalman(from_denoiser(predict, CASE.template, 1.0, predicts=predicts, schedule=scheduler))


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"predicts": "epsilon"}, "predicts"),
        ({"predicts": "v"}, "needs the schedule"),
        ({"predicts": "flow", "schedule": DDPM}, "needs its path"),
        ({"schedule": np.linspace(1e-4, 0.02, 1000)}, "cumulative alphas"),
        ({"schedule": 1 - np.linspace(1e-4, 0.02, 1000)}, "cumulative alphas"),
        ({"schedule": "cosine"}, "must be a function of time"),
        ({"schedule": lambda t: t}, "two numbers"),
        ({"schedule": lambda t: (t.cos(), t.sin())}, "time_range="),
        ({"schedule": DDPM, "sigma_range": (200, 300)}, "outside the schedule"),
    ],
)
def test_a_declaration_that_cannot_hold_is_refused(declared, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_denoiser(lambda x, t, previous: x, CASE.template, 1.0, **declared)


def latent_model(bent, residual=False, **changes):
    """CASE about a mean of 0, in a latent space (2, 2, 2) of which two values are idle."""
    basis = torch.linalg.qr(torch.randn(8, 8, generator=torch.Generator().manual_seed(0)))[0]
    predict = network(stepped(DDPM), noise)

    def encode(x):
        return (torch.nn.functional.pad(bent[0](x), (0, 2)) @ basis).view(-1, 2, 2, 2)

    def decode(latent):
        return bent[1]((latent.flatten(1) @ basis.T)[:, :6])

    def denoiser(x, t, previous):
        alpha, sigma = (value.float()[:, None] for value in stepped(DDPM)(t))
        x, previous = (part.flatten(1) @ basis.T for part in (x, previous))
        idle = x[:, 6:] * sigma / (0.1 * alpha**2 + sigma**2)
        whole = x[:, :6] + residual * alpha * previous[:, :6]
        return (torch.cat([predict(whole, t, previous[:, :6]), idle], 1) @ basis).view(-1, 2, 2, 2)

    declared = {"predicts": "noise", "schedule": DDPM, "encode": encode, "decode": decode}
    return from_denoiser(denoiser, CASE.template, 1.0, residual=residual, **declared | changes)


@pytest.mark.parametrize("residual", [False, True])
def test_a_latent_denoiser_gives_the_kalman_answer(residual):
    assert_kalman(latent_model((lambda x: 4 * x, lambda x: x / 4), residual, scale=4))


def test_reports_see_the_state_through_a_bent_decoder():
    """With x = sinh(u), reports of asinh(x) are those of the linear case."""
    model = latent_model((torch.asinh, torch.sinh))
    obs = CASE.observe(4)
    operator = xda.operators.Transform(lambda ds: np.arcsinh(ds.isel(site=CASE.sites)))
    bent = xda.Observations(obs.values, error=CASE.error, operator=operator)
    run = xda.assimilate(CASE.start(600), bent, model, seed=0, qc=False)
    assert max(moment_errors(np.arcsinh(run), *CASE.kalman(obs))) < 2


def test_a_latent_denoiser_takes_a_kalman_look_ahead():
    obs = CASE.observe(4)
    model = latent_model((torch.clone, torch.clone))
    method = xda.filters.FAAPF(ancestors="kalman")
    run = xda.assimilate(CASE.start(600), obs, model, method=method, seed=0, qc=False)
    assert max(moment_errors(run, *CASE.kalman(obs))) < 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decode": None}, "both encode= and decode="),
        ({"decode": lambda latent: latent}, r"decoder must return a tensor of shape \(8, 6\)"),
        ({"decode": lambda latent: latent.detach().flatten(1)[:, :6]}, "decoder's gradient"),
        ({"encode": lambda x: x.numpy()}, "encoder must return a tensor"),
        ({"residual": {"a": 1}}, "a plain number"),
    ],
)
def test_a_latent_space_that_cannot_serve_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model = latent_model((torch.clone, torch.clone), **changes)
        xda.assimilate(CASE.start(8), CASE.observe(1), model, seed=0)


def test_an_autoencoder_of_diffusers_is_steered_through_its_attention():
    diffusers = pytest.importorskip("diffusers")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        coder = diffusers.AutoencoderKL(1, 1, block_out_channels=[4], norm_num_groups=2)
    grid = {"lat": np.arange(4.0), "lon": np.arange(4.0), "time": 0}
    state = xr.Dataset({"a": (("lat", "lon"), np.zeros((4, 4)))}, grid)

    def denoiser(noisy, sigma, previous):
        return noisy / (1 + sigma[:, None, None, None] ** 2)

    model = from_denoiser(denoiser, state, 1, encode=coder.encode, decode=coder.decode)
    free = xda.forecast(xda.ensemble(state, 32), model, steps=1, seed=0).a[..., 1:2, 1:2]
    obs = (free.mean("member") + free.std()).to_dataset().xda.drop_diagnostics()
    run = xda.assimilate(xda.ensemble(state, 32), obs, model, error=float(free.std()) / 10, seed=0)
    assert np.median(abs(run.a[..., 1, 1] - obs.a.item())) < 0.3 * free.std()
    assert coder.training
