"""`check`: a table of the forecasts, prices and regressors that cannot be right."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import show, whole_number
from xthief.panel import (
    Data,
    canonical,
    forecast_of,
    hierarchy_of,
    history_of,
    observed_like,
    on_days,
    ordinals,
)
from xthief.panel.aggregation import share_duration
from xthief.panel.product_rows import add_product_forecasts, aggregated_to, products_of
from xthief.panel.timeline import Timeline, average
from xthief.panel.variables import with_experts
from xthief.screening.details import copied_day, price_findings, span
from xthief.screening.feeds import Feeds
from xthief.screening.panel_regressors import of_regressors
from xthief.screening.rules import RULES
from xthief.screening.screen import feed_arrays, feeds_of, first_rule
from xthief.screening.signs import same_as_earlier
from xthief.solver.hierarchy import Aggregation

_COLUMNS = ["day", "source", "finding", "detail"]


def check(
    data: Data,
    observed: xr.DataArray | None = None,
    *,
    products: xr.DataArray | None = None,
    gap: int = 1,
    days: Any = None,
    aggregation: Aggregation | None = None,
) -> pd.DataFrame:
    """List the forecasts, prices and regressors that cannot be right, and those that are missing.

    Each forecast is compared with the other experts, with the recent prices, and with its own
    last four weeks. A finding about it uses nothing that was unknown when it arrived. A spike that
    one expert foresees, a day of zero prices, or solar at night is no finding. Prices, and each
    regressor of a panel, are compared with their own earlier days.

    Parameters
    ----------
    data
        A panel, or its forecasts. A Dataset of observations alone has those checked.
    observed, products, aggregation
        As in `combine`.
    gap
        The prices of day t - gap were known when the forecast for day t arrived.
    days
        The days whose findings are wanted, as for `.sel`. All history is still used.

    Returns
    -------
    DataFrame
        A row for each finding, in order of `day`, with `source` (an expert, a regressor, or
        "observed"), `finding` and `detail`, and a column for each further dimension like `zone`.
        Broken forecasts, which `screen=` acts on, are "placeholder", "zeros", "constant",
        "repeat", "wrong sign", "wrong scale", "far from the others", "wild value" and "shifted".
        An expert can also be "missing" or "incomplete". Prices can be "placeholder", "zeros",
        "wrong scale", "repeat" or "too old". A regressor can be "late", "incomplete",
        "placeholder", "zeros", "stuck", "repeat", "wrong sign", "wrong scale" or "shifted".

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=30)
    >>> panel["forecast"][0, :, :, -1] *= 1000
    >>> xthief.check(panel)[["day", "source", "finding"]]
             day source      finding
    0 2023-01-30  Shape  wrong scale
    """
    gap, observed = whole_number("gap", gap), history_of(data, None, observed)[1]
    if observed is not None and isinstance(data, xr.Dataset) and "forecast" not in data:
        data = data.assign(forecast=(observed * np.nan).expand_dims(expert=["none"]))
    forecast = canonical(with_experts(forecast_of(data)), "forecast", aggregation)
    if observed is not None:
        observed = observed_like(observed, forecast, aggregation)
        forecast = share_duration(forecast, observed)
    forecast = add_product_forecasts(forecast, products_of(data, products))
    tree = hierarchy_of(forecast)
    arrays = feed_arrays(
        forecast, None if observed is None else aggregated_to(observed, tree.products)
    )
    panel = xr.Dataset({name: array.reset_coords(drop=True) for name, array in arrays.items()})
    wanted = on_days(panel, days).indexes["day"]
    days, experts = panel.indexes["day"], list(forecast.indexes["expert"])
    (numbers,) = ordinals(days)
    outer = [str(dim) for dim in panel.dims if dim not in ("expert", "node", "day")]

    rows = []
    for at in np.ndindex(*(panel.sizes[dim] for dim in outer)):
        part = panel.isel(dict(zip(outer, at, strict=True))).transpose("day", ..., "node")
        place = {dim: panel[dim].values[i] for dim, i in zip(outer, at, strict=True)}
        horizon = int(place.get("horizon", forecast.coords.get("horizon", 1)))
        timeline = Timeline(numbers, max(gap, horizon))
        feeds = feeds_of(tree, timeline, **{str(k): v.values for k, v in part.items()})
        # Only the longest horizon has a forecast for the panel's last day.
        ahead = int(panel["horizon"].max()) - horizon if "horizon" in place else 0
        last = numbers[days.get_loc(forecast.indexes["day"][-1])] - ahead
        found: list[Any] = [*_broken(feeds, days), *_lacking(feeds, part["duration"].values, last)]
        found = [(day, experts[expert], *rest) for day, expert, *rest in found]
        if observed is not None:
            prices, expected = feeds.observed[:, tree.finest], average(feeds.size)[:, 0]
            of_prices = [
                *price_findings(timeline, days, prices, expected),
                *_stale(feeds, days, last),
            ]
            found += [(day, "observed", *rest) for day, *rest in of_prices]
        for day, *rest in found:
            own = {
                k: v
                for k, v in place.items()
                if rest[0] != "observed" or k in arrays["observed"].dims
            }
            rows.append(dict(zip(_COLUMNS, [days[day], *rest], strict=True)) | own)
    if isinstance(data, xr.Dataset) and "exogenous" in data:
        for day, name, *rest, place in of_regressors(data, forecast, observed):
            rows.append(dict(zip(_COLUMNS, [day, name, *rest], strict=True)) | place)
    table = pd.DataFrame(rows, columns=[*_COLUMNS, *outer]).astype({"day": days.dtype})
    table = table[table["day"].isin(wanted)]
    return table.drop_duplicates().sort_values("day", kind="stable", ignore_index=True)


def _broken(feeds: Feeds, days: pd.Index) -> Iterator[tuple[int, int, str, str]]:
    found, same = first_rule(feeds), same_as_earlier(feeds.timeline, feeds.forecast)
    for day, expert in np.argwhere(found).tolist():
        finding = list(RULES)[int(found[day, expert]) - 1]
        own, reference = feeds.forecast[day, expert], feeds.reference[day, expert]
        others = "recent prices" if feeds.alone[day, expert] else "the experts' median"
        if finding == "repeat":
            detail = copied_day(same[day, :, expert], day, feeds.timeline, days)
        elif finding == "shifted":
            detail = "It has the other experts' profile, but hours apart. Check its time zone."
        elif finding in ("wild value", "placeholder"):
            row = int(np.nanargmax(np.abs(own - reference)))
            periods = feeds.tree.level[row] if feeds.tree.aggregation == "sum" else 1
            detail = (
                f"{own[row] * periods:.6g} at {feeds.tree.describe(row)}, "
                f"against {reference[row] * periods:.4g} for {others}."
            )
        else:
            detail = f"Values of {span(own)}, against {span(reference)} for {others}."
        yield day, expert, finding, detail


def _lacking(feeds: Feeds, duration: Floats, last: int) -> Iterator[tuple[int, int, str, str]]:
    """Experts with fewer values than on this weekday of the last weeks, or on the days before."""
    timeline, exist = feeds.timeline, (duration > 0).sum(axis=1)
    # On a day of 23 hours every expert has fewer values, and nothing is lacking.
    count, absent = feeds.count, (feeds.tree.size - exist)[:, None]
    weekly, daily = (
        timeline.lags(count, np.arange(7, 29, 7)),
        timeline.lags(count, np.arange(1, 15)),
    )
    # Quotes may come on weekdays only, which takes a week to show.
    established = (daily[:, 7:] > 0).any(axis=1, keepdims=True)
    lately = np.where(established, np.nan, daily[:, :7])
    usual = np.fmax.reduce(np.hstack([weekly, lately]), axis=1)
    lacks = (count + absent * (count > 0) < usual) & (timeline.days <= last)[:, None]
    for day, expert in np.argwhere(lacks).tolist():
        if count[day, expert]:
            detail = (
                f"{count[day, expert]:.0f} values, where it usually gives {usual[day, expert]:.0f}."
            )
            yield day, expert, "incomplete", detail
        else:
            yield day, expert, "missing", "There is no forecast for this day."


def _stale(feeds: Feeds, days: pd.Index, last: int) -> Iterator[tuple[int, str, str]]:
    """A finding if the prices end too long before the last forecast."""
    timeline = feeds.timeline
    forecast_days = np.flatnonzero((feeds.count > 0).any(axis=1) & (timeline.days <= last))
    if not len(forecast_days):
        return
    day, latest = int(forecast_days[-1]), np.flatnonzero(~np.isnan(feeds.observed).all(axis=1))
    if not len(latest):
        yield day, "too old", "There is no price at all."
    elif (age := timeline.days[day] - timeline.days[latest[-1]]) > timeline.gap:
        detail = f"The last price is of {show(days[latest[-1]])}, {age} days before this day."
        yield day, "too old", detail
