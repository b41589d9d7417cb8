"""Which methods a study compares, and what it found: their forecasts, scored and tested."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xthief.evaluation.contest import Contest
from xthief.evaluation.labels import ESTIMATORS
from xthief.evaluation.metrics import METRICS, LossName, MetricName
from xthief.evaluation.scores import percent_gain
from xthief.evaluation.significance import Lags
from xthief.evaluation.statistics import paired_test, robust_diebold_mariano
from xthief.exceptions import show
from xthief.findings import Labels
from xthief.panel import Panel, ordinals
from xthief.plot.names import Names
from xthief.report import case_name

REFERENCE = "shr_be"
ADAPTIVE = "adaptive"
AVERAGE = "sa"
NAIVE = "naive"
QRA = "qra"
COMBINATIONS = [REFERENCE, ADAPTIVE]
SIGNIFICANCE = 0.01
LOSSES: dict[MetricName, LossName] = {"mae": "absolute", "rmse": "squared"}

_SEQUENTIAL = ["sa+wls", "sa+shr", "var+shr", "cov+shr", "shr+sa"]


class StudyMethods:
    """The labels of a study's methods, by their role. A `quick` one keeps to the main ones."""

    def __init__(self, experts: list[str], own: Sequence[str] = (), quick: bool = False) -> None:
        self.experts, self.own, self.quick = experts, list(own), quick
        several = len(experts) > 1  # A lone expert is not averaged or left out.
        self.average = [AVERAGE] if several else []
        self.sequential = _SEQUENTIAL if several else []
        self.leave_one_out = [f"{REFERENCE} without {x}" for x in experts] if several else []
        self.pools = [*self.average, *COMBINATIONS, *own]
        self.corrected = self.each("correct")
        self.corrected_pools = [f"{method}+correct" for method in (*self.average, REFERENCE)]
        self.naive = [] if NAIVE in (*experts, *own) else [NAIVE]
        self.ranked = [*experts, *self.each("shr"), *self.pools]
        """The methods whose mean ranks are saved: the paper's, adaptive and the user's."""
        self.main = [*self.ranked, *self.corrected, *self.corrected_pools, *self.naive]
        """The methods that every other is tested against."""
        rest = [*self.each("bu"), *self.each("wls"), *ESTIMATORS, *self.leave_one_out]
        self.all = self.main if quick else list(dict.fromkeys(self.main + rest + self.sequential))
        """All of them, the main ones first."""

    def each(self, step: str) -> list[str]:
        """Each expert, reconciled or corrected with no help from the others."""
        return [f"{expert}+{step}" for expert in self.experts]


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
    """(series, horizon, model, quantile, node, day), around the combinations."""
    scores: xr.Dataset
    """As the user gets them."""
    too_large: Sequence[str] = ()
    """The estimators that were left out for the size of their covariance."""
    horizon: int | None = None
    """That of the tests in the tables and figures, as in `dm_test`."""

    def cases(self) -> list["CaseStudy"]:
        """The study of each zone, scenario and horizon."""
        panel = self.contest.panel
        rows = range(len(panel.series))
        return [CaseStudy(self, row, horizon) for row in rows for horizon in panel.horizons]

    def forecasts(self) -> xr.Dataset:
        """The forecasts in the user's layout. Padding makes them large, so they are lazy."""
        panel = self.contest.panel
        assert panel.observed is not None
        # Each variable states its format and units, since it may be saved alone.
        attrs = panel.wrap(xr.Dataset()).attrs
        arrays = {
            "forecast": self.contest.forecast.transpose("model", ...).chunk(model=2),
            "observed": panel.observed.sel(day=self.contest.days),
        }
        if self.quantiles is not None:
            bands = self.quantiles.rename(model="combination").chunk(quantile=2)
            arrays["quantiles"] = bands.transpose("combination", ..., "quantile", "node", "day")
        stated = {name: array.assign_attrs(attrs) for name, array in arrays.items()}
        return panel.wrap(xr.Dataset(stated)).assign_attrs(self.scores.attrs)


def case_labels(panel: Panel, series: int, horizon: int) -> Labels:
    """The user's labels for a place along `series` and `horizon`."""
    return (*panel.series[series], *panel.horizon_labels(panel.horizons[horizon]))


def decimals_for(scores: xr.DataArray) -> int:
    """How many decimals give the typical value of a score three or four digits."""
    sizes = scores.values
    sizes = sizes[sizes > 1e-6 * np.fmax.reduce(sizes, axis=None)]  # The rest are exact.
    typical = np.median(sizes) if sizes.size else np.inf
    return int(np.clip(3 - np.floor(np.log10(2 * typical)), 0, 12))


class CaseStudy:
    """The results for one series and horizon, and the methods that stand out in them."""

    def __init__(self, whole: Study, row: int, horizon: int) -> None:
        panel = whole.contest.panel.select(series=slice(row, row + 1), horizon=[horizon])
        self.labels = dict(case_labels(panel, 0, 0))
        self.name, self.names = case_name(self.labels), Names.of(panel)
        self.methods, self.too_large = whole.methods, whole.too_large
        self.contest = replace(whole.contest, panel=panel)
        self.scores, self.quantiles = whole.scores.sel(self.labels), whole.quantiles
        if self.quantiles is not None:
            self.quantiles = self.quantiles[row : row + 1].sel(horizon=slice(horizon, horizon))
        self.by_level = {
            name: self.scores[name].transpose("model", "level").to_pandas().sort_index(axis=1)
            for name in ("mae", "rmse", "rmae", "days")
        }
        """Each score with the methods down, and the levels across from fine to coarse."""

        days, used = self.by_level["days"], self.scores["used"].loc[REFERENCE]
        scored = days.columns[days.loc[REFERENCE] > 0]
        self.ends = sorted({int(scored[0]), int(scored[-1])})
        """The finest and the coarsest level that were scored, or the only one."""
        self.finest = self.ends[0]
        self.days = int(days.loc[REFERENCE, self.finest])
        self.last_day = self.contest.days[used.sel(level=self.finest).values][-1]
        self.period = " to ".join(map(show, self.contest.days[used.any("level").values][[0, -1]]))
        self.lags = Lags.of(self.contest, whole.horizon).furthest()

        methods = self.methods
        self.candidate = self.best([*COMBINATIONS, *methods.average]) or REFERENCE
        """The best of three methods fixed in advance. The best of all forty would win by chance."""
        # These two are picked with hindsight.
        self.expert = self.best(methods.experts)
        self.corrected_expert = self.best(methods.corrected)
        few = [*methods.own, ADAPTIVE, self.corrected_expert, REFERENCE, *methods.average]
        self.focus = [x for x in (*few, self.expert) if x and days.loc[x, self.finest]]
        """The few methods that the figures and the short tables show, if they were scored."""

    @cached_property
    def interval_method(self) -> str | None:
        """The combination whose intervals are shown: the candidate, if it has any."""
        if "interval_days" not in self.scores:
            return None
        days = self.scores["interval_days"].sel(level=self.finest).to_series()
        return next((name for name in (self.candidate, REFERENCE) if days.get(name)), None)

    def decimals(self, name: str) -> int:
        """`decimals_for` one of the scores."""
        return decimals_for(self.scores[name])

    def best(self, methods: Sequence[str], metric: str = "mae", level: int = 0) -> str | None:
        """The most accurate of some methods at a level, by default the finest, if any is scored."""
        scores = self.by_level[metric].loc[list(methods), level or self.finest].dropna()
        return None if scores.empty else scores.idxmin()

    def compare(
        self, method: str, other: str, metric: MetricName = "mae", level: int = 0
    ) -> Comparison | None:
        """Test one method against another. If either is not scored, use the days that both have."""
        pair = self.scores.sel({"model": [method, other], "level": level or self.finest})
        losses, scores = pair["daily_loss"].sel(loss=LOSSES[metric]), pair[metric]
        if pair["days"].all():
            losses = losses.where(pair["used"])
        elif (both := losses.notnull().all("model")).any():
            scores = METRICS[metric].finish(losses.where(both).mean("day"))
        else:
            return None
        (calendar,) = ordinals(pair.indexes["day"])
        test = partial(paired_test, test=robust_diebold_mariano, calendar=calendar, side=0)
        p_value = test(losses.values[0], losses.values[1], self.contest.ahead().item())[1]
        days = losses.notnull().all("model").sum().item()
        return Comparison(percent_gain(*scores.values).item(), p_value.item(), days)
