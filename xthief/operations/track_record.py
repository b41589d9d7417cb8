"""How the forecasts of the last days fared, published or backtested, for the morning page."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, MetricName
from xthief.evaluation.scores import scores_on
from xthief.operations.charts import Chart, Series, bands, chart
from xthief.operations.days import RECORD_DAYS
from xthief.operations.morning import Morning
from xthief.operations.record import Record
from xthief.panel import Panel
from xthief.panel.products import block_values
from xthief.report import Cell, TextRow, number


def base_of(panel: Panel, array: xr.DataArray) -> xr.DataArray:
    """The mean or sum of each whole cycle: its own node's value, or else that of its periods."""
    built = block_values(panel, array, ["base"]).squeeze("product", drop=True)
    return array.isel(node=0).fillna(built) if panel.tree.levels[0] == panel.tree.length else built


class TrackRecord:
    """The scores of every series, on the last days that have both a forecast and prices."""

    def __init__(self, panel: Panel, forecasts: xr.Dataset) -> None:
        assert panel.observed is not None
        self.levels = sorted({panel.tree.levels[-1], panel.tree.levels[0]})
        self._scored = np.zeros((len(panel.series), 0, 0), dtype=bool)
        if not forecasts or (days := forecasts.indexes["day"]).empty:
            return
        self._recent, self._point = forecasts, forecasts["combined"]
        self._bands, observed = forecasts["quantiles"], panel.observed
        if panel.cycle != "day":
            # A period without a band was observed already when the forecast was published.
            point = self._point[:, 0]
            was_known = abs(self._bands[:, 0] - point).max("quantile") <= 1e-9 * abs(point)
            was_known = was_known.reindex(day=panel.days, fill_value=False)
            observed = observed.where(~was_known.variable)
            panel = replace(panel, observed=observed)
        self._scored = (self._point - observed).notnull().any("node").values
        if not self._scored.any():
            return
        self._whole = panel.tree.levels[0] == panel.tree.length
        self._published = base_of(panel, self._point)
        self._actual = base_of(panel, observed.sel(day=days))

        def scores(forecast: xr.DataArray, *names: MetricName) -> xr.Dataset:
            contest = Contest(replace(panel, forecast=forecast.expand_dims(Contest.dim, 2)))
            chosen = {name: METRICS[name] for name in names}
            found = scores_on(contest, contest.complete, chosen)
            return found.sel(level=self.levels).squeeze(Contest.dim)

        self._scores = scores(self._point, "mae", "bias", "rmae")
        self._coverage = scores(self._bands[:, :1].dropna("quantile", how="all"), "coverage")

    @classmethod
    def published(cls, morning: Morning, record: Record) -> Self:
        """The scores of the last days in the record."""
        panel = morning.panel
        days = record.arrays.indexes["day"].intersection(panel.days)
        days = days[(days >= panel.clock.shift(morning.day, -RECORD_DAYS)) & (days < morning.day)]
        return cls(panel, record.of_series(panel.series).sel(day=days))

    @classmethod
    def backtested(cls, morning: Morning) -> Self:
        """The scores of the morning's own forecasts of earlier days."""
        if "quantiles" not in morning.backtest:
            return cls(morning.panel, xr.Dataset())
        forecasts = morning.backtest.reindex(series=range(len(morning.panel.series)))
        return cls(morning.panel, forecasts.drop_vars("series"))

    def has_scores(self, at: int) -> bool:
        """Whether a series has any day to score."""
        return bool(self._scored[at].any())

    def rows(self, at: int, places: int, cycle: str) -> Iterator[list[TextRow]]:
        """A group of a series' scores for each horizon, with a cell for each of `levels`."""

        def row(label: str, values: xr.DataArray, places: int = places) -> TextRow:
            return TextRow(label, [Cell(number(value, places)) for value in values.values])

        for horizon in self._point["horizon"].values[self._scored[at].any(axis=1)]:
            scores = self._scores.isel(series=at).sel(horizon=horizon)
            if horizon > 1:
                yield [row(f"MAE, {horizon} {cycle}s ahead", scores["mae"])]
                continue
            group = [
                row("MAE", scores["mae"]),
                row("bias (forecast less actual)", scores["bias"]),
                row("MAE relative to naive", scores["rmae"], 2),
            ]
            if "coverage" in self._coverage:
                coverage = self._coverage["coverage"].isel(series=at, horizon=0)
                for size in np.sort(coverage["interval"].values)[::-1]:
                    share = 100 * coverage.sel(interval=size)
                    group.append(row(f"% inside the {100 * size:.4g}% interval", share, 0))
            yield [*group, row(f"{cycle}s", scores["days"], 0)]

    def chart(self, at: int, label: Callable[[pd.Timestamp], str], caption: str) -> Chart | None:
        """The published base of each day, with its widest interval, and what it came to."""
        if not self._scored[at, 0].any() or "late" not in self._recent:
            return None
        scored = self._scored[at].any(axis=0)
        days = self._point.indexes["day"][scored]
        series = bands(self._bands[at, 0, :, 0, scored])[:1] if self._whole else []
        series.append(Series(self._published.values[at, 0, scored], "published", "forecast"))
        series.append(Series(self._actual.values[at, scored], "actual", "dots"))
        ticks = range(len(days) - 1, -1, -len(days) // 5)
        return chart(series, {place + 0.5: label(days[place]) for place in ticks}, caption, 170)

    def notes(self, at: int) -> Iterator[str]:
        """What keeps the scores from being those of forecasts that were made in time."""
        if "late" not in self._recent:
            yield (
                "These forecasts were not published. Each used only the prices before its day, "
                "but the inputs as they stand now."
            )
            return
        late = self._recent["late"].isel(day=self._scored[at].any(axis=0))
        if count := int((late > 0).any("horizon").sum()):
            verb = "was" if count == 1 else "were"
            yield f"Of these, {count} {verb} made after their prices were known."
