"""Internal: models that xda fits to a history: their networks, their fitting and their files."""

from xda.emulators._load import choose_model, load_model
from xda.emulators.fitting._anamorphosis_fit import found_bounds
from xda.emulators.fitting._climate import anomalies_of
from xda.emulators.fitting._fit import fit
from xda.emulators.priors._fit import fit_prior
from xda.emulators.priors._sampled import SampledPrior
