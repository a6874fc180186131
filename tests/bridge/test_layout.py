import numpy as np
import pytest
import torch
import xarray as xr
from helpers import FILTERS, HOUR, T0, globe, reports, still
from hypothesis import given
from hypothesis import strategies as st

import xda
from xda.bridge._device import choose_device, to_numpy, to_tensor
from xda.bridge._layout import Layout
from xda.operators import Coarsen, Transform

SIZES = {"member": 3, "level": 2, "band": 2, "lat": 4, "lon": 5}
DIMS = st.sets(st.sampled_from(["level", "band", "lat", "lon"])).flatmap(
    lambda dims: st.permutations(["member", *sorted(dims)])
)


@given(st.lists(st.tuples(DIMS, st.sampled_from(["f4", "f8"])), min_size=1, max_size=4))
def test_any_dataset_comes_back_exactly(variables):
    rng = np.random.default_rng(0)
    ds = xr.Dataset(
        {"height": (("lon", "lat"), rng.random((5, 4)))},
        {k: np.arange(n)[::-1] * 7.0 for k, n in SIZES.items()},
    )
    for k, (dims, dtype) in enumerate(variables):
        values = rng.normal(1e5, 1, [SIZES[d] for d in dims]).astype(dtype)
        ds[f"v{k}"] = (
            dims,
            np.where(rng.random(values.shape) < 0.2, np.nan, values),
            {"units": "Pa"},
        )
    layout = Layout.of(ds)
    tensor = to_tensor(layout.pack(ds, ["member"]), torch.device("cpu")).view(3, *layout.shape)
    back = layout.unpack(to_numpy(tensor.flatten(1)), ["member"], member=ds.member)
    xr.testing.assert_identical(back, ds.transpose("member", ...).assign(height=ds.height))


def test_variables_and_levels_stack_on_the_channel():
    ds = xr.Dataset(
        {
            "b": (("lat", "lon"), np.zeros((2, 3))),
            "a": (("lon", "level", "lat"), np.ones((3, 2, 2)) * [[1], [2]]),
        },
        {"lat": [0, 1], "lon": [0, 1, 2]},
    )
    layout = Layout.of(ds)
    assert layout.shape == (3, 2, 3)
    np.testing.assert_array_equal(layout.pack(ds).reshape(3, 6).T, [[0, 1, 2]] * 6)


def observed():
    truth = globe(1, seed=5).isel(member=0).assign_coords(time=T0 + 6 * HOUR)
    squares = Transform(lambda ds: (ds / 280) ** 2) >> Coarsen(lat=3, lon=6)
    return [
        xda.Observations(reports([10], [20], [281], time=truth.time), error=1),
        squares.observe(truth, 0.01, 0),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", FILTERS)
def test_no_tensor_is_made_on_the_default_device(method):
    ds = globe()
    obs = observed()
    method = xda.filters.EnSF(steps=5) if method == "ensf" else method
    options = {"method": method, "seed": 0, "device": "cpu"}
    expected = xda.assimilate(ds, obs, still(ds, noise=0.5), **options)
    with torch.device("meta"):
        xr.testing.assert_identical(
            xda.assimilate(ds, obs, still(ds, noise=0.5), **options), expected
        )


def fitted_run(kind, device):
    history = (
        globe(40)
        .rename(time="old", member="time")
        .drop_vars("old")
        .assign_coords(time=T0 + 6 * HOUR * np.arange(40))
    )
    model = xda.fit(history, kind, seed=0, steps=3, width=8, device=device)
    return xda.assimilate(
        globe(4), observed(), model, method=xda.filters.FAAPF(steps=3), seed=0, device=device
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diffusion", "linear", "interpolant"])
def test_fitting_follows_the_device_too(kind):
    expected = fitted_run(kind, "cpu")
    with torch.device("meta"):
        xr.testing.assert_identical(fitted_run(kind, "cpu"), expected)


def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="no such CUDA device"):
        choose_device("cuda:99")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("method", FILTERS)
def test_cuda_is_the_default_and_agrees_with_the_cpu(method):
    assert choose_device(None).type == "cuda"
    ds = globe()
    runs = [
        xda.assimilate(ds, observed(), still(ds, noise=0.5), method=method, seed=0, device=d)
        for d in ("cpu", None)
    ]
    xr.testing.assert_allclose(*runs, atol=1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_fits_as_the_cpu_does():
    xr.testing.assert_allclose(fitted_run("linear", "cuda"), fitted_run("linear", "cpu"), atol=0.05)
