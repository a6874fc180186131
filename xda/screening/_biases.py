"""The biases of stations and instruments, learnt as the run goes (Dee and da Silva, 1998).

A bias b with the variance v is taken off its reports, and v is added to their errors. With G the
reports' share in each bias, and d their departures of covariance S, an analysis then adds
Gᵀ S⁻¹ G to 1 / v, and moves b by the new v times Gᵀ S⁻¹ d.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xda import cf
from xda.filters import Learner, Step, stable
from xda.matching import ObsTable, ObsVariable
from xda.operators import ObservingNetwork
from xda.screening._thinning import Selection
from xda.support import listing, positive, within

_LEAST_REST = 1e-6  # of a departure's variance, that is not its bias's


@dataclass(frozen=True)
class Bias:
    """What is known beforehand of the biases in the reports of one variable.

    Args:
        spread: their standard deviation: a number in the reports' units, or a string with units.
        drift: the standard deviation of a bias's change from one of its reports to the next.
        by: the label that reports with one bias share, such as "station" or "channel". With None,
            all share one.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=10)
        >>> biases = {"state": xda.Bias(0.5, by="component")}
        >>> posterior = xda.assimilate(ds, obs, biases=biases, seed=0)
        >>> posterior.xda.biases["label"].tolist()
        ['x', 'z']
    """

    spread: Any
    drift: Any = 0
    by: str | None = "station"

    def __post_init__(self) -> None:
        positive("spread", cf.split(self.spread, "the spread of a bias")[0])
        within("drift", cf.split(self.drift, "the drift of a bias")[0], 0)


class Biases:
    """Those of a table's rows. Their values are in `Learnt.biases`, in the state's units."""

    def __init__(self, table: ObsTable, wanted: Mapping[str, Bias]) -> None:
        self._group = np.full(len(table.value), -1)  # each row's index among the biases
        self._priors: dict[tuple[str, str], tuple[float, float]] = {}  # variances: first, and drift
        for variable in table.variables:
            bias = wanted.get(variable.name) or wanted.get(variable.target)
            if bias is None or variable.layout is None:
                continue
            if variable.turn or table.winds.paired[table.rows_of(variable)].any():
                raise ValueError(f"no bias can be learnt for {variable.name!r}: give components")
            codes, labels = pd.factorize(_labels(variable, bias.by))
            variances = _variance(variable, bias.spread), _variance(variable, bias.drift)
            names = [(variable.target, label) for label in labels]
            self._priors |= dict.fromkeys(names, variances)
            number = {name: k for k, name in enumerate(self._priors)}
            self._group[table.rows_of(variable)] = np.array([number[n] for n in names], int)[codes]
        self._names = list(self._priors)

    def of(self, rows: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """The bias of each row and its variance; 0 for a row that has none."""
        groups, index = np.unique(self._group[rows], return_inverse=True)
        known = np.array([self._known(group, step) for group in groups]).reshape(-1, 2)
        return known[index, 0], known[index, 1]

    def update(
        self, rows: np.ndarray, selection: Selection, network: ObservingNetwork, step: Step
    ) -> None:
        """Learn from the step's departures, which are those of a `selection` of its `rows`."""
        groups, index = np.unique(self._group[rows[selection.kept]], return_inverse=True)
        shares = sparse.csr_array((np.ones(len(index)), (np.arange(len(index)), index)))
        if selection.means is not None:
            shares = selection.means @ shares
        shares = sparse.diags_array(1 / network.error) @ shares
        if network.decorrelation is not None:
            shares = network.decorrelation @ shares
        weighted = _precision(step) @ shares
        gradient = weighted.T @ step.departures.values
        information = weighted.multiply(shares).sum(0)

        counts = np.bincount(index)
        biases = {name: dict(values) for name, values in step.learnt.biases.items()}
        for k in np.flatnonzero(groups >= 0):
            name, label = self._names[groups[k]]
            bias, variance = self._known(groups[k], step)
            # S has the bias's own variance in it, which must not count against its evidence.
            rest = max(1 - variance * information[k] / counts[k], _LEAST_REST)
            variance = 1 / (1 / variance + information[k] / rest)
            drift = self._priors[name, label][1]
            updated = [float(bias + variance * gradient[k] / rest), float(variance + drift)]
            biases.setdefault(name, {})[label] = updated
        step.learnt = replace(step.learnt, biases=biases)

    def _known(self, group: int, step: Step) -> list[float]:
        if group < 0:
            return [0.0, 0.0]
        name, label = self._names[group]
        return step.learnt.biases.get(name, {}).get(label, [0.0, self._priors[name, label][0]])


def check_biases(wanted: object) -> dict[str, Bias]:
    """The argument `biases`."""
    wanted = {} if wanted is None else wanted
    if not isinstance(wanted, Mapping) or not all(isinstance(b, Bias) for b in wanted.values()):
        raise TypeError(f"biases must map observed variables to xda.Bias(...), not {wanted!r}")
    return dict(wanted)


def _precision(step: Step) -> sparse.csr_array:
    """S⁻¹, within the groups of neighbours."""
    groups = step.departures.neighbours.groups
    pairs = groups.used[:, :, None] & groups.used[:, None]
    covariance = np.where(pairs, Learner().covariance(step), np.eye(pairs.shape[1]))
    inverse = np.linalg.inv(stable(covariance))
    rows, columns = np.broadcast_arrays(groups.index[:, :, None], groups.index[:, None])
    count = len(step.departures.values)
    return sparse.csr_array((inverse[pairs], (rows[pairs], columns[pairs])), (count, count))


def _labels(variable: ObsVariable, by: str | None) -> np.ndarray:
    """For each of a variable's rows, the text that names its bias."""
    reports = variable.set.obs.table_of(variable.name)
    if by is None:
        return np.full(len(reports), "all", object)
    if by == "station" and by not in reports and variable.set.sites is not None:
        sites = variable.set.sites
        places = sites.table[[axis for axis in ("x", "y") if axis in sites.table]]
        titles = np.array([", ".join(f"{x:g}" for x in place) for place in places.to_numpy()])
        array = variable.set.obs.values[variable.name]
        return titles[cf.pick(sites.codes, array, variable.set.obs.reported(variable.name))]
    if by not in reports:
        labels = [name for name in reports if name not in ("variable", "value", "error", "units")]
        raise ValueError(
            f"the reports of {variable.name!r} have no label {by!r}, only {listing(labels)}: pass "
            "one of these, or None, as the Bias's by="
        )
    return np.asarray(cf.as_text(reports[by].to_numpy()), object)


def _variance(variable: ObsVariable, size: object) -> float:
    """That of a standard deviation, in the units in which the rows are compared."""
    what = f"the bias of {variable.name!r}"
    number, units = cf.split(size, what)
    units = units or cf.units_of(variable.set.obs.values[variable.name])
    return float(cf.convert(float(number), units, variable.units, what, difference=True)) ** 2
