"""Roll the moments of a window from day to day, without ever subtracting.

Subtracting the day that leaves a window would keep the rounding error of a spike for ever.
Instead the days form a tree. Each branch holds the sums over the rows that all its days share,
which are its parent's sums plus a few more rows, and each day adds its last few rows to its
branch. That costs O(n^2) a day for each level of the tree, all in matrix products, and a day's
sums only ever hold rows of its own window.
"""

from dataclasses import dataclass, field

import numpy as np

from xthief._kernels import Bools, Floats, Ints
from xthief._kernels.covariance.moments import Moments, Tally, divide

_FAN_OUT = 4


@dataclass(frozen=True, eq=False)
class Schedule:
    """Day i uses the rows `start[i]:stop[i]`, whose calendar numbers are `dated`."""

    start: Ints
    stop: Ints
    dated: Ints
    halflife: float | None

    def fade(self, rows: Ints | int, stop: Ints | int) -> Floats:
        """The weight of rows in a window that ends at `stop`: 1 for its last row."""
        age = np.maximum(self.dated[np.maximum(stop, 1) - 1] - self.dated[rows], 0)
        return np.exp2(-age / (self.halflife or np.inf))

    def weights(self, days: slice, rows: Ints) -> Floats:
        """The weight of each row on each day, and zero outside the day's window."""
        start, stop = self.start[days, None], self.stop[days, None]
        inside = ((start <= rows) & (rows < stop)).astype(float)
        return inside if self.halflife is None else inside * self.fade(rows, stop)


@dataclass(eq=False)
class _Branch:
    """The sums over the rows `start:stop`, each computed when it is first asked for."""

    values: Floats
    schedule: Schedule
    start: int
    stop: int
    parent: "_Branch | None"
    _products: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def product(self, a: int, b: int) -> Floats:
        if (a, b) not in self._products:
            rows = _beyond(self.parent, self.start, self.stop)
            values = self.values.take(rows, axis=-1)
            left, right = values**a, values**b
            if self.schedule.halflife is not None:
                left *= self.schedule.fade(rows, self.stop)
            product = left @ right.swapaxes(-1, -2)
            if (parent := self.parent) is not None:
                inherited = parent.product(a, b)
                if self.schedule.halflife is not None:
                    inherited = inherited * self.schedule.fade(parent.stop - 1, self.stop)
                product += inherited
            self._products[a, b] = product
        return self._products[a, b]


def _beyond(branch: _Branch | None, start: int, stop: int) -> Ints:
    """The rows of `start:stop` that a branch does not hold."""
    if branch is None:
        return np.arange(start, stop)
    return np.concatenate([np.arange(start, branch.start), np.arange(branch.stop, stop)])


class Rolling:
    """The moments of one stack of blocks, for successive batches of `width` days."""

    def __init__(self, errors: Floats, columns: Ints, schedule: Schedule, width: int) -> None:
        self._errors, self._columns, self._schedule, self._width = errors, columns, schedule, width
        self._values = errors[columns]
        missing = np.isnan(self._values)
        self._values[missing] = 0.0
        self._path: dict[int, tuple[int, _Branch | None]] = {}

        # With nothing missing, one column's tally serves for all.
        known = ~missing if missing.any() else np.ones((1, 1, errors.shape[-1]), dtype=bool)
        days = known.max(axis=1)
        count, total = self._sums(known, 0), self._sums(days, 1)
        weight = count if schedule.halflife is None else self._sums(known, 1)
        shape = (len(schedule.stop), *columns.shape)
        self._tally = Tally(
            np.broadcast_to(count, shape),
            np.broadcast_to(weight, shape),
            np.broadcast_to(total, shape[:2]),
            np.broadcast_to(divide(total**2, self._sums(days, 2)), shape[:2]),
        )

    def _sums(self, known: Bools, power: int) -> Floats:
        """Each window's sum of weight^power over its known rows. No spike can enter these."""
        schedule = self._schedule
        running = np.zeros((known.shape[-1] + 1, *known.shape[:-1]))
        running[1:] = np.moveaxis(known, -1, 0)
        if schedule.halflife is None or power == 0:
            running = running.cumsum(axis=0)
            return running[schedule.stop] - running[schedule.start]
        rows = np.arange(known.shape[-1])
        for row, kept in enumerate(schedule.fade(rows[:-1], rows[1:] + 1) ** power, start=1):
            running[row + 1] += kept * running[row]
        left = schedule.fade(np.maximum(schedule.start, 1) - 1, schedule.stop) ** power
        return running[schedule.stop] - (running[schedule.start].T * left).T

    def _branch(self, first: int, width: int) -> _Branch | None:
        """The branch of the `width` days around day `first`, if their windows overlap."""
        first -= first % width
        if self._path.get(width, (None,))[0] != first:
            days = len(self._schedule.stop)
            start = int(self._schedule.start[min(first + width, days) - 1])
            stop = int(self._schedule.stop[first])
            parent = self._branch(first, width * _FAN_OUT) if width < days else None
            if start >= stop or (parent and (parent.start, parent.stop) == (start, stop)):
                self._path[width] = first, parent
            else:
                self._path[width] = (
                    first,
                    _Branch(self._values, self._schedule, start, stop, parent),
                )
        return self._path[width][1]

    def moments(self, days: slice) -> Moments:
        """The moments of one batch."""
        schedule = self._schedule
        core = self._branch(days.start, self._width)
        start, stop = schedule.start[days], schedule.stop[days]
        rows = _beyond(core, start[0], stop[-1])

        def window(day: int, block: int) -> tuple[Floats, Floats]:
            weights = schedule.fade(np.arange(start[day], stop[day]), stop[day])
            return self._errors[self._columns[block], start[day] : stop[day]], weights

        return Moments(
            Tally(*(part[days] for part in self._tally)),
            self._values.take(rows, axis=-1)[None],
            schedule.weights(days, rows),
            window,
            core,
            None
            if core is None or schedule.halflife is None
            else schedule.fade(core.stop - 1, stop),
        )
