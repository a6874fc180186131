"""One set of observations, with each variable matched by label to the output of its operator."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.bridge import Layout, StateDescription
from xda.matching._implied import ImpliedOperator, Sites
from xda.matching._nest import in_last_frame
from xda.matching._plausible import check_bare, height_error, impossible
from xda.observations import Fate, Observations
from xda.operators import (
    NUMBERED,
    CompiledOperator,
    Operator,
    Recipe,
    Reorder,
    Stations,
    check_level_kind,
    check_output_units,
    compile_operator,
)
from xda.support import listing

_SAME_STATION = 1e-3  # degrees: positions are often written with three decimals
_MOST_TURNS = 1.5  # of a direction with its error; beyond lie codes, such as 990 for variable


class BoundOperator:
    """An operator, compiled for a state. In a table, its outputs are the columns from `start`."""

    start = 0

    def __init__(self, operator: Operator, layout: Layout, time: Any, device: Any) -> None:
        self.operator, self._for = operator, (layout, time, device)
        self.compiled = compile_operator(operator, layout, time, device)
        self.varies_in_time = operator.varies_in_time

    def observe(self, ds: xr.Dataset) -> xr.Dataset:
        """The outputs for a whole ensemble, lazily if it is lazy."""
        return self.operator(ds)[self.compiled.layout.names]

    def at(self, time: Any) -> CompiledOperator:
        """The operator at one time."""
        layout, label, device = self._for
        if not self.operator.varies_in_time or label is None:
            return self.compiled
        now = xr.DataArray(time, name=label.name)
        compiled = compile_operator(self.operator, layout, now, device)
        if compiled.layout.fields != self.compiled.layout.fields:
            raise ValueError(f"the shape of what {self.operator!r} returns changes with time")
        return compiled


class ObsSet:
    """The `variables` of `obs`, and the operators (`sources`) that they share.

    Attributes:
        winds: for each speed and direction of one wind, the operator of its two components.
        lacking: what the state would need for the variables that it does not imply.
    """

    def __init__(self, obs: Observations, state: StateDescription, device: Any) -> None:
        self.obs, self.layout, self.periods = obs, state.layout, state.periods
        self.space, self.calendar = state.space, state.calendar
        self._bind = partial(BoundOperator, layout=state.layout, time=state.time, device=device)
        self.variables = [ObsVariable(self, name) for name in obs.variables]
        self.sources: list[BoundOperator] = []
        self.winds: list[tuple[ObsVariable, ObsVariable, BoundOperator]] = []
        self.sites: Sites | None = None
        self.lacking: dict[str, str] = {}
        if state.frames and isinstance(obs.operator, Stations | None):
            moved = copy.copy(obs)
            moved.values = in_last_frame(obs.values, state)
            self._match_implied(ImpliedOperator(moved, state.layout))
        elif isinstance(obs.operator, Operator):
            self._match_given(obs.operator)
        else:
            self._match_implied(ImpliedOperator(obs, state.layout))
        times = cf.time_variable(obs.values)
        self.timed = times is not None
        self.times = xr.Variable((), np.nan) if times is None else self._numeric(times)

    @cached_property
    def identities(self) -> np.ndarray:
        """See `Sites.identities`."""
        assert self.sites is not None
        return self.sites.identities()

    def require_operator(self, sets: list["ObsSet"]) -> None:
        """Raise unless some variable can be compared with the state, on some kind of level."""
        parts = (
            [self]
            if self.obs.level_kind is None
            else [s for s in sets if s.obs.level_kind is not None]
        )
        if any(part.sources for part in parts) or self.obs.regressions is not None:
            return
        each = dict.fromkeys(cause for part in parts for cause in part.lacking.values() if cause)
        causes = "".join(f"; {cause}" for cause in each)
        alike = any(cf.match_variable(name, self.layout.names) for name in self.obs.variables)
        verb = "can be compared with" if alike else "is among"
        raise ValueError(
            f"none of the observed variables {listing(self.obs.variables)} {verb} the state's, "
            f"{listing(self.layout.names)}{causes or ': rename them, for example with columns='}"
        )

    def period_of(self, name: str) -> dict[str, xr.Variable]:
        """One variable's `period`, and its `end` if time bounds give it."""
        values = self.obs.values
        if cf.statistic_of(values[name]) == "point":
            return {}
        if (period := self.obs.period_lengths(name, self.calendar != cf.PLAIN)) is not None:
            return {"period": period.where(~self._shared(name))}
        if (named := cf.named_period(name)) and self.timed and self.calendar != cf.PLAIN:
            return {"period": xr.Variable((), named[2] - named[1]), "end": self.times + named[2]}
        if (bounds := cf.time_bounds(values)) is None or name not in cf.bounded_variables(values):
            return {}
        ends = self._numeric(bounds.variable)
        last = ends.max(ends.dims[-1:])
        return {"period": last - ends.min(ends.dims[-1:]), "end": last}

    def _shared(self, name: str) -> xr.Variable:
        """Where an instant's value stands in one row with a sum, whose period the row gives."""
        values, shared = self.obs.values, xr.Variable((), False)
        summed = [
            v.name
            for v in self.variables
            if v.periods or v.is_amount or cf.statistic_of(values[v.name]) in ("sum", "mean")
        ]
        for other in [] if name in summed or self.obs.periods.get(name) is not None else summed:
            if set(values[other].dims) <= set(values[name].dims):
                shared = shared | values[other].variable.notnull()
        return shared

    def _numeric(self, times: xr.Variable) -> xr.Variable:
        return xr.Variable(times.dims, cf.to_number(times.values, self.calendar, "the reports"))

    def _match_given(self, operator: Operator) -> None:
        reorder = Reorder(self.obs.truth_labels)  # blocks and strides count from the truth's corner
        source = self._bind(
            reorder >> operator if reorder.blocks(self.layout.template) else operator
        )
        self.sources, layout = [source], source.compiled.layout
        sampling = (
            operator.sampling(self.layout.template) if isinstance(operator, Stations) else None
        )
        recipes = operator.recipes(sampling) if isinstance(operator, Stations) and sampling else {}
        for variable in self.variables:
            if target := cf.match_variable(variable.name, layout.names):
                variable.source, variable.layout, variable.target = source, layout, target
                variable.recipe = recipe = recipes.get(target)
                if sampling and recipe and recipe.moved:
                    variable.rise, variable.ground = sampling.rise, sampling.ground
        if not any(variable.source for variable in self.variables):
            raise ValueError(
                f"the observations hold {listing(self.obs.variables)}, but {operator!r} gives "
                f"{listing(layout.names)}"
            )

    def _match_implied(self, implied: ImpliedOperator) -> None:
        self.sites, self.lacking = implied.sites, implied.lacking
        by_name = {variable.name: variable for variable in self.variables}
        for group in implied.groups():
            source = self._bind(
                implied.operator({t: implied.requests[k] for k, t in group.items()})
            )
            self.sources.append(source)
            for name, target in group.items():
                variable, recipe = by_name[name], implied.recipes[name]
                variable.source, variable.layout = source, source.compiled.layout
                variable.target, variable.recipe = target, recipe
                if recipe.moved:
                    variable.rise, variable.ground = implied.sampling.rise, implied.sampling.ground
        for speed, direction in implied.wind_pairs():
            like = replace(implied.requests[speed], name="", declared=True)
            parts = {k: replace(like, quantity=k) for k in ("eastward_wind", "northward_wind")}
            self.sources.append(self._bind(implied.operator(parts)))
            self.winds.append((by_name[speed], by_name[direction], self.sources[-1]))
        for variable in self.variables:
            if variable.source is None and self.sites is not None:
                units, variable.target = cf.units_of(self.obs.values[variable.name]), variable.name
                variable.layout = self.sites.blank(variable.name, self.layout, units)


@dataclass(eq=False)
class ObsVariable:
    """The variable `name` of a `set`, which is compared with the field `target` of a `layout`.

    Attributes:
        source: the operator whose output has that layout. Without one, only a calibration can use
            the reports, and without a layout, nothing can.
        recipe: how it follows from the state, where that is known.
        rise: each station's height above the model's `ground`, where that matters.
    """

    set: "ObsSet"
    name: str
    source: BoundOperator | None = None
    layout: Layout | None = None
    target: str = ""
    recipe: Recipe | None = None
    rise: xr.DataArray | None = None
    ground: xr.DataArray | None = None

    @property
    def output(self) -> xr.DataArray:
        """The place of each of the target's values in the layout, with its labels."""
        assert self.layout is not None
        return self.layout.index(self.target)

    @property
    def units(self) -> str | None:
        """Those of the target, and so of the `value` and `error` of its rows."""
        return cf.units_of(self.layout.template[self.target]) if self.layout else None

    @cached_property
    def turn(self) -> float:
        """A full turn if it is a direction, and else 0."""
        return cf.full_turn(self.target, self.layout.template[self.target]) if self.layout else 0

    @property
    def state_variable(self) -> str | None:
        """The state's variable that it is a linear version of, if any."""
        linear = self.source is not None and self.source.compiled.matrix is not None
        return self.target if linear and self.target in self.set.layout.fields else None

    @property
    def periods(self) -> cf.Periods | None:
        """Those of the state's variable, if it holds sums or means."""
        return self.set.periods.get(self.recipe.inputs[0] if self.recipe else self.target)

    @property
    def is_amount(self) -> bool:
        """Whether it may be a sum over time."""
        return self.layout is not None and cf.is_amount(self.layout.template[self.target])

    def locations(self, outputs: np.ndarray) -> cf.Locations:
        """Where some places of the layout are."""
        assert self.layout is not None
        columns = np.column_stack([self.layout.at(self.target, a, outputs) for a in self._axes])
        return cf.Locations(columns[:, :-1].astype(float), columns[:, -1].astype(float))

    @cached_property
    def _axes(self) -> list[xr.Variable]:
        assert self.layout is not None
        return self.set.space.coordinates(self.layout.template[self.target])

    def places(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The `station` and `level` by which a calibration knows each place, and its position."""
        assert self.layout is not None
        span, output = self.layout.fields[self.target].span, self.output
        outputs, labels = np.arange(span.start, span.stop), {"station": "", "level": np.nan}
        named = "station" in output.coords and output["station"].attrs.get("comment") != NUMBERED
        frame = pd.DataFrame(labels, index=outputs - span.start)
        if named:
            ids = self.layout.at(self.target, output["station"].variable, outputs)
            frame["station"] = cf.as_text(ids)
        at, levels = (
            self.locations(outputs),
            [k for k in cf.find_all(output, "vertical") if output[k].ndim],
        )
        return frame.assign(level=at.heights) if levels else frame, at.points

    def columns(self) -> dict[str, np.ndarray]:
        """One row for each value that is not NaN.

        The columns are `time`, `period` and its `end`, `value`, `error`, the `output` in the
        layout, its `site` (one output for all of a station's), the station's `rise` above the
        ground, a first `fate`, and whether the value is `impossible` for its quantity.
        """
        obs, times = self.set.obs, self.set.times
        array, index = obs.values[self.name], obs.reported(self.name)
        array = array.expand_dims(
            [d for d, n in times.sizes.items() if d not in array.dims and n == 1]
        )
        if not set(times.dims) <= set(array.dims):
            self.source = self.layout = None  # a static field that came along
        unknown = np.broadcast_to(np.nan, len(index))
        rows = dict.fromkeys(("time", "period", "end", "error", "rise"), unknown)
        rows["value"] = array.values.ravel()[index].astype(float)
        rows["output"] = np.zeros(len(index), int)
        rows["impossible"] = np.zeros(len(index), bool)
        rows["site"], flagged = rows["output"], obs.flagged(self.name)
        rows["fate"] = np.full(
            len(index), Fate.USED if self.source else Fate.NOT_IN_STATE, np.uint8
        )
        rows["fate"][flagged] = Fate.FLAGGED
        if self.layout is None:
            return rows
        rows["time"] = rows["end"] = cf.pick(times, array, index)
        for key, variable in self.set.period_of(self.name).items():
            rows[key] = cf.pick(variable, array, index)
        output, error = self.output, None if obs.error is None else obs.error[self.name]
        if self.set.sites is None:
            cf.check_scalars(array, output, f"the observed {self.name!r}")
        if self.source is not None and self.source.compiled.matrix is None:
            check_output_units(output, array, error, self.set.layout.template)
        if self.source is not None and not cf.units_of(array):
            check_bare(self.name, rows["value"], self.layout.template[self.target])
        rows["value"] = self._converted(rows["value"], cf.units_of(array), rows["period"], False)
        if error is not None:
            sizes = cf.pick(error.variable, array, index)
            rows["error"] = self._converted(sizes, cf.units_of(error), rows["period"], True)
        rows["output"] = rows["site"] = self._places(array, index, output)
        if self.set.sites is not None and output.dims == ("station",):
            rows["site"] = output.values[self.set.identities][rows["output"] - output.values[0]]
        if error is not None and error.ndim and self.source is not None:
            rows["fate"][np.isnan(rows["error"])] = Fate.BAD_ERROR
        if self.source is not None and isinstance(self.source.operator, Stations):
            placed = xr.Variable("station", self.source.operator.placed(self.set.layout.grid))
            rows["fate"][~self.layout.at(self.target, placed, rows["output"])] = Fate.BAD_POSITION
        if self.rise is not None:
            rows["rise"] = self.layout.at(self.target, self.rise.variable, rows["output"])
        limit = _MOST_TURNS * self.turn or np.inf
        rows["fate"][np.abs(rows["value"]) >= limit] = Fate.OUT_OF_BOUNDS
        if self.recipe is not None:
            state = self.layout.template[self.target]
            rows["impossible"] = impossible(rows, state)
            source = self.set.layout.template[self.recipe.inputs[0]]
            widening = height_error(state, source, self._known_height(rows))
            rows["error"] = np.hypot(rows["error"], widening)
        rows["fate"][flagged] = Fate.FLAGGED
        return rows

    def _known_height(self, rows: dict[str, np.ndarray]) -> np.ndarray:
        """For each row, its station's or its ground's height if just one is known, and else 0."""
        assert self.layout is not None
        known = self.output.coords.get("elevation") if self.ground is None else self.ground
        if known is None:
            return np.zeros(len(rows["output"]))
        heights = np.nan_to_num(self.layout.at(self.target, known.variable, rows["output"]))
        return np.where(np.isnan(rows["rise"]), heights, 0)

    def _converted(
        self, values: np.ndarray, units: str | None, period: np.ndarray, error: bool
    ) -> np.ndarray:
        """In the target's units. Over a period, an amount is also a mean rate, and the reverse."""
        for power in (-1, 1) if period.size and (period > 0).all() else ():
            if scale := cf.water_scale(units, self.units, power):
                return values * scale * period**power
        what = f"the error of {self.name!r}" if error else f"the observed {self.name!r}"
        return cf.convert(values, units, self.units, what, difference=error)

    def _places(self, array: xr.DataArray, index: np.ndarray, output: xr.DataArray) -> np.ndarray:
        """Each report's place in the output, by its label along each of the output's dimensions."""
        along = {dim: self._along(array, output, dim) for dim in output.dims}
        used = {dim for part in (*along.values(), self.set.times) for dim in part.dims}
        spare = [dim for dim in array.dims if dim not in used and array.sizes[dim] > 1]
        if spare and self.set.sites is None:
            raise ValueError(
                f"the observed {array.name!r} runs along {listing(spare)}, which the state lacks. "
                "Stations need longitude and latitude: give them, for example with stations="
            )
        places = output.values[tuple(cf.pick(part, array, index) for part in along.values())]
        for role in ("longitude", "latitude") if self.set.sites is None else ():
            own, other = cf.find(array, role), cf.find(output, role)
            if own and other and set(output[other].dims) - {other}:
                ours = output[other].variable.isel({d: along[d] for d in output[other].dims})
                if (np.abs(cf.wrapped((array[own].variable - ours).values)) > _SAME_STATION).any():
                    raise ValueError(
                        f"the observed {array.name!r} lies at other {role}s than expected"
                    )
        return np.broadcast_to(places, index.shape)

    def _along(self, array: xr.DataArray, output: xr.DataArray, dim: Hashable) -> xr.Variable:
        if dim == "station" and self.set.sites is not None:
            return self.set.sites.codes
        roles = cf.roles_of(dim, output[dim].variable)
        alike = filter(None, (cf.find(array, role) for role in roles))
        label = dim if dim in array.coords else next(alike, None)
        own = [dim] if dim in array.dims else []
        if not own and dim == "station":  # under any name
            own = [d for d in array.dims if d not in (*self.set.times.dims, *output.dims)]
        in_order = len(own) == 1 and array.sizes[own[0]] == output.sizes[dim]
        # The numbers of unnamed stations are no ids: they count only where positions confirm them.
        numbered = output[dim].attrs.get("comment") == NUMBERED
        if numbered and not (self.set.obs.truth_labels or cf.find(array, "longitude")):
            label = None
        if label is not None and "vertical" in roles:
            check_level_kind(output[dim], cf.units_of(array[label]))
        if label is not None and dim in output.coords:
            found = cf.match_labels(output[dim], array[label]).reshape(array[label].shape)
            if (found >= 0).all():
                return xr.Variable(array[label].dims, found)
            if not (in_order and numbered):
                unknown = listing(array[label].values[found < 0])
                raise ValueError(
                    f"the observed {array.name!r} has {label} = {unknown}, "
                    f"which is not among the labels {listing(output[dim].values, 4)}"
                )
        if in_order:
            return xr.Variable(own, np.arange(output.sizes[dim]))
        if output.sizes[dim] == 1:
            return xr.Variable((), 0)
        hint = "give Stations their names=" if numbered else "give their labels"
        if "vertical" in roles:
            hint = "give each report's level, as in columns={'pressure': 'level'}"
        if dim in self.set.layout.grid.dims and dim not in array.dims:
            hint = "give their positions (longitude and latitude), for example with stations="
        raise ValueError(
            f"the reports of {array.name!r} do not say where along {dim!r} they lie: {hint}"
        )
