"""Samplers with settings of their own, for `FAAPF(sampler=)`, and the base of another."""

from xda.diffusion import DDIM, DPM2M, DPM2S, AdamsBashforth, Denoiser, Interpolant, Moment, Sampler

__all__ = [
    "DDIM",
    "DPM2M",
    "DPM2S",
    "AdamsBashforth",
    "Denoiser",
    "Interpolant",
    "Moment",
    "Sampler",
]
