import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, globe, reports

import xda


def colours(ax, lon, lat):
    """The colours that are drawn at some places."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    points = ax.projection.transform_points(ccrs.PlateCarree(), *np.broadcast_arrays(lon, lat))[
        :, :2
    ]
    x, y = ax.transData.transform(points).astype(int).T
    return image[y, x, :3] / 255


@pytest.mark.parametrize("shift", [0, -180, 10])
def test_a_global_map_has_no_blank_seam(shift):
    ds = globe().assign_coords(lon=lambda d: d.lon + shift)
    ax = ds.xda.plot("t")
    assert isinstance(ax.projection, ccrs.Robinson)
    assert (colours(ax, np.linspace(-179, 179, 1500), -52.0).min(1) < 0.9).all()


@pytest.mark.slow
@pytest.mark.parametrize("curvilinear", [False, True])
def test_values_lie_at_their_places_across_the_date_line(curvilinear):
    lon = np.array([160.0, 170, 180, -170, -160])
    lat = np.array([50.0, 40, 30])
    ds = xr.Dataset(
        {"a": (("lat", "lon"), np.arange(15.0).reshape(3, 5))}, {"lon": lon, "lat": lat}
    )
    if curvilinear:
        ds = xr.Dataset(
            {"a": (("j", "i"), ds.a.values)},
            {
                k: (("j", "i"), v)
                for k, v in zip(("lon", "lat"), np.meshgrid(lon, lat), strict=True)
            },
        )
    ax = ds.xda.plot()
    np.testing.assert_allclose(
        colours(ax, [172.0, -168.0], [41.3, 33.7]),
        plt.cm.viridis([6 / 14, 13 / 14])[:, :3],
        atol=0.02,
    )


def test_each_kind_shows_its_field_with_units_and_stations():
    ds = globe().sel(lon=slice(0, 80)).expand_dims(level=[850, 500])
    truth = ds.isel(member=0, drop=True)
    obs = xda.Observations(
        xr.concat(
            [
                reports([5, 9], [1, 2], [1, np.nan]),
                reports([5, 9], [1, 2], [1, 1], time=T0 + 6 * HOUR),
            ],
            "time",
        ),
        error=1,
    )
    t = ds.t.sel(level=500)
    for options, expected in [
        ({}, t.mean("member")),
        ({"kind": "spread"}, t.std("member", ddof=1)),
        ({"member": 3}, t[3]),
        ({"truth": truth}, t.mean("member") - t[0]),
    ]:
        ax = ds.xda.plot("t", level="50000 Pa", obs=obs, **options)
        np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-9)
        assert ax.collections[0].colorbar.ax.get_ylabel().endswith("t (K)")
        assert ax.collections[-1].get_offsets().tolist() == [[5, 1]]
        assert "500 hPa" in ax.get_title() and "2020-01-01 00:00" in ax.get_title()
    with pytest.raises(ValueError, match="choose one level of 850, 500"):
        ds.xda.plot("t")
    with pytest.raises(ValueError, match="there is no time"):
        ds.xda.plot("t", time="2021-01-01")


def test_a_map_in_other_units_of_a_part_of_the_grid():
    ds = globe()
    truth = ds.isel(member=0, drop=True)
    part = ds.t.sel(lon=[320, 340, 0, 20, 40], lat=[0, 20, 40, 60])
    ax = ds.xda.plot("t", units="degC", extent=(-25, 25, 15, 45))
    mean = part.mean("member") - 273.15
    np.testing.assert_allclose(ax.collections[0].get_clim(), [mean.min(), mean.max()])
    assert ax.collections[0].colorbar.ax.get_ylabel() == "t (°C)"
    freezing = (ds.t - 280).assign_attrs(units="degC")
    assert freezing.xda.plot().collections[0].cmap.name == "viridis"
    assert 15 - 5 < ax.get_extent(ccrs.PlateCarree())[2] < 15
    for options, field in (({"kind": "spread"}, ds), ({}, ds.xda.skill(truth, dim="time"))):
        kelvin, fahrenheit = (field.xda.plot("t", units=u, **options) for u in (None, "degF"))
        np.testing.assert_allclose(
            fahrenheit.collections[0].get_array(), 1.8 * kelvin.collections[0].get_array()
        )


def test_a_map_crosses_out_rejected_reports_and_owns_up_to_clipped_colours():
    obs = xda.Observations(reports([10, 50], [0, 20], [281, 400]), error=1)
    ax = xda.assimilate(globe(), obs).xda.plot("t", obs=obs, vmax=280)
    assert ax.collections[-1].get_offsets().tolist() == [[50, 20]]
    assert ax.collections[-1].get_label() == "rejected"
    assert ax.collections[0].colorbar.extend == "max"


def test_text_from_a_file_stays_text():
    ds = globe()
    ds.t.attrs.update(long_name=r"$\broken{$ cost", units="$_$")
    ax = ds.xda.plot()
    ax.figure.canvas.draw()
    assert ax.get_title().startswith(r"\$\broken{\$ cost")


def test_charts_draw_their_numbers():
    ds, obs, truth = xda.tutorial.load("lorenz63", members=16, steps=4)
    run = xda.assimilate(ds, obs, seed=0)
    runs = {"one": run, "two": run + 1}
    skill, spread = xda.plot.scores(runs, truth).lines[2:4]
    np.testing.assert_allclose(skill.get_ydata(), (run + 1).xda.skill(truth).state)
    np.testing.assert_allclose(spread.get_ydata(), run.xda.spread().state)
    assert xda.plot.scores(run.isel(time=[0]), truth).lines[0].get_marker() == "o"
    np.testing.assert_allclose(xda.plot.ess(run).lines[0].get_ydata(), run.ess)
    np.testing.assert_allclose(
        xda.plot.coverage(run, truth).lines[1].get_ydata(), run.xda.coverage(truth).state
    )
    bars = xda.plot.rank_histogram(run, truth).patches[0].get_data().values
    np.testing.assert_allclose(bars, 17 * run.xda.rank_histogram(truth, dim=...).state)
    x, density = (
        xda.plot.predictive_check(runs, at={"component": "y"}, value=1, error=0.25)
        .lines[0]
        .get_data()
    )
    assert np.trapezoid(x * density, x) == pytest.approx(
        float(run.state[-1, :, 1].mean()), abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["globe", "curvilinear", "plane"])
def test_contours_lie_where_the_field_has_their_value(kind):
    lat = np.arange(40.0, 51)
    lon = np.arange(0.0, 21)
    pressure = ("y", "x"), 1e5 + 100 * (lat[:, None] - 40.5 + 0 * lon), {"units": "Pa"}
    grids = {
        "globe": {"lat": ("y", lat), "lon": ("x", lon)},
        "curvilinear": {
            k: (("y", "x"), v) for k, v in zip(("lon", "lat"), np.meshgrid(lon, lat), strict=True)
        },
        "plane": {"y": lat, "x": lon},
    }
    ds = xr.Dataset({"p": pressure}, grids[kind])
    ax = ds.transpose("x", "y").xda.plot("p", units="hPa", contours=4)
    (lines,) = [own for own in ax.collections if hasattr(own, "levels")]
    assert lines.levels.tolist() == [1000, 1004, 1008]
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        points = path.vertices
        if kind != "plane":
            points = ccrs.PlateCarree().transform_points(ax.projection, *points.T)
        assert points[:, 1] == pytest.approx(level - 1000 + 40.5, abs=0.02)
    with pytest.raises(ValueError, match="in the units of the colours"):
        ds.xda.plot("p", contours=4)


@pytest.mark.parametrize(
    "projection",
    [ccrs.Robinson(180), ccrs.PlateCarree(100), ccrs.Orthographic(20, 50), ccrs.Mollweide()],
)
def test_coasts_are_as_long_as_cartopy_makes_them_so_none_crosses_the_map(projection):
    from shapely import LineString

    from xda.plot._projection import coastlines, projected

    lines = coastlines(fine=False)[70:100]  # with Eurasia, the Americas and Antarctica
    ours = np.nansum(np.hypot(*np.diff(projected(lines, projection), axis=0).T))
    theirs = (projection.project_geometry(LineString(own), ccrs.PlateCarree()) for own in lines)
    assert ours == pytest.approx(sum(line.length for line in theirs), rel=0.03)  # the limb
