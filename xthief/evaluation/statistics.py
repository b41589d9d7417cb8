"""The test statistics, on series of daily losses or hits. NaN marks a day to leave out."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.evaluation.dependence import closed_up, cosines, dependence

# Losses that agree to this many binary digits differ by rounding alone. Rounding errors can share
# a sign, and a test that ignores scale would call them significant.
_DIGITS = 32

ALTERNATIVES = {"two-sided": 0, "less": -1, "greater": 1}
_FAR = 40  # No normal quantile of a p-value above zero lies further out.
_SERIES_AT_ONCE = 64  # This many values fit in the processor's cache.

Test = Callable[[Floats, Bools, Ints, int, int], tuple[Floats, Floats]]
"""Takes loss differences (series, day) that are 0 where they are not known, where they are known,
the days' calendar numbers, the horizon and the alternative's sign. Returns statistics and p-values.
"""


def paired_test(
    first: Floats, second: Floats, horizon: Ints | int, *, test: Test, calendar: Ints, side: int
) -> tuple[Floats, Floats, Floats, Ints]:
    """The statistic, p-value, mean difference and number of the days that both series have.

    The days lie along the last axis, and the other axes broadcast, with those of `horizon` too.
    """
    first, second, horizons = np.broadcast_arrays(first, second, np.expand_dims(horizon, -1))
    shape, horizons = first.shape[:-1], horizons[..., 0].ravel()
    first, second = np.atleast_2d(first, second)
    results = np.full((4, len(horizons)), np.nan)
    for h in np.unique(horizons):
        series = np.flatnonzero(horizons == h)
        for some in np.split(series, range(_SERIES_AT_ONCE, len(series), _SERIES_AT_ONCE)):
            at = np.unravel_index(some, first.shape[:-1])
            results[:, some] = _paired_rows(first[at], second[at], test, calendar, int(h), side)
    statistic, p_value, difference, days = (row.reshape(shape) for row in results)
    return statistic, p_value, difference, days.astype(np.int64)


def _paired_rows(
    first: Floats, second: Floats, test: Test, calendar: Ints, horizon: int, side: int
) -> Floats:
    difference = first - second
    known = ~np.isnan(difference)
    difference[~known] = 0
    days, largest = known.sum(axis=1), np.abs(difference).max(axis=1)
    count = np.where(days > 0, days, np.nan)
    size = (first + second).sum(axis=1, where=known) / count
    enough, alike = days > horizon + 1, largest <= 2.0**-_DIGITS * size
    statistic = np.where(enough & alike, 0, np.nan)
    p_value = np.where(enough & alike, 1, np.nan)
    mean = np.where(enough & alike, 0, difference.sum(axis=1) / count)
    if (rows := enough & ~alike).any():
        scaled = difference[rows] / largest[rows, None]
        statistic[rows], p_value[rows] = test(scaled, known[rows], calendar, horizon, side)
    return np.array([statistic, p_value, mean, days])


def _lagged_rows(calendar: Ints, lag: int) -> tuple[Ints, Ints]:
    """The rows (later, earlier) that lie `lag` cycles apart."""
    _, later, earlier = np.intersect1d(calendar, calendar + lag, True, return_indices=True)
    return later, earlier


def _long_run_covariance(series: Floats, calendar: Ints, horizon: int) -> Floats:
    """For (series, variable, day), the sum over days and lags below the horizon of x_t x_s'.

    Where that sum is not positive definite, Bartlett's weights 1 - lag / horizon are used.
    """
    plain = tapered = series @ series.mT
    for lag in range(1, horizon):
        later, earlier = _lagged_rows(calendar, lag)
        product = series[..., later] @ series[..., earlier].mT
        plain = plain + product + product.mT
        tapered = tapered + (1 - lag / horizon) * (product + product.mT)
    return np.where(np.linalg.eigvalsh(plain)[:, :1, None] > 0, plain, tapered)


def diebold_mariano(
    difference: Floats, known: Bools, calendar: Ints, horizon: int, side: int
) -> tuple[Floats, Floats]:
    """Diebold and Mariano's test, with the correction of Harvey, Leybourne and Newbold."""
    n, h = known.sum(axis=1), horizon
    mean = difference.sum(axis=1) / n
    centred = (difference - mean[:, None]) * known
    variance = _long_run_covariance(centred[:, None], calendar, h)[:, 0, 0] / n
    with np.errstate(divide="ignore"):
        statistic = mean * np.sqrt(n + 1 - 2 * h + h * (h - 1) / n) / np.sqrt(variance)
    return statistic, _student(statistic, n - 1, side)


def robust_diebold_mariano(
    difference: Floats, known: Bools, calendar: Ints, horizon: int, side: int
) -> tuple[Floats, Floats]:
    """Diebold and Mariano's test, with the long-run variance that the differences show."""
    statistic, _ = diebold_mariano(difference, known, calendar, 1, side)
    factor, freedom, _ = dependence(difference[:, None], known, horizon)
    statistic = statistic / np.sqrt(factor)
    return statistic, _student(statistic, freedom, side)


def _student(statistic: Floats, freedom: Ints, side: int) -> Floats:
    from scipy import special

    if side:
        return special.stdtr(freedom, -side * statistic)
    return 2 * special.stdtr(freedom, -abs(statistic))


def giacomini_white(
    difference: Floats, known: Bools, calendar: Ints, horizon: int, side: int
) -> tuple[Floats, Floats]:
    """Giacomini and White's test, with a constant and the last known difference as instruments."""
    from scipy import special

    now, before = _lagged_rows(calendar, horizon)
    both = known.take(now, axis=1) & known.take(before, axis=1)
    today = difference.take(now, axis=1) * both
    moments = np.stack([today, today * difference.take(before, axis=1)], axis=1)
    total = moments.sum(axis=2)
    # The pseudo-inverse, since the two instruments may be collinear.
    sizes, axes = np.linalg.eigh(_long_run_covariance(moments, calendar[now], horizon))
    kept = sizes > 1e-12 * sizes[:, -1:]
    statistic = ((total[:, None] @ axes)[:, 0] ** 2 / np.where(kept, sizes, np.inf)).sum(axis=1)
    rank = kept.sum(axis=1)
    against = (side * total[:, 0] < 0) | (rank == 0)
    p_value = np.where(against, 1.0, special.chdtrc(np.maximum(rank, 1), statistic))
    few = both.sum(axis=1) <= 2
    return np.where(few, np.nan, statistic), np.where(few, np.nan, p_value)


def robust_giacomini_white(
    difference: Floats, known: Bools, calendar: Ints, horizon: int, side: int
) -> tuple[Floats, Floats]:
    """Giacomini and White's test, with an instrument from beyond any passing autocorrelation.

    There the variance comes from cosines, which makes the statistic Hotelling's.
    """
    from scipy import special

    statistic, p_value = giacomini_white(difference, known, calendar, horizon, side)
    _, count, found = dependence(difference[:, None], known, horizon)
    n = known[found].sum(axis=1)
    lag = np.minimum(np.maximum(n // np.maximum(count[found], 3), horizon), n - 1)
    today = closed_up(difference[found, None], known[found])[:, 0]
    later = np.arange(today.shape[1]) + lag[:, None]
    later = np.take_along_axis(today, later.clip(max=n[:, None] - 1), 1) * (later < n[:, None])
    moments, n, count = np.stack([later, later * today], axis=1), n - lag, count[found].clip(min=2)

    waves, total = cosines(moments, n, count), moments.sum(axis=2)
    inverse = np.linalg.pinv(waves @ waves.mT / count[:, None, None], 1e-12, hermitian=True)
    statistic[found] = np.vecdot(total, (inverse @ total[..., None])[..., 0]) / n
    tail = special.fdtrc(2, count - 1, statistic[found] * (count - 1) / (2 * count))
    tail = np.where(side * difference[found].sum(axis=1) < 0, 1, tail)
    p_value[found] = np.where(n > count, tail, np.nan)
    return statistic, p_value


@cache
def _studentised_range(confidence: float, groups: int) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.ppf(confidence, groups, np.inf))


def rank_test(
    losses: Floats, ahead: Ints, *, confidence: float, robust: bool
) -> tuple[Floats, Floats, Floats, Ints]:
    """The mean ranks, critical distance, Friedman's p-value and days of (..., model, day).

    A method without any loss takes no part. The others must have the same days.
    """
    from scipy import special, stats

    known = ~np.isnan(losses)
    included, days = known.any(axis=-1), known.any(axis=-2).sum(axis=-1)
    k, n = included.sum(axis=-1), np.maximum(days, 1)
    mantissa, exponent = np.frexp(np.where(known, losses, np.inf))
    rounded = np.ldexp(np.round(mantissa * 2.0**_DIGITS), exponent)
    ranks = stats.rankdata(rounded, axis=-2) * known
    mean_rank = np.where(included, ranks.sum(axis=-1) / n[..., None], np.nan)

    critical = np.full(k.shape, np.nan)
    for count in np.unique(k[k > 1]):
        critical[k == count] = _studentised_range(confidence, count)
    # Dividing by the ranks' own spread is the correction for ties.
    centred = (ranks - (k[..., None, None] + 1) / 2) * known
    spread = (centred**2).sum(axis=(-2, -1))
    between = (centred.sum(axis=-1) ** 2).sum(axis=-1)
    statistic = (k - 1) * between / np.where(spread > 0, spread, np.inf)
    friedman = special.chdtrc(k - 1, statistic)
    if robust:
        factor, freedom, found = _dependence(ranks, known.max(axis=-2), ahead, k - 1)
        # As far in the tail of Student's t as the range's quantile is in that of the normal.
        wider = np.sqrt(2 * factor) * special.stdtrit(freedom, special.ndtr(critical / np.sqrt(2)))
        critical = np.where(found, wider, critical)
        tail = special.fdtrc(k - 1, freedom, statistic / factor / np.maximum(k - 1, 1))
        friedman = np.where(found, tail, friedman)
    friedman = np.where(k > 1, friedman, np.nan)
    return mean_rank, critical * np.sqrt(k * (k + 1) / (12 * n)), friedman, days


def _dependence(
    series: Floats, known: Bools, ahead: Ints, rank: Ints | int = 1
) -> tuple[Floats, Ints, Bools]:
    """`dependence` of (..., member, day), with the degrees of freedom of all members together."""
    shape, days = known.shape[:-1], known.shape[-1]
    ahead, ranks = (np.broadcast_to(x, shape).ravel().clip(min=1) for x in (ahead, rank))
    rows = series.reshape(len(ranks), -1, days), known.reshape(-1, days)
    factor, count, found = dependence(*rows, ahead, ranks)
    return factor.reshape(shape), (count * ranks).reshape(shape), found.reshape(shape)


@lru_cache(maxsize=1)
def _bootstrap_counts(days: int, resamples: int, block: float, seed: int) -> Any:
    """How often each day (column) occurs in each sample of the stationary bootstrap."""
    rng = np.random.default_rng(seed)
    counts = np.zeros((resamples, 2 * days + 1), dtype=np.int16)
    rows, left = np.arange(resamples), np.full(resamples, days)
    while left.any():
        start = rng.integers(days, size=resamples)
        length = np.minimum(rng.geometric(1 / block, resamples), left)
        counts[rows, start] += 1
        counts[rows, start + length] -= 1
        left -= length
    # A block that passes the last day goes on with the first.
    np.cumsum(counts, axis=1, out=counts)
    return counts[:, :days] + counts[:, days:-1]


def model_confidence_set(
    losses: Floats, ahead: int, *, seed: int, resamples: int, block: float | None, robust: bool
) -> tuple[Floats, int]:
    """The p-values under the range statistic, and the number of days, of losses (model, day).

    A method without any loss takes no part. The others must have the same days.
    """
    from scipy import special

    known = ~np.isnan(losses)
    members = np.flatnonzero(known.any(axis=1))
    losses = losses[members][:, known.any(axis=0)]
    p_values, days = np.full(len(known), np.nan), losses.shape[1]
    if days < 3:
        return p_values, days
    mean = losses.mean(axis=1)
    counts = _bootstrap_counts(days, resamples, block or int(days**0.5), seed)
    centred = (losses - mean[:, None]) / days
    noise = np.hstack([centred @ part.T.astype(float) for part in np.array_split(counts, 20)])
    # The floor keeps methods that differ by rounding alone together in the set.
    floor = 2.0**-_DIGITS * (mean[:, None] + mean) + np.finfo(float).tiny
    error = np.maximum([np.sqrt(((row - noise) ** 2).mean(axis=1)) for row in noise], floor)
    difference = mean[:, None] - mean
    t = np.where(np.abs(difference) > floor, difference, 0) / error
    if robust:
        # The bootstrap's own standard errors are too small and too noisy, which drops good methods
        # several times too often. So each pair gets the normal quantile of its robust test.
        first, second = np.triu_indices(len(members), 1)
        test = partial(paired_test, test=robust_diebold_mariano, calendar=np.arange(days), side=0)
        quantile = np.zeros_like(t)
        quantile[first, second] = -special.ndtri(test(losses[first], losses[second], ahead)[1] / 2)
        t = np.sign(t) * np.nan_to_num(quantile + quantile.T).clip(0, _FAR)

    left, order = list(range(len(members))), []
    while left:
        excess = t[np.ix_(left, left)].max(axis=1)
        order.append((left.pop(excess.argmax()), excess.max()))
    # The sets are nested, so their bootstrap statistics build up from the best method.
    largest, inside, steps = np.zeros(resamples), [], []
    for method, statistic in reversed(order):
        inside.append(method)
        own = np.abs(noise[inside] - noise[method]) / error[method, inside, None]
        largest = np.maximum(largest, own.max(axis=0))
        # Methods that differ on few days give exact ties, which rounding must not decide.
        steps.append((largest >= statistic * (1 - 2.0**-_DIGITS)).mean())
    p_values[members[[method for method, _ in order]]] = np.maximum.accumulate(steps[::-1])
    return p_values, days


def coverage_tests(
    hits: Floats, nominal: Floats, horizon: Ints, *, calendar: Ints, robust: bool
) -> tuple[Any, ...]:
    """The coverage, the p-values of Kupiec, independence and Christoffersen, and the days.

    `hits` is (..., day), with 1 for a hit and 0 for a miss. The other axes broadcast.
    """
    from scipy import special

    def log_likelihood(counts: Floats, rate: Floats | None = None) -> Floats:
        """Of counts (miss or hit, ...), at a rate of hits or else at the one that fits best."""
        rate = counts[1] / np.maximum(counts.sum(axis=0), 1) if rate is None else rate
        return special.xlogy(counts[1], rate) + special.xlogy(counts[0], 1 - rate)

    outcomes = np.stack([hits == 0, hits == 1])
    counts = outcomes.sum(axis=-1)
    # (earlier outcome, later outcome, ...): how often one followed the other.
    moves = np.zeros((2, *counts.shape))
    for lag in np.unique(horizon):
        later, earlier = _lagged_rows(calendar, lag)
        followed = outcomes[:, None, ..., earlier] & outcomes[..., later]
        moves += followed.sum(axis=-1) * (horizon == lag)

    days = counts.sum(axis=0)
    rate = 2 * (log_likelihood(counts) - log_likelihood(counts, nominal))
    markov = log_likelihood(moves[0]) + log_likelihood(moves[1])
    runs = 2 * (markov - log_likelihood(moves.sum(axis=0)))
    rate = np.where(days > 0, rate.clip(min=0), np.nan)
    runs = np.where(moves.any(axis=(0, 1)), runs.clip(min=0), np.nan)
    kupiec = special.chdtrc(1, rate)
    if robust:
        known = ~np.isnan(hits)
        factor, freedom, found = _dependence(outcomes[1, ..., None, :] * 1.0, known, horizon)
        kupiec = np.where(found, special.fdtrc(1, freedom, rate / factor), kupiec)
        # Misses that run on within the horizon are no fault, so the other two allow for them.
        rate = np.where(horizon > 1, special.chdtri(1, kupiec), rate)
        runs = runs / _overlap(outcomes[1], known, calendar, horizon)
    p_values = kupiec, special.chdtrc(1, runs), special.chdtrc(2, rate + runs)
    return counts[1] / np.where(days > 0, days, np.nan), *p_values, days


def _overlap(hits: Bools, known: Bools, calendar: Ints, horizon: Ints) -> Floats:
    """Bartlett's factor on the variance of an autocorrelation, from the lags within the horizon."""
    share = hits.sum(axis=-1, keepdims=True) / known.sum(axis=-1, keepdims=True).clip(min=1)
    centred = (hits - share) * known
    total, factor = np.square(centred).sum(axis=-1).clip(min=1e-9), np.ones(hits.shape[:-1])
    for lag in range(1, np.max(horizon)):
        later, earlier = _lagged_rows(calendar, lag)
        correlation = np.vecdot(centred[..., later], centred[..., earlier]) / total
        factor += 2 * correlation**2 * (lag < horizon)
    return factor
