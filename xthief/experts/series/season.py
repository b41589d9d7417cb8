"""Seasonal factors of many series. Arrays are (series, time), and all series end together."""

import numpy as np

from xthief.arrays import Floats
from xthief.covariance.moments import divide

# The factors are averaged over these weights of a season relative to the next.
_DECAYS = (0.5, 0.75, 1.0)
# Below 1, the likelihood of a decay counts for less than its errors would have it.
_TEMPER = 0.15
# A long season is shrunk apart in each band of harmonics, which leaves it smooth.
_BANDS = (1, 7, 14, 28, 56)
_LEAST_FACTOR = 0.02


def seasonal_factors(y: Floats, season: int) -> Floats:
    """The factors (series, season) of the steps after positive series. NaN is unknown.

    They are the ratios to a moving average, shrunk towards 1 by the share that noise explains.
    A centred average lacks the last half season, so a second round uses a local line instead.
    """
    from scipy.ndimage import convolve1d

    if season == 1 or y.shape[1] < 2 * season:
        return np.ones((len(y), season))
    weights = np.convolve(np.ones(season), np.ones(2 - season % 2))
    average = convolve1d(y, weights / weights.sum(), mode="constant", cval=np.nan)
    first = _shrunk(y / average, season)
    trend = _local_line(y / repeated(first, -y.shape[1], 0), 3 * season // 2)
    # A line may fall below zero where a series drops, and no factor exceeds the season's length.
    factors = _shrunk(y / np.fmax(trend, y / season), season)
    has_two_seasons = np.count_nonzero(~np.isnan(y), axis=1) >= 2 * season
    return np.where(has_two_seasons[:, None], factors, 1)


def repeated(factors: Floats, start: int, stop: int) -> Floats:
    """The factors of some steps. Step 0 is the first after the series."""
    return factors[:, np.arange(start, stop) % factors.shape[1]]


def in_blocks(values: Floats, length: int) -> Floats:
    """From (..., time) to (..., block, length), counted back from the end. NaN fills the first."""
    padding = [(0, 0)] * (values.ndim - 1) + [(-values.shape[-1] % length, 0)]
    return np.pad(values, padding, constant_values=np.nan).reshape(*values.shape[:-1], -1, length)


def _local_line(y: Floats, reach: int) -> Floats:
    """At each time, the value of a line through its neighbours, with triangular weights."""
    from scipy.ndimage import convolve1d

    distance = np.arange(-reach, reach + 1.0)
    weights = reach + 1 - np.abs(distance)

    def sums(values: Floats, power: int) -> Floats:
        return np.asarray(convolve1d(values, weights * distance**power, mode="constant"))

    known, values = 1.0 - np.isnan(y), np.nan_to_num(y)
    s0, s1, s2 = (sums(known, power) for power in range(3))
    return divide(s2 * sums(values, 0) - s1 * sums(values, 1), s0 * s2 - s1**2)


def _shrunk(ratios: Floats, season: int) -> Floats:
    """The shrunk mean ratio at each place. Decays count by how well they foresaw each season."""
    by_season = in_blocks(ratios, season).swapaxes(0, 1)
    decay = np.array(_DECAYS)[:, None, None]
    total, squares, weight, weight_squares = np.zeros((4, len(decay), len(ratios), season))
    loss = np.zeros(total.shape[:2])
    for known, values in zip(~np.isnan(by_season), np.nan_to_num(by_season), strict=True):
        loss += (np.abs(values - divide(total, weight)) * (known & (weight > 0))).sum(axis=-1)
        total = decay * total + values
        squares = decay * squares + values**2
        weight = decay * weight + known
        weight_squares = decay**2 * weight_squares + known

    means = np.where(weight > 0, divide(total, weight), 1)
    spread = np.where(weight > 0, divide(squares, weight) - means**2, 0).sum(axis=-1)
    inverse_count = np.where(weight > 0, divide(weight_squares, weight**2), 1)
    noise = divide(spread, (1 - inverse_count).sum(axis=-1)) * inverse_count.mean(axis=-1)
    factors = _without_noise(means / means.mean(axis=-1, keepdims=True), noise)
    count = (np.count_nonzero(~np.isnan(ratios), axis=1) - season).clip(0)
    chosen = likelihood_weights(loss, _TEMPER * count)
    return np.fmax(np.einsum("ds,dsp->sp", chosen, factors), _LEAST_FACTOR)


def _without_noise(means: Floats, noise: Floats) -> Floats:
    """Shrink each band of harmonics by 1 - noise / variance, as James and Stein (1961) do."""
    season = means.shape[-1]
    harmonics = np.fft.rfft(means)
    for start, stop in zip(_BANDS, (*_BANDS[1:], None), strict=True):
        if (band := harmonics[..., start:stop]).size:
            variance = (np.abs(band) ** 2).mean(axis=-1) / season
            band *= (1 - divide(1.1 * noise, variance)).clip(0, 1)[..., None]
    return np.fft.irfft(harmonics, season)


def likelihood_weights(loss: Floats, count: Floats) -> Floats:
    """Weights (candidate, series) in proportion to loss ** -count, which sum to 1."""
    score = -count * np.log(loss + np.finfo(float).tiny)
    weights = np.exp(score - score.max(axis=0))
    return np.asarray(weights / weights.sum(axis=0))
