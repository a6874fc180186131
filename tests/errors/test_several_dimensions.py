"""Several reports at once, against a large bootstrap filter, and long cycles."""

import numpy as np
import pytest
import torch
import xarray as xr
from accelerator import NAME, accelerator
from error_laws import CASES, quadrature
from fields import as_rain, gauges, normal
from helpers import FILTERS, HOUR, T0, Linear, globe, reports, scalar, still
from scipy import ndimage, stats

import xda
from xda.errors import Censored, Exceeds, Relative, StudentT
from xda.filters import FAAPF
from xda.operators import Coarsen, Subsample, Transform

pytestmark = pytest.mark.filterwarnings("ignore:the weights collapsed")

LAWS = [StudentT(0.5, 2), Relative(0.5, 0.4), Censored(0.6, below=0), Exceeds(0.3)]
SYSTEM = Linear(5, stride=1, correlated=True)


def drawing():
    """That system, as a function that draws its own noise."""
    rng = np.random.default_rng(0)

    def step(ds):
        noise = rng.multivariate_normal(np.zeros(SYSTEM.size), SYSTEM.Q, ds.a.shape[:-1])
        return ds.copy(data={"a": ds.a.values @ SYSTEM.A.T + noise})

    return xda.models.from_function(step, SYSTEM.template, 1.0)


def assert_near(members, reference, mean, spread):
    """The `mean` is in the reference's standard deviations, and the `spread` a share of those."""
    std = reference.var("member").mean() ** 0.5
    gap = ((members.mean("member") - reference.mean("member")) ** 2).mean() ** 0.5
    assert float(gap / std) < mean
    assert float(members.var("member").mean() ** 0.5 / std) == pytest.approx(1, abs=spread)


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize(
    ("method", "members"),
    [
        ("letkf", 300),
        ("enkf", 2000),
        ("faapf", 400),
        pytest.param(FAAPF(ancestors="kalman"), 200, marks=pytest.mark.slow, id="look-ahead"),
    ],
)
def test_a_cycle_follows_the_bootstrap_filter(law, method, members):
    truth = SYSTEM.simulate(3).isel(time=slice(1, None))
    obs = Subsample(site=1).observe(truth, law, seed=0)
    reference = xda.assimilate(SYSTEM.start(40_000), obs, drawing(), method="bpf", seed=0)
    model = drawing() if method in ("letkf", "enkf") else SYSTEM.denoiser()
    posterior = xda.assimilate(SYSTEM.start(members), obs, model, method=method, seed=0)
    assert_near(posterior.a, reference.a, 0.15, 0.1)


def smooth_prior(members):
    gaps = np.subtract.outer(np.arange(12), np.arange(12))
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(12), np.exp(-0.5 * (gaps / 6) ** 2), members
    )
    return xr.Dataset({"a": (("member", "site"), draws)}, {"site": np.arange(12)})


@pytest.mark.parametrize(
    ("law", "values"),
    [
        (StudentT(0.2), [0.5] * 5 + [-1.5] + [0.5] * 6),  # only its neighbours show it to be wrong
        (Exceeds(0.5), [1] * 12),  # and these say much the same thing
    ],
    ids=["outlier", "redundant"],
)
def test_reports_are_matched_together(law, values):
    obs = xda.Observations(xr.Dataset({"a": ("site", values)}, {"site": np.arange(12)}), error=law)
    reference = xda.assimilate(smooth_prior(300_000), obs, method="bpf", seed=0)
    posterior = xda.assimilate(smooth_prior(4000), obs, method="enkf", seed=0)
    assert_near(posterior.a, reference.a, 0.12, 0.2)


@pytest.mark.parametrize("method", ["enkf", pytest.param("faapf", marks=pytest.mark.slow)])
def test_laws_mix_with_correlated_gaussian_errors_and_formulas(method):
    truth = SYSTEM.simulate(2).isel(time=slice(1, None))
    gaussian = Subsample(site=2).observe(truth, 0.7, seed=0)
    obs = [
        xda.Observations(gaussian.values, gaussian.operator, error=0.7, correlation=2),
        Transform(lambda ds: ds + 0.3 * np.tanh(ds)).observe(truth, Exceeds(0.2), seed=0),
    ]
    reference = xda.assimilate(SYSTEM.start(60_000), obs, drawing(), method="bpf", seed=0)
    model = drawing() if method == "enkf" else SYSTEM.denoiser()
    posterior = xda.assimilate(SYSTEM.start(500), obs, model, method=method, seed=0)
    assert_near(posterior.a, reference.a, 0.15, 0.1)


@pytest.mark.parametrize("case", ["t near", "relative", "below", "yes", "doubtful"])
def test_guidance_of_a_model_with_two_peaks(case):
    """MMPS takes the doubt at each level as Gaussian, and errs as much for a Gaussian report."""

    def denoiser(z, sigma, previous):
        variance = 0.4**2 + sigma[:, None] ** 2
        peak = 2 + torch.tanh((z - 2) / variance)
        return peak + (z - peak) * 0.4**2 / variance

    law, value, likelihood = CASES[case]
    ds = scalar(1000)
    model = xda.models.from_denoiser(denoiser, ds.isel(member=0), 1.0)
    obs = xr.Dataset({"a": value}, {"time": 1.0})
    a = xda.assimilate(ds, obs, model, error=law, seed=0).a

    def with_peaks(h):
        return likelihood(h) * stats.norm.pdf(abs(h - 2), 1, 0.4) / stats.norm.pdf(h, 2, 1)

    assert (float(a.mean()), float(a.std())) == pytest.approx(quadrature(with_peaks), abs=0.17)


@pytest.fixture(scope="module")
def rain():
    """A model of showers without memory, a state to start from, and many of its draws."""
    noise = np.random.default_rng(0).standard_normal((1500, 6, 6))
    latent = ndimage.gaussian_filter(noise, (0, 1.4, 1.4), mode="wrap")
    tp = np.maximum(-5 * np.log(stats.norm.sf(latent / latent.std()) / 0.3), 0)
    coords = {"time": xr.date_range("2000", periods=1500), "y": np.arange(6), "x": np.arange(6)}
    history = xr.Dataset({"tp": (list(coords), tp, {"units": "mm"})}, coords)
    model = xda.fit(history, "linear")
    start = history.isel(time=0)
    return model, start, xda.forecast(xda.ensemble(start, 40_000), model, steps=1, seed=1)


@pytest.mark.parametrize(
    ("operator", "law"),
    [
        (Subsample(x=3, y=3), Censored(Relative(0.4, "0.4 mm"), below="0.3 mm")),
        (Subsample(x=3, y=2), Exceeds(0, wrong=0.02)),
        (Subsample(x=3, y=3), StudentT(1, 3)),
        (Coarsen(x=3, y=3), Relative(0.4, 0.4)),
        (Coarsen(x=6, y=6), 0.2),
    ],
    ids=repr,
)
def test_guided_rain_follows_the_bootstrap_filter(rain, operator, law):
    model, start, prior = rain
    wet = int(abs(prior.tp[:, :100].mean(["time", "y", "x"]) - 1.5).argmin("member"))
    obs = operator.observe(prior.isel(member=wet, drop=True), law, seed=0)
    reference = xda.assimilate(prior, obs, method="bpf", seed=0, qc=False).tp
    tp = xda.assimilate(xda.ensemble(start, 600), obs, model, seed=0).tp
    assert_near(tp, reference, 0.15, 0.12)
    assert float(tp.mean()) == pytest.approx(float(reference.mean()), rel=0.12)
    assert float((tp == 0).mean()) == pytest.approx(float((reference == 0).mean()), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "values"),
    [
        (Censored(Relative(0.4, "0.3 mm"), below="0.2 mm"), [0, 3, 1, 0]),
        (Exceeds(0), [0, 1, 1, 0]),
    ],
    ids=["censored", "rain or none"],
)
@pytest.mark.filterwarnings("ignore:the state.s .tp. is a sum")
def test_reconstructed_rain_follows_the_bootstrap_filter(law, values):
    prior = xda.fit_prior(as_rain(normal(600, 10, 10)), "time", kind="gaussian")
    obs = gauges([1, 4, 5, 8], [2, 5, 7, 8], values, "tp", "mm")
    draws = xda.reconstruct(None, prior, 30_000, seed=0).assign_coords(time=obs.time)
    reference = xda.assimilate(draws, obs, error=law, method="bpf", seed=0, qc=False).tp
    tp = xda.reconstruct(obs, prior, 600, error=law, seed=0).tp
    assert_near(tp, reference, 0.15, 0.12)
    assert float((tp == 0).mean()) == pytest.approx(float((reference == 0).mean()), abs=0.03)


def lorenz96(x):
    def slope(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    k1 = slope(x)
    k2 = slope(x + 0.025 * k1)
    k3 = slope(x + 0.025 * k2)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + 0.05 * k3))


def cycled(law, assumed=None, offset=0.0):
    """The error, the spread over it and the result of an LETKF, after its first 50 steps."""
    rng = np.random.default_rng(1)
    states = [rng.normal(3, 1, 40)]
    for _ in range(350):
        states.append(lorenz96(states[-1]))
    truth = xr.Dataset({"a": (("time", "x"), states[200:])}, {"time": np.arange(151.0)})
    truth = truth.assign_coords(x=np.arange(40))
    start = truth.isel(time=0)
    model = xda.models.from_function(
        lambda ds: ds.copy(data={"a": lorenz96(ds.a.values)}), start, 1
    )
    scatter = rng.normal(0, 0.5, (20, 40)) + offset * rng.normal(size=40)
    obs = Subsample(x=1).observe(truth.isel(time=slice(1, None)), law, seed=0)
    ds = start + xr.DataArray(scatter, dims=("member", "x"))
    run = xda.assimilate(ds, obs, model, error=assumed, method="letkf", seed=0)
    run = run.isel(time=slice(50, None))
    error = float(((run.a.mean("member") - truth.a) ** 2).mean() ** 0.5)
    return error, float(run.a.var("member", ddof=1).mean() ** 0.5) / error, run


@pytest.mark.slow
@pytest.mark.parametrize(("law", "gaussian"), [(StudentT(1, 2), 2.0), (Relative(0.3, 0.3), 1.3)])
def test_the_right_law_beats_a_gaussian_in_a_cycle(law, gaussian):
    error, ratio, run = cycled(law)
    assert error < 0.8 * cycled(law, gaussian)[0]
    assert 0.75 < ratio < 1.35
    assert run.inflation.max() < 1.25
    assert "error_factor_a" not in run.coords


@pytest.mark.slow
def test_heavy_tails_do_not_keep_a_lost_filter_from_its_reports():
    assert cycled(StudentT(0.3), offset=4)[0] < 0.2


def mixed_reports():
    time = T0 + 6 * HOUR
    truth = globe(1, seed=5).isel(member=0).assign_coords(time=time)
    return [
        xda.Observations(reports([10, 50, 200], [20, 0, -40], [281, 283, 279], time=time), error=1),
        Subsample(lat=2, lon=2).observe(truth, Censored(StudentT(1), above=281), seed=0),
        Subsample(lat=3, lon=3).observe(truth, Exceeds(280), seed=0),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", FILTERS)
def test_every_filter_gains(method):
    truth = globe(1, seed=5).isel(member=0).t
    options = {"model": still(globe(), noise=0.5), "method": method, "seed": 0}
    posterior = xda.assimilate(globe(40), mixed_reports()[1:], **options)
    before, after = (abs(ds.t.mean("member") - truth).mean() for ds in (globe(40), posterior))
    assert after < (0.85 if method in ("faapf", "letkf", "enkf") else 1) * before


@pytest.mark.slow
@pytest.mark.parametrize("method", ["faapf", "letkf"])
def test_batches_and_devices_change_nothing(method):
    def run(**options):
        model = still(globe(), noise=0.5)
        return xda.assimilate(globe(), mixed_reports(), model, method=method, seed=0, **options).t

    np.testing.assert_allclose(run(batch_size=5), run(), atol=1e-3)
    with accelerator(host_draws=True):
        there = run(device=NAME)
    np.testing.assert_allclose(there, run(), atol=1e-3)


def test_a_report_between_the_steps_takes_the_noise_there_into_its_error():
    ds = scalar(1000, 2.0, 0.0)
    values = xr.Dataset({"a": ("time", [1.0])}, {"time": [0.5]})
    obs = xda.Observations(values, error=Exceeds(2.5), timing="exact")
    model = still(ds.isel(member=0), 1.0, noise=1.0)
    a = xda.assimilate(ds, obs, model, seed=0, until=1.0).a
    expected = quadrature(lambda end: 0.01 + 0.98 * stats.norm.sf(2.5, (2 + end) / 2, 0.5))
    assert (float(a.mean()), float(a.std())) == pytest.approx(expected, abs=0.06)
