"""Fitting a prior to an archive."""

import copy
import math
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import choose_device, has_bfloat16
from xda.emulators.fitting._sizing import architecture
from xda.emulators.networks._training import Training, claim_checkpoint
from xda.emulators.priors._archive import Archive, held_out
from xda.emulators.priors._field import highest_level
from xda.emulators.priors._field_fit import HOMOGENEOUS, Snapshots, choose_form, fit_field
from xda.emulators.priors._fitted import FittedPrior
from xda.emulators.priors._learnt import PriorParts
from xda.emulators.priors._network import TileNetwork, conditions
from xda.emulators.priors._scores import Scores, fit_scores
from xda.emulators.priors._stationary import Kernels
from xda.emulators.priors._symmetry import images, is_symmetric
from xda.emulators.priors._tile_training import Tiles, train_network
from xda.files import checksum, opened
from xda.models import Prior, StepLength
from xda.support import as_names, choose_seed, counted, one_of, positive, whole

_KINDS = {"diffusion": 40_000_000, "gaussian": 8_000_000}  # and the values that each reads
_CHOSEN_ON = 2_000_000  # values, on which the form of the Gaussian field is chosen
_TILE = 64  # cells a side
_SHORTEST_AXIS = 4  # cells, along which a field may be stationary
_BATCH_POINTS = 2**16
_BATCH = 8, 256  # tiles in a batch, at least and at most
_EPOCHS = 14  # over the archive and its mirror images
_STEPS = 1000, 30_000
_PACE = 0.25  # most of the loss is noise that no network removes, which calls for short steps
_DROPOUT = 0.1
_TRAINING = 0.95  # of the time budget, by which the network is to be trained


def fit_prior(
    archive: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    dim: str | Iterable[str],
    *,
    kind: str = "diffusion",
    given: str | Iterable[str] = (),
    bounds: Mapping[str, tuple[object, object]] | None = None,
    seed: int | None = None,
    budget: StepLength = "25 min",
    steps: int | None = None,
    width: int | None = None,
    homogeneous: bool | None = None,
    symmetric: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Prior:
    """Learn what fields look like from snapshots of them, for `reconstruct`.

    Bounded variables, such as rain, become normal scores. A Gaussian field is fitted to the scores,
    and a diffusion prior then learns what that field lacks, on tiles of 64 cells a side. NaN is a
    gap. Of a large archive, evenly spaced snapshots are read: 40 million values, or 8 million for
    the Gaussian kind.

    Args:
        archive: at least eight snapshots, in any order, possibly lazy, or their paths. Sums are
            over the period that its time bounds state, or else over the spacing of its times.
        dim: the dimension along which they lie, or several.
        kind: "diffusion", or "gaussian" for the Gaussian field alone, which takes seconds.
        given: variables that are known at each use, such as the orography or a coarse forecast
            that was interpolated to the grid.
        bounds: `(low, high)` by variable, as for `fit`. By default they are found.
        seed: repeats a fit, unless the budget cuts it short.
        budget: the longest that the fit may take, in seconds or as a string such as "5 min".
        steps: optimiser steps; by default from the archive's size.
        width: channels of the network's finest level.
        homogeneous: whether the fields are alike everywhere, so that the prior serves other grids.
            By default they are, unless each place's own climate clearly suits held-out snapshots
            better.
        symmetric: whether a mirror image of a field is as likely as the field. By default it is if
            the fields are homogeneous and show nothing against it.
        checkpoint: a folder for the state of training. The same call resumes from it.
        device: by default CUDA if there is one.
        progress: show a progress bar on a terminal or in a notebook.

    Example:
        >>> archive = xda.systems.Lorenz96().simulate(500, seed=0)
        >>> prior = xda.fit_prior(archive, "time", kind="gaussian")
        >>> xda.reconstruct(None, prior, members=8, seed=0).state.shape
        (8, 40)
    """
    parts = fit_parts(
        cf.as_dataset(opened(archive), "the archive"),
        as_names(dim),
        kind=kind,
        given=as_names(given),
        bounds=bounds,
        seed=seed,
        budget=budget,
        steps=steps,
        width=width,
        homogeneous=homogeneous,
        symmetric=symmetric,
        checkpoint=checkpoint,
        device=device,
        progress=progress,
    )
    return FittedPrior(parts)


@torch.no_grad()
def fit_parts(
    ds: xr.Dataset,
    dims: Sequence[str],
    *,
    kind: str,
    given: Sequence[str] = (),
    bounds: Mapping[str, tuple[object, object]] | None = None,
    homogeneous: bool | None = None,
    symmetric: bool | None = None,
    budget: StepLength = math.inf,
    **training: Any,
) -> PriorParts:
    """The Gaussian field, and then any network. See `fit_prior`."""
    start = time.monotonic()
    one_of("kind", kind, _KINDS)
    one_of("homogeneous", homogeneous, (None, True, False))
    one_of("symmetric", symmetric, (None, True, False))
    for name in ("steps", "width", "checkpoint"):
        if training.get(name) is not None and kind == "gaussian":
            raise ValueError(f"{name}= is for a network, which this kind lacks")
    seconds = 0 if kind == "gaussian" else positive("budget", cf.duration(budget, "budget")[0])

    archive = Archive(ds, dims, given, _KINDS[kind])
    scores = fit_scores(archive.values, archive.layout, bounds)
    given_scores = None
    if archive.given_layout is not None:
        given_scores = fit_scores(archive.given, archive.given_layout, None)
    data = _snapshots(archive, scores, given_scores)
    form, symmetric = _form(data, homogeneous, symmetric)
    field = fit_field(data.at_most(_KINDS["gaussian"]), form, symmetric)
    origin = _origin(archive, form, symmetric)
    labels = archive.layout, tuple(given), archive.constant, archive.period, origin
    parts = PriorParts(*labels, field, scores, given_scores)
    if kind == "gaussian":
        return parts
    return _with_network(parts, data, symmetric, start, seconds, **training)


def _form(data: Snapshots, homogeneous: bool | None, symmetric: bool | None) -> tuple[str, bool]:
    """That of the Gaussian field, and whether it is symmetric: as given, or else as measured."""
    if (homogeneous or symmetric) and not data.regular:
        raise ValueError("only fields on a regular grid can be homogeneous or symmetric")
    if symmetric and homogeneous is False:
        raise ValueError("only fields that are homogeneous can be symmetric")
    # The last quarter is held out in one piece, since neighbours in time share their weather.
    first, last = np.split(np.arange(len(data.values)), [3 * len(data.values) // 4])
    few = data.take(first).at_most(_CHOSEN_ON)
    form = choose_form(few, data.take(last), True if symmetric else homogeneous)
    if symmetric is None:
        symmetric = form == HOMOGENEOUS and is_symmetric(torch.cat([few.values, few.given], 1))
    return form, symmetric


def _with_network(
    parts: PriorParts,
    data: Snapshots,
    symmetric: bool,
    start: float,
    seconds: float,
    *,
    seed: int | None,
    steps: int | None,
    width: int | None,
    checkpoint: str | os.PathLike[str] | None,
    device: str | torch.device | None,
    progress: bool,
) -> PriorParts:
    """Train one within that many `seconds` from the `start`."""
    seed = choose_seed(0 if checkpoint and seed is None else seed)
    network = _new_network(parts, data, width, seed).to(choose_device(device))
    plan = _plan(data, network, symmetric, steps, seed)
    folder = None
    if checkpoint is not None:
        few = data.at_most(_CHOSEN_ON)
        sample = {"values": torch.cat([few.values, few.given], 1).numpy().round(3)}
        wanted = {"archive": checksum("", sample), "steps": plan.steps, "seed": seed}
        wanted |= {"symmetric": symmetric, "homogeneous": parts.field.homogeneous}
        folder = claim_checkpoint(Path(checkpoint), wanted | network.settings())
    tiles = _tiles(parts, data, symmetric, seed)
    left = max(_TRAINING * seconds - (time.monotonic() - start), 0.1 * seconds)
    plan = replace(plan, seconds=left, checkpoint=folder, progress=progress)
    covariance = parts.field.covariance(network.tile, network.backbone.size.periodic)
    covariance = copy.deepcopy(covariance).to(network.limits.device)
    spare = held_out((~data.hidden).flatten(1).float().mean(1).numpy())
    shares = train_network(network, covariance, tiles, spare, plan)
    remark = "; its budget cut training short" if network.backbone.hurried else ""
    return replace(parts, origin=parts.origin + remark, network=network.cpu(), shares=shares)


def _snapshots(archive: Archive, scores: Scores, given_scores: Scores | None) -> Snapshots:
    layout = archive.layout
    grid = layout.shape[1:]
    values = scores(torch.from_numpy(archive.values).view(-1, *layout.shape))
    given = values[:, :0]
    if given_scores is not None:
        given = given_scores(torch.from_numpy(archive.given).view(len(values), -1, *grid))
    periodic = tuple(dim in layout.grid.periodic for dim in layout.grid_dims)
    # One dimension without an axis is a list of stations or of a mesh's cells.
    ordered = len(grid) == 2 or (len(grid) == 1 and bool(layout.grid.axes))
    regular = ordered and min(grid) >= _SHORTEST_AXIS
    return Snapshots(values, given.nan_to_num(), scores.limits, periodic, regular)


def _origin(archive: Archive, form: str, symmetric: bool) -> str:
    origin = counted(len(archive.values), "snapshot")
    if len(archive.values) < archive.count:
        origin += f" of {archive.count:,}"
    if symmetric:
        origin += " and their mirror images"
    return origin + (", alike everywhere" if form == HOMOGENEOUS else ", with each place's climate")


def _new_network(parts: PriorParts, data: Snapshots, width: int | None, seed: int) -> TileNetwork:
    channels, *grid = data.values.shape[1:]
    tile = grid
    if isinstance(parts.field.spread, Kernels):
        tile = [min(length, _TILE) for length in grid]
    axes = zip(data.periodic, tile, grid, strict=True)
    wraps = [closed and size == length for closed, size, length in axes]
    size = architecture((channels, *tile), wraps, width, None, _DROPOUT)
    highest = highest_level(parts.field.covariance(tile, wraps))
    inputs = 2 * channels + data.given.shape[1]
    network = TileNetwork(channels, inputs, tile, asdict(size), highest, seed)
    network.limits = data.limits.clone()
    return network


def _plan(
    data: Snapshots, network: TileNetwork, symmetric: bool, steps: int | None, seed: int
) -> Training:
    points = math.prod(network.tile)
    batch = int(np.clip(_BATCH_POINTS // points, *_BATCH))
    if steps is None:
        tiles = data.values[:, 0].numel() / points * (images(len(network.tile)) if symmetric else 1)
        steps = int(np.clip(_EPOCHS * tiles / batch, *_STEPS))
    reduced = bool(network.tile) and has_bfloat16(network.limits.device)
    return Training(whole("steps", steps), 0, math.inf, batch, seed, reduced, pace=_PACE)


def _tiles(parts: PriorParts, data: Snapshots, symmetric: bool, seed: int) -> Tiles:
    field = parts.field
    values = data.completed(field, torch.Generator().manual_seed(seed))
    mean = field.mean(data.given)
    condition = conditions(mean, field.scale, data.given)
    z = (values - mean) / field.scale
    return Tiles(z, data.values.isfinite(), condition, data.periodic, symmetric)
