import pint
import pytest

from xda.cf._units import conversion, magnitude


@pytest.mark.parametrize(
    ("given", "units", "expected"),
    [
        ("1013 mb", "Pa", 101300),
        ("20 deg K", "K", 20),
        ("20 Kelvin", "degC", -253.15),
        ("20 degrees_celsius", "K", 293.15),
        ("20 Grad C", "K", 293.15),
        ("20 °C", "degK", 293.15),
        ("500 Pascals", "hPa", 5),
        ("212 F", "C", 100),
        ("29.92 inHg", "hectopascals", 1013.207),
        ("10 kt", "m s-1", 5.14444),
        ("36 km/h", "m s**-1", 10),
        ("1 kg m-2 s-1", "g/m2/s", 1000),
        ("2 m**2 s**-2", "m2 s-2", 2),
        ("2 m2/s2", "m**2/s**2", 2),
        ("24 mb/day", "Pa/hour", 100),
        ("6.5 C/km", "K/m", 0.0065),
        ("1 ms-1", "km/h", 3.6),
        ("1 ppmv", "ppb", 1000),
        ("400 ppm", "1e-6", 400),
        ("400 ppb", "1e-06", 0.4),
        ("2 ppm", "1.e-9", 2000),
        ("0.008 kg/kg", "1e-3", 8),
        ("8 g kg-1", "1", 0.008),
        ("5 gpm", "m", 5),
        ("552 gpdam", "m**2 s**-2", 54132.7),
        ("9806.65 J/kg", "gpm", 1000),
        ("50 %", "(0 - 1)", 0.5),
        ("3 m of water equivalent", "m of water equivalent", 3),
        ("3 furlongs of fog", "furlongs of fog", 3),
    ],
)
def test_units_mean_what_a_meteorologist_means(given, units, expected):
    assert magnitude(given, units, "x") == pytest.approx(expected, rel=1e-5)


def test_a_plain_height_is_not_taken_for_a_geopotential_one():
    with pytest.raises(ValueError, match="give its units as 'gpm'"):
        conversion("m", "m2 s-2", "z")


def test_a_difference_takes_no_offset():
    assert magnitude("1 degC", "K", "x", difference=True) == 1
    assert magnitude("9 F", "K", "x", difference=True) == pytest.approx(5)


def test_a_quantity_of_another_registry_converts():
    other = pint.UnitRegistry()
    assert magnitude(other.Quantity(0.6, "hPa"), "Pa", "x") == pytest.approx(60)
    assert magnitude(other.Quantity(2, "delta_degC"), "K", "x", difference=True) == 2


@pytest.mark.parametrize(("source", "target"), [("Pa", "K"), ("blips", "K"), ("9**9**9**9", "K")])
def test_what_cannot_be_converted_is_named(source, target):
    with pytest.raises(ValueError, match=r"'t' from .* to 'K'"):
        conversion(source, target, "'t'")
