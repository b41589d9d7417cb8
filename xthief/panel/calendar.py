"""Count cycles on the calendar, and find the past that each day may use without looking ahead."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.covariance.rolling import Windows
from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.panel.packing import Labelled

_STEPS = [
    pd.DateOffset(**step)
    for step in ({"days": 1}, {"weeks": 1}, {"months": 1}, {"months": 3}, {"years": 1})
]


def windows(
    days: pd.Index, past: pd.Index, *, window: int | None, gap: int, refit: int = 1
) -> Windows:
    """For each day t, the rows of `past` in the `window` cycles that end at t - gap.

    This is where look-ahead is prevented: `map_days` and the solver read no other rows for a day.
    With `refit`, t is the last day up to today whose calendar number is a multiple of it.
    """
    gap = whole_number("gap (a day's own errors are not known in time)", gap)
    today, dated = ordinals(days, past)
    last = today - today % whole_number("refit", refit) - gap
    stop = np.searchsorted(dated, last, side="right")
    if window is None:
        return Windows(np.zeros_like(stop), stop, today, dated)
    first = last - whole_number("window", window) + 1
    return Windows(np.searchsorted(dated, first), stop, today, dated)


def select_days(index: pd.Index, days: Any) -> pd.Index:
    """Select from sorted days as `.sel` does, keeping their order. None selects all."""
    if days is None:
        return index
    place = xr.DataArray(np.arange(len(index)), {"day": index.to_numpy()}, "day")
    try:
        chosen = np.unique(place.sel(day=_as_labels(days, index)))
    except (KeyError, TypeError, ValueError):
        chosen = np.array([])
    if not chosen.size:
        asked = f"on {show(days)}"
        if isinstance(days, slice):
            start = "the start" if days.start is None else days.start
            asked = f"from {start} to {'the end' if days.stop is None else days.stop}"
        raise XthiefError(
            f"There is no day {asked}. The forecasts run from {show(index[0])} to "
            f"{show(index[-1])}. Write days in that form."
        )
    return index[chosen]


def on_days(array: Labelled, days: Any) -> Labelled:
    """Select days as `.sel` does, keeping the dimension and its order."""
    if days is None:
        return array
    own = array.indexes["day"]
    return array.isel(day=rows_of(own, select_days(own, days)))


def rows_of(index: pd.Index, days: pd.Index) -> slice | Ints:
    """Where some of an index's days are: a slice if they are unbroken, which copies nothing."""
    rows = index.get_indexer(days)
    if len(rows) and rows[0] >= 0 and (np.diff(rows) == 1).all():
        return slice(rows[0], rows[-1] + 1)
    if (rows < 0).any():
        raise KeyError(days[rows < 0])
    return rows


def days_with(mask: xr.DataArray) -> pd.Index:
    """The days on which any value of a mask is true."""
    others = tuple(axis for axis, dim in enumerate(mask.dims) if dim != "day")
    return mask.indexes["day"][mask.values.any(axis=others)]


def naive_lags(weekdays: Ints | None, gap: int) -> Ints | int:
    """How many cycles back the naive forecast looks (Lago, Marcjasz, De Schutter and Weron 2021).

    Monday, Saturday and Sunday repeat last week, and other days yesterday. With a `gap` above 1,
    each repeats its latest known weekday. Cycles without `weekdays` repeat the latest known one.
    """
    if weekdays is None:
        return gap
    whole_weeks = gap + -gap % 7
    return whole_weeks if gap > 1 else np.where(np.isin(weekdays, (0, 5, 6)), 7, 1)


def days_after(days: pd.Index, at: int, count: int) -> pd.Index:
    """The labels of the `count` cycles after `days[at]`, or none if the spacing is unclear."""
    last = days[[at]]
    if pd.api.types.is_integer_dtype(days):
        return pd.Index(last[0] + np.arange(1, count + 1))
    if isinstance(days, pd.DatetimeIndex):
        for step in _STEPS:
            if is_step_of(days, days[-1] + step, -1):
                return last[:0].append([last + step * k for k in range(1, count + 1)])
    return days[:0]


def is_step_of(days: pd.DatetimeIndex, following: pd.Timestamp, at: int) -> bool:
    """Whether `following` is the cycle after `days[at]`, on the calendar that the days have."""
    known, ahead = ordinals(days, pd.DatetimeIndex([following]))
    return bool(ahead[0] == known[at] + 1 and np.ptp(known) == np.ptp(ordinals(days)[0]))


def _as_labels(days: Any, index: pd.Index) -> Any:
    """Read days as a person types them. Which of 03/04/2024 is the month would be a guess."""
    if isinstance(days, slice):
        return slice(_as_labels(days.start, index), _as_labels(days.stop, index), days.step)
    if isinstance(days, list):
        return [_as_labels(day, index) for day in days]
    if isinstance(days, str) and _kind(index) == "numbers":
        return float(days)
    if isinstance(days, str) and _kind(index) == "dates" and not days[:4].isdigit():
        raise ValueError(days)
    return days


def ordinals(*indexes: pd.Index) -> tuple[Ints, ...]:
    """Number the cycles of several indexes on one calendar, so that neighbours differ by 1.

    Integers are their own numbers. Dates count in years, quarters, months, weeks or days:
    the longest step that fits them all. Other labels count by their rank.
    """
    if len(indexes) > 1 and all(index.identical(indexes[0]) for index in indexes[1:]):
        return ordinals(indexes[0]) * len(indexes)
    if len(indexes) == 1 and indexes[0].is_monotonic_increasing and indexes[0].is_unique:
        return (_numbers(indexes[0]),)
    kinds = [_kind(index) for index in indexes if len(index)]
    if len(set(kinds)) > 1:
        raise XthiefError(
            f"The days are of different kinds: {listing(index[0] for index in indexes)} "
            f"({' and '.join(kinds)}). Relabel them alike with .assign_coords(day=...)."
        )
    labels = indexes[0].append(list(indexes[1:])).unique().sort_values()
    numbers = _numbers(labels)
    if isinstance(labels, pd.DatetimeIndex) and len(indexes) > 1:
        stamps = [index.to_numpy() for index in indexes if len(index)]
        times = [set(np.unique(own - own.astype("datetime64[D]"))) for own in stamps]
        if all(len(own) == 1 for own in times) and len(set.union(*times)) > 1:
            raise XthiefError(
                f"The days differ in their time of day: {listing(i[0] for i in indexes)}. "
                'Relabel them alike, as with .assign_coords(day=data.day.dt.floor("D")).'
            )
    return tuple(numbers[labels.get_indexer(index)] for index in indexes)


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "dates"
    return "numbers" if pd.api.types.is_numeric_dtype(index) else index.inferred_type


def _numbers(labels: pd.Index) -> Ints:
    """The calendar numbers of sorted, distinct labels."""
    if labels.inferred_type == "string":
        labels = _text_as_dates(labels)
    if hasattr(labels[0], "calendar"):
        return _date_numbers(xr.CFTimeIndex(labels))
    if isinstance(labels, pd.DatetimeIndex):
        return _date_numbers(labels)
    if _kind(labels) != "numbers" or (labels.to_numpy() % 1).any():
        return np.arange(len(labels))
    numbers = labels.to_numpy().astype(np.int64)
    if numbers[0] > 19_000_000 and numbers[-1] < 22_000_000:
        raise XthiefError(
            f"Days such as {numbers[0]} look like dates, but would be counted as integers. "
            'Relabel with .assign_coords(day=pd.to_datetime(data.day.values, format="%Y%m%d")).'
        )
    return numbers


def _text_as_dates(labels: pd.Index) -> pd.Index:
    """Read ISO dates. Other text will do only where its sort order must be its time order."""
    dates = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
    if not dates.hasnans and dates.is_monotonic_increasing:
        return dates
    if labels.str.fullmatch(r"\D*(\d+|\d{4}\D+\d+)").all() and labels.str.len().nunique() == 1:
        return labels
    raise XthiefError(
        f"The time order of days labelled with text such as {show(labels[0])} is not clear. "
        "Relabel them as dates or integers with .assign_coords(day=...)."
    )


def _date_numbers(dates: pd.Index) -> Ints:
    """Count from the calendar's own origin, so that a day's number is the same in any panel."""
    if len(dates) == 1:
        return np.array([dates[0].toordinal()])
    # Numpy subtracts dates many times faster than pandas.
    stamps = dates.to_numpy("datetime64[us]") if isinstance(dates, pd.DatetimeIndex) else dates
    elapsed = np.asarray(stamps - stamps[0], "timedelta64[us]")
    seconds = np.rint(elapsed / np.timedelta64(1, "s")).astype(np.int64)
    shortest = np.diff(seconds).min() / 86_400
    if shortest < 23 / 24:
        return seconds // np.gcd.reduce(seconds)
    if shortest > 27 and (np.ptp(dates.day) == 0 or np.min(dates.day) >= 28):
        count, steps = 12 * np.asarray(dates.year) + np.asarray(dates.month), [12, 3]
    else:
        # Rounding absorbs the hour by which local midnight moves in UTC.
        count, steps = np.rint(seconds / 86_400) + dates[0].toordinal(), [7]
    step = next((step for step in steps if not (np.diff(count) % step).any()), 1)
    return count.astype(np.int64) // step
