"""Screen a panel's forecasts, prices or regressors, so that nothing learns from a broken day.

By default the findings are one short warning. For the days that a caller wants `explain`ed they are
the rows of `check` instead, which include what is late or missing. With `quiet` there are none.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints, has_values, last_true
from xthief.exceptions import listing, show
from xthief.findings import Finding
from xthief.panel import Panel, Settings, ordinals
from xthief.panel.chunks import Chunk, map_days, map_timeline
from xthief.panel.layout import SeriesLabels
from xthief.panel.settings import Screen
from xthief.panel.timeline import Timeline, average
from xthief.screening import forecasts, prices, regressors
from xthief.screening.certainty import gross_observations
from xthief.screening.feeds import LOOKBACK, Feeds, Suspects
from xthief.screening.series import MONTH, Series
from xthief.solver.hierarchy import Hierarchy

# About how many copies of its input each kernel holds at a time.
_COPIES = 12
# Forecasts take many passes and little arithmetic, so their pieces should fit the cache.
_CACHED_COPIES = 24
_MOST_CASES_NAMED = 3


class Screened(NamedTuple):
    """A panel without its broken days, and what was found."""

    panel: Panel
    findings: list[Finding]
    fault: xr.DataArray
    """For each series, source and day, the number from 1 of its entry in `FAULTS`, or 0."""


def screen_inputs(panel: Panel, findings: list[Finding]) -> Panel:
    """The panel as the experts may learn from it: without broken prices and regressors."""
    for screen in (screen_prices, screen_regressors):
        panel, found, _ = screen(panel)
        findings += found
    return panel


def screened(
    panel: Panel, settings: Settings, days: pd.Index, findings: list[Finding]
) -> tuple[Panel, dict[str, xr.DataArray]]:
    """The panel as a combination may use it on some days, by the rule of `settings.screen`.

    Beside it are the days that were left out of its "forecast" and of "observed".
    """
    left_out = {}
    if settings.screen != "off":
        panel, found, fault = screen_forecasts(panel, settings, days)
        left_out["forecast"] = _is_left_out(fault, settings.screen)
        findings += found
    if settings.screen in ("certain", "drop") and panel.observed is not None:
        panel, found, fault = screen_observations(panel, days)
        left_out["observed"] = fault > 0
        findings += found
    return panel, left_out


def screen_forecasts(
    panel: Panel, settings: Settings, days: pd.Index | None = None, explain: pd.Index | None = None
) -> Screened:
    """Judge the forecasts of some `days`, or of all. Those that `screen` leaves out become NaN.

    So do their errors, unless those are in-sample. Prices that are too old for the last forecast
    are explained here too.
    """
    panel = panel.with_product_rows()
    arrays = {"forecast": panel.forecast, "duration": panel.duration}
    if panel.observed is not None:
        arrays["observed"] = panel.observed
    origin, stale = 0, []
    if explain is not None:
        (numbers,) = ordinals(panel.days)
        # The day on which the longest horizon forecast the last day.
        origin = int(numbers[panel.days.get_loc(panel.forecast_days[-1])]) - max(panel.horizons)
        stale = list(dict.fromkeys(_stale(panel, settings, explain, numbers, origin)))
    found, findings = map_timeline(
        partial(_judge_forecasts, panel.tree, kind_of(panel), panel.experts, explain, origin),
        panel,
        panel.days if days is None else days,
        arrays,
        output={"fault": {"expert": len(panel.experts)}},
        lookback=LOOKBACK,
        held=_CACHED_COPIES * len(panel.experts) * panel.tree.size,
        gap=settings.gap,
    )
    fault, screen = found["fault"], settings.screen
    if explain is None:
        fault, findings = _summarised(panel, fault, partial(_of_forecasts, panel.experts, screen))
    # A lazy forecast depends on the verdict even if nothing is left out, so that it warns.
    broken = _is_left_out(fault, screen)
    forecast, errors = _without(panel.forecast, broken), _dated_errors_without(panel, broken)
    return Screened(replace(panel, forecast=forecast, errors=errors), findings + stale, fault)


def kind_of(panel: Panel) -> forecasts.Kind:
    """Which rules suit a panel."""
    if panel.tree.aggregation == "mean":
        return "prices" if panel.cycle == "day" else "curves"
    return "amounts" if panel.has_amounts else "curves"


def has_market_days(panel: Panel) -> bool:
    """Whether the rules for prices and their regressors suit a panel. Sales have true zeros."""
    return panel.cycle == "day" and not panel.has_amounts


def _is_left_out(fault: Any, screen: Screen) -> Any:
    return forecasts.is_certain(fault) if screen == "certain" else (fault > 0) & (screen == "drop")


def _judge_forecasts(
    tree: Hierarchy,
    kind: forecasts.Kind,
    experts: list[Any],
    explain: pd.Index | None,
    origin: int,
    chunk: Chunk,
    timeline: Timeline,
    forecast: Floats,
    duration: Floats,
    observed: Floats | None = None,
) -> dict[str, Any]:
    feeds = Feeds.of(timeline, tree, forecast, observed, duration)
    fault = forecasts.judge(feeds, kind)
    if explain is None:
        return {"fault": fault}
    labels, asked = chunk.past_days, np.isin(chunk.past_days, explain.to_numpy())
    told = (fault > 0) & asked
    details = forecasts.describe(Suspects(feeds, *told.nonzero()), fault[told], labels)
    for (series, expert, day), (name, detail) in zip(np.argwhere(told), details, strict=True):
        chunk.note(series, name, detail, experts[expert], labels[day])

    # On a day of 23 hours every expert has fewer values, and nothing is lacking.
    skipped, usual = (duration == 0).sum(axis=0), forecasts.usual_count(feeds)
    lacking = np.where(feeds.count > 0, feeds.count + skipped, 0) < usual
    due = timeline.days <= origin + chunk.horizon
    for series, expert, day in np.argwhere(lacking & asked & due):
        name, detail = "missing", "There is no forecast for this day."
        if count := feeds.count[series, expert, day]:
            name = "incomplete"
            detail = f"{count:.0f} values, where it usually gives {usual[series, expert, day]:.0f}."
        chunk.note(series, name, detail, experts[expert], labels[day])
    return {"fault": fault}


def _of_forecasts(experts: list[Any], screen: Screen, chunk: Chunk, fault: Ints) -> Finding:
    def named(fault: Ints) -> str:
        latest_first, cases = np.argwhere(fault.T)[::-1], []
        for day, expert, series in latest_first[:_MOST_CASES_NAMED]:
            place = [*chunk.labels(series), ("expert", experts[expert]), ("day", chunk.days[day])]
            names = ", ".join(f"{dim} {show(label)}" for dim, label in place)
            cases.append(f"{names}: {forecasts.FAULTS[fault[series, expert, day] - 1]}")
        if len(latest_first) > _MOST_CASES_NAMED:
            cases.append(f"and {len(latest_first) - _MOST_CASES_NAMED} more")
        return "; ".join(cases)

    left_out, sentences = _is_left_out(fault, screen), []
    if cases := named(fault * left_out):
        sentences.append(f"Some forecasts look broken, and are left out ({cases}).")
    if cases := named(fault * ~left_out):
        sentences.append(f"Some forecasts look broken, and are used all the same ({cases}).")
        sentences.append('screen="drop", the default of adaptive, leaves those out.')
    sentences.append("xthief.check(panel) lists them.")
    return Finding("broken_forecasts", " ".join(sentences))


def _stale(
    panel: Panel, settings: Settings, explain: pd.Index, numbers: Ints, origin: int
) -> Iterable[Finding]:
    """A finding for each series whose prices end too long before its last forecast.

    `numbers` are the calendar numbers of the panel's days.
    """
    if panel.observed is None:
        return
    days, priced = panel.days, last_true(has_values(panel.observed.values))
    for at, horizon in enumerate(panel.horizons):
        made = has_values(panel.forecast.variable[:, at].values) & (numbers <= origin + horizon)
        last = last_true(made)
        ages = numbers[last] - numbers[priced]
        asked = (last >= 0) & days.isin(explain)[last]
        too_old = (priced < 0) | (ages > settings.gap_at(horizon))
        for series in np.flatnonzero(asked & too_old).tolist():
            detail = "There is no price at all."
            if priced[series] >= 0:
                latest = show(days[priced[series]])
                detail = f"The last price is of {latest}, {ages[series]} days before this day."
            yield Finding("too old", detail, "observed", days[last[series]], panel.series[series])


def screen_observations(panel: Panel, days: pd.Index) -> Screened:
    """Set the observations of some `days` to NaN where their forecasts show them to be broken.

    Unlike `screen_prices`, this suits any data, and needs no earlier days.
    """
    assert panel.observed is not None
    finest = {"node": panel.tree.finest}
    arrays = {"forecast": panel.forecast.isel(finest), "observed": panel.observed.isel(finest)}
    found, findings = map_days(_judge_observations, panel, days, arrays, output={"fault": {}})
    fault = found["fault"].max("horizon")
    broken = fault > 0
    errors = _dated_errors_without(panel, broken)
    sound = replace(panel, observed=_without(panel.observed, broken), errors=errors)
    return Screened(sound, findings, fault)


def _judge_observations(chunk: Chunk, forecast: Floats, observed: Floats) -> dict[str, Floats]:
    by_expert = forecast.reshape(len(forecast), -1, *forecast.shape[-2:])
    fault = gross_observations(by_expert, observed)
    if fault.any():
        detail = (
            "The observations hold another unit, or a placeholder such as 9999 "
            f"({listing(chunk.days[fault.any(axis=0)])}). Such days are taken as unknown. "
            "Correct them, or set them to NaN."
        )
        chunk.findings.append(Finding("broken_input", detail, "observed"))
    return {"fault": fault.astype(float)}


def screen_prices(
    panel: Panel,
    *,
    vouch: bool = False,
    first: xr.DataArray | None = None,
    explain: pd.Index | None = None,
    quiet: bool = False,
) -> Screened:
    """Set the broken days of the observations to NaN, and those of any dated errors.

    With `vouch`, a forecast that foresaw extreme prices clears them. Each of several horizons then
    has observations of its own. `first` is the `fault` of the same prices from before there were
    forecasts. It is judged again only where they could clear it.
    """
    assert panel.observed is not None
    arrays = {"observed": panel.observed.isel(node=panel.tree.finest)}
    if vouch:
        arrays["forecast"] = panel.forecast.isel(node=panel.tree.finest)
    if first is not None:
        arrays["first"] = first.reindex(day=panel.days, fill_value=0)
    found, findings = map_timeline(
        partial(_judge_prices, has_market_days(panel), explain),
        panel,
        panel.days,
        arrays,
        output={"fault": {}},
        lookback=prices.LOOKBACK,
        held=_COPIES * (panel.tree.length + MONTH),
    )
    fault = found["fault"]
    if fault.sizes.get("horizon") == 1:
        fault = fault.isel(horizon=0, drop=True)
    findings = [finding.at_any_horizon() for finding in findings]
    if explain is None and not quiet:
        fault, findings = _summarised(panel, fault, _of_prices)
    broken = fault.copy(deep=False, data=prices.is_left_out(fault.data))
    errors = _dated_errors_without(panel, broken)
    sound = replace(panel, observed=_without(panel.observed, broken), errors=errors)
    return Screened(sound, list(dict.fromkeys(findings)), fault)


def _judge_prices(
    are_prices: bool,
    explain: pd.Index | None,
    chunk: Chunk,
    timeline: Timeline,
    observed: Floats,
    forecast: Floats | None = None,
    first: Floats | None = None,
) -> dict[str, Any]:
    series = Series(timeline, observed.mT)
    if not are_prices:
        found = prices.placeholders(observed.mT.reshape(len(observed), -1))
        fault = found.reshape(observed.mT.shape).max(axis=-1).astype(np.int64)
    elif first is not None and (forecast is None or not prices.is_left_out(first).any()):
        fault = first.astype(np.int64)
    elif forecast is None:
        fault = prices.judge(series, np.full(series.count.shape, np.nan))
    else:
        sizes = np.abs(forecast).reshape(len(forecast), -1, forecast.shape[-1])
        fault = prices.judge(series, average(sizes, axis=1)[:, 0])
    if explain is not None:
        labels = chunk.past_days
        for at, day in np.argwhere((fault > 0) & np.isin(labels, explain.to_numpy())):
            name = prices.FAULTS[fault[at, day] - 1]
            chunk.note(at, name, series.describe(at, day, name, labels), "observed", labels[day])
    return {"fault": fault}


def _of_prices(chunk: Chunk, fault: Ints) -> Finding | None:
    if not len(days := chunk.days[prices.is_left_out(fault).any(axis=0)]):
        return None
    detail = (
        f"The prices hold zeros, another unit or a placeholder such as 9999 ({listing(days)}). "
        "Such days are taken as unknown. xthief.check lists them: correct them, or set them to NaN."
    )
    return Finding("broken_input", detail, "observed")


def screen_regressors(
    panel: Panel,
    *,
    explain: pd.Index | None = None,
    first_due: Hashable | None = None,
    quiet: bool = False,
) -> Screened:
    """Set the broken days of the regressors to NaN.

    Day-ahead values are late up to `first_due`, by default the day after the latest origin.
    """
    names, judged = list(panel.regressors.indexes["regressor"]), panel
    values = panel.regressors.isel(node=panel.tree.finest)
    if not (names and has_market_days(panel)):
        return Screened(panel, [], xr.zeros_like(values.isel(node=0)))
    if panel.shared_regressors:
        judged, values = panel.with_layout(series=SeriesLabels({}, {}, range(1))), values[:1]
    origin = 0 if explain is None else _latest_origin(panel, first_due)
    found, findings = map_timeline(
        partial(_judge_regressors, names, panel.reference, explain, origin),
        judged,
        panel.days,
        {"values": values, "duration": panel.duration.isel(node=panel.tree.finest)},
        output={"fault": {"regressor": len(names)}},
        lookback=None,
        held=_COPIES * len(names) * (panel.tree.length + MONTH),
    )
    fault = found["fault"]
    if explain is None and not quiet:
        fault, findings = _summarised(judged, fault, partial(_of_regressors, names))
    elif len(panel.regressors.indexes["horizon"]) < len(panel.horizons):
        findings = [finding.at_any_horizon() for finding in findings]
    is_sound = fault.variable == 0
    if panel.shared_regressors:
        is_sound = is_sound.isel(series=0)
    sound = panel.regressors.copy(deep=False, data=panel.regressors.variable.where(is_sound).data)
    return Screened(replace(panel, regressors=sound), findings, fault)


def _judge_regressors(
    names: list[Any],
    reference: str | None,
    explain: pd.Index | None,
    origin: int,
    chunk: Chunk,
    timeline: Timeline,
    values: Floats,
    duration: Floats,
) -> dict[str, Any]:
    series = Series(timeline, values.reshape(-1, *values.shape[2:]).mT)
    verdict = regressors.judge(series, np.tile([name == reference for name in names], len(values)))
    if explain is not None:
        labels, periods = chunk.past_days, (duration > 0).sum(axis=0)
        due = timeline.days <= origin + chunk.horizon
        told = np.where(
            verdict.fault > 0, ~verdict.ended, regressors.lacks_values(series, periods) & due
        )
        for at, day in np.argwhere(told & np.isin(labels, explain.to_numpy())):
            name, detail = regressors.describe(series, verdict, at, day, periods[day], labels)
            chunk.note(at // len(names), name, detail, names[at % len(names)], labels[day])
    return {"fault": verdict.fault.reshape(len(values), len(names), -1)}


def _of_regressors(names: list[Any], chunk: Chunk, fault: Ints) -> Finding:
    broken = [names[at] for at in np.flatnonzero(fault.any(axis=(0, 2)))]
    days = chunk.days[fault.any(axis=(0, 1))]
    subject = f"regressors {listing(broken)} look"
    if len(broken) == 1:
        subject = f"regressor {show(broken[0])} looks"
    detail = (
        f"The {subject} broken on {'1 day' if len(days) == 1 else f'{len(days)} days'}, last on "
        f"{show(days[-1])}. A day is forecast without its broken regressors. xthief.check(panel) "
        "lists them."
    )
    return Finding("broken_input", detail, broken[0])


def _latest_origin(panel: Panel, first_due: Hashable | None) -> int:
    """The calendar number of the latest day with prices, or from which a forecast was made.

    A panel's own days may go on further, for longer horizons or for a list of holidays. If
    `first_due` is given, it is the day before that.
    """
    (numbers,), horizon = ordinals(panel.days), min(panel.horizons)
    if first_due is not None:
        return int(numbers[panel.days.get_loc(first_due)]) - 1
    made = numbers[has_values(panel.forecast.sel(horizon=horizon).values).any(axis=0)] - horizon
    priced = numbers[:0]
    if panel.observed is not None:
        priced = numbers[has_values(panel.observed.values).any(axis=0)]
    return int(max([numbers[0] - 1, *made[-1:], *priced[-1:]]))


def _summarised(
    panel: Panel, fault: xr.DataArray, summary: Callable[[Chunk, Ints], Finding | None]
) -> tuple[xr.DataArray, list[Finding]]:
    """The `fault` once more, and its `summary`. A lazy one reports that when it is computed."""
    if fault.chunks is None and not fault.values.any():
        return fault, []
    inner = {dim: fault.sizes[dim] for dim in ("expert", "regressor") if dim in fault.dims}
    kernel, days = partial(_summarise, summary), fault.indexes["day"]
    found, findings = map_days(kernel, panel, days, {"fault": fault}, output={"fault": inner})
    return found["fault"], findings


def _summarise(
    summary: Callable[[Chunk, Ints], Finding | None], chunk: Chunk, fault: Floats
) -> dict[str, Floats]:
    if fault.any() and (finding := summary(chunk, fault.astype(np.int64))):
        chunk.findings.append(finding)
    return {"fault": fault}


def _without(array: xr.DataArray, broken: xr.DataArray) -> xr.DataArray:
    """The array with NaN where `broken`, which may have other days, and the horizons too."""
    if broken.chunks is None and not broken.values.any():
        return array
    broken = broken.reindex(day=array.indexes["day"], fill_value=False, copy=False)
    return array.where(~broken).transpose("series", "horizon", ..., missing_dims="ignore")


def _dated_errors_without(panel: Panel, broken: xr.DataArray) -> xr.DataArray | None:
    errors = panel.errors
    return errors if errors is None or "lag" in errors.dims else _without(errors, broken)
