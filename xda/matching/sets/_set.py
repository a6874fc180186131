"""One set of observations, with each variable matched by label to the output of its operator."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, StateDescription
from xda.errors import Shape
from xda.matching.sets._bound import BoundOperator
from xda.matching.sets._implied import ImpliedOperator
from xda.matching.sets._labels import LabelMatch
from xda.matching.sets._nest import in_last_frame
from xda.matching.sets._plausible import check_bare, check_law, height_error, impossible
from xda.matching.sets._sites import Sites
from xda.observations import Fate, Observations
from xda.operators import (
    NUMBERED,
    Operator,
    Recipe,
    Reorder,
    Stations,
    check_output_units,
)
from xda.support import listing

Columns = dict[str, np.ndarray]
_MOST_TURNS = 1.5  # of a direction with its error; beyond lie codes, such as 990 for variable


class ObsSet:
    """The `variables` of `obs`, and the operators (`sources`) that they share.

    Attributes:
        winds: for each speed and direction of one wind, the operator of its two components.
        lacking: what the state would need for the variables that it does not imply.
    """

    def __init__(self, obs: Observations, state: StateDescription, device: torch.device) -> None:
        self.obs = obs
        self.layout = state.layout
        self.periods = state.periods
        self.space = state.space
        self.calendar = state.calendar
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
        parts = [self]
        if self.obs.level_kind is not None:  # a file's reports were split by their kind of level
            parts = [obs_set for obs_set in sets if obs_set.obs.level_kind is not None]
        if any(part.sources for part in parts) or self.obs.regressions is not None:
            return
        lacking = dict.fromkeys(cause for part in parts for cause in part.lacking.values() if cause)
        causes = "".join(f"; {cause}" for cause in lacking)
        alike = any(cf.match_variable(name, self.layout.names) for name in self.obs.variables)
        verb = "can be compared with" if alike else "is among"
        raise ValueError(
            f"none of the observed variables {listing(self.obs.variables)} {verb} the state's, "
            f"{listing(self.layout.names)}{causes or ': rename them, for example with columns='}"
        )

    def period_of(self, name: str) -> dict[str, xr.Variable]:
        """One variable's `period`, and its `end` if time bounds give it."""
        values = self.obs.values
        dated = self.calendar != cf.PLAIN
        if cf.statistic_of(values[name]) == "point":
            return {}
        period = self.obs.period_lengths(name, dated)
        if period is not None:
            return {"period": period.where(~self._shared(name))}
        named = cf.named_period(name)
        if named and self.timed and dated:
            _, start, end = named
            return {"period": xr.Variable((), end - start), "end": self.times + end}
        bounds = cf.time_bounds(values)
        if bounds is None or name not in cf.bounded_variables(values):
            return {}
        edges = self._numeric(bounds.variable)
        last = edges.max(edges.dims[-1:])
        return {"period": last - edges.min(edges.dims[-1:]), "end": last}

    def _shared(self, name: str) -> xr.Variable:
        """Where an instant's value stands in one row with a sum, whose period the row gives."""
        values = self.obs.values
        shared = xr.Variable((), False)
        summed = [
            v.name
            for v in self.variables
            if v.periods or v.is_amount or cf.statistic_of(values[v.name]) in ("sum", "mean")
        ]
        if name in summed or self.obs.periods.get(name) is not None:
            return shared
        for other in summed:
            if set(values[other].dims) <= set(values[name].dims):
                shared = shared | values[other].variable.notnull()
        return shared

    def _numeric(self, times: xr.Variable) -> xr.Variable:
        return xr.Variable(times.dims, cf.to_number(times.values, self.calendar, "the reports"))

    def _match_given(self, operator: Operator) -> None:
        reorder = Reorder(self.obs.truth_labels)  # blocks and strides count from the truth's corner
        reordered = reorder >> operator if reorder.blocks(self.layout.template) else operator
        source = self._bind(reordered)
        self.sources = [source]
        layout = source.compiled.layout
        sampling = None
        recipes: dict[str, Recipe] = {}
        if isinstance(operator, Stations):
            sampling = operator.sampling(self.layout.template)
            recipes = operator.recipes(sampling)
        for variable in self.variables:
            if target := cf.match_variable(variable.name, layout.names):
                variable.source = source
                variable.layout = layout
                variable.target = target
                variable.recipe = recipes.get(target)
                if sampling and variable.recipe and variable.recipe.moved:
                    variable.rise = sampling.rise
                    variable.ground = sampling.ground
        if not any(variable.source for variable in self.variables):
            raise ValueError(
                f"the observations hold {listing(self.obs.variables)}, but {operator!r} gives "
                f"{listing(layout.names)}"
            )

    def _match_implied(self, implied: ImpliedOperator) -> None:
        self.sites = implied.sites
        self.lacking = implied.lacking
        by_name = {variable.name: variable for variable in self.variables}
        for group in implied.groups():
            requests = {target: implied.requests[name] for name, target in group.items()}
            source = self._bind(implied.operator(requests))
            self.sources.append(source)
            for name, target in group.items():
                variable = by_name[name]
                recipe = implied.recipes[name]
                variable.source = source
                variable.layout = source.compiled.layout
                variable.target = target
                variable.recipe = recipe
                if recipe.moved:
                    variable.rise = implied.sampling.rise
                    variable.ground = implied.sampling.ground
        for speed, direction in implied.wind_pairs():
            like = replace(implied.requests[speed], name="", declared=True)
            parts = {k: replace(like, quantity=k) for k in ("eastward_wind", "northward_wind")}
            self.sources.append(self._bind(implied.operator(parts)))
            self.winds.append((by_name[speed], by_name[direction], self.sources[-1]))
        for variable in self.variables:
            if variable.source is None and self.sites is not None:
                units = cf.units_of(self.obs.values[variable.name])
                variable.target = variable.name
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
    def error_shape(self) -> Shape:
        """That of its law of errors."""
        return self.set.obs.error_shape(self.name)

    def limits(self, period: np.ndarray) -> np.ndarray:
        """That law's lower and upper ones (2, row) in the target's units, over some periods."""
        limits = np.array([[-np.inf], [np.inf]]).repeat(len(period), 1)
        units = cf.units_of(self.set.obs.values[self.name])
        if self.error_shape.binary and not cf.convertible(units, self.units):
            units = None  # they are those of a yes or no
        for row, limit in zip(limits, self.error_shape.limits, strict=True):
            if limit is not None and self.layout is not None:
                number, given = cf.split(limit, "the limit")
                row[:] = self._converted(np.full(len(row), number), given or units, period, False)
        if not self.error_shape.binary and (limits[0] >= limits[1]).any():
            raise ValueError(f"the lower limit of {self.name!r} must be less than the upper one")
        return limits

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
        span = self.layout.fields[self.target].span
        outputs = np.arange(span.start, span.stop)
        output = self.output
        frame = pd.DataFrame({"station": "", "level": np.nan}, index=outputs - span.start)
        if "station" in output.coords and output["station"].attrs.get("comment") != NUMBERED:
            ids = self.layout.at(self.target, output["station"].variable, outputs)
            frame["station"] = cf.as_text(ids)
        locations = self.locations(outputs)
        if any(output[name].ndim for name in cf.find_all(output, "vertical")):
            frame["level"] = locations.heights
        return frame, locations.points

    def columns(self) -> Columns:
        """One row for each value that is not NaN.

        The columns are `time`, `period` and its `end`, `value`, `error`, the `output` in the
        layout, its `site` (one output for all of a station's), the station's `rise` above the
        ground, a first `fate`, and whether the value is `impossible` for its quantity.
        """
        obs = self.set.obs
        times = self.set.times
        index = obs.reported(self.name)
        array = obs.values[self.name]
        single = [dim for dim, size in times.sizes.items() if dim not in array.dims and size == 1]
        array = array.expand_dims(single)
        if not set(times.dims) <= set(array.dims):  # a static field that came along
            self.source = None
            self.layout = None

        count = len(index)
        unknown = np.broadcast_to(np.nan, count)
        rows = dict.fromkeys(("time", "period", "end", "error", "rise"), unknown)
        rows["value"] = array.values.ravel()[index].astype(float)
        rows["output"] = rows["site"] = np.zeros(count, int)
        rows["impossible"] = np.zeros(count, bool)
        rows["fate"] = np.full(count, Fate.USED if self.source else Fate.NOT_IN_STATE, np.uint8)
        if self.layout is not None:
            rows["time"] = rows["end"] = cf.pick(times, array, index)
            for key, variable in self.set.period_of(self.name).items():
                rows[key] = cf.pick(variable, array, index)
            check_law(self.name, self.error_shape, rows["value"], obs, bool(self.turn))
            self._convert(rows, array, index)
            self._place(rows, array, index)
            self._check_values(rows)
        rows["fate"][obs.flagged(self.name)] = Fate.FLAGGED
        return rows

    def _convert(self, rows: Columns, array: xr.DataArray, index: np.ndarray) -> None:
        """Fill in `value` and `error`, in the target's units."""
        assert self.layout is not None
        errors = self.set.obs.error
        error = None if errors is None else errors[self.name]
        if self.set.sites is None:
            cf.check_scalars(array, self.output, f"the observed {self.name!r}")
        if self.error_shape.binary:  # a yes or no has no units
            rows["error"] = np.zeros(len(index))
            return
        if self.source is not None and self.source.compiled.matrix is None:
            check_output_units(self.output, array, error, self.set.layout.template)
        if self.source is not None and not cf.units_of(array):
            check_bare(self.name, rows["value"], self.layout.template[self.target])
        rows["value"] = self._converted(rows["value"], cf.units_of(array), rows["period"], False)
        if error is None:
            return
        units = cf.units_of(array)
        shifted = cf.compatible(units, self.units) and cf.conversion(units, self.units, "")[1]
        if self.error_shape.share and shifted:
            raise ValueError(
                f"the error of {self.name!r} is a share of its value, but that is another in "
                f"{units} than in the state's {self.units}: give the reports in {self.units}"
            )
        sizes = cf.pick(error.variable, array, index)
        rows["error"] = self._converted(sizes, cf.units_of(error), rows["period"], True)
        if error.ndim and self.source is not None:
            rows["fate"][np.isnan(rows["error"])] = Fate.BAD_ERROR

    def _place(self, rows: Columns, array: xr.DataArray, index: np.ndarray) -> None:
        """Fill in `output`, `site` and `rise`."""
        assert self.layout is not None
        output = self.output
        sites = self.set.sites
        grid = self.set.layout.grid
        match = LabelMatch(
            array,
            output,
            time_dims=self.set.times.dims,
            grid_dims=tuple(grid.dims),
            site_codes=None if sites is None else sites.codes,
            simulated=bool(self.set.obs.truth_labels),
        )
        rows["output"] = rows["site"] = match.places(index)
        if sites is not None and output.dims == ("station",):
            rows["site"] = output.values[self.set.identities][rows["output"] - output.values[0]]
        if self.source is not None and isinstance(self.source.operator, Stations):
            placed = xr.Variable("station", self.source.operator.placed(grid))
            rows["fate"][~self.layout.at(self.target, placed, rows["output"])] = Fate.BAD_POSITION
        if self.rise is not None:
            rows["rise"] = self.layout.at(self.target, self.rise.variable, rows["output"])

    def _check_values(self, rows: Columns) -> None:
        """Mark what the quantity cannot be, and widen the errors where a height is unknown."""
        assert self.layout is not None
        limit = _MOST_TURNS * self.turn if self.turn else np.inf
        rows["fate"][np.abs(rows["value"]) >= limit] = Fate.OUT_OF_BOUNDS
        if self.recipe is not None:
            state = self.layout.template[self.target]
            if not self.error_shape.binary:
                widest = self.error_shape.widest(rows["error"], rows["value"])
                rows["impossible"] = impossible(rows | {"error": widest}, state)
            source = self.set.layout.template[self.recipe.inputs[0]]
            widening = height_error(state, source, self._known_height(rows))
            rows["error"] = np.hypot(rows["error"], widening)

    def _known_height(self, rows: Columns) -> np.ndarray:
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
        if period.size and (period > 0).all():
            for power in (-1, 1):
                if scale := cf.water_scale(units, self.units, power):
                    return values * scale * period**power
        what = f"the error of {self.name!r}" if error else f"the observed {self.name!r}"
        return cf.convert(values, units, self.units, what, difference=error)
