"""`fit` estimates W once, and `apply` combines new forecasts with it."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints, alike, has_values
from xthief.combination.diagnosis import Diagnosis
from xthief.combination.estimators import Form, Shrink, StructureChoice, described, estimator
from xthief.combination.problem import Problem, inputs_of, settings_of
from xthief.combination.running import Stacker, run
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.rolling import Windows
from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import Finding, report
from xthief.io.netcdf import check_version
from xthief.panel import Chunk, Data, Panel, Settings, forecast_of, map_days, ordinals
from xthief.panel.chunks import Shapes, dated
from xthief.panel.kernels import map_kernel
from xthief.panel.labels import check_agreement, find_hierarchy
from xthief.panel.settings import Bounds, Screen, Span, Zones, is_list
from xthief.screening.screen import screen_forecasts
from xthief.screening.series import MONTH
from xthief.solver.batch import Batch, Estimator, Stack
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import FORMS, Method, solve


def fit(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    day: Any = None,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    window: Span = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: float | Span = None,
    refit: int = 1,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Estimate the combination once, to inspect it, or to save it and `apply` it later.

    Parameters
    ----------
    day
        Fit as `combine` would for this day. By default the window ends with the last known error.
        A slice or a list of days gives each variable a dimension `day`, with NaN on days that
        cannot be fitted. Select one of them to `apply` it.
    errors, observed, products, screen, structure, shrink
        As in `combine`, like the remaining arguments.

    Returns
    -------
    Dataset
        ``weights(period, expert, level, position)``: the matrix G, whose product with the base
        forecasts is the finest level of the result. ``share(expert)``: see `shares`.
        ``intensity``: the shrinkage intensity of each block, NaN for rules that have none.
        ``implied_variance(level, position)``: the diagonal of S (S'K' W^-1 K S)^-1 S', which would
        be the error variance if W were right. ``as_of``: the day of the last error, or the origin
        of the sample. ``covariance``, with its coordinates ``block`` and ``slot``, holds W, so that
        `apply` can do without an expert that is missing on the day, and `combine` can take it.
        ``recent_forecast`` and ``recent_observed`` hold the last four weeks, for its screening.
        The rows of products are in variables such as ``product_weights``.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=100)
    >>> fit = panel.isel(day=slice(-1)).thief.fit(window=60)
    >>> fit["intensity"].dims, round(float(fit["share"].sum()), 10)
    (('expert',), 1.0)
    >>> panel["forecast"].isel(day=-1).thief.apply(fit).dims
    ('level', 'position')
    """
    days = day if isinstance(day, slice) or is_list(day) else None
    panel, settings = inputs_of(locals())
    chosen = estimator(structure, shrink)
    problem = Problem.of(panel, settings, [chosen])
    result, findings = _fit(problem, chosen, day)
    report(problem.findings + findings)
    kind = "in_sample" if problem.lags else "dated"
    result = problem.wrap(result, **described(chosen), errors=kind)
    result = result.set_coords([x for x in result if str(x).endswith(("block", "slot"))])
    return result.transpose("horizon", ..., "recent_day", "day", missing_dims="ignore")


def _fit(problem: Problem, chosen: Estimator, day: Any) -> tuple[xr.Dataset, list[Finding]]:
    """The variables of a fit. It is for an ordinary day, on which every expert gives every node."""
    panel, columns, errors = problem.panel, problem.columns, problem.errors
    if chosen.needs_errors:
        problem.require_errors(enough=False)
    if is_range := problem.settings.days is not None:
        days = problem.days
    else:
        days = _one_day(day, problem.days if errors is None else errors.indexes["day"])
    reach, window = problem.reach, None
    if day is None and not problem.lags:
        reach, window = _all_errors, problem.settings.window or math.inf

    sizes = {"expert": len(columns.experts), **problem.targets}
    leaves = {} if problem.zones is None else {"leaf_zone": problem.zones.sizes["leaf_zone"]}
    shapes: dict[str, dict[Any, int]] = {
        "weights": {**leaves, "period": len(columns.tree.edges) - 1, **sizes},
        "share": {"expert": len(columns.experts)},
        "intensity": sizes,
        "implied_variance": problem.targets,
        "covariance": {**sizes, "partner": columns.largest_block(chosen.keys)},
        "block": sizes,
        "slot": sizes,
        "as_of": {},
    }
    like = panel.forecast.isel(series=slice(1), day=slice(1)).drop_vars("day")
    today = {
        "forecast": xr.DataArray(
            np.broadcast_to(0.0, (*like.shape[:-1], len(days))), like.coords, like.dims
        ),
        "duration": xr.DataArray(panel.tree.level[:, None].astype(float), dims=("node", "day")),
    }
    found, findings = map_days(
        partial(_fit_chunk, Stacker.of(problem), chosen, shapes, window, is_range),
        panel,
        days,
        today,
        {} if errors is None else {"errors": errors},
        output=shapes,
        settings=problem.settings,
        reach=reach,
        across_zones=True,
    )
    labels = {dim: like[dim].variable for dim in like.indexes}
    result = xr.Dataset(
        {x: found[x].variable.transpose(..., *shapes[x], "day") for x in shapes},
        {**labels, "period": columns.tree.edges[:-1] + 1, "day": days},
    )
    if not is_range:
        result = result.isel(day=0, drop=True)
    result["intensity"] = _by_block(result["intensity"], chosen, sizes)
    if errors is None or not chosen.needs_errors:
        result = result.drop_vars("as_of")
    else:
        dates, rows = errors["day"].values, result["as_of"].astype(int).clip(min=0)
        result["as_of"] = map_kernel(dates.take, rows, along=[[]], dtypes=[dates.dtype])
        if is_range:
            result["as_of"] = result["as_of"].where(result["share"].notnull().any("expert"))
    if problem.zones is not None:
        result["zone_summing"] = problem.zones
    recent = problem.days if day is None else problem.days[problem.days < days[0]]
    if panel.observed is not None and len(recent) and not is_range:
        kept = xr.Variable("recent_day", panel.days.get_indexer(recent[-MONTH:]))
        result = result.assign(
            recent_day=recent[-MONTH:].to_numpy(),
            recent_forecast=panel.forecast.variable.isel(day=kept),
            recent_observed=panel.observed.variable.isel(day=kept),
        )
    return result, findings


def _one_day(day: Any, days: pd.Index) -> pd.Index:
    """The `day` of a fit as a label like `days`. The default is the last of them."""
    if day is None:
        return days[-1:]
    try:
        return pd.Index([getattr(day, "values", day)]).astype(days.dtype)
    except (TypeError, ValueError):
        raise XthiefError(f"day={show(day)} is not a day like {show(days[-1])}.") from None


def _all_errors(days: pd.Index, past: pd.Index, settings: Settings) -> Windows:
    return dated(days, past, settings)._replace(start=np.array([0]), stop=np.array([len(past)]))


def _fit_chunk(
    stacker: Stacker,
    chosen: Estimator,
    shapes: Shapes,
    window: float | None,
    is_range: bool,
    chunk: Chunk,
    **arrays: Floats,
) -> dict[str, Floats]:
    """With a `window`, there is one day, and each series uses that many up to its last error."""
    stack, count, days = stacker(chunk, **arrays), len(chunk.series), len(chunk.days)
    last = np.full((count, days), -1)
    if stack.errors is not None and stack.errors.size:
        rows = np.where(has_values(stack.errors), np.arange(stack.errors.shape[-1]), -1)
        latest = np.pad(np.maximum.accumulate(rows, axis=1), [(0, 0), (1, 0)], constant_values=-1)
        last = latest[:, stack.windows.stop]

    result = {x: np.full((count, *shape.values(), days), np.nan) for x, shape in shapes.items()}
    result["as_of"][:] = chunk.skipped + last
    entries = stack.columns.size * stack.columns.largest_block(chosen.keys)
    for ending in alike(last[:, 0]) if window else [np.arange(count)]:
        part, stop, past = stack.of(ending), last[ending[:1], 0] + 1, stack.windows.past
        if window and stop[0]:
            start = np.searchsorted(past, past[stop - 1] - window, side="right")
            part = replace(part, windows=stack.windows._replace(start=start, stop=stop))
        for at, group in part.groups(entries):
            _fit_group(group, chosen, entries, chunk, ending[at], result, is_range)
    return result


def _fit_group(
    stack: Stack,
    chosen: Estimator,
    entries: int,
    chunk: Chunk,
    series: Ints,
    result: Mapping[str, Floats],
    is_range: bool,
) -> None:
    """Fill in the `result` of some series. Only a range of days may have some without a fit."""
    method = Method(chosen)
    diagnosis = Diagnosis(stack, chunk, series, [("", method)])
    for batch, days in stack.batches(entries)[0]:
        diagnosis.record(0, days, solve(batch, method), allow_singular=False)
        for name, values in _fit_batch(batch, chosen, entries).items():
            target = np.moveaxis(result[name], -1, 0)
            by_run = values.reshape(len(days), 1, len(series), *target.shape[2:])
            target[days[..., None], series] = by_run
    empty = np.isnan(result["share"][series, 0]).T
    if not is_range and empty.any():
        at = int(empty[0].argmax())
        raise chunk.error(series[at], diagnosis.no_result(method, at))
    diagnosis.report(empty[None], allow_empty=False, warn_on=None, sparse=False)


def _fit_batch(batch: Batch, chosen: Estimator, entries: int) -> dict[str, Floats]:
    """The variables of a fit, as (case, ...). They are NaN where it is not determined."""
    system, blocks = batch.system(chosen, None), batch.covariance(chosen, None)
    intensity = np.full(system.used.shape, np.nan)
    for members, estimate, usable in blocks:
        if estimate.intensity is not None:
            intensity[:, members] = np.where(usable, estimate.intensity[..., None], np.nan)
    stored = StoredCovariance.of(blocks, system.used, entries // batch.columns.size)
    found: dict[str, Any] = {
        "weights": system.weights.mT,
        "share": system.shares(),
        "intensity": intensity,
        "implied_variance": np.vecdot(system.summing @ system.covariance, system.summing),
        **stored._asdict(),
    }
    is_fitted = system.determined[:, None]
    return {x: np.where(is_fitted, v.reshape(len(is_fitted), -1), np.nan) for x, v in found.items()}


def _by_block(
    values: xr.DataArray, chosen: Estimator, sizes: Mapping[Hashable, int]
) -> xr.DataArray:
    """Reduce to one value for each block of W, by dropping the dimensions within a block."""
    keys = {"node" if key == "level" else key for key in chosen.keys}
    largest = values.fillna(-1).max([dim for dim in sizes if dim not in keys])
    return largest.where(largest >= 0)


def apply(
    data: Data,
    fit: xr.Dataset,
    *,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    form: Form = "structural",
    days: Any = None,
    look_ahead: bool = False,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Combine forecasts with the W of an earlier `fit`.

    Experts and nodes are matched by label. Where a forecast is missing, or a day has an hour
    more or less, the weights are worked out anew from W. Forecasts are screened against each other,
    and against the last weeks that the fit keeps.

    Parameters
    ----------
    look_ahead
        Also combine the days on which the fit's errors were not yet known, given its gap and the
        horizon. By default they are NaN, and a call that has no other day is refused.
    products, screen, form, days, bounds, fixed, aggregation
        As in `combine`.
    """
    settings = settings_of(locals())
    method = Method(Estimator(None), form=choose("form", form, FORMS))
    check_version(getattr(fit, "attrs", {}), "The fit")
    if not isinstance(fit, xr.Dataset) or not set(StoredCovariance._fields) <= set(fit.variables):
        names = listing(StoredCovariance._fields)
        raise XthiefError(f"fit must be the Dataset that .thief.fit() returns, with {names}.")
    fit, zones = _of_one_day(fit), None
    if "zone_summing" in fit:
        zones = fit["zone_summing"].isel(horizon=0, missing_dims="ignore")
        zones = zones.reset_coords(drop=True).compute()
    observed = None
    if isinstance(data, xr.Dataset):
        products = data.get("product_forecast") if products is None else products
        observed = data.get("observed") if zones is None and screen != "off" else None
    panel = Panel.of(
        forecast_of(data),
        observed,
        products=products,
        aggregation=aggregation,
        members=("expert",) if zones is None else ("expert", "zone"),
        further=[fit["block"], *settings.further],
    )
    findings = list(panel.findings)
    panel = _like_fit(panel, fit, zones is not None, findings)
    result, solved = _apply(panel, settings, fit, zones, method)
    if "as_of" in fit and not look_ahead:
        result, early = _in_time(result, fit, panel)
        solved += early
    report(findings + solved)
    attrs = {k: v for k, v in fit.attrs.items() if k not in ("xthief_format_version", "errors")}
    return panel.wrap(result.rename("combined"), **attrs)


def _of_one_day(fit: xr.Dataset) -> xr.Dataset:
    """A fit whose `block` and `slot` are plain variables. One for a range of days is refused."""
    if "day" in fit.dims:
        raise XthiefError(f"The fit is for {fit.sizes['day']} days. Pick one, as in .isel(day=-1).")
    stored = [name for name in fit.coords if str(name).endswith(("block", "slot"))]
    return fit.reset_coords(stored).drop_vars("day", errors="ignore")


def fitted_covariance(fit: Data, panel: Panel, quoted: pd.Index) -> dict[str, xr.DataArray]:
    """The W of a fit, or of its variable `covariance`, on the experts and rows of a panel."""
    fit = _of_one_day(fit if isinstance(fit, xr.Dataset) else fit.to_dataset(name="covariance"))
    if not set(StoredCovariance._fields) <= set(fit.data_vars):
        raise XthiefError('This covariance lacks "block" and "slot". Pass the whole fit.')
    for dim in {"expert", "zone"} & panel.forecast.indexes.keys() | {"product"}:
        wanted = quoted if dim == "product" else panel.forecast.indexes[dim]
        if len(lacking := wanted.difference(fit.indexes.get(dim, wanted[:0]))):
            raise XthiefError(
                f"The covariance has no {dim} {listing(lacking)}. Pass a whole fit that has, or "
                f"use .drop_sel({dim}=...)."
            )
        fit = fit.sel({dim: wanted.to_numpy()}) if dim in fit.dims else fit
    stored = {name: _on_rows(fit, name, panel) for name in StoredCovariance._fields}
    if extra := set(stored["block"].dims) - set(panel.forecast.dims):
        raise XthiefError(f"The covariance has the dimension {listing(extra)}. Pick one.")
    return stored


def _apply(
    panel: Panel, settings: Settings, fit: xr.Dataset, zones: xr.DataArray | None, method: Method
) -> tuple[xr.DataArray, list[Finding]]:
    findings: list[Finding] = []
    days = panel.wanted_days(settings.days)
    panel = panel.with_product_rows(settings.products)
    if settings.screen != "off":
        screened = screen_forecasts(_with_recent_days(panel, fit), settings, days)
        panel = screened.panel
        findings += screened.findings
    limits = panel.limits(settings, days, zones)
    problem = Problem(panel, settings, days, None, zones, limits, findings)
    stored = {name: _on_rows(fit, name, panel) for name in StoredCovariance._fields}
    result, solved = run(problem, [method], arrays=stored)
    return result.squeeze("model"), findings + solved


def _like_fit(panel: Panel, fit: xr.Dataset, zones: bool, findings: list[Finding]) -> Panel:
    """Bring a panel to the levels, experts and combined zones of a fit."""
    like = fit["block"].assign_attrs(fit.attrs)
    own, tree = panel.tree, find_hierarchy(like, "The fit's block", None)
    if replace(own, levels=tree.levels) != tree or not set(own.levels) <= set(tree.levels):
        has, needs = (
            f"{x.aggregation}s of {x.length} positions at levels {listing(x.levels, 30)}"
            for x in (own, tree)
        )
        raise XthiefError(f"The forecast has {has}, but the fit is for {needs}. Fit again.")
    check_agreement(panel.description, "forecast", like, "the fit")
    if unknown := set(panel.quotes.indexes["product"]) - set(fit.indexes.get("product", ())):
        raise XthiefError(
            f"The fit has no errors of the product {listing(sorted(unknown))}. Fit again with "
            "it, or use .drop_sel(product=...)."
        )
    labels = {dim: fit.indexes[dim] for dim in (("expert", "zone") if zones else ("expert",))}
    for dim, fitted in labels.items():
        present = panel.forecast.indexes.get(dim, pd.Index([]))
        if len(strays := present.difference(fitted)) or present.empty:
            raise XthiefError(
                f"The fit is for {dim} {listing(fitted, 30)}, but the forecast has "
                f"{listing(strays) or 'none'}. Fit again, or use .drop_sel({dim}=...)."
            )
    if len(absent := labels["expert"].difference(panel.experts)):
        detail = f"There are no forecasts by expert {listing(absent)}. The others are reweighted."
        findings.append(Finding("left_out", detail, tuple(absent)))
    # The rows of products come in the fit's order, to which its `block` and `slot` refer.
    labels["product"] = fit.indexes.get("product", pd.Index([], dtype=str))
    return panel.on_levels(tree.levels).reindex(**labels)


def _on_rows(fit: xr.Dataset, name: str, panel: Panel) -> xr.DataArray:
    """A variable of the fit on the series and rows of a panel, with those of its products."""
    nodes = panel.align(fit[name], "The fit")
    rows = nodes.pad(node=(0, len(panel.tree.products))) if panel.tree.products else nodes
    if f"product_{name}" in fit:
        products = panel.align(fit[f"product_{name}"], "The fit", nodes=False)
        rows = rows.fillna(panel.product_rows(products).variable)
    return rows.transpose("series", "horizon", "expert", "zone", "node", ..., missing_dims="ignore")


def _with_recent_days(panel: Panel, fit: xr.Dataset) -> Panel:
    """The panel with the last weeks that the fit keeps, where they come before its forecasts."""
    own = panel.forecast_days
    if "recent_forecast" not in fit or fit.indexes["recent_day"].dtype.kind != own.dtype.kind:
        return panel
    recent = fit.indexes["recent_day"]
    if (earlier := recent[recent < own[0]]).empty:
        return panel
    panel = panel.reindex(day=panel.days.union(earlier))
    rows = xr.Variable("day", np.where(panel.days < own[0], recent.get_indexer(panel.days), -1))
    forecast, observed = (
        _on_rows(fit, name, panel).variable.isel(recent_day=rows).where(rows >= 0)
        for name in ("recent_forecast", "recent_observed")
    )
    observed = observed.isel(horizon=0, missing_dims="ignore")
    if panel.observed is not None:
        observed = panel.observed.variable.fillna(observed)
    forecast = panel.forecast.variable.fillna(forecast)
    return replace(
        panel,
        forecast=panel.forecast.copy(deep=False, data=forecast.data),
        observed=xr.DataArray(observed, panel.duration.coords),
    )


def _in_time(
    result: xr.DataArray, fit: xr.Dataset, panel: Panel
) -> tuple[xr.DataArray, list[Finding]]:
    """The result with NaN on the days that could not have known all of the fit's errors."""
    days, as_of = result.indexes["day"], panel.align(fit["as_of"], "The fit", nodes=False)
    if (as_of.dtype.kind == "M") != (days.dtype.kind == "M"):
        raise XthiefError("The days of the forecast and of the fit must both be dates, or neither.")
    # One day and the fit's last do not show how long a cycle is.
    calendar = fit.indexes.get("recent_day", days)
    if "recent_day" not in fit.indexes and panel.cycle == "day" and days.dtype.kind == "M":
        calendar = days[:1] + pd.Timedelta(days=1)
    in_sample = fit.attrs.get("errors") == "in_sample"
    found, findings = map_days(
        partial(_known_fit, calendar, int(fit.attrs.get("gap", 1)), in_sample),
        panel,
        days,
        {"combined": result, "as_of": as_of},
        output={"combined": {x: result.sizes[x] for x in ("zone", "node") if x in result.dims}},
        across_zones=True,
    )
    return found["combined"], findings


def _known_fit(
    calendar: pd.Index, gap: int, in_sample: bool, chunk: Chunk, combined: Floats, as_of: Any
) -> dict[str, Floats]:
    today, latest, _ = ordinals(pd.Index(chunk.days), pd.Index(as_of), calendar)
    # An in-sample error is dated by the day that its origin forecasts one day ahead.
    early = today - latest[:, None] < (chunk.horizon - 1 if in_sample else max(gap, chunk.horizon))
    for series in np.flatnonzero(early.any(axis=1)).tolist():
        detail = (
            f"The fit knows errors up to {show(as_of[series])}, so it looks ahead on "
            f"{listing(chunk.days[early[series]])}, which get no result. Use .thief.combine() to "
            "evaluate past days, or pass look_ahead=True."
        )
        if chunk.all_days and early[series].all():
            chunk.fail(series, detail)
        else:
            chunk.note(series, "look_ahead", detail)
    by_day = np.expand_dims(early, tuple(range(1, combined.ndim - 1)))
    return {"combined": np.where(by_day, np.nan, combined)}
