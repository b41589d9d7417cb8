"""The minimum-variance coherent combination (Girolimetto, "Thick as THieFs", Proposition 1)."""

from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.covariance.moments import divide
from xthief.solver.columns import Columns
from xthief.solver.lapack import cholesky, substitute
from xthief.solver.whitening import Whitener

# Below this pivot ratio the normal equations lose too many digits, as they do beside exact
# forecasts, and QR takes over.
_ILL_CONDITIONED = 1e-5


class System:
    """y = (S'K' W^-1 K S)^-1 S'K' W^-1 f for a batch of days.

    Parameters
    ----------
    whitener
        W, factorised.
    summing
        S, of shape (day or 1, target, m).
    forecasts
        Shape (day, column, k), without NaN: k forecasts that share each day's W.
    """

    def __init__(
        self, columns: Columns, whitener: Whitener, summing: Floats, forecasts: Floats
    ) -> None:
        self._columns, self._whitener, self._forecasts = columns, whitener, forecasts
        self.summing, self.used, self.singular = summing, whitener.used, whitener.singular
        self._covered: Bools = whitener.used.reshape(len(forecasts), -1, columns.targets).max(
            axis=1
        )
        self._exists = np.broadcast_to(summing.any(axis=1), (len(forecasts), columns.unknowns))
        self.determined = self._determined(columns)
        """Whether the forecasts in use determine every unknown."""

        # With W = L L', this is the ordinary regression of L^-1 f on L^-1 K S.
        self._rows = rows = whitener.whiten(columns.repeat(summing), forecasts)
        if (unused := ~(self._exists & self.determined[:, None])).any():
            # An unknown that does not exist or is not determined is set to zero by one more row.
            rows = rows * self.determined[:, None, None]
            rows = np.hstack([rows, unused[:, :, None] * np.eye(columns.unknowns, rows.shape[-1])])
        self.factor, self.unknowns = _least_squares(rows, columns.unknowns)
        """R with R'R = S'K' W^-1 K S in its upper triangle, and y of shape (day, m, k)."""

    def _determined(self, columns: Columns) -> Bools:
        if columns.tree.nested:
            bottom = columns.bottom[: columns.targets]
            determined = self._covered[:, bottom].sum(axis=1) == self._exists.sum(axis=1)
        else:
            determined = np.zeros(len(self._covered), dtype=bool)
        for day in np.flatnonzero(~determined).tolist():
            unknowns = self._exists[day].sum()
            if self._covered[day].sum() >= unknowns > 0:
                rows = self._summing_on(day)[self._covered[day]]
                determined[day] = np.linalg.matrix_rank(rows) == unknowns
        return determined

    def _summing_on(self, day: int) -> Floats:
        return self.summing[day % len(self.summing)]

    def structural(self) -> Floats:
        """The unknowns by the structural form."""
        return self.unknowns

    def projection(self) -> Floats:
        """The unknowns by the zero-constrained form.

        The experts are pooled to z = W_c K' W^-1 f, with W_c^-1 = K' W^-1 K = R'R, and z is then
        projected on C z = 0. In the coordinates R z that projection is orthogonal. Only targets
        that some expert forecasts take part.
        """
        from scipy.linalg import null_space, solve_triangular

        targets = self._covered.shape[1]
        whitened = self._whitener.whiten(
            self._columns.repeat(np.eye(targets)[None]), self._forecasts
        )
        unknowns = np.zeros_like(self.unknowns)
        for day in np.flatnonzero(self.determined).tolist():
            covered, rows = self._covered[day], whitened[day]
            summing, n = self._summing_on(day)[covered], covered.sum()
            upper = triangular(np.hstack([rows[:, :targets][:, covered], rows[:, targets:]]))
            factor, pooled = upper[:n, :n], upper[:n, n:]
            if (constraints := null_space(summing.T)).size:
                basis = np.linalg.qr(solve_triangular(factor, constraints, trans="T"))[0]
                pooled = pooled - basis @ (basis.T @ pooled)
            unknowns[day] = np.linalg.lstsq(summing, solve_triangular(factor, pooled))[0]
        return unknowns

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the unknowns' errors that the model implies, (S'K' W^-1 K S)^-1."""
        identity = np.zeros_like(self.factor) + np.eye(self.factor.shape[-1])
        return _solve_normal(self.factor, identity)

    @cached_property
    def weights(self) -> Floats:
        """G', of shape (day, column, m): the weight of each forecast in each unknown."""
        design = self._rows[..., : self.factor.shape[-1]]
        return self._whitener.back_substitute(design @ self.covariance)

    def _by_expert(self, values: Floats) -> Floats:
        """Split the column axis of (day, column, k) into (expert, target)."""
        return values.reshape(len(values), -1, self._columns.targets, values.shape[-1])

    def shares(self, rows: Bools | None = None) -> Floats:
        """Each expert's share (day, expert, 1). The shares sum to 1.

        By default it is trace(G_q S) / m. With `rows` of S, it is their mean response S G_q S 1 to
        a rise of all the expert's periods by one, relative to S 1.
        """
        weights = self._by_expert(self.weights)
        if rows is None:
            shares = (weights * self.summing[:, None]).sum(axis=(2, 3))
        else:
            ones = self.summing.sum(axis=2, keepdims=True)
            mean = divide(
                self.summing[:, rows], np.abs(self.summing[:, rows]).sum(2, keepdims=True)
            ).sum(axis=1)
            shares = np.vecdot((weights * ones[:, None]).sum(axis=2), mean[:, None])
        shares = divide(shares, shares.sum(axis=1, keepdims=True))
        return np.where(self.determined[:, None], shares, np.nan)[..., None]

    def contributions(self) -> Floats:
        """S G_q f_q for each expert q, of shape (day, expert and target, k). They sum to z."""
        parts = self._by_expert(self.weights).swapaxes(2, 3) @ self._by_expert(self._forecasts)
        exists = self.determined[:, None] & self.summing.any(axis=2)
        parts = np.where(exists[:, None, :, None], self.summing[:, None] @ parts, np.nan)
        return parts.reshape(len(parts), -1, parts.shape[-1])


def triangular(rows: Floats) -> Floats:
    """R of the QR decomposition, so that R'R = rows' rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _solve_normal(factor: Floats, sides: Floats) -> Floats:
    """Overwrite `sides` with (R'R)^-1 times them."""
    substitute(factor, sides, transposed=True)
    substitute(factor, sides, transposed=False)
    return sides


def _least_squares(rows: Floats, m: int) -> tuple[Floats, Floats]:
    """Regress the last columns of each matrix on its first m."""
    # BLAS computes only half of a symmetric product, which is faster only for large matrices.
    symmetric = m >= 64 and rows.shape[2] < 1.5 * m
    normal = ((rows if symmetric else rows[..., :m]).swapaxes(1, 2) @ rows)[:, :m]
    factor, solution = normal[:, :, :m].copy(), normal[:, :, m:].copy()
    cholesky(factor)
    ill_conditioned = factor.diagonal(0, 1, 2) ** 2 <= _ILL_CONDITIONED * normal.diagonal(0, 1, 2)
    _solve_normal(factor, solution)
    for day in np.flatnonzero(ill_conditioned.any(axis=1)):
        upper = triangular(rows[day])
        factor[day], solution[day] = upper[:m, :m], upper[:m, m:]
        substitute(factor[day], solution[day], transposed=False)
    return factor, solution
