"""What a combination solves: a panel with its totals and products, screened, and its limits."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.combination.estimators import check_size
from xthief.combination.zones import with_totals
from xthief.covariance.rolling import Windows
from xthief.exceptions import NoResultError, XthiefError
from xthief.findings import Finding
from xthief.panel import Panel, Settings
from xthief.panel.chunks import Reach, dated
from xthief.panel.packing import Labelled
from xthief.panel.settings import SWEPT, gap_of, in_cycles, is_list
from xthief.screening.screen import screened
from xthief.solver.batch import Estimator
from xthief.solver.columns import Columns


def settings_of(arguments: Mapping[str, Any]) -> Settings:
    """The settings among the arguments of a public function, which passes its `locals()`."""
    if listed := [name for name in SWEPT if is_list(arguments.get(name))]:
        raise XthiefError(
            f"{listed[0]} takes one value here. Only combine, reconcile, sequential and shares "
            "turn a list into a dimension."
        )
    given: dict[str, Any] = {
        x.name: arguments[x.name] for x in fields(Settings) if x.name in arguments
    }
    data = arguments["data" if "data" in arguments else "forecast"]
    dated = data, arguments.get("observed"), arguments.get("errors")
    for name in given.keys() & {"window", "halflife"}:
        given[name] = in_cycles(name, given[name], *dated)
    given["gap"] = gap_of(data, given.get("gap"))
    return Settings(**given)


def inputs_of(arguments: Mapping[str, Any]) -> tuple[Panel, Settings]:
    """Check the arguments that a public function shares with `combine`. It passes `locals()`."""
    settings = settings_of(arguments)
    panel = Panel.of(
        arguments["data"],
        arguments["observed"],
        arguments["errors"],
        arguments["products"],
        aggregation=arguments["aggregation"],
        members=("expert", *settings.members),
        further=settings.further,
    )
    return panel, for_panel(settings, panel)


def for_panel(settings: Settings, panel: Panel) -> Settings:
    """The settings with the gap that holds at the panel's first horizon."""
    return replace(settings, gap=settings.gap_at(min(panel.horizons)))


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the solver needs besides a method. Nothing in it is computed if it is lazy."""

    panel: Panel
    """It has every zone that adds up, and products as further rows."""
    settings: Settings
    days: pd.Index
    """The days of the result."""
    errors: xr.DataArray | None
    zones: xr.DataArray | None
    """The summing matrix (zone, leaf_zone), if zones are combined in one step."""
    limits: Mapping[str, xr.DataArray]
    findings: list[Finding]
    """What the check and the screening have noticed."""
    left_out: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """The days that screening took out of "forecast" and of "observed"."""

    @classmethod
    def of(cls, panel: Panel, settings: Settings, estimators: Iterable[Estimator] = ()) -> Self:
        """Complete a panel and screen it. One that is too large for the `estimators` is refused."""
        findings = list(panel.findings)
        panel, zones = with_totals(panel, settings.zones, findings)
        check_size(_columns(panel, zones), estimators)
        panel = panel.with_product_rows(settings.products)
        days = panel.wanted_days(settings.days)
        panel, left_out = screened(panel, settings, _days_in_use(panel, days, settings), findings)
        limits = panel.limits(settings, days, zones)
        return cls(panel, settings, days, panel.past_errors(), zones, limits, findings, left_out)

    @cached_property
    def columns(self) -> Columns:
        """The columns of the stacked forecast."""
        return _columns(self.panel, self.zones)

    @property
    def targets(self) -> dict[Hashable, int]:
        """The dimensions of one day's result that are solved together, with their sizes."""
        zones: dict[Hashable, int] = {} if self.zones is None else {"zone": len(self.zones)}
        return zones | {"node": self.panel.tree.size}

    @property
    def lags(self) -> int | None:
        """If each origin has a sample of errors of its own, the most of them that a day uses."""
        if self.errors is None or "lag" not in self.errors.dims:
            return None
        lags = self.errors.sizes["lag"]
        return min(lags, self.settings.window or lags)

    @property
    def reach(self) -> Reach:
        """The rule for which rows of the errors a day may use."""
        return _latest_origin if self.lags else dated

    def require_errors(self, *, enough: bool = True) -> None:
        """Refuse a problem without errors, or one in which no day can have `enough` of them."""
        if self.errors is None:
            raise XthiefError(
                "There are no errors to learn from. Pass errors or observed=, put either in the "
                'dataset, or use structure="ols" or "str", which need none.'
            )
        if not enough:
            return
        settings = replace(self.settings, gap=self.settings.gap_at(max(self.panel.horizons)))
        found = self.reach(self.days, self.errors.indexes["day"], settings)
        longest = int((found.stop - found.start).max()) * (self.lags or 1)
        if longest < settings.fewest_errors:
            raise NoResultError(
                f"There are too few errors: no day has more than {longest} error days in its "
                f"window, and min_periods is {settings.fewest_errors}. A day uses only errors "
                f"dated gap={settings.gap} or more cycles before it. Give a longer history or "
                'window, lower min_periods, or use structure="str", which needs no errors.'
            )

    @property
    def attrs(self) -> dict[str, object]:
        """The settings, as a result records them."""
        return self.settings.attrs | ({"constrained": True} if self.limits else {})

    def wrap(self, result: Labelled, **attrs: object) -> Labelled:
        """Give a result the user's layout, and record the settings and further `attrs` in it."""
        return self.panel.wrap(result, **self.attrs | attrs)


def _columns(panel: Panel, zones: xr.DataArray | None) -> Columns:
    # The forecasts of a year or a week may well begin or end in its middle.
    columns = Columns(panel.tree, tuple(panel.experts), allows_gaps=panel.cycle != "day")
    if zones is None:
        return columns
    return replace(columns, zones=tuple(zones.indexes["zone"]), zone_summing=zones.values)


def _days_in_use(panel: Panel, days: pd.Index, settings: Settings) -> pd.Index:
    """The days of the forecasts from the start of the first wanted day's window to the last day."""
    own, settings = panel.forecast_days, replace(settings, gap=settings.gap_at(max(panel.horizons)))
    if len(days) == len(own):
        return own
    return own[dated(days[:1], own, settings).start[0] : own.get_loc(days[-1]) + 1]


def _latest_origin(days: pd.Index, origins: pd.Index, settings: Settings) -> Windows:
    """In-sample errors are those of one origin: the latest up to the day, or to its refit."""
    found = dated(days, origins, settings)
    stop = np.searchsorted(found.past, found.today - found.today % settings.refit, side="right")
    return found._replace(start=np.maximum(stop - 1, 0), stop=stop)
