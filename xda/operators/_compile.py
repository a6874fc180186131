"""An operator as a function of tensors."""

import math
import traceback
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from scipy import sparse
from torch import Tensor

from xda import cf
from xda.bridge import Duck, Layout, NotDifferentiableError, SparseMap, to_tensor
from xda.operators._base import Chain, Operator, run_apply
from xda.operators._derived import Pointwise
from xda.operators._polar import PART
from xda.operators._stencil import Averaging, weighted_means
from xda.support import is_ours

_LIBRARIES = {"xarray", "numpy", "scipy", "pandas", "torch", "dask", "cf_xarray"}


@dataclass(frozen=True, eq=False)
class CompiledOperator:
    """An operator on vectors: `function` maps (member, state size) to (member, `layout.size`).

    NaN marks masked values on both sides. A linear operator also has its `matrix`, in which a
    masked output is an empty row, and may add an `offset`.
    """

    layout: Layout
    function: Callable[[Tensor], Tensor]
    matrix: sparse.csr_array | None = None
    offset: np.ndarray | None = None


def compile_operator(
    operator: Operator, layout: Layout, time: xr.DataArray | None, device: torch.device
) -> CompiledOperator:
    """`operator` for states laid out as `layout`, at `time`, which is a scalar coordinate."""
    if isinstance(operator, Chain):
        first = compile_operator(operator.first, layout, time, device)
        return _chained(first, compile_operator(operator.second, first.layout, time, device))
    now = {} if time is None else {time.name: time.variable}
    template = layout.template.assign_coords(now)
    expanded = operator._expanded(template)
    if expanded is not operator:
        return compile_operator(expanded, layout, time, device)

    weights = operator.averaging(template)
    if weights is None:
        traced = _traced(operator, layout, now)
        if isinstance(operator, Pointwise) and all(r.linear for r in operator.recipes.values()):
            return _probed(operator, layout, traced)
        return traced
    result = weighted_means(weights, template).drop_vars(list(now), errors="ignore")
    out = Layout(result, [name for name in layout.names if name in weights.stencils])
    linear = _linear(*_flatten(weights, layout, out), layout, out, device)
    turns = {k: cf.full_turn(k, template[k]) for k in out.names if weights.stencils[k].inputs}
    return _circular(linear, layout, turns, device) if any(turns.values()) else linear


def _chained(first: CompiledOperator, second: CompiledOperator) -> CompiledOperator:
    """`second` applied to the output of `first`. It is linear if both are."""

    def function(x: Tensor) -> Tensor:
        return second.function(first.function(x))

    if first.matrix is None or second.matrix is None:
        return CompiledOperator(second.layout, function)
    offset = second.offset
    if first.offset is not None:
        carried = second.matrix @ first.offset
        offset = carried if offset is None else offset + carried
    return CompiledOperator(second.layout, function, second.matrix @ first.matrix, offset)


def _circular(
    linear: CompiledOperator, layout: Layout, turns: dict[str, float], device: torch.device
) -> CompiledOperator:
    """The same means, but those of directions through their unit vectors."""
    per_unit = {name: 2 * np.pi / turn for name, turn in turns.items() if turn}
    # Radians per unit of each input and output, and 0 for those that are no directions.
    before = to_tensor(layout.broadcast(per_unit, 0), device)
    after = to_tensor(linear.layout.broadcast(per_unit, 0), device)

    def function(x: Tensor) -> Tensor:
        angles = x * before.to(x.dtype)
        scale = torch.where(after > 0, after, 1).to(x.dtype)
        mean = torch.atan2(linear.function(angles.sin()), linear.function(angles.cos()))
        return torch.where(after > 0, mean % (2 * np.pi) / scale, linear.function(x))

    return CompiledOperator(linear.layout, function)


def _probed(operator: Operator, layout: Layout, traced: CompiledOperator) -> CompiledOperator:
    """The matrix and offset of a pointwise affine operator, from one call for each variable."""
    out = traced.layout
    inputs = []
    for name in layout.names:  # each of a variable's parts is an input of its own
        index = layout.index(name).variable
        if PART in index.dims:
            inputs += [index[{PART: k}] for k in range(index.sizes[PART])]
        else:
            inputs.append(index)
    probes = np.where(layout.valid, 0.0, np.nan) + np.zeros((1 + len(inputs), 1))
    for k, places in enumerate(inputs, 1):
        probes[k, places.values.ravel()] += 1
    offset, *responses = out.pack(operator(layout.unpack(probes, ["member"])), ["member"], float)
    matrix = sparse.csr_array((out.size, layout.size))
    for places, response in zip(inputs, responses, strict=True):
        slope = np.nan_to_num(response - offset)
        users = [k for k, field in out.fields.items() if slope[field.span].any()]
        columns = out.broadcast(dict.fromkeys(users, places), 0).astype(int)
        rows = np.flatnonzero(slope)
        matrix += sparse.csr_array((slope[rows], (rows, columns[rows])), matrix.shape)
    return replace(traced, matrix=matrix, offset=np.nan_to_num(offset))


def _linear(
    weights: sparse.csr_array, least: np.ndarray, layout: Layout, out: Layout, device: torch.device
) -> CompiledOperator:
    """Weighted means that skip NaN, and are NaN without the share `least` of their weight."""
    limit = least * weights.sum(1)
    if masks := cf.sea_masks(layout.template):
        wet = layout.broadcast({k: v for k, v in masks.items() if k in layout.fields}, 1)
        weights = sparse.csr_array(weights @ sparse.diags_array(wet))

    @cache
    def on_device() -> tuple[Tensor, SparseMap, Tensor]:
        used = np.unique(weights.indices)
        columns = to_tensor(used, device, torch.int64)
        return columns, SparseMap(weights[:, used], device), to_tensor(limit, device)

    def function(x: Tensor) -> Tensor:
        columns, total, floor = on_device()
        x = x.index_select(1, columns)
        valid = ~x.isnan()
        weight = total(valid.to(x.dtype))
        enough = weight > floor
        means = total(torch.where(valid, x, 0)) / torch.where(enough, weight, 1)
        return torch.where(enough, means, torch.nan)

    matrix = weights.copy()
    matrix.data *= layout.valid[matrix.indices]
    weight = matrix.sum(1)
    matrix.data /= np.repeat(np.where(weight > limit, weight, np.inf), np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    return CompiledOperator(out, function, matrix)


def _flatten(
    weights: Averaging, source: Layout, target: Layout
) -> tuple[sparse.csr_array, np.ndarray]:
    """All stencils as one matrix between two layouts, and each row's least share."""
    rows = []
    columns = []
    values = []
    for name in target.names:
        stencil = weights.stencils[name]
        entries = stencil.matrix.tocoo()
        others = [d for d in source.fields[name].dims if d not in stencil.inputs]
        before = source.index(name).transpose(*others, *stencil.inputs).values
        after = target.index(name).transpose(*others, *stencil.outputs).values
        count = math.prod(before.shape[: len(others)])
        rows.append(after.reshape(count, -1)[:, entries.row].ravel())
        columns.append(before.reshape(count, -1)[:, entries.col].ravel())
        values.append(np.tile(entries.data, count))
    row, column, weight = map(np.concatenate, (rows, columns, values))
    if weights.mask is not None:
        kept = target.broadcast(dict.fromkeys(target.names, weights.mask), 0)[row] > 0
        row = row[kept]
        column = column[kept]
        weight = weight[kept]
    least = target.broadcast({name: weights.stencils[name].least for name in target.names}, 0)
    return sparse.csr_array((weight, (row, column)), (target.size, source.size)), least


def _traced(
    operator: Operator, layout: Layout, now: dict[Hashable, xr.Variable]
) -> CompiledOperator:
    """Runs `apply` on a Dataset that holds tensors, so that torch can differentiate it."""

    def run(values: np.ndarray | Duck) -> xr.Dataset:
        return run_apply(operator, layout.unpack(values, ["member"]).assign_coords(now))

    with np.errstate(all="ignore"):
        out = Layout.of(run(layout.pack(layout.template)[None]), what=f"the result of {operator!r}")

    def function(x: Tensor) -> Tensor:
        try:
            result = run(Duck(x))
        except Exception as error:  # the same function has just run on plain arrays
            raise NotDifferentiableError(_explain(operator, error)) from error
        parts = []
        for name, field in out.fields.items():
            values = result.variables[name].transpose("member", *field.dims).data
            if not isinstance(values, Duck):
                raise NotDifferentiableError(f"{name!r} of {operator!r} ignores the state")
            parts.append(values.finite().reshape(len(x), -1).to(x.dtype))
        return torch.cat(parts, 1)

    return CompiledOperator(out, function)


def _explain(operator: Operator, error: Exception) -> str:
    """Name the last line of the user's own code, and the library call that it made."""
    frames = traceback.extract_tb(error.__traceback__)
    users = [k for k, frame in enumerate(frames) if _is_users(frame.filename)]
    if not users:
        return f"cannot differentiate {operator!r}: {error}"
    line, *inner = frames[users[-1] :]
    call = f"`{inner[0].name}` in " if inner and not inner[0].name.startswith("_") else ""
    where = f"{call}`{line.line or line.name}` (line {line.lineno})"
    return f"cannot differentiate {operator!r} through {where}: {error}"


def _is_users(filename: str) -> bool:
    return not is_ours(filename) and not _LIBRARIES & set(Path(filename).parts)
