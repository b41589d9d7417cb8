"""Quantiles and samples around any coherent forecast, from its own past errors."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation.correction import coherent_inputs
from xthief.arrays import Floats
from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.findings import report
from xthief.panel import Data, Panel, Settings, windows
from xthief.panel.calendar import select_days
from xthief.panel.settings import Bounds, Span, Zones
from xthief.solver.hierarchy import Aggregation
from xthief.uncertainty import fundamentals, volatility
from xthief.uncertainty.simulation import intervals_of

TWENTIETHS = tuple(step / 20 for step in range(1, 20))
WINDOW = 364


def quantiles(
    forecast: Data,
    observed: Data | None = None,
    quantiles: float | Iterable[float] = TWENTIETHS,
    *,
    window: Span = WINDOW,
    gap: int | None = None,
    min_periods: int | None = None,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Predictive quantiles of every node, around a coherent point forecast.

    Each past day s in the window gives one scenario for day t, S (f_t - v_t (f_s - y_s) / v_s),
    where v is the size of error that was expected for each period (filtered historical
    simulation). A node's i-th smallest of N scenarios is its quantile i / (N + 1). Quantiles
    never cross. They do not add up across levels: for that, use `sample`.

    Parameters
    ----------
    forecast
        A coherent forecast in either layout, for the days wanted and for those before them.
    observed
        What happened, at every level or at the finest alone. A Dataset may hold both.
        Given a whole panel, the intervals also know its regressors: they widen on a day when one is
        late or broken, and reach higher when supply is scarce. Broken prices are passed over.
    quantiles
        Probabilities between 0 and 1. The default is 0.05, 0.10, ..., 0.95.
    window
        Take scenarios from this many cycles, counted on the calendar. None takes all.
    gap
        Day t uses observations dated t - gap or earlier. The default is the forecast's own gap.
    min_periods
        Days with fewer scenarios are NaN. The default is 10, or what the outermost quantile
        needs if that is more: 19 for 0.05, and 99 for 0.01.
    days
        The days wanted, as for `.sel`. All history is still used.
    bounds, fixed
        As in `combine`. Each scenario moves to the nearest one that meets them.
    zones
        As in `combine`. Totals get observations from their parts, and no bounds unless named.
    aggregation
        "mean" or "sum". Overrides the coordinate of that name.

    Returns
    -------
    DataArray
        `quantiles` (quantile, level, position, day), in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=100)
    >>> fan = panel.thief.combine().thief.quantiles(panel.observed, [0.05, 0.5, 0.95])
    >>> fan.dims
    ('quantile', 'level', 'position', 'day')
    """
    probabilities = check_probabilities(quantiles)
    min_periods = fewest_scenarios(probabilities) if min_periods is None else min_periods
    panel, settings = coherent_inputs(locals(), regressors=True)
    result, findings = intervals_of(panel, replace(settings, screen="drop"), probabilities)
    report([*panel.findings, *findings])
    return _wrapped(result["quantiles"], panel, settings)


def sample(
    forecast: Data,
    observed: Data | None = None,
    *,
    size: int = 1000,
    seed: int = 0,
    window: Span = WINDOW,
    gap: int | None = None,
    min_periods: int | None = None,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Draw whole coherent days from the distribution that `quantiles` describes.

    A draw is S (f_t - v_t (f_s - y_s) / v_s) for one past day s, so it keeps the dependence
    between periods. All days of the window are drawn about equally often, and along any further
    dimension, such as `zone`, a draw uses the same past day. So do the horizons of one origin: each
    takes the past day after that of the one before. Otherwise different days are independent.

    Parameters
    ----------
    forecast, observed
        As in `quantiles`.
    size
        The number of draws for each day. Beyond the length of the window they repeat.
    seed
        With the day's label it fixes the draws, whatever the chunks or the `days` asked for.
    window, gap, min_periods, days, bounds, fixed, zones, aggregation
        As in `quantiles`. The default of `min_periods` is 10. With `zones`, each draw of a total
        is the sum of its parts' draws.

    Returns
    -------
    DataArray
        `samples` (sample, level, position, day), in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=100)
    >>> draws = panel.thief.combine().thief.sample(panel.observed, size=50, seed=1)
    >>> draws.dims
    ('sample', 'level', 'position', 'day')
    >>> bool(draws.thief.incoherence().max() < 1e-10)
    True
    """
    size, seed = whole_number("size", size), whole_number("seed", seed, least=0)
    min_periods = DEFAULT_MIN_PERIODS if min_periods is None else min_periods
    panel, settings = coherent_inputs(locals(), regressors=True)
    result, findings = intervals_of(panel, replace(settings, screen="drop"), draws=size, seed=seed)
    report([*panel.findings, *findings])
    return _wrapped(result["samples"], panel, settings, seed=str(seed))


def _wrapped(result: xr.DataArray, panel: Panel, settings: Settings, **attrs: str) -> xr.DataArray:
    recorded = {name: settings.attrs[name] for name in ("window", "min_periods", "gap")}
    by_zone = result.transpose("series", "zone", ..., missing_dims="ignore")
    return panel.wrap(by_zone, **recorded, **attrs)


def days_behind(panel: Panel, days: Any, gap: int = 1) -> slice:
    """The days of a panel whose forecasts shape the intervals of `days`, at the default window."""
    wanted = select_days(panel.days, days)
    gap = max(gap, *panel.horizons)
    return span_behind(panel.days, wanted, gap, regressors=panel.regressors.size > 0)


def span_behind(days: pd.Index, wanted: pd.Index, gap: int, *, regressors: bool = False) -> slice:
    """`days_behind` for plain indexes of all `days` and of those that are `wanted`."""
    reach = WINDOW + gap + volatility.lookback(gap)
    if regressors:
        reach += gap + fundamentals.lookback(gap)
    return slice(days[windows(wanted[:1], days, window=reach, gap=gap).start[0]], wanted[-1])


def quantile_columns(result: xr.Dataset) -> xr.Dataset:
    """Replace `quantiles` by variables "q0.05" and so on, so that a table has one row per block."""
    columns = result["quantiles"].to_dataset("quantile").items()
    return result.drop_dims("quantile").assign({f"q{q}": array for q, array in columns})


def fewest_scenarios(probabilities: Floats) -> int:
    """The default of `min_periods`: enough scenarios for the outermost quantile."""
    tail = min(probabilities.min(), 1 - probabilities.max())
    return max(math.ceil(round(1 / tail, 6)) - 1, DEFAULT_MIN_PERIODS)


def check_probabilities(quantiles: Any) -> Floats:
    """Refuse anything but distinct probabilities strictly between 0 and 1."""
    try:
        values = np.array(list(quantiles) if np.iterable(quantiles) else [quantiles], dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise XthiefError(
            f"quantiles must be probabilities strictly between 0 and 1, such as [0.05, 0.95], "
            f"not {show(quantiles)}."
        )
    distinct, count = np.unique(values, return_counts=True)
    if (count > 1).any():
        raise XthiefError(f"quantiles has {listing(distinct[count > 1])} twice. Give each once.")
    return values
