"""Accuracy by level."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.combination.sweep import cell_label
from xthief.evaluation.contest import Contest, naive_forecast
from xthief.evaluation.metrics import METRICS, Metric, MetricName, applicable, find_metric, losses
from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import report
from xthief.panel import Data, ordinals
from xthief.panel.kernels import map_kernel
from xthief.solver.hierarchy import Aggregation

Baseline: TypeAlias = Hashable | Mapping[Any, Any]
Group: TypeAlias = Literal["position", "weekday", "month", "year"]


def score(
    data: Data,
    observed: Data | None = None,
    *,
    baseline: Baseline | None = None,
    metrics: MetricName | Iterable[MetricName] | None = None,
    by: Group | None = None,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Measure the accuracy of forecasts at each level, with all methods on the same days.

    With x a forecast and y the observation, each score is a mean over a level's blocks and days:

    ========== ============ ================================================================
    forecast   score        mean of
    ========== ============ ================================================================
    point      ``mae``      abs(x - y)
    point      ``rmse``     (x - y)^2, and then the square root
    point      ``bias``     x - y
    point      ``rmae``     abs(x - y), divided by that of the naive forecast on the same days
    point      ``mase``     abs(x - y), divided by the mean change from cycle to cycle before
    quantile   ``pinball``  (1[y < x] - p) (x - y), over the probabilities p as well
    quantile   ``coverage`` 1[lower <= y <= upper], for each central `interval`
    quantile   ``width``    upper - lower, for each central `interval`
    quantile   ``below``    1[y <= x], for each `quantile`
    sample     ``crps``     E abs(X - y) - E abs(X - X') / 2, with X and X' any two draws
    sample     ``energy``   the same with the Euclidean norm over the level's blocks of a day
    ========== ============ ================================================================

    The last two are those of Gneiting and Raftery (2007). Draws also get the scores of their
    quantiles 0.05, 0.10, ..., 0.95.

    The periods that a result of `forecast` had observed already are not scored.
    A day is used at a level if every method forecasts all of the blocks that were observed.
    A method without any such day gets NaN at that level, and takes no days from the others.

    Parameters
    ----------
    data
        Forecasts in either layout, perhaps with a dimension `quantile` or `sample`. A Dataset
        gives its `forecast` and `observed`.
    observed
        What happened. The finest level is enough, and so are the parts of a forecast's `groups`.
    baseline
        A method's label. Adds ``mae_improvement`` and the like: 100 (1 - score / its score). For a
        sweep, one cell, as in ``{"structure": "full", "shrink": "qis"}`` or ``"full, qis"``.
    metrics
        The scores wanted. The default is all that apply to this kind of forecast, but "rmae"
        and "mase". Both need observations from before the first forecast: "rmae" a week of them.
    by
        Score each "position" (such as the hour), "weekday" (0 is Monday), "month" (1 is January)
        or "year" apart. It becomes a dimension.
    dim
        The dimension of the methods. The default is `model`, or else `expert`. The cells of a
        sweep are methods too, and keep their dimensions.
    aggregation
        "mean" or "sum". Overrides the coordinate of that name.

    Returns
    -------
    Dataset
        The scores, and the number of `days` used, by model, level and any further dimension.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> observed = xr.DataArray([[10, 20], [30, 40]], {"day": [1, 2]}, ("position", "day"))
    >>> forecast = (observed + xr.DataArray([3, -1], dims="position")).thief.aggregate()
    >>> score(forecast, observed)["mae"].to_series().to_dict()
    {2: 1.0, 1: 2.0}
    """
    contest = Contest.of(data, observed, dim, aggregation)
    if baseline is not None:
        baseline = checked_baseline(contest, baseline)
    if metrics is None:
        chosen = {name: m for name, m in applicable(METRICS, contest).items() if not m.relative}
        if by == "position":
            chosen.pop("energy", None)
    else:
        names = [metrics] if isinstance(metrics, str) else metrics
        chosen = {name: find_metric("metric", name, contest) for name in names}

    result = scores_on(contest, contest.common_days(), chosen, by)
    for name, metric in chosen.items():
        if baseline is not None and metric.lower_is_better:
            base = result[name].sel({contest.dim: baseline}, drop=True)
            gain = map_kernel(percent_gain, result[name], base, along=[[], []])
            result[f"{name}_improvement"] = gain.assign_attrs(units="%")
    report(contest.findings)
    return contest.wrap(result, baseline=baseline)


def scores_on(
    contest: Contest, used: xr.DataArray, chosen: Mapping[Any, Metric], by: Group | None = None
) -> xr.Dataset:
    """The scores on the days that are `used` at each level, and the number of those days."""
    if by is not None:
        choose("by", by, dict.fromkeys(get_args(Group)))
    result = {}
    for name, loss in losses(contest, chosen).items():
        if loss.size == 0:  # Quantiles that form no central interval have no coverage.
            continue
        result[name] = _score(chosen[name], loss, contest, used, by)
        if chosen[name].has_units:
            result[name].attrs |= contest.units
    days = _sum_days(_used_nodes(contest, used) if by == "position" else used, contest, by)
    return xr.Dataset({**result, "days": days.fillna(0).astype(int)})


def _score(
    metric: Metric, loss: xr.DataArray, contest: Contest, used: xr.DataArray, by: Group | None
) -> xr.DataArray:
    """One metric, from its loss on the days that are `used`."""
    if not metric.relative:
        return metric.finish(_mean(loss, contest, used, by))
    if metric.relative == "earlier days":
        return _mean(loss, contest, used, by) / _earlier_change(contest, used)
    naive = contest.with_forecast(naive_forecast(contest.panel, contest.days, contest.gap))
    used = used & naive.complete
    yardstick = metric.finish(_mean(metric.loss(naive), naive, used, by))
    return metric.finish(_mean(loss, contest, used, by)) / yardstick.where(yardstick > 0)


def _earlier_change(contest: Contest, used: xr.DataArray) -> xr.DataArray:
    """The scale of MASE (Hyndman and Koehler 2006), from before the first forecast."""
    panel = contest.panel
    assert panel.observed is not None
    (numbers,) = ordinals(panel.days)
    change = abs(panel.observed - panel.observed.shift(day=1))
    change = change.where(xr.Variable("day", np.diff(numbers, prepend=0) == 1))
    has_begun = contest.by_node(used).reindex(day=panel.days, fill_value=False).cumsum("day") > 0
    change = change.where(~has_begun | contest.was_known)
    scales = [
        change.isel(node=panel.tree.nodes(k)).mean(["node", "day"]) for k in panel.tree.levels
    ]
    scale = xr.concat(scales, pd.Index(panel.tree.levels, name="level"))
    if scale.chunks is None and scale.isnull().all():
        raise XthiefError(
            '"mase" needs the observations of two cycles or more from before the first forecast. '
            'Pass those too, or use "rmae".'
        )
    return scale.where(scale > 0)


def _used_nodes(contest: Contest, used: xr.DataArray) -> xr.DataArray:
    return contest.by_node(used) & contest.observed.notnull()


def _mean(
    loss: xr.DataArray, contest: Contest, used: xr.DataArray, by: Group | None
) -> xr.DataArray:
    if by != "position":
        weight = used * contest.observed_nodes if "node" in loss.dims else used
        loss = contest.daily(loss)
    elif "node" in loss.dims:
        weight = _used_nodes(contest, used)
    else:
        raise XthiefError('The energy score is one of whole days. By position, use "crps".')
    total = _sum_days((loss * weight).where(weight > 0, 0.0), contest, by)
    count = _sum_days(weight, contest, by)
    return total / count.where(count.variable > 0)


def _sum_days(values: xr.DataArray, contest: Contest, by: Group | None) -> xr.DataArray:
    """Sum over all days, or over those of each weekday, month or year."""
    if by is None:
        return values.sum("day", skipna=False)
    if by == "position":
        return contest.by_position(values.sum("day", skipna=False))
    if not isinstance(days := contest.days, pd.DatetimeIndex):
        raise XthiefError(
            f"by={show(by)} needs days that are dates, not {listing(days, 2)}. "
            "Relabel them with .assign_coords(day=...)."
        )
    group = np.asarray(days.day_of_week if by == "weekday" else getattr(days, by), dtype=int)
    return values.groupby(xr.DataArray(group, dims="day", name=by)).sum(skipna=False)


def percent_gain(value: Floats, baseline: Floats) -> Floats:
    """How many percent `value` lies below `baseline`. NaN if only the baseline is zero."""
    percent = 100 * (1 - value / np.where(baseline > 0, baseline, np.nan))
    return np.where(value == baseline, 0.0, percent)


def checked_baseline(contest: Contest, baseline: Baseline) -> Hashable:
    """The label of the method that is the baseline."""
    forecast, dim = contest.forecast, contest.dim
    if isinstance(baseline, Mapping):
        if set(baseline) != set(contest.cells):
            raise XthiefError(
                f"baseline names {listing(baseline)}, but one cell of the sweep needs a label for "
                f"each of {listing(contest.cells) or 'its dimensions, and it has none'}."
            )
        none = {dim: np.inf if np.inf in x else "none" for dim, x in contest.cells.items()}
        baseline = cell_label(none[x] if baseline[x] is None else baseline[x] for x in none)
    elif contest.cells:
        baseline = cell_label([baseline])
    if dim not in forecast.indexes:
        raise XthiefError(
            'A baseline is one of several labelled methods, but there is no "model" or "expert". '
            'Join the forecasts with xr.concat(..., pd.Index(names, name="model")).'
        )
    if not isinstance(baseline, Hashable) or baseline not in forecast.indexes[dim]:
        raise XthiefError(
            f"baseline={show(baseline)} is not among the labels along {show(dim)}. "
            f"Choose from {listing(forecast.indexes[dim], 40)}."
        )
    return baseline
