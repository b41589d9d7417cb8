"""Run a numpy kernel on days that each need a window of past days, in memory or under dask.

This is the one place that deals with horizons, and that builds a dask graph over days. Each task
gets one chunk of series and days, and the rows of the past that those days may use. So memory is
bounded by chunk plus window, tasks grow linearly with the days, and no task waits for another.
"""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.covariance.rolling import Windows
from xthief.exceptions import NoResultError, XthiefError
from xthief.findings import Finding, Labels, describe_series, recorder
from xthief.panel.calendar import rows_of, windows
from xthief.panel.layout import SeriesLabels
from xthief.panel.memory import check_memory
from xthief.panel.settings import Settings
from xthief.panel.timeline import Timeline
from xthief.solver.threads import in_slices, one_blas_thread

if TYPE_CHECKING:
    from xthief.panel.panel import Panel

Arrays: TypeAlias = Mapping[str, xr.DataArray]
Shapes: TypeAlias = Mapping[str, Mapping[Any, int]]
"""For each of a kernel's results, its dimensions between `series` and `day`, with their sizes."""
Kernel: TypeAlias = Callable[..., Mapping[str, Floats]]
Reach: TypeAlias = Callable[[pd.Index, pd.Index, Settings], Windows]
"""Finds the rows of the past that each day may use."""

# The past is merged into chunks of about this many values, or a window over one-day chunks would
# tie each task to a thousand others.
_PAST_CHUNK = 2**16
_LARGEST_CHUNK = 2**24
# A chunk of a timeline recomputes years of its past, so shorter ones would only waste time.
TIMELINE_DAYS = 1092
# A timeline's kernel gets as many series as keep its arrays within about this many values.
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Chunk:
    """What one call of a kernel covers, and where it leaves its findings."""

    series: SeriesLabels
    days: Any
    """The labels of its days."""
    windows: Windows
    """Their windows, counted from the first row of the past that the call is given."""
    past_days: Any
    """The labels of those rows."""
    horizon: int
    gap: int
    """The gap at this horizon."""
    place: Labels
    """The horizon as findings name it. Empty if the user's data has no such dimension."""
    longest: int
    """The most rows that any day of the whole result has in its window."""
    skipped: int = 0
    """How many rows of the past come before the first that the call is given."""
    all_days: bool = True
    """Whether it holds all the days of the result."""
    last: bool = True
    """Whether it holds the last day of the result."""
    findings: list[Finding] = field(default_factory=list)
    failures: list[Finding] = field(default_factory=list)

    def labels(self, series: int) -> Labels:
        """The labels of one of its series, with the horizon."""
        return (*self.series[series], *self.place)

    def note(
        self, series: int, kind: str, detail: str, source: Hashable = "", day: Hashable = None
    ) -> None:
        """Add a finding about one of its series."""
        self.findings.append(Finding(kind, detail, source, day, self.labels(series)))

    def fail(self, series: int, reason: str) -> None:
        """Say why no day of a series can be computed. That is an error if it holds for all."""
        self.failures.append(Finding("no_result", reason, series=self.labels(series)))

    def error(self, series: int, message: str) -> XthiefError:
        """An error that names the series."""
        return XthiefError(describe_series([self.labels(series)]) + message)

    def of_series(self, series: slice) -> "Chunk":
        """The chunk of some of the series, whose findings go to the same place."""
        return replace(self, series=self.series.part(series))

    def of_days(self, days: slice, rows: slice) -> "Chunk":
        """The chunk of some of the days, which is given only these rows of the past."""
        own = self.windows.select(days)
        start, stop = own.start - rows.start, own.stop - rows.start
        last = days.stop == len(self.days)
        return replace(
            self,
            days=self.days[days],
            windows=own._replace(start=start, stop=stop, past=own.past[rows]),
            past_days=self.past_days[rows],
            skipped=rows.start,
            all_days=last and days.start == 0,
            last=last,
        )


def dated(days: pd.Index, past: pd.Index, settings: Settings) -> Windows:
    """The usual `Reach`: the `window` cycles that end `gap` before each day, or its refit."""
    found = windows(days, past, window=settings.window, gap=settings.gap, refit=settings.refit)
    return found._replace(halflife=settings.halflife)


def map_days(
    kernel: Kernel,
    panel: "Panel",
    days: pd.Index,
    today: Arrays,
    past: Arrays | None = None,
    *,
    output: Shapes,
    settings: Settings | None = None,
    reach: Reach = dated,
    across_zones: bool = False,
) -> tuple[dict[str, xr.DataArray], list[Finding]]:
    """Call ``kernel(chunk, **today, **past)`` for each horizon, and each chunk of series and days.

    Parameters
    ----------
    kernel
        Takes a `Chunk` and numpy arrays (series, ..., day), and returns those of `output` by name.
        It runs on one BLAS thread, must not write to its inputs, and must be picklable.
    today
        Arrays whose `days` are picked out. Each may lack `series`, `horizon` and `day`. Where
        `series` or `day` has length 1, the kernel gets it repeated.
    past
        Arrays on the past days, which `reach` finds for each day from the `settings`. At horizon h
        their gap is at least h.
    across_zones
        Give the kernel the axis `zone`, which a panel has if its zones add up. Otherwise each zone
        counts as a series.

    Returns
    -------
    The arrays (series, [horizon,] ..., day), lazy if an input is, and the findings. The tasks of a
    lazy result report their findings by themselves.
    """
    past, settings = past or {}, settings or Settings()
    given = {**{name: _on_days(array, days) for name, array in today.items()}, **past}
    arrays = {name: array.variable for name, array in given.items()}
    series, zones = panel.series, None if across_zones else _labels_along("zone", given)
    if zones is not None:
        series = series.times("zone", zones)
        arrays = {name: _zones_as_series(x, len(series), len(zones)) for name, x in arrays.items()}

    findings: list[Finding] = []
    lazy = any(array.chunks is not None for array in arrays.values())
    shapes = {name: tuple(sizes.values()) for name, sizes in output.items()}
    task = _Task(kernel, tuple(today), tuple(past), len(series), recorder(findings, lazy=lazy))
    past_days = next(iter(past.values())).indexes["day"] if past else days[:0]
    horizons = _labels_along("horizon", given)
    named = horizons is not None and (len(horizons) > 1 or "horizon" in panel.dims)
    if not lazy:
        values = len(series) * len(days) * sum(map(math.prod, shapes.values()))
        way_out = "Ask for less, or compute it lazily with .chunk(day=...)."
        check_memory(values * (1 if horizons is None else len(horizons)), "The result", way_out)

    results = []
    for at, horizon in enumerate([1] if horizons is None else horizons.tolist()):
        gap = settings.gap_at(horizon)
        found = reach(days, past_days, replace(settings, gap=gap))
        chunk = Chunk(
            series,
            days.to_numpy(),
            found,
            past_days.to_numpy(),
            horizon,
            gap,
            place=(("horizon", horizon),) if named else (),
            longest=int((found.stop - found.start).max()),
        )
        own = {name: _at_horizon(array, at) for name, array in arrays.items()}
        results.append(_graph(task, chunk, own, shapes) if lazy else task.in_memory(chunk, own))

    labelled = {}
    for name, sizes in output.items():
        array = _joined([result[name] for result in results], list(sizes), zones)
        array = array.isel(horizon=0) if horizons is None else array
        labels = {dim: _labels_along(dim, given) for dim in array.dims[1:-1]}
        labels["day"] = days
        labelled[name] = xr.DataArray(array, {k: x for k, x in labels.items() if x is not None})
    return labelled, findings


def map_timeline(
    kernel: Kernel,
    panel: "Panel",
    days: pd.Index,
    arrays: Arrays,
    *,
    output: Shapes,
    lookback: int | None,
    held: int,
    gap: int = 1,
    across_zones: bool = False,
) -> tuple[dict[str, xr.DataArray], list[Finding]]:
    """`map_days` for ``kernel(chunk, timeline, **arrays)``, which computes every day it is given.

    It is given the chunk's days, and the `lookback` cycles that end `gap` before them. It gets a
    few series at a time, since it holds about `held` values for each series and day.
    """
    rows = days
    for array in arrays.values():
        if not rows.equals(array.indexes["day"]):
            rows = rows.union(array.indexes["day"])
    arrays = {name: _on_days(array, rows) for name, array in arrays.items()}
    if any(array.chunks for array in arrays.values()):
        arrays = {name: array.chunk(day=TIMELINE_DAYS) for name, array in arrays.items()}
    return map_days(
        partial(_on_timeline, kernel, held),
        panel,
        days,
        {},
        arrays,
        output=output,
        settings=Settings(window=lookback, gap=gap),
        reach=_up_to_today,
        across_zones=across_zones,
    )


def _up_to_today(days: pd.Index, past: pd.Index, settings: Settings) -> Windows:
    found = dated(days, past, settings)
    return found._replace(stop=np.searchsorted(found.past, found.today, side="right"))


def _on_timeline(kernel: Kernel, held: int, chunk: Chunk, **arrays: Floats) -> dict[str, Floats]:
    rows = slice(int(chunk.windows.start[0]), int(chunk.windows.stop[-1]))
    chunk = replace(chunk, past_days=chunk.past_days[rows])
    timeline = Timeline(chunk.windows.past[rows], chunk.gap)
    wanted = np.searchsorted(timeline.days, chunk.windows.today)
    step = max(_VALUES_AT_ONCE // (held * len(timeline.days)), 1)
    parts: dict[int, tuple[Chunk, dict[str, Floats]]] = {}

    def compute(series: slice) -> None:
        part = replace(chunk.of_series(series), findings=[])
        # The durations are the same for all series, and alone lack that axis.
        own = {name: x if name == "duration" else x[series] for name, x in arrays.items()}
        result = kernel(part, timeline, **{name: x[..., rows] for name, x in own.items()})
        parts[series.start] = part, {name: x.take(wanted, -1) for name, x in result.items()}

    if step > 1:
        in_slices(compute, len(chunk.series), step)
    else:  # So long a series keeps the threads busy by itself.
        for series in range(len(chunk.series)):
            compute(slice(series, series + 1))
    chunks, results = zip(*(parts[first] for first in sorted(parts)), strict=True)
    chunk.findings.extend(finding for part in chunks for finding in part.findings)
    return {name: np.concatenate([result[name] for result in results]) for name in results[0]}


def _on_days(array: xr.DataArray, days: pd.Index) -> xr.DataArray:
    """The array on these days, as a view where they follow each other."""
    if "day" not in array.indexes or array.indexes["day"].equals(days):
        return array
    try:
        return array.isel(day=rows_of(array.indexes["day"], days))
    except KeyError:
        return array.reindex(day=days.to_numpy())


def _labels_along(dim: Hashable, arrays: Arrays) -> pd.Index | None:
    return next((x.indexes[dim] for x in arrays.values() if dim in x.indexes), None)


def _zones_as_series(array: xr.Variable, count: int, zones: int) -> xr.Variable:
    """Merge the axis `zone` into that of the series, of which there are then `count`."""
    if "zone" not in array.dims and array.sizes.get("series", 1) == 1:
        return array
    rest = {dim: size for dim, size in array.sizes.items() if dim not in ("series", "zone")}
    data = array.set_dims(("series", "zone", *rest)).data
    data = np.broadcast_to(data, (count // zones, zones, *rest.values()))
    return xr.Variable(("series", *rest), data.reshape((count, *rest.values())))


def _at_horizon(array: xr.Variable, at: int) -> xr.Variable:
    array = array.isel(horizon=at, missing_dims="ignore")
    return array.transpose("series", ..., "day", missing_dims="ignore")


def _joined(by_horizon: Sequence[Any], dims: list[Any], zones: pd.Index | None) -> xr.Variable:
    """Join the horizons' results (series, 1, ..., day), and give any `zones` their axis back."""
    data = by_horizon[0] if len(by_horizon) == 1 else np.concatenate(by_horizon, axis=1)
    if zones is None:
        return xr.Variable(("series", "horizon", *dims, "day"), data)
    data = data.reshape((-1, len(zones), *data.shape[1:]))
    array = xr.Variable(("series", "zone", "horizon", *dims, "day"), data)
    return array.transpose("series", "horizon", ..., "zone", "node", "day", missing_dims="ignore")


class _Task(NamedTuple):
    """A kernel, with the names of its arguments and the place for its findings."""

    kernel: Kernel
    today: tuple[str, ...]
    past: tuple[str, ...]
    all_series: int
    record: Callable[[Iterable[Finding]], None]

    def in_memory(self, chunk: Chunk, arrays: Mapping[str, xr.Variable]) -> Mapping[str, Floats]:
        with one_blas_thread(share=True):
            dims = {name: array.dims for name, array in arrays.items()}
            return self._run(chunk, {name: array.values for name, array in arrays.items()}, dims)

    def under_dask(
        self,
        chunk: Chunk,
        dims: Mapping[str, tuple[Hashable, ...]],
        rows: slice,
        today: list[Floats],
        past: list[list[Floats]],
    ) -> Mapping[str, Floats]:
        """`past` has each array in pieces, of which the chunk needs these `rows`."""
        blocks = dict(zip(self.today, today, strict=True))
        for name, pieces in zip(self.past, past, strict=True):
            joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1)
            blocks[name] = joined[..., rows]
        with one_blas_thread():
            return self._run(chunk, blocks, dims)

    def _run(
        self, chunk: Chunk, blocks: dict[str, Floats], dims: Mapping[str, tuple[Hashable, ...]]
    ) -> Mapping[str, Floats]:
        for name, block in blocks.items():
            sizes: dict[Hashable, int] = {"series": len(chunk.series)}
            if name in self.today:
                sizes["day"] = len(chunk.days)
            shape = [sizes.get(dim, n) for dim, n in zip(dims[name], block.shape, strict=True)]
            blocks[name] = np.broadcast_to(block, shape)
        chunk = replace(chunk, findings=[], failures=[])
        result = self.kernel(chunk, **blocks)
        if len(chunk.failures) == self.all_series:
            first = chunk.failures[0]
            raise NoResultError(describe_series([first.series]) + first.detail)
        self.record([*chunk.findings, *chunk.failures])
        return {name: values[:, None] for name, values in result.items()}


def _graph(
    task: _Task, whole: Chunk, arrays: Mapping[str, xr.Variable], shapes: Mapping[str, Any]
) -> dict[str, Any]:
    """The dask arrays of one horizon, with a task for each chunk of series and of days."""
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    count = len(whole.series)
    by_series = [x.chunksizes.get("series", ()) for x in arrays.values()]
    series_chunks = max([(count,), *(x for x in by_series if sum(x) == count)], key=len)
    today, past = ([arrays[name] for name in names] for names in (task.today, task.past))
    row_chunks = _day_chunks(past[0], max(series_chunks), _PAST_CHUNK) if past else ()
    row_edges = _edges(row_chunks)
    day_edges = [0, len(whole.days)]
    if today:
        day_edges = _edges(_day_chunks(today[0], max(series_chunks), 0))
    if past and (not today or today[0].chunks is None or "lag" in past[0].dims):
        # The past is the bulk of the data, so the days are chunked to match its chunks.
        cuts = np.searchsorted(whole.windows.stop, row_edges[1:-1], side="right")
        day_edges = np.union1d(day_edges, cuts).tolist()
    day_chunks = tuple(np.diff(day_edges).tolist())

    now = [_Blocks.of(array, series_chunks, day_chunks) for array in today]
    then = [_Blocks.of(array, series_chunks, row_chunks) for array in past]
    inputs = [blocks.array for blocks in (*now, *then)]
    name = f"xthief-{tokenize(task, whole, inputs)}"
    dims = {name: array.dims for name, array in arrays.items()}
    layer: dict[Any, Any] = {}
    for j, (first, stop) in enumerate(itertools.pairwise(day_edges)):
        rows = slice(int(whole.windows.start[first]), int(whole.windows.stop[stop - 1]))
        low = min(int(np.searchsorted(row_edges, rows.start, "right")), len(row_chunks)) - 1
        high = max(int(np.searchsorted(row_edges, rows.stop)), low + 1)
        cut = slice(rows.start - row_edges[low], rows.stop - row_edges[low])
        on_days = whole.of_days(slice(first, stop), rows)
        for i, series in enumerate(itertools.pairwise(_edges(series_chunks))):
            layer[name, i, j] = (
                partial(task.under_dask, on_days.of_series(slice(*series)), dims, cut),
                [blocks.key(i, j) for blocks in now],
                [[blocks.key(i, piece) for piece in range(low, high)] for blocks in then],
            )
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)

    results = {}
    for result, shape in shapes.items():
        own, inner = f"{result}-{name}", [0] * (1 + len(shape))
        pick = operator.itemgetter(result)
        picked: dict[Any, Any] = {(own, i, *inner, j): (pick, (name, i, j)) for _, i, j in layer}
        own_graph = HighLevelGraph(
            {**graph.layers, own: picked}, {**graph.dependencies, own: {name}}
        )
        chunks = (series_chunks, (1,), *((size,) for size in shape), day_chunks)
        results[result] = da.Array(own_graph, own, chunks, meta=np.empty((0,) * len(chunks)))
    return results


class _Blocks(NamedTuple):
    """An input as a dask array that is chunked along `series` and `day` alone."""

    array: Any
    dims: tuple[Hashable, ...]

    @classmethod
    def of(cls, array: xr.Variable, series: tuple[int, ...], days: tuple[int, ...]) -> "_Blocks":
        chunks: dict[Hashable, Any] = dict.fromkeys(array.dims, -1)
        for dim, own in (("series", series), ("day", days)):
            if array.sizes.get(dim) == sum(own):
                chunks[dim] = own
        return cls(array.chunk(chunks).data, array.dims)

    def key(self, series: int, day: int) -> tuple[Any, ...]:
        """The key of the block that serves one chunk. An axis in one piece serves all."""
        wanted: dict[Hashable, int] = {"series": series, "day": day}
        counts = zip(self.dims, self.array.numblocks, strict=True)
        return (self.array.name, *(wanted[dim] if count > 1 else 0 for dim, count in counts))


def _edges(chunks: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(chunks)]


def _day_chunks(array: xr.Variable, series: int, least: int) -> tuple[int, ...]:
    """The array's chunks along `day`, merged or split to hold a sensible number of values.

    A chunk has so many `series`, and should hold `least` values or more.
    """
    inner = (size for dim, size in array.sizes.items() if dim not in ("series", "day"))
    per_day = series * math.prod(inner)
    shortest, longest = least // per_day, max(_LARGEST_CHUNK // per_day, 1)
    chunks: list[int] = []
    for size in array.chunksizes.get("day", (array.sizes["day"],)):
        if chunks and chunks[-1] < shortest:
            size += chunks.pop()
        whole, rest = divmod(size, longest)
        chunks += [longest] * whole + ([rest] if rest else [])
    return tuple(chunks)


def regular(array: xr.Variable, core: Sequence[Hashable]) -> xr.Variable:
    """A lazy array in one piece along `core`, with a sensible number of days in a chunk."""
    outer = [dim for dim in array.dims if dim not in (*core, "day")]
    series = math.prod(max(array.chunksizes[dim]) for dim in outer)
    days = _day_chunks(array.isel(dict.fromkeys(outer, 0)), series, _LARGEST_CHUNK // 4)
    return array.chunk({**dict.fromkeys(core, -1), "day": days})
