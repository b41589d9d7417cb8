"""How many cycles ahead each row of a table was forecast, from its `horizon` or `cutoff`."""

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Ints
from xthief.exceptions import show, warn
from xthief.io.parsing.cells import cell_error, is_blank, row_ids
from xthief.io.parsing.dates import parse_times
from xthief.io.parsing.numbers import whole_numbers
from xthief.io.parsing.tables import Table
from xthief.io.parsing.time_columns import TimeColumns
from xthief.io.parsing.times import stated_zone
from xthief.io.resolution import finest_step
from xthief.io.timezones import earliest
from xthief.panel.clock import DAY, HOUR, MONTH, Clock, Cycle, seconds, time_zone

MAX_HORIZON = 366


def read_horizons(
    table: Table, when: TimeColumns | None, labels: pd.DataFrame, key: Ints, cycle: Cycle
) -> tuple[Ints, Bools]:
    """The horizon of each row, and which rows to keep. A table that does not say is at horizon 1.

    At horizon h, the forecast of day t knows no more than the whole of day t - h.
    """
    horizon, keep = np.ones(len(key), dtype=np.int64), np.ones(len(key), dtype=bool)
    times = pd.Index(labels.iloc[:, 0])
    cutoffs = [c for c in table.named("cutoff") if when and c in when.other_dates]
    if not (columns := cutoffs or table.labels("horizon")):
        return horizon, keep
    cells, clock = table.cells[columns[0]], Clock(cycle, 1, None)
    # Observations need no horizon.
    stated = ~is_blank(cells) & times.notna()
    one_word = not cutoffs and cells.name not in table.numeric and cells.nunique() == 1  # As "DA".
    if one_word or not stated.any():
        return horizon, keep
    cells, times, key = cells[stated], times[stated], key[stated]
    if when is not None and cutoffs:
        cutoff = _cutoffs(cells, when, times)
    else:
        ahead = whole_numbers(cells, "the number of days ahead")
        cutoff = _origins(ahead, times, clock) if when and labels.shape[1] == 1 else None
    if cutoff is None:
        # A day-ahead forecast is often labelled 0, or 24 for its hours.
        in_hours = cycle == "day" and not (ahead % 24).any()
        horizon[stated] = np.maximum(ahead // 24, 1) if in_hours else ahead
    else:
        series = row_ids(key, *(labels[column].to_numpy()[stated] for column in labels.columns[1:]))
        horizon[stated], keep[stated] = _from_cutoffs(cutoff, times, series, clock)
    if (bad := (horizon[stated] < 1) | (horizon[stated] > MAX_HORIZON)).any():
        meaning = f"It counts whole {cycle}s ahead, from 1 to {MAX_HORIZON}"
        raise cell_error(cells, bad, f"gives a horizon of {horizon[stated][bad][0]}. {meaning}")
    if cutoff is not None and horizon.max() > 2 and len(times) == row_ids(series, times).max() + 1:
        warn(
            f"The windows of {table.name} do not overlap, so each of the {horizon.max()} horizons "
            f"has few {cycle}s to learn from. To learn from all, drop {show(cells.name)} and "
            f"combine with gap={horizon.max()}."
        )
    return horizon, keep


def _cutoffs(cells: pd.Series, when: TimeColumns, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The start of the last period that each forecast knew, on the wall clock of `times`."""
    written = parse_times(cells, when.table.options.date_order, when.table.date_order)
    cutoff, zone = written.wall, written.zone or stated_zone(when)
    if times.tz is not None and not np.isnan(written.offset).any():
        cutoff = (cutoff - written.offset.astype("timedelta64[s]")).tz_localize("UTC")
    elif times.tz is not None and zone is not None:
        cutoff = earliest(cutoff, time_zone(zone))
    cutoff = cutoff if cutoff.tz is None else cutoff.tz_convert(times.tz).tz_localize(None)
    # A date alone stands for the whole day, unless the rest of that day is being forecast.
    days = times.tz_localize(None).normalize()
    whole_days = ((cutoff == cutoff.normalize()) & (days > cutoff)).all()
    return cutoff + pd.Timedelta(seconds=DAY - 1) if whole_days else cutoff


def _origins(ahead: Ints, times: pd.DatetimeIndex, clock: Clock) -> pd.DatetimeIndex | None:
    """Each row's cutoff if the column `horizon` counts periods, and None if it counts cycles."""
    day = seconds(clock.day_of(times))
    changes = row_ids(day, ahead).max() >= 0.9 * row_ids(seconds(times), ahead).max()
    if not changes or times.nunique() == len(np.unique(day)):
        return None
    step = finest_step(times.unique().sort_values())
    if step >= MONTH or (np.ptp(ahead) + 1) * step <= clock.length + HOUR:
        return clock.day_of(times) - pd.Timedelta(seconds=1)  # One cycle at a time.
    periods = ahead + (ahead.min() == 0)
    return (times - (periods * step).astype("timedelta64[s]")).tz_localize(None)


def _from_cutoffs(
    cutoff: pd.DatetimeIndex, times: pd.DatetimeIndex, series: Ints, clock: Clock
) -> tuple[Ints, Bools]:
    """Each row's horizon from the last whole cycle before its cutoff, and which rows to keep."""
    distinct = times.unique().sort_values()
    step = finest_step(distinct) if len(distinct) > 1 else DAY
    if step >= MONTH:
        unknown = (cutoff.to_period("M") + step // MONTH).start_time
    else:
        unknown = cutoff.floor(f"{step}s") + pd.Timedelta(seconds=step)
    day = clock.cycles(times).asi8
    horizon = day - clock.cycles(unknown).asi8 + 1
    period = row_ids(series, seconds(times))
    if period.max() + 1 == len(period):
        # Windows that do not overlap may meet within a day, which takes the longer horizon.
        longest = pd.Series(horizon).groupby([series, day]).transform("max").to_numpy()
        return np.where(horizon < 1, horizon, longest), np.ones(len(day), dtype=bool)
    # Of several cutoffs within one day, only the first knew nothing of that day.
    first = pd.Series(seconds(cutoff)).groupby([period, horizon]).transform("min")
    return horizon, (first == seconds(cutoff)).to_numpy()
