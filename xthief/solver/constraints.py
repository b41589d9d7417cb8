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
    values are met for all cases at once. A case that then breaks a bound is an optimisation of its
    own.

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
    violation = np.fmax.reduce(np.fmax(lower - moved, moved - upper), axis=1)
    scale = np.fmax.reduce(np.abs(values), axis=1)
    for case in np.flatnonzero(violation > _ROUNDING * scale).tolist():
        steps = _steps(summing, None if factor is None else factor[case])
        moved[case] = _least_distance(case, values[case], steps, lower[case], upper[case])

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
    case: int, values: Floats, steps: Floats, lower: Floats, upper: Floats
) -> Floats:
    """`constrain` for one case, by its dual, which is non-negative least squares.

    The dual finds the binding limits, which are then met exactly (Lawson and Hanson 1974,
    chapter 23).
    """
    from scipy.optimize import nnls

    shortfall = np.concatenate([lower - values, values - upper])
    limits = np.flatnonzero(np.isfinite(shortfall))
    shortfall, targets = shortfall[limits], limits % len(values)
    scale = max(np.nanmax(np.abs(values)), shortfall.max())
    if (shortfall <= _ROUNDING * scale).all():
        return values
    normals = np.where(limits < len(values), 1, -1)[:, None] * steps[targets]
    length = np.linalg.norm(normals, axis=1)
    normals, distance = normals / length[:, None], shortfall / length
    # The slack keeps redundant fixed values from contradicting each other by rounding.
    relaxed = (distance - _ROUNDING * scale / length) / distance.max()
    last = np.eye(1, steps.shape[1] + 1, steps.shape[1])[0]
    dual = nnls(np.vstack([normals.T, relaxed]), last, maxiter=50 * len(limits))[0]
    binding = dual > 0
    move = np.linalg.lstsq(normals[binding], distance[binding])[0]
    if ((distance - normals @ move) * length > _VIOLATION * scale).any():
        raise InfeasibleError(case, np.unique(targets[dual > 1e-9 * dual.max()]))
    values = values + steps @ move
    values[targets[binding]] = np.concatenate([lower, upper])[limits[binding]]
    return values


def _clip(values: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.where(values < lower, lower, np.where(values > upper, upper, values))
