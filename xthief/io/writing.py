"""Save a result in the format that its file name asks for."""

import csv
import re
from collections.abc import Callable
from numbers import Number
from pathlib import Path

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, require, show
from xthief.io.files import File, Files, atomic, check_target
from xthief.io.netcdf import save_netcdf
from xthief.io.series import unfold, variable_name
from xthief.panel import canonical, hierarchy_of, pack
from xthief.panel.clock import clock_of

_NODE_LABELS = ("time", "day", "level", "position")
_EXCEL_ROWS = 2**20 - 1
# Where a cell may begin, for a spreadsheet that splits on semicolons or tabs, and what runs there.
_FORMULA = re.compile(r'(?:^|(?<=[;\t]))(?=[\s"]*[=+@\uff1d\uff0b\uff0d\uff20-]|#[A-Z])|^(?=\t)')
_LINE_BREAKS = re.compile("[\x00-\x08\x0a-\x1f\x85\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def csv_text(label: object) -> str:
    """A label that a spreadsheet shows as one cell of text.

    An apostrophe goes before what would run as a formula, and control characters become spaces.
    """
    if isinstance(label, Number):
        return str(label)
    return _FORMULA.sub("'", _LINE_BREAKS.sub(" ", str(label)))


def _rows(array: xr.DataArray) -> pd.DataFrame:
    """A row for each value of one variable, and a column for each of its labels."""
    if not ({"position", "node"} & set(array.dims) and "day" in array.coords):
        labelled = array if array.ndim else array.expand_dims("row")
        scalars = [name for name, coord in labelled.coords.items() if not coord.ndim]
        return labelled.drop_vars(scalars).to_dataframe().reset_index(drop=not array.ndim)
    packed = canonical(array, str(array.name)).compute()
    tree = hierarchy_of(packed)
    try:
        cycle = clock_of(packed).cycle
        rows = unfold(packed, *tree.levels).to_dataframe().reset_index()
        rows = rows.sort_values("level", ascending=False, kind="stable", ignore_index=True)
    except XthiefError:
        # Days that are not dates, or a cycle of unknown kind, have labels but no times.
        cycle, rows = "day", packed.transpose(..., "day", "node").to_dataframe().reset_index()
    others = [dim for dim in packed.dims if dim not in ("node", "day")]
    rows = rows[[c for c in (*_NODE_LABELS, *others, array.name) if c in rows]]
    unusual = {"aggregation": tree.aggregation, "cycle": cycle}
    return rows.assign(**{k: v for k, v in unusual.items() if v not in ("mean", "day")})


def _table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of labels, and a column for each variable."""
    if not data.data_vars:
        raise XthiefError("The dataset has no variables, so there is no table to write.")
    if (rest := data.drop_dims(["regressor", "context_day"], errors="ignore")).data_vars:
        # Regressors and earlier days would multiply the rows, and be read back as forecasts.
        data = rest
    if "product_forecast" in data:
        return _with_products(data)
    if "level" in data.dims and any("level" not in array.dims for array in data.values()):
        data = pack(data)
    parts = [_rows(array) for array in sorted(data.values(), key=lambda array: -array.ndim)]
    table = parts[0]
    for part in parts[1:]:
        shared = [column for column in part if column in table]
        table = table.merge(part, "left", shared) if shared else table.merge(part, "cross")
    if set(data.data_vars) <= {"forecast", "observed"}:
        table = table.dropna(how="all", subset=list(data.data_vars))  # A panel's gaps need no rows.
    return table[[*(column for column in table if column not in data.data_vars), *data.data_vars]]


def _with_products(data: xr.Dataset) -> pd.DataFrame:
    """Below the nodes, a row for each product: `product` stands in for time, level and position."""
    quotes = data["product_forecast"].reset_coords(drop=True)
    products = quotes.to_dataframe("forecast").dropna().reset_index()
    rest = data.drop_dims("product")
    table = pd.concat([_table(rest), products], ignore_index=True) if rest.data_vars else products
    table = table.astype({name: "Int64" for name in ("level", "position") if name in table})
    first = [c for c in (*_NODE_LABELS, "product") if c in table]
    values = [column for column in table if column in ("forecast", *rest.data_vars)]
    return table[[*first, *(c for c in table if c not in (*first, *values)), *values]]


def _spreadsheet(data: xr.Dataset) -> pd.DataFrame:
    """The table with times as ISO text, and labels that cannot run as formulas."""
    table = _table(data)
    for name, column in table.items():
        if name == "time" and column.dtype.kind == "M":
            table[name] = column.map({time: time.isoformat() for time in column.dropna().unique()})
        elif column.dtype.kind == "O":
            table[name] = column.map({text: csv_text(text) for text in column.dropna().unique()})
    return table.rename(columns=csv_text)


def _save_csv(data: xr.Dataset, path: Path) -> None:
    table = _spreadsheet(data)
    labels = [label for _, c in table.items() if c.dtype.kind == "O" for label in c.unique()]
    # Some spreadsheets split on semicolons and tabs as well, but not inside quotes.
    risky = any(re.search("[;\t]", str(text)) for text in (*table, *labels))
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    table.to_csv(path, index=False, lineterminator="\n", quoting=quoting)


def _save_excel(data: xr.Dataset, path: Path) -> None:
    require("openpyxl", "excel", "Writing Excel files")
    if len(table := _spreadsheet(data)) > _EXCEL_ROWS:
        raise XthiefError(
            f"The table has {len(table):,} rows, and an Excel sheet holds {_EXCEL_ROWS:,}. "
            "Write .csv or .nc, or select fewer days."
        )
    table.to_excel(path, index=False, engine="openpyxl")


def _save_parquet(data: xr.Dataset, path: Path) -> None:
    _table(data).to_parquet(path, index=False)


_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".nc": save_netcdf,
    ".csv": _save_csv,
    ".xlsx": _save_excel,
    ".parquet": _save_parquet,
}


def check_output(path: File, inputs: Files = ()) -> None:
    """Refuse now a path that `save` would refuse after a long computation."""
    check_target(path, inputs)
    if Path(path).suffix.lower() not in _WRITERS:
        raise XthiefError(
            f"The name {show(Path(path).name)} does not say which format to write. "
            f"End it in one of {listing(_WRITERS)}."
        )


def save(data: xr.DataArray | xr.Dataset, path: File, *, inputs: Files = ()) -> None:
    """Save to a file, whole or not at all: a failure or Ctrl-C leaves an earlier file as it was.

    Parameters
    ----------
    data
        A panel, a fit or a result. An array without a name is saved as `value`.
    path
        Its suffix picks the format. ``.nc`` keeps everything. ``.csv``, ``.xlsx`` and
        ``.parquet`` hold a table with the columns time, day, level, position, one for each
        further dimension, and one for each variable. A panel's regressors are left out of it.
    inputs
        Files that must not be overwritten.

    Examples
    --------
    >>> import pathlib, tempfile, pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=24, freq="h", tz="Europe/Berlin")
    >>> prices = xthief.from_series(pd.Series(range(24), hours, name="price"), levels=[12])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "prices.csv")
    ...     prices.thief.save(path)
    ...     print(path.read_text())
    time,day,level,position,price
    2025-01-01T00:00:00+01:00,2025-01-01,12,1,5.5
    2025-01-01T12:00:00+01:00,2025-01-01,12,2,17.5
    """
    check_output(path, inputs)
    if isinstance(data, xr.DataArray):
        name = variable_name(data.name)
        data = data.to_dataset(name="value" if name is None or name in data.coords else name)
    if invalid := [name for name in data.data_vars if "/" in str(name)]:
        raise XthiefError(f'A file cannot hold the name {listing(invalid)}. Rename it without "/".')
    with atomic(path) as temporary:
        _WRITERS[temporary.suffix.lower()](data, temporary)
