"""Take a panel's regressors as the experts had them, and work out their effect on the errors."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from xthief.adaptation.alignment import map_history
from xthief.adaptation.history import ForecastHistory
from xthief.arrays import Floats
from xthief.io.regressors import known_at
from xthief.panel import Data, canonical, hierarchy_of
from xthief.panel.horizons import horizons_of
from xthief.screening.inputs import screen_regressors
from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty import fundamentals

P = ParamSpec("P")
R = TypeVar("R")


def with_known_regressors(call: Callable[P, R]) -> Callable[P, R]:
    """Decorate a call of (forecast, observed), whose panel then has each horizon's regressors.

    One slice of a panel's vintages would lack the series that are known far ahead in any case.
    """
    signature = inspect.signature(call)

    @functools.wraps(call)
    def resolved(*args: P.args, **kwargs: P.kwargs) -> R:
        bound = signature.bind(*args, **kwargs)
        for name in ("forecast", "observed"):
            panel = bound.arguments.get(name)
            if isinstance(panel, xr.Dataset) and "horizon" in getattr(
                panel.get("exogenous"), "dims", ()
            ):
                each = [
                    known_at(_with_lead(panel["exogenous"]), h).variable for h in horizons_of(panel)
                ]
                always = "regressor", np.full(panel.sizes["regressor"], np.inf)
                known = panel.assign(exogenous=xr.Variable.concat(each, "horizon"))
                bound.arguments[name] = known.assign_coords(lead=always)
        return call(*bound.args, **bound.kwargs)

    return resolved


def _with_lead(exogenous: xr.DataArray) -> xr.DataArray:
    return exogenous if "lead" in exogenous.coords else exogenous.assign_coords(lead=np.nan)


def regressors_of(forecast: xr.DataArray, *panels: Data | None) -> xr.DataArray | None:
    """The screened regressors of the first panel that has any, as known at a forecast's horizon.

    They have the zones of the canonical `forecast`, and its periods along `_period`.
    """
    given = [x["exogenous"] for x in panels if isinstance(x, xr.Dataset) and "exogenous" in x]
    if not given:
        return None
    known = known_at(_with_lead(given[0]), horizons_of(forecast)[0])
    packed = canonical(known.drop_vars("lead"), "exogenous")
    own, tree = hierarchy_of(packed), hierarchy_of(forecast)
    for dim in packed.indexes.keys() & forecast.indexes.keys() - {"day"}:
        packed = packed.reindex({dim: forecast.indexes[dim]})
    packed = packed.isel(node=own.finest)
    if packed.chunks is None and packed.isnull().all():
        return None
    middles = (tree.edges[:-1] + tree.edges[1:]) // 2 // own.levels[-1]
    periods = screen_regressors(packed, quiet=True).reset_coords(drop=True).isel(node=middles)
    return periods.rename(node="_period")


def regressor_effects(
    days: xr.DataArray,
    forecast: xr.DataArray,
    observed: xr.DataArray,
    regressors: xr.DataArray,
    gap: int,
) -> xr.DataArray:
    """The `inflation` and `stretch` of `Fundamentals` along `_effect`, on the days of `days`."""
    return map_history(
        _effects,
        days,
        forecast,
        observed,
        gap=gap,
        lookback=fundamentals.lookback(gap),
        output={"_effect": 2, "_period": regressors.sizes["_period"]},
        regressors=regressors,
    )


def _effects(past: ForecastHistory, tree: Hierarchy, duration: Floats, regressors: Floats) -> Any:
    model = fundamentals.Fundamentals(past, np.ascontiguousarray(regressors))
    return np.stack([model.inflation, model.stretch], axis=1)
