"""Compute a study: every method and its intervals as one dask graph, and then their scores."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import xarray as xr

from xthief.adaptation.correction import corrected
from xthief.arrays import Bools, Floats
from xthief.combination.estimators import estimator
from xthief.combination.problem import Problem
from xthief.combination.running import Output, run
from xthief.evaluation.comparison import (
    WINDOW,
    Forecasts,
    Methods,
    OwnMethods,
    join_methods,
    own_forecast,
    recorded_settings,
    split_methods,
    with_adaptives,
)
from xthief.evaluation.contest import Contest
from xthief.evaluation.labels import expert_label
from xthief.exceptions import XthiefError, listing
from xthief.findings import Finding, computed
from xthief.jobs import task
from xthief.panel import Panel, Settings, forecast_of
from xthief.panel.memory import release_memory
from xthief.panel.settings import Screen
from xthief.progress import compute, log
from xthief.solver.gls import System
from xthief.solver.methods import Method
from xthief.studies import intervals
from xthief.studies.results import (
    ADAPTIVE,
    COMBINATIONS,
    NAIVE,
    REFERENCE,
    Made,
    Study,
    StudyMethods,
)
from xthief.studies.scoring import score_study

# A task takes this many forecasts: nine months of four experts in hours, or two in quarter-hours.
_VALUES_OF_A_TASK = 2**16
# A full covariance is decomposed anew each day. Past this size that takes seconds for each.
_MOST_COLUMNS = 2048
_FULL = ("shr", "lis", "qis", "gis")
# The cube of the columns, summed over the refits, at which the decompositions take about a minute.
_A_MINUTE = 2e11
_CORRECTED_REFERENCE = f"{REFERENCE}+correct"

Arrays: TypeAlias = dict[str, xr.DataArray]


@dataclass(frozen=True, eq=False)
class Plan:
    """The checked input of a study."""

    data: xr.Dataset
    """As the user gave it, for their own methods."""
    panel: Panel
    """In memory, but for its errors, which can be larger than that."""
    settings: Settings
    """Its `days` are the test period."""
    screen: Screen | None
    methods: StudyMethods
    functions: OwnMethods

    @classmethod
    def of(
        cls,
        data: xr.Dataset,
        settings: Settings,
        own: Methods = (),
        screen: Screen | None = None,
        quick: bool = False,
    ) -> Self:
        """Check a panel, and choose the methods. The days before `settings.days` are history."""
        forecast = forecast_of(data)
        if "observed" not in data:
            raise XthiefError(
                'A study needs the variable "observed", to score the forecasts against.'
            )
        named = "expert" in (*forecast.dims, *forecast.coords)
        panel = Panel.of(data if named else data.assign_coords(expert="forecast"))
        panel = replace(replace(panel, errors=None).map(xr.DataArray.compute), errors=panel.errors)
        try:
            settings = replace(settings, days=panel.wanted_days(settings.days))
        except XthiefError as error:
            raise XthiefError(f"Check start= and end=. {error}") from error

        # Those that give only products come last.
        experts = panel.experts[: forecast.sizes.get("expert", 1)]
        usual = StudyMethods([expert_label(name) for name in experts], quick=quick)
        labels, functions = split_methods(own)
        if taken := set(functions) & set(usual.all):
            raise XthiefError(f"The study already has a method {listing(taken)}. Rename yours.")
        methods = replace(usual, own=[label for label in labels if label not in usual.main])
        return cls(data, panel, settings, screen, methods, functions)

    def run(self, scheduler: Any = None) -> tuple[Study, list[Finding]]:
        """Compute all methods and their scores."""
        panel, methods = self.panel, self.methods
        self._say_if_long()
        own = {
            label: own_forecast(label, function, self.data, Problem.of(panel, self.settings))
            for label, function in self.functions.items()
        }
        done = compute(self._tasks(), f"Comparing {len(methods.all)} methods", scheduler)
        reference, adaptive, added = done[REFERENCE], done[ADAPTIVE], done["added"]
        findings = with_adaptives(reference.findings, adaptive.findings, self.screen is None)
        findings += [x for x in added.findings if x.kind != "broken_forecasts"]

        whole = [own, *(made.arrays for made in (reference, adaptive, added, *done.pop("whole")))]
        forecast = self._joined(whole, [made.arrays for made in done.pop("by_days")])
        tested = replace(panel, forecast=forecast, errors=None)
        contest = Contest(tested, findings, gap=self.settings.gap)
        bands = intervals.Intervals.of(done.pop("intervals"), done.pop("qra"), findings)
        release_memory()

        scores = score_study(contest, methods, bands, self.data["observed"].attrs, scheduler)
        if done["shares"] is not None:
            scores = scores.assign(panel.wrap(done["shares"]).data_vars)
        correction = reference.recorded[REFERENCE] | {"window": self.settings.window or WINDOW}
        recorded = recorded_settings(
            reference.recorded | adaptive.recorded | {"+correct": correction}
        )
        scores.attrs = panel.wrap(xr.Dataset(), errors=self._errors, **recorded).attrs
        quantiles = None if bands is None else bands.quantiles
        return Study(methods, contest, quantiles, scores, self._too_large), findings

    def _joined(self, whole: list[Arrays], by_days: list[Arrays]) -> xr.DataArray:
        """All methods on the test period. One that could not be computed is NaN."""
        days = self.settings.days
        arrays = {label: x.sel(day=days).compute() for part in whole for label, x in part.items()}
        arrays |= {label: xr.concat([x[label] for x in by_days], "day") for label in by_days[0]}
        if self.methods.naive:
            arrays[NAIVE] = _without_gaps(arrays[NAIVE])
        blank = np.nan * arrays[REFERENCE]
        return join_methods({label: arrays.get(label, blank) for label in self.methods.all})

    def _tasks(self) -> dict[str, Any]:
        """The dask tasks that make the forecasts, their intervals and the experts' shares."""
        from dask.graph_manipulation import bind

        panel, methods, tested = self.panel, self.methods, self.settings
        # The intervals learn from a combination's past errors, so these two start on the first day.
        past = replace(tested, days=slice(tested.days[-1]))
        loud = partial(task, _forecasts, panel=panel, screen=self.screen)
        reference = loud(settings=past, labels=[REFERENCE])
        adaptive = loud(settings=past, labels=[ADAPTIVE], optional=True)
        # The report lists the methods without a result, so the findings of these are not passed on.
        quiet = partial(loud, settings=tested, screen="drop" if self.screen == "drop" else "off")
        corrections = [*methods.corrected, *methods.corrected_pools]
        corrections.remove(_CORRECTED_REFERENCE)
        usual = replace(methods, own=()).all
        apart = {*COMBINATIONS, *corrections, _CORRECTED_REFERENCE, *self._too_large}
        added = [x for x in methods.own if x not in (*usual, *self.functions)]

        prices = replace(panel, errors=None)
        bands = partial(task, intervals.around, panel=prices, settings=tested, quick=methods.quick)
        years = [] if methods.quick else _parts(tested, math.ceil(len(tested.days) / 364))
        regressed = partial(task, intervals.benchmark, reference, adaptive)
        experts = prices.select(expert=panel.experts[: len(methods.experts)])
        shares = task(_shares, panel=panel, settings=tested, screen=self.screen)
        around = [bands(reference), bands(adaptive)]
        # The other methods share their decompositions, so they are split by days instead.
        others = [label for label in usual if label not in apart]
        by_days = [quiet(settings=x, labels=others) for x in _parts(tested, self._count_of_parts)]
        return {
            REFERENCE: reference,
            ADAPTIVE: adaptive,
            "added": loud(settings=tested, labels=added, skip_failures=False),
            "whole": [
                *(quiet(labels=[label], optional=True) for label in corrections),
                task(_corrected_reference, reference, panel=prices, settings=tested),
            ],
            # Otherwise dask would keep the longest tasks, those of the intervals, for the end.
            "by_days": bind(by_days, around[0]),
            "intervals": around,
            "qra": [regressed(panel=experts, settings=year) for year in years],
            "shares": None if methods.quick else shares,
        }

    @property
    def _errors(self) -> str:
        if self.panel.errors is None:
            return "realised"
        return "in-sample" if "lag" in self.panel.errors.dims else "given"

    @property
    def _too_large(self) -> list[str]:
        """The estimators that would take too long."""
        columns = len(self.methods.experts) * self.panel.tree.size
        return [x for x in _FULL if x in self.methods.all and columns > _MOST_COLUMNS]

    @property
    def _cases(self) -> int:
        """How many combinations each method makes on the test period."""
        return len(self.panel.series) * len(self.panel.horizons) * len(self.settings.days)

    @property
    def _count_of_parts(self) -> int:
        values = self._cases * len(self.methods.experts) * self.panel.tree.size
        wanted = max(math.ceil(values / _VALUES_OF_A_TASK), 4)
        return min(wanted, max(len(self.settings.days) // 32, 1))

    def _say_if_long(self) -> None:
        # About the work of the eigendecompositions: each expert's block, and the full matrix.
        experts, nodes = len(self.methods.experts), self.panel.tree.size
        cubes = experts * nodes**3 + (0 if self._too_large else (experts * nodes) ** 3)
        if not self.methods.quick and self._cases * cubes / self.settings.refit > _A_MINUTE:
            log.info("This study will take minutes. quick=True gives the verdict much sooner.")


def _parts(settings: Settings, count: int) -> list[Settings]:
    """The settings of so many runs of days."""
    rows = np.array_split(np.arange(len(settings.days)), count)
    return [replace(settings, days=settings.days[part]) for part in rows]


def _forecasts(
    panel: Panel,
    settings: Settings,
    screen: Screen | None,
    labels: list[str],
    skip_failures: bool = True,
    optional: bool = False,
) -> Made:
    """Compute some methods. If they are `optional`, an error becomes a finding."""
    if not labels:
        return Made({}, {}, [])
    try:
        made = Forecasts.of(panel, settings, labels, screen, skip_failures)
        joined = computed(made.joined(labels), made.findings)
    except XthiefError as error:
        # In-sample errors serve the others but not adaptive, and an expert may lack the hours.
        if not optional:
            raise
        detail = f"The study leaves out {', '.join(labels)}. {error}"
        return Made({}, {}, [Finding("no_result", detail)])
    arrays = {label: joined.sel({"method": label}, drop=True) for label in labels}
    return Made(arrays, made.recorded, made.findings)


def _corrected_reference(reference: Made, panel: Panel, settings: Settings) -> Made:
    own = Settings(window=settings.window or WINDOW, gap=settings.gap, days=settings.days)
    try:
        result, _ = corrected(replace(panel, forecast=reference.arrays[REFERENCE]), own)
    except XthiefError:
        return Made({}, {}, [])
    return Made({_CORRECTED_REFERENCE: result}, {}, [])


def _shares(panel: Panel, settings: Settings, screen: Screen | None) -> xr.Dataset:
    """`shares` without a level and at the coarsest, from one pass of the solver."""
    settings = replace(settings, screen="drop" if screen == "drop" else "off")
    problem = Problem.of(panel, settings)
    columns = problem.columns
    coarsest = (columns.index["level"] == columns.tree.levels[0])[: columns.targets]
    output: Output = partial(_both_shares, coarsest), {"kind": 2, "expert": len(columns.experts)}
    both, _ = run(problem, [Method(estimator())], output=output)
    both = computed(both.squeeze("method"), [])
    return xr.Dataset({"share": both.isel(kind=0), "base_share": both.isel(kind=1)})


def _both_shares(rows: Bools, system: System) -> Floats:
    return np.hstack([system.shares(), system.shares(rows)])


def _without_gaps(naive: xr.DataArray) -> xr.DataArray:
    """Repeat the last value where a price was missing, so that naive has the others' days."""
    known = np.where(naive.isnull(), 0, np.arange(naive.sizes["day"]))
    latest = np.maximum.accumulate(known, axis=-1)
    return naive.copy(data=np.take_along_axis(naive.values, latest, axis=-1))
