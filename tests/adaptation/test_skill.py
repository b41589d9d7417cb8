import numpy as np

from xthief.adaptation.skill import precision_factor
from xthief.panel.timeline import Timeline


def factor(errors):
    return precision_factor(Timeline(np.arange(30), gap=1), errors[:, None])[:, 0]


def test_independent_experts_are_left_to_their_covariance():
    errors = np.eye(3)[None] * np.array([[1], [2], [3]]) * np.ones((30, 1, 1))
    np.testing.assert_allclose(factor(errors), 1)


def test_among_like_experts_trust_falls_with_the_sixth_power_of_the_error():
    errors = np.random.default_rng(0).normal(size=(30, 1, 5)) * np.array([[1], [1.1], [1.2], [50]])
    expected = [[1, 1, 1, 1], [1, 1.1**-6, 1.2**-6, 1e-3]]
    np.testing.assert_allclose(factor(errors)[[0, -1]], expected)


def test_no_expert_gains_by_leaving_out_hard_days_or_targets():
    errors = np.ones((30, 3, 2))
    errors[::2] *= 10
    errors[..., 1] *= 10
    errors[::2, 1] = errors[:, 2, 1] = np.nan
    np.testing.assert_allclose(factor(errors), 1)
