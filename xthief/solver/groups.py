"""Reconciliation across many series, with sparse matrices (Wickramasuriya and others 2019, 2020).

The forecasts z = (b, a) of the parts b and their totals a should meet C z = 0, for C = [A, -I].
The covariance of their errors is W = D + U U': a diagonal, and a column of U for each past error.
So the only large system is C D C', which is sparse, and has a row for each total.
"""

from typing import TYPE_CHECKING

import numpy as np

from xthief.arrays import Bools, Floats, alike
from xthief.covariance.moments import divide

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_ERRORS = 100
"""The covariance has a term for each past error, so callers give it at most so many."""
# A series without errors gets this fraction of the mean variance, so it all but stays as it is.
_EXACT = 1e-10
_LEAST_INTENSITY = 0.05
_MOST_ROUNDS = 30


def shrunk_covariance(errors: Floats, parts: Floats) -> tuple[Floats, Floats]:
    """D and U for the linear shrinkage of `covariance.shrinkage`, from errors (series, time).

    Lambda needs only the products of the times with each other, which are few. An error that is
    NaN counts as uncorrelated. A series with none gets the usual variance of so many `parts`.
    """
    count, times = np.sum(~np.isnan(errors), axis=1, dtype=float), errors.shape[1]
    errors = np.nan_to_num(errors)
    variance = divide(np.vecdot(errors, errors), count)
    usual = np.median((variance / parts)[count > 0]) if count.any() else 1
    variance = np.where(count > 0, variance, usual * parts)
    x = divide(errors, np.sqrt(variance)[:, None])
    correlations = (np.sum((x.T @ x) ** 2) - np.sum(np.vecdot(x, x) ** 2)) / max(times, 1) ** 2
    fourth = (np.sum(np.vecdot(x.T, x.T) ** 2) - np.sum(x**4)) / max(times, 1)
    intensity = 1.0
    if times > 2 and correlations > 0:
        intensity = np.clip(
            (fourth - correlations) / (times - 1) / correlations, _LEAST_INTENSITY, 1
        )
    factors = errors * np.sqrt((1 - intensity) / max(times, 1))
    return variance - np.vecdot(factors, factors) + (_EXACT * variance.mean() or 1), factors


def reconciled_parts(
    summing: "csr_array", forecasts: Floats, diagonal: Floats, factors: Floats, is_floored: Bools
) -> Floats:
    """The parts (part, period) of the coherent forecasts that are nearest in the metric of W.

    Parameters
    ----------
    summing
        A, of shape (total, part).
    forecasts
        Shape (part and total, period). A part that is NaN counts as zero, and stays NaN. A total
        that is NaN has no say.
    diagonal, factors
        D and U, which all periods share.
    is_floored
        The parts that may not be negative. Those that would be are held at zero, and let go again
        if they would rise, until that set no longer changes.
    """
    from scipy import sparse

    count = summing.shape[1]
    constraints = sparse.hstack([summing, -sparse.eye_array(summing.shape[0])], format="csr")
    is_missing, values = np.isnan(forecasts), np.nan_to_num(forecasts)
    at_zero, result = np.zeros((count, values.shape[1]), bool), np.empty_like(values[:count])
    unsettled = np.arange(values.shape[1])
    for _ in range(_MOST_ROUNDS):
        for group in alike(at_zero.T[unsettled], is_missing.T[unsettled]):
            periods = unsettled[group]
            known = ~is_missing[:, periods[0]]
            is_held = np.pad(at_zero[:, periods[0]], (0, len(values) - count))
            arrays = values[:, periods], diagonal, factors * known[:, None]
            result[:, periods] = _solve(constraints[known[count:]], *arrays, known, is_held)[:count]
        is_negative = (result < 0) & is_floored[:, None] & ~is_missing[:count]
        unsettled, at_zero = np.flatnonzero((is_negative != at_zero).any(axis=0)), is_negative
        if not len(unsettled):
            break
    return np.where(is_missing[:count], np.nan, np.where(at_zero, 0, result))


def _solve(
    constraints: "csr_array",
    values: Floats,
    diagonal: Floats,
    factors: Floats,
    known: Bools,
    is_held: Bools,
) -> Floats:
    """Z = f + U g - D C' mu, if some series are held at zero. These get what they would be if not.

    With M = C D C' and B = C U over the other series F, and H for those that are held,

        (I + U_H' D^-1 U_H + B' M^-1 B) g = -U_H' D^-1 f_H - B' M^-1 C f_F,
        mu = M^-1 (C f_F + B g).
    """
    from scipy.sparse.linalg import splu

    if not constraints.shape[0]:
        return values
    free = constraints.multiply(known & ~is_held).tocsr()
    normal = splu((free.multiply(diagonal) @ free.T).tocsc(), permc_spec="MMD_AT_PLUS_A")
    loadings, misfit = free @ factors, free @ values
    solved, held = normal.solve(loadings), factors[is_held].T / diagonal[is_held]
    system = np.eye(factors.shape[1]) + held @ factors[is_held] + loadings.T @ solved
    common = -np.linalg.solve(system, held @ values[is_held] + solved.T @ misfit)
    multipliers = normal.solve(misfit) + solved @ common
    return np.asarray(values + factors @ common - diagonal[:, None] * (constraints.T @ multipliers))
