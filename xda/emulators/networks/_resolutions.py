"""The resolutions at which a transport may run: what the fields hold, and what that costs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from xda.emulators.networks._transport import Resolution, Transport
from xda.emulators.networks._waves import to_spectrum

_NEGLIGIBLE = 1e-4  # of the variance, that may lie in waves which are left out
_FEWEST_WAVES = 2  # along an axis
_FIRST_WAVES = 12  # at most, when training starts
_MOST_WAVES = 48
_TURN = 2.0  # radians that the shortest wave may turn in a substep
_FAST = 0.999  # the quantile of the speed for which that holds
_SUBSTEPS = 16  # at most
_WORK = 500_000  # at most, which takes about 50 ms on one core; see `work`


def ladder(states: Tensor, domain: tuple[int, int]) -> list[tuple[int, int]]:
    """Highest wavenumbers, each twice the one before, up to all that some states hold."""
    power = to_spectrum(states, domain).abs().square().mean((0, 1))
    count = torch.arange(domain[0], device=states.device)
    rows = power.new_zeros(domain[0] // 2 + 1).index_add(
        0, count.minimum(domain[0] - count), power.sum(1)
    )
    top = []
    for line, size in zip((rows, power.sum(0)), domain, strict=True):
        needed = int((line.cumsum(0) < (1 - _NEGLIGIBLE) * line.sum()).sum())
        top.append(max(min(needed, (size - 1) // 2, _MOST_WAVES), _FEWEST_WAVES))
    rungs = [(top[0], top[1])]
    while max(rungs[0]) > _FIRST_WAVES:
        rungs.insert(
            0, (max(rungs[0][0] // 2, _FEWEST_WAVES), max(rungs[0][1] // 2, _FEWEST_WAVES))
        )
    return rungs


def affordable(
    transport: Transport, tops: Sequence[Sequence[int]], states: Tensor
) -> list[Resolution]:
    """The first of the `tops` and all that cost little enough, each with its substeps."""
    waves = transport.waves(transport.resolution)
    speeds = transport.flow(waves)(waves.take(transport.spectrum(states))).abs()
    speeds = speeds.movedim(0, 2).flatten(2)  # (channel, axis, value)
    fast = speeds.kthvalue(math.ceil(_FAST * speeds.shape[2])).values.amax(0).tolist()
    resolutions: list[Resolution] = []
    for top in tops:
        waves = transport.waves(Resolution(top, 1))
        turn = max(speed * k for speed, k in zip(fast, waves.shortest, strict=True))
        substeps = max(math.ceil(turn / _TURN), 1)
        resolution = Resolution(tuple(top), min(substeps, _SUBSTEPS))
        if not resolutions or (substeps <= _SUBSTEPS and work(transport, resolution) <= _WORK):
            resolutions.append(resolution)
    return resolutions


def work(transport: Transport, resolution: Resolution) -> int:
    """The values that one state's run advects, times its substeps."""
    return transport.channels * math.prod(transport.waves(resolution).shape) * resolution.substeps
