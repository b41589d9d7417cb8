"""Tests of whether one forecast is significantly more accurate than another."""

from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Floats, Ints
from xthief.evaluation import statistics
from xthief.evaluation.alignment import Aligned, gaps, one_chunk, several_methods
from xthief.evaluation.metrics import LossName, daily_loss
from xthief.exceptions import XthiefError, choose, listing, warn, whole_number
from xthief.panel import Data, canonical, observed_of, ordinals, result_of, with_attributes
from xthief.panel.aggregation import canonical_like
from xthief.panel.labels import match_labels
from xthief.solver.hierarchy import Aggregation

TestName: TypeAlias = Literal["dm", "gw"]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
TESTS = {"dm": statistics.diebold_mariano, "gw": statistics.giacomini_white}


def dm_test(
    data: Data,
    other: Data,
    observed: Data | None = None,
    *,
    loss: LossName = "absolute",
    horizon: int = 1,
    alternative: Alternative = "two-sided",
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Test at each level whether two forecasts are equally accurate (Diebold-Mariano).

    Let d be the day's mean loss of `data` less that of `other`, on the n days that both have,
    and V the sum of its autocovariances at lags 1 - h to h - 1, counted on the calendar. Then
    mean(d) sqrt((n + 1 - 2h + h (h - 1) / n) / V) is referred to Student's t with n - 1 degrees
    of freedom (Diebold and Mariano 1995; Harvey, Leybourne and Newbold 1997). Where V is not
    positive, the autocovariances get Bartlett's weights.

    Forecasts whose losses differ by rounding at most have the statistic 0 and the p-value 1.
    With fewer than h + 2 days the result is NaN.

    Parameters
    ----------
    data
        The first forecast.
    other
        The second. Further dimensions are matched by label or broadcast, so many methods can be
        tested against one.
    observed
        What happened. The finest level is enough.
    loss
        "absolute" or "squared"; "pinball" for quantiles; "crps" or "energy" for draws.
    horizon
        How many cycles ahead the forecasts look, h. Along a dimension `horizon`, at least that.
    alternative
        "two-sided"; "less", that `data` has the smaller loss; or "greater".
    aggregation
        "mean" or "sum". Overrides the coordinate of that name.

    Returns
    -------
    Dataset
        `statistic`, `p_value`, the mean `difference` and the number of `days`, at the levels
        that both forecasts have. A negative statistic favours `data`.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> observed = xr.DataArray([[5, 7, 6, 9, 8]], {"day": range(5)}, ("position", "day"))
    >>> close, far = observed + [1, 0, -1, 1, 0], observed + [3, -2, 4, 2, -3]
    >>> dm_test(close, far, observed)["p_value"].values.round(4)
    array([0.0042])
    """
    first, second = _two_losses(data, other, observed, loss, aggregation)
    return compare_losses(first, second, "dm", loss, horizon, alternative)


def gw_test(
    data: Data,
    other: Data,
    observed: Data | None = None,
    *,
    loss: LossName = "absolute",
    horizon: int = 1,
    alternative: Alternative = "two-sided",
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Test at each level for equal conditional predictive ability (Giacomini-White).

    With d the daily loss difference and Z_t = (d_t, d_t d_{t-h}), the statistic is
    n mean(Z)' V^-1 mean(Z), where V sums the uncentred autocovariances of Z at lags 1 - h to
    h - 1. It is referred to chi-squared with two degrees of freedom (Giacomini and White 2006).
    The statistic has no sign. So a one-sided test keeps that p-value if the mean difference
    lies on the side of the alternative, and otherwise gives 1.

    The parameters and the result are those of `dm_test`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xthief
    >>> noise = np.random.default_rng(0).normal(size=(2, 24, 100))
    >>> errors = xr.DataArray(noise, {"day": range(100)}, ("method", "position", "day"))
    >>> test = gw_test(errors[0], 2 * errors[1], 0 * errors[0], alternative="less")
    >>> test["p_value"].item() < 0.001
    True
    """
    first, second = _two_losses(data, other, observed, loss, aggregation)
    return compare_losses(first, second, "gw", loss, horizon, alternative)


def pairwise_test(
    data: Data,
    observed: Data | None = None,
    *,
    test: TestName = "dm",
    loss: LossName = "absolute",
    horizon: int = 1,
    alternative: Alternative = "less",
    dim: str | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Test each method against each other one, on the days that the two have.

    Parameters
    ----------
    test
        "dm" for `dm_test` or "gw" for `gw_test`, which describe the other parameters.
    alternative
        By default a small p-value says that `method` is more accurate than `against`.
        The p-values are not adjusted for the number of pairs; `mcb` is.
    dim
        The dimension of the methods. The default is `method`, or else `expert`.

    Returns
    -------
    Dataset
        `statistic`, `p_value`, `difference` and `days`, by method, `against` and level.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xthief
    >>> noise = np.random.default_rng(0).normal(size=(2, 24, 100)) * [[[1]], [[2]]]
    >>> coords = {"method": ["close", "far"], "day": range(100)}
    >>> errors = xr.DataArray(noise, coords, ("method", "position", "day"))
    >>> pairwise_test(errors, 0 * errors[0])["p_value"].sel(level=1).values.round(3)
    array([[1., 0.],
           [1., 1.]])
    """
    aligned = Aligned.of(result_of(data), observed_of(data, observed), aggregation)
    dim = several_methods(aligned, dim)
    daily = daily_loss(aligned, loss)
    against = daily.reset_coords(drop=True).rename({dim: "against"})
    result = compare_losses(daily, against, test, loss, horizon, alternative)
    return result.transpose(dim, "against", ...)


def _two_losses(
    data: Data, other: Data, observed: Data | None, loss: str, aggregation: str | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The daily losses of two forecasts, on the levels and days that they share."""
    one = canonical(result_of(data), "The forecast", aggregation)
    two = canonical_like(result_of(other), "The other forecast", one, aggregation)
    two = match_labels(two, "The other forecast", one)
    truth = observed_of(data, observed)
    first, second = (daily_loss(Aligned.of(x, truth, aggregation), loss) for x in (one, two))
    for dim in ("level", "day"):
        if first.indexes[dim].intersection(second.indexes[dim]).empty:
            own, others = (listing(side.indexes[dim], 3) for side in (first, second))
            raise XthiefError(
                f"The two forecasts have no {dim} in common: one has {own}, the other {others}. "
                "A test needs both on the same ones."
            )
    first, second = xr.align(first, second, join="inner")
    return one_chunk(first, "day"), one_chunk(second, "day")


def compare_losses(
    first: xr.DataArray,
    second: xr.DataArray,
    test: str,
    loss: str,
    horizon: int,
    alternative: str,
    lags: int = 0,
) -> xr.Dataset:
    """Run a test on two arrays of daily losses, which may be correlated over further `lags`."""
    kernel = partial(
        _paired,
        test=choose("test", test, TESTS),
        calendar=ordinals(first.indexes["day"])[0],
        side=choose("alternative", alternative, statistics.ALTERNATIVES),
    )
    values = xr.apply_ufunc(
        kernel,
        first,
        second,
        gaps(first, whole_number("horizon", horizon)) + lags,
        input_core_dims=[["day"], ["day"], []],
        output_core_dims=[[]] * 4,
        dask="parallelized",
        output_dtypes=[float, float, float, int],
        keep_attrs=False,
    )
    names = ("statistic", "p_value", "difference", "days")
    result = xr.Dataset(dict(zip(names, values, strict=True))).transpose(..., "level")
    return with_attributes(result, test=test, loss=loss, horizon=horizon, alternative=alternative)


def _paired(
    first: Floats, second: Floats, horizon: Ints, **options: Any
) -> tuple[NDArray[Any], ...]:
    """Test each pair of series, and warn once if some are too short."""
    statistic, p_value, difference, days = statistics.paired_test(first, second, horizon, **options)
    # A level that one forecast does not give at all needs no warning.
    expected = ~np.isnan(first).all(axis=-1) & ~np.isnan(second).all(axis=-1)
    if (short := np.isnan(p_value) & expected).any():
        warn(
            f"The forecasts share too few days ({days[short].max()}) for a test at horizon "
            f"{np.max(horizon)}, so its result is NaN. Evaluate a longer period."
        )
    return statistic, p_value, difference, days
