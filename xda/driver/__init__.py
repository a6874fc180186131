"""Internal: from the arguments of `assimilate` and `forecast` to a labelled result."""

from xda.driver._hindcast import hindcast
from xda.driver._parameters import PARAMETERS_ATTRIBUTE, parameters_of, with_members
from xda.driver._reconstruct import reconstruct
from xda.driver._run import assimilate, forecast, plan
from xda.driver.members._ensemble import ensemble
