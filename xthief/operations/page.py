"""The morning's pages: one for the day with a section for each zone, and an index of the zones."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.operations import charts, effects, wording
from xthief.operations.answers import Answers
from xthief.operations.charts import Chart, Series, bands, chart
from xthief.operations.morning import Morning
from xthief.operations.record import Record
from xthief.operations.track_record import RECORD_DAYS, TrackRecord, base_of
from xthief.panel.clock import MONTH, Clock
from xthief.panel.groups import series_name
from xthief.panel.products import block_values
from xthief.panel.timeline import average
from xthief.plot import canvas
from xthief.plot.names import Names
from xthief.report import Cell, TextRow, case_name, number, render
from xthief.screening.forecasts import RULES

_MOST_EXPERTS, _MOST_REGRESSORS = 8, 4
# Of a table of many series, the page shows so many of the largest.
_MOST_SECTIONS = 20

Table: TypeAlias = tuple[list[str], list[list[TextRow]]]
"""The headings, and the groups of rows."""


class Pages:
    """The pages of a morning, from the record as it was `before` and as it is now."""

    def __init__(self, morning: Morning, before: Record | None, record: Record) -> None:
        before, record = before and before.fitted_to(morning.panel), record.fitted_to(morning.panel)
        self.morning, self.record, self.clock = morning, record, morning.panel.clock
        self.date = date_name(morning.day, self.clock)
        shared = Shared(morning, before, self.record)
        shown = morning.made
        if self.clock.cycle != "day" and len(shown) > _MOST_SECTIONS:
            sizes = np.abs(morning.arrays["product_combined"].values[shown, 0, 0])
            shown = [shown[at] for at in np.argsort(-sizes, kind="stable")[:_MOST_SECTIONS]]
        self.sections = [Section(shared, at) for at in shown]
        self.left_out = len(morning.made) - len(shown)

    def day(self) -> str:
        """The page of the day."""
        return render("morning.html", sections=self.sections, link="", **self._shared())

    def index(self, link: str) -> str:
        """The overview alone, whose zones link to their sections of the day's page."""
        return render("morning.html", sections=[], link=link, **self._shared())

    def summary(self) -> str:
        """A line for each zone, and for a single one any on negative prices and the battery."""
        lines = [
            f"{', '.join(filter(None, [self.date, x.name]))}. {x.headline}" for x in self.sections
        ]
        if len(self.sections) == 1:
            lines += self.sections[0].decisions[1:]
        more = [f"And {self.left_out:,} smaller series."] if self.left_out else []
        return "\n".join(lines + more)

    def _shared(self) -> dict[str, Any]:
        morning = self.morning
        return {
            "title": f"{self.record.arrays.attrs.get('title', 'Forecast')} for {self.date}",
            "notes": list(self._notes()),
            "findings": list(
                map(str, wording.sentences(morning.table, morning.day, self.clock.cycle))
            ),
            "overview": self.sections if morning.panel.series.sizes else [],
            "source_credit": morning.panel.attrs.get("credit", ""),
            "cycle": self.clock.cycle,
            "charts": charts,
        }

    def _notes(self) -> Iterator[str]:
        """When the forecast was published, and which days before it were missed."""
        time, revision = self.record.stamp(self.morning.day)
        time = time.tz_convert(self.clock.zone or "UTC")
        yield f"Published on {time.day} {time:%B %Y at %H:%M %Z}."
        if origin := self.morning.arrays.attrs.get("origin"):
            yield f"The values up to {self.clock.period_name(pd.Timestamp(origin))} are observed."
        if self.left_out:
            yield f"These are the largest series. The table has {self.left_out:,} more."
        if revision:
            yield f"This is revision {revision}. It replaces a forecast that was published earlier."
        published = self.record.arrays["revision"].sel(horizon=1).dropna("day").indexes["day"]
        due = self.clock.days(pd.DatetimeIndex([published[0], self.morning.day]))[-RECORD_DAYS:]
        if len(missed := due.difference(published)):
            names = [date_name(day, self.clock, year=False) for day in missed[-3:]]
            more = f" and {len(missed) - 3} more before" if len(missed) > 3 else ""
            yield f"Missed: no forecast was published for {', '.join(names)}{more}."


def date_name(day: pd.Timestamp, clock: Clock, year: bool = True) -> str:
    """Such as "Sunday 30 March 2025", "the week from 24 March 2025", "March 2025" or "2025"."""
    # A year of weeks may start in late December.
    middle = day + pd.Timedelta(days=7)
    date = f"{day.day} {day:%B} {day.year}" if year else f"{day.day} {day:%B}"
    names = {"day": f"{day:%A} {date}", "week": f"the week from {date}"}
    return (names | {"month": f"{middle:%B %Y}", "year": f"{middle:%Y}"})[clock.cycle]


class Shared:
    """What the sections show, worked out for all series at once. `before` is the earlier record."""

    def __init__(self, morning: Morning, before: Record | None, record: Record) -> None:
        panel, today = morning.panel, pd.DatetimeIndex([morning.day])
        assert panel.observed is not None
        self.morning, self.names = morning, Names.of(panel)
        self.units = record.panel.units or ""
        self.answers = Answers(morning)
        self.past = TrackRecord.published(morning, record)
        self.backtest = TrackRecord.backtested(morning)
        self.experts = (
            panel.select(days=today).with_product_rows().forecast[:, 0, :, : panel.tree.size]
        )
        self.expert_bases = base_of(panel, self.experts).values[..., 0]
        self.price_bases = base_of(panel, panel.observed).values
        self.earlier_bases = None
        if before is not None:
            earlier = before.of_series(panel.series)["combined"].reindex(day=today)
            self.earlier_bases = base_of(panel, earlier)[..., 0]

    @cached_property
    def history(self) -> tuple[Floats, pd.DatetimeIndex]:
        """The periods (series, 1 + regressor, period, day) that the regressors' effects need."""
        days = pd.date_range(end=self.morning.day, periods=effects.DAYS)
        panel = self.morning.panel.select(expert=[]).reindex(day=days)
        assert panel.observed is not None
        values = [panel.observed.values[:, None], panel.known_regressors().values[:, 0]]
        return np.concatenate(values, axis=1)[:, :, panel.tree.finest], days


class Section:
    """The part of the page for the series at one place."""

    def __init__(self, shared: Shared, at: int) -> None:
        morning = shared.morning
        self.shared, self.at = shared, at
        self.panel, self.day = morning.panel, morning.day
        self.names, self.units, self.clock = shared.names, shared.units, morning.panel.clock
        labels = morning.panel.series[at]
        self.case = dict(labels)
        self.name, self.label = case_name(self.case), " ".join(map(str, self.case.values()))
        if morning.panel.cycle != "day" and len(labels) == 1:
            self.name = self.label = series_name(morning.panel.series, at)
        self.spread = self.case.get("zone") in morning.spreads
        own = ("short_history", self.day, labels)
        self.notes = [x.detail for x in morning.notes if (x.kind, x.day, x.series) == own]
        self.arrays = morning.arrays.isel(series=at).dropna("day", how="all", subset=["combined"])
        self.today = self.arrays.isel(day=0)
        self.finest, self.daily = self.panel.tree.levels[-1], self.clock.cycle == "day"
        self.weekend = self.daily and self.day.day_of_week >= 5
        self.traded = ["base"] if self.weekend else list(self.arrays["product"].values)
        self.whole = "base" if self.daily else self.names.short(self.panel.tree.length)
        self.product_names = [self.whole, *self.traded[1:]]
        self.base = float(self.today["product_combined"][0])
        self.places = _decimal_places(float(np.nanmax(np.abs(self.today["quantiles"].values))))

    def _row(self, label: str, values: Any) -> TextRow:
        return TextRow(label, [Cell(number(x, self.places)) for x in np.ravel(values)])

    def _signed(self, value: float) -> str:
        return "-" if np.isnan(value) else f"{value:+z.{self.places}f}"

    def _with_interval(
        self, labels: Sequence[str], point: Floats, quantiles: xr.DataArray
    ) -> Table:
        """A row for each label: the forecast, and its widest central interval."""
        rows = [self._row(label, value) for label, value in zip(labels, point, strict=True)]
        headings = ["forecast"]
        for band in bands(quantiles)[:1]:
            headings.append(f"{band.label} interval")
            for row, ends in zip(rows, band.values.T, strict=True):
                text = " to ".join(x.text for x in self._row("", ends).cells)
                # A slow seller's interval can be zero to zero, although its sales are not known.
                is_known = not self.daily and ends[0] == ends[1] != 0
                row.cells.append(Cell("known" if is_known else text))
        return headings, [rows]

    @cached_property
    def product_table(self) -> Table:
        """Base, peak and off-peak with their intervals."""
        chosen = self.today.isel(product=slice(len(self.traded)))
        point, quantiles = chosen["product_combined"].values, chosen["product_quantiles"]
        return self._with_interval(self.product_names, point, quantiles)

    @property
    def headline(self) -> str:
        """The traded products in one line."""
        text = ", ".join(f"{row.label} {row.cells[0].text}" for row in self.product_table[1][0])
        return f"{text.capitalize()} {self.units}".strip()

    @cached_property
    def decisions(self) -> list[str]:
        """The lines after the headline: extremes, negative prices, and any battery."""
        if not self.daily:
            return []
        answers, step = self.shared.answers, self.clock.step * self.finest
        text = partial(number, places=self.places)
        lines = [
            wording.extremes_line(answers.extremes(self.at), text),
            "" if self.spread else wording.negative_line(self.periods["below_zero"], step),
            wording.battery_line(answers.battery(self.at), text),
        ]
        return list(filter(None, lines))

    @cached_property
    def latest(self) -> int:
        """The place of the last day with prices."""
        assert self.panel.observed is not None
        priced = ~np.isnan(self.panel.observed.values[self.at]).all(axis=0)
        return int(np.flatnonzero(priced).max(initial=0))

    @cached_property
    def change(self) -> str:
        """The base forecast less the last day's base price."""
        return self._signed(self.base - self.shared.price_bases[self.at, self.latest])

    @property
    def changes(self) -> Iterator[str]:
        """The base against the last prices, and against the last forecast for this day."""
        if not np.isnan(price := self.shared.price_bases[self.at, self.latest]):
            date = date_name(self.panel.days[self.latest], self.clock, year=False)
            yield f"{self.change} against {date} ({number(price, self.places)})."
        if self.shared.earlier_bases is None:
            return
        for horizon, before in self.shared.earlier_bases[self.at].to_series().dropna().items():
            if not (horizon == 1 and np.isclose(before, self.base)):
                cycles = f"{horizon} {self.clock.cycle}s ahead"
                which = "this replaces" if horizon == 1 else f"was made {cycles}"
                change, value = self._signed(self.base - before), number(before, self.places)
                yield f"{change} against the forecast that {which} ({value})."
                return

    @cached_property
    def all_periods(self) -> xr.Dataset:
        """The finest level of the forecast along the real times of all its days."""
        periods = self.shared.morning.periods.isel(series=self.at)
        return periods.isel(time=periods["day"].isin(self.arrays["day"]).values)

    @cached_property
    def periods(self) -> xr.Dataset:
        """Those of the first day."""
        return self.all_periods.isel(time=self.all_periods["day"].values == self.day)

    @property
    def hours(self) -> float:
        """The length of a daily cycle."""
        count = len(self.clock.starts(pd.DatetimeIndex([self.day])))
        return count * self.clock.step / 3600 if self.daily else 24

    @cached_property
    def times(self) -> list[str]:
        """The start of each period. The two that share a time in autumn also name their zone."""
        times, pattern = self.periods.indexes["time"], self.names.time_format
        if self.clock.step == 3 * MONTH:
            return list(map(self.clock.period_name, times))
        twice = times.tz_localize(None).duplicated(keep=False)
        return [
            time.strftime(f"{pattern} %Z" if is_twice else pattern)
            for time, is_twice in zip(times, twice, strict=True)
        ]

    @property
    def period_table(self) -> Table:
        """Each period with its interval."""
        periods = self.periods if self.daily else self.all_periods
        labels = self.times if self.daily else map(self.clock.period_name, periods.indexes["time"])
        return self._with_interval(list(labels), periods["combined"].values, periods["quantiles"])

    @property
    def block_table(self) -> Table | None:
        """The quarters of a year of months."""
        if (self.clock.cycle, self.clock.length) != ("year", 12) or 3 not in self.names.tree.levels:
            return None
        blocks = self.arrays[["combined", "quantiles"]].isel(node=self.panel.tree.nodes(3))
        blocks = blocks.stack(quarter=["day", "node"])
        labels = [x for day in self.arrays.indexes["day"] for x in self.clock.block_names(day, 3)]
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
        return self.shared.answers.findings(self.at)

    @cached_property
    def dropped(self) -> list[str]:
        """The experts whose forecast of the day is broken."""
        return list(map(str, self.flagged["source"][self.flagged["finding"].isin(list(RULES))]))

    @property
    def curve(self) -> Chart:
        """The forecast with its intervals, the experts, and the latest prices."""
        assert self.panel.observed is not None
        finest = self.panel.tree.finest
        names = [] if self.spread else list(map(str, self.panel.experts))
        with canvas.colours_for(names):
            colours = [style["color"] for style in canvas.styles(names)]
        experts = self.shared.experts.values[self.at, :, finest, 0]
        lines = [
            Series(self._along_times(values), name, "expert", colour)
            for values, name, colour in zip(experts, names, colours, strict=False)
            if name not in self.dropped
        ]
        if len(lines) > _MOST_EXPERTS:
            lines = [line._replace(label="experts", colour=canvas.FAINT) for line in lines]
        date = date_name(self.panel.days[self.latest], self.clock, year=False)
        prices = self.panel.observed.values[self.at, finest, self.latest]
        lines.append(Series(self._along_times(prices), date, "price"))
        lines.append(Series(self.periods["combined"].values, "forecast", "forecast"))
        caption = [self.units] if self.units else []
        if self.daily and (zone := self.clock.coords().get("timezone")):
            caption.append(f"on the clock of {zone}")
        return self._day_chart([*bands(self.periods["quantiles"]), *lines], ", ".join(caption))

    @cached_property
    def effects(self) -> effects.Effects | None:
        """The regressors against their usual course."""
        if not (self.panel.regressors.size and self.daily):
            return None
        values, days = self.shared.history
        is_given = self.panel.regressors[self.at].notnull().any(["horizon", "node", "day"]).values
        if not is_given.any():
            return None
        names = list(map(str, self.panel.regressors.indexes["regressor"][is_given]))
        values = values[self.at, np.append(True, is_given)]
        values[1:, :, -1][np.isin(names, list(map(str, self.flagged["source"])))] = np.nan
        return effects.regressor_effects(names, values, days)

    @property
    def inputs(self) -> str:
        """A line that says which inputs the day had, and which it lacked."""
        if self.spread or not self.daily:
            return ""
        inputs = self.shared.answers.inputs(self.at)
        return wording.inputs_line(inputs, self.shared.morning.has_vendors)

    @property
    def regressor_table(self) -> Table:
        """Each regressor's daily mean, its usual one, and the effect of the difference."""
        assert self.effects is not None
        rows = []
        for name, today, usual, effect in zip(*self.effects, strict=True):
            means = average(np.stack([today, usual]))[:, 0]
            places = 0 if np.fmax.reduce(np.abs(means)) >= 100 else 2
            texts = [*(number(mean, places) for mean in means), self._signed(effect)]
            unit = self.panel.regressor_units.get(name)
            rows.append(TextRow(f"{name}, {unit}" if unit else name, list(map(Cell, texts))))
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
            yield self._day_chart(lines, self.panel.regressor_units.get(names[at], ""), 125)

    @property
    def contribution_table(self) -> Table:
        """Each source's part of the products, beside each expert's own base price."""
        morning = self.shared.morning
        if self.spread:
            weights = morning.spreads[self.case["zone"]]
            zones = self.panel.series.index("zone").get_indexer(list(weights))
            traded = morning.arrays["product_combined"].values[zones, : len(self.traded), 0]
            names, bases = list(weights), traded[:, 0]
            parts = traded * np.array(list(weights.values()))[:, None]
        else:
            contribution = self.arrays["contribution"].isel(day=[0])
            names = list(contribution.indexes["source"])
            bases = np.full(len(names), np.nan)
            bases[: len(self.panel.experts)] = self.shared.expert_bases[self.at]
            parts = block_values(self.panel, contribution, self.traded).values[..., 0]
        rows = [
            self._row(f"{name} (left out)" if name in self.dropped else name, [base, *part])
            for name, base, part in zip(map(str, names), bases, parts, strict=True)
        ]
        total = self._row("forecast", [np.nan, *parts.sum(axis=0)])
        return [f"its own {self.whole}", *self.product_names], [rows, [total]]

    def day_label(self, day: pd.Timestamp) -> str:
        """A day's name for an axis or a row."""
        if self.clock.cycle in ("month", "year"):
            return date_name(day, self.clock)
        return f"{day:%a} {day.day}" if self.daily else f"{day.day} {day:%b}"

    @cached_property
    def week_table(self) -> Table | None:
        """Each further day's base with its interval, and its peak on weekdays."""
        if len(days := self.arrays.indexes["day"]) == 1:
            return None
        point, quantiles = self.arrays["product_combined"], self.arrays["product_quantiles"]
        labels, base = list(map(self.day_label, days)), {"product": "base"}
        headings, (rows,) = self._with_interval(labels, point.sel(base).values, quantiles.sel(base))
        if "peak" in point.indexes["product"]:
            headings.append("peak")
            for row, peak in zip(rows, point.sel(product="peak").values, strict=True):
                row.cells.extend(self._row("", peak).cells)
        return [self.whole, *headings[1:]], [rows]

    @property
    def week_chart(self) -> Chart:
        """The intervals of all days ahead."""
        point, quantiles = self.all_periods["combined"], self.all_periods["quantiles"]
        days, starts, counts = np.unique(point["day"], return_index=True, return_counts=True)
        ticks = list(
            zip(starts + counts / 2, map(self.day_label, pd.to_datetime(days)), strict=True)
        )
        series = [*bands(quantiles), Series(point.values, "forecast", "forecast")]
        return chart(series, dict(ticks[:: -(-len(ticks) // 7)]), self.units, 200)

    @property
    def records(self) -> dict[str, TrackRecord]:
        """How the published forecasts have fared, and the backtest, as far as they have scores."""
        both = {"Published forecasts": self.shared.past, "Backtest": self.shared.backtest}
        return {name: record for name, record in both.items() if record.has_scores(self.at)}

    @property
    def level_names(self) -> list[str]:
        """The headings of their tables."""
        return [self.names.level(level) for level in self.shared.past.levels]


def _decimal_places(largest: float) -> int:
    """Two as a rule, none for large numbers, and more for those below 1."""
    if largest >= 1e4:
        return 0
    if 0 < largest < 1:
        return min(4 - int(np.floor(np.log10(largest))), 6)
    return 2
