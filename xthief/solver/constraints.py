"""The exact optimum under bounds and fixed values."""

import numpy as np

from xthief.arrays import Floats, Ints, alike
from xthief.solver.lapack import substitute

# Relative to the size of the values: what rounding alone can do, and what counts as a violation.
_ROUNDING = 1e-13
_VIOLATION = 1e-10
# Fixed values imply each other where a singular value is below this fraction of the largest.
_REDUNDANT = 1e-10


class InfeasibleError(ArithmeticError):
    """No coherent forecast meets the limits of a `case` on some `targets` together."""

    def __init__(self, case: int, targets: Ints) -> None:
        super().__init__(case, targets)
        self.case, self.targets = case, targets


def constrain(
    values: Floats, summing: Floats, factor: Floats | None, lower: Floats, upper: Floats
) -> Floats:
    """Move coherent forecasts z = S y into their limits, with the least change |R (y - y0)|.

    With R'R the precision of y, that is the constrained optimum of the combination itself. Fixed
    values need only a projection, so the bounds are looked at for the cases that then break one.

    Parameters
    ----------
    values
        z, of shape (case, target). NaN where a target does not exist.
    summing
        S, of shape (target, m).
    factor
        R (case, m, m) in its upper triangle, or None for the identity.
    lower, upper
        The limits, like `values`: infinite or NaN for none, and equal for a fixed value.
    """
    moved = values.copy()
    meet_fixed(moved[..., None], summing, factor, lower, upper)
    violation = np.fmin(_violation(values, lower, upper), _violation(moved, lower, upper))
    scale = np.fmax.reduce(np.abs(values), axis=1)
    if (cases := np.flatnonzero(violation > _ROUNDING * scale)).size:
        steps = _steps(summing, None if factor is None else factor[cases])
        moved[cases] = _least_distance(cases, values[cases], steps, lower[cases], upper[cases])

    moved = _clip(moved, lower, upper)
    # Rebuilt from its finest level, a block of zeros is zero and not -1e-16.
    single = (summing == 1) & (np.count_nonzero(summing, axis=1) == 1)[:, None]
    if (single.any(axis=0) == summing.any(axis=0)).all():
        finest = np.nan_to_num(moved[:, single.argmax(axis=0)])
        moved = _clip(np.where(np.isnan(moved), np.nan, finest @ summing.T), lower, upper)
    return moved


def meet_fixed(
    values: Floats, summing: Floats, factor: Floats | None, lower: Floats, upper: Floats
) -> None:
    """`constrain` to the fixed values alone, in place, for k forecasts (case, target, k) a case.

    Fixed values that contradict each other stay unmet.
    """
    fixed = lower == upper
    if not fixed.any():
        return
    fixed[fixed] = ~np.isnan(values[fixed]).all(axis=-1)
    for cases in alike(fixed):
        if (targets := np.flatnonzero(fixed[cases[0]])).size:
            steps = _steps(summing, None if factor is None else factor[cases])
            at, normals = (cases[:, None], targets), steps[..., targets, :]
            wanted, given = lower[at][..., None], values[at]
            values[cases] += steps @ (np.linalg.pinv(normals, _REDUNDANT) @ (wanted - given))
            is_met = np.abs(values[at] - wanted) <= _ROUNDING * (np.abs(wanted) + np.abs(given))
            values[at] = np.where(is_met, wanted, values[at])


def _steps(summing: Floats, factor: Floats | None) -> Floats:
    """S R^-1: how z moves with the coordinates R y, in which the change is a plain distance."""
    if factor is None:
        return summing
    steps = np.broadcast_to(summing.T, (*factor.shape[:-1], len(summing))).copy()
    substitute(np.ascontiguousarray(factor), steps, transposed=True)
    return steps.mT


def _least_distance(
    cases: Ints, values: Floats, steps: Floats, lower: Floats, upper: Floats
) -> Floats:
    """`constrain` for some `cases` that break a limit, by the dual: non-negative least squares.

    The dual finds the binding limits, which are then met exactly (Lawson and Hanson 1974,
    chapter 23).
    """
    from scipy.optimize import nnls

    shortfall = np.hstack([lower - values, values - upper])
    limits = np.flatnonzero(np.isfinite(shortfall).any(axis=0))
    shortfall, targets = shortfall[:, limits], limits % values.shape[1]
    # A limit that only other cases have becomes a row of zeros, which never binds.
    stated = np.isfinite(shortfall)
    shortfall[~stated] = 0
    scale = np.fmax(np.nanmax(np.abs(values), axis=1), shortfall.max(axis=1))
    normals = steps[..., targets, :]
    length = np.where(stated, np.sqrt(np.vecdot(normals, normals)), np.inf)
    normals = normals * (np.where(limits < values.shape[1], 1, -1) / length)[..., None]
    distance = shortfall / length
    # The slack keeps redundant fixed values from contradicting each other by rounding.
    relaxed = (distance - _ROUNDING * scale[:, None] / length) / distance.max(axis=1)[:, None]
    systems = np.hstack([normals.mT, relaxed[:, None]])
    last = np.eye(systems.shape[1])[-1]
    dual = np.array([nnls(system, last, maxiter=50 * len(limits))[0] for system in systems])

    binding, move = dual > 0, np.empty((len(values), steps.shape[-1], 1))
    for group in alike(binding.sum(axis=1)):
        at = group[:, None], binding[group].nonzero()[1].reshape(len(group), -1)
        inverse = np.linalg.pinv(normals[at], np.finfo(float).eps * len(last))
        move[group] = inverse @ distance[at][..., None]
    values = values + (steps @ move)[..., 0]
    if (unmet := _violation(values, lower, upper) > _VIOLATION * scale).any():
        weights = dual[unmet][0]
        raise InfeasibleError(cases[unmet][0], np.unique(targets[weights > 1e-9 * weights.max()]))
    case, limit = binding.nonzero()
    values[case, targets[limit]] = np.hstack([lower, upper])[case, limits[limit]]
    return values


def _violation(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """By how much each case breaks its worst limit."""
    return np.fmax.reduce(np.fmax(lower - values, values - upper), axis=1)


def _clip(values: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.where(values < lower, lower, np.where(values > upper, upper, values))
