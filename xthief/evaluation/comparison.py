"""Many methods in one pass, by label."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation.adaptive import HALFLIFE, Adaptive, Steps
from xthief.adaptation.correction import correct, corrected
from xthief.combination.estimators import estimator
from xthief.combination.problem import Problem, inputs_of
from xthief.combination.running import run
from xthief.evaluation.contest import naive_forecast
from xthief.evaluation.labels import ESTIMATORS, ParsedLabel, expert_label, parse_label
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding, report
from xthief.panel import Data, Panel, Settings, result_of
from xthief.panel.labels import match_labels
from xthief.panel.packing import Labelled
from xthief.panel.settings import Bounds, Screen, Zones
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import Method

OwnMethods: TypeAlias = Mapping[str, Callable[[Any], Data]]
Methods: TypeAlias = OwnMethods | Iterable[str | OwnMethods]
Recorded: TypeAlias = dict[str, object]
"""The settings that made a forecast."""
WINDOW = inspect.signature(correct).parameters["window"].default
"""That of "adaptive" and "+correct", unless one is given."""


def compare(
    data: Data,
    methods: Methods | None = None,
    errors: xr.DataArray | None = None,
    *,
    skip_failures: bool = False,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen | None = None,
    window: int | None = None,
    gap: int = 1,
    min_periods: int | None = None,
    halflife: float | None = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Compute several methods at once. What they have in common is computed once.

    Parameters
    ----------
    methods
        Labels in the paper's notation. The default is each expert, each expert reconciled, "sa",
        "sa+shr" and the 13 estimators.

        ======================== ========================================================
        ``ARX``                  an expert as it is
        ``ARX+shr``              that expert reconciled
        ``shr_be``, ``qis``      all experts combined with that estimator
        ``sa``, ``var``, ``cov`` an average at each node, which is not coherent
        ``sa+shr``, ``shr+sa``   averaged and then reconciled, or the reverse
        ``adaptive``             the result of `adaptive`
        ``ARX+correct``          any method, made coherent bottom-up, then `correct`
        ``naive``                last week's prices on Mon, Sat and Sun, else yesterday's
        ``shr_be without ARX``   any pool, less some experts (separated by commas)
        ======================== ========================================================

        An expert whose name reads as a method is written in double quotes: ``"shr"+wls``. Your
        own method is ``{"name": function}``. The function gets the panel and returns a forecast.
    skip_failures
        Where an estimator cannot be computed, give NaN and a warning instead of an error.
    screen
        As in `combine`. The default is each method's own: "drop" for "adaptive", else "warn".
    errors, observed, products, window, gap, min_periods, halflife, refit, days, zones, aggregation
        As in `combine`. Without a `window` or `halflife`, "adaptive" and "+correct" use their own.
    bounds, fixed
        As in `combine`. They hold for the built-in methods that are coherent.

    Returns
    -------
    DataArray
        Dimensions (model, level, position, day), in the layout given. A setting in which the
        methods differ is recorded for each, as in ``window="none; 1092 for adaptive"``.

    Examples
    --------
    >>> import xthief
    >>> xthief.simulate(days=30).thief.compare(["sa", "sa+shr", "shr_be"]).sizes["model"]
    3
    """
    panel, settings = inputs_of(locals() | {"screen": "off"})
    findings = list(panel.findings)
    labels, own = _labels(methods, panel.experts, findings)
    built_in = [label for label in labels if label not in own]
    made = Forecasts.of(panel, settings, built_in, screen, skip_failures, methods is None)
    for label, function in own.items():
        made.arrays[label] = own_forecast(label, function, data, made.problem)
    report(findings + made.findings)
    result = join_methods({label: made.arrays[label] for label in labels}).rename("methods")
    result = made.problem.wrap(result, **recorded_settings(made.recorded))
    return result.transpose("model", ...)


@dataclass
class Forecasts:
    """The forecasts (series, horizon, [zone,] node, day) of some built-in methods, by label."""

    problem: Problem
    """Screened once for all methods but adaptive, which has rules of its own."""
    panel: Panel
    """As it was given."""
    screen: Screen | None
    skip_failures: bool
    arrays: dict[str, xr.DataArray] = field(default_factory=dict)
    recorded: dict[str, Recorded] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    adaptives: list[Finding] | None = None
    """The findings of adaptive, once it has run."""

    @classmethod
    def of(
        cls,
        panel: Panel,
        settings: Settings,
        labels: Iterable[str],
        screen: Screen | None = None,
        skip_failures: bool = False,
        allow_empty: bool = False,
    ) -> Self:
        """Compute the methods. With `allow_empty`, one that has no result on any day is NaN."""
        if "model" in panel.series.sizes:
            raise XthiefError(
                'forecast has the dimension "model", along which the methods would lie. '
                'Rename it, as to "expert".'
            )
        parsed = {label: parse_label(label, panel.experts) for label in labels}
        solved = [entry.method for entry in parsed.values() if entry.method]
        days = panel.wanted_days(settings.days)
        # A correction learns from its method's own errors, and so needs it on the earlier days.
        history = slice(days[-1]) if any(x.corrected for x in parsed.values()) else days
        settings = replace(settings, screen=screen or ("warn" if solved else "off"), days=history)
        whole = Problem.of(panel, settings, [x for method in solved for x in method.estimators])
        made = cls(replace(whole, days=days), panel, screen, skip_failures)
        made.findings += whole.findings

        direct = {label: x.method for label, x in parsed.items() if x.method and not x.corrected}
        if direct:
            made.arrays |= made._solved(direct, days, allow_empty)
        for label, entry in parsed.items():
            try:
                if entry.corrected:
                    made.arrays[label] = made._corrected(label, entry, whole.days)
                elif label not in direct:
                    made.arrays[label] = made._plain(label, entry, days)
            except XthiefError as error:
                if not (skip_failures and len(parsed) > 1):
                    raise
                made.findings.append(Finding("no_result", f"{show(label)}: {error}", label))
                made.arrays[label] = made._blank()
                made.recorded.pop(label, None)
        if made.adaptives is not None:
            made.findings = with_adaptives(made.findings, made.adaptives, alone=screen is None)
        return made

    def _blank(self) -> xr.DataArray:
        forecast = self.problem.panel.forecast.isel(expert=0, drop=True)
        return np.nan * forecast.isel(node=slice(self.panel.tree.size)).sel(day=self.problem.days)

    def _solved(
        self, methods: Mapping[Any, Method], days: pd.Index, allow_empty: bool = False
    ) -> dict[str, xr.DataArray]:
        """Methods that the solver computes in one pass, with the work that they share."""
        result, findings = run(
            replace(self.problem, days=days),
            methods,
            allow_empty=self.skip_failures or allow_empty,
            allow_singular=self.skip_failures,
        )
        self.findings += findings
        for label, method in methods.items():
            if any(step.needs_errors for step in method.estimators):
                self.recorded[label] = self.problem.settings.attrs
        return {label: result.isel(model=at) for at, label in enumerate(methods)}

    def _plain(self, label: str, entry: ParsedLabel, days: pd.Index) -> xr.DataArray:
        """One method without its correction."""
        if entry.method:
            return self._solved({label: entry.method}, days)[label]
        if not entry.naive:
            return self._adaptive(label, entry.pool, days)
        self.recorded[label] = {"gap": self.problem.settings.gap}
        return naive_forecast(self._with_observed(label), days, self.problem.settings.gap)

    def _with_observed(self, label: str) -> Panel:
        """The given panel, with the observations of the zones' totals too."""
        if (observed := self.problem.panel.observed) is None:
            raise XthiefError(f"{show(label)} needs the past observations. Pass observed=.")
        return replace(self.panel, observed=observed.isel(node=slice(self.panel.tree.size)))

    def _adaptive(self, label: str, pool: tuple[int, ...] | None, days: pd.Index) -> xr.DataArray:
        panel, given = self.panel, self.problem.settings
        if pool is not None:
            panel = panel.select(expert=[panel.experts[at] for at in pool])
        settings = replace(
            given,
            window=given.window or WINDOW,
            halflife=given.halflife or HALFLIFE,
            refit=1,
            screen=self.screen or "drop",
            days=days,
        )
        combined, findings = Adaptive.of(panel, settings, estimator(), Steps()).forecast()
        self.adaptives = with_adaptives(self.adaptives or [], findings, alone=False)
        self.recorded[label] = settings.attrs
        return combined

    def _corrected(self, label: str, entry: ParsedLabel, history: pd.Index) -> xr.DataArray:
        panel, given = self._with_observed(label), self.problem.settings
        base = self._plain(label, entry, history)
        if not (entry.coherent or panel.tree.nested):
            raise XthiefError(
                f"{show(label)} builds every level from the finest, {panel.tree.levels[-1]}, "
                'which does not divide them all. Reconcile first, as in "sa+shr+correct".'
            )
        if not entry.coherent:
            base = panel.aggregate(base.isel(node=panel.tree.finest))
        window = given.window or WINDOW
        settings = Settings(window=window, gap=given.gap, days=self.problem.days)
        limited = replace(settings, bounds=given.bounds, fixed=given.fixed, zones=given.zones)
        panel = replace(panel, forecast=base)
        result, findings = corrected(panel, settings if given.zones else limited)
        self.findings += findings
        if given.zones:
            result = self._across_zones(result, limited)
        recorded = {"window": window, "gap": given.gap} | self.recorded.get(label, {})
        if recorded["window"] != window:
            recorded["window"] = f"{recorded['window'] or 'none'} and {window} in the correction"
        self.recorded[label] = recorded
        return result

    def _across_zones(self, forecast: xr.DataArray, settings: Settings) -> xr.DataArray:
        """Each zone is corrected apart, so the zones are reconciled afterwards."""
        panel = replace(
            self.panel,
            forecast=forecast.expand_dims(expert=["corrected"], axis=2),
            observed=None,
            errors=None,
            quotes=self.panel.quotes.isel(product=slice(0)),
        )
        result, findings = run(Problem.of(panel, settings), [Method(estimator("str"))])
        self.findings += findings
        return result.squeeze("model")


def join_methods(arrays: Mapping[str, Labelled]) -> Labelled:
    """Forecasts (series, horizon, ..., node, day) by label, with `model` as the third axis."""
    parts: Any = arrays.values()
    joined = xr.concat(parts, "model", coords="minimal", compat="override", join="exact")
    joined = joined.assign_coords(model=list(arrays))
    return joined.transpose("series", "horizon", "model", ..., "node", "day")


def with_adaptives(findings: list[Finding], adaptives: list[Finding], alone: bool) -> list[Finding]:
    """Add adaptive's findings, but tell of broken forecasts once. It may drop them `alone`."""
    kind = "broken_forecasts"
    if not any(finding.kind == kind for finding in findings):
        return findings + adaptives
    note = " Only adaptive leaves them out." if alone else ""
    noted = [replace(x, detail=x.detail + note) if x.kind == kind else x for x in findings]
    return noted + [finding for finding in adaptives if finding.kind != kind]


def recorded_settings(recorded: Mapping[str, Recorded]) -> Recorded:
    """Each setting of the methods that have it. Where they differ, the exceptions are named."""
    users: dict[str, dict[object, list[str]]] = {}
    for label, settings in recorded.items():
        for name, value in settings.items():
            by_value = users.setdefault(name, {})
            by_value.setdefault("none" if value is None else value, []).append(label)
    summary: Recorded = {}
    for name, by_value in users.items():
        usual, *others = by_value
        exceptions = [f"{value} for {', '.join(by_value[value])}" for value in others]
        summary[name] = "; ".join([str(usual), *exceptions]) if others else usual
    return summary


def split_methods(methods: Methods) -> tuple[list[str], OwnMethods]:
    """All labels in order, and the functions of those that are the user's own."""
    labels: list[str] = []
    own: dict[str, Any] = {}
    for item in [methods] if isinstance(methods, str | Mapping) else methods:
        if callable(item):
            raise XthiefError('A method of your own needs a name, as in {"mine": function}.')
        named = item if isinstance(item, Mapping) else {item: None}
        labels += map(str, named)
        own |= {str(label): value for label, value in named.items() if callable(value)}
    return labels, own


def own_forecast(
    label: str, function: Callable[[Any], Data], data: Data, problem: Problem
) -> xr.DataArray:
    """Call a user's method at each horizon, and bring its forecast to the axes of the others."""
    panel, name, results = problem.panel, f"The result of {show(label)}", []
    one = panel.forecast.isel(series=0, horizon=0, expert=0, drop=True)
    for horizon in panel.horizons:
        labels = dict(panel.horizon_labels(horizon))
        forecast = panel.align(result_of(function(data.sel(labels) if labels else data)), name)
        if "day" not in forecast.dims:
            raise XthiefError(f'{name} has no dimension "day". Return a forecast of each day.')
        if extra := set(forecast.dims) - {"series", *one.dims}:
            raise XthiefError(f"{name} has the dimension {listing(extra)}. Return one forecast.")
        forecast = match_labels(forecast, name, one).transpose("series", ..., "node", "day")
        results.append(forecast.reindex(day=problem.days))
    return xr.concat(results, panel.forecast.indexes["horizon"]).transpose("series", ...)


def _labels(
    methods: Methods | None, experts: list[Hashable], findings: list[Finding]
) -> tuple[list[str], OwnMethods]:
    names = [expert_label(name) for name in experts]
    if methods is None:
        return [*names, *(f"{name}+shr" for name in names), "sa", "sa+shr", *ESTIMATORS], {}
    labels, own = split_methods(methods)
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise XthiefError(f"The method {listing(repeated)} is listed twice. List each once.")
    if not labels:
        raise XthiefError('There is no method to compare. List some, as in ["sa", "shr_be"].')
    for expert, name in zip(map(str, experts), names, strict=True):
        shadowed = expert in labels and parse_label(expert, experts) != parse_label(name, experts)
        if shadowed and name not in labels and expert not in own:
            detail = f"{show(expert)} is read as a method. For the expert, write '{name}'."
            findings.append(Finding("shadowed_expert", detail, expert))
    return labels, own
