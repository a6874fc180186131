"""Observation operators: Dataset transforms that filters can also differentiate."""

from xda.operators._base import Operator
from xda.operators._gridded import Coarsen, Subsample
from xda.operators._orbit import Orbit
from xda.operators._satellite import SatelliteBands
from xda.operators._stations import Stations
from xda.operators._transform import Transform

__all__ = ["Coarsen", "Operator", "Orbit", "SatelliteBands", "Stations", "Subsample", "Transform"]
