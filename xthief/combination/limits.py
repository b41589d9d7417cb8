"""Hold the results of a chunk within their bounds, and at their fixed values."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xthief.arrays import Floats, alike
from xthief.exceptions import XthiefError, show
from xthief.panel import Chunk
from xthief.solver.columns import Columns
from xthief.solver.constraints import InfeasibleError, constrain

# Each case that is moved needs a matrix like S. They are taken until those hold so many values.
_VALUES_AT_ONCE = 2**21


class Limits:
    """The bounds and fixed values of a chunk, each of shape (series, target, day)."""

    def __init__(
        self,
        columns: Columns,
        chunk: Chunk,
        duration: Floats,
        lower: Floats,
        upper: Floats,
        fixed: Floats,
    ) -> None:
        self._columns, self._chunk, self._duration = columns, chunk, duration.T
        shape = (len(chunk.series), columns.targets, len(chunk.days))
        lower, upper, fixed = (limit.reshape(shape) for limit in (lower, upper, fixed))
        self._stated = {"at least": lower, "at most": upper, "fixed at": fixed}
        self.lower, self.upper = np.fmax(lower, fixed), np.fmin(upper, fixed)
        impossible = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if impossible.any():
            series, day, target = np.argwhere(impossible.mT)[0]
            raise self._refusal(series, day, [target])

    def enforce(
        self, values: Floats, series: Any, day: Any, factor: Floats | None = None
    ) -> Floats:
        """Move the forecasts (..., target) that break a limit to their optimum. See `constrain`.

        The places `series` and `day`, and the matrices `factor`, broadcast to their leading axes.
        """
        lower, upper = self.lower[series, :, day], self.upper[series, :, day]
        broken = ((values < lower) | (values > upper)).any(axis=-1)
        if not broken.any():
            return values
        series, day = (np.broadcast_to(place, broken.shape) for place in (series, day))
        if factor is not None:
            factor = np.broadcast_to(factor, broken.shape + factor.shape[-2:])
        held, places = values.copy(), np.argwhere(broken)
        for cases in alike(self._duration[day[broken]]):
            summing = self._columns.summing(self._duration[day[broken][cases[:1]]])[0]
            step = max(_VALUES_AT_ONCE // summing.size, 1)
            for first in range(0, len(cases), step):
                at = tuple(places[cases[first : first + step]].T)
                own = None if factor is None else factor[at]
                limits = self.lower[series[at], :, day[at]], self.upper[series[at], :, day[at]]
                try:
                    held[at] = constrain(values[at], summing, own, *limits)
                except InfeasibleError as error:
                    case = error.case
                    raise self._refusal(series[at][case], day[at][case], error.targets) from None
        return held

    def _refusal(self, series: int, day: int, targets: Iterable[int]) -> XthiefError:
        tree, zones, limits = self._columns.tree, self._columns.zones, []
        for target in targets:
            zone, node = divmod(target, tree.size)
            place = "" if zones[zone] is None else f"zone {show(zones[zone])}, "
            stated = {kind: limit[series, target, day] for kind, limit in self._stated.items()}
            kinds = [
                f"{kind} {limit:.12g}" for kind, limit in stated.items() if not np.isnan(limit)
            ]
            limits.append(f"{place}{tree.describe(node)} {' and '.join(kinds)}")
        more = f"; and {len(limits) - 4} more" if len(limits) > 4 else ""
        return self._chunk.error(
            series,
            f"The constraints of day {show(self._chunk.days[day])} are infeasible. These "
            f"contradict each other: {'; '.join(limits[:4])}{more}. Relax the bounds or the "
            "fixed values.",
        )
