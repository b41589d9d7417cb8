"""`published.nc`: what was published for each day, and when."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, option, show
from xthief.io import read_panel
from xthief.operations.days import clock_for
from xthief.operations.morning import Morning, select
from xthief.panel import duration_of, hierarchy_of, pack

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
    with read_panel(path) as stored:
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
    _check_same_market(record, entry, path)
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
            raise XthiefError(
                f"{show(morning.day)} was published at {when:%Y-%m-%d %H:%M} UTC with other "
                f"numbers{', among them zones, days or quantiles that this run lacks' * lost}, "
                f"and {path} is unchanged. To publish these in their place, pass "
                f"{option('replace', True)}."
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


def as_recorded(morning: Morning, record: xr.Dataset) -> Morning:
    """A morning with the digits of the record, so that a rerun writes the very same files."""
    deliveries = {}
    for labels, one in morning.deliveries.items():
        days = one.forecast["day"].reset_coords(drop=True)
        stored = select(with_horizons(record[_FORECASTS]), morning.case(labels)).sel(
            day=days,
            horizon=days.copy(data=morning.ahead(days.to_index())),
            quantile=one.forecast["quantile"].values,
        )
        values = {k: stored[k].transpose(*v.dims).values for k, v in one.forecast.items()}
        deliveries[labels] = dataclasses.replace(one, forecast=one.forecast.copy(data=values))
    return dataclasses.replace(morning, deliveries=deliveries)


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
    if not morning.horizons:
        return entry
    ahead = morning.ahead(entry.indexes["day"])
    horizon = xr.DataArray(ahead, {"horizon": ahead}, "horizon")
    return entry.where(horizon == xr.DataArray(ahead, dims="day")).transpose("horizon", ...)


def _keeps(old: xr.DataArray, new: xr.DataArray) -> bool:
    """Whether `new` has every number of `old`."""
    return bool((old.isnull() | (abs(old - new) <= _SAME * float(abs(new).max()))).all())


def _check_same_market(record: xr.Dataset, entry: xr.Dataset, path: Path) -> None:
    def traits(data: xr.Dataset) -> dict[str, Any]:
        further = set(data["combined"].dims) - {"node", "day", "horizon"}
        clock = clock_for(data["combined"])
        return {
            "cycle": clock.cycle,
            "levels": hierarchy_of(data).levels,
            "periods a day": hierarchy_of(data).length,
            "aggregation": hierarchy_of(data).aggregation,
            "time zone": clock.coords().get("timezone"),
            "units": data["combined"].attrs.get("units"),
            "further dimensions": sorted(map(str, further)),
        }

    for (name, theirs), ours in zip(traits(record).items(), traits(entry).values(), strict=True):
        if theirs == ours or (name == "units" and None in (theirs, ours)):
            continue
        if name == "time zone" and theirs and ours and _same_times(record, entry):
            continue
        raise XthiefError(
            f"{path} records forecasts with the {name} {show(theirs)}, but this one has "
            f"{show(ours)}. Publish it to another folder."
        )


def _same_times(record: xr.Dataset, entry: xr.Dataset) -> bool:
    """Whether the new time zone gives the recorded days the same times.

    A file with the offsets of London in winter is read as UTC, until it has rows of the summer.
    """
    days = record.indexes["day"]
    old, new = (clock_for(x["combined"]).periods(days).start for x in (record, entry))
    return np.array_equal(old.tz_convert("UTC"), new.tz_convert("UTC"))
