"""Quantiles and samples around any coherent forecast, from its own past errors."""

import math
import zlib
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Bools, Floats
from xthief.combination.limits import Bounds
from xthief.combination.zones import Zones
from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.panel import Data, canonical, label_result, result_of
from xthief.panel.calendar import days_in_use
from xthief.panel.horizons import each_horizon, horizons_of
from xthief.solver.hierarchy import Aggregation
from xthief.uncertainty import fundamentals, scenarios, volatility
from xthief.uncertainty.regressors import with_known_regressors
from xthief.uncertainty.simulation import simulate_days

TWENTIETHS = tuple(step / 20 for step in range(1, 20))
WINDOW = 364


@with_known_regressors
@each_horizon
def quantiles(
    forecast: Data,
    observed: Data | None = None,
    quantiles: float | Iterable[float] = TWENTIETHS,
    *,
    window: int | None = WINDOW,
    gap: int = 1,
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
        Day t uses observations dated t - gap or earlier.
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
    result = simulate_days(
        partial(_quantiles, probabilities), {"quantile": probabilities}, forecast, observed,
        window=window, gap=gap, min_periods=min_periods, days=days, bounds=bounds, fixed=fixed,
        zones=zones, aggregation=aggregation,
    )  # fmt: skip
    settings = {"window": window, "min_periods": min_periods, "gap": gap}
    return label_result(result.rename("quantiles"), result_of(forecast), **settings)


@with_known_regressors
@each_horizon
def sample(
    forecast: Data,
    observed: Data | None = None,
    *,
    size: int = 1000,
    seed: int = 0,
    window: int | None = WINDOW,
    gap: int = 1,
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
    dimension, such as `zone`, a draw uses the same past day. Different days are independent.

    Parameters
    ----------
    forecast, observed
        As in `quantiles`.
    size
        The number of draws for each day. Beyond the length of the window they repeat.
    seed
        With the day's label it fixes the draws, whatever the chunks or the `days` asked for.
    window, gap, min_periods, days, bounds, fixed, zones, aggregation
        As in `quantiles`. The default of `min_periods` is 10.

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
    result = simulate_days(
        partial(_draws, size, seed), {"sample": range(size)}, forecast, observed,
        window=window, gap=gap, min_periods=min_periods, days=days, bounds=bounds, fixed=fixed,
        zones=zones, aggregation=aggregation,
    )  # fmt: skip
    settings = {"window": window, "min_periods": min_periods, "seed": str(seed), "gap": gap}
    return label_result(result.rename("samples"), result_of(forecast), **settings)


@each_horizon
def quantiles_and_sample(
    forecast: xr.DataArray,
    observed: Data,
    quantiles: Iterable[float],
    size: int,
    *,
    days: Any,
    bounds: Bounds | None,
    gap: int = 1,
) -> tuple[xr.DataArray, xr.DataArray]:
    """`quantiles` and `sample` of a packed forecast, from one set of scenarios."""
    probabilities = check_probabilities(quantiles)
    settings: Any = {"window": WINDOW, "min_periods": fewest_scenarios(probabilities), "gap": gap}
    # The quantiles come first, under negative labels, so the draws are labelled from 0.
    members = {"sample": range(-len(probabilities), size)}
    summary = partial(_quantiles_and_draws, probabilities, size)
    both = simulate_days(summary, members, forecast, observed, days=days, bounds=bounds, **settings)
    bands = both.sel(sample=slice(-1)).rename("quantiles").rename(sample="quantile")
    bands = label_result(bands.assign_coords(quantile=probabilities), forecast, **settings)
    return bands, label_result(both.sel(sample=slice(0, None)), forecast)


def days_behind(panel: xr.Dataset, days: Any, gap: int = 1) -> slice:
    """The days of a panel whose forecasts shape the intervals of `days`, at the default window."""
    observed = canonical(panel["observed"], "observed")
    gap = max(whole_number("gap", gap), *horizons_of(panel))
    reach = WINDOW + gap + volatility.lookback(gap)
    reach += (gap + fundamentals.lookback(gap)) * ("exogenous" in panel)
    rows = days_in_use(observed, days, reach, gap)
    return slice(*observed.indexes["day"][rows][[0, -1]])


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


def _quantiles(probabilities: Floats, nodes: Floats, usable: Bools, day: Any) -> Floats:
    return scenarios.quantiles(nodes, probabilities)


def _draws(size: int, seed: int, nodes: Floats, usable: Bools, day: Any) -> Floats:
    rng = np.random.default_rng([seed, zlib.crc32(show(day).encode())])
    return nodes.T[scenarios.draw(usable, size, rng)]


def _quantiles_and_draws(probabilities: Floats, size: int, *scenarios: Any) -> Floats:
    return np.vstack([_quantiles(probabilities, *scenarios), _draws(size, 0, *scenarios)])
