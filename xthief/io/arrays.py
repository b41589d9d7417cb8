"""Turn the frames of a selection into the labelled arrays of the data model."""

import json
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.columns import ZONES, typed_labels
from xthief.io.keys import series_coords
from xthief.io.long import LongFrame
from xthief.io.options import ReadOptions
from xthief.io.parsing.cells import convert, label
from xthief.io.resolution import finest_step
from xthief.io.select import Selection
from xthief.io.series import fold, unfold_observed
from xthief.io.time_columns import IDS, KEYS
from xthief.panel import Panel
from xthief.panel.clock import DAY, Clock, check_span, seconds
from xthief.panel.memory import check_memory
from xthief.panel.packing import FORMAT_VERSION
from xthief.solver.hierarchy import Hierarchy

Coords = dict[Hashable, xr.Variable]
# These say which version of a series a row is, so they never join its name.
_OWN_AXES = ("scenario", "quantile", "sample")


def to_dataset(
    long: LongFrame,
    selection: Selection,
    options: ReadOptions,
    like: Panel | None = None,
    axes: Collection[Hashable] = (),
) -> xr.Dataset:
    """`observed`, `forecast` and `product_forecast`, with the levels that the tables have.

    The keys in `axes`, and the dimensions of `like`, are dimensions of their own.
    """
    rows, keys = selection.rows, list(selection.keys.identifying)
    known = series_coords(like)
    labels = long.keys.loc[rows.index].dropna(axis=1)
    for key in labels:
        if not (known[key].dtype.kind in "OUST" if key in known else key in long.texts):
            labels[key] = typed_labels(labels[key])
    axes = {*_OWN_AXES, *axes, *(coord.dims[0] for coord in known.values())}
    series = _series_coords(labels, keys, axes, known)
    frames = [frame for frame in (selection.periods, selection.quotes) if frame is not None]
    horizons = sorted({h for frame in frames for h in frame.columns.unique("horizon") if h})
    experts = list(rows["name"][rows["role"] == "expert"].unique())
    members: Coords = {"expert": xr.Variable("expert", experts)}
    if horizons != [1]:
        members["horizon"] = xr.Variable("horizon", horizons)
    attrs = {"xthief_format_version": FORMAT_VERSION, **_units(long, rows)}

    def variable(array: xr.DataArray, frame: pd.DataFrame, role: str) -> xr.DataArray:
        numbers, horizon = (frame.columns.get_level_values(level) for level in (0, 1))
        own = (rows["role"][numbers] == role).to_numpy()
        named = labels[keys].assign(expert=rows["name"]).loc[numbers].assign(horizon=horizon)[own]
        extra = members if role == "expert" else {}
        return arranged(array[own], named[[*keys, *extra]], {**series, **extra}).assign_attrs(attrs)

    data = xr.Dataset()
    if (frame := selection.periods) is not None:
        array = _on_nodes(long, frame, options, like)
        if frame.index.nlevels == 1 and experts:
            array = _on_own_levels(array, rows.loc[frame.columns.get_level_values(0)])
        for name, role in {"forecast": "expert", "observed": "observed"}.items():
            if (rows["role"][~rows["quote"]] == role).any():
                data[name] = variable(array, frame, role)
    if (frame := selection.quotes) is not None:
        data = _with_quotes(data, variable(_on_products(frame, long.findings), frame, "expert"))
    if "cycle" in data.coords and (lone := _lone_labels(long)):
        data.attrs["lone_labels"] = json.dumps(lone)
    data.encoding["observed_columns"] = list(rows["written"][rows["role"] == "observed"].unique())
    return data


def _lone_labels(long: LongFrame) -> list[str]:
    """A key with one label is no dimension. A record needs that label once there is a second."""
    table = long.parts[0].table
    cells = (table.samples[column] for column in table.labels(f"{IDS}|{KEYS}|{ZONES}"))
    return [label(x[0]) for x in cells if len(x) == 1]


def without_empty_experts(data: xr.Dataset, findings: list[Finding]) -> xr.Dataset:
    """Leave out the experts of a table that have no value, unless none has any."""
    if "expert" not in data.dims:
        return data
    counts = data.drop_vars("observed", errors="ignore").count(set(data.dims) - {"expert"})
    known = counts.to_dataarray().any("variable").values
    if known.all() or not known.any():
        return data
    detail = f"Expert {listing(data['expert'].values[~known])} has no values and is left out."
    findings.append(Finding("empty expert", detail))
    return data.isel(expert=known)


def along_time(long: LongFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of `long` with a row for each period, also if it has one for each node."""
    if frame.index.nlevels == 1:
        return frame
    array = _from_nodes(frame, long.name, long.options, None, long.findings)
    panel = Panel.of_array(array, long.name)
    line = unfold_observed(panel, panel.tree.levels[-1])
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


def _series_coords(
    labels: pd.DataFrame, keys: list[str], axes: Collection[Hashable], known: Coords
) -> Coords:
    """One key is a dimension of its name. Several are coordinates along `series`."""
    joined = [key for key in keys if key not in axes or key == "series"]
    if len(joined) < 2 and not (joined and "series" in known):
        joined = []
    groups = {key: [key] for key in keys if key not in joined}
    if joined:
        groups["series"] = joined
    coords: Coords = {}
    for dim, own in groups.items():
        rows = labels.drop_duplicates(own)
        if dim not in own:
            coords[dim] = xr.Variable(dim, _joined_names(rows[own], known))
        for key in dict.fromkeys([*own, *labels]):
            is_trait = key not in (*keys, *coords) and (key in known or labels[key].nunique() > 1)
            if key in own or (is_trait and len(labels.drop_duplicates([*own, key])) == len(rows)):
                coords[key] = xr.Variable(dim, np.array(rows[key].tolist()))
    return coords


def _joined_names(keys: pd.DataFrame, known: Mapping[Hashable, xr.Variable]) -> Any:
    """Names such as "Adelaide/Business". A series that a panel already has keeps its name."""
    rows = list(zip(*(_texts(keys[key]) for key in keys), strict=True))
    names = {}
    if {"series", *keys} <= set(known):
        stored = zip(*(_texts(known[key].values) for key in keys), strict=True)
        names = dict(zip(stored, known["series"].values.tolist(), strict=True))
    return np.array([names.get(row) or "/".join(row) for row in rows])


def _units(long: LongFrame, rows: pd.DataFrame) -> dict[str, str]:
    """The attribute `units` of some series. Refuses those that state different ones."""
    units = long.units(rows["series"])
    if len({unit.lower() for unit in units.values()}) > 1:
        columns = sorted({(long.series["written"][series], unit) for series, unit in units.items()})
        stated = ", ".join(f"{show(column)} in {unit}" for column, unit in columns)
        option = "experts" if (rows["role"] == "expert").any() else "column"
        raise XthiefError(
            f"{long.name} has {stated}. Convert them, or take only some with {option}=."
        )
    return {"units": min(units.values())} if units else {}


def _on_nodes(
    long: LongFrame, frame: pd.DataFrame, options: ReadOptions, like: Panel | None
) -> xr.DataArray:
    """The array (column, level, position, day) of a frame."""
    if frame.index.nlevels == 1:
        named = frame.set_axis(long.headings(frame.columns), axis=1)
        folded = fold(named, options, long.findings, None if like is None else like.clock)
        return folded.expand_dims(level=[1], axis=1)
    if options.resolution is not None:
        raise XthiefError(
            f"{long.name} gives levels and positions, so it has no other resolution. "
            "Leave out resolution=."
        )
    return _from_nodes(frame, long.name, options, like, long.findings)


def _on_own_levels(array: xr.DataArray, columns: pd.DataFrame) -> xr.DataArray:
    """Move the experts whose values stand only at the starts of some blocks to that level.

    So a column with one value a day, beside columns of hours, forecasts the baseload.
    """
    length, is_known = array.sizes["position"], ~np.isnan(array.values[:, 0])
    by_name = pd.DataFrame(is_known.sum(axis=-1)).groupby(columns["name"].to_numpy())
    counts = by_name.transform("sum").to_numpy()
    steps = np.gcd.reduce(np.where(counts > 0, np.arange(length), length), axis=1, initial=length)
    # One value may be the start of a feed that is cut short.
    is_regular = ((counts > 0).sum(axis=1) == length // steps) & (counts.sum(axis=1) > 1)
    is_coarse = (columns["role"] == "expert").to_numpy() & is_regular & (steps > 1)
    if not (is_coarse.any() and (steps == 1).any()):
        return array
    array = array.reindex(level=list(Hierarchy.of(length).levels))
    for step in np.unique(steps[is_coarse]):
        own, row = is_coarse & (steps == step), array.indexes["level"].get_loc(step)
        array.values[own, row, : length // step] = array.values[own, -1, ::step]
        array.values[own, -1] = np.nan
    return array


def _from_nodes(
    frame: pd.DataFrame,
    name: str,
    options: ReadOptions,
    like: Panel | None,
    findings: list[Finding],
) -> xr.DataArray:
    """The array of a frame that is indexed by time or day, level, and perhaps position.

    Unless `like` gives the length of the cycle, the rows must cover enough of it to show that.
    """
    aggregation, length = options.aggregation or "mean", None if like is None else like.tree.length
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
        weekday, by_date = times[0].day_of_week, np.minimum((times.day_of_year + 6) // 7, 52)
        are_numbered = weekday == 0 and bool((by_date != position).any())
        return replace(clock, weekday=weekday, iso_weeks=are_numbered)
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
