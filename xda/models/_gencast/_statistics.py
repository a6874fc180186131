"""Reading the statistics that GenCast's variables are normalised by."""

from pathlib import Path

import numpy as np
import xarray as xr

from xda._checks import listing
from xda.cf._open import open_dataset

_STATISTICS = {"mean": "mean", "std": "stddev", "change": "diffs_stddev", "least": "min"}


class Statistics:
    """Means and scales of each variable, from the four files in a folder."""

    def __init__(self, folder: Path, levels: list[int]) -> None:
        self.files: dict[str, xr.Dataset] = {}
        for kind, stem in _STATISTICS.items():
            # Downloads may have a prefix, as in "gencast_stats_mean_by_level.nc".
            found = sorted(folder.glob(f"*{stem}_by_level.nc"), key=lambda path: len(path.name))
            found = [path for path in found if (kind == "change") == ("diffs_" in path.name)]
            if not found:
                raise FileNotFoundError(
                    f"the folder of statistics, {folder}, lacks {stem}_by_level.nc"
                )
            with open_dataset(found[0]) as ds:
                if "level" in ds.dims:
                    if missing := sorted(set(levels) - set(ds["level"].values)):
                        raise ValueError(f"{found[0]} lacks the levels {listing(missing)}")
                    ds = ds.sel(level=levels)
                self.files[kind] = ds.load()

    def __call__(self, kind: str, name: str) -> np.ndarray:
        """One value for each channel of a variable."""
        if name not in self.files[kind]:
            raise ValueError(f"{_STATISTICS[kind]}_by_level.nc lacks {name!r}")
        return self.files[kind][name].values.astype(float).reshape(-1)

    def layered(self, name: str) -> bool:
        """Whether a variable has levels."""
        self("mean", name)
        return "level" in self.files["mean"][name].dims
