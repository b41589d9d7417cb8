"""Update the sums over a rolling window from day to day, by additions alone.

Subtracting the day that leaves a window would keep the rounding error of a spike for ever.
Instead the days form nested groups, as in a segment tree. Each group holds the sums over the rows
that all its days share: its parent's sums plus a few more rows. Each day then adds its last few
rows. That costs O(n^2) a day for each level of nesting, all in matrix products.

All series have the same windows, so a further series is simply further blocks.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.moments import (
    LEAST_WEIGHT,
    Counts,
    Moments,
    Rows,
    SampleMoments,
    divide,
    in_blocks,
    power,
)
from xthief.covariance.scratch import matmul, scratch

_FAN_OUT = 4
# Dividing the weights by less than this could overflow.
_SMALLEST_UNIT = 2.0**-32


class Windows(NamedTuple):
    """Day i may use the rows `start[i]:stop[i]` of the past. Neither bound ever decreases."""

    start: Ints
    stop: Ints
    today: Ints
    """The calendar number of each day."""
    past: Ints
    """The calendar number of each row."""
    halflife: float | None = None

    def select(self, days: slice | Ints) -> "Windows":
        """The windows of some of the days."""
        return self._replace(start=self.start[days], stop=self.stop[days], today=self.today[days])

    def decay(self, rows: Ints | int, stop: Ints | int) -> Floats:
        """The weight 2^(-age / halflife) of rows in a window that ends before the row `stop`."""
        age = np.maximum(self.past[np.maximum(stop, 1) - 1] - self.past[rows], 0)
        return np.exp2(-age / (self.halflife or np.inf))

    def weights(self, days: slice, rows: Ints) -> Floats:
        """The weight of each row on each day, and zero outside the day's window."""
        start, stop = self.start[days, None], self.stop[days, None]
        inside = ((start <= rows) & (rows < stop)).astype(float)
        return inside if self.halflife is None else inside * self.decay(rows, stop)


@dataclass(frozen=True, eq=False)
class DatedErrors:
    """Errors (series, column, row) in calendar order, read in batches of `width` days."""

    errors: Floats
    windows: Windows
    width: int
    _rolling: dict[tuple[int, bytes], "_Rolling"] = field(default_factory=dict)

    def moments(self, days: slice, columns: Ints) -> Moments:
        """The moments of a stack of blocks, updated from those of the previous batch."""
        if len(self.windows.stop) == 1:  # There is nothing to roll on from.
            start, stop, weights = self.windows.start[0], self.windows.stop[0], None
            if self.windows.halflife is not None:
                weights = self.windows.weights(days, np.arange(start, stop))
                weights = weights.repeat(len(self.errors), axis=0)
            window = Rows(self.errors[..., start:stop], weights)
            return SampleMoments(window, columns, latest_first=False)
        key = len(columns), columns.tobytes()
        if key not in self._rolling:
            errors = in_blocks(self.errors, columns)
            self._rolling[key] = _Rolling(errors, self.windows, self.width)
        return self._rolling[key].moments(days)

    def rows(self, days: slice) -> Rows:
        """The rows of all these days' windows, and each case's weights on them."""
        return _window_rows(self.errors, self.windows, days)


def _window_rows(errors: Floats, windows: Windows, days: slice) -> Rows:
    """The rows that some days use of errors (series, ..., row)."""
    series, start, stop = len(errors), int(windows.start[days][0]), int(windows.stop[days][-1])
    weights = windows.weights(days, np.arange(start, stop)[::-1])
    # One series serves all days as it is. Several are repeated, to follow the order of the cases.
    rows = scratch(1 if series == 1 else len(weights), *errors.shape[:-1], stop - start)
    rows[:] = errors[..., start:stop][..., ::-1]
    rows = rows.reshape(len(rows) * series, *rows.shape[2:])
    return Rows(rows, weights.repeat(series, axis=0))


@dataclass(eq=False)
class _Group:
    """The sums over the rows `start:stop`, each computed when it is first asked for."""

    values: Floats
    windows: Windows
    start: int
    stop: int
    parent: "_Group | None"
    _products: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def product(self, a: int, b: int) -> Floats:
        """The weighted sum of e_i^a e_j^b, of shape (block, member, member)."""
        if (a, b) not in self._products:
            windows, rows = self.windows, _rows_outside(self.parent, self.start, self.stop)
            values = _take(self.values, rows).swapaxes(0, 1)
            left = power(values, a)
            right = left if b == a else power(values, b)
            if windows.halflife is not None:
                left = left * windows.decay(rows, self.stop)[:, None]
            product = matmul(left.swapaxes(1, 2), right)
            if (parent := self.parent) is not None:
                inherited = parent.product(a, b)
                if windows.halflife is not None:
                    decay = windows.decay(parent.stop - 1, self.stop)
                    inherited = np.multiply(inherited, decay, out=scratch(*product.shape))
                product += inherited
            self._products[a, b] = product
        return self._products[a, b]


def _take(values: Floats, rows: Ints) -> Floats:
    return values.take(rows, 0, scratch(*rows.shape, *values.shape[1:]), mode="wrap")


def _rows_outside(group: _Group | None, start: int, stop: int) -> Ints:
    """The rows of `start:stop` that a group does not hold."""
    if group is None:
        return np.arange(start, stop)
    return np.concatenate([np.arange(start, group.start), np.arange(group.stop, stop)])


class _Rolling:
    """The moments of errors (series, block, member, row), for batches of `width` days in turn."""

    def __init__(self, errors: Floats, windows: Windows, width: int) -> None:
        self.errors, self.windows, self._width = errors, windows, width
        series, blocks, members, length = errors.shape
        self.values = np.zeros((length + 1, series * blocks, members))
        """Shape (row, block of any series, member), with zero for NaN, and a last row of zeros."""
        self.values[:-1].reshape(length, series, blocks, members)[:] = np.moveaxis(errors, -1, 0)
        missing = np.isnan(self.values[:-1])
        self.values[:-1][missing] = 0.0
        self._path: dict[int, tuple[int, _Group | None]] = {}

        # Columns that lack the same days, as most do, have the same counts.
        known = ~missing
        for first in (np.s_[:, :, :1], np.s_[:, :1]):
            known = known[first] if (known == known[first]).all() else known
        days = known.max(axis=2)
        count, total = self._sums(known, 0), self._sums(days, 1)
        weight = count if windows.halflife is None else self._sums(known, 1)
        shape = (len(windows.stop), *self.values.shape[1:])
        self._counts = Counts(
            np.broadcast_to(count, shape),
            np.broadcast_to(weight, shape),
            np.broadcast_to(total, shape[:2]),
            np.broadcast_to(divide(total**2, self._sums(days, 2)), shape[:2]),
        )

    def _sums(self, known: Bools, exponent: int) -> Floats:
        """Each window's sum of weight^exponent over its known rows. It is safe to subtract."""
        windows = self.windows
        running = np.zeros((len(known) + 1, *known.shape[1:]))
        running[1:] = known
        if windows.halflife is None or exponent == 0:
            running = running.cumsum(axis=0)
            return running[windows.stop] - running[windows.start]
        rows = np.arange(len(known))
        for row, kept in enumerate(windows.decay(rows[:-1], rows[1:] + 1) ** exponent, start=1):
            running[row + 1] += kept * running[row]
        left = windows.decay(np.maximum(windows.start, 1) - 1, windows.stop) ** exponent
        return running[windows.stop] - (running[windows.start].T * left).T

    def _group(self, first: int, width: int) -> _Group | None:
        """The shared sums of the `width` days around day `first`, if their windows overlap."""
        first -= first % width
        if self._path.get(width, (None,))[0] != first:
            days = len(self.windows.stop)
            start = int(self.windows.start[min(first + width, days) - 1])
            stop = int(self.windows.stop[first])
            parent = self._group(first, width * _FAN_OUT) if width < days else None
            group = parent
            if start < stop and not (parent and (parent.start, parent.stop) == (start, stop)):
                group = _Group(self.values, self.windows, start, stop, parent)
            self._path[width] = first, group
        return self._path[width][1]

    def moments(self, days: slice) -> Moments:
        """The moments of one batch."""
        counts = Counts(*(part[days] for part in self._counts))
        return _RolledMoments(self, days, self._group(days.start, self._width), counts)


class _RolledMoments(Moments):
    """A batch of days: the group that they share, and the few rows that each adds to it.

    Only the ratios of a day's weights matter. So their unit is the weight of the group, whose sums
    then serve as they are. That spares a pass over them for each day.
    """

    def __init__(self, source: _Rolling, days: slice, group: _Group | None, counts: Counts) -> None:
        windows = source.windows
        self._start, self._stop = windows.start[days], windows.stop[days]
        faded = np.ones((len(self._stop), 1))
        if group is not None:
            faded = windows.decay(group.stop - 1, self._stop[:, None])
        self._unit = unit = np.maximum(faded, _SMALLEST_UNIT)
        self._group_weight = faded / unit
        weight = (counts.weight > LEAST_WEIGHT) * counts.weight / unit[..., None]
        self._source, self._days, self._group = source, days, group
        counts = counts._replace(weight=weight, total=counts.total / unit)
        self.counts = Counts(*map(self._by_case, counts))
        self._rows = _rows_outside(group, self._start[0], self._stop[-1])
        self._weights = windows.weights(days, self._rows) / self._unit

    def _by_case(self, sums: Floats) -> Floats:
        """(day, block of any series, ...) as (case, block, ...)."""
        return sums.reshape(-1, self._source.errors.shape[1], *sums.shape[2:])

    @cached_property
    def gram(self) -> Floats:
        # Each day's rows are a slice of the batch's, padded with the row of zeros.
        first, stop = self._rows.searchsorted([self._start, self._stop])
        place = first[:, None] + np.arange((stop - first).max())
        rows = np.append(self._rows, -1)[np.where(place < stop[:, None], place, -1)]
        values, windows = _take(self._source.values, rows), self._source.windows
        # A copy even without a half-life, or numpy would call syrk, which is slower for few rows.
        weights = windows.decay(rows, self._stop[:, None]) / self._unit
        weighted = np.multiply(values, weights[..., None, None], out=scratch(*values.shape))
        gram = matmul(weighted.transpose(0, 2, 3, 1), values.swapaxes(1, 2))
        if self._group is not None:
            shared, weight = self._group.product(1, 1), self._group_weight[..., None, None]
            gram += shared if (weight == 1).all() else weight * shared
        return self._by_case(gram)

    def off_diagonal(self, a: int, b: int, u: Floats, v: Floats) -> Floats:
        values = self._source.values[self._rows].transpose(1, 2, 0)
        left, right = power(values, a), power(values, b)
        u, v = (factor.reshape(-1, *values.shape[:2]).swapaxes(0, 1) for factor in (u, v))
        both = u * v
        total = np.vecdot((u @ left) * (v @ right) - both @ (left * right), self._weights)
        if self._group is not None:
            product = self._group.product(a, b)
            diagonal = product.diagonal(axis1=1, axis2=2)[:, None]
            total += (np.vecdot(u @ product, v) - np.vecdot(both, diagonal)) * self._group_weight.T
        return self._by_case(total.T)

    @cached_property
    def rows(self) -> Rows:
        source = self._source
        errors, weights = _window_rows(source.errors, source.windows, self._days)
        assert weights is not None
        return Rows(errors, weights / self._unit.repeat(len(source.errors), axis=0))
