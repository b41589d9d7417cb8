"""The options that the combining calls share, checked once."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import xarray as xr

from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.exceptions import XthiefError, choose, show, whole_number

Screen: TypeAlias = Literal["warn", "drop", "off"]
Limit: TypeAlias = float | xr.DataArray | xr.Dataset | None
Bounds: TypeAlias = tuple[Limit, Limit]


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Which errors a day learns from, what is screened, and which limits hold. See `combine`."""

    window: int | None = None
    gap: int = 1
    min_periods: int | None = None
    halflife: float | None = None
    refit: int = 1
    screen: Screen = "off"
    days: Any = None
    bounds: Bounds | None = None
    fixed: xr.DataArray | xr.Dataset | None = None

    def __post_init__(self) -> None:
        whole_number("gap (a day's own errors are not known in time)", self.gap)
        whole_number("refit", self.refit)
        for name in ("window", "min_periods"):
            if (value := getattr(self, name)) is not None:
                whole_number(name, value)
        choose("screen", self.screen, dict.fromkeys(get_args(Screen)))
        halflife = self.halflife
        if halflife is not None and not (isinstance(halflife, Real) and 1 <= halflife < math.inf):
            raise XthiefError(
                f"halflife must be a number of days, 1 or more, not {show(halflife)}."
            )

    @property
    def fewest_errors(self) -> int:
        """`min_periods`, or its default."""
        return DEFAULT_MIN_PERIODS if self.min_periods is None else int(self.min_periods)

    def gap_at(self, horizon: int) -> int:
        """The forecast of day t at horizon h was made when prices were known up to day t - h."""
        return max(int(self.gap), int(horizon))

    @property
    def attrs(self) -> dict[str, object]:
        """What a result records."""
        return {
            "window": self.window,
            "gap": self.gap,
            "min_periods": self.fewest_errors,
            "halflife": self.halflife,
            "refit": self.refit,
            "screen": self.screen,
        }
