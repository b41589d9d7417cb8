"""Tests of significance: of two forecasts, of many methods, and of prediction intervals."""

from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Floats, Ints
from xthief.evaluation import statistics
from xthief.evaluation.contest import (
    Contest,
    Record,
)
from xthief.evaluation.metrics import LossName, daily_loss, inside, quantiles_of
from xthief.exceptions import XthiefError, choose, show, whole_number
from xthief.findings import Finding, recorder, report
from xthief.panel import Data, ordinals, result_of
from xthief.panel.kernels import map_kernel
from xthief.panel.labels import match_labels
from xthief.panel.packing import with_attributes
from xthief.panel.settings import gap_of
from xthief.solver.hierarchy import Aggregation

TestName: TypeAlias = Literal["dm", "gw"]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
TESTS = {"dm": statistics.diebold_mariano, "gw": statistics.giacomini_white}
ROBUST_TESTS = {"dm": statistics.robust_diebold_mariano, "gw": statistics.robust_giacomini_white}


class Lags(NamedTuple):
    """Over how many days the losses may be correlated."""

    ahead: xr.DataArray
    """How far the forecasts of each horizon look."""
    robust: bool
    """Whether the data may show that the correlation lasts longer."""

    @classmethod
    def of(cls, contest: Contest, horizon: int | None = None) -> Self:
        """The lags for the argument `horizon` of a test."""
        if horizon is None:
            return cls(contest.ahead(), robust=True)
        if whole_number("horizon", horizon) > (days := len(contest.days)):
            raise XthiefError(
                f"horizon={horizon} is longer than the {days} days that can be tested. "
                "Leave it out, and the test finds how long the losses are correlated."
            )
        return cls(contest.forecast["horizon"].clip(min=horizon), robust=False)

    def furthest(self) -> Self:
        """The lags of the horizon that looks furthest ahead."""
        return self._replace(ahead=self.ahead.max())


def dm_test(
    data: Data,
    other: Data,
    observed: Data | None = None,
    *,
    loss: LossName = "absolute",
    horizon: int | None = None,
    alternative: Alternative = "two-sided",
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Test at each level whether two forecasts are equally accurate (Diebold-Mariano).

    Let d be the day's mean loss of `data` less that of `other`, on the n days that both have.
    The statistic is mean(d) over its standard error (Diebold and Mariano 1995), and is referred to
    Student's t. By default that error allows for any autocorrelation that d shows: it comes from
    the first few cosine coefficients of d, whose number gives the degrees of freedom (Lazarus,
    Lewis, Stock and Watson 2018). Days that look independent get the paired t-test.

    Forecasts whose losses differ by rounding at most have the statistic 0 and the p-value 1.
    With fewer than h + 2 days, at horizon h, the result is NaN.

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
        Take the losses as uncorrelated from this lag on, h, as the textbook test and R's
        ``dm.test`` do: with V the sum of the autocovariances at lags 1 - h to h - 1, the statistic
        is mean(d) sqrt((n + 1 - 2h + h (h - 1) / n) / V) (Harvey, Leybourne and Newbold 1997).
        Along a dimension `horizon`, h is at least that.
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
    >>> dm_test(close, far, observed, horizon=1)["p_value"].values.round(4)
    array([0.0042])
    """
    return _test_two("dm", data, other, observed, loss, horizon, alternative, aggregation)


def gw_test(
    data: Data,
    other: Data,
    observed: Data | None = None,
    *,
    loss: LossName = "absolute",
    horizon: int | None = None,
    alternative: Alternative = "two-sided",
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Test at each level for equal conditional predictive ability (Giacomini-White).

    With d the daily loss difference and Z_t = (d_t, d_t d_{t-h}), the statistic is
    n mean(Z)' V^-1 mean(Z), where V sums the uncentred autocovariances of Z at lags 1 - h to
    h - 1. It is referred to chi-squared with two degrees of freedom (Giacomini and White 2006).
    That is the test for an explicit `horizon`, and for days that look independent. It rejects
    whenever d is autocorrelated at lag h, even for two equally good forecasts. So by default h
    lies beyond the autocorrelation that d shows, V comes from cosines as in `dm_test`, and the
    statistic is referred to Hotelling's distribution.

    The statistic has no sign. So a one-sided test keeps that p-value if the mean difference
    lies on the side of the alternative, and otherwise gives 1.

    The parameters and the result are those of `dm_test`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xthief
    >>> noise = np.random.default_rng(0).normal(size=(2, 24, 100))
    >>> errors = xr.DataArray(noise, {"day": range(100)}, ("model", "position", "day"))
    >>> test = gw_test(errors[0], 2 * errors[1], 0 * errors[0], alternative="less")
    >>> test["p_value"].item() < 0.001
    True
    """
    return _test_two("gw", data, other, observed, loss, horizon, alternative, aggregation)


def pairwise_test(
    data: Data,
    observed: Data | None = None,
    *,
    test: TestName = "dm",
    loss: LossName = "absolute",
    horizon: int | None = None,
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
        By default a small p-value says that `model` is more accurate than `against`.
        The p-values are not adjusted for the number of pairs; `mcb` is.
    dim
        The dimension of the methods. The default is `model`, or else `expert`.

    Returns
    -------
    Dataset
        `statistic`, `p_value`, `difference` and `days`, by model, `against` and level.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xthief
    >>> noise = np.random.default_rng(0).normal(size=(2, 24, 100)) * [[[1]], [[2]]]
    >>> coords = {"model": ["close", "far"], "day": range(100)}
    >>> errors = xr.DataArray(noise, coords, ("model", "position", "day"))
    >>> pairwise_test(errors, 0 * errors[0])["p_value"].sel(level=1).values.round(3)
    array([[1., 0.],
           [1., 1.]])
    """
    contest = Contest.of(data, observed, dim, aggregation)
    contest.check_several()
    daily, lags = daily_loss(contest, loss), Lags.of(contest, horizon)
    against = daily.rename({contest.dim: "against"})
    result = compare_losses(daily, against, lags, test, alternative, contest.record)
    report(contest.findings)
    return contest.wrap(result, test=test, loss=loss, horizon=horizon, alternative=alternative)


def _test_two(
    test: str,
    data: Data,
    other: Data,
    observed: Data | None,
    loss: str,
    horizon: int | None,
    alternative: str,
    aggregation: str | None,
) -> xr.Dataset:
    """Test two forecasts. The other may have its own levels, days and dimensions."""
    name, contest = "The other forecast", Contest.of(data, observed, None, aggregation)
    ahead, robust = Lags.of(contest, horizon)
    first = contest.wrap(xr.Dataset({"loss": daily_loss(contest, loss), "ahead": ahead}))
    rival = contest.against(other, name, aggregation)
    second = rival.panel.wrap(daily_loss(rival, loss))
    # Both have the user's dimensions by now, and broadcast by name.
    first = first.sel(level=second.indexes["level"], day=rival.days)
    second = match_labels(second, name, first["loss"])
    ahead = first["ahead"]
    if robust:
        ahead = ahead.clip(min=gap_of(other))
    if "horizon" in result_of(other).coords:
        own = result_of(other)["horizon"].reset_coords(drop=True)
        ahead = ahead.where(ahead >= own, own)
    record = recorder(contest.findings, lazy=bool(first.chunks or second.chunks))
    result = compare_losses(first["loss"], second, Lags(ahead, robust), test, alternative, record)
    report(contest.findings)
    settings = {"test": test, "loss": loss, "horizon": horizon, "alternative": alternative}
    result = result.transpose(*contest.given_dims, ..., "level", missing_dims="ignore")
    return with_attributes(result, None, **settings)


def compare_losses(
    first: xr.DataArray,
    second: xr.DataArray,
    lags: Lags,
    test: str,
    alternative: str,
    record: Record,
) -> xr.Dataset:
    """Run a test on two arrays of daily losses."""
    kernel = partial(
        _paired,
        record,
        test=choose("test", test, ROBUST_TESTS if lags.robust else TESTS),
        calendar=ordinals(first.indexes["day"])[0],
        side=choose("alternative", alternative, statistics.ALTERNATIVES),
    )
    along = [["day"], ["day"], []]
    return _tested(
        kernel, first, second, lags.ahead, along=along, statistic=[], p_value=[], difference=[]
    )


def _tested(
    kernel: Any, *arrays: xr.DataArray, along: list[list[str]], **results: list[str]
) -> xr.Dataset:
    """Run a test. It returns the `results`, with these last axes, and then its number of days."""
    to, dtypes = [*results.values(), []], [float] * len(results) + [int]
    values = map_kernel(kernel, *arrays, along=along, to=to, dtypes=dtypes)
    return xr.Dataset(dict(zip([*results, "days"], values, strict=True)))


def _paired(
    record: Record, first: Floats, second: Floats, horizon: Ints, **options: Any
) -> tuple[NDArray[Any], ...]:
    """Test each pair of series, and notice if some are too short."""
    statistic, p_value, difference, days = statistics.paired_test(first, second, horizon, **options)
    # A level that one forecast does not give at all is no surprise.
    expected = ~np.isnan(first).all(axis=-1) & ~np.isnan(second).all(axis=-1)
    if (short := np.isnan(p_value) & expected).any():
        detail = (
            f"The forecasts share too few days ({days[short].max()}) for a test at horizon "
            f"{np.max(horizon)}, so its result is NaN. Evaluate a longer period."
        )
        record([Finding("few_days", detail)])
    return statistic, p_value, difference, days


def mcb(
    data: Data,
    observed: Data | None = None,
    *,
    loss: LossName = "absolute",
    confidence: float = 0.95,
    horizon: Literal[1] | None = None,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Compare all methods with the best by their daily ranks (MCB, with Nemenyi's intervals).

    At each level the k methods are ranked by their mean loss on each of the n days that all
    have, with ties averaged. Two methods differ if their mean ranks lie further apart than
    q sqrt(k (k + 1) / (12 n)), where q is the `confidence` quantile of the studentised range
    (Koning, Franses, Hibon and Stekler 2005). Friedman's test, corrected for ties, asks whether
    any differ. Where the ranks are autocorrelated, both allow for that as `dm_test` does.

    Parameters
    ----------
    data, observed, dim, aggregation
        As in `score`.
    loss
        As in `dm_test`.
    confidence
        The probability with which all intervals hold together.
    horizon
        1 takes the days as independent, as the textbook test and R's ``nemenyi`` do.

    Returns
    -------
    Dataset
        `mean_rank` by model and level; `critical_distance`, `friedman_p` and `days` by level.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> coords = {"model": ["a", "b"], "day": range(4)}
    >>> values = [[[1, 1, 2, 3]], [[2, 4, 2, 5]]]
    >>> errors = xr.DataArray(values, coords, ("model", "position", "day"))
    >>> mcb(errors, 0 * errors[0])["mean_rank"].sel(level=1).values
    array([1.125, 1.875])
    """
    contest = Contest.of(data, observed, dim, aggregation)
    if horizon not in (None, 1):
        raise XthiefError(f"horizon must be 1, for independent days, or None, not {show(horizon)}.")
    lags = Lags.of(contest, horizon)
    result = mean_ranks(common_losses(contest, loss), contest.dim, lags, confidence)
    report(contest.findings)
    return contest.wrap(result, loss=loss, confidence=confidence)


def common_losses(contest: Contest, loss: str) -> xr.DataArray:
    """The daily losses of several methods, on the days that they all have."""
    contest.check_several()
    return daily_loss(contest, loss).where(contest.common_days())


def mean_ranks(daily: xr.DataArray, dim: str, lags: Lags, confidence: float = 0.95) -> xr.Dataset:
    """The result of `mcb` for daily losses, which all methods have on the same days."""
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise XthiefError(
            f"confidence must lie between 0 and 1, as 0.95 does, not {show(confidence)}."
        )
    kernel = partial(statistics.rank_test, confidence=confidence, robust=lags.robust)
    results = {"mean_rank": [dim], "critical_distance": [], "friedman_p": []}
    return _tested(kernel, daily, _over(dim, lags), along=[[dim, "day"], []], **results)


def _over(dim: str, lags: Lags) -> xr.DataArray:
    """How far the forecasts look. Where the methods are the horizons, the furthest counts."""
    return lags.ahead.max(dim) if dim in lags.ahead.dims else lags.ahead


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
    bootstrap. By default each pair's statistic is that of `dm_test`, as a normal quantile.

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
        The mean length of the bootstrap's blocks, by default the square root of the days. Given
        one, the standard errors are the bootstrap's too, as in the paper and the package `arch`.

    Returns
    -------
    Dataset
        `p_value` by model and level, and the number of `days` that all methods have.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xthief
    >>> noise = np.random.default_rng(0).normal(size=(3, 24, 100)) * [[[1]], [[1]], [[2]]]
    >>> errors = xr.DataArray(noise, {"day": range(100)}, ("model", "position", "day"))
    >>> mcs(errors, 0 * errors[0])["p_value"].sel(level=1).values > 0.1
    array([ True,  True, False])
    """
    contest = Contest.of(data, observed, dim, aggregation)
    daily = common_losses(contest, loss)
    result = confidence_set(daily, contest.dim, Lags.of(contest), seed, resamples, block)
    report(contest.findings)
    return contest.wrap(result, loss=loss, seed=str(seed))


def confidence_set(
    daily: xr.DataArray,
    dim: str,
    lags: Lags,
    seed: int = 0,
    resamples: int = 5000,
    block: float | None = None,
) -> xr.Dataset:
    """The model confidence set of daily losses, which all methods have on the same days."""
    seed, resamples = whole_number("seed", seed, least=0), whole_number("resamples", resamples)
    if block is not None and not (isinstance(block, Real) and 1 <= block < np.inf):
        raise XthiefError(f"block must be a number of days, 1 or more, not {show(block)}.")
    # Each table has its own days, and so its own thousands of resamples: they cannot be batched.
    one = partial(
        statistics.model_confidence_set,
        seed=seed,
        resamples=resamples,
        block=block,
        robust=lags.robust and block is None,
    )
    kernel = np.vectorize(one, [float, int], signature="(model,day),()->(model),()")
    return _tested(kernel, daily, _over(dim, lags), along=[[dim, "day"], []], p_value=[dim])


def coverage_test(
    data: Data,
    observed: Data | None = None,
    *,
    horizon: int | None = None,
    aggregation: Aggregation | None = None,
) -> xr.Dataset:
    """Test whether prediction intervals cover as promised (Kupiec; Christoffersen).

    Each node, such as an hour, has a daily series of hits and misses. Kupiec's (1995) likelihood
    ratio tests whether the rate of hits is the nominal one. Christoffersen's (1998) test of
    independence asks whether a miss is as likely after a miss as after a hit, and his test of
    conditional coverage adds the two statistics. A small p-value rejects the interval.

    Parameters
    ----------
    data
        A forecast with a dimension `quantile` or `sample`.
    observed, aggregation
        As in `score`.
    horizon
        A day's miss is compared with the one this many days before it, and the tests are the
        textbook's. By default that is the forecast's own gap, and Kupiec's test allows for runs of
        misses as `dm_test` does for autocorrelation.

    Returns
    -------
    Dataset
        `coverage`, `kupiec_p`, `independence_p`, `christoffersen_p` and `days`, by level,
        position and central `interval`.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> observed = xr.DataArray([[0] * 80 + [9] * 20], {"day": range(100)}, ("position", "day"))
    >>> bands = 0 * observed + xr.DataArray([-1, 1], {"quantile": [0.1, 0.9]})
    >>> test = coverage_test(bands, observed)
    >>> test["kupiec_p"].item(), test["christoffersen_p"].item() < 0.001
    (1.0, True)
    """
    contest = Contest.of(data, observed, None, aggregation)
    result = interval_tests(contest, Lags.of(contest, horizon))
    report(contest.findings)
    return contest.wrap(result, horizon=horizon)


def interval_tests(contest: Contest, lags: Lags) -> xr.Dataset:
    """The result of `coverage_test`, by series, horizon, model, interval, level and position."""
    if contest.kind == "point":
        raise XthiefError("A point forecast has no intervals. Make them with .thief.quantiles().")
    hits = inside(contest.with_forecast(quantiles_of(contest.forecast)))
    if not hits.size:
        raise XthiefError("The quantiles form no central interval. Give pairs, as 0.05 and 0.95.")
    hits = hits.where(contest.by_node(contest.complete) & contest.observed.notnull())
    kernel = partial(
        statistics.coverage_tests, calendar=ordinals(contest.days)[0], robust=lags.robust
    )
    inputs, along = (hits, hits["interval"], lags.ahead), [["day"], [], []]
    names = ["coverage", "kupiec_p", "independence_p", "christoffersen_p"]
    result = _tested(kernel, *inputs, along=along, **{name: [] for name in names})
    result = result.map(contest.by_position)
    return result.assign(days=result["days"].fillna(0).astype(int))
