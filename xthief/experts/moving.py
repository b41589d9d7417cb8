"""Moving statistics along the first axis, the days. None of them reads a later day."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from xthief.arrays import Floats
from xthief.panel.timeline import ratio

LIMIT = 6
"""Scaled values are clipped here, so that one wild input cannot dominate a fit or overflow sinh."""


def asinh(values: Floats, spread: Floats) -> Floats:
    """asinh(values / spread), and 0 where the spread is 0."""
    return np.arcsinh(values / np.where(spread > 0, spread, np.inf)).clip(-LIMIT, LIMIT)


def trailing(values: Floats, days: int) -> Floats:
    """The mean over each day and the days before it, `days` in all."""
    padded = np.concatenate([np.zeros((days - 1, *values.shape[1:])), values])
    totals = sliding_window_view(padded, days, axis=0).sum(axis=-1)
    return (totals.T / np.minimum(np.arange(len(values)) + 1, days)).T


def trailing_known(values: Floats, days: int) -> Floats:
    """Like `trailing`, over the values that are not NaN. It is NaN where there is none."""
    known = ~np.isnan(values)
    return ratio(trailing(np.where(known, values, 0), days), trailing(known.astype(float), days))


def daily_mean(values: Floats) -> Floats:
    """The mean over the periods (second axis) that are not NaN. It is NaN where there is none."""
    return ratio(np.nansum(values, axis=1), (~np.isnan(values)).sum(axis=1))


def previous(values: Floats) -> Floats:
    """The values of the day before. The first day keeps its own."""
    return np.concatenate([values[:1], values[:-1]])


def earlier(values: Floats, days: int) -> Floats:
    """The values of so many days before, and NaN where there is no such day."""
    return np.concatenate([np.full((days, *values.shape[1:]), np.nan), values])[: len(values)]


def winsorised(regressors: Floats) -> Floats:
    """Clip values far outside last year's usual range, or a broken feed would act for months."""
    low, high = (
        pd.DataFrame(extreme(regressors, axis=1)).rolling(364, 28).quantile(q).to_numpy()[:, None]
        for extreme, q in ((np.fmin.reduce, 0.05), (np.fmax.reduce, 0.95))
    )
    margin = np.where(high > low, 2 * (high - low), np.inf)
    return regressors.clip(np.nan_to_num(low) - margin, np.nan_to_num(high) + margin)
