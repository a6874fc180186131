"""Priors that earlier releases saved."""

from pathlib import Path

import numpy as np
import pytest
import torch

import xda

RELEASED = Path(__file__).parents[1] / "released"
RECORDED = {
    "gaussian": [1.4625, 0.8485, 283.2851, 281.3917, 1.0904, 3.3186, 282.7513, 281.7612],
    "diffusion": [0.812, 0.8657, 283.5911, 283.5221, 1.2146, 1.1141, 283.561, 283.519],
}


def denoised(prior):
    """Some values of the state that it makes of a fixed noisy field, at a low and a high level."""
    waves = torch.sin(0.7 * torch.arange(3 * 144.0)).view(1, 3, 12, 12)
    transition = prior.given(waves[:, 2:], torch.float32)
    values = []
    for sigma in (0.3, 3.0):
        z = transition.denoiser(2 * waves[:, :2], sigma, transition.condition)
        state = transition.link(transition.mean + transition.scale * (z + 1.5))
        values += state[0, :, [2, 9], [3, 8]].flatten().tolist()
    return values


@pytest.mark.parametrize("kind", ["gaussian", "diffusion"])
def test_a_prior_of_version_1_opens_and_denoises_as_it_did(kind):
    prior = xda.load_model(RELEASED / f"prior-1-{kind}.safetensors")
    assert prior.period == 3600 and prior.constant == ("orog",)
    np.testing.assert_allclose(denoised(prior), RECORDED[kind], atol=1e-3)
    drawn = xda.reconstruct(None, prior, 4, seed=0)
    assert drawn.tp.shape == (4, 12, 12) and drawn.tp.min() == 0
    assert drawn.t.mean() == pytest.approx(280, abs=2)
