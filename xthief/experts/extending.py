"""Add to a panel the forecasts that it lacks, or that new data have outdated."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, XthiefWarning, listing, option, warn
from xthief.experts import inputs
from xthief.experts.choices import BUILT_IN, named_experts
from xthief.experts.context import history_of, unfolded, with_context
from xthief.experts.options import Options
from xthief.experts.plan import Plan
from xthief.io.regressors import Leads, gathered, with_regressors
from xthief.io.updating import days_with, differs, update
from xthief.panel import canonical, hierarchy_of, pack
from xthief.panel.clock import Cycle
from xthief.panel.packing import padded
from xthief.solver.hierarchy import Aggregation

# A panel that does not say how it was made is tested on so many days.
_TRIAL_DAYS = 28


def extend(
    panel: xr.Dataset,
    observed: Any,
    exogenous: Any,
    lead: Leads | None,
    options: Options,
    days: Any,
    aggregation: Aggregation | None,
    cycle: Cycle | None,
) -> xr.Dataset:
    """The panel with new prices and regressors, and the forecasts that one run would give."""
    if options.in_sample:
        raise XthiefError(
            f"In-sample errors cannot be added to a panel. Leave out {option('in_sample', True)}."
        )
    stored = unfolded(panel).compute() if panel.data_vars else xr.Dataset()
    bare = stored.drop_dims("regressor", errors="ignore")
    own = None
    if observed is not panel:
        if isinstance(source := observed, xr.Dataset) and "observed" in observed:
            source = history_of(observed)
            own = source.get("exogenous")
        bare = _with_prices(bare, source, options.levels, aggregation, cycle)
    prices = canonical(inputs.observations(bare, None, None), "observed")
    if not len(priced := days_with(prices.notnull())):
        raise XthiefError("There is no price to learn from. Give past prices.")
    prices = _unbroken(prices.sel(day=slice(priced[0], priced[-1])))
    regressors = gathered([stored.get("exogenous"), own, exogenous], prices, lead)
    record = record_of(stored)
    warn_of_lost_regressors(record, regressors)

    plan = Plan(prices, regressors, options, tomorrow=True, until=days)
    wanted = plan.days(days)
    valid = _valid_until(stored, plan, record)
    has = _has_forecast(stored, plan)
    if not record and "forecast" in stored and regressors is None:
        record["lost_regressors"] = _was_made_with_regressors(stored, plan, has)
        warn_of_lost_regressors(record, None)

    outdated = has["day"] > valid
    from_start = days is not None and (not isinstance(days, slice) or days.start is not None)
    needed = (outdated & has | _lacking(has, plan, from_start)) & has["day"].isin(wanted)
    if len(todo := days_with(needed)):
        proven = has.indexes["expert"][has.any(has.dims[1:]).values]
        made = plan.panel(todo, proven)
        stale = (bare["day"].reset_coords(drop=True) > valid) & (
            (bare["day"] > priced[-1]) | bare["day"].isin(todo)
        ).variable
        bare = _with_forecasts(bare, made["forecast"].where(needed.sel(day=todo)), stale)
        bare.attrs = made.attrs | bare.attrs

    result = with_regressors(bare, regressors)
    left = days_with(outdated & has & ~needed)
    result.attrs["backtest"] = json.dumps(_new_record(record, plan, valid, left))
    # The panel starts where it did, or with its first forecast.
    calendar = result.indexes["day"]
    first = min([*todo[:1], *panel.indexes.get("day", calendar[:0])[:1]], default=calendar[0])
    earlier = calendar[calendar < first]
    result = with_context(
        result.sel(day=slice(first, None)), result["observed"], result.get("exogenous"), earlier
    )
    layout = panel if panel.data_vars else observed
    return result if "node" in getattr(layout, "dims", ()) else padded(result)


def complete(panel: xr.Dataset, day: Any) -> xr.Dataset:
    """Add forecasts up to `day`, with the built-in experts and the options that made the panel.

    A panel that does not say how it was made, or whose data do not reach so far, stays as it is.
    """
    record = record_of(panel)
    present = panel.indexes.get("expert", [])
    names = tuple(x for x in record.get("named", []) if x in BUILT_IN and x in present)
    if not names or "observed" not in panel or "lag" in panel.dims:
        return panel
    try:
        settings = {name: record[name] for name in ("window", "refit", "horizon", "min_periods")}
        settings |= {name: record[name] for name in ("neighbours", "country") if name in record}
        options = Options(
            named_experts(names), **settings, in_sample=False, levels=None, named=names
        )
        return extend(panel, panel, None, None, options, slice(None, day), None, None)
    except XthiefError:
        return panel


def _with_prices(
    stored: xr.Dataset,
    observed: Any,
    levels: tuple[int, ...] | None,
    aggregation: Aggregation | None,
    cycle: Cycle | None,
) -> xr.Dataset:
    """A packed panel with new prices. A time series takes the panel's clock."""
    if not stored.data_vars:
        prices = pack(inputs.observations(observed, levels, aggregation, cycle)).compute()
        return xr.Dataset({"observed": prices})
    like = stored["observed" if "observed" in stored else "forecast"]
    for name, given, own in (
        ("aggregation", aggregation, hierarchy_of(like).aggregation),
        ("cycle", cycle, inputs.cycle_of(like)),
    ):
        if given not in (None, own):
            raise XthiefError(
                f"The panel has {option(name, own)}. Leave out {option(name, given)}."
            )
    if not isinstance(observed, pd.Series | pd.DataFrame):
        observed = inputs.observations(observed, None, like["aggregation"].item())
    return update(stored, observed) if observed.notnull().to_numpy().any() else stored


def _unbroken(prices: xr.DataArray) -> xr.DataArray:
    """Add the days between two files, which one file of all days would have had as NaN."""
    if (clock := inputs.cycle_clock(prices)) is None or prices.indexes["day"][
        0
    ].normalize() != prices.indexes["day"][0]:
        return prices
    return inputs.with_days(prices, clock.days(prices.indexes["day"]), None)


def record_of(panel: xr.Dataset) -> dict[str, Any]:
    """How a panel was made. This is empty for those of other tools and of early releases."""
    try:
        record = json.loads(panel.attrs["backtest"])
    except (KeyError, TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def _new_record(
    old: dict[str, Any], plan: Plan, valid: xr.DataArray, left: pd.Index
) -> dict[str, Any]:
    """The record of this run. Experts that did not take part stay valid up to the first change."""
    record = plan.record()
    days = plan.prices.indexes["day"]
    changed = valid.attrs["changed"]
    known = {name: min(_label(day, days), changed) for name, day in old.get("experts", {}).items()}
    known = {name: day for name, day in known.items() if name not in record["experts"]}
    if len(left):
        known |= dict.fromkeys(record["experts"], days[max(days.get_loc(left[0]) - 1, 0)])
    record["experts"] |= {name: str(day).removesuffix(" 00:00:00") for name, day in known.items()}
    record["regressors"] = list(dict.fromkeys([*old.get("regressors", []), *record["regressors"]]))
    still_named = [name for name in old.get("named", []) if name not in plan.options.experts]
    record["named"] = [
        name for name in record["experts"] if name in (*still_named, *record["named"])
    ]
    if old.get("lost_regressors") and plan.regressors is None:
        record["lost_regressors"] = True
    return record


def _label(text: str, days: pd.Index) -> Any:
    return pd.Index([text]).astype(days.dtype)[0]


def _valid_until(stored: xr.Dataset, plan: Plan, record: dict[str, Any]) -> xr.DataArray:
    """For each expert, the last day whose stored forecast no new or revised value can change.

    The attribute "changed" holds that day for the values of this run alone.
    """
    prices, days = plan.prices, plan.prices.indexes["day"]
    # The last run's tomorrow is always made again, since `update` may have brought its regressors.
    last = days[inputs.last_observed(prices)]
    if "observed" in stored:
        last = min([last, *_changed_days(prices, stored["observed"])[:1]])
    # An early release did not store the regressors, so that those given now are not news.
    if plan.regressors is not None and (
        "exogenous" in stored or (record and not record.get("lost_regressors"))
    ):
        changed = _changed_days(plan.regressors, stored.get("exogenous"))
        if len(changed := changed[changed >= days[0]]):
            last = min(last, days[max(days.searchsorted(changed[0]) - 1, 0)])
        if "exogenous" in stored and plan.options.horizon:
            old = stored["lead"].reindex(regressor=plan.regressors["regressor"].values)
            last = (
                last
                if np.array_equal(old.fillna(1), plan.regressors["lead"].fillna(1))
                else days[0]
            )
    known = record.get("experts", {})
    until = [
        min(last, _label(known[x], days)) if x in known else last for x in plan.options.experts
    ]
    coords = {"expert": list(plan.options.experts)}
    return xr.DataArray(pd.Index(until).to_numpy(), coords, attrs={"changed": last})


def _changed_days(new: xr.DataArray, old: xr.DataArray | None) -> pd.Index:
    """The days on which the periods of `new` have a value that those of `old` do not."""
    if old is None:
        return days_with(new.notnull())
    new, old = (x.isel(node=hierarchy_of(x).finest).reset_coords(drop=True) for x in (new, old))
    if "horizon" in new.dims and "horizon" not in old.dims:
        old = old.expand_dims(horizon=[1])
    if new.sizes["node"] != old.sizes["node"]:
        return new.indexes["day"][:0]
    return days_with(differs(new, old.reindex_like(new)))


def _has_forecast(stored: xr.Dataset, plan: Plan) -> xr.DataArray:
    """Whether the panel has a forecast, for each (expert, horizon, [zone,] day) of the plan."""
    labels: dict[Any, Any] = {"expert": list(plan.options.experts), "horizon": plan.options.gaps}
    labels |= {
        dim: plan.prices.get_index(dim).to_numpy() for dim in plan.prices.dims if dim != "node"
    }
    if "forecast" not in stored:
        has = xr.DataArray(False).expand_dims(labels)
    else:
        has = stored["forecast"].notnull().any("node").reset_coords(drop=True)
        has = has if "horizon" in has.dims else has.expand_dims(horizon=[1])
        has = has.reindex(labels, fill_value=False).transpose(*labels)
    return has if plan.options.horizon else has.squeeze("horizon", drop=True)


def _lacking(has: xr.DataArray, plan: Plan, from_start: bool) -> xr.DataArray:
    """Where forecasts are missing since these experts began, and before that if `from_start`."""
    begun = has.cumsum("day") > 0
    any_begun = begun.any(has.dims[:-1]) | ~has.any()
    lacking = ~has & (begun | (any_begun & ~has.any("day")) | (from_start & ~any_begun))
    if plan.options.horizon:
        lacking &= xr.Variable("day", plan.numbers) - has["horizon"] <= plan.origin
    return lacking


def _with_forecasts(panel: xr.Dataset, new: xr.DataArray, stale: xr.DataArray) -> xr.Dataset:
    """Put in new forecasts. Stale ones go, also where nothing takes their place."""
    if "forecast" in panel:
        old = panel["forecast"]
        if "horizon" in old.dims:
            stale = stale & old["horizon"].isin(
                new["horizon"] if "horizon" in new.dims else 1
            ).reset_coords(drop=True)
        stale = stale.reindex(expert=old["expert"].values, fill_value=False)
        panel = panel.assign(forecast=old.where(~stale.variable))
    parts = {str(one["expert"].item()): one for one in new if one.count()}
    if "forecast" not in panel or "errors" in panel or not _fits_into(new, panel["forecast"]):
        return update(panel, forecasts=parts, replace=True) if parts else panel
    # The usual morning: `update` would check and align each expert's forecasts again.
    old = inputs.with_days(panel["forecast"], new.indexes["day"], new)
    fresh = new.reset_coords(drop=True).reindex(old.indexes).variable
    forecast = old.copy(data=fresh.fillna(old.variable).transpose(*old.dims).data)
    others = panel.drop_vars(["forecast", "duration"], errors="ignore").reindex(
        day=old["day"].values
    )
    return others.assign(forecast=forecast)[list(panel)]


def _fits_into(new: xr.DataArray, old: xr.DataArray) -> bool:
    """Whether new forecasts add nothing but days to the labels of the old."""
    same = set(new.dims) == set(old.dims) and hierarchy_of(new) == hierarchy_of(old)
    return same and all(
        new.indexes[x].isin(old.indexes[x]).all() for x in new.indexes if x != "day"
    )


def _was_made_with_regressors(stored: xr.Dataset, plan: Plan, has: xr.DataArray) -> bool:
    """Whether the latest stored forecasts are clearly better than those from prices alone."""
    names = has.indexes["expert"][has.any(has.dims[1:]).values]
    days = days_with(has).intersection(days_with(plan.prices.notnull())).intersection(plan.days())
    if len(days := days[-_TRIAL_DAYS:]) < 7:
        return False
    options = replace(
        plan.options, experts={names[0]: plan.options.experts[names[0]]}, horizon=None
    )
    again = Plan(plan.prices, None, options).panel(days, names)
    old = stored["forecast"].sel(expert=names[0], day=days.to_numpy())
    old = old.isel(horizon=0, drop=True) if "horizon" in old.dims else old
    errors = [
        abs(
            x.isel(node=hierarchy_of(x).finest).variable
            - again["observed"].isel(node=hierarchy_of(again["observed"]).finest).variable
        ).mean()
        for x in (old, again["forecast"])
    ]
    return bool(errors[0] < 0.92 * errors[1])


def warn_of_lost_regressors(record: dict[str, Any], regressors: xr.DataArray | None) -> None:
    """Warn if a panel was made with regressors that neither it nor the caller has."""
    have = [] if regressors is None else regressors.indexes["regressor"]
    lost = tuple(name for name in record.get("regressors", []) if name not in have)
    if lost:
        fault = f"The panel was made with the regressors {listing(lost)}, but does not hold them."
    elif record.get("lost_regressors") and regressors is None:
        fault = (
            "The panel seems to have been made with regressors that it does not hold: its "
            "forecasts are clearly better than those from prices alone."
        )
    else:
        return
    message = f"{fault} New forecasts do without them. Give their whole history once"
    warn(
        XthiefWarning(f"{message}, as {option('exogenous').rstrip('=')}.", "lost_regressors", lost)
    )
