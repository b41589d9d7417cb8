"""Turn wide and long tables of forecasts into labelled arrays."""

import re
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Ints
from xthief.exceptions import XthiefError, advice, choose, listing, show, warn
from xthief.io.files import Files
from xthief.io.horizons import read_horizons
from xthief.io.nodes import from_nodes
from xthief.io.parsing.across import melt_hours
from xthief.io.parsing.cells import cell_error, convert, first_rows, row_ids
from xthief.io.parsing.formats import read_tables
from xthief.io.parsing.keys import Keys, labels_in
from xthief.io.parsing.numbers import whole_numbers
from xthief.io.parsing.options import ReadOptions
from xthief.io.parsing.tables import KEYS, Table, label, name_of, units_of, words
from xthief.io.parsing.time_columns import TimeColumns
from xthief.io.parsing.times import read_times
from xthief.io.pivot import Rows, SeriesKey, pivot
from xthief.io.products import (
    from_products,
    product_label,
    products_across,
    split_products,
    with_products,
)
from xthief.io.roles import (
    OBSERVED,
    OBSERVED_KINDS,
    find_roles,
    other_quantities,
    warn_of_no_observations,
)
from xthief.io.series import from_series
from xthief.panel import check_memory
from xthief.solver.hierarchy import AGGREGATIONS

_EXPERT = "expert|model|forecaster|method|variable"
_VALUE = "value|forecast|prediction|y_?hat|y_pred"
# These may hold numbers, but not forecasts.
_NOT_FORECASTS = (
    rf"{KEYS}|id|row|year|month|week|day|hour|minute|weekday|weekend|holiday|day_?of_?week|dow|"
    "horizon|duration|.* (id|number|hr|interval)|periodid|ptid|runno"
)
_NIXTLA_BOUNDS = r".*-(lo|hi)-[\d.]+"
_NODE_COLUMNS = {"level": 'the block length, so 1 for "1H"', "position": "1 for the first block"}


def from_tables(
    source: Files | pd.DataFrame,
    options: ReadOptions,
    aggregation: Any,
    cycle: Any,
    observed: str | None = None,
    experts: Iterable[str] | None = None,
    resolution: str | timedelta | None = None,
    length: int | None = None,
    *,
    lone: bool = False,
) -> xr.Dataset:
    """`read_panel` for tables. `length` is the number of periods in a cycle, if that is known.

    With `lone`, the tables are of one expert, so a single column holds forecasts under any name.
    """
    tables = read_tables(source, options)
    name = name_of(tables)
    parts = _parts(tables, daily=cycle in (None, "day"), lone=lone)
    if not (titles := {series: title for part in parts for series, title in part.titles.items()}):
        raise XthiefError(f"{name} has no column of forecasts or observations.")
    names = list(titles)
    if not (lone and len(names) == 1):
        observed, names = find_roles(titles, name, observed, experts)
    aggregation = aggregation or parts[0].stated("aggregation") or "mean"
    choose("aggregation", aggregation, AGGREGATIONS)
    cycle = cycle or parts[0].stated("cycle") or "day"

    data = xr.Dataset()
    if nodes := [part for part in parts if not part.product and part.columns([observed, *names])]:
        frame = _pivoted(nodes, name, observed, names, cycle)
        if not nodes[0].nodes:
            named = frame.set_axis([_heading(series) for series in frame], axis=1)
            array = from_series(named, [1], aggregation, resolution=resolution, cycle=cycle)
        elif resolution is None:
            array = from_nodes(frame, name, aggregation, cycle, length)
        else:
            raise XthiefError(f"{name} gives levels and positions, so it has no other resolution.")
        data = _unstacked(array, list(frame), nodes[0].dims, observed, names)
    if "forecast" in data and experts is None:
        if others := other_quantities(data, titles, observed):
            names, data = [n for n in names if n not in others], data.drop_sel(expert=others)
            data = data if data.sizes["expert"] else data.drop_dims("expert")
        # The forecasts for tomorrow alone are expected to come without observations.
        if observed is None and data.sizes["day"] > 2 and not lone:
            warn_of_no_observations([n for n in names if any(n in p.table.titles for p in nodes)])
    if products := [part for part in parts if part.product and part.columns(names)]:
        frame = _pivoted(products, name, None, names, cycle)
        quotes = _unstacked(from_products(frame), list(frame), products[0].dims, None, names)
        data = with_products(data, quotes["forecast"])
    for array in data.values():
        array.attrs |= _units(parts, name, [observed, *names])
    if list(data.indexes.get("horizon", [])) == [1]:
        data = data.squeeze("horizon", drop=True)
    data.encoding["observed_column"] = observed
    return data


def _parts(tables: list[Table], *, daily: bool, lone: bool) -> list["_ForecastTable"]:
    """Reshape the tables, and separate the rows of time blocks from those of traded products."""
    parts = []
    for table in (melt_hours(table) if daily else table for table in tables):
        quotes = products_across(table) if daily else None
        if quotes and not lone:
            names = listing(quotes.cells["product"].unique())
            found = f"{table.name} has one value a day for {names}"
            if len(tables) == 1:
                raise XthiefError(
                    f"{found}, and none for the hours. Give hourly or finer values. Quotes of such "
                    "products can be read along with these."
                )
            warn(f"{found}. They are taken as quotes that were made a day ahead.")
        nodes, products = split_products(quotes or table) if daily else (table, None)
        if nodes:
            parts.append(_ForecastTable(nodes))
        if products:
            product = products.named("product")[0]
            parts.append(_ForecastTable(products, product, alone=not nodes))
    kinds = {(bool(p.nodes), "position" in p.nodes, not p.when) for p in parts if not p.product}
    if len(kinds) > 1 or len({tuple(part.dims) for part in parts}) > 1:
        raise XthiefError(
            f"{name_of(tables)} mixes tables with different labels (level, position, zone). Give "
            "them the same columns, or read them apart and join them with xarray.merge."
        )
    return parts


def _pivoted(
    parts: list["_ForecastTable"], name: str, observed: str | None, experts: list[str], cycle: Any
) -> pd.DataFrame:
    rows = [part.rows(observed, experts, cycle) for part in parts]
    return pivot(
        rows, name, parts[0].table.options.duplicates, lambda series: series[0] != observed
    )


def _units(parts: list["_ForecastTable"], name: str, series: list[str | None]) -> dict[str, str]:
    """The attribute `units` for some series. Refuses series that state different units."""
    columns = {column for part in parts for column in part.columns(series)}
    units = units_of([part.table for part in parts], columns)
    if len({unit.lower() for unit in units.values()}) > 1:
        stated = ", ".join(f"{show(column)} in {unit}" for column, unit in sorted(units.items()))
        raise XthiefError(
            f"{name} has {stated}. Convert them."
            + advice("To take only some, name them as {experts}.", experts=None)
        )
    return {"units": min(units.values())} if units else {}


class _ForecastTable:
    """One table: wide, with a column for each series, or long, with a column of experts' names."""

    def __init__(self, table: Table, product: str | None = None, *, alone: bool = False) -> None:
        self.product = product
        self.nodes = {name: c for name in _NODE_COLUMNS for c in table.named(name)[:1]}
        self.expert = next(iter(table.labels(_EXPERT)), None)
        if product and alone and not self.expert:
            # The "price" in a table of quotes is no observation, but the quote of whoever sent it.
            generic = table.named(f"price|quote|{_VALUE}")[:1]
            table = table.renamed(dict.fromkeys(generic, Path(table.files[0]).stem))
        self.table = table
        self.when = TimeColumns.find(table, numbered="position" not in self.nodes)
        if self.when is None and not (("position" in self.nodes or product) and table.named("day")):
            self.when = TimeColumns.require(table)
        # First the columns that place a row, then the keys, and what is left holds values.
        labels = self.when.columns if self.when else table.named("day")[:1]
        labels += [*self.nodes.values(), *table.named("cutoff"), *table.labels("horizon")]
        labels += [product] if product else []
        self.keys = Keys(table, labels, [self.expert] if self.expert else [])
        keys = [key for key in self.keys.labels if key != self.expert]
        self.dims = [re.sub(r"\W+", "_", key.lower()) for key in keys]
        labels += [*self.keys.labels, *table.labels(_NOT_FORECASTS), *table.named(_NIXTLA_BOUNDS)]
        labels += self.when.about_time if self.when else []
        numeric = [column for column in table.numeric if column not in labels]
        self.value, self.names = None, []
        if self.expert is not None:
            self.value = self._value_column(numeric)
            self.names = list(self.keys.labels[self.expert].categories)
            is_observed = re.compile("|".join(OBSERVED_KINDS)).fullmatch
            numeric = [c for c in numeric if is_observed(words(c)) and c != self.value]
        self.titles = {c: table.titles[c] for c in numeric} | {name: name for name in self.names}

    def _value_column(self, numeric: list[str]) -> str:
        others = [column for column in numeric if column not in self.table.named(OBSERVED)]
        values = [column for column in others if column in self.table.named(_VALUE)] or others
        if len(values) != 1:
            raise XthiefError(
                f"{self.table.name} has the column {show(self.expert)}, so it needs one called "
                f'"value" for the forecasts. It has {listing(self.table.titles, 10)}.'
            )
        return values[0]

    def stated(self, setting: str) -> str | None:
        """The value of a constant column such as "aggregation" or "cycle", which `save` writes."""
        cells = {label(c).lower() for n in self.table.named(setting) for c in self.table.samples[n]}
        return cells.pop() if len(cells) == 1 else None

    def columns(self, series: Iterable[str | None]) -> list[str]:
        """The columns that hold some series."""
        own = (self.value if name in self.names else name for name in series if name in self.titles)
        return list(dict.fromkeys(filter(None, own)))

    def _node_labels(self) -> dict[str, Ints]:
        labels = {"level": np.ones(len(self.table.cells), dtype=np.int64)} if self.nodes else {}
        for name, column in self.nodes.items():
            cells, meaning = self.table.cells[column], _NODE_COLUMNS[name]
            labels[name] = whole_numbers(cells, meaning)
            if labels[name].min() < 1:
                raise cell_error(cells, labels[name] < 1, f"is below 1. Give {meaning}")
        return labels

    def rows(self, observed: str | None, experts: list[str], cycle: Any) -> Rows:
        """The values of some series, each named (expert, *keys, horizon)."""
        table, keys, nodes = self.table, self.keys, self._node_labels()
        columns = self.columns([observed, *experts])
        values = np.column_stack([table.numbers(c) for c in columns])
        ahead = [table.cells[column] for column in table.named("cutoff|horizon")]
        if self.when is None:
            days = convert(table.cells[table.named("day")[0]], label)
            labels = pd.DataFrame({"day": _typed_labels(days)})
        else:
            group = row_ids(keys.series_ids(), *ahead, *([nodes["level"]] if nodes else []))
            labels = pd.DataFrame({"time": read_times(self.when, values, group)})
        if self.product:
            names = convert(pd.Series(labels_in(table.cells[self.product])), product_label)
            nodes = {"product": names}
        labels = labels.assign(**nodes)
        horizon, keep = read_horizons(table, self.when, labels, keys.ids, cycle)
        key = row_ids(keys.ids, horizon) if ahead else keys.ids

        def series(column: str, row: int) -> SeriesKey | None:
            own = keys.combinations[keys.ids[row]]
            name, *others = own if self.expert else (column, *own)
            name = name if column == self.value else column
            if name == observed:
                return name, *others, None
            return (name, *others, int(horizon[row])) if name in experts else None

        targets = [[series(column, row) for row in first_rows(key)] for column in columns]
        values[~keep] = np.nan
        return Rows(labels, values, key, targets, table.cells.index)


def _heading(series: SeriesKey) -> str:
    """A series as messages name it."""
    *labels, horizon = series
    return " ".join(map(str, labels)) + ("" if horizon in (None, 1) else f" at horizon {horizon}")


def _typed_labels(texts: Iterable[str]) -> list[Any]:
    """Labels as numbers, if they are all written as such."""
    texts = list(texts)
    numeric = all(re.fullmatch(r"-?(0|[1-9]\d{0,15})(\.\d+)?", text) for text in set(texts))
    return pd.to_numeric(texts).tolist() if numeric else texts


def _unstacked(
    array: xr.DataArray,
    series: list[SeriesKey],
    dims: list[str],
    observed: str | None,
    experts: list[str],
) -> xr.Dataset:
    """Turn the one axis of series into the dimensions expert, horizon and `dims`."""
    labels = pd.DataFrame(series, columns=["expert", *dims, "horizon"], dtype=object)
    is_forecast = (labels["expert"] != observed).to_numpy()
    names = list(labels["expert"][is_forecast].unique())
    order = {dim: list(labels[dim].unique()) for dim in dims}
    order["expert"] = [name for name in dict.fromkeys([*experts, *names]) if name in names]
    order["horizon"] = sorted(labels["horizon"].dropna().unique())
    coords = order | {dim: _typed_labels(order[dim]) for dim in dims}
    shared = array.drop_vars("expert", errors="ignore").coords

    def variable(axes: list[str], rows: Bools) -> xr.DataArray:
        shape = (*(len(order[dim]) for dim in axes), *array.shape[1:])
        size = np.prod(shape, dtype=float)
        check_memory(size, f"A panel along {listing(axes)}", "Drop a column.")
        values = np.full(shape, np.nan)
        at = tuple(pd.Index(order[dim]).get_indexer(labels[dim][rows]) for dim in axes)
        values[at] = array.values[rows]
        known: dict[Any, Any] = {**{dim: coords[dim] for dim in axes}, **shared}
        return xr.DataArray(values, known, (*axes, *array.dims[1:]), attrs=array.attrs)

    variables = {}
    if is_forecast.any():
        variables["forecast"] = variable([*dims, "expert", "horizon"], is_forecast)
    if not is_forecast.all():
        variables["observed"] = variable(dims, ~is_forecast)
    return xr.Dataset(variables)
