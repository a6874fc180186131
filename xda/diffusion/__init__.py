"""Internal: the mathematics of sampling and guidance. Nothing here imports xarray."""

from xda.diffusion._batched import batches, dot, evenly, per_member, ratio
from xda.diffusion._conventions import Convention, DeclarationError
from xda.diffusion._covariance import (
    Covariance,
    LayeredCovariance,
    new_covariance,
    posterior_variance,
)
from xda.diffusion._covariance_fit import (
    fit_covariance,
    fit_layers,
    fit_response,
    fit_span,
    leading_directions,
    suits_layers,
)
from xda.diffusion._guidance import DPS, FEW_OBSERVATIONS, MMPS, CovarianceGuidance, Solve
from xda.diffusion._isotropic import IsotropicCovariance
from xda.diffusion._levels import suited_sampler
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
    interpolant_time,
    sample,
)
from xda.diffusion._schedules import stated_prediction
from xda.diffusion._solvers import SOLVERS
from xda.diffusion._tables import LEVELS, VALUES, at_level, look_up
from xda.diffusion._transition import Denoise, Denoiser, Probe, Transition, WhiteNoise, centred
from xda.diffusion.likelihoods._likelihood import Likelihood
from xda.diffusion.likelihoods._matched import MatchedMeasurement, Reports, Tangent, straight
from xda.diffusion.likelihoods._propagation import Neighbours, Substitutes, propagate
from xda.diffusion.likelihoods._tilted import Curve, Pieces
