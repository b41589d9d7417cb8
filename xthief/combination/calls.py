"""`combine`, `reconcile`, `sequential` and `shares`, which estimate W anew for each day."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import xarray as xr

from xthief.combination.estimators import (
    Form,
    Shrink,
    StructureChoice,
    arguments,
    described,
    estimator_label,
    for_one_expert,
    user_covariance,
)
from xthief.combination.fitting import fitted_covariance
from xthief.combination.groups import across_groups, with_groups
from xthief.combination.problem import Problem
from xthief.combination.running import Output
from xthief.combination.sweep import Sweep, Swept
from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import report
from xthief.panel import Data, Panel, forecast_of
from xthief.panel.groups import Groupings
from xthief.panel.settings import Bounds, Screen, Span, Zones
from xthief.solver.batch import Estimator
from xthief.solver.gls import System
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import AVERAGES, FORMS, Method


def combine(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    structure: Swept[StructureChoice] = "by_expert",
    shrink: Swept[Shrink] = "linear",
    covariance: Any = None,
    form: Form = "structural",
    window: Swept[Span] = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: Swept[float | Span] = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    groups: Groupings | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Pool the experts' forecasts into one that adds up and has minimum error variance.

    For each day, z = S (S'K' W^-1 K S)^-1 S'K' W^-1 f, where f stacks the base forecasts, K
    repeats the hierarchy for each expert, and W is the covariance of past errors (Girolimetto,
    "Thick as THieFs", Proposition 1). A forecast that is NaN is left out of f.

    A list for `structure`, `shrink`, `window` or `halflife` gives the result a dimension of that
    name, and a dict names its entries. Each cell equals the single call, or is NaN with a warning
    where that call would fail. Among numbers, None has the label infinity.

    Parameters
    ----------
    data
        Base forecasts (expert, level, position, day), or a Dataset with `forecast` and with
        `errors` or `observed`. The packed layout and further dimensions work too.
    errors
        `forecast - observed`, dated by their own day. With a dimension `lag`, one sample for
        each forecast origin, the smallest lag being the latest error.
    observed
        What happened, at every level or at the finest alone. Used when there are no `errors`.
    products
        Forecasts or quotes (expert, product, day) of blocks such as "peak" or "17-21". Each is one
        more row of that expert's S. The default is the Dataset's `product_forecast`.
    screen
        Which forecasts to leave out of their day and of the errors, with a warning: those that
        are broken beyond doubt ("certain"), or all that `check` finds broken ("drop"). Both leave
        out observations that are plainly broken too. "warn" uses all, and "off" checks nothing.
    structure
        Which entries of W are estimated: "by_expert", "by_node", "by_zone" or "full". Or a
        covariance that takes no shrinkage: "diagonal", "wlsv", "acov", "har1", "sar1", "strar1",
        and "ols", "str" and "bottom_up", which need no errors.
    shrink
        "linear", "lis", "qis", "gis", "constant_correlation", None, a function from an
        N x p block of errors to its p x p covariance, or an estimator with `fit` and
        `covariance_`, such as ``sklearn.covariance.LedoitWolf(assume_centered=True)``. If that
        function or `fit` has a parameter `columns`, it gets a DataFrame with the `expert`, `level`
        and `position` of each of the p columns, and any `zone` and `product`.
    covariance
        Your own W, in place of `structure` and `shrink`, for all days. A plain array runs over the
        experts in the forecast's order, and within each from coarse to fine: the whole matrix, one
        matrix for each expert, or the variances. A DataArray has the dimensions (expert, node) and
        the partners `expert_2` and `node_2`, and is diagonal where it lacks a partner. A `fit`, or
        its variable `covariance`, works too.
    form
        "structural" or "projection". They give the same result, and the first is faster.
    window
        Use the errors of this many cycles, counted on the calendar, or of a time such as "90D".
        None uses all.
    gap
        Day t uses errors dated t - gap or earlier. Along `horizon`, the gap is at least that.
        The default is the gap that the forecasts record, or 1.
    min_periods
        A forecast takes part once it has this many errors. The default is 10, and estimators
        that need more error days than columns wait for those. Earlier days are NaN.
    halflife
        Halve the weight of an error every this many cycles, or such a time. None weighs all alike.
    refit
        Estimate W anew only every this many cycles.
    days
        The days wanted, as for `.sel`: a label, a list or a slice. All history is still used.
    bounds
        (lower, upper), each a number, a DataArray or None. Without a `level` they bound the
        finest one. The result is the exact constrained optimum.
    fixed
        Values that the result must keep, and NaN elsewhere: by `level` and `position`, by
        `product`, or a Dataset with both. Like a bound, it holds along any dimension that it
        lacks, such as `day`, and a scalar coordinate counts as a label.
    zones
        Zones that add up, such as ``{"SE": ["SE1", "SE2"]}``, nested or with weights, as in
        ``{"SE": {"SE1": 0.4, "SE2": 0.6}}``. The result is then coherent across the dimension
        `zone` too. A total needs neither forecasts nor observations of its own.
    groups
        Keys of the series, as in ``[["State"], ["State", "Region"]]``. The result then has these
        totals and the grand total too, and adds up to them. A series with "all" for a key is the
        forecast of such a total. Unlike `zones`, this suits many thousands of series.
    aggregation
        "mean" or "sum". Overrides the coordinate of that name, whose default is "mean".

    Returns
    -------
    DataArray
        `combined` (level, position, day), in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=100)
    >>> combined = panel.thief.combine(structure="by_expert", shrink="linear", window=60)
    >>> combined.dims
    ('level', 'position', 'day')
    >>> bool(combined.thief.incoherence().max() < 1e-10)
    True
    >>> panel.thief.combine(shrink=["linear", "qis"], window=[60, None]).dims
    ('shrink', 'window', 'level', 'position', 'day')
    """
    sweep, chosen_form = Sweep.of(locals()), choose("form", form, FORMS)
    panel, settings = sweep.inputs()
    panel, totals = with_groups(panel, settings, groups)
    problem = Problem.of(panel, settings, sweep.estimators)

    def with_totals(own: Problem, result: xr.DataArray, chosen: Estimator) -> xr.DataArray:
        assert totals is not None
        learns = chosen.needs_errors or covariance is not None
        return across_groups(own, result, totals, learns=learns)

    result, findings = sweep.run(
        problem,
        lambda chosen: {"": Method(chosen, form=chosen_form)},
        None if totals is None else with_totals,
        arrays=_given(covariance, problem, panel),
    )
    report(problem.findings + findings)
    if totals is not None:
        problem = replace(problem, panel=totals.panel(problem.panel))
    result = result.squeeze("model").rename("combined")
    return sweep.wrap(problem, result, **described(sweep.estimators[0]))


def _given(covariance: Any, problem: Problem, panel: Panel) -> dict[str, xr.DataArray]:
    """The user's W as the solver takes it: a matrix of their own, or that of a fit."""
    if "partner" in getattr(covariance, "dims", ()):
        return fitted_covariance(covariance, problem.panel, panel.quotes.indexes["product"])
    return user_covariance(covariance, problem.columns, panel.quotes.size > 0)


def reconcile(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    structure: Swept[StructureChoice] = "by_expert",
    shrink: Swept[Shrink] = "linear",
    covariance: Any = None,
    form: Form = "structural",
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    window: Swept[Span] = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: Swept[float | Span] = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Make each expert coherent on its own: z = S (S' W^-1 S)^-1 S' W^-1 f.

    This is `combine` with one expert at a time (Athanasopoulos, Hyndman, Kourentzes and
    Petropoulos 2017), and takes all its options. The result keeps `expert`, which the input need
    not have. An expert that cannot determine every period is NaN, with a warning.

    Examples
    --------
    >>> import xthief
    >>> xthief.simulate(days=30).thief.reconcile(structure="wlsv").dims
    ('expert', 'level', 'position', 'day')
    """
    forecast = forecast_of(data)
    alone = "expert" not in forecast.dims
    if alone and "expert" not in forecast.coords:
        data = data.assign_coords(expert="the forecast")
    sweep, chosen_form = Sweep.of(locals()), choose("form", form, FORMS)
    sweep = replace(sweep, estimators=[for_one_expert(chosen) for chosen in sweep.estimators])
    panel, settings = sweep.inputs()
    problem = Problem.of(panel, settings, sweep.estimators)

    def each(chosen: Estimator) -> dict[Hashable, Method]:
        return {x: Method(chosen, (at,), form=chosen_form) for at, x in enumerate(panel.experts)}

    w = _given(covariance, problem, panel)
    result, findings = sweep.run(problem, each, arrays=w, allow_empty=True)
    report(problem.findings + findings)
    result = result.rename(model="expert").assign_coords(expert=panel.forecast["expert"].variable)
    attrs = described(sweep.estimators[0], "each expert+{}")
    result = sweep.wrap(problem, result.rename("reconciled"), **attrs)
    return result.squeeze("expert", drop="expert" not in forecast.coords) if alone else result


def sequential(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    order: Literal["combine_first", "reconcile_first"] = "combine_first",
    weights: Literal["sa", "var", "cov"] = "sa",
    structure: Swept[StructureChoice] = "by_expert",
    shrink: Swept[Shrink] = "linear",
    form: Form = "structural",
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    window: Swept[Span] = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: Swept[float | Span] = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Average the experts and reconcile in two steps, where `combine` takes one.

    Parameters
    ----------
    order
        "combine_first" averages the experts at each node, and reconciles the average using the
        errors that the same weights would have made. "reconcile_first" reconciles each expert
        and averages the results, with one weight for each expert so that they stay coherent.
    weights
        "sa" (equal), "var" (inverse mean square error) or "cov" (minimum variance under the
        linearly shrunk covariance of the experts).
    structure, shrink, form
        As in `combine`, for the reconciliation. All other arguments are those of `combine` too.

    Examples
    --------
    >>> import xthief
    >>> xthief.simulate(days=30).thief.sequential(weights="var").attrs["method"]
    'var+shr'
    """
    reconcile_first = choose("order", order, {"combine_first": False, "reconcile_first": True})
    sweep, chosen_form = Sweep.of(locals()), choose("form", form, FORMS)
    label = estimator_label(sweep.estimators[0]).removesuffix("_be")
    sweep = replace(sweep, estimators=[for_one_expert(chosen) for chosen in sweep.estimators])
    average = choose("weights", weights, AVERAGES)
    problem = Problem.of(*sweep.inputs(), [*sweep.estimators, average])
    result, findings = sweep.run(
        problem, lambda chosen: {"": Method(chosen, None, average, reconcile_first, chosen_form)}
    )
    report(problem.findings + findings)
    label = f"{label}+{weights}" if reconcile_first else f"{weights}+{label}"
    result = result.squeeze("model").rename("combined")
    return sweep.wrap(problem, result, method=label, **arguments(sweep.estimators[0]))


def shares(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    level: int | None = None,
    structure: Swept[StructureChoice] = "by_expert",
    shrink: Swept[Shrink] = "linear",
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    window: Swept[Span] = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: Swept[float | Span] = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Each expert's share in `combine` on each day, before any bounds or fixed values.

    The share of expert q is trace(G_q S) / m, where G_q are its weights: how far the result
    moves, on average over the periods, when that expert alone moves one period by one unit.
    Shares sum to 1. Where W correlates experts, a share can be negative.

    Parameters
    ----------
    data, errors
        As in `combine`, like all keyword arguments but `level`.
    level
        Give instead how far this level moves, on average over its blocks, when the expert's whole
        forecast moves by one in every period. An expert that gives only the baseload shapes no
        hour, so it has a small share by default, but may have a large one at level 24.

    Examples
    --------
    >>> import xthief
    >>> shares = xthief.simulate(days=30).thief.shares()
    >>> round(float(shares.isel(day=-1).sum("expert")), 10)
    1.0
    """
    sweep = Sweep.of(locals())
    problem = Problem.of(*sweep.inputs(), sweep.estimators)
    columns = problem.columns
    if level is not None and level not in columns.tree.levels:
        raise XthiefError(
            f"There is no level {show(level)}. Choose from {listing(columns.tree.levels, 30)}."
        )
    rows = None if level is None else (columns.index["level"] == level)[: columns.targets]
    output: Output = partial(System.shares, rows=rows), {"expert": len(columns.experts)}
    result, findings = sweep.run(problem, lambda chosen: {"": Method(chosen)}, output=output)
    report(problem.findings + findings)
    attrs = described(sweep.estimators[0]) | ({} if level is None else {"level": level})
    result = sweep.wrap(problem, result.squeeze("model").rename("share"), **attrs)
    result.attrs.pop("units", None)
    return result
