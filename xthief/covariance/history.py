"""The two kinds of past errors: one dated series, or a separate sample for each forecast origin.

Both give the `moments` of a batch of days, and its `rows`: the errors (day or 1, column, row),
latest first, with their weights (day, row), or None if all weights are 1.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.moments import Moments, SampleMoments
from xthief.covariance.rolling import Rolling
from xthief.covariance.windows import Windows


@dataclass(frozen=True, eq=False)
class DatedErrors:
    """Errors (column, row) in calendar order, read in batches of `width` days."""

    errors: Floats
    windows: Windows
    width: int
    _rolling: dict[tuple[int, bytes], Rolling] = field(default_factory=dict)

    @cached_property
    def present(self) -> Bools:
        """The columns that have any error."""
        return ~np.isnan(self.errors).min(axis=-1)

    def moments(self, days: slice, columns: Ints) -> Moments:
        """The moments of a stack of blocks, updated from those of the previous batch."""
        key = len(columns), columns.tobytes()
        if key not in self._rolling:
            self._rolling[key] = Rolling(self.errors, columns, self.windows, self.width)
        return self._rolling[key].moments(days)

    def rows(self, days: slice) -> tuple[Floats, Floats]:
        """The rows of all these days' windows, and each day's weights on them."""
        start, stop = self.windows.start[days][0], self.windows.stop[days][-1]
        rows = np.arange(start, stop)[::-1]
        return self.errors[None, :, start:stop][..., ::-1].copy(), self.windows.weights(days, rows)


@dataclass(frozen=True, eq=False)
class ErrorSamples:
    """Errors (origin, column, row), latest row first. Day i uses the sample `origin[i]`."""

    errors: Floats
    origin: Ints
    weights: Floats | None
    """Shape (day, row), or None if all are 1."""

    @cached_property
    def present(self) -> Bools:
        """The columns that have any error."""
        present = ~np.isnan(self.errors[-1, :, 0])
        present[~present] = ~np.isnan(self.errors[:, ~present]).all(axis=(0, 2))
        return present

    def moments(self, days: slice, columns: Ints) -> Moments:
        """The moments of a stack of blocks, computed afresh."""
        return SampleMoments(*self.rows(days), columns)

    def rows(self, days: slice) -> tuple[Floats, Floats | None]:
        """These days' samples and weights."""
        origin = self.origin[days]
        successive = (np.diff(origin) == 1).all()
        errors = self.errors[origin[0] : origin[-1] + 1] if successive else self.errors[origin]
        weights = None if self.weights is None else self.weights[days]
        return errors, None if weights is None or (weights == 1).all() else weights


ErrorHistory: TypeAlias = DatedErrors | ErrorSamples
