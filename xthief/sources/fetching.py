"""`fetch`, and the choice of the feeds and days that some zones need."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from typing import Literal, TypeAlias

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, show
from xthief.findings import report
from xthief.sources import energy_charts, entsoe, feeds, open_meteo
from xthief.sources.downloading import as_findings, download
from xthief.sources.feeds import DAY, PRICE, Feed
from xthief.sources.store import Store
from xthief.sources.zones import ZONES, Zone, find_zones

Service: TypeAlias = Literal["entsoe", "energy-charts"]
Day: TypeAlias = str | int | date | None
HISTORY = 1092 * DAY


def fetch(
    zones: str | Iterable[str], *, start: Day = None, end: Day = None, source: Service | None = None
) -> tuple[xr.DataArray, dict[str, pd.Series] | None]:
    """Download the day-ahead prices of bidding zones, and the forecasts that explain them.

    It writes nothing. `fetch_file` keeps a file up to date, and `publish` takes a zone's name
    itself. If the prices cannot be fetched that is an error, and for a regressor a warning.

    The grid operators' wind and solar forecasts are due only after the auction. They have
    ``attrs["lead"] = 0``, so `backtest` leaves them out unless its `lead` names them.

    Parameters
    ----------
    zones
        One name or several, such as "NL", "DE-LU", "de" or "SE3".
    start, end
        The first and the last day, as "2025-03-30". A month or a year counts whole. By default
        the three years up to tomorrow.
    source
        The service for all but the weather, which comes from Open-Meteo. The default is "entsoe"
        if the environment variable ``ENTSOE_API_KEY`` is set, with "energy-charts" in its place
        if that is down or there is no key.

    Returns
    -------
    prices : DataArray
        Dimensions ([zone,] level, position, day), on the days of CET. The periods are quarter-hours
        unless all prices are hourly. ``attrs["credit"]`` names the sources and their licences.
    regressors : dict or None
        A Series for each of load, solar, wind onshore, wind offshore (MW), wind speed (m/s),
        radiation (W/m²) and temperature (°C), and for those of neighbours, such as "BE wind speed".
        ENTSO-E adds "exaa", the price of Vienna's auction at 10:15. For several zones the index has
        a second level, `zone`.

    Examples
    --------
    >>> import xthief
    >>> prices, regressors = xthief.fetch("NL", start="2025")  # doctest: +SKIP
    """
    found = find_zones(zones)
    store, days = Store(found), days_between(start, end)
    failures = download(store, feeds_of(found, source), days)
    for failure in failures:
        if failure.feed.subject == PRICE and not failure.is_mended:
            raise XthiefError(str(failure))
    replies, panel = store.replies(), store.panel
    if panel.tree.length == 24:
        replies = replies.resample("h").sum(min_count=4) / 4
    parts: dict[str, dict[str, pd.Series]] = {}
    for name, horizon, zone in store.regressors:
        parts.setdefault(name, {})[zone] = replies[name, horizon, zone].dropna().rename(name)
    regressors = {
        name: pd.concat(own, names=["zone"]).swaplevel() if len(found) > 1 else own[found[0].name]
        for name, own in parts.items()
    }
    for name in filter(feeds.comes_late, regressors):
        regressors[name].attrs["lead"] = 0
    prices = store.morning_panel([], panel.days[-1], None).on_levels(None).to_dataset()["observed"]
    report([*store.findings, *as_findings(failures)])
    return prices.rename(PRICE).assign_attrs(credit=panel.attrs["credit"]), regressors or None


def as_period(name: str, value: object) -> pd.Period:
    """The day, month or year that an option names."""
    text = f"{value:%Y-%m-%d}" if isinstance(value, date) else str(value)
    if text == "today":
        return pd.Period(feeds.today(), "D")
    if text == "tomorrow":
        return pd.Period(feeds.today() + DAY, "D")
    try:
        if found := re.match(r"20\d\d(-\d\d){0,2}(?=$|T00)", text):
            return pd.Period(found[0])
    except ValueError:
        pass
    raise XthiefError(f"{name}={show(value)} is not clear. Write 2025-03-30, 2025-03 or 2025.")


def days_between(start: Day, end: Day) -> pd.DatetimeIndex:
    """The days to fetch. No auction has been held for any after tomorrow."""
    last = feeds.today() + DAY
    last = last if end is None else min(last, as_period("end", end).end_time.normalize())
    first = last - HISTORY if start is None else as_period("start", start).start_time
    if first > last:
        raise XthiefError(
            f"start={show(start)} is after the last day, {show(last)}. Choose an earlier one."
        )
    return pd.date_range(first, last)


def feeds_of(
    zones: Sequence[Zone],
    source: str | None = None,
    horizon: int = 1,
    *,
    neighbours: bool = True,
    newest: bool = False,
) -> list[Feed]:
    """The feeds for some zones, each once. With `newest`, the weather is that of the newest run.

    A zone among `zones` is not also taken as a neighbour: coupled experts learn from it anyway.
    """
    chosen = source or ("entsoe" if entsoe.API.key else "energy-charts")
    spelt = re.sub("^entso-e$", "entsoe", str(chosen).lower().replace("_", "-"))
    keyed = choose("source", spelt, {"entsoe": True, "energy-charts": False})
    if keyed and not entsoe.API.key:
        raise XthiefError(
            "ENTSO-E needs a key. Set the environment variable ENTSOE_API_KEY, or use "
            'source="energy-charts".'
        )
    found: dict[str, Feed] = {}
    for zone in zones:
        own = energy_charts.feeds(zone)
        if keyed:
            spares = {} if source else {feed.name: feed for feed in own}
            own = [replace(feed, spare=spares.get(feed.name)) for feed in entsoe.feeds(zone)]
        horizons = range(1, min(horizon, open_meteo.LONGEST_HORIZON) + 1)
        own += [open_meteo.feed(zone, ahead, newest=newest) for ahead in horizons]
        for other in (ZONES[name] for name in zone.neighbours if neighbours):
            if other not in zones:
                # Energy-Charts allows too few requests for the neighbours' series.
                own += entsoe.feeds(other, neighbour=True) if keyed else []
                own.append(open_meteo.feed(other, neighbour=True, newest=newest))
        for feed in own:
            served = found.get(feed.name, feed).zones
            found[feed.name] = replace(feed, zones=(*served, zone.name))
    return list(found.values())
