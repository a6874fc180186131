"""Filters by name, and the default."""

from xda.filters._base import Filter
from xda.filters._bpf import BPF
from xda.filters.guided._faapf import FAAPF
from xda.filters.guided._flowdas import FlowDAS
from xda.filters.kalman._enkf import EnKF
from xda.filters.kalman._letkf import LETKF
from xda.filters.transport._enff import EnFF
from xda.filters.transport._ensf import EnSF
from xda.models import Model
from xda.support import one_of

_KINDS: list[type[Filter]] = [FAAPF, BPF, EnKF, LETKF, EnSF, EnFF, FlowDAS]
FILTERS = {kind.__name__.lower(): kind for kind in _KINDS}


def named_filter(method: str | Filter | None, model: Model | None) -> Filter:
    """The filter that `method` means."""
    if isinstance(method, Filter):
        return method
    if isinstance(method, type):
        raise TypeError(f"method must be an instance, as in {method.__name__}(), not its class")
    if method is None:
        method = "faapf" if model is not None and model.sampler else "letkf"
    name = method.lower().replace("-", "") if isinstance(method, str) else method
    one_of("method", name, FILTERS)
    return FILTERS[name]()
