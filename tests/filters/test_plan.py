"""A run's plan: what it shows, how it is kept, and how a later run goes on from it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, globe, late, reports, scalar, still, twin

import xda
from xda.cli import main
from xda.filters import (
    FAAPF,
    LETKF,
    AdaptedFilter,
    EnKF,
    KalmanLookAhead,
    Learner,
    Proposal,
    WeightedLookAhead,
)
from xda.samplers import DPM2M, Moment
from xda.systems import Lorenz96


@pytest.mark.slow
def test_the_default_is_rebuilt_from_public_names():
    ds, obs, _ = xda.tutorial.load(members=8, steps=2)
    plan = xda.plan(ds, obs)
    sampler = plan.parts.proposal.sampler
    assert isinstance(sampler, Moment) and sampler.steps == 2
    proposal = Proposal(sampler=sampler, full_sampler=Moment(), shrinkage=plan["shrinkage"])
    rebuilt = AdaptedFilter(KalmanLookAhead(learner=Learner(ahead=True)), proposal)
    runs = [xda.assimilate(ds, obs, method=own, seed=0) for own in (None, rebuilt, plan)]
    for run in runs[1:]:
        xr.testing.assert_equal(run, runs[0])


def test_so_is_the_default_without_a_grid():
    ds, obs, _ = xda.tutorial.load("lorenz63", steps=3)
    rebuilt = AdaptedFilter(
        WeightedLookAhead(), Proposal(sampler=DPM2M(9, 0.1), full_sampler=DPM2M())
    )
    assert xda.plan(ds, obs).parts == rebuilt
    xr.testing.assert_equal(*(xda.assimilate(ds, obs, method=m, seed=0) for m in (None, rebuilt)))


def test_a_plan_is_frozen_and_prints_each_choice_with_its_reason():
    ds, obs, system, _ = twin(12, system=Lorenz96(noise=0.1))
    plan = xda.plan(ds, obs, system, FAAPF(inflation=1.1))
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.members = 3
    assert (plan["inflation"], plan["radius"], plan.model_calls) == (1.1, "learnt", 2)
    assert "the model's error is Gaussian" in repr(plan) and "as given" in repr(plan)
    run = xda.assimilate(ds, obs, system, method=plan, seed=0)
    assert float(run.xda.plan["radius"]) == run.radius[-1]


@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.parametrize("by", ["result", "file", "store"])
def test_what_was_learnt_survives(by, noise, tmp_path):
    ds, obs, system, _ = twin(30, system=Lorenz96(noise=noise))
    options, middle = {"error": 2, "seed": 0}, obs.values.time.values[14]
    whole = xda.assimilate(ds, obs, system, **options)
    assert whole.error_factor_state[14] != 1
    options["store"] = tmp_path / "run.nc" if by == "store" else None
    first = xda.assimilate(ds, obs, system, until=middle, **options)
    if by == "file":
        first.xda.plan.save(tmp_path / "plan.json")
        first, options["method"] = (
            first.drop_attrs(deep=False),
            xda.load_plan(tmp_path / "plan.json"),
        )
    later = obs if by == "store" else obs.sel(time=obs.values.time[15:])
    second = xda.assimilate(ds if by == "store" else first, later, system, **options)
    np.testing.assert_allclose(second.state[-1], whole.state[-1], atol=1e-6)
    assert second.xda.plan.learnt.analyses == 30


@pytest.mark.slow
@pytest.mark.parametrize("method", [LETKF(lag=2), EnKF(radius=8), FAAPF()])
def test_workers_learn_the_same(method, client):
    noise = 0.01 if isinstance(method, FAAPF) else None
    ds, obs, system, _ = twin(24, 9, Lorenz96(dt=0.15, noise=noise), every=2)
    options = {"method": method, "error": 0.6, "seed": 0}
    here, there = (xda.assimilate(ds, obs, system, client=own, **options) for own in (None, client))
    assert here.outer_loops.max() > 0
    xr.testing.assert_allclose(there, here, atol=1e-4)


@pytest.mark.slow
def test_a_user_who_runs_the_model_between_analyses_gains_too():
    ds, obs, system, truth = twin(200)
    plan, analyses = None, []
    for k in range(200):
        forecast = xda.forecast(ds, system, steps=1).drop_attrs(deep=False)
        ds = xda.assimilate(
            forecast, obs.sel(time=obs.values.time[[k]]), method=plan, progress=False
        )
        plan = ds.xda.plan
        analyses.append(ds.xda.drop_diagnostics())
    assert late(xr.concat(analyses, "time"), truth)[0] < 0.3


def test_the_command_line_keeps_a_plan_from_call_to_call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    globe().to_netcdf("members.nc")
    reports([0, 50], [0, 20], [281, 279]).to_netcdf("obs.nc")
    words = ["assimilate", "members.nc", "--obs", "obs.nc", "--error", "1", "--plan", "plan.json"]
    assert not main([*words, "-o", "a.nc", "--radius", "900 km"])
    assert not main([*words, "-o", "b.nc"])
    plan = xda.load_plan("plan.json")
    assert (plan.learnt.analyses, plan["radius"]) == (2, "900 km")
    assert main([*words[:-1], "obs.nc", "-o", "c.nc"]) == 1
    assert "no plan" in capsys.readouterr().err
    assert xr.load_dataset("obs.nc").t.size == 2


def test_a_sharp_denoiser_is_measured_as_such():
    state = xr.Dataset({"a": ("x", np.zeros(20))}, {"x": np.arange(20), "time": 0.0})
    signs = xda.models.from_denoiser(
        lambda z, sigma, _: (z / sigma[:, None, None] ** 2).tanh(), state, 1
    )
    plan = xda.plan(xda.ensemble(state, 4), state.assign_coords(time=1.0), signs, error=1)
    assert plan.measured.gaussianity < 0.1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-9], "cut short"),
        (lambda text: "[1]", "no plan"),
        (lambda text: text.replace('"members": 5', '"members": 6'), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"xda_plan": 99}), "needs a later xda"),
    ],
)
def test_a_bad_file_is_refused(spoil, message, tmp_path):
    path = tmp_path / "plan.json"
    path.write_text(spoil(xda.plan(scalar(5), xr.Dataset({"a": 1.0}), error=1).to_json()))
    with pytest.raises(ValueError, match=message):
        xda.load_plan(path)
    with pytest.raises(FileExistsError):
        xda.plan(scalar(5), xr.Dataset({"a": 1.0}), error=1).save(path)


def test_a_plan_for_another_state_or_a_strangers_filter_is_refused():
    class Own(LETKF):
        pass

    obs = xr.Dataset({"a": 1.0})
    plan = xda.assimilate(scalar(5), obs, error=1, method=Own()).xda.plan
    with pytest.raises(ValueError, match="defined by code"):
        xda.assimilate(scalar(5), obs, error=1, method=plan)
    plan = dataclasses.replace(plan, method=Own())
    assert xda.assimilate(scalar(5), obs, error=1, method=plan).xda.plan.learnt.analyses == 2
    with pytest.raises(ValueError, match=r"for the state a\[1\], not t\[162\]"):
        xda.assimilate(globe(), reports([0], [0], [281]), error=1, method=plan)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: FAAPF(weights="gaussian"), "'weights' cannot apply.*ancestors='resample'"),
        (lambda: FAAPF(ess=3), "'ess' cannot apply"),
        (lambda: FAAPF(ancestors="kalman", ess=3), "has no weights"),
        (lambda: FAAPF(ancestors="resample", radius=5), "no Kalman update"),
        (lambda: FAAPF(draws=4), "monte-carlo"),
        (lambda: FAAPF(guidance="covariance", iterations=3), "solves no system"),
        (lambda: FAAPF(covariance=False, shrinkage=0.5), "no covariance"),
        (lambda: LETKF(hybrid=0.5), "needs a static covariance"),
    ],
)
def test_a_setting_that_cannot_apply_is_an_error(method, message):
    ds, obs = globe(), reports([0], [0], [281], time=T0 + 6 * HOUR)
    with pytest.raises(ValueError, match=message):
        xda.assimilate(ds, obs, still(ds, noise=0.5), error=1, method=method())


@pytest.mark.parametrize(
    ("method", "message"), [(LETKF(5), "no positions"), (LETKF(outer_loops=2), "no model")]
)
def test_so_is_one_that_the_state_or_the_run_has_no_use_for(method, message):
    with pytest.raises(ValueError, match=message):
        xda.assimilate(scalar(5), xr.Dataset({"a": 1.0}), error=1, method=method)


@pytest.mark.parametrize(("method", "weighs"), [("faapf", False), ("letkf", False), ("bpf", True)])
def test_there_is_an_effective_size_only_where_there_are_weights(method, weighs):
    ds, obs = globe(), reports([0], [0], [281], time=T0 + 12 * HOUR)
    run = xda.assimilate(ds, obs, still(ds, noise=0.5), error=3, method=method, seed=0)
    assert run.ess.notnull().values.tolist() == [weighs] * 2


def test_the_released_plan_opens_and_a_run_goes_on_from_it():
    plan = xda.load_plan(Path(__file__).parents[1] / "released" / "plan-1.json")
    assert (plan.learnt.analyses, plan.learnt.factors) == (30, {"state": 2.378})
    system = xda.systems.Lorenz96()
    truth = system.simulate(1, seed=0)
    ds = xda.ensemble(truth.isel(time=0), 10, spread=0.3, seed=0)
    run = xda.assimilate(ds, truth.isel(time=[1]), system, error=0.4, method=plan, seed=0)
    assert run.error_factor_state == 2.378 and run.xda.plan.learnt.analyses == 31
