"""Internal: Dataset to tensor and back."""

from xda.bridge._device import SparseMap, choose_device, is_reduced, to_numpy, to_tensor
from xda.bridge._duck import Duck, NotDifferentiableError
from xda.bridge._ensemble import LabelledEnsemble, StateDescription, plain_ensemble
from xda.bridge._layout import Layout
from xda.bridge._settings import bounds_of, per_value, within_bounds
from xda.bridge._translation import Translation, model_places
