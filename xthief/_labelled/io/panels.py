"""Read a panel of forecasts."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xthief._labelled.io.files import Files, find_files
from xthief._labelled.io.netcdf import open_netcdf


def read_panel(
    path: Files,
    *,
    chunks: Any = None,
    tz: str | None = None,
    aggregation: str | None = None,
    levels: Iterable[int] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Read a panel, a fit or a result from netCDF."""
    data = open_netcdf(find_files(path)[0], chunks)
    return data if aggregation is None else data.assign_coords(aggregation=aggregation)
