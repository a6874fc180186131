"""Maps and charts. Each returns its matplotlib axes."""

from xda.plot._charts import coverage, ess, predictive_check, rank_histogram, scores
from xda.plot._map import map

__all__ = ["coverage", "ess", "map", "predictive_check", "rank_histogram", "scores"]
