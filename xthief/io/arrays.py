"""Turn the frames of a selection into the labelled arrays of the data model."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.columns import typed_labels
from xthief.io.keys import Keys, series_coords
from xthief.io.long import Entry, LongFrame, key_name
from xthief.io.options import ReadOptions
from xthief.io.parsing.cells import convert, label
from xthief.io.resolution import finest_step
from xthief.io.select import Selection
from xthief.io.series import fold, unfold
from xthief.panel.clock import DAY, Clock, check_span, clock_from, seconds
from xthief.panel.memory import check_memory
from xthief.panel.packing import FORMAT_VERSION, canonical
from xthief.solver.hierarchy import Hierarchy

Coords = dict[Hashable, xr.Variable]
# These say which version of a series a row is, so they never join its name.
_OWN_AXES = ("scenario", "quantile", "sample")


def length_of(array: xr.DataArray) -> int:
    """The number of periods in a cycle of an array in either layout."""
    if "node" in array.dims:
        return int((array["level"] * array["position"]).max())
    return array.sizes["position"]


def clock_like(array: xr.DataArray) -> Clock:
    """The clock of an array in either layout."""
    return clock_from(
        array.coords.variables, array.indexes.get("day", pd.Index([])), length_of(array)
    )


def to_dataset(
    long: LongFrame, selection: Selection, options: ReadOptions, like: xr.DataArray | None = None
) -> xr.Dataset:
    """`observed`, `forecast` and `product_forecast`, with the levels that the tables have."""
    observed, experts = selection.entries("observed"), selection.entries("expert")
    labels = _labels(long, [*observed, *experts], selection.keys, like)
    series = _series_coords(labels, selection.keys, like)
    keys = list(selection.keys.identifying)
    members: Coords = {}
    if experts:
        members["expert"] = xr.Variable("expert", list(dict.fromkeys(x.name for x in experts)))
        if (horizons := sorted({entry.horizon for entry in experts})) != [1]:
            members["horizon"] = xr.Variable("horizon", horizons)
    attrs = {"xthief_format_version": FORMAT_VERSION, **_units(long.name, [*observed, *experts])}

    def variable(array: xr.DataArray, entries: pd.Index, role: str) -> xr.DataArray:
        own = np.array([entry.role == role for entry in entries])
        named = labels.loc[entries[own], [*keys, *members] if role == "expert" else keys]
        coords = series | members if role == "expert" else series
        return arranged(array[own], named, coords).assign_attrs(attrs)

    data = xr.Dataset()
    if (frame := selection.periods) is not None:
        array = _on_nodes(frame, long.name, options, like, long.findings)
        roles = {entry.role for entry in frame.columns}
        for name, role in {"forecast": "expert", "observed": "observed"}.items():
            if role in roles:
                data[name] = variable(array, frame.columns, role)
    if (frame := selection.quotes) is not None:
        quotes = variable(_on_products(frame, long.findings), frame.columns, "expert")
        data = _with_quotes(data, quotes)
    return data


def along_time(
    frame: pd.DataFrame, name: str, options: ReadOptions, findings: list[Finding]
) -> pd.DataFrame:
    """A frame with a row for each period, also if it has one for each node."""
    if frame.index.nlevels == 1:
        return frame
    array = _from_nodes(frame, name, options, None, findings)
    line = unfold(canonical(array, name), int(array["level"].min()))
    return pd.DataFrame(line.values.T, line.indexes["time"], frame.columns)


def arranged(array: xr.DataArray, labels: pd.DataFrame, coords: Coords) -> xr.DataArray:
    """Replace the first axis, whose `labels` are given, by the dimensions of some coordinates.

    Each column of `labels` is one of `coords`. Combinations that no row has are NaN.
    """
    sizes = {coord.dims[0]: coord.size for coord in coords.values()}
    shape = (*sizes.values(), *array.shape[1:])
    check_memory(np.prod(shape, dtype=float), f"A panel along {listing(sizes)}", "Drop a column.")
    rows = np.zeros(int(np.prod(list(sizes.values()))), dtype=np.int64)
    if labels.shape[1]:
        texts = {
            name: xr.Variable(coords[name].dims, _texts(coords[name].values)) for name in labels
        }
        wanted = [text.set_dims(sizes).values.ravel() for text in texts.values()]
        given = pd.MultiIndex.from_arrays([_texts(labels[name]) for name in labels])
        rows = given.get_indexer(pd.MultiIndex.from_arrays(wanted))
    values = array.values[rows]
    values[rows < 0] = np.nan
    dims = (*sizes, *array.dims[1:])
    return xr.DataArray(
        values.reshape(shape), {**coords, **array.coords.variables}, dims, attrs=array.attrs
    )


def _texts(labels: Any) -> Any:
    return convert(pd.Series(labels), label)


def _labels(
    long: LongFrame, entries: Sequence[Entry], keys: Keys, like: xr.DataArray | None
) -> pd.DataFrame:
    """A row for each series. Labels are numbers if they are written as such, unless known as text."""
    labels = pd.DataFrame(
        [{**x.traits, **x.keys} for x in entries], pd.Index(entries, dtype=object), dtype=object
    )
    known = {} if like is None else series_coords(like)
    texts = {
        key_name(column)
        for part in long.parts
        for column in (*part.labels, *part.traits)
        if part.table.typed
        and part.table.cells[column].dtype.kind == "O"
        and all(isinstance(cell, str) for cell in part.table.samples[column])
    }
    labels = labels.dropna(axis=1)
    for key in labels:
        is_text = known[key].dtype.kind in "OUST" if key in known else key in texts
        if not is_text:
            labels[key] = typed_labels(labels[key])
    return labels.assign(expert=[x.name for x in entries], horizon=[x.horizon for x in entries])


def _series_coords(labels: pd.DataFrame, keys: Keys, like: xr.DataArray | None) -> Coords:
    """One key is a dimension of its name. Several are coordinates along `series`."""
    known = {} if like is None else series_coords(like)
    axes = [key for key in keys.identifying if key in (*_OWN_AXES, *keys.axes)]
    joined = [key for key in keys.identifying if key not in axes]
    is_joined = len(joined) > 1 or (
        bool(joined) and "series" in known and "series" not in keys.axes
    )
    groups = {key: [key] for key in keys.identifying if key in axes or not is_joined}
    if is_joined:
        groups["series"] = joined
    others = [key for key in labels.columns[:-2] if key not in keys.identifying]
    coords: Coords = {}
    for dim, own in groups.items():
        rows = labels.drop_duplicates(own)
        traits = [
            key
            for key in others
            if key not in coords
            and (key in known or labels[key].nunique() > 1)
            and len(labels.drop_duplicates([*own, key])) == len(rows)
        ]
        columns = {key: np.array(rows[key].tolist()) for key in (*own, *traits)}
        if dim not in own:
            columns = {dim: _joined_names(rows[own], known)} | columns
        coords |= {key: xr.Variable(dim, values) for key, values in columns.items()}
    return coords


def _joined_names(keys: pd.DataFrame, known: Mapping[Hashable, xr.Variable]) -> Any:
    """Names such as "Adelaide/Business". A series that a panel already has keeps its name."""
    rows = list(zip(*(_texts(keys[key]) for key in keys), strict=True))
    names = {}
    if {"series", *keys} <= set(known):
        stored = zip(*(_texts(known[key].values) for key in keys), strict=True)
        names = dict(zip(stored, known["series"].values.tolist(), strict=True))
    return np.array([names.get(row) or "/".join(row) for row in rows])


def _units(name: str, entries: Collection[Entry]) -> dict[str, str]:
    """The attribute `units` of some series. Refuses those that state different ones."""
    units = {entry.written: unit for entry in entries if (unit := entry.unit)}
    if len({unit.lower() for unit in units.values()}) > 1:
        stated = ", ".join(f"{show(column)} in {unit}" for column, unit in sorted(units.items()))
        has_experts = any(entry.role == "expert" for entry in entries)
        way_out = f"To take only some, name them as {'experts' if has_experts else 'column'}=."
        raise XthiefError(f"{name} has {stated}. Convert them. {way_out}")
    return {"units": min(units.values())} if units else {}


def _on_nodes(
    frame: pd.DataFrame,
    name: str,
    options: ReadOptions,
    like: xr.DataArray | None,
    findings: list[Finding],
) -> xr.DataArray:
    """The array (column, level, position, day) of a frame."""
    if frame.index.nlevels > 1:
        if options.resolution is not None:
            raise XthiefError(
                f"{name} gives levels and positions, so it has no other resolution. "
                "Leave out resolution=."
            )
        return _from_nodes(frame, name, options, like, findings)
    named = frame.set_axis([entry.description for entry in frame.columns], axis=1)
    folded = fold(named, options, findings, None if like is None else clock_like(like))
    return folded.expand_dims(level=[1], axis=1)


def _from_nodes(
    frame: pd.DataFrame,
    name: str,
    options: ReadOptions,
    like: xr.DataArray | None,
    findings: list[Finding],
) -> xr.DataArray:
    """The array of a frame that is indexed by time or day, level, and perhaps position.

    Unless `like` gives the length of the cycle, the rows must cover enough of it to show that.
    """
    aggregation, length = options.aggregation or "mean", None if like is None else length_of(like)
    if (frame := frame[frame.notna().any(axis=1).to_numpy()]).empty:
        raise XthiefError(f"{name} has no values. Check the export.")
    times, level = frame.index.get_level_values(0), frame.index.get_level_values("level").to_numpy()
    at, cycles = frame.index.codes[0], frame.index.levels[0]
    coords: dict[str, Any] = {"aggregation": aggregation}
    if isinstance(times, pd.DatetimeIndex):
        findings += check_span(times, name)
        clock = Clock(options.cycle or "day", 1, times.tz)
        if clock.cycle == "year" and "position" in frame.index.names and (level == 1).any():
            clock = _with_first_period(clock, frame.index[level == 1])
        cycles, coords = clock.day_of(cycles), coords | clock.coords()
    day = cycles[at]
    if "position" in frame.index.names:
        position = frame.index.get_level_values("position").to_numpy()
    else:
        position = _positions(times, day, level, name, length)
    length = length or _length(level, position, day)
    if (beyond := level * position > length).any():
        row = beyond.argmax()
        raise XthiefError(
            f"{name} has position {position[row]} at level {level[row]} on day {show(day[row])}, "
            f"but the cycle has {length} periods. A position counts the blocks of its level by the "
            'clock. If it numbers the periods of a 25-hour day, call the column "period".'
        )
    tree = Hierarchy.of(length, pd.unique(level), aggregation)
    axes = {"level": pd.Index(tree.levels), "position": pd.RangeIndex(1, tree.length + 1)}
    axes["day"] = day.unique().sort_values()
    shape = tuple(map(len, axes.values()))
    size = frame.shape[1] * np.prod(shape, dtype=float)
    check_memory(size, name, "Check its levels and positions.")
    at = (axes["level"].get_indexer(level), position - 1, axes["day"].get_indexer(day))
    cell, values = np.ravel_multi_index(at, shape), frame.to_numpy()
    array = np.full((frame.shape[1], np.prod(shape)), np.nan)
    array[:, cell] = values.T
    # A block of the repeated hour may stand twice, at two times, as `to_series` gives it.
    twice = np.bincount(cell)[cell] > 1
    blocks = pd.DataFrame(values[twice]).groupby(cell[twice])
    merged = blocks.mean()
    if aggregation == "sum":
        above = axes["level"][merged.index // (shape[1] * shape[2])] > 1
        merged[above] = blocks.sum(min_count=1)[above]
    array[:, merged.index] = merged.T
    coords |= {dim: axis.to_numpy() for dim, axis in axes.items()}
    return xr.DataArray(array.reshape(-1, *shape), coords, ("column", *axes))


def _with_first_period(clock: Clock, rows: pd.MultiIndex) -> Clock:
    """The clock of a year whose weeks or quarters begin as the times of some periods show."""
    times, position = rows.get_level_values(0), rows.get_level_values("position")
    if times.nunique() <= times.year.nunique():  # The rows have only the first day of their year.
        return clock
    if position.max() == 52:
        return replace(clock, weekday=times[0].day_of_week)
    months = 12 // position.max()
    return replace(clock, first_month=(times[0].month - 1) % months + 1) if months else clock


def _positions(
    times: pd.DatetimeIndex, day: pd.DatetimeIndex, level: Ints, name: str, length: int | None
) -> Ints:
    """The position of each block within its day, from the time at which it starts."""
    starts = times[level == level.min()].unique().sort_values()
    step, rest = divmod(DAY, length) if length else divmod(finest_step(starts), level.min())
    elapsed = seconds(times.tz_localize(None)) - seconds(day)
    block, late = np.divmod(elapsed, max(step, 1) * level)
    # Only a block whose first hour is skipped may start late.
    just_before = (times - pd.Timedelta(seconds=1)).tz_localize(None)
    jumped = seconds(just_before) < seconds(day) + elapsed - 1
    if rest or (elapsed >= DAY).any() or ((late > 0) & ~jumped).any():
        raise XthiefError(
            f'The times of {name} are not the starts of blocks of a day. Add a column "position".'
        )
    return block + 1


def _length(level: Ints, position: Ints, day: pd.Index) -> int:
    """Infer the number of periods in a cycle from the last position of each level."""
    ends = pd.Series(level * position)
    by_level, by_day = (
        Counter(ends.groupby(key).max()).most_common(1)[0][0] for key in (level, day)
    )
    length = max(by_level, level.max())
    return int(by_day if 24 * length == 25 * by_day else length)


def _on_products(frame: pd.DataFrame, findings: list[Finding]) -> xr.DataArray:
    """An array (column, product, day) from a frame that is indexed by time and product."""
    days, products = map(frame.index.get_level_values, (0, 1))
    if isinstance(days, pd.DatetimeIndex):
        days = days.tz_localize(None).normalize().as_unit("ns")
        findings += check_span(days, "The table of products")
    if (twice := pd.MultiIndex.from_arrays([days, products]).duplicated()).any():
        raise XthiefError(
            f"The product {show(products[twice][0])} has several times on {show(days[twice][0])}. "
            "Give each product one row a day."
        )
    coords: dict[str, Any] = {"product": list(products.unique()), "day": np.unique(days)}
    values = np.full((frame.shape[1], *map(len, coords.values())), np.nan)
    values[:, pd.factorize(products)[0], pd.factorize(days, sort=True)[0]] = frame.T
    return xr.DataArray(values, coords, ("column", *coords))


def _with_quotes(data: xr.Dataset, products: xr.DataArray) -> xr.Dataset:
    """Add `product_forecast`. Durations are left to be rebuilt if there are now more days."""
    if "day" in data.dims and not products.indexes["day"].isin(data.indexes["day"]).all():
        data = data.drop_vars("duration", errors="ignore")
    labels = {
        dim: data.indexes[dim].append(own).unique()
        for dim, own in products.indexes.items()
        if dim in data.dims
    }
    labels |= {dim: labels[dim].sort_values() for dim in ("day", "horizon") if dim in labels}
    return data.reindex(labels).assign(product_forecast=products.reindex(labels))
