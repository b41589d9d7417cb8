"""`combine(groups=...)`: results that add up across series too.

The covariance of the errors is taken to be one across series times one across nodes. Under such a
Kronecker product, the optimum is that of each series' own combination, reconciled across series.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xthief.arrays import Bools, Floats, Ints
from xthief.combination.problem import Problem
from xthief.exceptions import XthiefError
from xthief.panel import Panel, Settings
from xthief.panel.chunks import dated
from xthief.panel.groups import Groupings, Groups
from xthief.panel.kernels import map_kernel
from xthief.panel.limits import never_negative
from xthief.solver.groups import MOST_ERRORS, reconciled_parts, shrunk_covariance


def with_groups(
    panel: Panel, settings: Settings, groupings: Groupings | None
) -> tuple[Panel, Groups | None]:
    """The panel with observations for the totals that it has forecasts of, and the groups."""
    if groupings is None:
        return panel, None
    lower, upper = settings.bounds or (None, None)
    is_plain = upper is None and (lower is None or (np.isscalar(lower) and lower == 0))
    if not is_plain or settings.zones is not None or settings.fixed is not None:
        raise XthiefError(
            "groups= goes with no zones, no fixed values, and no bounds but (0, None)."
        )
    if not panel.tree.nested:
        raise XthiefError("groups= needs a level that divides all others. Add level 1.")
    groups = Groups.of(panel.series, groupings)
    if panel.observed is None:
        return panel, groups
    built = groups.panel(panel).observed
    assert built is not None
    return replace(panel, observed=built[: len(panel.series)]), groups


def across_groups(
    problem: Problem, result: xr.DataArray, groups: Groups, *, learns: bool
) -> xr.DataArray:
    """A result (series, horizon, node, day) with all totals, which adds up.

    The covariance is that of the errors of whole cycles if it `learns`, and else each series'
    number of parts. An amount that has never been negative does not become so.
    """
    panel, settings, tree = problem.panel, problem.settings, problem.panel.tree
    finest = result.isel(node=tree.finest)
    errors = xr.zeros_like(finest.isel(node=0, day=[0])) * np.nan
    if learns and problem.errors is not None:
        if "lag" in problem.errors.dims:
            raise XthiefError("groups= learns from realised errors. Leave out the in-sample ones.")
        errors = problem.errors.isel(node=tree.finest).mean(["expert", "node"])
    has_floor = settings.bounds is not None and settings.bounds[0] is not None
    is_floored = never_negative(panel, settings, problem.days) | has_floor
    parts = []
    for at, horizon in enumerate(panel.horizons):
        own = replace(settings, gap=settings.gap_at(horizon))
        window = dated(problem.days, errors.indexes["day"], own)
        parts.append(
            map_kernel(
                partial(_reconciled, groups, settings.halflife),
                finest.variable[:, at],
                xr.Variable(("series", "past"), errors.data[:, at]),
                is_floored,
                xr.Variable("day", window.start),
                xr.Variable("day", window.stop),
                along=[["series", "node"], ["series", "past"], ["series"], [], []],
                to=[["series", "node"]],
                series=len(groups.labels),
            )
        )
    values = xr.Variable.concat(parts, "horizon").transpose(*finest.dims)
    panel = groups.panel(panel)
    nodes = panel.aggregate(xr.DataArray(values, finest.coords))
    return nodes.isel(node=slice(tree.finest.stop))


def _reconciled(
    groups: Groups,
    halflife: float | None,
    forecasts: Floats,
    errors: Floats,
    is_floored: Bools,
    start: Ints,
    stop: Ints,
) -> Floats:
    """From forecasts (day, series, node) and errors (series, past), with each day's window."""
    added = (0, len(groups.labels) - forecasts.shape[1]), (0, 0)
    errors = np.pad(errors, added, constant_values=np.nan)[groups.order]
    result = np.empty((len(forecasts), len(groups.labels), forecasts.shape[2]))
    for day, forecast in enumerate(forecasts):
        own = errors[:, max(start[day], stop[day] - MOST_ERRORS) : stop[day]]
        own = own * np.exp2(np.arange(-own.shape[1], 0) / (2 * halflife)) if halflife else own
        forecast = np.pad(forecast, added, constant_values=np.nan)[groups.order]
        covariance = shrunk_covariance(own, groups.sizes)
        floors = is_floored[day, groups.parts]
        result[day] = groups.summed(reconciled_parts(groups.summing, forecast, *covariance, floors))
    return result
