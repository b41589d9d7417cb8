"""How one zone's published forecasts of the last days fared, for the morning page."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.evaluation.naive import naive
from xthief.operations.charts import Chart, Series, bands, chart
from xthief.operations.delivery import base_of
from xthief.panel import duration_of, hierarchy_of
from xthief.report.formats import Cell, TextRow, number

RECORD_DAYS = 30


class TrackRecord:
    """The days of a packed record with horizons that have both a forecast and prices.

    The scores are those of `score`, on plain arrays: its checks would take a fifth of a second
    for each zone.
    """

    def __init__(self, record: xr.Dataset, observed: xr.DataArray) -> None:
        self.observed, self.tree = observed, hierarchy_of(observed)
        self.levels = sorted({self.tree.levels[-1], self.tree.levels[0]})
        prices = observed.drop_vars("duration", errors="ignore").reindex(day=record["day"].values)
        scored = (record["combined"].variable - prices.variable).notnull().any("node")
        days = scored.any("horizon").values
        self.record = record.isel(day=days, horizon=scored.any("day").values)
        self.prices = prices.values[:, days]
        self.exists = duration_of(self.record["combined"]).values > 0

    def __bool__(self) -> bool:
        return bool(self.prices.size)

    def _days(self, values: Floats) -> list[Floats]:
        """For each level, its values (node, day) on the days that have all of them."""
        rows = [self.tree.nodes(level) for level in self.levels]
        return [values[x][:, (~np.isnan(values[x]) | ~self.exists[x]).all(axis=0)] for x in rows]

    def _mean(self, values: Floats) -> Floats:
        return np.array([np.nanmean(x) if x.size else np.nan for x in self._days(values)])

    def rows(self, places: int, cycle: str) -> Iterator[list[TextRow]]:
        """A group of scores for each horizon, with a cell for each of `levels`."""

        def row(label: str, values: Floats, places: int = places) -> TextRow:
            return TextRow(label, [Cell(number(value, places)) for value in values])

        for horizon in self.record["horizon"].values:
            past = self.record.sel(horizon=horizon)
            errors = past["combined"].values - self.prices
            if horizon > 1:
                yield [row(f"MAE, {horizon} {cycle}s ahead", self._mean(abs(errors)))]
                continue
            theirs = naive(self.observed, past["combined"], xr.DataArray(1)).values - self.prices
            own, benchmark = (self._mean(abs(x) + 0 * (errors + theirs)) for x in (errors, theirs))
            group = [
                row("MAE", self._mean(abs(errors))),
                row("bias (forecast less actual)", self._mean(errors)),
                row("MAE relative to naive", own / np.where(benchmark > 0, benchmark, np.nan), 2),
            ]
            for band in bands(past["quantiles"]):
                low, high = band.values
                inside = (low <= self.prices) & (self.prices <= high)
                share = 100 * self._mean(inside + 0 * (low + high + self.prices))
                group.append(row(f"% inside the {band.label} interval", share, 0))
            counts = np.array([x.shape[1] for x in self._days(errors)])
            yield [*group, row(f"{cycle}s", counts, 0)]

    def chart(self, label: Callable[[pd.Timestamp], str], caption: str) -> Chart | None:
        """The published base of each day, with its widest interval, and what it came to."""
        if 1 not in self.record.indexes["horizon"]:
            return None
        past = self.record.sel(horizon=1)
        days, whole = past.indexes["day"], self.tree.levels[0] == self.tree.length
        series = bands(past["quantiles"].isel(node=0))[: int(whole)]
        series.append(Series(base_of(past["combined"]).values, "published", "forecast"))
        series.append(Series(base_of(self.observed.sel(day=days)).values, "actual", "dots"))
        ticks = range(len(days) - 1, -1, -len(days) // 5)
        return chart(series, {at + 0.5: label(days[at]) for at in ticks}, caption, 170)

    def notes(self) -> Iterator[str]:
        """What keeps the scores from being those of forecasts that were made in time."""
        faults = {"late": "made after their prices were known", "revision": "revised"}
        for name, words in faults.items():
            if count := int((self.record[name].variable > 0).any("horizon").sum()):
                yield f"Of these, {count} {'was' if count == 1 else 'were'} {words}."
