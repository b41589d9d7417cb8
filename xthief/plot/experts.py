"""Figures of how the experts relate to each other."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.combination import calls
from xthief.combination.estimators import Shrink, StructureChoice
from xthief.evaluation.contest import Contest, as_methods, methods_panel, sweep_axes
from xthief.exceptions import XthiefError
from xthief.findings import report
from xthief.panel import Data, check_memory, result_of
from xthief.panel.settings import Bounds, Screen, Span, Zones
from xthief.plot import canvas
from xthief.plot.names import Names
from xthief.solver.hierarchy import Aggregation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED = 10
_SHARE_DIMS = ("expert", "day")
_CENTRED: Any = {"ha": "center", "va": "center"}


def correlation(
    data: Data, observed: Data | None = None, *, level: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the correlation of the errors at each pair of nodes, expert by expert.

    The blocks on the diagonal are what ``structure="by_expert"`` keeps. Within a block the nodes
    run from coarse to fine, and its number is the mean correlation of two experts at the same
    node. Each pair uses the days that both have.

    Parameters
    ----------
    data
        Forecasts, or a panel. Without `observed`, a panel's `errors` are used if it has them
        (with `lag`, those of the last origin).
    observed
        What happened.
    level
        Draw one number for each pair of experts: the correlation of all their errors at this level.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.plot.correlation()
    """
    if observed is None and isinstance(data, xr.Dataset) and "errors" in data:
        panel, dim = methods_panel(_last_sample(data["errors"]), None)
    else:
        contest = Contest.of(data, observed)
        panel, dim = contest.with_forecast(contest.forecast - contest.observed).panel, contest.dim
    canvas.check_single(panel, dim)
    report(panel.findings)
    return draw_correlation(
        canvas.only(panel.forecast, dim, "node", "day"), Names.of(panel), level, ax
    )


def _last_sample(errors: xr.DataArray) -> xr.DataArray:
    """The in-sample errors of the last origin, with their lags as days. Other errors stay."""
    if "lag" not in errors.dims:
        return errors
    if "day" in errors.dims:
        errors = errors.isel(day=errors.get_index("day").argmax())
    errors = errors.drop_vars(["day", "duration", "lag"], errors="ignore").rename(lag="day")
    return errors.assign_coords(day=np.arange(errors.sizes["day"]))


def draw_correlation(
    errors: xr.DataArray, names: Names, level: int | None, ax: Axes | None
) -> Axes:
    """Draw the correlation of errors (expert, node, day)."""
    dim, tree, count = errors.dims[0], names.tree, len(errors)
    labels = [""] if dim not in errors.indexes and count == 1 else canvas.texts(errors[dim].values)
    nodes, values = tree.size, errors.values
    heading = "Error correlation of all nodes, coarse to fine"
    if level is not None:
        level = canvas.check_level(level, tree.levels)
        nodes, values = 1, values[..., tree.nodes(level), :]
        heading = f"Error correlation, {names.level(level)}"
    columns = count * nodes
    check_memory(6 * columns**2, f"The correlation of {columns:,} nodes", "Select fewer experts.")
    matrix = _pairwise_correlation(values.reshape(columns, -1))

    ax = canvas.axes(ax, 5.4 if level is None else 3.8)
    negative = bool((matrix < -0.2).any())
    colours: Any = {"cmap": "RdBu", "vmin": -1} if negative else {"cmap": "Blues", "vmin": 0}
    image = ax.imshow(matrix, vmax=1, extent=(0, count, count, 0), **colours)
    same_node = np.ma.masked_invalid(np.einsum("injn->ijn", matrix.reshape(2 * (count, nodes))))
    box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "boxstyle": "round,pad=0.2"}
    for (row, column), value in np.ndenumerate(same_node.mean(axis=-1).filled(np.nan)):
        if row != column and count <= _MOST_NUMBERED and not np.isnan(value):
            size = "medium" if count <= canvas.most_ticks(ax, 6) else "x-small"
            ax.text(column + 0.5, row + 0.5, f"{value:.2f}", bbox=box, size=size, **_CENTRED)
    for edge in range(1, count):
        ax.axhline(edge, color="white", linewidth=2)
        ax.axvline(edge, color="white", linewidth=2)
    canvas.label_matrix(ax, labels, 30, image)
    canvas.title(ax, heading)
    return ax


def _pairwise_correlation(rows: Floats) -> Floats:
    """As pandas' `corr`, but by matrix products, which a thousand rows need."""
    known = (~np.isnan(rows)).astype(float)
    values = np.nan_to_num(rows)
    count, total = known @ known.T, values @ known.T
    spread = count * (values**2 @ known.T) - total**2
    with np.errstate(divide="ignore", invalid="ignore"):
        return (count * (values @ values.T) - total * total.T) / np.sqrt(spread * spread.T)


def shares(
    data: Data,
    *,
    level: int | None = None,
    errors: xr.DataArray | None = None,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "certain",
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    window: Span = None,
    gap: int | None = None,
    min_periods: int | None = None,
    halflife: float | Span = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each expert's share of the combination over time.

    It takes a panel and the options of `xthief.shares`, or the result of that call, or a fit over
    a range of days.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.plot.shares(window=28)
    """
    options = {name: value for name, value in locals().items() if name not in ("data", "ax")}
    defaults = shares.__kwdefaults__ or {}
    if isinstance(data, xr.Dataset) and "share" in data:
        data = data["share"]
    if {"position", "node"} & set(data.dims):
        data = calls.shares(data, **options)
    elif not {"expert", "day"} <= set(data.dims) or any(
        value is not defaults[name] for name, value in options.items()
    ):
        raise XthiefError("This figure needs a panel, or the result of shares() without options.")
    share = result_of(data)
    if len(cells := sweep_axes(share)) > 1:
        share = as_methods(share, cells).rename(model="expert")
    canvas.check_one(share, *_SHARE_DIMS)
    return draw_shares(share, ax)


def draw_shares(share: xr.DataArray, ax: Axes | None) -> Axes:
    """Draw the shares of one series and horizon."""
    ax, table = canvas.axes(ax), canvas.only(share, *_SHARE_DIMS).to_pandas()
    ax.margins(x=0)
    days = canvas.day_axis(ax, table.columns)
    return canvas.lines(ax, days, table, "Each expert's share of the combination", 1)
