"""Tell from headings and values which column holds the observations, and which are forecasts."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, advice, listing, show, warn
from xthief.io.parsing.tables import pick, words

_ACTUAL = "observed|observations?|obs|actuals?|real|reali[sz]ed|truth|true"
_PRICE = "prices?|(?:spot|strom)?(?:markt)?preis|precio|prix|prezzo|spot(?:price)?|lmp|rrp|mcp|pun"
# Markets, units and bidding zones: words that leave a price what it is.
_QUALIFIER = (
    "day|ahead|dayahead|dam?|auction|market|clearing|system|wholesale|hourly|power|electricity|epex|"
    "omie|values?|load|demand|in|per|eur|usd|gbp|ct|(?:eur)?[km]wh?|"
    r"(?:at|be|ch|cz|de|dk|ee|es|fi|fr|gb|hu|it|lt|lu|lv|nl|no|pl|pt|se|si|sk|uk)\d?"
)
OBSERVED = f"({_ACTUAL}|y|y[ _]true)([ _]price)?"
_WORD = f"(?:{_ACTUAL}|{_PRICE}|{_QUALIFIER})"
# The headings of observations. The first kind that is present counts.
OBSERVED_KINDS = (
    OBSERVED,
    f"({_WORD} )*({_ACTUAL})( {_WORD})*",
    "price|target",
    f"(?!.*(load|demand))({_WORD} )*({_PRICE})( {_WORD})*",
)
_FORECAST = "pred|f(ore)?ca?st|hat|model"
_OTHER_QUANTITY = re.compile(
    r"demand|consumption|verbrauch|generation|production|solar|renewable|temperatur|volume|\b(?:"
    r"(?:total|net|residual)?load|wind|pv|hydro|nuclear|gas|ttf|coal|api2|oil|brent|fuel|co2|"
    r"carbon|eua|temp|capacity|flow|imports?|exports?|[mg]w)\b"
)


def find_roles(
    titles: Mapping[str, str], name: str, observed: str | None, experts: Iterable[str] | None
) -> tuple[str | None, list[str]]:
    """Which series holds the observations, and which are the experts."""
    chosen = [experts] if isinstance(experts, str) else experts and list(experts)
    free = [series for series in titles if series not in (chosen or [])]
    kinds = [[s for s in free if re.fullmatch(kind, words(s))] for kind in OBSERVED_KINDS]
    # Several columns such as "price DE" and "price FR" are not known to include the observations.
    found = next((fits for fits in kinds if len(fits) == 1 or (fits and fits is not kinds[-1])), [])
    if observed is not None:
        found = [pick("observed", observed, titles)]
    if len(found) > 1:
        raise XthiefError(
            f"{name} has the columns {listing(found)}."
            + advice("Name one as {observed}.", observed=None)
        )
    others = {series: title for series, title in titles.items() if series not in found}
    names = list(others) if chosen is None else [pick("experts", part, others) for part in chosen]
    if not found and not names:
        raise XthiefError(
            f"None of the columns {listing(titles, 30)} is known to hold observations."
            + advice("Name one as {observed}.", observed=None)
        )
    return next(iter(found), None), list(dict.fromkeys(names))


def other_quantities(
    data: xr.Dataset, titles: Mapping[str, str], observed: str | None
) -> list[str]:
    """The experts that are named like load or fuel, and do not follow the observations."""

    def quantities(series: str | None) -> set[str]:
        return set(_OTHER_QUANTITY.findall(words(f"{series} {titles.get(series or '')}")))

    experts = data.indexes["expert"]
    named = np.array([bool(quantities(expert) - quantities(observed)) for expert in experts])
    other = named & ~named.all()
    if observed is not None and data["observed"].notnull().any():
        actual = data["observed"]
        error = abs(data["forecast"] - actual).mean(set(data["forecast"].dims) - {"expert"}).values
        # Over years, fuel prices follow power prices a little, but not as closely as a forecast.
        other = named & ~(error <= 0.5 * float(abs(actual - actual.mean()).mean()))
        size = float(abs(actual).mean())
        if size and (far := ~other & (error > 10 * size)).any():
            warn(
                f"The values of {listing(experts[far])} are far from those of {show(observed)}."
                + advice(
                    "If they are no forecasts of it, name those that are as {experts}.",
                    experts=None,
                )
            )
    if other.any():
        warn(
            f"Left out as load, fuel or the like: {listing(experts[other])}."
            + advice("To choose yourself, name the experts as {experts}.", experts=None)
        )
    return list(experts[other])


def warn_of_no_observations(experts: list[str]) -> None:
    """Warn that one of the experts may be the observations, unless all are named as forecasts."""
    if len(experts) > 1 and not all(re.search(_FORECAST, name, re.IGNORECASE) for name in experts):
        warn(
            f"No column is known to hold observations, so all are experts: {listing(experts)}."
            + advice("If one does, name it as {observed}.", observed=None)
            + advice("If none does, name the experts as {experts}.", experts=None)
        )
