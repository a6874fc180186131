"""A filter against the Kalman filter."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda.driver import assimilate
from xda.filters import Filter
from xda.models import Model, from_function
from xda.observations import Observations
from xda.testing._compare import require_same

if TYPE_CHECKING:
    from distributed import Client

# A decaying rotation of three values, two of which are observed. The errors differ, and neither is
# 1, so that a filter which mistakes a variance for a standard deviation fails.
_DYNAMICS = np.array([[0.6, 0.6, 0.0], [-0.4, 0.4, 0.6], [0.4, -0.4, 0.6]])
_NOISE = 0.6
_SITES = [0, 2]
_ERRORS = np.array([0.7, 1.5])
_STEPS = 6
_ROUNDING = 1e-4  # of the values' size, by which two orders of summation may differ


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
    require_same(run(), x, _ROUNDING, f"{method!r} {advice}")
    if client is not None:
        advice = "differs on workers: reach the other members through step.comm"
        require_same(run(client), x, _ROUNDING, f"{method!r} {advice}")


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
