"""Priors: models of a state that depend on no earlier one."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.models._base import Model
from xda.support import internal, listing

_SAME_SPACING = 0.05  # the share by which two grids' spacings may differ


@internal("foreign_weights")
class Prior(Model):
    """The distribution of a state, from which `xda.reconstruct` draws.

    `xda.fit_prior` and `from_diffusers` make the usual ones. A subclass names a `sampler` and
    overrides `transition`, whose `past` holds nothing but zeros of the right shape.

    Args:
        template: a state with the prior's variables, labels and units.
        static: variables of `template` that are not drawn.
        given: variables of `template` that are known at each use. They arrive in
            `context.forcings`.

    Attributes:
        period: the seconds over which its variables are sums or means, if that is known.
        constant: the given variables whose values in the template serve if a call has no others.

    Example:
        Independent values of mean 10 and spread 3:

        >>> class Normal(xda.models.Prior):
        ...     sampler = "dpm2m"
        ...     def transition(self, past, context):
        ...         zero = past[:, -1]
        ...         denoiser = lambda z, sigma, condition: z / (1 + sigma**2)
        ...         return xda.models.Transition(zero + 10, zero.new_tensor(3.0), zero, denoiser)
        >>> t = xda.reconstruct(None, Normal(xr.Dataset({"t": 0.0})), 2000, seed=0).t
        >>> round(float(t.mean())), round(float(t.std()))
        (10, 3)
    """

    period: float | None = None
    foreign_weights = 0  # of its network, if somebody else trained that
    constant: tuple[str, ...] = ()

    def __init__(
        self,
        template: xr.Dataset | Layout,
        *,
        static: str | Iterable[str] = (),
        given: str | Iterable[str] = (),
    ) -> None:
        super().__init__(template, 1, static=static, forcings=given)

    def on(self, like: xr.Dataset) -> Self:
        """This prior on the grid of `like`. By default, that must be its own."""
        layout = self.traits.layout
        template = template_like(layout, like, self.traits.forcings)
        for name in layout.names:
            cf.conform(template[name], layout.template[name], "like")
            cf.conform(layout.template[name], template[name], "the prior")
        return self

    def __repr__(self) -> str:
        lines = super().__repr__().replace("\n  forcings:", "\n  given:").split("\n")
        if self.period is not None:
            lines.append(f"  period: {cf.show_duration(self.period, True)}")
        return "\n".join(line for line in lines if not line.startswith("  step:"))


def oriented(template: xr.Dataset, layout: Layout) -> xr.Dataset:
    """`template`, with each axis rising or falling as that of `layout` does."""
    axes = zip(cf.find_grid(template).axes, layout.grid.axes, strict=False)
    opposed = [new.dim for new, old in axes if _rise(new.values) * _rise(old.values) < 0]
    return template.isel(dict.fromkeys(opposed, slice(None, None, -1)))


def with_values(template: xr.Dataset, layout: Layout, names: Iterable[str]) -> xr.Dataset | None:
    """`template` with the values of `layout`'s variables, if its grid is a part of theirs."""
    try:
        parts = {k: cf.conform(layout.template[k], template[k], "the prior") for k in names}
    except ValueError:
        return None
    values = {k: part.transpose(*template[k].dims).values for k, part in parts.items()}
    return template.assign({k: template[k].copy(data=values[k]) for k in values})


def _rise(values: np.ndarray) -> float:
    return float(np.sign(np.diff(values)).sum())


def template_like(layout: Layout, like: xr.Dataset, given: Iterable[str]) -> xr.Dataset:
    """The template of `layout`, with zeros as its values, on the grid of `like`."""
    old = layout.template
    time = cf.find_time(like)
    spare = [dim for dim in (cf.find_member(like), time and time.dim) if dim]
    like = like.drop_vars(cf.diagnostic_names(like)).isel(dict.fromkeys(spare, 0), drop=True)
    grid = cf.find_grid(like)
    renamed = _matched_dims(layout, like, grid)
    _check_spacing(layout, like, grid, renamed)

    def on_grid(variable: xr.Variable) -> bool:
        return bool(variable.dims) and set(variable.dims) <= set(grid.dims)

    def is_mapping(variable: xr.Variable) -> bool:
        return "grid_mapping_name" in variable.attrs

    kept = {k: v for k, v in like.variables.items() if on_grid(v) or is_mapping(v)}
    coords = {k: v for k, v in kept.items() if k in like.coords}
    for name, variable in old.coords.variables.items():
        if not set(variable.dims) & set(renamed) and not is_mapping(variable):
            coords[name] = variable
    mappings = {k: v for k, v in kept.items() if is_mapping(v)}
    data = {k: v for k, v in mappings.items() if k not in coords}
    ground = cf.orography(like, grid.dims)
    if ground is not None and ground.name in like.data_vars:  # which stations are corrected to
        data[ground.name] = like.variables[ground.name]
    for name in (*layout.names, *given):
        variable = old.variables[name]
        dims = [renamed.get(str(dim), dim) for dim in variable.dims]
        shape = [(like if dim in grid.dims else old).sizes[dim] for dim in dims]
        attrs = {
            k: v for k, v in variable.attrs.items() if k not in ("grid_mapping", "coordinates")
        }
        if mappings:
            attrs["grid_mapping"] = str(next(iter(mappings)))
        data[name] = xr.Variable(dims, np.zeros(shape, np.result_type(variable.dtype, "f4")), attrs)
    return xr.Dataset(data, coords).compute()


def _matched_dims(layout: Layout, like: xr.Dataset, grid: cf.Grid) -> dict[str, str]:
    """For each dimension of the prior's grid, that of `like`."""
    dims = layout.grid_dims
    if len(grid.dims) != len(dims) or not dims:
        raise ValueError(
            f"like must have a grid such as the prior's, {listing(dims) or 'which has none'}; its "
            f"dimensions are {listing(like.dims)}"
        )
    if set(dims) == set(grid.dims):
        return {dim: dim for dim in dims}
    if len(layout.grid.axes) == len(grid.axes) == len(dims):
        return {old.dim: new.dim for old, new in zip(layout.grid.axes, grid.axes, strict=True)}
    return dict(zip(dims, grid.dims, strict=True))


def _check_spacing(layout: Layout, like: xr.Dataset, grid: cf.Grid, dims: dict[str, str]) -> None:
    for old, new in dims.items():
        wanted, units = _spacing(layout.template, layout.grid, old)
        spacing, its_units = _spacing(like, grid, new)
        if units and its_units and not cf.compatible(units, its_units):
            same = False
        else:
            factor = cf.conversion(its_units, units, new)[0] if units and its_units else 1
            same = not abs(factor * spacing / wanted - 1) > _SAME_SPACING
        if not same:
            raise ValueError(
                f"the fit was to fields with a spacing of {wanted:.3g} {units} along {old!r}, and "
                f"this grid has {spacing:.3g} {its_units}: take a grid of the same spacing, or fit "
                "again to fields that were coarsened to this one"
            )


def _spacing(ds: xr.Dataset, grid: cf.Grid, dim: str) -> tuple[float, str]:
    """The usual distance between neighbours, and its units. It is NaN if nothing tells."""
    if ds.sizes[dim] < 2:
        return np.nan, ""
    if dim not in ds.coords or (grid.on_earth and not grid.axes and not cf.units_of(ds[dim])):
        if grid.lon is None:
            return np.nan, ""
        steps = np.linalg.norm(np.diff(grid.vectors, axis=grid.dims.index(dim)), axis=-1)
        return float(np.nanmedian(steps)) * cf.EARTH_RADIUS, "km"
    units = "degree" if grid.angular else cf.units_of(ds[dim]) or ""
    return float(np.median(np.abs(np.diff(ds[dim].values)))), units
