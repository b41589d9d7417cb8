"""The path of a morning: read or fetch, merge, screen, experts, then `adaptive` and intervals."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief import jobs
from xthief.combination.zones import parse_zones, zone_summing
from xthief.exceptions import XthiefError, listing, show
from xthief.experts.plan import Plan
from xthief.experts.stale import refreshed
from xthief.findings import Finding
from xthief.io.series import unfold
from xthief.operations.cache import Cache
from xthief.operations.days import (
    GAPS,
    RECORD_DAYS,
    delivery_day,
    doubtful_dates,
    last_price,
    observed_before,
    stalled,
    under_way,
)
from xthief.operations.delivery import DRAWS, Delivery, Wanted, deliver, joined, with_spreads
from xthief.operations.outlook import is_outlook, outlook, with_own_experts
from xthief.operations.preparation import Request, Source, gathered, planned
from xthief.panel import Panel, Settings
from xthief.panel.axes import on_series
from xthief.panel.clock import cycle_name
from xthief.panel.layout import SeriesLabels
from xthief.panel.packing import padded
from xthief.progress import compute, dask_client
from xthief.screening.check import table_of
from xthief.screening.screen import screen_prices, screen_regressors

if TYPE_CHECKING:
    from xthief.operations.record import Record

Spreads: TypeAlias = dict[Hashable, dict[Hashable, float]]
"""The weight of each zone in each spread."""

_WORTH_PROCESSES = 12
_LACKING = ("late", "incomplete", "too old")
# The series are forecast in groups, each of which holds at most this many draws at once.
_DRAWS_OF_A_GROUP = 2**21


@dataclass(frozen=True, eq=False)
class Morning:
    """All that is published in one run. The spreads are further series, after the zones."""

    day: pd.Timestamp
    panel: Panel
    """The sound prices before the day, and the experts' forecasts and regressors as given."""
    arrays: xr.Dataset
    """As in `Delivery`, for the day and any after it. A series without a forecast is NaN."""
    spreads: Spreads
    findings: list[Finding]
    """What is wrong with this day's inputs."""
    notes: list[Finding]
    """What else deserves a warning, such as a simpler method for a short history."""
    late: bool
    """Whether the day's prices were in the panel already."""
    backtest: xr.Dataset = field(default_factory=xr.Dataset)
    """As in `Delivery`, while the record has few days of its own."""
    has_vendors: bool = False
    """Whether any forecasts were given, and not made by built-in experts."""

    def wrap(self, *names: str) -> xr.Dataset:
        """Some of the arrays with the user's labels, packed."""
        arrays = self.arrays[list(names)]
        arrays = arrays.transpose("quantile", "source", "sample", ..., missing_dims="ignore")
        panel = self.panel.with_layout(packed=True)
        wrapped = {name: panel.wrap(x, **x.attrs or arrays.attrs) for name, x in arrays.items()}
        return xr.Dataset(wrapped)

    @cached_property
    def forecast(self) -> xr.Dataset:
        """`combined` and `quantiles` with the user's labels, packed."""
        credits = {key: str(x) for key, x in self.panel.attrs.items() if key in ("title", "credit")}
        both = self.wrap("combined", "quantiles")
        return both.assign_attrs(both["combined"].attrs | credits)

    def result(self, *names: str) -> xr.Dataset:
        """`forecast` with these arrays, and any `below_zero` and `samples`, padded."""
        further = [x for x in ("below_zero", "samples") if x in self.arrays and self.arrays[x].size]
        result = self.forecast.assign(self.wrap(*names, *further) if names or further else {})
        if "below_zero" in result:
            result["below_zero"].attrs.pop("units", None)
        return padded(result)

    @cached_property
    def periods(self) -> xr.Dataset:
        """The finest level of the forecasts and `below_zero`, along `series` and `time`."""
        finest = self.panel.tree.levels[-1]
        names = [name for name in ("combined", "quantiles", "below_zero") if name in self.arrays]
        arrays = self.arrays[names].transpose("series", ...)
        return xr.Dataset({name: unfold(self.panel, x, finest) for name, x in arrays.items()})

    @cached_property
    def table(self) -> pd.DataFrame:
        """The findings in the columns of `check`, each once, and without those that follow."""
        explained = {source for finding in self.findings for source in finding.explains}
        own = [x for x in self.findings if not (x.source in explained and x.kind in _LACKING)]
        dated = dict.fromkeys(replace(x, day=x.day or self.day) for x in own)
        table = table_of(list(dated), self.panel.select(horizon=1))
        return table.astype({"day": "datetime64[ns]"})

    @property
    def made(self) -> list[int]:
        """The series that have a forecast."""
        return np.flatnonzero(self.arrays["combined"].notnull().any(["node", "day"])).tolist()

    def ahead(self, days: pd.Index) -> list[int]:
        """The horizon at which this morning sees each of some days. It is 1 for its own."""
        span = self.panel.clock.days(pd.DatetimeIndex([self.day, *days]))
        return (span.get_indexer(days) - span.get_loc(self.day) + 1).tolist()


def forecast_morning(
    source: Source, request: Request, cache: Cache, record: "Record | None" = None
) -> Morning:
    """What `forecast` and `publish` share. The `record` is that of the earlier mornings."""
    published = record.published() if record else pd.DataFrame(index=pd.DatetimeIndex([]))
    notes: list[Finding] = []
    given, request, findings = gathered(
        source, request, cache.folder, record.panel if record else None, notes
    )
    given, request = with_own_experts(given, request)
    spreads = _spreads(request.zones, given.series, published.columns)
    draws = max(request.samples or 0, DRAWS if spreads else 0)
    if is_outlook(given, request):
        panel, arrays = outlook(given, request, draws, findings, notes)
        day, last = arrays.indexes["day"][[0, -1]]
        findings += _absent_zones(record, panel, spreads, day)
        if record and request.day is None:
            findings += stalled(panel.clock, last, record.times())
        assert given.observed is not None
        late = request.day is not None and bool(
            observed_before(given, request.day).count() < given.observed.count()
        )
        return _with_spreads(Morning(day, panel, arrays, spreads, findings, notes, late), request)
    day = delivery_day(given, request.day)
    findings += _absent_zones(record, given, spreads, day)
    panel, plan, span = planned(given, day, request)
    first = panel.forecast_days[0]
    cache.identify(panel, (request.window, request.horizon, plan and plan.identity))

    sound, broken_prices, found = _screened(panel if plan is None else plan.inputs, day)
    if plan is not None:
        panel = _with_experts(panel, plan, sound, span, cache, notes)
    findings += [*doubtful_dates(panel, day, is_named=request.day is not None), *found]
    if record and request.day is None and not any(x.kind == "too old" for x in findings):
        findings += stalled(panel.clock, day, record.times())
    late = day <= last_price(panel)

    panel, fixed, gaps = under_way(panel, day, request.day)
    findings += gaps
    known = _known_before(panel, first, day, _horizons(panel, request.horizon))
    regressors = sound.reindex(day=known.days).on_levels(known.tree.levels).regressors
    usable = replace(known, regressors=regressors)
    has_vendors = plan is None or set(plan.options.named) != set(panel.experts)
    del given, panel, plan, sound  # Each holds a copy of the inputs, and the peak is still to come.
    wanted = Wanted(
        request.quantiles,
        samples=draws,
        battery=request.battery,
        backtest=cache.folder is not None and (published.index < day).sum() < RECORD_DAYS,
    )
    deliveries = _deliveries(usable, broken_prices, day, fixed, request, wanted, cache)
    today = deliveries[0]
    if not today.arrays:
        raise XthiefError(today.findings[0].detail)
    for delivery in deliveries:
        # `under_way` has judged the gaps of its cycle, before it made some of its own.
        is_judged = fixed is not None and delivery is today
        findings += [x for x in delivery.findings if not (is_judged and x.kind in GAPS)]
        notes += delivery.notes

    series = list(known.series.rows)
    days = [x.arrays.reindex(series=series).drop_vars("series") for x in deliveries if x.arrays]
    arrays = xr.concat(days, "day", data_vars="all", coords="minimal", compat="override")
    arrays["contribution"] = arrays["contribution"].where(arrays["day"] == day)
    observed = today.observed.reindex(series=series, day=known.days).drop_vars("series")
    shown = replace(known, observed=observed).select(horizon=[1])
    if request.battery is not None:
        arrays.attrs["battery"] = request.battery.hours
    morning = Morning(
        day, shown, arrays, spreads, findings, notes, late, today.backtest, has_vendors
    )
    return _with_spreads(morning, request)


def _screened(inputs: Panel, day: pd.Timestamp) -> tuple[Panel, xr.DataArray, list[Finding]]:
    """The sound prices and regressors, the prices' faults, and findings about the regressors.

    Each horizon has the regressors that were known in time for it.
    """
    inputs = replace(inputs, regressors=inputs.known_regressors())
    due = {h: inputs.clock.shift(day, h - 1) for h in inputs.horizons}
    inputs = inputs.reindex(day=inputs.days.union(due.values()))
    prices = screen_prices(inputs, quiet=True)
    regressors = screen_regressors(inputs, explain=pd.Index(due.values()), first_due=day)
    findings = []
    for finding in regressors.findings:
        horizon: Any = dict(finding.series).get("horizon", 1)
        if finding.day == due[horizon]:
            findings.append(finding.at_any_horizon())
    sound = replace(inputs, observed=prices.panel.observed, regressors=regressors.panel.regressors)
    return sound, prices.fault, findings


def _with_experts(
    panel: Panel, plan: Plan, sound: Panel, span: slice, cache: Cache, notes: list[Finding]
) -> Panel:
    """The panel with the forecasts of its stale days. From prices, the cache has the others."""
    notes += plan.sparse_regressors(logged=False)
    valid_until: Hashable = panel.days[-1]
    # A user's own model may change between runs without a trace in its name.
    is_cached = plan.options.is_built_in and not panel.forecast.count()
    if is_cached:
        panel, valid_until = cache.with_forecasts(panel, plan.inputs)
        if cache.folder is not None and not dask_client():
            for expert in plan.options.experts.values():
                expert.remember = cache.remember
    panel, failures = refreshed(panel, plan, sound, span, valid_until)
    notes += failures
    return panel


def _horizons(panel: Panel, most: int | None) -> list[int]:
    own = sorted(panel.horizons)
    if own[0] != 1 or (most is not None and most not in own):
        raise XthiefError(
            f"The panel has forecasts for {own[0]} to {own[-1]} days ahead, but 1 to {most or 1} "
            "are needed. Make it with backtest and a horizon."
        )
    return [horizon for horizon in own if most is None or horizon <= most]


def _known_before(
    panel: Panel, first: pd.Timestamp, day: pd.Timestamp, horizons: list[int]
) -> Panel:
    """Without the prices of the delivery day or later, and up to the last day to forecast.

    Its forecasts begin on the day `first`.
    """
    due = [panel.clock.shift(day, horizon - 1) for horizon in horizons]
    days = panel.days[panel.days <= due[-1]].union(due)
    panel = panel.select(horizon=horizons).reindex(day=days)
    hidden = {
        name: array.where(array["day"] < day)
        for name in ("observed", "errors")
        if (array := getattr(panel, name)) is not None
    }
    own = days[days >= min(first, day)]
    if own[0] > days[0]:  # The cache may still have older forecasts.
        hidden["forecast"] = panel.forecast.where(panel.forecast["day"] >= own[0])
    return replace(panel, **hidden).with_layout(days=own, observed_days=days, single_day=False)


def _deliveries(
    panel: Panel,
    broken_prices: xr.DataArray,
    day: pd.Timestamp,
    fixed: xr.DataArray | None,
    request: Request,
    wanted: Wanted,
    cache: Cache,
) -> list[Delivery]:
    """The forecast of one day at each horizon. Groups of series are tasks that run in parallel."""
    count = len(panel.series)
    size = min(math.ceil(count / 2), max(_DRAWS_OF_A_GROUP // (DRAWS * panel.tree.size), 1))
    groups = [slice(start, start + size) for start in range(0, count, size)]
    unchanged = cache.unchanged_days(panel)
    calls = {}
    for horizon in panel.horizons:
        due = panel.clock.shift(day, horizon - 1)
        settings = Settings(window=request.window, gap=horizon, bounds=request.bounds, days=[due])
        settings = replace(settings, fixed=fixed) if due == day else settings
        for group in groups:
            part = panel.select(series=group, horizon=horizon, days=slice(None, due))
            name = f"combined {horizon} {group} from {panel.forecast_days[0]}"
            stored = cache.get(name, part.forecast.isel(expert=0, drop=True), unchanged)
            calls[horizon, name] = {
                "panel": part,
                "settings": settings,
                "wanted": wanted if horizon == 1 else replace(wanted, backtest=False),
                "broken_prices": broken_prices[group],
                "stored": stored,
            }
    if len(calls) == 1:
        results = [deliver(**arguments) for arguments in calls.values()]
    else:
        with jobs.scheduler(request.workers, large=count >= _WORTH_PROCESSES) as scheduler:
            tasks = [jobs.task(deliver, **arguments) for arguments in calls.values()]
            results = compute(tasks, "Combining", scheduler)
    by_horizon: dict[int, list[Delivery]] = {}
    for (horizon, name), delivery in zip(calls, results, strict=True):
        by_horizon.setdefault(horizon, []).append(delivery)
        if delivery.uncorrected is not None:
            cache.keep(name, delivery.uncorrected.sel(day=slice(day)))
    return [joined(parts) for parts in by_horizon.values()]


def _spreads(zones: Any, series: SeriesLabels, published: pd.Index) -> Spreads:
    """The weights of each spread. It may name zones that were `published` but are now absent."""
    if not zones:
        return {}
    if list(series.sizes) != ["zone"]:
        raise XthiefError('Spreads need prices with one further dimension, called "zone".')
    earlier = [label for labels in published for _, label in labels]
    known = list(dict.fromkeys([*series.index("zone"), *earlier]))
    if not isinstance(zones, Mapping):
        zones = parse_zones([zones] if isinstance(zones, str) else zones, known)
    if taken := [name for name in zones if name in series.index("zone")]:
        raise XthiefError(f"{show(taken[0])} is a zone already. Give the spread another name.")
    named = list(dict.fromkeys([*known, *zones]))
    summing = zone_summing(zones, xr.DataArray(np.zeros(len(named)), {"zone": named})).to_pandas()
    return {name: summing.loc[name][summing.loc[name] != 0].to_dict() for name in zones}


def _absent_zones(
    record: "Record | None", panel: Panel, spreads: Spreads, day: pd.Timestamp
) -> Iterator[Finding]:
    """The zones that the last morning or an earlier run published, and that this one lacks."""
    if record is None:
        return
    published = record.keyed_like(panel.series).published()
    present = {panel.series[at] for at in range(len(panel.series))}
    present |= {(("zone", name),) for name in spreads}
    recent = pd.concat(
        [published[published.index < day].tail(1), published[published.index == day]]
    )
    last_seen = {x: last for last, had in recent.iterrows() for x in had.index[had.astype(bool)]}
    for labels, last in last_seen.items():
        if labels not in present:
            name = cycle_name(last, panel.cycle)
            detail = f"It was published for {name}, but this run does not have it."
            yield Finding("missing", detail, "forecast", day, labels)


def _with_spreads(morning: Morning, request: Request) -> Morning:
    """Add weighted sums of zones, and keep only the draws that were asked for.

    A sum that lacks a zone is NaN, with a finding.
    """
    asked_for = {"sample": slice(request.samples or 0)}
    if not morning.spreads:
        return replace(morning, arrays=morning.arrays.isel(asked_for, missing_dims="ignore"))
    zones, findings = morning.panel.series.index("zone"), list(morning.findings)
    weights = np.full((len(morning.spreads), len(zones)), np.nan)
    for row, (name, parts) in zip(weights, morning.spreads.items(), strict=True):
        if lacking := [zone for zone in parts if zone not in zones[morning.made]]:
            detail = f"There is no forecast for {listing(lacking)}."
            findings.append(Finding("left out", detail, "forecast", series=(("zone", name),)))
        else:
            row[:] = [parts.get(zone, 0) for zone in zones]
    arrays, observed = with_spreads(morning.panel, morning.arrays, weights)
    names = xr.DataArray(weights[:, 0], {"zone": list(morning.spreads)})
    panel = on_series(morning.panel, morning.panel.series.union(SeriesLabels.of([names], ())))
    panel = replace(panel, observed=observed)
    return replace(morning, panel=panel, arrays=arrays.isel(asked_for), findings=findings)
