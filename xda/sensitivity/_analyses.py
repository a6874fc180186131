"""Each analysis of a finished run, as its reports saw it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy import sparse

from xda import cf
from xda.bridge import LabelledEnsemble, to_numpy, to_tensor
from xda.filters import Localisation, plan_of
from xda.matching import NetworkBuilder, ObsTable, TimeSteps, observations_of
from xda.models import StepTime
from xda.observations import Fate
from xda.operators import ObservingNetwork
from xda.screening import Correlations
from xda.sensitivity._places import anomalies
from xda.sensitivity._taper import run_taper
from xda.store import whole_record

_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class Analysis:
    """The reports that one analysis used.

    Attributes:
        index: of its time in the result, or −1 if the result does not hold it.
        rows: of the reports in the table of departures.
        anomalies: Yᵃ / √(N − 1), of shape (member, report).
        own_taper: the localisation between each report and the values that it is formed from.
        innovations: d, each report less its background.
        errors: their standard deviations, as the filter took them.
        decorrelation: C^(-1/2), if the errors have the correlations C.
        background: gives Yᵇ / √(N − 1), from members of the forecast for this time.
    """

    index: int
    rows: np.ndarray
    locations: cf.Locations
    anomalies: np.ndarray
    own_taper: np.ndarray
    innovations: np.ndarray
    errors: np.ndarray
    decorrelation: sparse.csr_array | None
    background: Callable[[xr.Dataset], np.ndarray]

    @cached_property
    def whitening(self) -> sparse.csr_array:
        """W, with Wᵀ W = R⁻¹."""
        scale = sparse.diags_array(1 / self.errors)
        return sparse.csr_array(scale if self.decorrelation is None else self.decorrelation @ scale)

    def precision_times(self, values: np.ndarray) -> np.ndarray:
        """R⁻¹ times values (..., report)."""
        return (self.whitening.T @ (self.whitening @ values.T)).T


class Analyses:
    """Those of a result of `assimilate`, from its members and its record of the reports.

    Attributes:
        used: for each row of the table of departures, whether the run assimilated it.
        plan: the run's, if the result has it.
    """

    def __init__(self, ds: xr.Dataset, obs: object) -> None:
        if cf.RECORD_ATTRIBUTE not in ds.attrs:
            raise ValueError("only a whole result of xda.assimilate knows what its reports did")
        self.ensemble = LabelledEnsemble(ds)
        if self.ensemble.count < 2:
            raise ValueError("what a report did follows from the members: it needs at least 2")
        self.table = ObsTable(observations_of(obs, ds), self.ensemble.described(), _CPU)
        self._record = _record_of(ds, self.table)
        self.used = self._record["fate"].isin([Fate.USED, Fate.AVERAGED]).to_numpy()
        errors = self._record["error"].to_numpy(float)
        if not self.used.any():
            raise ValueError("this run assimilated none of these reports: give its own")
        if np.isnan(errors[self.used]).all():
            raise ValueError(
                "an earlier release made this result, and did not record its reports' errors: "
                "assimilate again"
            )
        if cf.ERRORS_ATTRIBUTE in ds.attrs:  # the run was given other errors than the reports' own
            self.table.error[self.used] = errors[self.used]
            self.table.fate[self.used & (self.table.fate == Fate.BAD_ERROR)] = Fate.USED
        self.table.match(_steps_of(ds, self.ensemble))
        self._networks = NetworkBuilder(self.table, one_time=True)
        self._ds = ds
        self.plan = plan_of(ds)
        self._columns = Localisation(self.ensemble.layout, self.table.space).columns

    def __iter__(self) -> Iterator[Analysis]:
        """In the order of their times."""
        record = self._record[self.used & self._record["error"].notna()]
        times = np.nan_to_num(self.ensemble.numeric_times)
        for time, entries in record.groupby(record["time"].fillna(0)):
            index = int(cf.match_times(times, np.array([time]), self.ensemble.calendar)[0])
            if index < 0:  # such as the start of the run, for which the record has the spread
                entries = entries[entries["analysis_spread"].notna()]
            if len(entries):
                nearest = int(np.abs(times - time).argmin())
                yield self._analysis(index, nearest, entries)

    def _analysis(self, index: int, nearest: int, entries: pd.DataFrame) -> Analysis:
        rows = entries.index.to_numpy()
        network = self._networks.network(rows, self._time(nearest))
        # A report may also see earlier states, whose analysis the result lacks. Its anomalies then
        # have the pattern of the last state's, and the size that the run recorded.
        spanning = entries["analysis_spread"].notna().to_numpy() & ~self.table.winds.paired[rows]

        def seen(members: xr.Dataset, spread: pd.Series) -> np.ndarray:
            values = anomalies(self._values(network, members))
            size = np.linalg.norm(values, axis=0)
            scaled = spanning & (size > 0)
            values[:, scaled] *= spread.to_numpy(float)[scaled] / size[scaled]
            return values

        return Analysis(
            index,
            rows,
            network.locations,
            seen(at_index(self.ensemble.ds, nearest), entries["analysis_spread"]),
            own_taper=self._own_taper(network, nearest),
            innovations=entries["innovation"].to_numpy(float),
            errors=entries["error"].to_numpy(float),
            decorrelation=Correlations(self.table, rows, network, None, None).inverse_root(),
            background=lambda members: seen(members, entries["spread"]),
        )

    def _own_taper(self, network: ObservingNetwork, index: int) -> np.ndarray:
        """Its mean over the grid points that each report sees, which may lie far from it."""
        taper = run_taper(at_index(self._ds, index), self.plan, self.table.space)
        # A filter that steers the model localises only its look at the step before.
        if taper is None or (self.plan and self.plan.parts and self.plan.parts.steers):
            return np.ones(len(network.error))
        columns = self._columns
        entries = abs(network.frames[0].matrix[:, : self.ensemble.layout.size]).tocoo()
        channel, point = np.divmod(entries.col, columns.shape[1])
        heights = np.broadcast_to(columns.heights, columns.shape)[channel, point]
        rho = taper.of_pairs(
            network.locations.take(entries.row), cf.Locations(columns.points[point], heights)
        )
        weights = np.bincount(entries.row, entries.data, len(network.error))
        tapered = np.bincount(entries.row, entries.data * rho, len(network.error))
        return np.where(weights > 0, tapered / np.where(weights > 0, weights, 1), 1)

    def _time(self, index: int) -> StepTime:
        ensemble = self.ensemble
        label = None if ensemble.time is None else ensemble.time.values[index]
        return StepTime(label, label, ensemble.numeric_times[index], ensemble.calendar or cf.PLAIN)

    def _values(self, network: ObservingNetwork, members: xr.Dataset) -> np.ndarray:
        """What the members of one time give for the reports: (member, report)."""
        x = to_tensor(self.ensemble.layout.pack(members, [self.ensemble.member], float), _CPU)
        values = to_numpy(network.part(0, x, None)).astype(float)
        circular = network.turns > 0
        turns = network.turns[circular]
        centre = cf.circular_mean(values[:, circular], 0, turns)
        values[:, circular] = cf.wrapped(values[:, circular] - centre, turns)
        return values


def at_index(ds: xr.Dataset, index: int) -> xr.Dataset:
    """One of the times of `ds`, which may have no more than that."""
    dim = cf.time_dim(ds)
    return ds if dim is None else ds.isel({dim: index})


def _record_of(ds: xr.Dataset, table: ObsTable) -> pd.DataFrame:
    """The run's entry for each row of the table, or NaN. Of copies, the last has it."""
    keys = pd.Series(table.keys)
    record = pd.DataFrame(whole_record(ds)).drop_duplicates("key")
    entries = record.set_index("key").reindex(keys).reset_index(drop=True)
    return entries.mask(keys.duplicated(keep="last"), axis=0)


def _steps_of(ds: xr.Dataset, ensemble: LabelledEnsemble) -> TimeSteps:
    """The times as the run had them: with a model, it began one step before the first."""
    times = ensemble.numeric_times
    if "xda_step" not in ds.attrs:
        return TimeSteps(times, ensemble.spacing)
    step = float(ds.attrs["xda_step"])
    in_order = bool((np.diff(times) > 0).all())
    return TimeSteps(times, step, times[0] - step if in_order else None)
