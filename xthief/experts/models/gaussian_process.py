"""A Gaussian process on the whole-day features, updated with every new day."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.exceptions import whole_number
from xthief.experts.day_features import CURVES, day_features
from xthief.experts.history import History
from xthief.experts.protocol import Batched
from xthief.solver.lapack import cholesky, substitute
from xthief.solver.threads import in_slices

# The window grows for this many days, and is then cut back to its length.
_BLOCK = 364
_NOISE = 0.16
# A day with estimated regressors is noisier, by this multiple of the variance that they explain.
_DOUBT = 1.5
_RIDGE = 1.5

# The weight of each group of features in the linear and in the Matérn kernel.
# docs/accuracy.md says on which days they were chosen.
WEIGHTS = {
    "yesterday": (0.13, 0.14),
    "two days ago": (0.04, 0.02),
    "last week": (0, 0.06),
    "weekly mean": (0.03, 0.25),
    "monthly mean": (0.04, 0.04),
    "weekday mean": (0.03, 0.04),
    "residual load": (0.05, 0.23),
    "residual load yesterday": (0.03, 0.05),
    "residual load weekly mean": (0.03, 0.3),
    "supply curve": (0.42, 0.33),
    "surprise yesterday": (0.1, 0.1),
    "regressors": (0.7, 0.2),
    "regressors yesterday": (0.05, 0.04),
    "regressors weekly mean": (0.2, 0.4),
    "regressors level": (0.1, 0.2),
    "neighbours": (0.2, 0.2),
    "reference": (0.15, 0.9),
    "last price": (0.35, 0.09),
    "late prices": (0.1, 0.09),
    "zero": (0.7, 0.28),
    "regime": (0, 0.07),
    "weekday": (0.03, 0.06),
    "weekend": (0.14, 0.16),
    "holiday": (0.11, 0.26),
    "holiday yesterday": (0.14, 0.04),
    "season": (0, 0.1),
}
# The features of a period that enter its mean function, with slopes that all periods share.
_LOCAL = (
    "supply curve",
    "surprise yesterday",
    "yesterday",
    "weekly mean",
    "monthly mean",
    "weekday mean",
    "residual load",
    "residual load yesterday",
    "residual load weekly mean",
    "regressors",
    "regressors yesterday",
    "regressors weekly mean",
    "neighbours",
    "reference",
)


@dataclass
class GP(Batched):
    """Gaussian process (kernel ridge) regression of all nodes on the whole-day features.

    The kernel is linear plus Matérn 3/2. Every forecast uses all prices up to its origin, yet one
    Cholesky factorisation serves all nodes and a year of days.

    Parameters
    ----------
    scaling
        Prices are centred and scaled by their last so many days.
    window
        Learn from at least this many days, and from up to 363 more.
    """

    scaling: int = 7
    window: int = 1456
    pooled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("scaling", self.scaling)
        whole_number("window", self.window)

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        known = history.training(rows[-1])
        blocks = [
            (known[(known > start - history.gap - self.window) & (known < rows[mask][-1])], mask)
            for start, mask in history.refits(rows, _BLOCK)
        ]
        needed = np.unique(np.concatenate([rows, *(training for training, _ in blocks)]))
        features = day_features(history, needed, self.scaling)
        flat = features.flat()
        linear, radial = (
            np.hstack([flat[name] * pair[k] for name, pair in WEIGHTS.items() if pair[k]])
            for k in range(2)
        )
        local = np.concatenate([features.by_period[name] for name in _LOCAL], axis=-1)
        prices = history.prices[features.rows]
        periods, nodes = features.scale(prices), features.scale(prices @ history.averaging)

        result = np.empty((len(rows), nodes.shape[1]))
        for training, mask in blocks:
            old, new = features.at(training), features.at(rows[mask])
            both = np.concatenate([old, new])
            covariance = _kernel(linear[both], radial[both], len(old))
            covariance[np.diag_indices(len(old))] += _NOISE + _DOUBT * features.doubt[old]
            counts = np.searchsorted(training, rows[mask] - history.gap, side="right")
            scaled = _predict(
                covariance, counts, local[both], periods[old], nodes[old], history.averaging
            )
            result[mask] = features.unscale(scaled, new)
        return result


def _kernel(linear: Floats, radial: Floats, count: int) -> Floats:
    """The kernel a'b + (1 + r) exp(-r), with r² = 3 |u - v|², of the first `count` rows with all.

    Only the upper triangle is sure to be filled. Strips of rows keep the work in the cache.
    """
    squares = np.vecdot(radial, radial)
    kernel = np.zeros((count, len(radial)))

    def fill(rows: slice) -> None:
        columns = slice(rows.start, None)
        products = radial[rows] @ radial[columns].T
        r = np.sqrt(3 * np.abs(squares[rows, None] + squares[columns] - 2 * products))
        kernel[rows, columns] = linear[rows] @ linear[columns].T + (1 + r) * np.exp(-r)

    in_slices(fill, count, 96)
    return kernel


def _predict(
    covariance: Floats,
    counts: Ints,
    local: Floats,
    periods: Floats,
    nodes: Floats,
    averaging: Floats,
) -> Floats:
    """The posterior mean (new day, node), where new day i sees the first `counts[i]` old days.

    With K = LL', the posterior mean is m + (L^-1 k)' L^-1 (y - m). L is triangular, so the first
    j entries of both factors depend on the first j old days alone, and cutting the product after
    j terms is the same as fitting on those days. The mean function m is linear in the features
    `local` (old and new day, period, feature), with slopes by generalised least squares.
    """
    old = len(nodes)
    factor = covariance[:, :old].copy()
    cholesky(factor)

    def whiten(values: Floats) -> Floats:
        flat = values.reshape(old, -1).copy()
        substitute(factor, flat, transposed=True)
        return flat.reshape(values.shape)

    weights = whiten(covariance[:, old:]).T * (np.arange(old) < counts[:, None])
    x, y = whiten(local[:old]), whiten(periods)
    # Huber weights, so that spikes do not steer the slopes.
    weighted = (x / np.maximum(np.abs(y), 0.7)[..., None]).swapaxes(1, 2) / y.shape[1]
    gram, moment = (np.cumsum(weighted @ z, axis=0)[counts - 1] for z in (x, y[..., None]))
    # On a short history the slopes stay near 0.2 for the supply curves, and near 0 for the rest.
    prior = np.where(np.arange(x.shape[-1]) < len(CURVES), 0.2, 0)[:, None]
    slopes = np.linalg.solve(gram + _RIDGE * np.eye(len(prior)), moment + _RIDGE * prior)
    unexplained = local[old:] - np.tensordot(weights, x, axes=1)
    return weights @ whiten(nodes) + (unexplained @ slopes)[..., 0] @ averaging
