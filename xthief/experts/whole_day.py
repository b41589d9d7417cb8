"""The adapter that fits a scikit-learn model on the features of whole days."""

import copy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.exceptions import whole_number
from xthief.experts.day_features import day_features
from xthief.experts.history import History
from xthief.experts.protocol import Batched, Estimator
from xthief.experts.scikit import as_model, predictions


@dataclass
class WholeDay(Batched):
    """Give a scikit-learn model the whole-day features, and the moving scale of `GP`.

    It is fitted on the `window` of `backtest`, every `refit` days.

    Parameters
    ----------
    model
        Any object with `fit` and `predict`. It is copied before each fit.
    multioutput
        Fit one model to all nodes, with a target (day, node), instead of one to each. The default
        is to do so if the model's scikit-learn tags say that it can.
    scaling
        Prices are centred and scaled by their last so many days.

    Examples
    --------
    >>> import xthief
    >>> from sklearn.linear_model import Ridge
    >>> prices = xthief.simulate(days=100)["observed"]
    >>> xthief.backtest(prices, WholeDay(Ridge()))["expert"].item()
    'Ridge'
    """

    model: Estimator
    multioutput: bool | None = None
    scaling: int = 7
    own_window: ClassVar[bool] = False
    task_days: ClassVar[int] = 91

    def __post_init__(self) -> None:
        self.model = as_model(self.model)
        whole_number("scaling", self.scaling)

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        fits = [
            (history.training(row, history.schedule.window), mask)
            for row, mask in history.fits(rows)
        ]
        needed = np.unique(np.concatenate([rows, *(training for training, _ in fits)]))
        features = day_features(history, needed, self.scaling)
        x = np.hstack(list(features.flat().values()))
        y = features.scale(history.prices[features.rows] @ history.averaging)
        result = np.full((len(rows), y.shape[1]), np.nan)
        together = y.shape[1] > 1 and self._has_several_outputs()
        for training, mask in fits:
            old, new = features.at(training), features.at(rows[mask])
            with history.attempt(rows[mask]):
                scaled = []
                for target in [y[old]] if together else y[old].T:
                    model = copy.deepcopy(self.model)
                    model.fit(x[old], target)
                    scaled.append(
                        predictions(type(model).__name__, model, x[new], target.shape[1:])
                    )
                result[mask] = features.unscale(np.column_stack(scaled), new)
        return result

    def _has_several_outputs(self) -> bool:
        if self.multioutput is not None:
            return self.multioutput
        tags = getattr(self.model, "__sklearn_tags__", None)
        return tags is not None and tags().target_tags.multi_output
