"""The ENTSO-E Transparency Platform: prices, and the grid operators' day-ahead forecasts."""

from functools import partial

import numpy as np
import pandas as pd

from xthief.io.parsing.entsoe import Kind, Period, parse
from xthief.sources.client import Client, Endpoint, at_most
from xthief.sources.feeds import (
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
from xthief.sources.zones import Zone

API = Endpoint(
    "ENTSO-E",
    "https://web-api.tp.entsoe.eu",
    "/api",
    "XTHIEF_ENTSOE_URL",
    at_most(minute=400),
    "ENTSOE_API_KEY",
)
CREDIT = (
    "Market data: ENTSO-E Transparency Platform (transparency.entsoe.eu), under its terms of use; "
    "prices may not be free to reuse."
)
# Some items refuse more than a month. With the extra hour in autumn, this stays within 28 days.
_DAYS = 27
_PAGE, _MOST_PAGES = 100, 10
_TYPES = {"B16": SOLAR, "B18": OFFSHORE, "B19": ONSHORE}
_Period = tuple[str, Period]
"""A period of a reply, with the quantity that it holds."""


def feeds(zone: Zone, *, neighbour: bool = False) -> list[Feed]:
    """A zone's prices, load, wind and solar. Of a neighbour: load, and wind and solar as a sum."""

    def feed(subject: str, quantities: tuple[str, ...], query: dict[str, str]) -> Feed:
        read = partial(_read, query, quantities)
        return Feed(API, zone.name, subject, quantities, read, CREDIT, _DAYS)

    prices = {"documentType": "A44", "in_Domain": zone.code, "out_Domain": zone.code}
    load = {"documentType": "A65", "processType": "A01", "outBiddingZone_Domain": zone.code}
    renewables = {"documentType": "A69", "processType": "A01", "in_Domain": zone.code}
    forecasts = [
        feed(LOAD, (LOAD,), load),
        feed(WIND_AND_SOLAR, (WIND_AND_SOLAR,) if neighbour else RENEWABLES, renewables),
    ]
    prices["contract_MarketAgreement.type"] = "A01"
    return forecasts if neighbour else [feed(PRICE, (PRICE,), prices), *forecasts]


def _read(
    query: dict[str, str], quantities: tuple[str, ...], client: Client, days: pd.DatetimeIndex
) -> pd.DataFrame:
    start, end = (f"{edge:%Y%m%d%H%M}" for edge in edges(days))
    query, periods = query | {"periodStart": start, "periodEnd": end}, []
    for page in range(_MOST_PAGES if PRICE in quantities else 1):
        count, found = client.get(
            API,
            query | ({"offset": str(page * _PAGE)} if page else {}),
            partial(_parse, query["documentType"]),
            days=len(days),
            headers={"SECURITY_TOKEN": API.key},
        )
        periods += found
        if count < _PAGE:
            break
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


def _parse(wanted: str, status: int, text: str) -> tuple[int, list[_Period]]:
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
        if quantity := _quantity(wanted, period.kind):
            off_grid = period.start.timestamp() % 900 or period.step.seconds % 900
            if off_grid or np.isinf(period.values).any():
                raise ValueError("These are no values of whole quarter-hours.")
            periods.append((quantity, period))
    return document.series_count, periods


def _quantity(document_type: str, kind: Kind) -> str | None:
    """What a time series holds, or None if it is not wanted."""
    if document_type == "A65":
        return LOAD
    if document_type == "A69":
        return _TYPES.get(kind.fuel)
    # At times EXAA's earlier auction is the only one in a reply.
    is_main_auction = (kind.contract, kind.sequence) == ("A01", "1")
    return PRICE if is_main_auction and kind.currency in ("EUR", "") else None
