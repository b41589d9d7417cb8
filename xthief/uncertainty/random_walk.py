"""Intervals for many series, from the errors that exponential smoothing implies.

h periods after the last observation, a forecast's error is

    scale_h (e_h + rate (e_1 + ... + e_h-1) + drift h d),

where the e and d are independent with unit variance: the noise of each period, the moves of the
level, and the error of the trend. A block's variance follows from that, so nothing is simulated.
"""

from typing import NamedTuple, Self

import numpy as np

from xthief.arrays import Floats
from xthief.covariance.moments import divide
from xthief.solver.hierarchy import Hierarchy

# Errors grow with this power of the forecast.
_POWER = 0.75
# In-sample errors are too small, and the more so the fewer there are.
_WIDENING, _FEW = 1.17, 8
# With fewer errors than this, the noise is at least such a share of the forecast.
_FEWEST_ERRORS, _UNKNOWN_NOISE = 4, 0.3


class Walk(NamedTuple):
    """The parameters of each series' errors."""

    noise: Floats
    """The `scale` of a forecast f is noise (f + offset) ** power."""
    offset: Floats
    rate: Floats
    drift: Floats

    @classmethod
    def of(
        cls, values: Floats, errors: Floats, offset: Floats, rate: Floats, halflife: int
    ) -> Self:
        """From series (series, time) and their errors one step ahead, of which NaN is unknown."""
        size = (np.fmax(values + errors, 0 * values) + offset[:, None]).clip(offset[:, None] / 2)
        weights = np.exp2(np.arange(1 - errors.shape[1], 1) / halflife) * ~np.isnan(errors)
        squares = np.nan_to_num(errors / size**_POWER) ** 2
        count = np.count_nonzero(weights, axis=1)
        noise = np.sqrt(divide(np.vecdot(weights, squares), weights.sum(axis=1)))
        guess = _UNKNOWN_NOISE * np.abs(values[:, -1]) / np.abs(values[:, -1] + offset) ** _POWER
        noise = np.where(count < _FEWEST_ERRORS, np.fmax(noise, guess), noise)
        noise *= _WIDENING * np.sqrt(1 + _FEW / (count + _FEW))
        return cls(noise, offset, rate, rate / np.sqrt(count.clip(1, 2 * halflife)))

    def variance(
        self, tree: Hierarchy, weighted: Floats, forecast: Floats, steps: Floats
    ) -> Floats:
        """The variance (series, day, node) of the sum of each node's periods times `weighted`.

        `forecast` and `steps` are (series, day, period), and `steps` is h, or 0 if it is known.
        """
        noise, offset, rate, drift = (x[:, None, None] for x in self)
        scale = np.where(steps > 0, weighted * noise * np.abs(forecast + offset) ** _POWER, 0)
        variances = []
        for level in tree.levels:
            shape = (*scale.shape[:2], -1, level // tree.levels[-1])
            scales, h = scale.reshape(shape), steps.reshape(shape)
            later = np.cumsum(scales[..., ::-1], axis=-1)[..., ::-1] - scales
            within = np.sum(((scales + rate[..., None] * later) * (h > 0)) ** 2, axis=-1)
            first = np.take_along_axis(h, (h > 0).argmax(axis=-1)[..., None], -1)[..., 0]
            before = (first - 1).clip(0) * (rate * scales.sum(axis=-1)) ** 2
            variances.append(within + before + (drift * np.vecdot(scales, h)) ** 2)
        return np.concatenate(variances, axis=-1)


def quantiles_of(
    mean: Floats, variance: Floats, is_floored: Floats, probabilities: Floats
) -> Floats:
    """Quantiles along a new first axis: of a gamma distribution where it `is_floored` at zero.

    Elsewhere they are normal.
    """
    from scipy.special import gammaincinv, ndtri

    probabilities = probabilities.reshape(-1, *(1,) * mean.ndim)
    quantiles = mean + ndtri(probabilities) * np.sqrt(variance)
    is_skewed = is_floored & (variance > 1e-8 * mean**2) & (mean > 0)
    scale = variance[is_skewed] / mean[is_skewed]
    shape = mean[is_skewed] / scale
    quantiles[:, is_skewed] = scale * gammaincinv(shape, probabilities.reshape(-1, 1))
    return np.where(is_floored, quantiles.clip(0), quantiles)
