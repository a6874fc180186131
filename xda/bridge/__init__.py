"""Internal: Dataset to tensor and back."""

from xda.bridge._device import (
    BFLOAT16_ROUNDING,
    SparseMap,
    choose_device,
    few_members,
    free_memory,
    has_bfloat16,
    is_out_of_memory,
    is_reduced,
    precision,
    product_rounding,
    shared_device,
    to_numpy,
    to_tensor,
)
from xda.bridge._duck import Duck, NotDifferentiableError
from xda.bridge._ensemble import LabelledEnsemble, StateDescription, plain_ensemble, without_members
from xda.bridge._layout import Layout
from xda.bridge._settings import bounds_of, per_value, state_bounds, within_bounds
from xda.bridge._translation import Translation, model_places
