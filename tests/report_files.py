"""Small files of reports, for the tests that read them."""

import pytest

import xda

ISD = (
    "0008123456999992020030112{:02}4+48000+002000FM-12+010099999V020"
    "2301N001510335319N016093199+00251-00521101321ADDAA106"
)


@pytest.fixture
def read(tmp_path):
    """Reads a text, in which ⏎ is a line end, and gives the table of its reports."""

    def read(text, name="a.csv", end="\n", **options):
        (tmp_path / name).write_text(text.replace(" ⏎ ", "\n").replace("⏎ ", "\n") + end, "utf-8")
        return xda.read_observations(tmp_path / name, **options).to_dataframe()

    return read


def sounding(heading, *temperatures):
    """A made-up sounding in the layout of the University of Wyoming's."""
    rule, names = "-" * 49, ["PRES", "HGHT", "TEMP", "DWPT", "RELH", "DRCT", "SKNT"]
    rows = [names, ["hPa", "m", "C", "C", "%", "deg", "knot"], ["1000.0", "40"]]
    rows += [
        [f"{850.0 - 350 * k}", f"{1500 + 4000 * k}", f"{t:.1f}", "-30.0", "", "200", "12"]
        for k, t in enumerate(temperatures)
    ]
    lines = ["".join(cell.rjust(7) for cell in row) for row in rows]
    below = ["Station information and sounding indices", "   Station latitude: 35.00"]
    return "\n".join([heading, "", rule, *lines[:2], rule, *lines[2:], *below, ""])
