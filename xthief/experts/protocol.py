"""What an expert is. Users write a `Forecaster` or an `Estimator`; adapters make them `Batched`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from xthief.arrays import Floats, Ints
from xthief.experts.history import History
from xthief.experts.series.level import SeriesModel

ForecastFunction: TypeAlias = Callable[[xr.Dataset, xr.Dataset], ArrayLike]


class Forecaster(Protocol):
    """A time-series model. If it also has ``fit(past)``, that is called every `refit` days."""

    def forecast(self, past: xr.Dataset, future: xr.Dataset, /) -> ArrayLike:
        """Return one value for each time of `future`, from the series in `past`."""


class Estimator(Protocol):
    """A model with the `fit` and `predict` of a scikit-learn regressor."""

    def fit(self, features: Any, target: Any, /) -> Any:
        """Learn from features (row, feature) and their target (row,)."""

    def predict(self, features: Any, /) -> Any:
        """Predict the target of each row."""


class Batched(ABC):
    """What the driver runs: an expert that forecasts many days in one call.

    This is private, because it is trusted to read for each day only what was known at its origin.
    """

    own_window: ClassVar[bool] = True
    """Whether it ignores the `window` and `refit` of `backtest`."""
    task_days: ClassVar[int] = 728
    """The most days that one dask task forecasts. Each task prepares a whole window."""
    pooled: ClassVar[bool] = False
    """Whether `neighbours` also pools its forecasts across zones."""

    remember: Callable[[str, Callable[[], Floats]], Floats] | None = None
    """Keeps fits between runs. It returns the array under a key, which it computes if need be."""

    @abstractmethod
    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node), for some rows in ascending order.

        If the schedule asks for in-sample errors, they follow the forecast along a third axis.
        """


Expert: TypeAlias = Batched | SeriesModel
