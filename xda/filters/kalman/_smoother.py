"""The taper in time. True correlations with the past decay, while those of chance add up."""

from collections.abc import Callable

import torch
from torch import Tensor

from xda.bridge import to_tensor
from xda.filters._step import Step

_CAUTION = 2  # times the change that chance makes, since the members' own past is imperfect too


def tapered_in_time(
    frames: Tensor, needed: int, step: Step, update: Callable[[Tensor], Tensor]
) -> Tensor:
    """`update(frames)`, where those before the last `needed` take only the real part of a change.

    A frame whose members are shuffled shows the mean square c of the change that chance alone
    makes. A frame that would change by s then takes the share 1 − 2 c / s, for each variable,
    times that of the next frame.
    """
    spare = frames.shape[1] - needed
    if spare <= 0 or not step.situation.lag:
        return update(frames)
    order = to_tensor(step.noise.generator("shuffle").permutation(step.comm.members), frames.device)
    prior = torch.cat([step.comm.take(frames[:, spare - 1 : spare], order), frames], 1)
    analysis = update(prior)
    change = analysis[:, : spare + 1] - prior[:, : spare + 1]
    for field in step.workspace.layout.fields.values():
        of_variable = change[..., field.span]
        squares = step.comm.gather(of_variable.double().square().nansum(2)).sum(0)
        shares = (1 - _CAUTION * squares[0] / squares[1:]).nan_to_num(0).clamp(min=0)
        shares = shares.flip(0).cumprod(0).flip(0).to(of_variable.dtype)
        of_variable[:, 1:] *= shares[:, None]
    analysis[:, 1 : spare + 1] = frames[:, :spare] + change[:, 1:]
    return analysis[:, 1:]
