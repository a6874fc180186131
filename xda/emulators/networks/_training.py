"""The training loop: a step count, a time budget, a validation score and checkpoints."""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import batches, evenly
from xda.emulators.networks._networks import Backbone, Network
from xda.support import atomic, progress_bar

_log = logging.getLogger("xda")
_PATIENCE = 5  # validations in a row, all worse than the best, that show overfitting
_WORSE = 1.01
_VALIDATED = 16  # the ratio that is more than noise, for this many batches
# The optimisers' settings, by trial. The rate rises for some steps, holds, and falls to a floor.
_RATE = 4e-3
_WARM_UP = 30
_SLOPE = 1.4
_FLOOR = 0.02
_DECAY = 0.1
_OUTER_DECAY = 0.01
_BETAS = (0.9, 0.98)  # of Muon's weights, and of AdamW
_FEW_RATE = 0.02
_FEW_BETAS = (0.9, 0.95)  # for a layer of few weights, which has no decay
_AVERAGING = 20  # the running mean of weights spans about the last twentieth of the steps
_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Keller Jordan's, for Muon
_ADAM_SIZE = 0.2  # the usual root mean square of an AdamW step, in learning rates
_BAR = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"

Loss = Callable[[nn.Module, np.ndarray, torch.Generator], Tensor]


class Samples(Protocol):
    """Normalised transitions, addressed by the indices in `training` and `validation`."""

    training: np.ndarray
    validation: np.ndarray
    past: np.ndarray  # for each index, those of its past frames
    rolled: list[int]  # axes along which the system is the same everywhere
    valid: np.ndarray  # False for the values of a state that are masked
    device: torch.device

    def batch(self, index: np.ndarray) -> tuple[Tensor, Tensor]:
        """The context, which starts with the past frames (newest last), and the next state."""
        ...

    def scratch(self) -> np.ndarray:
        """An array with room for one state for each index."""
        ...

    def shuffle(self, fields: list[Tensor], generator: torch.Generator) -> list[Tensor]:
        """The context and further states, moved by a random symmetry of the system."""
        ...


@dataclass(frozen=True)
class Training:
    """How to train. The rate decays over `steps`, or faster if `seconds` would run out first."""

    steps: int
    mean_steps: int  # for a network of the conditional mean, where there is one
    seconds: float
    batch: int
    seed: int
    reduced: bool = False  # whether to train in bfloat16
    checkpoint: Path | None = None
    progress: bool = False
    checks: int = 25  # validations in a full run
    transport: bool | None = None  # whether to have such a layer; None asks the held-out error
    horizon: int = 1  # steps, for which a damping makes room for wider noise


def train(network: Network, loss: Loss, data: Samples, plan: Training, name: str) -> float:
    """Minimise `loss`, and leave in `network` the running mean of weights that validates best.

    The result is its loss on the held-out samples.
    """
    generator = getattr(network, "generator", None) or torch.Generator().manual_seed(plan.seed)
    mean = copy.deepcopy(network).eval()
    checks = plan.checks
    optimisers = _optimisers(network, plan)
    parts: list[Any] = [network, mean, *optimisers]
    state: dict[str, Any] = {"step": 0, "seconds": 0.0, "checks": 0, "worse": 0, "score": math.inf}
    state["best"] = copy.deepcopy(mean.state_dict())
    path = plan.checkpoint / f"{name}.pt" if plan.checkpoint else None
    if path and path.exists():
        state = torch.load(path, map_location="cpu", weights_only=True)
        generator.set_state(state["generator"])
        for part, saved in zip(parts, state["parts"], strict=True):
            part.load_state_dict(saved)

    start = time.monotonic() - state["seconds"]
    network.train().requires_grad_(True)
    with progress_bar(plan.progress, name, checks, state["checks"], bar_format=_BAR) as bar:
        while state["checks"] < checks and state["worse"] < _PATIENCE:
            state["step"] += 1
            # The clock has no say in the first half of the budget, so a run that fits repeats.
            late = 2 * (time.monotonic() - start) / plan.seconds - 1
            done = min(max(state["step"] / plan.steps, late), 1.0)
            rate = min(state["step"] / _WARM_UP, 1, _FLOOR + _SLOPE * (1 - done))
            _backward(network, loss, data, plan, generator)
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = rate * optimiser.defaults["lr"]
                optimiser.step()
                optimiser.zero_grad()
            with torch.no_grad():
                for average, weight in zip(mean.parameters(), network.parameters(), strict=True):
                    average.lerp_(weight, min(_AVERAGING / state["step"], 1))

            if int(done * checks) > state["checks"]:
                score = validate(mean, loss, data, plan)
                _log.debug("%s, step %d: validation loss %.4f", name, state["step"], score)
                bar.set_postfix(validation=f"{score:.4f}")
                bar.update(int(done * checks) - state["checks"])
                state["checks"] = int(done * checks)
                state["worse"] = 0 if score < _WORSE * state["score"] else state["worse"] + 1
                if score < state["score"]:
                    state["score"] = score
                    state["best"] = copy.deepcopy(mean.state_dict())
                if path:
                    state["seconds"] = time.monotonic() - start
                    state["generator"] = generator.get_state()
                    with atomic(path) as scratch:
                        torch.save(state | {"parts": [p.state_dict() for p in parts]}, scratch)
        bar.update(checks - state["checks"])  # to stop early is also to finish
    if not math.isfinite(state["score"]):
        raise FloatingPointError(f"training the {name} gave no finite validation loss")
    network.hurried = state["step"] < plan.steps and state["worse"] < _PATIENCE
    message = "%s: %d of %d steps, validation loss %.4f"
    _log.info(message, name, state["step"], plan.steps, state["score"])
    network.load_state_dict(state["best"])
    network.eval().requires_grad_(False)
    return float(state["score"])


def tabulate(
    function: Callable[..., Tensor], data: Samples, batch: int, *tables: np.ndarray
) -> np.ndarray:
    """A state for each sample, from its context and its states in earlier `tables`."""
    states = data.scratch()
    for part in batches(np.append(data.training, data.validation), batch):
        more = (torch.from_numpy(table[part]).to(data.device) for table in tables)
        states[part] = function(data.batch(part)[0], *more).cpu().numpy()
    return states


def _optimisers(network: Network, plan: Training) -> list[torch.optim.Optimizer]:
    """Muon for the matrices of a backbone's hidden layers, and Adam for the rest."""
    fused = next(network.parameters()).device.type in ("cpu", "cuda")
    if not isinstance(network, Backbone):
        return [torch.optim.Adam(network.parameters(), _FEW_RATE, _FEW_BETAS, fused=fused)]
    inner: list[Tensor] = []
    outer: list[Tensor] = []
    for key, weight in network.named_parameters():
        hidden = weight.ndim > 1 and not {"enter", "leave", "embed", "film"} & set(key.split("."))
        (inner if hidden else outer).append(weight)
    return [
        Muon(inner, _RATE, _DECAY, plan.reduced),
        torch.optim.AdamW(outer, _RATE, _BETAS, weight_decay=_OUTER_DECAY, fused=fused),
    ]


@torch.enable_grad()
def _backward(
    network: Network, loss: Loss, data: Samples, plan: Training, generator: torch.Generator
) -> None:
    """Leave in `network` the clipped gradient of one random batch."""
    draw = torch.randint(len(data.training), (plan.batch,), generator=generator, device="cpu")
    with torch.autocast(data.device.type, torch.bfloat16, enabled=plan.reduced):
        value = loss(network, data.training[draw.numpy()], generator)
    value.backward()
    if not nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
        network.zero_grad()  # one wild batch must not spoil the weights


@torch.no_grad()
def validate(network: nn.Module, loss: Loss, data: Samples, plan: Training) -> float:
    """The loss on held-out samples, with the same draws at each call."""
    generator = torch.Generator().manual_seed(plan.seed)
    index = evenly(data.validation, _VALIDATED * plan.batch)
    parts = batches(index, plan.batch)
    return sum(float(loss(network, part, generator)) * len(part) for part in parts) / len(index)


class Muon(torch.optim.Optimizer):
    """Orthogonalised Nesterov momentum, scaled to the size of an AdamW step.

    Small networks learn faster by it. torch's own Muon takes no convolution kernels.
    """

    def __init__(
        self, weights: Iterable[Tensor], lr: float, weight_decay: float, reduced: bool
    ) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay})
        self.dtype = torch.bfloat16 if reduced else torch.float32

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                update = _orthogonalise(
                    weight.grad.lerp(momentum, _MOMENTUM).flatten(1).to(self.dtype)
                )
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                rate = _ADAM_SIZE * max(update.shape) ** 0.5 * group["lr"]
                weight.sub_(update.reshape(weight.shape), alpha=rate)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """The matrix with its singular values levelled, by five Newton-Schulz iterations."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    (a, b, c) = _NEWTON_SCHULZ
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if tall else x
