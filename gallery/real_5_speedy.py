"""
Can pressure and temperature recover wind and humidity?
=======================================================

The truth is SPEEDY, a model with moisture, terrain and eight levels. For 30 days,
FA-APF has steered an emulator of it toward reports of surface pressure and
temperature. Neither wind nor humidity was ever observed. The benchmark takes hours,
and leaves the two files that are drawn here::

    python benchmarks/speedy.py faapf
    python gallery/real_5_speedy.py benchmarks/output

.. image:: ../images/speedy.png
"""

# sphinx_gallery_thumbnail_path = 'images/speedy.png'
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
import xda

folder = Path(sys.argv[1])
truth = xr.load_dataset(folder / "speedy_truth.nc")
posterior = xr.load_dataset(folder / "speedy_faapf.nc")

wind = {"level": 0.34, "cmap": "RdBu_r", "vmin": -35, "vmax": 35}
humidity = {"level": 0.835, "units": "g/kg", "cmap": "YlGnBu", "vmin": 0, "vmax": 16}
columns = {
    "v": ("northward wind near 340 hPa", wind),
    "q": ("humidity near 835 hPa", humidity),
}
figure, axes = plt.subplots(3, 2, figsize=(11, 8), layout="constrained")
for (top, middle, bottom), (name, (words, style)) in zip(
    axes.T, columns.items(), strict=True
):
    xda.plot.map(truth, name, ax=top, title=f"True {words}", **style)
    xda.plot.map(posterior, name, ax=middle, title="The members' mean", **style)
    place = {"level": style["level"], "units": style.get("units")}
    xda.plot.map(posterior, name, "spread", ax=bottom, title="Their spread", **place)
figure.savefig("speedy.png", dpi=90)
