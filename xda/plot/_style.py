"""Colour maps, their bars, and the text of titles and axes."""

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from xda import cf

GOOD = "#2166ac"  # the two ends of RdBu
BAD = "#b2182b"
_COLOURS = {"mean": "viridis", "member": "viridis", "spread": "magma_r", "error": "RdBu_r"}
_RAIN = LinearSegmentedColormap.from_list(
    "rain", ["white", "#c7e9b4", "#41b6c4", "#225ea8", "#6a1b7b", "#2b0a2e"]
)
_USUAL_WIDTH = 5.0  # inches, of the map for which lines and marks have their full size
# By whether values lie below and above the range of the colours.
_ARROWS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}
_POWER = re.compile(r"(?<=[A-Za-z)])(?:\*\*|\^)?(-?\d)(?![\w.])")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SIGNED = 0.3  # the weaker sign's share of the range, from which a map diverges; by eye


def new_axes(size: tuple[float, float]) -> Axes:
    """Those of a new figure, whose width and height are `size` inches."""
    return plt.figure(figsize=size, layout="constrained").add_subplot()


def figure_of(ax: Axes) -> Figure:
    """The figure of axes that lie in no subfigure."""
    assert isinstance(ax.figure, Figure)
    return ax.figure


def label_dates(ax: Axes, **ticks: Any) -> None:
    """Label the horizontal axis with dates that are as short as can be."""
    locator = AutoDateLocator(**ticks)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def add_colorbar(ax: Axes, drawn: ScalarMappable, values: np.ndarray, label: str) -> None:
    """A bar as high as the map, with an arrow at each end that the values go beyond."""
    low, high = drawn.get_clim()
    ends = _ARROWS[bool((values < low).any()), bool((values > high).any())]
    ticks = plt.ScalarFormatter(useOffset=False, useMathText=True)
    ticks.set_powerlimits((-3, 7))
    bar = ax.inset_axes((1.03, 0.05, 0.03, 0.9))
    ax.figure.colorbar(drawn, cax=bar, label=label, format=ticks, extend=ends)


def colour_style(
    values: np.ndarray, kind: str, robust: bool, signed: bool, style: dict[str, Any]
) -> dict[str, Any]:
    """Spreads start at zero, and errors get a diverging map centred on it.

    So do fields of both signs, if they are `signed`: the zero of °C is no natural centre.
    """
    finite = values[np.isfinite(values)]
    percentiles = (2, 98) if robust else (0, 100)
    low, high = np.percentile(finite, percentiles) if finite.size else (0.0, 1.0)
    both_signs = min(-low, high) > _SIGNED * max(-low, high)
    default: dict[str, Any] = {"cmap": _COLOURS[kind], "vmin": low, "vmax": high}
    if kind == "spread":
        default["vmin"] = 0
    elif kind == "error" or (signed and both_signs):
        limit = max(-low, high) or 1.0
        default = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if "norm" in style:
        return {"cmap": default["cmap"]} | style
    return default | style


def rain_style(values: np.ndarray, robust: bool, style: dict[str, Any]) -> dict[str, Any]:
    """White where it is dry, and by the root of the amount, so that drizzle shows too."""
    if "norm" in style:
        return {"cmap": _RAIN} | style
    wet = values[values > 0]
    high = np.percentile(wet, 98 if robust else 100) if wet.size else 1.0
    style = {"cmap": _RAIN, "vmin": 0, "vmax": high} | style
    norm = PowerNorm(0.5, style.pop("vmin"), style.pop("vmax"))
    return style | {"norm": norm}


def relative_size(ax: Axes) -> float:
    """The share of their full size that lines and marks get, so as not to hide a small map."""
    inches = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi
    return float(np.clip(max(inches) / _USUAL_WIDTH, 0.5, 1))


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, and never reads as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def with_units(text: object, units: str | None) -> str:
    """A label such as "z (m² s⁻²)"."""
    if units is None or units == "1":
        return literal(text)
    temperatures = (s for s in ("K", "°C", "°F") if cf.compatible(units, s))
    symbol = next((s for s in temperatures if cf.conversion(units, s, "") == (1, 0)), None)
    pretty = symbol or _POWER.sub(lambda match: match[1].translate(_RAISED), units)
    return literal(f"{text} ({pretty})")
