"""The naive forecast, the benchmark of Lago, Marcjasz, De Schutter and Weron (2021)."""

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.panel import aggregate, hierarchy_of, ordinals
from xthief.panel.aggregation import select_levels

_WEEK = 7
_UNLIKE_YESTERDAY = (0, 5, 6)  # Monday, Saturday and Sunday


def naive(observed: xr.DataArray, like: xr.DataArray, gap: xr.DataArray) -> xr.DataArray:
    """Last week's values for Monday, Saturday and Sunday, and yesterday's for the other days.

    Both arrays are canonical and have the same nodes; `like` gives the days. With a `gap` above
    1 yesterday is not known, so every day repeats its latest known weekday. Where cycles are not
    dated days, the latest known cycle is repeated. `gap` is one number, or one for each `horizon`.
    """
    if gap.ndim:
        each = [naive(observed, like, one) for one in gap]
        return xr.concat(each, gap.indexes["horizon"], coords="minimal", compat="override")
    tree, days = hierarchy_of(like), like.indexes["day"]
    today, past = ordinals(days, observed.indexes["day"])
    source = pd.Index(past).get_indexer(today - _lags(days, today, gap.item()))
    # Blocks are rebuilt from the finest level, since a clock change alters their lengths.
    levels = tree.levels[-1:] if tree.nested else tree.levels
    finest = select_levels(observed, levels)
    values = finest.variable
    if "duration" in finest.coords:
        # The hour that the clock skipped takes the values of the period before it.
        node = np.arange(finest.sizes["node"])[:, None]
        latest = np.maximum.accumulate(np.where(finest["duration"].values > 0, node, 0))
        values = values.where(latest == node, _take_nodes(values, latest))
    values = values.isel(day=source).where(xr.Variable("day", source >= 0))
    coords = {
        name: coord.variable
        for array in (finest.drop_vars("duration", errors="ignore"), select_levels(like, levels))
        for name, coord in array.coords.items()
        if set(coord.dims) <= set(values.dims) and name not in ("expert", "method", "horizon")
    }
    shifted = xr.DataArray(values, coords).transpose(..., "node", "day")
    return aggregate(shifted, levels=tree.levels) if tree.nested else shifted


def _lags(days: pd.Index, numbers: Ints, gap: int) -> Ints | int:
    """How many cycles back each day looks."""
    if not isinstance(days, pd.DatetimeIndex) or numbers[0] != days[0].toordinal():
        return gap
    weeks = _WEEK * -(-gap // _WEEK)
    return np.where(days.day_of_week.isin(_UNLIKE_YESTERDAY) | (gap > 1), weeks, 1)


def _take_nodes(values: xr.Variable, nodes: Ints) -> xr.Variable:
    """For each (node, day), the value at another node of that day."""

    def take(block: Floats, at: Ints) -> Floats:
        return np.take_along_axis(block, np.broadcast_to(at, block.shape), axis=-1)

    return xr.apply_ufunc(
        take,
        values.transpose(..., "day", "node"),
        xr.Variable(("node", "day"), nodes),
        input_core_dims=[["node"], ["node"]],
        output_core_dims=[["node"]],
        dask="parallelized",
        output_dtypes=[float],
    )
