"""Intervals for many series, from the errors that exponential smoothing implies.

h periods after the last observation, a forecast's error is

    scale_h (e_h + rate (e_1 + ... + e_h-1) + drift h d) + slope h t / 2,

where the e, d and t are independent with unit variance: the noise of each period, the moves of the
level, the error of the trend's estimate, and the doubt whether the trend goes on. A block's
variance follows from that, so only joint draws are simulated.
"""

from typing import NamedTuple, Self

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.covariance.moments import divide
from xthief.solver.hierarchy import Hierarchy

# Errors grow with this power of the forecast.
_POWER = 0.6
# An error counts half after so many seasons, or periods if that is more.
_HALFLIFE, _SHORTEST_HALFLIFE = 2, 8
# With fewer errors than this, the noise is at least such a share of the last value.
_FEWEST_ERRORS, _UNKNOWN_NOISE = 4, 0.2
_SHAPES = np.geomspace(1e-5, 1e8, 2000)
# A draw lies between the quantiles at two of these normal scores.
_SCORES = np.linspace(-4, 4, 65)


class Walk(NamedTuple):
    """The parameters of each series' errors."""

    noise: Floats
    """The `scale` of a forecast f is noise (f + offset) ** power."""
    offset: Floats
    rate: Floats
    drift: Floats
    slope: Floats

    @classmethod
    def of(
        cls,
        values: Floats,
        errors: Floats,
        season: Floats,
        offset: Floats,
        rate: Floats,
        slope: Floats,
    ) -> Self:
        """From series (series, time), and their errors one step ahead, of which NaN is unknown.

        The other arrays have a value for each series.
        """
        halflife = np.maximum(_HALFLIFE * season, _SHORTEST_HALFLIFE)
        size = (values + errors).clip(-offset[:, None] / 2) + offset[:, None]
        weights = np.exp2(np.arange(1 - errors.shape[1], 1) / halflife[:, None]) * ~np.isnan(errors)
        squares = np.nan_to_num(errors / size**_POWER) ** 2
        count = np.count_nonzero(weights, axis=1)
        noise = np.sqrt(divide(np.vecdot(weights, squares), weights.sum(axis=1)))
        guess = _UNKNOWN_NOISE * np.abs(values[:, -1]) / np.abs(values[:, -1] + offset) ** _POWER
        noise = np.where(count < _FEWEST_ERRORS, np.fmax(noise, guess), noise)
        # In-sample errors are too small, and the more so the fewer there are.
        noise *= np.sqrt(1 + 40 / (count + 8))
        return cls(noise, offset, rate, rate / np.sqrt(count.clip(1, 2 * halflife)), slope)

    def variance(self, tree: Hierarchy, weight: Floats, forecast: Floats, h: Floats) -> Floats:
        """The variance (series, day, node) of the sum of each node's periods times `weight`.

        `forecast` and `h` are (series, day, period), and `h` is 0 where the value is known.
        """
        noise, offset, rate, drift, slope = (x[:, None, None] for x in self)
        scale = np.where(h > 0, weight * noise * np.abs(forecast + offset) ** _POWER, 0)
        variances = []
        for level in tree.levels:
            shape = (*scale.shape[:2], -1, level // tree.levels[-1])
            scales, steps, weighted_steps = (x.reshape(shape) for x in (scale, h, weight * h))
            later = np.cumsum(scales[..., ::-1], axis=-1)[..., ::-1] - scales
            within = np.sum(((scales + rate[..., None] * later) * (steps > 0)) ** 2, axis=-1)
            first = np.take_along_axis(steps, (steps > 0).argmax(axis=-1)[..., None], -1)[..., 0]
            before = (first - 1).clip(0) * (rate * scales.sum(axis=-1)) ** 2
            estimate, trend = drift * np.vecdot(scales, steps), slope * weighted_steps.sum(axis=-1)
            variances.append(within + before + estimate**2 + (trend / 2) ** 2)
        return np.concatenate(variances, axis=-1)

    def draws(
        self, forecast: Floats, h: Floats, errors: Floats, is_floored: Bools, count: int
    ) -> Floats:
        """Paths (series, draw, time) around a forecast (series, time), with `h` as above.

        Each period has the distribution of `quantiles_of`. A normal copula joins them: over time
        as in the formula, and across series as their past `errors` are correlated.
        """
        from scipy.special import ndtr

        noise, offset, rate, drift, slope = (x[:, None, None] for x in self)
        forecast, h = forecast[:, None], h[:, None]
        scale = np.where(h > 0, noise * np.abs(forecast + offset) ** _POWER, 0)
        # The level has been moving since each series' last value, which may lie before these times.
        time = np.arange(h.shape[2])
        time += int((h - time).max())
        d, t, e = np.split(_correlated(errors, count, time[-1] + 3), [1, 2], axis=2)
        walked = e.cumsum(axis=2)
        moves = walked[..., time - 1] - np.take_along_axis(walked, time - h.astype(int), axis=2)
        error = scale * (e[..., time] + rate * moves + drift * h * d) + slope * h * t / 2
        variance = scale**2 * (1 + rate**2 * (h - 1) + (drift * h) ** 2) + (slope * h / 2) ** 2

        table = quantiles_of(forecast, variance, is_floored[..., None], ndtr(_SCORES))
        place = np.interp(divide(error, np.sqrt(variance)), _SCORES, np.arange(len(_SCORES)))
        below, above = (
            np.take_along_axis(table, x(place)[None].astype(int), axis=0)[0]
            for x in (np.floor, np.ceil)
        )
        return np.asarray(below + place % 1 * (above - below))


def _correlated(errors: Floats, *shape: int) -> Floats:
    """Normal draws (series, *shape) with the correlation of errors, of which NaN has none."""
    rng, squares = np.random.default_rng(0), np.nansum(errors**2, axis=1, keepdims=True)
    share = np.mean(~np.isnan(errors) & (squares > 0), axis=1, keepdims=True)
    loadings = np.nan_to_num(errors) * np.sqrt(divide(share, squares))
    common = np.tensordot(loadings, rng.standard_normal((errors.shape[1], *shape)), 1)
    return common + np.sqrt(1 - share)[..., None] * rng.standard_normal(common.shape)


def quantiles_of(
    mean: Floats, variance: Floats, is_floored: Bools, probabilities: Floats
) -> Floats:
    """Quantiles along a new first axis: normal ones, or gamma where it `is_floored` at zero."""
    from scipy.special import gammaincinv, ndtri

    quantiles = mean + np.multiply.outer(ndtri(probabilities), np.sqrt(variance))
    is_skewed = is_floored & (variance > 1e-8 * mean**2) & (mean > 1e-100)
    means = mean[is_skewed]
    log_shape = np.log(means**2 / variance[is_skewed])
    # The inverse of the gamma distribution is slow, and a smooth function of its shape.
    table = gammaincinv(_SHAPES, probabilities[:, None]) / _SHAPES
    quantiles[:, is_skewed] = [means * np.interp(log_shape, np.log(_SHAPES), x) for x in table]
    return np.where(is_floored, quantiles.clip(0), quantiles)
