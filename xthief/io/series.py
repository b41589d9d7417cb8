"""Fold time series into cycles by the local clock, and unfold them again.

An array holds only the mean of the repeated autumn hour. Its two values go into an attribute, filed
under a checksum of the date and of every value of that day. Attributes outlive arithmetic, but the
checksum then differs, so nothing stale comes back.
"""

import hashlib
import json
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.findings import Finding, report
from xthief.io.columns import RESERVED
from xthief.io.long import clash
from xthief.io.options import ReadOptions
from xthief.io.resolution import regular_periods
from xthief.io.timezones import common_clock_changes, localize, name_the_zone, skipped_hour
from xthief.panel import Panel
from xthief.panel.clock import Clock, Periods, check_span, clock_from, never_observed, periods_of
from xthief.panel.variables import hierarchies

_ATTRIBUTE = "repeated_periods"


def fold(
    frame: pd.DataFrame,
    options: ReadOptions,
    findings: list[Finding],
    like: Clock | None = None,
    *,
    drop_closed: bool = False,
) -> xr.DataArray:
    """The array (column, position, day) of a frame of floats with sorted, distinct times.

    Periods that are finer than those of the clock `like` are merged, and coarser ones are kept.
    Those that never occur do not exist, and a value in one is refused unless `drop_closed` is set.
    """
    findings += check_span(frame.index, "The data")
    clock, days, values = regular_periods(frame, options, like)
    periods, known = clock.periods(days), ~np.isnan(np.fmax.reduce(values))
    if closed := _closed(clock, days, periods, known, options, like):
        clock = replace(clock, closed=closed)
        is_open = clock.occurs(days)[periods.day, periods.position]
        if (strays := np.nan_to_num(values).any(axis=0) & ~is_open).any() and not drop_closed:
            raise XthiefError(
                f"There is a value for {show(periods.start[strays.argmax()])}, but the panel has "
                "never had one at that time of the cycle. Read the whole history again."
            )
        periods, values, known = clock.periods(days), values[:, is_open], known[is_open]
    if clock.zone is None:
        findings += skipped_hour(periods.start, ~known)
    cells = np.full((len(values), *periods.duration.shape), np.nan)
    cells[:, periods.position, periods.day] = values
    for position, day in np.argwhere(periods.duration > 1):
        repeated = (periods.position == position) & (periods.day == day)
        cells[:, position, day] = values[:, repeated].mean(axis=1)

    coords: dict[str, Any] = {"position": np.arange(1, clock.length + 1), "day": days}
    coords |= clock.coords() | {"aggregation": options.aggregation or "mean"}
    if clock.length > 1 and (clock.zone is not None or (periods.duration != 1).any()):
        coords["duration"] = (("position", "day"), periods.duration)
    attrs = _encode_repeats(periods, cells[:, periods.position, periods.day], values)
    return xr.DataArray(cells, coords, ("column", "position", "day"), attrs=attrs)


def _closed(
    clock: Clock,
    days: pd.DatetimeIndex,
    periods: Periods,
    known: Bools,
    options: ReadOptions,
    like: Clock | None,
) -> tuple[int, ...]:
    """The places in the season that never have a value. An hour without a price is only missing."""
    if like is not None:
        return like.closed if like.step == clock.step else ()
    if known.all() or (clock.cycle == "day" and options.aggregation != "sum"):
        return ()
    places, cells = clock.places(days), np.zeros((len(days), clock.length), bool)
    cells[periods.day[known], periods.position[known]] = True
    line = np.append(np.zeros(places[0, 0], bool), cells[places >= 0])
    return tuple(np.flatnonzero(never_observed(line[None], clock.season)).tolist())


def checked_frame(
    series: pd.Series | pd.DataFrame, zone: tzinfo | None, name: str, findings: list[Finding]
) -> pd.DataFrame:
    """A pandas object that is indexed by time, as `fold` takes it, and in a time zone if given."""
    frame = series.to_frame(series.name) if isinstance(series, pd.Series) else series
    times = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if times.dtype.kind == "M" or times.inferred_type == "date":
        times = pd.DatetimeIndex(times)
    if frame.empty:
        raise XthiefError(f"{name} is empty. Check the selection that made it.")
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans:
        raise XthiefError(
            f"{name} must have a time for every row, but its index is {listing(times, 3)}. "
            "Use .set_index(...) with pd.to_datetime, and drop rows without a time."
        )
    if isinstance(frame.columns, pd.MultiIndex) or frame.columns.has_duplicates:
        raise XthiefError(f"Each column needs one name of its own, not {listing(frame.columns)}.")
    for column, kind in frame.dtypes.items():
        if kind.kind not in "fiub" and pd.api.types.infer_dtype(frame[column]) != "boolean":
            within = f" in {show(column)}" if frame.shape[1] > 1 else ""
            raise XthiefError(
                f"{name} holds {kind}{within}, not numbers. Drop that, or convert it with "
                "pd.to_numeric."
            )
    frame = pd.DataFrame(frame.astype(float).to_numpy(), times, frame.columns)
    if (infinite := np.isinf(frame.to_numpy()).any(axis=1)).any():
        raise XthiefError(
            f"{name} is infinite at {times[infinite.argmax()]}. Use NaN if the value is unknown."
        )
    if zone is not None and times.tz is None:
        frame = localize(frame, zone, name, findings)
    elif zone is not None:
        frame = frame.tz_convert(zone)
    return _without_copies(frame, name) if frame.index.has_duplicates else frame.sort_index()


def _without_copies(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """One row for each time. Rows that share one must agree."""
    by_time = frame.groupby(level=0)
    low, high = by_time.min(), by_time.max()
    agree = np.isclose(low, high, rtol=1e-12, atol=0, equal_nan=True)
    if agree.all():
        return by_time.first()
    row, column = np.argwhere(~agree)[0]
    values = frame.iloc[:, column][low.index[row]].dropna().to_numpy()
    fault = clash(name, low.index, row, frame.columns[column], values)
    if low.index.tz is None and common_clock_changes(low.index[[row]])[1, 0]:
        raise XthiefError(fault + name_the_zone("If the clocks go back then"))
    raise XthiefError(f"{fault} Remove one.")


def variable_name(name: Hashable) -> str | None:
    """A name as that of a variable, unless netCDF or the data model has no room for it."""
    text = str(name)
    storable = re.fullmatch(r"\w([^/\x00-\x1f]*[^/\s])?", text)
    return text if name is not None and storable and text not in RESERVED else None


def _repeats(periods: Periods, means: Floats) -> Iterator[tuple[str, int, Ints]]:
    """Yield (checksum, row, repeated periods) for each row of `means` and each 25-hour day."""
    twice = periods.duration[periods.position, periods.day] > 1
    for day in np.unique(periods.day[twice]):
        within = np.flatnonzero(periods.day == day)
        date = str(periods.start[within[0]].date()).encode()
        for row, values in enumerate(means[:, within]):
            # A day of zeros and NaN would keep its checksum under multiplication.
            if np.nan_to_num(values).any():
                content = np.nan_to_num(values, nan=np.inf).astype("<f8").tobytes()
                checksum = hashlib.blake2s(date + content, digest_size=8).hexdigest()
                yield checksum, row, within[twice[within]]


def _encode_repeats(periods: Periods, means: Floats, values: Floats) -> dict[str, str]:
    """The attribute from which `restore_repeats` turns `means` back into `values`."""
    kept: dict[str, Any] = {}
    for checksum, row, twice in _repeats(periods, means):
        pairs = [None if np.isnan(value) else value for value in values[row, twice].tolist()]
        # Two rows that differ in the repeated hour alone cannot be told apart later.
        kept[checksum] = pairs if kept.get(checksum, pairs) == pairs else []
    return {_ATTRIBUTE: json.dumps(kept)} if kept else {}


def restore_repeats(periods: Periods, means: Floats, attrs: Mapping[Any, Any]) -> Floats:
    """Put back the repeated values of the days that are still as they were."""
    if _ATTRIBUTE not in attrs:
        return means
    kept, values = json.loads(attrs[_ATTRIBUTE]), means.copy()
    for checksum, row, twice in _repeats(periods, means):
        if kept.get(checksum):
            values[row, twice] = np.array(kept[checksum], dtype=float)
    return values


def unfold(
    panel: Panel, array: xr.DataArray, *levels: int, findings: list[Finding] | None = None
) -> xr.DataArray:
    """Levels of an array on a panel's nodes one after the other along `time`, with their labels.

    `findings` is for arrays from a user, whose durations need not be those of their clock.
    """
    tree, clock, days = panel.tree, panel.clock, array.indexes["day"]
    for level in levels:
        if whole_number("level", level) not in tree.levels:
            raise XthiefError(f"There is no level {level}. Choose from {listing(tree.levels, 30)}.")
    periods, durations = periods_of(clock, days), panel.duration.sel(day=days).values
    nodes = array.variable.transpose(..., "node", "day")

    def along_time(level: int) -> tuple[Floats, Ints]:
        """The values, and the period at which each begins."""
        duration = periods.duration.reshape(-1, level, len(days)).sum(axis=1)
        stated, blocks = durations[tree.nodes(level)], nodes[..., tree.nodes(level), :].values
        known = pd.notna(blocks).reshape(-1, *duration.shape).any(axis=0)
        odd = ((stated != duration) & known).any(axis=0)
        if findings is not None and clock.zone is not None and odd.any():
            detail = (
                f"The clock of {clock.zone} and the data's `duration` differ on "
                f"{listing(days[odd])}. The times follow the clock, so the levels may not add up "
                "on those days."
            )
            findings.append(Finding("other durations", detail))
        block, day = periods.position // level, periods.day
        # A block that lies wholly in the repeated hour happens twice.
        twice = duration[block, day] == 2 * level
        opens = ~pd.Index(day * tree.length + block).duplicated()
        shown = (opens | (twice & (periods.position % level == 0))) & (stated[block, day] > 0)
        values = blocks[..., block, day]
        if level == 1:
            rows = values.reshape(-1, len(day))
            values = restore_repeats(periods, rows, array.attrs).reshape(values.shape)
        elif tree.aggregation == "sum":
            values = values / np.where(twice, 2, 1)
        return values[..., shown], np.flatnonzero(shown)

    values, starts = zip(*map(along_time, levels), strict=True)
    first, level_of = np.concatenate(starts), np.repeat(levels, [len(x) for x in starts])
    others = nodes.dims[:-2]
    coords: dict[Hashable, object] = {
        **{dim: array.indexes[dim] for dim in others if dim in array.indexes},
        "time": periods.start[first],
        "day": ("time", days[periods.day[first]]),
        "level": ("time", level_of),
        "position": ("time", periods.position[first] // level_of + 1),
    }
    return xr.DataArray(np.concatenate(values, -1), coords, (*others, "time"))


def unfold_observed(
    panel: Panel, *levels: int, findings: list[Finding] | None = None
) -> xr.DataArray:
    """`unfold` for the one array of a panel, with the user's dimensions in place of `series`."""
    assert panel.observed is not None
    series = panel.series
    # One axis of times cannot serve series in different time zones.
    clock_from(panel.coords, panel.days, panel.tree.length)
    line = unfold(panel, panel.observed, *levels, findings=findings)
    labels = {dim: series.index(dim) for dim in series.sizes}
    return xr.DataArray(series.unflatten(line.variable), {**labels, **line.coords.variables})


def to_series(data: xr.DataArray | xr.Dataset, level: int = 1) -> pd.Series | pd.DataFrame:
    """One level of a hierarchy as a time series, indexed by the start of each block.

    The skipped spring hour is left out, and the repeated autumn hour stands twice. Its two values
    are those that `from_series` was given as long as no value of that day has changed since.
    Otherwise, as in any forecast, both are their mean.

    Parameters
    ----------
    data
        A hierarchy in either layout, with dates as days.
    level
        The block length.

    Returns
    -------
    Series or DataFrame
        Further dimensions, and the variables of a Dataset, become columns. The index has the
        zone of the `timezone` coordinate, if there is one.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=24, freq="h", tz="Europe/Berlin")
    >>> xthief.from_series(pd.Series(range(24), hours)).thief.to_series(level=12)
    time
    2025-01-01 00:00:00+01:00     5.5
    2025-01-01 12:00:00+01:00    17.5
    dtype: float64
    """
    findings: list[Finding] = []
    if isinstance(data, xr.DataArray):
        result = _to_pandas(data, level, findings)
    else:
        frames = {}
        for name, array in hierarchies(data).items():
            part = _to_pandas(array, level, findings)
            frames[name] = part.to_frame(name) if isinstance(part, pd.Series) else part
        result = pd.concat(list(frames.values()), axis=1, sort=True)
        if result.columns.has_duplicates:
            result.columns = [(name, column) for name, frame in frames.items() for column in frame]
    report(findings)
    return result


def _to_pandas(data: xr.DataArray, level: int, findings: list[Finding]) -> pd.Series | pd.DataFrame:
    line = unfold_observed(Panel.of_array(data, "The data"), level, findings=findings)
    times, others = line.indexes["time"], [line.get_index(dim) for dim in line.dims[:-1]]
    if others:
        columns = others[0] if len(others) == 1 else pd.MultiIndex.from_product(others)
        result = pd.DataFrame(line.values.reshape(-1, len(times)).T, times, columns)
    else:
        result = pd.Series(line.values, times, name=data.name or data.attrs.get("long_name"))
    result.attrs = {"units": data.attrs["units"]} if "units" in data.attrs else {}
    return result
