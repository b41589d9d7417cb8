"""Bring what earlier releases stored to the current format."""

import xarray as xr

from xthief.panel import Panel


def migrated(data: xr.Dataset) -> xr.Dataset:
    """A file's Dataset in the current format. One that has nothing to change stays as it is."""
    if not _is_format_1(data):
        return data
    # With experts, a dimension of that name is the user's own.
    if "method" in {*data.dims, *data.coords} and not {"model", "expert"} & set(data.dims):
        data = data.rename(method="model")
    if "context_day" in data.dims and "observed" in data:
        orders = {name: array.dims for name, array in data.items()}
        data = Panel.of(data, whole=True).with_layout(orders=orders).to_dataset()
    return data


def with_fetched_leads(data: xr.Dataset) -> xr.Dataset:
    """Fetched data of format 1 took wind and solar of 18:00 to be known before the auction."""
    if "fetched" not in data.attrs or "lead" not in data.coords or not _is_format_1(data):
        return data
    is_late = data["regressor"].astype(str).str.contains("(?:solar|wind onshore|wind offshore)$")
    return data.assign_coords(lead=data["lead"].where(~is_late, 0))


def _is_format_1(data: xr.Dataset) -> bool:
    owners = (data, *data.data_vars.values())
    return any(str(owner.attrs.get("xthief_format_version")) == "1" for owner in owners)
