"""Archives, grids and given variables, in the forms in which they come."""

import numpy as np
import pytest
import xarray as xr
from fields import HOUR, T0, as_rain, gauges, grid, labelled, normal

import xda


def fitted(archive, dim="time", **options):
    return xda.fit_prior(archive, dim, kind="gaussian", **options)


@pytest.fixture(scope="module")
def coast():
    """A sea whose temperature follows a guess and the depth."""
    guess = normal(200, seed=3)
    depth = np.broadcast_to(np.linspace(0, 1, 16), (16, 16))
    archive = labelled(guess + 3 * depth + 0.1 * normal(200)).assign(guess=labelled(guess).t)
    return archive.assign(depth=(("y", "x"), depth)).where(lambda ds: ds.x + ds.y > 8)


@pytest.fixture(scope="module")
def prior(coast):
    return fitted(coast, given=["guess", "depth"], homogeneous=True)


@pytest.mark.parametrize("part", [{}, {"x": slice(2, 14), "y": slice(None, None, -1)}])
def test_the_mask_and_constant_variables_serve_within_the_archives_grid(coast, prior, part):
    truth = coast.isel(time=[0], **part)
    mean = xda.reconstruct(None, prior, 50, given=truth.guess, seed=0).t.mean("member")
    np.testing.assert_allclose(mean, truth.t, atol=0.4)


def test_beyond_that_grid_everything_must_be_given(coast, prior):
    elsewhere = coast.isel(time=[0]).assign_coords(x=coast.x + 100)
    with pytest.raises(ValueError, match=r"needs 'depth'.*has only 'guess'"):
        xda.reconstruct(None, prior, given=elsewhere.guess)


def test_a_mask_does_not_tie_a_homogeneous_field_to_its_grid():
    archive = labelled(normal(200)).where(lambda ds: ds.x + ds.y > 8)
    assert "alike everywhere" in repr(fitted(archive))


def test_variables_with_different_masks_keep_their_joint_structure():
    air = normal(400)
    sea = labelled(0.9 * air + 0.436 * normal(400, seed=1)).t.where(lambda t: t.x > 7)
    archive = labelled(air).assign(sst=sea)
    drawn = xda.reconstruct(None, fitted(archive, homogeneous=True), 400, seed=0)
    roughness, true = ((ds.t - ds.sst).diff("y").std().item() for ds in (drawn, archive))
    assert roughness == pytest.approx(true, rel=0.1)


def test_each_draw_takes_the_next_given_member(coast, prior):
    guess = coast.guess[:5].drop_vars("time").rename(time="number")
    guess = guess.assign_coords(number=np.arange(1, 6))
    t = xda.reconstruct(None, prior, 4, given=guess, seed=0).t
    np.testing.assert_allclose(t, coast.t[:4], atol=0.6)
    with pytest.raises(ValueError, match="given has 5 members, too few for members=32"):
        xda.reconstruct(None, prior, given=guess)


def test_reports_need_a_time_if_the_given_variables_have_one(coast, prior):
    obs = gauges([9], [9], [coast.t[7, 9, 9]]).drop_vars("time")
    with pytest.raises(ValueError, match="'t' have no time, and the ensemble is of 2020-06-01 07"):
        xda.reconstruct(obs, prior, 4, given=coast.guess[7], error=0.1)
    assert (
        xda.reconstruct(obs, prior, 4, given=coast.guess[7].drop_vars("time"), error=1).n_obs == 1
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda guess: guess[1:], "given variables lack 2020-06-01 00:00, at which members are"),
        (lambda guess: guess[[0, 0]], "given variables hold one time twice"),
        (lambda guess: guess.where(guess.x < 15), "given variable 'guess' is missing at 2020"),
        (lambda guess: guess.assign_attrs(units="m"), "cannot convert the given variable 'guess'"),
        (lambda guess: guess.values, "given must be an xarray Dataset"),
    ],
)
def test_bad_given_variables_are_named_as_such(coast, prior, change, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        xda.reconstruct(None, prior, 2, given=change(coast.guess), times=T0)
    assert "forcing" not in str(caught.value) and "step" not in str(caught.value)


@pytest.mark.parametrize(
    ("change", "given", "message"),
    [
        (
            lambda ds: ds.assign(scans=("time", np.arange(200.0))),
            (),
            "'scans' must lie on the grid",
        ),
        (lambda ds: ds.assign(site=("time", ["a"] * 200)), "site", "values must be numbers"),
        (lambda ds: ds.assign(guess=ds.guess * np.nan), "guess", "'guess' is missing throughout"),
    ],
)
def test_a_variable_that_cannot_serve_is_named(coast, change, given, message):
    with pytest.raises(ValueError, match=message):
        fitted(change(coast), given=given)


def test_hours_that_were_picked_keep_their_period():
    rain = as_rain(normal(200))
    assert fitted(rain.isel(time=np.cumsum([2, 3] * 30))).period == 3600
    obs = xda.Observations(gauges([2], [3], [1], "tp", "mm"), error=0.2, period="1h")
    with pytest.raises(ValueError, match=r"over 2 h.*fit it to an archive with bounds"):
        xda.reconstruct(obs, fitted(rain.isel(time=slice(None, None, 2))))
    bounded = rain.assign_coords(
        time_bnds=(("time", "bnds"), rain.time.values[:, None] - [HOUR, 0])
    )
    assert "period: 1 h" in repr(fitted(bounded.isel(time=slice(None, None, 2))))


def test_an_archive_may_be_a_file_of_tiles_with_wrfs_stamp(tmp_path):
    tiles = labelled(280 + normal(100)).drop_vars("time").rename(time="tile")
    tiles.assign(Times="2008-10-26_12:00:00").to_netcdf(tmp_path / "tiles.nc")
    t = xda.reconstruct(None, fitted(tmp_path / "tiles.nc", "tile"), 200, seed=0).t
    assert t.dims == ("member", "y", "x") and t.mean() == pytest.approx(280, abs=0.3)


def test_one_row_of_a_curvilinear_grid_can_be_drawn():
    plane = xr.Dataset(coords=grid(16, 16))
    lon, lat = xr.broadcast(10 + plane.x / 70, 50 + plane.y / 111)
    archive = labelled(normal(200)).assign_coords(lon=lon.T.variable, lat=lat.T.variable)
    t = xda.reconstruct(None, fitted(archive), 300, like=archive.isel(y=[0]), seed=0).t
    assert t.shape == (300, 1, 16) and t.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("times", "message"), [([], "times is empty"), ("noon", "not 'noon'")])
def test_bad_times_are_refused(coast, prior, times, message):
    with pytest.raises(ValueError, match=message):
        xda.reconstruct(None, prior, given=coast.guess, times=times)
