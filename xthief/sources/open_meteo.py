"""Open-Meteo: weather forecasts as they stood before the auction, as means over a zone's points."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from xthief.arrays import Floats
from xthief.sources.client import Client, Endpoint, at_most
from xthief.sources.feeds import (
    DAY,
    RADIATION,
    TEMPERATURE,
    WEATHER,
    WIND_SPEED,
    Feed,
    quarters_of,
)
from xthief.sources.zones import Zone

SERVICE = "Open-Meteo"
LONGEST_HORIZON = 6
"""The archive keeps forecasts up to seven days old, and horizon h needs those of h + 1 days."""
_FREE = Endpoint(
    SERVICE,
    "",
    "/v1/forecast",
    "XTHIEF_OPEN_METEO_URL",
    at_most(minute=600, hour=5000, day=10_000),
    "OPEN_METEO_API_KEY",
    seconds=0.05,
)
_VARIABLES = {
    WIND_SPEED: "wind_speed_100m",
    RADIATION: "shortwave_radiation",
    TEMPERATURE: "temperature_2m",
}
_DAYS = 365
_ARCHIVE_START = pd.Timestamp("2024-01-02")


def feed(zone: Zone, horizon: int = 1, *, neighbour: bool = False, newest: bool = False) -> Feed:
    """A zone's weather from the archive of earlier runs, or else from the `newest` run.

    For the afternoon's hours, a forecast that is one day old is younger than the auction. So the
    day ahead takes those that are two days old, in the history and for tomorrow alike.
    """
    host = "api" if newest else "previous-runs-api"
    if _FREE.key:
        host = f"customer-{host}"
    endpoint = replace(_FREE, host=f"https://{host}.open-meteo.com")
    credit = "Weather: Open-Meteo.com, CC BY 4.0, averaged over points"
    if endpoint.key:
        endpoint, credit = replace(endpoint, span=at_most()), f"{credit}."
    else:
        credit += "; its free service is for non-commercial use only."
    quantities = (WIND_SPEED, RADIATION) if neighbour else WEATHER
    suffix = "" if newest else f"_previous_day{horizon + 1}"
    return Feed(
        endpoint,
        zone.name,
        "newest weather" if newest else "weather",
        quantities,
        partial(_read, endpoint, zone, {x: _VARIABLES[x] + suffix for x in quantities}),
        credit,
        _DAYS,
        partial(_calls, len(zone.land + zone.sea), len(quantities)),
        _ARCHIVE_START,
        horizon,
    )


def _calls(points: int, variables: int, days: int) -> float:
    """What the service counts. In UTC, the market's days touch one more date."""
    return points * max(1, (days + 1) / 14 * variables / 10)


def _read(
    endpoint: Endpoint,
    zone: Zone,
    variables: dict[str, str],
    client: Client,
    days: pd.DatetimeIndex,
) -> pd.DataFrame:
    hours = pd.date_range(days[0] - DAY, days[-1] + DAY, freq="h", inclusive="left")
    query = {"hourly": ",".join(variables.values()), "wind_speed_unit": "ms"}
    query |= {"start_date": f"{hours[0]:%Y-%m-%d}", "end_date": f"{hours[-1]:%Y-%m-%d}"}
    query |= {"apikey": endpoint.key} if endpoint.key else {}
    replies = []
    for points, cells in ((zone.land, {}), (zone.sea, {"cell_selection": "sea"})):
        if points:
            north, east = (",".join(map(str, part)) for part in zip(*points, strict=True))
            parse = partial(_parse, list(variables.values()), hours, len(points))
            own = {"latitude": north, "longitude": east, **query, **cells}
            calls = _calls(len(points), len(variables), len(days))
            replies.append(client.get(endpoint, own, parse, calls=calls))

    times, frame = quarters_of(days), {}
    hour, seconds = np.divmod(times - int(hours[0].timestamp()), 3600)
    for at, quantity in enumerate(variables):
        # Only the wind counts at sea. If a point lacks a value, a mean of the rest would be biased.
        values = (np.concatenate(replies) if quantity == WIND_SPEED else replies[0])[:, at].mean(0)
        # Radiation is the mean of the hour before its time. The others hold at that instant.
        share = (seconds + 450) / 3600
        between = (1 - share) * values[hour] + share * values[hour + 1]
        frame[quantity] = values[hour + 1] if quantity == RADIATION else between
    return pd.DataFrame(frame, times).round(3)


def _parse(names: list[str], hours: pd.DatetimeIndex, count: int, status: int, text: str) -> Floats:
    """The values (point, variable, hour), with wind in m/s."""
    reply = json.loads(text)
    points, values = reply if isinstance(reply, list) else [reply], []
    for point in points:
        offset = pd.Timedelta(seconds=point.get("utc_offset_seconds", 0))
        times = pd.to_datetime(point["hourly"]["time"], format="ISO8601") - offset
        frame = pd.DataFrame({name: point["hourly"][name] for name in names}, times, dtype=float)
        units = point.get("hourly_units", {})
        frame /= [3.6 if units.get(name) == "km/h" else 1 for name in names]
        values.append(frame.reindex(hours).to_numpy().T)
    if status != 200 or len(points) != count or np.isinf(values).any():
        raise ValueError("These are not the points that were asked for.")
    return np.array(values)
