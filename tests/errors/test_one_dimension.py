"""Each law and each filter against quadrature."""

import numpy as np
import pytest
import torch
import xarray as xr
from error_laws import CASES, PRIOR, quadrature
from helpers import scalar, still
from scipy import stats

import xda
from xda.diffusion import Curve, Likelihood, Pieces
from xda.errors import Censored, Exceeds, Relative, StudentT
from xda.filters import FAAPF


def report(value, law):
    return xda.Observations(xr.Dataset({"a": value}, {"time": 1.0}), error=law)


def moments(ds):
    return float(ds.a.mean()), float(ds.a.std(ddof=1))


@pytest.mark.parametrize("case", CASES)
def test_the_letkf_has_the_exact_mean_and_any_spread_that_does_not_grow(case):
    law, value, likelihood = CASES[case]
    mean, std = quadrature(likelihood)
    ds = scalar(50, *PRIOR).assign_coords(time=1.0)
    posterior = xda.assimilate(ds, report(value, law), method="letkf")
    assert moments(posterior) == pytest.approx((mean, min(std, PRIOR[1])), abs=0.005)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["enkf", "bpf"])
def test_the_filters_that_draw(case, method):
    law, value, likelihood = CASES[case]
    mean, std = quadrature(likelihood)
    ds = scalar(20_000, *PRIOR).assign_coords(time=1.0)
    posterior = xda.assimilate(ds, report(value, law), method=method, seed=0)
    expected = mean, std if method == "bpf" else min(std, PRIOR[1])
    assert moments(posterior) == pytest.approx(expected, abs=0.03)


def noisy(ds, noise, known_by):
    """The model that adds noise, known by its size or else only by its denoiser."""
    template = ds.isel(member=0)
    if known_by == "size":
        return still(template, 1.0, noise=noise)

    def denoiser(z, sigma, previous):
        return previous + (z - previous) * noise**2 / (noise**2 + sigma[:, None] ** 2)

    return xda.models.from_denoiser(denoiser, template, 1.0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("noise", [1.0, 0.6])  # guidance alone, and with weights
def test_faapf(case, noise):
    law, value, likelihood = CASES[case]
    ds = scalar(1600, PRIOR[0], (1 - noise**2) ** 0.5)
    posterior = xda.assimilate(ds, report(value, law), noisy(ds, noise, "size"), seed=0)
    assert moments(posterior) == pytest.approx(quadrature(likelihood), abs=0.06)


@pytest.mark.parametrize("case", ["t far", "relative", "above", "yes"])
@pytest.mark.parametrize(
    ("method", "known_by"), [(FAAPF(ancestors="kalman"), "size"), (FAAPF(), "denoiser")]
)
def test_its_kalman_look_ahead_and_mmps(case, method, known_by):
    law, value, likelihood = CASES[case]
    ds = scalar(400 if method.ancestors else 1600, PRIOR[0], 0.8)
    model = noisy(ds, 0.6, known_by)
    posterior = xda.assimilate(ds, report(value, law), model, method=method, seed=0)
    assert moments(posterior) == pytest.approx(quadrature(likelihood), abs=0.08)


def test_guided_members_keep_to_the_side_that_is_reported():
    ds = scalar(800, PRIOR[0], 0)
    posterior = xda.assimilate(ds, report(1, Exceeds(3, wrong=0)), noisy(ds, 1.0, "size"), seed=0)
    assert (posterior.a > 3).mean() > 0.98


@pytest.mark.parametrize("scale", [1e-3, 0.05, 1, 30, 1e3])
@pytest.mark.parametrize("gap", [0.0, 1.5, -4.0])
@pytest.mark.parametrize(("dof", "side"), [(np.inf, 0), (3, 0), (np.inf, 1), (3, -1)])
def test_the_moments_hold_for_precise_and_for_weak_reports(scale, gap, dof, side):
    near = -gap + scale * np.sinh(np.linspace(-9, 9, 20_001))
    t = np.unique(np.concatenate([np.linspace(-12, 12, 20_001), near[abs(near) < 12]]))
    law = stats.norm() if dof == np.inf else stats.t(dof)
    z = (gap + t) / scale
    density = stats.norm.pdf(t) * (law.cdf(side * z) if side else law.pdf(z))
    weights = density * np.gradient(t)
    mean = np.average(t, weights=weights)
    std = np.average((t - mean) ** 2, weights=weights) ** 0.5

    fields = torch.tensor([0, scale, 0, dof, side, 0], dtype=torch.float64)[:, None]
    one = torch.ones(1, 1, dtype=torch.float64)
    tilted = Pieces(Likelihood(*fields), Curve.straight(gap * one, one)).tilted(0 * one, one)
    assert float(tilted.mean) == pytest.approx(mean, abs=0.01 * std)
    assert float(tilted.variance.sqrt()) == pytest.approx(std, rel=0.03)


@pytest.mark.parametrize("share", [1e-4, 1e-3, 0.01, 0.05, 0.3])
@pytest.mark.parametrize(
    ("value", "floor", "spread"), [(1e5, 100, 900), (280, 0.1, 5), (9, 0.1, 2)]
)
def test_the_moments_hold_for_a_relative_error_of_a_value_far_from_zero(
    share, value, floor, spread
):
    t = np.linspace(-12, 12, 40_001)
    h = value + spread * (t + 0.7)
    weights = stats.norm.pdf(t) * stats.norm.pdf(value, h, np.hypot(floor, share * h))
    mean = np.average(t, weights=weights)
    std = np.average((t - mean) ** 2, weights=weights) ** 0.5

    fields = torch.tensor([value, floor, share, np.inf, 0, 0], dtype=torch.float64)[:, None]
    one = torch.ones(1, 1, dtype=torch.float64)
    curve = Curve.straight(0.7 * spread * one, spread * one)
    tilted = Pieces(Likelihood(*fields), curve).tilted(0 * one, one)
    assert float(tilted.mean) == pytest.approx(mean, abs=0.02 * std)
    assert float(tilted.variance.sqrt()) == pytest.approx(std, rel=0.03)


@pytest.mark.parametrize(
    "law", [StudentT(1), Relative(0.1, 1), Censored(1, above=5), Exceeds(5)], ids=repr
)
@pytest.mark.filterwarnings("ignore:the members are identical")
@pytest.mark.parametrize("method", ["letkf", "bpf"])
def test_members_that_agree_stay_as_they_are(law, method):
    ds = xr.Dataset({"a": ("member", np.full(6, 2.0))}, {"time": 1.0})
    assert (xda.assimilate(ds, report(1.0, law), method=method, seed=0).a == 2).all()
