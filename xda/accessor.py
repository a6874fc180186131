"""`ds.xda`: scores, diagnostics and maps of an ensemble."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xda import cf
from xda.observations import Observations, as_observations
from xda.support import one_of
from xda.verification import (
    BY_LEAD,
    Dims,
    departure_table,
    desroziers,
    events,
    per_variable,
    scores,
    sifted,
)

__all__ = ["Accessor"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from xda.filters import Plan

# A Dataset for a Dataset, and a DataArray for a DataArray, which xarray's accessors cannot declare.
Alike = Any


@xr.register_dataset_accessor("xda")
@xr.register_dataarray_accessor("xda")
class Accessor:
    """Scores, diagnostics and maps of an ensemble, as `ds.xda` on Datasets and DataArrays.

    Scores are per variable. ⟨·⟩ is the area-weighted mean over `dim`: by default every dimension
    but time and the vertical, and `...` for all. Points where the truth or every member is NaN are
    skipped; a member that is NaN on its own is refused. `truth` is a Dataset or DataArray that
    covers the ensemble's labels, or `Observations`. Lazy input gives a lazy score.

    Forecasts over both a start and a lead time, as from `xda.hindcast`, meet the truth at their
    valid times. Their scores keep both dimensions by default, and "time" means the start.

    Example:
        >>> ds = xr.Dataset({"t": (("member", "x"), [[1.0, 0.0], [3.0, 2.0]])}, {"x": [0, 1]})
        >>> truth = xr.Dataset({"t": ("x", [5.0, 4.0])}, {"x": [0, 1]})
        >>> float(ds.xda.skill(truth).t)
        3.0
    """

    def __init__(self, obj: Alike) -> None:
        self._obj = obj

    def skill(self, truth: object, *, dim: Dims = None) -> Alike:
        """√⟨(x̄ − truth)²⟩, the RMSE of the ensemble mean, in the variable's units.

        Example:
            >>> float(xr.DataArray([1.0, 2.0, 3.0], dims="member").xda.skill(5.0))
            3.0
        """
        return self._score(scores.skill, truth, dim, "RMSE")

    def rmse(self, truth: object, *, dim: Dims = None) -> Alike:
        """The root-mean-square error of the ensemble mean: the same as `skill`.

        Example:
            >>> float(xr.DataArray([1.0, 2.0, 3.0], dims="member").xda.rmse(5.0))
            3.0
        """
        return self.skill(truth, dim=dim)

    def spread(self, *, dim: Dims = None) -> Alike:
        """√⟨Σ (xᵢ − x̄)²/(N − 1)⟩, in the variable's units.

        Example:
            >>> float(xr.DataArray([1.0, 2.0, 3.0], dims="member").xda.spread())
            1.0
        """
        return self._score(scores.spread, None, dim, "spread")

    def ssr(self, truth: object, *, dim: Dims = None) -> Alike:
        """Spread over skill. A calibrated ensemble of N independent members has √(N/(N + 1)).

        Example:
            >>> float(xr.DataArray([1.0, 2.0, 3.0], dims="member").xda.ssr(4.0))
            0.5
        """
        return self._score(scores.ssr, truth, dim, "spread-to-skill ratio", units=False)

    def crps(self, truth: object, fair: bool = True, *, dim: Dims = None) -> Alike:
        """⟨Σ |xᵢ − truth|/N − Σ Σ |xᵢ − xⱼ|/(2 N M)⟩, with M = N − 1 if `fair` and else N.

        The fair form allows for members that drew balanced noise, which a result says of itself.

        Example:
            >>> float(xr.DataArray([0.0, 2.0], dims="member").xda.crps(1.0, fair=False))
            0.5
        """
        return self._score(partial(scores.crps, fair=bool(fair)), truth, dim, "CRPS")

    def brier(self, truth: object, threshold: object, *, dim: Dims = None) -> Alike:
        """⟨(p − o)²⟩, with p the share of members above `threshold`, and o = 1 if the truth is.

        `threshold` is a number, a string with units, a DataArray, or a mapping of these by
        variable.

        Example:
            >>> rain = xr.DataArray([0.0, 0.0, 0.0, 5.0], dims="member")
            >>> float(rain.xda.brier(0.0, threshold=1))
            0.0625
        """
        score = partial(scores.brier, threshold=threshold)
        return self._score(score, truth, dim, "Brier score", units=False)

    def twcrps(
        self,
        truth: object,
        threshold: object,
        fair: bool = True,
        *,
        tail: str = "upper",
        dim: Dims = None,
    ) -> Alike:
        """The threshold-weighted CRPS: that of max(x, threshold), in the variable's units.

        It judges only what lies above `threshold`, or with `tail="lower"` below it. `threshold` is
        as for `brier`, and `fair` as for `crps`.

        Example:
            >>> float(xr.DataArray([0.0, 6.0], dims="member").xda.twcrps(1.0, 4, fair=False))
            0.5
        """
        score = partial(events.twcrps, threshold=threshold, tail=tail, fair=bool(fair))
        return self._score(score, truth, dim, "threshold-weighted CRPS")

    def fss(self, truth: object, threshold: object, window: int, *, dim: Dims = None) -> Alike:
        """The fractions skill score, 1 − ⟨(f − o)²⟩ / ⟨f² + o²⟩, from 0 to the ideal 1.

        In each square of `window` × `window` cells, f is the share of all members' values above
        `threshold`, and o that of the truth's. It is NaN if nothing lies above the threshold.

        Only squares that fit into the grid count, and they wrap round a periodic axis. Shares are
        taken among the cells that are not NaN, and a square whose middle is NaN is skipped.

        Example:
            A shower that is one cell off:

            >>> rain = xr.DataArray([[0, 5.0, 0, 0]], dims=("member", "x"))
            >>> truth = xr.DataArray([0, 0, 5.0, 0], dims="x")
            >>> [round(float(rain.xda.fss(truth, 1, window)), 2) for window in (1, 2, 3)]
            [0.0, 0.5, 1.0]
        """
        score = partial(events.fss, threshold=threshold, window=window)
        return self._score(score, truth, dim, "fractions skill score", units=False)

    def rank_histogram(self, truth: object, *, dim: Dims = None) -> Alike:
        """The share of points at which `rank` members, 0 to N, lie below the truth.

        A tie is split evenly among its ranks. `dim=...` gives one histogram for a whole run.

        Example:
            >>> xr.DataArray([1.0, 2.0, 3.0], dims="member").xda.rank_histogram(2.5).values
            array([0., 0., 1., 0.])
        """
        return self._score(scores.rank_histogram, truth, dim, "rank histogram", units=False)

    def coverage(self, truth: object, *, dim: Dims = None, seed: int = 0) -> Alike:
        """The TARP test: the expected coverage of regions of each `credibility`, from 0 to 1.

        Distances are taken over `dim`, and every other point, such as each time, is one trial. A
        calibrated joint distribution gives coverage = credibility.

        Example:
            >>> draws = np.random.default_rng(0).normal(size=(51, 500, 2))
            >>> x = xr.DataArray(draws, {"time": np.arange(500)}, ("member", "time", "x"))
            >>> coverage = x[1:].xda.coverage(x[0])
            >>> bool(abs(coverage - coverage.credibility).max() < 0.1)
            True
        """
        score = partial(scores.coverage, seed=seed)
        return self._score(score, truth, dim, "coverage", units=False)

    def by_lead(self, truth: object, score: str = "skill") -> Alike:
        """The "skill", "spread", "ssr" or "crps" of forecasts at each lead time and level.

        The mean ⟨·⟩ is over their start times and the grid, or the stations.

        Example:
            >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=6)
            >>> starts = xda.ensemble(truth.isel(time=[0, 1, 2]), 8)
            >>> forecasts = xda.hindcast(starts, "lorenz63", steps=3, seed=0)
            >>> forecasts.xda.by_lead(truth, "crps").state.lead_time.values
            array([0.5, 1. , 1.5])
        """
        one_of("score", score, ("skill", "rmse", "spread", "ssr", "crps"))
        if cf.find_cube(self._obj) is None:
            raise ValueError("scores by lead need forecasts over both a start and a lead time")
        if score == "spread":
            return self.spread(dim=BY_LEAD)
        return getattr(self, score)(truth, dim=BY_LEAD)

    def departures(self, obs: object) -> pd.DataFrame:
        """A table of the reports in `obs`, with values and errors in the state's units.

        Beside each report's labels stand its `analysis_time`, its `fate`, and the departure (report
        minus ensemble mean) and spread of both `background` and `analysis`. A report that the run
        never saw, such as a withheld station's, is "not assimilated" and has no background.

        Example:
            >>> ds = xr.Dataset({"t": ("member", [279.0, 280.0, 281.0])})
            >>> obs = xda.Observations(xr.Dataset({"t": 282.0}), error=1)
            >>> table = xda.assimilate(ds, obs).xda.departures(obs).round(2)
            >>> table[["fate", "background_departure", "analysis_departure"]].values.tolist()
            [['used', 2.0, 1.0]]
        """
        return departure_table(cf.as_dataset(self._obj, "the ensemble"), obs)

    def desroziers(self, obs: object) -> pd.DataFrame:
        """Desroziers's check of the errors of the reports that were assimilated, by variable.

        With the departures b from the background and a from the analysis, the columns are `count`,
        `bias` = ⟨b⟩, `assumed_error` = √⟨error²⟩ and `diagnosed_error` = √⟨a b⟩, in the state's
        units. The last two agree if both the errors and the ensemble's spread are right.

        For reports between steps, the diagnosed error includes that of interpolating in time.

        Example:
            >>> ds = xr.Dataset({"t": ("member", [279.0, 280.0, 281.0])})
            >>> obs = xda.Observations(xr.Dataset({"t": 282.0}), error=1)
            >>> xda.assimilate(ds, obs).xda.desroziers(obs).diagnosed_error.round(2).tolist()
            [1.41]
        """
        return desroziers(cf.as_dataset(self._obj, "the ensemble"), obs)

    def influence(self, obs: object) -> pd.DataFrame:
        """The table of `departures`, with the `influence` ∂(analysis at the report) / ∂(report).

        It is the diagonal of Yᵃ Yᵃᵀ R⁻¹ / (N − 1), where Yᵃ holds the N members' anomalies at the
        reports, and R the errors as the run took them. At 0 the analysis ignores a report, and at 1
        it copies it. Its sum is the degrees of freedom for signal. An unused report has 0.

        Sampling noise can take a single influence above 1. It is tapered as the run's reports were,
        leaves out what a static covariance adds, and grows with any `relaxation`.

        Example:
            >>> ds = xr.Dataset({"t": ("member", [279.0, 280.0, 281.0])})
            >>> obs = xda.Observations(xr.Dataset({"t": 282.0}), error=1)
            >>> xda.assimilate(ds, obs).xda.influence(obs)["influence"].round(2).tolist()
            [0.5]
        """
        from xda.sensitivity import influence_table

        return influence_table(cf.as_dataset(self._obj, "the result"), obs)

    def siting(
        self,
        variable: str,
        error: object,
        *,
        target: object = None,
        count: int = 1,
        where: xr.DataArray | None = None,
        radius: float | str | None = None,
    ) -> xr.Dataset:
        """Map the variance that one more report would remove, and find the best sites in turn.

        A report y with the error σ removes cov(x, y)² / (var y + σ²) from the variance of x. The
        map holds the area-weighted mean of that over the target, for a report at each point of the
        grid. With several times, it is the mean over those.

        What chance adds to each squared covariance is taken off, and a point with the taper ρ
        counts by ρ (2 − ρ). The work grows as the possible sites times the target's points within
        the taper, so on a fine grid narrow either, or coarsen the ensemble.

        Args:
            variable: what the new station reports.
            error: σ, as a number, a string with units or a DataArray.
            target: whose variance counts, as for `xda.impact`; by default the `variable` itself. It
                may also be values with the ensemble's own members, such as a forecast from them.
            count: of sites. Each is the best, given reports at those before it.
            where: a DataArray that is True where a site may go.
            radius: the half-width of the localisation, as for `xda.filters.LETKF`. By default it is
                the run's, or else fitted to the members. `math.inf` gives the formula as it stands.

        Returns:
            The map `reduction`, and the target's `variance` before any new report. Along `rank`,
            each site has its labels, such as `site_lat`, and the `site_reduction` that it adds.

        Example:
            >>> members = np.outer([-1, 0, 1], [1.0, 2.0])
            >>> ds = xr.Dataset({"t": (("member", "x"), members)}, {"x": [10, 20]})
            >>> sites = ds.xda.siting("t", error=1, radius=np.inf)
            >>> sites.reduction.values.round(2), sites.site_x.values
            (array([1.25, 2.  ]), array([20]))
        """
        from xda.sensitivity import siting

        ds = cf.as_dataset(self._obj, "the ensemble")
        return siting(ds, variable, error, target, count, where, radius)

    def accepted(self, obs: object) -> Observations:
        """`obs` without the values that this run's quality control rejected.

        A score against reports counts every one, so that a single gross error can rule it. Score
        the run, and whatever you compare it with, against these instead.

        Example:
            >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
            >>> obs.values["state"][1, 0] += 1000
            >>> len(xda.assimilate(ds, obs, seed=0).xda.accepted(obs).to_dataframe())
            3
        """
        sets = as_observations(obs)
        if len(sets) != 1:
            raise ValueError("give one set of observations at a time")
        if cf.RECORD_ATTRIBUTE not in self._obj.attrs:
            raise ValueError("only a whole result of xda.assimilate knows what it rejected")
        return sifted(self._obj, sets[0], rejected=False)

    @property
    def diagnostics(self) -> xr.Dataset:
        """The run's per-step diagnostics, as data variables.

        Example:
            >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
            >>> xda.assimilate(ds, obs, seed=0).xda.diagnostics.n_obs.values.tolist()
            [2, 2]
        """
        coords = self._obj.coords.to_dataset()
        names = cf.diagnostic_names(coords, per_step=True)
        return coords.reset_coords(names)[names]

    @property
    def biases(self) -> pd.DataFrame:
        """The biases that a run with `biases=` had learnt by its end, in the state's units.

        The columns are `variable`, `label` (such as a station's id), `bias` and its `spread`.

        Example:
            >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
            >>> xda.assimilate(ds, obs, biases={"state": xda.Bias(1, by=None)}).xda.biases.shape
            (1, 4)
        """
        rows = [
            (variable, label, bias, variance**0.5)
            for variable, biases in self.plan.learnt.biases.items()
            for label, (bias, variance) in sorted(biases.items())
        ]
        return pd.DataFrame(rows, columns=["variable", "label", "bias", "spread"])

    @property
    def plan(self) -> "Plan":
        """The plan of the run that gave this result, with what it had learnt by its end.

        Example:
            >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
            >>> xda.assimilate(ds, obs, seed=0).xda.plan["look-ahead"]
            'weights'
        """
        from xda.filters import plan_of

        plan = plan_of(self._obj)
        if plan is None:
            raise ValueError("only a whole result of xda.assimilate, with its attrs, has a plan")
        return plan

    def drop_diagnostics(self) -> Alike:
        """The ensemble without its diagnostics, so that it merges with another run.

        Example:
            >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
            >>> "ess" in xda.assimilate(ds, obs, seed=0).xda.drop_diagnostics().coords
            False
        """
        return self._obj.drop_vars(cf.diagnostic_names(self._obj))

    def plot(self, variable: str | None = None, kind: str | None = None, **options: Any) -> "Axes":
        """Draw a map, and return its axes. The arguments are those of `xda.plot.map`.

        Example:
            >>> truth = xda.systems.Atmosphere().simulate(1, seed=1)
            >>> truth.xda.plot("v", level=250).figure.savefig("wind.png")
        """
        from xda import plot

        return plot.map(self._obj, variable, kind, **options)

    def animate(
        self,
        path: str | os.PathLike[str],
        variable: str | None = None,
        kind: str | None = None,
        **options: Any,
    ) -> Path:
        """Save the maps of all times as a GIF or a video: see `xda.plot.animate`.

        Example:
            >>> xda.systems.Atmosphere().simulate(1, seed=1).xda.animate("run.gif", "t").name
            'run.gif'
        """
        from xda import plot

        return plot.animate(self._obj, path, variable, kind, **options)

    def _score(
        self,
        score: Callable[..., xr.DataArray],
        truth: object,
        dim: Dims,
        title: str,
        units: bool = True,
    ) -> Alike:
        return per_variable(self._obj, truth, dim, partial(score, dim=dim), title, units)
