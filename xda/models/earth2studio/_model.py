"""An earth2studio model, stepped one member at a time."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Self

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

_ROLLOUT = "rollout"
_CASCADES = ("PanguBase",)  # these skip back to an earlier state, past any analysis since
_ROOM, _BLOCK = 1.1, 16384  # bytes are set aside for a state that grows by this much
_COST = 400.0  # states: its own working memory is unknown, but members go through one by one


class Earth2StudioModel(Model):
    """See `from_earth2studio`. Its template has the names of the ensemble that it is adapted to."""

    def __init__(self, model: Any) -> None:
        self._model, self._signature, self._device = model, Signature(model), torch.device("cpu")
        own = self._signature
        self.frames = int(own.backs.max()) + 1
        self._state = own.output.variables
        self._cascades = any(kind.__name__ in _CASCADES for kind in type(model).__mro__)
        self._fixed = [k for k in own.input.variables if k not in self._state]
        self._given: list[str] = []
        for slot in own.forcings:
            (self._fixed if slot.leads is None else self._given).extend(slot.variables)
        self._sources = {k: Source(k) for k in (*self._state, *self._fixed, *self._given)}
        self._set(template_of(self._sources, xr.Dataset(), own.input.grid), self._given)

    def _set(self, template: xr.Dataset, forcings: Iterable[str]) -> None:
        names = dict.fromkeys(self._sources[k].name for k in self._state)
        super().__init__(Layout(template, names), self._signature.dt, forcings=forcings)
        self.amend_traits(title=f"earth2studio model {self._signature.name}", working_states=_COST)
        dims, sources = self._signature.input.grid.dims, [self._sources[k] for k in self._state]
        places = [
            own.of(self.traits.layout.index(own.name)).transpose(*dims).values for own in sources
        ]
        self._places = np.stack(places)

    def complete(self, ds: xr.Dataset) -> xr.Dataset:
        """With zeros for what the model only writes, and NaN at levels that it does not predict."""
        read = [k for k in self._signature.input.variables if k in self._state]
        sources = find_sources([*read, *self._fixed], ds, "the state")
        like = sources[read[0]].of(ds[sources[read[0]].name])
        for name in [k for k in self._state if k not in read]:
            if (source := find_source(name, ds)) is None:
                blank = xr.zeros_like(like).drop_attrs(deep=False)
                ds = ds.assign({name: blank.assign_attrs(cf.units_attr(cf.stacked_units(name)))})
            sources[name] = source or Source(name)
        levels = defaultdict(set)
        for own in [sources[k] for k in self._state if sources[k].level]:
            assert own.level is not None
            levels[own.level[0], own.name].add(own.level[1])
        lost = []
        for (dim, name), used in levels.items():
            if unused := sorted(set(range(ds.sizes[dim])) - used):
                lost.append(f"{name!r} at {listing(ds[dim].values[unused])}")
                ds = ds.assign(
                    {name: ds[name].where(xr.Variable(dim, ~np.isin(range(ds.sizes[dim]), unused)))}
                )
        if lost:
            warn(
                f"the model does not predict {', '.join(lost)}: NaN in the result", EnsembleWarning
            )
        return ds

    def adapt(self, ds: xr.Dataset) -> Self:
        """The model under the names and levels of `ds`, with its static fields."""
        model, grid = copy.copy(self), self._signature.input.grid
        sources = find_sources([*self._state, *self._fixed], ds, "the state")
        template = template_of({k: sources[k] for k in self._state}, ds, grid)
        one = Layout.of(ds).template
        for name in self._fixed:
            own, what, units = (
                sources[name].of(one[sources[name].name]),
                repr(name),
                cf.stacked_units(name),
            )
            values = cf.convert(cf.conform(own, grid, what).variable, cf.units_of(own), units, what)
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
        model, sources = copy.copy(self), find_sources(self._given, given, "forcings=")
        if shared := {own.name for own in sources.values()} & set(self.traits.layout.names):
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
        frames, hidden = to_numpy(past.flatten(2))[:, :, self._places], context.hidden
        rollouts = to_numpy(hidden[_ROLLOUT]) if _ROLLOUT in hidden else None
        out, packed = np.full((len(past), self.traits.layout.size), np.nan), []
        for k, member in enumerate(context.noise.members):
            afresh = rollouts is None or (COPIED in hidden and bool(hidden[COPIED][k]))
            if rollouts is not None and self._cascades:
                afresh = afresh or self._was_analysed(frames[k, -1], rollouts[k])
            given = {name: to_numpy(value[k]) for name, value in context.forcings.items()}
            if rollouts is None or afresh:
                seed = int(context.noise.at("rollout").generator(int(member)).integers(2**31))
                began = np.datetime64(context.time.start, "ns")
                y, state = self._initialize(frames[k], given, began, seed)
            else:
                y, state, began = self._continue(frames[k], given, rollouts[k])
            y = y.e2s.as_numpy() if self._device.type == "cuda" else y
            out[k, self._places] = self._signature.output.last(y)
            packed.append(self._packed(y, state, began, frames[k]))
        width = 0 if rollouts is None else rollouts.shape[1]
        if (longest := max(map(len, packed))) > width:
            width = (int(_ROOM * longest) // _BLOCK + 1) * _BLOCK
        padded = np.stack([np.pad(own, (0, width - len(own))) for own in packed])
        hidden[_ROLLOUT] = to_tensor(padded, past.device)
        if getattr(self._model, "stochastic", False):
            hidden[COPIED] = past.new_zeros(len(past), dtype=torch.uint8)
        return to_tensor(out, past.device, past.dtype).view_as(past[:, -1])

    def _was_analysed(self, newest: np.ndarray, packed: np.ndarray) -> bool:
        outline, arrays = unpack(packed)
        forecast = self._signature.output.last(rebuild(outline[1], arrays, self._device))
        return not np.allclose(newest, forecast, rtol=1e-6, atol=0, equal_nan=True)

    def _initialize(
        self, frames: np.ndarray, given: dict[str, np.ndarray], time: Any, seed: int
    ) -> tuple[xr.DataArray, Any]:
        own, zero = self._signature, np.timedelta64(0, "h")
        fields = [
            [
                frames[-1 - back, self._state.index(k)]
                if k in self._state
                else self._field(k, given)
                for k in own.input.variables
            ]
            for back in own.backs
        ]
        x = own.input.array(np.array(fields), time, zero, self._device)
        if getattr(self._model, "stochastic", False):
            self._model.set_rng(seed)
        return self._model.initialize(x, *self._forcing_arrays(given, time, zero, static=True))  # type: ignore[no-any-return]

    def _continue(
        self, frames: np.ndarray, given: dict[str, np.ndarray], packed: np.ndarray
    ) -> tuple[xr.DataArray, Any, Any]:
        """Step from the analysis, with the analysed earlier frames put back in the state."""
        outline, (*arrays, marks) = unpack(packed)
        for leaf, field, frame, variable in marks[marks[:, 0] >= 0]:
            arrays[leaf].reshape(-1, *frames.shape[2:])[field] = frames[frame, variable]
        y, state, began = rebuild(outline, arrays, self._device)
        self._signature.output.last(y)[...] = frames[-1]
        y = y.e2s.as_cupy() if self._device.type == "cuda" else y
        lead = y["lead_time"].values[-1] - self._signature.input.leads[-1]  # type: ignore[index]
        forcings = self._forcing_arrays(given, began, lead, static=False)
        return *self._model.step(y, *forcings, state=state), began

    def _packed(self, y: xr.DataArray, state: Any, began: Any, frames: np.ndarray) -> np.ndarray:
        """A rollout as bytes, with a mark on each field of its state that copies a past frame."""
        arrays: list[np.ndarray] = []
        outline = ["tuple", flatten(y, arrays)]
        first = len(arrays)
        outline += [flatten(state, arrays), flatten(began, arrays)]
        return pack(outline, [*arrays, _copied_frames(arrays, first, frames[1:])])

    def _field(self, variable: str, given: dict[str, np.ndarray]) -> np.ndarray:
        source = self._sources[variable]
        array = self.traits.layout.template[source.name]
        array = array.copy(data=given[source.name]) if source.name in given else array
        return source.of(array).transpose(*self._signature.input.grid.dims).values

    def _forcing_arrays(
        self, given: dict[str, np.ndarray], began: Any, lead: Any, static: bool
    ) -> list[xr.DataArray]:
        slots = [slot for slot in self._signature.forcings if static or slot.leads is not None]
        each = (
            (slot, np.array([[self._field(k, given) for k in slot.variables]])) for slot in slots
        )
        return [slot.array(values, began, lead, self._device) for slot, values in each]


def _copied_frames(arrays: list[np.ndarray], first: int, older: np.ndarray) -> np.ndarray:
    """Rows of (array, field, frame, variable), or of −1, for the fields in `arrays[first:]`.

    A field is known by its values. Among equal ones, the order of the variables decides; and one
    that is uniform counts only within a whole number of frames, since it may be so by chance.
    """
    count, grid, rows = older.shape[1], older.shape[2:], []
    known = defaultdict(list)
    for frame, variable in np.ndindex(older.shape[:2]):
        known[older[frame, variable].astype("f4").tobytes()].append((frame, variable))
    for leaf, array in list(enumerate(arrays))[first:] if len(older) else ():
        if array.dtype.kind != "f" or array.shape[array.ndim - len(grid) :] != grid:
            continue
        fields = array.reshape(-1, *grid)
        for k, field in enumerate(fields):
            found = known.get(field.astype("f4").tobytes(), [])
            found = found if len(fields) % count == 0 or np.ptp(field) else []
            best = min(
                found, key=lambda own: (own[1] != k % count, abs(own[0] - k // count)), default=None
            )
            rows.append((-1,) * 4 if best is None else (leaf, k, *best))
    return np.array(rows, np.int64).reshape(-1, 4)


def from_earth2studio(model: Any) -> Model:
    """Make a model of a prognostic model of earth2studio 1.0.

    The ensemble may have that package's names, such as `z500` and `u10m`, or ERA5's, with a
    dimension of pressure levels. Fields that the model only reads are taken from it as static, and
    its forcing slots from a run's `forcings=`.

    Each member is one rollout. Its opaque state follows it, and each step goes on from the
    analysis, as do any copies of earlier frames in that state. If the model is stochastic, one copy
    of a resampled member goes on, and the others are initialised afresh with new seeds.

    The result has no denoiser: run it with `LETKF`, or give it to `xda.fit` as a `base`.

    Example:
        >>> from earth2studio.models.px import FCN  # doctest: +SKIP
        >>> theirs = FCN.load_model(FCN.load_default_package())  # doctest: +SKIP
        >>> model = xda.models.from_earth2studio(theirs)  # doctest: +SKIP
    """
    return Earth2StudioModel(model)
