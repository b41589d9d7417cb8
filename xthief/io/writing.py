"""Save a result in the format that its file name asks for, and describe data in two lines."""

import csv
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, require, show
from xthief.io.files import File, Files, atomic, check_target
from xthief.io.keys import series_dims
from xthief.io.netcdf import save_netcdf
from xthief.io.panels import setting
from xthief.io.series import unfold_observed, variable_name
from xthief.panel import Panel, pack
from xthief.panel.clock import STEP_WORDS, WEEK, cycle_name, step_name
from xthief.panel.variables import hierarchies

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
    panel = Panel.of_array(array.compute(), str(array.name))
    assert panel.observed is not None
    try:
        cycle = panel.clock.cycle
        rows = unfold_observed(panel, *panel.tree.levels).to_dataframe(array.name).reset_index()
        rows = rows.sort_values("level", ascending=False, kind="stable", ignore_index=True)
    except XthiefError:
        # Days that are not dates, or a cycle of unknown kind, have labels but no times.
        nodes = panel.with_layout(packed=True, single_day=False).wrap(panel.observed)
        order = [*panel.series.sizes, "day", "node"]
        cycle, rows = "day", nodes.to_dataframe(array.name, order).reset_index()
    rows = rows[[c for c in (*_NODE_LABELS, *panel.series.sizes, array.name) if c in rows]]
    unusual = {"aggregation": panel.tree.aggregation, "cycle": cycle}
    return rows.assign(**{k: v for k, v in unusual.items() if v not in ("mean", "day")})


def _table(data: xr.Dataset) -> pd.DataFrame:
    """The table of a Dataset. The keys along `series` stand in its place, as in a long table."""
    table = _labelled_rows(data)
    if "combined" in data and "time" in table and setting(data, "cycle") not in (None, "day"):
        names = _block_names(table, data["combined"])
        table.insert(table.columns.get_loc("position") + 1, "block", names)
    keys = [
        name
        for name, coord in data.coords.items()
        if coord.dims == ("series",) and name != "series"
    ]
    if not keys or "series" not in table:
        return table
    by_series = pd.DataFrame({key: data[key].values for key in keys}, data.get_index("series"))
    labels = by_series.loc[table["series"]].set_axis(table.index)
    table = table.drop(columns=keys, errors="ignore")
    at = table.columns.get_loc("series")
    return pd.concat([table.iloc[:, :at], labels, table.iloc[:, at + 1 :]], axis=1)


def _block_names(table: pd.DataFrame, array: xr.DataArray) -> pd.Series:
    """The label of each row, such as 2027-Q1."""
    clock = Panel.of_array(array.isel(dict.fromkeys(series_dims(array), slice(1))), "It").clock
    names = pd.Series("", table.index)
    for (day, level), positions in table.groupby(["day", "level"])["position"]:
        names[positions.index] = np.array(clock.block_names(day, level))[positions - 1]
    if clock.step == WEEK:  # A 53rd week shares its position with the one before.
        times = table["time"][table["level"] == 1]
        names[times.index] = times.map(
            {x: clock.period_name(pd.Timestamp(x)) for x in times.unique()}
        )
    return names


def _labelled_rows(data: xr.Dataset) -> pd.DataFrame:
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
    nodes = [_labelled_rows(rest)] if rest.data_vars else []
    table = pd.concat([*nodes, products], ignore_index=True)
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

    The new file keeps the mode, group and access list of the old one. A process that is killed
    leaves a hidden folder ``.xthief-*``, which may be deleted.

    Parameters
    ----------
    data
        A panel, a fit or a result. An array without a name is saved as `value`.
    path
        Its suffix picks the format. ``.nc`` keeps everything. ``.csv``, ``.xlsx`` and
        ``.parquet`` hold a table with the columns time, day, level, position, one for each
        further dimension, and one for each variable. A panel's regressors are left out of it.
        A label that would run as a formula gets a leading apostrophe, which `read_panel` removes.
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


def describe(data: xr.Dataset | xr.DataArray) -> str:
    """The days, resolution, clock, observations and experts of a panel or of one series.

    Nothing lazy is computed, so only days in memory are known to be empty.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=48, freq="h", tz="CET")
    >>> print(describe(xthief.read_panel(pd.DataFrame({"spot": 50.0, "ARX": 48.0}, hours))))
    Read 2 days from 2025-01-01 to 2025-01-02, in periods of 1h, in the time zone CET.
    Observed: "spot". Experts: "ARX".
    """
    if isinstance(data, xr.DataArray):
        names = data.indexes.get("expert", [data.name or data.attrs.get("long_name", "the series")])
        return f"{_calendar(data.to_dataset(name='observed'))}\nObserved: {listing(names, 10)}."
    columns = data.encoding.get("observed_columns") or ["observed"]
    facts = {"Observed": listing(columns, 10) if "observed" in data else "none"}
    for dim in series_dims(data["observed"]) if "observed" in data else ():
        if list(data.get_index(dim)) != columns:
            facts[f"Along {dim}"] = listing(data.get_index(dim), 3 if dim == "series" else 10)
    for dim in ("expert", "horizon", "product", "regressor"):
        facts[f"{dim.title()}s"] = listing(data.indexes.get(dim, []), 10)
    others = data.drop_vars(["forecast", "observed", "product_forecast"], errors="ignore")
    others = others.drop_dims(["regressor", "context_day"], errors="ignore")
    facts["Other variables"] = listing(others, 10)
    return f"{_calendar(data)}\n" + " ".join(f"{k}: {fact}." for k, fact in facts.items() if fact)


def _calendar(data: xr.Dataset) -> str:
    days, unit, period = data.indexes.get("day", []), "day", ""
    empty = 0
    daily = [x for x in data.values() if "day" in x.dims and "regressor" not in x.dims]
    if daily and all(array.chunks is None for array in daily):
        filled = np.any([a.notnull().any(set(a.dims) - {"day"}) for a in daily], axis=0)
        days = days[filled]
        empty = len(filled) - len(days)
    with suppress(XthiefError):  # A fit, or days that are not dates.
        first = next(iter(hierarchies(data).values()))
        corner = first.isel(day=slice(2), expert=slice(2), missing_dims="ignore")
        clock = Panel.of_array(corner, "The data").clock
        zone = clock.coords().get("timezone")
        where = f"in the time zone {zone}" if zone else "without a time zone"
        steps = STEP_WORDS.get(clock.step, f"periods of {step_name(clock.step)}")
        unit, period = clock.cycle, f", in {steps}, {where}"
    name = show if unit == "day" else partial(cycle_name, cycle=unit)
    span = f" from {name(days[0])} to {name(days[-1])}" if len(days) else ""
    gaps = f" ({empty:,} more without values)" if empty else ""
    cycles = unit if len(days) == 1 else f"{unit}s"
    return f"Read {len(days):,} {cycles}{span}{gaps}{period}."
