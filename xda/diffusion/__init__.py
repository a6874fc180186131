"""Internal: samplers, guidance, solvers and networks. Nothing here imports xarray."""

from xda.diffusion._batched import batches, dot, evenly, ratio
from xda.diffusion._covariance import Covariance, LayeredCovariance, new_covariance
from xda.diffusion._covariance_fit import fit_covariance
from xda.diffusion._guidance import DPS, FEW_OBSERVATIONS, MMPS, CovarianceGuidance, Solve
from xda.diffusion._levels import suited_sampler, suited_to_draws
from xda.diffusion._measurement import (
    DENSE_LIMIT,
    Innovations,
    Linearised,
    Measurement,
    SharedFactors,
)
from xda.diffusion._noise import BALANCED_GROUP, Noise, SphericalNoise, spherical_noise
from xda.diffusion._samplers import (
    DDIM,
    DPM2M,
    DPM2S,
    SAMPLERS,
    AdamsBashforth,
    Interpolant,
    Moment,
    Sampler,
    as_sampler,
    sample,
)
from xda.diffusion._solvers import SOLVERS
from xda.diffusion._tables import LEVELS
from xda.diffusion._transition import Denoise, Denoiser, Transition, WhiteNoise, centred
from xda.diffusion.emulators._accumulation import accumulation
from xda.diffusion.emulators._edm import DiffusionEmulator
from xda.diffusion.emulators._emulator import Emulator
from xda.diffusion.emulators._interpolant import InterpolantEmulator
from xda.diffusion.emulators._linear import LinearEmulator
from xda.diffusion.emulators._networks import Architecture, has_bfloat16, precision
from xda.diffusion.emulators._training import Training
