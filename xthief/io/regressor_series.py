"""Fold a regressor's pandas series, of any step, into the days and periods of the prices."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, option, show, warn
from xthief.io.arrivals import converting, is_daily
from xthief.io.reading import from_series
from xthief.panel.clock import HOUR, Clock, clock_of, seconds, step_name


def from_pandas(series: pd.Series, name: Hashable, like: xr.DataArray) -> xr.DataArray:
    """A series on the clock of the prices. Index levels after the time become dimensions."""
    if series.index.nlevels == 1:
        return _on_clock(series, name, like)
    dim = series.index.names[-1]
    # Where all zones have the same step, as is usual, one conversion serves them all.
    if series.index.nlevels == 2 and series.dtype.kind == "f" and series.index.is_unique:
        given = series.unstack()[series.index.unique(dim)].dropna(axis=1, how="all")
        known = given.notna().to_numpy()
        few_gaps = 100 * (known[:-1] & ~known[1:]).sum(axis=0) < known.sum(axis=0)
        if given.shape[1] > 1 and len(given) > 1 and few_gaps.all() and not is_daily(given.index):
            labels = {"expert": given.columns.to_numpy()}
            return _on_clock(given, name, like).assign_coords(labels).rename(expert=dim)
    parts = {
        label: from_pandas(part.droplevel(-1), name, like).drop_vars("duration", errors="ignore")
        for label, part in series.groupby(level=-1, sort=False)
        if part.notna().any()
    }
    if not parts:
        raise XthiefError(f"The regressor {show(name)} has no values. Check where it came from.")
    labels = pd.Index(list(parts), name=dim)
    stacked = xr.concat(list(parts.values()), labels, "all", "minimal", "override", join="outer")
    if "position" not in stacked.dims:
        return stacked
    periods = clock_of(like).periods(stacked.indexes["day"])
    return stacked.assign_coords(duration=(("position", "day"), periods.duration))


def _on_clock(series: pd.Series | pd.DataFrame, name: Hashable, like: xr.DataArray) -> xr.DataArray:
    """A series in the cycles and periods of the prices. A daily one gets no periods."""
    clock = clock_of(like)
    if isinstance(series.index, pd.PeriodIndex):
        series = series.to_timestamp()
    elif series.index.inferred_type == "date":
        series = series.set_axis(pd.to_datetime(series.index))
    if (
        series.ndim == 1
        and series.dtype.kind not in "fiub"
        and pd.api.types.infer_dtype(series) != "boolean"
    ):
        raise XthiefError(
            f"The exogenous series {show(name)} holds {series.dtype}, not numbers. "
            "Convert it with pd.to_numeric."
        )
    series, zone = series.astype(float), getattr(series.index, "tz", None)
    dated, known = isinstance(series.index, pd.DatetimeIndex), series.dropna(how="all")
    if dated and clock.cycle == "day" and (is_daily(known.index) or len(series) == len(known) == 1):
        return _daily(known, clock)
    if (zone is not None and clock.zone is None) or (zone is None and str(clock.zone) == "UTC"):
        zoned, other = ("exogenous series", "prices") if zone else ("prices", "exogenous series")
        warn(
            f"The times of the {zoned} are in {zone or clock.zone}, and those of the {other} have "
            "no time zone. They are matched by their clock times, which is wrong if the clocks "
            f"differ. Read both with the zone of the market, as in {option('tz', 'Europe/Berlin')}."
        )
    if dated and clock.step < 24 * HOUR:
        series = _spread(series.tz_convert(clock.zone) if zone and clock.zone else series)
    with converting(f"The exogenous series {show(name)}"):
        step = step_name(clock.step)
        return from_series(series, [1], cycle=clock.cycle, tz=clock.zone, resolution=step)


def _spread(series: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Repeat values whose steps do not start at local midnight, such as every third hour of UTC."""
    if len(series) < 2 or not series.index.is_unique or series.index.hasnans:
        return series
    series = series.sort_index()
    gaps = pd.Series(np.diff(seconds(series.index)))
    usual = gaps.rolling(5, 1, center=True).quantile(0.5, "lower")
    # A step on the local clock is an hour longer in autumn. A longer one is a gap.
    lengths = gaps.where(gaps <= usual + HOUR * (usual > HOUR), usual).to_numpy(int)
    lengths = np.append(lengths, int(usual.iloc[-1]))
    wall = seconds(series.index.tz_localize(None))
    fine = int(np.gcd.reduce([HOUR, *np.unique(wall % HOUR), *np.unique(lengths)]))
    if (usual.max() <= HOUR and not np.median(wall % lengths)) or fine < 60:
        return series
    parts = np.minimum(lengths, 12 * HOUR) // fine
    within = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
    times = series.index.repeat(parts) + pd.to_timedelta(within * fine, "s")
    return series.iloc[np.arange(len(series)).repeat(parts)].set_axis(times)


def _daily(series: pd.Series, clock: Clock) -> xr.DataArray:
    """One value for each day. Days without one keep the one before, as a gas price does.

    A list of dates with the value 1, such as holidays, is 0 on the other days of its years.
    """
    times = series.index
    if times.tz is not None and clock.zone is not None and (times != times.normalize()).any():
        times = times.tz_convert(clock.zone)
    days = series.groupby(times.tz_localize(None).normalize().as_unit("ns")).mean()
    first, last = days.index[[0, -1]]
    if (days == 1).all() and 2 * len(days) < (last - first).days:
        years = pd.date_range(f"{first.year}-01-01", f"{last.year}-12-31", unit="ns")
        days = days.reindex(years, fill_value=0)
    days = days.asfreq("D", method="ffill")
    return xr.DataArray(days.to_numpy(), {"day": days.index.to_numpy()})
