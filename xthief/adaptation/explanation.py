"""`explain`: what each expert and the correction contribute to `adaptive`'s forecast."""

from dataclasses import replace
from typing import Any

import xarray as xr

from xthief.adaptation.adaptive import HALFLIFE, Adaptive, Reuse, Steps, prepare_adaptive
from xthief.combination.estimators import Shrink, StructureChoice, estimator
from xthief.combination.limits import Bounds
from xthief.combination.zones import Zones
from xthief.exceptions import XthiefError
from xthief.panel import Data, canonical, label_result
from xthief.panel.horizons import each_horizon
from xthief.screening.screen import Screen
from xthief.solver.gls import System
from xthief.solver.hierarchy import Aggregation


@each_horizon
def explain(
    data: Data,
    day: Any,
    *,
    forecast: xr.DataArray | None = None,
    errors: xr.DataArray | None = None,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "drop",
    robust: bool = True,
    halflife: float | None = HALFLIFE,
    skill: bool = True,
    correct: bool = True,
    structure: StructureChoice = "by_expert",
    shrink: Shrink = "linear",
    window: int | None = 1092,
    gap: int = 1,
    min_periods: int | None = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Split `adaptive`'s forecast of a day into a part for each expert, and the correction.

    Expert q contributes S G_q f_q, its weights times its forecast. An expert that was missing or
    dropped contributes zero. The source "correction" is the rest: the error correction, and
    whatever bounds and fixed values moved.

    Parameters
    ----------
    data
        A panel, as for `adaptive`. All keyword arguments but `forecast` are those of `adaptive`.
    day
        One day. A list or a slice gives several, along `day`.
    forecast
        The result of `adaptive` with the same arguments, to save computing it again.

    Returns
    -------
    DataArray
        `contribution` (source, level, position), whose sum over `source` is the forecast.

    Examples
    --------
    >>> import xthief
    >>> parts = xthief.explain(xthief.simulate(days=60), "2023-03-01")
    >>> parts.dims, parts["source"].values.tolist()[-2:]
    (('source', 'level', 'position'), ['Drifting', 'correction'])
    """
    prepared = prepare_adaptive(
        data, estimator(structure, shrink), Steps(robust, skill, correct),
        errors=errors, observed=observed, products=products, screen=screen, halflife=halflife,
        window=window, gap=gap, min_periods=min_periods, days=day, bounds=bounds, fixed=fixed,
        zones=zones, aggregation=aggregation, quiet=forecast is not None,
    )  # fmt: skip
    total = prepared.forecast() if forecast is None else forecast
    result = _contributions(prepared, canonical(total, "forecast", aggregation), slice(None))
    one = not isinstance(day, slice | list) and result.sizes.get("day") == 1
    return result.squeeze("day") if one else result


@each_horizon
def adaptive_explained(
    panel: xr.Dataset,
    days: Any,
    *,
    window: int | None,
    gap: int = 1,
    bounds: Bounds | None = None,
    reuse: Reuse | None = None,
    structural: bool = False,
) -> tuple[xr.DataArray, xr.DataArray]:
    """`adaptive` on `days`, and `explain` for the last of them, from one preparation.

    The panel is packed, and has no dimension `horizon`. The contributions keep the dimension `day`.
    With `structural`, the weights come from the hierarchy alone, so no past errors are needed.
    """
    prepared = prepare_adaptive(
        panel,
        estimator("str" if structural else "by_expert", "linear"),
        Steps(False, False, False) if structural else Steps(),
        halflife=HALFLIFE,
        window=window,
        gap=gap,
        days=days,
        bounds=bounds,
    )
    combined = prepared.forecast(reuse)
    return combined, _contributions(prepared, combined, slice(-1, None))


def _contributions(prepared: Adaptive, total: xr.DataArray, days: slice) -> xr.DataArray:
    """Split the packed forecast `total` by source, on a slice of the prepared days."""
    problem = prepared.problem
    if "correction" in problem.experts:
        raise XthiefError('The name "correction" is reserved by explain. Rename that expert.')
    problem = replace(problem, forecast=problem.forecast.isel(day=days), limits={})
    sizes = {"expert": len(problem.experts), **problem.targets}
    parts = prepared.combine(problem, output=(System.contributions, sizes), warn_on=[])
    total = total.sel(day=problem.forecast["day"].values)
    rest = total.variable - parts.variable.sum("expert", skipna=False)
    first = parts.isel(expert=[0]).assign_coords(expert=["correction"])
    correction = first.copy(data=rest.set_dims(first.sizes).transpose(*first.dims).data)
    joined = xr.concat([parts, correction], "expert", coords="minimal", compat="override")
    joined = joined.rename("contribution").rename(expert="source").transpose("source", ...)
    return label_result(joined, problem.source, **total.attrs)
