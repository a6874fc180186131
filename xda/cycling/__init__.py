"""Internal: the one time loop."""

from xda.cycling._config import Chunk, Restart, RunConfig, StepResult
from xda.cycling._cycle import Cycle, member_checksums
from xda.cycling._log import RunLog
from xda.cycling._loop import Executor, Initial, MemoryOutput, WorkerLostError, run_cycles
