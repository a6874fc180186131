import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg
import scipy.stats
import torch

from xda.diffusion._covariance import Covariance
from xda.diffusion._covariance_fit import fit_covariance, fit_layers, fit_span
from xda.diffusion._guidance import MMPS, Solve
from xda.diffusion._measurement import Innovations, Linearised
from xda.diffusion._noise import Noise
from xda.diffusion._samplers import edm_levels, sample
from xda.diffusion._solvers import SOLVERS, identity
from xda.diffusion._transition import Denoiser, Transition
from xda.emulators.networks._networks import Architecture, Backbone

CPU = torch.device("cpu")


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def test_the_edm_schedule():
    np.testing.assert_allclose(edm_levels(1, 3**7, 3), [3**7, 2**7, 1, 0])


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_solvers_solve_and_give_their_coefficients(name, preconditioned):
    root = normal(8, 8)
    b = normal(3, 8, seed=1)
    asked = []
    b[1] = 0
    matrix = root @ root.T + torch.eye(8) + (name != "cg") * 0.3 * (root - root.T)

    def product(p):
        asked.append(p)
        return p @ matrix.T

    precondition = (lambda v: v / matrix.diag()) if preconditioned else identity
    x, shares = SOLVERS[name](product, b, 12, torch.full((3, 1), 1e-11), precondition)
    torch.testing.assert_close(x, torch.linalg.solve(matrix, b.T).T)
    torch.testing.assert_close((shares[..., None] * torch.stack(asked, 1)).sum(1), x)


@pytest.mark.parametrize("name", SOLVERS)
def test_two_iterations_are_scipys(name):
    root = normal(8, 8)
    b = normal(1, 8, seed=1)
    matrix = root @ root.T + torch.eye(8)
    options = {"restart": 2, "maxiter": 1} if name == "gmres" else {"maxiter": 2}
    expected = getattr(scipy.sparse.linalg, name)(matrix.numpy(), b[0].numpy(), **options)[0]
    x = SOLVERS[name](lambda p: p @ matrix, b, 2, torch.zeros(1, 1), identity)[0]
    np.testing.assert_allclose(x[0], expected)


def transition_of(denoiser, count, size):
    zeros = torch.zeros(count, size, dtype=torch.float64)
    return Transition(
        zeros, zeros[0] + 1, zeros, lambda z, s, _: denoiser(z, s), (0.002, 80), dtype=zeros.dtype
    )


@pytest.mark.parametrize("name", ["ddim", "dpm2m", "interpolant"])
def test_samplers_draw_a_two_peaked_law(name):
    def denoiser(z, sigma):  # of N(±1, 0.2²), with a mean of zero
        total = 0.04 + sigma**2
        return (0.04 * z + sigma**2 * torch.tanh(z / total)) / total

    z = sample(
        name, Denoiser(transition_of(denoiser, 8000, 1)), 100, Noise.seeded(0, "", 8000, CPU)
    )
    assert (z > 0).double().mean() == pytest.approx(0.5, abs=0.02)
    assert z.abs().mean() == pytest.approx(1, abs=0.02)
    assert z.abs().std() == pytest.approx(0.2, rel=0.06)


def test_the_multistep_sampler_is_of_second_order():
    gaussian = Denoiser(transition_of(lambda z, s: z / (1 + s**2), 400, 500))
    errors = [
        abs(sample("dpm2m", gaussian, n, Noise.seeded(0, "", 400, CPU)).var() - 1) for n in (24, 48)
    ]
    assert errors[1] < errors[0] / 3


def guided(jacobian, y, solve, calls=None):
    def denoiser(z, sigma):
        out = z @ jacobian.T
        if calls is not None:
            out.register_hook(lambda grad: calls.append(1))
        return out

    def measure(z, sigma=None):
        return Linearised(y - z, identity, identity)

    return MMPS(transition_of(denoiser, 1, len(y)), measure, solve)(
        torch.zeros(1, len(y)).double(), 1.0
    )[0]


def test_mmps_is_its_formula_at_one_backward_pass_an_iteration():
    jacobian = 0.5 * torch.eye(5) + 0.1 * normal(5, 5)
    y = normal(5, seed=1)
    calls = []
    expected = jacobian.T @ torch.linalg.solve(torch.eye(5) + jacobian.T, y)
    torch.testing.assert_close(
        guided(jacobian, y, Solve(iterations=5)), expected, atol=1e-4, rtol=0
    )
    guided(jacobian, y, Solve(iterations=2), calls)
    assert len(calls) == 2


def test_the_safeguard_mends_a_near_singular_system():
    jacobian = torch.diag(torch.tensor([-0.999, 0.5])).double()
    y = torch.ones(2).double()
    assert guided(jacobian, y, Solve(safeguard=False)).abs().max() > 900
    np.testing.assert_allclose(guided(jacobian, y, Solve()), [0.999 / 1.999, 1 / 3], rtol=1e-5)


def test_a_stationary_covariance_is_found_and_applied():
    white = normal(600, 2, 3, 16).float()
    samples = white + white.roll(1, -1) + 0.5 * white.flip(1)
    units = torch.eye(96).view(96, 2, 3, 16)
    root = (units + units.roll(1, -1) + 0.5 * units.flip(1)).flatten(1)
    fitted = fit_covariance(samples, [3], 10_000)
    dense = fitted.times(units, identity).flatten(1)
    assert fitted.axes == (3,)
    assert (dense - root.T @ root).abs().max() < 0.15
    torch.testing.assert_close(fitted.average(identity)[0], dense.diag().mean())
    coloured = fitted.root(units, 2.0).flatten(1)
    torch.testing.assert_close(
        coloured.T @ coloured,
        dense @ torch.linalg.inv(torch.eye(96) + dense / 4),
        atol=1e-4,
        rtol=0,
    )


def test_many_channels_get_a_covariance_in_layers():
    """Two kinds of error, each with its own profile in the vertical and across the rows."""
    mixes = normal(2, 6, 6).float()
    profiles = torch.linalg.qr(normal(8, 8))[0].float()

    def colour(white):
        kinds = zip(mixes, profiles.split(4, 1), white.split(4, 2), strict=True)
        fields = sum(torch.einsum("ac,rk,nckx->narx", *kind) for kind in kinds)
        return fields + 0.7 * fields.roll(1, -1)

    units = torch.eye(288).view(-1, 6, 8, 6)
    fitted = fit_covariance(colour(normal(8000, 6, 8, 6).float()), [3], 1000)
    assert fitted.settings() == {"axes": (3,), "rank": None}
    dense = fitted.times(units, identity).flatten(1)
    root = colour(units).flatten(1)
    assert (dense - root.T @ root).norm() < 0.15 * (root.T @ root).norm()
    torch.testing.assert_close(fitted.average(identity)[0], dense.diag().mean())
    by_member = fitted.times(units[:2], lambda value: value * torch.tensor([[1.0], [3.0]]))
    torch.testing.assert_close(by_member.flatten(1), dense[:2] * torch.tensor([[1.0], [3.0]]))


@pytest.mark.parametrize("channels", [[1, 4], [0, 1, 2, 3, 4, 5]])
def test_reports_of_a_few_layers_correct_them_all_as_the_dense_gain_does(channels):
    samples = torch.einsum("ac,ncrx->narx", normal(6, 6), normal(200, 6, 8, 6, seed=1)).float()
    fitted = fit_layers(samples + samples.roll(1, -1), [3])
    q = fitted.times(torch.eye(288).view(-1, 6, 8, 6), identity).flatten(1)
    h = torch.zeros(40, 6, 48)
    h[:, channels] = normal(40, len(channels), 48, seed=2).float() / 30
    h = h.flatten(1)
    r = normal(3, 40, seed=3).float()
    obs = Linearised(r, lambda v: v.flatten(1) @ h.T, lambda w: (w @ h).view(-1, 6, 8, 6))
    exact = torch.linalg.solve(torch.eye(40) + h @ q @ h.T, r.T).T @ h @ q
    found = Innovations(obs, fitted, math.inf).correction(r).flatten(1)
    assert (found - exact).norm() < 0.02 * exact.norm()


def test_a_layer_is_seen_though_two_thicknesses_weigh_it_with_opposite_signs():
    fitted = fit_layers(normal(200, 3, 8, 6).float(), [3])
    q = fitted.times(torch.eye(144).view(-1, 3, 8, 6), identity).flatten(1)
    h = torch.zeros(2, 144)
    r = torch.ones(1, 2)
    h[:, ::48] = torch.tensor([[-1, 1, 0], [0, -0.5, 0.5]])
    obs = Linearised(r, lambda v: v.flatten(1) @ h.T, lambda w: (w @ h).view(-1, 3, 8, 6))
    exact = torch.linalg.solve(torch.eye(2) + h @ q @ h.T, r.T).T @ h @ q
    torch.testing.assert_close(Innovations(obs, fitted, math.inf).correction(r).flatten(1), exact)


def test_one_ordinary_report_is_not_lost_among_many_precise_ones():
    h = torch.full((20_000,), 10.0)
    r = 10 * normal(1, 20_000).float()
    h[0] = r[0, 0] = 1
    obs = Linearised(r, h.mul, h.mul)
    found = Innovations(obs, Covariance([20_000]), math.inf).correction(r)
    assert float(found[0, 0]) == pytest.approx(0.5, abs=0.05)


def test_what_a_mended_solve_leaves_is_explained_by_the_fitted_covariance():
    jacobian = torch.tensor([[0.5, -0.2], [0.2, -0.05]]).double()
    r = torch.full((1, 2), 3.0).double()
    transition = transition_of(lambda z, _: z @ jacobian.T, 1, 2)
    obs = Linearised(r, lambda v: 4 * v, lambda w: 4 * w)
    denoiser = MMPS(replace(transition, covariance=Covariance([2])), lambda *_: obs, Solve())
    assert (r - 4 * denoiser(0 * r, 1.0)).norm() < 0.5 * r.norm()


def test_a_periodic_axis_that_is_not_stationary_stays_so():
    assert (
        fit_covariance((normal(600, 1, 16) * torch.arange(1, 17)).float(), [2], 10_000).axes == ()
    )


def test_the_unet_is_periodic_and_its_gradient_right():
    generator = torch.Generator().manual_seed(0)
    network = Backbone(2, 1, Architecture((True, True), (4, 6), 1, 2), generator).double()
    for weight in network.parameters():
        weight.data.normal_(0, 0.3, generator=generator)
    x = normal(1, 2, 8, 8)
    level = normal(1)
    torch.testing.assert_close(
        network(x.roll((4, 4), (2, 3)), level), network(x, level).roll((4, 4), (2, 3))
    )
    assert torch.autograd.gradcheck(lambda x: network(x, level), x.requires_grad_())


def test_balanced_noise_of_large_members_is_that_of_centred_draws():
    draws = replace(Noise.seeded(0, "", 8, CPU), balanced=True).array((8, 40_000))
    assert scipy.stats.kstest(draws[3].ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(draws[3]), np.eye(8), atol=0.03)
    sums = np.einsum("k,mkv->mv", np.arange(8) / np.linalg.norm(np.arange(8)), draws)
    np.testing.assert_allclose(np.cov(sums), (8 * np.eye(8) - 1) / 7, atol=0.03)


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("size", [3, 9001, 250_001])
def test_a_members_draws_do_not_depend_on_the_others(balanced, size):
    noise = replace(Noise.seeded(0, "", 24, CPU), balanced=balanced)
    draws = noise.array((size,))
    np.testing.assert_array_equal(noise.take(slice(5, 11)).array((size,)), draws[5:11])
    assert (np.abs(draws.sum(0)).max() < 1e-5) == balanced
    assert draws.std() == pytest.approx(1, abs=3 / draws.size**0.5)


def test_the_span_of_a_history_is_its_orthogonal_projection():
    rng = np.random.default_rng(0)
    angle = np.arange(16) * np.pi / 8
    profiles = rng.normal(size=(2, 10, 1))
    modes = np.array(
        [p * f(k * angle) for k, p in enumerate(profiles, 2) for f in (np.cos, np.sin)]
    )
    samples = torch.tensor(np.tensordot(rng.normal(size=(50, 4)), modes, 1))
    white = torch.tensor(rng.normal(size=(50, 10, 16)))
    flat = modes.reshape(4, -1)
    projected = fit_span(samples, [2]).project(white)
    expected = white.flatten(1).numpy() @ np.linalg.pinv(flat) @ flat
    np.testing.assert_allclose(projected.flatten(1), expected, atol=1e-5)
    assert fit_span(samples + 0.01 * white, [2]) is None


@pytest.mark.parametrize("periodic", [(), (True,), (False, True)])
def test_a_network_may_take_its_last_inputs_beforehand(periodic):
    generator = torch.Generator().manual_seed(0)
    size = Architecture(periodic, (4, 6)[: 1 + bool(periodic)], 1, 1 + bool(periodic))
    network = Backbone(5, 1, size, generator).double()
    for weight in network.parameters():
        weight.data.normal_(0, 0.3, generator=generator)
    x = normal(3, 5, *(7, 8)[2 - len(periodic) :])
    level = normal(1)
    in_parts = network(x[:, :2], level, network.prepared(x[:, 2:]))
    torch.testing.assert_close(in_parts, network(x, level))


def test_the_short_backward_pass_of_a_covariance_is_its_derivative():
    fitted = fit_covariance(normal(50, 2, 3, 6).float().cumsum(2), [3], 10_000)
    assert fitted.axes and fitted.rank
    x = normal(2, 2, 3, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fitted.fixed_times(x, torch.sqrt), x)
