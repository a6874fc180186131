"""Observations: holding, reading and screening them."""

from xda.observations._observations import Observations
from xda.observations._quality import QualityControl
from xda.observations._read import read_observations

__all__ = ["Observations", "QualityControl", "read_observations"]
