"""What every observation operator shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy import sparse
from torch import Tensor

from xda._checks import choose_seed, listing
from xda._warnings import ObservationWarning, warn
from xda.bridge._layout import Layout
from xda.cf._axes import as_dataset, value_names
from xda.cf._time import time_dim
from xda.cf._units import compatible, conversion, units_of
from xda.observations._observations import Observations


@dataclass(frozen=True, eq=False)
class Compiled:
    """An operator on vectors: `function` maps (member, state size) to (member, `layout.size`).

    NaN marks masked values on both sides. A linear operator also has its `matrix`, in which a
    masked output is an empty row.
    """

    layout: Layout
    function: Callable[[Tensor], Tensor]
    matrix: sparse.csr_array | None = None


class Operator:
    """Base class of observation operators.

    `op(ds)` returns a labelled Dataset and keeps `member` and `time`; `a >> b` applies `a`, then
    `b`.
    """

    _timed = False  # whether the operator may change with time

    def __call__(self, ds: xr.Dataset | xr.DataArray) -> xr.Dataset:
        """What would be observed of `ds`, without error."""
        return self._apply(as_dataset(ds, "an operator's input"))

    def __rshift__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            raise TypeError(">> joins two operators: wrap a function in Transform")
        return Chain(self, other)

    def observe(self, truth: xr.Dataset, error: Any, seed: int | None = None) -> Observations:
        """Synthetic observations for a twin experiment: op(truth) + error · ε.

        `error` is as for `xda.Observations`. Static variables of `truth` are not observed.
        """
        truth = as_dataset(truth, "the truth")
        values, time = self(truth), time_dim(truth)
        if time is not None:
            values = values.drop_vars(
                [k for k in value_names(values) if time not in values[k].dims]
            )
        obs = Observations(values, self, error=error)
        if obs.error is None:
            raise ValueError("observe needs an error")
        if not any(obs.values[name].count() for name in obs.variables):
            hint = "does it lie outside the grid, or are longitude and latitude swapped?"
            warn(f"{self!r} observes nothing of the truth: {hint}", ObservationWarning)
        generator = np.random.default_rng([choose_seed(seed), 0x0B5])
        for name, size in obs.error.items():
            check_declared(obs.values[name], obs.values[name], size, truth)
            exact = obs.values[name].variable
            noise = xr.Variable(exact.dims, generator.standard_normal(exact.shape)) * size.variable
            noisy = (exact.values + noise.values).astype(np.result_type(exact.dtype, np.float32))
            obs.values[name] = xr.Variable(exact.dims, noisy, exact.attrs)
        obs._source = {d: truth[d] for d in truth.dims if d in truth.coords}
        return obs

    def _repr(self, /, *parts: str, **settings: Any) -> str:
        """A call of this class, with `parts` as they are and the settings that are not None."""
        given = (f"{name}={value!r}" for name, value in settings.items() if value is not None)
        return f"{type(self).__name__}({', '.join([*parts, *given])})"

    def _apply(self, ds: xr.Dataset) -> xr.Dataset:
        raise NotImplementedError

    def _compile(self, layout: Layout, time: Any, device: torch.device) -> Compiled:
        """The operator for states laid out as `layout`, at `time` (a scalar coordinate or None)."""
        raise NotImplementedError


class Chain(Operator):
    """One operator after another."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self.first, self.second = first, second
        self._timed = first._timed or second._timed

    def __repr__(self) -> str:
        return f"{self.first!r} >> {self.second!r}"

    def _apply(self, ds: xr.Dataset) -> xr.Dataset:
        return self.second(self.first(ds))

    def _compile(self, layout: Layout, time: Any, device: torch.device) -> Compiled:
        a = self.first._compile(layout, time, device)
        b = self.second._compile(a.layout, time, device)
        matrix = None if a.matrix is None or b.matrix is None else b.matrix @ a.matrix
        return Compiled(b.layout, lambda x: b.function(a.function(x)), matrix)


def check_declared(
    output: xr.DataArray, values: xr.DataArray, error: Any, state: xr.Dataset
) -> None:
    """Raise if an output has no units, and might be in the state's or in the reports' own."""
    given = units_of(values) or (units_of(error) if isinstance(error, xr.DataArray) else None)
    alike = [u for u in map(units_of, state.data_vars.values()) if compatible(given, u)]
    if alike and not units_of(output) and all(conversion(given, u, "") != (1, 0) for u in alike):
        raise ValueError(
            f"cannot tell whether the operator gives {output.name!r} in {alike[0]} or in {given}: "
            "say which, with Transform(fn, units=...)"
        )


def with_time(template: xr.Dataset, time: xr.DataArray | None) -> xr.Dataset:
    """A state with its scalar time coordinate."""
    return template if time is None else template.assign_coords({time.name: time.variable})


def chosen_variables(ds: xr.Dataset, variables: list[str] | None) -> list[str]:
    """The variables asked for, which must exist; by default all that hold values."""
    if variables is None:
        return value_names(ds)
    missing = [name for name in variables if name not in ds.data_vars]
    if missing:
        raise ValueError(
            f"cannot observe {listing(missing)}: the state has {listing(ds.data_vars)}"
        )
    return variables
