"""Compute every method of a study, and the intervals around the combinations."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.adaptation.correction import correct
from xthief.arrays import Bools, Floats
from xthief.combination.estimators import estimator
from xthief.combination.problem import prepare, with_experts
from xthief.combination.running import run
from xthief.evaluation import comparison
from xthief.evaluation.comparison import Methods
from xthief.evaluation.labels import expert_label
from xthief.exceptions import XthiefError, listing, warn
from xthief.panel import canonical, forecast_of, observed_like, on_days, with_attributes
from xthief.panel.horizons import each_horizon
from xthief.report.intervals import IntervalJobs
from xthief.report.jobs import Jobs, computed
from xthief.report.methods import ADAPTIVE, COMBINATIONS, NAIVE, REFERENCE, StudyMethods
from xthief.report.results import Study, join_methods
from xthief.report.scoring import score_methods
from xthief.screening.screen import Screen
from xthief.solver.gls import System
from xthief.solver.methods import Method

# A job takes this many forecasts: nine months of four experts in hours, or two in quarter-hours.
_VALUES_OF_A_JOB = 2**16
# A full covariance is decomposed anew each day. Past this size that takes seconds for each.
_MOST_COLUMNS = 2048
_FULL = ("shr", "lis", "qis", "gis")
# The cube of the columns, summed over the refits, at which the decompositions take about a minute.
_A_MINUTE = 2e11
_CORRECTED_REFERENCE = f"{REFERENCE}+correct"
CORRECTION_WINDOW = inspect.signature(correct).parameters["window"].default


def compute_study(
    panel: xr.Dataset,
    jobs: Jobs,
    own: Methods = (),
    *,
    start: str | None = None,
    end: str | None = None,
    window: int | None = None,
    gap: int = 1,
    refit: int = 1,
    screen: Screen | None = None,
    quick: bool = False,
) -> Study:
    """Run all methods on the days from `start` to `end`. Earlier days serve as history."""
    given = forecast_of(panel)
    if "observed" not in panel:
        raise XthiefError('A study needs the variable "observed", to score the forecasts against.')
    single = "expert" not in given.coords and "expert" not in given.dims
    named = with_experts(given.assign_coords(expert="forecast") if single else given)
    forecast = canonical(named, "forecast").compute()
    observed = observed_like(panel["observed"], forecast).compute()
    observed.attrs = dict(panel["observed"].attrs)
    methods, added = _choose_methods(forecast, own, quick)
    period = slice(*on_days(forecast, slice(start, end)).indexes["day"][[0, -1]])
    errors, products = panel.get("errors"), panel.get("product_forecast")
    options: dict[str, Any] = {"observed": observed, "window": window, "gap": gap, "refit": refit}
    options |= {"screen": screen}
    options |= {"errors": errors, "products": None if products is None else products.compute()}

    points = _PointJobs(jobs, forecast, period, options)
    points.submit(methods, without=list(added))
    intervals = IntervalJobs(jobs, observed, period, gap, quick)
    jobs.expect(intervals.cost + points.cost_held_back)
    with comparison.one_screening_warning():
        combinations = points.combinations()
    history = join_methods(combinations.values())
    jobs.expect(0)
    # In this order the longest job, the rival and the scoring of the points end at about one time.
    intervals.submit(history)
    points.submit_the_rest()
    intervals.submit_rival(history, forecast)

    parts = [history.sel(day=period)]
    if added:
        chosen = [{label: function} if function else label for label, function in added.items()]
        mine = comparison.compare(panel, chosen, days=period, **options)
        parts.append(canonical(mine, "forecast").compute())
    joined = join_methods([*parts, *points.rivals()]).reindex({"method": methods.all})
    if methods.naive:
        _fill_gaps(joined.loc[NAIVE].values)

    truth = observed.drop_vars("duration", errors="ignore").reindex(day=joined.indexes["day"])
    forecasts = xr.Dataset(
        {"forecast": with_attributes(joined, given), "observed": with_attributes(truth, given)}
    )
    scores = score_methods(forecasts["forecast"], observed, methods, gap, jobs.each)
    scores = scores.assign(points.shares())
    if found := intervals.results():
        forecasts["quantiles"], scores = found[0], scores.assign(found[1].data_vars)

    corrected = with_attributes(history, window=window or CORRECTION_WINDOW)
    settings = comparison.recorded_settings(combinations | {"+correct": corrected})
    source = "realised" if errors is None else "in-sample" if "lag" in errors.dims else "given"
    scores, forecasts = (
        with_attributes(x, given, errors=source, **settings) for x in (scores, forecasts)
    )
    return Study(methods, forecasts, scores, given, too_large=points.too_large)


class _PointJobs:
    """The jobs for the built-in point forecasts. A cost is in units of one run of shr_be."""

    def __init__(
        self, jobs: Jobs, forecast: xr.DataArray, period: slice, options: dict[str, Any]
    ) -> None:
        self._jobs, self._forecast, self._period, self._options = jobs, forecast, period, options
        self._quietly = options | {"screen": "drop" if options["screen"] == "drop" else "off"}

    def submit(self, methods: StudyMethods, without: list[str]) -> None:
        """Start them, the combinations first. The last few are held back."""
        tested = self._forecast.sel(day=self._period)
        experts, nodes, days = (tested.sizes[dim] for dim in ("expert", "node", "day"))
        self.too_large = [x for x in _FULL if x in methods.all and experts * nodes > _MOST_COLUMNS]
        # About the work of the eigendecompositions: the full matrix, and each expert's block.
        cubes = (experts**3 * (not self.too_large) + experts) * nodes**3 * (not methods.quick)
        effort = tested.size / (experts * nodes) * cubes / self._options["refit"]
        if effort > _A_MINUTE:
            self._jobs.say("This study will take minutes. --quick gives the verdict much sooner.")

        # The intervals learn from a combination's own past errors, so these start with the data.
        past, self._title = slice(self._period.stop), f"Comparing {len(methods.all)} methods"
        self._combinations = {
            label: self._compare([label], past, cost, asked=True)
            for label, cost in ((ADAPTIVE, 3), (REFERENCE, 1))
        }
        singly = [*methods.corrected, *methods.corrected_pools]
        self._corrections = {
            x: self._compare([x], self._period, 1) for x in singly if x != _CORRECTED_REFERENCE
        }
        rest = self._quietly | {"days": self._period}
        by_horizon = [rest.pop(name) for name in ("errors", "products", "gap")]
        both = partial(computed, _shares, self._forecast, *by_horizon, rest)
        self._shares = [] if methods.quick else [self._jobs.submit(both, 1, quiet=True)]
        # The other methods share their decompositions, so they are split by days instead.
        apart = [*COMBINATIONS, *singly, *self.too_large, *without]
        labels = [label for label in methods.all if label not in apart]
        count = min(max(-(-tested.size // _VALUES_OF_A_JOB), 4), max(days // 32, 1))
        parts = np.array_split(tested.indexes["day"], count)
        cost = 3 if methods.quick else 20 + effort / (2e4 * tested.size)
        others = [partial(self._compare, labels, part, cost / len(parts)) for part in parts]
        early = len(parts) * 5 // 6
        self._others, self._held_back = [start() for start in others[:early]], others[early:]
        self.cost_held_back = cost * len(self._held_back) / len(parts)

    def submit_the_rest(self) -> None:
        """Start the jobs that were held back."""
        self._others += [start() for start in self._held_back]

    def _compare(self, labels: list[str], days: Any, cost: float, asked: bool = False) -> Any:
        """Methods that nobody asked for give no warning. The report lists those with no result."""
        options = (self._options if asked else self._quietly) | {"days": days}
        job = partial(computed, comparison.compare, self._forecast, labels, skip_failures=True)
        return self._jobs.submit(partial(job, **options), cost, quiet=not asked)

    def combinations(self) -> dict[str, xr.DataArray]:
        """The reference and adaptive, on all days up to the last one tested."""
        self._jobs.wait(list(self._combinations.values()), "Combining")
        found = {REFERENCE: self._jobs.take(self._combinations[REFERENCE])}
        # Correcting this result spares computing it again.
        same = {
            x: self._options[x]
            for x in ("observed", "window", "gap")
            if self._options[x] is not None
        }
        labelled = found[REFERENCE].assign_coords(method=[_CORRECTED_REFERENCE])
        job = partial(computed, correct, labelled, days=self._period, **same)
        self._corrections[_CORRECTED_REFERENCE] = self._jobs.submit(job, 1, quiet=True)
        try:
            found[ADAPTIVE] = self._jobs.take(self._combinations[ADAPTIVE])
        except XthiefError as error:  # In-sample errors serve the others, but not this one.
            warn(f"The study leaves out {ADAPTIVE}. {error}")
        return found

    def rivals(self) -> Iterator[xr.DataArray]:
        """The other methods, on the test period."""
        self._jobs.wait([*self._corrections.values(), *self._shares, *self._others], self._title)
        for job in self._corrections.values():
            with suppress(XthiefError):  # Such as an expert without the finest level.
                yield self._jobs.take(job)
        parts = map(self._jobs.take, self._others)
        yield xr.concat(parts, "day", coords="minimal", compat="override")

    def shares(self) -> dict[str, xr.DataArray]:
        """Each expert's share in shr_be, and in its coarsest level. A quick study has neither."""
        return {
            name: both.isel(kind=at)
            for both in map(self._jobs.take, self._shares)
            for at, name in enumerate(["share", "base_share"])
        }


@each_horizon
def _shares(
    forecast: xr.DataArray,
    errors: xr.DataArray | None,
    products: xr.DataArray | None,
    gap: int,
    options: dict[str, Any],
) -> xr.DataArray:
    """`shares` without a level and at the coarsest, from one pass of the solver."""
    problem = prepare(forecast, [estimator()], errors=errors, products=products, gap=gap, **options)
    columns = problem.columns
    coarsest = (columns.index["level"] == columns.tree.levels[0])[: columns.targets]
    sizes: Any = {"kind": 2, "expert": len(columns.experts)}
    output = partial(_both_shares, coarsest), sizes
    return run(problem, [Method(estimator())], output=output).squeeze("method")


def _both_shares(rows: Bools, system: System) -> Floats:
    return np.hstack([system.shares(), system.shares(rows)])


def _choose_methods(
    forecast: xr.DataArray, own: Methods, quick: bool
) -> tuple[StudyMethods, dict[str, Any]]:
    """The study's methods, and those that only the user asked for, with their functions if any."""
    usual = StudyMethods([expert_label(name) for name in forecast.indexes["expert"]], quick=quick)
    labels, functions = comparison.split_methods(own)
    if taken := set(functions) & set(usual.all):
        raise XthiefError(f"The study already has a method {listing(taken)}. Rename yours.")
    methods = StudyMethods(usual.experts, [x for x in labels if x not in usual.main], quick)
    return methods, {label: functions.get(label) for label in labels if label not in usual.all}


def _fill_gaps(values: Any) -> None:
    """Repeat the last value where a price was missing, so that naive has the others' days."""
    known = np.where(np.isnan(values), 0, np.arange(values.shape[-1]))
    values[...] = np.take_along_axis(values, np.maximum.accumulate(known, axis=-1), axis=-1)
