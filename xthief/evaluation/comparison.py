"""Many methods in one pass, by label."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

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
from xthief.evaluation.own import Methods, Own, OwnMethods, Recorded, split_methods
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding, report
from xthief.panel import Data, Panel, Settings
from xthief.panel.packing import Labelled
from xthief.panel.settings import Bounds, Screen, Span, Zones
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import Method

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
    window: Span = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: float | Span = None,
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

        An expert whose name reads as a method is written in double quotes: ``"shr"+wls``.

        Your own method is ``{"name": function}`` or ``{"name": forecast}``, and "name+correct"
        corrects it. The function gets the screened panel, and those of `window`, `gap`,
        `min_periods`, `halflife` and `refit` that you give and it has parameters for. One that
        lacks `window` or `gap`, and uses days that these rule out, is refused.
    skip_failures
        Where an estimator cannot be computed, give NaN and a warning instead of an error.
    screen
        As in `combine`. The default is each method's own: "drop" for "adaptive", else "certain".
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
    passed = {"observed": observed, "errors": errors, "products": products}
    made = Forecasts.of(
        panel, settings, labels, screen, skip_failures, methods is None, Own(own, data, passed)
    )
    report(findings + made.findings)
    result = join_methods({label: made.arrays[label] for label in labels}).rename("methods")
    result = made.problem.wrap(result, **recorded_settings(made.recorded))
    return result.transpose("model", ...)


@dataclass
class Forecasts:
    """The forecasts (series, horizon, [zone,] node, day) of some methods, by label."""

    problem: Problem
    """Screened once for all methods but adaptive, which has rules of its own."""
    panel: Panel
    """As it was given."""
    screen: Screen | None
    skip_failures: bool
    own: Own | None
    history: pd.Index
    """The days of the result, and those before them if a correction needs them."""
    arrays: dict[str, xr.DataArray] = field(default_factory=dict)
    recorded: dict[str, Recorded] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    adaptives: list[Finding] | None = None
    """The findings of adaptive, once it has run."""
    _own: dict[str, tuple[xr.DataArray, Recorded]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        panel: Panel,
        settings: Settings,
        labels: Iterable[str],
        screen: Screen | None = None,
        skip_failures: bool = False,
        allow_empty: bool = False,
        own: Own | None = None,
    ) -> Self:
        """Compute the methods. With `allow_empty`, one that has no result on any day is NaN."""
        if "model" in panel.series.sizes:
            raise XthiefError(
                'forecast has the dimension "model", along which the methods would lie. '
                'Rename it, as to "expert".'
            )
        names = list(own.methods) if own else []
        parsed = {label: parse_label(label, panel.experts, names) for label in labels}
        solved = [entry.method for entry in parsed.values() if entry.method]
        days = panel.wanted_days(settings.days)
        # A correction learns from its method's own errors, and so needs it on the earlier days.
        history = slice(days[-1]) if any(x.corrected for x in parsed.values()) else days
        only_adaptive = all(x.adaptive and not x.corrected for x in parsed.values())
        usual: Screen = "off" if only_adaptive else "certain"
        settings = replace(settings, screen=screen or usual, days=history)
        whole = Problem.of(panel, settings, [x for method in solved for x in method.estimators])
        made = cls(replace(whole, days=days), panel, screen, skip_failures, own, whole.days)
        made.findings += whole.findings

        direct = {label: x.method for label, x in parsed.items() if x.method and not x.corrected}
        if direct:
            made.arrays |= made._solved(direct, days, allow_empty)
        for label, entry in parsed.items():
            try:
                if entry.corrected:
                    made.arrays[label] = made._corrected(label, entry)
                elif label not in direct:
                    made.arrays[label] = made._plain(label, entry, days)
            except XthiefError as error:
                if entry.own or not (skip_failures and len(parsed) > 1):
                    raise
                made.findings.append(Finding("no_result", f"{show(label)}: {error}", label))
                made.arrays[label] = made._blank()
                made.recorded.pop(label, None)
        if made.adaptives is not None:
            made.findings = with_further(made.findings, made.adaptives)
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
        if self.own and entry.own:
            if entry.own not in self._own:
                problem = replace(self.problem, days=self.history)
                self._own[entry.own] = self.own.forecast(entry.own, problem)
            forecast, self.recorded[label] = self._own[entry.own]
            return forecast.sel(day=days)
        if entry.adaptive:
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
        self.adaptives = with_further(self.adaptives or [], findings)
        self.recorded[label] = settings.attrs
        return combined

    def _corrected(self, label: str, entry: ParsedLabel) -> xr.DataArray:
        panel, given = self._with_observed(label), self.problem.settings
        base = self._plain(label, entry, self.history)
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


def with_further(findings: list[Finding], further: list[Finding]) -> list[Finding]:
    """Add the findings of a further method, but tell of broken input once."""
    told = {finding.kind for finding in findings} & {"broken_forecasts", "broken_input"}
    return findings + [finding for finding in further if finding.kind not in told]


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
