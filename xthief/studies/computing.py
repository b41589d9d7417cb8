"""Compute every method of a study, and the intervals around the combinations."""

import inspect
from collections.abc import Iterator
from concurrent.futures import Executor, Future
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
from xthief.exceptions import XthiefError, advice, listing, option, warn
from xthief.jobs import job, result, wait
from xthief.panel import canonical, forecast_of, observed_like, on_days, with_attributes
from xthief.panel.horizons import each_horizon
from xthief.progress import log
from xthief.screening.screen import Screen
from xthief.solver.gls import System
from xthief.solver.methods import Method
from xthief.studies.intervals import collect_intervals, submit_intervals, submit_qra
from xthief.studies.methods import ADAPTIVE, COMBINATIONS, NAIVE, REFERENCE, StudyMethods
from xthief.studies.results import Study, join_methods
from xthief.studies.scoring import score_methods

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
    pool: Executor,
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
    try:
        period = slice(*on_days(forecast, slice(start, end)).indexes["day"][[0, -1]])
    except XthiefError as error:
        raise XthiefError(f"Check {option('start')} and {option('end')}. {error}") from error
    errors, products = panel.get("errors"), panel.get("product_forecast")
    options: dict[str, Any] = {"observed": observed, "window": window, "gap": gap, "refit": refit}
    products = None if products is None else products.compute()
    options |= {"screen": screen, "errors": errors, "products": products}

    too_large, count = _plan(forecast.sel(day=period), methods, refit)
    # The report lists the methods without a result, so only the two combinations give warnings.
    quietly = options | {"screen": "drop" if screen == "drop" else "off", "days": period}
    compare = partial(job, comparison.compare, forecast, skip_failures=True)

    # The intervals learn from a combination's past errors, so these two start on the first day.
    past = options | {"days": slice(period.stop)}
    pending = {x: pool.submit(compare, [x], **past) for x in (ADAPTIVE, REFERENCE)}
    singly = [*methods.corrected, *methods.corrected_pools]
    corrections = [
        pool.submit(compare, [x], **quietly) for x in singly if x != _CORRECTED_REFERENCE
    ]
    rest = dict(quietly)
    by_horizon = [rest.pop(name) for name in ("errors", "products", "gap")]
    shares = None if quick else pool.submit(job, _shares, forecast, *by_horizon, rest)
    combinations = _combinations(pending)
    history = join_methods(combinations.values())

    # The longest job goes first. Quantile regression goes last, to overlap with the scoring.
    intervals = submit_intervals(pool, history, observed, period, gap, quick)
    reference = combinations[REFERENCE].assign_coords(method=[_CORRECTED_REFERENCE])
    same = {"days": period, "gap": gap, "window": window or CORRECTION_WINDOW}
    corrections.append(pool.submit(job, correct, reference, observed, **same))
    # The other methods share their decompositions, so they are split by days instead.
    labels = [x for x in methods.all if x not in (*COMBINATIONS, *singly, *too_large, *added)]
    days = np.array_split(forecast.sel(day=period).indexes["day"], count)
    others = [pool.submit(compare, labels, **quietly | {"days": part}) for part in days]
    benchmark = [] if quick else submit_qra(pool, history, forecast, observed, period, gap)

    parts = [history.sel(day=period)]
    if added:
        chosen = [{label: function} if function else label for label, function in added.items()]
        mine = comparison.compare(panel, chosen, days=period, **options)
        parts.append(canonical(mine, "forecast").compute())
    wait(others, f"Comparing {len(methods.all)} methods")
    joined = join_methods([*parts, *_collect(corrections, others)]).reindex({"method": methods.all})
    if methods.naive:
        _fill_gaps(joined.loc[NAIVE].values)

    truth = observed.drop_vars("duration", errors="ignore").reindex(day=joined.indexes["day"])
    forecasts = xr.Dataset(
        {"forecast": with_attributes(joined, given), "observed": with_attributes(truth, given)}
    )
    scores = score_methods(forecasts["forecast"], observed, methods, gap)
    if shares:
        both = result(shares, quiet=True)
        scores = scores.assign(share=both.isel(kind=0), base_share=both.isel(kind=1))
    if found := collect_intervals(intervals, benchmark, observed, gap):
        forecasts["quantiles"], scores = found[0], scores.assign(found[1].data_vars)

    corrected = with_attributes(history, window=window or CORRECTION_WINDOW)
    settings = comparison.recorded_settings(combinations | {"+correct": corrected})
    source = "realised" if errors is None else "in-sample" if "lag" in errors.dims else "given"
    scores, forecasts = (
        with_attributes(x, given, errors=source, **settings) for x in (scores, forecasts)
    )
    return Study(methods, forecasts, scores, given, too_large=too_large)


def _plan(tested: xr.DataArray, methods: StudyMethods, refit: int) -> tuple[list[str], int]:
    """The estimators that would take too long, and into how many jobs to split the test days."""
    experts, nodes, days = (tested.sizes[dim] for dim in ("expert", "node", "day"))
    too_large = [x for x in _FULL if x in methods.all and experts * nodes > _MOST_COLUMNS]
    # About the work of the eigendecompositions: the full matrix, and each expert's block.
    cubes = (experts**3 * (not too_large) + experts) * nodes**3
    if not methods.quick and tested.size / (experts * nodes) * cubes / refit > _A_MINUTE:
        sooner = advice("{quick} gives the verdict much sooner.", quick=True)
        log.info("This study will take minutes.%s", sooner)
    return too_large, min(max(-(-tested.size // _VALUES_OF_A_JOB), 4), max(days // 32, 1))


def _combinations(pending: dict[str, Future[Any]]) -> dict[str, xr.DataArray]:
    """Wait for the reference and for adaptive."""
    wait(list(pending.values()), "Combining")
    with comparison.one_screening_warning():
        found = {REFERENCE: result(pending[REFERENCE])}
        try:
            found[ADAPTIVE] = result(pending[ADAPTIVE])
        except XthiefError as error:  # In-sample errors serve the others, but not this one.
            warn(f"The study leaves out {ADAPTIVE}. {error}")
    return found


def _collect(corrections: list[Future[Any]], by_days: list[Future[Any]]) -> Iterator[xr.DataArray]:
    """The forecasts of all other methods, on the test period."""
    for future in corrections:
        with suppress(XthiefError):  # Such as an expert without the finest level.
            yield result(future, quiet=True)
    parts = (result(future, quiet=True) for future in by_days)
    yield xr.concat(parts, "day", coords="minimal", compat="override")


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
