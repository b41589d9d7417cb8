"""`published.nc`: what was published for each day, and when."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, show
from xthief.io import load_panel
from xthief.operations.morning import Morning
from xthief.panel import Panel, pack
from xthief.panel.axes import on_series
from xthief.panel.packing import duration_of

_FORECASTS = ["combined", "quantiles"]
# Another machine or version of a library may round differently.
_SAME = 1e-8


class Stamp(NamedTuple):
    """When a morning's numbers were published, in UTC, and how often they were revised."""

    time: pd.Timestamp
    revision: int


def read_record(path: Path) -> xr.Dataset | None:
    """The record, packed and in memory, or None before the first day."""
    if not path.exists():
        return None
    with load_panel(path, findings=[]) as stored:
        if not {*_FORECASTS, "revision"} <= set(stored):
            raise XthiefError(f"{path} is no record of published forecasts. Use another folder.")
        return pack(stored.load())


def with_horizons(record: xr.Dataset) -> xr.Dataset:
    """A record with a dimension `horizon`, even if it has only day-ahead forecasts."""
    return record if "horizon" in record.dims else record.expand_dims(horizon=[1])


def published_zones(record: xr.Dataset | None) -> pd.DataFrame:
    """Whether each (day, zone) has a day-ahead forecast. It is empty for a record without zones."""
    if record is None or "zone" not in record.dims:
        return pd.DataFrame(index=pd.DatetimeIndex([]))
    known = with_horizons(record)["combined"].sel(horizon=1).notnull()
    table = known.any(set(known.dims) - {"day", "zone"}).transpose("day", "zone").to_pandas()
    return table[table.any(axis=1)]


def stamp_of(record: xr.Dataset, morning: Morning) -> Stamp:
    """Look up when the morning's day was published, and its number of revisions."""
    entry = with_horizons(record[["published_at", "revision"]]).sel(day=morning.day, horizon=1)
    return Stamp(pd.Timestamp(entry["published_at"].values[()], tz="UTC"), int(entry["revision"]))


def add_entry(
    record: xr.Dataset | None, morning: Morning, path: Path, replace: bool
) -> tuple[xr.Dataset, bool]:
    """The record with a morning's entry, and whether that changes it.

    Other numbers than those published that morning need `replace`. Further numbers, such as those
    of a zone whose feed was late, do not.
    """
    entry = _entry_of(morning)
    if record is None:
        return entry, True
    _check_same_market(record, morning.panel, path)
    if "timezone" in entry.coords:
        record = record.assign_coords(timezone=entry["timezone"].variable)
    if "horizon" in (*record.dims, *entry.dims):
        record, entry = with_horizons(record), with_horizons(entry)
    durations = duration_of(record["combined"]).combine_first(duration_of(entry["combined"]))
    bare = (x.drop_vars("duration", errors="ignore") for x in (record, entry))
    old, new = xr.align(*bare, join="outer")
    ahead = xr.DataArray(morning.ahead(old.indexes["day"]), dims="day")
    this_morning = ahead == (old["horizon"] if "horizon" in old.dims else 1)
    earlier = old.where(this_morning)
    changed = True
    if earlier["revision"].notnull().any():
        revised = not all(_keeps(earlier[name], new[name]) for name in _FORECASTS)
        if revised and not replace:
            when = stamp_of(record, morning).time
            lost = any((earlier[x].notnull() & new[x].isnull()).any() for x in _FORECASTS)
            among = ", among them zones, days or quantiles that this run lacks" if lost else ""
            raise XthiefError(
                f"{show(morning.day)} was published at {when:%Y-%m-%d %H:%M} UTC with other "
                f"numbers{among}, and {path} is unchanged. To publish these in their place, pass "
                "replace=True."
            )
        changed = revised or any(earlier[x].count() < new[x].count() for x in _FORECASTS)
        new["revision"] = new["revision"] + earlier["revision"].max() + revised
    merged = old.where(~this_morning, new) if changed else old
    merged.attrs = {k: v for k, v in record.attrs.items() if k == "title"} | entry.attrs
    for name in _FORECASTS:
        merged[name].attrs = record[name].attrs | entry[name].attrs
    if "duration" in (*record.coords, *entry.coords):
        merged = merged.assign_coords(duration=durations.astype(np.int32).variable)
    return merged, changed


def recorded(record: xr.Dataset, name: str, morning: Morning, days: pd.Index) -> xr.DataArray:
    """A variable of the record, as (series, horizon, [quantile,] node, day) of a morning."""
    array = with_horizons(record[[name]])[name].drop_vars("duration", errors="ignore")
    members = ("quantile",) if "quantile" in array.dims else ()
    panel = Panel.of(array.reindex(day=days.to_numpy()), members=members)
    return on_series(panel, morning.panel.series).forecast


def as_recorded(morning: Morning, record: xr.Dataset) -> Morning:
    """A morning with the digits of the record, so that a rerun writes the very same files."""
    arrays, days = morning.arrays.copy(), morning.arrays.indexes["day"]
    each = {"day": arrays["day"], "horizon": arrays["day"].copy(data=morning.ahead(days))}
    for name in _FORECASTS:
        stored = recorded(record, name, morning, days).sel(each).drop_vars("horizon")
        arrays[name] = stored.reindex_like(arrays[name]).where(arrays[name].notnull())
        arrays[name] = arrays[name].transpose(*morning.arrays[name].dims)
    return dataclasses.replace(morning, arrays=arrays)


def _entry_of(morning: Morning) -> xr.Dataset:
    """One morning in the record's form. With horizons, the h-th day has values at horizon h."""
    entry = morning.forecast
    now = pd.Timestamp.now("UTC").tz_localize(None).floor("s").as_unit("ns")
    each_day = xr.ones_like(entry["day"], float).reset_coords(drop=True)
    entry = entry.assign(
        published_at=each_day.copy(data=np.full(each_day.size, now.to_datetime64())),
        revision=0 * each_day,
        findings=len(morning.findings) * each_day,
        late=morning.late * each_day,
    )
    if not morning.panel.layout.has_horizons:
        return entry
    ahead = morning.ahead(entry.indexes["day"])
    horizon = xr.DataArray(ahead, {"horizon": ahead}, "horizon")
    return entry.where(horizon == xr.DataArray(ahead, dims="day")).transpose("horizon", ...)


def _keeps(old: xr.DataArray, new: xr.DataArray) -> bool:
    """Whether `new` has every number of `old`."""
    return bool((old.isnull() | (abs(old - new) <= _SAME * float(abs(new).max()))).all())


def _check_same_market(record: xr.Dataset, new: Panel, path: Path) -> None:
    def traits(panel: Panel) -> dict[str, Any]:
        return {
            "cycle": panel.clock.cycle,
            "levels": panel.tree.levels,
            "periods a day": panel.tree.length,
            "aggregation": panel.tree.aggregation,
            "time zone": panel.clock.coords().get("timezone"),
            "units": panel.layout.units,
            "further dimensions": sorted(map(str, panel.series.sizes)),
        }

    old = Panel.of(record["combined"], members=())
    for (name, theirs), ours in zip(traits(old).items(), traits(new).values(), strict=True):
        if theirs == ours or (name == "units" and None in (theirs, ours)):
            continue
        if name == "time zone" and theirs and ours and _same_times(old, new):
            continue
        raise XthiefError(
            f"{path} records forecasts with the {name} {show(theirs)}, but this one has "
            f"{show(ours)}. Publish it to another folder."
        )


def _same_times(old: Panel, new: Panel) -> bool:
    """Whether the new time zone gives the recorded days the same times.

    A file with the offsets of London in winter is read as UTC, until it has rows of the summer.
    """
    theirs, ours = (x.clock.periods(old.days).start.tz_convert("UTC") for x in (old, new))
    return np.array_equal(theirs, ours)
