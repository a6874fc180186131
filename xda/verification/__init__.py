"""Internal: scores, and departures from observations. `ds.xda` is their front."""

from xda.verification import _events as events
from xda.verification import _scores as scores
from xda.verification._compare import compare
from xda.verification._departures import departure_table, desroziers, sifted
from xda.verification._pairs import (
    BALANCED_ATTRIBUTE,
    BY_LEAD,
    Dims,
    Pair,
    balanced_group,
    pairs,
    per_variable,
)
