"""A few days that are solved at once. What several methods have in common is computed once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.blocks import Blocks, StoredCovariance, estimate_blocks, group_by_block
from xthief.covariance.history import ErrorHistory
from xthief.covariance.moments import Moments
from xthief.covariance.shrinkage import Rule
from xthief.covariance.structures import Structure
from xthief.solver.columns import Columns
from xthief.solver.gls import System
from xthief.solver.whitening import Whitener

T = TypeVar("T")
Pool: TypeAlias = tuple[int, ...] | None
"""The experts that take part, by number, or None for all."""


class Estimator(NamedTuple):
    """A way to estimate W. Without a structure, W comes from the user or from a fit."""

    structure: Structure | None
    rule: Rule | None = None

    @property
    def needs_errors(self) -> bool:
        """Whether W is estimated from errors."""
        return self.rule is not None

    @property
    def keys(self) -> tuple[str, ...]:
        """What the columns of a block have in common."""
        return ("expert",) if self.structure is None else self.structure.keys


@dataclass(frozen=True, eq=False)
class Batch:
    """Some successive days. A "day" here may stand for k days that share one W and S."""

    columns: Columns
    history: ErrorHistory | None
    min_periods: int
    days: slice
    forecasts: Floats
    """Shape (day, column, k), and zero where there is none."""
    precision: Floats
    """Shape (day, column): a factor on W^-1, and zero where there is no forecast."""
    summing: Floats
    duplicates: Bools | None = None
    """Shape (day, expert, expert): True where the second only repeats the first."""
    stored: StoredCovariance | None = None
    constants: dict[Any, Any] = field(default_factory=dict)
    """A cache of what is the same on every day, which successive batches share."""
    _cache: dict[Any, Any] = field(default_factory=dict)

    def covariance(self, estimator: Estimator, pool: Pool) -> list[Blocks]:
        """W."""
        (structure, rule), keys = estimator, estimator.keys
        if rule is None:
            return _cached(self.constants, structure, lambda: self._constant(structure).blocks())
        # Blocks within one expert are the same in every pool, and a duplicate does them no harm.
        pool, allowed = (None, None) if "expert" in keys else (pool, self._distinct(pool))
        moments = _cached(self._cache, (keys, pool), lambda: self._moments(keys, pool))
        data = moments, self.columns.structural, self.min_periods, allowed
        return _cached(self._cache, (keys, pool, rule), lambda: estimate_blocks(rule, *data))

    def _constant(self, structure: Structure | None) -> StoredCovariance:
        """A W that does not depend on errors."""
        if structure is None or structure.prior is None:
            assert self.stored is not None
            return self.stored
        variance = structure.prior(self.columns.structural, self.columns.bottom)
        return StoredCovariance.diagonal(variance)

    def _moments(self, keys: tuple[str, ...], pool: Pool) -> list[tuple[Ints, Moments]]:
        """The sums of each stack of blocks, without the columns that never have an error."""
        assert self.history is not None
        if (keys, pool) not in self.constants:
            present = self.history.present & self.columns.of_experts(pool)
            self.constants[keys, pool] = group_by_block(self.columns.block_of(keys), present)
        return [(x, self.history.moments(self.days, x)) for x in self.constants[keys, pool]]

    def _distinct(self, pool: Pool) -> Bools | None:
        """Shape (day, column): the experts that repeat no other in the pool. None for all."""
        if self.duplicates is None:
            return None
        repeats = (self.duplicates if pool is None else self.duplicates[:, pool]).max(axis=1)
        return ~repeats[:, self.columns.index["expert"]]

    def precision_in(self, pool: Pool) -> Floats:
        """`precision`, with zero for duplicates and for the experts outside the pool."""
        factor = self.precision if pool is None else self.precision * self.columns.of_experts(pool)
        return factor if (allowed := self._distinct(pool)) is None else factor * allowed

    def system(self, estimator: Estimator, pool: Pool) -> System:
        """Estimate and factorise W, and solve for the combination of a pool."""
        if (key := (estimator, pool)) not in self._cache:
            whitener = Whitener(self.covariance(estimator, pool), self.precision_in(pool))
            self._cache[key] = System(self.columns, whitener, self.summing, self.forecasts)
        return self._cache[key]

    def as_one_expert(self, forecasts: Floats, has: Bools, history: ErrorHistory | None) -> "Batch":
        """A batch of the same days with one expert. `has` masks its available forecasts."""
        columns, days = replace(self.columns, experts=(None,)), slice(0, len(has))
        return Batch(
            columns, history, self.min_periods, days, forecasts, has.astype(float), self.summing
        )


def _cached(cache: dict[Any, Any], key: Any, compute: Callable[[], T]) -> T:
    if key not in cache:
        cache[key] = compute()
    return cache[key]
