"""What must hold for any units, periods and longitudes. Examples come from a fixed seed."""

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, expected, flat, globe, station
from hypothesis import given
from hypothesis import strategies as st

import xda
from xda import cf
from xda.operators import Stations

# By definition: a value in the first units is `scale * value + offset` in the family's own.
FAMILIES = {
    "t2m": {"K": (1, 0), "°C": (1, 273.15), "deg F": (5 / 9, 459.67 * 5 / 9)},
    "msl": {"Pa": (1, 0), "mb": (100, 0), "kPa": (1000, 0), "inHg": (3386.389, 0)},
    "si10": {"m s**-1": (1, 0), "kt": (1852 / 3600, 0), "km/h": (1 / 3.6, 0), "mph": (0.44704, 0)},
    "tp": {"mm": (1, 0), "m": (1000, 0), "kg m-2": (1, 0), "inch": (25.4, 0)},
}
TYPICAL = {"t2m": 280, "msl": 101_000, "si10": 8, "tp": 5}


@st.composite
def two_units(draw):
    name = draw(st.sampled_from(sorted(FAMILIES)))
    return name, *(draw(st.sampled_from(sorted(FAMILIES[name]))) for _ in range(2))


def stated(name, units, value):
    scale, offset = FAMILIES[name][units]
    return (value - offset) / scale


@given(two_units(), st.floats(0.9, 1.1))
def test_a_conversion_agrees_with_the_units_definitions(choice, factor):
    name, source, target = choice
    value = factor * TYPICAL[name]
    converted = cf.convert(stated(name, source, value), source, target, name)
    assert converted == pytest.approx(stated(name, target, value), rel=1e-6, abs=1e-9)


@given(two_units())
def test_an_analysis_does_not_depend_on_the_units_of_either_side(choice):
    name, ours, theirs = choice
    typical, scatter = TYPICAL[name], np.array([-1, 0, 1]) / FAMILIES[name][ours][0]
    ds = flat(scatter=scatter, **{name: (stated(name, ours, typical), ours)})
    report = stated(name, theirs, typical + 2), theirs
    run = xda.assimilate(ds, station(error=1 / FAMILIES[name][theirs][0], **{name: report}))
    found = run[name].sel(lon=1, lat=41).mean().item()
    assert found == pytest.approx(stated(name, ours, typical + 1), abs=0.05 * scatter[-1])


@given(st.lists(st.integers(0, 9), min_size=12, max_size=12), st.data())
def test_a_gauge_meets_its_own_rain_however_either_side_sums_it(hourly, data):
    step, bucket = data.draw(st.sampled_from([(1, 1), (3, 3), (3, 6), (3, 12), (6, 6), (2, 12)]))
    period = data.draw(
        st.sampled_from([k for k in (1, 2, 3, 6, 12) if not k % step or not step % k])
    )
    fallen = np.append(0, np.cumsum(hourly))
    ends = np.arange(step, 13, step)
    starts = (ends - 1) // bucket * bucket
    ds = flat(scatter=(0, 0), tp=(0, "mm")).drop_vars("time")
    ds = ds + xr.DataArray(fallen[ends] - fallen[starts], {"time": T0 + HOUR * ends})
    ds.tp.attrs = {"units": "mm", "cell_methods": "time: sum"}
    ds["time_bnds"] = ("time", "bnds"), T0 + HOUR * np.column_stack([starts, ends])
    hours = np.arange(period, 13, period)
    sums = "time", 1.0 * (fallen[hours] - fallen[hours - period]), {"units": "mm"}
    gauge = xr.Dataset({"tp": sums}, {"time": T0 + HOUR * hours}).expand_dims("station")
    gauge = gauge.assign_coords(lon=("station", [1.0]), lat=("station", [41.0]))
    rows = ds.xda.departures(xda.Observations(gauge, error=1, period=f"{period}h"))
    compared = rows.dropna(subset="analysis_departure")
    assert len(compared) == 12 // max(step, period)
    assert compared.value.sum() == fallen[-1]
    np.testing.assert_allclose(compared.analysis_departure, 0, atol=1e-9)


@given(st.floats(0, 360), st.floats(-90, 90), st.integers(0, 17), st.booleans(), st.booleans())
def test_a_station_sees_the_same_in_any_convention_of_longitude(lon, lat, roll, signed, reverse):
    ds = globe(members=2)
    other = ds.roll(lon=roll, roll_coords=True)
    if signed:
        other = other.assign_coords(lon=(other.lon + 180) % 360 - 180)
    if reverse:
        other = other.isel(lon=slice(None, None, -1), lat=slice(None, None, -1))
    seen = Stations([lon], [lat])(ds).t
    np.testing.assert_allclose(Stations([lon - 360], [lat])(other).t, seen, atol=1e-4)
    obs = station(lon=lon - 360 * signed, lat=lat, t=(280, "K"))
    assert expected(other, obs) == pytest.approx(seen.mean().item(), abs=1e-4)


@given(st.integers(-(10**11), 10**11), st.sampled_from(["D", "s", "us", "ns"]))
def test_no_shift_of_a_date_wraps_round(seconds, unit):
    origin = np.datetime64("2024-01-01", unit)
    (later,) = cf.shifted(origin, np.array([float(seconds)]))
    assert cf.to_number(later) - cf.to_number(origin) == pytest.approx(seconds, abs=1e-3)
