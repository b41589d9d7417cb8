"""Forecast series from their origin: every expert at every level, combined over each season."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xthief import jobs
from xthief.arrays import Floats, Ints
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.moments import divide
from xthief.experts.series.lines import Fits
from xthief.experts.series.rhythm import Rhythm
from xthief.experts.series.rolling import MOST_SERIES
from xthief.progress import compute
from xthief.solver.columns import Columns
from xthief.solver.gls import System, Whitener
from xthief.solver.groups import MOST_ERRORS
from xthief.solver.hierarchy import Hierarchy
from xthief.solver.threads import one_blas_thread
from xthief.uncertainty.random_walk import Walk

# For the covariance across series, an error counts half after so many seasons, or periods.
_HALFLIFE, _SHORTEST_HALFLIFE = 4, 16


class Ahead(NamedTuple):
    """The forecasts of the periods after the origin. Each array begins with the series."""

    forecast: Floats
    """(series, step). It is that of "smoothing" where no expert has one."""
    own: Floats
    """(series, expert, step): each expert's own forecast of the periods."""
    contributions: Floats
    """(series, expert, step): its weights times its forecasts of all levels."""
    walk: Floats
    """(series, parameter): the fields of `Walk`."""
    errors: Floats
    """(series, time): in-sample errors of the mean over a season, of which old ones count less."""
    shocks: Floats
    """(series, time): the last in-sample errors one step ahead."""


def ahead(
    observed: Floats,
    regressors: Floats,
    rhythm: Rhythm,
    tree: Hierarchy,
    experts: Mapping[str, Any],
    fits: Fits | None,
    workers: jobs.Workers,
) -> Ahead:
    """Forecast series without gaps, in tasks. `tree` is that of one season, in means.

    The `fits` are needed unless the experts are all models of many series.
    """
    count = -(-len(observed) // MOST_SERIES)
    # Each task takes series from all over the table, so that their regressions are alike.
    shares = [np.arange(at, len(observed), count) for at in range(count)]

    def arguments(rows: Ints) -> dict[str, Any]:
        own = fits and {key: (x[rows], v[rows]) for key, (x, v) in fits.items()}
        shared = {"rhythm": rhythm, "tree": tree, "experts": experts, "fits": own}
        return {"observed": observed[rows], "regressors": regressors[rows], **shared}

    if count == 1:
        return _ahead(**arguments(shares[0]))
    with jobs.scheduler(workers) as scheduler:
        tasks = [jobs.task(_ahead, **arguments(rows)) for rows in shares]
        results = compute(tasks, "Forecasting", scheduler)
    order = np.argsort(np.concatenate(shares))
    return Ahead(*(np.concatenate(arrays)[order] for arrays in zip(*results, strict=True)))


def _ahead(
    observed: Floats,
    regressors: Floats,
    rhythm: Rhythm,
    tree: Hierarchy,
    experts: Mapping[str, Any],
    fits: Fits | None,
) -> Ahead:
    with one_blas_thread(share=False):
        lines = rhythm.lines(observed, regressors)
        fits = fits or lines.fits(experts, tree.levels)
        forecast, contributions = _combined(fits, tuple(experts), tree)
        level, (simple, errors, rate) = lines.periods, lines.smoothed
    forecast = np.where(np.isnan(forecast), simple * lines.factor + lines.effect, forecast)
    assert rate is not None
    # The noise of an intermittent series shows only over many seasons.
    season = tree.length * np.where(level.is_intermittent, 10.0, 1)
    return Ahead(
        np.maximum(forecast, lines.floor),
        np.stack([fits[name, 1][0] for name in experts], axis=1),
        contributions,
        np.column_stack(
            Walk.of(level.values, errors, season, level.offset[:, 0], rate, level.slope)
        ),
        _seasons_errors(errors, rate, tree.length),
        errors[:, -MOST_ERRORS:],
    )


def _combined(fits: Fits, experts: tuple[str, ...], tree: Hierarchy) -> tuple[Floats, Floats]:
    """The combination and the contributions. W is diagonal, with each level's own variance."""
    keys = [(name, level) for name in experts for level in tree.levels]
    count, blocks = len(fits[keys[0]][1]), [tree.length // level for _, level in keys]
    by_season = [fits[key][0].reshape(count, -1, n) for key, n in zip(keys, blocks, strict=True)]
    forecasts = np.concatenate(by_season, axis=2).mT
    variance = np.repeat(np.column_stack([fits[key][1] for key in keys]), blocks, axis=1)
    # A level without errors is exact. If all are, they count alike.
    largest = np.fmax.reduce(variance, axis=1, keepdims=True)
    precision = 1 / np.fmax(divide(variance, largest), 1e-8)
    precision[np.isnan(variance) | np.isnan(forecasts).any(axis=2)] = 0

    columns = Columns(tree, experts)
    whitener = Whitener(StoredCovariance.diagonal(np.ones(columns.size)).blocks(1), precision)
    system = System(columns, whitener, tree.summing()[None], np.nan_to_num(forecasts))
    parts = system.contributions().reshape(count, len(experts), tree.size, -1)[:, :, tree.finest]
    contributions = parts.mT.reshape(count, len(experts), -1)
    return contributions.sum(axis=1), np.nan_to_num(contributions)


def _seasons_errors(errors: Floats, rate: Floats, season: int) -> Floats:
    """The errors of the mean over a season, from those one step ahead and the level's `rate`.

    Series that share a trend show it more in these.
    """
    halflife = max(_HALFLIFE * season, _SHORTEST_HALFLIFE)
    padded = np.pad(errors, ((0, 0), (season - 1, 0)), constant_values=np.nan)
    ages = np.arange(errors.shape[1])[:: max(season // 12, 1)][:MOST_ERRORS]
    windows = sliding_window_view(padded, season, axis=1)[:, -1 - ages]
    weights = (1 + rate[:, None] * np.arange(season)[::-1]) / season
    return np.asarray(np.vecdot(windows, weights[:, None]) * np.exp2(-ages / halflife / 2))
