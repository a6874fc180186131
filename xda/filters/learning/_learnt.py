"""What the reports have taught a run so far, in a form that outlives it."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

MODEL = "the model"  # among the `factors`; no variable's name has a space there
# Places in the `mean`: the variance that the members lack, that lost at each step, and the factors.
LACK, LOSS, FACTORS = range(3)
_SAMPLING_LOSS = 0.15  # at most, in a well localised filter of a perfect model


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False)
class Learnt:
    """The settings that a filter has reached, and the evidence from which it goes on.

    Attributes:
        analyses: how many it has learnt from.
        radius: the horizontal half-width, in km on the sphere; None before it is known.
        vertical: the vertical one.
        inflation: the last factor on the members' anomalies, before any regional part.
        hybrid: the weight of the static covariance, from 0 to 1.
        factors: on the standard deviations of the reports' errors by variable, and on the model's.
        tempering: the last power of the likelihood in a look-ahead.
        outer_loops: how many the last analysis took.
        biases: by variable and label, the bias of its reports and the variance of that.
        nonlinearity: how far a step bends across the ensemble, as a share of the analysis's spread.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=3)
        >>> xda.assimilate(ds, obs, seed=0).xda.plan.learnt.analyses
        3
    """

    analyses: int = 0
    radius: float | None = None
    vertical: float = 1.0
    inflation: float = 1.0
    hybrid: float = 0.0
    factors: dict[str, float] = field(default_factory=dict)
    tempering: float = 1.0
    nonlinearity: float | None = None
    outer_loops: int = 0
    biases: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    # The radius that the members' correlations suggest, and each candidate's running likelihood.
    guess: float | None = None
    widest: float | None = None  # that the members can afford
    radius_scores: np.ndarray = field(default_factory=_empty)
    vertical_scores: np.ndarray = field(default_factory=_empty)
    hybrid_scores: np.ndarray = field(default_factory=_empty)
    # A Gaussian belief in the logarithms of the variances: see `_variances`.
    names: list[str] = field(default_factory=list)
    mean: np.ndarray = field(default_factory=_empty)
    covariance: np.ndarray = field(default_factory=_empty)
    # Each region's evidence for an inflation of its own: see `_regions`.
    regional: np.ndarray = field(default_factory=_empty)
    # Some stations' last departures, and how they persist by variable: see `_persistence`.
    stations: np.ndarray = field(default_factory=_empty)
    persistence: dict[str, float] = field(default_factory=dict)
    # Running sums of the parameters' changes, and of their squares: see `ParameterSpread`.
    parameter_changes: np.ndarray = field(default_factory=_empty)
    # The last trial of the model: see `kalman._nonlinearity`.
    noise: float | None = None
    repeatable: bool = False
    tried_at: int = 0
    tried_spread: float = 0.0
    failed_loops: int = 0  # analyses in a row
    # The range that each variable's forecasts have had at its reports.
    ranges: dict[str, list[float]] = field(default_factory=dict)
    # The variable and the stated error that each factor on the reports' errors belongs to.
    kinds: dict[str, str] = field(default_factory=dict)
    # For each kind, the steps in a row at which the background check rejected all its reports.
    rejections: dict[str, int] = field(default_factory=dict)
    # A sum over the last analysis without a model, by which a next call sees that none ran since.
    checksum: float | None = None
    alarmed: bool = False  # whether the last departures called for far more spread
    lost: int = 0  # analyses in a row that most reports lay far from

    def factor(self, name: str) -> float:
        """That on the standard deviation of one variable's errors."""
        return self.factors.get(name, 1.0)

    def for_kinds(self, kinds: dict[str, str], learns: bool) -> Self:
        """For a run with these kinds of report by name, which `learns` their errors or does not.

        A factor follows its kind, and is forgotten once its name means another kind.
        """
        now = {kind: name for name, kind in kinds.items()}
        renamed = {MODEL: MODEL}
        for name, kind in self.kinds.items():
            if learns and (kind in now or name not in kinds):
                renamed[name] = now.get(kind, name)
        places = [k for k, name in enumerate(self.names, FACTORS) if name in renamed]
        kept = np.array([LACK, LOSS, *places] if self.mean.size else [], int)

        def moved(values: dict[str, Any]) -> dict[str, Any]:
            return {renamed[name]: value for name, value in values.items() if name in renamed}

        return replace(
            self,
            kinds=moved(self.kinds) | kinds,
            factors=moved(self.factors),
            persistence=moved(self.persistence) if learns else self.persistence,
            names=[renamed[name] for name in self.names if name in renamed],
            mean=self.mean[kept],
            covariance=self.covariance[np.ix_(kept, kept)] if kept.size else self.covariance,
        )

    @property
    def unexplained_loss(self) -> float:
        """The share of the variance that is lost at each step, beyond what sampling explains.

        It is a measure of the model's own error.
        """
        return max(float(self.mean[LOSS]) - _SAMPLING_LOSS, 0) if self.mean.size else 0.0

    def to_json(self) -> dict[str, Any]:
        """Its fields as plain numbers, lists and mappings."""
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None) -> Self:
        """The inverse of `to_json`; with None, what a run starts from."""
        arrays = {entry.name for entry in fields(cls) if entry.type is np.ndarray}
        values = dict(stored or {})
        values |= {name: np.array(values[name], float) for name in arrays & set(values)}
        return cls(**values)

    def __repr__(self) -> str:
        radius = math.inf if self.radius is None else self.radius
        return (
            f"Learnt(analyses={self.analyses}, radius={radius:g}, vertical={self.vertical:g}, "
            f"inflation={self.inflation:.3f}, hybrid={self.hybrid:g}, factors={self.factors})"
        )
