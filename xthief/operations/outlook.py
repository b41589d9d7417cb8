"""The forecast of weeks, months and years from observations, wherever in a cycle those end.

The series and their totals are forecast along time, and reconciled. Then they are folded back into
whole cycles, whose known periods keep their values.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError
from xthief.experts.backtest import options_for
from xthief.experts.plan import Options
from xthief.experts.series.ahead import Ahead, ahead
from xthief.experts.series.driven import driven_fits
from xthief.experts.series.lines import floor_of
from xthief.experts.stale import recorded_options
from xthief.findings import Finding
from xthief.jobs import Workers
from xthief.operations.days import RECORD_DAYS
from xthief.operations.preparation import Request
from xthief.operations.span import Span
from xthief.panel import Panel, Settings, check_memory
from xthief.panel.aggregation import built_levels
from xthief.panel.clock import cycle_name
from xthief.panel.groups import Groups
from xthief.panel.settings import Bounds
from xthief.solver.constraints import InfeasibleError, constrain
from xthief.solver.groups import reconciled_parts, shrunk_covariance
from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty.random_walk import Walk, quantiles_of

# Below this forecast, the quantiles of counts are whole, so that a slow seller's can be zero.
_SMALL_COUNT = 10


def with_own_experts(given: Panel, request: Request) -> tuple[Panel, Request]:
    """Of a long cycle's backtest by built-in experts, only the observations and the experts' names.

    Its forecasts were made when each cycle began, so they know nothing of the latest periods.
    """
    options = recorded_options(given) if given.cycle != "day" and given.experts else None
    if options is None or set(options.named) != set(given.experts):
        return given, request
    horizon = request.horizon or max(given.horizons)
    named = request.options | {"experts": list(options.named)}
    own = replace(request, horizon=horizon, options=named, min_periods=options.min_periods)
    return replace(given, errors=None).select(expert=[], horizon=1), own


def is_outlook(given: Panel, request: Request) -> bool:
    """Whether these are the observations of cycles longer than a day, without forecasts."""
    if given.cycle != "day" and not given.experts:
        if request.battery is not None:
            request.battery.periods(given)
        for name in ("relative_to", "neighbours", "country"):
            if request.option(name):
                raise XthiefError(f"{name}= is for days of prices, not {given.cycle}s. Drop it.")
        return True
    if request.groups is not None or request.periods is not None:
        raise XthiefError(
            "periods= and groups= are for observations in cycles of a week or more. For days "
            "pass horizon=, and for finished forecasts use combine."
        )
    return False


def outlook(
    given: Panel, request: Request, draws: int, findings: list[Finding], notes: list[Finding]
) -> tuple[Panel, xr.Dataset]:
    """The panel of the series and their totals, and arrays as in `Delivery`, with any `draws`.

    The panel has the observations before the first day, and the experts' forecasts from it on.
    """
    levels = built_levels(given.tree, request.option("levels"), "the data")
    finest, experts = given.tree.levels[-1], request.option("experts")
    span = Span.of(
        given.on_levels([finest]).on_levels({given.tree.length, *levels, finest}), request
    )
    experts = "auto" if experts is None else experts
    options = options_for(None, experts, given, min_periods=request.min_periods)
    findings += span.findings()
    notes += span.unknown_regressors()

    past, regressors, groups = span.past, span.regressors, None
    if request.groups is not None:
        groups = Groups.of(given.series, request.groups)
        if len(groups.parts) < len(past):
            raise XthiefError('A key is "all". Leave out such series, since groups= adds totals.')
        means = groups.summed(regressors.values) / groups.sizes[:, None, None]
        past, regressors = (
            groups.summed(past),
            xr.DataArray(means, regressors.coords, regressors.dims),
        )
    made = _forecast(span, past, regressors, options, request.workers, notes)
    future, is_floored = made.forecast, floor_of(past)[:, 0] == 0
    if groups is not None:
        covariance = shrunk_covariance(made.errors, groups.sizes)
        future = reconciled_parts(groups.summing, future, *covariance, is_floored[groups.parts])

    distances = span.distances()
    limits = _limits(span, request.bounds)
    blocks = _within(span, span.blocks(future), distances, limits)
    samples = _samples(span, blocks, distances, made, limits, draws) if draws else None
    panel = span.panel.select(days=span.panel.days[max(span.first - RECORD_DAYS, 0) :])
    if groups is not None:
        # A total's own history has no gaps: those of its parts are filled.
        own = np.nan_to_num(
            span.folded(0, np.tile(1.0 + np.arange(span.steps), (len(groups.totals), 1)))
        )
        blocks, panel = groups.summed(blocks), groups.panel(panel)
        distances = np.concatenate([distances, own])
    unknown, variance = _unknown(span, blocks, distances, Walk(*np.nan_to_num(made.walk.T)), groups)
    quantiles = span.nodes(blocks) - unknown + _quantiles(span, unknown, variance, past, request)
    if limits is not None:
        own = quantiles[:, : len(span.past)]
        np.copyto(own, np.fmin(np.fmax(own, limits[0]), limits[1]), where=own[0] < own[-1])

    arrays = _labelled(span, blocks, distances, quantiles, made, options, request.quantiles)
    if samples is not None:
        nodes = span.nodes(samples if groups is None else groups.summed(samples))
        arrays["samples"] = ("series", "sample", "node", "day"), nodes.mT
        arrays["sample"] = np.arange(draws)
    panel = _with_experts(panel, span, blocks, distances, made, options)
    return panel.on_levels(levels), arrays.isel(node=np.isin(panel.tree.level, levels))


def _forecast(
    span: Span,
    past: Floats,
    regressors: xr.DataArray,
    options: Options,
    workers: Workers,
    notes: list[Finding],
) -> Ahead:
    """Forecast the series that have not ended. The others are NaN.

    The levels are the panel's if its cycle is the season, and else all that the season has.
    """
    rhythm, own, active = span.rhythm, span.panel.tree, ~np.isnan(past[:, -1])
    levels = [level // own.levels[-1] for level in own.levels] if rhythm.is_regular else None
    tree = Hierarchy.of(rhythm.season, levels, own.aggregation)
    cycle = "week" if rhythm.is_weekly else span.panel.cycle
    past, regressors = past[active], regressors[active]
    fits = driven_fits(past, regressors, span.times, tree, cycle, options, notes)
    tree = replace(tree, aggregation="mean")
    made = ahead(past, regressors.values, rhythm, tree, options.experts, fits, workers)
    everything = Ahead(*(np.full((len(active), *x.shape[1:]), np.nan) for x in made))
    for whole, part in zip(everything, made, strict=True):
        whole[active] = part
    return everything


def _limits(span: Span, bounds: Bounds | None) -> Floats | None:
    """The lower and the upper limit, (2, series, day, node), with NaN for none."""
    if not (limits := span.panel.limits(Settings(bounds=bounds), span.days)):
        return None
    shape = (len(span.past), *span.duration.shape)
    both = (limits[name].transpose("series", "day", "node").values for name in ("lower", "upper"))
    lower, upper = (np.broadcast_to(limit, shape) for limit in both)
    return np.stack([np.fmax(lower, floor_of(span.past)[..., None]), upper])


def _within(span: Span, blocks: Floats, distances: Floats, limits: Floats | None) -> Floats:
    """The nearest blocks that meet the limits. Those that are known stay as they are."""
    if limits is None:
        return blocks
    tree, nodes, limits = span.panel.tree, span.nodes(blocks), limits.copy()
    np.copyto(limits[..., tree.finest], nodes[..., tree.finest], where=distances == 0)
    is_outside = ((nodes < limits[0]) | (nodes > limits[1])).any(axis=(1, 2))
    if not len(rows := np.flatnonzero(is_outside & ~span.has_ended)):
        return blocks
    for day, duration in enumerate(span.duration):
        try:
            met = constrain(nodes[rows, day], tree.summing(duration), None, *limits[:, rows, day])
        except InfeasibleError:
            raise XthiefError(
                f"The bounds for {cycle_name(span.days[day], span.panel.cycle)} contradict each "
                "other, or what is already observed. Relax them."
            ) from None
        nodes[rows, day] = met
    return nodes[..., tree.finest] / span.nodes(np.ones(blocks.shape[1:]))[:, tree.finest]


def _samples(
    span: Span, blocks: Floats, distances: Floats, made: Ahead, limits: Floats | None, count: int
) -> Floats:
    """(series, sample, day, block): joint draws of the given series, without any totals."""
    check_memory(12 * count * blocks.size, f"Drawing {count} samples", "Ask for fewer.")
    own, occurs = slice(len(blocks)), span.rhythm.occurs[span.first :]
    walk = Walk(*np.nan_to_num(made.walk[own].T))
    is_floored = floor_of(span.past) == 0
    lines = walk.draws(blocks[:, occurs], distances[:, occurs], made.shocks[own], is_floored, count)
    draws = span.rhythm.folded(lines, span.first).swapaxes(0, 1)
    return np.stack([_within(span, draw, distances, limits) for draw in draws], axis=1)


def _unknown(
    span: Span, blocks: Floats, distances: Floats, walk: Walk, groups: Groups | None = None
) -> tuple[Floats, Floats]:
    """(series, day, node): the part of each block that is not observed, and its variance."""
    tree = span.panel.tree
    lengths = span.duration / tree.levels[-1]
    variance = walk.variance(tree, lengths[:, tree.finest], np.nan_to_num(blocks), distances)
    # That is the variance of a sum. A mean, or a period that stands twice, is a part of one.
    variance /= np.where((tree.aggregation == "mean") | (tree.level == 1), lengths.clip(1), 1) ** 2
    unknown = span.nodes(blocks * (distances > 0))
    if groups is not None and (estimated := distances * (distances[-1] == 0)).any():
        # Up to the origin, a total is as uncertain as its estimated parts, taken as independent.
        for own, more in zip(
            (unknown, variance), _unknown(span, blocks, estimated, walk), strict=True
        ):
            own[groups.totals] += groups.summed(more[groups.parts])[groups.totals]
    return unknown, variance


def _quantiles(
    span: Span, unknown: Floats, variance: Floats, past: Floats, request: Request
) -> Floats:
    """(quantile, series, day, node) of what is `unknown`."""
    spread = quantiles_of(unknown, variance, floor_of(past)[..., None] == 0, request.quantiles)
    is_count = np.zeros(len(past), bool)
    is_count[: len(span.past)] = ~(span.observed % 1 > 0).any(axis=1) & span.rhythm.is_sum
    return np.where(is_count[:, None, None] & (unknown < _SMALL_COUNT), spread.round(), spread)


def _labelled(
    span: Span,
    blocks: Floats,
    distances: Floats,
    quantiles: Floats,
    made: Ahead,
    options: Options,
    probabilities: Floats,
) -> xr.Dataset:
    """The arrays of `outlook`. The source "correction" is what totals and limits have moved."""
    is_forecast = (distances > 0)[:, None]
    known = blocks[:, None] * ~is_forecast
    experts = np.where(is_forecast, span.folded(0, made.contributions), 0 * known)
    rest = blocks[:, None] - known - experts.sum(axis=1, keepdims=True)
    contribution = span.nodes(np.concatenate([experts, known, rest], axis=1))
    contribution[:, :, 1:] = np.nan
    arrays = xr.Dataset(
        {
            "combined": (("series", "day", "node"), span.nodes(blocks)),
            "quantiles": (("quantile", "series", "day", "node"), quantiles),
            "contribution": (("series", "source", "day", "node"), contribution),
        },
        {
            "day": span.days.to_numpy(),
            "quantile": probabilities,
            "source": [*options.experts, "observed", "correction"],
        },
        {"method": "wlsv", "origin": span.last_time.isoformat()},
    ).transpose("series", ..., "node", "day")
    for name in ("combined", "quantiles"):
        arrays[f"product_{name}"] = arrays[name].isel(node=0).expand_dims(product=["base"], axis=-2)
    return arrays


def _with_experts(
    panel: Panel, span: Span, blocks: Floats, distances: Floats, made: Ahead, options: Options
) -> Panel:
    """A panel with each expert's own forecast of the days, and without their observations."""
    assert panel.observed is not None
    own = np.where((distances > 0)[:, None], span.folded(np.nan, made.own), blocks[:, None])
    observed = panel.observed.where(panel.observed["day"] < span.days[0])
    panel = panel.select(regressor=[]).reindex(expert=pd.Index(list(options.experts)))
    forecast = panel.forecast.sel(day=span.days).copy(data=span.nodes(own).mT[:, None])
    panel = replace(panel, forecast=forecast.reindex(day=panel.days), observed=observed)
    return panel.with_layout(days=span.days, single_day=False)
