"""What `fit_prior` learns, and how a file holds that."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xda import cf
from xda.bridge import Layout
from xda.diffusion import new_covariance
from xda.emulators.priors._field import GaussianField
from xda.emulators.priors._network import TileNetwork
from xda.emulators.priors._scores import Scores
from xda.emulators.priors._stationary import Kernels
from xda.files import decode_dataset, encode_dataset, read_file, write_file

_MODULES = {"scores": Scores, "given_scores": Scores, "network": TileNetwork}


@dataclass(frozen=True, eq=False)
class PriorParts:
    """The content of a prior's file.

    Attributes:
        layout: that of the archive, with its mean as the template.
        given: the names of the given variables. `constant` and `period` are as for a `Prior`.
        origin: what it was fitted on, in words.
        shares: see `Covariance`.
        step: if the given variables are the states before, the length of a step.
    """

    layout: Layout
    given: tuple[str, ...]
    constant: tuple[str, ...]
    period: float | None
    origin: str
    field: GaussianField
    scores: Scores
    given_scores: Scores | None
    network: TileNetwork | None = None
    shares: Tensor | None = None
    step: cf.TimeStep | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        """All its numbers, by the names that they have in a file."""
        field = self.field
        tensors = {"centre": field.centre, "scale": field.scale, "slopes": field.slopes}
        if self.shares is not None:
            tensors["shares"] = self.shares
        for prefix, part in (vars(self) | {"covariance": field.spread}).items():
            if isinstance(part, nn.Module):
                tensors |= part.state_dict(prefix=f"{prefix}/")
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        return arrays | (vars(field.spread) if isinstance(field.spread, Kernels) else {})

    def write(self, path: str | os.PathLike[str], half: bool, overwrite: bool) -> None:
        """See `Model.save`."""
        template, arrays = encode_dataset(self.layout.template)
        spread = self.field.spread
        description = {
            "template": template,
            "variables": self.layout.names,
            "given": self.given,
            "constant": self.constant,
            "period": self.period,
            "origin": self.origin,
            "step": self.step and asdict(self.step),
            "covariance": None if isinstance(spread, Kernels) else spread.settings(),
        }
        for name in _MODULES:
            module = getattr(self, name)
            description[name] = None if module is None else module.settings()
        for name, values in self.arrays().items():
            rounded = half and name.startswith("network/backbone")
            arrays[f"prior/{name}"] = values.astype(np.float16) if rounded else values
        write_file(path, description, arrays, "prior", overwrite=overwrite)


def read_prior(path: Path) -> PriorParts:
    """The content of a prior's file."""
    description, arrays = read_file(path, "prior")
    try:
        return _parts(description, arrays)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the prior file {path} is damaged: {error!r:.200}") from None


def _parts(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> PriorParts:
    def under(prefix: str) -> dict[str, Tensor]:
        names = [name for name in arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): torch.from_numpy(arrays[name]) for name in names}

    layout = Layout(decode_dataset(description["template"], arrays), description["variables"])
    tensors = under("prior/")
    modules: dict[str, Any] = dict.fromkeys(_MODULES)
    for name, kind in _MODULES.items():
        if description[name] is not None:
            modules[name] = kind(**description[name]).eval().requires_grad_(False)
            modules[name].load_state_dict(under(f"prior/{name}/"))
    if description["covariance"] is None:
        spread = Kernels(*(tensors[name].numpy() for name in ("lengths", "weights", "rotation")))
        field = GaussianField(tensors["centre"], tensors["scale"], tensors["slopes"], spread)
    else:
        covariance = new_covariance(layout.shape, **description["covariance"])
        covariance.load_state_dict(under("prior/covariance/"))
        field = GaussianField(tensors["centre"], tensors["scale"], tensors["slopes"], covariance)
    return PriorParts(
        layout,
        tuple(description["given"]),
        tuple(description["constant"]),
        description["period"],
        description["origin"],
        field,
        shares=tensors.get("shares"),
        step=description["step"] and cf.TimeStep(**description["step"]),
        **modules,
    )
