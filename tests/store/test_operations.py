"""One call with one store is a whole daily job, whenever and however its reports arrive."""

import os
import shutil
import warnings
from functools import cache

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, Linear, flat, still

import xda
from xda.cycling import Cycle
from xda.filters import BPF, LETKF
from xda.store import Store, _journal
from xda.store.reports import _reports

STEP = 6 * HOUR
START = flat(t2m=(280, "K"), msl=(101_000, "Pa"))
SYSTEM = Linear(4)


@pytest.fixture(params=["run.zarr", "run.nc"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.fixture
def zarr(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def taken(monkeypatch):
    """The steps that are taken from now on."""
    steps = []
    advance = Cycle.advance
    monkeypatch.setattr(Cycle, "advance", lambda self, k: steps.append(k) or advance(self, k))
    return steps


@cache
def network(steps=6):
    """Twelve stations, which report temperature and pressure at each step."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"station": [f"S{k}" for k in range(12)]})
    sites["lon"] = rng.uniform(float(START.lon.min()), float(START.lon.max()), 12)
    sites["lat"] = rng.uniform(float(START.lat.min()), float(START.lat.max()), 12)
    table = pd.DataFrame({"step": np.arange(1, steps + 1)}).merge(sites, "cross")
    table["time"] = T0 + STEP * table["step"].to_numpy()
    table["t2m"] = rng.normal(280, 1, len(table))
    table["msl"] = rng.normal(101_000, 1, len(table))
    return table


def read(table):
    table = table.drop(columns="step")
    return xda.read_observations(table, units={"t2m": "K", "msl": "Pa"}, error=1)


def run(table, **options):
    obs = read(table) if isinstance(table, pd.DataFrame) else table
    return xda.assimilate(START, obs, still(START, noise=0.5), **{"seed": 0} | options)


def assert_same(stored, expected):
    xr.testing.assert_equal(stored.compute(), expected)
    assert stored.xda.plan.learnt.mean.tolist() == expected.xda.plan.learnt.mean.tolist()


def fates(result, table):
    return result.xda.departures(read(table)).fate


@pytest.mark.parametrize("method", ["faapf", "letkf", "enkf"])
def test_the_order_of_rows_and_columns_changes_no_bit(method):
    shuffled = network().sample(frac=1, random_state=0).iloc[:, ::-1]
    assert_same(run(shuffled, method=method), run(network(), method=method))


def test_only_new_reports_need_be_given_and_known_ones_cost_no_step(path, taken):
    table = network()
    for first in (1, 3, 5):
        stored = run(table[table.step.between(first, first + 1)], store=path)
    assert taken == [0, 1, 2, 3, 4, 5]
    again = run(table.sample(frac=0.5, random_state=0), store=path)
    assert len(taken) == 6
    assert_same(again, run(table))
    assert stored.sizes["time"] == 6 and set(fates(again, table)) == {"used"}


@pytest.mark.parametrize("method", [None, "enkf", LETKF(lag=1), BPF(threshold=0.1)])
@pytest.mark.filterwarnings("ignore:the weights collapsed")
def test_late_reports_give_the_run_that_had_them_from_the_start(zarr, method):
    table = network()
    arrival = table.step + np.random.default_rng(1).choice(3, len(table), p=[0.7, 0.2, 0.1])
    for _, today in table.groupby(arrival):
        stored = run(today.sample(frac=1, random_state=0), store=zarr, method=method)
    expected = run(table, method=method)
    assert_same(stored, expected)
    pd.testing.assert_frame_equal(*(ds.xda.departures(read(table)) for ds in (stored, expected)))


@pytest.mark.parametrize("url", ["{}", "memory://{}"])
def test_a_corrected_report_sends_the_run_back_to_its_step(path, url, taken):
    table, store = network(), url.format(path)
    run(table, store=store)
    corrected = table.copy()
    corrected.loc[40, "t2m"] += 1
    taken.clear()
    stored = run(corrected.loc[[40]].drop(columns="msl").pipe(_one_variable), store=store)
    assert taken == [3, 4, 5]
    assert_same(stored, run(corrected))


def _one_variable(table):
    return xda.read_observations(table.drop(columns="step"), units={"t2m": "K"}, error=1)


def test_a_late_report_that_lies_nearer_to_the_step_takes_the_place_of_another(zarr):
    table = network()
    early = table.assign(time=table.time.where(table.index != 30, table.time - HOUR))
    early.loc[30, "t2m"] += 1
    run(early, store=zarr)
    assert_same(run(table.loc[[30]], store=zarr), run(pd.concat([early, table.loc[[30]]])))


@pytest.mark.parametrize("keep", [2, "12h", np.timedelta64(12, "h")])
def test_a_report_from_before_what_is_kept_is_too_late(path, keep):
    table = network()
    late = table.loc[[25, 37]]  # of the third step and the fourth
    run(table.drop(late.index), store=path, keep=keep)
    with pytest.warns(xda.ObservationWarning, match="2 reports that came too late.*S1"):
        stored = run(late, store=path, keep=keep)
    assert_same(stored, run(table.drop(25)))
    assert fates(stored, late).tolist() == ["too late", "used"] * 2
    assert fates(run([], store=path, keep=keep), late).tolist() == ["too late", "used"] * 2


def test_a_store_keeps_only_the_members_and_reports_that_it_may_need(zarr):
    run(network(20), store=zarr, keep=2)
    names = {path.name for path in (zarr / ".xda").glob("particles*")}
    assert names == {f"particles-{k}.bin" for k in (17, 18, 19, 20)}
    with Store(zarr) as store:
        (obs,) = store.reports.merged(None)
    assert len(np.unique(obs.values.time)) == 6


def test_reports_of_steps_to_come_wait_in_the_store(path):
    run(network(), store=path, until=T0 + 2 * STEP)
    assert_same(run([], store=path), run(network()))


def test_another_experiment_is_refused_unless_it_may_overwrite(path):
    table = network()
    other = table.assign(t2m=table.t2m + 1, msl=table.msl + 1)
    run(table, store=path)
    with pytest.raises(ValueError, match=r"144 of its 144 reports would change.*overwrite=True"):
        run(other, store=path)
    with pytest.raises(ValueError, match="is a year mistyped"):
        run(other.assign(time=other.time + 40_000 * STEP), store=path, overwrite=True)
    assert_same(run([], store=path), run(table))
    shorter = other[other.step < 4]
    assert_same(run(shorter, store=path, overwrite=True, seed=1), run(shorter, seed=1))
    assert_same(run(other, store=path, seed=None), run(other, seed=1))


@pytest.mark.parametrize("stored", [False, True])
def test_no_reports_give_a_forecast(stored, zarr):
    empty = network().iloc[:0]
    options = {"store": zarr} if stored else {}
    for obs in (empty.drop(columns="step"), read(network()).sel(station=[]), [], None):
        result = xda.assimilate(START, obs, still(START), error=1, until=T0 + 2 * STEP, **options)
        assert result.n_obs.values.tolist() == [0, 0]
        np.testing.assert_allclose(result.t2m[-1], START.t2m)
    with pytest.raises(ValueError, match="pass until="):
        run([], store=zarr.with_stem("other"))


def test_steps_that_were_forecasts_get_their_reports_later(zarr):
    table = network()
    run(table[table.step == 1], store=zarr, until=T0 + 6 * STEP)
    assert_same(run(table[table.step > 1], store=zarr), run(table))


def test_a_late_sum_over_several_steps_gets_the_states_that_it_needs(zarr):
    ds = flat(tp=(2, {"units": "mm", "cell_methods": "time: sum"}))
    table = pd.DataFrame({"time": T0 + STEP * np.array([2, 4, 6]), "tp": [2.2, 8.5, 2.1]})
    table = table.assign(period=pd.to_timedelta([6, 24, 6], "h"), station="A", lon=1, lat=41)

    def cycled(rows, **options):
        obs = xda.read_observations(rows, units={"tp": "mm"}, error=0.3)
        return xda.assimilate(ds, obs, still(ds, noise=0.3), method="letkf", seed=0, **options)

    cycled(table.drop(1), store=zarr)
    stored = cycled(table.loc[[1]], store=zarr)
    assert stored.n_obs.values.tolist() == [0, 1, 0, 1, 0, 1]
    assert_same(stored, cycled(table))


def test_late_reports_between_the_steps_keep_their_correlations(zarr):
    table = network().assign(time=lambda rows: rows.time - HOUR * (rows.index % 5).values)

    def exact(rows):
        options = {"error": 1, "timing": "exact", "correlation": "50 km"}
        return xda.read_observations(
            rows.drop(columns=["step", "msl"]), units={"t2m": "K"}, **options
        )

    run(exact(table.drop([20, 33])), store=zarr)
    assert_same(run(exact(table.loc[[20, 33]]), store=zarr), run(exact(table)))


def linear(obs, **options):
    return xda.assimilate(SYSTEM.start(30), obs, SYSTEM.function(), seed=0, **options)


def test_labelled_reports_may_be_late_too(zarr):
    obs = SYSTEM.observe(6)
    site = obs.values.site.values
    linear([obs.sel(time=[1, 2, 3, 5]), obs.sel(time=[4], site=site[:1])], store=zarr)
    assert_same(
        linear(obs.sel(time=[4, 6]).sel(site=site[1:]), store=zarr, until=5), linear(obs, until=5)
    )


def test_going_back_needs_the_operators_of_the_stored_reports(zarr):
    truth = SYSTEM.function().template.expand_dims(time=[1.0, 2, 3])
    sparse = xda.operators.Subsample(site=2).observe(truth, 0.5, seed=1)
    obs = SYSTEM.observe(3)
    linear([obs.sel(time=[1, 3]), sparse], store=zarr)
    with pytest.raises(ValueError, match=r"through Subsample from 2 on.*may be empty"):
        linear(obs, store=zarr)
    assert_same(linear([sparse.sel(time=[]), obs], store=zarr), linear([obs, sparse]))


def test_a_models_own_calendar_flags_and_errors_survive_in_the_store(zarr):
    times = [cftime.Datetime360Day(2000, 2, day) for day in (28, 29, 30)]
    ds = START.assign_coords(time=times[0])
    values = read(network(2)).values[["t2m"]].drop_vars("time")
    along = values.t2m.dims
    values = values.assign_coords(time=(along, np.repeat(times[1:], 12)))
    values["bad"] = along, np.arange(24) == 3
    values.t2m.attrs["ancillary_variables"] = "bad"

    def cycled(rows, **options):
        error = xr.DataArray(1 + np.arange(24)[rows] / 24, dims=along)
        obs = xda.Observations(values.isel({along[0]: rows}), error=error)
        return xda.assimilate(ds, obs, still(ds, "1D", noise=0.5), seed=0, **options)

    cycled(np.arange(1, 24), store=zarr)
    assert_same(cycled([0], store=zarr), cycled(np.arange(24)))


def test_analyses_without_a_model_are_redone_too(zarr):
    table = network(3)
    ds = xr.concat([START.assign_coords(time=time) for time in table.time.unique()], "time")
    xda.assimilate(ds, read(table.drop(14)), store=zarr, seed=0)
    stored = xda.assimilate(ds, read(table.loc[[14]]), store=zarr)
    assert_same(stored, xda.assimilate(ds, read(table), seed=0))


@pytest.mark.slow
def test_a_stop_at_any_write_while_going_back_loses_nothing(path, monkeypatch):
    table = network(4)
    before, expected = run(table.drop(14)), run(table)
    first = path.with_stem("first")
    run(table.drop(14), store=first).close()
    left = [0]
    fsync = os.fsync

    def failing(descriptor):
        left[0] -= 1
        if not left[0]:
            raise KeyboardInterrupt
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    for count in range(1, 400, 7):
        store = path.with_stem(f"run{count}")
        (shutil.copytree if path.suffix == ".zarr" else shutil.copy)(first, store)
        left[0] = count
        try:
            run(table.loc[[14]], store=store)
        except KeyboardInterrupt:
            found = xr.load_dataset(store).t2m
        else:
            break
        for step in range(4):  # each analysis is there, as it was or as it will be
            assert any((found[step] == ds.t2m[step]).all() for ds in (before, expected))
        assert_same(run(table.loc[[14]], store=store), expected)
    assert 20 < count < 399


def test_a_late_report_survives_a_stop_though_no_call_repeats_it(path, monkeypatch):
    table = network()
    run(table.drop(14), store=path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(_journal.Journal, "commit", lambda *_: 1 / 0)
        run(table.loc[[14]], store=path)
    assert_same(run([], store=path), run(table))


def test_a_long_record_stays_in_the_journal_and_is_still_found(zarr, monkeypatch):
    monkeypatch.setattr(_reports, "_RECENT_STEPS", 2)
    table = network(20)
    run(table[table.step < 20], store=zarr, keep=1)
    read_steps = set()
    detail = _journal.Journal.detail
    with monkeypatch.context() as patch:
        patch.setattr(
            _journal.Journal, "detail", lambda j, k, n: read_steps.add(k) or detail(j, k, n)
        )
        stored = run(table[table.step == 20], store=zarr, keep=1)
    assert min(read_steps) == 14
    assert len(stored.attrs["xda_reports"]) < len(run(table).attrs["xda_reports"]) / 5
    moved = shutil.move(zarr, zarr.with_stem("moved"))
    assert set(fates(xr.open_zarr(moved), table)) == {"used"}
    copied = xr.load_dataset(moved).drop_encoding()
    assert set(fates(copied, table)) == {"used", "not recorded"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "2 apples"}, "keep must be"),
        ({"keep": -1}, "keep"),
        ({"keep": 1.5}, "such as '2D'"),
    ],
)
def test_a_bad_keep_is_refused(zarr, options, message):
    with pytest.raises(ValueError, match=message):
        run(network(), store=zarr, **options)
    with pytest.raises(ValueError, match="pass store= too"):
        run(network(), **options)


def test_a_posterior_does_not_take_its_reports_again():
    table = network(1).assign(time=T0)
    first, second = read(table[:6]), read(table[6:])
    once = xda.assimilate(START, first, seed=0)
    with pytest.warns(xda.ObservationWarning, match="12 reports that this ensemble has assim"):
        twice = xda.assimilate(once, first, seed=0)
    np.testing.assert_array_equal(twice.t2m, once.t2m)
    assert (twice.n_obs, twice.n_rejected) == (0, 0)

    both = xda.assimilate(twice, second, seed=0)
    assert (
        both.xda.departures([first, second]).fate.tolist()
        == ["already assimilated"] * 12 + ["used"] * 12
    )
    with pytest.warns(xda.ObservationWarning, match="24 reports"):
        np.testing.assert_array_equal(xda.assimilate(both, read(table), seed=0).t2m, both.t2m)
    assert xda.assimilate(both.drop_attrs(deep=False), first).n_obs == 12


def test_a_cycled_result_has_had_only_the_reports_up_to_its_time():
    table = network()
    result = run(table)
    with pytest.warns(xda.ObservationWarning, match="144 reports that"):
        np.testing.assert_array_equal(xda.assimilate(result, read(table)).t2m, result.t2m)
    rerun = xda.assimilate(result.isel(time=2), read(table), still(START, noise=0.5), seed=0)
    assert rerun.n_obs.values.tolist() == [24] * 3


def test_an_ensemble_without_a_time_knows_its_reports_until_a_model_has_run():
    ds, obs = xr.Dataset({"t": ("member", [279.0, 280, 281])}), xr.Dataset({"t": 282.0})
    once = xda.assimilate(ds, obs, error=1)
    with warnings.catch_warnings(action="ignore"):
        assert xda.assimilate(once, obs, error=1).n_obs == 0
    assert xda.assimilate(once.assign(t=once.t + 0.5), obs, error=1).n_obs == 1


def test_files_that_overlap_count_once():
    table = network()
    overlapping = run([read(table[table.step < 5]), read(table[table.step > 2])])
    np.testing.assert_array_equal(overlapping.t2m, run(table).t2m)
