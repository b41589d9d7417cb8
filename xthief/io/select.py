"""Give the series of a long frame their roles: observed, expert or regressor.

A name that the user gives always counts. Otherwise headings decide, and values only settle whether
a column is a forecast at all.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.columns import ACTUAL, OBSERVED, SALES
from xthief.io.keys import (
    ZONE_CODE,
    Keys,
    as_written,
    is_zone,
    spellings,
    with_zones,
    zone_codes,
    zones_in_headings,
)
from xthief.io.long import Entry, LongFrame, Role
from xthief.io.parsing.cells import words
from xthief.io.parsing.tables import pick

_PRICE = "prices?|(?:spot|strom)?(?:markt)?preis|precio|prix|prezzo|spot(?:price)?|lmp|rrp|mcp|pun"
# Markets, units and bidding zones: words that leave a price what it is.
_QUALIFIER = (
    "day|ahead|dayahead|dam?|auction|market|clearing|system|wholesale|hourly|power|electricity|epex|"
    "omie|values?|load|demand|in|per|eur|usd|gbp|ct|(?:eur)?[km]wh?|"
    r"(?:at|be|ch|cz|de|dk|ee|es|fi|fr|gb|hu|it|lt|lu|lv|nl|no|pl|pt|se|si|sk|uk)\d?"
)
_WORD = f"(?:{ACTUAL}|{_PRICE}|{_QUALIFIER})"
# The headings of observations. The first kind that is present counts.
_OBSERVED_KINDS = (
    OBSERVED,
    f"({_WORD} )*({ACTUAL})( {_WORD})*",
    "price|target",
    f"(?!.*(load|demand))({_WORD} )*({_PRICE})( {_WORD})*",
)
_FORECAST = "pred|f(ore)?ca?st|hat|model"
_OTHER_QUANTITY = re.compile(
    r"demand|consumption|verbrauch|generation|production|solar|renewable|temperatur|volume|\b(?:"
    r"(?:total|net|residual)?load|wind|pv|hydro|nuclear|gas|ttf|coal|api2|oil|brent|fuel|co2|"
    r"carbon|eua|temp|capacity|flow|imports?|exports?|[mg]w|promo(?:tion)?s?|discounts?)\b"
)
# If they hold whole numbers, these are about a row, and no series of their own.
_BOOKKEEPING = re.compile(
    r"id|row|year|quarter|month|week|day|hour|minute|weekday|weekend|holiday|day ?of ?week|dow|"
    r"horizon|duration|.* (id|number|hr|interval)|periodid|ptid|runno|"
    r"h|step|(cv )?(fold|split|window)( .*)?"
)
# The end of a name that makes it a bound or a spread, as in "yhat_lower", "ARX-lo-80" or "Hi 95".
_BOUND = re.compile(
    r"(?:.* )?(?:lo|hi|lower|upper|lwr|upr|lb|ub|lcl|ucl|std|stdev|sd|variance)"
    r"(?: ?(?:bound|limit|ci|pi))?(?: ?\d+(?: \d+)?)?|(?:lower|upper) .*|(?:.* )?(?:low|high) \d\d"
)
# Such as "Net_ql0.9", "q10", "P90", "0.1" or "95%".
_QUANTILE = re.compile(
    r"(?P<stem>.*?)[-_ ]?(?<![^\W_])(?:(?:ql?|p|quantile|percentile)[-_ ]?"
    r"(?P<named>0?\.\d+|\d\d(?:\.\d)?|5)|(?P<percent>\d\d?(?:\.\d+)?) ?%)|(?P<bare>0\.\d+)",
    re.IGNORECASE,
)
_OTHER_AUCTION = re.compile(r"\bsequence (?!1\b)\d+", re.IGNORECASE)
_MEASURED = re.compile(
    r"(?!.*(forecast|prognos|previs|prévis|ahead|\blag|yesterday|previous))"
    r".*\b(actuals?|reali[sz]ed|realisierte?r?|réalisée?|real|ist|measured|metered|outturn)\b"
)


@dataclass(frozen=True)
class Request:
    """What a caller wants of some tables."""

    wants: Literal["prices", "either", "panel", "one expert"]
    """With "either", other columns are experts only if some of them follow the observations."""
    observed: Sequence[str] = ()
    experts: Sequence[str] | None = None
    """None stands for all that there are."""
    regressors: Sequence[str] = ()
    """Columns that `select_regressors` will be asked for."""
    required_experts: Collection[str] = ()
    """With "either": the experts that the tables must have to count as a panel."""
    like: Keys = field(default_factory=Keys)
    """The labels of the panel that the series are for."""
    only_known_zones: bool = False
    """Whether to leave out the zones that `like` lacks, as a download has many."""
    short_zones: bool = False
    """Whether "NL price" is the zone "NL" even if it is asked for in full."""

    @property
    def option(self) -> str:
        """The option that names the observations."""
        return "observed" if self.wants == "panel" else "column"


class Selection(NamedTuple):
    """The observations and the experts, as `LongFrame.read` gives them."""

    periods: pd.DataFrame | None
    quotes: pd.DataFrame | None
    keys: Keys

    def entries(self, role: Role) -> list[Entry]:
        """The series that have a role."""
        frames = [frame for frame in (self.periods, self.quotes) if frame is not None]
        return [entry for frame in frames for entry in frame.columns if entry.role == role]


def select_series(long: LongFrame, asked: Sequence[str] | None) -> pd.DataFrame:
    """The series that some names stand for, or all that hold numbers, without any role."""
    if not (entries := long.filled(long.entries)):
        raise long.no_numbers()
    if asked is None:
        chosen = [entry for entry in entries if not entry.is_flag] or entries
        _main_auction(long, chosen)
    elif asked:
        chosen = _unique(x for text in asked for x in _called(long, entries, text, "column"))
    else:
        raise XthiefError(f"column is an empty list. Choose from {_headings(entries)}.")
    return long.read(chosen)


def select(long: LongFrame, request: Request) -> Selection:
    """The observations and the experts that a request asks for."""
    entries = _with_zones_in_headings(request.like.adopt(long.entries), request)
    lone = _names(long.filled(_series(entries))) if request.wants == "one expert" else []
    if len(lone) == 1:
        observed, experts = [], [entry for entry in entries if entry.name == lone[0]]
    else:
        observed = _observed(long, entries, request)
        experts = _experts(long, entries, observed, request)
    if not observed and not experts:
        raise XthiefError(
            f"None of the columns {_headings(entries)} is known to hold observations. "
            f"Name one as {request.option}=."
        )
    observed = _as_one_quantity(observed, request)
    observed = [replace(entry, role="observed") for entry in observed]
    experts = [replace(entry, role="expert") for entry in experts]

    periods = [entry for entry in (*observed, *experts) if not entry.is_quote]
    frame = long.read(periods) if periods else None
    quoted = [entry for entry in experts if entry.is_quote]
    if frame is not None and experts and request.experts is None and len(lone) != 1:
        frame = _without_false_experts(long, frame, request, has_quotes=bool(quoted))
    if request.wants != "one expert":
        _check_quotes(long, quoted)
    selection = Selection(frame, long.read(quoted) if quoted else None, Keys())
    return _with_keys(long, selection, entries, request)


def _unique(entries: Iterable[Entry]) -> list[Entry]:
    return list(dict.fromkeys(entries))


def _names(entries: Iterable[Entry]) -> list[str]:
    return list(dict.fromkeys(entry.name for entry in entries))


def _headings(entries: Iterable[Entry]) -> str:
    return listing(dict.fromkeys(entry.written for entry in entries), 30)


def _series(entries: Sequence[Entry]) -> list[Entry]:
    """The entries without flags, bookkeeping, bounds and quantiles, unless those are all."""
    first = {entry.name: entry for entry in reversed(entries)}
    aside = set()
    medians = {}
    for name, entry in first.items():
        part, column, _ = entry.sources[0]
        is_bookkeeping = _BOOKKEEPING.fullmatch(words(name)) and not part.table.has_fractions(
            column
        )
        # Beside a column of names, only the observations can be another series.
        is_beside = part.names and column != part.named_values and not _observed_names([name])
        if quantile := _QUANTILE.fullmatch(name):
            if float(quantile["named"] or quantile["percent"] or quantile["bare"]) in (0.5, 50):
                medians[name] = quantile["stem"] or ""
        if (
            entry.is_flag
            or is_bookkeeping
            or is_beside
            or quantile
            or _BOUND.fullmatch(words(name))
        ):
            aside.add(name)
    # A median is its model's forecast, unless the model gives another.
    points = set(first) - aside - set(_observed_names(list(first)))
    aside -= {name for name, stem in medians.items() if not any(x.startswith(stem) for x in points)}
    return [entry for entry in entries if entry.name not in aside] or list(entries)


def _observed_names(names: Sequence[str]) -> list[str]:
    """The names that are most like those of observations."""
    for kind in _OBSERVED_KINDS:
        if fitting := [name for name in names if re.fullmatch(kind, words(name))]:
            return fitting
    return []


def _with_zones_in_headings(entries: list[Entry], request: Request) -> list[Entry]:
    """Find the zones in headings such as "NL price": those asked for, or else those of prices."""
    titles = {entry.name: entry.title for entry in entries if "zone" not in entry.keys}
    prices = _observed_names(list(titles))
    # The patterns of observations know only the commoner codes of zones.
    wider = [name for name in titles if re.search(r"\bprices?\b", words(name))]
    groups = [wider, prices] if set(prices) <= set(wider) else [prices]
    for text in request.observed:
        word = re.compile(rf"(?<![^\W_]){re.escape(text)}(?![^\W_])", re.IGNORECASE)
        if text not in titles:
            groups.insert(
                0, [name for name, title in titles.items() if word.search(f"{name} {title}")]
            )
    zones = next(filter(None, map(zone_codes, groups)), [])
    return with_zones(entries, {zone: zone for zone in zones})


def _called(long: LongFrame, entries: Sequence[Entry], text: str, option: str) -> list[Entry]:
    """The series that a user's text stands for: a heading, a name, a label, or a part of one."""
    found = [entry for entry in entries if text in (entry.heading, entry.written, entry.name)]
    found = found or _labelled(entries, text)
    if not found:
        names = {
            entry.name: entry.title if entry.name == entry.written else "" for entry in entries
        }
        if any(text.casefold() in f"{name} {title}".casefold() for name, title in names.items()):
            name = pick(option, text, names)
            found = [entry for entry in entries if entry.name == name]
        else:
            heading = pick(option, text, {entry.heading: entry.title for entry in entries})
            found = [entry for entry in entries if entry.heading == heading]
    return found if "sequence" in text.lower() else _main_auction(long, found)


def _labelled(entries: Sequence[Entry], text: str) -> list[Entry]:
    """The series with a label, or with the only zone of a country. Of several, the prices."""
    labels = {label for entry in entries for label in entry.keys.values()}
    fitting = {label for label in labels if label.casefold() == text.casefold()}
    fitting = fitting or {x for x in labels if x[:2] == text and ZONE_CODE.fullmatch(x)}
    if len(fitting) != 1:
        return []
    found = [entry for entry in entries if not fitting.isdisjoint(entry.keys.values())]
    names = _names(found)
    names = names if len(names) == 1 else _observed_names(names)
    return [entry for entry in found if entry.name == names[0]] if len(names) == 1 else []


def _main_auction(long: LongFrame, entries: Sequence[Entry]) -> list[Entry]:
    """The series without ENTSO-E's other auctions, which count only if they are asked for."""
    others = [_OTHER_AUCTION.search(f"{entry.heading} {entry.title}") for entry in entries]
    if entries and all(others):
        sequence = next(filter(None, others))[0].lower()
        raise XthiefError(
            f"{long.name} has only {sequence}, which is not the main day-ahead auction. Download "
            f'it again once that has cleared, or ask for this one with column="{sequence}".'
        )
    return [entry for entry, other in zip(entries, others, strict=True) if not other]


def _observed(long: LongFrame, entries: list[Entry], request: Request) -> list[Entry]:
    """The series that are asked for, or else those named like observations, or else the only one."""
    needed = request.wants in ("prices", "either")
    entries = [entry for entry in entries if not entry.is_quote]
    if needed and not (entries := long.filled(entries)):
        raise long.no_numbers()
    if request.observed:
        return _unique(
            x for text in request.observed for x in _called(long, entries, text, request.option)
        )

    taken = {x for text in request.regressors for x in _called(long, entries, text, "exogenous")}
    free = [x for x in entries if x not in taken and x.name not in (request.experts or ())]
    free = _main_auction(long, _series(free or entries))
    if needed and request.like.identifying:
        free = _of_panel(free, request)
    names = _names(free)
    fitting = _observed_names(names)
    if needed and fitting and not re.fullmatch(f"{OBSERVED}|target", words(fitting[0])):
        # Beside sales, a price is more likely what drives them.
        fitting += [name for name in names if re.search(rf"\b({SALES})\b", words(name))]
    if needed:
        fitting = list(dict.fromkeys(fitting or names))
    elif len(fitting) > 1 and re.fullmatch(_OBSERVED_KINDS[-1], words(fitting[0])):
        return []  # Columns such as "price A" and "price B" may all be forecasts.
    if len(fitting) > 1:
        raise XthiefError(
            f"{long.name} has several series: {listing(fitting, 30)}. Name the one that holds the "
            f"observations as {request.option}=."
        )
    return [entry for entry in free if entry.name in fitting]


def _of_panel(entries: list[Entry], request: Request) -> list[Entry]:
    """The series that have the labels of a panel. Its zones may be whole headings."""
    like = request.like
    labelled = [x for x in entries if set(like.identifying) & set(x.keys)]
    whole = [x for x in labelled if x.written in like.labels.get("zone", ()) or not x.name]
    known = [entry for entry in whole or labelled if like.covers(entry)]
    if not labelled or (request.only_known_zones and "zone" in like.labels and not known):
        key = like.identifying[0]
        raise XthiefError(
            f"No column is named after a {key} of the panel ({listing(set(like.labels[key].values()))}), "
            f'and there is no column "{key}" with these: there are {_headings(entries)}.'
        )
    if whole and not request.only_known_zones:
        # In a frame with a column for each series, any other column is a new one.
        key = like.identifying[0]
        new = [x for x in entries if x not in labelled and not whole[0].name]
        return [*whole, *(replace(x, name="", keys={**x.keys, key: x.name}) for x in new)]
    return known if request.only_known_zones and "zone" in like.labels else labelled


def _experts(
    long: LongFrame, entries: list[Entry], observed: list[Entry], request: Request
) -> list[Entry]:
    """The series that are asked for, or else all others that may be forecasts."""
    if request.wants == "prices":
        return []
    names = set(_names(observed))
    if len(observed) == 1 and not request.like.identifying:
        # Without a dimension of zones, "BE price" is a name like any other.
        others = [as_written(entry) for entry in entries if entry is not observed[0]]
        others = [x for x in others if x.name != observed[0].written]
    else:
        others = [entry for entry in entries if entry.name not in names]
    left_out = [x for x in entries if x.name in names and x not in set(observed) and not x.is_quote]
    if request.observed and left_out:
        others = [x for x in others if not x.keys or any(x.keys == y.keys for y in observed)]
    if request.experts is not None:
        return _unique(
            x for text in request.experts for x in _called(long, others, text, "experts")
        )
    possible = set(_names(_series([*observed, *others])))
    others = [
        entry
        for entry in others
        if entry.name in possible and not _OTHER_AUCTION.search(entry.heading)
    ]
    if request.wants == "either":
        units = {unit.lower() for unit in (observed[0].unit,) if unit}
        others = [
            x for x in long.filled(others) if not (units and x.unit) or str(x.unit).lower() in units
        ]
        needed = _varying(observed)
        others = [entry for entry in others if set(needed) <= set(entry.keys)]
        if not set(request.required_experts) <= set(_names(others)):
            return []
    return others


def _as_one_quantity(observed: list[Entry], request: Request) -> list[Entry]:
    """Several columns that are asked for, such as "Spain" and "Portugal", become zones."""
    if not observed:
        return []
    like, in_full = request.like, () if request.short_zones else request.observed
    lacks_key = len(like.identifying) == 1 and like.identifying[0] not in observed[0].keys
    key = like.identifying[0] if lacks_key else "zone"
    if len(observed) == 1 and not like.identifying:
        return observed
    several = len(_names(observed)) > 1 or lacks_key
    zones = zones_in_headings({entry.heading for entry in observed})
    result = []
    for entry in observed:
        known = entry.keys.get(key) in like.labels.get(key, ())
        if entry.heading in in_full and entry.name != entry.written and not known:
            entry = replace(entry, keys={**entry.keys, key: entry.heading})
        elif several and not known:
            heading = entry.heading if key in entry.keys else entry.written
            is_code = request.short_zones and zone_codes(zones)
            named = heading in request.observed and not is_code
            entry = replace(
                entry, keys={**entry.keys, key: heading if named else zones.get(heading, heading)}
            )
        result.append(entry)
    return result


def _varying(entries: Iterable[Entry], *, traits: bool = False) -> list[str]:
    """The keys, or the traits, that have several labels."""
    labels: dict[str, set[str]] = {}
    for entry in entries:
        for key, text in (entry.traits if traits else entry.keys).items():
            labels.setdefault(key, set()).add(text)
    return [key for key, texts in labels.items() if len(texts) > 1]


def _with_keys(
    long: LongFrame, selection: Selection, entries: list[Entry], request: Request
) -> Selection:
    """Work out which keys tell the chosen series apart. Prices have a zone under that name."""
    like, observed, experts = request.like, *map(selection.entries, ("observed", "expert"))
    chosen = [*observed, *experts]
    present = dict.fromkeys(key for entry in chosen for key in entry.keys)
    identifying = [key for key in like.identifying if key in present]
    identifying += [key for key in _varying(chosen) if key not in like.labels or not identifying]
    for entry in chosen:
        if lacking := [key for key in identifying if key not in entry.keys]:
            raise XthiefError(
                f"{long.name} has a series for each {lacking[0]}, but {show(entry.heading)} is of "
                "none. Give it that label too, or name the other experts as experts=."
            )
    labels: dict[str, dict[str, None]] = {}
    for entry in chosen:
        for key, text in {**entry.keys, **entry.traits}.items():
            labels.setdefault(key, {})[text] = None
    if len(chosen) == 1 and not labels and ZONE_CODE.fullmatch(chosen[0].name):
        labels["zone"] = {chosen[0].name: None}
    zones = {entry.keys["zone"] for entry in entries if "zone" in entry.keys}
    keys = Keys(
        {key: spellings(key, texts) for key, texts in labels.items()},
        identifying,
        like.axes,
        zones - set(labels.get("zone", ())),
    )
    only = (identifying or list(labels))[:2]
    is_prices = not experts and request.wants != "panel" and not like.identifying
    if is_prices and len(only) == 1 and only != ["zone"] and is_zone(only[0]):
        zoned = {"zone" if key == only[0] else key: texts for key, texts in keys.labels.items()}
        keys = replace(keys, labels=zoned, identifying=["zone"] * len(identifying))
        frame = selection.periods
        assert frame is not None
        columns = pd.Index(keys.adopt(observed, from_headings=False), dtype=object)
        selection = selection._replace(periods=frame.set_axis(columns, axis=1))
    return selection._replace(keys=keys)


def _check_quotes(long: LongFrame, quoted: list[Entry]) -> None:
    """Daily columns base and peak are quotes only beside other tables, and even then may not be."""
    for part in dict.fromkeys(entry.sources[0].part for entry in quoted):
        if not part.unlabelled:
            continue
        products = listing(part.table.cells["product"].unique())
        found = f"{part.table.name} has one value a day for {products}"
        if len(long.parts) == 1:
            raise XthiefError(
                f"{found}, and none for the hours. Give hourly or finer values. Quotes of such "
                "products can be read along with these."
            )
        part.table.note("quotes", f"{found}. They are taken as quotes that were made a day ahead.")


def _distances(frame: pd.DataFrame) -> pd.DataFrame:
    """For each expert: its mean absolute error, and the size and spreads of the observations."""
    values, entries = frame.to_numpy(), list(frame.columns)
    observed = [at for at, entry in enumerate(entries) if entry.role == "observed"]
    experts = [at for at, entry in enumerate(entries) if entry.role == "expert"]
    keys = _varying(entries[at] for at in observed)
    place = {tuple(entries[at].keys.get(key) for key in keys): at for at in observed}
    partners = np.array(
        [place.get(tuple(entries[at].keys.get(key) for key in keys), -1) for at in experts]
    )
    errors = pd.DataFrame(
        np.where(partners >= 0, abs(values[:, experts] - values[:, partners]), np.nan)
    )
    names = [entries[at].name for at in experts]
    totals = errors.agg(["sum", "count"]).T.groupby(names, sort=False).sum()
    actual = pd.DataFrame(values[:, observed])
    return pd.DataFrame(
        {
            "error": totals["sum"] / totals["count"].where(totals["count"] > 0),
            "size": actual.abs().mean(axis=None),
            "spread": (actual - actual.mean(axis=None)).abs().mean(axis=None),
            "own_spread": (actual - actual.mean()).abs().mean(axis=None),
        }
    )


def _without_false_experts(
    long: LongFrame, frame: pd.DataFrame, request: Request, *, has_quotes: bool
) -> pd.DataFrame:
    """Drop the columns that are named like load or fuel, and do not follow the observations."""

    def quantities(entry: Entry) -> set[str]:
        return set(_OTHER_QUANTITY.findall(words(f"{entry.name} {entry.title}")))

    observed = next((entry for entry in frame.columns if entry.role == "observed"), None)
    experts = {entry.name: entry for entry in frame.columns if entry.role == "expert"}
    if not experts:
        return frame
    own = quantities(observed) if observed else set()
    named = pd.Series({name: bool(quantities(entry) - own) for name, entry in experts.items()})
    false, findings = named & ~named.all(), []
    if observed is not None and (distance := _distances(frame))["size"].notna().all():
        # Over years, fuel prices follow power prices a little, but not as closely as a forecast.
        false = named & ~(distance["error"] <= distance["spread"] / 2)
        far = ~false & (distance["error"] > 10 * distance["size"]) & (distance["size"] > 0)
        if far.any():
            detail = (
                f"The values of {listing(far.index[far])} are far from those of {show(observed.name)}. "
                "If they are no forecasts of it, name those that are as experts=."
            )
            findings.append(Finding("far expert", detail))
        astray = distance["error"] > np.maximum(2 * distance["own_spread"], distance["size"] / 2)
        if request.wants == "either" and (false | astray).all() and not has_quotes:
            return frame.loc[:, [entry.role == "observed" for entry in frame.columns]]
    if false.any():
        detail = (
            f"Left out as load, fuel or the like: {listing(false.index[false])}. To choose "
            "yourself, name the experts as experts=."
        )
        findings.append(Finding("other quantity", detail))
    kept = [
        name
        for name in false.index[~false]
        if experts[name].sources[0].part.names is None
        and name in experts[name].sources[0].part.table.titles
    ]
    # The forecasts for tomorrow alone are expected to come without observations.
    if observed is None and request.wants == "panel" and _day_count(frame) > 2:
        if len(kept) > 1 and not all(re.search(_FORECAST, name, re.IGNORECASE) for name in kept):
            detail = (
                f"No column is known to hold observations, so all are experts: {listing(kept)}. If "
                "one does, name it as observed=. If none does, name the experts as experts=."
            )
            findings.append(Finding("no observations", detail))
    long.findings += findings
    return frame.loc[:, [x.role == "observed" or not false[x.name] for x in frame.columns]]


def _day_count(frame: pd.DataFrame) -> int:
    times = frame.index.get_level_values(0).unique()
    return (times.normalize() if isinstance(times, pd.DatetimeIndex) else times).nunique()


def select_regressors(
    long: LongFrame, asked: Sequence[str] | None, keys: Keys, prices: pd.DataFrame | None
) -> pd.DataFrame | None:
    """The regressors that some names stand for, or all, under the keys of the series to forecast.

    `prices` are those series, if they have been read. None is returned if nothing is left.
    """
    if not (entries := long.filled(long.entries)):
        raise long.no_numbers()
    entries = keys.adopt(entries, from_headings=bool(asked or keys.identifying))
    if asked:
        groups = [_called(long, entries, text, "exogenous") for text in asked]
        chosen = _unique(entry for group in groups for entry in _for_prices(group, keys))
        forecast = {entry.sources[0] for entry in (() if prices is None else prices.columns)}
        if both := [entry.heading for entry in chosen if entry.sources[0] in forecast]:
            raise XthiefError(f"{listing(both)} cannot be both forecast and a regressor.")
    else:
        entries = _with_other_zones(entries) if "zone" in keys.identifying else entries
        long.findings += _misspelt_zones(long.name, entries, keys)
        chosen = _for_prices(entries, keys)
    chosen = _without_measured(long, chosen, asked=bool(asked))
    if not keys.identifying:
        chosen = [as_written(entry) for entry in chosen]
    frame = long.read([replace(entry, role="regressor") for entry in chosen])
    if prices is not None:
        copies = _copies(frame, prices)
    else:
        copies = [x for x in frame.columns if not asked and words(x.name) in ("price", "observed")]
        copies = copies if len(copies) < frame.shape[1] else []
    if copies:
        detail = (
            f"{listing(entry.heading for entry in copies)} in {long.name} is what is forecast, so "
            "it is left out. To choose the columns yourself, write FILE:COLUMN."
        )
        long.findings.append(Finding("copy of the prices", detail, long.name))
    return frame.drop(columns=copies) if len(copies) < frame.shape[1] else None


def _for_prices(entries: list[Entry], keys: Keys) -> list[Entry]:
    """The series without those of other zones. If none is of the prices' own, each serves all."""
    if any(keys.covers(entry) and entry.keys.keys() & keys.labels.keys() for entry in entries):
        return [entry for entry in entries if keys.covers(entry)]
    foreign = [as_written(entry) for entry in entries]
    return [
        replace(x, name=" ".join([x.name, *x.keys.values()]), written=x.heading, keys={})
        if not keys.covers(x)
        else x
        for x in foreign
    ]


def _with_other_zones(entries: list[Entry]) -> list[Entry]:
    """ "FR wind" is of another zone if there is an "NL wind", but "EU gas" alone is of none."""
    zoned = {entry.name for entry in entries if "zone" in entry.keys}
    codes = {code: code for name in _names(entries) for code in ZONE_CODE.findall(name)}
    pairs = zip(entries, with_zones(entries, codes), strict=True)
    return [split if split.name in zoned else entry for entry, split in pairs]


def _misspelt_zones(name: str, entries: list[Entry], keys: Keys) -> list[Finding]:
    findings = []
    for key, texts in keys.labels.items():
        found = {entry.keys[key] for entry in entries if key in entry.keys}
        lacking, unknown = set(texts.values()) - found, found - {*texts, *keys.other_zones}
        if lacking and unknown:
            detail = (
                f"{name} has nothing for {listing(sorted(lacking))}, but has "
                f"{listing(sorted(unknown))}. If these are the same, name them alike."
            )
            findings.append(Finding("other labels", detail, name))
    return findings


def _without_measured(long: LongFrame, entries: list[Entry], *, asked: bool) -> list[Entry]:
    """Values that are measured after delivery make a backtest look better than it can be."""
    titles = {entry.written: entry.title for entry in entries}
    measured = [name for name, title in titles.items() if _MEASURED.match(words(f"{name} {title}"))]
    if not measured:
        return entries
    fault = f"{listing(measured)} in {long.name} seems to be measured after delivery"
    way_out = "Give its day-ahead forecast instead, or rename the column if it is one."
    if asked:
        detail = f"{fault}. It is used, but a backtest with it looks ahead, and tomorrow will lack it. {way_out}"
        long.findings.append(Finding("measured regressor", detail, long.name))
        return entries
    if len(measured) == len(titles):
        raise XthiefError(
            f"{fault}, so a backtest with it would look ahead, and tomorrow would lack it. "
            f"{way_out} To use it all the same, ask for it as FILE:COLUMN."
        )
    detail = f"{fault}, so it is left out. To choose the columns yourself, write FILE:COLUMN."
    long.findings.append(Finding("measured regressor", detail, long.name))
    return [entry for entry in entries if entry.written not in measured]


def _copies(frame: pd.DataFrame, prices: pd.DataFrame) -> list[Entry]:
    """The series that have the very values of some prices, as the prices' own file would."""
    indexes = frame.index, prices.index
    if any(index.nlevels > 1 for index in indexes) or len({x.tz is None for x in indexes}) > 1:
        return []
    shared = frame.index.intersection(prices.dropna(how="all").index)[-200:]
    theirs, own = (np.nan_to_num(x.reindex(shared).to_numpy().T) for x in (frame, prices))
    known = {row.tobytes() for row in own if len(np.unique(row)) > 10}
    return [
        entry for entry, row in zip(frame.columns, theirs, strict=True) if row.tobytes() in known
    ]
