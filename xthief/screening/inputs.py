"""Screen labelled prices and regressors, so that nothing learns from their broken days."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import WarnOnce, XthiefWarning, listing, show
from xthief.panel import hierarchy_of
from xthief.panel.lookback import map_timeline
from xthief.panel.timeline import Timeline
from xthief.screening import prices
from xthief.screening.regressors import judge_regressor

KIND = "broken_input"
"""The `kind` of the warnings about broken prices and regressors."""


def broken_days(
    observed: xr.DataArray, forecast: xr.DataArray | None = None, *, quiet: bool = False
) -> xr.DataArray:
    """Which days of canonical observations are broken, with a warning if any is.

    A `forecast` that foresaw extreme prices vouches for them.
    """
    arrays = {"values": _finest(observed)}
    if forecast is not None:
        size = abs(_finest(forecast))
        size = size.mean([x for x in size.dims if x not in observed.dims or x == "node"])
        arrays["expected"] = size.reindex(day=observed.indexes["day"])
    found = _map(prices.left_out, arrays, prices.LOOKBACK)
    return _warned(found, None if quiet else _prices_warning)


def screen_regressors(exogenous: xr.DataArray, *, quiet: bool = False) -> xr.DataArray:
    """Packed regressors with NaN on their broken days, and each in one unit throughout."""
    factor = _map(_factor, {"values": _finest(exogenous)}, None)
    broken = _warned(factor.isnull(), None if quiet else _regressors_warning)
    return exogenous.copy(data=(exogenous.variable * factor.variable.where(~broken.variable)).data)


def _finest(array: xr.DataArray) -> xr.DataArray:
    return array.isel(node=hierarchy_of(array).finest).reset_coords(drop=True)


def _map(
    kernel: Callable[..., Any], arrays: Mapping[str, xr.DataArray], lookback: int | None
) -> xr.DataArray:
    days = arrays["values"]
    return map_timeline(kernel, days, arrays, gap=1, lookback=lookback, core=("node",), output={})


def _factor(timeline: Timeline, values: Floats) -> Floats:
    verdict = judge_regressor(timeline, values)
    return np.where(verdict.fault > 0, np.nan, verdict.factor)


def _prices_warning(labels: Mapping[Any, Any]) -> XthiefWarning:
    message = (
        "The prices hold zeros, another unit or a placeholder such as 9999 "
        f"({listing(labels['day'])}). Such days are taken as unknown. xthief.check lists them: "
        "correct them, or set them to NaN."
    )
    return XthiefWarning(message, KIND, ("observed",), days=labels["day"])


def _regressors_warning(labels: Mapping[Any, Any]) -> XthiefWarning:
    names, days = labels["regressor"].tolist(), labels["day"]
    message = (
        f"The regressor{'s' * (len(names) > 1)} {listing(names)} look{'s' * (len(names) == 1)} "
        f"broken on {len(days)} day{'s' * (len(days) > 1)}, last on {show(days[-1])}. A day is "
        "forecast without its broken regressors. xthief.check(panel) lists them."
    )
    return XthiefWarning(message, KIND, tuple(names), days=days)


def _warned(found: xr.DataArray, warning: Callable[..., XthiefWarning] | None) -> xr.DataArray:
    """`found` as a mask. The warning is issued when it is computed, so lazy input stays lazy."""
    if warning is None:
        return found > 0
    labels = {dim: found[dim].values for dim in found.dims}
    warn = partial(_warn, WarnOnce(lazy=found.chunks is not None), warning, labels)
    return xr.apply_ufunc(warn, found, *places(found), dask="parallelized", output_dtypes=[bool])


def places(array: xr.DataArray) -> list[xr.Variable]:
    """The positions along each dimension, chunked like `array`, for a task to find its labels."""
    positions = [xr.Variable(dim, np.arange(size)) for dim, size in array.sizes.items()]
    if array.chunks is None:
        return positions
    return [x.chunk({x.dims[0]: own}) for x, own in zip(positions, array.chunks, strict=True)]


def _warn(warn: WarnOnce, warning: Any, labels: Any, found: Floats, *positions: Any) -> Any:
    if found.any():
        where = zip(labels.items(), positions, found.nonzero(), strict=True)
        warn(warning({dim: own[np.unique(place.flat[at])] for (dim, own), place, at in where}))
    return found > 0
