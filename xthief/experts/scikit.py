"""The adapters of scikit-learn models: fitted to each node, or on the features of whole days."""

import copy
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, show, whole_number
from xthief.experts.day_features import day_features
from xthief.experts.history import History
from xthief.experts.protocol import Batched, Estimator

# The warning filters belong to the process, so only one thread at a time may change them.
_filters = threading.Lock()


@dataclass
class PerNode(Batched):
    """Fits a copy of `model` to each node, on the schedule of `backtest`."""

    name: str
    model: Estimator
    own_window: ClassVar[bool] = False
    task_days: ClassVar[int] = 28

    def forecast(self, history: History, rows: Ints) -> Floats:
        """The forecast and then any in-sample errors, (row, node, lag)."""
        schedule, gap = history.schedule, history.gap
        first = max(history.fit_rows[rows[0]] - gap + 1 - (schedule.window or len(history.days)), 0)
        past = node_features(history, np.arange(first, rows[-1] + 1))
        new = _with_filled_regressors(history, past[..., rows - first], rows)
        observed = history.values[0, history.nodes, first : rows[-1] + 1]
        complete = ~(np.isnan(observed) | np.isnan(past).any(axis=1))
        np.copyto(past, 0, where=~complete[:, None])
        observed = np.where(complete, observed, 0)

        result = np.full((len(past), len(rows), 1 + schedule.in_sample), np.nan)
        for row, mask in history.fits(rows):
            stop = row - gap + 1 - first
            days = slice(max(stop - (schedule.window or stop), 0), stop)
            ready = 2 * complete[:, days].sum(axis=1) >= schedule.min_periods
            if not ready.any():
                continue
            nodes, count = slice(None) if ready.all() else ready, int(mask.sum())
            known, target = complete[nodes, days], observed[nodes, days]
            today = slice(mask.argmax(), mask.argmax() + count)
            with history.attempt(rows[mask]):
                fitted = self._fitted(
                    past[nodes, :, days], target, known, new[nodes, :, today], schedule.in_sample
                )
                result[nodes, today, 0] = fitted[:, :count]
                if schedule.in_sample:
                    errors = np.where(known, fitted[:, count:] - target, np.nan)
                    result[nodes, today, 1 : 1 + errors.shape[1]] = errors[:, None, ::-1]
        return (result / history.summed[history.nodes][:, rows, None]).swapaxes(0, 1)

    def _fitted(
        self, past: Floats, target: Floats, known: Bools, new: Floats, in_sample: int
    ) -> Floats:
        """Predict the new days (node, day), followed by the training days if `in_sample`."""
        scale, x = Scale.fit(past, known[:, None])
        target_scale, y = Scale.fit(target, known)
        y[~known] = np.nan
        x_new = np.concatenate([scale.forward(new), x], -1) if in_sample else scale.forward(new)
        predicted = self._predict(x.swapaxes(1, 2), y, x_new.swapaxes(1, 2))
        # sinh would turn a wild extrapolation into an astronomical price.
        low, high = np.nanmin(y, axis=1, keepdims=True), np.nanmax(y, axis=1, keepdims=True)
        return target_scale.inverse(predicted.clip(low - 1, high + 1))

    def _predict(self, x: Floats, y: Floats, x_new: Floats) -> Floats:
        if getattr(self.model, "batched", False):
            model = copy.deepcopy(self.model)
            model.fit(x, y)
            return model.predict(x_new)
        predicted = np.full(x_new.shape[:2], np.nan)
        for node, (rows, wanted) in enumerate(
            zip(~np.isnan(y), ~np.isnan(x_new).max(axis=2), strict=True)
        ):
            if wanted.any():
                model = copy.deepcopy(self.model)
                model.fit(x[node, rows], y[node, rows])
                predicted[node, wanted] = predictions(self.name, model, x_new[node, wanted])
        return predicted


def node_features(history: History, rows: Ints) -> Floats:
    """The features (node, feature, row) of consecutive rows.

    They are the node's last days, the lowest and highest period of the last known day, the
    regressors, and weekday dummies. A missing price is replaced by the latest one before it.
    """
    prices, lags = history.values[0], history.schedule.lags
    periods, origins = prices[history.tree.finest], rows - history.gap
    extremes = np.stack([np.fmin.reduce(periods), np.fmax.reduce(periods)])
    lagged = _latest(prices[history.nodes], np.arange(origins[0] - lags + 1, origins[-1] + 1))
    parts = [
        *(lagged[:, None, lag : lag + len(rows)] for lag in reversed(range(lags))),
        _latest(extremes, origins),
        history.values[1:, history.nodes, rows[0] : rows[-1] + 1].swapaxes(0, 1),
        np.roll(history.weekdays(rows).T, 1, axis=0),
    ]
    return np.concatenate([np.broadcast_to(x, (len(lagged), *x.shape[-2:])) for x in parts], 1)


def _latest(values: Floats, rows: Ints) -> Floats:
    """The latest known value of each series (series, day) on or before each row."""
    known = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return np.where(rows >= 0, np.take_along_axis(values, known[:, rows.clip(0)], axis=1), np.nan)


def _with_filled_regressors(history: History, features: Floats, rows: Ints) -> Floats:
    """Fill the few values that a regressor may lack on a day to forecast."""
    start = history.schedule.lags + 2
    regressors = features[:, start : start + len(history.names)]
    if (missing := np.isnan(regressors)).any():
        filled = np.einsum("dps,pn->nsd", history.regressors[rows], history.averaging)
        regressors[missing] = filled[missing]
    return features


class Scale(NamedTuple):
    """asinh of the standardised value: linear near the mean, and logarithmic for spikes."""

    mean: Floats
    deviation: Floats

    @classmethod
    def fit(cls, values: Floats, known: Bools) -> tuple[Self, Floats]:
        """Fit a scale to each series along the last axis. Returns it and the scaled series.

        Values that are not `known` must be zero, and stay so.
        """
        count = known.sum(axis=-1, keepdims=True)
        mean = values.sum(axis=-1, keepdims=True) / count
        centred = values - mean
        centred *= known.astype(float)
        deviation = np.sqrt(np.vecdot(centred, centred)[..., None] / count)
        scale = cls(mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 0))
        return scale, scale._asinh(centred)

    def _asinh(self, centred: Floats) -> Floats:
        centred *= 1 / np.where(self.deviation > 0, self.deviation, np.inf)
        return np.arcsinh(centred, out=centred)

    def forward(self, values: Floats) -> Floats:
        """Standardise, then apply asinh. A series that was constant becomes zero."""
        return self._asinh(values - self.mean)

    def inverse(self, values: Floats) -> Floats:
        """The inverse of `forward`."""
        return self.mean + self.deviation * np.sinh(values)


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


def as_model(expert: Any) -> Estimator:
    """Check that an object can be fitted. A class is instantiated."""
    model = expert() if isinstance(expert, type) else expert
    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise XthiefError(f"The expert {show(expert)} needs the methods fit and predict.")
    return model


def predictions(name: str, model: Estimator, x: Floats, outputs: tuple[int, ...] = ()) -> Floats:
    """A fitted model's predictions (row, *outputs), checked because the model may be a user's."""
    values = np.asarray(model.predict(x), dtype=float)
    if values.size != len(x) * np.prod(outputs) or not np.isfinite(values).all():
        raise XthiefError(
            f"Expert {show(name)} must predict one finite number for each row"
            f"{' and node' if outputs else ''}, but gave {np.isfinite(values).sum()} "
            f"for {len(x)} rows."
        )
    return values.reshape(len(x), *outputs)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence scikit-learn's warnings about convergence."""
    from sklearn.exceptions import ConvergenceWarning

    with _filters, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
