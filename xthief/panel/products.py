"""The products that are traded on a day's prices: base, peak, off-peak and blocks of hours."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing
from xthief.panel.clock import clock_of
from xthief.panel.kernels import map_kernel
from xthief.panel.packing import Labelled, canonical, duration_of, hierarchy_of, with_attributes
from xthief.panel.panel import Panel
from xthief.panel.variables import hierarchies
from xthief.solver.hierarchy import NAMED, SPAN, Hierarchy, covered_periods

Block = str | tuple[float, float]


def products(
    data: Labelled, blocks: str | Iterable[Block] | Mapping[str, Block] = tuple(NAMED)
) -> Labelled:
    """The mean (or sum) of each day's finest level over blocks of hours.

    Hours are those of the local clock: on a day of 23 or 25 hours a product covers the periods
    that exist. It is NaN if one of them is unknown. Peak is given for every day, weekends too.

    Parameters
    ----------
    data
        A coherent forecast, a sample of such, or observations.
    blocks
        "base", "peak" (08 to 20), "off-peak", or a span such as "17-21", "06:30-09:00" or
        ``(17, 21)``. Spans can be joined, as in "07-09,17-20". One that passes midnight, like
        "22-06", takes both ends of the same day. A mapping gives the blocks names.

    Returns
    -------
    DataArray or Dataset
        `product` takes the place of `level` and `position`.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=24, freq="h")
    >>> prices = xthief.from_series(pd.Series(range(24), hours))
    >>> prices.thief.products(["base", "peak", "17-21"]).squeeze().to_series()
    product
    base     11.5
    peak     13.5
    17-21    18.5
    dtype: float64
    """
    if isinstance(data, xr.Dataset):
        named = _named(blocks)
        return with_attributes(
            xr.Dataset({k: products(v, named) for k, v in hierarchies(data).items()})
        )
    if "quantile" in data.coords:
        raise XthiefError(
            "The quantiles of hours do not add up to the quantile of a block. Take the products "
            'of .thief.sample(...), and then their .quantile(..., "sample").'
        )
    packed = canonical(data, "The data", needs_day=False)
    tree, clock, named = hierarchy_of(packed), clock_of(packed), _named(blocks)
    if clock.cycle != "day":
        raise XthiefError(f"Products are blocks of a day, but the cycle is a {clock.cycle}.")
    values = _over_blocks(tree, packed.variable, duration_of(packed).variable, named.values())
    coords = {name: c.variable for name, c in packed.coords.items() if "node" not in c.dims}
    result = xr.DataArray(values, {**coords, "product": list(named)}, name=data.name)
    return with_attributes(
        result.squeeze("day") if "day" in set(result.dims) - set(data.dims) else result, data
    )


def block_values(panel: Panel, array: xr.DataArray, names: list[str]) -> xr.DataArray:
    """`products` for an array (..., node, day) on a panel's nodes. "base" is any whole cycle."""
    duration = panel.duration.sel(day=array.indexes["day"]).variable
    values = _over_blocks(panel.tree, array.variable, duration, names)
    return xr.DataArray(values, {**array.coords, "product": names})


def _over_blocks(
    tree: Hierarchy, values: xr.Variable, duration: xr.Variable, blocks: Iterable[str]
) -> xr.Variable:
    finest = tree.levels[-1]
    covers = np.array([covered_periods(block, tree.length // finest) for block in blocks])
    weight = duration.isel(node=tree.finest)
    if tree.aggregation == "sum" and finest > 1:
        # Above level 1, a sum already includes the repeated hour.
        weight = weight.clip(max=1)
    kernel = partial(_weighted, covers=covers, mean=tree.aggregation == "mean")
    inputs = values.isel(node=tree.finest), weight
    totals = map_kernel(
        kernel, *inputs, along=2 * [["node"]], to=[["product"]], product=len(covers)
    )
    return totals.transpose(*("product" if dim == "node" else dim for dim in values.dims))


def _named(blocks: str | Iterable[Block] | Mapping[str, Block]) -> dict[str, str]:
    """Each block's name, and its spans as text."""

    def text(block: Block) -> str:
        if isinstance(block, tuple | list) and all(isinstance(h, int | float) for h in block):
            times = ("{:02}:{:02}".format(*divmod(round(60 * hour), 60)) for hour in block)
            return "-".join(time.removesuffix(":00") for time in times)
        return str(block)

    if isinstance(blocks, Mapping):
        named = {str(name): text(block) for name, block in blocks.items()}
    else:
        single = not isinstance(blocks, Iterable) or SPAN.match(text(blocks))  # type: ignore[arg-type]
        each = [blocks] if isinstance(blocks, str) or single else blocks
        named = {text(block): text(block) for block in each}  # type: ignore[arg-type]
    if not named:
        raise XthiefError(f"There is no block. Choose from {listing(NAMED)}, or give hours.")
    return named


def check_products(labels: Iterable[str]) -> None:
    """Refuse a label that names no block of the day."""
    for label in labels:
        covered_periods(label)


def _weighted(values: Floats, weight: Floats, *, covers: NDArray[np.bool_], mean: bool) -> Floats:
    """Aggregate the last axis under each row of `covers`. NaN spoils only the blocks it is in."""
    weighted = np.where(weight > 0, values * weight, 0.0)
    total = np.stack([weighted[..., row].sum(axis=-1) for row in covers], axis=-1)
    periods = weight @ covers.T
    return total / np.where(periods > 0, periods if mean else 1, np.nan)
