"""The training loop: a step count, a time budget, a validation score and checkpoints."""

import copy
import json
import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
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
_WORSE = 1.01  # times the best loss, which is more than noise
_VALIDATED = 16  # batches in a validation
# The optimisers' settings, by trial. The rate rises for some steps, holds, and falls to a floor.
_RATE = 4e-3
_WARM_UP = 30
_SLOPE = 1.4
_FLOOR = 0.02
_DECAY = 0.1  # of the weights that Muon trains
_OUTER_DECAY = 0.01  # of those that AdamW trains
_BETAS = (0.9, 0.98)
_FEW_RATE = 0.02  # for a layer of few weights, which has no decay
_FEW_BETAS = (0.9, 0.95)
_AVERAGING = 20  # the running mean of weights spans about the last twentieth of the steps
_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Keller Jordan's, for Muon
_ADAM_SIZE = 0.2  # the usual root mean square of an AdamW step, in learning rates
_BAR = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"

Loss = Callable[[nn.Module, np.ndarray, torch.Generator], Tensor]


class Split(Protocol):
    """The indices of the samples that train a network, and of those that are held out."""

    training: np.ndarray
    validation: np.ndarray
    device: torch.device


class Samples(Split, Protocol):
    """Normalised transitions, addressed by those indices."""

    past: np.ndarray  # for each index, those of its past frames
    rolled: list[int]  # axes along which the system is the same everywhere
    valid: np.ndarray  # False for the values of a state that are masked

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
    pace: float = 1.0  # a factor on the learning rate
    horizon: int = 1  # steps, for which a damping makes room for wider noise


@dataclass
class _Progress:
    """How far a training has come."""

    step: int = 0
    seconds: float = 0.0
    checks: int = 0  # validations that are done
    worse: int = 0  # those in a row that were worse than the best
    score: float = math.inf  # the best loss
    best: dict[str, Tensor] = field(default_factory=dict)  # the weights that gave it

    def record(self, score: float, network: nn.Module) -> None:
        """Take in the loss of one validation."""
        self.worse = 0 if score < _WORSE * self.score else self.worse + 1
        if score < self.score:
            self.score = score
            self.best = copy.deepcopy(network.state_dict())


@dataclass(frozen=True)
class _Checkpoint:
    """The file from which an interrupted training goes on, if there is a `path` for one."""

    path: Path | None
    parts: list[nn.Module | torch.optim.Optimizer]
    generator: torch.Generator

    def restore(self) -> _Progress:
        if self.path is None or not self.path.exists():
            return _Progress()
        state = torch.load(self.path, map_location="cpu", weights_only=True)
        self.generator.set_state(state["generator"])
        for part, saved in zip(self.parts, state["parts"], strict=True):
            part.load_state_dict(saved)
        return _Progress(**{entry.name: state[entry.name] for entry in fields(_Progress)})

    def save(self, progress: _Progress) -> None:
        if self.path is None:
            return
        parts = [part.state_dict() for part in self.parts]
        state = vars(progress) | {"generator": self.generator.get_state(), "parts": parts}
        with atomic(self.path) as scratch:
            torch.save(state, scratch)


def claim_checkpoint(folder: Path, wanted: dict[str, Any]) -> Path:
    """Make the checkpoint folder, or check that it belongs to the fit that is `wanted`."""
    record = folder / "fit.json"
    if record.exists():
        stored = json.loads(record.read_text())
        wanted = json.loads(json.dumps(wanted))
        # A part that the emulator lacks may be stored as None, 0 or False, or not at all.
        changed = ", ".join(key for key in wanted if _differs(key, wanted[key], stored))
        if changed:
            raise ValueError(f"the checkpoint {folder} is from a fit with other {changed}")
    else:
        folder.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(wanted))
    return folder


def _differs(key: str, value: object, stored: dict[str, object]) -> bool:
    return stored[key] != value if key in stored else bool(value)


def train(network: Network, loss: Loss, data: Split, plan: Training, name: str) -> float:
    """Minimise `loss`, and leave in `network` the running mean of weights that validates best.

    The result is its loss on the held-out samples.
    """
    generator = getattr(network, "generator", None) or torch.Generator().manual_seed(plan.seed)
    mean = copy.deepcopy(network).eval()
    optimisers = _optimisers(network, plan)
    path = plan.checkpoint / f"{name}.pt" if plan.checkpoint else None
    checkpoint = _Checkpoint(path, [network, mean, *optimisers], generator)
    progress = checkpoint.restore()

    start = time.monotonic() - progress.seconds
    network.train().requires_grad_(True)
    with progress_bar(plan.progress, name, plan.checks, progress.checks, bar_format=_BAR) as bar:
        while progress.checks < plan.checks and progress.worse < _PATIENCE:
            progress.step += 1
            # The clock has no say in the first half of the budget, so a run that fits repeats.
            late = 2 * (time.monotonic() - start) / plan.seconds - 1
            done = min(max(progress.step / plan.steps, late), 1.0)
            _backward(network, loss, data, plan, generator)
            share = min(progress.step / _WARM_UP, 1, _FLOOR + _SLOPE * (1 - done))
            _descend(optimisers, plan.pace * share)
            _average(mean, network, min(_AVERAGING / progress.step, 1))

            due = int(done * plan.checks)
            if due > progress.checks:
                score = validate(mean, loss, data, plan)
                _log.debug("%s, step %d: validation loss %.4f", name, progress.step, score)
                bar.set_postfix(validation=f"{score:.4f}")
                bar.update(due - progress.checks)
                progress.checks = due
                progress.record(score, mean)
                progress.seconds = time.monotonic() - start
                checkpoint.save(progress)
        bar.update(plan.checks - progress.checks)  # to stop early is also to finish
    if not math.isfinite(progress.score):
        raise FloatingPointError(f"training the {name} gave no finite validation loss")
    network.hurried = progress.step < plan.steps and progress.worse < _PATIENCE
    message = "%s: %d of %d steps, validation loss %.4f"
    _log.info(message, name, progress.step, plan.steps, progress.score)
    network.load_state_dict(progress.best)
    network.eval().requires_grad_(False)
    return progress.score


def _descend(optimisers: list[torch.optim.Optimizer], share: float) -> None:
    """Take one step, at that `share` of each optimiser's full rate."""
    for optimiser in optimisers:
        optimiser.param_groups[0]["lr"] = share * optimiser.defaults["lr"]
        optimiser.step()
        optimiser.zero_grad()


@torch.no_grad()
def _average(mean: nn.Module, network: nn.Module, share: float) -> None:
    """Move the running mean of weights by that `share` of the way to the network's."""
    for average, weight in zip(mean.parameters(), network.parameters(), strict=True):
        average.lerp_(weight, share)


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
        if weight.ndim > 1 and {"enter", "leave", "embed", "film"}.isdisjoint(key.split(".")):
            inner.append(weight)
        else:
            outer.append(weight)
    return [
        Muon(inner, _RATE, _DECAY, plan.reduced),
        torch.optim.AdamW(outer, _RATE, _BETAS, weight_decay=_OUTER_DECAY, fused=fused),
    ]


@torch.enable_grad()
def _backward(
    network: Network, loss: Loss, data: Split, plan: Training, generator: torch.Generator
) -> None:
    """Leave in `network` the clipped gradient of one random batch."""
    draw = torch.randint(len(data.training), (plan.batch,), generator=generator, device="cpu")
    with torch.autocast(data.device.type, torch.bfloat16, enabled=plan.reduced):
        value = loss(network, data.training[draw.numpy()], generator)
    value.backward()
    if not nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
        network.zero_grad()  # one wild batch must not spoil the weights


@torch.no_grad()
def validate(network: nn.Module, loss: Loss, data: Split, plan: Training) -> float:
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
                nesterov = weight.grad.lerp(momentum, _MOMENTUM)
                update = _orthogonalise(nesterov.flatten(1).to(self.dtype))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                rate = _ADAM_SIZE * max(update.shape) ** 0.5 * group["lr"]
                weight.sub_(update.reshape(weight.shape), alpha=rate)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """The matrix with its singular values levelled, by five Newton-Schulz iterations."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    a, b, c = _NEWTON_SCHULZ
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if tall else x
