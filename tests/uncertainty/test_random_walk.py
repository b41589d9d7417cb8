"""The intervals of many series, against a simulation of their model and against scipy."""

import numpy as np
from scipy import stats

from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty.random_walk import Walk, quantiles_of


def test_the_variance_of_each_block_is_that_of_simulated_errors():
    rng, tree = np.random.default_rng(0), Hierarchy.of(4, aggregation="sum")
    forecast, h = np.array([5.0, 9, 4, 7, 6, 10, 3, 8]), np.array([0.0, 1, 2, 3, 4, 5, 6, 7])
    walk = Walk(*np.array([[0.5], [1], [0.4], [0.1], [0.6]]))
    e, d, t = rng.normal(size=(200_000, 8)) * (h > 0), *rng.normal(size=(2, 200_000, 1))
    errors = 0.5 * (forecast + 1) ** 0.6 * (e + 0.4 * (e.cumsum(axis=1) - e) + 0.1 * h * d)
    blocks = (errors + 0.3 * h * t).reshape(-1, 2, 4) @ tree.summing().T
    found = walk.variance(tree, np.ones((2, 4)), forecast.reshape(1, 2, 4), h.reshape(1, 2, 4))
    np.testing.assert_allclose(found[0], blocks.var(axis=0), rtol=0.015)


def test_quantiles_are_gamma_above_a_floor_and_else_normal():
    mean, p = np.array([0.3, 5, 800, 5]), np.array([0.05, 0.5, 0.95])
    found = quantiles_of(mean, np.full(4, 9.0), np.array([True, True, True, False]), p)
    gamma = stats.gamma.ppf(p[:, None], mean[:3] ** 2 / 9, scale=9 / mean[:3])
    np.testing.assert_allclose(found[:, :3], gamma, atol=1e-3)
    np.testing.assert_allclose(found[:, 3], stats.norm.ppf(p, 5, 3))
