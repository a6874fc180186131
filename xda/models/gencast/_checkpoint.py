"""Reading GenCast's checkpoint and its statistics."""

import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.diffusion import DPM2S
from xda.support import listing

_SAMPLER = {
    "max_noise_level": "sigma_max",
    "min_noise_level": "sigma_min",
    "num_noise_levels": "steps",
    "rho": "rho",
    "stochastic_churn_rate": "churn",
    "churn_min_noise_level": "churn_min",
    "churn_max_noise_level": "churn_max",
    "noise_level_inflation_factor": "inflation",
}
_STATISTICS = {"mean": "mean", "std": "stddev", "change": "diffs_stddev", "least": "min"}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The weights, by "module:w" and "module:b", and the settings that their shapes do not tell."""

    weights: dict[str, np.ndarray]
    inputs: list[str]  # each list of variables is in the order of its channels
    targets: list[str]
    forcings: list[str]
    levels: list[int]
    splits: int
    hops: int
    heads: int
    radius: float  # of grid-to-mesh edges, in longest mesh edges
    divisor: float  # of the messages that a mesh node sums
    log_first: bool
    period: float
    sampler: DPM2S
    sigma_range: tuple[float, float]


def read_checkpoint(path: Path) -> Checkpoint:
    """The checkpoint in an .npz file. Nothing is unpickled."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {path}")
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            flat = {key: file[key] for key in file.files}
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is not a GenCast checkpoint, or is damaged or truncated"
        ) from error

    def setting(key: str, default: Any = None) -> Any:
        if key not in flat and default is None:
            raise ValueError(f"{path} is not a GenCast checkpoint: it lacks {key}")
        return flat[key].item() if key in flat else default

    def items(key: str) -> list[Any]:
        count = sum(name.startswith(f"task_config:{key}:") for name in flat)
        least = 0 if key == "forcing_variables" else 1  # the other lists must be there
        return [setting(f"task_config:{key}:{k}") for k in range(max(count, least))]

    if setting("task_config:input_duration", "24h") != "24h":
        raise ValueError(f"{path} does not take two frames 12 hours apart, as GenCast does")
    graph = "denoiser_architecture_config:"
    sampler = {
        ours: flat[f"sampler_config:{theirs}"].item()
        for theirs, ours in _SAMPLER.items()
        if f"sampler_config:{theirs}" in flat
    }
    return Checkpoint(
        weights={k.removeprefix("params:"): v for k, v in flat.items() if k.startswith("params:")},
        inputs=sorted(items("input_variables")),
        targets=sorted(items("target_variables")),
        forcings=sorted(items("forcing_variables")),
        levels=items("pressure_levels"),
        splits=setting(f"{graph}mesh_size"),
        hops=setting(f"{graph}sparse_transformer_config:attention_k_hop"),
        heads=setting(f"{graph}sparse_transformer_config:num_heads", 4),
        radius=setting(f"{graph}radius_query_fraction_edge_length", 0.6),
        divisor=setting(f"{graph}grid2mesh_aggregate_normalization", 0) or 1.0,
        log_first=setting("noise_encoder_config:apply_log_first", True),
        period=setting("noise_encoder_config:base_period", 16.0),
        sampler=replace(DPM2S(sigma_max=80.0, sigma_min=0.03), **sampler),
        sigma_range=(
            setting("noise_config:training_min_noise_level", 0.02),
            setting("noise_config:training_max_noise_level", 88.0),
        ),
    )


class Statistics:
    """Means and scales of each variable, from the four files in a folder."""

    def __init__(self, folder: Path, levels: list[int]) -> None:
        self.files: dict[str, xr.Dataset] = {}
        for kind, stem in _STATISTICS.items():
            # Downloads may have a prefix, as in "gencast_stats_mean_by_level.nc".
            paths = sorted(folder.glob(f"*{stem}_by_level.nc"), key=lambda path: len(path.name))
            paths = [path for path in paths if (kind == "change") == ("diffs_" in path.name)]
            if not paths:
                raise FileNotFoundError(
                    f"the folder of statistics, {folder}, lacks {stem}_by_level.nc"
                )
            with cf.open_dataset(paths[0]) as ds:
                if "level" in ds.dims:
                    missing = sorted(set(levels) - set(ds["level"].values))
                    if missing:
                        raise ValueError(f"{paths[0]} lacks the levels {listing(missing)}")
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
