"""Build an array from a table that has the columns level or position."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, show
from xthief.io.resolution import finest_step
from xthief.panel import check_memory
from xthief.panel.clock import DAY, Clock, Cycle, check_span, seconds
from xthief.solver.hierarchy import Hierarchy


def from_nodes(
    frame: pd.DataFrame, name: str, aggregation: str, cycle: Cycle, length: int | None
) -> xr.DataArray:
    """An array (expert, level, position, day), with an unlabelled expert for each column.

    `frame` is indexed by time or day, level, and perhaps position. Without `length`, the rows must
    cover enough of the cycle to show it.
    """
    if (frame := frame[frame.notna().any(axis=1).to_numpy()]).empty:
        raise XthiefError(f"{name} has no values. Check the export.")
    times, level = frame.index.get_level_values(0), frame.index.get_level_values("level").to_numpy()
    at, cycles = frame.index.codes[0], frame.index.levels[0]
    coords: dict[str, Any] = {"aggregation": aggregation}
    if isinstance(times, pd.DatetimeIndex):
        check_span(times, name)
        clock = Clock.of_step(cycle, 1, times.tz)
        cycles, coords = clock.day_of(cycles), coords | clock.coords()
    day = cycles[at]
    if "position" in frame.index.names:
        position = frame.index.get_level_values("position").to_numpy()
    else:
        position = _positions(times, day, level, name, length)
    length = length or _length(level, position, day)
    if (beyond := level * position > length).any():
        row = beyond.argmax()
        raise XthiefError(
            f"{name} has position {position[row]} at level {level[row]} on day {show(day[row])}, "
            f"but the cycle has {length} periods. A position counts the blocks of its level by the "
            'clock. If it numbers the periods of a 25-hour day, call the column "period".'
        )
    tree = Hierarchy.of(length, pd.unique(level), aggregation)
    axes = {"level": pd.Index(tree.levels), "position": pd.RangeIndex(1, tree.length + 1)}
    axes["day"] = day.unique().sort_values()
    shape = tuple(map(len, axes.values()))
    size = frame.shape[1] * np.prod(shape, dtype=float)
    check_memory(size, name, "Check its levels and positions.")
    at = (axes["level"].get_indexer(level), position - 1, axes["day"].get_indexer(day))
    cell, values = np.ravel_multi_index(at, shape), frame.to_numpy()
    array = np.full((frame.shape[1], np.prod(shape)), np.nan)
    array[:, cell] = values.T
    # A block of the repeated hour may stand twice, at two times, as `to_series` gives it.
    twice = np.bincount(cell)[cell] > 1
    blocks = pd.DataFrame(values[twice]).groupby(cell[twice])
    merged = blocks.mean()
    if aggregation == "sum":
        above = axes["level"][merged.index // (shape[1] * shape[2])] > 1
        merged[above] = blocks.sum(min_count=1)[above]
    array[:, merged.index] = merged.T
    coords |= {dim: axis.to_numpy() for dim, axis in axes.items()}
    return xr.DataArray(array.reshape(-1, *shape), coords, ("expert", *axes))


def _positions(
    times: pd.DatetimeIndex, day: pd.DatetimeIndex, level: Ints, name: str, length: int | None
) -> Ints:
    """The position of each block within its day, from the time at which it starts."""
    starts = times[level == level.min()].unique().sort_values()
    step, rest = divmod(DAY, length) if length else divmod(finest_step(starts), level.min())
    elapsed = seconds(times.tz_localize(None)) - seconds(day)
    block, late = np.divmod(elapsed, max(step, 1) * level)
    # Only a block whose first hour is skipped may start late.
    just_before = (times - pd.Timedelta(seconds=1)).tz_localize(None)
    jumped = seconds(just_before) < seconds(day) + elapsed - 1
    if rest or (elapsed >= DAY).any() or ((late > 0) & ~jumped).any():
        raise XthiefError(
            f'The times of {name} are not the starts of blocks of a day. Add a column "position".'
        )
    return block + 1


def _length(level: Ints, position: Ints, day: pd.Index) -> int:
    """Infer the number of periods in a cycle from the last position of each level."""
    ends = pd.Series(level * position)
    by_level, by_day = (
        Counter(ends.groupby(key).max()).most_common(1)[0][0] for key in (level, day)
    )
    length = max(by_level, level.max())
    return int(by_day if 24 * length == 25 * by_day else length)
