"""Plan a backtest: its options, and the days that the prices and regressors let it forecast."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.experts.calendars import Country, countries
from xthief.experts.history import Schedule
from xthief.experts.per_level import PerLevel
from xthief.experts.protocol import Expert
from xthief.experts.reference import distance_name
from xthief.experts.scikit import PerNode
from xthief.experts.series.level import SeriesModel
from xthief.findings import Finding
from xthief.panel import Panel, ordinals
from xthief.panel.aggregation import built_levels
from xthief.panel.calendar import days_after, days_with, select_days
from xthief.progress import log
from xthief.solver.hierarchy import Hierarchy


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `backtest` that say how to forecast."""

    experts: Mapping[str, Expert]
    named: tuple[str, ...] = ()
    """The experts that were given by their built-in names."""
    window: int | None = 1092
    refit: int = 7
    horizon: int | None = None
    in_sample: bool = False
    min_periods: int | None = None
    neighbours: bool = False
    country: Country | None = None
    relative_to: str | None = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            whole_number("horizon", self.horizon)
        others = [name for name, one in self.experts.items() if not isinstance(one, PerNode)]
        if self.in_sample and (others or self.horizon):
            raise XthiefError(
                "In-sample errors are kept only for the per-node experts, such as ARX, a day "
                f"ahead, and not for {listing(others) or 'a horizon'}. Leave them out: the "
                "combining calls then learn from realised errors."
            )

    @property
    def longest(self) -> int:
        """The longest horizon."""
        return self.horizon or 1

    @property
    def is_built_in(self) -> bool:
        """Whether the experts' names say all about them."""
        return set(self.named) == set(self.experts) - set(self.of_distance)

    @property
    def of_distance(self) -> list[str]:
        """The experts that forecast the distance from the reference."""
        if self.relative_to is None:
            return []
        names = (distance_name(name, self.relative_to) for name in self.experts)
        return [name for name in names if name in self.experts]

    def schedule(self, expert: Expert, cycle: str) -> Schedule:
        """When an expert is fitted, and on which days."""
        schedule = Schedule.of(cycle, self.window, self.refit, self.min_periods)
        if isinstance(expert, SeriesModel):
            return replace(schedule, lags=0, refit=1)
        if expert.own_window:
            return Schedule.of(cycle, None, 1, self.min_periods)
        if not isinstance(expert, PerLevel):
            return schedule
        # A time-series model needs no lags, and one without `fit` need not wait for a refit.
        # It is called for each day anyway, and so gets only the regressors that the day has.
        refit = schedule.refit if hasattr(expert.model, "fit") else 1
        return replace(schedule, lags=0, refit=refit, bridged=0)


class Plan:
    """A backtest of a panel's prices and regressors, at the panel's levels.

    Parameters
    ----------
    levels
        Forecast these levels instead.
    tomorrow
        Forecast the day after the last price, whether or not the regressors reach it.
    until
        Days as for `.sel`. Forecasts reach the last of them even if the latest prices are missing,
        provided that the panel's days do.
    times
        The start of each (day, period) from the first day on, for days that are numbered.

    Attributes
    ----------
    inputs
        The prices and regressors alone, with the horizons to forecast.
    calendar
        The days of the prices, and those after them that can be forecast.
    origin
        The calendar number of the last day from which forecasts are made.
    """

    def __init__(
        self,
        panel: Panel,
        options: Options,
        *,
        levels: Any = None,
        tomorrow: bool = False,
        until: Any = None,
        times: Any = None,
    ) -> None:
        panel = _in_time(panel)
        assert panel.observed is not None
        own = panel.observed_days
        if options.longest > len(own):
            raise XthiefError(
                f"horizon={options.horizon} is longer than the history. Choose a shorter one."
            )
        if options.neighbours and not panel.series.sizes:
            raise XthiefError(
                "neighbours=True lets several zones learn from each other, but these prices are "
                "of one zone. Give those of several, or leave it out."
            )
        self.options, self.cycle, self.times = options, panel.cycle, times
        names = panel.regressors.indexes["regressor"]
        if options.relative_to not in (None, *names):
            raise XthiefError(
                f"relative_to={show(options.relative_to)} must name a regressor, and there "
                f"{f'are only {listing(names)}' if len(names) else 'is none'}. Give it as "
                "exogenous= too."
            )
        self.countries = countries(panel, options.country)
        self.levels = Hierarchy.of(panel.tree.length, levels or panel.tree.levels).levels
        self.inputs = _inputs(panel, self.levels, options.longest)
        self.inputs = self.inputs.with_layout(reference=options.relative_to)

        # Lazy prices are taken to have a value on their last day.
        priced = own if panel.observed.chunks else days_with(panel.observed.notnull())
        if priced.empty:
            raise XthiefError("There is no price to learn from. Give past prices.")
        self.last_price, last = priced[-1], own.get_loc(priced[-1])
        late = _days_late(panel.days, own, last, until, options.longest)
        self._coming = ahead = days_after(own, last, options.longest + late)
        if panel.regressors.size:
            if not (tomorrow or options.horizon):
                ahead = self._days_with_regressors()
            # A panel's days go on as far as its regressors do, perhaps to the end of the year.
            own = own[: last + 1] if len(ahead) else own
        self.calendar = own.union(ahead)
        self.inputs = self.inputs.reindex(day=self.inputs.days.union(ahead))
        (self.numbers,) = ordinals(self.calendar)
        self.origin = self.numbers[last] + late

        self.schedules = {
            name: options.schedule(expert, self.cycle) for name, expert in options.experts.items()
        }
        if options.in_sample:
            lags = int(min(options.window or np.inf, np.ptp(self.numbers) + 1))
            self.schedules = {k: replace(v, in_sample=lags) for k, v in self.schedules.items()}

    @property
    def identity(self) -> object:
        """What the forecasts of built-in experts depend on, apart from the data."""
        return replace(self.options, experts={}), self.countries

    def days(self, days: Any = None) -> pd.Index:
        """The days that can be forecast a day ahead, among `days`, which are as for `.sel`."""
        possible = self.calendar[max(map(self._first_day, self.schedules.values())) :]
        try:
            return select_days(possible, days)
        except XthiefError:
            if not isinstance(days, slice):
                raise
            start = "the start" if days.start is None else days.start
            end = "the end" if days.stop is None else days.stop
            raise XthiefError(
                f"The span from {start} to {end} leaves no day to forecast. These data give "
                f"forecasts from {show(possible[0])} to {show(possible[-1])}. Choose days between "
                "them, written in that form."
            ) from None

    def _first_day(self, schedule: Schedule) -> int:
        """The place of the first day that has `min_periods` days with all their lags."""
        rows = self.numbers - self.numbers[0]
        present = np.zeros(rows[-1] + 1, bool)
        present[rows] = True
        calendar = np.arange(len(present)) + self.numbers[0]
        if (ready := schedule.fit_rows(present, calendar, 1)[rows] >= 0).any():
            return int(ready.argmax())
        raise _too_short(schedule, known=int((self.numbers <= self.origin).sum()))

    def size(self, days: pd.Index) -> int:
        """About how many numbers the panel of these days holds."""
        lags = sum(1 + schedule.in_sample for schedule in self.schedules.values())
        values = len(self.inputs.series) * self.inputs.tree.size * len(days)
        return values * (1 + lags * self.options.longest)

    @cached_property
    def _covered(self) -> pd.DataFrame:
        """For each day and regressor, whether every series has three quarters of the day's values.

        Lazy regressors are taken to have them. Series that never have a regressor do not count.
        """
        panel, finest = self.inputs, self.inputs.tree.finest
        day_ahead = panel.regressors.reindex(horizon=[1], copy=False)[:, 0]
        names = day_ahead.indexes["regressor"]
        if day_ahead.chunks:
            return pd.DataFrame(True, panel.days, names)
        known = (~np.isnan(day_ahead.values[..., finest, :])).sum(axis=-2)
        enough = 4 * known >= 3 * (panel.duration.values[finest] > 0).sum(axis=0)
        ever = enough.any(axis=-1, keepdims=True)
        return pd.DataFrame(((enough == ever).all(axis=0) & ever.any(axis=0)).T, panel.days, names)

    def _days_with_regressors(self) -> pd.Index:
        """The days after the last price: tomorrow if any regressor has it, and those all have."""
        covered = self._covered.loc[self._covered.index > self.last_price]
        tomorrow = covered.index[covered.any(axis=1)].intersection(self._coming)
        # A regressor that is always known, such as the holidays, says nothing about how far to go.
        forecasts = covered.loc[:, ~np.isinf(self.inputs.regressors["lead"].values)]
        if forecasts.columns.empty:
            return tomorrow
        return tomorrow.union(covered.index[forecasts.all(axis=1)])

    def late_regressors(self, days: pd.Index) -> Iterator[Finding]:
        """Name the regressors that lack one of these days, if it is still to come."""
        coming = self._coming[: len(self._coming) - self.options.longest + 1].intersection(days)
        notes = []
        for name, column in self._covered.items():
            if len(lacking := coming.difference(has := column.index[column])):
                before = has[has < lacking[0]]
                end = f" (it ends on {show(before[-1])})" if len(before) else ""
                notes.append(f"{show(name)} has no values for {show(lacking[0])}{end}")
        if notes:
            detail = (
                f"The regressor {', and '.join(notes)}. That {self.cycle} is forecast without "
                "its values, and so less accurately."
            )
            yield Finding("late_regressor", detail)

    def sparse_regressors(self, *, logged: bool = True) -> Iterator[Finding]:
        """Log the days that each regressor covers, and name any that lacks much of a year."""
        panel = self.inputs
        assert panel.observed is not None
        if panel.lazy:
            return
        priced = days_with(panel.observed.notnull())[-365:]
        alike: dict[str, list[str]] = {}
        for name in panel.regressors.indexes["regressor"]:
            days = days_with(panel.regressors.sel(regressor=name).notnull())
            span = f" from {show(days[0])} to {show(days[-1])}" if len(days) else ""
            alike.setdefault(f"{len(days):,} days{span}", []).append(name)
            if (count := len(priced.intersection(days))) < 0.6 * len(priced):
                detail = (
                    f"The regressor {show(name)} has values{span}, which cover only {count} of the "
                    f"last {len(priced)} days with prices. The experts do without it on the "
                    "others. Check that its file is whole, and of the right years."
                )
                yield Finding("sparse_regressor", detail, name)
        for covered, names in alike.items() if logged else ():
            log.info(f"Regressor{'s' if len(names) > 1 else ''} {listing(names, 3)}: {covered}.")

    def unstated_leads(self) -> Iterator[Finding]:
        """Name the regressors that have neither a lead nor vintages, and serve only horizon 1."""
        regressors = self.inputs.regressors
        later = regressors.drop_sel(horizon=1, errors="ignore")
        if self.options.longest == 1 or (later.size and later.chunks):
            return
        has_vintages = later.notnull().any(["series", "horizon", "node", "day"])
        unstated = regressors["lead"].isnull() & ~has_vintages
        if len(names := regressors.indexes["regressor"][unstated.values]):
            detail = (
                f"The regressors {listing(names)} are taken to be known one {self.cycle} ahead, so "
                "longer horizons do without them. Say how far ahead each is known, as in "
                f"lead={{{show(names[0])}: {self.options.longest}}}, or with 1 to confirm."
            )
            yield Finding("unstated_lead", detail)


def _in_time(panel: Panel) -> Panel:
    """A panel without the regressors that come too late for a forecast, which are logged."""
    kept = panel.without_late_regressors()
    if len(late := panel.regressors.indexes["regressor"].difference(kept.regressors["regressor"])):
        log.info(
            f"Left out, since they are published after the forecast is due: {listing(late)}. To "
            f"use one all the same, pass lead={{{show(late[0])}: 1}}."
        )
    return kept


def _inputs(panel: Panel, levels: tuple[int, ...], longest: int) -> Panel:
    """A panel's prices and regressors, with every level that is needed built from the finest."""
    finest = panel.tree.levels[-1]
    # Whole-day experts need periods that build every node, which levels such as [3, 2] lack.
    needed = built_levels(panel.tree, {*levels, math.gcd(*levels)}, "the data")
    inputs = replace(panel, errors=None).select(expert=[], product=[])
    inputs = inputs.reindex(horizon=pd.RangeIndex(1, longest + 1))
    return inputs.on_levels([finest]).on_levels(needed)


def _days_late(known: pd.Index, own: pd.Index, last: int, days: Any, horizon: int) -> int:
    """By how many days the last of `days` lies beyond the horizon of the price of `own[last]`."""
    if days is None or (isinstance(days, slice) and days.stop is None):
        return 0
    reach, numbers = ordinals(known, own)
    ahead = days_after(own, last, max(int(reach[-1] - numbers[last]) - 1, 0) + horizon)
    calendar = own[: last + 1].append(ahead)
    try:
        place = calendar.get_loc(select_days(calendar, days)[-1])
    except XthiefError:
        return 0
    return max(place - last - horizon, 0)


def _too_short(schedule: Schedule, known: int) -> XthiefError:
    """The error for a history of `known` cycles, on none of which a model can be fitted."""
    unit = f"{schedule.cycle}s"
    wait = min(schedule.refit, 7) - 1 if schedule.cycle == "day" else 0
    total = schedule.min_periods + schedule.lags + wait
    needs = f"{schedule.min_periods} {unit} to learn from"
    if schedule.lags:
        needs += f", after {schedule.lags} for its lags"
    if wait:
        needs += f", and up to {wait} more until a refit"
    if total > schedule.min_periods:
        needs += f" ({total} {unit} in all)"
    has = f"it has {known} {unit}"
    if schedule.window is not None and schedule.min_periods > schedule.window:
        has = f"the window has only {schedule.window}"
    return XthiefError(
        f"observed is too short: a forecast needs {needs}, but {has}. Give more history, or "
        "backtest with a lower min_periods=."
    )
