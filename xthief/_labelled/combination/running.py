"""Run methods on a problem, chunk by chunk."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xthief._errors import LostDaysWarning, XthiefError, show
from xthief._kernels import Bools, Floats, Ints
from xthief._kernels.solver.methods import Method, solve
from xthief._labelled.combination.diagnosis import Diagnosis, lost_days
from xthief._labelled.combination.limits import Enforcer
from xthief._labelled.combination.plan import Plan
from xthief._labelled.combination.problem import Problem
from xthief._labelled.layout import Chunk, duration_of, map_days


class Tolerance(NamedTuple):
    """Which failures of a method give NaN and a warning instead of an error."""

    no_result: bool = False
    singular: bool = False


@dataclass(frozen=True)
class _Kernel:
    plan: Plan
    methods: Mapping[Hashable, Method]
    tolerate: Tolerance
    shares: bool
    reported: Any

    def __call__(self, chunk: Chunk, **arrays: Floats) -> Floats:
        plan, grid = self.plan, self.plan.grid
        limits = {name: arrays.pop(name) for name in ("lower", "upper", "fixed") if name in arrays}
        enforce = Enforcer(grid, plan.zones, chunk.days, **limits) if limits else None
        sweep = plan.sweep(chunk, **arrays)
        diagnosis = Diagnosis(sweep, plan.experts, chunk.days)
        chunk.warnings += diagnosis.twins() + diagnosis.aggregation()

        width = grid.experts if self.shares else grid.targets
        result = np.empty((len(self.methods), len(chunk.days), width))
        used = np.zeros((len(self.methods), grid.size), dtype=bool)
        singular: dict[Hashable, str] = {}
        for batch, days in sweep.batches():
            for at, (label, method) in enumerate(self.methods.items()):
                solution = solve(batch, method)
                used[at] |= solution.used.any(axis=0)
                if label not in singular and solution.singular.max() >= 0:
                    run = int(solution.singular.argmax())
                    singular[label] = diagnosis.singular(
                        method, days[run, 0], solution.singular[run]
                    )
                    if not self.tolerate.singular:
                        raise XthiefError(self._of(label) + singular[label])
                if self.shares and method.estimator:
                    result[at, days] = batch.system(method.estimator, method.pool).shares()[:, None]
                    continue
                result[at, days] = solution.values.swapaxes(1, 2)
                if enforce and solution.factor is not None:
                    _enforce(enforce, result[at], days, batch.summing, solution.factor)

        chunk.warnings += [self._of(label) + reason for label, reason in singular.items()]
        reported = np.isin(chunk.days, chunk.days if self.reported is None else self.reported)
        self._explain(chunk, diagnosis, np.isnan(result).min(axis=2), used, singular, reported)
        if not reported.any():
            chunk.warnings.clear()
        shape = (grid.experts,) if self.shares else arrays["forecast"].shape[1:-1]
        return result.swapaxes(1, 2).reshape(len(result), *shape, -1)

    def _of(self, label: Hashable) -> str:
        return f"{show(label)}: " if len(self.methods) > 1 else ""

    def _explain(
        self,
        chunk: Chunk,
        diagnosis: Diagnosis,
        empty: Bools,
        used: Bools,
        skip: Any,
        reported: Bools,
    ) -> None:
        """Report the days and experts that were lost, except while the first errors accrue."""
        plan, sweep = self.plan, diagnosis.sweep
        offered = sweep.offered.any(axis=0).reshape(plan.grid.experts, -1).any(axis=1)
        lost, failures = {}, []
        for at, (label, method) in enumerate(self.methods.items()):
            if label in skip or not (method.estimator or (method.average and method.average.rule)):
                continue
            if empty[at].all():
                failures.append(self._of(label) + diagnosis.no_result(method))
                if plan.longest_window < diagnosis.days_needed(method) or chunk.all_days:
                    if not self.tolerate.no_result or len(failures) == len(self.methods):
                        chunk.failure = failures[0]
                    chunk.warnings.append(failures[-1])
                    continue
            if (
                days := reported
                & empty[at]
                & ~diagnosis.warming_up(method, empty[at], chunk.skipped)
            ).any():
                lost[label] = days
            if chunk.days[-1] == plan.last_day:
                idle = offered & ~used[at].reshape(plan.grid.experts, -1).any(axis=1)
                chunk.warnings += diagnosis.left_out(method, idle)
        if lost:
            names = [str(label) for label in lost] if len(self.methods) > 1 else []
            days = np.any(list(lost.values()), axis=0)
            chunk.warnings.append(LostDaysWarning(lost_days(chunk.days[days], names)))


def _enforce(
    enforce: Enforcer, result: Floats, days: Ints, summing: Floats, factor: Floats
) -> None:
    for run, members in enumerate(days):
        for day in range(members[0], members[-1] + 1):
            result[day] = enforce(result[day], day, summing[run % len(summing)], factor[run])


def run(
    problem: Problem,
    methods: Mapping[Hashable, Method] | Sequence[Method],
    *,
    trust: xr.DataArray | None = None,
    given: Mapping[str, xr.DataArray] | None = None,
    tolerate: Tolerance = Tolerance(),  # noqa: B008
    shares: bool = False,
    reported: Any = None,
) -> xr.DataArray:
    """Solve a problem by several methods, lazily if its arrays are lazy.

    Parameters
    ----------
    methods
        By label, or as a sequence.
    trust
        Dimensions (..., expert, day) on the forecast's days: a finite factor on each expert's
        precision, where zero leaves the expert out.
    given
        The arrays `covariance`, `block` and `slot` of a W that is not estimated.
    shares
        Return each expert's share instead of the forecast.
    reported
        The days that warnings may be about, if not all are part of the user's result.

    Returns
    -------
    DataArray
        Packed, with dimensions (..., method, [zone,] node, day) and no labels on `method`.
    """
    labelled: dict[Any, Method] = dict(
        methods if isinstance(methods, Mapping) else enumerate(methods)
    )
    plan = Plan.of(problem, list(labelled.values()))
    learning = [any(step.needs_errors for step in m.estimators) for m in labelled.values()]
    if (all if tolerate.no_result else any)(learning):
        problem.require_history()
    if "method" in problem.forecast.dims:
        raise XthiefError('forecast has the dimension "method". Rename it, as to "expert".')
    today = {"forecast": problem.forecast, "duration": duration_of(problem.forecast)}
    today |= {**problem.limits, **(given or {}), **({} if trust is None else {"trust": trust})}
    targets: dict[Hashable, int] = {"expert": plan.grid.experts} if shares else problem.targets
    return map_days(
        _Kernel(plan, labelled, tolerate, shares, reported),
        today,
        {} if problem.errors is None else {"errors": problem.errors},
        problem.windows,
        core=("expert", *problem.targets, "lag", "partner"),
        output={"method": len(labelled), **targets},
    )
