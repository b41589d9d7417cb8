"""Apply the Cholesky factor of a block-diagonal W. No inverse is formed, and no dense W."""

from collections.abc import Sequence

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.blocks import Blocks
from xthief.covariance.scratch import scratch
from xthief.solver.lapack import cholesky, substitute

# A column whose variance the others explain up to this fraction is a combination of them.
_DEPENDENT = 1e-12


class Whitener:
    """W = L L' on each day of a batch, for the columns that are in use on that day.

    Parameters
    ----------
    blocks
        W. Its day axis may have length 1.
    precision
        Shape (day, column): a factor on each column's precision, zero where it has no forecast.
    """

    def __init__(self, blocks: Sequence[Blocks], precision: Floats) -> None:
        self.used: Bools = np.zeros(precision.shape, dtype=bool)
        """Shape (day, column). A day on which W is singular uses none."""
        self.singular: Ints = np.full(len(precision), -1)
        """For each day, a column at which W is not positive definite, or -1."""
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
                for day in np.flatnonzero(~sound.all(axis=(1, 2))):
                    self.singular[day] = columns[~sound[day]][0]
                    factor[day] = np.eye(columns.shape[1])
                self._stacks.append((columns, gain, factor))
        self.used[self.singular >= 0] = False

    def whiten(self, design: Floats, values: Floats) -> Floats:
        """L^-1 [design, values], of shape (day, row, m + k).

        `design` is (day or 1, column, m), and `values` is (day, column, k). Columns that are not
        in use give rows of zeros, or no row.
        """
        days, m = len(values), design.shape[-1]
        parts = []
        for columns, gain, factor in self._stacks:
            common = np.zeros((len(design), *columns.shape, m + values.shape[-1]))
            common[..., :m] = design[:, columns]
            rows = scratch(days, *common.shape[1:])
            np.einsum("...k,...->...k", common, gain, out=rows)
            rows[..., m:] = values[:, columns] * gain[..., None]
            substitute(factor, rows, transposed=True)
            parts.append(rows.reshape(days, columns.size, -1))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((days, 0, m + values.shape[-1])), *parts], axis=1)

    def back_substitute(self, whitened: Floats) -> Floats:
        """L'^-1 of whitened rows, by column. After `whiten`, that completes a product with W^-1."""
        days, _, k = whitened.shape
        result = np.zeros((*self.used.shape, k))
        first = 0
        for columns, gain, factor in self._stacks:
            rows = whitened[:, first : first + columns.size].reshape(days, *columns.shape, k).copy()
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
