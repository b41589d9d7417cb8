"""Align a coherent forecast with the observations, and run functions of its `ForecastHistory`."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xthief.adaptation.history import ForecastHistory
from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import (
    Chunk,
    Data,
    canonical,
    check_memory,
    duration_of,
    hierarchy_of,
    map_days,
    observed_like,
    observed_of,
    result_of,
    windows,
)
from xthief.panel.aggregation import (
    fits_other_aggregation,
    other_aggregation_message,
    share_duration,
)
from xthief.panel.lookback import CHUNK_DAYS, map_timeline, on_common_days
from xthief.panel.timeline import Timeline, median
from xthief.solver.hierarchy import Hierarchy

# Forecasts that were rounded to cents, or stored as float32, still count as coherent.
_ROUNDING = 1e-3
# For the memory check: about how many floats the kernels hold for each period of each day.
_VALUES_PER_PERIOD = 300
# The dimensions that a kernel gets whole, in this order after the day.
_CORE = ("expert", "regressor", "_effect", "_period", "node")


def align(
    data: Data, observed: Data | None, aggregation: str | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """A coherent point forecast and the observations, both canonical and on the same nodes."""
    forecast = canonical(result_of(data), "forecast", aggregation)
    if strays := [name for name in ("quantile", "sample", "lag") if name in forecast.coords]:
        raise XthiefError(
            f'forecast has the coordinate "{strays[0]}", but must be a point forecast. '
            f"Pick one with .isel({strays[0]}=0, drop=True)."
        )
    truth = observed_like(observed_of(data, observed), forecast, aggregation)
    if forecast.indexes["day"].intersection(truth.indexes["day"]).empty:
        raise XthiefError(
            "There are no errors to learn from: the forecast "
            f"({listing(forecast.day.values, 2)}) and observations "
            f"({listing(truth.day.values, 2)}) share no day. Pass past forecasts too."
        )
    forecast = share_duration(forecast, truth)
    if forecast.chunks is None:
        return each_day(_coherent, forecast, {}), truth
    # The rounding tolerance comes from the typical day of a chunk, so the chunks must be long.
    checked = each_day(_coherent, forecast.chunk(day=CHUNK_DAYS), {})
    return forecast.copy(data=checked.data.rechunk(forecast.chunks)), truth


def map_history(
    kernel: Callable[..., Floats],
    days: xr.DataArray,
    forecast: xr.DataArray,
    observed: xr.DataArray,
    *,
    gap: int,
    lookback: int | None,
    output: Mapping[Hashable, int],
    **others: xr.DataArray | None,
) -> xr.DataArray:
    """Run ``kernel(history, tree, duration, **others)`` through `map_timeline`."""
    given = {name: array for name, array in others.items() if array is not None}
    dims = {"node", *(dim for array in given.values() for dim in array.dims)}
    return map_timeline(
        partial(_with_history, kernel, hierarchy_of(forecast)),
        days,
        on_common_days(forecast, observed, **given),
        gap=gap,
        lookback=lookback,
        core=tuple(dim for dim in _CORE if dim in dims),
        output=output,
    )


def _with_history(
    kernel: Callable[..., Floats],
    tree: Hierarchy,
    timeline: Timeline,
    forecast: Floats,
    observed: Floats,
    duration: Floats,
    **others: Floats,
) -> Floats:
    check_memory(
        _VALUES_PER_PERIOD * len(forecast) * len(tree.edges),
        f"A history of {len(forecast):,} days",
        "Use a shorter window, and compute it lazily with .chunk(day=...).",
    )
    history = ForecastHistory(
        timeline, *np.ascontiguousarray(tree.to_bottom(np.stack([forecast, observed]), duration))
    )
    return kernel(history, tree, duration, **others)


def each_day(
    kernel: Callable[..., Floats], forecast: xr.DataArray, others: Mapping[str, xr.DataArray]
) -> xr.DataArray:
    """Replace a canonical forecast by ``kernel(tree, chunk, forecast, duration, **others)``."""
    days = forecast.indexes["day"]
    return map_days(
        partial(kernel, hierarchy_of(forecast)),
        {"forecast": forecast, "duration": duration_of(forecast), **others},
        {},
        windows(days, days[:0], window=None, gap=1),
        core=("node",),
        output={"node": forecast.sizes["node"]},
    )


def _coherent(tree: Hierarchy, chunk: Chunk, forecast: Floats, duration: Floats) -> Floats:
    """Rebuild a forecast that is coherent but for rounding, and refuse any other."""
    values, duration = forecast.T, duration.T
    misfit = np.abs(tree.violation(values, duration))
    largest = np.fmax.reduce(np.abs(values), axis=1, keepdims=True)
    wrong = misfit > _ROUNDING * np.fmax(largest, median(largest, axis=0))
    if not wrong.any():
        return tree.to_nodes(tree.to_bottom(values, duration), duration).T
    if tree.nested and fits_other_aggregation(tree, values, values[:, tree.finest], duration):
        raise XthiefError(other_aggregation_message("the forecast", tree))
    day, node = np.argwhere(wrong)[0]
    raise XthiefError(
        f"The forecast is not coherent: on day {show(chunk.days[day])}, level {tree.level[node]}, "
        f"position {tree.position[node]} differs from the {tree.aggregation} of its periods by "
        f"{misfit[day, node]:.4g}. Make it so with .thief.combine(), .reconcile() or .aggregate()."
    )
