"""An operator as a function of tensors."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy import sparse
from torch import Tensor

from xda.bridge import Duck, Layout, NotDifferentiableError, SparseMap, to_tensor
from xda.operators._base import Chain, Operator, run_apply
from xda.operators._stencil import Averaging, weighted_means
from xda.support import is_ours

_LIBRARIES = {"xarray", "numpy", "scipy", "pandas", "torch", "dask", "cf_xarray"}


@dataclass(frozen=True, eq=False)
class CompiledOperator:
    """An operator on vectors: `function` maps (member, state size) to (member, `layout.size`).

    NaN marks masked values on both sides. A linear operator also has its `matrix`, in which a
    masked output is an empty row.
    """

    layout: Layout
    function: Callable[[Tensor], Tensor]
    matrix: sparse.csr_array | None = None


def compile_operator(
    operator: Operator, layout: Layout, time: xr.DataArray | None, device: torch.device
) -> CompiledOperator:
    """`operator` for states laid out as `layout`, at `time`, which is a scalar coordinate."""
    if isinstance(operator, Chain):
        a = compile_operator(operator.first, layout, time, device)
        b = compile_operator(operator.second, a.layout, time, device)
        matrix = None if a.matrix is None or b.matrix is None else b.matrix @ a.matrix
        return CompiledOperator(b.layout, lambda x: b.function(a.function(x)), matrix)
    now = {} if time is None else {time.name: time.variable}
    template = layout.template.assign_coords(now)
    weights = operator.averaging(template)
    if weights is None:
        return _traced(operator, layout, now)
    result = weighted_means(weights, template).drop_vars(list(now), errors="ignore")
    out = Layout(result, [name for name in layout.names if name in weights.stencils])
    return _linear(*_flatten(weights, layout, out), layout, out, device)


def _linear(
    weights: sparse.csr_array, least: np.ndarray, layout: Layout, out: Layout, device: torch.device
) -> CompiledOperator:
    limit = least * weights.sum(1)

    @cache
    def on_device() -> tuple[SparseMap, Tensor]:
        return SparseMap(weights, device), to_tensor(limit, device)

    def function(x: Tensor) -> Tensor:
        (total, floor), valid = on_device(), ~x.isnan()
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
    rows, columns, values = [], [], []
    for name in target.names:
        stencil, entries = weights.stencils[name], weights.stencils[name].matrix.tocoo()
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
        row, column, weight = row[kept], column[kept], weight[kept]
    least = target.broadcast({name: weights.stencils[name].least for name in target.names}, 0)
    return sparse.csr_array((weight, (row, column)), (target.size, source.size)), least


def _traced(operator: Operator, layout: Layout, now: dict[Any, xr.Variable]) -> CompiledOperator:
    """Runs `apply` on a Dataset that holds tensors, so that torch can differentiate it."""

    def run(values: Any) -> xr.Dataset:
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
            parts.append(values.tensor.reshape(len(x), -1).to(x.dtype))
        return torch.cat(parts, 1)

    return CompiledOperator(out, function)


def _explain(operator: Operator, error: Exception) -> str:
    """Name the last line of the user's own code, and the library call that it made."""
    frames = traceback.extract_tb(error.__traceback__)
    files = [frame.filename for frame in frames]
    own = [k for k, f in enumerate(files) if not (is_ours(f) or _LIBRARIES & set(Path(f).parts))]
    where = ""
    if own:
        line, inner = frames[own[-1]], frames[own[-1] + 1 :]
        call = f"`{inner[0].name}` in " if inner and not inner[0].name.startswith("_") else ""
        where = f" through {call}`{line.line or line.name}` (line {line.lineno})"
    return f"cannot differentiate {operator!r}{where}: {error}"
