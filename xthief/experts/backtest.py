"""Rolling base forecasts at every node."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing, warn, whole_number
from xthief.experts import inputs
from xthief.experts.choices import Experts, named_experts
from xthief.experts.extending import extend
from xthief.experts.features import LAGS
from xthief.experts.history import DayExpert, whole_day_forecasts
from xthief.experts.training import Schedule, per_node_forecasts
from xthief.panel import (
    canonical,
    check_memory,
    duration_of,
    hierarchy_of,
    on_days,
    ordinals,
    restore_layout,
    with_attributes,
)
from xthief.panel.aggregation import select_levels
from xthief.screening.screen import placeholder_days
from xthief.solver.hierarchy import Aggregation


def backtest(
    observed: Any,
    experts: Experts = "ARX",
    exogenous: Any = None,
    window: int | None = 1092,
    refit: int = 7,
    *,
    horizon: int | None = None,
    in_sample: bool = False,
    min_periods: int | None = None,
    days: Any = None,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation | None = None,
    into: xr.Dataset | None = None,
) -> xr.Dataset:
    """Make rolling forecasts at every node, ready for `adaptive` or `combine`.

    Use ``experts="auto"`` for the most accurate set. No forecast sees the observations of its own
    day, and none depends on which other days are asked for.

    The work runs on dask, on the cluster if there is one. The result is lazy if `observed` is.

    Parameters
    ----------
    observed
        A DataArray with dimensions (position, day), a hierarchy, or a pandas time series. Each
        label of a further dimension, such as `zone`, is forecast on its own.
    experts
        A name, a model, or a list or mapping of these.

        - "auto" stands for "GP", "GP-short", "GP-long" and "MLP", which see whole days and have
          their own windows and refits.
        - "LEAR" and "naive" are the field's yardsticks.
        - "ARX", "NARX", "XGB" and "KRR" fit a model to each node, on the node's last seven days,
          yesterday's extremes, the exogenous series averaged over the node, and the weekday.
        - So does any object with scikit-learn's `fit` and `predict`, which is copied before each
          fit. Wrap it in `xthief.experts.WholeDay` to give it the features of "auto".
    exogenous
        Series that are known a day ahead, or `horizon` days ahead: a DataFrame, a Dataset, or a
        DataArray with one more dimension. They may be daily. Forecasts extend to their last day,
        or without them to the day after the last observation.
    window
        Learn from this many days, or from all if None. Early days use a shorter window.
    refit
        The number of days between fits.
    horizon
        Add a dimension `horizon`, labelled from 1 to this number. The forecast of day t at horizon
        h knows the observations up to day t - h.
    in_sample
        Add `errors` with a dimension `lag`: the per-node experts' in-sample errors, as in the
        paper. They take `window` times the forecasts' memory.
    min_periods
        Forecasts begin after this many complete days: 30, or half the window if that is less.
    days
        The days to forecast, as for `.sel`. Earlier days are still used for training.
    levels, aggregation
        The hierarchy, as in `aggregate`.
    into
        A panel to extend: only the days that it lacks are forecast, and the merged panel is
        returned. An empty Dataset starts one that keeps the whole history.

    Returns
    -------
    Dataset
        ``forecast(expert, [horizon,] level, position, day)`` and
        ``observed(level, position, day)``.

    Examples
    --------
    >>> import xthief
    >>> prices = xthief.simulate(days=100)["observed"]
    >>> panel = xthief.backtest(prices, "auto", days=slice("2023-04-01", None))
    >>> panel["expert"].values.tolist()
    ['GP', 'GP-short', 'GP-long', 'MLP']
    >>> str(panel["day"].values[-1])[:10], str(prices["day"].values[-1])[:10]
    ('2023-04-11', '2023-04-10')
    """
    if into is not None and aggregation is None and "aggregation" in into.coords:
        aggregation = into["aggregation"].item()
    original = inputs.observations(observed, None, aggregation)
    run = partial(
        lazy_backtest,
        experts=experts,
        exogenous=exogenous,
        window=window,
        refit=refit,
        horizon=horizon,
        in_sample=in_sample,
        min_periods=min_periods,
        levels=levels,
    )
    if into is not None:
        return extend(into, original, run, days)
    panel = run(original, days=days)
    if original.chunks is None:
        cells = sum(array.size for array in panel.values())
        check_memory(5 * cells, "The backtest", "Pass observed.chunk() and save the lazy result.")
        panel = require_forecasts(panel.compute())
    return restore_layout(panel, original)


def lazy_backtest(
    observed: xr.DataArray,
    experts: Experts = "ARX",
    exogenous: Any = None,
    window: int | None = 1092,
    refit: int = 7,
    *,
    horizon: int | None = None,
    in_sample: bool = False,
    min_periods: int | None = None,
    days: Any = None,
    levels: Iterable[int] | None = None,
    tomorrow: bool = False,
) -> xr.Dataset:
    """The panel of `backtest`, lazy and packed. Inputs that are in memory are checked at once.

    `tomorrow` says that the days after the last observation are expected. Whole-day experts then
    forecast them even if no exogenous series reaches them, and a warning names what is missing.
    """
    models = named_experts(experts)
    whole_day = {name: model for name, model in models.items() if isinstance(model, DayExpert)}
    per_node = {name: model for name, model in models.items() if not isinstance(model, DayExpert)}
    gaps = range(1, 1 + (1 if horizon is None else whole_number("horizon", horizon)))
    if gaps[-1] > observed.sizes.get("day", 1):
        raise XthiefError(f"horizon={horizon} is longer than the history. Choose a shorter one.")
    if in_sample and (whole_day or horizon):
        raise XthiefError(
            "In-sample errors are kept only for the per-node experts, such as ARX, a day ahead, "
            f"and not for {listing(whole_day) or 'a horizon'}. Leave them out: the combining "
            "calls then learn from realised errors."
        )
    schedule = Schedule.of(window, refit, min_periods)
    own_schedule = Schedule.of(None, 1, min_periods)
    schedules = {
        name: own_schedule if getattr(model, "own_window", False) else schedule
        for name, model in models.items()
    }

    # Whole-day experts need periods that build every node, which levels such as [3, 2] lack.
    packed = canonical(inputs.observations(observed, levels, None), "observed")
    levels = hierarchy_of(packed).levels
    packed = canonical(
        inputs.observations(observed, {*levels, math.gcd(*levels)}, None), "observed"
    )
    series = inputs.regressors(exogenous, packed)
    coming, last = inputs.days_to_forecast(packed, gaps[-1]), inputs.last_observed(packed)
    packed = inputs.with_days_ahead(packed, series, horizon, tomorrow and bool(whole_day))
    packed = inputs.without_copies(packed, series)
    first = max(_first_day(packed, one, gaps[-1]) for one in schedules.values())
    wanted = on_days(select_levels(packed, levels).isel(day=slice(first, None)), days)
    if not tomorrow:
        coming = coming.intersection(wanted.indexes["day"])
    if (tomorrow or whole_day) and (missing := inputs.ending_early(series, coming)):
        warn(missing + _consequence(list(whole_day), list(per_node)))

    packed = packed.where(~placeholder_days(packed).variable)
    nodes, node_series = (
        select_levels(packed, levels),
        [select_levels(one, levels) for one in series],
    )
    slices = []
    for gap in gaps:
        runs = per_node_forecasts(per_node, nodes, node_series, wanted, schedule, gap, in_sample)
        runs |= whole_day_forecasts(whole_day, packed, series, wanted, schedules, gap)
        joined = _join([runs[name] for name in models], "expert", list(models))
        if horizon:
            # A forecast whose origin is after the last observation has not been made yet.
            today, calendar = ordinals(wanted.indexes["day"], packed.indexes["day"])
            joined = joined.where(xr.Variable("day", today - gap <= calendar[last]))
        slices.append(joined)
    joined = _join(slices, "horizon", list(gaps)) if horizon else slices[0]
    joined = joined.transpose("expert", ..., "day", "lag").where(duration_of(wanted) > 0)

    panel = xr.Dataset({"forecast": joined.isel(lag=0), "observed": wanted})
    if in_sample:
        errors = joined.isel(lag=slice(1, None))
        panel["errors"] = errors.assign_coords(lag=np.arange(1, errors.sizes["lag"] + 1))
    panel = panel.assign({name: with_attributes(array, observed) for name, array in panel.items()})
    used = any(one is schedule for one in schedules.values())
    return with_attributes(panel, None, **({"window": window, "refit": refit} if used else {}))


def require_forecasts(panel: xr.Dataset) -> xr.Dataset:
    """Refuse a computed panel without a single forecast."""
    if panel["forecast"].isnull().all():
        raise XthiefError(
            "No day has enough complete days to learn from and exogenous values of its own. "
            "Check observed and exogenous for NaN and the days they cover, or lower min_periods."
        )
    return panel


def _first_day(observed: xr.DataArray, schedule: Schedule, gap: int) -> int:
    """The place of the first day whose window holds `min_periods` days with all their lags."""
    windows = schedule.windows(observed.indexes["day"], observed.indexes["day"], gap)
    lags = LAGS + gap - 1
    usable = np.searchsorted(windows.past, windows.past[0] + lags)
    counts = windows.stop - np.maximum(windows.start, usable)
    if not (ready := counts >= schedule.min_periods).any():
        raise XthiefError(
            f"observed is too short: a forecast needs {lags} days for its features and then "
            f"min_periods={schedule.min_periods} to learn from, but at most {max(counts.max(), 0)} "
            "are in a window. Give more history, or lower min_periods."
        )
    return int(ready.argmax())


def _consequence(whole_day: list[str], per_node: list[str]) -> str:
    """What it means for the experts that an exogenous series ends early."""
    text = ""
    if whole_day:
        text += (
            f" For {listing(whole_day)}, an earlier day's values stand in, which makes the "
            "forecast less accurate."
        )
    if per_node:
        text += f" There is no forecast of that day from {listing(per_node)}."
    return f"{text} Extend the series, or leave it out."


def _join(arrays: list[xr.DataArray], dim: str, labels: list[Any]) -> xr.DataArray:
    joined = xr.concat(arrays, dim, coords="minimal", compat="override", join="exact")
    return joined.assign_coords({dim: labels})
