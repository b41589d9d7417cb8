"""Shrinkage rules: each turns the sample of a stack of blocks into their covariances.

To add one, write a function of a `Sample`, enter it in `SHRINKAGE`, and list it in `RuleName`.
"""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.moments import Sample, divide, outer, power
from xthief.covariance.scratch import matmul, scratch
from xthief.exceptions import XthiefError

# A little of the diagonal keeps a block definite when every day has the same errors.
_LEAST_INTENSITY = 1e-8
# Eigenvalues below this fraction of the largest are rounding noise.
_NULL = 1e-13
# Below this many columns, the QR shortcut for fewer days than columns saves no time.
_MANY_COLUMNS = 128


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

    @property
    def custom(self) -> "Custom | None":
        """The user's estimator, if it is one."""
        return self.estimate if isinstance(self.estimate, Custom) else None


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
    """Shrink towards equal correlations, as in Ledoit and Wolf (2004), "Honey, I shrunk ...".

    The intensity is (pi - rho) / (N gamma). pi sums the asymptotic variances of the sample's
    entries, rho their covariances with the target's, and gamma is the squared distance to it.
    """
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
    spectrum = _spectrum(sample)
    return Estimate.of(spectrum.covariance(divide(1.0, spectrum.linear)))


def qis(sample: Sample) -> Estimate:
    """Quadratic-inverse shrinkage, rescaled to the sample's trace."""
    spectrum = _spectrum(sample)
    delta, null = divide(1.0, spectrum.quadratic), divide(1.0, spectrum.null)
    trace = delta.sum(axis=-1, keepdims=True) + spectrum.nullity * null
    ratio = divide(sample.variance.sum(axis=-1, keepdims=True), trace)
    return Estimate.of(spectrum.covariance(ratio * delta, ratio * null))


def gis(sample: Sample) -> Estimate:
    """Geometric-inverse shrinkage: the geometric mean of lis and of qis before its rescaling."""
    spectrum = _spectrum(sample)
    return Estimate.of(
        spectrum.covariance(np.sqrt(divide(1.0, spectrum.linear * spectrum.quadratic)))
    )


class _Spectrum(NamedTuple):
    """What the three inverse estimators of Ledoit and Wolf (2022) share: the smoothed spectrum.

    It has the eigenvectors (case, block, member, vector), and 1 / delta for each that is `used`.
    """

    vectors: Floats
    used: Bools
    """The eigenvalues that are not null."""
    linear: Floats
    """1 / delta of lis."""
    quadratic: Floats
    """1 / delta of qis, before it is rescaled."""
    null: Floats
    """Shape (case, block, 1): 1 / delta of qis in the null space, or 0 if there is none."""
    nullity: Ints
    """The dimension of that space, among the active columns."""

    def covariance(self, delta: Floats, null: Floats | float = 0) -> Floats:
        """The matrix with the eigenvalues `delta` on the used vectors, and `null` on all else."""
        excess = ((delta - null) * self.used)[..., None, :]
        right = np.multiply(self.vectors, np.sqrt(np.abs(excess)), out=scratch(*self.vectors.shape))
        # For an array times its own transpose, BLAS computes only one triangle.
        left = right if (excess >= 0).all() else right * np.sign(excess)
        covariance = matmul(left, right.mT)
        np.einsum("...ii->...i", covariance)[:] += null
        return covariance


def _spectrum(sample: Sample) -> _Spectrum:
    """The spectrum of a sample, computed once for all three estimators."""
    if (key := sample.active.tobytes()) not in sample.moments.spectra:
        sample.moments.spectra[key] = _smoothed(sample)
    return sample.moments.spectra[key]


def _eigenvectors(sample: Sample) -> tuple[Floats, Floats]:
    """The sample covariance's eigenvalues in rising order, and vectors. Null ones may be left out.

    With N days of p > N columns, E' = QR reduces the problem from p x p to the N x N matrix RR'.
    """
    cases, blocks, p = sample.active.shape
    if p < _MANY_COLUMNS or 2 * sample.moments.counts.errors.max() > p:
        return np.linalg.eigh(sample.covariance)
    samples = {at: sample.errors(*at) for at in np.ndindex(cases, blocks)}
    stacked = np.zeros((cases, blocks, p, max(map(len, samples.values()))))
    for at, errors in samples.items():
        stacked[at][sample.active[at], : len(errors)] = errors.T / np.sqrt(len(errors))
    basis, triangle = np.linalg.qr(stacked)
    values, vectors = np.linalg.eigh(triangle @ triangle.mT)
    return values, basis @ vectors


def _smoothed(sample: Sample) -> _Spectrum:
    """Smooth the inverses u of the min(p, N) largest eigenvalues, for p columns and N days.

        c = p / N,  h = (min(c, 1 / c)^2 / p)^0.35,  D_ij = (u_j - u_i)^2 + h^2 u_j^2
        theta_i = mean_j u_j (u_j - u_i) / D_ij,  A_i = theta_i^2 + (mean_j h u_j^2 / D_ij)^2

    The last lines give 1 / delta from these.
    """
    values, vectors = _eigenvectors(sample)
    p = sample.active.sum(axis=-1, keepdims=True)
    rank = np.arange(values.shape[-1], 0, -1)
    days = np.maximum(np.floor(sample.size[..., None] + 1e-9), 1)
    used = (rank <= np.minimum(p, days)) & (values > _NULL * values[..., -1:])
    k = np.maximum(used.sum(axis=-1, keepdims=True), 1)
    # For linearly dependent errors, the effective sample size is their rank.
    c = np.maximum(p, 1) / np.where(k < p, k, np.maximum(sample.size[..., None], 1))
    h = (np.minimum(c, 1 / c) ** 2 / np.maximum(p, 1)) ** 0.35

    # The inverse eigenvalues, with zero for those that are null.
    u = divide(used, values)
    u_j, width = u[..., None, :], np.square(h * u)[..., None, :]
    difference = np.subtract(u_j, u[..., :, None], out=scratch(*u.shape, u.shape[-1]))
    kernel = np.square(difference, out=scratch(*difference.shape))
    kernel += np.where(width > 0, width, np.inf)
    np.divide(u_j, kernel, out=kernel)
    theta = np.vecdot(kernel, difference) / k
    a = theta**2 + (h * np.vecdot(kernel, u_j) / k) ** 2

    lis = np.maximum(u * (1 - c + 2 * c * theta), u[..., -1:])
    qis = u * np.where(c > 1, a, (1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * a)
    null = np.where(k < p, (c - 1) * u.sum(axis=-1, keepdims=True) / k, 0)
    return _Spectrum(vectors, used, lis * used, qis, null, np.maximum(p - k, 0))


class CovarianceEstimator(Protocol):
    """An estimator as in `sklearn.covariance`: after `fit`, it has a `covariance_`."""

    def fit(self, errors: Any, /) -> Any:
        """Learn from an N x p block of errors."""


class Custom:
    """Wraps the user's estimator, from an N x p block of errors to its p x p covariance.

    It is not a dataclass, so that dask's key for it depends on all the state of the user's object.
    """

    def __init__(
        self,
        shrink: Callable[..., Floats] | CovarianceEstimator,
        name: str,
        table: Callable[[Any], Any],
    ) -> None:
        """`table` turns the labels of a block into what the user gets as `columns`."""
        self.shrink, self.name, self.table = shrink, name, table
        function: Any = getattr(shrink, "fit", shrink)
        try:
            self.takes_columns = "columns" in inspect.signature(function).parameters
        except ValueError:  # Some compiled functions have no signature.
            self.takes_columns = False

    def _covariance(self, errors: Floats, **columns: Any) -> Any:
        if not hasattr(self.shrink, "fit"):
            return self.shrink(errors, **columns)
        estimator = copy.deepcopy(self.shrink)
        estimator.fit(errors, **columns)
        if not hasattr(estimator, "covariance_"):
            raise XthiefError(
                f"shrink={self.shrink!r} has no covariance_ after fit. "
                "Pass a covariance estimator, or a function from errors to their covariance."
            )
        return estimator.covariance_

    def __call__(self, sample: Sample) -> Estimate:
        """Call the function on each block that has errors."""
        covariance = np.zeros((*sample.active.shape, sample.active.shape[-1]))
        for case, block in np.argwhere(sample.active.any(axis=-1)):
            errors, active = sample.errors(case, block), sample.active[case, block]
            columns = {}
            if self.takes_columns:
                members = sample.columns[block, active]
                columns["columns"] = self.table({k: x[members] for k, x in sample.labels.items()})
            matrix = np.atleast_2d(np.asarray(self._covariance(errors, **columns), dtype=float))
            check_covariance(matrix, errors.shape[1], "What the shrink function returned")
            covariance[case, block][np.ix_(active, active)] = matrix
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
