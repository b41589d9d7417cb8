"""A method on one batch: the combination in one step, or averaging before or after reconciling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.blocks import estimate_blocks
from xthief.covariance.moments import Rows, SampleMoments, divide
from xthief.covariance.scratch import scratch
from xthief.covariance.shrinkage import SHRINKAGE
from xthief.covariance.structures import STRUCTURES
from xthief.solver.batch import Batch, Estimator, Pool
from xthief.solver.gls import System, Whitener, triangular

_NEGLIGIBLE = 1e-8
# Errors below this fraction of the forecasts are rounding.
_ROUNDING = 1e-13

FORMS = {"structural": System.structural, "projection": System.projection}

AVERAGES = {
    "sa": Estimator(STRUCTURES["ols"]),
    "var": Estimator(STRUCTURES["diagonal"], STRUCTURES["diagonal"].rule),
    "cov": Estimator(STRUCTURES["by_node"], SHRINKAGE["linear"]),
}
"""Equal, inverse-variance and minimum-variance weights are all W^-1 1, for different W."""


class Method(NamedTuple):
    """What to do with a pool of experts.

    An estimator alone combines in one step, and an average alone is not coherent. With both, the
    experts are averaged and then reconciled, or the reverse.
    """

    estimator: Estimator | None = None
    pool: Pool = None
    average: Estimator | None = None
    reconcile_first: bool = False
    form: Callable[[System], Floats] = System.structural

    @property
    def estimators(self) -> list[Estimator]:
        """The estimators of its one or two steps."""
        return [step for step in (self.estimator, self.average) if step is not None]

    @property
    def needs_errors(self) -> bool:
        """Whether any step learns from errors."""
        return any(step.needs_errors for step in self.estimators)


class Solution(NamedTuple):
    """A method's result on a batch."""

    values: Floats
    """Shape (case, target, k), and NaN where there is no result."""
    factor: Floats | None
    """R, with R'R the precision of the unknowns, if the result is coherent."""
    used: Bools
    """Shape (case, column): the forecasts that took part."""
    singular: Ints
    """For each case, a column at which W is not positive definite, or -1."""


def solve(batch: Batch, method: Method) -> Solution:
    """Apply a method to a batch."""
    if method.average is not None:
        two_steps = _reconcile_first if method.reconcile_first else _combine_first
        return two_steps(batch, method, method.average)
    assert method.estimator is not None
    system = batch.system(method.estimator, method.pool)
    values = system.summing @ method.form(system)
    values[~(system.determined[:, None] & system.summing.any(axis=2))] = np.nan
    return Solution(values, system.factor, system.used, system.singular)


def _average_weights(whitener: Whitener, experts: int) -> Floats:
    """W^-1 1, scaled to sum to 1 over the experts, of shape (case, expert, target)."""
    cases, size = whitener.used.shape
    ones = whitener.whiten(np.ones((1, size, 1)), np.empty((cases, size, 0)))
    precision = whitener.back_substitute(ones).reshape(cases, experts, -1)
    # Beside an exact expert, the others' weights would be what is left of its tiny variance.
    precision *= np.abs(precision) > _NEGLIGIBLE * np.abs(precision).max(axis=1, keepdims=True)
    return divide(precision, precision.sum(axis=1, keepdims=True))


def _combine_first(batch: Batch, method: Method, average: Estimator) -> Solution:
    whitener = Whitener(batch.covariance(average, method.pool), batch.precision_in(method.pool))
    weights = _average_weights(whitener, len(batch.columns.experts))
    values = np.einsum("dqi,dqik->dik", weights, batch.forecasts.reshape(*weights.shape, -1))
    has = (weights != 0).max(axis=1)
    if method.estimator is None:
        values[~has] = np.nan
        return Solution(values, None, whitener.used, whitener.singular)
    averaged = None
    if method.estimator.needs_errors and batch.history is not None:
        errors, row_weights = batch.history.rows(batch.days)
        by_expert = errors.reshape(len(errors), *weights.shape[1:], errors.shape[-1])
        mixed = _average_errors(by_expert, weights)
        # If one expert is exact at every node, no larger error shows that its own are noise.
        alone = (weights.max(axis=1) == has).all(axis=1)
        noise = _ROUNDING * np.abs(values[alone]).max(axis=(1, 2), keepdims=True)
        mixed[alone] *= np.abs(mixed[alone]) > noise
        averaged = Rows(mixed, row_weights)
    single = batch.as_one_expert(values, has, averaged)
    solution = solve(single, Method(method.estimator, form=method.form))
    singular = np.where(solution.singular < 0, -1, whitener.used.argmax(axis=1))
    return solution._replace(used=whitener.used, singular=singular)


def _average_errors(errors: Floats, weights: Floats) -> Floats:
    """The errors (case or 1, expert, target, row) that today's weights would have made.

    Where an expert has no error, its weight is shared among the others, by their absolute weights.
    """

    def mix(factors: Floats, values: Floats) -> Floats:
        if len(values) == 1:  # One product for all cases.
            mixed = scratch(len(factors), *values.shape[2:])
            np.matmul(factors.transpose(2, 0, 1), values[0].swapaxes(0, 1), mixed.swapaxes(0, 1))
            return mixed
        return (factors.swapaxes(1, 2)[:, :, None] @ values.swapaxes(1, 2))[:, :, 0]

    missing = np.isnan(errors)
    if not missing.any():
        mixed = mix(weights, errors)
        mixed[~(weights != 0).max(axis=1)] = np.nan
        return mixed
    errors, size = np.where(missing, 0, errors), np.abs(weights)
    known = mix(size, 1.0 - missing)
    patched = np.where(known > 0, divide(mix(size, errors), known), np.nan)
    return np.where((mix(size, 1.0 * missing) > 0) | (known == 0), patched, mix(weights, errors))


def _reconcile_first(batch: Batch, method: Method, average: Estimator) -> Solution:
    """Each expert gets one weight for all nodes, since any other average would be incoherent."""
    assert method.estimator is not None
    experts = len(batch.columns.experts)
    pool = range(experts) if method.pool is None else method.pool
    systems = [batch.system(method.estimator, (expert,)) for expert in pool]
    solutions = [solve(batch, method._replace(pool=(expert,), average=None)) for expert in pool]
    precision = batch.precision_in(method.pool)
    present = precision.reshape(len(precision), experts, -1).max(axis=2) > 0
    has = np.stack([system.determined for system in systems], axis=1) & present[:, pool]

    if average.rule is None:
        weights = divide(has, has.sum(axis=1, keepdims=True))
    else:
        assert average.structure is not None
        members = np.arange(len(pool))
        columns = members[:, None] if "expert" in average.structure.keys else members[None]
        moments = SampleMoments(_reconciled_errors(batch, systems), columns)
        least = batch.min_periods * batch.columns.unknowns
        w = estimate_blocks(average.rule, [(columns, moments)], np.ones(len(pool)), least, has, {})
        whitener = Whitener(w, has.astype(float))
        weights = _average_weights(whitener, len(pool))[..., 0]

    each = np.nan_to_num([solution.values for solution in solutions])
    values = np.einsum("dq,qdik->dik", weights, each)
    values[~((weights != 0).max(axis=1)[:, None] & batch.summing.any(axis=2))] = np.nan
    # Limits are met in the metric of the experts' precisions, averaged by the size of the weights.
    factors = [
        np.triu(system.factor) * np.sqrt(abs(weight))[:, None, None]
        for system, weight in zip(systems, weights.T, strict=True)
    ]
    used = np.any([solution.used for solution in solutions], axis=0)
    singular = np.max([solution.singular for solution in solutions], axis=0)
    values[singular >= 0] = np.nan
    return Solution(values, triangular(np.hstack(factors)), used, singular)


def _reconciled_errors(batch: Batch, systems: list[System]) -> Rows:
    """Each expert's errors after today's reconciliation, as one sample over days and unknowns."""
    assert batch.history is not None
    errors, weights = batch.history.rows(batch.days)
    samples = []
    for system in systems:
        own = system.used.any(axis=0)
        missing = np.isnan(errors[:, own])
        reconciled = system.weights[:, own].swapaxes(1, 2) @ np.where(missing, 0, errors[:, own])
        incomplete = system.used[:, None, own].astype(float) @ missing > 0
        samples.append(np.where(incomplete, np.nan, reconciled).reshape(len(reconciled), -1))
    unknowns = batch.columns.unknowns
    return Rows(np.stack(samples, axis=1), None if weights is None else np.tile(weights, unknowns))
