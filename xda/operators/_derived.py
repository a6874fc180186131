"""Operators that sample the state, and then form from it the quantities that were asked for."""

import xarray as xr

from xda import cf
from xda.operators._base import Operator
from xda.operators._meaning import Request
from xda.operators._recipes import Resolver
from xda.operators._sampling import Recipe, Sampling
from xda.operators._stencil import IDENTITY, Averaging, Coords, label_variables
from xda.support import internal, listing


class Pointwise(Operator):
    """Recipes by name, on a Dataset of their sampled inputs."""

    varies_in_time = False

    def __init__(self, recipes: dict[str, Recipe], coords: Coords) -> None:
        self.recipes = recipes
        self.coords = coords

    def __repr__(self) -> str:
        return self._repr(listing(self.recipes))

    def apply(self, ds: xr.Dataset) -> xr.Dataset:
        out = {}
        for name, recipe in self.recipes.items():
            array = recipe.compute(ds)
            order = [dim for dim in ds[recipe.inputs[0]].dims if dim in array.dims]
            array = array.transpose(*order, ...)
            out[name] = array.drop_attrs(deep=False).assign_attrs(recipe.attrs)
        labels = {name: ds[name] for name in label_variables(ds)}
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
        """Where it observes `ds`."""
        return Sampling(ds)

    def _sample(self, sampling: Sampling, inputs: list[str]) -> tuple[Averaging, Coords]:
        """The averaging of some variables, and the coordinates that come with the recipes."""
        return Averaging(dict.fromkeys(inputs, IDENTITY), {}), {}

    def _defaults(self, ds: xr.Dataset) -> list[str]:
        """What is observed if no variables are named."""
        return cf.value_names(ds)

    def recipes(self, sampling: Sampling) -> dict[str, Recipe]:
        """How each output follows from the state. It raises if one does not."""
        ds = sampling.ds
        resolver = Resolver(sampling)
        names = self._variables or self._defaults(ds)
        requests = self._requests or {name: Request.of(name) for name in names}
        recipes = {name: resolver.recipe(request) for name, request in requests.items()}
        if missing := [name for name, recipe in recipes.items() if recipe is None]:
            lacking = [resolver.lacking(requests[name]) for name in missing]
            causes = "".join(f"; {cause}" for cause in lacking if cause)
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
