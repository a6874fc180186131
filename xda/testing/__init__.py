"""Checks of a filter, a model or an operator from outside the package, for its own tests."""

from xda.testing._filter import check_filter
from xda.testing._model import check_model
from xda.testing._operator import check_operator

__all__ = ["check_filter", "check_model", "check_operator"]
