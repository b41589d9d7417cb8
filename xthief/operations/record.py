"""`published.nc`: what was published for each day, and when."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, show
from xthief.io import read_panel
from xthief.operations.delivery import Delivery
from xthief.panel import duration_of, hierarchy_of, pack

_FORECASTS = ["combined", "quantiles"]
# Another machine or version of a library may round differently.
_SAME = 1e-8


def read_record(path: Path) -> xr.Dataset | None:
    """The record, packed and in memory, or None before the first day."""
    if not path.exists():
        return None
    with read_panel(path) as stored:
        if not {*_FORECASTS, "revision"} <= set(stored):
            raise XthiefError(f"{path} is no record of published forecasts. Use another folder.")
        return pack(stored.load())


def entry_of(delivery: Delivery) -> xr.Dataset:
    """One morning in the record's form. With horizons, each delivery day lies at its own."""
    entry = delivery.forecast
    now = pd.Timestamp.now("UTC").tz_localize(None).floor("s").as_unit("ns")
    each_day = xr.ones_like(entry["day"], float).reset_coords(drop=True)
    entry = entry.assign(
        published_at=each_day.copy(data=np.full(each_day.size, now.to_datetime64())),
        revision=0 * each_day,
        findings=len(delivery.findings) * each_day,
        late=delivery.late * each_day,
    )
    if not delivery.horizons:
        return entry
    ahead = np.asarray((entry.indexes["day"] - delivery.day).days, dtype=int) + 1
    horizon = xr.DataArray(ahead, {"horizon": ahead}, "horizon")
    return entry.where(horizon == xr.DataArray(ahead, dims="day")).transpose("horizon", ...)


def add_entry(
    record: xr.Dataset | None, entry: xr.Dataset, path: Path, replace: bool
) -> tuple[xr.Dataset, bool]:
    """The record with a morning's entry, and whether that changes it.

    An entry that differs from what was published for the same morning needs `replace`.
    """
    if record is None:
        return entry, True
    _check_same_market(record, entry, path)
    if "horizon" in (*record.dims, *entry.dims):
        record, entry = (
            x if "horizon" in x.dims else x.expand_dims(horizon=[1]) for x in (record, entry)
        )
    first, attrs = entry.indexes["day"][0], entry.attrs
    durations = duration_of(record["combined"]).combine_first(duration_of(entry["combined"]))
    bare = (x.drop_vars("duration", errors="ignore") for x in (record, entry))
    old, new = xr.align(*bare, join="outer")
    lead = old["horizon"] - 1 if "horizon" in old.dims else 0
    this_morning = old["day"] - lead * np.timedelta64(1, "D") == first
    earlier = old.where(this_morning)
    if earlier["revision"].notnull().any():
        if all(_same(earlier[name], new[name]) for name in _FORECASTS):
            return record, False
        if not replace:
            when = pd.Timestamp(earlier["published_at"].max().item())
            raise XthiefError(
                f"{show(first)} was published at {when:%Y-%m-%d %H:%M} UTC with other numbers, and "
                f"{path} is unchanged. To publish these in their place, use --replace "
                "(in Python, replace=True)."
            )
        new["revision"] = new["revision"] + earlier["revision"].max() + 1
    merged = old.where(~this_morning, new).assign_attrs(attrs)
    if "duration" in (*record.coords, *entry.coords):
        merged = merged.assign_coords(duration=durations.astype(np.int32).variable)
    return merged, True


def _same(old: xr.DataArray, new: xr.DataArray) -> bool:
    slack = _SAME * float(abs(new).max())
    return np.allclose(old, new.transpose(*old.dims), rtol=0, atol=slack, equal_nan=True)


def _check_same_market(record: xr.Dataset, entry: xr.Dataset, path: Path) -> None:
    def traits(data: xr.Dataset) -> dict[str, object]:
        further = set(data["combined"].dims) - {"node", "day", "horizon"}
        return {
            "levels": hierarchy_of(data).levels,
            "periods a day": hierarchy_of(data).length,
            "aggregation": hierarchy_of(data).aggregation,
            "time zone": data["timezone"].values.tolist() if "timezone" in data.coords else None,
            "units": data["combined"].attrs.get("units"),
            "further dimensions": sorted(map(str, further)),
        }

    for (name, theirs), ours in zip(traits(record).items(), traits(entry).values(), strict=True):
        if theirs != ours and not (name == "units" and None in (theirs, ours)):
            raise XthiefError(
                f"{path} records forecasts with the {name} {show(theirs)}, but this one has "
                f"{show(ours)}. Publish it to another folder."
            )
