"""An operator without a gradient is refused by the filters that need one."""

import numpy as np
import pytest
import xarray as xr
from helpers import scalar, still

import xda
from xda.operators import Transform

STEPS = {
    "comparison": lambda a: (a > 0.5) * 1.0,
    "where": lambda a: xr.where(a > 0.5, 1.0, 0.0),
    "disguised": lambda a: (a > 0.5) + 0 * a,
    "round": lambda a: a.round(),
    "floor": np.floor,
    "sign": np.sign,
    "window": lambda a: (abs(a - 0.5) < 0.3) * 1.0,
}


def run(function, method):
    ds = scalar(400)
    operator = Transform(lambda ds: xr.Dataset({"smooth": 2 * ds.a, "seen": function(ds.a)}))
    obs = xda.Observations(xr.Dataset({"seen": 1.0}, {"time": 1.0}), operator, error=0.2)
    model = still(ds.isel(member=0), 1.0, noise=0.5)
    return xda.assimilate(ds, obs, model, method=method, seed=0, qc=False).a


@pytest.mark.parametrize("name", STEPS)
def test_guidance_refuses_a_step_function_and_names_the_remedy(name):
    with pytest.raises(ValueError, match=r"'seen'.*only jumps.*Exceeds"):
        run(STEPS[name], "faapf")


@pytest.mark.parametrize("method", ["letkf", "bpf"])
@pytest.mark.parametrize("name", ["comparison", "round"])
def test_the_filters_that_it_names_take_one(name, method):
    assert run(STEPS[name], method).mean() > 0.6


def test_a_function_that_is_flat_only_in_places_is_guided():
    assert run(lambda a: (4 * (a - 1.2)).clip(0, 1), "faapf").mean() > 0.6
