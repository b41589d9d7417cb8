"""`adaptive`: `combine` with robust, discounted errors, recent skill, and error correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation import error_model, skill
from xthief.adaptation.correction import correction
from xthief.arrays import Floats
from xthief.combination.estimators import Shrink, StructureChoice, arguments, estimator
from xthief.combination.problem import Problem, inputs_of
from xthief.combination.running import run
from xthief.exceptions import XthiefError, show
from xthief.findings import Finding, report
from xthief.panel import Chunk, Data, Panel, Settings, ordinals
from xthief.panel.chunks import map_timeline
from xthief.panel.limits import limits_or_floors
from xthief.panel.settings import Bounds, Screen, Span, Zones
from xthief.panel.timeline import Timeline
from xthief.screening.screen import screen_prices
from xthief.solver.batch import Estimator
from xthief.solver.gls import System
from xthief.solver.hierarchy import Aggregation, Hierarchy
from xthief.solver.methods import Method

HALFLIFE = 182
# About how many copies of the errors, and daily statistics, the kernels of `skill` hold.
_COPIES, _STATISTICS = 8, 500
Reuse: TypeAlias = Callable[[pd.Index, Callable[[pd.Index], xr.DataArray]], xr.DataArray]
"""A cache of uncorrected combinations. It gets the days needed, and a function to compute any."""


def adaptive(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "drop",
    robust: bool = True,
    halflife: float | Span = HALFLIFE,
    skill: bool = True,
    correct: bool = True,
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    window: Span = 1092,
    gap: int | None = None,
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
        As in `combine`. By default every forecast that looks broken is left out.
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
        As in `combine`. Constraints hold for the corrected result. Without any, amounts such as
        sales stay at zero or above if they always have.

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
    chosen, steps = estimator(structure, shrink), Steps(robust, skill, correct)
    prepared = Adaptive.of(*inputs_of(locals()), chosen, steps)
    result, findings = prepared.forecast()
    report(findings)
    return prepared.problem.panel.wrap(result.rename("combined"), **prepared.attrs)


def explain(
    data: Data,
    day: Any,
    *,
    forecast: xr.DataArray | None = None,
    errors: xr.DataArray | None = None,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "drop",
    robust: bool = True,
    halflife: float | Span = HALFLIFE,
    skill: bool = True,
    correct: bool = True,
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    window: Span = 1092,
    gap: int | None = None,
    min_periods: int | None = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Split `adaptive`'s forecast of a day into a part for each expert, and the correction.

    Expert q contributes S G_q f_q, its weights times its forecast. An expert that was missing or
    dropped contributes zero. The source "correction" is the rest: the error correction, and
    whatever bounds and fixed values moved.

    Parameters
    ----------
    data
        A panel, as for `adaptive`. All keyword arguments but `forecast` are those of `adaptive`.
    day
        One day. A list or a slice gives several, along `day`.
    forecast
        The result of `adaptive` with the same arguments, to save computing it again.

    Returns
    -------
    DataArray
        `contribution` (source, level, position), whose sum over `source` is the forecast.

    Examples
    --------
    >>> import xthief
    >>> parts = xthief.explain(xthief.simulate(days=60), "2023-03-01")
    >>> parts.dims, parts["source"].values.tolist()[-2:]
    (('source', 'level', 'position'), ['Drifting', 'correction'])
    """
    chosen, steps = estimator(structure, shrink), Steps(robust, skill, correct)
    prepared = Adaptive.of(*inputs_of({**locals(), "days": day}), chosen, steps)
    panel, days = prepared.problem.panel, prepared.problem.days
    if forecast is None:
        (total, findings), attrs = prepared.forecast(), prepared.attrs
    else:
        # The call that made the forecast has reported what there is to say.
        total = panel.align(forecast, "forecast")
        findings, attrs = [], {str(name): value for name, value in forecast.attrs.items()}
    parts, more = prepared.contributions(total, days)
    report(findings + more)
    result = panel.wrap(parts.rename("contribution"), **attrs).transpose("source", ...)
    one = not isinstance(day, slice | list) and result.sizes.get("day") == 1
    return result.squeeze("day") if one else result


class Steps(NamedTuple):
    """Which of the steps of `adaptive` are switched on."""

    robust: bool = True
    skill: bool = True
    correct: bool = True


@dataclass(frozen=True, eq=False)
class Adaptive:
    """The screened problem of `adaptive`, shared by its forecast and its explanation."""

    problem: Problem
    chosen: Estimator
    steps: Steps

    @classmethod
    def of(cls, panel: Panel, settings: Settings, chosen: Estimator, steps: Steps) -> Self:
        """Screen all the history, and with screen="drop" the prices too."""
        for name, value in steps._asdict().items():
            if not isinstance(value, bool | np.bool_):
                raise XthiefError(f"{name} must be True or False, not {show(value)}.")
        in_sample = panel.errors is not None and "lag" in panel.errors.dims
        if panel.observed is None and (panel.errors is None or in_sample):
            raise XthiefError(
                "adaptive learns from realised errors, and there are "
                f"{'only in-sample ones (with a dimension lag)' if in_sample else 'none'}. "
                "Pass observed=, or errors dated by their own day."
            )
        panel = replace(panel, errors=None) if in_sample else panel
        # The correction and the skill look further back than the window.
        problem = Problem.of(panel, replace(settings, window=None), [chosen])
        problem = replace(problem, settings=settings)
        if settings.screen == "drop" and panel.observed is not None:
            panel, findings, _ = screen_prices(problem.panel, vouch=True)
            findings = problem.findings + findings
            problem = replace(problem, panel=panel, errors=panel.past_errors(), findings=findings)
        if chosen.needs_errors:
            problem.require_errors()
        limits = problem.limits or limits_or_floors(problem.panel, settings, problem.days)
        return cls(replace(problem, limits=limits), chosen, steps)

    @property
    def attrs(self) -> dict[str, object]:
        """What a result records."""
        own = {"method": "adaptive", **arguments(self.chosen), **self.steps._asdict()}
        return self.problem.attrs | own

    def forecast(self, reuse: Reuse | None = None) -> tuple[xr.DataArray, list[Finding]]:
        """The result (series, horizon, [zone,] node, day), and all findings so far."""
        problem, findings = self.problem, list(self.problem.findings)

        def combined(problem: Problem, warn_on: Any = None) -> xr.DataArray:
            result, found = self._combine(problem, warn_on=warn_on)
            findings.extend(found)
            return result

        if not self.steps.correct:
            return combined(problem), findings
        history, needed = _history(problem, findings)
        solve_again = bool(problem.limits) or problem.zones is not None

        def uncorrected(days: pd.Index) -> xr.DataArray:
            past = replace(problem, panel=history, days=days, limits={})
            return combined(past, [] if solve_again else problem.days.to_numpy())

        before = reuse(needed, uncorrected) if reuse else uncorrected(needed)
        change = correction(
            replace(history, forecast=before), problem.settings, problem.days, history.forecast
        )
        if not solve_again:
            nodes = change.isel(node=slice(before.sizes["node"]))
            return before.sel(day=problem.days) + nodes, findings
        # The solver is unbiased, so a shift of all forecasts shifts its result alike. It then
        # meets the constraints, and reconciles the zones, with its own precision.
        shifted = problem.panel.forecast.sel(day=problem.days) + change
        return combined(replace(problem, panel=replace(problem.panel, forecast=shifted))), findings

    def contributions(
        self, total: xr.DataArray, days: pd.Index
    ) -> tuple[xr.DataArray, list[Finding]]:
        """Split the forecast `total` on some days along `source`: the experts, and the rest."""
        experts = self.problem.panel.experts
        if "correction" in experts:
            raise XthiefError('The name "correction" is reserved by explain. Rename that expert.')
        output = System.contributions, {"expert": len(experts), **self.problem.targets}
        problem = replace(self.problem, days=days, limits={})
        parts, findings = self._combine(problem, output=output, warn_on=[])
        rest = total.sel(day=days) - parts.sum("expert", skipna=False)
        both = xr.concat([parts, rest.expand_dims(expert=["correction"])], "expert")
        # The labels are all text, since a file cannot hold numbers beside the word.
        both = both.assign_coords(expert=[*map(str, experts), "correction"])
        return both.transpose(*parts.dims).rename(expert="source"), findings

    def _combine(self, problem: Problem, **options: Any) -> tuple[xr.DataArray, list[Finding]]:
        """Combine the days of `problem`, with W from rescaled errors and recent skill."""
        arrays = {}
        if self.steps.skill:
            experts = len(problem.panel.experts)
            arrays["precision"] = self._of_errors(skill.precision_factor, problem.days, experts)
        problem = replace(problem, errors=self._errors)
        result, findings = run(problem, [Method(self.chosen)], arrays=arrays, **options)
        return result.squeeze("model"), findings

    @cached_property
    def _errors(self) -> xr.DataArray:
        errors = self.problem.errors
        assert errors is not None
        if not self.steps.robust:
            return errors
        return errors / self._of_errors(skill.daily_scale, errors.indexes["day"])

    def _of_errors(
        self, kernel: Callable[[Timeline, Floats], Floats], days: pd.Index, experts: int = 0
    ) -> xr.DataArray:
        """``kernel(timeline, errors)`` on some days. It may give a value for so many `experts`."""
        problem = self.problem
        assert problem.errors is not None
        return map_timeline(
            partial(_on_means, kernel, problem.panel.tree),
            problem.panel,
            days,
            {"errors": problem.errors},
            output={"result": {"expert": experts} if experts else {}},
            lookback=skill.LOOKBACK,
            held=_COPIES * problem.columns.size + _STATISTICS,
            gap=problem.settings.gap,
            across_zones=True,
        )[0]["result"]


def _on_means(
    kernel: Callable[[Timeline, Floats], Floats],
    tree: Hierarchy,
    chunk: Chunk,
    timeline: Timeline,
    errors: Floats,
) -> dict[str, Floats]:
    """Sums are turned into means, so that both kinds of hierarchy weigh their levels alike."""
    errors = np.moveaxis(errors, -1, 0)
    errors = errors / tree.level if tree.aggregation == "sum" else errors
    return {"result": np.moveaxis(kernel(timeline, errors.reshape(*errors.shape[:3], -1)), 0, -1)}


def _history(problem: Problem, findings: list[Finding]) -> tuple[Panel, pd.Index]:
    """A panel with forecasts and observations, and the days of it that the correction needs.

    Of forecasts, observations and errors, any two give the third.
    """
    panel, errors, settings = problem.panel, problem.errors, problem.settings
    assert errors is not None
    days, with_errors = panel.forecast_days, errors.indexes["day"]
    if panel.observed is None:
        if days.intersection(with_errors).empty:
            detail = (
                "There is no correction, since no day has both a forecast and errors. "
                "Pass the past forecasts or observed= too, or set correct=False."
            )
            findings.append(Finding("no_correction", detail))
        implied = panel.forecast - errors.reindex(day=days.to_numpy())
        known = implied.notnull().sum("expert")
        panel = replace(panel, observed=implied.sum("expert") / known.where(known > 0))
    elif len(lacking := with_errors.intersection(panel.observed_days).difference(days)):
        rebuilt = errors.sel(day=lacking) + panel.observed.sel(day=lacking)
        forecast = panel.forecast.fillna(rebuilt.reindex(day=panel.days.to_numpy()))
        panel, days = replace(panel, forecast=forecast), days.union(lacking)

    today, dated = ordinals(problem.days, days)
    gap = settings.gap_at(max(panel.horizons))
    lookback = error_model.lookback(settings.window, gap)
    first = 0 if lookback is None else np.searchsorted(dated, today[0] - gap - lookback)
    return panel, days[first : np.searchsorted(dated, today[-1]) + 1]
