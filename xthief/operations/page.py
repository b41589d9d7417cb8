"""The morning page: tomorrow's forecast, why it is what it is, and how the last ones fared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.metrics import central_intervals
from xthief.evaluation.scores import score
from xthief.io.series import unfold
from xthief.operations import figures
from xthief.operations.delivery import DAY, Delivery
from xthief.panel import hierarchy_of
from xthief.panel.products import products
from xthief.plot.names import Names
from xthief.report.formats import Cell, TextRow, case_name, number
from xthief.report.rendering import Image, image, render
from xthief.screening.rules import RULES

RECORD_DAYS = 30

_Grid = tuple[list[str], list[list[TextRow]]]
"""The headings and the groups of rows of a table."""


def morning_page(
    delivery: Delivery, record: xr.Dataset, title: str, revision: int
) -> tuple[str, str]:
    """The page, with a section for each zone, and the sections' headlines."""
    day, sections = (
        f"{long_date(delivery.day)} {delivery.day.year}",
        list(_sections(delivery, record)),
    )
    page = render(
        "morning.html",
        title=f"{title} for {day}",
        findings=list(finding_lines(delivery.findings, delivery.day)),
        revision=revision,
        sections=sections,
        record_days=RECORD_DAYS,
    )
    return page, "\n".join(
        f"{', '.join(filter(None, [day, x.name]))}. {x.headline}" for x in sections
    )


def long_date(day: pd.Timestamp) -> str:
    """Such as "Sunday 30 March"."""
    return f"{day:%A} {day.day} {day:%B}"


def finding_lines(findings: pd.DataFrame, day: pd.Timestamp) -> Iterator[str]:
    """Each finding as a sentence, with what was done about it."""
    for row in findings.to_dict("records"):
        when, source, finding, detail = (row.pop(x) for x in ("day", "source", "finding", "detail"))
        where = [case_name({k: v for k, v in row.items() if pd.notna(v)})]
        where += [f"{when:%Y-%m-%d}"] * (when != day)
        place = f" ({', '.join(filter(None, where))})" * any(where)
        dropped = " It is left out." * (source != "observed" and finding in RULES)
        yield f"{'Prices' if source == 'observed' else source}{place}: {finding}. {detail}{dropped}"


def _sections(delivery: Delivery, record: xr.Dataset) -> Iterator["Section"]:
    combined = delivery.forecast["combined"]
    dims = [dim for dim in combined.dims if dim not in ("node", "day")]
    for at in np.ndindex(*(combined.sizes[dim] for dim in dims)):
        case = {dim: combined.get_index(dim)[i] for dim, i in zip(dims, at, strict=True)}

        def pick(data: Any, case: Any = case) -> Any:
            return data.sel({dim: case[dim] for dim in case if dim in data.dims}, drop=True)

        arrays = ("forecast", "products", "contribution", "experts", "observed")
        own = delivery.findings
        for dim in set(case) & set(own):
            own = own[own[dim].isna() | (own[dim] == case[dim])]
        part = replace(delivery, findings=own, **{x: pick(getattr(delivery, x)) for x in arrays})
        yield Section(case_name(case), part, pick(record))


class Section:
    """What the page shows of one zone."""

    def __init__(self, name: str, delivery: Delivery, record: xr.Dataset) -> None:
        self.name, self.delivery, self.day = name, delivery, delivery.day
        self.today = delivery.forecast.sel(day=[self.day])
        self.names, self.finest = (
            Names.of(self.today["combined"]),
            hierarchy_of(self.today).levels[-1],
        )
        self.units = self.today["combined"].attrs.get("units", "")
        self.zone = str(self.today["timezone"].item()) if "timezone" in self.today.coords else ""
        self.weekday = self.day.day_of_week < 5
        self.traded = list(delivery.products["product"].values[: None if self.weekday else 1])
        self.record = record if "horizon" in record.dims else record.expand_dims(horizon=[1])
        size = float(abs(self.today["quantiles"]).max())
        self.places = (
            int(np.clip(4 - np.floor(np.log10(size or 1)), 0, 6)) if size < 1 else 2 * (size < 1e4)
        )

    def _row(self, label: str, values: Any) -> TextRow:
        return TextRow(label, [Cell(number(x, self.places)) for x in np.ravel(values)])

    def _with_bands(self, labels: Sequence[str], data: xr.Dataset, dim: str, most: int) -> _Grid:
        """A row for each label: the forecast, and up to `most` central intervals, widest first."""
        lower, upper = (
            x.isel(interval=slice(None, None, -1)) for x in central_intervals(data["quantiles"])
        )
        shown = range(min(most, lower.sizes["interval"]))
        rows = []
        for at, label in enumerate(labels):
            low, high = (self._row("", x.isel({dim: at})).cells for x in (lower, upper))
            spans = [Cell(f"{low[i].text} to {high[i].text}") for i in shown]
            rows.append(
                TextRow(label, self._row("", data["combined"].isel({dim: at})).cells + spans)
            )
        return ["forecast", *(f"{100 * lower['interval'].values[i]:g}% interval" for i in shown)], [
            rows
        ]

    @property
    def headline(self) -> str:
        """The traded products in one line."""
        values = self.delivery.products["combined"].sel(day=self.day, product=self.traded)
        texts = zip(self.traded, self._row("", values).cells, strict=True)
        return (
            f"{', '.join(f'{name} {cell.text}' for name, cell in texts).capitalize()} {self.units}"
        )

    @property
    def product_table(self) -> _Grid:
        """Base, peak and off-peak with their intervals."""
        chosen = self.delivery.products.sel(day=self.day, product=self.traded)
        return self._with_bands(self.traded, chosen, "product", 1)

    @cached_property
    def periods(self) -> xr.Dataset:
        """The finest level of the forecast along the real times of the day."""
        return xr.Dataset({name: unfold(x, self.finest) for name, x in self.today.items()})

    @property
    def hours(self) -> int:
        """The length of the day."""
        start = self.day.tz_localize(self.zone or None, True, "shift_forward")
        return round(
            ((self.day + DAY).tz_localize(self.zone or None, True, "shift_forward") - start)
            / pd.Timedelta(hours=1)
        )

    @property
    def period_table(self) -> _Grid:
        """Each period. The two that share a time in autumn are told apart by their zone."""
        times = self.periods.indexes["time"]
        twice = times.tz_localize(None).duplicated(keep=False)
        labels = [f"{t:%H:%M %Z}" if x else f"{t:%H:%M}" for t, x in zip(times, twice, strict=True)]
        return self._with_bands(labels, self.periods, "time", 1)

    @cached_property
    def dropped(self) -> list[str]:
        """The experts whose forecast of the day is broken."""
        found = self.delivery.findings
        return list(
            found["source"][found["finding"].isin(list(RULES)) & (found["day"] == self.day)]
        )

    @property
    def contribution_table(self) -> _Grid:
        """Each source's part of the products, beside each expert's own base price."""
        parts = products(self.delivery.contribution, self.traded).squeeze("day")
        experts = self.delivery.experts
        own = products(experts, ["base"]).squeeze(["day", "product"])
        if self.names.tree.levels[0] == self.names.tree.length:
            own = experts.isel(node=0, day=0, drop=True).fillna(own)
        own = own.to_series().rename(str)
        rows = [
            self._row(
                f"{source} (left out)" if source in map(str, self.dropped) else source,
                [own.get(source, np.nan), *parts.isel(source=at).values],
            )
            for at, source in enumerate(map(str, parts["source"].values))
        ]
        total = self._row("forecast", [np.nan, *parts.sum("source").values])
        return ["its own base", *self.traded], [rows, [total]]

    @property
    def week_table(self) -> _Grid | None:
        """Each further day's base with its interval, and its peak on weekdays."""
        week, days = self.delivery.products, self.delivery.forecast.indexes["day"]
        if len(days) == 1:
            return None
        labels = [f"{day:%a} {day.day}" for day in days]
        headings, (rows,) = self._with_bands(labels, week.sel(product="base"), "day", 1)
        if "peak" in week.indexes["product"]:
            peak = self._row("", week["combined"].sel(product="peak"))
            rows = [TextRow(x.label, [*x.cells, y]) for x, y in zip(rows, peak.cells, strict=True)]
            headings.append("peak")
        return ["base", *headings[1:]], [rows]

    @cached_property
    def past(self) -> xr.Dataset | None:
        """The published forecasts of the last days whose prices are known, and those prices."""
        observed = self.delivery.observed.sel(day=slice(self.day - RECORD_DAYS * DAY, None))
        priced = observed.indexes["day"][observed.notnull().any("node").values]
        past = self.record.sel(day=self.record.indexes["day"].intersection(priced))
        past = past.dropna("horizon", how="all", subset=["combined"]) if past.sizes["day"] else past
        if not past["combined"].notnull().any():
            return None
        return past.dropna("quantile", how="all", subset=["quantiles"])

    @property
    def record_table(self) -> _Grid:
        """The scores of the published forecasts, at the finest and the coarsest level."""
        assert self.past is not None
        levels, groups = sorted({self.finest, self.names.tree.levels[0]}), []
        for horizon in self.past["horizon"].values:
            past, observed = self.past.sel(horizon=horizon), self.delivery.observed
            scores = score(past["combined"], observed, metrics=["mae", "bias", "rmae"]).sel(
                level=levels
            )
            ahead = f", {horizon} days ahead" * bool(horizon > 1)
            rows = [self._row(f"MAE{ahead}", scores["mae"])]
            if horizon == 1:
                rows.append(self._row("bias (forecast less price)", scores["bias"]))
                rows.append(
                    TextRow(
                        "MAE relative to naive", [Cell(number(x, 2)) for x in scores["rmae"].values]
                    )
                )
                bands = score(past["quantiles"], observed, metrics="coverage")
                inside: Any = bands.get("coverage")
                for p in [] if inside is None else inside["interval"].values[::-1]:
                    shares = 100 * inside.sel(level=levels, interval=p).values
                    rows.append(
                        TextRow(
                            f"% inside the {100 * p:g}% interval",
                            [Cell(number(x, 0)) for x in shares],
                        )
                    )
                rows.append(TextRow("days", [Cell(str(x)) for x in scores["days"].values]))
            groups.append(rows)
        return [self.names.level(level) for level in levels], groups

    @property
    def record_notes(self) -> Iterator[str]:
        """What keeps the scores from being those of forecasts that were made in time."""
        assert self.past is not None
        for name, words in (
            ("late", "made after their prices were known"),
            ("revision", "revised"),
        ):
            if count := int((self.past[name] > 0).any("horizon").sum()):
                yield f"Of these days, {count} {'was' if count == 1 else 'were'} {words}."

    @cached_property
    def figures(self) -> dict[str, Image]:
        """The curve, the week and the record."""
        delivery = self.delivery
        drawn = partial(image, list(delivery.experts["expert"].values))
        experts = delivery.experts.drop_sel(expert=self.dropped, errors="ignore")
        draw = partial(figures.curve, self.periods, experts, delivery.observed, self.finest)
        clock = f" The clock is that of {self.zone}." * bool(self.zone)
        caption = f"The forecast with its intervals, the experts, and the latest prices.{clock}"
        found = {"curve": drawn(draw, caption, 4.3)}
        if delivery.forecast.sizes["day"] > 1:
            draw = partial(figures.week, delivery.forecast, self.finest)
            found["week"] = drawn(draw, "The days ahead, each with its own weights and intervals.")
        if self.past is not None and 1 in self.past.indexes["horizon"]:
            draw = partial(figures.record, self.past.sel(horizon=1), delivery.observed)
            found["record"] = drawn(draw, "What was published for each day, and its price.", 3)
        return found
