"""GenCast's network: a grid-to-mesh encoder, a mesh transformer and a mesh-to-grid decoder."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.nn.functional import scaled_dot_product_attention as attend
from torch.utils.checkpoint import checkpoint

from xda.bridge import precision, to_tensor
from xda.models.gencast._checkpoint import Checkpoint
from xda.models.gencast._geometry import Geometry
from xda.models.gencast._pointwise import by_points, run_length

_UP = "grid2mesh_gnn/~_networks_builder/"
_DOWN = "mesh2grid_gnn/~_networks_builder/"
_TRANSFORMER = "mesh_transformer/~/transformer/"
_FOURIER = "fourier_features_mlp/~/mlp/~/"
_UP_EDGES = f"{_UP}encoder_edges_grid2mesh"
_DOWN_EDGES = f"{_DOWN}encoder_edges_mesh2grid"
_FIRST_LAYER = f"{_UP}encoder_nodes_grid_nodes_mlp/~/linear_0"
_UP_MESSAGES = f"{_UP}processor_edges_0_grid2mesh"
_DOWN_MESSAGES = f"{_DOWN}processor_edges_0_mesh2grid"
_SAMPLE = 8192  # edges that show the directions of their embedding
_NEGLIGIBLE = 2e-6  # the size of a direction that is dropped, where values are about 1
_MOST_LOST = 2e-5  # the largest error that dropping those may cause


class Edges(NamedTuple):
    """Their embedding, which is amounts (edge, direction) times the transposed basis."""

    amounts: Tensor
    basis: Tensor


def working_memory(stored: Checkpoint, points: int, channels: int, saving: bool) -> float:
    """Bytes for one member's call, if it is `saving` activations for a backward pass or not."""
    shapes = {key.rpartition("/")[2]: w.shape for key, w in stored.weights.items()}
    width, hidden = shapes["ffw_up:w"]
    nodes = 10 * 4**stored.splits + 2
    layers = sum(key.endswith("/mha_proj_q:w") for key in stored.weights) if saving else 1
    on_grid = points * (12 * channels + (8 if saving else 2) * width)
    return 4.0 * (on_grid + layers * nodes * (8 * width + hidden))


def check_weights(stored: Checkpoint, inputs: int, outputs: int) -> None:
    """Raise unless the first and last layers have the channels of the task."""
    decoder = f"{_DOWN}decoder_nodes"
    last = sorted(k for k in stored.weights if k.startswith(decoder) and k.endswith(":w"))
    if not last or f"{_FIRST_LAYER}:w" not in stored.weights:
        raise ValueError("the checkpoint does not hold the weights of GenCast")
    channels = (len(stored.weights[f"{_FIRST_LAYER}:w"]) - 3, stored.weights[last[-1]].shape[1])
    if channels != (inputs, outputs):
        raise ValueError(
            f"the checkpoint's network maps {channels[0]} channels to {channels[1]}, "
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
        self.stored = stored
        self.checkpointing = checkpointing
        self.reduced = reduced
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
            self.up = self._embedded(_UP_EDGES, self.at.pop("up_features"))
            self.down = self._embedded(_DOWN_EDGES, self.at.pop("down_features"))
        points = np.arange(len(geometry.grid_features) + 1)
        self.first_edges = np.searchsorted(geometry.up_senders, points)  # of each grid point

    def __call__(self, x: Tensor, sigma: Tensor) -> Tensor:
        if len(sigma) > 1 and x.device.type == "cpu" and bool((sigma == sigma[0]).all()):
            sigma = sigma[:1]  # the members then share the work on edges
        code = self._encode_noise(sigma)
        with precision(self.reduced, x):
            grid, nodes = self._encoder(x, code)
            for layer in range(self.layers):
                nodes = self._stage(partial(self._transformer, layer), nodes, code)
            nodes = self._scaled(f"{_TRANSFORMER}transformer_final", _normalise(nodes), code)
            sent = nodes @ self._edge_weights(_DOWN_MESSAGES)[1]
            edges = self._edge_layer(_DOWN_MESSAGES, _DOWN_EDGES, self.down, code)
        return by_points(self._decoder, not self.checkpointing, grid, sent, code, *edges)

    def _embedded(self, name: str, features: Tensor) -> Edges:
        """An edge has four features, so its embedding takes few directions to within rounding."""
        some = self._block(name, features[:: len(features) // _SAMPLE + 1]).double()
        values, vectors = torch.linalg.eigh(some.T @ some / len(some))
        basis = vectors[:, values > _NEGLIGIBLE**2].float()
        parts = []
        worst = []
        for run in features.split(_SAMPLE):
            whole = self._block(name, run)
            parts.append(whole @ basis)
            worst.append((whole - parts[-1] @ basis.T).abs().max())
        if torch.stack(worst).max() < _MOST_LOST:
            return Edges(torch.cat(parts), basis)
        return Edges(self._block(name, features), torch.eye(len(basis), device=basis.device))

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
        nodes = self._scaled(f"{_UP}encoder_nodes_mesh_nodes", self.mesh, code)
        received = nodes @ self._edge_weights(_UP_MESSAGES)[2]
        edges = self._edge_layer(_UP_MESSAGES, _UP_EDGES, self.up, code)
        length = run_length(x, self.mesh.shape[1])
        grid = []
        total = x.new_zeros(len(x), *self.mesh.shape)
        for k, run in enumerate(x.split(length, 1)):
            embedded, sums = self._stage(
                partial(self._messages, k * length), run, code, received, *edges
            )
            grid.append(embedded)
            total = total + sums
        total = self._scaled(_UP_MESSAGES, total, code, self.degrees) / self.stored.divisor
        nodes = nodes.expand_as(total)
        both = torch.cat([nodes, total], -1)
        nodes = nodes + self._conditioned(f"{_UP}processor_nodes_0_mesh_nodes", both, code)
        return torch.cat(grid, 1), nodes

    def _messages(
        self, start: int, x: Tensor, code: Tensor, received: Tensor, bias: Tensor, matrix: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The embedding of some grid points from `start` on, and what they send to each node."""
        stop = start + x.shape[1]
        x = torch.cat([x, self.at["grid_features"][start:stop].expand(len(x), -1, -1)], -1)
        grid = self._conditioned(f"{_UP}encoder_nodes_grid_nodes", x, code)
        sent = slice(*self.first_edges[[start, stop]])
        senders = self.at["up_senders"][sent] - start
        receivers = self.at["up_receivers"][sent]
        edges = torch.baddbmm(bias, self.up.amounts[sent].expand(len(bias), -1, -1), matrix)
        edges += received.index_select(1, receivers)
        first = (grid @ self._edge_weights(_UP_MESSAGES)[1]).index_select(1, senders).add_(edges)
        messages = _normalise(self._later_layers(f"{_UP_MESSAGES}_mlp/~/", first, F.silu)).float()
        index = receivers[:, None].expand_as(messages)  # index_add would save the messages
        return grid, messages.new_zeros(len(x), *self.mesh.shape).scatter_add_(1, index, messages)

    def _transformer(self, layer: int, x: Tensor, code: Tensor) -> Tensor:
        block = f"{_TRANSFORMER}block_{layer:02}/"
        norm = f"{block}block_{layer:02}"
        h = self._scaled(norm, _normalise(x), code)
        parts = (self._linear(f"{block}mha_proj_{part}", h) for part in "qkv")
        # One member at a time, so that the mask is never copied.
        mixed = torch.stack([self._attention(*member) for member in zip(*parts, strict=True)])
        x = x + self._linear(f"{block}mha_final", mixed)
        h = self._scaled(norm, _normalise(x), code, suffix="_1")
        return x + self._linear(f"{block}ffw_down", _gelu(self._linear(f"{block}ffw_up", h)))

    def _attention(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """Of one member's (node, width). A backward pass gathers the blocks' keys afresh."""

        def blocks(x: Tensor, which: str = "keys") -> Tensor:
            index = self.at[which]
            gathered = x.index_select(0, index.flatten())
            return gathered.view(*index.shape, self.stored.heads, -1).transpose(1, 2)

        keys = blocks(k)
        values = blocks(v)
        sources = {id(keys): k.detach(), id(values): v.detach()}
        saving = saved_tensors_hooks(
            lambda x: (sources.get(id(x), x.detach()), id(x) in sources),
            lambda saved: blocks(saved[0]) if saved[1] else saved[0],
        )
        with nullcontext() if self.checkpointing else saving:
            mixed = attend(blocks(q, "queries"), keys, values, self.mask)
        return mixed.transpose(1, 2).reshape(-1, q.shape[1]).index_select(0, self.at["slots"])

    def _decoder(
        self, points: Tensor, grid: Tensor, sent: Tensor, code: Tensor, bias: Tensor, matrix: Tensor
    ) -> Tensor:
        """The output at some points, each of which hears from three nodes."""
        name = _DOWN_MESSAGES
        amounts = self.down.amounts.unflatten(0, (-1, 3))[points].flatten(0, 1)
        senders = self.at["down_senders"].view(-1, 3)[points].flatten()
        with precision(self.reduced, grid):
            grid = grid + self._conditioned(f"{_UP}processor_nodes_0_grid_nodes", grid, code)
            edges = torch.baddbmm(bias, amounts.expand(len(bias), -1, -1), matrix)
            first = sent.index_select(1, senders).add_(edges).unflatten(1, (-1, 3))
            first = first + (grid @ self._edge_weights(name)[2])[:, :, None]
            total = _normalise(self._later_layers(f"{name}_mlp/~/", first, F.silu)).sum(2)
            both = torch.cat([grid, self._scaled(name, total, code, 3.0)], -1)
            grid = grid + self._conditioned(f"{_DOWN}processor_nodes_0_grid_nodes", both, code)
            return self._mlp(f"{_DOWN}decoder_nodes_grid_nodes", grid).float()

    def _edge_weights(self, name: str) -> tuple[Tensor, ...]:
        """Of a block's first layer: those for the edges, their senders and their receivers."""
        return self._weight(f"{name}_mlp/~/linear_0").chunk(3)

    def _edge_layer(
        self, name: str, encoder: str, edges: Edges, code: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The bias and the matrix that turn the edges' amounts into their part of that layer."""
        weights = self._edge_weights(name)[0]
        gain, shift = self._linear(f"{encoder}_norm_conditioning/linear", code).chunk(2, -1)
        bias = shift @ weights + self.weights[f"{name}_mlp/~/linear_0:b"]
        return bias, (edges.basis.T * (1 + gain)) @ weights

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
            x = self._linear(f"{prefix}linear_{layer}", activation(x))
            layer += 1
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
