"""Keep fetched data in a panel file, and choose from it the inputs of a morning."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding, report
from xthief.io import load_panel, save
from xthief.io.files import File, damaged, locked
from xthief.operations.days import check_horizon, delivery_day
from xthief.panel import Panel
from xthief.panel.calendar import days_with
from xthief.progress import log
from xthief.sources import feeds, open_meteo
from xthief.sources.feeds import DAY, RENEWABLES, WEATHER, WIND_AND_SOLAR
from xthief.sources.fetching import (
    HISTORY,
    Day,
    Failure,
    Service,
    as_period,
    days_between,
    download,
    feeds_of,
)
from xthief.sources.store import NOTES, Column, Store
from xthief.sources.zones import Zone, find_zones

# A regressor is expected if it came in time on most of so many earlier mornings.
_MORNINGS = 7


def fetch_file(
    zones: str | Iterable[str],
    output: File,
    *,
    start: Day = None,
    end: Day = None,
    source: Service | None = None,
) -> xr.Dataset:
    """Keep what `fetch` returns in a netCDF panel. This is ``xthief fetch``.

    It asks only for what the file lacks, so a run that was interrupted or failed goes on where it
    stopped. If any request fails, it keeps the rest and then raises an error.

    Parameters
    ----------
    zones, start, end, source
        As in `fetch`.
    output
        The panel, ending in ``.nc``. It is replaced in one step, under a lock.

    Returns
    -------
    Dataset
        `observed` and `exogenous` at the finest level, ready for `backtest` and `forecast`.
    """
    found, days, path = find_zones(zones), days_between(start, end), Path(output).expanduser()
    wanted = feeds_of(found, source)
    if path.suffix.lower() != ".nc":
        raise XthiefError(f"Fetched data is kept as netCDF, and {path} is not. End it in .nc.")
    with _kept(found, path) as (store, write):
        failures = download(store, wanted, days, write)
    report(store.findings)
    if failures:
        raise XthiefError("\n".join([*map(str, failures), f"All else is kept in {path}."]))
    panel = store.to_dataset()
    first, last = map(show, panel.indexes["day"][[0, -1]])
    regressors = listing(panel.indexes.get("regressor", []), 30) or "none"
    log.info(f"Wrote {path}: {first} to {last}. Regressors: {regressors}.\n{panel.attrs['credit']}")
    return panel


@contextmanager
def _kept(zones: Sequence[Zone], path: Path | None) -> Iterator[tuple[Store, Callable[[], None]]]:
    """Yield the store in a locked file, and a function that saves it. It is saved at the end."""
    names = [zone.name for zone in zones]
    if path is None:
        yield Store(names), lambda: None
        return
    with locked(path):
        store = _opened(path, names)

        def write() -> None:
            if store.shares:
                save(store.to_dataset(), path)

        try:
            yield store, write
        finally:
            write()


def _opened(path: Path, zones: list[str]) -> Store:
    if not path.exists() or not path.stat().st_size:
        return Store(zones)
    way_out = "It is unchanged. Move it away to fetch afresh, or write elsewhere."
    try:
        panel = load_panel(path, findings=[])
        if NOTES not in panel.attrs or set(panel) - {"observed", "exogenous"}:
            raise XthiefError(f"{path} holds other data than a fetch has left there.")
        with damaged(path, "panel"):
            return Store.of(panel, zones, path)
    except XthiefError as error:
        raise XthiefError(f"{error} {way_out}") from error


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


def zone_panel(
    zones: Sequence[Zone],
    folder: Path | None,
    notes: list[Finding],
    *,
    day: Hashable | None,
    horizon: int,
    resolution: str | timedelta | None,
    neighbours: bool,
) -> tuple[Panel, list[Finding]]:
    """Fetch what is new. Returns the prices with this morning's regressors, and what failed."""
    check_horizon(horizon, HISTORY.days)
    today, ahead = feeds.today(), (horizon - 1) * DAY
    # Once tomorrow's auction has cleared, the day after the last price is two days off.
    latest = today + 2 * DAY if day is None else as_period("day", day).start_time
    days = pd.date_range(min(latest, today) - HISTORY, latest + ahead)
    wanted = feeds_of(zones, None, horizon, neighbours=neighbours)
    name = "_".join(sorted(zone.name for zone in zones))
    with _kept(zones, folder and folder / f"{name}.nc") as (store, write):
        failures = download(store, wanted, days, write)
        prices = store.panel
        delivery, unpriced = delivery_day(prices, day), delivery_day(prices, None)
        if not any(x.feed.endpoint.service == open_meteo.SERVICE for x in failures):
            newest = feeds_of(zones, None, horizon, neighbours=neighbours, newest=True)
            failures += _fill_weather(store, newest, delivery)
        offered = {column for feed in wanted for column in store.columns(feed)}
        columns = [column for column in store.regressors if column in offered]
        inputs = _inputs(store, columns, delivery, before_auction=delivery >= unpriced)

    notes += store.findings
    findings = [failure.as_finding() for failure in failures]
    if day is None and delivery <= today:
        detail = (
            f"The last price from {wanted[0].endpoint.service} is of {show(delivery - DAY)}, so "
            f'this is the forecast for {show(delivery)}. For a later one, pass day="tomorrow".'
        )
        findings.append(Finding("too old", detail, "observed"))
    if delivery > unpriced + (2 if inputs else 0) * DAY and failures:
        raise XthiefError(f"{failures[0]} The stored prices end on {show(unpriced - DAY)}.")
    assert prices.observed is not None
    if delivery <= days_with(prices.observed.notnull())[0]:
        raise XthiefError(f"There are no prices before {show(delivery)}. Choose a later day.")
    return store.morning_panel(inputs, delivery + ahead, resolution), findings


def _fill_weather(store: Store, newest: list[feeds.Feed], day: pd.Timestamp) -> list[Failure]:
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
        if days[0] > feeds.today() and (failures := download(store, lacking, days)):
            return failures
    return []


def _inputs(
    store: Store, columns: list[Column], day: pd.Timestamp, before_auction: bool
) -> list[Column]:
    """The regressors for a delivery day: those that have come in time, and those that usually do.

    The others are left out of the history too, so that the weights and intervals come from errors
    that were made without them. One that usually comes stays in, and is reported if it is late.
    """
    date, labels = f"{day:%Y-%m-%d}", {column: f"{column[2]}: {column[0]}" for column in columns}
    shares = store.coverage(columns, pd.date_range(day, day)).iloc[0]
    there = [column for column, share in zip(columns, shares, strict=True) if share > 0.5]
    earlier = [names for when, names in sorted(store.mornings.items()) if when < date][-_MORNINGS:]
    if before_auction:
        store.mornings[date] = sorted({labels[column] for column in there})
        store.mornings = dict(sorted(store.mornings.items())[-4 * _MORNINGS :])
    # Of a past morning without a record, it is only known that wind and solar are due at 18:00.
    early = [labels[x] for x in there if not x[0].endswith((*RENEWABLES, WIND_AND_SOLAR))]
    arrived = store.mornings.get(date, early)
    return [
        column
        for column, label in labels.items()
        if column[0].endswith(WEATHER)
        or label in arrived
        or (2 * sum(label in names for names in earlier) > len(earlier) and before_auction)
    ]
