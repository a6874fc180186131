"""Where one more report would remove the most variance (Ancell and Hakim, 2007)."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble, to_tensor
from xda.filters import Communicator, Localisation, plan_of
from xda.sensitivity._places import Places, anomalies
from xda.sensitivity._taper import Taper, run_taper
from xda.sensitivity._target import Target
from xda.sensitivity._travel import Reach
from xda.support import listing, whole
from xda.verification import Pair, pairs

_FEWEST_MEMBERS = 3  # the correlations of two are all ±1


@dataclass(eq=False)
class _Field:
    """The `anomalies` (time, member, layer, point) of a field, and its `weights` in the target."""

    places: Places
    anomalies: np.ndarray
    weights: np.ndarray

    def variance(self) -> np.ndarray:
        """(time, layer, point)."""
        return np.einsum("tmlp,tmlp->tlp", self.anomalies, self.anomalies)

    def total(self) -> float:
        """The weighted mean of the variance."""
        return float((self.weights * self.variance().mean(0)).sum())


def siting(
    ds: xr.Dataset,
    variable: str,
    error: object,
    target: object,
    count: int,
    where: xr.DataArray | None,
    radius: object,
) -> xr.Dataset:
    """See `ds.xda.siting`."""
    ensemble = LabelledEnsemble(ds)
    if ensemble.count < _FEWEST_MEMBERS:
        raise ValueError(f"siting needs at least {_FEWEST_MEMBERS} members, not {ensemble.count}")
    if variable not in ensemble.layout.names:
        names = listing(ensemble.layout.names)
        raise ValueError(f"there is no variable {variable!r} to report; the ensemble has {names}")
    space = ensemble.described().space
    pair = next(pair for name, pair in pairs(ensemble.ds, None) if name == variable)
    places, members = _members(pair, pair.time, space)
    allowed = _allowed(places, np.isfinite(members).all((0, 1)), where, whole("count", count))
    noise = _error_variance(error, places, allowed)
    reported = _Field(places, anomalies(members, 1), np.zeros(places.shape))
    targets, units = _targets(ensemble, target, variable, space, len(members))
    taper = _taper(ds, ensemble, variable, space, radius)
    wide = _for_targets(taper, reported, targets) if _has_members(target) else taper
    before = sum(field.total() for field in targets)

    reduction = np.full(places.shape, np.nan)
    stale = np.flatnonzero(allowed.any(0))
    sites = []
    for turn in range(count):
        reduction[:, stale] = _reductions(reported, stale, noise, targets, wide)
        reduction[~allowed] = np.nan
        if not turn:
            first = places.labelled(reduction.copy())
        layer, point = np.unravel_index(np.nanargmax(reduction), places.shape)
        sites.append((layer, point, reduction[layer, point]))
        allowed[layer, point] = False
        fields = [(reported, taper), *((field, wide) for field in targets)]
        _observe(reported, int(layer), int(point), noise[layer, point], fields)
        if all(field.places.located for field in targets):
            # A site changes the targets within the taper's reach, which others see from as far.
            twice = replace(wide, radius=2 * wide.radius)
            near = twice.between_points(places.points[[point]], places.points)[0] > 0
            stale = np.flatnonzero(allowed.any(0) & near)
    return _result(ensemble.ds, first, places, sites, before, units)


def _members(pair: Pair, time: Hashable | None, space: cf.Space) -> tuple[Places, np.ndarray]:
    """The places of one variable, and its members (time, member, layer, point)."""
    lead = [time if time in pair.members.dims else "no time", pair.member]
    like = pair.members.isel(dict.fromkeys(lead, 0), drop=True, missing_dims="ignore")
    places = Places(like, space)
    return places, places.flat(pair.members.variable, lead)


def _allowed(
    places: Places, known: np.ndarray, where: xr.DataArray | None, count: int
) -> np.ndarray:
    """Where a site may go: (layer, point)."""
    allowed = known
    if where is not None:
        if not isinstance(where, xr.DataArray) or where.dtype != bool:
            raise TypeError("where must be a DataArray of booleans, such as ds.lsm > 0.5")
        like = places.like.drop_attrs(deep=False)
        mask = cf.labelled(where.drop_attrs(deep=False), like, "where", difference=False)
        allowed = known & (places.flat(mask) > 0)
    if count > allowed.sum():
        raise ValueError(f"count is {count}, but a site can go to just {allowed.sum()} places")
    return allowed


def _error_variance(error: object, places: Places, allowed: np.ndarray) -> np.ndarray:
    """That of a report at each place; infinite where there can be none."""
    if error is None:
        raise ValueError("siting needs the error of the new report, such as '0.5 K'")
    sizes = places.flat(cf.labelled(error, places.like, "error", difference=True))
    if not (np.isfinite(sizes) & (sizes > 0))[allowed].all():
        raise ValueError("error must be positive and finite wherever a site may go")
    return np.where(allowed, sizes**2, np.inf)


def _targets(
    ensemble: LabelledEnsemble, given: object, variable: str, space: cf.Space, times: int
) -> tuple[list[_Field], str]:
    """The fields whose weighted variances add up to the target's, and the units of that."""
    time = ensemble.time.dim if ensemble.time else None
    if _has_members(given):
        values = _same_members(given, ensemble)
        target = Target(None, values, cf.state_names(values))
    else:
        target = Target(given, ensemble.ds, [variable])
        values = target.of(ensemble.ds)
    fields = {}
    units = {}
    for name, pair in pairs(values, None):
        # Against one time of the ensemble, all times of a target count alike, as its levels do.
        places, members = _members(pair, (pair.time or time) if times > 1 else None, space)
        if len(members) != times:
            raise ValueError(
                f"the ensemble has {times} times, and the target {len(members)}: select the time "
                "of the new report, as in ds.isel(time=-1)"
            )
        weights = target.norm(name, pair, places, np.isfinite(members).all((0, 1)))
        fields[name] = _Field(places, anomalies(members, 1), weights)
        units[name] = cf.units_of(pair.members)
    for name, scale in target.scales({k: field.total() for k, field in fields.items()}).items():
        fields[name].weights *= scale
    return list(fields.values()), target.units(units)


def _has_members(target: object) -> TypeGuard[cf.Labelled]:
    return isinstance(target, xr.Dataset | xr.DataArray) and cf.find_member(target) is not None


def _for_targets(taper: Taper, reported: _Field, targets: list[_Field]) -> Taper:
    """The taper, widened for targets that may be forecasts, and so have moved from their causes."""
    if taper.radius == math.inf:
        return taper
    distances = []
    for field in (reported, *targets):
        reach = Reach(field.places, reported.places, taper)
        for members in zip(field.anomalies, reported.anomalies, strict=True):
            reach.add(*members)
        distances.append(reach.distance)
    return taper.widened(max(distances) - distances[0])


def _same_members(given: cf.Labelled, ensemble: LabelledEnsemble) -> xr.Dataset:
    """A target that has members, in the order of the ensemble's."""
    values = given.to_dataset(name="target") if isinstance(given, xr.DataArray) else given
    member = cf.member_dim(values)
    order = cf.match_labels(values[member], ensemble.ds[ensemble.member])
    if values.sizes[member] != ensemble.count or (order < 0).any():
        raise ValueError("the target must have the ensemble's own members, as its forecast has")
    return values.isel({member: order})


def _taper(
    ds: xr.Dataset, ensemble: LabelledEnsemble, variable: str, space: cf.Space, radius: object
) -> Taper:
    """That of the run, or else the one that suits the members' correlations."""
    taper = run_taper(ds, plan_of(ds), space)
    if not space.size:
        return taper or Taper(space)
    if radius is not None:
        length = space.length(radius, "radius")
        return (
            replace(taper, radius=length) if taper and length < math.inf else Taper(space, length)
        )
    if taper is not None:
        return taper
    layout = ensemble.layout
    last = {ensemble.time.dim: -1} if ensemble.time and ensemble.time.dim else {}
    members = layout.pack(cf.masked(ensemble.ds).isel(last), [ensemble.member])
    fit = Localisation(layout, space).fit_radius
    observed = layout.index(variable).values.ravel()
    x = to_tensor(members, torch.device("cpu"))
    return Taper(space, fit(x, Communicator(ensemble.count), observed, 0.0))


def _reductions(
    reported: _Field, points: np.ndarray, noise: np.ndarray, targets: list[_Field], taper: Taper
) -> np.ndarray:
    """What a report in each layer at some `points` would remove, as (layer, point).

    A gain that is tapered by ρ removes ρ (2 − ρ) cov(x, y)² / (var y + σ²) from the variance of x.
    """
    places = reported.places
    times, members, layers, _ = reported.anomalies.shape
    spread = reported.variance()
    removed = np.zeros((times, layers, len(points)))
    for target in targets:
        variance = target.variance()
        counted = np.flatnonzero(target.weights.any(0))
        blocks = taper.blocks(places.points[points], target.places.points[counted])
        for rows, columns, horizontal in blocks:
            here = points[rows]
            there = counted[columns]
            for layer, other in np.ndindex(layers, len(target.weights)):
                vertical = taper.between_heights(
                    places.heights_at(layer, here), target.places.heights_at(other, there)
                )
                if not (vertical.any() and target.weights[other, there].any()):
                    continue
                rho = horizontal * vertical
                weights = rho * (2 - rho) * target.weights[other, there]
                for time in range(times):
                    y = reported.anomalies[time, :, layer][:, here]
                    x = target.anomalies[time, :, other][:, there]
                    squares = np.einsum("ij,ij->i", weights, (y.T @ x) ** 2)
                    if taper.radius < math.inf:
                        # Chance alone adds var x var y / (N − 1) to a sample's squared covariance.
                        chance = spread[time, layer, here] * (
                            weights @ variance[time, other, there]
                        )
                        squares = ((members - 1) * squares - chance) / (members - 2)
                    removed[time, layer, rows] += squares
    return (removed / (spread + noise)[..., points]).mean(0).clip(0)


def _observe(
    reported: _Field, layer: int, point: int, noise: float, fields: list[tuple[_Field, Taper]]
) -> None:
    """Shrink some fields' anomalies as a report would, by the serial square-root filter."""
    y = reported.anomalies[:, :, layer, point].copy()
    total = (y**2).sum(1) + noise
    factor = 1 / (total + np.sqrt(noise * total))
    position = reported.places.points[[point]]
    height = reported.places.heights_at(layer, np.array([point]))
    for field, taper in fields:
        heights = field.places.heights
        vertical = taper.between_heights(height, heights.ravel()).reshape(heights.shape)
        rho = vertical * taper.between_points(position, field.places.points)
        for time, values in enumerate(field.anomalies):
            gain = factor[time] * rho * np.tensordot(y[time], values, 1)
            values -= y[time, :, None, None] * gain


def _result(
    ds: xr.Dataset,
    first: xr.DataArray,
    places: Places,
    sites: list[tuple[np.intp, np.intp, float]],
    before: float,
    units: str,
) -> xr.Dataset:
    """The map, and each site's labels along `rank`."""
    layers, points, removed = map(np.array, zip(*sites, strict=True))
    attrs = cf.units_attr(units or None)
    title = f"variance that one more report of {places.like.name} would remove"
    result = xr.Dataset({"reduction": first.assign_attrs(attrs, long_name=title)})
    result.coords["rank"] = np.arange(1, len(sites) + 1)
    labels = dict.fromkeys([*first.dims, *(k for k, v in first.coords.items() if v.ndim)])
    numbers = places.labelled(np.arange(first.size)).values.ravel()
    chosen = np.argsort(numbers)[np.ravel_multi_index((layers, points), places.shape)]
    for name in labels:
        values = first[name].variable.to_base_variable().set_dims(dict(first.sizes)).values
        result[f"site_{name}"] = "rank", values.ravel()[chosen]
    title = "variance that the site removes, after those before it"
    result["site_reduction"] = "rank", removed, attrs | {"long_name": title}
    result["variance"] = (), before, attrs | {"long_name": "variance of the target"}
    # These say how the grid is projected.
    mappings = [name for name in ds.data_vars if "grid_mapping_name" in ds[name].attrs]
    result.attrs = {k: v for k, v in ds.attrs.items() if not str(k).startswith("xda_")}
    return result.assign(ds[mappings].data_vars)
