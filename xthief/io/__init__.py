"""Read tables, downloads and netCDF files into the data model, and save results.

`parsing` turns files into tables, and `pivot` their rows into a column for each series. From there
`downloads` makes a DataFrame, and `forecasts` and `panels` make a panel. `prices` reads what is to
be forecast: `catalogue` lists a file's series, and `targets` and `exogenous` choose among them.
A new file layout is one entry of `LAYOUTS` in `parsing/layouts.py`.
"""

from xthief.io.downloads import read_periods, read_series
from xthief.io.exogenous import read_regressors, regressor_files
from xthief.io.files import atomic
from xthief.io.panels import read_expert, read_panel, read_values
from xthief.io.parsing.options import ReadOptions
from xthief.io.prices import read_prices, read_source
from xthief.io.series import from_series, to_series
from xthief.io.summary import describe
from xthief.io.writing import check_output, csv_text, save

__all__ = [
    "ReadOptions",
    "atomic",
    "check_output",
    "csv_text",
    "describe",
    "from_series",
    "read_expert",
    "read_panel",
    "read_periods",
    "read_prices",
    "read_regressors",
    "read_series",
    "read_source",
    "read_values",
    "regressor_files",
    "save",
    "to_series",
]
