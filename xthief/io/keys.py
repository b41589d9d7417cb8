"""The labels that tell the series to forecast apart, and how other tables and headings name them."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import xarray as xr

from xthief.io.columns import ZONES
from xthief.io.long import Entry
from xthief.io.parsing.cells import label, words

ZONE_CODE = re.compile(r"(?<![^\W_])[A-Z]{2}\d?(?:[_-][A-Z\d]+)?(?![^\W_])")
_SEPARATORS = " _-.:|/,()[]"
_OWN_DIMS = ("expert", "horizon", "product", "regressor", "level", "position", "node", "day", "lag")


def series_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions that tell series apart, such as `zone`."""
    return [dim for dim in array.dims if dim not in _OWN_DIMS]


def series_coords(array: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The labels along those dimensions."""
    dims = series_dims(array)
    along = [
        name for name, coord in array.coords.items() if coord.ndim == 1 and coord.dims[0] in dims
    ]
    return {name: array[name].variable for name in dict.fromkeys([*dims, *along])}


def is_zone(key: str) -> bool:
    """Whether a key is called zone, country, region or the like."""
    return re.fullmatch(ZONES, words(key)) is not None


@dataclass(frozen=True)
class Keys:
    """The labels of the series to forecast."""

    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each key, the label that each text in a file stands for: "NL" may for "NL price"."""
    identifying: Sequence[str] = ()
    """The keys that tell the series apart. Others group them, or have only one label."""
    axes: Collection[str] = ()
    """Those that are known to be dimensions of their own."""
    other_zones: Collection[str] = ()
    """Zones that are not forecast, but that the prices' file has too."""

    @classmethod
    def of(cls, array: xr.DataArray | None) -> Self:
        """The labels of an array."""
        if array is None:
            return cls()
        coords = series_coords(array)
        labels = {
            str(key): spellings(str(key), map(label, x.values.tolist()))
            for key, x in coords.items()
        }
        axes = [str(dim) for dim in series_dims(array)]
        joined = [
            str(key) for key, x in coords.items() if x.dims == ("series",) and key != "series"
        ]
        if joined:
            axes.remove("series")
        return cls(labels, [*axes, *joined], axes)

    def covers(self, entry: Entry) -> bool:
        """Whether a series has no label but those of the series to forecast."""
        return all(
            text in self.labels[key] for key, text in entry.keys.items() if key in self.labels
        )

    def adopt(self, entries: Sequence[Entry], *, from_headings: bool = True) -> list[Entry]:
        """The series of another table under these keys, in whichever way it names them."""
        if not self.labels:
            return list(entries)
        theirs: dict[str, set[str]] = {}
        for entry in entries:
            for key, text in entry.keys.items():
                theirs.setdefault(key, set()).add(text)
        names = {key: self._own_name(key, theirs) for key in theirs}
        adopted = []
        for entry in entries:
            keys = {names[key]: text for key, text in entry.keys.items()}
            keys = {key: self.labels.get(key, {}).get(text, text) for key, text in keys.items()}
            adopted.append(entry if keys == entry.keys else replace(entry, keys=keys))
        if not from_headings:
            return adopted
        if "zone" in self.labels:
            others = {zone: zone for zone in self.other_zones}
            return with_zones(adopted, {**others, **self.labels["zone"]})
        if len(self.identifying) != 1:
            return adopted
        # Other labels, such as the numbers of shops, count only as whole headings.
        (key,) = self.identifying
        return [
            replace(entry, name="", keys={**entry.keys, key: entry.name})
            if key not in entry.keys and entry.name in self.labels[key]
            else entry
            for entry in adopted
        ]

    def _own_name(self, key: str, theirs: Mapping[str, set[str]]) -> str:
        for own in self.labels:
            if own.casefold() == key.casefold():
                return own
        for own in (own for own in self.labels if own not in theirs):
            is_only = len(theirs) == 1 and list(self.identifying) == [own]
            if (is_zone(own) and is_zone(key) and len(self.identifying) < 2) or (
                is_only and not theirs[key].isdisjoint(self.labels[own])
            ):
                return own
        return key


def spellings(key: str, labels: Iterable[str]) -> dict[str, str]:
    """Each label by itself and, if the labels are headings such as "NL price", by its zone."""
    texts = {text: text for text in labels}
    if key != "zone":
        return texts
    return {zone: heading for heading, zone in zones_in_headings(texts).items()} | texts


def zones_in_headings(headings: Collection[str]) -> dict[str, str]:
    """What tells headings apart, as the zone of each.

    >>> zones_in_headings(["Day-ahead price (SE_3)", "Day-ahead price (SE_4)"])
    {'Day-ahead price (SE_3)': 'SE_3', 'Day-ahead price (SE_4)': 'SE_4'}
    """
    shared = set.intersection(*(set(re.findall(r"[^\W_]+", heading)) for heading in headings))
    # A country's code belongs to the zone, even if all zones are in that country.
    shared = {word for word in shared if not re.fullmatch("(?!DA)[A-Z]{2}", word)}

    def unless_shared(word: re.Match[str]) -> str:
        return "" if word[0] in shared else word[0]

    zones = {x: re.sub(r"[^\W_]+", unless_shared, x).strip(_SEPARATORS) for x in headings}
    distinct = all(zones.values()) and len(set(zones.values())) == len(zones)
    return zones if distinct else {heading: heading for heading in headings}


def zone_codes(headings: Collection[str]) -> list[str]:
    """The zones of several headings that differ only in a code such as NL or SE_3, or else none."""
    zones = zones_in_headings(headings) if len(headings) > 1 else {}
    are_codes = all(
        zone != heading and ZONE_CODE.fullmatch(zone) for heading, zone in zones.items()
    )
    return list(zones.values()) if are_codes else []


def with_zones(entries: Sequence[Entry], zones: Mapping[str, str]) -> list[Entry]:
    """Move a zone from each name that has one, as "NL wind" does, to the key `zone`.

    `zones` has the label for each spelling. A name with two zones, as a flow has, is of neither.
    """
    names = {entry.name for entry in entries if "zone" not in entry.keys}
    if not (zones and names):
        return list(entries)
    spelling = {text.casefold(): zones[text] for text in sorted(zones, key=len, reverse=True)}
    pattern = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, spelling))})(?![^\W_])", re.I)
    split = {}
    for name in names:
        # In "wind at 100 m", "at" is not Austria.
        found = [
            x for x in pattern.findall(name) if x in zones or not (x.islower() and f" {x} " in name)
        ]
        if len(found) == 1:
            rest = [part.strip(_SEPARATORS) for part in pattern.split(name)[::2]]
            split[name] = " ".join(filter(None, rest)), spelling[found[0].casefold()]
    result = []
    for entry in entries:
        if "zone" not in entry.keys and entry.name in split:
            name, zone = split[entry.name]
            entry = replace(entry, name=name, keys={**entry.keys, "zone": zone})
        result.append(entry)
    return result


def as_written(entry: Entry) -> Entry:
    """Undo `with_zones`."""
    if entry.name == entry.written:
        return entry
    keys = {key: text for key, text in entry.keys.items() if key != "zone"}
    return replace(entry, name=entry.written, keys=keys)
