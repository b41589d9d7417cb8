"""A small neural network that all periods of the day share, in numpy."""

import itertools
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.exceptions import whole_number
from xthief.experts.day_features import DayFeatures, day_features
from xthief.experts.history import History
from xthief.experts.protocol import Batched

_HIDDEN = (64, 32)
_BATCH = 128
_STEPS = 600
_RATE = 4e-3
_DECAY = 1.5
_INPUT_NOISE = 0.08
_HUBER = 0.1
_HALFLIFE = 730


@dataclass
class MLP(Batched):
    """A multilayer perceptron with one row for each day and period, and a Huber loss.

    All periods share it, so it learns how the price bends with residual load from 24 times as many
    rows as a model for each hour. Blocks are the means of their periods. A new network is trained
    every eight weeks, and more often while the history is short.

    Parameters
    ----------
    members
        The forecast is the mean of the latest so many networks.
    scaling
        Prices are centred and scaled by their last so many days.
    window
        Learn from this many days.
    """

    members: int = 3
    scaling: int = 7
    window: int = 1456
    pooled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("members", "scaling", "window"):
            whole_number(name, getattr(self, name))

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        refits = _refits(history)
        latest = np.searchsorted(refits, rows, side="right") - 1
        fits = [
            (refit, training, mask)
            for i, refit in enumerate(refits.tolist())
            if (mask := (latest >= i) & (latest < i + self.members)).any()
            and len(training := history.training(refit, self.window))
        ]
        needed = np.unique(np.concatenate([rows, *(training for _, training, _ in fits)]))
        features = day_features(history, needed, self.scaling)
        # The networks learn the distance from a plain forecast, which stands until there is one.
        groups = features.by_period
        plain = (groups["supply curve"][..., 0] + groups["weekly mean"][..., 0]) / 2
        y = features.scale(history.prices[features.rows]) - plain
        all_inputs = cache(partial(_inputs, features, slice(None)))

        def trained(refit: int, training: Ints) -> Floats:
            # RandomState, unlike Generator, gives the same numbers in every version of numpy.
            random = np.random.RandomState(history.days[refit] % 2**32)
            chance = np.exp2((training - refit) / _HALFLIFE)
            steps = min(_STEPS, 100 + 2 * len(training))
            days = random.choice(features.at(training), (steps, _BATCH), p=chance / chance.sum())
            batches = days * y.shape[1] + random.randint(y.shape[1], size=days.shape)
            network = Network(x.shape[-1], random)
            network.train(all_inputs().reshape(y.size, -1), y.ravel(), batches, random)
            return network.parameters

        new = features.at(rows)
        x = _inputs(features, new)
        network = Network(x.shape[-1], np.random.RandomState(0))
        total, count = np.zeros((len(rows), y.shape[1])), np.zeros((len(rows), 1))
        for refit, training, mask in fits:
            train = partial(trained, refit, training)
            # Only the networks that are still in use can serve a later run.
            if self.remember and mask[-1]:
                network.parameters[:] = self.remember(f"{self} {history.digest(refit)}", train)
            else:
                network.parameters[:] = train()
            total[mask] += network.layers(x[mask])[-1][..., 0]
            count[mask] += 1
        return features.unscale(plain[new] + total / np.maximum(count, 1), new) @ history.averaging


def _refits(history: History) -> Ints:
    """The rows on which a network is trained: more of them while few prices are known."""
    known = np.cumsum(np.concatenate([np.zeros(history.gap), history.observed]))[: -history.gap]
    return np.flatnonzero(history.days % np.select([known < 112, known < 448], [7, 28], 56) == 0)


def _inputs(features: DayFeatures, at: Ints | slice) -> Floats:
    """The inputs (row, period, feature): the period's own, its neighbours', and the day's."""
    groups = {name: x[at] for name, x in features.by_period.items()}
    yesterday, load = groups["yesterday"], groups["residual load"]
    count, periods, _ = load.shape
    hour = np.arange(periods)[:, None] * 24 / periods

    def change(values: Floats, hours: int) -> Floats:
        shift = np.sign(hours) * max(abs(hours) * periods // 24, 1)
        return values[:, (np.arange(periods) + shift).clip(0, periods - 1)] - values

    summarised = [yesterday, load, groups["residual load yesterday"]]
    averaged = ["two days ago", "last week", "supply curve", "regressors", "regressors yesterday"]
    late = (yesterday - groups["weekly mean"])[:, -1:]
    parts = [
        *groups.values(),
        *(change(yesterday, hours) for hours in (-1, 1)),
        *(change(load, hours) for hours in (-3, -1, 1, 3)),
        *(wave(k * np.pi * hour / 12) for k in (1, 2, 3) for wave in (np.sin, np.cos)),
        2 * np.exp(-hour / 2),
        hour / 12 - 1,
        late,
        late * np.exp(-hour / 4),
        groups["residual load yesterday"][:, -1:],
        *(f(x, axis=1, keepdims=True) for x in summarised for f in (np.mean, np.min, np.max)),
        *(groups[name].mean(axis=1, keepdims=True) for name in averaged),
        *(x[at, None] for x in features.by_day.values()),
    ]
    return np.concatenate([np.broadcast_to(x, (count, periods, x.shape[-1])) for x in parts], -1)


class Network:
    """ReLU layers beside a linear path from the inputs to the one output.

    It computes in double precision: in single precision, rounding differences between processors
    grow during training until they show in the forecast.
    """

    def __init__(self, inputs: int, random: np.random.RandomState) -> None:
        sizes = list(itertools.pairwise([inputs, *_HIDDEN, 1]))
        self._shapes = [(inputs, 1), *sizes, *((1, size) for _, size in sizes)]
        self.parameters = np.zeros(sum(rows * columns for rows, columns in self._shapes))
        self.linear, self.weights, self.biases = self._views(self.parameters)
        for weight in self.weights:
            weight[:] = random.standard_normal(weight.shape) / np.sqrt(len(weight))
        self.weights[-1] *= 0.3

    def _views(self, flat: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """Cut a vector into the linear path, the weights and the biases."""
        parts = np.split(flat, np.cumsum([rows * columns for rows, columns in self._shapes])[:-1])
        linear, *rest = map(np.reshape, parts, self._shapes)
        return linear, rest[: len(rest) // 2], rest[len(rest) // 2 :]

    def layers(self, x: Floats) -> list[Floats]:
        """The inputs, the values of each hidden layer, and the output."""
        values = [x]
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            hidden = values[-1] @ weight
            hidden += bias
            values.append(np.maximum(hidden, 0, out=hidden))
        return [*values, values[-1] @ self.weights[-1] + self.biases[-1] + x @ self.linear]

    def gradient(self, x: Floats, y: Floats) -> Floats:
        """The gradient of the mean Huber loss, scaled to a slope of 1 for large errors."""
        *values, output = self.layers(x)
        delta = ((output - y[:, None]) / _HUBER).clip(-1, 1) / len(x)
        linear, weights, biases = x.T @ delta, [], []
        for value, weight in zip(values[::-1], self.weights[::-1], strict=True):
            weights.append(value.T @ delta)
            biases.append(np.ones(len(x)) @ delta)
            if value is not x:
                delta = np.dot(delta, weight.T)
                delta *= value > 0
        return np.concatenate([linear, *weights[::-1], *biases[::-1]], axis=None)

    def train(self, x: Floats, y: Floats, batches: Ints, random: np.random.RandomState) -> None:
        """Take one AdamW step for each batch of row numbers, with noise on the inputs."""
        noise = _INPUT_NOISE * random.standard_normal((4 * _BATCH, x.shape[1]))
        offsets = random.randint(3 * _BATCH, size=len(batches))
        mean, square = np.zeros((2, len(self.parameters)))
        for step, (batch, offset) in enumerate(zip(batches, offsets, strict=True)):
            gradient = self.gradient(x[batch] + noise[offset : offset + _BATCH], y[batch])
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            rate = _RATE * min((step + 1) / 30, 1) * (1 - step / len(batches))
            self.parameters *= 1 - rate * _DECAY
            unbiased = rate * np.sqrt(1 - 0.99 ** (step + 1))
            self.parameters -= unbiased * mean / (np.sqrt(square) + 1e-6)
