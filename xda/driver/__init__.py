"""Internal: from the arguments of `assimilate` and `forecast` to a labelled result."""

from xda.driver._repeat import ensemble
from xda.driver._run import assimilate, forecast
