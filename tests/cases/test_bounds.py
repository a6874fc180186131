"""Bounded quantities stay within their bounds by default, and keep their mean where they can."""

import numpy as np
import pytest
import xarray as xr
from helpers import T0, reports, still

import xda

RAIN = {"standard_name": "precipitation_amount", "units": "mm"}


def skewed(**attrs):
    """Members that are never negative, and often nearly zero."""
    rng, axis = np.random.default_rng(0), np.arange(6.0)
    values = rng.gamma(0.5, 2, (20, 1, 1)) * rng.gamma(2, 0.5, (20, 6, 6))
    coords = {"lat": 40 + axis, "lon": axis, "time": T0}
    return xr.Dataset({"a": (("member", "lat", "lon"), values, attrs)}, coords)


def zeros(name="a", units="mm"):
    return reports([1, 3, 4], [41, 44, 42], [0, 0, 0], units, name=name)


@pytest.mark.parametrize("method", ["letkf", "enkf"])
@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("a", RAIN),
        ("a", {"standard_name": "specific_humidity", "units": "g/kg"}),
        ("tp", {"units": "mm"}),
        ("QRAIN", {"units": "g kg-1"}),
        ("pm25", {"units": "ug m-3"}),
        ("PM2_5_DRY", {"units": "ug m-3"}),
        ("chl", {"units": "mg m-3"}),
    ],
)
def test_no_amount_is_negative_and_its_mean_is_kept(name, attrs, method):
    ds, obs = skewed(**attrs).rename(a=name), zeros(name, attrs["units"])
    options = {"error": 0.1, "method": method, "seed": 0}
    run, free = (xda.assimilate(ds, obs, bounds=b, **options)[name] for b in (None, {}))
    assert free.min() < -0.1 and run.min() == 0
    np.testing.assert_allclose(run.mean("member"), free.mean("member").clip(0), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "attrs", "shift"),
    [
        ("chl", {"units": "log10(mg m-3)"}, 0),
        ("chl", {"units": "mg m-3", "long_name": "ln(chlorophyll)"}, 0),
        ("log_chl", {"units": "mg m-3"}, 0),
        ("pm25", {"units": "ug m-3", "long_name": "PM2.5 anomaly"}, 0),
        ("pm25", {"units": "ug m-3"}, -2),
    ],
)
def test_a_concentrations_logarithm_or_anomaly_has_no_bound(name, attrs, shift):
    ds = (skewed() + shift).a.assign_attrs(attrs).to_dataset(name=name)
    assert xda.assimilate(ds, zeros(name, attrs["units"]), error=0.1, qc=False)[name].min() < -0.1


def test_bounds_replace_or_lift_those_of_the_quantity():
    ds = skewed(**RAIN)
    assert xda.assimilate(ds, zeros(), error=0.1, bounds={"a": (None, None)}).a.min() < 0
    assert xda.assimilate(ds, zeros(), error=0.1, bounds={"a": (-0.05, None)}).a.min() == -0.05


def test_a_share_of_ice_stays_below_one():
    spread = xr.DataArray([[0.02, 0.1], [0.1, 0.1]], {"lat": [70, 71], "lon": [0, 1]})
    ice = 0.85 + spread * xr.DataArray(np.linspace(-1, 1, 9), dims="member")
    ds = ice.assign_attrs(standard_name="sea_ice_area_fraction", units="1").to_dataset(name="ice")
    obs = reports([0], [70], [99], "%", name="ice")
    assert xda.assimilate(ds.assign_coords(time=T0), obs, error="1 %", qc=False).ice.max() == 1


def test_a_slightly_negative_report_of_snow_is_used_and_leaves_no_negative_depth():
    depth = xr.DataArray(np.linspace(1, 5, 9), dims="member").expand_dims(lat=[0, 1], lon=[0, 1])
    ds = depth.assign_attrs(standard_name="surface_snow_thickness", units="cm").to_dataset(name="d")
    run = xda.assimilate(
        ds.assign_coords(time=T0), reports([0], [0], [-1], "cm", name="d"), error=0.3
    )
    assert run.n_obs == 1 and run.d.min() == 0


def test_a_models_noise_makes_no_negative_rain():
    ds = skewed(**RAIN)
    assert xda.forecast(ds, still(ds, noise=1), steps=2, seed=0).a.min() == 0


def test_anomalies_under_a_quantitys_name_are_left_alone():
    ds = skewed(units="mm").rename(a="tp") - 5
    assert xda.assimilate(ds, zeros("tp"), error=5).tp.mean() < -3


def test_an_impossible_report_is_left_out_however_wide_the_spread():
    ds = 9000 * skewed().rename(a="vis")
    ds.vis.attrs["units"] = "m"
    obs = xda.Observations(reports([1, 3], [41, 44], [9000, -9900], "m", name="vis"), error=100)
    with pytest.warns(xda.ObservationWarning, match="out of bounds"):
        run = xda.assimilate(ds, obs)
    assert run.xda.departures(obs).fate.tolist() == ["used", "out of bounds"]


def test_perturbed_members_start_within_their_bounds():
    state = skewed(**RAIN).isel(member=0) + 0.1
    state.a.attrs = RAIN
    ds = xda.ensemble(state, 20, spread=2, seed=0)
    assert ds.a.min() == 0
    np.testing.assert_allclose(ds.a.mean("member"), state.a, atol=1e-5)
