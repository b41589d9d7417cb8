"""Find the variables of a Dataset by name, so that every call also takes plain arrays."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing

Data: TypeAlias = xr.DataArray | xr.Dataset


def forecast_of(data: Data) -> xr.DataArray:
    """The forecasts of a Dataset, or the array itself."""
    if not isinstance(data, xr.Dataset):
        return data
    if "forecast" not in data:
        raise XthiefError(
            f'The dataset has no variable "forecast", only {listing(data.data_vars) or "none"}. '
            'Pick one, as in ds[name], or rename it with .rename({"...": "forecast"}).'
        )
    return data["forecast"]


def result_of(data: Data) -> xr.DataArray:
    """Like `forecast_of`, but the one variable besides the truth will do under any name."""
    if isinstance(data, xr.Dataset):
        inputs = ("observed", "errors", "product_forecast", "exogenous", "context")
        others = [name for name in data.data_vars if name not in inputs]
        if len(others) == 1:
            return data[others[0]]
    return forecast_of(data)


def observed_of(data: Data, observed: Data | None) -> Data:
    """The observations that were passed, or else those of the Dataset."""
    if observed is not None:
        return observed
    if isinstance(data, xr.Dataset) and "observed" in data:
        return data["observed"]
    raise XthiefError("There is nothing to compare the forecasts with. Pass observed.")


def inputs_in(
    data: Data, observed: Data | None, errors: xr.DataArray | None, products: xr.DataArray | None
) -> dict[str, Any]:
    """The arrays that go with a forecast. What was passed overrules the Dataset."""
    own: Any = data if isinstance(data, xr.Dataset) else {}
    exogenous = own.get("exogenous")
    if observed is None:
        observed = own.get("observed")
        errors = own.get("errors") if errors is None else errors
    elif isinstance(observed, xr.Dataset):
        exogenous = observed.get("exogenous", exogenous)
        observed = observed.get("observed", observed)
    products = own.get("product_forecast") if products is None else products
    found = {"observed": observed, "errors": errors, "products": products, "exogenous": exogenous}
    return {name: array for name, array in found.items() if array is not None}


def hierarchies(data: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """The variables of a dataset that have a value for each node, without its regressors."""
    arrays = data.drop_dims("regressor", errors="ignore").data_vars
    found = {name: v for name, v in arrays.items() if {"position", "node"} & set(v.dims)}
    if not found:
        raise XthiefError(
            f'None of the variables {listing(data.data_vars)} has the dimension "position" or '
            '"node". Pass a forecast or observations.'
        )
    return found


def with_experts(forecast: xr.DataArray) -> xr.DataArray:
    """The forecast with a labelled dimension `expert`."""
    if "expert" in forecast.indexes:
        return forecast
    if "expert" in forecast.dims:
        return forecast.assign_coords(expert=np.arange(forecast.sizes["expert"]))
    if "expert" in forecast.coords and forecast["expert"].ndim == 0:
        return forecast.expand_dims("expert")
    raise XthiefError(
        f'forecast has no dimension "expert": its dimensions are '
        f"({', '.join(map(str, forecast.dims))}). Use .rename(...), or .thief.reconcile() for "
        "a single expert."
    )
