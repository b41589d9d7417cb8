"""Forecast each zone of a panel on its own, and spreads between zones from their joint draws."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xthief.combination.zones import parse_zones, zone_summing
from xthief.exceptions import (
    XthiefError,
    XthiefWarning,
    caller_options,
    each_warning_once,
    held_warnings,
    listing,
    option,
    show,
    warn,
    whole_number,
)
from xthief.io.arrivals import zone_dims
from xthief.jobs import Workers, executor, wait
from xthief.operations import findings
from xthief.operations.cache import Cache
from xthief.operations.days import clock_for, delivery_day, last_price
from xthief.operations.delivery import (
    Delivery,
    Request,
    forecast_delivery,
    sample_quantiles,
    traded_products,
)
from xthief.panel.horizons import horizons_of

_WORTH_PROCESSES = 12
T = TypeVar("T")
Labels = tuple[Hashable, ...]
"""A zone's label along each further dimension. It is empty for a panel of one market."""


@dataclass(frozen=True, eq=False)
class Morning:
    """All that is published in one run."""

    day: pd.Timestamp
    labels: dict[Hashable, list[Hashable]]
    """The further dimensions, such as `zone`, with their labels."""
    deliveries: dict[Labels, Delivery]
    """The zones that could be forecast, and then the spreads."""
    spreads: list[Hashable]
    findings: pd.DataFrame
    attrs: dict[str, str]
    """The panel's `title` and `credit`, where it has them."""
    horizons: bool
    """Whether the panel has horizons."""
    late: bool
    """Whether the day's prices were in the panel already."""

    @cached_property
    def forecast(self) -> xr.Dataset:
        """`combined` and `quantiles` of all zones, packed. A zone without a forecast is NaN."""
        return self.joined("forecast").assign_attrs(self.attrs)

    def joined(self, name: str) -> Any:
        """An attribute of the deliveries, along the further dimensions."""
        parts = {labels: getattr(one, name) for labels, one in self.deliveries.items()}
        if name == "contribution":
            parts = {k: v for k, v in parts.items() if not set(k) & set(self.spreads)}
        both = _stacked(parts, self.labels)
        return both.transpose("quantile", "source", *self.labels, ..., missing_dims="ignore")

    def ahead(self, days: pd.Index) -> list[int]:
        """The horizon at which this morning sees each of some days. It is 1 for its own."""
        clock = clock_for(next(iter(self.deliveries.values())).forecast["combined"])
        span = clock.days(pd.DatetimeIndex([self.day, *days]))
        return (span.get_indexer(days) - span.get_loc(self.day) + 1).tolist()

    def case(self, labels: Labels) -> dict[Hashable, Hashable]:
        """Labels by the name of their dimension."""
        return dict(zip(self.labels, labels, strict=True))


def select(data: Any, case: Mapping[Hashable, Hashable]) -> Any:
    """One zone of an array or Dataset. What has no zones applies to all."""
    own = {dim: label for dim, label in case.items() if dim in getattr(data, "dims", ())}
    return data.sel(own).drop_vars(own) if own else data


def forecast_morning(
    panel: xr.Dataset,
    request: Request,
    cache: Cache,
    found: list[findings.Finding],
    published: pd.DataFrame,
) -> Morning:
    """Forecast a packed panel. A zone that fails becomes a finding, unless all of them fail.

    `published` (day, zone) says which zones earlier runs have published.
    """
    day = delivery_day(panel["observed"], request.day)
    horizons = _horizons(panel, request.horizon)
    labels = {dim: list(panel.get_index(dim)) for dim in zone_dims(panel["forecast"])}
    absent = published.columns.difference(labels.get("zone", published.columns), sort=False)
    spreads = _spread_weights(request.zones, labels, absent)
    found = [{"day": day} | row for row in found]
    found += findings.of_absent_zones(published[absent.difference(spreads, sort=False)], day)
    cases = [dict(zip(labels, x, strict=True)) for x in itertools.product(*labels.values())]

    in_spreads = {zone for weights in spreads.values() for zone in weights}
    flags = {name: option(name) for name in Request._fields}
    jobs = []
    for case in cases:
        bounds: Any = request.bounds
        if isinstance(bounds, tuple | list):
            bounds = tuple(select(bound, case) for bound in bounds)
        own = select(panel, case), day, horizons, request._replace(bounds=bounds, zones=None)
        jobs.append(partial(_attempt, own, cache.of(case), flags, case.get("zone") in in_spreads))

    deliveries, failures = {}, []
    with each_warning_once() as held:
        for case, (one, used, warnings) in zip(cases, _run(jobs, request.workers), strict=True):
            cache.include(used)
            held += warnings
            if isinstance(one, XthiefError):
                failures.append(one)
                found.append(findings.finding(day, "forecast", "left out", str(one)) | case)
                continue
            deliveries[tuple(case.values())] = one
            found += [row | case for row in one.findings]
            for note in one.notes:
                warn(XthiefWarning(note, "short_history"))
    if not deliveries:
        raise failures[0]

    for name, weights in spreads.items():
        labels["zone"].append(name)
        if lacking := [zone for zone in weights if (zone,) not in deliveries]:
            detail = f"There is no forecast for {listing(lacking)}."
            found.append(findings.finding(day, "forecast", "left out", detail) | {"zone": name})
        else:
            deliveries[name,] = _spread({zone: deliveries[zone,] for zone in weights}, weights)
    return Morning(
        day,
        labels,
        deliveries,
        list(spreads),
        findings.table(found, labels),
        {key: str(panel.attrs[key]) for key in ("title", "credit") if key in panel.attrs},
        horizons="horizon" in panel["forecast"].dims,
        late=day <= last_price(panel["observed"]),
    )


def _attempt(
    arguments: tuple[xr.Dataset, pd.Timestamp, list[int], Request],
    cache: Cache,
    flags: Mapping[str, str],
    keep_draws: bool,
) -> tuple[Delivery | XthiefError, Cache, list[XthiefWarning]]:
    """One zone's forecast or error, with its cache and warnings. It may run in another process."""
    with held_warnings() as held, caller_options(flags):
        try:
            one = forecast_delivery(*arguments, cache)
        except XthiefError as error:
            return error, cache, held
    return one if keep_draws else replace(one, samples=None), cache, held


def _run(jobs: Sequence[Callable[[], T]], workers: Workers) -> list[T]:
    """Run the zones' jobs in parallel, behind a progress bar."""
    if len(jobs) == 1:
        return [jobs[0]()]
    with executor(workers, large=len(jobs) >= _WORTH_PROCESSES) as pool:
        wait(pending := [pool.submit(job) for job in jobs], "Forecasting the zones")
        return [future.result() for future in pending]


def _horizons(panel: xr.Dataset, most: int | None) -> list[int]:
    own = sorted(horizons_of(panel["forecast"]))
    if own[0] != 1 or (most is not None and whole_number("horizon", most) not in own):
        raise XthiefError(
            f"The panel has forecasts for {own[0]} to {own[-1]} days ahead, but 1 to {most or 1} "
            "are needed. Make it with backtest and a horizon."
        )
    return [h for h in own if most is None or h <= most]


def _spread_weights(
    zones: Any, labels: Mapping[Hashable, list[Hashable]], absent: Iterable[Hashable]
) -> dict[Hashable, dict[Hashable, float]]:
    """For each spread, the weight of each zone in it. `absent` zones may be named too."""
    if not zones:
        return {}
    if list(labels) != ["zone"]:
        raise XthiefError('Spreads need prices with one further dimension, called "zone".')
    known = [*labels["zone"], *absent]
    if not isinstance(zones, Mapping):
        zones = parse_zones([zones] if isinstance(zones, str) else zones, known)
    if taken := [name for name in zones if name in labels["zone"]]:
        raise XthiefError(f"{show(taken[0])} is a zone already. Give the spread another name.")
    named = list(dict.fromkeys([*known, *zones]))
    summing = zone_summing(zones, xr.DataArray(np.zeros(len(named)), {"zone": named})).to_pandas()
    return {name: summing.loc[name][summing.loc[name] != 0].to_dict() for name in zones}


def _spread(parts: Mapping[Hashable, Delivery], weights: Mapping[Hashable, float]) -> Delivery:
    """A weighted sum of zones. Their draws come from the same past days, so they add up too."""

    def terms(arrays: Iterable[Any]) -> list[xr.DataArray]:
        return [weight * array for weight, array in zip(weights.values(), arrays, strict=True)]

    def total(arrays: Iterable[Any]) -> xr.DataArray:
        first, *others = terms(arrays)
        return sum(others, first).drop_attrs().assign_attrs(like.forecast["combined"].attrs)

    def by_zone(arrays: list[xr.DataArray], dim: str) -> xr.DataArray:
        return xr.concat(arrays, dim, coords="minimal").assign_coords({dim: list(parts)})

    like, zones = next(iter(parts.values())), parts.values()
    points = [one.forecast["combined"] for one in zones]
    samples, today = total(one.samples for one in zones), [x.isel(day=[0]) for x in points]
    bands = sample_quantiles(samples, like.forecast["quantile"].values)
    forecast = xr.Dataset({"combined": total(points), "quantiles": bands})
    return Delivery(
        forecast,
        traded_products(forecast, samples),
        None,
        by_zone(terms(today), "source"),
        by_zone(today, "expert"),
        total(one.known["observed"] for one in zones).to_dataset(name="observed"),
    )


def _stacked(parts: Mapping[Labels, Any], labels: Mapping[Hashable, list[Hashable]]) -> Any:
    """Concatenate along each further dimension in turn, with NaN for the labels that are absent."""
    if not labels:
        return parts[()]
    (dim, own), *rest = labels.items()
    groups = {x: {k[1:]: v for k, v in parts.items() if k[0] == x} for x in own}
    arrays = {label: _stacked(group, dict(rest)) for label, group in groups.items() if group}
    # A zone that lacks a horizon must not blank the durations of the others.
    longest = max(arrays.values(), key=lambda array: array.sizes["day"])
    shared = {k: v.variable for k, v in longest.coords.items() if k == "duration"}
    bare = [array.drop_vars(shared) for array in arrays.values()]
    both = xr.concat(bare, dim, data_vars="all", coords="different", compat="equals", join="outer")
    return both.assign_coords({dim: list(arrays), **shared}).reindex({dim: own})
