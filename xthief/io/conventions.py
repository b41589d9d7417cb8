"""The netCDF and CF conventions for missing values and times that xarray does not follow.

netCDF4's own masking is no way out: it ignores a `missing_value` of a wider type than the data,
such as -999.9 for float32, and cannot be told to ignore a valid range.
"""

import re
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Bools
from xthief.exceptions import XthiefError, show
from xthief.panel.clock import time_zone

VALID_RANGE = ("valid_range", "valid_min", "valid_max")
MASK_ATTRIBUTES = ("_FillValue", "missing_value", "_Unsigned", *VALID_RANGE)
_UTC_OFFSET = re.compile(
    r"(.* since \d+-\d+-\d+(?:[ T]+[\d:.]+)?) *(?:UTC|GMT)?[+-](\d\d?(?::?\d\d)?) *"
)


def _unsigned(values: NDArray[Any], attrs: Mapping[str, Any]) -> NDArray[Any]:
    marked = str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i"
    return values.astype(f"u{values.dtype.itemsize}") if marked else values


def invalid(stored: NDArray[Any], attrs: Mapping[str, Any]) -> Bools:
    """Which stored values are fill values, missing values or outside the valid range."""
    from netCDF4 import default_fillvals

    kind, values = stored.dtype, _unsigned(stored, attrs)

    def numbers(name: str) -> NDArray[Any]:
        """An attribute in the type of the data, where it has been given in a wider one."""
        own = np.ravel(attrs.get(name, []))
        own = pd.to_numeric(own, errors="coerce") if own.dtype.kind in "SU" else own
        with np.errstate(over="ignore"):
            return own.astype(kind) if kind.kind == "f" else _unsigned(own, attrs)

    bad = np.zeros(stored.shape, dtype=bool)
    # Bytes have no default fill value, because all 256 are commonly used.
    if "_FillValue" not in attrs and kind.itemsize > 1:
        bad |= stored == kind.type(default_fillvals[kind.str[1:]])
    for marker in (*numbers("_FillValue"), *numbers("missing_value")):
        bad |= values == marker
    lowest = [*numbers("valid_range")[:1], *numbers("valid_min")]
    highest = [*numbers("valid_range")[1:], *numbers("valid_max")]
    for limits, beyond in ((lowest, np.less), (highest, np.greater)):
        if not limits:
            continue
        # Limits of packed integers are packed too. Given as floats, they are in real units.
        if kind.kind != "f" and limits[0].dtype.kind == "f":
            unpacked = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
            bad |= beyond(unpacked, limits[0])
        else:
            bad |= beyond(values, limits[0])
    return bad


def masked(stored: NDArray[Any], attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Stored values as `dtype`, still packed, with NaN for those that are `invalid`."""
    values = np.asarray(_unsigned(stored, attrs), dtype)
    bad = invalid(stored, attrs)
    return np.where(bad, np.nan, values).astype(dtype) if bad.any() else values


def without_utc_offset(days: xr.Variable) -> bool:
    """Take the offset off the units of `day`, whose labels are local. Say if there was one."""
    match = _UTC_OFFSET.fullmatch(str(days.attrs.get("units")))
    if match is None or not match[2].strip("0:"):
        return False
    days.attrs["units"] = match[1]
    return True


def local_days(data: xr.Dataset, name: str, zone: tzinfo | None, *, had_offset: bool) -> xr.Dataset:
    """Label each day by its local midnight, if the file has it in UTC or at a fixed offset."""
    days = data.indexes.get("day")
    if days is not None and days.isna().any():
        raise XthiefError(
            f"{name} has a day without a date, at index {days.isna().argmax()}. Export it again."
        )
    if not isinstance(days, pd.DatetimeIndex) or (days == days.normalize()).all():
        return data
    if had_offset and (abs(days - days.round("D")) <= pd.Timedelta(hours=1)).all():
        local = days.round("D")  # The offset is that of winter or of summer.
    else:
        if "timezone" in data.coords and data["timezone"].size == 1:
            zone = time_zone(data["timezone"].item())
        local = days.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    if (local == local.normalize()).all():
        return data.assign_coords(day=("day", local, data["day"].attrs))
    # What xthief has saved itself has the days that it was given.
    if (days.hour > 12).any() and "xthief_format_version" not in data.attrs:
        raise XthiefError(
            f"The days of {name} start at times such as {show(days[days.hour > 12][0])}. If these "
            'are local midnights in UTC, their dates are a day early: pass, say, tz="CET". If '
            "they are right, open the file with xarray, and pass the Dataset."
        )
    return data
