"""Internal: a run whose members are spread over dask workers."""

from xda.cluster._workers import Workers
