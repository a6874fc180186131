import numpy as np
import pytest
from fields import as_rain, labelled, normal

import xda


def mesh(ax):
    return ax.collections[0]


def test_rain_is_white_where_it_is_dry_and_drizzle_shows():
    rain = as_rain(normal(1))
    drawn = mesh(xda.plot.map(rain))
    highest = float(rain.tp.max())
    assert drawn.get_clim() == (0, highest) and drawn.to_rgba(0.0) == (1, 1, 1, 1)
    assert drawn.norm(highest / 100) == pytest.approx(0.1)
    assert mesh(xda.plot.map(rain, vmax=3)).get_clim() == (0, 3)
    assert mesh(xda.plot.map(0 * rain)).get_clim() == (0, 1)


def test_a_scale_stops_at_its_quantitys_bound():
    values = 0.01 * normal(1).clip(0)
    values[0, 0, 0] = -1e-6
    drawn = mesh(xda.plot.map(labelled(values, "q", {"units": "kg kg-1"}), units="g/kg"))
    assert drawn.get_clim()[0] == 0 and drawn.colorbar.extend == "neither"


def test_health_shows_the_departures_and_what_was_learnt():
    system = xda.systems.Lorenz96()
    truth = system.simulate(12, seed=0)
    obs = xda.operators.Subsample(x=1).observe(truth.isel(time=slice(1, None)), 1, seed=0)
    run = xda.assimilate(
        xda.ensemble(truth.isel(time=0), 10, spread=1, seed=0), obs, system, seed=0
    )
    panels = {ax.get_title("left"): ax.lines[0].get_ydata() for ax in xda.plot.health(run, obs)}
    np.testing.assert_array_equal(panels["Inflation"], run.inflation)
    assert np.nanmean(panels["Departures, over their expected size"]) == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match=r"a result of xda\.assimilate"):
        xda.plot.health(truth)
