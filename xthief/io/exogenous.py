"""Read regressors from files and from columns beside the prices, each zone with its own."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, held_warnings, listing, option, show, warn
from xthief.io.arrivals import zone_dims
from xthief.io.catalogue import (
    ZONE_CODE,
    Catalogue,
    DatasetCatalogue,
    Entry,
    TableCatalogue,
    split_by_zone,
    zones_in_headings,
)
from xthief.io.files import File, Files, find_files, matching_files
from xthief.io.netcdf import is_netcdf
from xthief.io.panels import read_panel
from xthief.io.parsing.formats import read_tables
from xthief.io.parsing.layouts import dates_or_table
from xthief.io.parsing.options import ReadOptions
from xthief.io.parsing.tables import pick, words
from xthief.panel import pack
from xthief.progress import log

T = TypeVar("T")
Regressors: TypeAlias = dict[str, Any]
"""A Series or DataArray for each name, or a list of them in which the later revises the earlier."""

_MEASURED = re.compile(
    r"(?!.*(forecast|prognos|previs|prévis|ahead|\blag|yesterday|previous))"
    r".*\b(actuals?|reali[sz]ed|realisierte?r?|réalisée?|real|ist|measured|metered|outturn)\b"
)
_TABLE_SUFFIX = re.compile(r"\.(csv|txt|tsv|xlsx?|ods|parquet|xml|zip|gz|nc)(:|$)", re.IGNORECASE)
# Forecasts of load and weather are revised for some weeks at most.
_REVISED = pd.Timedelta(days=31)


@dataclass(frozen=True)
class Zones:
    """The zones of the prices."""

    labels: Mapping[str, Any] = field(default_factory=dict)
    """For each zone that is forecast: its name in headings, and its label in the prices."""
    others: Sequence[str] = ()
    """Zones that the prices' file has too."""
    dim: Any = None
    """The dimension of zones, which a single series of prices lacks."""

    @classmethod
    def of(cls, panel: xr.Dataset | xr.DataArray | None) -> "Zones":
        """The zones of a panel, whose labels may be whole headings such as "NL price"."""
        array = next(iter(panel.values()), None) if isinstance(panel, xr.Dataset) else panel
        if array is None or len(dims := zone_dims(pack(array))) != 1:
            return cls()
        labels = {str(label): label for label in array.get_index(dims[0])}
        return cls({zone: labels[k] for k, zone in zones_in_headings(labels).items()}, (), dims[0])


def read_regressors(
    files: Files, *, like: xr.Dataset | xr.DataArray | None = None, **reading: Any
) -> Regressors:
    """Read files of regressors, for `update` or `backtest`.

    Parameters
    ----------
    files
        Files, folders or patterns. ``"FILE:COLUMN"`` takes only that column.
    like
        A panel. Headings such as ``NL wind`` then go to its zones.
    **reading
        The options of `read_series`. Each file is read on its own terms: apart from `tz`, an
        option counts only for a file that is unclear without it.

    Returns
    -------
    dict
        A Series for each regressor, or a list of them if it came from several of `files`.
    """
    requests = [files] if isinstance(files, str | PathLike) else list(files)
    return collect(requests, None, Zones.of(like), reading)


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


def collect(
    requests: Sequence[File],
    beside: Catalogue | None,
    zones: Zones,
    reading: Mapping[str, Any],
    prices: Mapping[str, Any] | None = None,
) -> Regressors:
    """The regressors in files, and in the columns of `beside`, from which `prices` were read."""
    found: dict[str, list[tuple[str, Any]]] = {}
    columns = [str(request) for request in requests if not is_file(request, beside)]
    for request in (request for request in requests if str(request) not in columns):
        file, column = file_and_column(request) or (str(request), None)
        read = partial(_from_files, find_files(file), column, zones, prices)
        for name, values in _on_own_terms(read, file, reading):
            found.setdefault(name, []).append((file, values))
    if beside is not None and columns:
        names = list(
            dict.fromkeys(x for column in columns for x in matching(beside, column, zones))
        )
        if both := [name for name in names if name in (prices or ())]:
            raise XthiefError(f"{listing(both)} cannot be both forecast and a regressor.")
        series = beside.read(_without_measured(beside, names, asked=True), vintages=True)
        for name, values in _by_quantity(series, beside, zones):
            found.setdefault(name, []).append((beside.name, values))
    for name, parts in found.items():
        _warn_of_doubtful_joins(name, parts)
    joined = {name: [values for _, values in parts] for name, parts in found.items()}
    return {name: parts[0] if len(parts) == 1 else parts for name, parts in joined.items()}


def is_file(request: File, beside: Catalogue | None) -> bool:
    """Whether a value of `exogenous` stands for files, rather than for a column of `beside`."""
    if beside is None or isinstance(request, PathLike):
        return True
    # A folder "wind" in the working directory does not hide the column of that name.
    if request in beside.entries and not Path(request).is_file():
        return False
    return bool(file_and_column(request) or _TABLE_SUFFIX.search(request))


def matching(catalogue: Catalogue, column: str, zones: Zones) -> list[str]:
    """The series that a name stands for: one column, or one quantity in each zone."""
    entries = split_by_zone(catalogue.entries, [*zones.labels, *zones.others])
    if column in entries:
        return [column]
    own = {k: e for k, e in entries.items() if e.zone in zones.labels or e.zone is None}
    quantities = {entry.quantity: "" for entry in own.values() if entry.zone is not None}
    titles = quantities | {name: e.title for name, e in own.items() if e.zone is None}
    try:
        chosen = pick("exogenous", column, titles)
    except XthiefError:
        return [pick("exogenous", column, {name: entry.title for name, entry in entries.items()})]
    return [k for k, e in own.items() if (k if e.zone is None else e.quantity) == chosen]


def _on_own_terms(read: Callable[[ReadOptions], T], file: str, reading: Mapping[str, Any]) -> T:
    """Read with as few of the options as will do, since they were given for the prices' file.

    An option is used only if it removes a refusal or a warning. `tz` always is, because it says
    whose days count. Without it, ``reading["prices_zone"]`` is one more option to try.
    """
    given = {name: reading.get(name) for name in vars(ReadOptions())}
    always = ReadOptions(tz=given["tz"])
    given["tz"] = None if always.tz else reading.get("prices_zone")
    spare = [name for name, value in given.items() if value is not None]
    attempts, refusals = [], []
    for used in (x for size in range(len(spare) + 1) for x in combinations(spare, size)):
        try:
            with held_warnings() as doubts:
                result = read(replace(always, **{name: given[name] for name in used}))
        except XthiefError as error:
            refusals.append(error)
            continue
        attempts.append((doubts, used, result))
        if not doubts:
            break
    if not attempts:
        raise refusals[0]
    doubts, used, result = min(attempts, key=lambda attempt: len(attempt[0]))
    for doubt in doubts:
        warn(doubt)
    if given["stamps"] == "end" and "stamps" not in used:
        log.info(f"{option('stamps', 'end')} is for the prices, and is not applied to {file}.")
    return result


def _from_files(
    files: list[Path],
    column: str | None,
    zones: Zones,
    prices: Mapping[str, Any] | None,
    options: ReadOptions,
) -> list[tuple[str, Any]]:
    """The regressors in some files, each with its name: all of them, or those of one column."""
    catalogues: list[Catalogue] = []
    for file in filter(is_netcdf, files):
        data = read_panel(file)
        data = data[["exogenous"]] if "exogenous" in data and column is None else data
        catalogues.append(DatasetCatalogue(str(file), data))
    if tables := [file for file in files if not is_netcdf(file)]:
        catalogues.append(TableCatalogue(read_tables(tables, options, dates_or_table)))
    found: list[tuple[str, Any]] = []
    for catalogue in catalogues:
        names = (
            _in_zones(catalogue, zones) if column is None else matching(catalogue, column, zones)
        )
        names = _without_measured(catalogue, names, asked=column is not None)
        series = dict(catalogue.read(names, vintages=True).items())
        if prices is not None:
            copies = [k for k, x in series.items() if any(_is_copy(x, y) for y in prices.values())]
        else:
            entries = split_by_zone(catalogue.entries, zones.labels)
            copies = [x for x in names if words(entries[x].quantity) in ("price", "observed")]
            copies = copies if column is None and len(copies) < len(names) else []
        if copies:
            warn(
                f"{listing(copies)} in {catalogue.name} is what is forecast, so it is left out. "
                "To choose the columns yourself, write FILE:COLUMN."
            )
        series = {name: values for name, values in series.items() if name not in copies}
        found += _by_quantity(series, catalogue, zones, files[0].stem)
    return found


def _in_zones(catalogue: Catalogue, zones: Zones) -> list[str]:
    """All series, except those of other zones if the file has any for the prices' own."""
    entries = catalogue.entries
    if zones.dim is not None:
        codes = {code for name in entries for code in ZONE_CODE.findall(name)}
        own = split_by_zone(entries, zones.labels)
        quantities = {entry.quantity for entry in own.values() if entry.zone in zones.labels}
        # "FR wind" is of another zone if there is an "NL wind", but "EU gas" alone is of none.
        others = split_by_zone(entries, {*zones.others, *codes})
        entries = own | {
            name: entry
            for name, entry in others.items()
            if own[name].zone is None and entry.quantity in quantities
        }
    found = {entry.zone for entry in entries.values() if entry.zone is not None}
    if (lacking := set(zones.labels) - found) and (
        unknown := found - {*zones.labels, *zones.others}
    ):
        warn(
            f"{catalogue.name} has nothing for {listing(sorted(lacking))}, but has "
            f"{listing(sorted(unknown))}. If these are the same zones, name them alike."
        )
    if found.isdisjoint(zones.labels):
        return list(entries)
    return [name for name, entry in entries.items() if entry.zone in (None, *zones.labels)]


def _is_copy(series: Any, prices: Any) -> bool:
    """Whether a series has the very values of the prices, as their own file would."""
    if not (isinstance(series, pd.Series) and isinstance(prices, pd.Series)):
        return False
    if series.index.nlevels > 1 or (series.index.tz is None) != (prices.index.tz is None):
        return False
    known = series.dropna().tail(200)
    other = prices.reindex(known.index).dropna()
    return bool(other.nunique() > 10 and (known[other.index] == other).all())


def _without_measured(catalogue: Catalogue, names: list[str], *, asked: bool) -> list[str]:
    """Values that are measured after delivery make a backtest look better than it can be."""
    measured = [x for x in names if _MEASURED.match(words(f"{x} {catalogue.entries[x].title}"))]
    if not measured:
        return names
    fault = f"{listing(measured)} in {catalogue.name} seems to be measured after delivery"
    if asked or len(measured) == len(names):
        warn(
            f"{fault}. It is used, but a backtest with it looks ahead, and tomorrow will lack it. "
            "Give its day-ahead forecast instead, or rename the column if it is one."
        )
        return names
    warn(f"{fault}, so it is left out. To choose the columns yourself, write FILE:COLUMN.")
    return [name for name in names if name not in measured]


def _by_quantity(
    series: Any, catalogue: Catalogue, zones: Zones, unnamed: str = "exogenous"
) -> Iterator[tuple[str, Any]]:
    """Each regressor with its name. The series of one quantity in several zones become one.

    `unnamed` is the quantity of a table whose headings are only zones.
    """
    entries = split_by_zone(catalogue.entries, zones.labels) if zones.dim else catalogue.entries
    stated = {entry.zone for entry in entries.values()} - {None}
    by_zone: dict[str, dict[Any, Any]] = {}
    for name, values in series.items():
        entry = entries.get(name, Entry(name, name))
        values = values.dropna() if isinstance(values, pd.Series) else values
        only_zone = not zones.labels and len(stated) == 1
        if entry.zone is None or not (entry.zone in zones.labels or only_zone):
            # ENTSO-E's XML calls load and wind alike "quantity", and says what it is in the title.
            yield entry.title if name == "quantity" else name, values
        elif zones.dim is None:
            yield entry.quantity, values
        else:
            by_zone.setdefault(entry.quantity or unnamed, {})[zones.labels[entry.zone]] = values
    for quantity, parts in by_zone.items():
        if isinstance(next(iter(parts.values())), xr.DataArray):
            labels = pd.Index(list(parts), name=zones.dim)
            yield quantity, xr.concat(parts.values(), labels, coords="minimal", compat="override")
        else:
            stacked = pd.concat(parts, names=[zones.dim]).rename(quantity)
            yield quantity, stacked.reorder_levels([*range(1, stacked.index.nlevels), 0])


def _warn_of_doubtful_joins(name: str, parts: list[tuple[str, Any]]) -> None:
    """Warn of files with different units, and of one that seems to be dated to the wrong year."""
    series = [(file, x) for file, x in parts if isinstance(x, pd.Series) and len(x)]
    for (first, old), (second, new) in combinations(series, 2):
        units = [x.attrs.get("units", {}).get(x.name) for x in (old, new)]
        if all(units) and units[0].lower() != units[1].lower():
            warn(
                f"{show(name)} is in {units[0]} in {first}, but in {units[1]} in {second}. They "
                "are joined as they are: convert one of them."
            )
        before, after = (x.index.get_level_values(0).tz_localize(None) for x in (old, new))
        if before.min() <= after.min() and after.max() < before.max() - _REVISED:
            warn(
                f"{second} has {show(name)} only from {show(after.min())} to {show(after.max())}, "
                f"and replaces the values of {first} there, which go on to {show(before.max())}. "
                "Check that its dates are right."
            )
