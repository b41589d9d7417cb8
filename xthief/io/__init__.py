"""Read files, frames and arrays into the data model, and save results.

Every reader takes the same steps:

1. `parsing` turns the source into tables of cells. A new file layout is one entry of `LAYOUTS` in
   `parsing/layouts.py`.
2. `columns` finds the columns that say when (`time_columns`, `times`) and which series.
3. `long` lists the series of all tables as one long frame.
4. `select` says which are observed, experts and regressors, and `keys` which zone each is of.
5. `arrays` and `exogenous` fold them into days, with `series` and `resolution`.
6. `panels` checks each source once, with `Panel.of`. Levels and joins are then the panel's work.

`inputs` runs these steps for the rest of the package, and `reading` for the user.
"""

from xthief.io.exogenous import regressor_files
from xthief.io.files import atomic
from xthief.io.inputs import load_panel, read_forecast, read_inputs, read_values
from xthief.io.options import READ_OPTIONS
from xthief.io.reading import from_series, read_panel, read_prices, read_regressors, read_series
from xthief.io.series import to_series
from xthief.io.writing import check_output, csv_text, describe, save

__all__ = [
    "READ_OPTIONS",
    "atomic",
    "check_output",
    "csv_text",
    "describe",
    "from_series",
    "load_panel",
    "read_forecast",
    "read_inputs",
    "read_panel",
    "read_prices",
    "read_regressors",
    "read_series",
    "read_values",
    "regressor_files",
    "save",
    "to_series",
]
