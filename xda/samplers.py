"""Samplers with settings of their own, for `FAAPF(sampler=)`."""

from xda.diffusion._samplers import DDIM, DPM2M, DPM2S, AdamsBashforth, Interpolant, Moment, Sampler

__all__ = ["DDIM", "DPM2M", "DPM2S", "AdamsBashforth", "Interpolant", "Moment", "Sampler"]
