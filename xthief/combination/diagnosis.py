"""The findings and errors that explain why a method has no result, or leaves an expert out."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xthief.arrays import Bools, Ints
from xthief.combination.estimators import arguments
from xthief.exceptions import listing, show
from xthief.panel import Chunk
from xthief.panel.aggregation import fits_other_aggregation, other_aggregation_message
from xthief.solver.batch import Estimator, Stack
from xthief.solver.methods import Method, Solution

_SAFE_ESTIMATORS = 'shrink="linear" or "qis" with structure="by_expert"'
# So many days tell sums from means as well as all of them.
_DAYS_TO_TELL = 32
_SURE = 8


class Note(NamedTuple):
    """A finding about one series of a group."""

    at: int
    kind: str
    detail: str
    source: Hashable = ""


def lost_days(days: Any, methods: Sequence[str] = ()) -> str:
    """The detail of a finding that names the days without a result."""
    whose = f" of {listing(methods)}" if methods else ""
    count = "1 day" if len(days) == 1 else f"{len(days)} days"
    return (
        f"The result{whose} is NaN on {count} ({listing(days)}): there are no forecasts, or too "
        "few with enough past errors to determine every period. The other days are not affected."
    )


def _argument(chosen: Estimator) -> str:
    """The argument that chose an estimator's rule, as the user would write it."""
    structure, shrink = arguments(chosen).values()
    if chosen.structure is None:
        return "The given covariance"
    if chosen.structure.rule:
        return f'structure="{structure}"'
    if chosen.rule and chosen.rule.custom:
        return "The shrink function"
    return "shrink=None" if shrink == "none" else f'shrink="{shrink}"'


class Diagnosis:
    """Records what each method used for one group of a chunk's `series`, and says what it lacked.

    The series of a group have errors in the same columns. `lags` is as in `Stacker`.
    """

    def __init__(
        self,
        stack: Stack,
        chunk: Chunk,
        series: Ints,
        methods: Sequence[tuple[Hashable, Method]] = (),
        lags: int | None = None,
    ) -> None:
        self.stack = stack
        self.chunk = chunk
        self.series = series
        self.methods = methods
        self.experts = stack.columns.experts
        self._longest = chunk.longest * (lags or 1)
        shape = (len(methods), len(chunk.days), len(series))
        self._used = np.zeros((*shape, len(self.experts)), dtype=bool)
        self._singular = np.full(shape, -1)

    def record(self, at: int, days: Ints, solution: Solution, allow_singular: bool) -> None:
        """Note which experts method number `at` used on these runs, and where W was singular."""
        by_run = (len(days), 1, len(self.series))
        self._used[at, days] = solution.used.reshape(*by_run, len(self.experts), -1).any(axis=-1)
        self._singular[at, days] = solution.singular.reshape(by_run)
        if not allow_singular and solution.singular.max() >= 0:
            (label, method), first = self.methods[at], (solution.singular >= 0).argmax()
            series = first % len(self.series)
            reason = self.singular(method, self._singular[at, :, series])
            raise self.chunk.error(self.series[series], self._prefix(label) + reason)

    def report(self, empty: Bools, *, allow_empty: bool, warn_on: Any, sparse: bool) -> None:
        """Note `empty` (model, day, series) results and unused experts, but not the warm-up.

        In a `sparse` panel, such as one horizon of several, a day without any forecast is no fault.
        """
        chunk = self.chunk
        by_expert = (*empty.shape[1:], len(self.experts), -1)
        active = self.stack.available.reshape(by_expert).any(axis=-1)
        wanted = np.ones(empty.shape[1:], dtype=bool)
        if warn_on is not None:
            wanted &= np.isin(chunk.days, warn_on)[:, None]
        if sparse:
            wanted &= active.any(axis=-1)

        notes = [*self.duplicates(), *self._other_aggregation()]
        failures: dict[int, list[Note]] = {}
        lost = np.zeros_like(empty)
        for at, (label, method) in enumerate(self.methods):
            singular = self._singular[at].max(axis=0) >= 0
            for series in np.flatnonzero(singular).tolist():
                reason = self.singular(method, self._singular[at, :, series])
                notes.append(Note(series, "singular", self._prefix(label) + reason, label))
            if not (method.estimator or method.needs_errors):
                continue  # An expert, or a plain average, simply keeps its missing values.
            hopeless = empty[at].all(axis=0) & ~singular
            hopeless &= chunk.all_days or self._longest < self._days_needed(method)
            for series in np.flatnonzero(hopeless).tolist():
                reason = self._prefix(label) + self.no_result(method, series)
                failures.setdefault(series, []).append(Note(series, "no_result", reason, label))
            if (sound := ~singular & ~hopeless).any():
                lost[at] = wanted & empty[at] & sound & ~self._warming_up(method, empty[at])
            if chunk.last:
                unused = active.any(axis=0) & ~self._used[at].any(axis=0)
                notes += self.left_out(method, unused & sound[:, None])

        told, failed = wanted.max(axis=0), set()
        for series, reasons in failures.items():
            if allow_empty and len(reasons) < len(self.methods):
                notes += reasons
            else:
                chunk.fail(self.series[series], reasons[0].detail)
                failed.add(series)
        notes += self._lost(lost)
        self.tell([note for note in notes if told[note.at] and note.at not in failed])

    def tell(self, notes: Sequence[Note]) -> None:
        """Leave the notes with the chunk."""
        for at, kind, detail, source in notes:
            self.chunk.note(self.series[at], kind, detail, source)

    def _prefix(self, label: Hashable) -> str:
        return f"{show(label)}: " if len(self.methods) > 1 else ""

    def _pool(self, method: Method) -> list[int]:
        return list(method.pool or range(len(self.experts)))

    def _lost(self, lost: Bools) -> Iterator[Note]:
        for series in np.flatnonzero(lost.any(axis=(0, 1))).tolist():
            methods = np.flatnonzero(lost[..., series].any(axis=1)).tolist()
            names = [str(self.methods[at][0]) for at in methods] if len(self.methods) > 1 else []
            days = self.chunk.days[lost[..., series].any(axis=0)]
            yield Note(series, "lost_days", lost_days(days, names), tuple(names) or "")

    @cached_property
    def _known(self) -> Bools | None:
        """Shape (series, expert, target, [lag,] row): which errors are not NaN."""
        if (errors := self.stack.errors) is None or not errors.size:
            return None
        return ~np.isnan(errors).reshape(len(errors), len(self.experts), -1, *errors.shape[2:])

    @cached_property
    def _most_days(self) -> Ints:
        """Shape (series, expert): the largest number of error days in any window."""
        if self._known is None:
            return np.zeros((len(self.series), len(self.experts)), dtype=np.int64)
        known, windows = self._known.any(axis=2), self.stack.windows
        if (lags := self.stack.lag_windows) is not None:
            return np.minimum(known.sum(axis=2).max(axis=2), (lags.stop - lags.start).max())
        running = np.pad(known.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
        return (running[..., windows.stop] - running[..., windows.start]).max(axis=2)

    def _block_size(self, method: Method, expert: int) -> int:
        """The size of the expert's largest block, if the method needs more days than that."""
        chosen, columns = method.estimator, self.stack.columns
        if not (chosen and chosen.structure and chosen.rule and chosen.rule.needs_more_days):
            return 0
        present = np.isin(columns.index["expert"], expert if method.average else self._pool(method))
        if self.stack.errors is not None and self.stack.errors.size:
            present &= self.stack.present[0]
        block = columns.block_of(chosen.structure.keys)
        return int(np.bincount(block, present)[block[columns.index["expert"] == expert]].max())

    def _days_needed(self, method: Method) -> int:
        """The number of error days before which a result is not to be expected."""
        if not method.needs_errors:
            return 0
        columns = max(self._block_size(method, expert) for expert in self._pool(method))
        return max(self.stack.min_periods, columns + 1)

    def _warming_up(self, method: Method, empty: Bools) -> Bools:
        """The leading `empty` (day, series) results, for which there are not yet enough errors."""
        if not (leading := np.logical_and.accumulate(empty)).any():
            return leading
        needed, skipped = self._days_needed(method), self.chunk.skipped
        if self._known is None:
            return leading & (skipped < needed)
        known = self._known[:, self._pool(method)].max(axis=1)
        # Targets that never have an error hold nothing up.
        if (ever := known.any(axis=(0, *range(2, known.ndim)))).any():
            known = known[:, ever]
        dated = self.stack.lag_windows is None
        counts = known.cumsum(axis=2) + skipped if dated else known.sum(axis=2)
        fewest = np.pad(counts.min(axis=1), [(0, 0), (1, 0)], constant_values=skipped)
        seen = np.maximum.accumulate(fewest, axis=1)
        return leading & (needed > seen[:, self.stack.windows.stop].T)

    def _shortage(self, method: Method, expert: int, days: int, alone: bool = False) -> str | None:
        """Why an expert's errors, at most so many `days` of them, are too few, if they are.

        It is `alone` if the others have enough.
        """
        if not method.needs_errors:
            return None
        name, effective, least = show(self.experts[expert]), days, self.stack.min_periods
        if (halflife := self.stack.windows.halflife) is not None:
            effective = min(days, int(2 * halflife / np.log(2)))
        if method.estimator and 0 < effective <= (columns := self._block_size(method, expert)):
            keys = method.estimator.structure.keys if method.estimator.structure else ()
            shortage = f"expert {name} has {effective} days for {columns} columns"
            if "expert" not in keys and not method.average and len(self._pool(method)) > 1:
                whose = f"expert {name} has" if alone else "have in common at most"
                shared = f"the experts share a block of {columns} columns"
                shortage = f"{shared}, and {whose} {effective} days"
            return (
                f"{_argument(method.estimator)} needs more error days than columns: {shortage}. "
                f"Use {_SAFE_ESTIMATORS}, or a longer window."
            )
        if days < least:
            return (
                f"There are too few errors: expert {name} has at most {days} error days in a "
                f"window, and min_periods is {least}. Give a longer history or window, lower "
                'min_periods, or use structure="str", which needs no errors.'
            )
        return None

    def no_result(self, method: Method, series: int) -> str:
        """Why a method has no result for a series on any day."""
        for expert in self._pool(method):
            # A chunk cannot know the errors of the others, but the calendar bounds them.
            days = self._most_days[series, expert] if self.chunk.all_days else self._longest
            if reason := self._shortage(method, expert, days):
                return reason
        return (
            "No day can be computed: the forecasts that have errors behind them never determine "
            "every period. Add an expert that forecasts the finest level, or drop that level."
        )

    def left_out(self, method: Method, unused: Bools) -> Iterator[Note]:
        """Name the `unused` (series, expert) experts of a method's pool that lack errors."""
        in_pool = np.isin(np.arange(len(self.experts)), self._pool(method))
        for series, expert in np.argwhere(unused & in_pool).tolist():
            if reason := self._shortage(
                method, expert, self._most_days[series, expert], alone=True
            ):
                detail = f"An expert gets no weight. {reason}"
                yield Note(series, "left_out", detail, self.experts[expert])

    def singular(self, method: Method, columns: Ints) -> str:
        """Name the first day and expert at which W is singular. `columns` is -1 on other days."""
        assert method.estimator is not None
        day, chosen = np.argmax(columns >= 0), method.estimator
        name = show(self.experts[self.stack.columns.index["expert"][columns[day]]])
        where = f"on day {show(self.chunk.days[day])}, at expert {name}"
        if (chosen.rule and chosen.rule.custom) or not chosen.structure:
            return (
                f"{_argument(chosen)} is not positive definite {where}. "
                'Add to its diagonal, or use shrink="linear".'
            )
        return (
            f"{_argument(chosen)} gives a singular covariance {where}: its errors are linearly "
            "dependent, as when blocks are the means of hours, values repeat, or it copies another "
            f"expert. Use {_SAFE_ESTIMATORS}."
        )

    def duplicates(self) -> Iterator[Note]:
        """Name the experts that repeat another."""
        if self.stack.duplicates is None:
            return
        for series, a, b in np.argwhere(self.stack.duplicates.any(axis=0)).tolist():
            detail = (
                f"Experts {show(self.experts[a])} and {show(self.experts[b])} have identical "
                "forecasts and errors, so a pool counts them once. Drop one with "
                ".drop_sel(expert=...)."
            )
            yield Note(series, "duplicate", detail, (self.experts[a], self.experts[b]))

    def _other_aggregation(self) -> Iterator[Note]:
        """Refuse blocks that are sums where means were declared, or the reverse."""
        stack, tree = self.stack, self.stack.columns.tree
        if not tree.nested or len(tree.levels) == 1:
            return
        days = slice(None, None, max(stack.forecast.shape[-1] // _DAYS_TO_TELL, 1))
        shape = (len(self.series), len(self.experts), len(stack.columns.zones), tree.size, -1)
        forecast = stack.forecast[..., days].reshape(shape).mT
        finest = forecast[..., tree.finest]
        known = (~np.isnan(finest)).sum(axis=1, keepdims=True)
        pooled = np.nansum(finest, axis=1, keepdims=True) / np.where(known, known, np.nan)
        fits = fits_other_aggregation(tree, forecast, pooled, stack.duration.T[days], (2, 3, 4))
        misfits = np.flatnonzero(fits.any(axis=1))
        message = other_aggregation_message("the forecasts", tree)
        # A few days of a slow seller can look like that by chance, but not most of a sample.
        is_sure = len(self.series) >= min(len(self.chunk.series), _SURE)
        is_sure &= tree.aggregation == "mean" or len(misfits) * forecast.shape[-2] >= _SURE
        if is_sure and 2 * len(misfits) > len(self.series):
            raise self.chunk.error(self.series[misfits[0]], message)
        for series in misfits.tolist():
            yield Note(series, "aggregation", message)
