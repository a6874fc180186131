"""The reports that an ensemble has had already, so that none counts twice."""

import math

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.cycling import RunConfig, member_checksums
from xda.driver._initial import InitialEnsemble
from xda.filters import Plan
from xda.matching import decode_record
from xda.store import whole_record

_ROUNDING = 1e-7  # of a checksum, as a result in single precision alters it


def assimilated_record(
    ds: xr.Dataset, initial: InitialEnsemble, config: RunConfig, plan: Plan | None
) -> np.ndarray | None:
    """The part of its record that these members have had; None if they had some, and lost it.

    A result that was cut to an earlier time still has the record of the later ones.
    """
    times = initial.numeric_times
    record = decode_record(ds.attrs.get(cf.RECORD_ATTRIBUTE))
    if config.model is None or times.max() not in record["time"]:
        record = whole_record(ds)
    if _has_lost(ds, record):
        return None
    if np.isnan(times).all():  # no time tells whether a model has run since the analysis
        return record if record.size and _is_unchanged(initial, config, plan) else record[:0]
    if config.model is not None:
        return record[record["time"] <= times.max()]
    # A report within the window of an analysis may lie within that of the next one too.
    return record[(record["time"] <= times.max()) & (record["time"] >= times.min() - cf.DAY)]


def _has_lost(ds: xr.Dataset, record: np.ndarray) -> bool:
    """Attributes do not follow a single variable, or the later runs of a concatenation."""
    time = cf.find_time(ds)
    if "n_obs" not in ds.coords or time is None:
        return "xda_method" in ds.attrs and cf.RECORD_ATTRIBUTE not in ds.attrs
    times = cf.to_number(time.values)
    counts = np.broadcast_to(ds["n_obs"].values.ravel(), times.shape)
    return bool(counts[times.argmax()] > 0 and times.max() not in record["time"])


def _is_unchanged(initial: InitialEnsemble, config: RunConfig, plan: Plan | None) -> bool:
    if plan is None or plan.learnt.checksum is None:
        return False
    states = (initial.read(run).history[:, -1] for run in config.chunks(slice(0, config.members)))
    checksum = sum(float(member_checksums(torch.from_numpy(state)).sum()) for state in states)
    return math.isclose(checksum, plan.learnt.checksum, rel_tol=_ROUNDING)
