"""Filters by name, and the default."""

from xda._checks import one_of
from xda.filters._base import Filter
from xda.filters._bpf import BPF
from xda.filters._enff import EnFF
from xda.filters._enkf import EnKF
from xda.filters._ensf import EnSF
from xda.filters._faapf import FAAPF
from xda.filters._flowdas import FlowDAS
from xda.filters._letkf import LETKF
from xda.models._base import Model

FILTERS: dict[str, type[Filter]] = {
    kind.__name__.lower(): kind for kind in (FAAPF, BPF, EnKF, LETKF, EnSF, EnFF, FlowDAS)
}


def named_filter(method: str | Filter | None, model: Model | None) -> Filter:
    """The filter that `method` means."""
    if isinstance(method, Filter):
        return method
    if method is None:
        method = "faapf" if model is not None and model._sampler else "letkf"
    name = method.lower().replace("-", "") if isinstance(method, str) else method
    one_of("method", name, FILTERS)
    return FILTERS[name]()
