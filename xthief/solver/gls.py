"""The minimum-variance coherent combination (Girolimetto, "Thick as THieFs", Proposition 1).

W is block-diagonal, and only its Cholesky factor is applied. No inverse is formed, and no dense W.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats, Ints, alike
from xthief.covariance.blocks import Blocks
from xthief.covariance.moments import divide
from xthief.covariance.scratch import scratch
from xthief.solver.columns import Columns
from xthief.solver.lapack import cholesky, substitute

# Below this pivot ratio the normal equations lose too many digits, as they do beside exact
# forecasts, and QR takes over.
_ILL_CONDITIONED = 1e-5
# A column whose variance the others explain up to this fraction is a combination of them.
_DEPENDENT = 1e-12


class Whitener:
    """W = L L' for each case of a batch, on the columns that the case uses.

    Parameters
    ----------
    blocks
        W. Its case axis may have length 1.
    precision
        Shape (case, column): a factor on each column's precision, zero where it has no forecast.
    """

    def __init__(self, blocks: Sequence[Blocks], precision: Floats) -> None:
        self.used: Bools = np.zeros(precision.shape, dtype=bool)
        """Shape (case, column). A case whose W is singular uses none."""
        self.singular: Ints = np.full(len(precision), -1)
        """For each case, a column at which W is not positive definite, or -1."""
        self._stacks: list[tuple[Ints, Floats, Floats]] = []
        for columns, (matrix, diagonal, scale, _), usable in blocks:
            gain = np.sqrt(precision[:, columns]) * usable / scale
            self.used[:, columns] = used = gain > 0
            if not (wanted := used.any(axis=(0, 2))).all():
                columns, gain, used = columns[wanted], gain[:, wanted], used[:, wanted]
                matrix, diagonal = matrix[:, wanted], diagonal[:, wanted]
            if len(columns):
                factor, diagonal = _blocks_in_use(matrix, diagonal, used)
                cholesky(factor)
                sound = np.einsum("...ii->...i", factor) ** 2 > _DEPENDENT * np.abs(diagonal)
                if not sound.all():
                    sound = sound.reshape(len(sound), -1)
                    failed = ~sound.all(axis=1)
                    self.singular[failed] = columns.ravel()[sound[failed].argmin(axis=1)]
                    factor[failed] = np.eye(columns.shape[1])
                self._stacks.append((columns, gain, factor))
        self.used[self.singular >= 0] = False

    def whiten(self, design: Floats, values: Floats) -> Floats:
        """L^-1 [design, values], of shape (case, row, m + k).

        `design` is (case or 1, column, m), and `values` is (case, column, k). Columns that are not
        in use give rows of zeros, or no row.
        """
        cases, m = len(values), design.shape[-1]
        parts = []
        for columns, gain, factor in self._stacks:
            common = np.zeros((len(design), *columns.shape, m + values.shape[-1]))
            common[..., :m] = design[:, columns]
            rows = scratch(cases, *common.shape[1:])
            np.einsum("...k,...->...k", common, gain, out=rows)
            rows[..., m:] = values[:, columns] * gain[..., None]
            substitute(factor, rows, transposed=True)
            parts.append(rows.reshape(cases, columns.size, -1))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((cases, 0, m + values.shape[-1])), *parts], axis=1)

    def back_substitute(self, whitened: Floats) -> Floats:
        """L'^-1 of whitened rows, by column. After `whiten`, that completes a product with W^-1."""
        cases, _, k = whitened.shape
        result = np.zeros((*self.used.shape, k))
        first = 0
        for columns, gain, factor in self._stacks:
            rows = whitened[:, first : first + columns.size].copy()
            rows = rows.reshape(cases, *columns.shape, k)
            substitute(factor, rows, transposed=False)
            result[:, columns] = rows * gain[..., None]
            first += columns.size
        return result


def _blocks_in_use(matrix: Floats, diagonal: Floats, used: Bools) -> tuple[Floats, Floats]:
    """Copy the blocks, with identity columns for unused ones. Also returns the diagonal."""
    blocks = scratch(*used.shape, used.shape[-1])
    blocks[:] = matrix
    if not used.all():
        blocks[~used] = 0
        blocks.swapaxes(-1, -2)[~used] = 0
        diagonal = np.where(used, diagonal, 1)
    np.einsum("...ii->...i", blocks)[:] = diagonal
    return blocks, diagonal


class System:
    """y = (S'K' W^-1 K S)^-1 S'K' W^-1 f for a batch of cases.

    Parameters
    ----------
    whitener
        W, factorised.
    summing
        S, of shape (case or 1, target, m).
    forecasts
        Shape (case, column, k), without NaN: k forecasts that share each case's W.
    """

    def __init__(
        self, columns: Columns, whitener: Whitener, summing: Floats, forecasts: Floats
    ) -> None:
        self._columns, self._whitener, self._forecasts = columns, whitener, forecasts
        by_expert = whitener.used.reshape(len(forecasts), -1, columns.targets)
        self._covered: Bools = by_expert.max(axis=1)
        if columns.allows_gaps and not self._covered.all():
            summing = _without_gaps(summing, self._covered)
        self.summing, self.used, self.singular = summing, whitener.used, whitener.singular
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
        """R with R'R = S'K' W^-1 K S in its upper triangle, and y of shape (case, m, k)."""

    def _determined(self, columns: Columns) -> Bools:
        unknowns = self._exists.sum(axis=1)
        bottom = self._covered[:, columns.bottom[: columns.targets]].sum(axis=1)
        determined: Bools = (bottom == unknowns) & columns.tree.nested
        possible = (self._covered.sum(axis=1) >= unknowns) & (unknowns > 0)
        for cases, covered, summing in self._patterns(possible & ~determined):
            determined[cases] = np.linalg.matrix_rank(summing[covered]) == unknowns[cases]
        return determined

    def _patterns(self, chosen: Bools) -> Iterator[tuple[Ints, Bools, Floats]]:
        """The chosen cases in groups that share the targets with a forecast, and S."""
        cases = np.flatnonzero(chosen)
        traits: list[Bools | Floats] = [self._covered[cases]]
        if len(self.summing) > 1:
            traits.append(self.summing[cases])
        for group in alike(*traits):
            first = cases[group[0]]
            yield cases[group], self._covered[first], self.summing[first % len(self.summing)]

    def structural(self) -> Floats:
        """The unknowns by the structural form."""
        return self.unknowns

    def projection(self) -> Floats:
        """The unknowns by the zero-constrained form.

        The experts are pooled to z = W_c K' W^-1 f, with W_c^-1 = K' W^-1 K = R'R, and z is then
        projected on C z = 0. In the coordinates R z that projection is orthogonal. Only targets
        that some expert forecasts take part.
        """
        from scipy.linalg import null_space

        targets = self._covered.shape[1]
        whitened = self._whitener.whiten(
            self._columns.repeat(np.eye(targets)[None]), self._forecasts
        )
        unknowns = np.zeros_like(self.unknowns)
        for cases, covered, summing in self._patterns(self.determined):
            rows, n = whitened[cases], covered.sum()
            upper = triangular(rows[..., np.r_[np.flatnonzero(covered), targets : rows.shape[-1]]])
            factor, pooled = upper[:, :n, :n].copy(), upper[:, :n, n:].copy()
            if (constraints := null_space(summing[covered].T)).size:
                normals = np.repeat(constraints[None], len(cases), axis=0)
                substitute(factor, normals, transposed=True)
                basis = np.linalg.qr(normals)[0]
                pooled -= basis @ (basis.mT @ pooled)
            substitute(factor, pooled, transposed=False)
            unknowns[cases] = np.linalg.pinv(summing[covered]) @ pooled
        return unknowns

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the unknowns' errors that the model implies, (S'K' W^-1 K S)^-1."""
        identity = np.zeros_like(self.factor) + np.eye(self.factor.shape[-1])
        return _solve_normal(self.factor, identity)

    @cached_property
    def weights(self) -> Floats:
        """G', of shape (case, column, m): the weight of each forecast in each unknown."""
        design = self._rows[..., : self.factor.shape[-1]]
        return self._whitener.back_substitute(design @ self.covariance)

    def _by_expert(self, values: Floats) -> Floats:
        """Split the column axis of (case, column, k) into (expert, target)."""
        return values.reshape(len(values), -1, self._columns.targets, values.shape[-1])

    def shares(self, rows: Bools | None = None) -> Floats:
        """Each expert's share (case, expert, 1). The shares sum to 1.

        By default it is trace(G_q S) / m. With `rows` of S, it is their mean response S G_q S 1 to
        a rise of all the expert's periods by one, relative to S 1.
        """
        weights = self._by_expert(self.weights)
        if rows is None:
            shares = (weights * self.summing[:, None]).sum(axis=(2, 3))
        else:
            ones = self.summing.sum(axis=2, keepdims=True)
            chosen = self.summing[:, rows]
            mean = divide(chosen, np.abs(chosen).sum(axis=2, keepdims=True)).sum(axis=1)
            shares = np.vecdot((weights * ones[:, None]).sum(axis=2), mean[:, None])
        shares = divide(shares, shares.sum(axis=1, keepdims=True))
        return np.where(self.determined[:, None], shares, np.nan)[..., None]

    def contributions(self) -> Floats:
        """S G_q f_q for each expert q, of shape (case, expert and target, k). They sum to z."""
        parts = self._by_expert(self.weights).swapaxes(2, 3) @ self._by_expert(self._forecasts)
        exists = self.determined[:, None] & self.summing.any(axis=2)
        parts = np.where(exists[:, None, :, None], self.summing[:, None] @ parts, np.nan)
        return parts.reshape(len(parts), -1, parts.shape[-1])


def _without_gaps(summing: Floats, covered: Bools) -> Floats:
    """S for each case, in which an unknown that no target covers does not exist, nor its blocks."""
    holds = (summing != 0).astype(float)
    is_gap = covered[:, None] @ holds == 0
    is_whole = holds @ is_gap.mT == 0
    return summing if is_whole.all() else summing * is_whole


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
    if (hard := ill_conditioned.any(axis=1)).any():
        upper = triangular(rows[hard])
        factor[hard], sides = upper[:, :m, :m], upper[:, :m, m:].copy()
        substitute(factor[hard], sides, transposed=False)
        solution[hard] = sides
    return factor, solution
