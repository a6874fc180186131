"""Filters, for `xda.assimilate(..., method=)`, and what it takes to write another."""

from xda.filters._base import AnalysisFilter, Filter
from xda.filters._bpf import BPF
from xda.filters._choice import named_filter
from xda.filters._communicator import Communicator, shares
from xda.filters._constraints import CATEGORIES
from xda.filters._parameters import ParameterSpread
from xda.filters._particles import Forecast, Particles
from xda.filters._resampling import effective_size, normalised, resample
from xda.filters._step import Step, Window
from xda.filters._workspace import Workspace
from xda.filters.guided._adapted import AdaptedFilter
from xda.filters.guided._ancestors import Ancestors
from xda.filters.guided._correction import SharedError
from xda.filters.guided._faapf import FAAPF
from xda.filters.guided._flowdas import FlowDAS, Reconstruction
from xda.filters.guided._look_ahead import KalmanLookAhead, LookAhead
from xda.filters.guided._proposal import Proposal
from xda.filters.guided._weighted import WeightedLookAhead
from xda.filters.kalman._enkf import EnKF
from xda.filters.kalman._letkf import LETKF
from xda.filters.kalman._localisation import Localisation
from xda.filters.kalman._patches import gaspari_cohn
from xda.filters.learning._departures import MAD_TO_SIGMA, Departures, Lesson, stable
from xda.filters.learning._groups import embedded
from xda.filters.learning._learner import Learner, Settings
from xda.filters.learning._learnt import MODEL, Learnt
from xda.filters.learning._observed import departures_of
from xda.filters.planning._measure import Measured, measure
from xda.filters.planning._plan import Plan, load_plan, plan_of
from xda.filters.planning._situation import Choice, Situation
from xda.filters.transport._enff import EnFF
from xda.filters.transport._ensf import EnSF
from xda.operators import ObsSpace

__all__ = [
    "BPF",
    "FAAPF",
    "LETKF",
    "AdaptedFilter",
    "AnalysisFilter",
    "Ancestors",
    "Choice",
    "Communicator",
    "EnFF",
    "EnKF",
    "EnSF",
    "Filter",
    "FlowDAS",
    "Forecast",
    "KalmanLookAhead",
    "Learner",
    "Learnt",
    "LookAhead",
    "Measured",
    "ObsSpace",
    "Particles",
    "Proposal",
    "Reconstruction",
    "Settings",
    "SharedError",
    "Situation",
    "Step",
    "WeightedLookAhead",
    "resample",
]
