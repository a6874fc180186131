"""Observation operators: Dataset transforms that filters can also differentiate."""

from xda.operators._base import Operator, Transform, check_output_units
from xda.operators._compile import CompiledOperator, compile_operator
from xda.operators._derived import OnGrid, SamplingOperator
from xda.operators._gridded import Coarsen, Reorder, Subsample
from xda.operators._meaning import Request, sensor_height
from xda.operators._obs_space import ExactLikelihood, FrameOperator, ObservingNetwork, ObsSpace
from xda.operators._paths import Paths
from xda.operators._recipes import Resolver
from xda.operators._sampling import Recipe
from xda.operators._satellite import Orbit, SatelliteBands
from xda.operators._stations import NUMBERED, Stations, check_level_kind
from xda.operators._stencil import Averaging, Stencil

__all__ = [
    "Averaging",
    "Coarsen",
    "Operator",
    "Orbit",
    "Paths",
    "SatelliteBands",
    "Stations",
    "Stencil",
    "Subsample",
    "Transform",
]
