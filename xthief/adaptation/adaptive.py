"""`adaptive`: `combine` with robust, discounted errors, recent skill, and error correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation import error_model, skill
from xthief.adaptation.correction import add, correction
from xthief.arrays import Floats
from xthief.combination.estimators import (
    Shrink,
    StructureChoice,
    arguments,
    estimator,
)
from xthief.combination.limits import Bounds, align_limits
from xthief.combination.problem import Problem, prepare
from xthief.combination.running import run
from xthief.combination.zones import Zones
from xthief.exceptions import XthiefError, option, show, warn
from xthief.panel import Data, duration_of, hierarchy_of, history_of, on_days, ordinals
from xthief.panel.calendar import days_in_use
from xthief.panel.horizons import each_horizon
from xthief.panel.lookback import map_timeline
from xthief.panel.product_rows import aggregated_to, without_products
from xthief.panel.timeline import Timeline
from xthief.screening.inputs import broken_days
from xthief.screening.screen import Screen, screen_forecasts
from xthief.solver.batch import Estimator
from xthief.solver.hierarchy import Aggregation, Hierarchy
from xthief.solver.methods import Method

HALFLIFE = 182
_Kernel: TypeAlias = Callable[[Timeline, Floats], Floats]
Reuse: TypeAlias = Callable[[pd.Index, Callable[[pd.Index], xr.DataArray]], xr.DataArray]
"""A cache of uncorrected combinations. It gets the days needed, and a function to compute any."""


@each_horizon
def adaptive(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "drop",
    robust: bool = True,
    halflife: float | None = HALFLIFE,
    skill: bool = True,
    correct: bool = True,
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    window: int | None = 1092,
    gap: int = 1,
    min_periods: int | None = None,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """The most accurate combination: weights that follow recent accuracy, and error correction.

    For each day, z = S ((S'K' P K S)^-1 S'K' P f + c). P is W^-1 of `combine`, from rescaled and
    discounted errors, with each expert's block multiplied by a factor for its recent skill, and
    c is the correction of `correct`. With all four steps switched off, this is `combine`.

    Parameters
    ----------
    data, errors, observed
        As in `combine`. The steps learn from realised errors, so errors with a dimension `lag`
        are replaced by `forecast - observed`. Pass the past forecasts too, not only the next one.
    products, screen
        As in `combine`. By default a broken forecast is dropped, from its day and from the errors.
    robust
        Divide each past day's errors by their overall size, so that no crisis or spike dominates W.
    halflife
        Halve the weight of an error in W every this many cycles. None weighs all alike.
    skill
        Scale each expert's precision by its accuracy over the last days and weeks.
    correct
        Remove the part of the combination's error that its own past shows to be foreseeable.
    window
        W and the correction's regression each learn from this many cycles. None uses all.
    structure, shrink, gap, min_periods, days, bounds, fixed, zones, aggregation
        As in `combine`. Constraints hold for the corrected result.

    Returns
    -------
    DataArray
        `combined` (level, position, day), in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=200)
    >>> error = abs(panel.thief.adaptive() - panel.observed).mean()
    >>> bool(error < abs(panel.thief.combine() - panel.observed).mean())
    True
    """
    return prepare_adaptive(
        data, estimator(structure, shrink), Steps(robust, skill, correct),
        errors=errors, observed=observed, products=products, screen=screen, halflife=halflife,
        window=window, gap=gap, min_periods=min_periods, days=days, bounds=bounds, fixed=fixed,
        zones=zones, aggregation=aggregation,
    ).forecast()  # fmt: skip


class Steps(NamedTuple):
    """Which of the steps of `adaptive` are switched on."""

    robust: bool = True
    skill: bool = True
    correct: bool = True


@dataclass(frozen=True, eq=False)
class Adaptive:
    """The checked and screened inputs of `adaptive`, shared by its forecast and its explanation."""

    history: Problem
    """All days, without bounds or fixed values."""
    problem: Problem
    """The days that were asked for, with their bounds and fixed values."""
    chosen: Estimator
    steps: Steps

    @cached_property
    def _errors(self) -> xr.DataArray | None:
        return _rescaled(self.history) if self.steps.robust else self.history.errors

    def combine(self, problem: Problem, **options: Any) -> xr.DataArray:
        """Combine the days of `problem`, with W from rescaled errors and recent skill."""
        skilled = self.steps.skill
        factor = {"precision": _precision(self.history, problem.forecast)} if skilled else None
        problem = replace(problem, errors=self._errors)
        return run(problem, [Method(self.chosen)], arrays=factor, **options).squeeze("method")

    def forecast(self, reuse: Reuse | None = None) -> xr.DataArray:
        """The result of `adaptive`."""
        result = self._corrected(reuse) if self.steps.correct else self.combine(self.problem)
        settings = arguments(self.chosen) | self.steps._asdict()
        return self.problem.label(result.rename("combined"), method="adaptive", **settings)

    def _corrected(self, reuse: Reuse | None) -> xr.DataArray:
        problem, wanted = self.problem, self.problem.forecast
        experts, truth = _history(self.history, wanted)
        solve_again = bool(problem.limits) or problem.zones is not None
        warn_on: Any = [] if solve_again else wanted["day"].values

        def uncorrected(days: pd.Index) -> xr.DataArray:
            part = experts if days is needed else experts.sel(day=days)
            return self.combine(replace(self.history, forecast=part), warn_on=warn_on)

        needed = experts.indexes["day"]
        combined = reuse(needed, uncorrected) if reuse else uncorrected(needed)
        combined = aggregated_to(combined, hierarchy_of(wanted).products)
        change = correction(wanted, combined, truth, problem.window, problem.gap, experts)
        if solve_again:
            # The solver is unbiased, so a shift of all forecasts shifts its result alike. It then
            # meets the constraints, and reconciles the zones, with its own precision.
            return self.combine(replace(problem, forecast=add(wanted, change)))
        return without_products(add(combined.sel(day=wanted["day"]), change))


def prepare_adaptive(
    data: Data,
    chosen: Estimator,
    steps: Steps,
    *,
    errors: xr.DataArray | None = None,
    observed: xr.DataArray | None = None,
    screen: Screen = "drop",
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    quiet: bool = False,
    **options: Any,
) -> Adaptive:
    """Check the arguments of `adaptive`, and screen the history. `options` go to `prepare`."""
    for name, value in steps._asdict().items():
        if not isinstance(value, bool | np.bool_):
            raise XthiefError(f"{name} must be True or False, not {show(value)}.")
    errors, observed = history_of(data, errors, observed)
    errors = _unless_in_sample(errors, observed)
    history = prepare(
        data, [chosen], errors=errors, observed=observed, bounds=bounds, fixed=fixed, **options
    )
    past = days_in_use(history.forecast, days, None, history.gap)
    forecast, errors = screen_forecasts(
        history.forecast,
        history.observed,
        history.errors,
        screen,
        gap=history.gap,
        days=past,
        quiet=quiet,
    )
    if screen == "drop" and (observed := history.observed) is not None and errors is not None:
        marked = broken_days(observed, forecast, quiet=quiet)
        errors = errors.where(~marked.reindex(day=errors.indexes["day"], fill_value=False).variable)
        history = replace(history, observed=observed.where(~marked.variable))
    history = replace(history, forecast=forecast, errors=errors, limits={}, screen=screen)
    wanted = on_days(forecast, days)
    problem = replace(
        history, forecast=wanted, limits=align_limits(wanted, bounds, fixed, history.zones)
    )
    if chosen.needs_errors:
        problem.require_errors()
    return Adaptive(history, problem, chosen, steps)


def _unless_in_sample(
    errors: xr.DataArray | None, observed: xr.DataArray | None
) -> xr.DataArray | None:
    """Return realised errors unchanged, and None for in-sample ones, which `observed` replaces."""
    in_sample = "lag" in getattr(errors, "dims", ())
    if observed is None and (errors is None or in_sample):
        raise XthiefError(
            "adaptive learns from realised errors, and there are "
            f"{'only in-sample ones (with a dimension lag)' if in_sample else 'none'}. "
            f"Pass {option('observed')}, or errors dated by their own day."
        )
    return None if in_sample else errors


def _on_errors(
    kernel: _Kernel, problem: Problem, days: xr.DataArray, **output: int
) -> xr.DataArray:
    """Run ``kernel(timeline, errors)`` for some days, on errors (day, expert, target)."""
    assert problem.errors is not None
    rows = problem.errors.indexes["day"].union(days.indexes["day"])
    errors = problem.errors.drop_vars("duration", errors="ignore").reindex(day=rows, copy=False)
    return map_timeline(
        partial(_per_period, kernel, hierarchy_of(errors)),
        days,
        {"errors": errors},
        gap=problem.gap,
        lookback=skill.LOOKBACK,
        core=("expert", *problem.targets),
        output=dict(output.items()),
    )


def _per_period(kernel: _Kernel, tree: Hierarchy, timeline: Timeline, errors: Floats) -> Floats:
    """Sums are turned into means, so that both kinds of hierarchy weigh their levels alike."""
    errors = errors / tree.level if tree.aggregation == "sum" else errors
    return kernel(timeline, errors.reshape(*errors.shape[:2], -1))


def _rescaled(problem: Problem) -> xr.DataArray:
    assert problem.errors is not None
    return problem.errors / _on_errors(skill.daily_scale, problem, problem.errors).variable


def _precision(problem: Problem, days: xr.DataArray) -> xr.DataArray:
    return _on_errors(skill.precision_factor, problem, days, expert=len(problem.experts))


def _history(problem: Problem, wanted: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The forecasts that the correction of the wanted days needs, and the observations.

    Of forecasts, observations and errors, any two give the third.
    """
    forecast, errors, observed = problem.forecast, problem.errors, problem.observed
    assert errors is not None
    errors = errors.drop_vars("duration", errors="ignore")
    own, with_errors = forecast.indexes["day"], errors.indexes["day"]
    if observed is None:
        if own.intersection(with_errors).empty:
            warn(
                "There is no correction, since no day has both a forecast and errors. "
                "Pass the past forecasts or observed= too, or set correct=False."
            )
        observed = add(forecast, -errors.reindex(day=own))
        known = observed.notnull().sum("expert")
        observed = observed.sum("expert") / known.where(known > 0)
    elif len(lacking := with_errors.intersection(observed.indexes["day"]).difference(own)):
        rebuilt = add(observed.sel(day=lacking), errors.sel(day=lacking))
        parts = [x.drop_vars("duration", errors="ignore") for x in (forecast, rebuilt)]
        duration = duration_of(forecast).combine_first(duration_of(rebuilt)).astype(np.int32)
        stated = "duration" in forecast.coords or "duration" in rebuilt.coords
        forecast = parts[0].combine_first(parts[1])
        forecast = forecast.assign_coords(duration=duration.variable) if stated else forecast

    today, dated = ordinals(wanted.indexes["day"], forecast.indexes["day"])
    lookback = error_model.lookback(problem.window, problem.gap)
    first = 0 if lookback is None else np.searchsorted(dated, today[0] - problem.gap - lookback)
    return forecast.isel(day=slice(first, np.searchsorted(dated, today[-1]) + 1)), observed
