"""Checks of a filter or an operator that was written outside the package, for its own tests."""

from typing import TYPE_CHECKING

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.driver import assimilate
from xda.filters import Filter
from xda.models import Model, from_function
from xda.observations import Observations
from xda.operators import Operator, compile_operator

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["check_filter", "check_operator"]

# A decaying rotation of three values, two of which are observed. The errors differ, and neither is
# 1, so that a filter which mistakes a variance for a standard deviation fails.
_DYNAMICS = np.array([[0.6, 0.6, 0.0], [-0.4, 0.4, 0.6], [0.4, -0.4, 0.6]])
_NOISE = 0.6
_SITES = [0, 2]
_ERRORS = np.array([0.7, 1.5])
_STEPS = 6
_ROUNDING = 1e-4  # of the values' size, by which two orders of summation may differ
_NUDGE = 1e-6  # of a variable's size: central differences are then good to about nine digits


def check_filter(
    method: Filter | str,
    *,
    members: int = 2000,
    tolerance: float = 0.1,
    seed: int = 0,
    client: "Client | None" = None,
) -> None:
    """Raise AssertionError unless a filter gives the Kalman filter's answer, and repeats it.

    The filter cycles a linear Gaussian model of three values, which has an exact denoiser. With a
    `lag`, the answer is the Kalman smoother's.

    Args:
        method: the filter.
        members: the ensemble's size. Sampling alone leaves errors of about 1/√members.
        tolerance: the largest root-mean-square error of the means, in posterior standard
            deviations, and of the covariances, in products of those.
        seed: of the truth, the observations and the filter.
        client: a `dask.distributed` client, on whose workers the result must be the same.

    Example:
        >>> xda.testing.check_filter(xda.filters.EnKF())
        >>> xda.testing.check_filter(xda.filters.EnKF(inflation=2))
        Traceback (most recent call last):
        AssertionError: the mean of EnKF(...) misses the Kalman filter's by ...
    """
    ds, obs, model = _linear_case(members, seed)

    def run(client: "Client | None" = None) -> np.ndarray:
        result = assimilate(
            ds, obs, model, method=method, qc=False, seed=seed, progress=False, client=client
        )
        return result["x"].transpose("time", "member", "site").values

    x = run()
    means, covariances = _kalman(obs.values["x"].values, getattr(method, "lag", 0))
    spread = np.sqrt(np.einsum("tii->ti", covariances))
    anomalies = x - x.mean(1, keepdims=True)
    sample = np.einsum("tmi,tmj->tij", anomalies, anomalies) / (members - 1)
    misses = {
        "mean": (x.mean(1) - means) / spread,
        "covariance": (sample - covariances) / (spread[:, :, None] * spread[:, None]),
    }
    for moment, miss in misses.items():
        error = np.sqrt(np.mean(miss**2))
        if not error <= tolerance:
            raise AssertionError(
                f"the {moment} of {method!r} misses the Kalman filter's by {error:.2g}, and the "
                f"tolerance is {tolerance:g}"
            )
    advice = "does not repeat with its seed: draw random numbers from step.noise alone"
    _require_same(run(), x, _ROUNDING, f"{method!r} {advice}")
    if client is not None:
        advice = "differs on workers: reach the other members through step.comm"
        _require_same(run(client), x, _ROUNDING, f"{method!r} {advice}")


def _linear_case(members: int, seed: int) -> tuple[xr.Dataset, Observations, Model]:
    """The first ensemble, the reports of a truth that is drawn like a member, and the model."""
    generator = np.random.default_rng(seed)
    size = len(_DYNAMICS)
    start = generator.normal(size=(members + 1, size))
    truth = start[0]
    y = np.empty((_STEPS, len(_SITES)))
    for k in range(_STEPS):
        truth = _DYNAMICS @ truth + _NOISE * generator.normal(size=size)
        y[k] = truth[_SITES] + _ERRORS * generator.normal(size=len(_SITES))
    ds = xr.Dataset({"x": (("member", "site"), start[1:])}, {"site": np.arange(size), "time": 0.0})
    labels = {"time": np.arange(1.0, _STEPS + 1), "site": _SITES}
    errors = xr.DataArray(_ERRORS, {"site": _SITES})
    obs = Observations(xr.Dataset({"x": (("time", "site"), y)}, labels), error=errors)
    model = from_function(
        lambda d: d.copy(data={"x": d.x.values @ _DYNAMICS.T}), ds, 1, noise=_NOISE
    )
    return ds, obs, model


def _kalman(y: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Each step's mean and covariance, by conditioning the joint Gaussian of all steps."""
    size = len(_DYNAMICS)
    steps = np.arange(_STEPS + 1)
    powers = [np.linalg.matrix_power(_DYNAMICS, k) for k in steps]
    # The states as a linear map of the start and of each step's noise, all standard normal.
    sizes = [1.0] + [_NOISE] * _STEPS
    zero = np.zeros((size, size))
    root = np.block([[powers[k - j] * sizes[j] if j <= k else zero for j in steps] for k in steps])
    joint = root @ root.T
    means = []
    covariances = []
    for k in steps[1:]:
        last = min(k + lag, _STEPS)
        now = slice(k * size, (k + 1) * size)
        observed = (size * steps[1 : last + 1, None] + _SITES).ravel()
        innovations = joint[np.ix_(observed, observed)] + np.diag(np.tile(_ERRORS**2, last))
        gain = np.linalg.solve(innovations, joint[observed, now]).T
        means.append(gain @ y[:last].ravel())
        covariances.append(joint[now, now] - gain @ joint[observed, now])
    return np.array(means), np.array(covariances)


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
        _require_same(h(x[:1])[part], values[:1][part], 1e-9, f"{what} mixes the members")
        _require_same(on_tensors[part], values[part], tolerance, f"{what} differs on tensors")
        derivative = np.where(np.isnan(change[part]), np.nan, tangent[part])
        _require_same(derivative, change[part], tolerance, f"the gradient of {what} is wrong")


def _check_times(operator: Operator, ds: xr.Dataset, time: cf.TimeAxis, tolerance: float) -> None:
    together = operator(ds)
    first = ds.isel({time.dim: [0]})
    for k in range(len(time.values)):
        at = {time.dim: [k]}
        alone = operator(ds.isel(at))
        later = operator(first.assign_coords({time.name: ds[time.name].isel(at).variable}))
        for name in [name for name in cf.value_names(alone) if time.dim in alone[name].dims]:
            expected = together[name].isel(at).values
            _require_same(alone[name].values, expected, tolerance, f"{operator!r} mixes the times")
            if not operator.varies_in_time:
                expected = together[name].isel({time.dim: [0]}).values
                fault = f"{operator!r} varies in time"
                _require_same(later[name].values, expected, tolerance, fault)


def _require_same(actual: np.ndarray, expected: np.ndarray, tolerance: float, fault: str) -> None:
    size = np.nanmax(np.abs(expected), initial=0)
    if not np.allclose(actual, expected, rtol=0, atol=tolerance * size, equal_nan=True):
        gap = np.nanmax(np.abs(actual - expected), initial=0)
        raise AssertionError(f"{fault} (off by {gap:.2g} in values of up to {size:.2g})")
