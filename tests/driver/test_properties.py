"""How a problem is written down must not change its answer."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, globe
from hypothesis import given, settings
from hypothesis import strategies as st

import xda

MEMBERS, STATIONS = 10, 14
FEW = settings(max_examples=4)


@dataclass(frozen=True)
class Problem:
    """Two steps of a temperature that drifts eastward, seen by some stations."""

    ds: xr.Dataset
    obs: xr.Dataset
    error: str = "0.7 K"
    batch_size: int | None = None

    def solved(self, method, noise=None, seed=0):
        """The last members, in the labels and units of `problem()`."""
        model = xda.models.from_function(self.step, self.ds, "6h", noise=noise)
        options = {"error": self.error, "batch_size": self.batch_size, "seed": seed}
        t = xda.assimilate(self.ds, self.obs, model, method=method, **options).t.isel(time=-1)
        t = t.assign_coords(lon=t.lon % 360) + (273.15 if t.units == "degC" else 0)
        return t.sortby(["member", "lat", "lon"]).transpose("member", "lat", "lon").values

    @staticmethod
    def step(ds):
        return ds.assign(t=(ds.t + ds.t.roll(lon=1)) / 2)


@cache
def problem():
    rng = np.random.default_rng(0)
    ds = globe(MEMBERS, step=30).assign_coords(member=np.arange(MEMBERS))
    places = {"lon": rng.uniform(0, 360, STATIONS), "lat": rng.uniform(-60, 60, STATIONS)}
    coords = {name: ("station", values) for name, values in places.items()}
    values = ("time", "station"), rng.normal(280, 2, (2, STATIONS)), {"units": "K"}
    obs = xr.Dataset({"t": values}, coords | {"time": T0 + HOUR * np.array([6, 12])})
    return Problem(ds, obs)


@cache
def answer(method, noise=None):
    return problem().solved(method, noise)


def in_celsius(ds):
    return ds.assign(t=(ds.t - 273.15).assign_attrs(ds.t.attrs, units="degC"))


def westward(ds):
    return ds.assign_coords(lon=ds.lon.copy(data=(ds.lon.values + 180) % 360 - 180))


@st.composite
def with_the_same_draws(draw):
    """The problem with other reports' order, units, longitudes and batches."""
    ds, obs = problem().ds, problem().obs
    obs = obs.isel(station=draw(st.permutations(range(STATIONS))))
    obs = obs.transpose(*draw(st.permutations(["time", "station"])))
    for change in (in_celsius, westward):
        obs = change(obs) if draw(st.booleans()) else obs
    ds = in_celsius(ds) if draw(st.booleans()) else ds
    error = draw(st.sampled_from(["0.7 K", "700 mK"]))
    return Problem(ds, obs, error, draw(st.sampled_from([None, 1, 3])))


@st.composite
def rewritten(draw):
    """The same, with the members, dimensions and longitudes of the state in any order too."""
    other = draw(with_the_same_draws())
    ds = other.ds.isel(member=draw(st.permutations(range(MEMBERS))))
    ds = ds.transpose(*draw(st.permutations(["member", "lat", "lon"])))
    ds = westward(ds).sortby("lon") if draw(st.booleans()) else ds
    return replace(other, ds=ds.isel(lat=slice(None, None, draw(st.sampled_from([1, -1])))))


@settings(max_examples=10)
@given(rewritten())
def test_a_deterministic_filter_gives_the_same_members(other):
    np.testing.assert_allclose(other.solved("letkf"), answer("letkf"), atol=1e-4)


@pytest.mark.parametrize("method", ["faapf", "enkf"])
@FEW
@given(other=with_the_same_draws())
def test_a_stochastic_filter_gives_the_same_members_while_its_draws_are_the_same(method, other):
    np.testing.assert_allclose(other.solved(method, "0.3 K"), answer(method, "0.3 K"), atol=1e-4)


@cache
def moments(method):
    return over_seeds(problem(), method, 100)


def over_seeds(case, method, first):
    """The members' mean and variance, as (seed, moment, ...)."""
    runs = np.array([case.solved(method, "0.3 K", seed) for seed in range(first, first + 8)])
    return np.stack([runs.mean(1), runs.var(1)], 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["faapf", "enkf"])
@settings(max_examples=2)
@given(other=rewritten())
def test_a_stochastic_filter_gives_the_same_distribution(method, other):
    ours, theirs = moments(method), over_seeds(other, method, 200)
    errors = np.sqrt((ours.var(0, ddof=1) + theirs.var(0, ddof=1)) / len(ours))
    sizes = (ours.mean(0) - theirs.mean(0)) / (errors + 1e-3)
    assert np.sqrt(np.mean(sizes**2)) < 1.6
