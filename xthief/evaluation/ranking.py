"""Tests of which among many methods are not significantly worse than the best."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xthief.evaluation import statistics
from xthief.evaluation.alignment import Aligned, common_days, one_chunk, several_methods
from xthief.evaluation.metrics import LossName, daily_loss
from xthief.exceptions import XthiefError, show, whole_number
from xthief.panel import Data, observed_of, result_of, with_attributes
from xthief.solver.hierarchy import Aggregation


def mcb(
    data: Data,
    observed: Data | None = None,
    *,
    loss: LossName = "absolute",
    confidence: float = 0.95,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Compare all methods with the best by their daily ranks (MCB, with Nemenyi's intervals).

    At each level the k methods are ranked by their mean loss on each of the n days that all
    have, with ties averaged. Two methods differ if their mean ranks lie further apart than
    q sqrt(k (k + 1) / (12 n)), where q is the `confidence` quantile of the studentised range
    (Koning, Franses, Hibon and Stekler 2005). Friedman's test, corrected for ties, asks whether
    any differ. Both take the days as independent.

    Parameters
    ----------
    data, observed, dim, aggregation
        As in `score`.
    loss
        As in `dm_test`.
    confidence
        The probability with which all intervals hold together.

    Returns
    -------
    Dataset
        `mean_rank` by method and level; `critical_distance`, `friedman_p` and `days` by level.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> coords = {"method": ["a", "b"], "day": range(4)}
    >>> values = [[[1, 1, 2, 3]], [[2, 4, 2, 5]]]
    >>> errors = xr.DataArray(values, coords, ("method", "position", "day"))
    >>> mcb(errors, 0 * errors[0])["mean_rank"].sel(level=1).values
    array([1.125, 1.875])
    """
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise XthiefError(
            f"confidence must lie between 0 and 1, as 0.95 does, not {show(confidence)}."
        )
    aligned = Aligned.of(result_of(data), observed_of(data, observed), aggregation)
    dim = several_methods(aligned, dim)
    daily = daily_loss(aligned, loss).where(common_days(aligned.complete, dim))
    return with_attributes(mean_ranks(daily, dim, confidence), loss=loss, confidence=confidence)


def mean_ranks(daily: xr.DataArray, dim: str, confidence: float = 0.95) -> xr.Dataset:
    """The result of `mcb` for daily losses, which all methods have on the same days."""
    names = ["mean_rank", "critical_distance", "friedman_p", "days"]
    return _among_methods(partial(statistics.rank_test, confidence=confidence), daily, dim, names)


def mcs(
    data: Data,
    observed: Data | None = None,
    loss: LossName = "absolute",
    seed: int = 0,
    *,
    resamples: int = 5000,
    block: float | None = None,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Find the model confidence set at each level (Hansen, Lunde and Nason 2011).

    The methods with a p-value above alpha form a set that holds the best one with probability
    1 - alpha. The worst method is removed again and again, as judged by the largest t-statistic of
    a pair's mean daily losses (the range statistic). Its distribution comes from the stationary
    bootstrap, so the losses may be autocorrelated.

    Parameters
    ----------
    data, observed, dim, aggregation
        As in `score`.
    loss
        As in `dm_test`.
    seed
        Fixes the bootstrap's draws.
    resamples
        The number of bootstrap samples.
    block
        The mean length of the bootstrap's blocks. The default is the square root of the days.

    Returns
    -------
    Dataset
        `p_value` by method and level, and the number of `days` that all methods have.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xthief
    >>> noise = np.random.default_rng(0).normal(size=(3, 24, 100)) * [[[1]], [[1]], [[2]]]
    >>> errors = xr.DataArray(noise, {"day": range(100)}, ("method", "position", "day"))
    >>> mcs(errors, 0 * errors[0])["p_value"].sel(level=1).values > 0.1
    array([ True,  True, False])
    """
    aligned = Aligned.of(result_of(data), observed_of(data, observed), aggregation)
    dim = several_methods(aligned, dim)
    daily = daily_loss(aligned, loss).where(common_days(aligned.complete, dim))
    return with_attributes(
        confidence_set(daily, dim, seed, resamples, block), loss=loss, seed=str(seed)
    )


def confidence_set(
    daily: xr.DataArray, dim: str, seed: int = 0, resamples: int = 5000, block: float | None = None
) -> xr.Dataset:
    """The model confidence set of daily losses, which all methods have on the same days."""
    seed, resamples = whole_number("seed", seed, least=0), whole_number("resamples", resamples)
    if block is not None and not (isinstance(block, Real) and 1 <= block < np.inf):
        raise XthiefError(f"block must be a number of days, 1 or more, not {show(block)}.")
    kernel = partial(statistics.model_confidence_set, seed=seed, resamples=resamples, block=block)
    return _among_methods(kernel, daily, dim, ["p_value", "days"])


def _among_methods(kernel: Any, daily: xr.DataArray, dim: str, names: list[str]) -> xr.Dataset:
    """Run a test of all methods. It returns a value for each, further numbers, and the days."""
    values = xr.apply_ufunc(
        kernel,
        one_chunk(daily, dim, "day"),
        input_core_dims=[[dim, "day"]],
        output_core_dims=[[dim]] + [[]] * (len(names) - 1),
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * (len(names) - 1) + [int],
        keep_attrs=False,
    )
    return xr.Dataset(dict(zip(names, values, strict=True))).transpose(dim, ..., "level")
