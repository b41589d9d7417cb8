"""`fit`: estimate W once, and keep it for `apply`."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.combination.diagnosis import Diagnosis
from xthief.combination.estimators import (
    Shrink,
    StructureChoice,
    arguments,
    estimator,
    estimator_label,
)
from xthief.combination.problem import Problem, prepare
from xthief.combination.running import stack
from xthief.combination.zones import Zones
from xthief.covariance.blocks import StoredCovariance
from xthief.exceptions import XthiefError, show
from xthief.panel import (
    Chunk,
    Data,
    map_days,
)
from xthief.panel.horizons import each_horizon
from xthief.panel.product_rows import split_products
from xthief.screening.screen import Screen
from xthief.screening.signs import MONTH
from xthief.solver.batch import Estimator
from xthief.solver.columns import Columns
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import Method


def _fit_chunk(
    columns: Columns,
    chosen: Estimator,
    min_periods: int,
    window: float | None,
    chunk: Chunk,
    **arrays: Floats,
) -> Floats:
    """Every variable of a fit, flattened and concatenated into one vector.

    With a `window`, the fit uses that many days up to the last known error.
    """
    windows, last = chunk.windows, -1
    if "errors" in arrays:
        errors = arrays["errors"][..., : windows.stop[0]]
        rows = np.flatnonzero(~np.isnan(errors).all(axis=tuple(range(errors.ndim - 1))))
        last = rows.max(initial=-1)
        if window and rows.size:
            first = np.searchsorted(windows.past, windows.past[last] - window, side="right")
            windows = windows._replace(start=np.array([first]), stop=np.array([last + 1]))
    panel, width = (
        stack(columns, windows, min_periods, **arrays),
        columns.largest_block(chosen.keys),
    )
    batch, _ = next(panel.batches(columns.size * width)[0])
    system, blocks = batch.system(chosen, None), batch.covariance(chosen, None)

    method, diagnosis = Method(chosen), Diagnosis(panel, chunk, [])
    if system.singular[0] >= 0:
        raise XthiefError(diagnosis.singular(method, system.singular))
    if not system.determined[0]:
        raise XthiefError(diagnosis.no_result(method))
    unused = ~system.used.reshape(len(columns.experts), -1).max(axis=1)
    chunk.warnings += [*diagnosis.duplicates(), *diagnosis.left_out(method, unused)]

    stored = StoredCovariance.of(blocks, system.used, width)
    intensity = np.full(columns.size, np.nan)
    for members, estimate, usable in blocks:
        if estimate.intensity is not None:
            intensity[members] = np.where(usable[0], estimate.intensity[0, :, None], np.nan)
    summing = system.summing[0]
    variance = np.vecdot(summing @ system.covariance[0], summing)
    parts = [system.weights[0].T, system.shares(), intensity, variance, *stored]
    return np.concatenate([*map(np.ravel, parts), [chunk.skipped + last]])[:, None]


@each_horizon
def fit(
    data: Data,
    errors: xr.DataArray | None = None,
    *,
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    day: Any = None,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "warn",
    window: int | None = None,
    gap: int = 1,
    min_periods: int | None = None,
    halflife: float | None = None,
    refit: int = 1,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Estimate the combination once, to inspect it, or to save it and `apply` it later.

    Parameters
    ----------
    day
        Fit as `combine` would for this day. By default the window ends with the last known error.
    errors, observed, products, screen, structure, shrink
        As in `combine`, like the remaining arguments.

    Returns
    -------
    Dataset
        ``weights(period, expert, level, position)``: the matrix G, whose product with the base
        forecasts is the finest level of the result. ``share(expert)``: see `shares`.
        ``intensity``: the shrinkage intensity of each block, NaN for rules that have none.
        ``variance(level, position)``: the error variance that the model implies. ``as_of``: the
        day of the last error, or the origin of the sample. ``covariance``, ``block`` and ``slot``
        hold W, so that `apply` can do without an expert that is missing on the day.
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
    chosen = estimator(structure, shrink)
    history = prepare(
        data, [chosen], errors=errors, observed=observed, products=products, screen=screen,
        window=window, gap=gap, min_periods=min_periods, halflife=halflife, refit=refit,
        zones=zones, aggregation=aggregation,
    )  # fmt: skip
    problem = _on_one_day(history, day)
    if chosen.needs_errors:
        problem.require_errors(enough=False)
    columns, found, latest = problem.columns, problem.windows, None
    if day is None and not problem.in_sample:
        found = found._replace(start=np.array([0]), stop=np.array([len(found.past)]))
        latest = window or math.inf

    sizes = {"expert": len(columns.experts), **problem.targets}
    leaves = {} if problem.zones is None else {"leaf_zone": problem.zones.sizes["leaf_zone"]}
    shapes: dict[str, dict[Any, int]] = {
        "weights": {**leaves, "period": len(columns.tree.edges) - 1, **sizes},
        "share": {"expert": len(columns.experts)},
        "intensity": sizes,
        "variance": problem.targets,
        "covariance": {**sizes, "partner": columns.largest_block(chosen.keys)},
        "block": sizes,
        "slot": sizes,
        "as_of": {},
    }
    flat = map_days(
        partial(_fit_chunk, columns, chosen, problem.min_periods, latest),
        problem.today,
        problem.past,
        found,
        core=problem.core,
        output={"entry": sum(math.prod(shape.values()) for shape in shapes.values())},
    ).squeeze("day", drop=True)

    result = xr.Dataset(
        _split(flat, shapes), {**flat.coords, "period": columns.tree.edges[:-1] + 1}
    )
    result = result.assign_coords(problem.forecast.squeeze("day", drop=True).coords)
    result["intensity"] = _by_block(result["intensity"], chosen, sizes)
    if problem.errors is None or not chosen.needs_errors:
        result = result.drop_vars("as_of")
    else:
        dates = problem.errors["day"].values
        result["as_of"] = xr.apply_ufunc(
            lambda row: dates[row.astype(int)],
            result["as_of"],
            dask="parallelized",
            output_dtypes=[dates.dtype],
        )
    if problem.zones is not None:
        result["zone_summing"] = problem.zones
    result = split_products(result.assign(_recent(history, None if day is None else problem)))
    kind = "in_sample" if problem.in_sample else "dated"
    return problem.label(result, method=estimator_label(chosen), **arguments(chosen), errors=kind)


def _on_one_day(problem: Problem, day: Any) -> Problem:
    """The problem with one ordinary day, on which every expert forecasts every node."""
    forecast = problem.forecast.drop_vars("duration", errors="ignore")
    days = (forecast if problem.errors is None else problem.errors).indexes["day"]
    try:
        label = (
            days[-1:] if day is None else pd.Index([getattr(day, "values", day)]).astype(days.dtype)
        )
    except (TypeError, ValueError):
        raise XthiefError(f"day={show(day)} is not a day like {show(days[-1])}.") from None
    like = forecast.isel(day=[0])
    blank = like.copy(data=np.zeros(like.shape)).assign_coords(day=label)
    return replace(problem, forecast=blank)


def _recent(history: Problem, target: Problem | None) -> dict[str, xr.DataArray]:
    """The last weeks of forecasts and prices, by which `apply` screens a forecast on its own."""
    if history.observed is None:
        return {}
    days = history.forecast.indexes["day"]
    days = (days if target is None else days[days < target.forecast.indexes["day"][0]])[-MONTH:]
    arrays = {"recent_forecast": history.forecast, "recent_observed": history.observed}
    return {
        name: array.reset_coords(drop=True).reindex(day=days).drop_attrs().rename(day="recent_day")
        for name, array in arrays.items()
        if len(days)
    }


def _split(flat: xr.DataArray, shapes: dict[str, dict[Any, int]]) -> dict[str, xr.Variable]:
    variables, first = {}, 0
    for name, shape in shapes.items():
        stop = first + math.prod(shape.values())
        values = flat.data[..., first:stop].reshape((*flat.shape[:-1], *shape.values()))
        variables[name], first = xr.Variable((*flat.dims[:-1], *shape), values), stop
    return variables


def _by_block(values: xr.DataArray, chosen: Estimator, sizes: dict[Hashable, int]) -> xr.DataArray:
    """Reduce to one value for each block of W, by dropping the dimensions within a block."""
    keys = {"node" if key == "level" else key for key in chosen.keys}
    largest = values.fillna(-1).max([dim for dim in sizes if dim not in keys])
    return largest.where(largest >= 0)
