"""Make the forecasts that a panel lacks, or that new data have outdated.

A panel's attribute "backtest" records how it was made, and until which day each expert's forecasts
are valid. `merge` says how far new data move that day back.
"""

import json
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from xthief.exceptions import listing, show
from xthief.experts.choices import BUILT_IN, named_experts
from xthief.experts.driver import clock_if_dated, run_experts
from xthief.experts.plan import Options, Plan
from xthief.experts.reference import with_distances
from xthief.findings import Finding
from xthief.panel import Panel, ordinals
from xthief.panel.calendar import days_with
from xthief.panel.merging import on_axes_of, valid_until
from xthief.screening.screen import screen_inputs


def refreshed(
    panel: Panel, plan: Plan, sound: Panel, days: Any, until: Any
) -> tuple[Panel, list[Finding]]:
    """The panel with the forecasts of `days` that one run over all its data would give.

    `sound` is the plan's inputs after screening. No stored forecast is valid after `until`.
    """
    record, options = record_of(panel), plan.options
    # The last run's tomorrow is always made again: it may have been made from fewer regressors.
    until = min(until, plan.last_price)
    valid = {name: min(until, _day(day, panel)) for name, day in record.get("experts", {}).items()}
    last = pd.Index([valid.get(name, until) for name in options.experts]).to_numpy()
    last_valid = xr.DataArray(last, {"expert": list(options.experts)})

    labels = {"expert": list(options.experts), "horizon": plan.inputs.horizons}
    has = panel.forecast.notnull().any("node")
    has = has.reindex(labels | {"day": plan.calendar.to_numpy()}, fill_value=False)
    outdated = has & (has["day"] > last_valid)
    from_start = days is not None and (not isinstance(days, slice) or days.start is not None)
    needed = (outdated | _lacking(has, plan, sound, from_start)) & has["day"].isin(plan.days(days))

    findings: list[Finding] = []
    if len(todo := days_with(needed)):
        proven = has.indexes["expert"][has.any(["series", "horizon", "day"]).values]
        made, findings = run_experts(plan, sound, todo, proven=proven)
        made = replace(made, forecast=made.forecast.where(needed.sel(day=todo)))
        # Outdated forecasts go, also where nothing takes their place.
        day, horizon = panel.forecast["day"], panel.forecast["horizon"]
        gone = (day > last_valid) & ((day > plan.last_price) | day.isin(todo))
        gone = gone.reindex(expert=panel.experts, fill_value=False)
        gone = gone & horizon.isin(labels["horizon"])
        panel = replace(panel, forecast=panel.forecast.where(~gone))
        panel = panel.merge(made, overwrite=True).panel

    reached = plan.last_price
    if len(left := days_with(outdated & ~needed)):
        reached = plan.calendar[max(plan.calendar.get_loc(left[0]) - 1, 0)]
    return with_record(panel, plan, valid | dict.fromkeys(options.experts, reached)), findings


def _lacking(has: xr.DataArray, plan: Plan, sound: Panel, from_start: bool) -> xr.DataArray:
    """Where forecasts are missing since these experts began, and before that if `from_start`."""
    assert plan.inputs.observed is not None
    begun = has.cumsum("day") > 0
    any_begun = begun.any(["series", "horizon", "expert"]) | ~has.any()
    is_new = any_begun & ~has.any("day")
    has_prices = plan.inputs.observed.sel(day=plan.calendar).notnull().any("node").cumsum("day") > 0
    lacking = ~has & has_prices & (begun | is_new | (from_start & ~any_begun))
    if plan.options.horizon:
        lacking &= xr.Variable("day", plan.numbers) - has["horizon"].variable <= plan.origin
    if (name := plan.options.relative_to) is not None:
        reference = sound.known_regressors().sel(regressor=name, day=plan.calendar)
        is_given = reference.notnull().any("node").reset_coords(drop=True)
        lacking &= is_given | ~has["expert"].isin(plan.options.of_distance)
    return lacking


def without_outdated(before: Panel, panel: Panel) -> tuple[Panel, list[Finding]]:
    """A panel that has changed since `before`, without the forecasts that this outdates.

    Only the experts in its record are known to follow from its data. Those that can be made from
    their names run again, and the others lose those days.
    """
    record = record_of(panel)
    experts = [name for name in record.get("experts", {}) if name in panel.experts]
    if not experts or panel.observed is None:
        return panel, []
    last = valid_until(before, panel)
    # A forecast that has come with the new data is not one of the old.
    is_old = (panel.forecast == on_axes_of(before, panel).forecast).any("node")
    outdated = is_old & panel.forecast["expert"].isin(experts) & _outdated(before, panel)
    if not outdated.any():
        return panel, []
    valid = {name: _text(min(last, _day(day, panel))) for name, day in record["experts"].items()}
    panel = replace(panel, forecast=panel.forecast.where(~outdated))
    panel = panel.with_attrs(backtest=json.dumps(record | {"experts": valid}))

    findings, options = [], recorded_options(panel)
    again = {} if options is None else options.experts
    if lost := [x for x in experts if x not in again and outdated.sel(expert=x).any()]:
        detail = (
            f"The new data outdate the forecasts of {listing(lost)} from "
            f"{show(days_with(outdated.sel(expert=lost))[0])} on, so these are removed. To make "
            "them again, give those experts and this panel to backtest."
        )
        findings.append(Finding("outdated", detail))
    if options is None:
        return panel, findings
    plan = Plan(on_priced_days(panel), options, tomorrow=True)
    since = days_with(outdated)[0]
    sound = screen_inputs(plan.inputs, findings)
    panel, failures = refreshed(panel, plan, sound, slice(since, None), last)
    return panel, findings + failures


def _outdated(before: Panel, panel: Panel) -> xr.DataArray:
    """(horizon, day): whether a forecast would be another since the inputs changed."""
    (numbers,) = ordinals(days := panel.days.union(before.days))
    number = xr.DataArray(numbers, {"day": days.to_numpy()})
    by_prices = valid_until(before.select(regressor=[]), panel.select(regressor=[]))
    same_prices = replace(on_axes_of(before, panel), observed=panel.observed)
    by_regressors = valid_until(same_prices, panel)
    # At a longer horizon, a price is known to later days only.
    knows_price = number - panel.forecast["horizon"] >= number.sel(day=by_prices, drop=True)
    return (knows_price | (number["day"] > by_regressors)).sel(day=panel.days)


def on_priced_days(panel: Panel) -> Panel:
    """A panel whose prices run from the first to the last, with every day between.

    One file of all days would have had those between two files too, as NaN.
    """
    assert panel.observed is not None
    if (priced := days_with(panel.observed.notnull())).empty:
        return panel
    days = panel.days[(panel.days >= priced[0]) & (panel.days <= priced[-1])]
    if (clock := clock_if_dated(panel)) and days[0].normalize() == days[0]:
        days = days.union(clock.days(days))
    return panel.reindex(day=panel.days.union(days)).with_layout(observed_days=days)


def record_of(panel: Panel) -> dict[str, Any]:
    """How a panel was made. This is empty for those of other tools."""
    try:
        record = json.loads(panel.attrs["backtest"])
    except (KeyError, TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def _text(day: Hashable) -> str:
    return show(day).strip('"')


def _day(text: str, panel: Panel) -> Any:
    """The label of a day that a record names."""
    return pd.Index([text]).astype(panel.days.dtype)[0]


def with_record(panel: Panel, plan: Plan, valid: Mapping[str, Hashable]) -> Panel:
    """Record this run in a panel, with the last `valid` day of each expert."""
    old, options = record_of(panel), plan.options
    named = {*old.get("named", [])} - {*options.experts} | {*options.named}
    regressors = [*old.get("regressors", []), *panel.regressors.indexes["regressor"]]
    country = options.country
    if isinstance(country, Mapping):
        country = {str(zone): code for zone, code in country.items()}
    record = {
        "experts": {name: _text(day) for name, day in valid.items()},
        "since": _text(max(plan.calendar[0], panel.days[0])),
        "named": [name for name in valid if name in named],
        "neighbours": options.neighbours,
        "country": country,
        "relative_to": options.relative_to,
        "regressors": list(dict.fromkeys(regressors)),
    }
    for name in ("window", "refit", "horizon", "min_periods"):
        value = getattr(options, name)
        record[name] = None if value is None else int(value)
    attrs: dict[str, Any] = {}
    if not all(expert.own_window for expert in options.experts.values()):
        attrs = {"window": options.window or "none", "refit": options.refit}
    return panel.with_attrs(**attrs, backtest=json.dumps(record))


def recorded_options(panel: Panel) -> Options | None:
    """The options that made a panel, with those of its experts that can be made from a name."""
    record = record_of(panel)
    names = tuple(x for x in record.get("named", []) if x in BUILT_IN and x in panel.experts)
    if not names:
        return None
    kept = ("window", "refit", "horizon", "min_periods", "neighbours", "country", "relative_to")
    settings = {name: record[name] for name in kept if name in record}
    experts = with_distances(named_experts(names, panel.cycle), settings.get("relative_to"))
    return Options(experts=experts, named=names, **settings)


def lost_inputs(panel: Panel) -> Iterator[Finding]:
    """Name the regressors and the early days that a panel was made with, but does not hold."""
    record, held = record_of(panel), panel.regressors.indexes["regressor"]
    if "since" in record and _day(record["since"], panel) < panel.days[0]:
        detail = (
            f"The panel's experts learnt from the days since {record['since']}, but it holds only "
            f"those since {show(panel.days[0])}. Give the earlier prices and regressors once."
        )
        yield Finding("lost_history", detail)
    if lost := [name for name in record.get("regressors", []) if name not in held]:
        detail = (
            f"The panel was made with the regressors {listing(lost)}, but does not hold them. New "
            "forecasts do without them. Give their whole history once, as exogenous=."
        )
        yield Finding("lost_regressors", detail)
