"""What a notebook or a terminal shows: reprs and progress bars, and nothing unasked for."""

import io
import itertools
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import tqdm.std
from helpers import Linear, globe, reports

import xda
from xda.filters import FAAPF, LETKF
from xda.operators import Coarsen, SatelliteBands, Stations, Transform


@pytest.mark.parametrize(
    ("thing", "expected"),
    [
        (Coarsen(lat=4, boundary="trim"), "Coarsen(lat=4, boundary='trim')"),
        (
            Stations([1], [2], "t", level="850 hPa") >> Transform(np.exp, units="1"),
            "Stations(1 station, levels: 850 hPa, variables=['t']) >> Transform(exp, units='1')",
        ),
        (
            SatelliteBands("t", mask=True, levels=[5, 7]),
            "SatelliteBands(['t'], levels: 5 7, masked)",
        ),
        (
            xda.Observations(reports([0, 5], [0, 0], [281, np.nan]), error="1 degC"),
            "<xda.Observations: 1 value>\n  time: 2020-01-01 00:00\n  t [K]: 1 value, error 1 K",
        ),
    ],
)
def test_a_repr_says_what_was_set(thing, expected):
    assert repr(thing) == expected


@pytest.mark.parametrize("method", [FAAPF(), FAAPF.paper(8), LETKF("500 km", vertical=None)])
def test_a_filters_repr_makes_it_again(method):
    assert eval(repr(method), vars(xda.filters)) == method
    assert "guidance=None" not in repr(method)


def test_a_fitted_model_tells_its_history_and_its_error(tmp_path):
    history = Linear(4).simulate(2000)
    history.a.attrs["units"] = "K"
    xda.fit(history, "linear").save(tmp_path / "model")
    assert repr(xda.load_model(tmp_path / "model")).split("\n  ") == [
        "<xda fitted linear model>",
        "variables: a [K]",
        "sizes: site: 4",
        "step: 1, from 1 past frame",
        "fitted on: 2,000 steps from 0 to 2000",
        "expected error of a step: a 0.7",
    ]


@pytest.mark.parametrize("progress", [True, False])
@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_a_bar_shows_where_someone_watches(place, progress, monkeypatch, capsys):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(tqdm.std, "time", itertools.count().__next__)  # each step seems slow
    if place == "notebook":  # one without widgets
        shell = SimpleNamespace(kernel=None)
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
        monkeypatch.setitem(sys.modules, "ipywidgets", None)
    system = Linear(4)
    xda.assimilate(system.start(8), system.observe(3), system.function(), seed=0, progress=progress)
    if progress and place != "file":
        assert "FAAPF: 100%" in stream.getvalue() and "3/3" in stream.getvalue()
    else:
        assert not stream.getvalue()
    assert not capsys.readouterr().out


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(xda.XdaWarning, match="impossible position") as caught:
        xda.assimilate(globe(), reports([0, 0], [0, np.nan], [281, 281]), error=1, method=LETKF(20))
    assert caught[0].filename == __file__


def test_a_notebook_shows_users_text_as_text():
    text = "<img src=x onerror=alert(1)>"
    stations = reports([0], [0], [281], units=text, name=text, station=("station", [text]))
    model = xda.models.from_function(lambda ds: ds, globe().rename(t=text), "6h")
    for thing in (xda.Observations(stations, error=1), model):
        page = ElementTree.fromstring(thing._repr_html_())
        assert text in "".join(page.itertext()) and not page.findall(".//img")
        assert page.find("strong").text == repr(thing).split("\n")[0][1:-1]
