"""GenCast as a model.

A result carries its members' own previous frame in the coordinates `xda_past1_*`, as resampling and
updates have changed that frame.
"""

import copy
import os
from pathlib import Path
from typing import Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import (
    BFLOAT16_ROUNDING,
    Layout,
    Translation,
    is_reduced,
    model_places,
    to_tensor,
    without_members,
)
from xda.diffusion import Probe, SphericalNoise, Transition, centred, spherical_noise
from xda.models._base import Context, Model, StepTime, draw
from xda.models.gencast._channels import SST, STEP, UNITS, Channels
from xda.models.gencast._checkpoint import Checkpoint, Statistics, read_checkpoint
from xda.models.gencast._geometry import geometry
from xda.models.gencast._network import Network, check_weights, working_memory
from xda.support import listing

_MARGIN = 2  # over the least memory; reports that see every point need about that


class _Networks:
    """The network on the grid and device that were last used. Copies of a model share it."""

    def __init__(self, stored: Checkpoint, checkpointing: bool, reduced: bool) -> None:
        self.stored = stored
        self.checkpointing = checkpointing
        self.reduced = reduced
        self.last: tuple[object, Network] | None = None

    def on(self, lat: tuple[float, ...], lon: tuple[float, ...], device: torch.device) -> Network:
        if self.last is None or self.last[0] != (lat, lon, device):
            self.last = None  # which frees the old network before the new one is built
            stored = self.stored
            graph = geometry(lat, lon, stored.splits, stored.radius, stored.hops)
            network = Network(stored, graph, device, self.checkpointing, self.reduced)
            self.last = ((lat, lon, device), network)
        return self.last[1]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"last": None}  # a worker builds its own


class GenCast(Model):
    """DeepMind's GenCast, in torch. Make one with `GenCast.load`.

    It steps 12 hours from two frames, on whichever regular global grid the state has. Variables may
    have their official names or ERA5's short ones. Precipitation is an output only, and is added to
    a result if the state lacks it.

    At 1° a frame has 5.5 million values, or 22 MB. With 256 members on 32 workers, each worker
    holds 1.1 GB besides the network's working memory. A step sends 11 GB to the driver, and between
    workers 22 GB for a Kalman update or up to 35 GB for resampling. After 30 steps the store holds
    168 GB before compression, and 11 GB of journal.

    Example:
        With DeepMind's checkpoint and statistics, and two frames of ERA5:

        >>> model = xda.models.GenCast.load("gencast.npz", "stats")  # doctest: +SKIP
        >>> ds = xda.ensemble(xr.open_dataset("era5.nc"), members=8)  # doctest: +SKIP
        >>> forecast = xda.forecast(ds, model, steps=2, seed=0)  # doctest: +SKIP
    """

    frames = 2

    def __init__(
        self, stored: Checkpoint, statistics: Statistics, checkpointing: bool, reduced: bool
    ) -> None:
        self._stored = stored
        self._channels = Channels(stored, statistics)
        check_weights(stored, len(self._channels.order), self._channels.count)
        super().__init__(self._channels.layout(np.arange(-90.0, 91), np.arange(360.0)), "12h")
        self.sampler = stored.sampler
        self._checkpointing = checkpointing
        if not checkpointing:
            advice = "With GenCast.load(checkpointing=True) it needs far less. "
            self.amend_traits(memory_advice=advice)
        weights = sum(w.size for w in stored.weights.values())
        self.amend_traits(
            title=f"GenCast, {weights:,} weights, on the grid of any state",
            rounding=BFLOAT16_ROUNDING if reduced else 0.0,
            solver_iterations=2,  # as Savary, Rozet and Louppe run it
            probe=Probe(stored.sigma_range[1]),
        )
        self._networks = _Networks(stored, checkpointing, reduced)

    @classmethod
    def load(
        cls,
        checkpoint: str | os.PathLike[str],
        stats: str | os.PathLike[str],
        *,
        checkpointing: bool = False,
        precision: str = "float32",
    ) -> Self:
        """Read an official checkpoint.

        Args:
            checkpoint: the .npz file.
            stats: the folder of its four `*_by_level.nc` files.
            checkpointing: recompute activations in the backward pass, which saves memory.
            precision: "float32", or "bfloat16" for faster matrix products.
        """
        reduced = is_reduced(precision)
        stored = read_checkpoint(Path(checkpoint).expanduser())
        statistics = Statistics(Path(stats).expanduser(), stored.levels)
        return cls(stored, statistics, checkpointing, reduced)

    def denoise(self, ds: xr.Dataset, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """D(y, σ) = y/(σ² + 1) + σ F(y/√(σ² + 1), σ)/√(σ² + 1), differentiable in y.

        Args:
            ds: two frames 12 hours apart, with or without members.
            noisy: y = z + σ ε, of shape (member, channel, latitude, longitude). z is the normalised
                change over the step (for precipitation, its value). Channels are sorted by the
                official names and then by level; the grid is in the order of `ds`'s own labels.
            sigma: a number, or of shape (member,).
        """
        ds = cf.as_dataset(ds, "the state")
        member = cf.find_member(ds) or "member"
        ds = self.complete(ds if member in ds.dims else ds.expand_dims(member))
        time = cf.find_time(ds)
        state = Layout.of(ds)
        assert time is not None
        model = self.adapt(ds)
        layout = model.traits.layout
        frames = cf.last_frames(time, self.traits.time_step, 2)
        shape = layout.shape
        if noisy.shape[1:] != shape or ds.sizes[member] not in (1, len(noisy)):
            raise ValueError(
                f"noisy must have shape ({ds.sizes[member]}, *{shape}), not {tuple(noisy.shape)}"
            )
        values = state.pack(ds.isel({time.dim: frames}), [member, time.dim])
        translation = Translation(state, layout, noisy.device, subset=True)
        past = translation.to_model(to_tensor(values, noisy.device))
        seconds = cf.to_number(time.values).max() + STEP
        context, _ = self._channels.prepare(past, seconds, layout.template)
        # The network's rows ascend and its columns start at Greenwich; the caller's need not.
        like = state.template[state.names[0]]
        rows, columns = (
            to_tensor(cf.match_along(like, axis.dim, layout.template[dim], dim), noisy.device)
            for dim, axis in (("lat", state.grid.y), ("lon", state.grid.x))
            if axis
        )
        levels = torch.as_tensor(sigma, device=noisy.device).reshape(-1).expand(len(noisy))
        y = noisy[:, :, rows[:, None], columns].float()
        clean = model._denoise(y, levels.float(), context.expand(len(y), -1, -1, -1))
        return clean[:, :, rows.argsort()[:, None], columns.argsort()].to(noisy.dtype)

    def complete(self, ds: xr.Dataset) -> xr.Dataset:
        """Name what is missing, and add the variables that are outputs only."""
        channels = self._channels
        time = cf.find_time(ds)
        member = cf.find_member(ds)
        needed = [k for k in self._stored.targets if k not in channels.outputs_only]
        needed += channels.static
        missing = [name for name in needed if not _find(name, ds)]
        if missing:
            raise ValueError(f"the state lacks {listing(missing, 20)}, which GenCast needs")
        if time is None or cf.calendar_of(time.values) != "standard":
            raise ValueError(
                "GenCast needs dates of the standard calendar, as `time` or `datetime`"
            )
        ds = without_members(ds, [str(_find(k, ds)) for k in channels.static])
        ds = _with_sea_masked(ds)
        single_level = next(k for k in needed if not channels.statistics.layered(k))
        like = ds[str(_find(single_level, ds))]
        for name in channels.outputs_only:
            if name in ds and member in ds[name].dims:
                ds = ds.assign({name: ds[name].fillna(0)})
            else:
                blank = xr.zeros_like(like).drop_attrs(deep=False)
                ds = ds.assign({name: blank.assign_attrs(cf.units_attr(UNITS.get(name)))})
        return ds

    def adapt(self, ds: xr.Dataset) -> Self:
        """GenCast on the grid of `ds`, with its static fields."""
        state = Layout.of(ds)
        x = state.grid.x
        y = state.grid.y
        regular = x and state.grid.crs is None and x.closed and np.ptp(np.diff(x.line[0])) < 1e-3
        if not (x and y and regular and y.values.min() < -75 and y.values.max() > 75):
            raise ValueError(
                "GenCast needs a regular latitude-longitude grid that covers the globe"
            )
        model = copy.copy(self)
        layout = self._channels.layout(np.unique(y.values), np.unique(x.values % 360))
        model.amend_traits(layout=layout)
        model.amend_traits(working_states=_MARGIN * model.bytes_needed(True) / (4 * layout.size))
        template = layout.template
        for name in self._channels.static:
            field = state.template[str(_find(name, state.template))]
            values = cf.conform(field, template[name], repr(name)).transpose(*template[name].dims)
            template[name] = cf.convert(
                values.variable, cf.units_of(field), UNITS.get(name), repr(name)
            )
        masked = ~state.valid[model_places(state, layout)].reshape(layout.shape)
        holes = [k for k, span in self._channels.spans.items() if k != SST and masked[span].any()]
        holes += [name for name in self._channels.static if template[name].isnull().any()]
        if holes:
            raise ValueError(
                f"GenCast allows NaN only in the sea surface temperature, not in {listing(holes)}"
            )
        return model

    def bytes_needed(self, guided: bool) -> float:
        channels = self._channels.count
        saving = guided and not self._checkpointing
        return working_memory(self._stored, self.traits.layout.size // channels, channels, saving)

    def _labels(self, dim: str) -> tuple[float, ...]:
        return tuple(self.traits.layout.template[dim].values.tolist())

    def _denoise(self, noisy: Tensor, sigma: Tensor, context: Tensor) -> Tensor:
        level = sigma[:, None, None, None]
        scale = (level**2 + 1).rsqrt()
        order = to_tensor(self._channels.order, noisy.device)
        x = torch.cat([context, noisy * scale], 1).index_select(1, order).flatten(2).mT
        network = self._networks.on(self._labels("lat"), self._labels("lon"), noisy.device)
        out = network(x, sigma).mT.reshape(noisy.shape)
        return scale**2 * noisy + level * scale * out

    def _at_level(self, noisy: Tensor, sigma: float, context: Tensor) -> Tensor:
        return self._denoise(noisy, noisy.new_full((len(noisy),), sigma), context)

    def _parts(self, past: Tensor, time: StepTime) -> tuple[Tensor, Tensor, Tensor, SphericalNoise]:
        template = self.traits.layout.template
        context, base = self._channels.prepare(past, time.numeric_end, template)
        scale = to_tensor(self._channels.scale, past.device, past.dtype)[:, None, None]
        law = spherical_noise(self._labels("lat"), template.sizes["lon"], past.device)
        return context, base, scale, law

    def transition(self, past: Tensor, context: Context) -> Transition:
        inputs, base, scale, law = self._parts(past, context.time)
        levels = self._stored.sigma_range
        probe = self.traits.probe
        return centred(self._at_level, inputs, base, scale, levels, law, context.noise, probe)

    def step(self, past: Tensor, context: Context) -> Tensor:
        """As the official code samples: from pure noise, with no call for the mean."""
        inputs, base, scale, law = self._parts(past, context.time)
        levels = self._stored.sigma_range
        transition = Transition(base, scale, inputs, self._at_level, levels, law=law)
        return draw(transition, self.sampler, context.noise)


def _find(name: str, ds: xr.Dataset) -> str | None:
    """The state's name for a variable. ERA5 calls the surface's geopotential `z` as well."""
    match = cf.match_variable(name, ds.data_vars)
    if match is None and name == "geopotential_at_surface" and "z" in ds:
        return None if cf.vertical_dims(ds["z"]) else "z"
    return match


def _with_sea_masked(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with no sea temperature over land, as GenCast was trained, if it has one everywhere."""
    sea = _find(SST, ds)
    land = _find("land_sea_mask", ds)
    if sea is None or land is None:
        return ds
    grid = cf.find_grid(ds[[sea]]).dims
    sst, mask = (ds[k].isel({d: 0 for d in ds[k].dims if d not in grid}) for k in (sea, land))
    if sst.isnull().any():
        return ds
    masked = ds[sea].variable.where(mask.variable <= 0.5).transpose(*ds[sea].dims)
    return ds.assign({sea: ds[sea].copy(data=masked.data)})
