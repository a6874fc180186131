"""A history as training samples: anomalies about its climate."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.diffusion import evenly
from xda.emulators.fitting._anamorphosis_fit import fit_anamorphosis
from xda.emulators.fitting._base_model import BaseModel, Trial
from xda.emulators.fitting._censored import impute
from xda.emulators.fitting._climate import (
    PIECE,
    Climate,
    fit_cycle,
    fixed_channels,
    harmonics_of,
    in_pieces,
    normalise,
    shows_cycle,
)
from xda.emulators.fitting._record import Record, scratch
from xda.support import XdaWarning, listing, warn

_FEWEST = 10  # samples
# Of its cycle, so that a forcing which is all cycle has no anomaly to speak of.
_FORCING_SCALE = 0.05
# In latent units: the rounding of an anomaly, and less than any censored value's gap.
_BEHIND = 1e-3

Symmetry = Callable[[Tensor], Tensor]


class History:
    """The transitions of a `Record`, whose arrays it normalises in place.

    A sample's index is that of its target frame. Frames with missing values are gaps.

    Attributes:
        values, targets: the states as a step reads them, and as it should draw them. They differ
            only behind a bound.
        guesses: the base's forecast of each target, less its bias.
        drivers: the climate of the forcings.
    """

    def __init__(
        self,
        record: Record,
        *,
        frames: int,
        base: BaseModel | None,
        bounds: Mapping[str, object] | None,
        validation: float,
        homogeneous: Sequence[str],
        symmetries: Sequence[Symmetry],
        device: torch.device,
        progress: bool,
    ) -> None:
        self.record = record
        self.layout = record.layout
        self.valid = record.states.valid
        self.device = device
        self.symmetries = symmetries
        if symmetries and record.drivers is not None:
            raise ValueError("symmetries act on the state alone, so they cannot go with forcings")
        self.rolled = self._rolled_axes(homogeneous)
        self.values = record.states.values
        self.targets = self.values
        self.past, samples = record.samples(frames)
        self.frames = frames if base is None else frames + 1
        self.guesses: np.ndarray | None = None
        self.trials: list[Trial] = []
        if base is not None and len(samples) >= _FEWEST:
            samples = self._run_base(base, samples, progress)
        self._split(samples, validation)
        self._to_latent(bounds)
        self._normalise(samples)
        self.drivers = self._normalise_forcings()
        if self.link is not None and self.link.thresholds.isfinite().any():
            self._impute(samples)
        for module in filter(None, (self.climate, self.drivers, self.link)):
            module.to(device)

    @property
    def summary(self) -> str:
        """What it holds, in words."""
        labels = self.record.labels
        clock = self.record.clock
        start, end = (cf.show(labels[k]) for k in (clock.argmin(), clock.argmax()))
        return f"{len(self.training) + len(self.validation):,} steps from {start} to {end}"

    def _rolled_axes(self, homogeneous: Sequence[str]) -> list[int]:
        periodic = [d for d in self.layout.grid_dims if d in self.layout.grid.periodic]
        if set(homogeneous) - set(periodic):
            raise ValueError(f"homogeneous takes periodic dimensions; here: {listing(periodic)}")
        return [2 + self.layout.grid_dims.index(d) for d in homogeneous]

    def scratch(self) -> np.ndarray:
        """An array with room for one state for each index."""
        return scratch(self.values.shape)

    def _run_base(self, base: BaseModel, samples: np.ndarray, progress: bool) -> np.ndarray:
        self.guesses, sound, self.trials = self.record.run_base(
            base, self.past, samples, self.device, progress
        )
        count = len(samples) - len(sound)
        failed = f"the base blows up or gives NaN or infinity in {count} of {len(samples)}"
        if 2 * len(sound) < len(samples):
            raise ValueError(f"{failed} steps: check its units, and how it treats masked cells")
        if len(sound) < len(samples):
            warn(f"{failed} steps, which the fit leaves out", XdaWarning)
        return sound

    def _split(self, samples: np.ndarray, validation: float) -> None:
        """Hold out the latest samples."""
        if len(samples) < _FEWEST:
            raise ValueError(
                f"the history has {len(samples)} whole transitions one step apart; a fit needs at "
                f"least {_FEWEST}, and many more to be of use"
            )
        held_out = max(round(validation * len(samples)), 1)
        self.training = samples[:-held_out]
        self.validation = samples[-held_out:]

    def _to_latent(self, bounds: Mapping[str, object] | None) -> None:
        states = self.record.states
        size = self.layout.size
        some = evenly(np.flatnonzero(states.whole), max(PIECE // size, _FEWEST))
        sample = states.restored(self.values[some]).reshape(-1, size)
        self.mean = sample.mean(0)
        self.origin = states.origin
        link = fit_anamorphosis(sample, self.layout, bounds)
        self.link = link
        if link is None:
            return
        origin = states.origin.reshape(self.layout.shape).copy()
        origin[link.channels.numpy()] = 0
        self.origin = origin.ravel()
        arrays = [self.values] if self.guesses is None else [self.values, self.guesses]
        for array in arrays:
            for part in in_pieces(np.arange(len(array)), size):
                latent = link.latent(torch.from_numpy(states.restored(array[part])))
                array[part] = np.nan_to_num(latent.numpy() - origin)

    def _normalise(self, samples: np.ndarray) -> None:
        """Fit the climate, and turn the states and the base's forecasts into anomalies."""
        record = self.record
        rolled = self.rolled
        shape = self.layout.shape
        times = record.clock.repeat(len(record.members))
        used = np.flatnonzero(record.states.whole)
        calendar = "standard" if record.step.months else record.calendar
        harmonics = harmonics_of(times[used], calendar, bool(record.step.months))
        if self.link is not None and any(harmonics):  # a transform magnifies a cycle of chance
            terms = cf.cycle_terms(times, calendar, *harmonics)
            if not shows_cycle(self.values, terms, samples, self.past[samples, -1]):
                harmonics = 0, 0
        fixed = fixed_channels(self.layout, self.valid, rolled, record.names)
        climate = Climate(shape, *harmonics, len(fixed))
        climate.fixed.copy_(torch.from_numpy(fixed))
        terms = climate.terms(times, calendar)
        self.climate = climate
        self.terms = terms
        pieces = in_pieces(samples, self.layout.size)
        guesses = self.guesses
        if guesses is not None:
            for part in pieces:
                guesses[part] -= self.values[part]
            bias = fit_cycle(guesses, terms, samples, rolled)
            climate.add_offset("bias", torch.from_numpy(bias))
        normalise(climate, self.values, terms, used, self.origin, self.valid, rolled)
        if guesses is not None:
            for part in pieces:
                errors = guesses[part] - np.tensordot(terms[part], bias, 1)
                guesses[part] = self.values[part] + errors / climate.scale.numpy()

    def _normalise_forcings(self) -> Climate | None:
        """Turn any forcings into anomalies, and return their climate."""
        given = self.record.drivers
        if given is None:
            return None
        used = given.whole.nonzero()[0]
        if not any(given.values[part].any() for part in in_pieces(used, len(given.origin))):
            raise ValueError(
                f"{listing(self.record.names)} never varies: name it in static= instead"
            )
        climate = Climate(given.values.shape[1:], self.climate.seasonal, self.climate.daily, 0)
        normalise(
            climate,
            given.values,
            self.terms,
            used,
            given.origin,
            given.valid,
            self.rolled,
            _FORCING_SCALE,
        )
        return climate

    def _impute(self, samples: np.ndarray) -> None:
        """Give the targets that lie at a bound latent values of their own."""
        link = self.link
        climate = self.climate
        channels = self.layout.shape[0]
        assert link is not None
        valid = torch.from_numpy(self.valid).view(self.layout.shape)
        ends = zip(link.thresholds, (-np.inf, np.inf), strict=True)
        thresholds = [link.spread_over(threshold, channels, fill) for threshold, fill in ends]

        def constraints(part: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
            x = torch.from_numpy(self.values[part])
            cycle = climate.cycle(torch.tensor(self.terms[part]))
            low, high = (((threshold - cycle) / climate.scale).float() for threshold in thresholds)
            below = valid & (x < low - _BEHIND / climate.scale)
            above = valid & (x > high + _BEHIND / climate.scale)
            least = torch.where(below, -torch.inf, torch.where(above, high, x))
            most = torch.where(above, torch.inf, torch.where(below, low, x))
            if self.guesses is not None:
                return torch.from_numpy(self.guesses[part]), least, most
            neighbours = self.targets[self.past[part, -1]] + self.targets[after[part]]
            return torch.from_numpy(neighbours), least, most

        after = self.past[:, -1].copy()  # the next frame, or else the last one again
        after[self.past[samples, -1]] = samples
        turn = np.zeros(len(after), bool)  # no two neighbours are drawn at once
        for sample in samples:
            turn[sample] = not turn[self.past[sample, -1]]
        self.targets = self.scratch()
        for part in in_pieces(self.record.states.whole.nonzero()[0], self.layout.size):
            self.targets[part] = self.values[part]
        lift = impute(
            self.targets,
            samples,
            turn[samples],
            constraints,
            self.terms,
            self.layout.periodic_axes,
            self.rolled,
            self.valid,
        )
        climate.add_offset("lift", torch.from_numpy(lift) * climate.scale)

    def mean_state(self) -> Layout:
        """The layout, with the mean state for its template and NaN in the masked cells."""
        mean = to_numpy(self.climate.coefficients[0]).copy()
        if self.link is not None:
            channels = to_numpy(self.link.channels)
            mean[channels] = self.mean.reshape(mean.shape)[channels]
        mean = np.where(self.valid, mean.ravel(), np.nan)
        template = self.layout.unpack(mean.astype(self.layout.dtype))
        template.attrs.pop("xda_model", None)
        return Layout(template, self.layout.names)

    def _frames(self, index: np.ndarray) -> np.ndarray:
        past = self.values[self.past[index]]
        if self.guesses is None:
            return past
        return np.concatenate([past, self.guesses[index][:, None]], 1)

    def batch(self, index: np.ndarray) -> tuple[Tensor, Tensor]:
        """The context and the target of some samples."""
        past = torch.from_numpy(self._frames(index)).to(self.device)
        target = torch.from_numpy(self.targets[index]).to(self.device)
        terms = to_tensor(self.terms[index], self.device)
        forcing = None
        if self.record.drivers is not None:
            forcing = to_tensor(self.record.drivers.values[self.past[index, -1]], self.device)
        return self.climate.context(past, terms, forcing), target

    def shuffle(self, fields: list[Tensor], generator: torch.Generator) -> list[Tensor]:
        """The context and further states, moved by a random symmetry of the system."""
        if not self.rolled and not self.symmetries:
            return fields

        def choose(count: int) -> int:
            return int(torch.randint(count, (), generator=generator, device="cpu"))

        context, *states = fields
        sizes = [self.layout.shape[0]] * self.frames
        if self.drivers is not None:
            sizes.append(self.drivers.shape[0])
        states = [*context[:, : sum(sizes)].split(sizes, 1), *states]
        for symmetry in [s for s in self.symmetries if choose(2)]:
            states = [symmetry(state) for state in states]
        if self.rolled:
            shifts = [choose(context.shape[axis]) for axis in self.rolled]
            states = [state.roll(shifts, self.rolled) for state in states]
        context = torch.cat([*states[: len(sizes)], context[:, sum(sizes) :]], 1)
        return [context, *states[len(sizes) :]]
