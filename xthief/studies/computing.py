"""Compute a study: every method and its intervals as dask tasks, and then their scores."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xthief.adaptation.correction import corrected
from xthief.arrays import Floats
from xthief.combination.estimators import estimator
from xthief.combination.problem import Problem
from xthief.combination.running import Output, run
from xthief.evaluation.comparison import (
    WINDOW,
    Forecasts,
    join_methods,
    recorded_settings,
    with_further,
)
from xthief.evaluation.contest import Contest, fill_forward
from xthief.evaluation.labels import expert_label
from xthief.evaluation.own import Methods, Own, Recorded, split_methods
from xthief.exceptions import XthiefError, listing, show, whole_number
from xthief.findings import Finding, computed
from xthief.jobs import task
from xthief.panel import Panel, Settings, forecast_of
from xthief.panel.memory import release_memory
from xthief.panel.settings import Screen
from xthief.progress import compute, log
from xthief.screening.screen import screened
from xthief.solver.gls import System
from xthief.solver.methods import Method
from xthief.studies import intervals
from xthief.studies.results import (
    ADAPTIVE,
    COMBINATIONS,
    NAIVE,
    QRA,
    REFERENCE,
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


class Made(NamedTuple):
    """What a task returns: results by label, the settings that made them, and its findings."""

    results: Mapping[str, Any] = {}
    recorded: Mapping[str, Recorded] = {}
    findings: Sequence[Finding] = ()


@dataclass(frozen=True, eq=False)
class Plan:
    """The checked input of a study."""

    data: xr.Dataset
    """As the user gave it."""
    panel: Panel
    """In memory, but for its errors, which can be larger than that."""
    settings: Settings
    """Its `days` are the test period."""
    screen: Screen | None
    methods: StudyMethods
    own: Own
    horizon: int | None
    """That of the tests, as in `dm_test`."""

    @classmethod
    def of(
        cls,
        data: xr.Dataset,
        settings: Settings,
        own: Methods = (),
        screen: Screen | None = None,
        quick: bool = False,
        horizon: int | None = None,
    ) -> Self:
        """Check a panel, and choose the methods. The days before `settings.days` are history."""
        forecast = forecast_of(data)
        if horizon is not None:
            whole_number("horizon", horizon)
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
        methods = StudyMethods(usual.experts, [x for x in labels if x not in usual.main], quick)
        return cls(data, panel, settings, screen, methods, Own(functions, data, {}), horizon)

    def run(self, scheduler: Any = None) -> tuple[Study, list[Finding]]:
        """Compute all methods and their scores."""
        panel, methods, settings = self.panel, self.methods, self.settings
        # About the work of the eigendecompositions: each expert's block, and the full matrix.
        experts, nodes = len(methods.experts), panel.tree.size
        too_large = [x for x in _FULL if x in methods.all and experts * nodes > _MOST_COLUMNS]
        cubes = experts * nodes**3 + (0 if too_large else (experts * nodes) ** 3)
        combinations = len(panel.series) * len(panel.horizons) * len(settings.days)
        if not methods.quick and combinations * cubes / settings.refit > _A_MINUTE:
            log.info("This study will take minutes. quick=True gives the verdict much sooner.")
        # The user's functions need not be fit for other threads or processes.
        own = _forecasts(panel, settings, self.screen, self._own_labels, own=self.own)
        parts = max(math.ceil(combinations * experts * nodes / _VALUES_OF_A_TASK), 4)
        tasks = self._tasks(too_large, min(parts, max(len(settings.days) // 32, 1)))
        done = compute(tasks, f"Comparing {len(methods.all)} methods", scheduler)

        reference, adaptive, added = done["loud"]
        findings = list(reference.findings)
        for made in (adaptive, added, own):
            findings = with_further(findings, list(made.findings))
        findings += [x for made in done["intervals"] for x in made.findings]
        forecast = self._joined([own, *done["loud"], *done.pop("quiet")])
        tested = replace(self._sound, forecast=forecast)
        contest = Contest(tested, findings, gap=settings.gap)
        bands = {label: x for made in done.pop("intervals") for label, x in made.results.items()}
        scored = join_methods(bands) if bands else None
        del bands
        benchmark = self._by_label(done.pop("qra")).get(QRA)
        release_memory()

        attrs = self.data["observed"].attrs
        scores = score_study(contest, methods, scored, benchmark, attrs, scheduler, self.horizon)
        if done["shares"] is not None:
            scores = scores.assign(panel.wrap(done["shares"]).data_vars)
        correction = reference.recorded[REFERENCE] | {"window": settings.window or WINDOW}
        recorded = reference.recorded | adaptive.recorded | {"+correct": correction}
        recorded |= own.recorded
        errors = "realised"
        if panel.errors is not None:
            errors = "in-sample" if "lag" in panel.errors.dims else "given"
        scores.attrs = panel.wrap(xr.Dataset(), errors=errors, **recorded_settings(recorded)).attrs
        quantiles = None if scored is None else scored["quantiles"]
        return Study(methods, contest, quantiles, scores, too_large, self.horizon), findings

    @cached_property
    def _own_labels(self) -> list[str]:
        """The user's own methods, and their corrections."""
        names = self.own.methods.keys()
        return [x for x in self.methods.own if {x, x.removesuffix("+correct")} & names]

    @cached_property
    def _sound(self) -> Panel:
        """The screened experts and observations, to score against and to learn intervals from."""
        panel = replace(self.panel, errors=None).select(product=[])
        settings = replace(self.settings, screen=self.screen or "certain")
        return screened(panel, settings, panel.days, [])[0]

    def _by_label(self, parts: Iterable[Made]) -> dict[str, xr.DataArray]:
        """Each label's result on the test period, from the tasks that each made a run of days."""
        runs: dict[str, list[xr.DataArray]] = {}
        for made in parts:
            for label, array in made.results.items():
                runs.setdefault(label, []).append(array)
        days = self.settings.days
        return {label: xr.concat(x, "day").reindex(day=days).compute() for label, x in runs.items()}

    def _joined(self, parts: Iterable[Made]) -> xr.DataArray:
        """All methods on the test period. One that could not be computed is NaN."""
        arrays = self._by_label(parts)
        if self.methods.naive:
            # Repeat the last value where a price was missing, so that naive has the others' days.
            values = arrays[NAIVE].values
            arrays[NAIVE] = arrays[NAIVE].copy(data=fill_forward(values, ~np.isnan(values)))
        blank = np.nan * arrays[REFERENCE]
        return join_methods({label: arrays.get(label, blank) for label in self.methods.all})

    def _tasks(self, too_large: list[str], parts: int) -> dict[str, Any]:
        """The dask tasks that make the forecasts, their intervals and the experts' shares."""
        from dask.graph_manipulation import bind

        panel, methods, tested = self.panel, self.methods, self.settings
        prices = self._sound
        # The intervals learn from a combination's past errors, so these two start on the first day.
        past = replace(tested, days=slice(tested.days[-1]))
        loud = partial(_forecasts, panel=panel, screen=self.screen)
        reference = task(loud, settings=past, labels=[REFERENCE])
        # In-sample errors serve the others but not adaptive, and an expert may lack the hours.
        excuse = Finding("no_result", f"The study leaves out {ADAPTIVE}.")
        adaptive = _optional(loud, excuse=excuse, settings=past, labels=[ADAPTIVE])
        usual = StudyMethods(methods.experts, quick=methods.quick).all
        added = [x for x in methods.own if x not in (*usual, *self._own_labels)]

        around = []
        for label, made in zip(COMBINATIONS, (reference, adaptive), strict=True):
            detail = f"The study has no prediction intervals. combination {show(label)}:"
            excuse = Finding("no_intervals", detail, label)
            call = partial(_intervals, panel=prices, settings=tested, quick=methods.quick)
            around.append(_optional(call, made, excuse=excuse))
        experts = prices.select(expert=panel.experts[: len(methods.experts)])
        years = [] if methods.quick else _parts(tested, math.ceil(len(tested.days) / 364))

        # The report lists the methods without a result, so the findings of these are not passed on.
        screen: Screen = "off" if self.screen == "warn" else self.screen or "certain"
        quiet = partial(_forecasts, panel=panel, screen=screen)
        corrections = [*methods.corrected, *methods.corrected_pools]
        # The other methods share their decompositions, so they are split by days instead.
        others = [x for x in usual if x not in (*COMBINATIONS, *corrections, *too_large)]
        by_days = [task(quiet, settings=part, labels=others) for part in _parts(tested, parts)]
        corrections.remove(_CORRECTED_REFERENCE)
        shares = task(_shares, panel=panel, settings=replace(tested, screen=screen))
        return {
            "loud": [reference, adaptive, task(loud, settings=tested, labels=added, skip=False)],
            "quiet": [
                *(_optional(quiet, settings=tested, labels=[label]) for label in corrections),
                _optional(_corrected_reference, reference, panel=prices, settings=tested),
                # Otherwise dask would keep the longest tasks, those of the intervals, for the end.
                *bind(by_days, around[0]),
            ],
            "intervals": around,
            "qra": [
                _optional(_benchmark, reference, adaptive, panel=experts, settings=x) for x in years
            ],
            "shares": None if methods.quick else shares,
        }


def _parts(settings: Settings, count: int) -> list[Settings]:
    """The settings of so many runs of days."""
    rows = np.array_split(np.arange(len(settings.days)), count)
    return [replace(settings, days=settings.days[part]) for part in rows]


def _optional(
    call: Callable[..., Made], *needs: Any, excuse: Finding | None = None, **fixed: Any
) -> Any:
    """A task that the study can do without. If it fails, the error completes its `excuse`."""

    def attempt(*results: Made) -> Made:
        try:
            return call(*results, **fixed)
        except XthiefError as error:
            return Made(
                findings=[replace(excuse, detail=f"{excuse.detail} {error}")] if excuse else []
            )

    return task(attempt, *needs)


def _forecasts(
    panel: Panel,
    settings: Settings,
    screen: Screen | None,
    labels: list[str],
    skip: bool = True,
    own: Own | None = None,
) -> Made:
    if not labels:
        return Made()
    made = Forecasts.of(panel, settings, labels, screen, skip_failures=skip, own=own)
    joined = computed(join_methods(made.arrays), made.findings)
    arrays = {label: joined.sel(model=label, drop=True) for label in labels}
    return Made(arrays, made.recorded, made.findings)


def _corrected_reference(reference: Made, panel: Panel, settings: Settings) -> Made:
    own = Settings(window=settings.window or WINDOW, gap=settings.gap, days=settings.days)
    result, _ = corrected(replace(panel, forecast=reference.results[REFERENCE]), own)
    return Made({_CORRECTED_REFERENCE: result})


def _intervals(made: Made, panel: Panel, settings: Settings, quick: bool) -> Made:
    findings: list[Finding] = []
    results = {
        label: intervals.around(replace(panel, forecast=combined), settings, quick, findings)
        for label, combined in made.results.items()
    }
    return Made(results, findings=findings)


def _benchmark(reference: Made, adaptive: Made, panel: Panel, settings: Settings) -> Made:
    # It regresses on the last combination too, or it would lose merely for lack of the correction.
    (combined,) = (adaptive.results or reference.results).values()
    return Made({QRA: intervals.benchmark(panel, combined, settings)})


def _shares(panel: Panel, settings: Settings) -> xr.Dataset:
    """`shares` without a level and at the coarsest, from one pass of the solver."""
    problem = Problem.of(panel, settings)
    columns = problem.columns
    coarsest = (columns.index["level"] == columns.tree.levels[0])[: columns.targets]

    def both_shares(system: System) -> Floats:
        return np.hstack([system.shares(), system.shares(coarsest)])

    output: Output = both_shares, {"kind": 2, "expert": len(columns.experts)}
    both, _ = run(problem, [Method(estimator())], output=output)
    both = computed(both.squeeze("model"), [])
    return xr.Dataset({"share": both.isel(kind=0), "base_share": both.isel(kind=1)})
