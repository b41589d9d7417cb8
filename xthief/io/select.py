"""Give the series of a long frame their roles: observed, expert or regressor.

A name that the user gives always counts. Otherwise headings decide, and values only settle whether
a column is a forecast at all. A choice of series is a part of `LongFrame.series`, here `rows`.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from xthief.arrays import Bools
from xthief.exceptions import XthiefError, listing
from xthief.findings import Finding
from xthief.io.columns import ACTUAL, OBSERVED, SALES
from xthief.io.keys import (
    ZONE_CODE,
    Keys,
    labels_for,
    relabel,
    split_zones,
    take_zones,
    zone_codes,
    zones_in_headings,
)
from xthief.io.long import LongFrame
from xthief.io.parsing.cells import row_ids, words
from xthief.io.parsing.tables import pick
from xthief.io.time_columns import IDS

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
class Wanted:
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
    rows: pd.DataFrame


def select_series(long: LongFrame, asked: Sequence[str] | None) -> pd.DataFrame:
    """The series that some names stand for, or all that hold numbers, without any role."""
    rows = _filled(long)
    if asked is None:
        _main_auction(long, rows)
        return long.read(rows.index[~rows["flag"] | rows["flag"].all()])
    if not asked:
        raise XthiefError(f"column is an empty list. Choose from {_listed(rows)}.")
    return long.read(_called(long, rows, asked, "column").index)


def select(long: LongFrame, wanted: Wanted) -> Selection:
    """The observations and the experts that are wanted."""
    wanted.like.adopt(long)
    zones = _zones_in_names(long, wanted.observed)
    if not split_zones(wanted.experts or (), zones):  # "price DE" may be asked for as an expert.
        take_zones(long, zones)
    experts = _lone_expert(long, wanted) if wanted.wants == "one expert" else long.series[:0]
    is_lone = not experts.empty
    if is_lone:
        observed = experts[:0]
    else:
        observed = _observed(long, wanted)
        _as_zones(long, observed, wanted)
        experts = _experts(long, observed, wanted)
    if observed.empty and experts.empty:
        raise XthiefError(
            f"None of the columns {_listed(long.series)} is known to hold observations. "
            f"Name one as {wanted.option}=."
        )
    long.series.loc[observed.index, "role"] = "observed"
    long.series.loc[experts.index, "role"] = "expert"

    periods = observed.index.append(experts.index[~experts["quote"]])
    quoted = experts[experts["quote"]]
    frame = long.read(periods) if len(periods) else None
    if len(periods) > len(observed) and wanted.experts is None and not is_lone:
        frame = _without_false_experts(long, frame, wanted, has_quotes=not quoted.empty)
    if wanted.wants != "one expert":
        _check_quotes(long, quoted)
    quotes = None if quoted.empty else long.read(quoted.index)
    read = [x.columns.get_level_values("series") for x in (frame, quotes) if x is not None]
    rows = long.series.loc[pd.unique(np.concatenate(read))]
    return Selection(frame, quotes, _keys(long, rows, wanted.like), rows)


def _filled(long: LongFrame) -> pd.DataFrame:
    if not long.series["filled"].any():
        raise long.no_numbers()
    return long.series[long.series["filled"]]


def _listed(rows: pd.DataFrame) -> str:
    return listing(rows["written"].unique(), 30)


def _lone_expert(long: LongFrame, wanted: Wanted) -> pd.DataFrame:
    """The series of a source that has only one quantity, whatever it is called, or else none."""
    rows = _forecastable(_filled(long))
    if (rows["name"] == "").any():  # A frame has a column for each series of the panel.
        _as_zones(long, rows, wanted)
        long.series.loc[rows.index, "name"] = ""
        return rows
    return rows if rows["name"].nunique() == 1 else rows[:0]


def _forecastable(rows: pd.DataFrame) -> pd.DataFrame:
    """The series without flags, bookkeeping, bounds and quantiles, unless those are all."""
    points, medians = [], {}
    for row in rows.drop_duplicates("name").itertuples():
        name = words(row.name)
        if quantile := _QUANTILE.fullmatch(row.name):
            if float(quantile["named"] or quantile["percent"] or quantile["bare"]) in (0.5, 50):
                medians[row.name] = quantile["stem"] or ""
            continue
        is_bookkeeping = row.whole and (_BOOKKEEPING.fullmatch(name) or re.fullmatch(IDS, name))
        # Beside a column of names, only the observations can be another series.
        is_extra = row.beside and not _like_observations([row.name])
        if not (row.flag or is_bookkeeping or is_extra or _BOUND.fullmatch(name)):
            points.append(row.name)
    # A median is its model's forecast, unless the model gives another.
    models = set(points) - set(_like_observations(points))
    points += [
        name for name, stem in medians.items() if not any(x.startswith(stem) for x in models)
    ]
    return rows[rows["name"].isin(points)] if points else rows


def _like_observations(names: Collection[str]) -> list[str]:
    """The names that are most like those of observations."""
    for kind in _OBSERVED_KINDS:
        if fitting := [name for name in names if re.fullmatch(kind, words(name))]:
            return fitting
    return []


def _zones_in_names(long: LongFrame, asked: Sequence[str]) -> list[str]:
    """The zones in names such as "NL price": in those asked for, or else in those of prices."""
    rows = long.series[labels_for(long, "zone").isna()]
    titles = dict(zip(rows["name"], rows["title"], strict=True))

    def with_word(word: str) -> list[str]:
        found = re.compile(rf"(?<![^\W_]){word}(?![^\W_])", re.IGNORECASE).search
        return [name for name, title in titles.items() if found(f"{name} {title}")]

    groups = [with_word(re.escape(text)) for text in asked if text not in titles]
    # The patterns of observations know only the commoner codes of zones.
    prices, wider = _like_observations(titles), with_word("prices?")
    groups += [wider, prices] if set(prices) <= set(wider) else [prices]
    groups.append([text for text in asked if text in titles])
    return next(filter(None, map(zone_codes, groups)), [])


def _called(long: LongFrame, rows: pd.DataFrame, texts: Iterable[str], option: str) -> pd.DataFrame:
    """The series that a user's texts stand for. Each is a heading, a name, a label, or a part."""
    chosen: list[int] = []
    called = np.column_stack([rows[column] for column in ("heading", "written", "name")])
    for text in texts:
        found = rows[(called == text).any(axis=1)]
        if found.empty:
            found = _labelled(long, rows, text)
        if found.empty:
            # The title of "NL price" would make "NL" stand for the prices of all zones.
            titles = rows["title"].where(rows["name"] == rows["written"], "")
            names = rows["name"]
            if not any(text.casefold() in full.casefold() for full in names + " " + titles):
                names, titles = rows["heading"], rows["title"]
            found = rows[names == pick(option, text, dict(zip(names, titles, strict=True)))]
        chosen += list((found if "sequence" in text.lower() else _main_auction(long, found)).index)
    return rows.loc[list(dict.fromkeys(chosen))]


def _labelled(long: LongFrame, rows: pd.DataFrame, text: str) -> pd.DataFrame:
    """The series with a label, or with the only zone of a country. Of several names, the prices."""
    keys = long.keys.loc[rows.index]
    labels = {label for label in keys.to_numpy().flat if isinstance(label, str)}
    fitting = [text] if text in labels else [x for x in labels if x.casefold() == text.casefold()]
    fitting = fitting or [x for x in labels if x[:2] == text and ZONE_CODE.fullmatch(x)]
    found = rows[keys.isin(fitting if len(fitting) == 1 else []).any(axis=1)]
    if found["name"].nunique() > 1:
        found = found[found["name"].isin(_like_observations(found["name"].unique()))]
    return found if found["name"].nunique() == 1 else found[:0]


def _main_auction(long: LongFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The series without ENTSO-E's other auctions, which count only if they are asked for."""
    texts = rows["heading"].to_numpy() + " " + rows["title"].to_numpy()
    others = list(map(_OTHER_AUCTION.search, texts))
    if others and all(others):
        sequence = next(filter(None, others))[0].lower()
        raise XthiefError(
            f"{long.name} has only {sequence}, which is not the main day-ahead auction. Download "
            f'it again once that has cleared, or ask for this one with column="{sequence}".'
        )
    return rows.loc[[other is None for other in others]] if any(others) else rows


def _observed(long: LongFrame, wanted: Wanted) -> pd.DataFrame:
    """The series that are asked for, or those named like observations, or else the only one."""
    needed, like = wanted.wants in ("prices", "either"), wanted.like
    rows = _filled(long) if needed else long.series
    rows = rows[~rows["quote"]]
    if wanted.observed:
        return _called(long, rows, wanted.observed, wanted.option)
    taken = rows.index.isin(_called(long, rows, wanted.regressors, "exogenous").index)
    taken |= rows["name"].isin(wanted.experts or ())
    rows = _main_auction(long, _forecastable(rows if needed and taken.all() else rows[~taken]))

    if needed and like.identifying:
        labelled = like.shared(long).notna().any(axis=1)[rows.index]
        key, headings = like.identifying[0], like.labels[like.identifying[0]]
        is_whole = labelled & ((rows["name"] == "") | rows["written"].isin(list(headings)))
        if is_whole.any() and not wanted.only_known_zones:
            return rows  # A frame has a column for each series, and any other is a new one.
        if wanted.only_known_zones and key == "zone":
            labelled &= like.cover(long)[rows.index]
        if not labelled.any():
            raise XthiefError(
                f"No column of prices is named after a {key} of the panel "
                f'({listing(dict.fromkeys(headings.values()))}), and no column "{key}" has one: '
                f"there are {listing(rows['heading'], 30)}."
            )
        if is_whole.any():
            return rows[is_whole]
        rows = rows[labelled]

    names = list(rows["name"].unique())
    fitting = _like_observations(names)
    if not needed and len(fitting) > 1 and re.fullmatch(_OBSERVED_KINDS[-1], words(fitting[0])):
        return rows[:0]  # Columns such as "price A" and "price B" may all be forecasts.
    if needed and not (fitting and re.fullmatch(f"{OBSERVED}|target", words(fitting[0]))):
        # Beside sales, a price may be what drives them, so that is not guessed.
        fitting += [x for x in names if x not in fitting and re.search(rf"\b({SALES})\b", words(x))]
        fitting = fitting or names
    if len(fitting) > 1:
        raise XthiefError(
            f"{long.name} has several series: {listing(fitting, 30)}. Name the one that holds the "
            f"observations as {wanted.option}=."
        )
    return rows[rows["name"].isin(fitting)]


def _as_zones(long: LongFrame, rows: pd.DataFrame, wanted: Wanted) -> None:
    """Make zones of several columns that are asked for, such as "Spain" and "Portugal"."""
    like = wanted.like
    if rows.empty or (len(rows) == 1 and not like.identifying):
        return
    key = like.identifying[0] if len(like.identifying) == 1 else "zone"
    labels = labels_for(long, key)[rows.index]
    texts = rows["written"].where(labels.isna(), rows["heading"])
    in_full = texts.isin(wanted.observed)
    needs_label = labels.isna() & (key in like.identifying) | (rows["name"].nunique() > 1)
    if not wanted.short_zones:
        needs_label |= in_full & (rows["name"] != rows["written"])
    needs_label &= ~labels.isin(list(like.labels.get(key, ())))
    if needs_label.any():
        zones = texts if like.identifying else texts.map(zones_in_headings(texts.unique()))
        long.keys[key] = labels_for(long, key)
        long.keys.loc[rows.index[needs_label], key] = texts.where(in_full, zones)


def _experts(long: LongFrame, observed: pd.DataFrame, wanted: Wanted) -> pd.DataFrame:
    """The series that are asked for, or else all others that may be forecasts."""
    if wanted.wants == "prices":
        return observed[:0]
    if len(observed) == 1 and not wanted.like.identifying and "zone" in long.keys:
        # Without a dimension of zones, "BE price" is a name like any other.
        long.keys.loc[long.series["name"] != long.series["written"], "zone"] = None
        long.series["name"] = long.series["written"]
    observed = long.series.loc[observed.index]
    rows = long.series[~long.series["name"].isin(observed["name"])]
    if wanted.observed:
        labels = long.keys.loc[observed.index].dropna(axis=1)
        rows = rows[Keys.of(labels, ()).cover(long)[rows.index]]
    if wanted.experts is not None:
        return _called(long, rows, wanted.experts, "experts")
    rows = _forecastable(pd.concat([observed, rows])).drop(observed.index, errors="ignore")
    if wanted.wants == "either" and not observed.empty:
        unit = observed["unit"].iloc[0].lower()
        has_keys = long.keys[_varying(long, observed)].notna().all(axis=1)[rows.index]
        has_unit = rows["unit"].str.lower().isin(["", unit]) | (not unit)
        rows = rows[rows["filled"] & has_keys & has_unit]
        return rows if set(wanted.required_experts) <= set(rows["name"]) else rows[:0]
    return rows


def _varying(long: LongFrame, rows: pd.DataFrame) -> list[str]:
    """The keys that tell some series apart."""
    keys = long.keys.loc[rows.index]
    return [key for key in keys if key not in long.traits and keys[key].nunique() > 1]


def _keys(long: LongFrame, rows: pd.DataFrame, like: Keys) -> Keys:
    """The keys of the chosen series. Those of a panel tell them apart even with one label."""
    keys = long.keys.loc[rows.index].dropna(axis=1, how="all")
    known = [key for key in like.identifying if key in keys]
    identifying = list(dict.fromkeys([*known, *_varying(long, rows)]))
    for key in identifying:
        if keys[key].hasnans:
            raise XthiefError(
                f"{long.name} has a series for each {key}, but {_listed(rows[keys[key].isna()])} "
                "is of none. Give it that label too, leave it out with experts=, or pick one "
                "series as observed=."
            )
    labels = {key: keys[key].dropna().unique() for key in keys}
    if len(rows) == 1 and not labels and ZONE_CODE.fullmatch(rows["name"].iloc[0]):
        labels["zone"] = rows["name"]
    return Keys.of(labels, identifying)


def _check_quotes(long: LongFrame, quoted: pd.DataFrame) -> None:
    """Daily columns base and peak are quotes only beside other tables, and even then may not be."""
    parts = [long.parts[at] for at in quoted["part"].unique()]
    for table in (part.table for part in parts if part.unlabelled):
        found = f"{table.name} has one value a day for {listing(table.cells['product'].unique())}"
        if len(long.parts) == 1:
            raise XthiefError(
                f"{found}, and none for the hours. Give hourly or finer values. Quotes of such "
                "products can be read along with these."
            )
        table.note("quotes", f"{found}. They are taken as quotes that were made a day ahead.")


def _mean_errors(long: LongFrame, frame: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """Each expert's mean absolute error. `rows` has the series of each column."""
    is_expert, values = (rows["role"] == "expert").to_numpy(), frame.to_numpy()
    keys = long.keys.loc[rows.index, _varying(long, rows[~is_expert])]
    labels = row_ids(np.zeros(len(rows)), *(keys[key] for key in keys))
    partners = pd.Index(labels[~is_expert]).get_indexer(labels[is_expert])
    errors = abs(values[:, is_expert] - values[:, ~is_expert][:, partners])
    errors[:, partners < 0] = np.nan
    totals = pd.DataFrame({"sum": np.nansum(errors, axis=0), "count": (errors >= 0).sum(axis=0)})
    totals = totals.groupby(rows["name"][is_expert].to_numpy(), sort=False).sum()
    return totals["sum"] / totals["count"]


def _without_false_experts(
    long: LongFrame, frame: pd.DataFrame, wanted: Wanted, *, has_quotes: bool
) -> pd.DataFrame:
    """Drop the columns that are named like load or fuel, and do not follow the observations."""
    rows = long.series.loc[frame.columns.get_level_values("series")]
    is_observed = (rows["role"] == "observed").to_numpy()
    firsts = rows.drop_duplicates("name").set_index("name")
    headings = firsts.index.to_series() + " " + firsts["title"]
    quantities = headings.map(lambda heading: set(_OTHER_QUANTITY.findall(words(heading))))
    own = set().union(*quantities[firsts["role"] == "observed"])
    named = quantities[firsts["role"] == "expert"].map(lambda found: bool(found - own))
    false, findings = named & ~named.all(), []

    if (actual := frame.loc[:, is_observed]).notna().any(axis=None):
        error, size = _mean_errors(long, frame, rows), actual.abs().mean(axis=None)
        # Over years, fuel prices follow power prices a little, but not as closely as a forecast.
        false = named & ~(error <= (actual - actual.mean(axis=None)).abs().mean(axis=None) / 2)
        astray = error > max(2 * (actual - actual.mean()).abs().mean(axis=None), size / 2)
        if wanted.wants == "either" and (false | astray).all() and not has_quotes:
            return actual
        if size and (far := ~false & (error > 10 * size)).any():
            detail = (
                f"The values of {listing(far.index[far])} are far from those of "
                f"{_listed(rows[is_observed])}. If they are no forecasts of it, name those that "
                "are as experts=."
            )
            findings.append(Finding("far expert", detail))
    if false.any():
        detail = (
            f"Left out as load, fuel or the like: {listing(false.index[false])}. To choose "
            "yourself, name the experts as experts=."
        )
        findings.append(Finding("other quantity", detail))
    if wanted.wants == "panel" and not is_observed.any():
        columns = firsts.index[~false & (firsts["column"] == firsts.index)]
        findings += _no_observations(columns, frame.index.get_level_values(0).unique())
    long.findings += findings
    return frame.loc[:, ~rows["name"].isin(false.index[false]).to_numpy()]


def _no_observations(experts: Collection[str], times: pd.Index) -> list[Finding]:
    """One of several experts may be the observations, unless all are named as forecasts."""
    days = times.normalize() if isinstance(times, pd.DatetimeIndex) else times
    are_forecasts = all(re.search(_FORECAST, name, re.IGNORECASE) for name in experts)
    # The forecasts for tomorrow alone are expected to come without observations.
    if len(experts) < 2 or are_forecasts or days.nunique() <= 2:
        return []
    detail = (
        f"No column is known to hold observations, so all are experts: {listing(experts)}. If one "
        "does, name it as observed=. If none does, name the experts as experts=."
    )
    return [Finding("no observations", detail)]


def select_regressors(
    long: LongFrame, asked: Sequence[str], keys: Keys, prices: pd.DataFrame | None
) -> pd.DataFrame:
    """The regressors that some names stand for, or all, under the keys of the series to forecast.

    `prices` are those series, if they have been read. Labels that they lack go into the names.
    """
    keys.adopt(long, from_headings=bool(asked or keys.identifying))
    if "zone" in keys.identifying:
        # "FR wind" is of another zone if there is an "NL wind", but "EU gas" alone is of none.
        names = long.series["name"].unique()
        zoned = set(long.series["name"][labels_for(long, "zone").notna()])
        split = split_zones(names, {code for name in names for code in ZONE_CODE.findall(name)})
        relabel(long, "zone", {name: parts for name, parts in split.items() if parts[0] in zoned})
    rows, covered = _filled(long), keys.cover(long)
    is_own = covered & keys.shared(long).notna().any(axis=1)
    groups = [_called(long, rows, [text], "exogenous") for text in asked] or [rows]
    # The series of other zones are left out, unless none is of the prices' own.
    rows = pd.concat([x[covered[x.index]] if is_own[x.index].any() else x for x in groups])
    rows = rows[~rows.index.duplicated()]
    if (both := rows["role"] == "observed").any():
        raise XthiefError(
            f"{listing(rows['heading'][both])} cannot be both forecast and a regressor."
        )
    if not asked:
        long.findings += _misspelt_labels(long, keys)
    rows = _without_measured(long, rows, asked=bool(asked))
    long.series.loc[rows.index, "name"] = _regressor_names(long, rows, keys)
    long.series.loc[rows.index, "role"] = "regressor"
    long.keys.loc[~covered] = None

    frame = long.read(rows.index)
    rows = long.series.loc[frame.columns.get_level_values("series")]
    if (long.series["role"] == "observed").any():
        return frame  # These columns were asked for beside the prices.
    if prices is not None:
        copies = _copies(frame, prices)
    else:
        copies = rows["name"].map(words).isin([] if asked else ["price", "observed"]).to_numpy()
        copies = copies & ~copies.all()
    if copies.any():
        detail = (
            f"{listing(rows['heading'][copies])} in {long.name} is what is forecast, so it is left "
            "out. To choose the columns yourself, write FILE:COLUMN."
        )
        long.findings.append(Finding("copy of the prices", detail, long.name))
    return frame.loc[:, ~copies]


def _regressor_names(long: LongFrame, rows: pd.DataFrame, keys: Keys) -> pd.Series:
    """Each regressor's name, with those of its labels that the series to forecast lack."""
    covered, own = keys.cover(long)[rows.index], long.keys.loc[rows.index]
    names = rows["name"].where(covered & bool(keys.identifying), rows["written"])
    # ENTSO-E's XML calls load and wind alike "quantity", and says what it is in the title.
    names = names.where(names != "quantity", rows["title"])
    foreign = own.drop(columns=list(keys.labels), errors="ignore")
    labels = pd.Series(long.telling(names, foreign), rows.index, names.dtype)
    for _, label in keys.shared(long).loc[rows.index].items():
        labels = labels.where(
            covered | (rows["name"] != rows["written"]), label.fillna("") + " " + labels
        )
    # A zone's label alone would not tell its load from its wind.
    is_alone = (rows["heading"] == labels) & labels_for(long, "zone").isna()[rows.index]
    return (names + " " + labels).str.strip().where(~is_alone, labels)


def _misspelt_labels(long: LongFrame, keys: Keys) -> Iterator[Finding]:
    for key, labels in keys.shared(long).items():
        wanted, found = set(keys.labels[key].values()), set(labels.dropna())
        if wanted - found and found - wanted:
            detail = (
                f"{long.name} has nothing for {listing(sorted(wanted - found))}, but has "
                f"{listing(sorted(found - wanted))}. If these are the same, name them alike."
            )
            yield Finding("other labels", detail, long.name)


def _without_measured(long: LongFrame, rows: pd.DataFrame, *, asked: bool) -> pd.DataFrame:
    """Values that are measured after delivery make a backtest look better than it can be."""
    titles = dict(zip(rows["written"], rows["title"], strict=True))
    measured = [name for name, title in titles.items() if _MEASURED.match(words(f"{name} {title}"))]
    if not measured:
        return rows
    fault = f"{listing(measured)} in {long.name} seems to be measured after delivery"
    risk = (
        "a backtest with it looks ahead, and tomorrow will lack it. Give its day-ahead forecast "
        "instead, or rename the column if it is one."
    )
    if asked:
        long.findings.append(Finding("measured", f"{fault}. It is used, but {risk}", long.name))
        return rows
    if len(measured) == len(titles):
        raise XthiefError(f"{fault}, so {risk} To use it all the same, ask for it as FILE:COLUMN.")
    detail = f"{fault}, so it is left out. To choose the columns yourself, write FILE:COLUMN."
    long.findings.append(Finding("measured", detail, long.name))
    return rows[~rows["written"].isin(measured)]


def _copies(frame: pd.DataFrame, prices: pd.DataFrame) -> Bools:
    """Which columns have the very values of some prices, as the prices' own file would."""
    indexes = frame.index, prices.index
    if any(index.nlevels > 1 for index in indexes) or len({x.tz is None for x in indexes}) > 1:
        return np.zeros(frame.shape[1], dtype=bool)
    shared = frame.index.intersection(prices.index[prices.notna().to_numpy().any(axis=1)])[-200:]
    theirs, own = (np.nan_to_num(x.reindex(shared).to_numpy().T) for x in (frame, prices))
    known = {row.tobytes() for row in own if len(np.unique(row)) > 10}
    return np.array([row.tobytes() in known for row in theirs])
