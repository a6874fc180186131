"""An operator on tensors against the same on a Dataset."""

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.operators import Operator, compile_operator
from xda.testing._compare import require_same

_NUDGE = 1e-6  # of a variable's size: central differences are then good to about nine digits


def check_operator(
    operator: Operator, ds: xr.Dataset, *, tolerance: float = 1e-4, seed: int = 0
) -> None:
    """Raise AssertionError unless filters see the same operator as `operator(ds)` is.

    Its values on tensors must be those on the Dataset, each member's and time's its own, and
    its gradient must match central differences along a random direction.

    Args:
        operator: the operator.
        ds: a state or an ensemble, at whose last time the operator is smooth.
        tolerance: the largest error, as a share of each variable's largest value or change.
        seed: of the direction.

    Example:
        >>> ds = xr.Dataset({"u": ("x", [3.0, 1.0]), "v": ("x", [4.0, 2.0])})
        >>> xda.testing.check_operator(xda.operators.Transform(lambda ds: ds**2), ds)
    """
    ds = cf.as_dataset(ds, "the state")
    cpu = torch.device("cpu")
    layout = Layout.of(ds)
    time = cf.find_time(ds)
    now = None if time is None else xr.DataArray(time.values[-1], name=time.name)
    compiled = compile_operator(operator, layout, now, cpu)
    out = compiled.layout
    labels = {} if now is None else {str(now.name): now.variable}

    def h(x: np.ndarray) -> np.ndarray:
        return out.pack(operator(layout.unpack(x, ["member"], **labels)), ["member"], float)

    if time is not None and time.dim is not None:
        _check_times(operator, ds, time, tolerance)
    generator = np.random.default_rng(seed)
    state = layout.pack(layout.template, dtype=float)
    sizes = {k: np.nanmax(np.abs(state[f.span])) or 1.0 for k, f in layout.fields.items()}
    nudges = _NUDGE * layout.broadcast(sizes, 0) * generator.normal(size=(2, layout.size))
    x = np.stack([state, state + 1e3 * nudges[0]])  # two members that differ
    direction = nudges[1]
    values = h(x)
    change = (h(x + direction) - h(x - direction)) / 2
    tensors = to_tensor(x, cpu), to_tensor(np.broadcast_to(direction, x.shape), cpu)
    on_tensors, tangent = map(to_numpy, torch.autograd.functional.jvp(compiled.function, *tensors))
    for name, field in out.fields.items():
        what = f"{name!r} of {operator!r}"
        part = (slice(None), field.span)
        require_same(h(x[:1])[part], values[:1][part], 1e-9, f"{what} mixes the members")
        require_same(on_tensors[part], values[part], tolerance, f"{what} differs on tensors")
        derivative = np.where(np.isnan(change[part]), np.nan, tangent[part])
        require_same(derivative, change[part], tolerance, f"the gradient of {what} is wrong")


def _check_times(operator: Operator, ds: xr.Dataset, time: cf.TimeAxis, tolerance: float) -> None:
    together = operator(ds)
    first = ds.isel({time.dim: [0]})
    for k in range(len(time.values)):
        at = {time.dim: [k]}
        alone = operator(ds.isel(at))
        later = operator(first.assign_coords({time.name: ds[time.name].isel(at).variable}))
        for name in [name for name in cf.value_names(alone) if time.dim in alone[name].dims]:
            expected = together[name].isel(at).values
            require_same(alone[name].values, expected, tolerance, f"{operator!r} mixes the times")
            if not operator.varies_in_time:
                expected = together[name].isel({time.dim: [0]}).values
                fault = f"{operator!r} varies in time"
                require_same(later[name].values, expected, tolerance, fault)
