"""Each zone's own public holidays."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.textbook import assert_close
from xthief import XthiefError, backtest
from xthief.experts.calendars import country_of, holiday_dummies

DAYS = pd.date_range("2021-01-01", "2023-07-14")
EASTER = pd.to_datetime(["2021-04-04", "2022-04-17", "2023-04-09"])


@pytest.fixture(scope="module")
def prices():
    """Simulated prices of 100, and of 60 on a French holiday."""
    off = np.isin(100 * DAYS.month + DAYS.day, [101, 501, 508, 714, 815, 1101, 1111, 1225])
    for after in (1, 39, 50):
        off |= DAYS.isin(EASTER + pd.Timedelta(days=after))
    values = 100 - 40 * off + 3 * np.random.default_rng(0).normal(size=(4, len(DAYS)))
    return xr.DataArray(values, {"position": np.arange(1, 5), "day": DAYS})


def bastille_day(prices, **options):
    return backtest(prices, "GP", days=DAYS[-1:], **options)["forecast"].sel(level=4, position=1)


@pytest.mark.parametrize(
    ("zone", "country"),
    [
        *{"DE_LU": "DE", "SE3": "SE", "it-nord": "IT", "NO_2": "NO", "UK": "GB"}.items(),
        *dict.fromkeys(["NP15", "PJM", "Deutschland", "Belgium", "estimate", 7]).items(),
    ],
)
def test_the_country_of_a_name(zone, country):
    assert country_of(zone) == country


@pytest.mark.parametrize(
    ("day", "country", "public", "partial"),
    [
        ("2023-10-03", "DE", 1, 0),
        ("2023-10-03", "FR", 0, 0),
        ("2023-10-03", None, 0, 0),
        ("2023-04-27", "NL", 1, 0),
        ("2023-11-01", "FR", 1, 0),
        ("2023-11-01", "NL", 0, 1),  # The neighbours rest.
        ("2023-04-17", "GR", 1, 0),  # The Orthodox Easter Monday.
        ("2023-07-04", "US-PA", 1, 0),
        ("2023-05-01", "US-PA", 0, 0),
    ],
)
def test_known_holidays(day, country, public, partial):
    assert holiday_dummies(pd.DatetimeIndex([day]), country)[0, :2].tolist() == [public, partial]


def test_the_country_comes_from_the_option_or_the_zones_name(prices):
    french, unknown = bastille_day(prices, country="fr"), bastille_day(prices)
    assert french.item() < 80 < 90 < unknown.item()
    zones = prices.expand_dims(zone=["FR", "west", "east"])
    named = bastille_day(zones, country={"west": "FR"})
    assert_close(named.squeeze(), np.ravel([french, french, unknown]), 1e-9)


def test_a_panel_keeps_its_country(prices):
    panel = backtest(prices[:, :-2], "GP", country="FR", into=xr.Dataset())
    panel = backtest(prices[:, -2:-1], "GP", into=panel)
    assert json.loads(panel.attrs["backtest"])["country"] == "FR"
    tomorrow = panel["forecast"].sel(level=4, position=1, day=DAYS[-1:])
    assert_close(tomorrow, bastille_day(prices, country="FR"), 1e-9)


@pytest.mark.parametrize(
    ("country", "message"), [("Narnia", "ISO 3166"), ({"BE": "BE"}, "no such zone")]
)
def test_an_unknown_country_or_zone_is_refused(prices, country, message):
    with pytest.raises(XthiefError, match=message):
        bastille_day(prices.expand_dims(zone=["FR"]), country=country)
