"""No score looks better for a member that failed, for balanced noise, or for rounding."""

import itertools

import numpy as np
import pytest
import xarray as xr
from helpers import flat, reports, station
from hypothesis import given
from hypothesis import strategies as st

import xda

SCORES = ["rmse", "crps", "ssr", "rank_histogram", "coverage"]


def half_wrong(member=1, gap=np.nan):
    values = np.random.default_rng(0).normal(size=(5, 8)) + 10 * (np.arange(8) < 4)
    values[member, :4] = gap
    return xr.Dataset({"t": (("member", "x"), values)}, {"x": np.arange(8), "member": range(5)})


@pytest.mark.parametrize("gap", [np.nan, np.inf])
@pytest.mark.parametrize("score", SCORES)
def test_a_member_that_failed_in_places_is_named(score, gap):
    with pytest.raises(ValueError, match=r"member 1 of 't' is NaN.*drop_sel"):
        getattr(half_wrong(gap=gap).xda, score)(0.0)


def test_a_lazy_score_names_it_once_computed():
    score = half_wrong().chunk(member=2, x=3).xda.rmse(0.0)
    with pytest.raises(ValueError, match="member 1 of 't'"):
        score.compute()


def test_what_the_message_advises_works():
    ds = half_wrong()
    assert float(ds.drop_sel(member=[1]).xda.rmse(0.0).t) == pytest.approx(50**0.5, rel=0.05)
    assert ds.where(np.isfinite(ds).all("member")).xda.rmse(0.0).t < 1
    assert ds.xda.rmse(0 * ds.x.where(ds.x > 3).rename("t")).t < 1  # no truth there anyway


@pytest.mark.parametrize("member", [0, 2])
def test_a_member_that_failed_hides_no_report(member):
    ds = flat(t=(280, "K")).copy(deep=True)
    ds.t[member, 1, 1] = np.nan
    with pytest.raises(ValueError, match=f"member {member} of 't'"):
        ds.xda.rmse(station(t=(290, "K")))


def balanced(count, size=20_000):
    draws = np.random.default_rng(0).normal(size=(-(-count // 8), 8, size))
    draws = (draws - draws.mean(1, keepdims=True)) * (8 / 7) ** 0.5
    members = draws.reshape(-1, size)[:count]
    return xr.Dataset({"a": (("member", "x"), members)}, attrs={"xda_balanced": 8})


@pytest.mark.parametrize("count", [4, 8, 12, 16])
@pytest.mark.parametrize("labels", [0, 1])
def test_balanced_members_get_the_crps_of_their_distribution(count, labels):
    ds = balanced(count).assign_coords(member=labels + np.arange(count))
    truth = xr.DataArray(np.random.default_rng(1).normal(size=ds.sizes["x"]), dims="x")
    assert float(ds.xda.crps(truth).a) == pytest.approx(np.pi**-0.5, abs=0.009)


def test_only_members_of_different_groups_are_paired():
    ds = balanced(20, size=3)
    x = ds.a.values
    apart = [abs(x[i] - x[j]) for i, j in itertools.combinations(range(20), 2) if i // 8 != j // 8]
    assert float(ds.xda.crps(0.0).a) == pytest.approx(abs(x).mean() - np.mean(apart) / 2)


def in_units(value, units, dtype, members=None):
    array = xr.DataArray(np.full(2, value, dtype), dims="x", attrs={"units": units})
    return array.expand_dims(member=members) if members else array


def test_a_truth_at_the_threshold_is_not_above_it():
    dry = in_units(0, "m", "f8", members=3)
    assert dry.xda.brier(in_units(10, "mm", "f4"), "10 mm") == 0
    assert dry.xda.brier(in_units(10.001, "mm", "f4"), "10 mm") == 1


@given(
    st.integers(-300, 300),
    st.sampled_from([("mm", "m", 1e-3, 0), ("degC", "K", 1, 273.15), ("hPa", "Pa", 100, 0)]),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from(["f4", "f8"]),
    st.booleans(),
)
def test_equal_values_stay_equal_in_any_units_and_precision(tenths, units, ours, theirs, swap):
    first, second, scale, offset = units
    sides = [(tenths / 10, first), (tenths / 10 * scale + offset, second)]
    (value, unit), (other, other_unit) = sides[::-1] if swap else sides
    members, truth = in_units(value, unit, ours, members=3), in_units(other, other_unit, theirs)
    threshold = f"{tenths / 10} {first}"
    assert members.xda.brier(truth, threshold) == 0
    assert (members - 50).assign_attrs(units=unit).xda.brier(truth, threshold) == 0
    np.testing.assert_allclose(members.xda.rank_histogram(truth), 0.25)


def test_a_report_at_the_threshold_is_not_above_it():
    dry = flat(scatter=(0.0, 0.0), sd=(0, "m"))
    assert dry.xda.brier(station(sd=(np.float32(0.1), "mm")), "0.1 mm").sd == 0


@pytest.mark.parametrize("method", [None, "faapf", "letkf"])
def test_no_filter_beats_the_distribution_that_it_draws_from(tmp_path, method):
    size = 6000
    state = xr.Dataset({"a": ("x", np.zeros(size))}, {"x": np.arange(size), "time": 0})
    model = xda.models.from_function(lambda ds: 0 * ds, state, 1, noise=1)
    obs = state.isel(x=[0]).assign_coords(time=1)
    run = xda.assimilate(xda.ensemble(state, 8), obs, model, method=method, error=100, seed=0)
    run.to_netcdf(tmp_path / "run.nc")
    saved = xr.load_dataset(tmp_path / "run.nc")
    later = xda.forecast(run, xda.models.from_function(lambda ds: ds, state, 1), steps=1)
    truth = xr.DataArray(np.random.default_rng(1).normal(size=size), {"x": state.x}, name="a")
    for ds in (run, run.xda.drop_diagnostics(), saved, saved.a.isel(time=-1), later):
        score = ds.xda.crps(truth, dim=...)
        found = float(score if isinstance(score, xr.DataArray) else score.a)
        assert found == pytest.approx(np.pi**-0.5, abs=3 * 0.45 / size**0.5)


def test_a_number_that_cannot_be_is_not_scored():
    obs = xda.Observations(reports([0, 1], [41, 41], [9000, -9900], "m", name="vis"), error=1)
    assert flat(vis=(9000, "m")).xda.skill(obs, dim=...).vis == pytest.approx(0)
