"""NeuralGCM, whose spectral state on its own levels stays hidden behind one on pressure levels."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy
from xda.models._base import Context, Model, StepLength
from xda.support import positive, require

State = Any  # a tree of JAX arrays
Fields = dict[str, np.ndarray]  # each (level, longitude, latitude), as NeuralGCM has them
_AMOUNT = "kg kg-1"
_UNITS = {
    "geopotential": "m2 s-2",
    "temperature": "K",
    "u_component_of_wind": "m s-1",
    "v_component_of_wind": "m s-1",
    "specific_humidity": _AMOUNT,
    "specific_cloud_ice_water_content": _AMOUNT,
    "specific_cloud_liquid_water_content": _AMOUNT,
    "sea_surface_temperature": "K",
    "sea_ice_cover": "1",
}
_STEEPNESS = 8  # of the filter on increments; by judgement


class NeuralGCM(Model):
    """Google's NeuralGCM, for a Kalman filter. It needs the extra `neuralgcm`.

    The state has ERA5's long names, on the model's Gaussian grid and pressure levels. A run's
    `forcings=` must give `sea_surface_temperature` and `sea_ice_cover`, with values over land too.

    To encode a state and decode it again loses information. So each member keeps its spectral
    state h, and that takes only the increment from the forecast xᶠ to the analysis xᵃ:
    h ← h + F (encode(xᵃ) − encode(xᶠ)). The filter F = exp(−(n / (cutoff · N))⁸), at the total
    wavenumber n of at most N, keeps noise at the smallest scales from building up.

    Only the package's small model has been tried, for two short steps and without a cluster.

    Args:
        core: a `neuralgcm.PressureLevelModel`. By default it is the small stochastic one that comes
            with that package, on 128 × 64 points and 37 levels.
        dt: the length of a step, which is a multiple of the model's own.
        cutoff: the share of the wavenumbers that an increment keeps.

    Attributes:
        core: that model.

    Example:
        >>> model = xda.models.NeuralGCM(dt="12h")  # doctest: +SKIP
        >>> model.template.temperature.shape  # doctest: +SKIP
        (37, 64, 128)
    """

    def __init__(self, core: Any = None, dt: StepLength = "6h", *, cutoff: float = 2 / 3) -> None:
        require("neuralgcm", "neuralgcm", "this model")
        self.core = core = _bundled() if core is None else core
        if not hasattr(core, "data_coords"):
            raise TypeError(f"core must be a neuralgcm.PressureLevelModel, not {core!r}")
        super().__init__(_template(core), dt, forcings=core.forcing_variables)
        seconds = float(core.timestep / np.timedelta64(1, "s"))
        if not self.traits.dated or self.traits.dt % seconds:
            step = cf.show_duration(seconds, dated=True)
            raise ValueError(f"dt must be a multiple of NeuralGCM's step, {step}, not {dt!r}")
        self._substeps = round(self.traits.dt / seconds)
        wavenumbers = core.model_coords.horizontal.modal_axes[1]
        scaled = wavenumbers / (positive("cutoff", cutoff) * wavenumbers.max())
        self._filter = np.exp(-(scaled**_STEEPNESS)).astype(np.float32)

    def step(self, past: Tensor, context: Context) -> Tensor:
        hidden = context.hidden.get("spectral_state")
        moved = []
        kept = []
        for row in range(len(past)):
            forcings = self._forcings(row, context)
            seed = context.noise.at("model").generator(int(context.noise.members[row]))
            vector = None if hidden is None else to_numpy(hidden[row])
            state = self._start(to_numpy(past[row, -1]), vector, forcings, seed)
            for _ in range(self._substeps):
                state = self.core.advance(state, forcings)
            moved.append(np.concatenate(list(self._decoded(state, forcings).values())))
            kept.append(_as_vector(state))
        context.hidden["spectral_state"] = torch.from_numpy(np.stack(kept)).to(past.device)
        return torch.from_numpy(np.stack(moved)).to(past).transpose(-1, -2).contiguous()

    def _forcings(self, row: int, context: Context) -> Fields:
        """Those of one member, with the time at the step's start."""
        forcings = {}
        for name, values in context.forcings.items():
            if values[row].isnan().any():
                raise ValueError(f"NeuralGCM needs {name!r} everywhere: fill it in over land")
            forcings[name] = to_numpy(values[row]).T[None].astype(np.float32)
        if np.asarray(context.time.start).dtype.kind != "M":
            raise ValueError(f"NeuralGCM needs real dates, not {cf.show(context.time.start)}")
        time = self.core.datetime64_to_sim_time(np.datetime64(context.time.start, "s"))
        return forcings | {"sim_time": np.asarray(time)}

    def _start(
        self,
        analysis: np.ndarray,
        hidden: np.ndarray | None,
        forcings: Fields,
        generator: np.random.Generator,
    ) -> State:
        """One member's state: the `hidden` one with the increment, or else a new one.

        Its clock and its random numbers are the step's, so that copies of a member part again.
        """
        import jax

        key = jax.random.PRNGKey(generator.integers(2**31))

        def encoded(fields: Fields) -> State:
            return self.core.encode(fields | {"sim_time": forcings["sim_time"]}, forcings, key)

        names = self.core.input_variables
        parts = np.split(analysis.astype(np.float32).swapaxes(-1, -2), len(names))
        fresh = encoded(dict(zip(names, parts, strict=True)))
        if hidden is None:
            return fresh
        state = _from_vector(hidden, fresh)
        forecast = encoded(self._decoded(state, forcings))

        def updated(value: np.ndarray, after: np.ndarray, before: np.ndarray) -> np.ndarray:
            return value + self._filter * (after - before) if _is_field(value) else value

        return replace(state, state=jax.tree.map(updated, state.state, fresh.state, forecast.state))

    def _decoded(self, state: State, forcings: Fields) -> Fields:
        """Without negative water, which a run would clip, and so return as an increment."""
        decoded = self.core.decode(state, forcings)
        fields = {name: np.asarray(decoded[name]) for name in self.core.input_variables}
        return {k: x.clip(0) if _UNITS[k] == _AMOUNT else x for k, x in fields.items()}


def _is_field(leaf: np.ndarray) -> bool:
    """Unlike the clock, and the key and counter of the random numbers."""
    return np.ndim(leaf) > 1


def _as_vector(state: State) -> np.ndarray:
    import jax

    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(state) if _is_field(leaf)])


def _from_vector(vector: np.ndarray, like: State) -> State:
    """The inverse of `_as_vector`, with all that is no field taken from a state `like` it."""
    import jax

    sizes = [leaf.size for leaf in jax.tree.leaves(like) if _is_field(leaf)]
    if sum(sizes) != vector.size:
        raise ValueError(
            "the ensemble holds another NeuralGCM's hidden state: use ds.xda.drop_diagnostics()"
        )
    parts = iter(np.split(vector, np.cumsum(sizes)[:-1]))
    return jax.tree.map(lambda x: next(parts).reshape(x.shape) if _is_field(x) else x, like)


def _template(core: Any) -> xr.Dataset:
    grid = core.data_coords.horizontal
    coords = {
        "level": ("level", core.data_coords.vertical.centers, {"units": "hPa"}),
        "latitude": ("latitude", np.degrees(grid.latitudes), cf.POSITION_ATTRS["latitude"]),
        "longitude": ("longitude", np.degrees(grid.longitudes), cf.POSITION_ATTRS["longitude"]),
    }
    template = xr.Dataset(coords=coords)
    for name in [*core.input_variables, *core.forcing_variables]:
        dims = list(coords)[name in core.forcing_variables :]
        zeros = np.zeros([template.sizes[dim] for dim in dims], np.float32)
        template[name] = dims, zeros, {"units": _UNITS[name]}
    return template


class _Unpickler(pickle.Unpickler):
    """Reads an older JAX's arrays, which today's cannot restore, as NumPy's."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("jax._src.array", "_reconstruct_array"):
            return _numpy_array
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def _numpy_array(make: Callable[..., np.ndarray], arguments: tuple, state: tuple, _: object) -> Any:
    array = make(*arguments)
    array.__setstate__(state)
    return array


def _bundled() -> Any:
    """This pickle is part of the installed package, and is trusted as its code is."""
    import neuralgcm

    with resources.files(neuralgcm).joinpath("data/tl63_stochastic_mini.pkl").open("rb") as file:
        return neuralgcm.PressureLevelModel.from_checkpoint(_Unpickler(file).load())
