"""Internal: one table of all reports, matched to a run's steps and to their operators."""

from xda.matching._feedback import (
    check_assimilable,
    check_usable,
    record_rows,
    summarise,
)
from xda.matching._identity import hashed, report_names
from xda.matching._networks import NetworkBuilder, expected_values
from xda.matching._record import RECORD, decode_record, encode_record
from xda.matching._table import ObsTable
from xda.matching._timing import TimeSteps
from xda.matching.sets._implied import observations_of
from xda.matching.sets._set import ObsSet, ObsVariable
