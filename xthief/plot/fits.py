"""The figure of a fit's weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError
from xthief.panel import Data, Panel
from xthief.plot import canvas
from xthief.plot.names import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def weights(data: Data, *, ax: Axes | None = None) -> Axes:
    """Draw the weights of a fit. Each expert has a band, in which its levels run coarse to fine.

    For one day, each cell is the weight of one forecast in one period of the result. For a range
    of days, each is the weight of one level of one expert in the whole day, and they sum to 1.

    Parameters
    ----------
    data
        The result of `xthief.fit`, or its variable `weights`. Products are not shown.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.fit(day=slice("2023-02", None)).thief.plot.weights()
    """
    matrix = data.get("weights") if isinstance(data, xr.Dataset) else data
    if matrix is None or not {"period", "expert"} <= set(matrix.dims):
        raise XthiefError("This figure needs the result of .thief.fit(), or its weights.")
    canvas.check_one(matrix, "period", "expert", "level", "position", "node", "day")
    matrix = matrix.drop_vars(["block", "slot"], errors="ignore")
    is_range = matrix.sizes.get("day", 1) > 1
    if "day" not in matrix.coords:
        matrix = matrix.assign_coords(day=0)
    panel = Panel.of(matrix, members=("expert", "period"))
    values = canvas.only(
        panel.forecast.isel(series=0, horizon=0), "expert", "node", "period", "day"
    )
    tree, names, ax = panel.tree, Names.of(panel), canvas.axes(ax)

    if is_range:
        own = values.values.mean(axis=2) * tree.summing().sum(axis=1, keepdims=True)
        shares = np.add.reduceat(own, [tree.nodes(level).start for level in tree.levels], axis=1)
        _bands(ax, canvas.day_axis(ax, panel.days), shares, panel.experts, "weight")
        whole = names.level(tree.length)
        canvas.title(ax, f"Weight in the {whole} of each expert's levels, coarse to fine")
    else:
        _bands(ax, matrix["period"].values, values.values[..., 0], panel.experts, "weight")
        ax.locator_params("x", integer=True)
        ax.set(xlabel="period of the result")
        canvas.title(ax, "Weight of each expert's nodes, coarse to fine")
    return ax


def _bands(ax: Axes, x: Any, values: Floats, experts: list[Any], label: str) -> None:
    """Draw (expert, row, x), with the experts' bands from the top down."""
    count, rows = values.shape[:2]
    y = (np.arange(count * rows) + 0.5) / rows
    # A few weights are far larger than the rest, and would leave those pale.
    sizes = np.abs(values[~np.isnan(values)])
    limit = (np.quantile(sizes, 0.995) if sizes.size else 0) or 1
    colours: Any = {"cmap": "RdBu", "vmin": -limit, "vmax": limit, "rasterized": True}
    cells = ax.pcolormesh(x, y, values.reshape(len(y), -1), shading="nearest", **colours)
    for edge in range(1, count):
        ax.axhline(edge, color=canvas.INK, linewidth=0.6)
    ax.set_yticks(np.arange(count) + 0.5, canvas.texts(experts))
    ax.set_ylim(count, 0)
    ax.tick_params("y", length=0)
    canvas.colour_bar(ax, cells, label=label, extend="both")
