"""What the morning page shows of one zone: its tables and charts."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.io.series import unfold
from xthief.operations.charts import Chart, Series, bands, chart
from xthief.operations.days import days_with_values
from xthief.operations.delivery import Delivery, base_of
from xthief.operations.effects import Effects, regressor_effects
from xthief.operations.track_record import RECORD_DAYS, TrackRecord
from xthief.panel.clock import Clock, clock_of
from xthief.panel.products import products
from xthief.panel.timeline import average
from xthief.plot import canvas
from xthief.plot.names import Names
from xthief.report.formats import Cell, TextRow, case_name, number
from xthief.screening.rules import RULES

_MOST_EXPERTS, _MOST_REGRESSORS = 8, 4

Table: TypeAlias = tuple[list[str], list[list[TextRow]]]
"""The headings, and the groups of rows."""


def date_name(day: pd.Timestamp, clock: Clock, year: bool = True) -> str:
    """Such as "Sunday 30 March 2025", "the week from 24 March 2025", "March 2025" or "2025"."""
    # A year of weeks may start in late December.
    middle, date = day + pd.Timedelta(days=7), f"{day.day} {day:%B}" + f" {day.year}" * year
    names = {"day": f"{day:%A} {date}", "week": f"the week from {date}"}
    return (names | {"month": f"{middle:%B %Y}", "year": f"{middle:%Y}"})[clock.cycle]


class Section:
    """One zone's part of the page. `record` has its recent days, `earlier` this day before now."""

    def __init__(
        self,
        case: Mapping[Hashable, Hashable],
        delivery: Delivery,
        findings: pd.DataFrame,
        record: xr.Dataset,
        earlier: xr.Dataset | None,
        spread: bool,
    ) -> None:
        self.name, self.label = case_name(case), " ".join(map(str, case.values()))
        self.delivery, self.findings, self.spread = delivery, findings, spread
        self.record, self.earlier, self.day = record, earlier, delivery.day
        self.today = delivery.forecast.isel(day=[0])
        self.names, self.clock = Names.of(self.today["combined"]), clock_of(self.today["combined"])
        self.finest, self.daily = self.names.tree.levels[-1], self.clock.cycle == "day"
        self.units = record["combined"].attrs.get("units", "")
        self.weekend = self.daily and self.day.day_of_week >= 5
        self.traded = list(delivery.products["product"].values[: 1 if self.weekend else None])
        self.whole = "base" if self.daily else self.names.short(self.names.tree.length)
        self.product_names = [self.whole, *self.traded[1:]]
        self.base = float(delivery.products["combined"].values[0, 0])
        size = float(np.nanmax(np.abs(self.today["quantiles"].values))) or 1
        self.places = min(4 - int(np.floor(np.log10(size))), 6) if size < 1 else 2 * (size < 1e4)

    def _row(self, label: str, values: Any) -> TextRow:
        return TextRow(label, [Cell(number(x, self.places)) for x in np.ravel(values)])

    def _signed(self, value: float) -> str:
        return "-" if np.isnan(value) else f"{value:+z.{self.places}f}"

    def _with_interval(
        self, labels: Sequence[str], point: Floats, quantiles: xr.DataArray
    ) -> Table:
        """A row for each label: the forecast, and its widest central interval."""
        rows, headings = (
            [self._row(*pair) for pair in zip(labels, point, strict=True)],
            ["forecast"],
        )
        for band in bands(quantiles)[:1]:
            headings.append(f"{band.label} interval")
            for row, ends in zip(rows, band.values.T, strict=True):
                row.cells.append(Cell(" to ".join(x.text for x in self._row("", ends).cells)))
        return headings, [rows]

    @cached_property
    def product_table(self) -> Table:
        """Base, peak and off-peak with their intervals."""
        chosen = self.delivery.products.isel(day=0, product=slice(len(self.traded)))
        return self._with_interval(
            self.product_names, chosen["combined"].values, chosen["quantiles"]
        )

    @property
    def headline(self) -> str:
        """The traded products in one line."""
        text = ", ".join(f"{row.label} {row.cells[0].text}" for row in self.product_table[1][0])
        return f"{text.capitalize()} {self.units}".strip()

    @cached_property
    def latest(self) -> xr.DataArray:
        """The last day's prices."""
        known = self.delivery.known["observed"]
        return known.sel(day=days_with_values(known)[-1:])

    @cached_property
    def change(self) -> str:
        """The base forecast less the last day's base price."""
        return self._signed(self.base - base_of(self.latest).item())

    @property
    def changes(self) -> Iterator[str]:
        """The base against the last prices, and against the last forecast for this day."""
        if not np.isnan(price := base_of(self.latest).item()):
            date = date_name(self.latest.indexes["day"][0], self.clock, year=False)
            yield f"{self.change} against {date} ({number(price, self.places)})."
        if self.earlier is None:
            return
        for horizon, before in base_of(self.earlier["combined"]).isel(day=0).to_series().items():
            if not np.isnan(before) and not (horizon == 1 and np.isclose(before, self.base)):
                cycles = f"{horizon} {self.clock.cycle}s ahead"
                which = "this replaces" if horizon == 1 else f"was made {cycles}"
                change, value = self._signed(self.base - before), number(before, self.places)
                yield f"{change} against the forecast that {which} ({value})."
                return

    @cached_property
    def periods(self) -> xr.Dataset:
        """The finest level of the forecast along the real times of the day."""
        return xr.Dataset({name: unfold(x, self.finest) for name, x in self.today.items()})

    @property
    def hours(self) -> float:
        """The length of a daily cycle."""
        count = len(self.clock.starts(self.today.indexes["day"]))
        return count * self.clock.step / 3600 if self.daily else 24

    @cached_property
    def times(self) -> list[str]:
        """The start of each period. The two that share a time in autumn also name their zone."""
        times = self.periods.indexes["time"]
        twice, pattern = times.tz_localize(None).duplicated(keep=False), self.names.time_format
        return [f"{t:{pattern}}" + f" {t:%Z}" * int(x) for t, x in zip(times, twice, strict=True)]

    @property
    def period_table(self) -> Table:
        """Each period with its interval."""
        periods = self.periods
        return self._with_interval(self.times, periods["combined"].values, periods["quantiles"])

    @property
    def block_table(self) -> Table | None:
        """The quarters of a year of months."""
        if (self.clock.cycle, self.clock.length) != ("year", 12) or 3 not in self.names.tree.levels:
            return None
        blocks = self.today.isel(day=0, node=self.names.tree.nodes(3))
        labels = [f"Q{position}" for position in blocks["position"].values]
        return self._with_interval(labels, blocks["combined"].values, blocks["quantiles"])

    def _along_times(self, finest: Floats) -> Floats:
        """Values (..., position) at the real times, so that autumn's hour stands twice."""
        return finest[..., self.periods["position"].values - 1]

    def _day_chart(self, series: list[Series], caption: str, height: int = 240) -> Chart:
        times = self.periods.indexes["time"]
        ticks = np.arange(0, len(times), -(-len(times) // 6))
        if self.daily:
            ticks = np.flatnonzero((times.hour % 4 == 0) & (times.minute == 0))
        middle = 0 if self.daily else 0.5
        return chart(series, {at + middle: self.times[at] for at in ticks}, caption, height)

    @cached_property
    def flagged(self) -> pd.DataFrame:
        """The findings about this day's forecasts and regressors."""
        return self.findings[self.findings["day"] == self.day]

    @cached_property
    def dropped(self) -> list[str]:
        """The experts whose forecast of the day is broken."""
        return list(map(str, self.flagged["source"][self.flagged["finding"].isin(list(RULES))]))

    @property
    def curve(self) -> Chart:
        """The forecast with its intervals, the experts, and the latest prices."""
        finest, experts = self.names.tree.finest, self.delivery.experts
        names = [] if self.spread else list(map(str, experts.indexes["expert"]))
        with canvas.colours_for(names):
            colours = [style["color"] for style in canvas.styles(names)]
        lines = [
            Series(self._along_times(values), name, "expert", colour)
            for values, name, colour in zip(
                experts.values[:, finest, 0], names, colours, strict=False
            )
            if name not in self.dropped
        ]
        if len(lines) > _MOST_EXPERTS:
            lines = [line._replace(label="experts", colour=canvas.FAINT) for line in lines]
        date = date_name(self.latest.indexes["day"][0], self.clock, year=False)
        lines.append(Series(self._along_times(self.latest.values[finest, 0]), date, "price"))
        lines.append(Series(self.periods["combined"].values, "forecast", "forecast"))
        zone = self.clock.coords().get("timezone") if self.daily else None
        caption = ", ".join(filter(None, [self.units, f"on the clock of {zone}" * bool(zone)]))
        return self._day_chart([*bands(self.periods["quantiles"]), *lines], caption)

    @cached_property
    def effects(self) -> Effects | None:
        """The regressors against their usual course."""
        if "exogenous" not in self.delivery.known or not self.daily:
            return None
        known = self.delivery.known.dropna("regressor", how="all", subset=["exogenous"])
        flagged = list(map(str, self.flagged["source"]))
        return regressor_effects(known, self.day, flagged) if known.sizes["regressor"] else None

    @property
    def inputs(self) -> str:
        """A line that lists the inputs used, and the regressors that the day lacks."""
        assert self.effects is not None
        has = ~np.isnan(self.effects.today).all(axis=1)
        names = np.array(self.effects.names)
        without = f" Without: {', '.join(names[~has])}." * int(not has.all())
        return f"Inputs: {', '.join(['prices', *names[has]])}.{without}"

    @property
    def regressor_table(self) -> Table:
        """Each regressor's daily mean, its usual one, and the effect of the difference."""
        assert self.effects is not None
        rows = []
        for name, today, usual, effect in zip(*self.effects, strict=True):
            means = average(np.stack([today, usual]))[:, 0]
            places = 0 if np.fmax.reduce(np.abs(means)) >= 100 else 2
            texts = [*(number(mean, places) for mean in means), self._signed(effect)]
            rows.append(TextRow(name, list(map(Cell, texts))))
        return ["this day", "usual", "effect"], [rows]

    @property
    def regressor_charts(self) -> Iterator[Chart]:
        """The regressors that moved the price most, among those that vary within the day."""
        assert self.effects is not None
        names, today, usual, effect = self.effects
        varies = np.fmax.reduce(today, axis=1) > np.fmin.reduce(today, axis=1)
        order = [at for at in np.argsort(-np.abs(effect)) if varies[at]]
        for at in order[:_MOST_REGRESSORS]:
            lines = [
                Series(self._along_times(usual[at]), "usual", "price"),
                Series(self._along_times(today[at]), names[at], "forecast"),
            ]
            yield self._day_chart(lines, "", 125)

    @property
    def contribution_table(self) -> Table:
        """Each source's part of the products, beside each expert's own base price."""
        contribution, experts = self.delivery.contribution, self.delivery.experts
        parts = products(contribution, self.traded) if self.daily else base_of(contribution)
        values = parts.values.reshape(contribution.sizes["source"], -1)
        own = dict(
            zip(map(str, experts["expert"].values), base_of(experts).values[:, 0], strict=True)
        )
        rows = [
            self._row(name + " (left out)" * (name in self.dropped), [own.get(name, np.nan), *part])
            for name, part in zip(map(str, contribution["source"].values), values, strict=True)
        ]
        total = self._row("forecast", [np.nan, *values.sum(axis=0)])
        return [f"its own {self.whole}", *self.product_names], [rows, [total]]

    def day_label(self, day: pd.Timestamp) -> str:
        """A day's name for an axis or a row."""
        if self.clock.cycle in ("month", "year"):
            return date_name(day, self.clock)
        return f"{day:%a} {day.day}" if self.daily else f"{day.day} {day:%b}"

    @cached_property
    def week_table(self) -> Table | None:
        """Each further day's base with its interval, and its peak on weekdays."""
        week, days = self.delivery.products, self.delivery.forecast.indexes["day"]
        if len(days) == 1:
            return None
        base, labels = week.isel(product=0), list(map(self.day_label, days))
        headings, (rows,) = self._with_interval(labels, base["combined"].values, base["quantiles"])
        if "peak" in week.indexes["product"]:
            headings.append("peak")
            for row, peak in zip(rows, week["combined"].sel(product="peak").values, strict=True):
                row.cells.extend(self._row("", peak).cells)
        return [self.whole, *headings[1:]], [rows]

    @property
    def week_chart(self) -> Chart:
        """The intervals of all days ahead."""
        point, quantiles = (unfold(x, self.finest) for x in self.delivery.forecast.values())
        days, starts, counts = np.unique(point["day"], return_index=True, return_counts=True)
        ticks = list(
            zip(starts + counts / 2, map(self.day_label, pd.to_datetime(days)), strict=True)
        )
        series = [*bands(quantiles), Series(point.values, "forecast", "forecast")]
        return chart(series, dict(ticks[:: -(-len(ticks) // 7)]), self.units, 200)

    @cached_property
    def past(self) -> TrackRecord:
        """How the published forecasts of the last days fared."""
        return TrackRecord(self.record, self.delivery.known["observed"].tail(day=RECORD_DAYS + 15))

    @property
    def level_names(self) -> list[str]:
        """The headings of the table of `past`."""
        return [self.names.level(level) for level in self.past.levels]
