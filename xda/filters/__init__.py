"""Filters, for `xda.assimilate(..., method=)`, and what it takes to write another."""

from xda.filters._base import AnalysisFilter, Filter, Forecast, Particles, Step, Workspace
from xda.filters._bpf import BPF
from xda.filters._choice import named_filter
from xda.filters._communicator import Communicator, shares
from xda.filters._resampling import effective_size, normalised, resample
from xda.filters.guided._faapf import FAAPF
from xda.filters.guided._flowdas import FlowDAS
from xda.filters.kalman._enkf import EnKF
from xda.filters.kalman._letkf import LETKF
from xda.filters.transport._enff import EnFF
from xda.filters.transport._ensf import EnSF
from xda.operators import ObsSpace

__all__ = [
    "BPF",
    "FAAPF",
    "LETKF",
    "AnalysisFilter",
    "Communicator",
    "EnFF",
    "EnKF",
    "EnSF",
    "Filter",
    "FlowDAS",
    "Forecast",
    "ObsSpace",
    "Particles",
    "Step",
    "resample",
]
