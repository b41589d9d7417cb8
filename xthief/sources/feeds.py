"""What all services have in common: feeds of quarter-hourly values, on the days of the market."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.sources.client import Client, Endpoint

CLOCK = "CET"
"""The coupled auction's days run from midnight to midnight in CET, also in Lisbon and Helsinki."""
DAY, QUARTER = pd.Timedelta(days=1), 900
PRICE, LOAD, WIND_AND_SOLAR = "price", "load", "wind and solar"
RENEWABLES = SOLAR, ONSHORE, OFFSHORE = "solar", "wind onshore", "wind offshore"
EXAA = "exaa"
"""The price of Vienna's auction, which clears German and Austrian power before the coupled one."""
EXAA_CLOSES = pd.Timedelta(hours=10, minutes=15)
WEATHER = WIND_SPEED, RADIATION, TEMPERATURE = "wind speed", "radiation", "temperature"


@dataclass(frozen=True)
class Feed:
    """Some series of one area, which one kind of request returns."""

    endpoint: Endpoint
    area: str
    """The zone or country that it describes."""
    subject: str
    quantities: tuple[str, ...]
    read: Callable[[Client, pd.DatetimeIndex], pd.DataFrame]
    """Takes consecutive days. Returns a column for each quantity, by Unix time of each quarter."""
    credit: str
    most_days: int
    """The longest range of one request."""
    calls: Callable[[int], float] = lambda days: 1
    """What a request of so many days counts as, for the rate limit."""
    since: pd.Timestamp = pd.Timestamp("2015-01-01")  # noqa: RUF009
    horizon: int = 1
    zones: tuple[str, ...] = ()
    """The zones whose forecasts it serves."""
    spare: "Feed | None" = None
    """The same series from another service, for when this one is down."""

    @property
    def name(self) -> str:
        """What messages and the stored file call it."""
        ahead = f", {self.horizon} days ahead" if self.horizon > 1 else ""
        return f"{self.area} {self.subject}{ahead}"

    def columns(self, quantity: str) -> list[tuple[str, int, str]]:
        """The regressor, horizon and zone of each series that a quantity becomes."""
        foreign = quantity if quantity == EXAA else f"{self.area} {quantity}"
        return [
            (quantity if zone == self.area else foreign, self.horizon, zone) for zone in self.zones
        ]


def unit_of(name: str) -> str:
    """The unit of a regressor, which may be that of a neighbour."""
    units = {EXAA: "EUR/MWh", WIND_SPEED: "m/s", RADIATION: "W/m²", TEMPERATURE: "°C"}
    return next((unit for quantity, unit in units.items() if name.endswith(quantity)), "MW")


def comes_late(name: str) -> bool:
    """Whether a series is the grid operators' wind or solar, which are due after the auction."""
    return name.endswith((*RENEWABLES, WIND_AND_SOLAR))


def now() -> pd.Timestamp:
    """The time on the market's clock."""
    return pd.Timestamp.now(CLOCK).tz_localize(None)


def today() -> pd.Timestamp:
    """The market's current day."""
    return now().normalize()


def next_auction(closes: pd.Timedelta) -> pd.Timestamp:
    """The delivery day of the next auction, for one that `closes` at this time of day."""
    return (now() - closes).normalize() + 2 * DAY


def edges(days: pd.DatetimeIndex) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The start of the first day and the end of the last, in UTC."""
    start, end = (day.tz_localize(CLOCK).tz_convert("UTC") for day in (days[0], days[-1] + DAY))
    return start, end


def quarters_of(days: pd.DatetimeIndex) -> Ints:
    """The Unix time of each quarter-hour of consecutive days."""
    start, end = (int(edge.timestamp()) for edge in edges(days))
    return np.arange(start, end, QUARTER)


def in_quarters(starts: Ints, lengths: Ints, values: Floats) -> pd.Series:
    """Repeat the value of each period for its quarter-hours. Of two for one time, the last wins."""
    if (starts % QUARTER).any() or (lengths % QUARTER).any() or np.isinf(values).any():
        raise ValueError("These are no values of whole quarter-hours.")
    parts = lengths // QUARTER
    within = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
    series = pd.Series(values.repeat(parts), starts.repeat(parts) + QUARTER * within).dropna()
    return series[~series.index.duplicated(keep="last")]
