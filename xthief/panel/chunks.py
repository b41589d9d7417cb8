"""Run a numpy function on days that each need a window of past days, in memory or under dask.

Each task gets one chunk of days and the rows of the past that those days may use. So memory is
bounded by chunk plus window, tasks grow linearly with the days, and no task waits for another.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.covariance.rolling import Windows
from xthief.exceptions import NoResultError, WarnOnce, XthiefError, XthiefWarning, as_warning, show
from xthief.panel.memory import check_memory
from xthief.solver.threads import one_blas_thread

# The past is merged into chunks of about this many values, or a window over one-day chunks would
# tie each task to a thousand others.
_PAST_CHUNK = 2**16
_LARGEST_CHUNK = 2**24


@dataclass
class Chunk:
    """What one call of a kernel covers."""

    days: Any
    """The labels of its days."""
    windows: Windows
    """Their windows, counted from the first row of the past that the call is given."""
    skipped: int = 0
    """How many rows of the past come before that first row."""
    all_days: bool = True
    """Whether it holds all the days of the result."""
    last: bool = True
    """Whether it holds the last day of the result."""
    warnings: list[str | XthiefWarning] = field(default_factory=list)
    """Append here to warn. The same message from several zones is given once."""
    failure: XthiefWarning | None = None
    """Set to the reason if no day of the job can be computed. Raised if all zones say so."""

    def part(self, days: slice, rows: slice) -> "Chunk":
        """The chunk of some of the days, which is given only these rows of the past."""
        own = self.windows.select(days)
        own = own._replace(start=own.start - rows.start, stop=own.stop - rows.start)
        last = days.stop == len(self.days)
        own = own._replace(past=own.past[rows])
        return Chunk(self.days[days], own, rows.start, last and not days.start, last)


def map_days(
    kernel: Callable[..., Floats],
    today: Mapping[str, xr.DataArray],
    past: Mapping[str, xr.DataArray],
    windows: Windows,
    *,
    core: Sequence[Hashable],
    output: Mapping[Hashable, int],
) -> xr.DataArray:
    """Call ``kernel(chunk, **today, **past)`` for each chunk of days and each zone or scenario.

    Parameters
    ----------
    kernel
        Takes a `Chunk` and numpy arrays of dimensions (*core, day), less those that an array
        lacks, and returns (*output, day). It runs on one BLAS thread, must not write to its
        inputs, and must be picklable.
    today
        Arrays on the days of the result, or without `day`. The first gives the result its
        coordinates. Dimensions outside `core` must be aligned already, and are broadcast over.
    past
        Arrays on the days that `windows` counts.
    """
    arrays = {**today, **past}
    first = next(iter(today.values()))
    outer = {
        dim: size
        for array in arrays.values()
        for dim, size in array.sizes.items()
        if dim not in (*core, "day")
    }
    # A dimension that an array lacks gets length 1, so that no graph holds a copy for each zone.
    variables = [
        array.variable.set_dims([*outer, *(dim for dim in (*core, "day") if dim in array.dims)])
        for array in arrays.values()
    ]
    dims = (*outer, *output, "day")
    coords = {
        name: coord.variable
        for array in reversed(arrays.values())
        for name, coord in array.coords.items()
        if (set(coord.dims) <= set(dims) if array is first else set(coord.dims) <= set(outer))
        and (array is first or coord.dims)
    }
    labels = {dim: xr.Dataset(coords=coords).indexes.get(dim, range(n)) for dim, n in outer.items()}
    lazy = any(variable.chunks is not None for variable in variables)
    shape, warn = tuple(output.values()), WarnOnce(lazy=lazy)
    task = partial(_run_kernel, kernel, tuple(arrays), shape, [*labels.items()], warn)
    whole = Chunk(first["day"].values, windows)
    if lazy:
        now, then = variables[: len(today)], variables[len(today) :]
        return xr.DataArray(_graph(task, whole, outer, output, now, then), coords, dims)
    size = math.prod((*outer.values(), *output.values(), len(whole.days)))
    check_memory(size, "The result", "Ask for less, or compute it lazily with .chunk(day=...).")
    return xr.DataArray(task(whole, [variable.values for variable in variables]), coords, dims)


def _run_kernel(
    kernel: Callable[..., Floats],
    names: Sequence[str],
    output: tuple[int, ...],
    labels: Sequence[tuple[Hashable, Any]],
    warn: WarnOnce,
    template: Chunk,
    blocks: Sequence[Any],
    corner: Sequence[int] | None = None,
) -> Floats:
    """Call the kernel for each zone or scenario. Under dask, the blocks begin at `corner`."""
    shape = np.broadcast_shapes(*(block.shape[: len(labels)] for block in blocks))
    blocks = [np.broadcast_to(block, (*shape, *block.shape[len(shape) :])) for block in blocks]
    result = np.empty((*shape, *output, len(template.days)))
    chunks: dict[str, Chunk] = {}
    for at in np.ndindex(*shape):
        index = zip(labels, np.add(corner or 0, at), strict=True)
        place = "".join(f"{dim} {show(names_of_dim[i])}: " for (dim, names_of_dim), i in index)
        inputs = {name: block[at] for name, block in zip(names, blocks, strict=True)}
        try:
            with one_blas_thread(share=corner is None):
                chunks[place] = replace(template, warnings=[])
                result[at] = kernel(chunks[place], **inputs)
        except XthiefError as error:
            error.args = (f"{place}{error}",)
            raise
    _report(chunks, warn, has_all_zones=shape == tuple(len(index) for _, index in labels))
    return result


def _report(chunks: Mapping[str, Chunk], warn: WarnOnce, *, has_all_zones: bool) -> None:
    """Merge the equal warnings of several zones into one. Raise if every zone failed."""
    failures = [f"{place}{chunk.failure}" for place, chunk in chunks.items() if chunk.failure]
    if has_all_zones and len(failures) == len(chunks):
        raise NoResultError(failures[0])
    same: dict[str, tuple[XthiefWarning, list[str]]] = {}
    for place, chunk in chunks.items():
        for note in [chunk.failure] if chunk.failure else chunk.warnings:
            same.setdefault(str(note), (as_warning(note), []))[1].append(place)
    for warning, places in same.values():
        where = list(dict.fromkeys(places))
        prefix = "".join(where).replace(": ", ", ", len(where) - 1)
        warn(warning.changed(f"{prefix}{warning}", about=(*filter(None, where), *warning.about)))


def _edges(chunks: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(chunks)]


def _day_chunks(
    variable: xr.Variable, outer: Mapping[Hashable, Any], least: int
) -> tuple[int, ...]:
    """The variable's chunks along `day`, merged or split to hold a sensible number of values."""
    per_day = math.prod(
        max(outer[dim]) if dim in outer else size
        for dim, size in variable.sizes.items()
        if dim != "day"
    )
    shortest, longest = least // per_day, max(_LARGEST_CHUNK // per_day, 1)
    chunks: list[int] = []
    for size in variable.chunksizes.get("day", (variable.sizes["day"],)):
        if chunks and chunks[-1] < shortest:
            size += chunks.pop()
        chunks += [longest] * (size // longest) + [size % longest] * bool(size % longest)
    return tuple(chunks)


def regular(variable: xr.Variable, core: Sequence[Hashable]) -> xr.Variable:
    """A lazy variable in one piece along `core`, with a sensible number of days in a chunk."""
    outer = {dim: sizes for dim, sizes in variable.chunksizes.items() if dim not in core}
    return variable.chunk(
        {**dict.fromkeys(core, -1), "day": _day_chunks(variable, outer, _LARGEST_CHUNK // 4)}
    )


def _graph(
    task: Callable[..., Floats],
    whole: Chunk,
    sizes: Mapping[Hashable, int],
    output: Mapping[Hashable, int],
    today: list[xr.Variable],
    past: list[xr.Variable],
) -> Any:
    """Build the dask array, with a task for each chunk of days and of the outer dimensions."""
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    lazy = [variable for variable in (*today, *past) if variable.chunks is not None]
    outer = {
        dim: max([(size,), *(v.chunksizes[dim] for v in lazy)], key=len)
        for dim, size in sizes.items()
    }
    start, stop = whole.windows.start, whole.windows.stop
    row_chunks = _day_chunks(past[0], outer, _PAST_CHUNK) if past else ()
    row_edges = _edges(row_chunks)
    day_edges = _edges(_day_chunks(today[0], outer, 0))
    if past and (today[0].chunks is None or "lag" in past[0].dims):
        # The past is the bulk of the data, so the days are chunked to match its chunks.
        cuts = np.searchsorted(stop, row_edges[1:-1], side="right")
        day_edges = np.union1d(day_edges, cuts).tolist()
    day_chunks = tuple(np.diff(day_edges).tolist())

    def as_dask(variable: xr.Variable, days: tuple[int, ...]) -> Any:
        chunks = {**{dim: outer[dim] for dim in outer if variable.sizes[dim] > 1}, "day": days}
        return variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims}).data

    def key(array: Any, block: tuple[int, ...], last: int) -> tuple[Any, ...]:
        index = [*block, *[0] * array.ndim][: array.ndim - 1]
        counts = zip([*index, last], array.numblocks, strict=True)
        return (array.name, *(i if count > 1 else 0 for i, count in counts))

    now = [as_dask(variable, day_chunks) for variable in today]
    then = [as_dask(variable, row_chunks) for variable in past]
    name = f"xthief-{tokenize(task, whole, now, then)}"
    outer_edges = [_edges(chunks) for chunks in outer.values()]
    blocks = list(np.ndindex(*map(len, outer.values())))
    layer: dict[Any, Any] = {}
    for j, (a, b) in enumerate(itertools.pairwise(day_edges)):
        rows = slice(int(start[a]), int(stop[b - 1]))
        low = min(int(np.searchsorted(row_edges, rows.start, "right")), len(row_chunks)) - 1
        high = max(int(np.searchsorted(row_edges, rows.stop)), low + 1)
        cut = slice(rows.start - row_edges[low], rows.stop - row_edges[low])
        chunk = whole.part(slice(a, b), rows)
        for block in blocks:
            corner = tuple(edges[i] for edges, i in zip(outer_edges, block, strict=True))
            layer[(name, *block, *[0] * len(output), j)] = (
                partial(_with_past, partial(task, chunk, corner=corner), cut),
                [key(x, block, j) for x in now],
                [[key(x, block, i) for i in range(low, high)] for x in then],
            )
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[*now, *then])
    chunks = (*outer.values(), *[(size,) for size in output.values()], day_chunks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))


def _with_past(
    task: Callable[..., Floats], cut: slice, now: list[Floats], then: list[list[Floats]]
) -> Floats:
    joined = [parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1) for parts in then]
    return task([*now, *[rows[..., cut] for rows in joined]])
