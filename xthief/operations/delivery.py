"""`adaptive` and its intervals for one delivery day, from a panel at one horizon.

What a series' history is too short for is done more simply. A series that cannot be forecast is
NaN, with a finding, and never stops the others.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation.adaptive import HALFLIFE, Adaptive, Steps
from xthief.adaptation.correction import with_limited_products
from xthief.arrays import Floats
from xthief.combination.estimators import estimator
from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.evaluation.battery import Battery, plan
from xthief.exceptions import NoResultError, XthiefError, show
from xthief.findings import Finding
from xthief.operations.days import filled_share
from xthief.panel import Panel, Settings
from xthief.panel.calendar import days_with
from xthief.panel.clock import HOUR
from xthief.panel.products import block_values
from xthief.screening.screen import kind_of, screen_forecasts, screen_prices
from xthief.uncertainty import negative
from xthief.uncertainty.few_errors import student_draws
from xthief.uncertainty.intervals import WINDOW, days_behind, fewest_scenarios
from xthief.uncertainty.simulation import intervals_of

DRAWS = 3640
_BACKTEST_DAYS = 182
# The morning's own findings say this of the delivery day, and earlier days are not being published.
_NOT_OF_TODAY = ("lost_days", "no_result")


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a delivery is to hold besides the forecast."""

    probabilities: Floats
    samples: int
    """How many draws it keeps."""
    battery: Battery | None
    backtest: bool
    """Whether it has the forecasts and intervals of the last days too."""


@dataclass(frozen=True, eq=False)
class Delivery:
    """The forecast of one day. The coordinate `series` says which series have one."""

    findings: list[Finding]
    """What is wrong with the day's forecasts and the latest prices, and what is left out."""
    arrays: xr.Dataset = field(default_factory=xr.Dataset)
    """`combined`, `quantiles`, both for the traded products, `contribution` and `below_zero`.

    Perhaps also `samples`, and the battery's plan as in `evaluation.battery.plan`.
    """
    observed: xr.DataArray = field(default_factory=xr.DataArray)
    """The prices without their broken days."""
    notes: list[Finding] = field(default_factory=list)
    uncorrected: xr.DataArray | None = None
    """The combinations of past days, for the cache."""
    backtest: xr.Dataset = field(default_factory=xr.Dataset)
    """`combined` and `quantiles` of the last days, as they would have been published."""


def deliver(
    panel: Panel,
    settings: Settings,
    wanted: Wanted,
    broken_prices: xr.DataArray,
    stored: xr.DataArray | None,
) -> Delivery:
    """Forecast a panel's last day. Its regressors are screened, and its prices are judged.

    `stored` has the uncorrected combinations of some past days.
    """
    try:
        delivery = _deliver(panel, settings, wanted, broken_prices, stored)
    except XthiefError as error:
        if (count := len(panel.series)) == 1:
            source = "forecast" if settings.gap == 1 else f"horizon {settings.gap}"
            return Delivery(
                [Finding("left out", str(error), source, panel.days[-1], panel.series[0])]
            )
        # Halve the series until the one at fault stands alone.
        parts = []
        for half in slice(count // 2), slice(count // 2, None):
            part, faults = panel.select(series=half), broken_prices[half]
            parts.append(deliver(part, settings, wanted, faults, None))
        return joined(parts)
    series = {"series": list(panel.series.rows)}
    return replace(
        delivery,
        arrays=delivery.arrays.isel(sample=slice(wanted.samples))
        .copy(deep=True)
        .assign_coords(series),
        observed=delivery.observed.assign_coords(series),
        backtest=delivery.backtest.assign_coords(series),
    )


def joined(parts: list[Delivery]) -> Delivery:
    """The deliveries of several groups of series as one."""
    findings = [finding for part in parts for finding in part.findings]
    if not (made := [part for part in parts if part.arrays]):
        return Delivery(findings)
    return Delivery(
        findings,
        xr.concat([x.arrays for x in made], "series", coords="minimal", compat="override"),
        xr.concat([x.observed for x in made], "series"),
        [note for part in made for note in part.notes],
        backtest=xr.merge([x.backtest for x in made], join="outer", compat="no_conflicts"),
    )


def _deliver(
    panel: Panel,
    settings: Settings,
    wanted: Wanted,
    broken_prices: xr.DataArray,
    stored: xr.DataArray | None,
) -> Delivery:
    """Screen the forecasts, combine them, and simulate the intervals."""
    has_forecast = panel.forecast.notnull().any(["horizon", "expert", "node"])
    if not (is_forecast := has_forecast.values[:, -1]).all():
        raise XthiefError(_without_forecast(panel, days_with(has_forecast[~is_forecast])))
    forecasts = screen_forecasts(panel, replace(settings, screen="drop"), explain=panel.days[-1:])
    latest = panel.days[panel.days >= panel.clock.shift(panel.days[-1], -1)]
    prices = screen_prices(forecasts.panel, vouch=True, first=broken_prices, explain=latest)
    # Longer horizons would only say the same of the prices again.
    findings = [*forecasts.findings, *prices.findings]
    findings = [x for x in findings if x.source != "observed" or settings.gap == 1]

    priced, least = filled_share(prices.panel) >= 0.5, fewest_scenarios(wanted.probabilities)
    count = (priced & has_forecast).sum("day").clip(max=settings.window)
    own = prices.panel.select(days=panel.forecast_days)
    combined = _as_far_as_known(own, settings, count, priced, least, stored)

    assert prices.panel.observed is not None
    observed = prices.panel.observed.isel(node=slice(panel.tree.size))
    history = replace(panel.select(product=[]), forecast=combined.history, observed=observed)
    enough = _count_errors(combined.history, priced) >= least
    notes = list(combined.notes)
    settings = replace(settings, window=WINDOW, min_periods=least)
    history = replace(history, errors=None)
    arrays = _intervals(history, settings, wanted, enough, notes)
    arrays["combined"] = combined.history.isel(day=[-1])
    arrays["contribution"] = combined.contribution
    arrays = arrays.squeeze("horizon", drop=True)
    arrays.attrs = combined.attrs | {"screen": "drop"}
    arrays["quantiles"].attrs = {"window": WINDOW, "min_periods": least, "gap": settings.gap}
    arrays = arrays.assign(traded_products(panel, arrays))
    arrays["below_zero"] = _below_zero(history, arrays, settings)
    if wanted.battery is not None:
        planned = plan(
            panel, wanted.battery, arrays["combined"], arrays["samples"], wanted.probabilities
        )
        arrays = arrays.assign(planned.drop_vars("plan"))
    return Delivery(
        findings,
        arrays,
        observed,
        [replace(x, day=panel.days[-1]) for x in notes if x.kind not in _NOT_OF_TODAY],
        combined.uncorrected,
        _backtest(history, settings, wanted.probabilities) if wanted.backtest else xr.Dataset(),
    )


def _below_zero(history: Panel, arrays: xr.Dataset, settings: Settings) -> xr.DataArray:
    """The chance of a negative value: for blocks, and for what is no price, the share of draws."""
    assert history.observed is not None
    chance = share_below_zero(arrays["samples"])
    if kind_of(history) != "prices":
        return chance
    last, finest = history.clock.shift(history.days[-1], -settings.gap), history.tree.finest
    days = pd.date_range(end=last, periods=negative.DAYS)
    past = (
        x.reindex(day=days).values[..., finest, :]
        for x in (history.forecast[:, 0], history.observed)
    )
    today = (arrays[name].values[..., finest, 0] for name in ("samples", "combined"))
    adjusted = chance.copy()
    adjusted[:, finest, 0] = negative.below_zero(*today, *past)
    # A floor at zero leaves no doubt.
    limits = with_limited_products(history, settings).limits(settings, arrays.indexes["day"])
    if limits:
        lower = limits["lower"].isel(
            node=slice(history.tree.size), horizon=0, missing_dims="ignore"
        )
        adjusted = adjusted.where(~(lower.values >= 0), 0)
    return adjusted.where(chance.notnull())


def share_below_zero(samples: xr.DataArray) -> xr.DataArray:
    """The share of draws that are negative, or NaN where there are none."""
    return (samples < 0).mean("sample").where(samples.isel(sample=0, drop=True).notnull())


def _backtest(history: Panel, settings: Settings, probabilities: Floats) -> xr.Dataset:
    """The forecasts of the days before the last, with the intervals that they would have had."""
    days = history.forecast.indexes["day"][-_BACKTEST_DAYS - 1 : -1]
    if days.empty:
        return xr.Dataset()
    arrays = {"combined": history.forecast.sel(day=days)}
    with suppress(NoResultError):
        settings = replace(settings, days=days, fixed=None)
        arrays |= intervals_of(_on_own_days(history), settings, probabilities)[0]
    return xr.Dataset(arrays)


def _on_own_days(history: Panel) -> Panel:
    return replace(history.reindex(day=history.forecast_days), forecast=history.forecast)


def _as_far_as_known(
    panel: Panel,
    settings: Settings,
    count: xr.DataArray,
    priced: xr.DataArray,
    least: int,
    stored: xr.DataArray | None,
) -> "_Combined":
    """`adaptive` for the series whose `count` of errors allows it, and else structural weights.

    A series `is_learnt` if `adaptive` gives all of its delivery day. It `is_short` if that leaves
    fewer than the `least` past errors that its intervals need.
    """
    settings = replace(settings, days=days_behind(panel, settings.days, settings.gap))
    is_learnt = count >= DEFAULT_MIN_PERIODS
    learnt = _combined(panel, settings, Steps(), stored) if is_learnt.any() else None
    if learnt is not None:
        is_learnt &= _is_whole(panel, learnt.history)
        is_short = _count_errors(learnt.history, priced) < least
        if (is_learnt & ~is_short).all():
            return learnt

    combined = _combined(panel, settings, Steps(robust=False, skill=False, correct=False), None)
    if learnt is None:
        is_learnt = xr.zeros_like(is_learnt)
    elif combined is not None and is_learnt.any():
        # In a short history, the days before the first covariance have errors to offer too.
        is_kept = is_learnt & ~(is_short & _has_gaps(panel, learnt.history))
        combined = replace(
            learnt,
            history=learnt.history.where(is_kept, combined.history),
            contribution=learnt.contribution.where(is_learnt, combined.contribution),
        )
    if combined is None or not _is_whole(panel, combined.history).all():
        raise XthiefError(
            f"The sound forecasts for {show(panel.days[-1])} do not determine every period. "
            "xthief.check lists the feeds that are broken."
        )
    detail = (
        f"The experts have too few past errors for a covariance ({DEFAULT_MIN_PERIODS} are "
        "needed), so they are combined with structural weights."
    )
    structural = np.flatnonzero(~is_learnt).tolist()
    notes = [Finding("short_history", detail, series=panel.series[at]) for at in structural]
    return replace(combined, notes=combined.notes + notes)


@dataclass(frozen=True, eq=False)
class _Combined:
    history: xr.DataArray
    """The forecasts of the delivery day, and of the days whose errors give its intervals."""
    contribution: xr.DataArray
    notes: list[Finding]
    attrs: dict[str, Any]
    uncorrected: xr.DataArray | None


def _combined(
    panel: Panel, settings: Settings, steps: Steps, stored: xr.DataArray | None
) -> _Combined | None:
    """`adaptive`, with structural weights if it takes no steps. None if no series has a result."""
    made: list[xr.DataArray] = []

    def reuse(days: pd.Index, compute: Callable[[pd.Index], xr.DataArray]) -> xr.DataArray:
        old = days[:0] if stored is None else days[:-1].intersection(stored.indexes["day"])
        parts = [compute(days.difference(old))]
        if stored is not None and len(old):
            parts = [xr.concat([stored.sel(day=old), *parts], "day").sortby("day")]
        made.extend(parts)
        return parts[0]

    chosen = estimator("by_expert" if any(steps) else "str", "linear")
    with suppress(NoResultError):
        adaptive = Adaptive.of(panel, replace(settings, halflife=HALFLIFE), chosen, steps)
        history, findings = adaptive.forecast(reuse)
        contribution, _ = adaptive.contributions(history, history.indexes["day"][-1:])
        return _Combined(history, contribution, findings, adaptive.attrs, next(iter(made), None))
    return None


def _intervals(
    history: Panel,
    settings: Settings,
    wanted: Wanted,
    enough: xr.DataArray,
    notes: list[Finding],
) -> xr.Dataset:
    """`quantiles` and `samples`: from past errors if a series has `enough`, else by Student's t.

    Only the latter needs the prices from before the first forecast.
    """
    simulated, probabilities = xr.Dataset(), wanted.probabilities
    draws = max(DRAWS, wanted.samples + wanted.samples % 2)
    if enough.any():
        with suppress(NoResultError):
            arrays, found = intervals_of(_on_own_days(history), settings, probabilities, draws)
            simulated = xr.Dataset(arrays)
            notes += found
    enough = enough & (_is_whole(history, simulated["quantiles"]) if simulated else False)
    if enough.all():
        return simulated
    samples, found = student_draws(history, settings, draws)
    short = {history.series[at] for at in np.flatnonzero(~enough).tolist()}
    notes += [replace(note, kind="short_history") for note in found if note.series in short]
    assumed = xr.Dataset(
        {"samples": samples, "quantiles": sample_quantiles(samples, probabilities)}
    )
    return simulated.where(enough, assumed) if simulated else assumed


def _count_errors(history: xr.DataArray, priced: xr.DataArray) -> xr.DataArray:
    return (priced & history.notnull().any(["horizon", "node"])).sum("day")


def _has_gaps(panel: Panel, array: xr.DataArray) -> xr.DataArray:
    """(series, day): whether an array lacks a value at a node that exists."""
    lacks = array.isnull() & (panel.duration[: array.sizes["node"]] > 0)
    return lacks.any([dim for dim in lacks.dims if dim not in ("series", "day")])


def _is_whole(panel: Panel, array: xr.DataArray) -> xr.DataArray:
    """Whether each series has all its values on an array's last day."""
    return ~_has_gaps(panel, array.isel(day=[-1])).squeeze("day", drop=True)


def _without_forecast(panel: Panel, days: pd.Index) -> str:
    assert panel.observed is not None
    day = show(panel.days[-1])
    if panel.observed.isnull().all():
        return f"There are no prices before {day}, and no forecast for it."
    span = " to ".join(map(show, days[[0, -1]])) if len(days) else "no day"
    return (
        f"No expert has a forecast for {day}. They cover {span}. "
        "Add the day with xthief update or xthief backtest --into, or name another day. "
        "To fit experts to one column of a table instead, name it as column=."
    )


def with_spreads(
    panel: Panel, arrays: xr.Dataset, weights: Floats
) -> tuple[xr.Dataset, xr.DataArray]:
    """The arrays and the prices with a further series for each row of `weights` (spread, zone).

    The zones' draws are joint, so they add up too.
    """

    def totals(array: xr.DataArray) -> xr.DataArray:
        # A zone without weight adds nothing, even if it is NaN.
        sums = [np.tensordot(row[row != 0], array.values[row != 0], 1) for row in weights]
        return xr.DataArray(np.stack(sums), array.coords, array.dims)

    assert panel.observed is not None
    spreads = arrays[["combined", "samples"]].map(totals)
    spreads["quantiles"] = sample_quantiles(spreads["samples"], arrays["quantile"].values)
    spreads = spreads.merge(traded_products(panel, spreads))
    if "below_zero" in arrays:
        spreads["below_zero"] = share_below_zero(spreads["samples"])
    both = xr.concat([arrays, spreads], "series", data_vars="all")
    return both, xr.concat([panel.observed, totals(panel.observed)], "series")


def sample_quantiles(samples: xr.DataArray, probabilities: Floats) -> xr.DataArray:
    """The quantiles of draws, in the place of the dimension `sample`."""
    axis = samples.get_axis_num("sample")
    values = np.moveaxis(np.quantile(samples.values, probabilities, axis=axis), 0, axis)
    like = samples.isel(sample=0, drop=True).expand_dims(quantile=probabilities, axis=axis)
    return like.copy(data=values)


def traded_products(panel: Panel, arrays: xr.Dataset) -> xr.Dataset:
    """`product_combined` and `product_quantiles` of base, peak and off-peak.

    Weekends have no peak, so their off-peak is the base. Other cycles have only a base.
    """
    tree, clock, bands = panel.tree, panel.clock, arrays["quantiles"]
    # Peak begins and ends at multiples of four hours, which the finest level may not meet.
    has_peak = clock.cycle == "day" and 4 * HOUR % (clock.step * tree.levels[-1]) == 0
    names = ["base", "peak", "off-peak"] if has_peak else ["base"]
    draws = block_values(panel, arrays["samples"], names)
    spread = sample_quantiles(draws, bands["quantile"].values)
    if tree.levels[0] == tree.length:
        spread = spread.where(spread["product"] != "base", bands.isel(node=0))
    point = block_values(panel, arrays["combined"], names)
    traded = xr.Dataset({"product_combined": point, "product_quantiles": spread})
    if not has_peak:
        return traded
    is_weekday = traded["day"].dt.dayofweek < 5
    traded = traded.where(is_weekday | (traded["product"] != "peak"))
    base = traded.sel(product="base", drop=True)
    return traded.where(is_weekday | (traded["product"] != "off-peak"), base)
