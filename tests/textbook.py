"""The formulas written out plainly, with dense matrices and explicit inverses, to test against."""

import numpy as np
import xarray as xr


def summing(m, levels=None, aggregation="mean", duration=None):
    """S, row by row."""
    duration = np.ones(m) if duration is None else np.asarray(duration, dtype=float)
    rows = []
    for k in levels or [k for k in range(m, 0, -1) if m % k == 0]:
        for first in range(0, m, k):
            row = np.zeros(m)
            row[first : first + k] = duration[first : first + k]
            rows.append(row / max(row.sum(), 1) if aggregation == "mean" or k == 1 else row)
    return np.array(rows)


def flat(array):
    """A padded array (..., level, position, day) as (day, column)."""
    array = array.transpose("day", ..., "level", "position")
    real = (array.level * array.position <= array.sizes["position"]).values
    return array.values[..., real].reshape(array.sizes["day"], -1)


def sample(errors, weights=None):
    weights = np.ones(len(errors)) if weights is None else weights
    return errors.T @ (errors * weights[:, None]) / weights.sum()


def linear(errors, weights=None):
    """Schäfer and Strimmer, with the weighted variance of their package corpcor."""
    weights = np.ones(len(errors)) if weights is None else weights
    weights = weights / weights.sum()
    w = sample(errors, weights)
    x = errors / np.sqrt(np.diag(w))
    r = sample(x, weights)
    v = (sample(x**2, weights) - r**2) / (1 / (weights**2).sum() - 1)
    off = ~np.eye(len(w), dtype=bool)
    intensity = np.clip(v[off].sum() / (r[off] ** 2).sum(), 0, 1) if off.any() else 1
    return intensity * np.diag(np.diag(w)) + (1 - intensity) * w


def constant_correlation(errors):
    """Ledoit and Wolf (2004), appendices A and B, entry by entry."""
    n, p = errors.shape
    s = sample(errors)
    sd = np.sqrt(np.diag(s))
    pairs = [(i, j) for i in range(p) for j in range(p) if i != j]
    mean_r = np.mean([s[i, j] / sd[i] / sd[j] for i, j in pairs])
    target = mean_r * np.outer(sd, sd)
    np.fill_diagonal(target, np.diag(s))
    deviation = errors[:, :, None] * errors[:, None, :] - s
    pi = (deviation**2).mean(axis=0)
    rho = np.trace(pi) + mean_r / 2 * sum(
        sd[j] / sd[i] * np.mean(deviation[:, i, i] * deviation[:, i, j])
        + sd[i] / sd[j] * np.mean(deviation[:, j, j] * deviation[:, i, j])
        for i, j in pairs
    )
    intensity = np.clip((pi.sum() - rho) / ((target - s) ** 2).sum() / n, 0, 1)
    return intensity * target + (1 - intensity) * s


def qis_of_few_days(errors):
    """Ledoit and Wolf's (2022) quadratic-inverse shrinkage, for fewer days than columns."""
    n, p = errors.shape
    values, vectors = np.linalg.eigh(sample(errors))
    u, c = 1 / values[-n:], p / n
    h = (1 / c**2 / p) ** 0.35
    denominator = (u - u[:, None]) ** 2 + (h * u) ** 2
    theta, conjugate = ((u * x / denominator).mean(axis=1) for x in (u - u[:, None], h * u))
    delta = np.r_[np.full(p - n, 1 / ((c - 1) * u.mean())), 1 / (u * (theta**2 + conjugate**2))]
    return (vectors * delta * values.sum() / delta.sum()) @ vectors.T


def blockwise(errors, block, shrink=linear):
    """W, where `block` labels each column."""
    w = np.zeros((len(block), len(block)))
    for label in np.unique(block):
        members = block == label
        w[np.ix_(members, members)] = shrink(errors[:, members])
    return w


def by_expert(errors, experts, shrink=linear):
    return blockwise(errors, np.repeat(np.arange(experts), errors.shape[1] // experts), shrink)


def normal_equations(forecast, w, s):
    """S'K' W^-1 K S and S'K' W^-1 f, on the forecasts that are not NaN."""
    has = ~np.isnan(forecast)
    design = np.tile(s, (len(forecast) // len(s), 1))[has]
    precision = np.linalg.inv(w[np.ix_(has, has)])
    return design.T @ precision @ design, design.T @ precision @ forecast[has]


def combine(forecast, w, s):
    left, right = normal_equations(forecast, w, s)
    return s @ np.linalg.pinv(left) @ right


def rolling(panel, estimate, window=None, gap=1, least=10):
    """The plain loop over the days of a balanced panel. Returns (day, node)."""
    forecast, errors = flat(panel["forecast"]), flat(panel["forecast"] - panel["observed"])
    s = summing(panel.sizes["position"], list(panel.level.values), str(panel.aggregation.values))
    number = (panel.day - panel.day[0]).dt.days.values
    result = np.full((len(number), len(s)), np.nan)
    for at, today in enumerate(number):
        inside = (number <= today - gap) & (number > today - gap - (window or np.inf))
        inside &= ~np.isnan(errors).any(axis=1)
        if inside.sum() >= least:
            result[at] = combine(forecast[at], estimate(errors[inside]), s)
    return result


def assert_same(actual, expected):
    """The same labels, and values that differ by no more than BLAS may round them."""
    xr.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-11)


def assert_close(actual, expected, tolerance=1e-10):
    """Equal relative to the data's scale, with NaN in the same places."""
    expected = np.asarray(expected)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(abs(expected)))
