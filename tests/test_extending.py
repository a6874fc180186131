"""Filters, models, operators, readers and samplers that are written outside the package."""

import ast
import importlib
import re
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import torch
import xarray as xr
from helpers import FILTERS, Linear, globe, moment_errors
from scipy import sparse

import xda
from xda.cli import main
from xda.filters import BPF, FAAPF, LETKF, AnalysisFilter, EnKF
from xda.operators import Averaging, Coarsen, Operator, Stencil, Transform
from xda.testing import check_filter, check_operator

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
EXAMPLES = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import this file


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """What the examples of the manual define."""
    namespace = {"__name__": "__main__"}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("manual"))
        for code in EXAMPLES:
            exec(code, namespace)
    return namespace


def test_the_examples_are_short_and_use_public_names():
    assert len(EXAMPLES) == 5
    for code in EXAMPLES:
        assert len(code.splitlines()) < 30
        assert not re.search(r"\._[a-z]", code)
        for module, name in re.findall(r"\b(xda(?:\.[a-z]+(?=\.))?)\.(\w+)", code):
            assert name in importlib.import_module(module).__all__
    subclasses = [any(isinstance(n, ast.ClassDef) for n in ast.parse(c).body) for c in EXAMPLES]
    assert subclasses == [True, False, True, True, True]  # FA-APF's parts are only put together


def test_the_examples_give_the_right_values(manual):
    assert float(manual["free"].sst[-1].mean()) == pytest.approx(288 + 2 * 0.95**3, abs=0.03)
    # The three steps' kicks weigh 2.30, 1.75 and 1 in the last; without hidden state, 0.9 to 1.
    assert float(manual["free"].sst[-1].std()) == pytest.approx(0.306, rel=0.06)
    at_buoy = manual["posterior"].sst.sel(lon=2, lat=42).isel(time=-1)
    assert float(at_buoy.mean()) == pytest.approx(290.35, abs=0.08)
    assert "misfit" in manual["posterior"].xda.diagnostics
    radiance = manual["Radiance"](1.0)(manual["state"]).radiance
    assert radiance.units == "W m-2"
    np.testing.assert_allclose(radiance, 401.03, rtol=1e-4)


@pytest.mark.slow
def test_the_example_filter_runs_on_two_workers(manual, client):
    check_filter(manual["DEnKF"](), tolerance=0.15, client=client)


@pytest.mark.parametrize("method", ["faapf", "bpf", "enkf", "letkf", BPF(lag=2), EnKF(lag=1)])
def test_exact_filters_pass_the_check(method):
    check_filter(LETKF(radius=np.inf) if method == "letkf" else method, members=1000)


class Unperturbed(AnalysisFilter):
    """The EnKF without perturbed observations, which has the right mean and too little spread."""

    def update(self, prior, obs, step):
        x, hx = (step.comm.gather(a) for a in (prior.state, obs.hx(prior.state)))
        dx, dy = x - x.mean(0), hx - hx.mean(0)
        gain = torch.linalg.solve(dy.T @ dy + (len(x) - 1) * torch.eye(len(obs.y)), dy.T @ dx)
        return prior.with_state(
            prior.state + (obs.residual(prior.state) + self.errors(hx, step)) @ gain
        )

    def errors(self, hx, step):
        return 0


class Unseeded(Unperturbed):
    generator = torch.Generator().manual_seed(0)

    def errors(self, hx, step):
        return torch.randn(hx.shape, generator=self.generator)


class Idle(AnalysisFilter):
    def update(self, prior, obs, step):
        return prior


class Parochial(EnKF):
    """It takes its own process's members for the whole ensemble."""

    def update(self, prior, obs, step):
        alone = type(step.comm)(len(prior.state))
        return super().update(prior, obs, replace(step, comm=alone))


@pytest.mark.parametrize(
    ("method", "fault"),
    [(Idle, "mean"), (Unperturbed, "covariance"), (Unseeded, "repeat"), (Parochial, "workers")],
)
def test_the_check_names_a_filters_fault(method, fault, client):
    with pytest.raises(AssertionError, match=fault):
        check_filter(method(), client=client)


class Zonal(Operator):
    varies_in_time = False

    def averaging(self, ds):
        mean = sparse.csr_array(np.ones((1, ds.sizes["lon"])))
        return Averaging({"t": Stencil(("lon",), {}, mean)}, {})


def test_a_linear_operator_from_outside_gives_the_kalman_analysis():
    ds = globe(40)
    check_operator(Zonal(), ds)
    xr.testing.assert_allclose(Zonal()(ds).t, ds.t.mean("lon"))
    obs = Zonal().observe(globe(1, seed=1).isel(member=0), 0.5, seed=0)
    run = xda.assimilate(ds, obs, method=LETKF(radius=np.inf), qc=False)
    x, hx = ds.t.values.reshape(40, -1), ds.t.mean("lon").values
    weights = np.linalg.solve(np.cov(hx.T) + 0.25 * np.eye(9), obs.values.t.values - hx.mean(0))
    expected = x.mean(0) + (x - x.mean(0)).T @ (hx - hx.mean(0)) @ weights / 39
    np.testing.assert_allclose(run.t.mean("member").values.ravel(), expected, rtol=1e-9)


def test_sound_operators_pass_the_check_on_masked_single_precision_states():
    ds = globe().where(lambda d: d.lat < 60).astype("f4")
    check_operator(Coarsen(lat=2, lon=3) >> Transform(lambda d: np.exp(d / 100)), ds)


def detached(ds):
    frozen = (
        type(ds.t.data)(ds.t.data.tensor.detach()) if hasattr(ds.t.data, "tensor") else ds.t.data
    )
    return ds * ds.t.copy(data=frozen)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (detached, "gradient"),
        (lambda ds: ds - ds.mean("member"), "mixes the members"),
        (lambda ds: ds + (not isinstance(ds.t.data, np.ndarray)), "differs on tensors"),
    ],
)
def test_the_check_names_an_operators_fault(function, fault):
    with pytest.raises(AssertionError, match=fault):
        check_operator(Transform(function), globe())


class Heun(xda.samplers.Sampler):
    def run(self, denoiser, levels, noise):
        z = denoiser.start(levels[0], noise)
        for sigma, after in pairwise(levels[:-1]):
            slope = (z - denoiser(z, sigma)) / sigma
            guess = z + (after - sigma) * slope
            z = z + (after - sigma) * (slope + (guess - denoiser(guess, after)) / after) / 2
        return denoiser(z, levels[-2])


def test_a_sampler_from_outside_gives_the_kalman_filter():
    check_filter(FAAPF(sampler=Heun(), steps=40), members=1000)


class Steerable(xda.models.Model):
    """`Linear`, known by its transition."""

    sampler = "dpm2m"

    def __init__(self, system):
        super().__init__(system.template, 1.0)
        self.matrix = torch.tensor(system.A)

    def transition(self, past, context):
        mean = past[:, -1] @ self.matrix.T
        scale = torch.tensor(0.7)
        return xda.models.Transition(mean, scale, mean, lambda z, sigma, _: z / (1 + sigma**2))


def test_faapf_steers_a_model_from_outside():
    system = Linear(4)
    obs = system.observe(5)
    run = xda.assimilate(system.start(1000), obs, Steerable(system), seed=0)
    assert max(moment_errors(run, *system.kalman(obs))) < 2.5


class Remembering(Steerable):
    """It keeps a copy of its state's past, and checks that it is the member's own."""

    frames = 2

    def transition(self, past, context):
        hidden = context.hidden
        if hidden:
            assert torch.equal(hidden["before"], past[:, 0]), "another member's hidden state"
        hidden["before"] = past[:, 1].clone()
        hidden["count"] = hidden.get("count", torch.zeros(len(past), dtype=torch.int32)) + 1
        moved = super().transition(past, context)
        return replace(moved, mean=moved.mean + 0.05 * hidden["count"][:, None])


SYSTEM = Linear(4)


def remembering(ds=None, **options):
    start = xr.concat([SYSTEM.start(21).assign_coords(time=t) for t in (-1.0, 0.0)], "time")
    ds = start if ds is None else ds
    return xda.assimilate(ds, SYSTEM.observe(6), Remembering(SYSTEM), seed=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", [BPF(threshold=1), BPF(threshold=0.2), FAAPF(ess=8), "flowdas"])
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_hidden_state_follows_its_member_everywhere(method, suffix, client, tmp_path):
    whole, path = remembering(method=method), tmp_path / f"run.{suffix}"
    assert (whole.xda_hidden_count == 6).all()
    remembering(method=method, store=path, until=3, client=client).close()
    for other in (
        remembering(method=method, batch_size=4),
        remembering(method=method, client=client),
        remembering(method=method, store=path),
    ):
        np.testing.assert_allclose(other.a, whole.a, atol=1e-5)


@pytest.mark.parametrize("method", FILTERS)
def test_a_result_hands_its_hidden_state_on(method, tmp_path):
    class Counting(Remembering):
        def transition(self, past, context):
            context.hidden["before"] = past[:, 0]  # an analysis changes the past
            context.hidden.setdefault("count", torch.zeros(len(past), dtype=torch.int32))
            return super().transition(past, context)

    model, start = (
        Counting(SYSTEM),
        xr.concat([SYSTEM.start(21).assign_coords(time=t) for t in (-1.0, 0.0)], "time"),
    )
    first = xda.assimilate(start, SYSTEM.observe(3), model, method=method, seed=0)
    first.to_netcdf(tmp_path / "first.nc")
    later = xda.forecast(xr.load_dataset(tmp_path / "first.nc"), model, steps=2, seed=0)
    assert (later.xda_hidden_count == 5).all()
    with pytest.warns(xda.EnsembleWarning, match="no longer match"):
        xda.forecast(first.isel(time=[0, 1]), model, steps=1, seed=0)


def test_a_weighted_result_goes_on_from_its_own_members():
    first = remembering(method=BPF(threshold=0), until=2)
    np.testing.assert_array_equal(first.xda_past1_a, first.xda_hidden_before)
    moved = first.a[-1].values - first.xda_past1_a.values @ SYSTEM.A.T - 0.1
    assert moved.std() < 0.9  # the noise of 0.7; about 1.1 with another member's past
    assert (remembering(first, method=BPF(threshold=1)).xda_hidden_count == 6).all()


def test_a_wrong_hidden_state_or_step_is_refused():
    class Wrong(xda.models.Model):
        def step(self, past, context):
            context.hidden.update(self.kept)
            return past[:, -1, : self.size]

    model = Wrong(SYSTEM.template, 1)
    for model.kept, model.size, message in (({"n": 1}, 4, "members first"), ({}, 3, "shape")):
        with pytest.raises(ValueError, match=message):
            xda.forecast(SYSTEM.start(3), model, steps=1)


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """A package on the path that registers the manual's reader, and a broken one."""
    reader = EXAMPLES[-1][: EXAMPLES[-1].index("with open")]
    (tmp_path / "buoy_plugin.py").write_text(f"import xda\n{reader}")
    info = tmp_path / "buoy_plugin-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: buoy_plugin\nVersion: 1\n")
    entries = "[xda.readers]\nbuoys = buoy_plugin:BuoyReader\nbroken = buoy_plugin:Missing\n"
    (info / "entry_points.txt").write_text(entries)
    (tmp_path / "a.dat").write_text(
        '{"buoy": 7, "time": "2020-01-01", "lon": 0, "lat": 0, "sst": 8}'
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("buoy_plugin", None)


def test_a_registered_reader_serves_python_and_the_command_line(plugin):
    for format in (None, "buoys"):
        (row,) = (
            xda.read_observations("a.dat", columns={"sst": "t"}, format=format)
            .to_dataframe()
            .itertuples()
        )
        assert (row.station, row.variable, row.value, row.units) == ("7", "t", 8, "degC")
    globe().to_netcdf("prior.nc")
    command = (
        "assimilate prior.nc --obs a.dat --format buoys --columns sst=t --error 0.01 -o out.nc"
    )
    assert main(command.split()) == 0
    at_buoy = xr.load_dataset("out.nc").t.sel(lon=0, lat=0).mean()
    assert float(at_buoy) == pytest.approx(281.15, abs=0.02)


def test_a_broken_reader_stops_no_other_file(plugin):
    Path("b.csv").write_text("lon,lat,t\n1,2,3\n")
    with pytest.warns(xda.XdaWarning, match="reader 'broken'"):
        assert xda.read_observations("b.csv").values.t.item() == 3
    with pytest.raises(ValueError, match=r"'netcdf', .*'text', 'buoys', 'broken'"):
        xda.read_observations("b.csv", format="xml")


class Red(xda.models.Model):
    """It works in place, and is driven by red noise."""

    memory = 0.8

    def step(self, past, context):
        x = past[:, -1]
        kick = self.memory * context.hidden.get("kick", 0) + context.noise.like(x)
        context.hidden["kick"] = kick
        return x.mul_(0.5).add_(kick)


def test_a_step_in_place_leaves_the_past_alone():
    start = SYSTEM.start(5) + 8
    model, vague = Red(start, 1), xda.Observations(SYSTEM.observe(3).values, error=1e6)
    plain, lagged = (
        xda.assimilate(start, vague, model, method=EnKF(lag=k), seed=0) for k in (0, 2)
    )
    np.testing.assert_allclose(lagged.a, plain.a, atol=1e-4)


def test_hidden_state_survives_a_cycle_by_hand_and_knows_its_grid():
    model = Red(SYSTEM.template, 1)
    first = xda.forecast(SYSTEM.start(8), model, steps=2, seed=0)
    vague = xda.Observations(SYSTEM.observe(2).values.isel(time=[1]), error=1e6)
    expected = xda.forecast(first, model, steps=1, seed=0).a
    analysis = xda.assimilate(first, vague, seed=0)
    for start in (analysis, first.drop_attrs(deep=False), first.sortby("site", ascending=False)):
        found = xda.forecast(start, model, steps=1, seed=0).a
        np.testing.assert_allclose(found.sortby("site"), expected, atol=1e-4)
    copies = xda.forecast(xda.ensemble(first.isel(member=0), 3), model, steps=1, seed=0)
    np.testing.assert_allclose(copies.a[:, 0], expected[:, 0])
    turned = first.sortby("site", ascending=False)
    for start in (turned, first.a.to_dataset()):
        with pytest.warns(xda.EnsembleWarning, match="hidden state"):
            xda.forecast(start, Red(start, 1), steps=1)


def test_a_store_knows_a_model_by_its_hidden_state_and_a_sampler_by_its_class(tmp_path):
    model = Red(SYSTEM.template, 1)
    xda.forecast(SYSTEM.start(4), model, steps=1, seed=0, store=tmp_path / "a.nc").close()
    model.memory = -0.9
    with pytest.raises(ValueError, match="another model"):
        xda.forecast(SYSTEM.start(4), model, steps=2, seed=0, store=tmp_path / "a.nc")
    for until in (1, 2):
        options = {"method": FAAPF(sampler=Heun()), "until": until, "store": tmp_path / "b.zarr"}
        run = xda.assimilate(SYSTEM.start(20), SYSTEM.observe(2), Steerable(SYSTEM), **options)
    assert run.sizes["time"] == 2


@pytest.mark.parametrize("batch", [None, 300])
def test_each_member_may_have_its_own_scale(batch):
    class Stormy(xda.models.Model):
        sampler = "dpm2m"

        def transition(self, past, context):
            x = past[:, -1]
            return xda.models.Transition(0 * x, x.abs(), x, lambda z, s, _: z / (1 + s**2))

    start = xr.Dataset({"a": ("member", np.repeat([0.1, 2.0], 1000))}, {"time": 0.0})
    obs = xda.Observations(xr.Dataset({"a": ((), 3.0)}, {"time": 1.0}), error=1)
    method = FAAPF(weights="monte-carlo", ess=0)
    run = xda.assimilate(start, obs, Stormy(start, 1), method=method, batch_size=batch, seed=0)
    # The weights are N(3 | 0, 1.01) and N(3 | 0, 5), and the means 0.03 and 2.4.
    assert float(run.a.mean()) == pytest.approx(0.06 * 0.03 + 0.94 * 2.4, abs=0.1)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda prior: prior.state, "as Particles"),
        (lambda prior: xda.filters.Particles(prior.history), "hidden state"),
        (lambda prior: replace(prior, log_weights=torch.zeros(3)), "of all members"),
        (lambda prior: prior.with_state(prior.state * np.nan), "every member became NaN"),
    ],
)
def test_what_a_filter_returns_is_checked(result, message):
    class Careless(AnalysisFilter):
        def update(self, prior, obs, step):
            return result(prior)

    with pytest.raises((TypeError, ValueError, FloatingPointError), match=message):
        xda.assimilate(
            SYSTEM.start(8), SYSTEM.observe(1), Red(SYSTEM.template, 1), method=Careless()
        )


def test_a_filter_can_localise_and_gets_its_weights_diagnosed():
    class Local(AnalysisFilter):
        def update(self, prior, obs, step):
            moved = prior.with_state(step.taper(obs, 2).sum(1).expand_as(prior.state))
            return replace(moved, log_weights=torch.tensor([0.0, 0.0, -99.0]))

    obs = xda.Observations(SYSTEM.observe(1).values.isel(site=[0]), error=1)
    run = xda.assimilate(SYSTEM.start(3), obs, SYSTEM.function(), method=Local(), qc=False)
    np.testing.assert_allclose(run.a[0, 0], [1, 0.6849, 5 / 24, 0.0165], atol=1e-4)
    assert run.ess.item() == pytest.approx(2)


def test_the_check_notices_an_operator_that_mixes_times_or_hides_its_change():
    ds = SYSTEM.simulate(3) + 1
    with pytest.raises(AssertionError, match="mixes the times"):
        check_operator(Transform(lambda d: d * d.time.max()), ds)
    growing = Transform(lambda d: d * d.time)
    check_operator(growing, ds)
    growing.varies_in_time = False
    with pytest.raises(AssertionError, match="varies in time"):
        check_operator(growing, ds)
