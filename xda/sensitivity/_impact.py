"""What each report did to the error of a forecast (Kalnay and others, 2012)."""

import os
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.driver import parameters_of
from xda.emulators import choose_model
from xda.files import Paths, opened
from xda.models import Model
from xda.sensitivity._analyses import Analyses, Analysis, at_index
from xda.sensitivity._forecasts import Errors, Forecasts, Verifier
from xda.sensitivity._gain import Gain, increments, sampling_noise
from xda.sensitivity._influence import blank_column, influence
from xda.sensitivity._taper import Taper, median_of, run_taper
from xda.sensitivity._target import Target
from xda.sensitivity._travel import Travel
from xda.support import XdaWarning, limited, progress_bar, warn
from xda.verification import departure_table

_MOST_NOISE = 1.0  # of the forecast's spread, in an increment that comes from the analysis alone


def impact(
    posterior: xr.Dataset | Paths,
    obs: object,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    steps: int,
    truth: cf.Labelled | Paths | None = None,
    target: object = None,
    prior: xr.Dataset | Paths | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Estimate the change that each report made to the squared error of a forecast.

    This is the ensemble forecast sensitivity to observations (EFSO), d ∘ Kᵀ C (e + e₋). Here d
    holds the departures from the background, e and e₋ are the errors of the mean forecast with and
    without the analysis, and C is the norm. The gain K = Xᶠ Yᵃᵀ R⁻¹ / (N − 1) leads from the
    reports to the forecast. Where it can, xda forms it from the background's members, which gives
    the same with less noise. Each analysis's impacts are made to sum to its whole change. The taper
    is the run's own, widened by how far the members' correlations travel. It all takes one
    ensemble forecast for each analysis.

    Args:
        posterior: a result of `xda.assimilate`, or its path.
        obs: the observations that it was given.
        model: as for `xda.forecast`.
        steps: the length of the forecasts.
        truth: a Dataset that covers the state. By default it is the mean of the later analysis.
        target: what is judged. It may be names of variables, a DataArray of weights such as a
            region's mask, a mapping from names to weights, or a function that forms a DataArray
            from a Dataset. The norm is the area-weighted mean square, in the target's units
            squared. Several variables, as by default, are each divided by their mean squared error
            and averaged, unless a mapping weighs them.
        prior: the ensemble that the run was given. It is the background of the first analysis, or
            of each in a run without a model. Those otherwise get an impact only if their own
            members are enough to tell it.
        progress: show a progress bar on a terminal or in a notebook.
        **options: of `xda.forecast`, such as `forcings`, `seed` and `device`.

    Returns:
        The table of `posterior.xda.influence`, with the column `impact`. Negative is good. It is 0
        for a report that was not used, and NaN where no truth lies `steps` later. The table's
        `attrs` hold the `impact_units`.

    Note:
        Impacts have the members' sampling noise. Reports that stand close together share their
        credit, so denying one costs less than its impact. With localisation, the gain from the
        analysis's members alone makes impacts about a third too small.

        A report between two steps, or over several, counts as one of its last step. One at the time
        of the starting ensemble has no impact, and a model that needs several frames gives none
        until the result has that many times. A run with a `lag` is refused, since its members have
        seen later reports.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=12)
        >>> table = xda.impact(xda.assimilate(ds, obs, seed=0), obs, steps=1, truth=truth)
        >>> bool(table["impact"].sum() < 0)
        True
    """
    ds = cf.as_dataset(opened(posterior), "the result")
    chosen = choose_model(model, ds)
    if chosen is None:
        raise ValueError("the impact on a forecast needs a model: pass one")
    analyses = Analyses(ds, obs)
    ensemble = analyses.ensemble
    plan = analyses.plan
    if plan is not None and getattr(plan.method, "lag", None):
        raise ValueError("a smoother's members have seen later reports: assimilate without lag=")
    space = analyses.table.space
    names = [name for name in ensemble.layout.names if name not in cf.categories(ensemble.ds)]
    judged = Target(target, ensemble.ds, [k for k in names if k not in parameters_of(None, ds)])
    first = None if prior is None else cf.as_dataset(opened(prior), "the prior")
    forecasts = Forecasts(ds, first, chosen, limited("steps", steps), options)
    verifier = Verifier(ensemble, opened(truth), judged, space)
    starts = verifier.verifiable(forecasts)
    usual = run_taper(ds, plan, space) or Taper(space)
    travel = Travel(ensemble.layout.template, names, usual)

    table = departure_table(ds, obs)
    influences = blank_column(table, analyses)
    sums = _Sums(blank_column(table, analyses))
    count = len(ensemble.numeric_times)
    for analysis in progress_bar(progress, "impact", count, 0, iterable=analyses):
        influences[analysis.rows] = influence(analysis)
        if analysis.index not in starts:
            continue
        now = at_index(ds, analysis.index)
        taper = run_taper(now, plan, space) or usual
        background = forecasts.without(analysis.index)
        if background is None and sampling_noise(analysis, taper) > _MOST_NOISE:
            sums.doubtful += 1
            continue
        later = forecasts.after(analysis.index, followed=analysis.index + 1 in starts)
        travel.add(*(background or (now, later)), ensemble.member)
        wide = taper.widened(travel.distance)
        if background is None:
            without = forecasts.taken_back(analysis.index, increments(analysis, now, names, taper))
            gain = Gain.of_analysis(analysis, wide)
        else:
            without = background.later
            gain = Gain.of_background(analysis, background.now, median_of(now, "inflation"), wide)
        for name, errors in verifier.errors(later, without).items():
            sums.add(name, analysis.rows, _impacts(analysis, gain, errors), errors)

    table = table.assign(influence=influences, impact=sums.total(judged))
    table.attrs["impact_units"] = judged.units(sums.units)
    return table


def _impacts(analysis: Analysis, gain: Gain, errors: Errors) -> np.ndarray:
    """d ∘ Kᵀ C (e + e₋), for one variable of the target."""
    weights = errors.norm * (errors.mean + errors.without)
    impacts = analysis.innovations * gain.transposed_times(weights, errors.anomalies, errors.places)
    # Their sum is known. What sampling and nonlinearity leave of it is shared by their sizes.
    rest = (weights * (errors.mean - errors.without)).sum() - impacts.sum()
    sizes = np.abs(impacts)
    return impacts + rest * sizes / (sizes.sum() or 1)


class _Sums:
    """By variable of the target: each report's impact, and the squared errors themselves."""

    def __init__(self, blank: np.ndarray) -> None:
        self.units: dict[str, str | None] = {}
        self.doubtful = 0  # analyses that have no background, and too few members to do without
        self._impacts: dict[str, np.ndarray] = defaultdict(blank.copy)
        self._squares: dict[str, list[float]] = defaultdict(list)  # without each analysis

    def add(self, name: str, rows: np.ndarray, impacts: np.ndarray, errors: Errors) -> None:
        """Take note of what one analysis did to one variable."""
        self._impacts[name][rows] = impacts
        self._squares[name].append(float((errors.norm * errors.without**2).sum()))
        self.units[name] = errors.units

    def total(self, target: Target) -> np.ndarray:
        """The impacts on all variables together."""
        advice = "pass prior=, the ensemble that the run was given"
        if not self._squares:
            if self.doubtful:
                raise ValueError(f"the members are too few to tell without a background: {advice}")
            raise ValueError("none of the analyses that can be verified used any of these reports")
        if self.doubtful > 1:  # a run's first is expected
            message = f"{self.doubtful} analyses have no impact, for lack of a background: {advice}"
            warn(message, XdaWarning)
        scales = target.scales({k: float(np.mean(sizes)) for k, sizes in self._squares.items()})
        return np.sum([scale * self._impacts[name] for name, scale in scales.items()], 0)
