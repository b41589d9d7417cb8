"""Read dates, times and numbers of periods as people spell them, without guessing their order."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import show
from xthief.io.parsing.cells import Cell, cell_error, convert, distinct, label, number
from xthief.io.timezones import WallTimes
from xthief.panel.clock import DAY, HOUR, seconds

# Each zone's abbreviations, for winter and for summer.
_ABBREVIATIONS = [
    ("CET", "CET", "CEST"),
    ("CET", "MEZ", "MESZ"),
    ("EET", "EET", "EEST"),
    ("WET", "WET", "WEST"),
    ("Europe/London", "GMT", "BST"),
    ("America/New_York", "EST", "EDT"),
    ("America/Chicago", "CST", "CDT"),
    ("America/Denver", "MST", "MDT"),
    ("America/Los_Angeles", "PST", "PDT"),
]
ZONE_OF = {name: zone for zone, *names in _ABBREVIATIONS for name in names}
# "CET/CEST" names the zone, but does not say whether a time is in summer or in winter.
_ALL_YEAR = {f"{winter}/{summer}": zone for zone, winter, summer in _ABBREVIATIONS}
_SUMMER = {summer for *_, summer in _ABBREVIATIONS}

# How each month begins in English, German, Spanish, French, Italian and Dutch.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|abr|avr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ago|aoû|aou", "sep|set", "oct|okt|ott", "nov"),
    "dec|dez|dic|déc",
)
_WORD = rf"(?:{'|'.join(_MONTHS)})[^\W\d_]*\.?"
# Without a day beside it, a word must be a month in full: "Market 2016" is no date.
_MONTH = rf"(?:{'|'.join(_MONTHS)})(?:r?uary?|ch|il|ust|t?ember|ober|[eityz])?\.?"
_YEAR = r"(?:19|20)\d\d"
# A week, month or quarter: 2016-W01, 2016-01, 2016M01, 01/2016, Jan 2016, Jan-16, 2016 Q1, Q1 2016.
_SPAN = rf"""
    {_YEAR} (?: [-/\ ]? (?: W\d\d? | M\d\d? | Q[1-4] | {_MONTH} ) | [-/] (?:0[1-9]|1[0-2]) )
  | (?: Q[1-4] | {_MONTH} ) [-/,\ ]* {_YEAR}
  | (?:0?[1-9]|1[0-2]) / {_YEAR}
  | {_MONTH} - \d\d
"""
_DATE = rf"""
    \d{{4}} (?:[-./\ ]|年) \ ? \d\d? (?:[-./\ ]|月) \ ? \d\d? [.日]?
  | \d\d? [-./] \ ? \d\d? [-./] \ ? (?:\d{{4}}|\d\d)
  | \d\d? (?:st|nd|rd|th|\.)? [-/\ ]? (?:de\ )? {_WORD} [-/,\ ]* (?:de\ )? (?:\d{{4}}|\d\d)
  | {_WORD} [-/\ ] \ ? \d\d? (?:st|nd|rd|th)? [-/,\ ]+ \d{{4}}
  | \d{{4}} [-/\ ] {_WORD} [-/\ ] \d\d?
  | (?:19|20) \d\d (?:0[1-9]|1[0-2]) [0-3]\d (?=[T_:\ ]\d)
  | (?:{_SPAN}) $
"""
_STAMP = re.compile(
    rf"""
    '? (?: [^\W\d]{{2,10}} \.? ,? \  )??  # The weekday.
    ({_DATE})
    (?: (?: T | _ | (?<=\d{{8}}) : | ,? \ + (?: at\  | -\ (?=\d\d?:) )? ) (.*) )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_CLOCK = re.compile(
    rf"""
    (?: (?P<hour>\d\d?) (?: [ab] (?=:) )?  # 2A:00 and 2B:00 are the repeated hour.
        (?: [:.h]? (?P<minute>[0-5]\d) (?: [:.]? (?P<second>[0-5]\d (?:[.,]\d+)?) )? )?
        \s* (?: (?P<half>[ap]) \.? \s? m \.? | Uhr | h )? )?
    (?: \s* (?: DST | \* ) )?  # So is 02:00 DST. The order of the rows tells the two apart.
    \s* (?: \(? (?P<name>{"|".join(ZONE_OF)}|UTC|Z) \)? )?
    \s* (?: (?P<sign>[+-]) (?P<hours>[0-2]?\d) (?: :? (?P<minutes>[0-5]\d) )? )?
    (?: \s? \[ [\w/]+ \] )?
    (?P<end> \s* (?: [-\u2013] \s | \u2013 | to \s | bis \s ) .* )?  # The end of an interval.
    """,
    re.VERBOSE | re.IGNORECASE,
)
_ZONE_AT_END = re.compile(
    r"""
    (?<=[\dm]) \s* [(\[]?
    ( (?: [A-Z][a-z]+ / )+ [A-Z]\w+ | [A-Z]{3,4} (?: / [A-Z]{3,4} )? | Z
      | (?: UTC | GMT ) [+-] [\d:]+ )
    [)\]]? $
    """,
    re.VERBOSE,
)
_NOT_A_TIME = 'is not a time. Write it like "2025-03-30 14:00"'
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Periods are numbered within their day as 1 to 24, as 3A and 3B, as H1Q1, or as 1 to 100.
PREFIX = r"(?:(?:hour(?:[ _]?ending)?|hr|he|h|stunde|h?ora|period|sp|p|q)[ _.]?)?"
NUMBER = r"(\d{1,3})(?: ?([abx*]|dst)(?![^\W\dq_]))?(?:[ _]?q([1-4]))?"
_PERIOD = re.compile(rf"{PREFIX}{NUMBER}(?:[.,]0+)?", re.IGNORECASE)
# For the number of periods in a day of 23, 24 or 25 hours: how many an hour has.
PER_HOUR = {hours * each: each for each in (1, 2, 4, 12) for hours in (23, 24, 25)}


@lru_cache(maxsize=2**12)
def is_date(cell: object) -> bool:
    """Whether a cell looks like a date, with or without a time."""
    return isinstance(cell, str) and _STAMP.fullmatch(cell) is not None


def is_clock(cell: object) -> bool:
    """Whether a cell looks like a time of day, or a span of two."""
    shape = r"\d\d?([ab]?:\d\d| ?[-\u2013] ?\d\d?$| ?[ap]m)"
    return isinstance(cell, str) and bool(re.match(shape, cell, re.I)) and not is_date(cell)


def _clock(text: str) -> tuple[float, float, str]:
    """The seconds since midnight (NaN if unreadable), the UTC offset and the zone's name.

    The name is an abbreviation such as "CEST", which gives the season too, or else "=" and a zone.
    """
    if (last := _ZONE_AT_END.search(text)) and (match := _CLOCK.fullmatch(text[: last.start()])):
        # The zone may stand only once, after the end of an interval, where the season may differ.
        zone, is_interval = last[1], match["end"] is not None
        if not (match["name"] or match["sign"]) and (is_interval or "/" in zone):
            elapsed, offset, _ = _clock(
                match.string[: match.start("end") if is_interval else None] + " Z"
            )
            if "/" in zone or zone in ZONE_OF:
                return elapsed, np.nan, "=" + _ALL_YEAR.get(zone, ZONE_OF.get(zone, zone))
            unknown, offset, _ = _clock(f"00:00 {zone}")
            return elapsed + unknown, offset, ""
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan, np.nan, ""
    part = match.groupdict("0")
    hour, name = int(part["hour"]), (match["name"] or "").upper()
    if match["half"] and hour > 12:
        hour = 99  # No clock shows 13 pm, so it is refused like any hour that is too large.
    elif match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    second = round(float(part["second"].replace(",", ".")))
    elapsed = HOUR * hour + 60 * int(part["minute"]) + second
    offset = 0.0 if name in ("UTC", "Z", "GMT") else np.nan
    if match["sign"]:
        offset = int(f"{match['sign']}1") * (HOUR * int(part["hours"]) + 60 * int(part["minutes"]))
    return elapsed if elapsed <= DAY else np.nan, offset, name if np.isnan(offset) else ""


def is_span(text: str) -> bool:
    """Whether a text names a whole week, month or quarter."""
    return re.fullmatch(_SPAN, text, re.VERBOSE | re.IGNORECASE) is not None


def _named_month(text: str) -> int | None:
    """The number of the month that a text has the name of."""
    if not (word := re.search(_WORD, text, re.IGNORECASE)):
        return None
    return next(n for n, start in enumerate(_MONTHS, 1) if re.match(start, word[0], re.IGNORECASE))


def _year(digits: str) -> int:
    if len(digits) != 2:
        return int(digits)
    return int(digits) + (2000 if int(digits) < 70 else 1900)


def _span_start(text: str) -> date:
    """The first day of a week, month or quarter. Weeks are those of ISO 8601."""
    *others, digits = sorted(re.findall(r"\d+", text), key=len)
    year = _year(digits)
    if month := _named_month(text):
        return date(year, month, 1)
    if "W" in text.upper():
        return date.fromisocalendar(year, int(others[0]), 1)
    if "Q" in text.upper():
        return date(year, 3 * int(others[0]) - 2, 1)
    return date(year, int(others[0]), 1)


@lru_cache(maxsize=2**14)
def _date(text: str, order: str) -> date | None:
    """A date under one order of its numbers. A long year or a month's name overrides that."""
    parts = re.findall(r"\d+", text)
    try:
        if len(parts) < 3 and is_span(text):
            return _span_start(text)
        if len(parts) == 2:
            parts, order = [parts[0], str(_named_month(text)), parts[1]], "dmy"
        elif len(parts) == 1:
            parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
        field = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
        year = _year(field["y"])
        return date(year, int(field["m"]), int(field["d"])) if 1800 < year < 2200 else None
    except ValueError:
        return None


def _dates(
    cells: pd.Series, codes: Ints, texts: list[str], order: str | None, usual: str | None
) -> pd.Index:
    """The dates in the one order that fits them all."""
    orders = [order] if order else list(_ORDERS)
    if all(text[:4].isdigit() for text in texts):
        order, orders = None, ["ymd"]
    read = {
        name: pd.DatetimeIndex([_date(text, name) for text in texts]).as_unit("ns")
        for name in orders
    }
    best = min(read, key=lambda name: read[name].isna().sum())
    if read[best].hasnans:
        bad = read[best].isna()[codes]
        fits = any(_date(texts[codes[bad.argmax()]], name) for name in _ORDERS)
        cause = f"is not a date with the {_ORDERS[best]}" if fits else "is not a date"
        way_out = " Correct it, or change date_order=." if order else " Correct it."
        raise cell_error(cells, bad, cause, way_out)
    rivals = {name: dates for name, dates in read.items() if not dates.hasnans}
    if "ymd" in rivals and np.ptp(rivals["ymd"]) >= np.ptp(rivals[best]) and best != "ymd":
        del rivals["ymd"]  # Nearly any short year can be a day: only a closer fit counts.
    if "dmy" in rivals and not any(re.match(r"\d\d?[-/]", text) for text in texts):
        rivals.pop("mdy", None)  # No one writes the month first with dots.
    for name, dates in rivals.items():
        if (dates.day == 1).all() and dates.nunique() > 12:
            usual = name  # These are months, and not the first days of each January.
    if usual in rivals:
        return rivals[usual][codes]
    for name, dates in rivals.items():
        if (differ := (dates != read[best])[codes]).any():
            at = codes[differ.argmax()]
            fault = f"could be {show(read[best][at])} or {show(dates[at])}"
            way_out = (
                f' Pass date_order="{best}" ({_ORDERS[best]}) or date_order="{name}" '
                f"({_ORDERS[name]})."
            )
            raise cell_error(cells, differ, fault, way_out)
    return read[best][codes]


def as_text(cell: Cell) -> Cell:
    """Spell out a number as a time: YYYYMM[DD[HH[MM[SS]]]], Unix time or Excel's day count."""
    value = number(cell, ".") or number(cell, ",")
    if value is None or not 20_000 < value < 1e14:
        return cell
    if digits := re.fullmatch(r"((?:19|20)\d\d[01]\d[0-3]\d)((?:\d\d){0,3})", f"{value:.15g}"):
        return f"{digits[1]} {digits[2] or '00'}"
    if month := re.fullmatch(rf"({_YEAR})(0[1-9]|1[0-2])", f"{value:.15g}"):
        return f"{month[1]}-{month[2]}"
    if value < 80_000:
        return str(datetime(1899, 12, 30) + timedelta(minutes=round(value * 1_440)))
    unix = value / 1_000 if value > 1e11 else value
    return str(datetime.fromtimestamp(round(unix), UTC)) if 3e8 < unix < 4e9 else cell


def date_of(cell: object) -> str | None:
    """The date with which a cell begins, as it is written."""
    match = _STAMP.fullmatch(str(cell))
    return match[1] if match else None


def time_of_day(cell: Cell) -> float:
    """The seconds since midnight in a cell that holds a date."""
    match = _STAMP.fullmatch(str(cell if is_date(cell) else as_text(cell)))
    return _clock(match[2] or "")[0] if match else 0


def _split(cells: pd.Series) -> list[tuple[Ints, list[str]]]:
    """The date and the time of day in each cell, both as `distinct` gives them.

    Nearly every cell differs, but dates and times of day repeat. So all cells are cut where the
    date of the first one ends, and each distinct piece is matched once. Cells whose date has
    another length are cut in a further pass.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    def pieces(part: Any) -> tuple[Ints, list[str]]:
        known = part.dictionary_encode()
        texts = [piece.decode(errors="replace") for piece in known.dictionary.to_pylist()]
        return known.indices.to_numpy(), texts

    column = pa.table([cells.array if cells.dtype.kind == "U" else list(map(str, cells))], [""])[0]
    rows, rest = np.arange(len(cells)), column.cast(pa.large_binary()).combine_chunks()
    codes = np.zeros((2, len(cells)), dtype=np.int64)
    found: tuple[list[str], list[str]] = [], []
    while len(rows):
        if not (first := _STAMP.fullmatch(rest[0].as_py().decode())):
            raise cell_error(cells.iloc[rows], True, _NOT_A_TIME)
        cut = len(first.string[: first.end(1)].encode())
        head, heads = pieces(pc.binary_slice(rest, 0, cut))
        tail, tails = pieces(pc.binary_replace_slice(rest, 0, cut, b""))
        # A date such as 20250330 is one only if a time follows, so each piece gets a partner.
        dates = [_parts(text, tails[0]) for text in heads]
        clocks = [_parts(heads[0], text) for text in tails]
        fits = np.array(list(map(bool, dates)))[head] & np.array(list(map(bool, clocks)))[tail]
        for side, (at, parts) in enumerate([(head, dates), (tail, clocks)]):
            own, used = pd.factorize(at[fits])
            codes[side, rows[fits]] = len(found[side]) + own
            found[side].extend(parts[piece][side] for piece in used)
        rows, rest = rows[~fits], rest.filter(~fits)
    return list(zip(codes, found, strict=True))


def _parts(head: str, tail: str) -> tuple[str, ...]:
    """The date and the time of day, if two texts make a time whose date ends with the first."""
    match = _STAMP.fullmatch(head + tail)
    return match.groups("") if match and match.end(1) == len(head) else ()


def _midnight_is_last(dates: pd.DatetimeIndex, elapsed: Floats) -> bool:
    """Whether every 00:00 follows the evening of its own date, as 24:00 does in a spreadsheet."""
    day = seconds(dates)
    if not ((abs(np.diff(elapsed)) >= DAY - HOUR) & (np.diff(day) == 0)).any():
        return False
    changes = np.flatnonzero(np.diff(day + elapsed, prepend=np.nan))
    if len(changes) < 3:
        return False
    changes = changes if np.median(np.diff(elapsed[changes])) > 0 else changes[::-1]
    day, elapsed = day[changes], elapsed[changes]
    follows = (day[1:] == day[:-1]) & (elapsed[:-1] >= DAY - HOUR)
    return bool(elapsed[0] > 0 and (elapsed == 0).any() and follows[elapsed[1:] == 0].all())


def with_clock(
    dates: pd.DatetimeIndex, cells: pd.Series, codes: Ints, texts: list[str]
) -> WallTimes:
    """Add to each date its time of day, `texts[codes]`."""
    elapsed, offset, names = map(np.array, zip(*map(_clock, texts), strict=True))
    if np.isnan(elapsed).any():
        raise cell_error(cells, np.isnan(elapsed)[codes], _NOT_A_TIME)
    # In "03:00-04:00" the second time is not an offset, if it keeps pace with the first.
    ahead = (-offset - elapsed) % DAY
    if ((ahead > 0) & (ahead <= HOUR)).all() and len(np.unique(offset)) > 1:
        offset = np.full(len(texts), np.nan)
    time_zones = {ZONE_OF.get(name, name[1:]) for name in names if name}
    if len(time_zones) > 1:
        fault = f"is in one of {len(time_zones)} time zones. Use UTC offsets"
        raise cell_error(cells, (names != "")[codes], fault)
    summer = np.isin(names, list(_SUMMER))
    # Many write CET all year round, so it means winter only if CEST is used too.
    marked = np.where(np.isin(names, list(ZONE_OF)) & summer.any(), summer, np.nan)
    if len(texts) > 2 and _midnight_is_last(dates, elapsed[codes]):
        elapsed[elapsed == 0] = DAY
    wall = dates + elapsed.astype("timedelta64[s]").astype("timedelta64[ns]")[codes]
    zone = next(iter(time_zones), None)
    return WallTimes(wall, offset[codes], marked[codes], zone, (elapsed == DAY)[codes])


def parse_times(cells: pd.Series, order: str | None, usual: str | None) -> WallTimes:
    """Read dates or times. `usual` is the order to take if several fit."""
    if cells.dtype.kind == "M":
        if cells.hasnans:
            raise cell_error(cells, cells.isna(), "is not a time. Drop that row")
        times = pd.DatetimeIndex(cells)
        wall, unknown = times.tz_localize(None), np.full(len(cells), np.nan)
        offset = unknown if times.tz is None else (seconds(wall) - seconds(times)).astype(float)
        return WallTimes(wall, offset, unknown, times.tz)
    if not is_date(cells.iloc[0]):
        cells = pd.Series(convert(cells, as_text), cells.index, object, cells.name)
    dates, clocks = _split(cells)
    return with_clock(_dates(cells, *dates, order, usual), cells, *clocks)


def is_period(cell: Cell) -> bool:
    """Whether a cell can be the number of a period."""
    return _PERIOD.fullmatch(label(cell)) is not None


def covers_day(cells: Iterable[Cell]) -> bool:
    """Whether some cells number all the periods of a day, and no more."""
    matches = [_PERIOD.fullmatch(label(cell)) for cell in cells]
    numbers = {int(match[1]) for match in matches if match}
    if not (numbers and all(matches)) or min(numbers) > 1:
        return False
    count = max(numbers) - min(numbers) + 1
    return count in PER_HOUR and len(numbers) >= 23 * PER_HOUR[count]


def parse_periods(cells: pd.Series) -> tuple[Ints, Ints, Ints]:
    """Each period's number and quarter, both from 0, and its suffix: none 0, A 1, others 2."""
    codes, values = distinct(cells)
    fields = []
    for at, value in enumerate(values):
        if not (match := _PERIOD.fullmatch(label(value))):
            fault = "is not a whole number. Give the number of the period within its day"
            raise cell_error(cells, codes == at, fault)
        suffix = {"": 0, "a": 1}.get((match[2] or "").lower(), 2)
        fields.append((int(match[1]), suffix, int(match[3] or 1) - 1))
    number, suffix, quarter = np.array(fields).T
    return (number - min(number.min(), 1))[codes], quarter[codes], suffix[codes]
