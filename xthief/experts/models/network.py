"""A small neural network that all periods of the day share, in numpy."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.exceptions import whole_number
from xthief.experts.day_features import DayFeatures, day_features
from xthief.experts.history import History
from xthief.experts.protocol import Batched
from xthief.solver.threads import MOST_THREADS, in_slices, spare_threads

_HIDDEN = (64, 32)
_BATCH = 128
_STEPS = 600
_RATE = 4e-3
_DECAY = 1.5
_INPUT_NOISE = 0.08
_HUBER = 0.1
_HALFLIFE = 730
# At most so many networks are trained at once.
_TOGETHER = 9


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
    task_days: ClassVar[int] = 1456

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
        new = features.at(rows)
        x = _inputs(features, new)
        all_inputs = cache(lambda: _inputs(features, slice(None)).reshape(y.size, -1))

        def train(group: slice) -> Floats:
            # RandomState, unlike Generator, gives the same numbers in every version of numpy.
            randoms = [np.random.RandomState(history.days[fit[0]] % 2**32) for fit in fits[group]]
            batches = [
                _batches(features, training, refit, random)
                for (refit, training, _), random in zip(fits[group], randoms, strict=True)
            ]
            networks = Networks(x.shape[-1], randoms)
            networks.train(all_inputs(), y.ravel(), batches, randoms)
            return networks.parameters

        outputs = {}

        def predict(group: slice) -> None:
            network = Networks(x.shape[-1], [np.random.RandomState(0)])
            # The group is trained only if one of its networks is not remembered.
            together = cache(partial(train, group))

            def trained(i: int) -> Floats:
                return together()[i]

            for i, (refit, _, mask) in enumerate(fits[group]):
                # Only the networks that are still in use can serve a later run.
                if self.remember and mask[-1]:
                    key = f"{self} {history.digest(refit)}"
                    network.parameters[:] = self.remember(key, partial(trained, i))
                else:
                    network.parameters[:] = trained(i)
                outputs[refit] = network.layers(x[mask])[-1][..., 0]

        in_slices(predict, len(fits), _group_size(len(fits)))
        total, count = np.zeros((len(rows), y.shape[1])), np.zeros((len(rows), 1))
        for refit, _, mask in fits:
            total[mask] += outputs[refit]
            count[mask] += 1
        return features.unscale(plain[new] + total / np.maximum(count, 1), new) @ history.averaging


def _group_size(networks: int) -> int:
    """How many networks to train at once, so that each thread gets as many groups."""
    per_thread = max(networks / min(spare_threads.get(), MOST_THREADS), 1)
    return math.ceil(per_thread / math.ceil(per_thread / _TOGETHER))


def _batches(
    features: DayFeatures, training: Ints, refit: int, random: np.random.RandomState
) -> Ints:
    """Draw each step's rows (day times period), most often from recent days without estimates."""
    days, periods = features.at(training), features.by_period["yesterday"].shape[1]
    chance = np.exp2((training - refit) / _HALFLIFE) / (1 + 10 * features.doubt[days])
    steps = min(_STEPS, 100 + 2 * len(days))
    drawn = random.choice(days, (steps, _BATCH), p=chance / chance.sum())
    return drawn * periods + random.randint(periods, size=drawn.shape)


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


class Networks:
    """Independent networks, each with ReLU layers beside a linear path to its one output.

    The first axis of all arrays is the network. One network's steps are so short that threads would
    mostly wait for the GIL, so several take their steps together.

    They compute in double precision: in single precision, rounding differences between processors
    grow during training until they show in the forecast.
    """

    def __init__(self, inputs: int, randoms: Sequence[np.random.RandomState]) -> None:
        sizes = list(itertools.pairwise([inputs, *_HIDDEN, 1]))
        self._shapes = [(inputs, 1), *sizes, *((1, size) for _, size in sizes)]
        self.parameters = np.zeros((len(randoms), sum(map(math.prod, self._shapes))))
        self.linear, self.weights, self.biases = self._views(self.parameters)
        self._gradient = np.empty_like(self.parameters)
        self._gradient_views = self._views(self._gradient)
        for weight, (rows, columns) in zip(self.weights, sizes, strict=True):
            weight[:] = [x.standard_normal((rows, columns)) / np.sqrt(rows) for x in randoms]
        self.weights[-1] *= 0.3

    def _views(self, flat: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """Cut each network's parameters into the linear path, the weights and the biases."""
        parts = np.split(flat, np.cumsum([*map(math.prod, self._shapes)])[:-1], axis=1)
        linear, *rest = map(np.reshape, parts, ((-1, *shape) for shape in self._shapes))
        return linear, rest[: len(rest) // 2], rest[len(rest) // 2 :]

    def layers(self, x: Floats) -> list[Floats]:
        """The inputs (network, row, feature), the values of each hidden layer, and the output."""
        values = [x]
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            hidden = values[-1] @ weight
            hidden += bias
            values.append(np.maximum(hidden, 0, out=hidden))
        return [*values, values[-1] @ self.weights[-1] + self.biases[-1] + x @ self.linear]

    def gradient(self, x: Floats, y: Floats) -> Floats:
        """The gradient of the mean Huber loss, scaled to a slope of 1 for large errors.

        The next call overwrites the result.
        """
        *values, output = self.layers(x)
        delta = ((output - y[..., None]) / _HUBER).clip(-1, 1) / y.shape[1]
        linear, weights, biases = self._gradient_views
        np.matmul(x.mT, delta, out=linear)
        for i in reversed(range(len(values))):
            np.matmul(values[i].mT, delta, out=weights[i])
            np.matmul(np.ones((1, y.shape[1])), delta, out=biases[i])
            if i:
                # From the one output this is an outer product, for which matmul is slow.
                product = np.multiply if delta.shape[-1] == 1 else np.matmul
                delta = product(delta, self.weights[i].mT)
                delta *= values[i] > 0
        return self._gradient

    def train(
        self, x: Floats, y: Floats, batches: list[Ints], randoms: Sequence[np.random.RandomState]
    ) -> None:
        """Take one AdamW step for each of a network's batches of rows, with noise on the inputs."""
        lengths = np.array([[len(own)] for own in batches])
        steps = np.arange(lengths.max())
        # A network that has taken all its steps goes on with a rate of zero.
        rates = _RATE * np.minimum((steps + 1) / 30, 1) * (1 - steps / lengths).clip(min=0)
        rows = np.stack([np.resize(own, (len(steps), _BATCH)) for own in batches], axis=1)
        noises = [_INPUT_NOISE * own.standard_normal((4 * _BATCH, x.shape[1])) for own in randoms]
        offsets = np.transpose([own.randint(3 * _BATCH, size=len(steps)) for own in randoms])
        mean, square = np.zeros((2, *self.parameters.shape))
        for step, rate in enumerate(rates.T[..., None]):
            inputs = x.take(rows[step], axis=0)
            for own, noise, offset in zip(inputs, noises, offsets[step], strict=True):
                own += noise[offset : offset + _BATCH]
            gradient = self.gradient(inputs, y[rows[step]])
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            self.parameters *= 1 - rate * _DECAY
            unbiased = rate * np.sqrt(1 - 0.99 ** (step + 1))
            self.parameters -= unbiased * mean / (np.sqrt(square) + 1e-6)
