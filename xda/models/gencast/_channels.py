"""GenCast's variables as normalised channels, in the order that its network expects."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_tensor
from xda.models.gencast._checkpoint import Checkpoint, Statistics

STEP = cf.DAY / 2
SST = "sea_surface_temperature"
_CLOCKS = [f"{kind}_progress_{wave}" for kind in ("day", "year") for wave in ("cos", "sin")]
_UNITS = {
    "K": ("2m_temperature", "temperature", SST),
    "m s-1": tuple(f"{level}{part}_component_of_wind" for level in ("", "10m_") for part in "uv"),
    "m2 s-2": ("geopotential", "geopotential_at_surface"),
    "Pa": ("mean_sea_level_pressure",),
    "Pa s-1": ("vertical_velocity",),
    "kg kg-1": ("specific_humidity",),
    "m": ("total_precipitation_12hr",),
}
UNITS = {name: units for units, names in _UNITS.items() for name in names}


class Channels:
    """The task of a checkpoint. A state holds the targets; some of them are never inputs."""

    def __init__(self, stored: Checkpoint, statistics: Statistics) -> None:
        self.stored = stored
        self.statistics = statistics
        self.static = [k for k in stored.inputs if k not in (*stored.targets, *_CLOCKS)]
        self.outputs_only = [k for k in stored.targets if k not in stored.inputs]
        unknown = [k for k in stored.forcings if k not in _CLOCKS]
        unknown += [k for k in self.static if "radiation" in k]
        if unknown:
            raise ValueError(f"the checkpoint needs {unknown[0]!r}, which GenCast's task lacks")
        sizes = {k: len(statistics("mean", k)) for k in (*stored.targets, *stored.inputs)}
        self.spans = {}
        self.count = 0
        for name in stored.targets:
            self.spans[name] = slice(self.count, self.count + sizes[name])
            self.count += sizes[name]
        self.scale = np.concatenate(
            [statistics("std" if k in self.outputs_only else "change", k) for k in stored.targets]
        )
        self.fill = statistics("least", SST).item() if SST in stored.inputs else np.nan

        # The network reads the inputs, and then the forcings and z sorted together by name.
        past = sum(sizes[k] * (1 if k in self.static else 2) for k in stored.inputs)
        later = stored.forcings + [k for k in stored.targets for _ in range(sizes[k])]
        self.order = np.append(np.arange(past), past + np.argsort(later, kind="stable"))

    def layout(self, lat: np.ndarray, lon: np.ndarray) -> Layout:
        """The layout of a state on a grid."""
        coords = {"level": ("level", self.stored.levels, {"units": "hPa"}), "lat": lat, "lon": lon}
        variables = {}
        for name in (*self.stored.targets, *self.static):
            sizes = {"level": len(self.stored.levels)} if self.statistics.layered(name) else {}
            sizes |= {"lat": len(lat), "lon": len(lon)}
            zeros = np.broadcast_to(np.float32(0), list(sizes.values()))
            variables[name] = (list(sizes), zeros, cf.units_attr(UNITS.get(name)))
        return Layout(xr.Dataset(variables, coords), self.stored.targets)

    def prepare(self, past: Tensor, seconds: float, template: xr.Dataset) -> tuple[Tensor, Tensor]:
        """The context channels, and the state from which z counts, for the step to `seconds`.

        `past` is (member, 2, channel, lat, lon) in physical units. `template` has static fields.
        """
        lon = template["lon"].values
        device = past.device
        grid = past.shape[-2:]

        def statistic(kind: str, name: str) -> Tensor:
            return to_tensor(self.statistics(kind, name), device, past.dtype)[:, None, None]

        def normalised(name: str, values: Tensor) -> Tensor:  # (member, frame, level, lat, lon)
            values = (values - statistic("mean", name)) / statistic("std", name)
            return values.flatten(1, 2).float().expand(len(past), -1, *grid)

        def clock(name: str, steps: list[int]) -> Tensor:
            days = (seconds + STEP * np.array(steps)[:, None]) / cf.DAY
            turns = days + lon / 360 if name.startswith("day") else days / 365.24219
            wave = getattr(np, name[-3:])(2 * np.pi * (turns % 1))
            return to_tensor(wave, device, past.dtype)[None, :, None, None]

        states = {name: past[:, :, span] for name, span in self.spans.items()}
        if SST in states:
            states[SST] = states[SST].nan_to_num(self.fill)
        context = []
        for name in self.stored.inputs:
            if name in self.static:
                values = to_tensor(template[name].values, device, past.dtype).view(1, 1, -1, *grid)
            else:
                values = clock(name, [-2, -1]) if name in _CLOCKS else states[name]
            context.append(normalised(name, values))
        context += [normalised(name, clock(name, [0])) for name in self.stored.forcings]
        for name in self.outputs_only:
            states[name] = statistic("mean", name).expand_as(states[name])
        return torch.cat(context, 1), torch.cat([state[:, -1] for state in states.values()], 1)
