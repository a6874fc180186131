"""Numerical models written as functions of a Dataset."""

import copy
import logging
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.models._base import Context, Model, StepLength
from xda.models.adapters._numerical import NumericalModel
from xda.models.adapters._trial import Trial, check_units, differing, mixed_variables
from xda.support import as_names, listing

_log = logging.getLogger("xda")


class Result(NamedTuple):
    """What one call of the step gave: values (member, size), and each variable's stated units."""

    values: np.ndarray
    units: dict[str, str | None]


class FunctionModel(NumericalModel):
    """See `from_function`."""

    def __init__(
        self,
        step: Callable[..., xr.Dataset],
        template: xr.Dataset,
        layout: Layout,
        dt: StepLength,
        *,
        noise: object,
        stochastic: bool,
        forcings: Iterable[str],
        batched: bool,
        check: bool,
    ) -> None:
        super().__init__(layout, dt, noise, stochastic)
        self._trial = Trial(batched)
        self._check = check
        self._function = step
        self._stochastic = stochastic
        self._member = cf.find_member(template) or "member"
        time = cf.find_time(template)
        self._time = time.name if time else "time"
        if time and time.dim:
            self.amend_traits(time_step=self.traits.time_step.like(time.values))
        title = f"model from the function {getattr(step, '__name__', step)}"
        self.amend_traits(title=title, forcings=tuple(forcings))

    def adapt(self, ds: xr.Dataset) -> Self:
        """The ensemble's static variables are static here too, and keep the ensemble's values."""
        state = Layout.of(ds)
        template = self.traits.layout.template.copy()
        fixed = [name for name in state.static if name not in self.traits.forcings]
        for name in [k for k in fixed if state.template[k].dtype.kind in "fiub"]:
            array = state.template[name]
            if name in template.data_vars or set(array.dims) <= set(template.dims):
                like = template[name] if name in template else _labels_of(template, array)
                template[name] = cf.conform(array, like, f"the static variable {name!r}").variable
        moving = [k for k in self.traits.layout.names if k not in state.static]
        return self._on(Layout(template, moving or self.traits.layout.names))

    def with_forcings(self, given: xr.Dataset) -> Self:
        """Unless it has named its forcings, the step is handed all that are given."""
        return self if self.traits.forcings else self.reading(given)

    def reading(self, parameters: xr.Dataset) -> Self:
        template = self.traits.layout.template.copy()
        names = list(self.traits.forcings)
        spare = {cf.find_member(parameters), cf.time_dim(parameters)}
        for forcing in cf.value_names(parameters):
            name = cf.match_variable(forcing, template.data_vars) or forcing
            if name not in template.data_vars:
                one = parameters[forcing].isel(
                    {d: 0 for d in parameters[forcing].dims if d in spare}, drop=True
                )
                like = _labels_of(template, one).assign_attrs(one.attrs)
                template[name] = like
            names.append(name)
        moving = [k for k in self.traits.layout.names if k not in names]
        if not moving:
            raise ValueError(
                f"the forcings hold the whole state, {listing(self.traits.layout.names)}: select "
                "those variables that are given, or name them in from_function(forcings=)"
            )
        model = self._on(Layout(template, moving))
        model.amend_traits(forcings=tuple(dict.fromkeys(names)))
        return model

    def _on(self, layout: Layout) -> Self:
        model = copy.copy(self)
        NumericalModel.__init__(model, layout, self.traits.time_step, self._noise, self._stochastic)
        model.traits = replace(self.traits, layout=layout)
        return model

    def _moved(self, past: Tensor, context: Context) -> Tensor:
        before = to_numpy(past[:, -1]).reshape(len(past), -1)
        if self._stochastic or not self._trial.batched:
            after = self._one_by_one(before, context)
        else:
            after = self._together(before, context)
            if self._check and self._mixes(before, after, context):
                self._trial.batched = False
                after = self._one_by_one(before, context)
        if self._check and not self._trial.passed:
            check_units(self.traits.layout, before, after)
            self._trial.passed = True
        return to_tensor(after.reshape(past[:, -1].shape), past.device, past.dtype)

    def _together(self, before: np.ndarray, context: Context) -> np.ndarray:
        """The step of some members (member, size), in one call."""
        result = self._call(self._labelled(before, context))
        return self._in_template_units(before, [result])

    def _one_by_one(self, before: np.ndarray, context: Context) -> np.ndarray:
        """The same in a call for each, which gets no member dimension."""
        ds = self._labelled(before, context)
        noise = context.noise.at("model")
        results = []
        for k, member in enumerate(noise.members):
            generator = [noise.generator(int(member))] if self._stochastic else []
            results.append(self._call(ds.isel({self._member: k}), *generator))
        return self._in_template_units(before, results)

    def _mixes(self, before: np.ndarray, after: np.ndarray, context: Context) -> bool:
        """Whether the step was written for one state. A sound one is called for one more member."""
        layout = self.traits.layout
        member = self._trial.member_to_try(layout, before)
        if member is None:
            return False

        def alone(index: int | list[int]) -> np.ndarray | None:
            ds = self._labelled(before, context).isel({self._member: index})
            with suppress(Exception):  # it has just run, so it needs the shape that it had then
                return self._in_template_units(before[[member]], [self._call(ds)])[0]
            return None

        single = alone([member])
        if single is not None and not differing(layout, after, member, single, None):
            return False
        step = partial(self._together, context=context)
        mixed, noise = mixed_variables(layout, step, before, after, member)
        if single is not None and np.array_equal(after, after[[0] * len(after)], equal_nan=True):
            mixed = differing(layout, after, member, single, noise)  # as by a sum over equal ones
        if not mixed:
            return False
        bare = alone(member)
        if single is None or bare is None or differing(layout, single[None], 0, bare, noise):
            self._trial.tried = None
            raise ValueError(
                f"the step mixes members: its {listing(mixed)} for one depends on the others. If "
                "it is written for a single state, pass batched=False; if this is meant, pass "
                "check=False"
            )
        _log.info("the step mixes members, so it is called for one at a time")
        return True

    def _call(self, given: xr.Dataset, *generator: np.random.Generator) -> Result:
        return self._result_of(self._function(given, *generator), given)

    def _result_of(self, returned: object, given: xr.Dataset) -> Result:
        layout = self.traits.layout
        result = self._checked(returned)
        units = {name: cf.units_of(result.variables[name]) for name in layout.names}
        return Result(self._values(result, given).reshape(-1, layout.size), units)

    def _in_template_units(self, before: np.ndarray, results: list[Result]) -> np.ndarray:
        """The results of some calls as one array (member, size), converted by their labels."""
        layout = self.traits.layout
        after = np.concatenate([result.values for result in results])
        call_of_member = np.repeat(np.arange(len(results)), [len(r.values) for r in results])
        for name, field in layout.fields.items():
            wanted = cf.units_of(layout.template.variables[name])
            labels = [result.units[name] for result in results]
            for stated in set(labels) - {wanted}:
                try:
                    scale, offset = cf.conversion(stated, wanted, name)
                except ValueError:  # the label of another variable, from which this was computed
                    continue
                if (scale, offset) == (1, 0):
                    continue
                members = np.array([label == stated for label in labels])[call_of_member]
                old = before[members, field.span]
                new = after[members, field.span]
                if self._check and self._trial.is_stale(name, stated, old, new, (scale, offset)):
                    continue
                after[members, field.span] = new * scale + offset
        return after

    def _labelled(self, x: np.ndarray, context: Context) -> xr.Dataset:
        """What the step is handed: the members with their own labels, and the forcings."""
        member = self._member
        labels = context.members
        coords = {self._time: context.time.start, member: context.noise.members}
        if labels is not None:
            coords |= {str(k): (member, v.values, v.attrs) for k, v in labels.coords.items()}
            coords[member] = member, labels.values, labels.attrs
        ds = self.traits.layout.unpack(x.copy(), [member], **coords)
        for name, tensor in context.forcings.items():
            like = ds.variables[name]
            values = to_numpy(tensor)
            if all(np.array_equal(other, values[0], equal_nan=True) for other in values[1:]):
                ds[name] = like.dims, values[0], like.attrs
            else:
                ds[name] = (member, *like.dims), values, like.attrs
        return ds

    def _checked(self, result: object) -> xr.Dataset:
        """What the step returned, as a Dataset that holds the whole state."""
        layout = self.traits.layout
        if isinstance(result, xr.DataArray) and len(layout.names) == 1:
            result = result.to_dataset(name=layout.names[0])
        if not isinstance(result, xr.Dataset):
            raise TypeError(f"the step must return a Dataset, not {type(result).__name__}")
        missing = [k for k in layout.names if k not in result.data_vars]
        if missing:
            raise ValueError(f"the step's result lacks {listing(missing)}")
        return cf.with_totals(result, layout.template.attrs)

    def _values(self, result: xr.Dataset, given: xr.Dataset) -> np.ndarray:
        """The step's result in the layout's order, matched by label."""
        layout = self.traits.layout
        if self._member in given.dims:  # a value that follows from shared forcings alone
            lone = [k for k in layout.names if self._member not in result[k].dims]
            shared = [k for k in lone if cf.find_member(result[k]) is None]
            if shared and set(given.data_vars) - set(layout.names):
                members = {self._member: given[self._member].values}
                result = result.assign({k: result[k].expand_dims(members) for k in shared})
        same = all(result.variables[k].sizes == given.variables[k].sizes for k in layout.names)
        if not (same and all(_same_labels(result, given, k) for k in given.xindexes)):
            arrays = {k: cf.conform(result[k], given[k], f"the step's {k!r}") for k in layout.names}
            result = xr.Dataset(arrays)
        return layout.pack(result, [self._member] if self._member in given.dims else [], np.float64)


def _same_labels(a: xr.Dataset, b: xr.Dataset, name: Hashable) -> bool:
    return name not in a.xindexes or a.xindexes[name].equals(b.xindexes[name])


def _labels_of(template: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """An array with `array`'s dimensions, under the template's names and labels if it has them."""
    coords: dict[Hashable, xr.Variable] = {}
    sizes = {}
    for dim in array.dims:
        matches = (cf.match_dim(dim, array, variable) for variable in template.data_vars.values())
        match = next(filter(None, matches), None)
        source = template if match else array
        name = match or dim
        sizes[name] = source.sizes[name]
        if name in source.coords:
            coords[name] = source[name].variable
    return xr.DataArray(np.zeros(list(sizes.values())), coords, list(sizes))


def from_function(
    step: Callable[..., xr.Dataset],
    template: xr.Dataset,
    dt: StepLength,
    *,
    noise: object = None,
    stochastic: bool = False,
    static: str | Iterable[str] = (),
    forcings: str | Iterable[str] = (),
    batched: bool = True,
    check: bool = True,
) -> Model:
    """Make a model of a function: x′ = step(x) + noise · ε, with ε standard normal.

    A result in other units is converted by its `units` attribute. The step is tried as it first
    runs, at the cost of one more call for one member. If that shows it to mix members, as
    `ds.mean()` does, it is called for one member at a time from then on.

    Arithmetic in xarray carries `units` along unchanged, so the numbers count too. If the first
    step takes 280 K to 281 "degC", they are taken as kelvin for the whole run. If it takes 280 K to
    7 "K", the run is refused. So is a step that mixes members and has no clear meaning for one.

    Args:
        step: `step(ds) -> ds` on a batch of members, labelled like `template`. Its scalar time
            coordinate is the start of the step, and its members have the ensemble's labels.
        template: a state, or an ensemble, with the model's variables, labels and units.
        dt: the length of a step: text such as "6h" or "1 month", a timedelta, or a plain number.
        noise: a standard deviation, one for all or a mapping by variable: a number in the
            variable's units, a string with units, or a DataArray. With it, a deterministic step has
            an exact denoiser, and FA-APF can run it.
        stochastic: call `step(ds, rng)` on one member at a time, with a NumPy generator of its own.
        static: variables of `template` that do not evolve.
        forcings: variables of `template` that a run's `forcings=` must give. By default the step
            sees whatever it gives.
        batched: if False, `step` gets one member at a time, without a member dimension.
        check: if False, the step is not tried for mixing members, and its labels of units are
            believed whatever the numbers say.

    Example:
        >>> state = xr.Dataset({"t": ("x", [1.0, 2, 3])}, {"x": [0, 1, 2], "time": 0})
        >>> drift = xda.models.from_function(lambda ds: ds.roll(x=1), state, dt=1)
        >>> xda.forecast(xda.ensemble(state, 1), drift, steps=1).t.values.ravel()
        array([3., 1., 2.])
    """
    if not callable(step):
        raise TypeError(f"step must be a function, not {type(step).__name__}")
    forcings = as_names(forcings)
    layout = Layout.of(template, [*as_names(static), *forcings], "the template")
    return FunctionModel(
        step,
        template,
        layout,
        dt,
        noise=noise,
        stochastic=stochastic,
        forcings=forcings,
        batched=bool(batched),
        check=bool(check),
    )
