"""The stacked forecast vector: one column for each expert, zone and node, in that order."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.solver.hierarchy import Hierarchy


@dataclass(frozen=True, eq=False)
class Columns:
    """The experts, zones and nodes that are combined in one step.

    A *target* is a node of a zone: one row of S, and one entry of the result. A purely temporal
    problem has a single zone, labelled None.
    """

    tree: Hierarchy
    experts: tuple[Hashable, ...] = (None,)
    zones: tuple[Hashable, ...] = (None,)
    zone_summing: Floats = field(default_factory=lambda: np.ones((1, 1)))
    """S across zones, of shape (zone, zone without parts)."""
    allows_gaps: bool = False
    """Whether periods that no forecast covers are left out, and the others solved without them."""

    @property
    def targets(self) -> int:
        """The length of one expert's forecast, n."""
        return len(self.zones) * self.tree.size

    @property
    def size(self) -> int:
        """The number of columns, nQ."""
        return len(self.experts) * self.targets

    @property
    def unknowns(self) -> int:
        """The number of free values in a coherent forecast, m."""
        return self.zone_summing.shape[1] * (len(self.tree.edges) - 1)

    @cached_property
    def index(self) -> dict[str, Ints]:
        """The expert, zone, node, level and target of each column."""
        expert, target = np.divmod(np.arange(self.size), self.targets)
        zone, node = np.divmod(target, self.tree.size)
        # Where W has a block for each level, each product has one of its own.
        level = np.where(
            self.tree.position[node] > 0, self.tree.level[node], self.tree.length + 1 + node
        )
        return {"expert": expert, "zone": zone, "node": node, "level": level, "target": target}

    @cached_property
    def labels(self) -> dict[str, Any]:
        """What the user calls each column. A product's row has the position 0."""
        tree, node = self.tree, self.index["node"]
        labels = {"expert": np.fromiter(self.experts, object)[self.index["expert"]]}
        if self.zones != (None,):
            labels["zone"] = np.fromiter(self.zones, object)[self.index["zone"]]
        labels |= {"level": tree.level[node], "position": tree.position[node]}
        if tree.products:
            names = [None] * tree.finest.stop + list(tree.products)
            labels["product"] = np.fromiter(names, object)[node]
        return labels

    def repeat(self, matrix: Floats) -> Floats:
        """K times a matrix (..., target, k), where K = [I; ...; I] has one I for each expert."""
        return matrix[..., self.index["target"], :]

    def of_experts(self, experts: tuple[int, ...] | None) -> Bools:
        """The columns of some experts, given by number, or of all."""
        chosen = range(len(self.experts)) if experts is None else experts
        return np.isin(self.index["expert"], chosen)

    @cached_property
    def bottom(self) -> Bools:
        """The columns at the finest level of the zones that have no parts."""
        single = np.count_nonzero(self.zone_summing, axis=1) == 1
        zones = np.argmax((self.zone_summing == 1) & single[:, None], axis=0)
        return np.isin(self.index["zone"], zones) & (self.index["level"] == self.tree.levels[-1])

    @cached_property
    def _ordinary_summing(self) -> Floats:
        return np.kron(self.zone_summing, self.tree.summing()).astype(float)

    def summing(self, duration: Floats) -> Floats:
        """S (day, target, m) for node durations (day, node). Ordinary days share a single S."""
        if (duration == self.tree.level).all():
            return self._ordinary_summing[None]
        return np.stack([np.kron(self.zone_summing, self.tree.summing(row)) for row in duration])

    @cached_property
    def structural(self) -> Floats:
        """The diagonal of SS' on an ordinary day, for each column."""
        return np.square(self._ordinary_summing).sum(axis=1)[self.index["target"]]

    def block_of(self, keys: tuple[str, ...]) -> Ints:
        """Number the blocks of columns that agree in each of `keys`."""
        block = np.zeros(self.size, dtype=np.int64)
        for key in keys:
            block = block * (self.index[key].max() + 1) + self.index[key]
        return np.unique(block, return_inverse=True)[1]

    def largest_block(self, keys: tuple[str, ...]) -> int:
        """The size of the largest of those blocks, found without allocating anything."""
        finest = self.tree.length // self.tree.levels[-1]
        within_expert = finest if "level" in keys else self.tree.size
        nodes = 1 if "node" in keys else within_expert
        experts = 1 if "expert" in keys else len(self.experts)
        return nodes * experts * (1 if "zone" in keys else len(self.zones))
