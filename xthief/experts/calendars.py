"""Public holidays: which country a zone lies in, and the dummies that the experts get."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import Panel

Country: TypeAlias = str | Mapping[str, str]

# Elsewhere, the letters of a market's name are seldom its country's: NP15 is not in Nepal.
_EUROPE = (
    "AL AT BA BE BG CH CY CZ DE DK EE ES FI FR GB GR HR HU IE IT LT LU LV MD ME MK MT NL NO PL PT "
    "RO RS SE SI SK TR UA"
)
_ALIASES = {"UK": "GB", "EL": "GR"}
# These countries' own lists hold only the few days that all their regions share.
_MAIN_REGIONS = {"GB": "ENG", "CH": "ZH"}


def country_of(zone: Any) -> str | None:
    """The European country whose code begins a zone's name, as in DE, DE_LU, SE3 or it-nord."""
    match = re.match(r"([A-Z]{2})(?![^\W\d_])", str(zone).upper())
    code = _ALIASES.get(match[1], match[1]) if match else None
    return code if code in _EUROPE.split() else None


def countries(panel: Panel, country: Country | None) -> list[str]:
    """The country, or "", of each series. `country` overrules what their names say."""
    coords = panel.coords
    names = [coords[dim] for dim in ("zone", *panel.series.sizes) if dim in coords]
    zones = panel.series.flatten(names[0] if names else xr.Variable((), ""))
    labels = [str(label) for label in zones.values]
    if not isinstance(country, Mapping):
        country = {} if country is None else dict.fromkeys(labels, country)
    given = {str(zone): _checked(code) for zone, code in country.items()}
    if strays := set(given) - set(labels):
        way_out = f"Choose from {listing(dict.fromkeys(labels))}" if names else "Give just the code"
        raise XthiefError(
            f"country= is given for {listing(sorted(strays))}, but the prices have no such zone. "
            f"{way_out}."
        )
    return [given.get(zone) or country_of(zone) or "" for zone in labels]


def _checked(code: Any) -> str:
    country = _ALIASES.get(str(code).upper(), str(code).upper())
    try:
        _public_holidays(country, 2020)
    except (NotImplementedError, AttributeError):
        raise XthiefError(
            f"The holidays of country={show(code)} are unknown. Give an ISO 3166 code such as "
            '"DE", or one with a region such as "US-PA".'
        ) from None
    return country


@cache
def _public_holidays(country: str, year: int) -> tuple[int, ...]:
    """The calendar numbers of a year's holidays."""
    import holidays

    code, _, named = country.partition("-")
    region = named or _MAIN_REGIONS.get(code)
    # Some days are off by custom and not by law, as Midsummer Eve is in Sweden.
    kinds = {"public", "de_facto"} & set(holidays.country_holidays(code).supported_categories)
    found = holidays.country_holidays(code, subdiv=region, years=year, categories=kinds)
    return tuple(day.toordinal() for day in found)


def holiday_dummies(dates: pd.DatetimeIndex, country: str | None) -> Floats:
    """Dummies (day, 3) for public holidays, for partial ones, and for the end of the year.

    Without a country, these are the holidays of most of Europe, and of parts of it. In a European
    country, such a day is a partial holiday if it is not a public one: the neighbours still rest.
    """
    date, weekday = 100 * dates.month + dates.day, dates.day_of_week
    numbers = (dates - pd.Timestamp("1970-01-01")).days + pd.Timestamp("1970-01-01").toordinal()
    years, year = np.unique(dates.year, return_inverse=True)
    easter = [(pd.Timestamp(y, 1, 1) + pd.offsets.Easter()).toordinal() for y in years]
    after_easter = numbers - np.array(easter)[year]
    public = np.isin(date, [101, 501, 1225, 1226]) | (after_easter == 1)
    partial = np.isin(date, [106, 815, 1101, 1224, 1231]) | np.isin(after_easter, [-2, 39, 50])
    if country:
        elsewhere = (public | partial) if country_of(country) else np.isin(date, [1224, 1231])
        public = np.isin(numbers, [x for y in years for x in _public_holidays(country, int(y))])
        partial = elsewhere & ~public
    year_end = (date >= 1224) | (date <= 102)
    dummies = [public & (weekday < 6), partial & (weekday < 5), year_end & (weekday < 5)]
    return np.column_stack(dummies).astype(float)
