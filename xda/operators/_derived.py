"""Operators that sample the state, and then form from it the quantities that were asked for."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xda import cf
from xda.operators._base import Operator
from xda.operators._meaning import Request
from xda.operators._recipes import Recipe, Resolver, Sampling
from xda.operators._stencil import IDENTITY, Averaging
from xda.support import internal, listing


class Pointwise(Operator):
    """Recipes by name, on a Dataset of their sampled inputs."""

    varies_in_time = False

    def __init__(self, recipes: dict[str, Recipe], coords: dict[Hashable, Any]) -> None:
        self.recipes, self.coords = recipes, coords

    def __repr__(self) -> str:
        return self._repr(listing(self.recipes))

    def apply(self, ds: xr.Dataset) -> xr.Dataset:
        out = {}
        for name, recipe in self.recipes.items():
            array = recipe.compute(ds)
            order = [dim for dim in ds[recipe.inputs[0]].dims if dim in array.dims]
            out[name] = (
                array.transpose(*order, ...).drop_attrs(deep=False).assign_attrs(recipe.attrs)
            )
        labels = {
            k: ds[k] for k in ds.data_vars if k == "Times" or "grid_mapping_name" in ds[k].attrs
        }
        return xr.Dataset(out | labels, attrs=ds.attrs).assign_coords(self.coords)


class Averaged(Operator):
    """An averaging that has been worked out."""

    varies_in_time = False

    def __init__(self, averaging: Averaging) -> None:
        self._averaging = averaging

    def averaging(self, ds: xr.Dataset) -> Averaging:
        return self._averaging


@internal("sampling", "recipes")
class SamplingOperator(Operator):
    """An operator that samples the state, and then forms from it what was asked for."""

    varies_in_time = False
    _variables: list[str] | None = None
    _requests: dict[str, Request] | None = None  # by the name of the output

    def sampling(self, ds: xr.Dataset) -> Sampling:
        return Sampling(ds)

    def _sample(self, sampling: Any, inputs: list[str]) -> tuple[Averaging, dict[Hashable, Any]]:
        """The averaging of some variables, and the coordinates that come with the recipes."""
        return Averaging(dict.fromkeys(inputs, IDENTITY), {}), {}

    def _defaults(self, ds: xr.Dataset) -> list[str]:
        return cf.value_names(ds)

    def recipes(self, sampling: Sampling) -> dict[str, Recipe]:
        ds, resolver = sampling.ds, Resolver(sampling)
        names = self._variables or self._defaults(ds)
        requests = self._requests or {name: Request.of(name) for name in names}
        recipes = {name: resolver.recipe(request) for name, request in requests.items()}
        if missing := [name for name, recipe in recipes.items() if recipe is None]:
            causes = "".join(
                f"; {c}" for name in missing if (c := resolver.lacking(requests[name]))
            )
            raise ValueError(
                f"cannot observe {listing(missing)}: the state has {listing(ds)}{causes}"
            )
        return {name: recipe for name, recipe in recipes.items() if recipe is not None}

    def _expanded(self, ds: xr.Dataset) -> Operator:
        sampling = self.sampling(ds)
        recipes = self.recipes(sampling)
        inputs = list(dict.fromkeys(k for recipe in recipes.values() for k in recipe.inputs))
        averaging, coords = self._sample(sampling, inputs)
        if all(recipe.plain and recipe.variable == name for name, recipe in recipes.items()):
            return Averaged(averaging)
        return Averaged(averaging) >> Pointwise(recipes, coords)

    def averaging(self, ds: xr.Dataset) -> Averaging | None:
        return self._expanded(ds).averaging(ds)


class OnGrid(SamplingOperator):
    """Quantities at the state's own points."""

    def __init__(self, requests: dict[str, Request]) -> None:
        self._requests = requests

    def __repr__(self) -> str:
        return self._repr(listing(self._requests or ()))
