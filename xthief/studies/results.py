"""The results of a study: its forecasts, scored and tested."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.alignment import gaps, in_chunks
from xthief.evaluation.metrics import METRICS, LossName, MetricName
from xthief.evaluation.scores import improvement
from xthief.evaluation.statistics import diebold_mariano, paired_test
from xthief.panel import ordinals, restore_layout
from xthief.panel.aggregation import select_levels
from xthief.plot.names import Names
from xthief.studies.methods import ADAPTIVE, COMBINATIONS, REFERENCE, StudyMethods

SIGNIFICANCE = 0.01
LOSSES: dict[MetricName, LossName] = {"mae": "absolute", "rmse": "squared"}


class Comparison(NamedTuple):
    """One method against another at one level: its gain in percent, and the test of that."""

    gain: float
    p_value: float
    days: int

    @property
    def better(self) -> bool:
        """Whether the first is significantly more accurate."""
        return self.p_value < SIGNIFICANCE and self.gain > 0

    @property
    def worse(self) -> bool:
        """Whether it is significantly less accurate. The gain over an exact forecast is NaN."""
        return self.p_value < SIGNIFICANCE and not self.gain >= 0


@dataclass(frozen=True, eq=False)
class Study:
    """The results of a study, in memory."""

    methods: StudyMethods
    forecasts: xr.Dataset
    """Packed, on the test period: `forecast` by method, `observed`, and `quantiles`."""
    scores: xr.Dataset
    panel: xr.DataArray
    """The experts' forecasts as they were given."""
    too_large: Sequence[str] = ()
    """The estimators that were left out for the size of their covariance."""
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict, init=False)

    def cases(self) -> Iterator[tuple[dict[Hashable, Any], "Study"]]:
        """The study of each zone or scenario, with its labels."""
        dims = [dim for dim in self.scores["mae"].dims if dim not in ("method", "level")]
        for at in np.ndindex(*(self.scores.sizes[dim] for dim in dims)):
            place = dict(zip(dims, at, strict=True))
            labels = {dim: self.scores.get_index(dim)[i] for dim, i in place.items()}
            forecasts, scores = (data.isel(place) for data in (self.forecasts, self.scores))
            yield labels, replace(self, forecasts=forecasts, scores=scores)

    def as_given(self) -> xr.Dataset:
        """The forecasts in the layout of the panel. Padding makes them large, so they are lazy."""
        dims = {"forecast": "method", "quantiles": "quantile"}
        lazy = {
            x: in_chunks(self.forecasts[x], **{dims[x]: 2}) for x in dims if x in self.forecasts
        }
        return restore_layout(self.forecasts.assign(lazy), self.panel)

    def compared(self, methods: Sequence[str], level: int | None = None) -> xr.Dataset:
        """Some methods' forecasts on the days on which they are scored, perhaps at one level."""
        forecast, observed = self.forecasts["forecast"].loc[methods], self.forecasts["observed"]
        if level is not None:
            forecast, observed = (select_levels(x, [level]) for x in (forecast, observed))
        forecast = masked(forecast, self.scores["used"].loc[methods])
        return xr.Dataset({"forecast": forecast, "observed": observed})

    @cached_property
    def names(self) -> Names:
        """Names of the levels and positions, for text and figures."""
        return Names.of(self.forecasts["observed"])

    @cached_property
    def ends(self) -> list[int]:
        """The finest and the coarsest level that were scored, or the only one."""
        days = self.table("days").loc[REFERENCE]
        return sorted({int(level) for level in days.index[days > 0][[0, -1]]})

    @property
    def finest(self) -> int:
        """The finest level that was scored."""
        return self.ends[0]

    @cached_property
    def last_day(self) -> Hashable:
        """The last day that was scored at the finest level."""
        used = self.scores["used"].loc[REFERENCE].sel(level=self.finest).to_series()
        return used.index[used][-1]

    @cached_property
    def candidate(self) -> str:
        """The best of three methods fixed in advance. The best of all forty would win by chance."""
        return self.best([*COMBINATIONS, *self.methods.average]) or REFERENCE

    @cached_property
    def expert(self) -> str | None:
        """The most accurate expert, picked with hindsight."""
        return self.best(self.methods.experts)

    @cached_property
    def corrected_expert(self) -> str | None:
        """The expert that is most accurate with the error correction, picked with hindsight."""
        return self.best(self.methods.corrected)

    @cached_property
    def focus(self) -> list[str]:
        """The few methods that the figures and the short tables show, if they were scored."""
        methods, days = self.methods, self.table("days")[self.finest]
        few = [*methods.own, ADAPTIVE, self.corrected_expert, REFERENCE, *methods.average]
        return [method for method in (*few, self.expert) if method and days[method]]

    @cached_property
    def interval_method(self) -> str | None:
        """The combination whose intervals are shown: the candidate, if it has any."""
        if "interval_days" not in self.scores:
            return None
        days = self.scores["interval_days"].sel(level=self.finest).to_series()
        return next((name for name in (self.candidate, REFERENCE) if days.get(name)), None)

    @cached_property
    def days(self) -> int:
        """The number of test days at the finest level."""
        return int(self.table("days").loc[REFERENCE, self.finest])

    @property
    def horizons(self) -> tuple[int, int]:
        """The horizon of the usual test, and one that lets losses correlate over n^(1/3) days."""
        gap = gaps(self.scores["mae"], int(self.scores.attrs["gap"])).item()
        return gap, gap - 1 + round(self.days ** (1 / 3))

    def table(self, name: str) -> pd.DataFrame:
        """One score of one case: methods down, and levels across from fine to coarse."""
        if name not in self._tables:
            table = self.scores[name].transpose("method", "level").to_pandas()
            self._tables[name] = table.sort_index(axis=1)
        return self._tables[name]

    def decimals(self, name: str) -> int:
        """How many decimals give the typical value of a score three or four digits."""
        sizes = self.scores[name].values
        sizes = sizes[sizes > 1e-6 * np.fmax.reduce(sizes, axis=None)]  # The rest are exact.
        typical = np.median(sizes) if sizes.size else np.inf
        return int(np.clip(3 - np.floor(np.log10(2 * typical)), 0, 12))

    def best(self, methods: Sequence[str], metric: str = "mae", level: int = 0) -> str | None:
        """The most accurate of some methods at a level, by default the finest, if any is scored."""
        scores = self.table(metric).loc[list(methods), level or self.finest].dropna()
        return None if scores.empty else scores.idxmin()

    def gain(self, method: str, over: str, metric: str = "mae") -> pd.Series:
        """By how many percent one method improves on another, by level."""
        scores = self.table(metric)
        return pd.Series(improvement(scores.loc[method], scores.loc[over]), scores.columns)

    def compare(
        self, method: str, other: str, metric: MetricName = "mae", level: int = 0
    ) -> Comparison | None:
        """Test one method against another. If either is not scored, use the days that both have."""
        pair = self.scores.sel({"method": [method, other], "level": level or self.finest})
        losses, scores = pair["daily_loss"].sel(loss=LOSSES[metric]), pair[metric]
        if pair["days"].all():
            losses = losses.where(pair["used"])
        elif (both := losses.notnull().all("method")).any():
            scores = METRICS[metric].finish(losses.where(both).mean("day"))
        else:
            return None
        (calendar,) = ordinals(pair.indexes["day"])
        test = partial(paired_test, test=diebold_mariano, calendar=calendar, side=0)
        # The estimate of a long-run variance is noisy, and must not make the test more lenient.
        p_value = np.max([test(losses.values[0], losses.values[1], h)[1] for h in self.horizons])
        days = losses.notnull().all("method").sum().item()
        return Comparison(improvement(*scores.values).item(), p_value.item(), days)


def join_methods(parts: Iterable[Any]) -> Any:
    """Put the arrays or datasets of some methods together, with `method` as the first dimension."""
    joined = xr.concat(parts, "method", coords="minimal", compat="override", join="exact")
    return joined.transpose("method", ...)


def masked(forecast: xr.DataArray, used: xr.DataArray) -> xr.DataArray:
    """A packed forecast, with NaN on the days that are not used at a node's level."""
    return forecast.where(used.sel(level=forecast["level"].variable).variable)
