"""The findings about all regressors of a panel, for each zone and vintage."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xthief.panel import canonical, duration_of, hierarchy_of, ordinals
from xthief.panel.aggregation import share_duration
from xthief.panel.horizons import horizons_of
from xthief.panel.timeline import Timeline
from xthief.screening.details import regressor_findings


def of_regressors(
    panel: xr.Dataset, forecast: xr.DataArray, observed: xr.DataArray | None
) -> Iterator[tuple[Any, Any, str, str, dict[Any, Any]]]:
    """Yield the day, the regressor, the finding, its detail, and the labels of zone and horizon.

    `forecast` and `observed` are the panel's, in canonical form.
    """
    packed = canonical(panel["exogenous"].drop_vars("lead", errors="ignore"), "exogenous")
    packed, finest = share_duration(packed, forecast), hierarchy_of(packed).finest
    periods = (duration_of(packed).values[finest] > 0).sum(axis=0)
    values, days = packed.isel(node=finest).values, packed.indexes["day"]
    (numbers,), origin = ordinals(days), _origin(forecast, observed)
    for at in np.ndindex(*packed.shape[:-2]):
        place = {dim: packed[dim].values[i] for dim, i in zip(packed.dims, at, strict=False)}
        name, due = place.pop("regressor"), numbers <= origin + int(place.get("horizon", 1))
        found = regressor_findings(Timeline(numbers, 1), days, values[at].T, periods, due)
        for day, finding, detail in found:
            yield days[day], name, finding, detail, place


def _origin(forecast: xr.DataArray, observed: xr.DataArray | None) -> int:
    """The calendar number of the latest day with prices, or from which a forecast was made.

    A panel's own days may go on further, for longer horizons or for a list of holidays.
    """
    horizon = min(horizons_of(forecast))
    nearest = forecast.sel(horizon=horizon) if "horizon" in forecast.dims else forecast
    arrays = {horizon: nearest} if observed is None else {horizon: nearest, 0: observed}
    numbers = ordinals(*(array.indexes["day"] for array in arrays.values()))
    latest = [numbers[0][0] - 1]
    for (ahead, array), own in zip(arrays.items(), numbers, strict=True):
        has_values = ~np.isnan(array.values).reshape(-1, len(own)).all(axis=0)
        latest += list(own[has_values][-1:] - ahead)
    return int(max(latest))
