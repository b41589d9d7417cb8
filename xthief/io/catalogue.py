"""List the series that some files offer, by name and by zone, and read those that are chosen."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing
from xthief.io.arrivals import zone_dims
from xthief.io.downloads import SeriesTable, series_frame
from xthief.io.parsing.across import melt_hours
from xthief.io.parsing.cells import convert
from xthief.io.parsing.numbers import MISSING
from xthief.io.parsing.tables import Table, name_of
from xthief.panel import pack

_TRUTH = dict.fromkeys(("true", "yes", "y", "wahr", "ja"), 1.0)
_TRUTH |= dict.fromkeys(("false", "no", "n", "falsch", "nein"), 0.0)
ZONE_CODE = re.compile(r"(?<![^\W_])[A-Z]{2}\d?(?:[_-][A-Z\d]+)?(?![^\W_])")
_SEPARATORS = " _-.:|/,()[]"


@dataclass(frozen=True)
class Entry:
    """What is known of one series before it is read."""

    title: str
    """Its heading in full."""
    quantity: str
    zone: str | None = None
    """Its label in a column or dimension of zones. A zone within a heading is not noted here."""
    is_flag: bool = False


class Catalogue(Protocol):
    """The series of some tables or of a netCDF file."""

    name: str
    entries: dict[str, Entry]
    zone_dim: Any
    """The dimension of zones that a stored panel's prices have, if any."""

    def read(self, names: Sequence[str], *, vintages: bool = False) -> Any:
        """A frame or a dict of some series. With `vintages`, `horizon` may be an index level."""


class TableCatalogue:
    """The columns of numbers and of truth values in some tables."""

    def __init__(self, tables: list[Table]) -> None:
        self.name, self.entries, self._parts = name_of(tables), dict[str, Entry](), []
        self.zone_dim = None
        for table in map(melt_hours, tables):
            flags = [column for column in table.titles if _holds_truth_values(table, column)]
            if flags:
                numbers = {
                    column: convert(table.cells[column], lambda c: _TRUTH.get(str(c).lower(), c))
                    for column in flags
                }
                table = table.with_cells(table.cells.assign(**numbers))
            self._parts.append(part := SeriesTable(table, labelled=True))
            for column, names in part.names.items():
                for name, key in zip(names, part.keys.combinations, strict=True):
                    quantity, zone = (column, key[0]) if part.by_zone else (name, None)
                    self.entries[name] = Entry(part.titles[name], quantity, zone, column in flags)
        if not self.entries:
            raise XthiefError(
                f"{self.name} has no column of numbers among {listing(tables[0].titles, 10)}."
            )

    def read(self, names: Sequence[str], *, vintages: bool = False) -> pd.DataFrame:
        """A column for each series. With `vintages`, a later file revises an earlier one."""
        return series_frame(self._parts, list(names), vintages=vintages)

    def offsets(self) -> set[float]:
        """The UTC offsets, in seconds, that the times are written with."""
        dated = [part for part in self._parts if len(part.when.date) == 1]
        written = (part.table.times(part.when.date[0]).offset for part in dated)
        return {offset for offsets in written for offset in pd.unique(offsets) if offset == offset}


def _holds_truth_values(table: Table, column: str) -> bool:
    cells = {str(cell).lower() for cell in table.samples[column]} - MISSING
    # "NO" is also Norway.
    return bool(cells) and cells <= _TRUTH.keys() and column not in table.named("zone|area|country")


@dataclass
class DatasetCatalogue:
    """The variables of a Dataset, with each expert, regressor and zone as a series of its own."""

    name: str
    data: xr.Dataset
    entries: dict[str, Entry] = field(default_factory=dict)
    zone_dim: Any = None
    _places: dict[str, tuple[Any, dict[Any, Any]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for variable, array in self.data.items():
            if array.dtype.kind not in "fiub" or not {"position", "node", "time"} & set(array.dims):
                continue
            dim = next((dim for dim in ("expert", "regressor") if dim in array.dims), None)
            if dim is not None:
                for label in array.get_index(dim):
                    self._add(str(label), Entry("", str(label)), variable, {dim: label})
                continue
            others = [dim for dim in array.dims if dim not in ("time", "horizon")]
            zones = others if "time" in array.dims else zone_dims(pack(array))
            if len(zones) != 1:
                self._add(str(variable), Entry("", str(variable)), variable, {})
                continue
            self.zone_dim = zones[0] if variable == "observed" else self.zone_dim
            for zone in array.get_index(zones[0]):
                entry = Entry("", str(variable), str(zone))
                self._add(f"{variable} {zone}", entry, variable, {zones[0]: zone})
        if not self.entries:
            raise XthiefError(
                f"None of the variables of {self.name} ({listing(self.data)}) has a dimension "
                '"time", "position" or "node". Rename the dimension of times to "time".'
            )

    def _add(self, name: str, entry: Entry, variable: Any, labels: dict[Any, Any]) -> None:
        self.entries[name], self._places[name] = entry, (variable, labels)

    def read(self, names: Sequence[str], *, vintages: bool = False) -> Any:
        """A frame of the series along `time`, or else a dict of arrays."""
        arrays = {}
        for name in names:
            variable, labels = self._places[name]
            # Dropping the scalar coordinates would also drop a regressor's `lead`.
            arrays[name] = self.data[variable].sel(labels).drop_vars(labels, errors="ignore")
        if any(set(array.dims) - {"time", "horizon"} for array in arrays.values()):
            return arrays
        frame = pd.DataFrame({k: x.transpose("time", ...).to_series() for k, x in arrays.items()})
        frame.attrs["units"] = {
            k: x.attrs["units"] for k, x in arrays.items() if "units" in x.attrs
        }
        return frame.astype(float)


def zones_in_headings(headings: Collection[str]) -> dict[str, str]:
    """What tells headings apart, as the zone of each.

    >>> zones_in_headings(["Day-ahead price (SE_3)", "Day-ahead price (SE_4)"])
    {'Day-ahead price (SE_3)': 'SE_3', 'Day-ahead price (SE_4)': 'SE_4'}
    """
    shared = set.intersection(*(set(re.findall(r"[^\W_]+", heading)) for heading in headings))
    # A country's code belongs to the zone, even if all zones are in that country.
    shared = {word for word in shared if not re.fullmatch("(?!DA)[A-Z]{2}", word)}
    zones = {
        heading: re.sub(r"[^\W_]+", lambda word: word[0] * (word[0] not in shared), heading)
        for heading in headings
    }
    zones = {heading: zone.strip(_SEPARATORS) for heading, zone in zones.items()}
    distinct = all(zones.values()) and len(set(zones.values())) == len(zones)
    return zones if distinct else {heading: heading for heading in headings}


def split_by_zone(entries: Mapping[str, Entry], zones: Iterable[str]) -> dict[str, Entry]:
    """The entries with one of `zones` taken out of each heading that names it, as "NL wind" does.

    A heading that names two zones, as a flow does, belongs to neither.
    """
    spelling = {zone.casefold(): zone for zone in sorted(zones, key=len, reverse=True)}
    pattern = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, spelling))})(?![^\W_])", re.I)
    split = dict(entries)
    for name, entry in entries.items() if spelling else ():
        found = pattern.findall(name) if entry.zone is None else []
        # In "wind at 100 m", "at" is not Austria.
        found = [x for x in found if not (x.islower() and f" {x} " in name and x not in zones)]
        if len(found) == 1:
            rest = [part.strip(_SEPARATORS) for part in pattern.split(name)[::2]]
            quantity = " ".join(filter(None, rest))
            split[name] = Entry(entry.title, quantity, spelling[found[0].casefold()], entry.is_flag)
    return split
