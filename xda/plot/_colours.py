"""Colour maps, their limits and their bars."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

_COLOURS = {"mean": "viridis", "member": "viridis", "spread": "magma_r", "error": "RdBu_r"}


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
    if kind == "error" or (signed and kind != "spread" and min(-low, high) > 0.3 * max(-low, high)):
        limit = max(-low, high) or 1.0
        default = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    elif kind == "spread":
        default["vmin"] = 0
    return ({"cmap": default["cmap"]} if "norm" in style else default) | style
