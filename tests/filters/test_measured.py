"""What a plan measures of a wrapped denoiser, and that the shorter run stays right."""

import numpy as np
import pytest
import torch
import xarray as xr
from accelerator import any_device
from helpers import Linear, moment_errors, scalar

import xda
from xda.diffusion import IsotropicCovariance, Noise, Probe, centred, spherical_noise
from xda.filters import FAAPF, FlowDAS
from xda.models import from_denoiser

CPU = torch.device("cpu")
RECIPE = 2 + 64 * 3  # passes for each member and step


class Counted:
    def __init__(self, network):
        self.network = network
        self.passes = 0

    def __call__(self, *inputs):
        result = self.network(*inputs)
        self.count(result)
        if result.requires_grad:
            result.register_hook(self.count)
        return result

    def count(self, members):
        self.passes += len(members)

    def of(self, function, *arguments, **options):
        self.passes = 0
        return function(*arguments, **options), self.passes


def gaussian(noisy, sigma, variance):
    return noisy * variance / (variance + sigma.view(-1, *[1] * (noisy.ndim - 1)) ** 2)


def ring(size, names="a"):
    fields = {name: ("x", np.zeros(size)) for name in names}
    return xr.Dataset(fields, {"x": np.arange(size), "time": 0.0})


@pytest.fixture(params=["exactly", "from draws"])
def exactly(request, monkeypatch):
    """Whether the plan may find out that a denoiser is Gaussian."""
    if request.param != "exactly":
        monkeypatch.setattr("xda.filters.planning._measure.exact_covariance", lambda first: None)
    return request.param == "exactly"


@pytest.mark.parametrize(("size", "members"), [(6, 1000), (40, 400)])
def test_a_tenth_of_the_recipes_passes_give_the_kalman_answer(size, members, exactly):
    system = Linear(size, correlated=True)
    network = Counted(system.network())
    model = from_denoiser(network, system.template, 1.0)
    ds, obs = system.start(members), system.observe(1)
    plan = xda.plan(ds, obs, model)
    run, passes = network.of(xda.assimilate, ds, obs, model, method=plan, seed=0, qc=False)
    assert plan.measured.exact == exactly
    assert passes / members < (3 if exactly else RECIPE / 9)
    assert max(moment_errors(run, *system.kalman(obs))) < 2


def test_the_measurement_is_paid_for_once(tmp_path, exactly):
    system = Linear(6, correlated=True)
    network = Counted(system.network())
    case = system.start(8), system.observe(1), from_denoiser(network, system.template, 1.0)
    plan, first = network.of(xda.plan, *case)
    covariance = plan.measured.size**2 * plan.measured.covariance.project(torch.eye(6))
    np.testing.assert_allclose(covariance, system.Q, atol=1e-4 if exactly else 0.08)
    plan.save(tmp_path / "plan.json")
    again, second = network.of(xda.plan, *case, xda.load_plan(tmp_path / "plan.json"))
    assert second < 80 < first / 5 and again.choices == plan.choices
    assert network.of(xda.plan, *case, FAAPF.paper())[1] == 0


def test_the_plan_of_another_denoiser_is_measured_again(exactly):
    ds, obs = xda.ensemble(ring(20), 8), ring(20).assign_coords(time=1.0)
    small, large = (from_denoiser(lambda z, s, _, v=v: gaussian(z, s, v), ds, 1) for v in (1, 4))
    plan = xda.plan(ds, obs, large, xda.plan(ds, obs, small, error=1), error=1)
    assert plan.measured.size == pytest.approx(2, rel=0.1)


def test_batches_and_restarts_change_nothing(exactly):
    system = Linear(6, correlated=True)
    ds, obs, model = system.start(16), system.observe(4), system.denoiser()
    whole = xda.assimilate(ds, obs, model, seed=0)
    first = xda.assimilate(ds, obs.sel(time=[1.0, 2.0]), model, seed=0, batch_size=5)
    second = xda.assimilate(first, obs.sel(time=[3.0, 4.0]), model, seed=0)
    np.testing.assert_allclose(second.a[-1], whole.a[-1], atol=2e-3)


@pytest.mark.device
@pytest.mark.parametrize("latent", [False, True])
def test_it_is_measured_on_an_accelerator(exactly, latent):
    ds, obs = xda.ensemble(ring(20), 8), ring(20).assign_coords(time=2.0)
    coders = {"encode": lambda x: x / 2, "decode": lambda z: 2 * z} if latent else {}
    model = from_denoiser(lambda z, sigma, _: gaussian(z, sigma, 1), ds, 1, **coders)
    with any_device(host_draws=True) as device:
        there = xda.assimilate(ds, obs, model, error=1, device=device, seed=0)
    here = xda.assimilate(ds, obs, model, error=1, device="cpu", seed=0)
    np.testing.assert_allclose(there.a, here.a, atol=0.01)


@pytest.mark.slow
def test_workers_change_nothing(client):
    ds, obs = xda.ensemble(ring(20), 6), ring(20).assign_coords(time=2.0)
    model = from_denoiser(lambda z, sigma, _: (z / (0.5 + sigma[:, None, None] ** 2)).tanh(), ds, 1)
    here, there = (
        xda.assimilate(ds, obs, model, error=1, seed=0, client=c) for c in (None, client)
    )
    assert here.xda.plan.measured.offered
    np.testing.assert_allclose(there.a, here.a, atol=0.01)


def test_a_store_keeps_the_measurement(tmp_path):
    system = Linear(6, correlated=True)
    network = Counted(system.network())
    ds, obs, model = system.start(8), system.observe(2), from_denoiser(network, system.template, 1)
    options = {"store": tmp_path / "run.zarr", "seed": 0}
    first = network.of(xda.assimilate, ds, obs.sel(time=[1.0]), model, **options)[1]
    assert network.of(xda.assimilate, ds, obs, model, **options)[1] < first / 4


def test_steps_without_reports_are_short_too(exactly):
    network = Counted(lambda noisy, sigma, previous: gaussian(noisy, sigma, 1))
    ds, model = scalar(2000, std=0.0), from_denoiser(network, scalar(2), 1, residual=True)
    obs = xda.Observations(xr.Dataset({"a": 0.0}, {"time": 5.0}), error=1)
    run, passes = network.of(xda.assimilate, ds, obs, model, method=xda.plan(ds, obs, model))
    assert passes / 2000 / 5 < 8
    np.testing.assert_allclose(run.a.var("member"), [1, 2, 3, 4, 5 / 6], rtol=0.25)


def test_two_peaks_stay_apart_and_are_weighed_as_without_the_measurement():
    def denoiser(noisy, sigma, previous):
        """Of ±1 plus a noise of 0.1."""
        total = 0.01 + sigma[:, None] ** 2
        peak = (noisy / total).tanh()
        return peak + (noisy - peak) * 0.01 / total

    ds = scalar(4000, std=0.0)
    obs = xda.Observations(xr.Dataset({"a": 0.5}, {"time": 1.0}), error=1)
    model = from_denoiser(denoiser, ds, 1)
    a, slow = (
        xda.assimilate(ds, obs, model, method=method, seed=0, qc=False).a.values
        for method in (None, FAAPF(covariance=False))
    )
    assert np.mean(a > 0) == pytest.approx(np.mean(slow > 0), abs=0.03)
    assert np.mean(abs(abs(a) - 1) > 0.4) < 0.02


def test_a_variable_with_a_far_smaller_error_keeps_it(exactly):
    state = ring(150, "ab")
    variances = torch.tensor([1, 0.02**2])[:, None]
    model = from_denoiser(lambda z, sigma, _: gaussian(z, sigma, variances), state, 1)
    obs = xda.Observations(state[["a"]].isel(x=[0]).assign_coords(time=1.0), error=1)
    run = xda.assimilate(xda.ensemble(state, 16), obs, model, seed=0)
    np.testing.assert_allclose([run.a.std(), run.b.std()], [1, 0.02], rtol=0.12)


@pytest.mark.parametrize("later", [0.2, 5])
def test_an_error_that_changes_after_the_measurement_is_followed(later, exactly, recwarn):
    state = ring(30)
    model = from_denoiser(
        lambda noisy, sigma, previous: gaussian(noisy, sigma, previous[:, 1:] ** 2),
        state,
        1,
        forcings=lambda time: [1 if time < 2 else later],
    )
    reports = (state.isel(x=slice(0, 30, 2)) + 1).drop_vars("time").expand_dims(time=[1.0, 3.0])
    options = {"method": FlowDAS(), "error": 1, "qc": False, "learn_errors": False, "seed": 0}
    a = xda.assimilate(xda.ensemble(state, 100), reports, model, **options).a
    gain = later**2 / (1 + later**2)
    assert float(a[2, :, ::2].mean()) == pytest.approx(gain, abs=0.1 * gain**0.5)
    spreads = [a[1].std(), a[2, :, 1::2].std(), a[2, :, ::2].std()]
    np.testing.assert_allclose(spreads, [later, later, gain**0.5], rtol=0.12)
    assert any("no longer" in str(warning.message) for warning in recwarn) == exactly


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_masked_cells_two_frames_and_other_precisions_are_measured(dtype, exactly):
    class Network(torch.nn.Linear):
        def forward(self, noisy, sigma, previous):
            return gaussian(noisy, sigma, 1)

    state = ring(40).where(ring(40).x >= 10)
    ds = xda.ensemble(state.drop_vars("time").expand_dims(time=[-1.0, 0.0]), 64)
    model = from_denoiser(Network(1, 1, dtype=dtype), state, 1, residual=True, frames=2)
    obs = (state.isel(x=slice(10, 25)) + 1).assign_coords(time=1.0)
    run = xda.assimilate(ds, obs, model, error=1, qc=False, seed=0)
    assert run.xda.plan.measured.offered and run.a[..., :10].isnull().all()
    seen, unseen = run.a[..., 10:25], run.a[..., 25:]
    moments = [seen.mean(), seen.std(), unseen.std()]
    np.testing.assert_allclose(moments, [0.5, 0.5**0.5, 1], rtol=0.12)


def test_the_mean_of_an_imperfect_noise_predictor_is_asked_at_a_lower_level():
    def network(noisy, sigma, previous):
        """Its error of 0.01 would put the mean off by 0.8 at the highest level."""
        return (noisy - gaussian(noisy, sigma, 1)) / sigma[:, None, None] + 0.01 * noisy.cos().abs()

    ds = xda.ensemble(ring(50), 8)
    model = from_denoiser(network, ds, 1, predicts="noise")
    assert xda.plan(ds, ring(50).assign_coords(time=1.0), model, error=1).measured.probe.level < 30


class OnSphere(xda.models.Model):
    """Two correlated fields with a red spectrum, whose noise is spherical as GenCast's is."""

    sampler = "dpm2s"
    lat = tuple(np.linspace(-90, 90, 13))

    def __init__(self):
        zero = (("lat", "lon"), np.zeros((13, 24)))
        grid = {"lat": list(self.lat), "lon": np.arange(0, 360, 15.0), "time": 0.0}
        super().__init__(xr.Dataset({"a": zero, "b": zero}, grid), 1)
        self.amend_traits(probe=Probe(80.0), solver_iterations=2)
        self.covariance = IsotropicCovariance((2, 13, 24), self.lat)
        self.covariance.basis[:] = torch.tensor([[1.0, 1], [1, -1]]) / 2**0.5
        self.covariance.values[:] = torch.tensor([9.0, 1]) / (1 + torch.arange(12.0))[:, None, None]
        self.network = Counted(self.denoise)

    def denoise(self, noisy, sigma, previous):
        covariance = self.covariance
        u = covariance._mixed(covariance._coefficients(noisy), lambda v: v / (v + sigma**2))
        u = torch.cat([u[:, :, :1], u[:, :, 1:] / 2**0.5], 2)
        return covariance._law.synthesise(u)

    def transition(self, past, context):
        law = spherical_noise(self.lat, 24, CPU)
        x = past[:, -1]
        arguments = (0.002, 80.0), law, context.noise, self.traits.probe
        return centred(self.network, x.float(), 0 * x, x.new_ones(()), *arguments)


def test_an_isotropic_covariance_is_that_of_its_samples():
    law = spherical_noise(OnSphere.lat, 24, CPU)
    noise, like = Noise.seeded(0, "test", 2000, CPU), torch.zeros(2000, 2, 13, 24)
    first, second = law.draw(noise, like).unbind(1)
    z = torch.stack([2 * first, first + second], 1)
    covariance = IsotropicCovariance.fit(z[:200], law)
    v = noise.at("v").like(like)[:1]
    for draws in (z, covariance.root(noise.at("white").like(like))):
        variance = (draws * v).sum((1, 2, 3)).var()
        assert float((v * covariance.project(v)).sum()) == pytest.approx(float(variance), rel=0.1)


def test_a_model_with_spherical_noise_is_as_short_and_as_right(tmp_path):
    model = OnSphere()
    ds = xda.ensemble(model.template, 200)
    seen = {"lat": [3, 6, 9], "lon": [0, 6, 12, 18]}
    obs = xda.Observations(model.template[["a"]].isel(seen).assign_coords(time=1.0) + 2, error=0.5)
    xda.plan(ds, obs, model).save(tmp_path / "plan.json")
    options = {"method": xda.load_plan(tmp_path / "plan.json"), "qc": False, "seed": 0}
    run, passes = model.network.of(xda.assimilate, ds, obs, model, **options)
    assert passes / 200 < 15

    q = model.covariance.project(torch.eye(624).view(-1, 2, 13, 24)).flatten(1).numpy()
    rows = np.add.outer(24 * np.array(seen["lat"]), seen["lon"]).ravel()
    gain = np.linalg.solve(q[np.ix_(rows, rows)] + 0.25 * np.eye(12), q[rows]).T
    x = run[["a", "b"]].to_dataarray().transpose("member", ...).values.reshape(200, -1)
    spread = np.diag(q - gain @ q[rows]) ** 0.5
    assert np.sqrt(np.mean(((x.mean(0) - 2 * gain.sum(1)) / spread) ** 2)) < 0.15
    assert np.mean(x.std(0) / spread) == pytest.approx(1, abs=0.07)
