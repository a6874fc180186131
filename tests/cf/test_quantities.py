import numpy as np
import pytest
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, state_bounds, within_bounds

INF = np.inf


def variable(name, values, units=None, **attrs):
    attrs |= {"units": units} if units else {}
    return xr.DataArray(np.array(values, float), dims="x", name=name, attrs=attrs)


def test_the_table_is_consistent():
    for quantity in cf.QUANTITIES.values():
        assert cf.known(quantity.units), quantity.name
        assert all(cf.convertible(units, quantity.units) for units in quantity.customary)
        assert quantity.broader in (None, *cf.QUANTITIES)
        assert quantity.possible[0] < quantity.possible[1]
    for formula in cf.FORMULAS:
        assert {formula.result, *formula.inputs} <= set(cf.QUANTITIES)


@pytest.mark.parametrize(
    ("name", "units", "values", "expected"),
    [
        ("visibility", "m", [-9900], [1]),
        ("t2m", "degC", [-7999, 3], [1, 0]),
        ("x17", "degC", [-7999, 3], [1, 0]),
        ("Air Temp", "degC", [12, 99.9, 14], [0, 1, 0]),
        ("t2m", None, [12, 285, -7999], [0, 0, 1]),
        ("msl", "hPa", [1013, 0, 870], [0, 1, 0]),
        ("snow_depth", "cm", [-1, 3, -99], [0, 0, 1]),
        ("t2m", "K", [3, 5, 8, -9999], [0, 0, 0, 1]),  # the units are wrong
        ("msl", "Pa", [-300, 20, 150], [0, 0, 0]),  # anomalies
        ("q", None, [-40, 0.01, 300], [0, 0, 0]),
    ],
)
def test_impossible_numbers(name, units, values, expected):
    assert cf.impossible(name, variable(name, values, units)).tolist() == expected


def test_the_heaviest_possible_rain_depends_on_its_period():
    rain = variable("rain", [0.12, 99.99, 71.9, 0], "inch")  # the third is the record for a day
    assert cf.impossible("rain", rain, period=86400).tolist() == [0, 1, 0, 0]
    assert cf.impossible("rain", rain, period=3600).tolist() == [0, 1, 1, 0]
    assert not cf.impossible("rain", rain, period=30 * 86400).any()


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (variable("tp", [0, 0.002], "m"), (0, INF)),
        (variable("tp06", [0, 0.002], "m"), (0, INF)),
        (variable("q850", [0.001, 0.002], "kg kg-1"), (0, INF)),
        (variable("QRAIN", [0, 0]), (0, INF)),
        (variable("QNRAIN", [0, 40], "kg(-1)"), (0, INF)),
        (variable("siconc", [0, 0.9], "(0 - 1)"), (0, 1)),
        (variable("ice", [0, 90], "%", standard_name="sea_ice_area_fraction"), (0, 100)),
        (variable("ice", [0, 90], "1", standard_name="sea_ice_area_fraction"), (0, INF)),
        (variable("o3", [1, 2], "ppb", standard_name="mole_fraction_of_ozone_in_air"), (0, INF)),
        (variable("r2", [40, 90], "%"), (0, 100)),
        (variable("r", [40, 90], "%").assign_coords(level=300), (0, INF)),
        (variable("tp", [-2, -1, 1, 2], "mm"), (-INF, INF)),
        (variable("tp", [1, 2], "mm", long_name="Precipitation anomaly"), (-INF, INF)),
        (variable("q", [1, 2]), (-INF, INF)),
        (variable("q", [1, 2], "s-1"), (-INF, INF)),
        (variable("t2m", [280, 281], "K"), (-INF, INF)),
    ],
)
def test_the_bounds_of_a_variable(array, expected):
    assert cf.physical_bounds(array) == expected


def test_bounds_are_replaced_or_lifted_by_variable():
    ds = xr.Dataset({"tp": variable("tp", [1], "mm"), "siconc": variable("siconc", [0.5], "1")})
    layout = Layout.of(ds)
    assert np.array_equal(state_bounds(layout, None), [[0, 0], [INF, 1]])
    assert np.array_equal(state_bounds(layout, {"tp": (None, None)}), [[-INF, 0], [INF, 1]])
    assert np.array_equal(state_bounds(layout, {"tp": (0, "1 cm")}), [[0, 0], [10, 1]])
    assert state_bounds(layout, {}) is None


def test_a_fill_value_is_not_moved_into_the_bounds():
    layout = Layout.of(variable("siconc", [0.2, 0.5, 0.7, 0.9, -9999], "1").to_dataset())
    assert state_bounds(layout, None)[0].tolist() == [0, 0, 0, 0, -INF]


@pytest.mark.parametrize("high", [1.0, INF])
def test_members_that_are_moved_within_bounds_keep_their_mean(high):
    rng = np.random.default_rng(0)
    x = torch.from_numpy(rng.uniform(-0.5, 1.5, 300) + 0.4 * rng.standard_normal((20, 300)))
    moved = within_bounds(x, torch.tensor(0.0).double(), torch.tensor(high).double())
    assert moved.min() == 0 and moved.max() <= high
    np.testing.assert_allclose(moved.mean(0), x.mean(0).clamp(0, high), atol=1e-6)
    assert not moved[:, x.mean(0) <= 0].any()


def test_land_and_fixed_variables_stay_as_they_are():
    ds = xr.Dataset({"so": variable("so", [35, 34, -1], "psu"), "tmask": ("x", [1, 1, 0])})
    assert state_bounds(Layout(ds, ["so"]), None)[0].tolist() == [0, 0, -INF]
    assert state_bounds(Layout(ds, ["so"]), None, fixed=["so"]) is None
