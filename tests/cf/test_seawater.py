"""What stands in for gsw keeps to its values, wherever such water occurs."""

import gsw
import numpy as np
import pytest

from xda.cf.quantities import _seawater


@pytest.mark.parametrize(
    ("thetas", "salts", "deepest"),
    [((-2, 35), (0, 42), 2000), ((-2, 22), (30, 41), 5000), ((-2, 5), (33, 36), 11000)],
    ids=["shelves and lakes", "the Red Sea and the Mediterranean", "trenches"],
)
def test_in_situ_temperature(thetas, salts, deepest):
    rng = np.random.default_rng(0)
    theta, salt, pressure = (rng.uniform(*ends, 2000) for ends in (thetas, salts, (0, deepest)))
    absolute = gsw.SR_from_SP(salt)
    exact = gsw.t_from_CT(absolute, gsw.CT_from_pt(absolute, theta), pressure)
    np.testing.assert_allclose(
        _seawater.in_situ_temperature(theta, pressure, salt), exact, atol=1e-3
    )


def test_pressure_and_depth_undo_each_other():
    rng = np.random.default_rng(0)
    pressure = rng.uniform(-5, 11000, 2000)
    pressure[:2] = -5, 0
    lat = rng.uniform(-90, 90, 2000)
    depth = _seawater.depth_at(pressure, lat)
    np.testing.assert_allclose(_seawater.sea_pressure_at(depth, lat), pressure, atol=0.01)
