"""Errors that are not Gaussian. Each goes wherever `error=` takes a number."""

from xda.errors._laws import Censored, Exceeds, Relative, StudentT
from xda.errors._shape import GAUSSIAN, SHAPE_ATTRIBUTE, Shape
from xda.errors._text import outside_brackets, shape_of, taken_apart

__all__ = ["Censored", "Exceeds", "Relative", "StudentT"]
