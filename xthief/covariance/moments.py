"""Sums over a window of errors, for several days and several blocks at once.

Arrays have the shape (day, block, member[, member]). A missing error counts as zero, and each
column is divided by the root of its own number of errors. That keeps every variance exact and
every block positive semidefinite, whatever is missing.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.scratch import matmul, scratch

# Old weights can decay until their squares underflow. A column that weighs less is unused.
LEAST_WEIGHT = 1e-50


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
    """Sums over the windows of a batch of days, for a stack of equally large blocks of W."""

    counts: Counts

    @cached_property
    @abstractmethod
    def gram(self) -> Floats:
        """E'E."""

    @abstractmethod
    def off_diagonal(self, a: int, b: int, u: Floats, v: Floats) -> Floats:
        """The sum over a window and over i != j of u_i e_i^a e_j^b v_j, of shape (day, block)."""

    @abstractmethod
    def window(self, day: int, block: int) -> tuple[Floats, Floats]:
        """The errors (member, row) with their NaN, oldest row first, and the rows' weights."""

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


class SampleMoments(Moments):
    """Moments computed from scratch, for days that each have a sample of their own.

    `errors` is (day, column, row) with the latest row first, and `weights` is (day, row), or None
    if all are 1.
    """

    def __init__(self, errors: Floats, weights: Floats | None, columns: Ints) -> None:
        days, _, length = errors.shape
        first = columns[0, 0]
        if (columns.ravel() == np.arange(first, first + columns.size)).all():
            self._errors = errors[:, first : first + columns.size].reshape(days, *columns.shape, -1)
        else:
            self._errors = errors[:, columns]
        self._weights, self._rows = weights, self._errors
        every = np.ones((days, length)) if weights is None else weights
        kinds = np.stack([every > 0, every, every**2], axis=-1)[:, None]
        # Any NaN shows on the Gram matrix's diagonal, which saves a pass over complete samples.
        if np.isnan(self._errors[..., -1]).any() or np.isnan(self.squares).any():
            missing = np.isnan(self._errors)
            self._rows = np.where(missing, 0.0, self._errors)
            for stale in ("gram", "squares"):
                vars(self).pop(stale, None)
            by_column = ~missing @ kinds
            by_block = (~missing.all(axis=2, keepdims=True) @ kinds)[:, :, 0]
        else:
            by_column = np.broadcast_to(kinds.sum(axis=2, keepdims=True), (days, *columns.shape, 3))
            by_block = by_column[:, :, 0]
        total = by_block[..., 1]
        size = divide(total**2, by_block[..., 2])
        self.counts = Counts(by_column[..., 0], by_column[..., 1], total, size)

    @cached_property
    def gram(self) -> Floats:
        """E'E."""
        rows = self._rows
        rows = rows if self._weights is None else rows * np.sqrt(self._weights)[:, None, None]
        return matmul(rows, rows.swapaxes(-1, -2))

    def off_diagonal(self, a: int, b: int, u: Floats, v: Floats) -> Floats:
        """A product of two row sums less its diagonal, so no second Gram matrix is formed."""
        total = np.empty(u.shape[:2])
        days, blocks, members, length = self._rows.shape
        # A few blocks at a time, so that their powers are still in the cache when they are used.
        step = max(2**16 // max(members * length, 1), 1)
        for day, first in itertools.product(range(days), range(0, blocks, step)):
            at = day, slice(first, first + step)
            left = power(self._rows[at], a)
            right = left if b == a else power(self._rows[at], b)
            if self._weights is not None:
                left = left * self._weights[day]
            sums = (u[at][:, None] @ left)[:, 0]
            other = sums if right is left and v is u else (v[at][:, None] @ right)[:, 0]
            total[at] = np.vecdot(sums, other) - np.vecdot(np.vecdot(left, right), u[at] * v[at])
        return total

    def window(self, day: int, block: int) -> tuple[Floats, Floats]:
        """The errors (member, row) with their NaN, oldest row first, and the rows' weights."""
        errors = self._errors[day, block]
        weights = np.ones(errors.shape[1]) if self._weights is None else self._weights[day]
        inside = np.flatnonzero(weights)[::-1]
        return errors[:, inside], weights[inside]


@dataclass(frozen=True, eq=False)
class Sample:
    """What a shrinkage rule sees: the moments of the `active` columns. The others count as zero."""

    moments: Moments
    active: Bools
    structural: Floats
    """The diagonal of SS' for each member."""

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

    def errors(self, day: int, block: int) -> Floats:
        """A complete N x p block E of the active columns, such that E'E / N is their covariance."""
        window, weights = self.moments.window(day, block)
        active = self.active[day, block]
        known = ~np.isnan(window[active]).all(axis=0)
        scale = np.sqrt(weights[known, None] * known.sum()) * self.scale[day, block, active]
        return np.nan_to_num(window[active][:, known].T) * scale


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
