"""Which methods a study compares, and what it found: their forecasts, scored and tested."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.comparison import Recorded
from xthief.evaluation.contest import Contest
from xthief.evaluation.labels import ESTIMATORS
from xthief.evaluation.metrics import METRICS, LossName, MetricName
from xthief.evaluation.scores import percent_gain
from xthief.evaluation.statistics import diebold_mariano, paired_test
from xthief.findings import Finding
from xthief.panel import ordinals
from xthief.plot.names import Names

REFERENCE, ADAPTIVE, AVERAGE, NAIVE, QRA = "shr_be", "adaptive", "sa", "naive", "qra"
COMBINATIONS = [REFERENCE, ADAPTIVE]
SIGNIFICANCE = 0.01
LOSSES: dict[MetricName, LossName] = {"mae": "absolute", "rmse": "squared"}

_SEQUENTIAL = ["sa+wls", "sa+shr", "var+shr", "cov+shr", "shr+sa"]


@dataclass(frozen=True)
class StudyMethods:
    """The labels of a study's methods, by their role. A lone expert is not averaged or left out."""

    experts: list[str]
    own: Sequence[str] = ()
    """The methods that the user added."""
    quick: bool = False
    """Whether to keep to the main methods."""

    def reconciled(self, estimator: str = "shr") -> list[str]:
        """Each expert, reconciled on its own."""
        return [f"{expert}+{estimator}" for expert in self.experts]

    @property
    def corrected(self) -> list[str]:
        """Each expert with the error correction, and no help from the others."""
        return [f"{expert}+correct" for expert in self.experts]

    @property
    def corrected_pools(self) -> list[str]:
        """The simple average and the reference, with the error correction."""
        return [f"{method}+correct" for method in (*self.average, REFERENCE)]

    @property
    def naive(self) -> list[str]:
        """The naive forecast, unless one of the user's has its name."""
        return [] if NAIVE in (*self.experts, *self.own) else [NAIVE]

    def _if_several(self, labels: list[str]) -> list[str]:
        return labels if len(self.experts) > 1 else []

    @property
    def average(self) -> list[str]:
        """The simple average."""
        return self._if_several([AVERAGE])

    @property
    def sequential(self) -> list[str]:
        """Combination and reconciliation, one after the other."""
        return self._if_several(_SEQUENTIAL)

    @property
    def leave_one_out(self) -> list[str]:
        """The reference, with one expert left out."""
        return self._if_several([f"{REFERENCE} without {expert}" for expert in self.experts])

    @property
    def ranked(self) -> list[str]:
        """The methods whose mean ranks are saved: the paper's, adaptive and the user's."""
        return [*self.experts, *self.reconciled(), *self.average, *COMBINATIONS, *self.own]

    @property
    def main(self) -> list[str]:
        """The methods that every other is tested against."""
        return [*self.ranked, *self.corrected, *self.corrected_pools, *self.naive]

    @property
    def all(self) -> list[str]:
        """All of them, the main ones first."""
        single = [*self.reconciled("bu"), *self.reconciled("wls")]
        labels = [*self.main, *single, *ESTIMATORS, *self.leave_one_out, *self.sequential]
        return self.main if self.quick else list(dict.fromkeys(labels))


class Made(NamedTuple):
    """What a task returns: forecasts by label, the settings that made them, and its findings."""

    arrays: dict[str, xr.DataArray]
    recorded: dict[str, Recorded]
    findings: list[Finding]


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
    contest: Contest
    """All methods, on the test period."""
    quantiles: xr.DataArray | None
    """(series, horizon, method, quantile, node, day), around the combinations."""
    scores: xr.Dataset
    """As the user gets them."""
    too_large: Sequence[str] = ()
    """The estimators that were left out for the size of their covariance."""
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict, init=False)

    def cases(self) -> Iterator[tuple[dict[Hashable, Any], "Study"]]:
        """The study of each zone, scenario and horizon, with its labels."""
        panel = self.contest.panel
        for row, column in np.ndindex(len(panel.series), len(panel.horizons)):
            labels, horizon = dict(panel.series[row]), panel.horizons[column]
            rows = np.unravel_index(row, (1, *panel.series.sizes.values()))[1:]
            place = dict(zip(labels, rows, strict=True))
            if panel.layout.has_horizons:
                labels["horizon"], place["horizon"] = horizon, np.intp(column)
            own = panel.select(series=slice(row, row + 1), horizon=[horizon])
            bands = None if self.quantiles is None else self.quantiles[[row]].sel(horizon=[horizon])
            contest, scores = replace(self.contest, panel=own), self.scores.isel(place)
            yield labels, replace(self, contest=contest, quantiles=bands, scores=scores)

    def forecasts(self) -> xr.Dataset:
        """The forecasts in the user's layout. Padding makes them large, so they are lazy."""
        panel = self.contest.panel
        assert panel.observed is not None
        # Each variable states its format and units, since it may be saved alone.
        attrs = panel.wrap(xr.Dataset()).attrs
        arrays = {
            "forecast": self.contest.forecast.transpose("method", ...).chunk(method=2),
            "observed": panel.observed.sel(day=self.contest.days),
        }
        if self.quantiles is not None:
            bands = self.quantiles.rename(method="combination").chunk(quantile=2)
            arrays["quantiles"] = bands.transpose("combination", ..., "quantile", "node", "day")
        stated = {name: array.assign_attrs(attrs) for name, array in arrays.items()}
        return panel.wrap(xr.Dataset(stated)).assign_attrs(self.scores.attrs)

    @cached_property
    def names(self) -> Names:
        """Names of the levels and positions, for text and figures."""
        return Names.of(self.contest.panel)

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
        gap = self.contest.ahead().item()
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
        return pd.Series(percent_gain(scores.loc[method], scores.loc[over]), scores.columns)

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
        first, second = losses.values
        p_value = np.max([test(first, second, horizon)[1] for horizon in self.horizons])
        days = losses.notnull().all("method").sum().item()
        return Comparison(percent_gain(*scores.values).item(), p_value.item(), days)
