"""With a model, reports at the ensemble's own time are used on its members, and just once."""

import numpy as np
import pandas as pd
import pytest
from helpers import HOUR, T0, flat, still

import xda
from xda.filters import LETKF

WIDE = LETKF(radius=np.inf, inflation=1.0)


def reports(hours, values):
    frame = pd.DataFrame({"time": T0 + HOUR * np.array(hours), "lon": 1.0, "lat": 41.0})
    return xda.read_observations(frame.assign(t=values), error=1)


def test_they_are_used_before_the_first_step():
    ds, obs = flat(t=(280, "K")), reports([0, 6], [282, 283])
    model = xda.models.from_function(lambda d: 280 + (d - 280) ** 2, ds, "6h")
    run = xda.assimilate(ds, obs, model, method=WIDE)
    rows = run.xda.departures(obs)
    assert rows.fate.tolist() == ["used", "used"]
    # The first leaves 281 ± √½, whose three members have a mean square of 1 + 1/3 about 280.
    np.testing.assert_allclose(rows.background_departure, [2, 3 - 4 / 3], atol=1e-5)
    assert rows.analysis_departure[0] == pytest.approx(1, abs=1e-5)
    assert list(run.time.values) == [T0 + 6 * HOUR]


@pytest.mark.parametrize("method", ["faapf", "bpf", "enkf"])
def test_every_filter_uses_them(method):
    ds = flat(scatter=np.random.default_rng(0).normal(size=300), t=(280, "K"))
    options = {"method": method, "until": T0 + 6 * HOUR, "seed": 0}
    run = xda.assimilate(ds, reports([0], [282]), still(ds, noise=0.01), **options)
    assert run.t.sel(lon=1, lat=41).mean().item() == pytest.approx(281, abs=0.25)


@pytest.mark.parametrize(
    "handed_on",
    [
        lambda run: run,
        lambda run: run.isel(time=-1),
        lambda run: run.t,
        lambda run: run.xda.drop_diagnostics(),
    ],
)
def test_members_that_have_had_them_do_not_get_them_again(handed_on):
    ds, obs = flat(t=(280, "K")), reports([0, 6, 12], [282, 283, 281])
    whole = xda.assimilate(ds, obs, still(ds), method=WIDE)
    first = xda.assimilate(ds, obs, still(ds), method=WIDE, until=T0 + 6 * HOUR)
    second = xda.assimilate(handed_on(first), obs, still(ds), method=WIDE)
    np.testing.assert_allclose(second.t[-1], whole.t[-1])
    assert whole.t[-1].mean() == pytest.approx(281.5)


def test_a_store_resumes_without_using_them_again(tmp_path):
    ds, obs = flat(t=(280, "K")), reports([0, 6, 12], [282, 283, 281])
    options = {"method": WIDE, "store": tmp_path / "run.nc"}
    xda.assimilate(ds, obs, still(ds), until=T0 + 6 * HOUR, **options).close()
    run = xda.assimilate(ds, obs, still(ds), **options)
    assert run.t[-1].mean().compute() == pytest.approx(281.5)
    assert run.xda.departures(obs).fate.tolist() == ["used"] * 3
