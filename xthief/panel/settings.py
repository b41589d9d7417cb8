"""The options that the combining calls share, checked once."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.exceptions import XthiefError, choose, show, whole_number
from xthief.panel.calendar import ordinals
from xthief.panel.variables import Data, result_of

Screen: TypeAlias = Literal["certain", "drop", "warn", "off"]
Span: TypeAlias = int | str | timedelta | None
"""A number of cycles, or a time such as "90D"."""
Limit: TypeAlias = float | xr.DataArray | xr.Dataset | None
Bounds: TypeAlias = tuple[Limit, Limit]
Zones: TypeAlias = Mapping[Any, Iterable[Any] | Mapping[Any, Any]]


SWEPT = ("structure", "shrink", "window", "halflife")
"""The options that a list turns into a dimension."""


def is_list(option: object) -> bool:
    """Whether an option has several values."""
    return isinstance(option, list | tuple | range | Mapping) or np.ndim(option) == 1  # type: ignore[arg-type]


def in_cycles(name: str, span: Any, *sources: Data | None) -> Any:
    """A `window` or `halflife` such as "90D" in cycles, by the days of some data. Others stay."""
    if not isinstance(span, str | timedelta | np.timedelta64):
        return span
    try:
        length = pd.Timedelta(span)
    except ValueError:
        length = pd.NaT
    if length is pd.NaT or length < pd.Timedelta(days=1):
        raise XthiefError(
            f'{name} must be a number of cycles, or a span of days or weeks such as "90D" or '
            f'"52W", not {show(span)}.'
        )
    indexes = [
        x.indexes["day"] for x in sources if x is not None and "day" in getattr(x, "indexes", ())
    ]
    days = max(indexes, key=len, default=pd.Index([])).sort_values()
    if isinstance(days, pd.PeriodIndex):
        days = days.to_timestamp()
    if not isinstance(days, pd.DatetimeIndex | xr.CFTimeIndex) or len(days) < 2:
        raise XthiefError(f"{name}={show(span)} needs days that are dates. Count its cycles.")
    (numbers,) = ordinals(days)
    cycle = round((days[-1] - days[0]) / pd.Timedelta(days=1)) / (numbers[-1] - numbers[0])
    cycles = length / pd.Timedelta(days=1) / cycle
    # Months and years vary in length, and 730 days are meant as two years.
    return cycles if name == "halflife" else math.floor(cycles + (0.1 if cycle > 7 else 0))


def gap_of(data: Data, gap: int | None = None) -> int:
    """The `gap` that was passed, or else the one that the forecast records, or 1."""
    if gap is not None:
        return gap
    recorded = {**getattr(data, "attrs", {}), **getattr(result_of(data), "attrs", {})}.get("gap", 1)
    # Where methods differ, it reads "1; 3 for mine".
    return max(map(int, re.findall(r"(?:^|; )(\d+)", str(recorded))), default=1)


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
    zones: Zones | None = None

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
        self._check_limits()

    def _check_limits(self) -> None:
        bounds = (None, None) if self.bounds is None else self.bounds
        if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise XthiefError(
                "bounds must be a pair (lower, upper), with None for a side left open."
            )
        lower, upper = bounds
        if isinstance(lower, Real) and isinstance(upper, Real) and lower > upper:
            raise XthiefError(
                f"The lower bound {lower} is above the upper bound {upper}. Swap them."
            )
        for part in self.limits["fixed"]:
            labels = {*getattr(part, "coords", ()), *getattr(part, "dims", ())}
            if not labels & {"level", "position", "product"}:
                raise XthiefError(
                    "fixed must be a DataArray that says which nodes it fixes, with NaN elsewhere. "
                    "For a baseload, use prices.assign_coords(level=24) or "
                    '.assign_coords(product="base").'
                )

    @property
    def limits(self) -> dict[str, list[Any]]:
        """`lower`, `upper` and `fixed` as lists, since a Dataset may hold nodes and products."""
        lower, upper = self.bounds or (None, None)
        limits: dict[str, list[Any]] = {}
        for name, limit in {"lower": lower, "upper": upper, "fixed": self.fixed}.items():
            if isinstance(limit, xr.Dataset):
                limits[name] = list(limit.data_vars.values())
            else:
                limits[name] = [] if limit is None else [limit]
        return limits

    @property
    def further(self) -> list[xr.DataArray]:
        """For `Panel.of`: the limits that are arrays, and so may bring series of their own."""
        parts = [part for parts in self.limits.values() for part in parts]
        return [part for part in parts if isinstance(part, xr.DataArray)]

    @property
    def products(self) -> list[str]:
        """The products that have a bound or a fixed value."""
        labels = [limit["product"].values for limit in self.further if "product" in limit.coords]
        return [str(label) for own in labels for label in np.atleast_1d(own)]

    @property
    def members(self) -> tuple[str, ...]:
        """For `Panel.of`: zones that add up are an axis of their own."""
        return () if self.zones is None else ("zone",)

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
