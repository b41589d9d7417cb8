"""Shrinkage rules: each turns the sample of a stack of blocks into their covariances.

To add one, write a function of a `Sample`, enter it in `SHRINKAGE`, and list it in `RuleName`.
"""

import copy
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from xthief.arrays import Floats
from xthief.covariance.moments import Sample, divide, outer, power
from xthief.covariance.spectrum import inverse_terms
from xthief.exceptions import XthiefError

# A little of the diagonal keeps a block definite when every day has the same errors.
_LEAST_INTENSITY = 1e-8


class Estimate(NamedTuple):
    """Covariances W = scale M scale, where M is `matrix` with its diagonal set to `diagonal`.

    In this form linear shrinkage needs no pass over the Gram matrix, which stays shared.
    """

    matrix: Floats
    diagonal: Floats
    scale: Floats
    intensity: Floats | None = None

    @classmethod
    def of(cls, covariance: Floats, intensity: Floats | None = None) -> Self:
        """Wrap dense covariance matrices."""
        diagonal = np.einsum("...ii->...i", covariance)
        return cls(covariance, diagonal, np.ones(diagonal.shape), intensity)

    def dense(self) -> Floats:
        """The covariances as dense matrices."""
        covariance = self.matrix * outer(self.scale)
        np.einsum("...ii->...i", covariance)[:] = self.diagonal * self.scale**2
        return covariance


class Rule(NamedTuple):
    """A way to estimate a block, and whether it needs more error days than columns."""

    estimate: Callable[[Sample], Estimate]
    needs_more_days: bool = False


def unshrunk(sample: Sample) -> Estimate:
    """The sample covariance E'E / N."""
    return Estimate(sample.moments.gram, sample.moments.squares, sample.scale)


def linear(sample: Sample) -> Estimate:
    """W = lambda diag(V) + (1 - lambda) V for the sample covariance V (Schäfer and Strimmer 2005).

    With x the errors scaled to unit mean square, and r = x'x / N their correlations,

        Var(r_ij) = (mean(x_i^2 x_j^2) - r_ij^2) / (N - 1)
        lambda    = sum Var(r_ij) / sum r_ij^2,   both over i != j.
    """
    moments, n = sample.moments, sample.size
    inverse = divide(sample.active, moments.squares)
    sum_r2 = np.vecdot((power(moments.gram, 2) @ inverse[..., None])[..., 0], inverse)
    sum_r2 -= sample.active.sum(axis=-1)
    sum_x2x2 = moments.counts.total * moments.off_diagonal(2, 2, inverse, inverse)
    sum_var_r = divide(sum_x2x2 - sum_r2, n - 1)
    lambda_ = np.where((n - 1) * sum_r2 > 1e-12, divide(sum_var_r, sum_r2), 1)
    lambda_ = lambda_.clip(_LEAST_INTENSITY, 1)
    # Scale all of V by 1 - lambda, and undo that on the diagonal.
    kept = np.maximum(1 - lambda_, 1e-16)[..., None]
    return Estimate(moments.gram, moments.squares / kept, sample.scale * np.sqrt(kept), lambda_)


def constant_correlation(sample: Sample) -> Estimate:
    """Shrink towards equal correlations, as in Ledoit and Wolf (2004), "Honey, I shrunk ..."."""
    moments, s, variance = sample.moments, sample.covariance, sample.variance
    sd, c, p = np.sqrt(variance), sample.scale, sample.active.sum(axis=-1)
    inverse = divide(1.0, sd)
    pairs = p * (p - 1.0)
    mean_r = divide(np.vecdot((s @ inverse[..., None])[..., 0], inverse) - p, pairs)
    target = mean_r[..., None, None] * outer(sd)
    np.einsum("...ii->...i", target)[:] = variance

    # The diagonals of pi and rho are equal, so only the terms i != j are needed.
    total = moments.counts.total
    pi = total * moments.off_diagonal(2, 2, c**2, c**2)
    pi -= np.square(s).sum(axis=(-1, -2)) - np.square(variance).sum(axis=-1)
    theta = total * moments.off_diagonal(3, 1, c**3 * inverse, c * sd)
    theta -= np.vecdot((s @ sd[..., None])[..., 0], sd) - np.square(variance).sum(axis=-1)
    gamma = sample.size * np.square(s - target).sum(axis=(-1, -2))
    intensity = np.where(p > 2, divide(pi - mean_r * theta, gamma), 1).clip(_LEAST_INTENSITY, 1)
    return Estimate.of(s + intensity[..., None, None] * (target - s), intensity)


def lis(sample: Sample) -> Estimate:
    """Linear-inverse shrinkage, which is optimal under Stein's loss."""
    terms = inverse_terms(sample)
    return Estimate.of(terms.covariance(divide(1.0, terms.linear)))


def qis(sample: Sample) -> Estimate:
    """Quadratic-inverse shrinkage, rescaled to the sample's trace."""
    terms = inverse_terms(sample)
    delta, null = divide(1.0, terms.quadratic), divide(1.0, terms.null)
    trace = delta.sum(axis=-1, keepdims=True) + terms.nullity * null
    ratio = divide(sample.variance.sum(axis=-1, keepdims=True), trace)
    return Estimate.of(terms.covariance(ratio * delta, ratio * null))


def gis(sample: Sample) -> Estimate:
    """Geometric-inverse shrinkage: the geometric mean of lis and of qis before its rescaling."""
    terms = inverse_terms(sample)
    return Estimate.of(terms.covariance(np.sqrt(divide(1.0, terms.linear * terms.quadratic))))


class CovarianceEstimator(Protocol):
    """An estimator as in `sklearn.covariance`: after `fit`, it has a `covariance_`."""

    def fit(self, errors: Any, /) -> Any:
        """Learn from an N x p block of errors."""


class Custom:
    """Wraps the user's estimator, from an N x p block of errors to its p x p covariance.

    It is not a dataclass, so that dask's key for it depends on all the state of the user's object.
    """

    def __init__(self, shrink: Callable[[Floats], Floats] | CovarianceEstimator) -> None:
        self.shrink = shrink

    def _covariance(self, errors: Floats) -> Any:
        if not hasattr(self.shrink, "fit"):
            return self.shrink(errors)
        estimator = copy.deepcopy(self.shrink)
        estimator.fit(errors)
        if not hasattr(estimator, "covariance_"):
            raise XthiefError(
                f"shrink={self.shrink!r} has no covariance_ after fit. "
                "Pass a covariance estimator, or a function from errors to their covariance."
            )
        return estimator.covariance_

    def __call__(self, sample: Sample) -> Estimate:
        """Call the function on each block that has errors."""
        covariance = np.zeros((*sample.active.shape, sample.active.shape[-1]))
        for day, block in np.argwhere(sample.active.any(axis=-1)):
            errors, active = sample.errors(day, block), sample.active[day, block]
            matrix = np.atleast_2d(np.asarray(self._covariance(errors), dtype=float))
            check_covariance(matrix, errors.shape[1], "What the shrink function returned")
            covariance[day, block][np.ix_(active, active)] = matrix
        return Estimate.of(covariance)


def check_covariance(matrix: Floats, size: int, name: str) -> None:
    """Refuse what is not a finite, symmetric matrix of the given size."""
    if matrix.shape != (size, size):
        raise XthiefError(f"{name} has shape {matrix.shape}, but must be {size} x {size}.")
    if not np.isfinite(matrix).all():
        raise XthiefError(f"{name} holds NaN or inf, but a covariance must be finite.")
    if (np.abs(matrix - matrix.T) > 1e-6 * outer(np.sqrt(np.abs(matrix.diagonal())))).any():
        raise XthiefError(f"{name} is not symmetric, but a covariance must be.")


UNSHRUNK = Rule(unshrunk, needs_more_days=True)
RuleName: TypeAlias = Literal["linear", "lis", "qis", "gis", "constant_correlation"]
SHRINKAGE: dict[str, Rule] = {
    "linear": Rule(linear),
    "lis": Rule(lis, needs_more_days=True),
    "qis": Rule(qis),
    "gis": Rule(gis, needs_more_days=True),
    "constant_correlation": Rule(constant_correlation),
}
