"""Fold a time series into cycles by the local clock, and unfold it again."""

import re
from collections.abc import Hashable, Iterable
from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.exceptions import (
    XthiefError,
    caller_options,
    choose,
    listing,
    option,
    show,
    warn,
    whole_number,
)
from xthief.io.downloads import read_periods
from xthief.io.parsing.across import hours_across
from xthief.io.pivot import Rows, pivot
from xthief.io.repeats import encode_repeats, restore_repeats
from xthief.io.resolution import regular_periods
from xthief.io.timezones import localize, warn_of_skipped_hour
from xthief.panel import aggregate, canonical, duration_of, hierarchy_of
from xthief.panel.clock import Cycle, Periods, clock_of, time_zone
from xthief.panel.variables import hierarchies
from xthief.solver.hierarchy import AGGREGATIONS, Aggregation

_RESERVED = (
    *("expert", "level", "position", "node", "day", "time"),
    *("aggregation", "duration", "timezone", "cycle"),
)


def from_series(
    series: pd.Series | pd.DataFrame,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation = "mean",
    *,
    resolution: str | timedelta | None = None,
    cycle: Cycle = "day",
    tz: str | tzinfo | None = None,
) -> xr.DataArray:
    """Turn a time series into a coherent hierarchy, with days that follow the local clock.

    The skipped spring hour is NaN with `duration` 0. The repeated autumn hour holds the mean of
    its two values, with `duration` 2. So every block is the true mean or sum of the periods that
    exist. A period without a value is NaN, and so is each block that contains it.

    Parameters
    ----------
    series
        Values indexed by the start of their period. A frame's columns become `expert`. One
        with a row for each day and columns such as ``he01`` to ``he24`` is read as one series.
    levels
        The block lengths wanted, in periods. The default is every divisor of the cycle length.
    aggregation
        "mean" for prices, "sum" for energy.
    resolution
        The length of a period in the result, such as "15min", "1h", "1D" or "1MS". Shorter
        periods are merged. Longer ones are repeated, or shared out under "sum". It is needed
        only if the series changes its resolution.
    cycle
        "day", "week" (from Monday), "month" or "year". A year of weekly values has 52 positions.
        A week counts in the year of its label, and a 53rd shares the last, with `duration` 2.
    tz
        The time zone whose days count. Times with a zone are converted to it, and times without
        one are taken to be in it.

    Returns
    -------
    DataArray
        Dimensions ([expert,] level, position, day). `day` is the local start of each cycle.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-03-30", periods=23, freq="h", tz="Europe/Berlin")
    >>> spring = xthief.from_series(pd.Series(range(23), hours))
    >>> spring.sel(level=1).values[:4, 0], spring.sel(level=24, position=1).item()
    (array([ 0.,  1., nan,  2.]), 11.0)
    """
    choose("aggregation", aggregation, AGGREGATIONS)
    if cycle == "day" and _has_hours_across(series):
        with caller_options({"tz": option("tz")}):
            series = read_periods(series, tz=tz)
    frame = _checked(series, tz)
    clock, days, values = regular_periods(frame, cycle, resolution, aggregation)
    periods = clock.periods(days)
    if clock.zone is None:
        warn_of_skipped_hour(periods.start, np.isnan(np.fmax.reduce(values)))
    cells = np.zeros((len(values), *periods.duration.shape))
    np.add.at(np.moveaxis(cells, 0, -1), (periods.position, periods.day), values.T)
    cells /= np.where(periods.duration, periods.duration, np.nan)

    coords = {"position": np.arange(1, clock.length + 1), "day": days, **clock.coords()}
    if clock.zone is not None or (periods.duration != 1).any():
        coords["duration"] = (("position", "day"), periods.duration)
    finest = xr.DataArray(cells, coords, ("expert", "position", "day"))
    if isinstance(series, pd.Series):
        finest = finest.squeeze("expert").rename(variable_name(series.name))
    else:
        finest = finest.assign_coords(expert=list(frame.columns))
    built = aggregate(finest.assign_attrs(_units(series)), levels=levels, aggregation=aggregation)
    if isinstance(series, pd.Series) and series.name is not None and built.name is None:
        built.attrs["long_name"] = str(series.name)
    means = cells[:, periods.position, periods.day]
    return built.assign_attrs(encode_repeats(periods, means, values))


def _has_hours_across(frame: object) -> bool:
    """Whether a frame has a row for each day, and a column for each period."""
    if not (isinstance(frame, pd.DataFrame) and isinstance(frame.index, pd.DatetimeIndex)):
        return False
    return bool(hours_across(frame.columns) and (frame.index == frame.index.normalize()).all())


def variable_name(name: Hashable) -> str | None:
    """A name as that of a variable, unless netCDF or the data model has no room for it."""
    storable = re.fullmatch(r"\w([^/\x00-\x1f]*[^/\s])?", text := str(name))
    return text if name is not None and storable and text not in _RESERVED else None


def _units(series: pd.Series | pd.DataFrame) -> dict[str, str]:
    """The unit that all columns share. `read_series` notes one for each."""
    units = series.attrs.get("units")
    if isinstance(units, dict):
        names = [series.name] if isinstance(series, pd.Series) else series.columns
        stated = {units.get(name) for name in names}
        units = stated.pop() if len(stated) == 1 else None
    return {"units": str(units)} if units else {}


def _checked(series: pd.Series | pd.DataFrame, tz: str | tzinfo | None) -> pd.DataFrame:
    """A frame of floats, with sorted and distinct times in the right zone."""
    if not isinstance(series, pd.Series | pd.DataFrame):
        raise XthiefError(
            f"from_series takes a pandas Series or DataFrame, not {type(series).__name__}. "
            "Read a file with xthief.read_series first."
        )
    frame = series.to_frame(series.name) if isinstance(series, pd.Series) else series
    times = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if times.dtype.kind == "M":
        times = pd.DatetimeIndex(times)
    if frame.empty:
        raise XthiefError("The series is empty. Check the selection that made it.")
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans:
        raise XthiefError(
            f"The index must hold a time for every row, but it is {listing(times, 3)}. "
            "Use .set_index(...) with pd.to_datetime, and drop rows without a time."
        )
    if isinstance(frame.columns, pd.MultiIndex) or frame.columns.has_duplicates:
        raise XthiefError(f"Each column needs one name of its own, not {listing(frame.columns)}.")
    if invalid := [name for name, kind in frame.dtypes.items() if kind.kind not in "fiub"]:
        raise XthiefError(
            f"The values of {listing(name or 'the series' for name in invalid)} are not numbers. "
            "Drop them, or convert them with pd.to_numeric."
        )
    frame = pd.DataFrame(frame.to_numpy(float, na_value=np.nan), times, frame.columns)
    if (infinite := np.isinf(frame).any(axis=1)).any():
        raise XthiefError(
            f"The series is infinite at {infinite.idxmax()}. Use NaN if the value is unknown."
        )
    if tz is not None:
        zone = time_zone(tz)
        frame = localize(frame, zone, "The series") if times.tz is None else frame.tz_convert(zone)
    if not frame.index.has_duplicates:
        return frame.sort_index()
    times, keys = pd.DataFrame({"time": frame.index}), np.zeros(len(frame), dtype=int)
    rows = Rows(times, frame.to_numpy(), keys, [[(name,)] for name in frame.columns])
    return pivot([rows], "The series", None).set_axis(frame.columns, axis=1).sort_index()


def periods_of(packed: xr.DataArray) -> Periods:
    """The periods of a canonical array's days."""
    clock, days = clock_of(packed), packed.indexes["day"]
    if not isinstance(days, pd.DatetimeIndex) or (clock.day_of(days) != days).any():
        raise XthiefError(
            f"Days such as {show(days[-1])} are not the local midnight at which a {clock.cycle} "
            "starts, so they have no times. Relabel them with .assign_coords(day=...)."
        )
    return clock.periods(days)


def unfold(packed: xr.DataArray, *levels: int) -> xr.DataArray:
    """Levels of a canonical array one after the other along `time`, with their labels."""
    tree, clock, days = hierarchy_of(packed), clock_of(packed), packed.indexes["day"]
    for level in levels:
        if whole_number("level", level) not in tree.levels:
            raise XthiefError(f"There is no level {level}. Choose from {listing(tree.levels, 30)}.")
    periods, durations = periods_of(packed), duration_of(packed).values
    nodes = packed.variable.transpose(..., "node", "day")

    def along_time(level: int) -> tuple[Floats, Ints]:
        """The values, and the period at which each begins."""
        duration = periods.duration.reshape(-1, level, len(days)).sum(axis=1)
        stated, blocks = durations[tree.nodes(level)], nodes[..., tree.nodes(level), :].values
        known = pd.notna(blocks).reshape(-1, *duration.shape).any(axis=0)
        if clock.zone is not None and (odd := ((stated != duration) & known).any(axis=0)).any():
            warn(
                f"The clock of {clock.zone} and the data's `duration` differ on "
                f"{listing(days[odd])}. "
                "The times follow the clock, so the levels may not add up on those days."
            )
        block, day = periods.position // level, periods.day
        # A block that lies wholly in the repeated hour happens twice.
        twice = duration[block, day] == 2 * level
        opens = ~pd.Index(day * tree.length + block).duplicated()
        shown = (opens | (twice & (periods.position % level == 0))) & (stated[block, day] > 0)
        values = blocks[..., block, day]
        if level == 1:
            rows = values.reshape(-1, len(day))
            values = restore_repeats(periods, rows, packed.attrs).reshape(values.shape)
        elif tree.aggregation == "sum":
            values = values / np.where(twice, 2, 1)
        return values[..., shown], np.flatnonzero(shown)

    values, starts = zip(*map(along_time, levels), strict=True)
    first, level_of = np.concatenate(starts), np.repeat(levels, [len(x) for x in starts])
    others = nodes.dims[:-2]
    coords: dict[Hashable, object] = {
        **{dim: packed.get_index(dim) for dim in others},
        "time": periods.start[first],
        "day": ("time", days[periods.day[first]]),
        "level": ("time", level_of),
        "position": ("time", periods.position[first] // level_of + 1),
    }
    return xr.DataArray(np.concatenate(values, -1), coords, (*others, "time"), name=packed.name)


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
    if isinstance(data, xr.Dataset):
        parts = {name: to_series(array, level) for name, array in hierarchies(data).items()}
        frames = [
            part.to_frame(name) if isinstance(part, pd.Series) else part
            for name, part in parts.items()
        ]
        flat = pd.concat(frames, axis=1, sort=True)
        labels = [(name, c) for name, frame in zip(parts, frames, strict=True) for c in frame]
        return flat.set_axis(labels, axis=1) if flat.columns.has_duplicates else flat
    line = unfold(canonical(data, "The data"), level)
    times, others = line.indexes["time"], [line.get_index(dim) for dim in line.dims[:-1]]
    if others:
        columns = others[0] if len(others) == 1 else pd.MultiIndex.from_product(others)
        result = pd.DataFrame(line.values.reshape(-1, len(times)).T, times, columns)
    else:
        result = pd.Series(line.values, times, name=data.name or data.attrs.get("long_name"))
    result.attrs = {"units": data.attrs["units"]} if "units" in data.attrs else {}
    return result
