"""Zones that add up: from the user's mapping to a summing matrix, and a panel with its totals."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding, recorder
from xthief.panel import Panel
from xthief.panel.kernels import map_kernel
from xthief.panel.settings import Zones


def _flatten(zones: Zones, totals: dict[Hashable, dict[Hashable, float]]) -> None:
    """Collect each total's parts and weights, from lists, weights and nested mappings."""
    for total, parts in zones.items():
        listed = [] if isinstance(parts, str) or not isinstance(parts, Iterable) else list(parts)
        if total in totals or not listed or len(set(listed)) < len(listed):
            raise XthiefError(
                f"zones must define {show(total)} once, by distinct parts, "
                'as in {"SE": ["SE1", "SE2"]} or {"SE": {"SE1": 0.4, "SE2": 0.6}}.'
            )
        totals[total] = dict.fromkeys(listed, 1.0)
        for part, value in parts.items() if isinstance(parts, Mapping) else ():
            if not isinstance(value, Real):
                _flatten({part: value}, totals)
            elif np.isfinite(weight := float(value)) and weight != 0:
                totals[total][part] = weight
            else:
                raise XthiefError(f"Zone {show(part)} has the weight {value}. Give a nonzero one.")


def parse_zones(specs: Iterable[str], labels: Iterable[Hashable]) -> Zones | None:
    """Read formulas such as "SE=0.4*SE1+0.6*SE2" as the argument `zones`. None if there are none.

    A hyphen is part of a name or a minus sign, whichever fits the zones' `labels`.

    >>> parse_zones(["spread=DE-LU-FR"], ["DE-LU", "FR"])
    {'spread': {'DE-LU': 1.0, 'FR': -1.0}}
    """
    formulas = [(spec, *map(str.strip, spec.partition("=")[::2])) for spec in specs]
    labels = list(labels)
    known = {str(label): label for label in (*(total for _, total, _ in formulas), *labels)}
    zones: dict[Hashable, dict[Hashable, float]] = {}
    for spec, total, formula in formulas:
        terms: list[tuple[Hashable, float]] = []
        for summand in re.split("[+,]", formula):
            readings = list(_readings(summand, 1.0, known))
            # A zone's whole name wins over any difference of other zones.
            readings = [reading for reading in readings if len(reading) == 1] or readings
            if len(readings) > 1:
                raise XthiefError(f"{spec} can be read in two ways. Put spaces around each minus.")
            if not readings or not total:
                names = (term.rpartition("*")[2].strip() for term in summand.split("-"))
                unknown = [name for name in names if name and name not in known]
                cause = f": there is no zone {listing(unknown)}" if unknown else ""
                has = f"the zones {listing(labels, 30)}" if labels else "no zones"
                raise XthiefError(
                    f"Cannot read {spec}{cause}. Write it as SE=SE1+SE2, SE=0.4*SE1+0.6*SE2 or "
                    f"spread=SE3-SE4. The data has {has}."
                )
            terms += readings[0]
        if known[total] in zones or len(dict(terms)) < len(terms):
            raise XthiefError(f"{spec} repeats a zone. Define each total once, by distinct parts.")
        zones[known[total]] = dict(terms)
    return zones or None


def _readings(
    text: str, sign: float, known: Mapping[str, Hashable]
) -> Iterator[list[tuple[Hashable, float]]]:
    """Every way to read a text as weighted zones with minus signs between them."""
    for end in (*(minus.start() for minus in re.finditer("-", text)), len(text)):
        weight, _, name = (part.strip() for part in text[:end].rpartition("*"))
        if not weight and name not in known and name.startswith("-"):
            weight, name = "-1", name[1:].strip()
        try:
            term = known[name], sign * float(weight or 1)
        except (KeyError, ValueError):
            continue
        rests = _readings(text[end + 1 :], -1.0, known) if end < len(text) else iter([[]])
        yield from ([term, *rest] for rest in rests)


def zone_summing(zones: Zones, forecast: xr.DataArray) -> xr.DataArray:
    """The matrix (zone, leaf_zone) that builds each zone. Totals without forecasts come last."""
    if "zone" not in forecast.indexes or not isinstance(zones, Mapping):
        raise XthiefError(
            'zones= takes a mapping such as {"SE": ["SE1", "SE2"]}, and needs a labelled '
            'dimension "zone" in the forecast.'
        )
    totals: dict[Hashable, dict[Hashable, float]] = {}
    _flatten(zones, totals)
    named = list(forecast.indexes["zone"])
    parts = list(dict.fromkeys(part for weights in totals.values() for part in weights))
    added = [total for total in totals if total not in named]
    unrelated = [zone for zone in named if zone not in totals and zone not in parts]
    unknown = [part for part in parts if part not in named and part not in totals]
    # A new total beside a zone that the mapping forgets is most likely one zone spelt two ways.
    if strays := unknown or (added if unrelated else []):
        raise XthiefError(
            f"zones names {listing(strays)}, but the forecast has {listing(named, 30)}. "
            "Correct the name, or add the zone without forecasts by .reindex(zone=...)."
        )
    leaves = [zone for zone in named if zone not in totals]

    def row(zone: Hashable, above: tuple[Hashable, ...]) -> Floats:
        if zone in above:
            raise XthiefError(f"Zone {show(zone)} is a part of itself. Remove it from its parts.")
        if zone not in totals:
            return np.eye(1, len(leaves), leaves.index(zone))[0]
        return np.sum([w * row(part, (*above, zone)) for part, w in totals[zone].items()], axis=0)

    matrix = [row(zone, ()) for zone in named + added]
    return xr.DataArray(matrix, {"zone": named + added, "leaf_zone": leaves})


def with_totals(
    panel: Panel, zones: Zones | None, findings: list[Finding]
) -> tuple[Panel, xr.DataArray | None]:
    """The panel with every zone that adds up, and their `zone_summing`.

    The observations of totals are built where they are missing, and checked where not.
    """
    if zones is None:
        return panel, None
    summing = zone_summing(zones, panel.forecast)
    labels, leaves = summing.indexes["zone"], summing.indexes["leaf_zone"]
    if panel.errors is not None and "zone" not in panel.errors.indexes:
        raise XthiefError('errors has no labelled dimension "zone", which zones= needs. Add it.')
    if panel.observed is None:
        return panel.reindex(zone=labels), summing
    if len(lacking := leaves.difference(panel.observed.indexes.get("zone", []))):
        raise XthiefError(f"observed has no zone {listing(lacking)}. Add it, or pass errors.")
    panel = panel.reindex(zone=labels)
    assert panel.observed is not None
    record = recorder(findings, lazy=panel.observed.chunks is not None)
    kernel = partial(_complete, record, summing)
    observed = map_kernel(kernel, panel.observed, along=[["zone"]], to=[["zone"]])
    return replace(panel, observed=observed.transpose(*panel.observed.dims)), summing


def _complete(
    record: Callable[[Iterable[Finding]], None], summing: xr.DataArray, values: Floats
) -> Floats:
    zones, weights = summing.indexes["zone"], summing.values.T
    parts = values[..., zones.get_indexer(summing.indexes["leaf_zone"])]
    built = np.where(np.isnan(parts) @ (weights != 0), np.nan, np.nan_to_num(parts) @ weights)
    misfit = np.nan_to_num(np.abs(values - built)).reshape(-1, len(zones)).max(axis=0, initial=0)
    size = np.nan_to_num(np.abs(built)).reshape(-1, len(zones)).max(axis=0, initial=0)
    if (wrong := misfit > 0.01 * size).any():
        detail = (
            f"The observations of zone {listing(zones[wrong])} differ from the total of "
            f"their parts, by up to {misfit[wrong].max():.4g}. Check the parts and their weights."
        )
        record([Finding("incoherent_zones", detail, "observed")])
    return np.where(np.isnan(values), built, values)
