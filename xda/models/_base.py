"""What every model offers to the filters."""

import math
import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda._checks import counted, positive
from xda.bridge._layout import Layout
from xda.cf._calendar import duration
from xda.cf._units import units_of
from xda.diffusion._noise import Noise
from xda.diffusion._samplers import Sampler, as_sampler
from xda.diffusion._transition import Denoiser, Transition


@dataclass(frozen=True)
class Instant:
    """The end of a step: its time, the time before, and the former as a number in `calendar`."""

    time: Any
    before: Any
    number: float
    calendar: str


class Model:
    """A model of one time step. Make one with `xda.fit`, `xda.load_model` or `xda.models`.

    Attributes:
        frames: how many past states a step needs.
    """

    frames = 1
    _name: str | None = None  # of a bundled model
    _sampler: str | Sampler | None = None  # set by models that have a denoiser
    _guidance = "mmps"
    _shrinkage = 0.0  # of the covariance of MMPS toward the fitted one
    _iterations: int | None = None  # of the solver of MMPS
    _masked = False  # whether the model knows nothing of the cells that its template masks
    _cost = 8.0  # working memory of a step, in states for each member

    def __init__(self, layout: Layout, dt: Any) -> None:
        self._layout = layout
        self._dt, self._dated = duration(dt, "dt")
        positive("dt", self._dt)

    @property
    def template(self) -> xr.Dataset:
        """One state with the model's variables, labels and units."""
        template = self._layout.template.copy(deep=True)
        return template.assign_attrs(xda_model=self._name) if self._name else template

    @property
    def dt(self) -> np.timedelta64 | float:
        """The length of a step."""
        return np.timedelta64(round(self._dt * 1e6), "us") if self._dated else self._dt

    def save(self, path: str | os.PathLike[str], *, half: bool = False) -> None:
        """Write the model for `xda.load_model`: one safetensors file with versioned JSON inside.

        `half` rounds the networks' weights to 16 bits and the covariance's directions to 8, which
        about halves the file.
        """
        raise TypeError(
            f"a {type(self).__name__} is defined by code, which a model file never holds: only "
            "models from xda.fit can be saved"
        )

    def __repr__(self) -> str:
        state = self._layout.template[self._layout.names]
        sizes = ", ".join(f"{dim}: {size}" for dim, size in state.sizes.items())
        step = f"{self._dt / 3600:g} h" if self._dated else f"{self._dt:g}"
        names = [f"{k} [{units}]" if (units := units_of(v)) else str(k) for k, v in state.items()]
        lines = [f"variables: {', '.join(names)}", f"sizes: {sizes or 'scalar'}"]
        lines.append(f"step: {step}, from {counted(self.frames, 'past frame')}")
        return "\n  ".join([f"<xda {self._describe()}>", *lines, *self._details()])

    def _describe(self) -> str:
        return type(self).__name__

    def _details(self) -> list[str]:
        """Further lines of the repr."""
        return []

    def _natural(self) -> np.ndarray:
        """The standard deviation of the model's climate, which broadcasts against a state."""
        return np.zeros(())

    def _strange(self, state: Tensor) -> list[str]:
        """Variables of one state (channel, *grid) that lie far beyond what the model knows."""
        return []

    def _complete(self, ds: xr.Dataset, member: str) -> xr.Dataset:
        """The ensemble, with any variable that the model predicts but does not read."""
        return ds

    def _for(self, state: Layout) -> Self:
        """This model, made to suit `state`. The original is left as it is."""
        return self

    def _on(self, device: torch.device) -> Self:
        """This model on `device`. The original is left as it is."""
        return self

    def _transition(self, past: Tensor, instant: Instant, noise: Noise) -> Transition:
        """The law of the next state, from `past` of shape (member, frames, channel, *grid)."""
        raise NotImplementedError

    def _step(self, past: Tensor, instant: Instant, noise: Noise) -> Tensor:
        """A draw of the next state, of shape (member, channel, *grid)."""
        transition = self._transition(past, instant, noise)
        return transition.state(self._draw(Denoiser(transition), noise))

    def _draw(self, denoiser: Denoiser, noise: Noise) -> Tensor:
        """A draw of z with the model's own sampler."""
        if denoiser.transition.gaussian:
            return denoiser.draw(denoiser.zero, math.inf, noise)
        assert self._sampler is not None
        return as_sampler(self._sampler)._sample(denoiser, None, noise)
