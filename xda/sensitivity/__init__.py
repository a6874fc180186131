"""Internal: what each report did to an analysis and to a forecast, and what another would do."""

from xda.sensitivity._impact import impact
from xda.sensitivity._influence import influence_table
from xda.sensitivity._siting import siting
