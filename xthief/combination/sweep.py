"""Sweeps: an option that is given as a list or a dict becomes a dimension of the result."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from numbers import Real
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xthief.combination.estimators import estimator, name_of
from xthief.combination.problem import Problem, inputs_of, settings_of
from xthief.combination.running import run
from xthief.exceptions import NoResultError, XthiefError, listing, show
from xthief.findings import Finding, describe_series, one_report
from xthief.panel import Chunk, Panel, Settings
from xthief.panel.settings import SWEPT, is_list
from xthief.solver.batch import Estimator
from xthief.solver.methods import Method

T = TypeVar("T")
Swept: TypeAlias = T | Sequence[T] | Mapping[Any, T]
"""One value, a list of them, or a dict that names them."""

_FAILED = ("no_result", "singular")


def cell_label(labels: Iterable[object]) -> str:
    """The name of one cell, such as "full, qis, 182"."""
    return ", ".join(f"{x:g}" if isinstance(x, float) else str(x) for x in labels)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The estimators and windows of a call. Without any list, it has one cell and no axis."""

    axes: Mapping[str, pd.Index]
    """The labels of the options that are lists."""
    estimators: list[Estimator]
    """One for each structure and shrinkage."""
    memories: list[Settings]
    """One for each window and half-life."""
    arguments: Mapping[str, Any]
    shrink: str
    """The name of the first shrinkage, which a structure with its own estimate does not record."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Check each entry of the lists among a call's arguments. It passes its `locals()`."""
        axes, values = {}, {name: [arguments[name]] for name in SWEPT}
        for name in SWEPT:
            if is_list(given := arguments[name]):
                given = given.values.tolist() if isinstance(given, xr.DataArray) else given
                values[name] = list(given.values() if isinstance(given, Mapping) else given)
                axes[name] = _labels(name, given)
        pairs = itertools.product(values["structure"], values["shrink"])
        estimators = list(itertools.starmap(estimator, pairs))
        if arguments.get("covariance") is not None:
            if listed := axes.keys() & {"structure", "shrink"}:
                raise XthiefError(f"covariance= leaves no {listing(listed)} to vary. Drop one.")
            estimators = [Estimator(None)]
        arguments = {**arguments, "structure": None, "shrink": None}
        memories = [
            settings_of({**arguments, "window": window, "halflife": halflife})
            for window, halflife in itertools.product(values["window"], values["halflife"])
        ]
        return cls(axes, estimators, memories, arguments, name_of(values["shrink"][0]))

    def inputs(self) -> tuple[Panel, Settings]:
        """`inputs_of` with the longest window, whose screening serves all."""
        widest = max(self.memories, key=lambda settings: settings.window or math.inf)
        own = {"window": widest.window, "halflife": widest.halflife}
        panel, settings = inputs_of({**self.arguments, **own})
        if taken := self.axes.keys() & set(panel.dims):
            raise XthiefError(f"The data already has a dimension {listing(taken)}. Rename it.")
        return panel, settings

    def run(
        self,
        problem: Problem,
        methods: Callable[[Estimator], Mapping[Hashable, Method]],
        finish: Callable[[Problem, xr.DataArray, Estimator], xr.DataArray] | None = None,
        **options: Any,
    ) -> tuple[xr.DataArray, list[Finding]]:
        """`run` for each cell. The result has the axes of the sweep just before `model`.

        The `methods` of all estimators are solved in one pass, and share their sums and factors.
        `finish` may change the result of each cell.
        """
        parts, findings = [], []
        with one_report():
            for memory, cells in zip(self.memories, self._cells(), strict=True):
                settings = replace(problem.settings, window=memory.window, halflife=memory.halflife)
                own, named = replace(problem, settings=settings), self._named(cells, methods)
                if self.axes:
                    after = partial(_sum_up, list(self.axes), list(named), problem.panel.lazy)
                    options |= {"allow_empty": True, "allow_singular": True, "after": after}
                result, found = run(own, named, **options)
                findings += found
                if finish is not None:
                    each = enumerate(self.estimators)
                    finished = [finish(own, result.isel(model=at), chosen) for at, chosen in each]
                    result = xr.concat(finished, "model").transpose(*result.dims)
                parts.append(result)
        if not self.axes:
            return parts[0], findings
        result = self._unstacked(parts)
        if failed := [x for x in findings if x.kind in _FAILED]:
            undefined = _undefined(self.axes, failed)
            if result.chunks is None and result.isnull().all():
                raise NoResultError(undefined.detail)
            findings = [*(x for x in findings if x.kind not in _FAILED), undefined]
        # Each window would tell of the same gaps.
        told = {(x.kind, x.series, x.kind == "lost_days" or x.source): x for x in findings}
        return result, list(told.values())

    def wrap(self, problem: Problem, result: xr.DataArray, **attrs: object) -> xr.DataArray:
        """`Problem.wrap`, with the axes first. What varies is no attribute."""
        result = problem.wrap(result, **attrs)
        varies = {*self.axes, *(["method"] if self.axes.keys() & {"structure", "shrink"} else [])}
        if "structure" in self.axes and "shrink" not in self.axes:
            result.attrs["shrink"] = self.shrink
        result.attrs = {name: x for name, x in result.attrs.items() if name not in varies}
        return result.transpose(*self.axes, ...)

    def _cells(self) -> Iterator[list[str]]:
        """For each of the `memories`, the label of the cell of each estimator."""
        labels = [cell_label(cell) for cell in itertools.product(*self.axes.values())]
        return (labels[at :: len(self.memories)] for at in range(len(self.memories)))

    def _named(
        self, cells: list[str], methods: Callable[[Estimator], Mapping[Hashable, Method]]
    ) -> dict[Hashable, Method]:
        named: dict[Hashable, Method] = {}
        for cell, chosen in zip(cells, self.estimators, strict=True):
            own = methods(chosen)
            for name, method in own.items():
                label = cell_label([cell, name]) if len(own) > 1 else cell
                named[label if self.axes else name] = method
        return named

    def _unstacked(self, parts: list[xr.DataArray]) -> xr.DataArray:
        """Join the results (series, horizon, model, ...) of the memories, and give them axes."""
        first = parts[0]
        shape = (*first.shape[:2], len(self.estimators), 1, -1, *first.shape[3:])
        pieces = [part.data.reshape(shape) for part in parts]
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=3)
        values = values.reshape((*shape[:2], *map(len, self.axes.values()), *shape[4:]))
        dims = (*first.dims[:2], *self.axes, *first.dims[2:])
        return xr.DataArray(values, {**first.coords.variables, **self.axes}, dims)


def _labels(name: str, given: Any) -> pd.Index:
    """The coordinate of one option. It is all numbers or all text, so that a file can hold it."""
    labels = list(given)
    if not labels:
        raise XthiefError(f"{name} is an empty list. Give one value or more.")
    if not isinstance(given, Mapping):
        labels = [f"{x / timedelta(days=1):g}D" if isinstance(x, timedelta) else x for x in labels]
        numeric = name in ("window", "halflife") and not any(isinstance(x, str) for x in labels)
        labels = [math.inf if numeric and x is None else x for x in labels]
    if not all(isinstance(label, Real) for label in labels):
        labels = [name_of(label, as_given=True) for label in labels]
    index = pd.Index(np.array(labels), name=name)
    if index.has_duplicates:
        raise XthiefError(
            f"{name} has {show(index[index.duplicated()][0])} twice. List each once, or name them "
            'in a dict, as in {"first": ..., "second": ...}.'
        )
    return index


def _sum_up(axes: Iterable[str], labels: list[Hashable], lazy: bool, chunk: Chunk) -> None:
    """Let no failure stop the other windows. A `lazy` chunk tells of all its own in one finding."""
    chunk.findings.extend(replace(x, source=label) for x in chunk.failures for label in labels)
    chunk.failures.clear()
    if lazy and (failed := [x for x in chunk.findings if x.kind in _FAILED]):
        others = [x for x in chunk.findings if x.kind not in _FAILED]
        chunk.findings[:] = [*others, _undefined(axes, failed)]


def _undefined(axes: Iterable[str], failed: list[Finding]) -> Finding:
    """One finding for all the cells that `failed`, with the reason for the first."""
    cells = dict.fromkeys(finding.source for finding in failed)
    detail = (
        f"The sweep is NaN where it is not defined: at {', '.join(axes)} = {listing(cells, 12)}. "
        f"{describe_series([failed[0].series])}{failed[0].detail}"
    )
    return Finding("undefined", detail)
