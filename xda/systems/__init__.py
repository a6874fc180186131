"""Simulators, for twin experiments and for training emulators. Each is a model."""

from xda.systems._atmosphere import Atmosphere
from xda.systems._base import System
from xda.systems._lorenz import Lorenz63, Lorenz96
from xda.systems._navier_stokes import NavierStokes

__all__ = ["Atmosphere", "Lorenz63", "Lorenz96", "NavierStokes", "System"]
