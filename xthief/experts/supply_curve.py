"""Estimate the price at a given residual load from recent days, by local linear regression."""

import numpy as np

from xthief.arrays import Floats, Ints


def hourly(values: Floats) -> Floats:
    """Average the last axis into at most 24 blocks, so that the cost is linear in the periods."""
    if (periods := values.shape[-1]) <= 24:
        return values
    if periods % 24 == 0:
        size = periods // 24
        return (values.reshape(-1, size) @ np.full(size, 1 / size)).reshape(*values.shape[:-1], 24)
    starts, lengths = _blocks(periods)
    return np.add.reduceat(values, starts, axis=-1) / lengths


def _blocks(periods: int) -> tuple[Ints, Ints]:
    """The first period and the length of each block of `hourly`."""
    starts = np.unique(np.arange(24) * periods // 24)
    return starts, np.diff(starts, append=periods)


def supply_curve(
    prices: Floats,
    loads: Floats,
    trust: Floats,
    load: Floats,
    width: float,
    halflife: float,
    hours: float,
) -> Floats:
    """The prices (scaling, row, period) that recent days suggest at `load` (row, period).

    The recent days have `prices` (scaling, row, lag, hour), `loads` (row, lag, hour) and weights
    `trust` (row, lag). A past hour counts the more the closer it is in residual load (`width`), in
    days (`halflife`) and in time of day (`hours`).
    """
    (count, periods), lags = load.shape, min(round(5 * halflife), loads.shape[1])
    starts, lengths = _blocks(periods)
    apart = np.abs(np.arange(periods)[:, None] - starts - (lengths - 1) / 2) * 24 / periods
    prior = (np.exp(-apart / hours) + 0.05)[:, None] * np.exp2(-np.arange(lags) / halflife)[:, None]
    prior = prior.reshape(periods, -1)

    x, y = loads[:, :lags].reshape(count, -1), prices[:, :, :lags].reshape(len(prices), count, -1)
    if not (x.any() or load.any()) and (trust == 1).all():
        # Without regressors, the regression is a weighted mean.
        return y @ (prior / prior.sum(axis=1, keepdims=True)).T
    # One matrix product gives (load - x)² + width² for all pairs, in a third of the time.
    powers = np.stack([load**2 + width**2, -2 * load, np.ones_like(load)], axis=-1)
    sums = np.empty((count, periods, 3 + 2 * len(y)))
    step = max(2**16 // prior.size, 1)
    for first in range(0, count, step):
        block = slice(first, first + step)
        u, v = x[block], y[:, block]
        terms = np.stack([np.ones_like(u), u, u * u, *v, *(u * v)], axis=1)
        weights = powers[block] @ terms[:, :3]
        weights *= weights
        if (trust[block] < 1).any():
            terms *= trust[block, None, :lags].repeat(len(starts), axis=2)
        sums[block] = np.divide(prior, weights, out=weights) @ terms.swapaxes(1, 2)
    means = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
    (mean_x, mean_xx), mean_y, mean_xy = np.split(means, [2, 2 + len(y)])
    # The slope is shrunk towards 1, which is its average by the construction of residual load.
    slope = (mean_xy - mean_x * mean_y + 0.05) / (mean_xx - mean_x**2 + 0.05)
    return mean_y + slope * (load - mean_x)
