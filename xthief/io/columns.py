"""Sort the columns of a table into those that say when, those that say which series, and values.

Every reader gets this one verdict. `select` then says which series are observed, experts or
regressors.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, listing
from xthief.io.parsing.cells import (
    MISSING,
    cell_error,
    convert,
    distinct,
    is_blank,
    is_number,
    label,
    row_ids,
    whole_numbers,
    words,
)
from xthief.io.parsing.dates import (
    NUMBER,
    PER_HOUR,
    PREFIX,
    covers_day,
    is_clock,
    is_date,
    is_period,
    time_of_day,
)
from xthief.io.parsing.tables import Heading, Table
from xthief.io.time_columns import IDS, KEYS, TimeColumns, no_times, with_colons_in_clocks
from xthief.io.times import read_horizons, read_times, written_times
from xthief.io.timezones import WallTimes
from xthief.panel.clock import CLOCK_COORDS
from xthief.panel.products import check_products

RESERVED = (
    *("expert", "level", "position", "node", "day", "time", "product", "regressor", "lag", "lead"),
    *("aggregation", "duration", *CLOCK_COORDS),
)
"""The names that the data model uses for its own dimensions and coordinates."""
ZONES = "(bidding |price )?zone|bzn|country|region|area"
ACTUAL = "observed|observations?|obs|actuals?|real|reali[sz]ed|truth|true"
OBSERVED = f"({ACTUAL}|y|y[ _]true)([ _]price)?"
SALES = "sales|sold|revenue|turnover"
_NAMES = "expert|model|forecaster|method|variable"
_VALUE = "value|forecast|prediction|y_?hat|y_pred"
# These tell the rows of one time apart, but as parts or versions of one series.
_NO_KEYS = r"(.* )?(fold|split|window|slot|block|period|interval|version|revision)( .*)?"
_NODES = {"level": 'the block length, so 1 for "1H"', "position": "1 for the first block"}
# No cycle in use has more levels: 288 periods of five minutes have 18.
_MOST_LEVELS = 24
_TRUTH = dict.fromkeys(("true", "yes", "y", "wahr", "ja"), 1.0)
_TRUTH |= dict.fromkeys(("false", "no", "n", "falsch", "nein"), 0.0)
# A probability such as 0.10 may end in a zero.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,18})(\.0|\.\d*[1-9])?|0\.\d+")
_CLOCK_HEADING = r"\d\d?[ab]?:\d\d(?::00)?(?: ?[-\u2013] ?\d\d?:\d\d)?|\d\d? ?[-\u2013] ?\d\d?"
_PERIOD_HEADING = re.compile(
    rf"(?:(?<![^\W\d_]){PREFIX})?(?<![\d:])({_CLOCK_HEADING}|{NUMBER})(?![\d:])", re.IGNORECASE
)


@dataclass(frozen=True)
class Stated:
    """What the caller knows of the columns, which no guess overrules."""

    values: Collection[str] = ()
    """The names of columns that hold values."""
    keys: Collection[str] = ()
    """The names of columns that tell series apart."""
    labels: Collection[str] = ()
    """The names of columns that group the series, even if they hold numbers."""
    hours_across: bool = True
    """Whether a column for each period of a day makes one series."""
    zones: bool = True
    """Whether a table's only key is called `zone` if it is a country, a region or the like."""
    forecasts: bool = False
    """Whether forecasts may be among the values, so that a column `product` may hold quotes."""


class Columns:
    """A table with a row for each period, and the part that each of its columns plays."""

    def __init__(
        self, table: Table, stated: Stated, product: str | None = None, *, unlabelled: bool = False
    ) -> None:
        self.table, self.product = _with_settings(table), product
        self.unlabelled = unlabelled
        """Whether only headings such as base and peak suggest that the rows are quotes."""
        self._values = _called(table, stated.values)
        self.nodes = self._node_columns()
        self.when = TimeColumns.find(
            self.table, numbered="position" not in self.nodes, values=self._values
        )
        if self.when is None and not (("position" in self.nodes or product) and table.named("day")):
            raise no_times(table)
        cutoffs = [c for c in table.named("cutoff") if self.when and c in self.when.other_dates]
        self.ahead = next(iter(cutoffs or self._labels("horizon")), None)
        """The column of cutoffs or of horizons."""
        self._placing = [
            *(self.when.columns if self.when else table.named("day")[:1]),
            *self.nodes.values(),
            *(column for column in table.named("cutoff") if column not in self._values),
            *self._labels("horizon"),
            *filter(None, [product]),
        ]
        about_time = set(self.when.about_time if self.when else ()) - set(self._values)
        free = [column for column in table.titles if column not in {*self._placing, *about_time}]
        labels = [*self._labels(KEYS), *_called(table, stated.labels)]
        numeric = [column for column in free if column in table.numeric and column not in labels]
        self.names, self.named_values = self._names_and_values(numeric, stated.forecasts)
        """In a melted table: the column with the name of each row's series, and that of values."""

        stated_keys = _called(table, stated.keys) + [c for c in [self.names] if c]
        self.labels = self._find_keys(stated_keys, [c for c in free if c not in self._values])
        """The label of each row in each column that tells series apart."""
        self.ids = self._ids(self.labels.values())
        """A number for each combination of those labels."""
        free = [column for column in free if column not in self.labels]
        self.flags = [
            column for column in free if column not in labels and self._holds_truth_values(column)
        ]
        self.values = [column for column in free if column in numeric or column in self.flags]
        self.traits = self._find_traits([c for c in free if c not in self.values])
        """Like `labels`, for columns that only group the series, as a state does its regions."""

    def key_names(self, *, zones: bool) -> dict[str, str]:
        """What each column of labels is called as a dimension or a coordinate."""
        keys = [column for column in self.labels if column != self.names]
        names = {}
        for column in (*keys, *self.traits):
            name = re.sub(r"\W+", "_", column).strip("_") or "key"
            if zones and keys == [column] and column in self.table.named(ZONES):
                name = "zone"
            elif column in self.table.named(KEYS):
                name = name.lower()
            names[column] = f"{name}_id" if name in RESERVED else name
        return names

    def _labels(self, pattern: str) -> list[str]:
        return [column for column in self.table.labels(pattern) if column not in self._values]

    def _node_columns(self) -> dict[str, str]:
        """The columns `level` and `position`, unless they hold values or number a day's periods."""
        table = self.table
        nodes = {name: column for name in _NODES for column in self._labels(name)[:1]}
        if list(nodes) == ["level"]:
            # A reservoir has a level too.
            is_value = table.numeric == [nodes["level"]]
            return {} if is_value or len(table.samples[nodes["level"]]) > _MOST_LEVELS else nodes
        if list(nodes) == ["position"] and (when := TimeColumns.find(table, numbered=False)):
            number = pd.Series(whole_numbers(table.cells[nodes["position"]], _NODES["position"]))
            last = set(number.groupby(row_ids(*(table.cells[c] for c in when.date))).max())
            whole_days = last & set(PER_HOUR)
            # Positions follow the clock, so every day has the same. Numbered periods count on.
            counts_on = len(whole_days) > 1 or any(count % 24 for count in whole_days)
            if when.clock or when.times_of_day - {0} or number.min() == 0 or counts_on:
                return {}
        return nodes

    def _names_and_values(
        self, numeric: list[str], forecasts: bool
    ) -> tuple[str | None, str | None]:
        table = self.table
        for names in table.named(_NAMES):
            if names in self._values or (
                table.has_fractions(names) and all(map(is_number, table.samples[names]))
            ):
                continue  # An expert may be called "model".
            others = {names, *table.named(OBSERVED), *self._labels(f"{IDS}|{_NO_KEYS}")}
            values = [column for column in numeric if column not in others]
            if forecasts:
                values = [column for column in values if column in table.named(_VALUE)] or values
            is_expert = names in table.named("expert")
            if len(values) == 1 and (is_expert or values[0] not in table.named(SALES)):
                return names, values[0]
            if is_expert and forecasts:
                raise XthiefError(
                    f'{table.name} has the column "{names}", so it needs one called "value" for '
                    f"the forecasts. It has {listing(table.titles, 10)}."
                )
        return None, None

    def _holds_truth_values(self, column: str) -> bool:
        cells = {str(cell).lower() for cell in self.table.samples[column]} - MISSING
        # "NO" is also Norway.
        return bool(cells) and cells <= _TRUTH.keys() and column not in self.table.named(ZONES)

    @cached_property
    def _places(self) -> Ints:
        """A number for each distinct time, node and horizon."""
        return row_ids(*(self.table.cells[column] for column in self._placing))

    def _ids(self, columns: Iterable[pd.Categorical]) -> Ints:
        codes = [labels.codes for labels in columns]
        if len(codes) == 1:
            return codes[0].astype(np.int64)
        return row_ids(*codes) if codes else np.zeros(len(self.table.cells), dtype=np.int64)

    def _told_apart(self, columns: Iterable[pd.Categorical]) -> int:
        """How many rows their place and some labels tell apart."""
        return int(row_ids(self._places, *(labels.codes for labels in columns)).max()) + 1

    def _labels_in(self, column: str) -> pd.Categorical:
        """A column as labels. Spellings such as "nl." and "NL" are one, unless they share times."""
        exact = as_labels(self.table.cells[column])
        if exact.categories.str.casefold().str.rstrip(".").is_unique:
            return exact
        merged = _commonest_spelling(exact)
        shared_places = self._told_apart([exact]) - self._told_apart([merged])
        return exact if shared_places > self._places.max() / 2 else merged

    def _find_keys(self, stated: list[str], free: list[str]) -> dict[str, pd.Categorical]:
        """The columns that are known or named as keys, and those needed to tell the rows apart."""
        table, rows = self.table, len(self.table.cells)
        keys = {column: self._labels_in(column) for column in stated}
        for column, labels in keys.items():
            if "" in labels.categories:
                raise cell_error(table.cells[column], labels == "", "is empty. Fill it in")
        ids, named = table.labels(IDS), table.labels(KEYS)
        no_keys = {*keys, self.named_values, *table.named(f"{_NO_KEYS}|{OBSERVED}|{SALES}")}
        no_keys -= set(ids)
        candidates = []
        for column in free:
            cells = table.samples[column]
            if column in no_keys or not cells:
                continue
            if table.holds(column, lambda x: is_date(x) or is_clock(x)):
                continue
            has_fractions = column in table.numeric and table.has_fractions(column)
            if column in named or (column in table.named(ZONES) and len(cells) == 1):
                keys[column] = self._labels_in(column)
            elif column in table.codes or (len(cells) > 1 and not has_fractions):
                candidates.append(column)
        if candidates and self._told_apart(keys.values()) < rows:
            keys |= self._needed(keys, [column for column in candidates if column not in keys])
        return {column: keys[column] for column in table.titles if column in keys}

    def _needed(
        self, keys: dict[str, pd.Categorical], columns: list[str]
    ) -> dict[str, pd.Categorical]:
        """Take all the columns that may be keys, and drop those that the others can do without."""
        table, rows, places = self.table, len(self.table.cells), self._places.max() + 1
        ids = table.labels(IDS)
        counts = [column for column in columns if column in table.numeric and column not in ids]
        if counts and set(table.numeric) <= {*columns, *keys, *self._placing}:
            values = max(reversed(counts), key=lambda column: table.cells[column].nunique())
            columns = [column for column in columns if column != values]
        needed = {}
        for column in columns:
            labels = self._labels_in(column)
            size = len(labels.categories)
            # A series has a row for most times, whereas a count that happens to recur has few.
            if column in counts:
                is_possible = 3 * size <= rows and self._told_apart([labels]) >= 0.3 * size * places
            else:
                is_possible = size < rows or places == 1
            if is_possible:
                needed[column] = labels
        count = self._told_apart([*keys.values(), *needed.values()])

        def merit(column: str) -> tuple[bool, bool, int, int]:
            size = len(needed[column].categories)
            return column not in counts, column in ids, size, -columns.index(column)

        for column in sorted(needed, key=merit):
            others = [labels for name, labels in (keys | needed).items() if name != column]
            fewer = self._told_apart(others)
            if count - fewer <= (0 if column in ids else rows / 10):
                count = fewer
                del needed[column]
        # Counts are more likely values, unless they settle all that is open.
        return {k: x for k, x in needed.items() if k not in counts or count >= 0.9 * rows}

    def _find_traits(self, free: list[str]) -> dict[str, pd.Categorical]:
        table, traits = self.table, {}
        keys = self._ids(labels for name, labels in self.labels.items() if name != self.names)
        for column in free if keys.any() else ():
            if len(table.samples[column]) > 1 and not table.holds(column, is_date):
                labels = as_labels(table.cells[column])
                if row_ids(keys, labels.codes).max() == keys.max():
                    traits[column] = labels
        return traits

    @cached_property
    def has_vintages(self) -> bool:
        """Whether horizons matter for any series. A cutoff does only where windows overlap."""
        if self.ahead is None or self.ahead.lower() == "horizon":
            return self.ahead is not None
        placing = [column for column in self._placing if column != self.ahead]
        ids = row_ids(self.ids, *(self.table.cells[column] for column in placing))
        return bool(ids.max() + 1 < 0.9 * len(ids))

    @cached_property
    def written(self) -> WallTimes:
        """The times as the table gives them."""
        if self.when is None:
            raise no_times(self.table)
        return written_times(self.when)

    def numbers(self, column: str) -> Floats:
        """The values of a column. True is 1, and false is 0."""
        table = self.table
        if column in self.flags:
            truth = convert(table.cells[column], lambda cell: _TRUTH.get(str(cell).lower(), cell))
            table = table.with_cells(table.cells[[column]].assign(**{column: truth}))
        return table.numbers(column)

    def rows(self, values: Floats) -> pd.DataFrame:
        """The time or day of each row, and then its level and position, or its product.

        `values` help to tell the two repeated hours of autumn apart.
        """
        table = self.table
        nodes = {"level": np.ones(len(values), dtype=np.int64)} if self.nodes else {}
        for name, column in self.nodes.items():
            nodes[name] = whole_numbers(table.cells[column], _NODES[name])
            if (bad := nodes[name] < 1).any():
                raise cell_error(table.cells[column], bad, f"is below 1. Give {_NODES[name]}")
        if self.when is None:
            days = typed_labels(convert(table.cells[self._placing[0]], label))
            rows = pd.DataFrame({"day": days})
        else:
            files = table.cells.index.codes[0].astype(np.int64)
            group = files * (self.ids.max() + 1) + self.ids
            if self.nodes:
                group = group * (nodes["level"].max() + 1) + nodes["level"]
            if self.ahead:
                group = row_ids(group, table.cells[self.ahead])
            rows = pd.DataFrame({"time": read_times(self.when, self.written, values, group)})
        if self.product:
            products = _commonest_spelling(as_labels(table.cells[self.product]))
            return rows.assign(product=convert(pd.Series(products), _product_label))
        return rows.assign(**nodes)

    def horizons(self, rows: pd.DataFrame) -> tuple[Ints, Bools]:
        """How many cycles ahead each of the `rows` was forecast, and which of them to keep."""
        if self.ahead is None:
            return np.ones(len(rows), dtype=np.int64), np.ones(len(rows), dtype=bool)
        return read_horizons(self.table, self.ahead, self.when, rows, self.ids)


def columns_of(table: Table, stated: Stated) -> Iterator[Columns]:
    """Give a table a row for each period, and part those of traded products from the others."""
    table = with_colons_in_clocks(_melt_dates(table))
    by_day = table.options.cycle in (None, "day")
    if by_day and stated.hours_across:
        table = _melt_hours(table)
    if not (by_day and stated.forecasts):
        yield Columns(table, stated)
        return
    melted = _melt_products(table)
    nodes, products = _split_products(melted)
    if nodes:
        yield Columns(nodes, stated)
    if products:
        if not nodes and not products.labels(_NAMES):
            # The "price" in a table of quotes is no observation, but the quote of whoever sent it.
            generic = products.named(f"price|quote|{_VALUE}")[:1]
            products = products.renamed(dict.fromkeys(generic, Path(table.files[0]).stem))
        yield Columns(
            products, stated, products.named("product")[0], unlabelled=melted is not table
        )


def _called(table: Table, names: Collection[str]) -> list[str]:
    wanted = {name.casefold() for name in names}
    return [column for column in table.titles if column.casefold() in wanted]


def _with_settings(table: Table) -> Table:
    """Take the constant columns "aggregation" and "cycle", which `save` writes, as defaults."""
    options = table.options
    for setting in ("aggregation", "cycle"):
        for column in table.named(setting):
            is_setting = len(table.samples[column]) == 1 and column not in table.numeric
            if is_setting and getattr(options, setting) is None:
                stated: Any = label(table.samples[column][0]).lower()
                options = replace(options, **{setting: stated})
    return table if options == table.options else replace(table, options=options)


def as_labels(cells: pd.Series) -> pd.Categorical:
    """Cells as names, in their order of appearance."""
    codes, values = distinct(cells)
    names = [label(value) if value == value else "" for value in values]
    merged, categories = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(merged[codes], categories)


def _commonest_spelling(labels: pd.Categorical) -> pd.Categorical:
    """Merge the labels that differ only in case or a full stop."""
    plain = labels.categories.str.casefold().str.rstrip(".")
    spelling: dict[str, str] = {}
    for at in np.argsort(-np.bincount(labels.codes), kind="stable"):
        spelling.setdefault(plain[at], labels.categories[at])
    merged, categories = pd.factorize(np.array([spelling[name] for name in plain], object))
    return pd.Categorical.from_codes(merged[labels.codes], categories)


def typed_labels(texts: Iterable[str]) -> list[Any]:
    """Labels as numbers, if they are all written as such. "007" and "1.10" are not."""
    texts = list(texts)
    if not all(map(_PLAIN_NUMBER.fullmatch, set(texts))):
        return texts
    numbers = pd.to_numeric(texts).tolist()
    return numbers if len(set(numbers)) == len(set(texts)) else texts


def hours_across(headings: Iterable[object]) -> dict[str, list[Heading]]:
    """The series that have a column for each period of a day."""
    groups: dict[str, list[Heading]] = {}
    for column in map(str, headings):
        heading = re.sub(r" \(column \d+\)$", "", column)
        for match in _PERIOD_HEADING.finditer(heading):
            rest = f"{heading[: match.start()].strip(' _-')} {heading[match.end() :].strip(' _-')}"
            groups.setdefault(rest.strip() or "price", []).append((match[1], column))
    return {
        series: pairs
        for series, pairs in groups.items()
        if covers_day(period for period, _ in pairs) or sum(is_clock(p) for p, _ in pairs) >= 23
    }


def _melt_dates(table: Table) -> Table:
    """Give a row to each date, if the dates run across, and periods or series down."""
    dates = [column for column in table.titles if is_date(column) and not time_of_day(column)]
    if not dates:
        return table
    kept = [column for column in table.titles if column not in dates and table.samples[column]]
    if any(table.holds(column, is_date) for column in kept):
        return table
    ids = table.labels(f"{KEYS}|{IDS}")
    periods = [
        c for c in kept if c not in ids and table.holds(c, lambda x: is_clock(x) or is_period(x))
    ]
    if not periods and len(dates) < 3:
        return table
    # Other columns of numbers sum up the dates.
    kept = [c for c in kept if c in (*periods[:1], *ids) or c not in table.numeric]
    return table.melted(kept, "date", {"value": [(date, date) for date in dates]})


def _melt_hours(table: Table) -> Table:
    """Give a row to each period, if the table has one for each day and the periods across."""
    if len(table.titles) < 24 or not (series := hours_across(table.titles)):
        return table
    across = [column for headings in series.values() for _, column in headings]
    rest = table.with_cells(table.cells.drop(columns=across))
    when = TimeColumns.find(rest)
    if not when or when.clock or when.numbered or when.times_of_day - {0}:
        return table
    if table.named("level|position|product"):
        return table
    # Other columns of numbers sum up the day, as its minimum or baseload.
    labels = [*when.columns, *table.labels(f"{KEYS}|{IDS}|horizon")]
    kept = [column for column in rest.titles if column in labels or column not in rest.numeric]
    long = table.melted(kept, "period", series)
    # An hour that does not exist on a day, such as 3B, is empty.
    exists = ~long.cells[list(series)].isin(MISSING).all(axis=1).to_numpy()
    return long.with_cells(long.cells[exists]) if exists.any() else table


def _product_label(text: str) -> str:
    """The usual spelling of a standard product, such as "base" for "Baseload"."""
    known = re.fullmatch(r"(base|peak|off ?peak)( ?load)?( price)?", words(text))
    return re.sub("off ?", "off-", known[1]) if known else text


def _is_product(text: str) -> bool:
    try:
        check_products([_product_label(text)])
    except XthiefError:
        return False
    return True


def _has_daily_rows(table: Table, products: int) -> bool:
    """Whether the rows have dates, or at most one time of day for each product."""
    if (when := TimeColumns.find(table)) is None:
        return True
    return not (when.clock or when.numbered) and len(when.times_of_day) <= products


def _melt_products(table: Table) -> Table:
    """Give a row to each product, if a daily table has only columns such as base and peak."""
    if not (across := [column for column in table.numeric if _is_product(column)]):
        return table
    when = TimeColumns.find(table)
    labels = [*(when.about_time if when else []), *table.named(f"{KEYS}|horizon")]
    if when is None or set(table.numeric) - {*across, *labels} or not _has_daily_rows(table, 1):
        return table
    kept, expert = [c for c in table.titles if c not in across], Path(table.files[0]).stem
    return table.melted(kept, "product", {expert: [(column, column) for column in across]})


def _split_products(table: Table) -> tuple[Table | None, Table | None]:
    """The rows of nodes, and those that name a product.

    A column `product` is an ordinary one if it names goods, or labels every period, as "DA" does.
    """
    if not (columns := table.named("product")):
        return table, None
    labels = as_labels(table.cells[columns[0]])
    named, known = np.asarray(labels != ""), [label for label in labels.categories if label]
    nodes = table.named("level|position")
    if nodes:
        named &= np.all([is_blank(table.cells[column]) for column in nodes], axis=0)
    elif named.all():
        traded = sum(map(_is_product, known))
        if not (traded and _has_daily_rows(table, traded)):
            return table, None
    if not named.any():
        return table, None
    check_products([_product_label(label) for label in labels[named].unique()])
    products = table.with_cells(table.cells[named].drop(columns=nodes))
    others = table.with_cells(table.cells[~named].drop(columns=columns[0]))
    return None if named.all() else others, products
