"""The labels of the series to forecast, and how other tables and their headings name them."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import pandas as pd
import xarray as xr

from xthief.io.columns import ZONES
from xthief.io.long import LongFrame
from xthief.io.parsing.cells import label, words
from xthief.panel import Panel

ZONE_CODE = re.compile(r"(?<![^\W_])[A-Z]{2}\d?(?:[_-][A-Z\d]+)?(?![^\W_])")
_SEPARATORS = " _-.:|/,()[]"
_OWN_DIMS = ("expert", "horizon", "product", "regressor", "level", "position", "node", "day", "lag")


def series_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions that tell series apart, such as `zone`."""
    return [dim for dim in array.dims if dim not in _OWN_DIMS]


def series_coords(panel: Panel | None) -> dict[Hashable, xr.Variable]:
    """The labels along a panel's dimensions of series, and the further keys along these."""
    if panel is None:
        return {}
    series = panel.series
    labels = {dim: xr.Variable(dim, series.index(dim)) for dim in series.sizes}
    return labels | {name: coord for name, coord in series.coords.items() if coord.ndim == 1}


@dataclass(frozen=True)
class Keys:
    """The labels of the series to forecast."""

    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each key, the label that each text in a file stands for: "NL" may for "NL price"."""
    identifying: Sequence[str] = ()
    """The keys that tell the series apart. Others group them, or have only one label."""

    @classmethod
    def of(cls, labels: Mapping[str, Iterable[str]], identifying: Sequence[str]) -> Self:
        """The keys with some labels. A zone that is a whole heading goes by its code too."""
        texts = {key: {text: text for text in own} for key, own in labels.items()}
        if zones := texts.get("zone"):
            texts["zone"] = {zone: x for x, zone in zones_in_headings(zones).items()} | zones
        return cls(texts, identifying)

    @classmethod
    def of_panel(cls, panel: Panel | None) -> Self:
        """The keys of a panel's series."""
        coords = {str(key): coord for key, coord in series_coords(panel).items()}
        identifying = [key for key, coord in coords.items() if coord.dims[0] in (key, "series")]
        if sum(coord.dims == ("series",) for coord in coords.values()) > 1:
            identifying.remove("series")
        return cls.of(
            {key: map(label, x.values.tolist()) for key, x in coords.items()}, identifying
        )

    def shared(self, long: LongFrame) -> pd.DataFrame:
        """The labels that a frame's series have for these keys."""
        return long.keys[[key for key in self.labels if key in long.keys]]

    def cover(self, long: LongFrame) -> pd.Series:
        """Which of a frame's series have no label but those of the series to forecast."""
        covered = pd.Series(True, long.series.index)
        for key, labels in self.shared(long).items():
            covered &= labels.isna() | labels.isin(list(self.labels[key]))
        return covered

    def adopt(self, long: LongFrame, *, from_headings: bool = True) -> None:
        """Spell a frame's keys and labels as these are, and find such labels in its headings."""
        for own in self.labels:
            fitting = [key for key in long.keys if self._is_the_same(own, key, long.keys[key])]
            if fitting and own not in long.keys:
                long.keys = long.keys.rename(columns={fitting[0]: own})
        if from_headings and "zone" in self.labels:
            take_zones(long, self.labels["zone"])
        elif from_headings and len(self.identifying) == 1:
            # Other labels, such as the numbers of shops, count only as whole headings.
            (key,), names = self.identifying, long.series["name"]
            relabel(long, key, {x: ("", x) for x in names.unique() if x in self.labels[key]})
        for key, labels in self.shared(long).items():
            long.keys[key] = labels.map(self.labels[key]).fillna(labels).astype(object)

    def _is_the_same(self, own: str, key: str, labels: pd.Series) -> bool:
        if own.casefold() == key.casefold():
            return True
        are_zones = all(re.fullmatch(ZONES, words(name)) for name in (own, key))
        is_only = list(self.identifying) == [own] and "zone" in (own, key)
        return (
            key not in self.labels
            and (are_zones or is_only)
            and labels.isin(list(self.labels[own])).any()
        )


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


def split_zones(names: Iterable[str], zones: Collection[str]) -> dict[str, tuple[str, str]]:
    """The rest and the zone of each name that has one, as "NL wind" does, and not two."""
    spelling = {zone.casefold(): zone for zone in sorted(zones, key=len, reverse=True)}
    pattern = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, spelling))})(?![^\W_])", re.I)
    split = {}
    for name in names if zones else ():
        # In "wind at 100 m", "at" is not Austria.
        found = [
            x for x in pattern.findall(name) if x in zones or not (x.islower() and f" {x} " in name)
        ]
        if len(found) == 1:
            rest = [part.strip(_SEPARATORS) for part in pattern.split(name)[::2]]
            split[name] = " ".join(filter(None, rest)), spelling[found[0].casefold()]
    return split


def take_zones(long: LongFrame, zones: Collection[str]) -> None:
    """Move some zones from the names of a frame's series to the key `zone`."""
    relabel(long, "zone", split_zones(long.series["name"].unique(), zones))


def relabel(long: LongFrame, key: str, split: Mapping[str, tuple[str, str]]) -> None:
    """Give the series of some names a new name and a label for a key, unless they have one."""
    names = long.series["name"]
    names = names[names.isin(list(split)) & labels_for(long, key).isna()] if split else names[:0]
    if len(names):
        long.keys[key] = labels_for(long, key)
        long.keys.loc[names.index, key] = [split[name][1] for name in names]
        long.series.loc[names.index, "name"] = [split[name][0] for name in names]


def labels_for(long: LongFrame, key: str) -> pd.Series:
    """The label of each series for a key that the frame may lack."""
    return long.keys.get(key, pd.Series(None, long.series.index, object))
