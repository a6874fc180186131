"""Observations: holding and reading them, and the settings of their quality control."""

from xda.observations._observations import Observations
from xda.observations._quality import ASSIMILATED, DISBELIEVED, REJECTIONS, Fate, QualityControl
from xda.observations._regressions import Regressions, hour_bits, slot_of
from xda.observations.readers._read import as_observations, read_observations
from xda.observations.readers._reader import Reader
from xda.observations.writers._write import table_format, write_observations, write_table

__all__ = ["Observations", "QualityControl", "Reader", "read_observations", "write_observations"]
