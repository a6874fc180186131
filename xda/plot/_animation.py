"""A run's maps as a moving picture."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes

from xda import cf
from xda.plot import _map
from xda.plot._style import figure_of
from xda.support import listing, positive, safe_write

CODECS = {".gif": None, ".mp4": "h264", ".mov": "h264", ".webm": "libvpx-vp9"}


def animate(
    ds: cf.Labelled,
    path: str | os.PathLike[str],
    variable: str | None = None,
    kind: str | None = None,
    *,
    fps: float = 4,
    dpi: float = 100,
    overwrite: bool = False,
    **options: Any,
) -> Path:
    """Save the map of each time as one frame of a GIF or a video, and return the file's path.

    Every frame has the same colours. A video needs the program ffmpeg.

    Args:
        ds: a Dataset or DataArray with several times.
        path: a name that ends in .gif, .mp4, .mov or .webm.
        variable: as for `map`, like `kind` and the other `options`.
        fps: frames a second.
        dpi: pixels an inch.
        overwrite: whether to replace a file that holds something else.

    Example:
        >>> flow = xda.systems.NavierStokes(size=32, substep=0.02).simulate(2, seed=1)
        >>> xda.plot.animate(flow, "flow.gif", fps=2).name
        'flow.gif'
    """
    path = Path(path).expanduser()
    ds = cf.as_dataset(ds, "what is drawn")
    writer = _writer(path, positive("fps", fps))
    axis = cf.find_time(ds)
    if axis is None or axis.dim is None:
        raise ValueError("an animation needs a dimension of time")
    if taken := {"time", "ax"} & set(options):
        raise ValueError(f"an animation takes no {listing(taken)}: select its times with ds.sel")

    def draw(k: int, **more: Any) -> Axes:
        return _map.map(ds.isel({axis.dim: [k]}), variable, kind, **more | options)

    order = np.argsort(cf.to_number(axis.values))
    colours = {} if "norm" in options else _common_colours(draw(k) for k in order)
    figure = figure_of(draw(order[0], **colours))
    try:
        with (
            safe_write(path, overwrite=overwrite) as scratch,
            writer.saving(figure, scratch, positive("dpi", dpi)),
        ):
            for k in order:
                figure.clear()
                draw(k, ax=figure.add_subplot(), **colours)
                writer.grab_frame()
    finally:
        plt.close(figure)
    return path


def _writer(path: Path, fps: float) -> animation.AbstractMovieWriter:
    if path.suffix.lower() not in CODECS:
        raise ValueError(f"an animation's name must end in one of {listing(CODECS)}: {path.name}")
    if (codec := CODECS[path.suffix.lower()]) is None:
        return animation.PillowWriter(fps)  # type: ignore[arg-type]
    if not animation.FFMpegWriter.isAvailable():
        raise ValueError(f"writing {path.name} needs the program ffmpeg: install it, or use .gif")
    # Players want this pixel format. Unless it is bit-exact, a WebM file holds a random number.
    flags = ["-pix_fmt", "yuv420p", "-fflags", "+bitexact"]
    return animation.FFMpegWriter(fps, codec, extra_args=flags)  # type: ignore[arg-type]


def _common_colours(maps: Iterable[Axes]) -> dict[str, Any]:
    """A range that holds those of all the `maps`. It diverges from zero if any of theirs does."""
    ranges = []
    colours = []
    for ax in maps:
        drawn = next(part for part in (*ax.images, *ax.collections) if part.get_array() is not None)
        ranges.append(drawn.get_clim())
        colours.append(drawn.get_cmap())
        plt.close(figure_of(ax))
    low = np.min(ranges)
    high = np.max(ranges)
    for (start, end), colour_map in zip(ranges, colours, strict=True):
        if start == -end:
            return {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": colour_map}
    return {"vmin": low, "vmax": high, "cmap": colours[0]}
