"""Run a call on each slice of a dimension `horizon`, with a gap that rules out look-ahead."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing, whole_number

P = ParamSpec("P")
R = TypeVar("R")


def each_horizon(call: Callable[P, R]) -> Callable[P, R]:
    """Decorate a call that learns from errors, and whose first argument holds the forecasts.

    The forecast for day t at horizon h was made when prices were known up to day t - h. So each
    slice runs with `gap` at least h. All other arguments with a dimension `horizon` are sliced too.
    """
    signature = inspect.signature(call)

    @functools.wraps(call)
    def sliced(*args: P.args, **kwargs: P.kwargs) -> R:
        if not any(map(_has_horizon, (*args, *kwargs.values()))):
            return call(*args, **kwargs)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        arguments: dict[str, Any] = dict(bound.arguments)
        data = next(iter(arguments.values()))
        if not _has_horizon(data):
            if strays := [
                k for k, value in arguments.items() if "horizon" in getattr(value, "dims", ())
            ]:
                raise XthiefError(
                    f'{strays[0]} has the dimension "horizon", but the forecasts have none. '
                    "Say which they are for, with .assign_coords(horizon=...)."
                )
            return call(*args, **kwargs)
        run: Callable[..., Any] = call
        horizons, results = horizons_of(data), []
        for horizon in horizons:
            own = {key: _select(value, horizon, key) for key, value in arguments.items()}
            if "gap" in own:
                own["gap"] = max(whole_number("gap", own["gap"]), horizon)
            if horizon > 1 and (quotes := own.get("products")) is not None:
                own["products"] = quotes if _has_horizon(quotes) else quotes * np.nan
            if "horizon" not in data.dims:
                return cast(R, run(**own))
            results.append(run(**own).drop_vars("horizon", errors="ignore"))
        return cast(R, _join(results, horizons, gap=arguments.get("gap")))

    return sliced


def _has_horizon(value: object) -> bool:
    return isinstance(value, xr.DataArray | xr.Dataset) and "horizon" in (
        *value.coords,
        *value.dims,
    )


def horizons_of(data: xr.DataArray | xr.Dataset) -> list[int]:
    """How many days ahead the forecasts look."""
    if not _has_horizon(data):
        return [1]
    labels = np.atleast_1d(data["horizon"].values)
    whole = labels.dtype.kind in "iuf" and ((labels >= 1) & (labels % 1 == 0)).all()
    if "horizon" not in data.coords or not whole or len(set(labels)) < len(labels):
        raise XthiefError(
            f"horizon has the labels {listing(labels)}, but must count the days ahead from 1, each "
            "once. Relabel with .assign_coords(horizon=...)."
        )
    return [int(label) for label in labels]


def _select(value: Any, horizon: int, name: str) -> Any:
    if isinstance(value, tuple):
        return tuple(_select(part, horizon, name) for part in value)
    if not (_has_horizon(value) and "horizon" in value.dims):
        return value
    if horizon not in value.indexes.get("horizon", ()):
        raise XthiefError(f"{name} has no horizon {horizon}, which the forecasts have. Add it.")
    return at_horizon(value, horizon)


def at_horizon(data: Any, horizon: int) -> Any:
    """Select one horizon. A panel's quotes that have none count as made one day ahead."""
    quotes = data.get("product_forecast") if isinstance(data, xr.Dataset) else None
    if horizon > 1 and quotes is not None and "horizon" not in quotes.dims:
        data = data.assign(product_forecast=quotes * np.nan)
    return data.sel(horizon=horizon)


def _join(results: list[Any], horizons: list[int], gap: int | None) -> Any:
    """Put the slices together, with `horizon` just before the nodes."""
    joined = xr.concat(results, "horizon", coords="minimal", compat="override", join="outer")
    joined = joined.assign_coords(horizon=horizons)
    if gap is not None and "gap" in joined.attrs:
        joined.attrs["gap"] = gap
    if isinstance(joined, xr.Dataset):
        return joined
    inner = [dim for dim in ("level", "position", "node", "day") if dim in joined.dims]
    return joined.transpose(..., "horizon", *inner)
