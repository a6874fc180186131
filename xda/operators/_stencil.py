"""Linear operators: each defines weighted means once, and they serve both xarray and torch."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy import sparse
from torch import Tensor

from xda.bridge._device import to_tensor
from xda.bridge._layout import Layout
from xda.bridge._sparse import SparseMap
from xda.operators._base import Compiled, Operator, with_time

HALF = 0.4999  # as `least`: an interpolation needs half of its weight, give or take rounding


@dataclass(frozen=True, eq=False)
class Stencil:
    """Weighted means over the dimensions `inputs`, which give way to those of `outputs`.

    `matrix` is (flat output, flat input). A mean skips masked cells, and is NaN unless the others
    hold more than the share `least` of its weight.
    """

    inputs: tuple[Hashable, ...]
    outputs: dict[Hashable, int]
    matrix: sparse.csr_array
    least: float = 0.0

    @staticmethod
    def identity() -> "Stencil":
        """The stencil that changes nothing."""
        return Stencil((), {}, sparse.csr_array(np.ones((1, 1))))

    def apply(self, variable: xr.Variable) -> xr.Variable:
        """The means of a variable, lazily if it is lazy."""
        if not self.inputs and not self.outputs:
            return variable
        dtype = np.result_type(variable.dtype, np.float32)
        out = xr.apply_ufunc(
            lambda values: self._means(values).astype(dtype),
            variable,
            input_core_dims=[self.inputs],
            output_core_dims=[list(self.outputs)],
            exclude_dims=set(self.inputs),
            dask="parallelized",
            output_dtypes=[dtype],
            dask_gufunc_kwargs={"output_sizes": self.outputs, "allow_rechunk": True},
        )
        out.attrs = {k: v for k, v in variable.attrs.items() if k != "coordinates"}
        return out.transpose(*(d for d in variable.dims if d in out.dims), ...)

    def _means(self, values: np.ndarray) -> np.ndarray:
        lead = values.shape[: values.ndim - len(self.inputs)]
        columns = values.reshape(math.prod(lead), self.matrix.shape[1]).T
        valid = ~np.isnan(columns)
        weight = self.matrix @ valid.astype(float)
        enough = weight > self.least * self.matrix.sum(1)[:, None]
        means = self.matrix @ np.where(valid, columns, 0) / np.where(enough, weight, np.nan)
        return means.T.reshape(*lead, *self.outputs.values())


@dataclass(frozen=True, eq=False)
class Plan:
    """A linear operator's definition for one Dataset."""

    stencils: dict[str, Stencil]  # one for each observed variable
    coords: dict[Hashable, Any]  # new coordinates
    seen: xr.Variable | None = None  # False where the output is not observed


class StencilOperator(Operator):
    """An operator that is defined by its `_plan`."""

    def _plan(self, ds: xr.Dataset) -> Plan:
        raise NotImplementedError

    def _apply(self, ds: xr.Dataset) -> xr.Dataset:
        return _carry_out(self._plan(ds), ds)

    def _compile(self, layout: Layout, time: Any, device: torch.device) -> Compiled:
        template = with_time(layout.template, time)
        plan = self._plan(template)
        result = _carry_out(plan, template)
        result = result if time is None else result.drop_vars(time.name, errors="ignore")
        out = Layout(result, [name for name in layout.names if name in plan.stencils])
        weights, least = _flatten(plan, layout, out)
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
        return Compiled(out, function, matrix)


def _carry_out(plan: Plan, ds: xr.Dataset) -> xr.Dataset:
    variables = {name: stencil.apply(ds.variables[name]) for name, stencil in plan.stencils.items()}
    if plan.seen is not None:
        for name, variable in variables.items():
            variables[name] = variable.where(plan.seen).transpose(*variable.dims, ...)
            variables[name].attrs = dict(variable.attrs)
    gone = {dim for stencil in plan.stencils.values() for dim in stencil.inputs}
    kept = {dim for variable in variables.values() for dim in variable.dims} - gone
    coords = {k: v for k, v in ds.coords.variables.items() if set(v.dims) <= kept}
    labels = [k for k in ds.data_vars if k == "Times" or "grid_mapping_name" in ds[k].attrs]
    data = variables | {k: ds.variables[k] for k in labels}
    return xr.Dataset(data, coords | plan.coords, ds.attrs)


def _flatten(plan: Plan, source: Layout, target: Layout) -> tuple[sparse.csr_array, np.ndarray]:
    """All stencils as one matrix between two layouts, and each row's least share."""
    rows, columns, weights = [], [], []
    for name in target.names:
        stencil, entries = plan.stencils[name], plan.stencils[name].matrix.tocoo()
        others = [d for d in source.fields[name].dims if d not in stencil.inputs]
        before = source.index(name).transpose(*others, *stencil.inputs).values
        after = target.index(name).transpose(*others, *stencil.outputs).values
        count = math.prod(before.shape[: len(others)])
        rows.append(after.reshape(count, -1)[:, entries.row].ravel())
        columns.append(before.reshape(count, -1)[:, entries.col].ravel())
        weights.append(np.tile(entries.data, count))
    row, column, weight = map(np.concatenate, (rows, columns, weights))
    if plan.seen is not None:
        seen = target.spread_out(dict.fromkeys(target.names, plan.seen), 0)[row] > 0
        row, column, weight = row[seen], column[seen], weight[seen]
    least = target.spread_out({name: plan.stencils[name].least for name in target.names}, 0)
    return sparse.csr_array((weight, (row, column)), (target.size, source.size)), least
