"""Internal: quality control, which decides at each step which reports to believe."""

from xda.screening._biases import Bias, check_biases
from xda.screening._correlations import Correlations
from xda.screening._limits import check_bounds, check_heights
from xda.screening._outliers import MIN_REPORTS
from xda.screening._screening import Screening
