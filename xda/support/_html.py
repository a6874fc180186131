"""Descriptions for a notebook. Whatever came from a file or a user is shown as text."""

from html import escape

import pandas as pd

_CELL = 'style="text-align:left;padding:0.15em 0.8em 0.15em 0;overflow-wrap:anywhere"'


def as_html(description: str, table: pd.DataFrame | None = None, caption: str = "") -> str:
    """A repr, which is a title and then lines of "name: value", and a DataFrame to unfold."""
    title, *lines = description.split("\n  ")
    rows = ""
    for line in lines:
        name, _, value = line.partition(": ")
        rows += f"<tr><th {_CELL}>{escape(name)}</th><td {_CELL}>{escape(value)}</td></tr>"
    more = ""
    if table is not None:
        shown = table.to_html(index=False, border=0, na_rep="", float_format="{:.6g}".format)
        more = f"<details><summary>{escape(caption)}</summary>{shown}</details>"
    title = escape(title.removeprefix("<").removesuffix(">"))
    # The classes keep a notebook from reading dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">'
        f"<strong>{title}</strong><table>{rows}</table>{more}</div>"
    )
