"""The temporal hierarchy of one cycle: its nodes, the traded products, and the matrix S."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, choose, listing, show, whole_number

Aggregation: TypeAlias = Literal["mean", "sum"]
AGGREGATIONS = {"mean": "mean", "sum": "sum"}
NAMED = {"base": "00-24", "peak": "08-20", "off-peak": "20-08"}
SPAN = re.compile(r"(\d\d?)(?::([0-5]\d))?-(\d\d?)(?::([0-5]\d))?")
_MINUTES = 24 * 60


@dataclass(frozen=True)
class Hierarchy:
    """A cycle of `length` periods, cut into blocks of each length in `levels`.

    Nodes run from coarse to fine, and within a level in time order. A `duration` holds, for each
    node, the number of periods that it covers in a given cycle: its level, on an ordinary day.

    `products` are traded blocks that are no node, such as "peak". Each is one more row of S after
    the nodes, with position 0, and with its number of periods as its level.
    """

    length: int
    levels: tuple[int, ...]
    aggregation: str
    products: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, length: int, levels: Iterable[int] | None = None, aggregation: str = "mean"
    ) -> Self:
        """Check the arguments and order the levels. The default is every divisor."""
        length = whole_number("The cycle length", length)
        divisors = [k for k in range(length, 0, -1) if length % k == 0]
        if levels is not None and not isinstance(levels, Iterable):
            raise XthiefError(f"levels must be a list of block lengths, such as [{levels}, 1].")
        chosen = divisors if levels is None else [whole_number("A level", k) for k in levels]
        if not chosen:
            raise XthiefError(f"There is no level. Choose from {listing(divisors, 30)}.")
        if strays := [k for k in chosen if length % k]:
            raise XthiefError(
                f"Level {listing(strays)} does not divide the cycle length {length}. "
                f"A level is a block length: choose from {listing(divisors, 30)}."
            )
        ordered = tuple(sorted(set(chosen), reverse=True))
        return cls(length, ordered, choose("aggregation", aggregation, AGGREGATIONS))

    @cached_property
    def level(self) -> Ints:
        """The block length of each node."""
        nodes = np.repeat(self.levels, [self.length // k for k in self.levels])
        return np.append(nodes, self._product_periods.sum(axis=1))

    @cached_property
    def position(self) -> Ints:
        """The place of each node in its level, from 1."""
        nodes = [np.arange(1, self.length // k + 1) for k in self.levels]
        return np.concatenate([*nodes, np.zeros(len(self.products), dtype=np.int64)])

    @cached_property
    def _product_periods(self) -> Bools:
        """Shape (product, period)."""
        base = self.levels[-1]
        covers = [covered_periods(label, self.length // base) for label in self.products]
        return np.array(covers, dtype=bool).reshape(-1, self.length // base).repeat(base, axis=1)

    def with_products(self, products: Iterable[str]) -> Self:
        """The hierarchy with rows for these products too, if they fit its resolution."""
        tree = replace(self, products=tuple(dict.fromkeys([*self.products, *map(str, products)])))
        if len(tree._product_periods) and not self.nested:
            raise XthiefError(
                f"The product {listing(tree.products)} needs a level that divides all others, but "
                f"the levels are {listing(self.levels, 30)}. Add level 1."
            )
        return tree

    def equal_node(self, row: int) -> int | None:
        """The node that covers the same periods as a product's row, if there is one."""
        same = (self._covers == self._covers[row]).all(axis=1) & (self.position > 0)
        return int(same.argmax()) if same.any() else None

    def describe(self, row: int) -> str:
        """Name a row by its level and position, or its product, for messages."""
        if self.position[row]:
            return f"level {self.level[row]}, position {self.position[row]}"
        return f"product {show(self.products[row - self.size])}"

    @cached_property
    def size(self) -> int:
        """The number of rows of S, n."""
        return len(self.level)

    @cached_property
    def finest(self) -> slice:
        """The nodes of the finest level."""
        return self.nodes(self.levels[-1])

    @cached_property
    def nested(self) -> bool:
        """Whether the finest level builds every other. Levels 3 and 2 alone are not nested."""
        return all(k % self.levels[-1] == 0 for k in self.levels)

    def nodes(self, level: int) -> slice:
        """The nodes of one level."""
        start = sum(self.length // k for k in self.levels if k > level)
        return slice(start, start + self.length // level)

    @cached_property
    def edges(self) -> Ints:
        """The boundaries of the bottom level: the runs of periods that no node splits.

        These are the free values of a coherent forecast, and the columns of S. In a nested
        hierarchy they are the nodes of the finest level.
        """
        return np.union1d(0, self.level * self.position)

    @cached_property
    def _covers(self) -> Floats:
        """1 where a node (row) covers a block of the bottom level (column)."""
        block = self.edges[:-1] // self.level[:, None] + 1
        covers = block == self.position[:, None]
        covers[self.position == 0] = self._product_periods[:, self.edges[:-1]]
        return covers.astype(float)

    def bottom_duration(self, duration: Floats) -> Floats:
        """The durations at the bottom level, from that of each node (first axis)."""
        if self.nested:
            return duration[self.finest]
        return np.linalg.lstsq(self._covers, duration)[0].round().astype(float)

    def node_duration(self, periods: NDArray[Any]) -> Floats:
        """The duration of each node, from that of each position (first axis)."""
        nodes = [periods.reshape(self.length // k, k, -1).sum(axis=1) for k in self.levels]
        return np.concatenate([*nodes, self._product_periods @ periods.reshape(self.length, -1)])

    def summing(self, duration: Floats | None = None) -> Floats:
        """S, of shape (node, bottom). What does not exist in this cycle has a zero row or column.

        At level 1 a value is always that of one period, so the repeated autumn hour counts twice
        in a sum as it does in a mean.
        """
        duration = self.level.astype(float) if duration is None else duration
        periods = self._covers * self.bottom_duration(duration)
        if self.aggregation == "mean":
            return periods / np.maximum(duration, 1)[:, None]
        if self.levels[-1] > 1:
            return (periods > 0).astype(float)
        periods[self.finest] = periods[self.finest] > 0
        return periods

    def averaging(self, occurs: Bools) -> Floats:
        """(finest block, node): the weights of each node's mean over the blocks that occur.

        A node in which none occurs takes them all.
        """
        covers = self._covers.T * (occurs[:, None] | (occurs @ self._covers.T == 0))
        return np.asarray(covers / covers.sum(axis=0))

    def aggregate(self, finest: Floats, duration: Floats | None = None) -> Floats:
        """Build every node of a nested hierarchy from its finest level, on the last axis.

        Unlike a product with S, an unknown value spoils only the blocks that contain it.
        `duration` has the nodes on its last axis too.
        """
        base = self.levels[-1]
        duration = self.level.astype(float) if duration is None else duration
        weight = duration[..., self.finest]
        if self.aggregation == "sum" and base > 1:
            weight = np.sign(weight)
        weighted = finest if (weight == 1).all() else np.where(weight > 0, finest * weight, 0.0)
        outer = np.broadcast_shapes(finest.shape, weight.shape)[:-1]
        # In the memory order of the input, whose last axis is often not its fastest.
        nodes = np.empty_like(weighted, float, shape=(*outer, self.size))
        for k in self.levels[:-1]:
            blocks = weighted.reshape(*weighted.shape[:-1], self.length // k, k // base)
            nodes[..., self.nodes(k)] = blocks.sum(axis=-1)
        for row, covers in enumerate(self._product_periods[:, ::base], start=self.finest.stop):
            nodes[..., row] = weighted[..., covers].sum(axis=-1)
        if self.aggregation == "mean":
            for rows in (slice(self.finest.start), slice(self.finest.stop, None)):
                nodes[..., rows] /= np.maximum(duration[..., rows], 1)
        nodes[..., self.finest] = finest
        if not (duration > 0).all():
            np.copyto(nodes, np.nan, where=~(duration > 0))
        return nodes

    def to_bottom(self, nodes: Floats, duration: Floats) -> Floats:
        """The bottom level of coherent nodes (last axis), with NaN for what does not exist."""
        if self.nested:
            return np.where(duration[..., self.finest] > 0, nodes[..., self.finest], np.nan)
        inverse = np.linalg.pinv(np.apply_along_axis(self.summing, -1, duration))
        bottom = (inverse @ np.where(duration > 0, nodes, 0.0)[..., None])[..., 0]
        return np.where(self.bottom_duration(duration.T).T > 0, bottom, np.nan)

    def to_nodes(self, bottom: Floats, duration: Floats) -> Floats:
        """Every node from the bottom level, nested or not. The inverse of `to_bottom`."""
        if self.nested:
            return self.aggregate(bottom, duration)
        existing = np.where(self.bottom_duration(duration.T).T > 0, bottom, 0.0)
        nodes = np.apply_along_axis(self.summing, -1, duration) @ existing[..., None]
        return np.where(duration > 0, nodes[..., 0], np.nan)

    def violation(self, values: Floats, duration: Floats | None = None) -> Floats:
        """How far each node (last axis) lies from the aggregate of the finest level.

        Where the levels are not nested, the distance is to the nearest coherent vector.
        """
        duration = self.level.astype(float) if duration is None else duration
        return values - self.to_nodes(self.to_bottom(values, duration), duration)


def covered_periods(product: str, periods: int = _MINUTES) -> Bools:
    """Which of a day's equally long periods a product covers, as "peak" or "17-21"."""
    covers = np.zeros(periods, dtype=bool)
    for span in str(product).lower().replace(" ", "").split(","):
        match = SPAN.fullmatch(NAMED.get(re.sub("off_?peak", "off-peak", span), span))
        hours, minutes = np.reshape(match.groups("0") if match else [0] * 4, (2, 2)).astype(int).T
        first, last = 60 * hours + minutes
        if first == last or first >= _MINUTES or last > _MINUTES:
            raise XthiefError(
                f"Unknown block {show(product)}. Choose from {listing(NAMED)}, or give the hours "
                'at which it starts and ends, as in "17-21" or "06:30-09:00".'
            )
        if first * periods % _MINUTES or last * periods % _MINUTES:
            step = f"{_MINUTES / periods:g}min" if 24 % periods else f"{24 // periods}h"
            raise XthiefError(
                f"The block {show(product)} cuts through periods of {step}, the finest in the "
                "data. Move its ends, or use finer data."
            )
        starts = np.arange(periods) * _MINUTES
        after, before = starts >= first * periods, starts < last * periods
        covers |= after & before if first < last else after | before
    return covers
