"""A small U-Net for a noisy Lorenz-96, trained the usual way: on the noise, at DDPM's steps.

It owes nothing to `xda.fit`. Noise enters four times within each step, so the spread of a forecast
depends on the flow.
"""

import math
from functools import cache

import torch
from _common import OUTPUT
from torch import nn
from torch.nn import functional as F

import xda

EVERY = 4  # of the simulator's steps, to one of the network
MEAN, SCALE, CHANGE = 2.3, 3.6, 3.0  # of the state, and of its change in a step
SHARES = torch.cumprod(1 - torch.linspace(1e-4, 0.02, 1000), 0)
SYSTEM = xda.systems.Lorenz96(dt=0.05, noise=0.2)


def simulate(steps, seed):
    return SYSTEM.simulate(EVERY * steps, seed=seed).isel(time=slice(None, None, EVERY))


def convolution(inputs, outputs, stride=1):
    return nn.Conv1d(inputs, outputs, 5, stride, 2, padding_mode="circular")


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.norm = nn.GroupNorm(4, width)
        self.time = nn.Linear(64, 2 * width)
        self.layers = nn.Sequential(
            nn.SiLU(), convolution(width, width), nn.SiLU(), nn.Conv1d(width, width, 1)
        )

    def forward(self, x, time):
        gain, shift = self.time(time)[..., None].chunk(2, 1)
        return x + self.layers(self.norm(x) * (1 + gain) + shift)


class UNet(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.time = nn.Sequential(nn.Linear(32, 64), nn.SiLU())
        self.first = convolution(2, width)
        self.down = convolution(width, width, 2)
        self.up = convolution(width, width)
        self.blocks = nn.ModuleList(Block(width) for _ in range(4))
        self.last = nn.Conv1d(width, 1, 1)

    def forward(self, x, step, previous):
        angles = step[:, None] * torch.logspace(0, -3, 16)
        time = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        fine = self.blocks[0](self.first(torch.cat([x, previous], 1)), time)
        fine = self.blocks[1](fine, time)
        coarse = self.blocks[2](self.down(fine), time)
        fine = fine + F.interpolate(self.up(coarse), scale_factor=2)
        return self.last(self.blocks[3](fine, time))


def train(network, updates=8000, batch=32):
    states = torch.tensor(simulate(10_000, seed=0).state.values).float()[:, None]
    previous = (states[:-1] - MEAN) / SCALE
    changes = states.diff(dim=0) / CHANGE
    optimiser = torch.optim.Adam(network.parameters())
    rate = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, updates, pct_start=0.05)
    for _ in range(updates):
        index = torch.randint(len(changes), (batch,))
        step = (len(SHARES) * torch.rand(batch) ** 2).long()  # more often at low levels
        share = SHARES[step, None, None]
        noise = torch.randn(batch, *changes.shape[1:])
        x = share.sqrt() * changes[index] + (1 - share).sqrt() * noise
        loss = F.mse_loss(network(x, step, previous[index]), noise)
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.step()
        rate.step()
    assert math.isfinite(loss.item())


@cache
def trained():
    """The network, which is trained once and then kept in the output folder."""
    torch.manual_seed(0)
    network = UNet()
    path = OUTPUT / "wrapped_unet.pt"
    if not path.exists():
        train(network)
        torch.save(network.state_dict(), path)
    network.load_state_dict(torch.load(path, weights_only=True))
    return network.requires_grad_(False)


DECLARED = {
    "dt": EVERY * 0.05,
    "mean": MEAN,
    "scale": SCALE,
    "residual": CHANGE,
    "predicts": "noise",
    "schedule": SHARES,
}
