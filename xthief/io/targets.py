"""Choose the series to forecast among those of a file, and tell which zone each is of."""

import re
from collections.abc import Mapping, Sequence

from xthief.exceptions import XthiefError, advice, listing
from xthief.io.catalogue import ZONE_CODE, Catalogue, zones_in_headings
from xthief.io.exogenous import Zones, is_file, matching
from xthief.io.files import File
from xthief.io.parsing.tables import pick, words
from xthief.io.roles import OBSERVED_KINDS


def choose_targets(
    catalogue: Catalogue, columns: Sequence[str], exogenous: Sequence[File], panel: Zones
) -> tuple[list[str], Zones]:
    """The names of the series to forecast, and their zones.

    They are those that `columns` names, or else those of the zones of a `panel`, or else the ones
    that are named like prices.
    """
    candidates = [name for name, entry in catalogue.entries.items() if not entry.is_flag]
    prices = _named_like_prices(catalogue, candidates)
    zone_of = _zones_among(catalogue, prices or _only_quantity(catalogue, candidates))
    if columns:
        chosen = [name for x in columns for name in _series_called(catalogue, str(x), zone_of)]
    elif panel.dim is not None:
        known = {*map(str, panel.labels.values()), *panel.labels}
        if not (chosen := [x for x in candidates if x in known or zone_of.get(x) in known]):
            raise XthiefError(
                f"No column of prices is named after a {panel.dim} of the panel "
                f"({listing(panel.labels.values())}): there are {listing(candidates, 30)}."
            )
    else:
        every_zone = Zones({zone: zone for zone in zone_of.values()})
        own = [str(request) for request in exogenous if not is_file(request, catalogue)]
        taken = {name for column in own for name in matching(catalogue, column, every_zone)}
        left = [name for name in candidates if name not in taken] or candidates
        chosen = [name for name in prices if name in left] or left
        if len(chosen) != 1 and not _are_zones(catalogue, chosen):
            raise XthiefError(
                f"There are several series: {listing(left or catalogue.entries, 30)}."
                + advice("Pick one with {column}.", column=None)
            )
    chosen = list(dict.fromkeys(chosen))
    zone_of = zone_of if set(chosen) <= set(zone_of) else _zones_among(catalogue, chosen)
    others = [zone for name, zone in zone_of.items() if name not in chosen]
    dim = panel.dim or (None if columns and len(chosen) == 1 else catalogue.zone_dim)
    if len(chosen) == 1 and dim is None:
        return chosen, Zones({zone_of[x]: None for x in chosen if x in zone_of}, others)
    # A heading that was asked for in full stays the label, unless regressors go by the zone.
    in_full = () if exogenous and _are_zones(catalogue, chosen) else columns
    labels = {}
    for name in chosen:
        zone = zone_of.get(name, name)
        stored = (label for label in panel.labels.values() if str(label) in (name, zone))
        labels[zone] = next(stored, name if name in in_full else zone)
    return chosen, Zones(labels, others, dim or "zone")


def _named_like_prices(catalogue: Catalogue, names: Sequence[str]) -> list[str]:
    """The series that are named most like observed prices."""
    quantities = {name: words(catalogue.entries[name].quantity) for name in names}
    kinds = ([k for k, q in quantities.items() if re.fullmatch(kind, q)] for kind in OBSERVED_KINDS)
    best: list[str] = next(filter(None, kinds), [])
    # In ENTSO-E's XML, later sequences are other auctions.
    best = best or [name for name in names if name == "sequence 1"]
    # Those patterns know only the commoner codes of zones.
    wider = [name for name in names if re.search(r"\bprices?\b", words(name))]
    return wider if set(best) <= set(wider) and _are_zones(catalogue, wider) else best


def _only_quantity(catalogue: Catalogue, names: list[str]) -> list[str]:
    """All the series if they are one quantity in a column of zones, whatever it is called."""
    entries = [catalogue.entries[name] for name in names]
    return names if len({x.quantity for x in entries}) == 1 and all(x.zone for x in entries) else []


def _zones_among(catalogue: Catalogue, names: Sequence[str]) -> dict[str, str]:
    """The zone of each of some series of one quantity."""
    stated = {name: catalogue.entries[name].zone or "" for name in names}
    if all(stated.values()) and len(set(stated.values())) == len(names):
        return stated
    if len(names) > 1:
        return zones_in_headings(names)
    return {name: name for name in names if ZONE_CODE.fullmatch(name)}


def _are_zones(catalogue: Catalogue, names: Sequence[str]) -> bool:
    """Whether series differ only in a label of zones, or in a code such as NL or SE_3."""
    zones = _zones_among(catalogue, names)
    return bool(zones) and all(
        zone == catalogue.entries[name].zone or (zone != name and ZONE_CODE.fullmatch(zone))
        for name, zone in zones.items()
    )


def _series_called(catalogue: Catalogue, column: str, zone_of: Mapping[str, str]) -> list[str]:
    """The series that one value of `column` stands for. `zone_of` has the zone of each price."""
    entries = catalogue.entries
    if column in entries:
        return [column]
    if len(labelled := [name for name, entry in entries.items() if entry.zone == column]) == 1:
        return labelled
    if in_zone := [name for name, zone in zone_of.items() if zone.casefold() == column.casefold()]:
        return in_zone
    if len(in_country := [name for name, zone in zone_of.items() if zone[:2] == column]) == 1:
        return in_country
    word = re.compile(rf"(?<![^\W_]){re.escape(column)}(?![^\W_])", re.IGNORECASE)
    for fitting in (
        [name for name, entry in entries.items() if entry.quantity == column],
        [name for name, entry in entries.items() if word.search(f"{name} {entry.title}")],
    ):
        if _are_zones(catalogue, fitting):
            return fitting
    return [pick("column", column, {name: entry.title for name, entry in entries.items()})]
