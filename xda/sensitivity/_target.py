"""What an impact or a new site is judged by: some variables, weights for them, or a function."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import xarray as xr

from xda import cf
from xda.sensitivity._places import Places
from xda.support import as_names, listing
from xda.verification import Pair


class Target:
    """The `target=` of a call, for a `state` whose variables `usual` serve if it names none.

    Attributes:
        function: what forms the target from a state, if it is not the state's own variables.
        weights: by variable, a number or a DataArray. It is empty for a function.
        named: whether the caller chose the variables.
        relative: whether several variables are each divided by their own size, as their units may
            differ. Weights by variable set their ratios instead.
    """

    def __init__(self, target: object, state: xr.Dataset, usual: list[str]) -> None:
        self.function: Callable[[xr.Dataset], object] | None = None
        self.weights: dict[str, object] = {}
        self.named = not (target is None or isinstance(target, xr.DataArray))
        self.relative = not isinstance(target, Mapping)
        if isinstance(target, xr.Dataset | xr.DataArray) and cf.find_member(target):
            raise ValueError("the target has members: give a function that forms it from a state")
        if not self.named:
            self.weights = dict.fromkeys(usual, 1 if target is None else target)
        elif isinstance(target, Mapping):
            self.weights = {str(name): weight for name, weight in target.items()}
        elif callable(target):
            self.function = target
        elif isinstance(target, Iterable) and not isinstance(target, np.ndarray):
            self.weights = dict.fromkeys(as_names(target), 1)
        else:
            raise TypeError(
                "target must be names of variables, a DataArray of weights, a mapping of those by "
                f"variable, or a function, not {type(target).__name__}"
            )
        names = cf.state_names(state)
        unknown = [name for name in self.weights if name not in names]
        if unknown or not (self.weights or self.function):
            raise ValueError(
                f"the target names {listing(unknown) or 'no variable'}, but the ensemble has "
                f"{listing(names)}"
            )

    def of(self, ds: xr.Dataset) -> xr.Dataset:
        """The target's variables in a state or an ensemble."""
        if self.function is None:
            return ds.drop_vars([name for name in cf.state_names(ds) if name not in self.weights])
        with xr.set_options(keep_attrs=False):  # arithmetic changes units
            values = self.function(cf.masked(ds))
        if isinstance(values, xr.DataArray):
            values = values.to_dataset(name=values.name or "target")
        if not isinstance(values, xr.Dataset):
            raise TypeError(f"the target must return a DataArray, not {type(values).__name__}")
        member = cf.find_member(ds)
        if member and not (values and all(member in array.dims for array in values.values())):
            raise ValueError(f"the target must keep {member!r}: name the dimensions it reduces")
        return values

    def norm(self, name: str, pair: Pair, places: Places, known: np.ndarray) -> np.ndarray:
        """The weights (layer, point) of an area-weighted mean over the `known` values."""
        given = self.weights.get(name, 1)
        if isinstance(given, xr.DataArray):
            given = given.astype(float).fillna(0).drop_attrs(deep=False)
        like = places.like.drop_attrs(deep=False)
        what = f"the target's weight of {name!r}"
        weights = places.flat(cf.labelled(given, like, what, difference=True))
        if not ((weights >= 0) & np.isfinite(weights)).all():
            raise ValueError(f"{what} must be finite, and not negative")
        areas = pair.areas.mean([dim for dim in pair.areas.dims if dim not in like.dims])
        counted = np.where(known & (weights > 0), places.flat(areas), 0)
        if not counted.any():
            raise ValueError(
                f"the target holds no value of {name!r}: it is masked or has no weight"
            )
        return weights * counted / counted.sum()

    def scales(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """The factor on each variable, given the `sizes` of their mean squares."""
        if not self.relative or len(sizes) == 1:
            return dict.fromkeys(sizes, 1.0)
        count = sum(size > 0 for size in sizes.values())
        return {name: 1 / (count * size) if size > 0 else 0.0 for name, size in sizes.items()}

    def units(self, of_variables: Mapping[str, str | None]) -> str:
        """Those of the weighted squares, or nothing if they are unknown."""
        if len(of_variables) > 1:
            return "1" if self.relative else ""
        (units,) = of_variables.values()
        if units in (None, "1"):
            return units or ""
        return f"{units}2" if str(units).isalpha() else f"({units})2"
