"""Bring prices or forecasts that have just arrived to the clock and the nodes of a panel."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, caller_options, listing, option
from xthief.io.reading import from_series
from xthief.panel import aggregate, canonical, duration_of, hierarchy_of, node_coords, ordinals
from xthief.panel.aggregation import select_levels
from xthief.panel.clock import clock_of, step_name
from xthief.panel.labels import aggregation_of, check_agreement, clean_labels
from xthief.panel.products import check_products
from xthief.solver.hierarchy import Hierarchy

Values: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset
_OWN_DIMS = ("expert", "horizon", "product", "regressor", "node", "day", "lag")


def zone_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions of a packed array that tell series apart, such as `zone`."""
    return [dim for dim in array.dims if dim not in _OWN_DIMS]


def is_daily(times: pd.Index) -> bool:
    """Whether no two times are closer than the shortest day."""
    if not isinstance(times, pd.DatetimeIndex) or len(times := times.unique().sort_values()) < 2:
        return False
    return bool((times[1:] - times[:-1]).min() >= pd.Timedelta(hours=23))


@contextmanager
def converting(name: str) -> Iterator[None]:
    """Name the series that `from_series` refuses, without advice on options the caller lacks."""
    try:
        with caller_options({}):
            yield
    except XthiefError as error:
        raise XthiefError(
            f"{name} cannot be used. {error} xthief.from_series has options to convert it first."
        ) from error


def conformed(values: Any, name: str, like: xr.DataArray | None) -> xr.DataArray:
    """A packed array with the periods and zones of `like`, and only the levels that have values.

    Values along `product` keep that dimension in place of `node`.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        values = _from_pandas(values, name, like)
    if isinstance(values, xr.DataArray) and "expert" in values.coords:
        if values["expert"].size > 1:
            raise XthiefError(f"{name} holds {listing(values['expert'].values)}. Select one.")
        values = values.squeeze("expert") if "expert" in values.dims else values
        values = values.drop_vars("expert")
    if isinstance(values, xr.DataArray) and "product" in values.coords:
        array = values if "product" in values.dims else values.expand_dims("product")
        check_products(array["product"].values.tolist())
        checked = clean_labels(array.rename(product="position"), name)
        array = checked.rename(position="product").astype(float).compute()
    else:
        kind = None if like is None else hierarchy_of(like).aggregation
        array = canonical(values, name, None if like is None else _same_kind(values, name, kind))
        array = _given_levels(array.compute(), name)
    for dim in ("horizon", *([] if like is None else zone_dims(like))):
        if dim in array.coords and dim not in array.dims:
            array = array.expand_dims([dim])
    if like is None:
        return array
    check_agreement(array, name, like, "the panel")
    if "timezone" in array.coords and "timezone" not in like.coords:
        raise XthiefError(
            f"{name} is in the time zone {array['timezone'].item()}, but the panel has none. "
            f"Read both with the zone of the market, as in {option('tz', 'Europe/Berlin')}."
        )
    ordinals(like.indexes["day"], array.indexes["day"])
    if set(zone_dims(array)) != set(zone_dims(like)):
        dim = next(iter(set(zone_dims(array)) ^ set(zone_dims(like))))
        has, lacks = (name, "the panel") if dim in array.dims else ("The panel", name)
        labels = (array if dim in array.dims else like)[dim].values
        raise XthiefError(
            f"{has} has a series for each {dim} ({listing(labels)}), but {lacks} does not. "
            f"Give both a series for each {dim}, or keep a panel for each."
        )
    return array if "product" in array.dims else _resized(array, name, hierarchy_of(like).length)


def _same_kind(values: object, name: str, kind: str | None) -> str | None:
    """The panel's aggregation, unless blocks were built with the other one."""
    if isinstance(values, xr.DataArray) and aggregation_of(values, name) not in (None, kind):
        raise XthiefError(
            f"The blocks of {name} are {aggregation_of(values, name)}s, but those of the panel "
            f"are {kind}s. Read it with {option('aggregation', kind)}."
        )
    return kind


def _from_pandas(
    series: pd.Series | pd.DataFrame, name: str, like: xr.DataArray | None
) -> xr.DataArray:
    """A series at its own resolution, or at that of `like` if that is coarser."""
    zones = [] if like is None else zone_dims(like)
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1 and not zones:
        series = series.iloc[:, 0]
    if like is None:
        with converting(name):
            return from_series(series, [1])
    clock, tree = clock_of(like), hierarchy_of(like)
    times = series.index
    daily = clock.cycle == "day" and (is_daily(times) or len(times) == 1)
    if daily and isinstance(times, pd.DatetimeIndex) and (times == times.normalize()).all():
        frame = pd.DataFrame(series).astype(float)
        coords = {"expert": list(frame.columns), "day": times.tz_localize(None).to_numpy()}
        array = xr.DataArray(frame.to_numpy().T, coords).expand_dims(position=[1])
    else:
        options = {"aggregation": tree.aggregation, "cycle": clock.cycle, "tz": clock.zone}
        steps = times[1:] - times[:-1] if isinstance(times, pd.DatetimeIndex) else times[:0]
        if len(steps) and abs(steps).min().total_seconds() <= clock.step:
            options["resolution"] = step_name(clock.step)
        with converting(name):
            array = from_series(series, [1], **options)  # type: ignore[arg-type]
    if isinstance(series, pd.DataFrame) and len(zones) == 1:
        array = array.rename(expert=zones[0])
    return array


def _given_levels(array: xr.DataArray, name: str) -> xr.DataArray:
    """Drop the levels and the days without a value."""
    known = array.notnull()
    if not known.any():
        raise XthiefError(f"{name} has no values. Check where it came from.")
    nodes, days = (known.any(set(array.dims) - {dim}).values for dim in ("node", "day"))
    return select_levels(array.isel(day=days), set(hierarchy_of(array).level[nodes]))


def _resized(array: xr.DataArray, name: str, length: int) -> xr.DataArray:
    """Count the levels in the panel's periods: an hour is level 4 among quarter-hours."""
    own = hierarchy_of(array)
    if own.length == length:
        return array
    if own.length % length and length % own.length:
        raise XthiefError(
            f"{name} has {own.length} periods in a cycle, which do not fit the panel's {length}. "
            "Bring it to the panel's resolution."
        )
    if own.levels[-1] * length < own.length:
        step = own.length // length
        merged = aggregate(array, levels={step, *(k for k in own.levels if k % step == 0)})
        given = np.isin(own.level, hierarchy_of(merged).levels)
        kept = np.isin(hierarchy_of(merged).level, own.levels)
        values = merged.values.copy()
        stated = array.values[..., given, :]
        values[..., kept, :] = np.where(np.isnan(stated), values[..., kept, :], stated)
        array = merged.copy(data=values)
    level = hierarchy_of(array).level
    tree = Hierarchy.of(length, set(level * length // own.length), own.aggregation)
    if own.aggregation == "sum":
        # The repeated autumn hour counts twice in a block, but level 1 holds one period's value.
        repeats = np.maximum(duration_of(array).values / level[:, None], 1)
        power = (tree.level > 1).astype(int) - (level > 1)
        array = array.copy(data=array.values * repeats ** power[:, None])
    return array.drop_vars("duration", errors="ignore").assign_coords(node_coords(tree))
