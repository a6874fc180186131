"""Filters, for `xda.assimilate(..., method=)`."""

from xda.filters._base import Filter
from xda.filters._bpf import BPF
from xda.filters._enff import EnFF
from xda.filters._enkf import EnKF
from xda.filters._ensf import EnSF
from xda.filters._faapf import FAAPF
from xda.filters._flowdas import FlowDAS
from xda.filters._letkf import LETKF

__all__ = ["BPF", "FAAPF", "LETKF", "EnFF", "EnKF", "EnSF", "Filter", "FlowDAS"]
