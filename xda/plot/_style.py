"""Colour maps, their bars, and the text of titles and axes."""

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from xda import cf

_COLOURS = {"mean": "viridis", "member": "viridis", "spread": "magma_r", "error": "RdBu_r"}
_POWER = re.compile(r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d)(?![\w.])")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SIGNED = 0.3  # the weaker sign's share of the range, from which a map diverges; by eye


def add_colorbar(ax: Any, drawn: Any, values: np.ndarray, label: str) -> None:
    """A bar as high as the map, with an arrow at each end that the values go beyond."""
    low, high = drawn.get_clim()
    ends = ("neither", "min", "max", "both")[(values < low).any() + 2 * (values > high).any()]
    ticks = plt.ScalarFormatter(useOffset=False, useMathText=True)
    ticks.set_powerlimits((-3, 7))
    bar = ax.inset_axes([1.03, 0.05, 0.03, 0.9])
    ax.figure.colorbar(drawn, cax=bar, label=label, format=ticks, extend=ends)


def colour_style(
    values: np.ndarray, kind: str, robust: bool, signed: bool, style: dict[str, Any]
) -> dict[str, Any]:
    """Spreads start at zero, and errors get a diverging map centred on it.

    So do fields of both signs, if they are `signed`: the zero of °C is no natural centre.
    """
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [2 * robust, 100 - 2 * robust]) if finite.size else (0.0, 1.0)
    default: dict[str, Any] = {"cmap": _COLOURS[kind], "vmin": low, "vmax": high}
    if kind == "error" or (
        signed and kind != "spread" and min(-low, high) > _SIGNED * max(-low, high)
    ):
        limit = max(-low, high) or 1.0
        default = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    elif kind == "spread":
        default["vmin"] = 0
    return ({"cmap": default["cmap"]} if "norm" in style else default) | style


def literal(text: Any) -> str:
    """Text that matplotlib shows as it is, and never reads as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def with_units(text: Any, units: str | None) -> str:
    """A label such as "z (m² s⁻²)"."""
    if units is None or units == "1":
        return literal(text)
    temperatures = (s for s in ("K", "°C", "°F") if cf.compatible(units, s))
    symbol = next((s for s in temperatures if cf.conversion(units, s, "") == (1, 0)), None)
    pretty = symbol or _POWER.sub(lambda match: match[1].translate(_RAISED), units)
    return literal(f"{text} ({pretty})")
