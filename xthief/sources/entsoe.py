"""The ENTSO-E Transparency Platform: prices, and the grid operators' day-ahead forecasts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from xthief.io.parsing.entsoe import Kind, Period, parse
from xthief.sources.client import Client, Endpoint, Fault, ServiceError, at_most
from xthief.sources.feeds import (
    EXAA,
    LOAD,
    OFFSHORE,
    ONSHORE,
    PRICE,
    RENEWABLES,
    SOLAR,
    WIND_AND_SOLAR,
    Feed,
    edges,
    in_quarters,
)
from xthief.sources.zones import ZONES, Zone

API = Endpoint(
    "ENTSO-E",
    "https://web-api.tp.entsoe.eu",
    "/api",
    "XTHIEF_ENTSOE_URL",
    at_most(minute=390),  # Of 400, since requests that are still open are not yet counted.
    "ENTSOE_API_KEY",
    at_once=4,
    seconds=15,
)
CREDIT = (
    "Market data: ENTSO-E Transparency Platform (transparency.entsoe.eu), under its terms of use; "
    "prices may not be free to reuse."
)
_DAYS = 365
_PAGE, _MOST_PAGES = 100, 16
_WITH_EXAA = ("DE-LU", "AT")
_SEQUENCES = {PRICE: "1", EXAA: "2"}
_TYPES = {"B16": SOLAR, "B18": OFFSHORE, "B19": ONSHORE}
_Period = tuple[str, Period]
"""A period of a reply, with the quantity that it holds."""


def feeds(zone: Zone, *, neighbour: bool = False) -> list[Feed]:
    """A zone's prices, EXAA's, load, wind and solar. Of a neighbour: load, and the sum of the rest.

    Austria gets EXAA's Austrian prices, and every other zone its German ones.
    """
    load = {"documentType": "A65", "processType": "A01", "outBiddingZone_Domain": zone.code}
    renewables = {"documentType": "A69", "processType": "A01", "in_Domain": zone.code}
    forecasts = [
        _feed(zone, LOAD, (LOAD,), load),
        _feed(zone, WIND_AND_SOLAR, (WIND_AND_SOLAR,) if neighbour else RENEWABLES, renewables),
    ]
    if neighbour:
        return forecasts
    traded_in = zone if zone.name in _WITH_EXAA else ZONES["DE-LU"]
    return [_auction(zone, PRICE), _auction(traded_in, EXAA), *forecasts]


def _auction(zone: Zone, quantity: str) -> Feed:
    query = {"documentType": "A44", "in_Domain": zone.code, "out_Domain": zone.code}
    query["contract_MarketAgreement.type"] = "A01"
    if zone.name in _WITH_EXAA:
        query["classificationSequence_AttributeInstanceComponent.position"] = _SEQUENCES[quantity]
    return replace(_feed(zone, quantity, (quantity,), query), calls=lambda days: days // _PAGE + 1)


def _feed(zone: Zone, subject: str, quantities: tuple[str, ...], query: dict[str, str]) -> Feed:
    read = partial(_read, query, subject, quantities)
    return Feed(API, zone.name, subject, quantities, read, CREDIT, _DAYS)


def _read(
    query: dict[str, str],
    subject: str,
    quantities: tuple[str, ...],
    client: Client,
    days: pd.DatetimeIndex,
) -> pd.DataFrame:
    start, end = (f"{edge:%Y%m%d%H%M}" for edge in edges(days))
    query, periods = query | {"periodStart": start, "periodEnd": end}, []
    for page in range(_MOST_PAGES):
        count, found = client.get(
            API,
            query | ({"offset": str(page * _PAGE)} if page else {}),
            partial(_parse, query["documentType"], subject),
            headers={"SECURITY_TOKEN": API.key},
        )
        periods += found
        if count < _PAGE or subject not in _SEQUENCES:  # Only prices come in pages.
            break
    else:
        raise ServiceError(f"{API.service} sent more than {_MOST_PAGES} pages.", Fault.RANGE)
    # Where two resolutions cover the same time, the finer comes last and wins.
    periods.sort(key=lambda pair: pair[1].step, reverse=True)
    frame = pd.DataFrame({name: _joined(periods, name) for name in dict(periods)})
    if WIND_AND_SOLAR in quantities and len(frame):
        return frame.sort_index(axis=1).sum(axis=1, skipna=False).to_frame(WIND_AND_SOLAR)
    return frame


def _joined(periods: list[_Period], quantity: str) -> pd.Series:
    parts = []
    for period in (period for name, period in periods if name == quantity):
        start, step = int(period.start.timestamp()), int(period.step.total_seconds())
        count = len(period.values)
        parts.append((start + step * np.arange(count), np.full(count, step), period.values))
    return in_quarters(*map(np.concatenate, zip(*parts, strict=True)))


def _parse(wanted: str, subject: str, status: int, text: str) -> tuple[int, list[_Period]]:
    """The number of time series in a reply, and the periods of those that are wanted."""
    if status not in (200, 400):
        raise ValueError(status)
    document = parse(API.service, text)
    if "no matching data" in document.reason.lower():
        return 0, []
    if document.type not in ("", wanted) or "Acknowledgement" in document.tag:
        raise ValueError("This is another document.")
    if status != 200 or not document.tag.endswith("MarketDocument"):
        raise ValueError(status)
    periods = []
    for period in document.periods:
        if quantity := _quantity(subject, period.kind):
            off_grid = period.start.timestamp() % 900 or period.step.seconds % 900
            if off_grid or np.isinf(period.values).any():
                raise ValueError("These are no values of whole quarter-hours.")
            periods.append((quantity, period))
    return document.series_count, periods


def _quantity(subject: str, kind: Kind) -> str | None:
    """What a time series holds, or None if it is not wanted."""
    if subject == LOAD:
        return LOAD
    if subject == WIND_AND_SOLAR:
        return _TYPES.get(kind.fuel)
    # A reply may hold both auctions, and at times only EXAA's.
    is_wanted = (kind.contract, kind.sequence) == ("A01", _SEQUENCES[subject])
    return subject if is_wanted and kind.currency in ("EUR", "") else None
