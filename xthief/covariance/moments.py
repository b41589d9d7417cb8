"""Sums over a window of errors, for many cases and several blocks at once.

Arrays have the shape (case, block, member[, member]). A missing error counts as zero, and each
column is divided by the root of its own number of errors. That keeps every variance exact and
every block positive semidefinite, whatever is missing.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.scratch import matmul, scratch

# Old weights can decay until their squares underflow. A column that weighs less is unused.
LEAST_WEIGHT = 1e-50
# So many values, with a few temporary copies, stay in the processor's cache.
_CACHED_VALUES = 2**16


class Rows(NamedTuple):
    """The errors in the windows of some cases, with their NaN. The latest row comes first."""

    errors: Floats
    """Shape (case, ..., row). The first axis has length 1 if all cases share the rows."""
    weights: Floats | None
    """Shape (case, row), and zero outside a case's window. None if all are 1."""

    def of(self, cases: slice) -> tuple[Floats, Floats]:
        """The errors and weights of some cases. Either may have length 1, to be broadcast."""
        errors = self.errors if len(self.errors) == 1 else self.errors[cases]
        if self.weights is None:
            return errors, np.ones((1, errors.shape[-1]))
        return errors, self.weights[cases]


class Counts(NamedTuple):
    """How much data a window holds. Without a half-life, all four are plain counts."""

    errors: Floats
    """The number of errors of each column."""
    weight: Floats
    """Their total weight."""
    total: Floats
    """The total weight of the days on which a block has any error."""
    size: Floats
    """The effective number of those days, N."""


class Moments(ABC):
    """Sums over the windows of a batch of cases, for a stack of equally large blocks of W."""

    counts: Counts

    @cached_property
    @abstractmethod
    def gram(self) -> Floats:
        """E'E."""

    @abstractmethod
    def off_diagonal(self, a: int, b: int, u: Floats, v: Floats) -> Floats:
        """The sum over a window and over i != j of u_i e_i^a e_j^b v_j, of shape (case, block)."""

    @cached_property
    @abstractmethod
    def rows(self) -> Rows:
        """The errors (case, block, member, row) themselves, for rules that sums do not serve."""

    @cached_property
    def squares(self) -> Floats:
        """The diagonal of E'E."""
        return self.gram.diagonal(axis1=-2, axis2=-1).copy()

    @cached_property
    def variance(self) -> Floats:
        """The mean square of each column."""
        return divide(self.squares, self.counts.weight)

    @cached_property
    def spectra(self) -> dict[bytes, Any]:
        """A cache for lis, qis and gis, which share an eigendecomposition, by active columns."""
        return {}


class History(Protocol):
    """The past errors of some series: `ErrorSamples`, or `DatedErrors` for rolling windows."""

    def moments(self, days: slice, columns: Ints) -> Moments:
        """The moments of the blocks `columns` (block, member) for all series on these days."""

    def rows(self, days: slice) -> Rows:
        """The errors (case, column, row) of all series on these days."""


@dataclass(frozen=True, eq=False)
class ErrorSamples:
    """A separate sample of errors for each forecast origin. Day i uses the sample `origin[i]`."""

    errors: Floats
    """Shape (origin, series, column, row), latest row first."""
    origin: Ints
    weights: Floats | None
    """Shape (day, row), or None if all are 1."""

    def moments(self, days: slice, columns: Ints) -> Moments:
        """The moments of a stack of blocks, computed afresh."""
        return SampleMoments(self.rows(days), columns)

    def rows(self, days: slice) -> Rows:
        """These days' samples and weights."""
        origin, series = self.origin[days], self.errors.shape[1]
        successive = (np.diff(origin) == 1).all()
        errors = self.errors[origin[0] : origin[-1] + 1] if successive else self.errors[origin]
        errors = errors.reshape(len(origin) * series, *errors.shape[2:])
        if self.weights is None or (self.weights[days] == 1).all():
            return Rows(errors, None)
        return Rows(errors, self.weights[days].repeat(series, axis=0))


class SampleMoments(Moments):
    """Moments computed from scratch, for cases that each have errors (column, row) of their own."""

    def __init__(self, rows: Rows, columns: Ints, *, latest_first: bool = True) -> None:
        self._order = slice(None, None, 1 if latest_first else -1)
        self._errors, self._weights = in_blocks(rows.errors, columns), rows.weights
        cases, length = len(rows.errors), rows.errors.shape[-1]
        weights = np.ones((1, length)) if rows.weights is None else rows.weights
        kinds = np.stack([weights > 0, weights, weights**2], axis=-1)[:, None]
        self._filled = self._errors
        # Any NaN shows on the Gram matrix's diagonal, which saves a pass over complete samples.
        if np.isnan(self._errors[..., -1]).any() or np.isnan(self.squares).any():
            known = ~np.isnan(self._errors)
            self._filled = np.where(known, self._errors, 0.0)
            for stale in ("gram", "squares"):
                vars(self).pop(stale, None)
            by_column = known @ kinds
            by_block = (known.any(axis=2, keepdims=True) @ kinds)[:, :, 0]
        else:
            sums = kinds.sum(axis=2, keepdims=True)
            by_column = np.broadcast_to(sums, (cases, *columns.shape, 3))
            by_block = by_column[:, :, 0]
        total = by_block[..., 1]
        size = divide(total**2, by_block[..., 2])
        self.counts = Counts(by_column[..., 0], by_column[..., 1], total, size)

    @cached_property
    def gram(self) -> Floats:
        """E'E."""
        rows = self._filled
        if self._weights is not None:
            rows = rows * np.sqrt(self._weights)[:, None, None]
        return matmul(rows, rows.mT)

    def off_diagonal(self, a: int, b: int, u: Floats, v: Floats) -> Floats:
        """A product of two row sums less its diagonal, so no second Gram matrix is formed."""
        total = np.empty(u.shape[:2])
        for at in cached_pieces(self._filled.shape):
            left = power(self._filled[at], a)
            right = left if b == a else power(self._filled[at], b)
            if self._weights is not None:
                left = left * self._weights[at[0], None, None]
            sums = (u[at][..., None, :] @ left)[..., 0, :]
            symmetric = right is left and v is u
            other = sums if symmetric else (v[at][..., None, :] @ right)[..., 0, :]
            total[at] = np.vecdot(sums, other) - np.vecdot(np.vecdot(left, right), u[at] * v[at])
        return total

    @cached_property
    def rows(self) -> Rows:
        """The errors (case, block, member, row) themselves."""
        weights = None if self._weights is None else self._weights[:, self._order]
        return Rows(self._errors[..., self._order], weights)


@dataclass(frozen=True, eq=False)
class Sample:
    """What a shrinkage rule sees: the moments of the `active` columns. The others count as zero."""

    moments: Moments
    active: Bools
    structural: Floats
    """The diagonal of SS' for each member."""
    columns: Ints
    """Shape (block, member): each member's place among all columns."""
    labels: Mapping[str, Any]
    """The expert, level and so on of all columns."""

    @property
    def size(self) -> Floats:
        """The number of error days in each block, N."""
        return self.moments.counts.size

    @cached_property
    def scale(self) -> Floats:
        """1 / sqrt(N_i) for each column, so that W_ij = scale_i (E'E)_ij scale_j."""
        return np.sqrt(divide(self.active, self.moments.counts.weight))

    @cached_property
    def variance(self) -> Floats:
        """The diagonal of the sample covariance."""
        return self.moments.variance * self.active

    @cached_property
    def covariance(self) -> Floats:
        """The uncentred sample covariance, E'E / N."""
        covariance = outer(self.scale)
        covariance *= self.moments.gram
        return covariance

    def errors(self, case: int, block: int) -> Floats:
        """A complete N x p block E of the active columns, such that E'E / N is their covariance.

        Its rows are in time order.
        """
        errors, weights = self.moments.rows.of(slice(case, case + 1))
        active = self.active[case, block]
        window, weights = errors[0, block, active, ::-1], weights[0, ::-1]
        known = ~np.isnan(window).all(axis=0) & (weights > 0)
        scale = np.sqrt(weights[known, None] * known.sum()) * self.scale[case, block, active]
        return np.nan_to_num(window[:, known].T) * scale


def in_blocks(errors: Floats, columns: Ints) -> Floats:
    """Errors (case, column, row) as (case, block, member, row), without a copy where possible."""
    first, stop = columns[0, 0], columns[0, 0] + columns.size
    if (columns.ravel() == np.arange(first, stop)).all():
        return errors[:, first:stop].reshape(len(errors), *columns.shape, errors.shape[-1])
    return errors[:, columns]


def cached_pieces(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    """Cut (case, block, member, row) along its first two axes into pieces that fit the cache."""
    cases, blocks, members, length = shape
    block_step = max(_CACHED_VALUES // max(members * length, 1), 1)
    case_step = max(block_step // blocks, 1)
    for case in range(0, cases, case_step):
        for block in range(0, blocks, block_step):
            yield slice(case, case + case_step), slice(block, block + block_step)


def power(values: Floats, exponent: int) -> Floats:
    """A small power by multiplication, which is many times faster than `**`. Do not write to it."""
    if exponent == 2:
        return np.square(values, out=scratch(*values.shape))
    return values if exponent == 1 else power(values, exponent - 1) * values


def divide(above: Floats | Bools | float, below: Floats) -> Floats:
    """The quotient, and zero where the divisor is not positive."""
    return above / np.where(below > 0, below, np.inf)


def outer(vectors: Floats) -> Floats:
    """The outer product of each vector with itself."""
    out = scratch(*vectors.shape, vectors.shape[-1])
    return np.multiply(vectors[..., :, None], vectors[..., None, :], out=out)
