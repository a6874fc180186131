"""GenCast's network: a grid-to-mesh encoder, a mesh transformer and a mesh-to-grid decoder."""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention as attend
from torch.utils.checkpoint import checkpoint

from xda.bridge import to_tensor
from xda.models.gencast._checkpoint import Checkpoint
from xda.models.gencast._geometry import Geometry

_UP, _DOWN = "grid2mesh_gnn/~_networks_builder/", "mesh2grid_gnn/~_networks_builder/"
_TRANSFORMER, _FOURIER = "mesh_transformer/~/transformer/", "fourier_features_mlp/~/mlp/~/"
_UP_EDGES, _DOWN_EDGES = f"{_UP}encoder_edges_grid2mesh", f"{_DOWN}encoder_edges_mesh2grid"
_FIRST_LAYER = f"{_UP}encoder_nodes_grid_nodes_mlp/~/linear_0"


def check_weights(stored: Checkpoint, inputs: int, outputs: int) -> None:
    """Raise unless the first and last layers have the channels of the task."""
    decoder = f"{_DOWN}decoder_nodes"
    last = sorted(k for k in stored.weights if k.startswith(decoder) and k.endswith(":w"))
    if not last or f"{_FIRST_LAYER}:w" not in stored.weights:
        raise ValueError("the checkpoint does not hold the weights of GenCast")
    found = (len(stored.weights[f"{_FIRST_LAYER}:w"]) - 3, stored.weights[last[-1]].shape[1])
    if found != (inputs, outputs):
        raise ValueError(
            f"the checkpoint's network maps {found[0]} channels to {found[1]}, "
            f"but its task and the statistics give {inputs} and {outputs}"
        )


class Network:
    """F(x, σ) on one grid and device: (member, point, input) to (member, point, output).

    The first layer of an edge block is split by its inputs, so that nodes are projected once rather
    than once for each edge. What depends on the geometry alone is computed once.
    """

    def __init__(
        self,
        stored: Checkpoint,
        geometry: Geometry,
        device: torch.device,
        checkpointing: bool,
        reduced: bool,
    ) -> None:
        self.stored, self.checkpointing, self.reduced = stored, checkpointing, reduced
        self.weights = {
            k: torch.from_numpy(v).to(device, torch.float32) for k, v in stored.weights.items()
        }
        self.at = {f.name: to_tensor(getattr(geometry, f.name), device) for f in fields(geometry)}
        self.layers = sum(key.endswith("/mha_proj_q:w") for key in self.weights)
        self.mask = torch.where(self.at.pop("allowed"), 0.0, -math.inf)[:, None]
        count = len(geometry.mesh_features)
        self.degrees = torch.bincount(self.at["up_receivers"], minlength=count)[:, None].float()
        padded = F.pad(self.at["mesh_features"], (len(self._weight(_FIRST_LAYER)) - 3, 0))
        with torch.inference_mode(False), torch.no_grad():
            self.mesh = self._block(f"{_UP}encoder_nodes_mesh_nodes", padded)
            self.up = self._block(_UP_EDGES, self.at["up_features"])
            self.down = self._block(_DOWN_EDGES, self.at["down_features"])

    def __call__(self, x: Tensor, sigma: Tensor) -> Tensor:
        if bool((sigma == sigma[0]).all()):
            sigma = sigma[:1]  # the members then share the work on edges
        code = self._encode_noise(sigma)
        with torch.autocast(x.device.type, torch.bfloat16, enabled=self.reduced):
            grid, nodes = self._stage(self._encoder, x, code)
            for layer in range(self.layers):
                nodes = self._stage(partial(self._transformer, layer), nodes, code)
            nodes = self._scaled(f"{_TRANSFORMER}transformer_final", _normalise(nodes), code)
            return self._stage(self._decoder, grid, nodes, code).float()

    def _stage(self, function: Callable[..., object], *inputs: Tensor) -> Tensor:
        if self.checkpointing and torch.is_grad_enabled():
            return checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=False)
        return function(*inputs)  # type: ignore[return-value]

    def _encode_noise(self, sigma: Tensor) -> Tensor:
        level = sigma.double().log() if self.stored.log_first else sigma.double()
        name = f"{_FOURIER}linear_0"
        turns = torch.arange(1, len(self._weight(name)) // 2 + 1, device=sigma.device)
        angles = level[:, None] * turns * (2 * math.pi / self.stored.period)
        first = self._linear(name, torch.cat([angles.cos(), angles.sin()], 1).float())
        return self._later_layers(_FOURIER, first, _gelu)[:, None]

    def _encoder(self, x: Tensor, code: Tensor) -> tuple[Tensor, Tensor]:
        x = torch.cat([x, self.at["grid_features"].expand(len(x), -1, -1)], -1)
        grid = self._conditioned(f"{_UP}encoder_nodes_grid_nodes", x, code)
        nodes = self._scaled(f"{_UP}encoder_nodes_mesh_nodes", self.mesh, code)
        name = f"{_UP}processor_edges_0_grid2mesh"
        edges, senders, receivers = self._edge_inputs(name, _UP_EDGES, self.up, code)
        edges += (nodes @ receivers).index_select(1, self.at["up_receivers"])
        first = (grid @ senders).index_select(1, self.at["up_senders"]).add_(edges)
        messages = _normalise(self._later_layers(f"{name}_mlp/~/", first, F.silu)).float()
        total = messages.new_zeros(len(x), *self.mesh.shape)
        total = total.index_add(1, self.at["up_receivers"], messages)
        total = self._scaled(name, total, code, self.degrees) / self.stored.divisor
        nodes = nodes.expand_as(total)
        both = torch.cat([nodes, total], -1)
        nodes = nodes + self._conditioned(f"{_UP}processor_nodes_0_mesh_nodes", both, code)
        return grid + self._conditioned(f"{_UP}processor_nodes_0_grid_nodes", grid, code), nodes

    def _transformer(self, layer: int, x: Tensor, code: Tensor) -> Tensor:
        block = f"{_TRANSFORMER}block_{layer:02}/"
        norm = f"{block}block_{layer:02}"
        h = self._scaled(norm, _normalise(x), code)
        heads = []
        for part, which in (("q", "queries"), ("k", "keys"), ("v", "keys")):
            index = self.at[which]
            gathered = self._linear(f"{block}mha_proj_{part}", h).index_select(1, index.flatten())
            heads.append(gathered.view(len(x), *index.shape, self.stored.heads, -1).transpose(2, 3))
        # One member at a time, so that the mask is never copied.
        each = (attend(q, k, v, self.mask) for q, k, v in zip(*heads, strict=True))
        mixed = torch.stack([member.transpose(1, 2) for member in each]).flatten(3).flatten(1, 2)
        x = x + self._linear(f"{block}mha_final", mixed.index_select(1, self.at["slots"]))
        h = self._scaled(norm, _normalise(x), code, suffix="_1")
        return x + self._linear(f"{block}ffw_down", _gelu(self._linear(f"{block}ffw_up", h)))

    def _decoder(self, grid: Tensor, nodes: Tensor, code: Tensor) -> Tensor:
        name = f"{_DOWN}processor_edges_0_mesh2grid"
        edges, senders, receivers = self._edge_inputs(name, _DOWN_EDGES, self.down, code)
        first = (nodes @ senders).index_select(1, self.at["down_senders"]).add_(edges)
        first = first.unflatten(1, (-1, 3)) + (grid @ receivers)[:, :, None]
        total = _normalise(self._later_layers(f"{name}_mlp/~/", first, F.silu)).sum(2)
        both = torch.cat([grid, self._scaled(name, total, code, 3.0)], -1)
        grid = grid + self._conditioned(f"{_DOWN}processor_nodes_0_grid_nodes", both, code)
        return self._mlp(f"{_DOWN}decoder_nodes_grid_nodes", grid)

    def _edge_inputs(
        self, name: str, encoder: str, edges: Tensor, code: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The edges' part of a block's first layer, and the weights for senders and receivers."""
        own, senders, receivers = self._weight(f"{name}_mlp/~/linear_0").chunk(3)
        gain, shift = self._linear(f"{encoder}_norm_conditioning/linear", code).chunk(2, -1)
        bias = shift @ own + self.weights[f"{name}_mlp/~/linear_0:b"]
        first = torch.baddbmm(bias, edges.expand(len(code), -1, -1), (1 + gain).mT * own)
        return first, senders, receivers

    def _weight(self, name: str) -> Tensor:
        if f"{name}:w" not in self.weights:
            raise ValueError(f"the checkpoint lacks the weights params:{name}:w")
        return self.weights[f"{name}:w"]

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return F.linear(x, self._weight(name).T, self.weights.get(f"{name}:b"))

    def _later_layers(
        self, prefix: str, x: Tensor, activation: Callable[[Tensor], Tensor]
    ) -> Tensor:
        layer = 1
        while f"{prefix}linear_{layer}:w" in self.weights:
            x, layer = self._linear(f"{prefix}linear_{layer}", activation(x)), layer + 1
        return x

    def _mlp(self, name: str, x: Tensor) -> Tensor:
        prefix = f"{name}_mlp/~/"
        return self._later_layers(prefix, self._linear(f"{prefix}linear_0", x), F.silu)

    def _block(self, name: str, x: Tensor) -> Tensor:
        return _normalise(self._mlp(name, x))

    def _conditioned(self, name: str, x: Tensor, code: Tensor) -> Tensor:
        return self._scaled(name, self._block(name, x), code)

    def _scaled(
        self, name: str, x: Tensor, code: Tensor, count: Tensor | float = 1.0, suffix: str = ""
    ) -> Tensor:
        """The noise level's gain and shift, on a sum of `count` normalised values."""
        gain, shift = self._linear(f"{name}_norm_conditioning{suffix}/linear", code).chunk(2, -1)
        return torch.addcmul(count * shift, x, 1 + gain)


def _normalise(x: Tensor) -> Tensor:
    return F.layer_norm(x, x.shape[-1:])


def _gelu(x: Tensor) -> Tensor:
    return F.gelu(x, approximate="tanh")
