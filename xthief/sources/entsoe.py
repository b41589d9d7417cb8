"""The ENTSO-E Transparency Platform: prices, and the grid operators' day-ahead forecasts."""

from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from xthief.arrays import Floats
from xthief.io.parsing.markup import period_values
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
_Period = tuple[str, int, int, Floats]
"""The quantity, the start and the step in seconds, and the values."""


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
    periods.sort(key=lambda period: -period[2])
    frame = pd.DataFrame({name: _joined(periods, name) for name in {x[0] for x in periods}})
    if WIND_AND_SOLAR in quantities and len(frame):
        return frame.sort_index(axis=1).sum(axis=1, skipna=False).to_frame(WIND_AND_SOLAR)
    return frame


def _joined(periods: list[_Period], quantity: str) -> pd.Series:
    parts = [
        (start + step * np.arange(len(values)), np.full(len(values), step), values)
        for name, start, step, values in periods
        if name == quantity
    ]
    return in_quarters(*map(np.concatenate, zip(*parts, strict=True)))


def _parse(document: str, status: int, text: str) -> tuple[int, list[_Period]]:
    """The number of time series in a reply, and the periods of those that are wanted."""
    if status not in (200, 400) or "<!DOCTYPE" in text:
        raise ValueError(status)
    root = ElementTree.fromstring(text)
    if "no matching data" in root.findtext("{*}Reason/{*}text", "").lower():
        return 0, []
    if root.findtext("{*}type", document).strip() != document or "Acknowledgement" in root.tag:
        raise ValueError("This is another document.")
    if status != 200 or not root.tag.endswith("MarketDocument"):
        raise ValueError(status)
    every, periods = root.findall("{*}TimeSeries"), []
    for series in every:
        curve = series.findtext("{*}curveType", "").strip()
        if quantity := _quantity(document, series):
            for period in series.iterfind("{*}Period"):
                start, step, values = period_values(API.service, period, curve)
                if start.timestamp() % 900 or step.seconds % 900 or np.isinf(values).any():
                    raise ValueError("These are no values of whole quarter-hours.")
                periods.append(
                    (quantity, int(start.timestamp()), int(step.total_seconds()), values)
                )
    return len(every), periods


def _quantity(document: str, series: ElementTree.Element) -> str | None:
    """What a time series holds, or None if it is not wanted."""
    if document != "A44":
        kind = series.findtext("{*}MktPSRType/{*}psrType", "").strip()
        return LOAD if document == "A65" else _TYPES.get(kind)
    # In DE-LU and AT, sequence 2 is EXAA's earlier auction. At times it is the only one there.
    main_auction = {
        "classificationSequence_AttributeInstanceComponent.position": "1",
        "contract_MarketAgreement.type": "A01",
        "currency_Unit.name": "EUR",
    }
    fits = all(series.findtext(f"{{*}}{tag}", x).strip() == x for tag, x in main_auction.items())
    return PRICE if fits else None
