"""Training the layers that advect, and keeping them if held-out samples call for that."""

import copy
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import LEVELS, Covariance, evenly, posterior_variance
from xda.emulators.networks._noisy import Noisy
from xda.emulators.networks._resolutions import affordable, ladder, work
from xda.emulators.networks._shooting import Shooting
from xda.emulators.networks._training import Samples, Training, train, validate
from xda.emulators.networks._transport import Resolution, Transport
from xda.emulators.networks._waves import extended_shape

_log = logging.getLogger("xda")
_STATES = 64  # that show the fields' spectrum and speed
_WORK_A_SECOND = 1e7  # see `work`; on one core
_FEWEST = 4  # substeps, while the flow is unknown and in a search
_STEPS = 300  # of training, at the coarsest resolution
_FINER_STEPS = 200  # at each finer one
_BATCH = 8
_CHECKS = 4
_FINER = 0.98  # of the held-out loss, that a finer resolution must reach
_MOVING = 0.9  # of the held-out loss at rest, that a flow must reach
_CLOSE = 1.15  # times the rival's loss, that a transport must reach in the end
_HOPELESS = 3  # the same, after training on the long waves
_TRIAL_STEPS = 60  # of training a shooting, before it is judged
_SHOOTING_STEPS = 2200  # at most, after that
_SHOOTING_BATCH = 4
_ROUNDS = 5  # of a shooting's search
_TERMS = 5  # of its forcing, at most; the substeps must be able to tell them apart
_BETTER = 0.6  # of the Gaussian denoiser's error variance, that shooting must reach in its trial

# From a shooting, z, σ, the condition and the scale of z: its estimate, and the z that it reached.
Estimator = Callable[[nn.Module, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def fit_transport(
    data: Samples,
    plan: Training,
    periodic: Sequence[bool],
    newest: Callable[[Tensor], Tensor],
    unit: Tensor,
    rival: float,
) -> tuple[Transport, list[Resolution]] | None:
    """A transport of the `newest` state in a context, and every resolution that it could run at.

    Training starts on long waves, where even a large shift has a gradient. There is no transport if
    its flow does little, or if its held-out squared error, in `unit`s, is well above the `rival`'s:
    a network that is that far ahead alone would only have to undo what the layer gets wrong.
    """
    context, states = data.batch(evenly(data.training, _STATES))
    tops = ladder(states, extended_shape(states.shape[2:], periodic))
    uniform = [axis in data.rolled for axis in (2, 3)]
    layer = Transport(states.shape[1:], periodic, uniform, (tops[0], 1))
    layer.to(data.device).condition(states, tops[-1])
    layer.follow(newest(context), states)
    substeps = affordable(layer, tops, states)[0].substeps
    layer.resolution = Resolution(tops[0], max(substeps, _FEWEST))

    def loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
        context, target = data.shuffle(list(data.batch(index)), generator)
        return ((network(newest(context)) - target) / unit).square().mean()

    most_work = _WORK_A_SECOND * plan.seconds / len(data.training)  # each sample is carried once
    batch = min(plan.batch, _BATCH)
    seconds = plan.seconds / len(tops)
    plan = replace(plan, batch=batch, seconds=seconds, reduced=False, checks=_CHECKS)
    score = train(layer, loss, data, replace(plan, steps=min(plan.steps, _STEPS)), "transport")

    def tried(resolution: Resolution, moving: bool = True) -> float:
        layer.resolution = resolution
        return validate(layer if moving else layer.at_rest(), loss, data, plan)

    # Its weights hold at any resolution, so each can be tried before it is trained at.
    resolutions = affordable(layer, tops, states)
    cheap = [finer for finer in resolutions[1:] if work(layer, finer) <= most_work]
    scores = [score, *map(tried, cheap)]
    rung = next(k for k, value in enumerate(scores) if _FINER * value <= min(scores))
    share = scores[rung] / tried(resolutions[rung], moving=False)
    _log.info("a flow leaves %.2f of the held-out loss", share)
    if not plan.transport and (share > _MOVING or scores[rung] > _HOPELESS * rival):
        return None
    plan = replace(plan, steps=min(plan.steps, _FINER_STEPS))
    layer.resolution = resolutions[0]
    for k in range(1, len(scores)):  # training may show a gain that the trial did not
        coarser = copy.deepcopy(layer)
        layer.resolution = resolutions[: k + 1][-1]
        finer = train(layer, loss, data, plan, f"transport {k + 1}")
        if k > rung and finer > _FINER * score:
            layer = coarser
            break
        score = finer
        resolutions = affordable(layer, tops, states)
        layer.resolution = resolutions[: k + 1][-1]
    layer.add_headroom()
    return (layer, resolutions) if score < _CLOSE * rival else None


def new_shooting(transport: Transport, resolutions: list[Resolution], errors: Tensor) -> Shooting:
    """One that starts from the mean's transport, for z like some `errors`.

    It searches at half its resolution, unless that would be the coarsest.
    """
    top, substeps = resolutions[-2 if len(resolutions) > 2 else -1]
    search = Resolution(top, max(substeps, _FEWEST))
    finest = Resolution(resolutions[-1].top, max(resolutions[-1].substeps, _FEWEST))
    layer = Shooting(transport, finest, search, _ROUNDS, min(search.substeps - 2, _TERMS))
    layer.to(errors.device).condition(errors)
    return layer


def fit_shooting(
    layer: Shooting, estimator: Estimator, covariance: Covariance, noisy: Noisy, plan: Training
) -> Shooting | None:
    """The trained `layer`, if a short trial of it is far ahead of the Gaussian denoiser."""

    def gaussian(sigma: Tensor) -> Tensor:
        return covariance.average(posterior_variance(sigma[:, None])).log()

    def loss(network: nn.Module, index: np.ndarray, generator: torch.Generator) -> Tensor:
        clean, z, sigma, condition = noisy.batch(index, generator, network.training)
        results = estimator(network, z, sigma, condition, noisy.scale(network.training))
        final, reached = ((x - clean).square().flatten(1).mean(1).log() for x in results)
        losses = final - gaussian(sigma)
        if network.training:  # at low levels, z would hide the errors of what is reached
            losses = losses + reached / 2
        return losses.mean()

    def estimate(z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        return estimator(layer, z, z.new_full((1,), sigma), condition, noisy.scale(False))[0]

    plan = replace(plan, batch=_SHOOTING_BATCH, reduced=False)
    trial = replace(plan, steps=min(plan.steps, _TRIAL_STEPS), seconds=plan.seconds / 4, checks=1)
    try:
        share = math.exp(train(layer, loss, noisy.data, trial, "trial of shooting"))
    except FloatingPointError:  # its search diverges
        return None
    _log.info("shooting leaves %.2f of the Gaussian denoiser's error variance", share)
    if share > _BETTER:
        return None
    steps = min(plan.steps, _SHOOTING_STEPS)
    seconds = plan.seconds - trial.seconds
    plan = replace(plan, steps=steps, seconds=seconds, checks=2 * _CHECKS)
    train(layer, loss, noisy.data, plan, "shooting")
    layer.transport.add_headroom()
    variances = torch.stack([error.square().mean() for error in noisy.errors(estimate, plan)])
    layer.left = variances.log() - gaussian(variances.new_tensor(LEVELS))
    return layer
