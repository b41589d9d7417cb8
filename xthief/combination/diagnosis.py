"""The errors and warnings that explain why a method has no result, or leaves an expert out."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Bools, Ints
from xthief.combination.estimators import arguments
from xthief.exceptions import (
    LostDaysWarning,
    XthiefError,
    XthiefWarning,
    listing,
    option,
    show,
    warn,
)
from xthief.panel import Chunk
from xthief.panel.aggregation import fits_other_aggregation, other_aggregation_message
from xthief.solver.batch import Estimator
from xthief.solver.methods import Method, Solution
from xthief.solver.stacking import StackedPanel


def _option(chosen: Estimator) -> str:
    """The argument that chose an estimator's rule, as the user would write it."""
    structure, shrink = arguments(chosen).values()
    if chosen.structure is None:
        return "The given covariance"
    if chosen.structure.rule:
        return option("structure", structure)
    return {"none": "shrink=None", "custom": "The shrink function"}.get(
        shrink, option("shrink", shrink)
    )


def _safe_estimators() -> str:
    return f'{option("shrink", "linear")} or "qis" with {option("structure", "by_expert")}'


def lost_days(days: Any, methods: Sequence[str] = ()) -> LostDaysWarning:
    """The warning that names the days without a result."""
    whose = f" of {listing(methods)}" if methods else ""
    message = (
        f"The result{whose} is NaN on {len(days)} day{'s' * (len(days) > 1)} ({listing(days)}): "
        "there are no forecasts, or too few with enough past errors to determine every period. "
        "The other days are not affected."
    )
    return LostDaysWarning(message, "lost_days", tuple(methods), days=days)


def days_with_result(combined: xr.DataArray) -> Any:
    """The days of a computed result that have values. Warns of all lost days at once."""
    solved = combined.notnull().any({"node", "level", "position", "horizon"} & set(combined.dims))
    has = solved.any(set(solved.dims) - {"day"})
    if not has.any():
        raise XthiefError(
            "No day can be computed: there are too few errors, or the forecasts that have errors "
            "behind them never determine every period. Check observed, "
            f"{option('window')} and {option('min_periods')}."
        )
    # Days before a series' first result are its warm-up, unless that series never begins.
    lost = ~solved & ((solved.cumsum("day") > 0) | (has & ~solved.any("day")))
    if (lost := lost.any(set(lost.dims) - {"day"})).any():
        warn(lost_days(combined.indexes["day"][lost.values]))
    return combined.indexes["day"][has.values]


class Diagnosis:
    """Records what each method used on one chunk of days, and builds its errors and warnings."""

    def __init__(
        self, panel: StackedPanel, chunk: Chunk, methods: Sequence[tuple[Hashable, Method]]
    ) -> None:
        self.panel, self.chunk, self.methods = panel, chunk, methods
        self.experts = panel.columns.experts
        self._used = np.zeros((len(methods), len(chunk.days), len(self.experts)), dtype=bool)
        self._singular = np.full((len(methods), len(chunk.days)), -1)

    def record(self, at: int, days: Ints, solution: Solution, allow_singular: bool) -> None:
        """Note which experts method number `at` used on these days, and where W was singular."""
        self._used[at, days] = solution.used.reshape(len(days), 1, len(self.experts), -1).any(-1)
        self._singular[at, days] = solution.singular[:, None]
        if not allow_singular and solution.singular.max() >= 0:
            label, method = self.methods[at]
            raise XthiefError(self._prefix(label) + self.singular(method, self._singular[at]))

    def _prefix(self, label: Hashable) -> str:
        return f"{show(label)}: " if len(self.methods) > 1 else ""

    def report(
        self, empty: Bools, *, allow_empty: bool, warn_on: Any, longest: int, sparse: bool
    ) -> None:
        """Warn of `empty` (method, day) results and unused experts, except during the warm-up.

        `longest` is the most error days that any day of the whole job has. In a `sparse` panel,
        such as one horizon of several, a day without any forecast is no fault.
        """
        chunk = self.chunk
        notes = [XthiefWarning(text) for text in self.duplicates() + self.aggregation()]
        wanted = np.isin(chunk.days, chunk.days if warn_on is None else warn_on)
        if sparse:
            wanted &= self.panel.available.any(axis=1)
        active = self.panel.available.reshape(len(chunk.days), len(self.experts), -1).any((0, 2))
        lost, failures = {}, []
        for at, (label, method) in enumerate(self.methods):
            if self._singular[at].max() >= 0:
                reason = self.singular(method, self._singular[at])
                notes.append(XthiefWarning(self._prefix(label) + reason, "singular", (label,)))
            elif not (method.estimator or method.needs_errors):
                continue  # An expert, or a plain average, simply keeps its missing values.
            elif empty[at].all() and (chunk.all_days or longest < self.days_needed(method)):
                reason = self.no_result(method, None if chunk.all_days else longest)
                failures.append(XthiefWarning(self._prefix(label) + reason, "no_result", (label,)))
            else:
                if (days := wanted & empty[at] & ~self.warming_up(method, empty[at])).any():
                    lost[str(label)] = days
                if chunk.last:
                    notes += self.left_out(method, active & ~self._used[at].any(axis=0))
        if failures and (not allow_empty or len(failures) == len(self.methods)):
            chunk.failure = failures[0]
        if wanted.any():
            chunk.warnings += notes + failures
        if lost:
            names = list(lost) if len(self.methods) > 1 else []
            days = np.any(list(lost.values()), axis=0)
            chunk.warnings.append(lost_days(chunk.days[days], names))

    @cached_property
    def _known(self) -> Bools:
        """Shape (expert, target, ..., row): which errors are not NaN."""
        assert self.panel.errors is not None
        shape = (len(self.experts), -1, *self.panel.errors.shape[1:])
        return ~np.isnan(self.panel.errors).reshape(shape)

    @cached_property
    def _most_days(self) -> Ints:
        """The largest number of error days that each expert has in any window."""
        start, stop = self.panel.windows.start, self.panel.windows.stop
        if self.panel.errors is None or not self.panel.errors.size:
            return np.zeros(len(self.experts), dtype=np.int64)
        known = self._known.any(axis=1)
        if (lags := self.panel.lag_windows) is not None:
            return np.minimum(known.sum(axis=1).max(axis=1), (lags.stop - lags.start).max())
        running = np.pad(known.cumsum(axis=1), ((0, 0), (1, 0)))
        return (running[:, stop] - running[:, start]).max(axis=1)

    def _block_size(self, method: Method, expert: int) -> int:
        """The size of the expert's largest block, if the method needs more days than that."""
        chosen, columns = method.estimator, self.panel.columns
        if not (chosen and chosen.structure and chosen.rule and chosen.rule.needs_more_days):
            return 0
        pool = [expert] if method.average else method.pool or range(len(self.experts))
        present = np.isin(columns.index["expert"], pool)
        if self.panel.errors is not None and self.panel.errors.size:
            present &= self._known.reshape(columns.size, -1).any(axis=1)
        block = columns.block_of(chosen.structure.keys)
        sizes = np.bincount(block, present)[block[columns.index["expert"] == expert]]
        return int(sizes.max())

    def days_needed(self, method: Method) -> int:
        """The number of error days before which a result is not to be expected."""
        if not method.needs_errors:
            return 0
        columns = max(
            self._block_size(method, at) for at in method.pool or range(len(self.experts))
        )
        return max(self.panel.min_periods, columns + 1)

    def warming_up(self, method: Method, empty: Bools) -> Bools:
        """The leading `empty` days on which there are not yet enough errors."""
        panel, needed, skipped = self.panel, self.days_needed(method), self.chunk.skipped
        leading = np.logical_and.accumulate(empty)
        if panel.errors is None or not panel.errors.size or not leading.any():
            return leading & (skipped < needed)
        known = self._known[list(method.pool or range(len(self.experts)))].max(axis=0)
        known = known[known.any(axis=tuple(range(1, known.ndim)))] if known.any() else known
        counts = known.cumsum(axis=1) + skipped if panel.lag_windows is None else known.sum(axis=1)
        seen = np.maximum.accumulate(np.append(skipped, counts.min(axis=0)))
        return leading & (seen[panel.windows.stop] < needed)

    def shortage(self, method: Method, expert: int, longest: int | None = None) -> str | None:
        """Why an expert's errors are too few for a method, if they are."""
        if not method.needs_errors:
            return None
        name, days = show(self.experts[expert]), longest or self._most_days[expert]
        if (halflife := self.panel.windows.halflife) is not None:
            effective = min(days, int(2 * halflife / np.log(2)))
        else:
            effective = days
        if method.estimator and 0 < effective <= (columns := self._block_size(method, expert)):
            return (
                f"{_option(method.estimator)} needs more error days than columns: expert {name} "
                f"has {effective} days for {columns} columns. "
                f"Use {_safe_estimators()}, or a longer window."
            )
        if days < self.panel.min_periods:
            return (
                f"There are too few errors: expert {name} has at most {days} error days in a "
                f"window, and min_periods is {self.panel.min_periods}. Give a longer history or "
                f"window, lower min_periods, or use {option('structure', 'str')}, which needs no "
                "errors."
            )
        return None

    def no_result(self, method: Method, longest: int | None = None) -> str:
        """Why a method has no result on any day. `longest` is the job's, if it has more chunks."""
        for expert in method.pool or range(len(self.experts)):
            if reason := self.shortage(method, expert, longest):
                return reason
        return (
            "No day can be computed: the forecasts that have errors behind them never determine "
            "every period. Add an expert that forecasts the finest level, or drop that level."
        )

    def left_out(self, method: Method, unused: Bools) -> list[XthiefWarning]:
        """Name the `unused` experts of a method's pool that lack errors."""
        pool = method.pool or range(len(self.experts))
        return [
            XthiefWarning(f"An expert is left out. {reason}", "left_out", (self.experts[expert],))
            for expert in pool
            if unused[expert] and (reason := self.shortage(method, expert))
        ]

    def singular(self, method: Method, columns: Ints) -> str:
        """Name the first day and expert at which W is singular. `columns` is -1 on other days."""
        day = np.argmax(columns >= 0)
        assert method.estimator is not None
        name = show(self.experts[self.panel.columns.index["expert"][columns[day]]])
        where = f"on day {show(self.chunk.days[day])}, at expert {name}"
        if arguments(method.estimator)["shrink"] == "custom" or not method.estimator.structure:
            return (
                f"{_option(method.estimator)} is not positive definite {where}. "
                'Add to its diagonal, or use shrink="linear".'
            )
        return (
            f"{_option(method.estimator)} gives a singular covariance {where}: its errors are "
            "linearly dependent, as when blocks are the means of hours, values repeat, or it "
            f"copies another expert. Use {_safe_estimators()}."
        )

    def duplicates(self) -> list[str]:
        """Name the experts that repeat another."""
        pairs = (
            () if self.panel.duplicates is None else np.argwhere(self.panel.duplicates.any(axis=0))
        )
        return [
            f"Experts {show(self.experts[a])} and {show(self.experts[b])} have identical forecasts "
            "and errors, so a pool counts them once. Drop one with .drop_sel(expert=...)."
            for a, b in pairs
        ]

    def aggregation(self) -> list[str]:
        """Warn if the forecasts' blocks are sums where means were declared, or the reverse."""
        panel, tree = self.panel, self.panel.columns.tree
        if not tree.nested or len(tree.levels) == 1:
            return []
        # A few dozen days tell sums from means as well as all of them.
        days = slice(None, None, max(panel.forecast.shape[-1] // 32, 1))
        shape = (len(self.experts), len(panel.columns.zones), tree.size, -1)
        forecast = panel.forecast[:, days].reshape(shape).swapaxes(-1, -2)
        finest = forecast[..., tree.finest]
        known = (~np.isnan(finest)).sum(axis=0)
        pooled = np.nansum(finest, axis=0) / np.where(known, known, np.nan)
        if any(
            fits_other_aggregation(tree, one, pooled, panel.duration.T[days]) for one in forecast
        ):
            return [other_aggregation_message("the forecasts", tree)]
        return []
