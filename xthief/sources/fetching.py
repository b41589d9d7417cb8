"""`fetch`: choose the feeds of some zones, plan their requests, and run them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, show
from xthief.findings import Finding, report
from xthief.progress import log, stage
from xthief.sources import energy_charts, entsoe, feeds, open_meteo
from xthief.sources.client import Client, ServiceError, schedule
from xthief.sources.feeds import DAY, PRICE, Feed
from xthief.sources.store import Store, runs
from xthief.sources.zones import ZONES, Zone, find_zones

Service: TypeAlias = Literal["entsoe", "energy-charts"]
Day: TypeAlias = str | int | date | None
HISTORY = 1092 * DAY
_RECENT = 20 * DAY
_CHECKPOINTS = 16
# For the estimate of the time. No service states how long a reply takes.
_REPLY_SECONDS = 1


class Failure(NamedTuple):
    """A feed that did not give all that was asked for."""

    feed: Feed
    cause: str

    def as_finding(self) -> Finding:
        """The failure as a finding about the service."""
        return Finding("failed", str(self), self.feed.endpoint.service)

    def __str__(self) -> str:
        return f"Could not fetch {self.feed.name}: {self.cause}"


def fetch(
    zones: str | Iterable[str], *, start: Day = None, end: Day = None, source: Service | None = None
) -> tuple[xr.DataArray, dict[str, pd.Series] | None]:
    """Download the day-ahead prices of bidding zones, and the forecasts that explain them.

    It writes nothing. `fetch_file` keeps a file up to date, and `publish` takes a zone's name
    itself. If the prices cannot be fetched that is an error, and for a regressor a warning.

    The grid operators' wind and solar forecasts are due only after the auction, so a backtest
    with them is better than a morning's forecast can be. The weather was known before it.

    Parameters
    ----------
    zones
        One name or several, such as "NL", "DE-LU", "de" or "SE3".
    start, end
        The first and the last day, as "2025-03-30". A month or a year counts whole. By default
        the three years up to tomorrow.
    source
        The service for all but the weather, which comes from Open-Meteo. The default is "entsoe"
        if the environment variable ``ENTSOE_API_KEY`` is set, and else "energy-charts".

    Returns
    -------
    prices : DataArray
        Dimensions ([zone,] level, position, day), on the days of CET. The periods are quarter-hours
        unless all prices are hourly. ``attrs["credit"]`` names the sources and their licences.
    regressors : dict or None
        A Series for each of load, solar, wind onshore, wind offshore (MW), wind speed (m/s),
        radiation (W/m²) and temperature (°C), and for those of neighbours, such as "BE wind speed".
        For several zones its index has a second level, `zone`.

    Examples
    --------
    >>> import xthief
    >>> prices, regressors = xthief.fetch("NL", start="2025")  # doctest: +SKIP
    """
    found = find_zones(zones)
    store, days = Store([zone.name for zone in found]), days_between(start, end)
    failures = download(store, feeds_of(found, source), days)
    for failure in failures:
        if PRICE in failure.feed.quantities:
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
    prices = store.morning_panel([], panel.days[-1], None).on_levels(None).to_dataset()["observed"]
    report([*store.findings, *(failure.as_finding() for failure in failures)])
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
    source = source or ("entsoe" if entsoe.API.key else "energy-charts")
    spelt = re.sub("^entso-e$", "entsoe", str(source).lower().replace("_", "-"))
    keyed = choose("source", spelt, {"entsoe": True, "energy-charts": False})
    if keyed and not entsoe.API.key:
        raise XthiefError(
            "ENTSO-E needs a key. Set the environment variable ENTSOE_API_KEY, or use "
            'source="energy-charts".'
        )
    found: dict[str, Feed] = {}
    for zone in zones:
        own = entsoe.feeds(zone) if keyed else energy_charts.feeds(zone)
        horizons = range(1, min(horizon, open_meteo.LONGEST_HORIZON) + 1)
        own += [open_meteo.feed(zone, ahead, newest=newest) for ahead in horizons]
        for other in (ZONES[name] for name in zone.neighbours if neighbours):
            if other not in zones:
                # Energy-Charts would take two minutes for each neighbour, every morning.
                own += entsoe.feeds(other, neighbour=True) if keyed else []
                own.append(open_meteo.feed(other, neighbour=True, newest=newest))
        for feed in own:
            served = found.get(feed.name, feed).zones
            found[feed.name] = replace(feed, zones=(*served, zone.name))
    return list(found.values())


def _plan(
    store: Store, wanted: Sequence[Feed], days: pd.DatetimeIndex
) -> list[tuple[Feed, pd.DatetimeIndex]]:
    """The requests: prices first, and the latest days first.

    So the services take turns, and one's rate limit recovers while another is asked.
    """
    planned = []
    for feed in wanted:
        lacking = store.lacking(feed, days[days <= feeds.today() + (feed.horizon + 1) * DAY])
        # One request for recent gaps and the new days is cheaper than several.
        if len(recent := lacking[lacking > days[-1] - _RECENT]):
            lacking = lacking.union(pd.date_range(recent[0], recent[-1]))
        for run in runs(lacking):
            ends = range(len(run), 0, -feed.most_days)
            planned += [(feed, run[max(end - feed.most_days, 0) : end]) for end in ends]
    return sorted(planned, key=lambda x: (PRICE not in x[0].quantities, days[-1] - x[1][-1]))


def download(
    store: Store,
    wanted: Sequence[Feed],
    days: pd.DatetimeIndex,
    checkpoint: Callable[[], None] = lambda: None,
) -> list[Failure]:
    """Add to a store what it lacks of some days, calling `checkpoint` while it fetches history.

    Returns the failures. It raises only if a zone is left without any price.
    """
    planned, today = _plan(store, wanted, days), feeds.today()
    ends = schedule([(feed.endpoint, feed.calls(len(x))) for feed, x in planned], _REPLY_SECONDS)
    if planned:
        services = " and ".join(dict.fromkeys(feed.endpoint.service for feed, _ in planned))
        duration = f"about {ends[-1] / 60:.0f} minutes" if ends[-1] >= 90 else "about a minute"
        duration = duration if ends[-1] >= 45 else "under a minute"
        log.info(f"Fetching {', '.join(store.zones)} from {services}. This takes {duration}.")

    failures: dict[str, Failure] = {}
    failed_last: set[str] = set()
    given_up: set[str] = set()
    with Client() as client, stage("Fetching", shown=bool(planned)) as update:
        for done, (feed, part) in enumerate(planned):
            if PRICE not in feed.quantities:
                _require_prices(store, wanted, days, failures)
            update(ends[done - 1] if done else 0, ends[-1])
            if feed.name in failures or (service := feed.endpoint.service) in given_up:
                continue
            # A rerun on the same day would otherwise wait a minute longer for the rate limit.
            if part[0] >= today and not store.is_behind(feed):
                continue
            try:
                store.add(feed, part, _reply(store, feed, part, client), today)
            except ServiceError as error:
                failures[feed.name] = Failure(feed, str(error))
                # Two feeds that fail in a row are an outage. The others would only take time.
                if error.general or service in failed_last:
                    given_up.add(service)
                failed_last.add(service)
            else:
                failed_last.discard(service)
                if part[0] < today - _RECENT and not done % (1 + len(planned) // _CHECKPOINTS):
                    checkpoint()
    store.findings += client.findings
    _require_prices(store, wanted, days, failures)
    # Grid operators lack some series for good, but there is weather everywhere.
    for feed in {feed.name: feed for feed, _ in planned if feed.name not in failures}.values():
        service = feed.endpoint.service
        if service == open_meteo.SERVICE and service not in given_up and not store.columns(feed):
            store.settled.pop(feed.name, None)
            failures[feed.name] = Failure(feed, f"{service} has no values for these days.")
    return list(failures.values())


def _reply(store: Store, feed: Feed, days: pd.DatetimeIndex, client: Client) -> pd.DataFrame:
    """A feed's values. "No data" is an error if the last stored values are among those asked."""
    reply, last = feed.read(client, days), store.last_day(store.columns(feed))
    if not reply.count().any() and last in days and days[0] <= feeds.today():
        raise ServiceError(
            f"{feed.endpoint.service} sent no data for {show(days[0])} to {show(days[-1])}. "
            "Try again later."
        )
    return reply


def _require_prices(
    store: Store, wanted: Sequence[Feed], days: pd.DatetimeIndex, failures: dict[str, Failure]
) -> None:
    for feed in wanted:
        if PRICE in feed.quantities and not store.columns(feed):
            cause = (
                f"{feed.endpoint.service} has no day-ahead prices in EUR from {show(days[0])} to "
                f"{show(days[-1])}. Check the days, or try again later."
            )
            first = next(iter(failures.values()), Failure(feed, cause))
            raise XthiefError(str(failures.get(feed.name, first)))
