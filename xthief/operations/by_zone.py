"""A morning by the names of zones: its day, what it fetches, and which of that it uses."""

import re
from collections.abc import Collection, Hashable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError, show
from xthief.findings import Finding
from xthief.operations.days import check_horizon, last_price
from xthief.operations.fetched import file_name, kept
from xthief.panel import Panel, Settings
from xthief.panel.calendar import days_with
from xthief.panel.settings import Bounds
from xthief.screening.series import is_placeholder
from xthief.sources import feeds, open_meteo
from xthief.sources.downloading import Failure, as_findings, download
from xthief.sources.feeds import DAY, EXAA, EXAA_CLOSES, PRICE, WEATHER, Feed
from xthief.sources.fetching import HISTORY, as_period, feeds_of
from xthief.sources.folding import Column
from xthief.sources.store import Store
from xthief.sources.zones import HIGHEST_PRICE, LOWEST_PRICE, ZONES, Zone, find_zones

# A regressor is expected if it had come by this time on most of so many earlier mornings.
_MORNINGS = 7
# A scheduled run does not start at the very same minute each day.
_JITTER_MINUTES = 10


class Fetched(NamedTuple):
    """The inputs of a morning."""

    panel: Panel
    """The prices, and this morning's regressors."""
    day: pd.Timestamp
    findings: list[Finding]


def named_zones(source: Any, folder: Path | None) -> list[Zone]:
    """The zones that a source names, or none if it is anything else. A file wins over a zone.

    So does a folder, unless it is the one that is published to.
    """
    names = source if isinstance(source, list | tuple) else [source]
    for name in names:
        if not (isinstance(name, str) and re.fullmatch(r"[\w() -]+", name)):
            return []
        path = Path(name)
        is_output = (folder and path.resolve() == folder.resolve()) or (
            (path / "published.nc").exists()
        )
        if path.exists() and not is_output:
            return []
    return find_zones(names, or_file=True) if names else []


def fetch_morning(
    zones: Sequence[Zone],
    folder: Path | None,
    notes: list[Finding],
    *,
    day: Hashable | None,
    horizon: int,
    resolution: str | timedelta | None,
    neighbours: bool,
    asked_for: Collection[str] = (),
) -> Fetched:
    """Fetch what is new for a delivery day: by default, the next one to be auctioned.

    The wind and solar that come after the auction are fetched only if they are `asked_for`.
    """
    check_horizon(horizon, HISTORY.days)
    named = None if day is None else as_period("day", day)
    if named is not None and named.freqstr != "D":
        raise XthiefError(f'The day {show(day)} is not clear. Write 2025-03-30, or "tomorrow".')
    offered = feeds_of(zones, None, horizon, neighbours=neighbours)
    path, ahead = folder and folder / file_name(zones), (horizon - 1) * DAY
    with kept(zones, offered, path, borrow=True) as (store, write):
        delivery = store.open_day if named is None else named.start_time
        days = pd.date_range(min(delivery, feeds.today()) - HISTORY, delivery + ahead)
        wanted = [feed for feed in offered if _is_of_use(feed, delivery, asked_for)]
        failures = download(store, wanted, days, write)
        findings = as_findings(failures, wanted)
        if day is None and _shows_zeros(store, delivery - DAY):
            delivery -= DAY
            detail = "The service shows only zeros, so this day's auction has no result yet."
            findings.append(Finding("no auction", detail, "observed"))
        if not any(x.feed.endpoint.service == open_meteo.SERVICE for x in failures):
            newest = feeds_of(zones, None, horizon, neighbours=neighbours, newest=True)
            findings += as_findings(_fill_weather(store, newest, delivery), newest)
        columns = {column for feed in offered for column in store.columns(feed)}
        inputs = _inputs(store, [x for x in store.regressors if x in columns], delivery, asked_for)

    notes += store.findings
    prices = store.panel
    assert prices.observed is not None
    latest = last_price(prices)
    unmended = [failure for failure in failures if not failure.is_mended]
    if delivery > latest + (3 if inputs else 1) * DAY and unmended:
        raise XthiefError(f"{unmended[0]} The stored prices end on {show(latest)}.")
    if delivery <= days_with(prices.observed.notnull())[0]:
        raise XthiefError(f"There are no prices before {show(delivery)}. Choose a later day.")
    return Fetched(store.morning_panel(inputs, delivery + ahead, resolution), delivery, findings)


def within_price_limits(bounds: Bounds | None, fetched: Fetched) -> Bounds:
    """The bounds, with the auction's limit on each side that is open.

    The limits move in steps of 100 or more, so a price that was seen beyond one has moved it.
    """
    assert fetched.panel.observed is not None
    seen = fetched.panel.observed.where(fetched.panel.observed["day"] < fetched.day)
    seen = seen.where(~is_placeholder(seen.values))
    floor, cap = np.floor(float(seen.min()) / 100), np.ceil(float(seen.max()) / 100)
    limits = float(np.fmin(LOWEST_PRICE, 100 * floor)), float(np.fmax(HIGHEST_PRICE, 100 * cap))
    lower, upper = Settings(bounds=bounds).bounds or (None, None)
    return limits[0] if lower is None else lower, limits[1] if upper is None else upper


def _is_of_use(feed: Feed, day: pd.Timestamp, asked_for: Collection[str]) -> bool:
    """Whether a feed may have anything that the forecast of a day can use."""
    if feed.subject == EXAA:
        is_cleared = day < feeds.next_auction(EXAA_CLOSES)
        return is_cleared and not all(_has_closed_early(zone, day) for zone in feed.zones)
    names = [name for quantity in feed.quantities for name, _, _ in feed.columns(quantity)]
    return any(name in asked_for or not feeds.comes_late(name) for name in names)


def _has_closed_early(zone: str, day: pd.Timestamp) -> bool:
    """Whether a zone has an earlier auction of its own, which has closed for a day.

    EXAA's prices may have been published only after that one, and then they are hindsight.
    """
    closes = ZONES[zone].closes
    return closes < ZONES["DE-LU"].closes and day < feeds.next_auction(closes)


def _shows_zeros(store: Store, day: pd.Timestamp) -> bool:
    """Whether a coming day has placeholders for the prices of every zone."""
    shown = (store.placeholders.get((PRICE, 1, zone), ()) for zone in store.zones)
    return day > max(feeds.today(), last_price(store.panel)) and all(day in x for x in shown)


def _fill_weather(store: Store, newest: list[Feed], day: pd.Timestamp) -> list[Failure]:
    """Take the newest run for coming days that the archive lacks, as it does in the afternoon."""
    for ahead in sorted({feed.horizon for feed in newest}):
        days = pd.date_range(day + (ahead - 1) * DAY, periods=1)
        lacking = [
            feed
            for feed in newest
            if feed.endpoint.service == open_meteo.SERVICE
            and feed.horizon == ahead
            and (store.coverage(store.columns(feed), days) < 1).any(axis=None)
        ]
        if day >= store.open_day and (failures := download(store, lacking, days)):
            return failures
    return []


def _inputs(
    store: Store, columns: list[Column], day: pd.Timestamp, asked_for: Collection[str]
) -> list[Column]:
    """The regressors for a delivery day: those that have come in time, and those that usually do.

    The others are left out of the history too, so that the weights and intervals come from errors
    that were made without them. One that usually comes stays in, and is reported if it is late.
    """
    columns = [x for x in columns if x[0] in asked_for or not feeds.comes_late(x[0])]
    date, labels = f"{day:%Y-%m-%d}", {column: f"{column[2]}: {column[0]}" for column in columns}
    allowed = [x for x in columns if x[0] != EXAA or not _has_closed_early(x[2], day)]
    shares = store.coverage(allowed, pd.date_range(day, day)).iloc[0]
    there = [labels[column] for column, share in zip(allowed, shares, strict=True) if share > 0.5]
    if day >= store.open_day:
        minutes = int((day - DAY + store.closes - feeds.now()).total_seconds() // 60)
        expected = _usual_by(store, date, minutes) & {labels[column] for column in allowed}
        store.mornings[date] = dict.fromkeys(there, minutes) | store.mornings.get(date, {})
        store.mornings = dict(sorted(store.mornings.items())[-4 * _MORNINGS :])
        used = {*store.mornings[date], *expected}
    else:
        used = set(store.mornings.get(date, there))
    return [x for x in columns if x[0].endswith(WEATHER) or x[0] in asked_for or labels[x] in used]


def _usual_by(store: Store, date: str, minutes: int) -> set[str]:
    """The series that most earlier mornings had, so many minutes before the auction."""
    earlier = [seen for when, seen in sorted(store.mornings.items()) if when < date][-_MORNINGS:]
    in_time = pd.DataFrame(earlier) >= minutes - _JITTER_MINUTES
    return set(in_time.columns[in_time.mean() > 0.5])
