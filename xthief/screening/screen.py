"""`screen=`: warn of broken forecasts before they are combined, or drop them."""

from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import WarnOnce, XthiefWarning, choose, show
from xthief.panel import hierarchy_of
from xthief.panel.lookback import map_timeline, on_common_days
from xthief.panel.timeline import Timeline
from xthief.screening.feeds import LOOKBACK, Feeds
from xthief.screening.inputs import places
from xthief.screening.rules import RULES
from xthief.solver.hierarchy import Hierarchy

Screen: TypeAlias = Literal["drop", "warn", "off"]


class BrokenForecastWarning(XthiefWarning):
    """Some forecasts cannot be right. ``fields["dropped"]`` says whether they were left out."""


def feeds_of(
    tree: Hierarchy, timeline: Timeline, forecast: Floats, observed: Floats, duration: Floats
) -> Feeds:
    """Convert sums to means, and set nodes of zero duration to NaN. Days are the first axis."""
    if tree.aggregation == "sum" or not duration.all():
        periods = np.where(duration > 0, tree.level if tree.aggregation == "sum" else 1, np.nan)
        forecast, observed = forecast / periods[:, None], observed / periods
    return Feeds(timeline, tree, forecast, observed)


def first_rule(feeds: Feeds) -> Floats:
    """For each (day, expert), the number from 1 of the first rule that applies, or 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.array([rule(feeds) for rule in RULES.values()])
    return found.any(axis=0) * (found.argmax(axis=0) + 1.0)


def feed_arrays(forecast: xr.DataArray, observed: xr.DataArray | None) -> dict[str, xr.DataArray]:
    """The arguments of `feeds_of`, from canonical arrays. Missing observations are NaN."""
    if observed is None:
        bare = forecast.isel(dict.fromkeys(set(forecast.dims) - {"node", "day"}, 0), drop=True)
        observed = xr.DataArray(np.full(bare.shape, np.nan), bare.coords, bare.dims)
    return on_common_days(forecast, observed)


def screen_forecasts(
    forecast: xr.DataArray,
    observed: xr.DataArray | None,
    errors: xr.DataArray | None,
    screen: Screen,
    *,
    gap: int,
    days: slice,
    quiet: bool = False,
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """Screen a canonical forecast on a slice of its days. Returns the forecast and its errors."""
    if choose("screen", screen, {name: name for name in get_args(Screen)}) == "off":
        return forecast, errors
    found = map_timeline(
        partial(_find, hierarchy_of(forecast)),
        forecast.isel(day=days),
        feed_arrays(forecast, observed),
        gap=gap,
        lookback=LOOKBACK,
        core=("expert", "node"),
        output={"expert": forecast.sizes["expert"]},
    ).reset_coords(drop=True)
    found = found.assign_coords(expert=forecast.indexes["expert"])
    if found.chunks is None and not found.values.any():
        return forecast, errors
    # The warning is issued inside the dask graph, so that lazy input is not computed here.
    once = None if quiet else WarnOnce(lazy=found.chunks is not None)
    warn = partial(_warn, once, screen, [(dim, found[dim].values) for dim in found.dims])
    broken = xr.apply_ufunc(warn, found, *places(found), dask="parallelized", output_dtypes=[bool])

    def without(array: xr.DataArray) -> xr.DataArray:
        mask = broken.reindex(day=array.indexes["day"], fill_value=False).variable
        return array.where(~mask).transpose(..., *array.dims)

    dated = errors is not None and "lag" not in errors.dims and screen == "drop"
    return without(forecast), without(errors) if errors is not None and dated else errors


def _find(tree: Hierarchy, timeline: Timeline, **arrays: Floats) -> Floats:
    return first_rule(feeds_of(tree, timeline, **arrays))


def _warn(
    warn: WarnOnce | None, screen: Screen, labels: Any, found: Floats, *positions: Any
) -> Any:
    """Warn of a chunk's latest findings, and return the mask to drop. See `places`."""
    latest_first = np.argwhere(found.T)[::-1, ::-1]
    if warn and len(latest_first):
        cases = []
        for at in latest_first[:3]:
            where = zip(labels, positions, at, strict=True)
            names = ", ".join(f"{dim} {show(own[place.flat[i]])}" for (dim, own), place, i in where)
            cases.append(f"{names}: {list(RULES)[int(found[tuple(at)]) - 1]}")
        more = f"; and {len(latest_first) - 3} more" if len(latest_first) > 3 else ""
        action = "are left out" if screen == "drop" else "are used all the same"
        warn(
            BrokenForecastWarning(
                f"Some forecasts look broken, and {action} ({'; '.join(cases)}{more}). "
                "xthief.check(panel) lists them, and the option screen decides what is done.",
                "broken_forecasts",
                dropped=screen == "drop",
            )
        )
    return (found > 0) & (screen == "drop")
