"""A block-diagonal W, and the rules for columns with too few errors or none but zeros."""

from collections.abc import Sequence
from typing import NamedTuple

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
    """A stack of equally large blocks of W on each day of a batch. W is a list of these."""

    columns: Ints
    """Shape (block, member)."""
    estimate: Estimate
    usable: Bools
    """Shape (day, block, member): the columns that the estimate covers."""


def estimate_blocks(
    rule: Rule,
    moments: Sequence[tuple[Ints, Moments]],
    structural: Floats,
    min_periods: int,
    allowed: Bools | None,
) -> list[Blocks]:
    """Estimate W by a rule, from the columns and moments of each stack of blocks.

    A column takes part if it is `allowed` (day, column) and has `min_periods` errors. One whose
    errors are all zero is exact, and gets a tiny variance and no correlations.
    """
    if not moments:
        return []
    enough = [
        (part.counts.errors >= min_periods)
        & (part.counts.weight > LEAST_WEIGHT)
        & (True if allowed is None else allowed[:, columns])
        for columns, part in moments
    ]
    stacks = list(zip(moments, enough, strict=True))
    variances = np.hstack([(part.variance * ok).reshape(len(ok), -1) for (_, part), ok in stacks])
    noise = _EXACT * variances.max(axis=1)[:, None, None]
    blocks = []
    for (columns, part), usable in stacks:
        exact = part.variance <= noise
        if rule.needs_more_days:
            size = (usable & ~exact).sum(axis=-1, keepdims=True)
            usable = usable & (np.minimum(part.counts.errors, part.counts.size[..., None]) > size)
        active = usable & ~exact
        # Skip the rule, which may be slow, if no column is active.
        estimate = (rule.estimate if active.any() else unshrunk)(
            Sample(part, active, structural[columns])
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
    """The variance of exact columns on each day. If all are exact, any common value will do."""
    real = [row[row > least] for row, least in zip(variances, noise.ravel(), strict=True)]
    return np.array([_FLOOR * np.median(row) if row.size else 1.0 for row in real])[:, None, None]


class StoredCovariance(NamedTuple):
    """One W as plain arrays over the columns, which is how a fit keeps it.

    `covariance[i, slot[j]]` is W_ij if `block[i] == block[j]`. A column of block -1 is unused.
    """

    covariance: Floats
    block: Ints
    slot: Ints

    @classmethod
    def of(cls, blocks: Sequence[Blocks], size: int, width: int) -> "StoredCovariance":
        """Store the first day of an estimate."""
        stored = cls(np.full((size, width), np.nan), np.full(size, -1), np.full(size, -1))
        for columns, estimate, usable in blocks:
            stored.covariance[columns, : columns.shape[1]] = estimate.dense()[0]
            stored.block[columns] = np.where(usable[0], columns[:, :1], -1)
            stored.slot[columns] = np.arange(columns.shape[1])
        stored.covariance[stored.block < 0] = np.nan
        return stored

    @classmethod
    def diagonal(cls, variance: Floats) -> "StoredCovariance":
        """Store a diagonal W, leaving out the columns whose variance is NaN."""
        block = np.where(np.isnan(variance), -1, np.arange(len(variance)))
        return cls(variance[:, None], block, np.zeros_like(block))

    def blocks(self) -> list[Blocks]:
        """The estimate, for any day."""
        return [
            Blocks(
                columns,
                Estimate.of(
                    self.covariance[columns[:, :, None], self.slot[columns][:, None]][None]
                ),
                np.ones((1, *columns.shape), dtype=bool),
            )
            for columns in group_by_block(self.block, self.block >= 0)
        ]


def group_by_block(block: Ints, present: Bools) -> list[Ints]:
    """Group the present columns by block, and stack blocks of one size as (block, member)."""
    columns = np.flatnonzero(present)
    columns = columns[np.argsort(block[columns], kind="stable")]
    size = np.bincount(block[columns])[block[columns]]
    return [columns[size == p].reshape(-1, p) for p in np.unique(size)]
