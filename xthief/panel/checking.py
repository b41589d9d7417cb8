"""The checks behind `Panel.of`: bring each of the user's arrays to the forecast's labels.

The arrays here are canonical, as `packing.canonical` describes: packed, with the user's labels.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing
from xthief.findings import Finding, recorder
from xthief.panel.aggregation import (
    fits_other_aggregation,
    from_finest,
    other_aggregation_message,
    rebuilt,
    select_levels,
    with_levels,
)
from xthief.panel.axes import placed
from xthief.panel.calendar import days_with, ordinals
from xthief.panel.clock import clock_of, periods_of
from xthief.panel.labels import (
    aggregation_of,
    check_agreement,
    check_length,
    clean_products,
    labels_of,
    match_labels,
)
from xthief.panel.packing import canonical, duration_of, hierarchy_of, node_coords
from xthief.solver.hierarchy import Hierarchy, covered_periods

_LONGEST_PAUSE = 31


def horizons_of(array: xr.DataArray) -> list[int]:
    """How many days ahead an array's forecasts look."""
    if "horizon" not in (*array.coords, *array.dims):
        return [1]
    labels = np.atleast_1d(array["horizon"].values)
    whole = labels.dtype.kind in "iuf" and ((labels >= 1) & (labels % 1 == 0)).all()
    if "horizon" not in array.coords or not whole or len(set(labels)) < len(labels):
        raise XthiefError(
            f"horizon has the labels {listing(labels)}, but must count the days ahead from 1, each "
            "once. Relabel with .assign_coords(horizon=...)."
        )
    return [int(label) for label in labels]


def on_horizons(array: xr.DataArray, name: str, horizons: list[int] | None) -> xr.DataArray:
    """Select the forecasts' horizons, which are None if they state none, from an array's own."""
    if "horizon" not in array.dims:
        return array
    if horizons is None:
        raise XthiefError(
            f'{name} has the dimension "horizon", but the forecasts have none. '
            "Say which they are for, with .assign_coords(horizon=...)."
        )
    own = array.indexes.get("horizon", pd.Index([]))
    if lacking := [horizon for horizon in horizons if horizon not in own]:
        raise XthiefError(f"{name} has no horizon {lacking[0]}, which the forecasts have. Add it.")
    return array if list(own) == horizons else array.sel(horizon=horizons)


def canonical_like(
    array: xr.DataArray,
    name: str,
    like: xr.DataArray,
    aggregation: str | None = None,
    *,
    needs_day: bool = True,
) -> xr.DataArray:
    """Make an array canonical, and check that it describes the same cycle as `like`."""
    tree = hierarchy_of(like)
    packed = canonical(array, name, tree.aggregation, needs_day=needs_day)
    if aggregation is None and aggregation_of(array, name) not in (None, tree.aggregation):
        raise XthiefError(
            f'{name} has aggregation "{aggregation_of(array, name)}", but the forecasts have '
            f'"{tree.aggregation}". Correct one coordinate, or pass aggregation= to '
            "override both."
        )
    check_length(name, hierarchy_of(packed), tree)
    check_agreement(packed, name, like, "the forecast")
    if "day" in packed.dims:
        ordinals(like.indexes["day"], packed.indexes["day"])
    return packed


def on_clock(packed: xr.DataArray, name: str, findings: list[Finding]) -> xr.DataArray:
    """Give a canonical array the durations of its clock, and blank the periods that it skips."""
    tree, days = hierarchy_of(packed), packed.indexes["day"]
    has_clock = tree.length > 1 and {"timezone", "cycle"} & set(packed.coords)
    if "duration" in packed.coords or not has_clock:
        return packed
    periods = periods_of(clock_of(packed), days)
    duration = xr.Variable(("node", "day"), tree.node_duration(periods.duration).astype(np.int32))
    packed, exists = packed.assign_coords(duration=duration), duration > 0
    if exists.all():
        return packed
    lost = days[:0] if packed.chunks else days_with(packed.notnull() & ~exists)
    if len(lost):
        detail = (
            f"{name} has values on {listing(lost)} for periods that the clock or the calendar "
            "skips. They are left out."
        )
        findings.append(Finding("skipped periods", detail, name))
    return packed.where(exists)


def share_duration(packed: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Give a canonical array the durations of `other`, on the days and levels that both have."""
    if "duration" not in other.coords:
        return packed
    own, theirs = hierarchy_of(packed), hierarchy_of(other)
    if "duration" in packed.coords and packed.indexes["day"].equals(other.indexes["day"]):
        stated, given = labels_of(packed, "duration"), labels_of(other, "duration")
        if own.levels == theirs.levels and np.array_equal(stated, given):
            return packed
    if any(k % theirs.levels[-1] for k in own.levels):
        return packed
    tree, known = with_levels(select_levels(other, theirs.levels[-1:]), "the data", own.levels)
    at = other.indexes["day"].get_indexer(packed.indexes["day"])
    duration = duration_of(packed).values
    merged = np.where(at >= 0, known.values[np.isin(tree.level, own.levels)][:, at], duration)
    if "duration" in packed.coords and (clash := (merged != duration).any(axis=0)).any():
        raise XthiefError(
            f"The forecasts and observations disagree on the duration of day "
            f"{listing(packed.indexes['day'][clash])}. Build both with the same time zone."
        )
    return packed.assign_coords(duration=(("node", "day"), merged.astype(np.int32)))


def checked_observed(
    packed: xr.DataArray,
    like: xr.DataArray,
    unmatched: tuple[str, ...],
    findings: list[Finding] | None,
) -> xr.DataArray:
    """Observations on the nodes and series of a forecast. They keep their days.

    Labels are not matched along the dimensions in `unmatched`. Without `findings`, the blocks are
    taken as they are.
    """
    if strays := [dim for dim in ("expert", "lag") if dim in packed.dims]:
        raise XthiefError(
            f'observed has the dimension "{strays[0]}", which observations cannot have. '
            "If these are errors, pass them as errors."
        )
    if "horizon" in packed.dims:
        # Joining panels along horizon repeats what happened, or pads it with NaN.
        packed = packed.max("horizon", keep_attrs=True)
    packed = share_duration(match_labels(packed, "observed", like, unmatched), like)
    own, levels = hierarchy_of(packed), hierarchy_of(like).levels
    if not own.nested and set(levels) <= set(own.levels):
        return select_levels(packed, levels)
    tree, duration = with_levels(packed, "observed", levels)
    record = None if findings is None else recorder(findings, lazy=bool(packed.chunks))
    complete = partial(_complete, record, own, tree)
    return select_levels(rebuilt(complete, packed, duration, tree), levels)


def _complete(
    record: Callable[[Iterable[Finding]], None] | None,
    own: Hierarchy,
    tree: Hierarchy,
    values: Floats,
    duration: Floats,
) -> Floats:
    """Fill the nodes that were not observed from the finest level, and check those that were."""
    built = tree.aggregate(values[..., own.finest], duration)
    if len(own.levels) == 1:
        return built
    given = values
    if own != tree:
        given = np.full_like(built, np.nan)
        given[..., np.isin(tree.level, own.levels)] = values
    blocks = slice(tree.finest.start)
    misfit = np.fmax(np.abs(given[..., blocks] - built[..., blocks]), 0)
    largest = max(np.fmax.reduce(built, None, initial=0), -np.fmin.reduce(built, None, initial=0))
    # Published prices are rounded, so small misfits are normal.
    if record is not None and misfit.max(initial=0) > 0.01 * largest:
        if fits_other_aggregation(tree, given, built[..., tree.finest], duration):
            raise XthiefError(other_aggregation_message("observed", tree))
        node = np.unravel_index(misfit.argmax(), misfit.shape)[-1]
        detail = (
            f"observed does not add up: level {tree.level[node]}, position {tree.position[node]} "
            f"differs from the {tree.aggregation} of the finest level by {misfit.max():.4g}. "
            "It is used as given. Pass the finest level alone to have the others built from it."
        )
        record([Finding("incoherent_observations", detail, "observed")])
    own_blocks = given[..., blocks]
    np.copyto(
        built[..., blocks], own_blocks, where=~np.isnan(own_blocks) & (duration[..., blocks] > 0)
    )
    return built


def checked_errors(
    packed: xr.DataArray,
    forecast: xr.DataArray,
    unmatched: tuple[str, ...],
) -> xr.DataArray:
    """The user's errors on the experts, series and nodes of a forecast. They keep their days."""
    if "expert" not in packed.dims:
        if forecast.sizes["expert"] > 1:
            raise XthiefError(
                'errors has no dimension "expert". If these are prices, pass them as observed=.'
            )
        packed = packed.drop_vars("expert", errors="ignore")
        packed = packed.expand_dims(expert=forecast["expert"].values)
    elif "expert" not in packed.indexes:
        packed = packed.assign_coords(expert=np.arange(packed.sizes["expert"]))
    packed = match_labels(packed, "errors", forecast, (*unmatched, "horizon"))
    if "lag" not in packed.dims:
        if "duration" in packed.coords:
            packed = packed.where(duration_of(packed) > 0)
        return on_nodes(packed, hierarchy_of(forecast))
    if not packed.get_index("lag").is_monotonic_increasing:
        packed = packed.sortby("lag")
    return _without_empty_origins(on_nodes(packed, hierarchy_of(forecast)))


def checked_rival(
    forecast: Any, name: str, like: xr.DataArray, aggregation: str | None
) -> xr.DataArray:
    """A second forecast of the cycle that `like` describes. It keeps its levels and days."""
    packed = canonical_like(forecast, name, like, aggregation)
    if "lag" in packed.dims:
        raise XthiefError(f'{name} has the dimension "lag", which only errors may have.')
    return share_duration(packed, like)


def on_nodes(packed: xr.DataArray, tree: Hierarchy) -> xr.DataArray:
    """Keep the levels of `tree`, with NaN for those that an array lacks."""
    if set(tree.levels) <= set((own := hierarchy_of(packed)).levels):
        return select_levels(packed, tree.levels)
    bare = packed.drop_vars(["level", "position", "duration"], errors="ignore")
    return placed(bare, own, tree).assign_coords(node_coords(tree))


def _without_empty_origins(errors: xr.DataArray) -> xr.DataArray:
    """Replace each origin that has no error at all by the one before.

    A Dataset pads the errors with such origins on the days between two refits. The look back is
    limited, so that a chunk needs only its neighbours and the errors can stream.
    """
    from xthief.panel.chunks import regular  # It needs Panel itself.

    errors = errors.transpose(..., "expert", "node", "day", "lag")
    if errors.chunks is None:
        return errors.copy(data=_carry_forward(errors.values))
    whole = regular(errors.variable, ("expert", "node", "lag")).data
    chunks = whole.chunks[-2]
    steps = math.ceil(_LONGEST_PAUSE / min(chunks[:-1])) if len(chunks) > 1 else 0
    before = (slice(None),) * (whole.ndim - 2)
    earlier = [
        whole.blocks[(*before, np.maximum(np.arange(len(chunks)) - step, 0))]
        for step in range(1, steps + 1)
    ]
    filled = whole.map_blocks(_carry_forward, *earlier, chunks=whole.chunks, meta=np.empty(()))
    return errors.copy(data=filled)


def _empty(block: Floats) -> Any:
    """Which origins of (..., expert, node, day, lag) hold no error, with all dimensions kept."""
    empty = np.isnan(block[..., :1]).all(axis=(-4, -3, -1), keepdims=True)
    return np.isnan(block).all(axis=(-4, -3, -1), keepdims=True) if empty.any() else empty


def _carry_forward(block: Floats, *earlier: Floats, block_id: Any = None) -> Floats:
    """Fill one block. `earlier` are those before it, the nearest first."""
    if not _empty(block).any():
        return block
    joined = np.concatenate([*earlier[: block_id[-2]][::-1], block], -2) if earlier else block
    origin = np.arange(joined.shape[-2])[:, None]
    latest = np.maximum.accumulate(np.where(_empty(joined), 0, origin), axis=-2)
    latest = np.where(origin - latest <= _LONGEST_PAUSE, latest, origin)
    return np.take_along_axis(joined, latest[..., -block.shape[-2] :, :], axis=-2)


def checked_quotes(products: xr.DataArray, forecast: xr.DataArray) -> xr.DataArray:
    """Forecasts (expert, product, day) on the series and horizons of a forecast.

    They may bring further experts. Without a horizon, they count as made one day ahead.
    """
    from_panel = getattr(products, "name", None) == "product_forecast"
    products = clean_products(products, "products")
    for label in products.indexes["product"]:
        covered_periods(label)
    check_agreement(products, "products", forecast, "the forecast")
    if "expert" in products.coords and "expert" not in products.dims:
        products = products.expand_dims("expert")
    dims = set(forecast.dims) - {"node", "horizon"} | {"product"}
    if set(products.dims) - {"horizon"} != dims or "expert" not in products.indexes:
        raise XthiefError(
            f"products has the dimensions {listing(products.dims)}, but needs "
            f"{listing(sorted(map(str, dims)))}, with labels. "
            'Add what it lacks, as in .expand_dims(expert=["broker"]).'
        )
    ordinals(forecast.indexes["day"], products.indexes["day"])
    shared = {
        dim: index
        for dim, index in forecast.indexes.items()
        if dim in products.indexes and dim not in ("expert", "horizon")
    }
    for dim, index in shared.items():
        if products.indexes[dim].intersection(index).empty:
            raise XthiefError(
                f"products is for {dim} {listing(products.indexes[dim], 3)}, but the forecast for "
                f"{listing(index, 3)}. Correct the labels."
            )
    if from_panel and "horizon" not in products.dims and horizons_of(products) != [1]:
        horizon = horizons_of(products)[0]
        raise XthiefError(
            f"The panel's quotes have horizon={horizon}, but .sel(horizon={horizon}) labels "
            "day-ahead quotes so too, which would look ahead. Select with "
            f".sel(horizon=[{horizon}]), which keeps the two apart."
        )
    if "horizon" not in products.coords:
        products = products.expand_dims(horizon=[1])
        shared["horizon"] = pd.Index(horizons_of(forecast))
    # Quotes keep their days, since those before the forecasts may give their errors.
    return products.reindex({dim: index for dim, index in shared.items() if dim != "day"})


def checked_regressors(exogenous: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Regressors as means over the nodes of a forecast, with a `lead` and a dimension `horizon`."""
    if "regressor" not in exogenous.dims:
        raise XthiefError(
            'exogenous has no dimension "regressor". Add it with .expand_dims(regressor=[...]).'
        )
    packed = share_duration(canonical(exogenous, "exogenous", "mean"), like)
    tree = hierarchy_of(like)
    check_length("exogenous", own := hierarchy_of(packed), tree)
    if own.levels != tree.levels:
        packed = from_finest(packed, "exogenous", tree.levels)
    for dim in packed.indexes.keys() & like.indexes.keys() - {"day", "horizon"}:
        packed = packed.reindex({dim: like.indexes[dim]}, copy=False)
    horizons = horizons_of(packed)
    if "horizon" not in packed.dims:
        # One slice of a panel holds what was known at its horizon, or is a day-ahead vintage.
        packed = packed.drop_vars("horizon", errors="ignore").expand_dims("horizon")
        horizons = [1]
    lead = packed.coords.get("lead", xr.DataArray(np.nan)).variable.astype(float)
    lead = lead.set_dims({"regressor": packed.sizes["regressor"]})
    return packed.assign_coords(horizon=horizons, lead=lead)
