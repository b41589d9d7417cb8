"""Sums over a window of errors, for several days and several blocks at once.

Arrays have the shape (day, block, member[, member]). A missing error counts as zero, and each
column is divided by the root of its own number of errors. That keeps every variance exact and
every block positive semidefinite, whatever is missing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from xthief._kernels import Bools, Floats, Ints


class Tally(NamedTuple):
    """How much data a window holds. Without forgetting, all four are plain counts."""

    number: Floats
    """The number of errors of each column."""
    weight: Floats
    """Their total weight."""
    total: Floats
    """The total weight of the days on which a block has any error."""
    size: Floats
    """The effective number of those days, N."""


class Core(Protocol):
    """The rows that all days of a batch share."""

    def product(self, a: int, b: int) -> Floats:
        """The weighted sum of e_i^a e_j^b, of shape (block, member, member)."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The windows of a batch of days: a shared `core`, and each day's own `rows`."""

    tally: Tally
    rows: Floats
    """Shape (day or 1, block, member, row), with zero for what is missing."""
    weights: Floats | None
    """Shape (day, row): zero outside a day's window. None if all are 1."""
    window: Callable[[int, int], tuple[Floats, Floats]]
    """For a day and block, the whole window (member, row) with its NaN, and the rows' weights."""
    core: Core | None = None
    fading: Floats | None = None
    """The weight of the core on each day. None if all are 1."""

    @cached_property
    def gram(self) -> Floats:
        """E'E."""
        left = self._weighted(self.rows)
        right = self.rows.swapaxes(-1, -2)
        gram = left @ (right if self.weights is None else np.ascontiguousarray(right))
        if self.core is not None:
            gram += self._faded(self.core.product(1, 1)[None])
        return gram

    @cached_property
    def squares(self) -> Floats:
        """The diagonal of E'E."""
        return np.einsum("...ii->...i", self.gram).copy()

    @cached_property
    def variance(self) -> Floats:
        """The mean square of each column."""
        return divide(self.squares, self.tally.weight)

    def off_diagonal(self, a: int, b: int, u: Floats, v: Floats) -> Floats:
        """The sum over days and over i != j of u_i e_i^a e_j^b v_j, of shape (day, block).

        On the rows it is a product of two row sums, so no Gram matrix is formed.
        """
        left = self.rows**a
        right = left if b == a else self.rows**b
        sums = u[..., None, :] @ left
        both = sums * (sums if right is left and v is u else v[..., None, :] @ right)
        if self.weights is None:
            total = both.sum(axis=(-1, -2)) - np.vecdot(np.vecdot(left, right), u * v)
        else:
            total = self._weighted(both - (u * v)[..., None, :] @ (left * right)).sum(axis=(-1, -2))
        if self.core is None:
            return total
        product = self.core.product(a, b)
        mixed = (u.swapaxes(0, 1) @ product).swapaxes(0, 1) - u * np.einsum("...ii->...i", product)
        return total + self._faded(np.vecdot(mixed, v))

    def _weighted(self, rows: Floats) -> Floats:
        return rows if self.weights is None else rows * self.weights[:, None, None, :]

    def _faded(self, sums: Floats) -> Floats:
        return (
            sums if self.fading is None else sums * self.fading.reshape(-1, *[1] * (sums.ndim - 1))
        )


def direct(errors: Floats, weights: Floats | None, columns: Ints) -> Moments:
    """The moments of days that each have a sample (column, row) of their own, oldest row first."""
    rows = errors[:, columns]
    missing = np.isnan(rows)
    every = np.ones((len(rows), rows.shape[-1])) if weights is None else weights
    kinds = np.stack([every > 0, every, every**2], axis=-1)[:, None]
    if missing.any():
        rows[missing] = 0.0
        by_column = ~missing @ kinds
        by_block = (~missing.all(axis=2, keepdims=True) @ kinds)[:, :, 0]
    else:
        by_column = np.broadcast_to(kinds.sum(axis=2, keepdims=True), (*rows.shape[:3], 3))
        by_block = by_column[:, :, 0]
    total = by_block[..., 1]
    tally = Tally(by_column[..., 0], by_column[..., 1], total, divide(total**2, by_block[..., 2]))

    def window(day: int, block: int) -> tuple[Floats, Floats]:
        inside = every[day] > 0
        return errors[day, columns[block]][:, inside], every[day, inside]

    return Moments(tally, rows, weights, window)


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
        return self.moments.tally.size

    @cached_property
    def scale(self) -> Floats:
        """What turns the Gram matrix into the covariance, from both sides."""
        return np.sqrt(divide(self.active, self.moments.tally.weight))

    @cached_property
    def variance(self) -> Floats:
        """The diagonal of the sample covariance."""
        return self.moments.variance * self.active

    @cached_property
    def covariance(self) -> Floats:
        """The uncentred sample covariance, E'E / N."""
        return self.moments.gram * outer(self.scale)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """Its eigenvalues, ascending, and eigenvectors."""
        return np.linalg.eigh(self.covariance)

    def errors(self, day: int, block: int) -> Floats:
        """A complete N x p block E of the active columns, such that E'E / N is their covariance."""
        window, weights = self.moments.window(day, block)
        active = self.active[day, block]
        known = ~np.isnan(window[active]).all(axis=0)
        scale = np.sqrt(weights[known, None] * known.sum()) * self.scale[day, block, active]
        return np.nan_to_num(window[active][:, known].T) * scale


def divide(above: Floats | Bools | float, below: Floats) -> Floats:
    """The quotient, and zero where the divisor is not positive."""
    return above / np.where(below > 0, below, np.inf)


def outer(vectors: Floats) -> Floats:
    """The outer product of each vector with itself."""
    return vectors[..., :, None] * vectors[..., None, :]
