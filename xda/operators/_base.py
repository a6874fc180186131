"""What every observation operator shares, and those that are just a function or a chain."""

import hashlib
import re
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations import Observations
from xda.operators._stencil import Averaging, weighted_means
from xda.support import ObservationWarning, choose_seed, listing, warn, whole

Units = str | Mapping[str, str] | None
_ERROR_STREAM = 0x0B5  # keeps the errors apart from any other draw with the same seed


class Operator:
    """Base class of observation operators, h(x).

    `op(ds)` returns a labelled Dataset and keeps `member` and `time`; `a >> b` applies `a`, then
    `b`. A subclass overrides `apply`, or else `averaging` if it takes weighted means, which is
    much faster. Either one serves both xarray and the filters' tensors, and may be given one time
    or several.

    Attributes:
        varies_in_time: False lets a run work the operator out once, rather than at each step.
        units: of what `apply` computes, for all variables or by name. Arithmetic drops the state's.

    Example:
        >>> class Square(xda.operators.Operator):
        ...     def apply(self, ds):
        ...         return (ds.u**2).to_dataset(name="energy")
        >>> Square()(xr.Dataset({"u": ("x", [2.0, 3.0])})).energy.values
        array([4., 9.])
    """

    varies_in_time = True
    units: Units = None

    def __call__(self, ds: xr.Dataset | xr.DataArray) -> xr.Dataset:
        """What would be observed of `ds`, without error."""
        ds = cf.as_dataset(ds, "an operator's input")
        if (expanded := self._expanded(ds)) is not self:
            return expanded(ds)
        means = self.averaging(ds)
        return run_apply(self, ds.copy(deep=True)) if means is None else weighted_means(means, ds)

    def apply(self, ds: xr.Dataset) -> xr.Dataset:
        """h(ds), in ordinary xarray and NumPy calls that treat each member and time on its own."""
        if self._expanded(ds) is self and self.averaging(ds) is None:
            raise NotImplementedError(f"{type(self).__name__} must override apply or averaging")
        return self(ds)

    def averaging(self, ds: xr.Dataset) -> Averaging | None:
        """The weighted means that this operator takes of `ds`; None for any other operator."""
        return None

    def __repr__(self) -> str:
        return self._repr()

    def __rshift__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            raise TypeError(">> joins two operators: wrap a function in Transform")
        return Chain(self, other)

    def observe(
        self,
        truth: xr.Dataset,
        error: object,
        seed: int | None = None,
        *,
        stream: int | None = None,
    ) -> Observations:
        """Synthetic observations for a twin experiment: op(truth) + error · ε.

        `error` is as for `xda.Observations`, and the reports follow any law of `xda.errors`. Static
        variables of `truth` are not observed.

        One `seed` serves a whole experiment: networks that differ in their operator, variables,
        places, first time or error get independent ε. To choose for yourself, number their
        `stream`: those with the same seed and stream get the same sequence of draws.

        Example:
            >>> truth = xr.Dataset({"t": ("x", np.zeros(4000))}, {"x": np.arange(4000)})
            >>> obs = xda.operators.Subsample(x=2).observe(truth, error=0.5, seed=0)
            >>> round(float(obs.values.t.std()), 1)
            0.5
        """
        truth = cf.as_dataset(truth, "the truth")
        values = self(truth)
        time = cf.time_dim(truth)
        if time is not None:
            static = [k for k in cf.value_names(values) if time not in values[k].dims]
            values = values.drop_vars(static)
        obs = Observations(values, self, error=error)
        if obs.error is None:
            raise ValueError("observe needs an error")
        if not any(obs.values[name].count() for name in obs.variables):
            hint = "does it lie outside the grid, or are longitude and latitude swapped?"
            warn(f"{self!r} observes nothing of the truth: {hint}", ObservationWarning)
        stream = _stream_of(obs) if stream is None else whole("stream", stream, 0)
        generator = np.random.default_rng([choose_seed(seed), _ERROR_STREAM, stream])
        for name, size in obs.error.items():
            check_output_units(obs.values[name], obs.values[name], size, truth)
            exact = obs.values[name].variable
            sizes = size.variable.set_dims(dict(exact.sizes)).values
            noisy = obs.error_shape(name).draw(exact.values, sizes, cf.units_of(exact), generator)
            noisy = np.asarray(noisy, np.result_type(exact.dtype, np.float32))
            obs.values[name] = xr.Variable(exact.dims, noisy, exact.attrs)
        obs.truth_labels = {d: truth[d] for d in truth.dims if d in truth.coords}
        return obs

    def _expanded(self, ds: xr.Dataset) -> "Operator":
        """The operator that this one amounts to on `ds`, such as a chain of simpler ones."""
        return self

    def _repr(self, /, *parts: str, **settings: object) -> str:
        """A call of this class, with `parts` as they are and the settings that are not None."""
        given = (f"{name}={value!r}" for name, value in settings.items() if value is not None)
        return f"{type(self).__name__}({', '.join([*parts, *given])})"


class Chain(Operator):
    """One operator after another."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self.first = first
        self.second = second
        self.varies_in_time = first.varies_in_time or second.varies_in_time

    def __repr__(self) -> str:
        return f"{self.first!r} >> {self.second!r}"

    def __call__(self, ds: xr.Dataset | xr.DataArray) -> xr.Dataset:
        return self.second(self.first(ds))

    apply = __call__


def _stream_of(obs: Observations) -> int:
    """A number that tells a network from others. It does not depend on the values observed."""
    assert obs.error is not None
    time = cf.time_dim(obs.values)
    first = obs.values if time is None else obs.values.isel({time: slice(1)})
    operator = re.sub(r"0x[0-9a-fA-F]+", "", repr(obs.operator))  # addresses differ between runs
    digest = hashlib.sha256(operator.encode())
    for name, error in obs.error.items():
        sizes = error if time not in error.dims else error.isel({time: 0})
        digest.update(f"{name} {first[name].shape} {float(sizes.fillna(0).mean()):.3g}".encode())
        digest.update(error.attrs.get(SHAPE_ATTRIBUTE, "").encode())
        digest.update(np.packbits(first[name].notnull().values).tobytes())
    for coord in sorted(first.coords, key=str):
        labels = first[coord].values
        if labels.dtype.kind in "fiu":
            digest.update(np.nan_to_num(labels).astype("<f4").tobytes())
        else:
            digest.update(" ".join(map(cf.show, labels.ravel())).encode())
    return int.from_bytes(digest.digest()[:8], "little")


def run_apply(operator: Operator, ds: xr.Dataset) -> xr.Dataset:
    """`operator.apply(ds)`, checked, with its units and with the labels that it let through."""
    time = cf.find_time(ds)
    kept = {dim: ds.sizes[dim] for dim in (cf.find_member(ds), time.dim if time else None) if dim}
    with xr.set_options(keep_attrs=False):  # arithmetic changes units
        out: object = operator.apply(ds)
    if isinstance(out, xr.DataArray):
        out = out.to_dataset(name="value" if out.name is None else out.name)
    if not isinstance(out, xr.Dataset):
        raise TypeError(f"{operator!r} must return a Dataset, not {type(out).__name__}")
    lost = [dim for dim, size in kept.items() if out.sizes.get(dim) != size]
    if lost:
        raise ValueError(f"{operator!r} must keep {listing(lost)}: name the dimensions it reduces")
    if time is not None and time.name in ds.coords and time.name not in out.coords:
        out = out.assign_coords({time.name: ds[time.name].variable})
    given = operator.units
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(out, given)
    out = out.assign({k: out[k].assign_attrs(units=units) for k, units in by_name.items() if units})
    # Coordinates that come through keep what marks them as longitude, level and so on.
    bare = [k for k, v in out.coords.variables.items() if k in ds.coords and not v.attrs]
    marked = {k: out[k].assign_attrs(ds[k].attrs).variable for k in bare if ds[k].attrs}
    return out.assign_coords(marked)


def check_output_units(
    output: xr.DataArray, values: xr.DataArray, error: xr.DataArray | None, state: xr.Dataset
) -> None:
    """Raise if an output has no units, and might be in the state's or in the reports' own."""
    if cf.units_of(output):
        return
    given = cf.units_of(values) or (None if error is None else cf.units_of(error))
    alike = [u for u in map(cf.units_of, state.data_vars.values()) if cf.compatible(given, u)]
    if alike and all(cf.conversion(given, units, "") != (1, 0) for units in alike):
        raise ValueError(
            f"cannot tell whether the operator gives {output.name!r} in {alike[0]} or in {given}: "
            "say which, with Transform(fn, units=...)"
        )


def chosen_variables(ds: xr.Dataset, variables: list[str] | None) -> list[str]:
    """The variables asked for, which must exist; by default all that hold values."""
    if variables is None:
        return cf.value_names(ds)
    missing = [name for name in variables if name not in ds.data_vars]
    if missing:
        raise ValueError(f"cannot observe {listing(missing)}: the state has {listing(ds)}")
    return variables


class Transform(Operator):
    """y = fn(x), for a Dataset-to-Dataset function written with ordinary xarray and NumPy calls.

    Filters differentiate the same function, and an error names any call that they cannot. `fn` sees
    all members at once, and must treat each member and time on its own.

    Whatever `fn` computes loses its units, unless `units` names them, for all or by variable.

    Note:
        Filters follow arithmetic, NumPy's usual ufuncs, `where`, `clip`, `fillna`, `sel`, `isel`,
        reductions, `weighted`, `coarsen`, `rolling`, `diff`, `differentiate`, `integrate`,
        `cumsum`, `roll`, `shift`, `pad`, `concat`, `stack` and `dot`. They cannot follow `.values`,
        `median`, SciPy or `interp`, for which you can chain `>> Stations`. Where there is no
        gradient, as at a speed of zero, it counts as 0. Filters that follow gradients refuse a
        function that only jumps, such as `round`. Each call costs milliseconds, so prefer the other
        operators where they serve.

    Example:
        >>> speed = xda.operators.Transform(lambda ds: np.hypot(ds.u, ds.v).to_dataset(name="ws"))
        >>> float(speed(xr.Dataset({"u": 3.0, "v": 4.0})).ws)
        5.0
    """

    def __init__(self, fn: Callable[[xr.Dataset], xr.Dataset], *, units: Units = None) -> None:
        if not callable(fn):
            raise TypeError(f"Transform takes a function, not {type(fn).__name__}")
        self.fn = fn
        self.units = units

    def __repr__(self) -> str:
        return self._repr(getattr(self.fn, "__name__", type(self.fn).__name__), units=self.units)

    def apply(self, ds: xr.Dataset) -> xr.Dataset:
        return self.fn(ds)
