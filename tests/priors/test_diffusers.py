from types import SimpleNamespace

import numpy as np
import pytest
import torch
import xarray as xr

import xda

diffusers = pytest.importorskip("diffusers")
PICTURE = xr.Dataset({"light": (("y", "x"), np.zeros((4, 4)))}, {"y": range(4), "x": range(4)})
COVARIANCE = 0.2 + 0.05 * torch.eye(16)


class Exact(torch.nn.Module):
    """What a network would predict for Gaussian pictures of that covariance."""

    config = {"sample_size": 4, "in_channels": 1}  # noqa: RUF012

    def __init__(self, scheduler):
        super().__init__()
        self.scheduler = scheduler

    def forward(self, x, time):
        share = self.scheduler.alphas_cumprod[time[0]]
        total = share * COVARIANCE + (1 - share) * torch.eye(16)
        noise = (1 - share).sqrt() * torch.linalg.solve(total, x.flatten(1).T).T.view_as(x)
        if self.scheduler.config.prediction_type == "epsilon":
            return SimpleNamespace(sample=noise)
        return SimpleNamespace(sample=(noise - (1 - share).sqrt() * x) / share.sqrt())


@pytest.mark.parametrize("predicts", ["epsilon", "v_prediction"])
def test_a_pipeline_gives_the_kalman_answer(predicts):
    scheduler = diffusers.DDPMScheduler(prediction_type=predicts)
    pipeline = SimpleNamespace(unet=Exact(scheduler), scheduler=scheduler)
    prior = xda.models.from_diffusers(pipeline, PICTURE, offset=10, scale=2)
    obs = xr.Dataset({"light": ("place", [11.5])}, {"x": ("place", [0]), "y": ("place", [0])})
    far = xda.reconstruct(obs, prior, 1500, error=0.5, seed=0).light[:, -1, -1]
    assert far.mean() == pytest.approx(10 + 1.5 * 0.8 / 1.25, abs=0.07)
    assert far.std() == pytest.approx(np.sqrt(1 - 0.8**2 / 1.25), rel=0.08)


def test_what_does_not_fit_is_refused():
    scheduler = diffusers.DDPMScheduler()
    pipeline = SimpleNamespace(unet=Exact(scheduler), scheduler=scheduler)
    with pytest.raises(ValueError, match=r"\(1, 4, 4\), but the template has \(1, 4, 3\)"):
        xda.models.from_diffusers(pipeline, PICTURE.isel(x=slice(3)))
    with pytest.raises(ValueError, match="lacks x"):
        prior = xda.models.from_diffusers(pipeline, PICTURE)
        xda.reconstruct(None, prior, like=PICTURE.isel(x=slice(3)))
    pipeline.components = {"unet": 1, "scheduler": 1, "vqvae": 1}
    with pytest.raises(ValueError, match="also needs 'vqvae'"):
        xda.models.from_diffusers(pipeline, PICTURE)


def test_a_prior_is_measured_only_once():
    scheduler = diffusers.DDPMScheduler()
    network = Exact(scheduler)
    passes = []
    network.register_forward_hook(lambda _, given, out: passes.append(len(given[0])))
    prior = xda.models.from_diffusers(SimpleNamespace(unet=network, scheduler=scheduler), PICTURE)
    obs = xr.Dataset({"light": ("place", [0.5])}, {"x": ("place", [0]), "y": ("place", [0])})
    first = xda.reconstruct(obs, prior, 8, error=0.5, seed=0)
    with_measurement = sum(passes)
    second = xda.reconstruct(obs, prior, 8, error=0.5, seed=0)
    assert sum(passes) - with_measurement < with_measurement / 4
    np.testing.assert_allclose(first.light, second.light, atol=1e-5)


def test_a_large_network_is_measured_by_a_few_draws(monkeypatch):
    monkeypatch.setattr("xda.driver._reconstruct._DEAR", 0)
    scheduler = diffusers.DDPMScheduler()
    network = Exact(scheduler)
    passes = []
    network.register_forward_hook(lambda _, given, out: passes.append(len(given[0])))
    pipeline = SimpleNamespace(unet=network, scheduler=scheduler)
    prior = xda.models.from_diffusers(pipeline, PICTURE, offset=10, scale=2)
    obs = xr.Dataset({"light": ("place", [11.5])}, {"x": ("place", [0]), "y": ("place", [0])})
    xda.reconstruct(obs, prior, 1, error=0.5, seed=0)
    assert sum(passes) < 400
    far = xda.reconstruct(obs, prior, 1500, error=0.5, seed=0).light[:, -1, -1]
    assert far.mean() == pytest.approx(10 + 1.5 * 0.8 / 1.25, abs=0.12)
    assert far.std() == pytest.approx(np.sqrt(1 - 0.8**2 / 1.25), rel=0.15)
