"""An earth2studio model, stepped one member at a time."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.models._base import Context, Model
from xda.models._dynamics import COPIED
from xda.models.earth2studio._names import Source, find_source, find_sources, template_of
from xda.models.earth2studio._signature import Signature
from xda.models.earth2studio._state import flatten, pack, rebuild, unpack
from xda.support import EnsembleWarning, listing, warn

_ROLLOUT = "rollout"  # the name of the hidden state that holds each member's `_Rollout` as bytes
_CASCADES = ("PanguBase",)  # these skip back to an earlier state, past any analysis since
_ROOM = 1.1  # bytes are set aside for a state that grows by this factor,
_BLOCK = 16384  # in multiples of this many
_COST = 400.0  # states: its own working memory is unknown, but members go through one by one


class _Rollout(NamedTuple):
    """One member's run of the model: its latest output, its opaque state, and when it began."""

    output: xr.DataArray
    state: object
    began: np.datetime64


class Earth2StudioModel(Model):
    """See `from_earth2studio`. Its template has the names of the ensemble that it is adapted to."""

    def __init__(self, model: Any) -> None:
        signature = Signature(model)
        self._model = model
        self._signature = signature
        self._device = torch.device("cpu")
        self.frames = int(signature.steps_back.max()) + 1
        self._cascades = any(kind.__name__ in _CASCADES for kind in type(model).__mro__)
        # Its variables are predicted, static, or given at each step.
        self._state = signature.output.variables
        self._fixed = [k for k in signature.input.variables if k not in self._state]
        self._given: list[str] = []
        for slot in signature.forcings:
            if slot.leads is None:
                self._fixed += slot.variables
            else:
                self._given += slot.variables
        self._sources = {k: Source(k) for k in (*self._state, *self._fixed, *self._given)}
        self._set(template_of(self._sources, xr.Dataset(), signature.input.grid), self._given)

    def _set(self, template: xr.Dataset, forcings: Iterable[str]) -> None:
        names = dict.fromkeys(self._sources[k].name for k in self._state)
        super().__init__(Layout(template, names), self._signature.dt, forcings=forcings)
        self.amend_traits(title=f"earth2studio model {self._signature.name}", working_states=_COST)
        dims = self._signature.input.grid.dims
        sources = [self._sources[k] for k in self._state]
        places = [
            source.of(self.traits.layout.index(source.name)).transpose(*dims).values
            for source in sources
        ]
        self._places = np.stack(places)

    def complete(self, ds: xr.Dataset) -> xr.Dataset:
        """With zeros for what the model only writes, and NaN at levels that it does not predict."""
        read = [k for k in self._signature.input.variables if k in self._state]
        sources = find_sources([*read, *self._fixed], ds, "the state")
        like = sources[read[0]].of(ds[sources[read[0]].name])
        for name in [k for k in self._state if k not in read]:
            source = find_source(name, ds)
            if source is None:
                blank = xr.zeros_like(like).drop_attrs(deep=False)
                ds = ds.assign({name: blank.assign_attrs(cf.units_attr(cf.stacked_units(name)))})
            sources[name] = source or Source(name)
        return _without_other_levels(ds, [sources[k] for k in self._state])

    def adapt(self, ds: xr.Dataset) -> Self:
        """The model under the names and levels of `ds`, with its static fields."""
        model = copy.copy(self)
        grid = self._signature.input.grid
        sources = find_sources([*self._state, *self._fixed], ds, "the state")
        template = template_of({k: sources[k] for k in self._state}, ds, grid)
        one = Layout.of(ds).template
        for name in self._fixed:
            array = sources[name].of(one[sources[name].name])
            what = repr(name)
            units = cf.stacked_units(name)
            values = cf.convert(
                cf.conform(array, grid, what).variable, cf.units_of(array), units, what
            )
            # Beside ERA5's `z`, the model's own name for the orography is taken.
            sources[name] = Source(name if sources[name].level else sources[name].name)
            template[sources[name].name] = values.dims, values.data, cf.units_attr(units)
        model._sources = self._sources | sources
        forcings = self.traits.layout.template[list(self.traits.forcings)]
        model._set(template.assign(forcings.data_vars), self.traits.forcings)
        return model

    def with_forcings(self, given: xr.Dataset) -> Self:
        if not self._given:
            return self
        model = copy.copy(self)
        sources = find_sources(self._given, given, "forcings=")
        shared = {source.name for source in sources.values()} & set(self.traits.layout.names)
        if shared:
            raise ValueError(
                f"{listing(shared)} is both state and forcing: use the model's own names"
            )
        template = template_of(sources, given, self._signature.input.grid)
        model._sources = self._sources | sources
        unforced = self.traits.layout.template.drop_vars(self.traits.forcings)
        model._set(unforced.assign(template.data_vars), [str(name) for name in template])
        return model

    def to(self, device: torch.device) -> Self:
        """earth2studio moves a model in place."""
        model = copy.copy(self)
        model._model = self._model.to(device) if hasattr(self._model, "to") else self._model
        model._device = device
        return model

    def step(self, past: Tensor, context: Context) -> Tensor:
        frames = to_numpy(past.flatten(2))[:, :, self._places]
        hidden = context.hidden
        stored = to_numpy(hidden[_ROLLOUT]) if _ROLLOUT in hidden else None
        out = np.full((len(past), self.traits.layout.size), np.nan)
        packed = []
        for k, member in enumerate(context.noise.members):
            given = {name: to_numpy(value[k]) for name, value in context.forcings.items()}
            copied = COPIED in hidden and bool(hidden[COPIED][k])
            if stored is None or copied or self._would_skip_analysis(frames[k, -1], stored[k]):
                seed = int(context.noise.at("rollout").generator(int(member)).integers(2**31))
                began = np.datetime64(context.time.start, "ns")
                rollout = self._initialize(frames[k], given, began, seed)
            else:
                rollout = self._continue(frames[k], given, stored[k])
            if self._device.type == "cuda":
                rollout = rollout._replace(output=rollout.output.e2s.as_numpy())
            out[k, self._places] = self._signature.output.last(rollout.output)
            packed.append(_packed(rollout, frames[k]))
        width = 0 if stored is None else stored.shape[1]
        hidden[_ROLLOUT] = to_tensor(_padded(packed, width), past.device)
        if getattr(self._model, "stochastic", False):
            hidden[COPIED] = past.new_zeros(len(past), dtype=torch.uint8)
        return to_tensor(out, past.device, past.dtype).view_as(past[:, -1])

    def _would_skip_analysis(self, newest: np.ndarray, packed: np.ndarray) -> bool:
        """Whether the model is a cascade, and an analysis has changed its last output."""
        if not self._cascades:
            return False
        outline, arrays = unpack(packed)
        forecast = self._signature.output.last(rebuild(outline[1], arrays, self._device))
        return not np.allclose(newest, forecast, rtol=1e-6, atol=0, equal_nan=True)

    def _initialize(
        self, frames: np.ndarray, given: dict[str, np.ndarray], began: np.datetime64, seed: int
    ) -> _Rollout:
        """Take the first step of a new rollout."""
        inputs = self._signature.input

        def field(variable: str, back: int) -> np.ndarray:
            if variable in self._state:
                return frames[-1 - back, self._state.index(variable)]
            return self._field(variable, given)

        fields = [[field(k, back) for k in inputs.variables] for back in self._signature.steps_back]
        zero = np.timedelta64(0, "h")
        x = inputs.array(np.array(fields), began, zero, self._device)
        if getattr(self._model, "stochastic", False):
            self._model.set_rng(seed)
        forcings = self._forcing_arrays(given, began, zero, static=True)
        output, state = self._model.initialize(x, *forcings)
        return _Rollout(output, state, began)

    def _continue(
        self, frames: np.ndarray, given: dict[str, np.ndarray], packed: np.ndarray
    ) -> _Rollout:
        """Step from the analysis, with the analysed earlier frames put back in the state."""
        outline, (*arrays, copies) = unpack(packed)
        for array, field, frame, variable in copies[copies[:, 0] >= 0]:
            arrays[array].reshape(-1, *frames.shape[2:])[field] = frames[frame, variable]
        output, state, began = rebuild(outline, arrays, self._device)
        self._signature.output.last(output)[...] = frames[-1]
        if self._device.type == "cuda":
            output = output.e2s.as_cupy()
        assert self._signature.input.leads is not None
        lead = output["lead_time"].values[-1] - self._signature.input.leads[-1]
        forcings = self._forcing_arrays(given, began, lead, static=False)
        output, state = self._model.step(output, *forcings, state=state)
        return _Rollout(output, state, began)

    def _field(self, variable: str, given: dict[str, np.ndarray]) -> np.ndarray:
        """The values of a forcing, or of a static variable."""
        source = self._sources[variable]
        array = self.traits.layout.template[source.name]
        if source.name in given:
            array = array.copy(data=given[source.name])
        return source.of(array).transpose(*self._signature.input.grid.dims).values

    def _forcing_arrays(
        self, given: dict[str, np.ndarray], began: np.datetime64, lead: np.timedelta64, static: bool
    ) -> list[xr.DataArray]:
        arrays = []
        for slot in self._signature.forcings:
            if static or slot.leads is not None:
                values = np.array([[self._field(k, given) for k in slot.variables]])
                arrays.append(slot.array(values, began, lead, self._device))
        return arrays


def _without_other_levels(ds: xr.Dataset, sources: list[Source]) -> xr.Dataset:
    """`ds` with NaN at the levels of its variables that are none of the `sources`."""
    levels = defaultdict(list)
    for source in sources:
        if source.level is not None:
            dim, index = source.level
            levels[dim, source.name].append(index)
    lost = []
    for (dim, name), indices in levels.items():
        used = np.isin(range(ds.sizes[dim]), indices)
        if not used.all():
            lost.append(f"{name!r} at {listing(ds[dim].values[~used])}")
            ds = ds.assign({name: ds[name].where(xr.Variable(dim, used))})
    if lost:
        warn(f"the model does not predict {', '.join(lost)}: NaN in the result", EnsembleWarning)
    return ds


def _packed(rollout: _Rollout, frames: np.ndarray) -> np.ndarray:
    """A rollout as bytes, with a mark on each field of its state that copies a past frame."""
    arrays: list[np.ndarray] = []
    outline = ["tuple", flatten(rollout.output, arrays)]
    first = len(arrays)
    outline += [flatten(rollout.state, arrays), flatten(rollout.began, arrays)]
    return pack(outline, [*arrays, _copied_frames(arrays, first, frames[1:])])


def _padded(packed: list[np.ndarray], width: int) -> np.ndarray:
    """The members' bytes as rows of that `width`, or of a larger one if they need it."""
    longest = max(map(len, packed))
    if longest > width:
        width = (int(_ROOM * longest) // _BLOCK + 1) * _BLOCK
    return np.stack([np.pad(row, (0, width - len(row))) for row in packed])


def _copied_frames(arrays: list[np.ndarray], first: int, older: np.ndarray) -> np.ndarray:
    """Rows of (array, field, frame, variable), or of −1, for the fields in `arrays[first:]`.

    A field is known by its values. Among equal ones, the order of the variables decides; and one
    that is uniform counts only within a whole number of frames, since it may be so by chance.
    """
    if not len(older):
        return np.zeros((0, 4), np.int64)
    count = older.shape[1]
    grid = older.shape[2:]
    known = defaultdict(list)
    for frame, variable in np.ndindex(older.shape[:2]):
        known[older[frame, variable].astype("f4").tobytes()].append((frame, variable))
    rows = []
    for index, array in enumerate(arrays[first:], first):
        if array.dtype.kind != "f" or array.shape[array.ndim - len(grid) :] != grid:
            continue
        fields = array.reshape(-1, *grid)
        for k, field in enumerate(fields):
            matches = known.get(field.astype("f4").tobytes(), [])
            if matches and (len(fields) % count == 0 or np.ptp(field)):
                frame, variable = divmod(k, count)  # if the state has the order of the frames
                best = min(matches, key=lambda match: (match[1] != variable, abs(match[0] - frame)))
                rows.append((index, k, *best))
            else:
                rows.append((-1, -1, -1, -1))
    return np.array(rows, np.int64).reshape(-1, 4)


def from_earth2studio(model: object) -> Model:
    """Make a model of a prognostic model of earth2studio 1.0.

    The ensemble may have that package's names, such as `z500` and `u10m`, or ERA5's, with a
    dimension of pressure levels. Fields that the model only reads are taken from it as static, and
    its forcing slots from a run's `forcings=`.

    Each member is one rollout. Its opaque state follows it, and each step goes on from the
    analysis, as do any copies of earlier frames in that state. If the model is stochastic, one copy
    of a resampled member goes on, and the others are initialised afresh with new seeds.

    The result has no denoiser: run it with `LETKF`, or give it to `xda.fit` as a `base`.

    Pangu takes its longer steps from an earlier state, so it starts afresh after each analysis.
    Models with several input or output arrays are refused, and no trained weights have been tried.
    Install the package yourself. It asks for CUDA, and xda's Makefile shows how to do without.

    Example:
        >>> from earth2studio.models.px import FCN  # doctest: +SKIP
        >>> theirs = FCN.load_model(FCN.load_default_package())  # doctest: +SKIP
        >>> model = xda.models.from_earth2studio(theirs)  # doctest: +SKIP
    """
    return Earth2StudioModel(model)
