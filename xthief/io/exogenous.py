"""Gather regressors from files, columns and objects, and bring them to the clock of the prices."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.findings import Finding
from xthief.io.arrays import Coords, along_time, arranged
from xthief.io.columns import Stated
from xthief.io.dating import refuse_misdated_regressor
from xthief.io.files import File, find_files, matching_files
from xthief.io.keys import Keys, series_coords, series_dims
from xthief.io.long import LongFrame
from xthief.io.netcdf import is_netcdf
from xthief.io.options import ReadOptions
from xthief.io.panels import array_tables, is_folded, open_stored
from xthief.io.parsing.cells import label
from xthief.io.parsing.formats import parse_files, parse_frame
from xthief.io.parsing.layouts import dates_or_table
from xthief.io.resolution import month_starts, shortest_gap, step_of_months
from xthief.io.select import select_regressors
from xthief.io.series import checked_frame, fold
from xthief.io.timezones import common_clock_changes, earliest
from xthief.panel import Panel
from xthief.panel.clock import DAY, HOUR, MONTH, WEEK, Clock, seconds, step_name
from xthief.panel.regressors import as_periods, check_labels, joined

_TABLE_SUFFIX = re.compile(r"\.(csv|txt|tsv|xlsx?|ods|parquet|xml|zip|gz|nc)(:|$)", re.IGNORECASE)
# A file that begins so long after all else is taken to be of the wrong year.
_LONGEST_GAP = pd.Timedelta(days=62)


@dataclass(frozen=True)
class Regressor:
    """The values of one name from one source."""

    name: str
    values: pd.DataFrame | xr.DataArray
    """Along time with a column for each zone and horizon, or already folded into days."""
    labels: pd.DataFrame | None = None
    """A row for each of those columns, if there is anything to tell them apart."""
    file: str | None = None
    unit: str | None = None
    lead: int | None = None
    """How many days ahead a Series says that it is known."""

    @classmethod
    def of_series(cls, name: str, series: pd.Series) -> Self:
        """The regressor in a Series. Index levels after the time are labels."""
        lead = series.attrs.get("lead")
        lead = None if lead is None else whole_number(f"The lead of {show(name)}", lead, least=0)
        if series.index.nlevels == 1:
            return cls(name, series.to_frame(None), lead=lead)
        if series.index.has_duplicates:
            twice = series.index[series.index.duplicated()][0]
            raise XthiefError(
                f"The regressor {show(name)} has two values for {listing(twice)}. Remove one."
            )
        levels = list(range(1, series.index.nlevels))
        frame = series.unstack(levels).reindex(columns=series.index.droplevel(0).unique())
        labels = frame.columns.to_frame(index=False)
        return cls(name, frame.set_axis(labels.index, axis=1), labels, lead=lead)

    def to_public(self) -> pd.Series | xr.DataArray:
        """The form that `read_prices` returns: a Series of the known values, or the array."""
        if isinstance(self.values, xr.DataArray):
            return self.values
        frame = self.values.rename_axis("time")
        if self.labels is None:
            series = frame.iloc[:, 0].dropna()
        else:
            keys, values = pd.MultiIndex.from_frame(self.labels.infer_objects()), frame.to_numpy().T
            columns, rows = np.nonzero(~np.isnan(values))
            codes = [rows, *(own[columns] for own in keys.codes)]
            index = pd.MultiIndex([frame.index, *keys.levels], codes, names=["time", *keys.names])
            series = pd.Series(values[columns, rows], index)
        series.name = self.name
        series.attrs = {"units": {self.name: self.unit} if self.unit else {}}
        return series

    @property
    def span(self) -> pd.DatetimeIndex:
        """The first and the last time, on the wall clock."""
        return self.values.index[[0, -1]].tz_localize(None)


def file_and_column(request: File) -> tuple[str, str | None] | None:
    """The two parts of ``FILE[:COLUMN]``, or None if there is no such file."""
    text = str(request)
    for cut in (len(text), *(at for at, character in enumerate(text) if character == ":")):
        if cut and matching_files(Path(text[:cut]).expanduser()):
            return text[:cut], text[cut + 1 :] or None
    return None


def regressor_files(exogenous: Iterable[Any]) -> list[str]:
    """The files and patterns among the values of `exogenous`, which no output may overwrite."""
    found = (file_and_column(x) for x in exogenous if isinstance(x, str | PathLike))
    return [file for file, _ in filter(None, found)]


def is_file(request: File, headings: Iterable[str]) -> bool:
    """Whether a value of `exogenous` stands for files, rather than for one of some columns."""
    if isinstance(request, PathLike):
        return True
    # A folder "wind" in the working directory does not hide the column of that name.
    if request in headings and not Path(request).is_file():
        return False
    return bool(file_and_column(request) or _TABLE_SUFFIX.search(request))


def split_requests(exogenous: Any) -> tuple[list[File], list[Any]]:
    """The names of files and columns among what a user gives as regressors, and the objects."""
    if isinstance(exogenous, str | PathLike | int):
        return [str(exogenous) if isinstance(exogenous, int) else exogenous], []
    if not isinstance(exogenous, list | tuple | set | Iterator):
        return [], [] if exogenous is None else [exogenous]
    parts = [split_requests(part) for part in exogenous]
    return [x for names, _ in parts for x in names], [x for _, objects in parts for x in objects]


def from_files(
    request: File,
    keys: Keys,
    prices: pd.DataFrame | None,
    options: ReadOptions,
    findings: list[Finding],
) -> Iterator[Regressor]:
    """The regressors in ``FILES[:COLUMN]``."""
    path, column = file_and_column(request) or (str(request), None)
    files, asked = find_files(path), [column] if column else []
    sources = []
    for file in filter(is_netcdf, files):
        data = open_stored(file, ReadOptions(), findings)
        if is_folded(data) and not asked:
            yield from from_objects(data, None, keys, options, findings)
        else:
            sources.append(array_tables(str(file), data, options, findings))
    if texts := [file for file in files if not is_netcdf(file)]:
        sources.append((parse_files(texts, options, findings, dates_or_table), Stated()))
    for tables, stated in sources:
        stated = replace(
            stated, values=[*stated.values, *asked], keys=[*stated.keys, *keys.identifying]
        )
        for regressor in from_long(LongFrame(tables, stated), asked, keys, prices, files[0].stem):
            yield replace(regressor, file=path)


def from_long(
    long: LongFrame,
    asked: Sequence[str],
    keys: Keys,
    prices: pd.DataFrame | None,
    unnamed: str = "exogenous",
) -> Iterator[Regressor]:
    """The regressors in some tables. `unnamed` is the name if the headings are only zones."""
    frame = select_regressors(long, asked, keys, prices)
    if frame.empty:
        return
    frame = along_time(long, frame)
    numbers, horizon = (frame.columns.get_level_values(level) for level in (0, 1))
    rows = long.series.loc[numbers].reset_index(drop=True)
    labels = (keys if keys.identifying else Keys()).shared(long).loc[numbers].reset_index(drop=True)
    if horizon.max() > 1:
        labels.insert(0, "horizon", np.maximum(horizon, 1))
    units = long.units(rows["series"])
    for name, own in rows.groupby("name", sort=False):
        own_labels = labels.loc[own.index].dropna(axis=1, how="all")
        if own_labels.isna().any(axis=None):
            raise XthiefError(
                f"{long.name} has {show(name)} both with labels and without. Rename one."
            )
        values = frame.iloc[:, own.index].set_axis(own.index, axis=1).dropna(how="all")
        if len(values):
            unit = units.get(own["series"].iloc[0])
            yield Regressor(
                name or unnamed, values, None if own_labels.empty else own_labels, long.name, unit
            )


def stored_in(panel: xr.Dataset | None, keys: Keys) -> list[Regressor]:
    """The regressors that a panel holds. If one of its series has been picked, those of that."""
    if panel is None or "regressor" not in panel.dims:
        return []
    stored = panel["exogenous"]
    for dim in map(str, series_dims(stored)):
        if dim in keys.labels and dim not in keys.identifying:
            texts = [label(text) for text in stored[dim].values.tolist()]
            picked = next(iter(keys.labels[dim].values()))
            stored = stored.isel({dim: texts.index(picked)}, drop=True)
    return [
        Regressor(str(name), stored.sel(regressor=name)) for name in stored.indexes["regressor"]
    ]


def from_objects(
    values: Any, name: Hashable, keys: Keys, options: ReadOptions, findings: list[Finding]
) -> Iterator[Regressor]:
    """The regressors in a nest of containers. `name` is what the innermost mapping calls them."""
    if isinstance(values, xr.DataArray) and "time" in values.dims:
        values = values.transpose("time", ...).to_series()
    if isinstance(values, pd.DataFrame):
        if _is_long(values, keys):
            table = parse_frame("The DataFrame of regressors", values, options, findings)
            # Each of its other columns is meant as a regressor, whatever it is called.
            stated = Stated(keys=keys.identifying, hours_across=False)
            long = LongFrame([replace(table, stamps="start")], stated)
            asked = list(long.series["written"][long.series["filled"]].unique())
            yield from (replace(x, file=None) for x in from_long(long, asked, keys, None))
            return
        headings = set(map(label, values.columns))
        across = [key for key in keys.identifying if not headings.isdisjoint(keys.labels[key])]
        if across and name is not None:
            values = values.rename_axis(columns=across[0]).stack(future_stack=True)
    if isinstance(values, list | tuple):
        for part in values:
            yield from from_objects(part, name, keys, options, findings)
    elif isinstance(values, xr.Dataset) and "regressor" in values.dims and "exogenous" in values:
        yield from from_objects(values["exogenous"], "exogenous", keys, options, findings)
    elif isinstance(values, xr.Dataset | pd.DataFrame | Mapping):
        for key, part in values.items():
            yield from from_objects(part, key, keys, options, findings)
    elif isinstance(values, pd.Series | xr.DataArray):
        name = str(next(x for x in (name, values.name, "exogenous") if x is not None))
        is_series = isinstance(values, pd.Series)
        yield Regressor.of_series(name, values) if is_series else Regressor(name, values)
    elif values is not None:
        raise XthiefError(
            f"A regressor must be a pandas object, an xarray object, or the name of a file or a "
            f"column, not {type(values).__name__}. Give it times, as in pd.Series(values, times)."
        )


def _is_long(frame: pd.DataFrame, keys: Keys) -> bool:
    """Whether a frame has its times or its labels in columns."""
    times = frame.index.get_level_values(0)
    is_dated = times.dtype.kind == "M" or times.inferred_type in ("period", "date")
    labels = {"horizon", "zone", *(key.lower() for key in keys.labels)}
    return not is_dated or not labels.isdisjoint(str(column).lower() for column in frame.columns)


def check_files(regressors: Sequence[Regressor], days: pd.Index | None) -> None:
    """Refuse files of one regressor in different units, and those of the wrong year.

    `days` are those of the prices.
    """
    files = [x for x in regressors if x.file and isinstance(x.values, pd.DataFrame)]
    for old, new in combinations(files, 2):
        if old.name == new.name and old.unit and new.unit and old.unit.lower() != new.unit.lower():
            raise XthiefError(
                f"{show(old.name)} is in {old.unit} in {old.file}, but in {new.unit} in "
                f"{new.file}. Convert one of them."
            )
    if not isinstance(days, pd.DatetimeIndex):
        return
    for regressor in files:
        first, last = regressor.span
        others = [x.span for x in files if x.name == regressor.name and x is not regressor]
        reached = max([days.max(), *(end for start, end in others if start < first)])
        # Next year's holidays may well come early.
        is_late = first > reached + _LONGEST_GAP and not _are_lists(regressor.values).all()
        if is_late or (last < days.min() and not others):
            raise XthiefError(
                f"{regressor.file} has {show(regressor.name)} from {first:%Y-%m-%d} to "
                f"{last:%Y-%m-%d}, but the prices run from {show(days.min())} to "
                f"{show(days.max())}. Check that the file is of the right year, or leave it out."
            )


def to_panels(regressors: Iterable[Regressor], like: Panel, findings: list[Finding]) -> list[Panel]:
    """A panel for each name, on the clock and the series of `like`.

    Values of one name are joined, and the later win. If they differ throughout, as `load` and
    `load**2` do, the later get a number.
    """
    panels: dict[str, Panel] = {}
    for regressor in regressors:
        folded = regressor.values
        if isinstance(folded, pd.DataFrame):
            folded = _from_frame(regressor, like, findings)
        if regressor.lead is not None:
            folded = folded.assign_coords(lead=regressor.lead)
        for given, array in _each(folded, regressor.name, like):
            panel, name, count = _checked(array, given, like), given, 1
            while name in panels and _is_another(panels[name], panel):
                count += 1
                name = f"{given} {count}"
            panel = replace(panel, regressors=panel.regressors.assign_coords(regressor=[name]))
            if name in panels and regressor.file:
                refuse_misdated_regressor(panels[name], panel, regressor.file)
            panels[name] = joined([panels[name], panel]) if name in panels else panel
            if regressor.unit:
                panels[name] = panels[name].with_regressor_units({name: regressor.unit})
    return list(panels.values())


def _checked(array: xr.DataArray, name: str, like: Panel) -> Panel:
    """The panel of one regressor that is folded into days. It may have one value for each."""
    if "day" in array.dims and not {"position", "node"} & set(array.dims):
        array = array.expand_dims(position=like.tree.length)
    array = array.astype(float) if array.dtype.kind == "b" else array
    array = array.drop_attrs().drop_vars("regressor", errors="ignore").expand_dims(regressor=[name])
    try:
        panel = Panel.of(xr.Dataset({"exogenous": array}), whole=True)
    except XthiefError as error:
        raise XthiefError(f"The regressor {show(name)} cannot be used: {error}") from error
    return as_periods(panel, like)


def _from_frame(regressor: Regressor, like: Panel, findings: list[Finding]) -> xr.DataArray:
    """Values along time, folded into the days and periods of the prices, and onto their series."""
    clock, title = like.clock, f"The regressor {show(regressor.name)}"
    frame = _with_distinct_times(regressor.values, clock, title, findings)
    known = frame.notna().to_numpy().T
    if not known.any():
        raise XthiefError(f"{title} has no values. Check where it came from.")
    options = ReadOptions(cycle=clock.cycle, resolution=step_name(clock.step))
    # Each zone may have a step of its own.
    steps = np.array([shortest_gap(frame.index[rows]) if rows.any() else -1 for rows in known])
    parts = []
    for step in np.unique(steps[steps >= 0]):
        columns = np.flatnonzero(steps == step)
        own = frame if len(columns) == len(steps) else frame.iloc[:, columns].dropna(how="all")
        if step >= DAY - HOUR or len(own) == 1:
            own = _from_dates(own.dropna(how="all"), clock)
        else:
            own = _from_times(own, clock, title, findings)
        try:
            folded = fold(own, options, findings, clock, drop_closed=True)
        except XthiefError as error:
            raise XthiefError(f"{title} does not fit the periods of the prices. {error}") from error
        parts.append(folded.reset_coords(drop=True).assign_coords(column=columns))
    folded = xr.concat(parts, "column", join="outer")
    labels = pd.DataFrame(index=[0]) if regressor.labels is None else regressor.labels
    coords = _coords_for(regressor.name, labels, like)
    return arranged(folded.drop_vars("column"), labels.iloc[folded.indexes["column"]], coords)


def _coords_for(name: str, labels: pd.DataFrame, like: Panel) -> Coords:
    """The prices' coordinates for the keys that they share, and a dimension for each other key."""
    known, coords = series_coords(like), Coords()
    for key, own in labels.items():
        if key in known:
            given = dict.fromkeys(map(label, own))
            wanted = dict.fromkeys(map(label, known[key].values.tolist()))
            check_labels(f"The regressor {show(name)}", key, given, wanted)
            (dim,) = known[key].dims
            coords |= {dim: known[dim], key: known[key]}
        else:
            distinct = np.asarray(own.unique())
            coords[key] = xr.Variable(key, np.sort(distinct) if key == "horizon" else distinct)
    return coords


def _with_distinct_times(
    frame: pd.DataFrame, clock: Clock, title: str, findings: list[Finding]
) -> pd.DataFrame:
    """Check a frame. Without a zone, its two autumn hours are told apart, or else averaged."""
    times, zone = frame.index, None
    if isinstance(times, pd.DatetimeIndex) and times.tz is None and times.has_duplicates:
        zone = clock.zone
        if zone is None and common_clock_changes(times[times.duplicated()])[1].all():
            frame = frame.groupby(level=0).mean()
    return checked_frame(frame, zone, title, findings)


def _from_times(
    frame: pd.DataFrame, clock: Clock, title: str, findings: list[Finding]
) -> pd.DataFrame:
    """Several values a day, in the prices' time zone, and on a grid that their periods fit."""
    zone = frame.index.tz
    if zone is not None and clock.zone is None:
        raise XthiefError(
            f"{title} is in the time zone {zone}, but the prices have none, so their times cannot "
            'be matched. Give the prices the zone of their market, as with tz="Europe/Berlin" or '
            ".tz_localize(...). If they have 24 hours on every day, write the regressor in their "
            "local time instead, without a zone."
        )
    if zone is None and str(clock.zone) == "UTC":
        raise XthiefError(
            f"{title} has no time zone, and the prices are in UTC, so their times cannot be "
            'matched. Give it its zone, as with tz="Europe/Berlin" or .tz_localize(...).'
        )
    frame = checked_frame(frame, clock.zone, title, findings)
    return _spread(frame) if clock.step < DAY else frame


def _from_dates(frame: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """One value a day or fewer, at a step that the periods of the prices can be made of."""
    dates = frame.index.tz_localize(None)
    are_days = 0 < shortest_gap(dates) < WEEK - HOUR or _are_lists(frame).all()
    if clock.step <= DAY or are_days:
        return _from_days(frame, clock)
    step = step_of_months(dates) or 0
    if step > clock.step >= MONTH:  # Each quarter stands for its months.
        starts = month_starts(dates, step)
        end = starts[-1] + pd.DateOffset(months=step // MONTH)
        dates = pd.date_range(starts[0], end, freq=step_name(clock.step), inclusive="left")
        frame = frame.set_axis(starts).reindex(dates, method="ffill")
    return frame.set_axis(earliest(dates, clock.zone))


def _are_lists(frame: pd.DataFrame) -> pd.Series:
    """Which columns are lists of dates, such as holidays: 1 on a few days, and else unknown."""
    days = (frame.index[-1] - frame.index[0]).days
    return ((frame == 1) | frame.isna()).all() & (2 * frame.count() < days)


def _from_days(frame: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """A daily value for each period. A day without one keeps the one before, as a gas price does.

    A list of dates is 0 on the other days of its years.
    """
    times = frame.index
    if times.tz is not None and clock.zone is not None and (times != times.normalize()).any():
        times = times.tz_convert(clock.zone)
    days = frame.groupby(times.tz_localize(None).normalize().as_unit("ns")).mean()
    first, last = days.index[[0, -1]]
    if _are_lists(days).all():
        years = pd.date_range(f"{first.year}-01-01", f"{last.year}-12-31", unit="ns")
        days = days.reindex(years).fillna(0)
    days = days.asfreq("D")
    days = days.ffill().where(days.bfill().notna())
    starts = Clock("day", min(clock.step, DAY), clock.zone).starts(days.index)
    return days.reindex(starts.tz_localize(None).normalize()).set_axis(starts)


def _spread(frame: pd.DataFrame) -> pd.DataFrame:
    """Repeat values whose steps do not start at local midnight, such as every third hour of UTC."""
    gaps = pd.Series(np.diff(seconds(frame.index)))
    is_regular = gaps.min() == gaps.max()
    usual = gaps if is_regular else gaps.rolling(5, 1, center=True).quantile(0.5, "lower")
    # A step on the local clock is an hour longer in autumn. A longer one is a gap.
    longest = usual.where(usual <= HOUR, usual + HOUR)
    lengths = gaps.where(gaps <= longest, usual).to_numpy(int)
    lengths = np.append(lengths, int(usual.iloc[-1]))
    wall = seconds(frame.index.tz_localize(None))
    fine = int(np.gcd.reduce([HOUR, *np.unique(wall % HOUR), *np.unique(lengths)]))
    if (usual.max() <= HOUR and not np.median(wall % lengths)) or fine < 60:
        return frame
    parts = np.minimum(lengths, 12 * HOUR) // fine
    within = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
    times = frame.index.repeat(parts) + pd.to_timedelta(within * fine, "s")
    return frame.iloc[np.arange(len(frame)).repeat(parts)].set_axis(times)


def _each(array: xr.DataArray, name: str, like: Panel) -> Iterator[tuple[str, xr.DataArray]]:
    """A regressor for each label of the dimensions that the prices lack."""
    shared = (*like.series.sizes, "horizon", "level", "position", "node", "day")
    own = [dim for dim in array.dims if dim not in shared]
    for places in np.ndindex(*(array.sizes[dim] for dim in own)):
        labels = [str(array[dim].values[at]) for dim, at in zip(own, places, strict=True)]
        # A zone's label alone would not tell its load from its wind.
        if not labels or ("zone" in own and name != "exogenous"):
            labels.append(name)
        yield " ".join(labels), array.isel(dict(zip(own, places, strict=True)))


def _is_another(old: Panel, new: Panel) -> bool:
    """Whether two series of one name differ on most of their days."""
    if 2 * len(old.days.intersection(new.days)) <= max(len(old.days), len(new.days), 28):
        return False
    distance = abs(old.regressors.isel(regressor=0) - new.regressors.isel(regressor=0))
    return bool((distance > 0).sum() > 0.5 * distance.count())
