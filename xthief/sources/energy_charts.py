"""Energy-Charts, which needs no key: prices by zone, and grid operators' forecasts by country."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd

from xthief.findings import Finding
from xthief.sources.client import Client, Endpoint, Fault, ServiceError, plain
from xthief.sources.feeds import (
    LOAD,
    OFFSHORE,
    PRICE,
    QUARTER,
    RENEWABLES,
    Feed,
    in_quarters,
)
from xthief.sources.zones import ZONES, Zone

_SERVICE, _HOST = "Energy-Charts", "https://api.energy-charts.info"
_VARIABLE = "XTHIEF_ENERGY_CHARTS_URL"
# Two requests a minute at each address, after a burst of two or four.
PRICES = Endpoint(_SERVICE, _HOST, "/price", _VARIABLE, lambda calls: 30 * (calls - 2))
FORECASTS = Endpoint(
    _SERVICE, _HOST, "/public_power_forecast", _VARIABLE, lambda calls: 30 * (calls - 4)
)
# No limit on the range is stated, and a whole history in one request needs no waiting.
_DAYS = 1500
_OPEN_PRICES = "AT BE CH CZ DE-LU DK1 DK2 FR HU IT-North NL NO2 PL SE4 SI"
# Prices are documented as EUR/MWh, but the unit is free text, and has been each of these.
_EUROS = re.compile(r"(EUR|€) ?/ ?(MWh|megawatt.?hour)|No Unit|", re.IGNORECASE)
_LANDLOCKED = ("AT", "CH", "CZ", "HU", "RS", "SK")


def feeds(zone: Zone) -> list[Feed]:
    """A zone's prices, and the load, wind and solar of its country."""
    licence = (
        "CC BY 4.0, from Bundesnetzagentur | SMARD.de"
        if zone.name in _OPEN_PRICES.split()
        else "for private and internal use only, as is all that is derived from them"
    )
    read = partial(_read, PRICES, {"bzn": zone.name}, PRICE)
    credit = f"Prices of {zone.name}: Energy-Charts.info, {licence}."
    found = [Feed(PRICES, zone.name, PRICE, (PRICE,), read, credit, _DAYS)]
    alone = sum(other.country == zone.country for other in ZONES.values()) == 1
    area = zone.name if alone else zone.country
    credit = "Load, wind and solar: Energy-Charts.info, CC BY 4.0."
    for quantity in (LOAD, *RENEWABLES):
        if quantity != OFFSHORE or zone.country not in _LANDLOCKED:
            query = {"country": zone.country.lower(), "forecast_type": "day-ahead"}
            query["production_type"] = quantity.replace(" ", "_")
            read = partial(_read, FORECASTS, query, quantity)
            found.append(Feed(FORECASTS, area, quantity, (quantity,), read, credit, _DAYS))
    return found


def _read(
    endpoint: Endpoint, query: dict[str, str], quantity: str, client: Client, days: pd.DatetimeIndex
) -> pd.DataFrame:
    # Dates are local, so the days of the market begin or end on another date outside CET.
    first, last = days[0] - pd.Timedelta(days=1), days[-1] + pd.Timedelta(days=1)
    query = query | {"start": f"{first:%Y-%m-%d}", "end": f"{last:%Y-%m-%d}"}
    field = "price" if quantity == PRICE else "forecast_values"
    parse = partial(_parse, field, client.findings)
    return client.get(endpoint, query, parse).to_frame(quantity)


def _parse(field: str, findings: list[Finding], status: int, text: str) -> pd.Series:
    if status == 404 and "no content available" in text.lower():
        return pd.Series(dtype=float)
    reply = json.loads(text)
    times, values = np.array(reply["unix_seconds"], np.int64), np.array(reply[field], float)
    if field == "price" and not _EUROS.fullmatch(unit := plain(str(reply.get("unit") or ""))):
        raise ServiceError(f'{_SERVICE} gives them in "{unit}", not in EUR/MWh.', Fault.CLOSED)
    if status != 200 or times.shape != values.shape or (np.diff(times) <= 0).any():
        raise ValueError("These are not the values that were asked for.")
    if reply.get("deprecated"):
        message = f"{_SERVICE} will retire this interface within six months. Upgrade xthief."
        findings.append(Finding("deprecated_service", message, _SERVICE))
    # The step changes within a reply, and is not stated. A period is as long as the shorter of
    # the steps beside it, so that no value is spread over a gap.
    steps = np.diff(times).clip(max=3600)
    if not len(steps):
        return in_quarters(times, np.full(len(times), QUARTER), values)
    before, after = np.append(steps[0], steps), np.append(steps, steps[-1])
    return in_quarters(times, np.minimum(before, after), values)
