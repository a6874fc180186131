"""Maps and charts. Each but `animate` returns its matplotlib axes, or a list of them."""

from xda.plot._animation import CODECS, animate
from xda.plot._charts import coverage, ess, lead, predictive_check, rank_histogram, scores
from xda.plot._health import health
from xda.plot._impact import impact_map, ranked, ranking, siting
from xda.plot._map import map
from xda.plot._monitor import departures
from xda.plot._projection import coastlines
from xda.plot._scorecard import scorecard

__all__ = [
    "animate",
    "coverage",
    "departures",
    "ess",
    "health",
    "impact_map",
    "lead",
    "map",
    "predictive_check",
    "rank_histogram",
    "ranking",
    "scorecard",
    "scores",
    "siting",
]
