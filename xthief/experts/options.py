"""The options of `backtest`, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from xthief.exceptions import (
    XthiefError,
    listing,
    whole_number,
)
from xthief.experts.calendars import Country
from xthief.experts.per_level import PerLevel
from xthief.experts.per_node import PerNode
from xthief.experts.protocol import Batched
from xthief.experts.schedule import Schedule


@dataclass(frozen=True)
class Options:
    """The arguments of `backtest` that say how to forecast."""

    experts: Mapping[str, Batched]
    window: int | None
    refit: int
    horizon: int | None
    in_sample: bool
    min_periods: int | None
    levels: tuple[int, ...] | None
    named: tuple[str, ...] = ()
    """The experts that were given by their built-in names."""
    neighbours: bool = False
    country: Country | None = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            whole_number("horizon", self.horizon)
        others = [name for name, one in self.experts.items() if not isinstance(one, PerNode)]
        if self.in_sample and (others or self.horizon):
            raise XthiefError(
                "In-sample errors are kept only for the per-node experts, such as ARX, a day "
                f"ahead, and not for {listing(others) or 'a horizon'}. Leave them out: the "
                "combining calls then learn from realised errors."
            )

    @property
    def gaps(self) -> list[int]:
        """The horizons to forecast."""
        return list(range(1, 1 + (self.horizon or 1)))

    def schedule(self, expert: Batched, cycle: str) -> Schedule:
        """When an expert is fitted, and on which days."""
        schedule = Schedule.of(cycle, self.window, self.refit, self.min_periods)
        if expert.own_window:
            return Schedule.of(cycle, None, 1, self.min_periods)
        if not isinstance(expert, PerLevel):
            return schedule
        # A time-series model needs no lags, and one without `fit` need not wait for a refit.
        return replace(
            schedule, lags=0, refit=schedule.refit if hasattr(expert.model, "fit") else 1
        )
