"""A block-diagonal W, and the rules for columns with too few errors or none but zeros."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.moments import LEAST_WEIGHT, Moments, Sample
from xthief.covariance.shrinkage import Estimate, Rule, unshrunk

DEFAULT_MIN_PERIODS = 10
# A column is exact if its variance is below this fraction of the largest: rounding noise.
_EXACT = 1e-20
# An exact column gets this fraction of the median variance, so the result follows it that closely.
_FLOOR = 1e-10


class Blocks(NamedTuple):
    """A stack of equally large blocks of W for each case of a batch. W is a list of these."""

    columns: Ints
    """Shape (block, member)."""
    estimate: Estimate
    usable: Bools
    """Shape (case, block, member): the columns that the estimate covers."""


def estimate_blocks(
    rule: Rule,
    moments: Sequence[tuple[Ints, Moments]],
    structural: Floats,
    min_periods: int,
    allowed: Bools | None,
    labels: Mapping[str, Any],
) -> list[Blocks]:
    """Estimate W by a rule, from the columns and moments of each stack of blocks.

    A column takes part if it is `allowed` (case, column) and has `min_periods` errors. One whose
    errors are all zero is exact, and gets a tiny variance and no correlations.
    """
    if not moments:
        return []
    stacks = []
    for columns, part in moments:
        enough = (part.counts.errors >= min_periods) & (part.counts.weight > LEAST_WEIGHT)
        stacks.append((columns, part, enough if allowed is None else enough & allowed[:, columns]))
    variances = np.hstack([(part.variance * ok).reshape(len(ok), -1) for _, part, ok in stacks])
    noise = _EXACT * variances.max(axis=1)[:, None, None]
    blocks = []
    for columns, part, usable in stacks:
        exact = part.variance <= noise
        if rule.needs_more_days:
            size = (usable & ~exact).sum(axis=-1, keepdims=True)
            usable = usable & (np.minimum(part.counts.errors, part.counts.size[..., None]) > size)
        active = usable & ~exact
        # Skip the rule, which may be slow, if no column is active.
        estimate = (rule.estimate if active.any() else unshrunk)(
            Sample(part, active, structural[columns], columns, labels)
        )
        if not active.all():
            floor = _floor(variances, noise) if (usable & exact).any() else 1.0
            estimate = estimate._replace(
                matrix=estimate.matrix * (active[..., :, None] & active[..., None, :]),
                diagonal=np.where(active, estimate.diagonal, floor),
                scale=np.where(active, estimate.scale, 1.0),
            )
        blocks.append(Blocks(columns, estimate, usable))
    return blocks


def _floor(variances: Floats, noise: Floats) -> Floats:
    """The variance of each case's exact columns. If all are exact, any common value will do."""
    real = variances > noise[:, 0]
    count = real.sum(axis=1, keepdims=True)
    ordered = np.sort(np.where(real, variances, np.inf))
    middle = np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), axis=1)
    return np.where(count > 0, _FLOOR * middle.mean(axis=1, keepdims=True), 1.0)[..., None]


class StoredCovariance(NamedTuple):
    """A W for each series as plain arrays (series, column, ...), which is how a fit keeps it.

    `covariance[s, i, slot[s, j]]` is W_ij if `block[s, i] == block[s, j]`. A column of block -1 is
    unused. A series axis of length 1 serves all series.
    """

    covariance: Floats
    block: Ints
    slot: Ints

    @classmethod
    def of(cls, blocks: Sequence[Blocks], used: Bools, width: int) -> "StoredCovariance":
        """Store the columns that are `used` (series, column) of an estimate for one day."""
        covariance = np.full((*used.shape, width), np.nan)
        block, slot = np.full((2, *used.shape), -1)
        for columns, estimate, usable in blocks:
            matrices = np.where(usable[..., None], estimate.dense(), np.nan)
            covariance[:, columns, : columns.shape[1]] = matrices
            block[:, columns] = np.where(used[:, columns], columns[:, :1], -1)
            slot[:, columns] = np.arange(columns.shape[1])
        return cls(covariance, block, slot)

    @classmethod
    def diagonal(cls, variance: Floats) -> "StoredCovariance":
        """Store a diagonal W for all series, leaving out the columns whose variance is NaN."""
        block = np.where(np.isnan(variance), -1, np.arange(len(variance)))[None]
        return cls(variance[None, :, None], block, np.zeros_like(block))

    def blocks(self, days: int) -> list[Blocks]:
        """W for so many days of series that agree in `block` and `slot`."""
        stacks = []
        for columns in group_by_block(self.block[0], self.block[0] >= 0):
            matrices = self.covariance[:, columns[:, :, None], self.slot[0, columns][:, None]]
            if len(matrices) > 1:
                matrices = np.tile(matrices, (days, 1, 1, 1))
            usable = np.ones((1, *columns.shape), dtype=bool)
            stacks.append(Blocks(columns, Estimate.of(matrices), usable))
        return stacks


def group_by_block(block: Ints, present: Bools) -> list[Ints]:
    """Group the present columns by block, and stack blocks of one size as (block, member)."""
    columns = np.flatnonzero(present)
    columns = columns[np.argsort(block[columns], kind="stable")]
    size = np.bincount(block[columns])[block[columns]]
    return [columns[size == p].reshape(-1, p) for p in np.unique(size)]
