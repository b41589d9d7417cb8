"""Bring what earlier releases stored to the current format."""

import xarray as xr

from xthief.panel import Panel


def migrated(data: xr.Dataset) -> xr.Dataset:
    """A file's Dataset in the current format. One that has nothing to change stays as it is."""
    owners = (data, *data.data_vars.values())
    if not any(str(owner.attrs.get("xthief_format_version")) == "1" for owner in owners):
        return data
    # With experts, a dimension of that name is the user's own.
    if "method" in {*data.dims, *data.coords} and not {"model", "expert"} & set(data.dims):
        data = data.rename(method="model")
    if "context_day" in data.dims and "observed" in data:
        orders = {name: array.dims for name, array in data.items()}
        data = Panel.of(data, whole=True).with_layout(orders=orders).to_dataset()
    return data
