"""What Ledoit and Wolf's (2022) three inverse estimators share: the sample's smoothed spectrum."""

from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.moments import Sample, divide
from xthief.covariance.scratch import matmul, scratch

# Eigenvalues below this fraction of the largest are rounding noise.
_NULL = 1e-13
# Below this many columns, the QR shortcut for fewer days than columns saves no time.
_MANY_COLUMNS = 128


class InverseTerms(NamedTuple):
    """Eigenvectors (day, block, member, vector), and 1 / delta for each. It is 0 if not `used`."""

    vectors: Floats
    used: Bools
    """The eigenvalues that are not null."""
    linear: Floats
    """1 / delta of lis."""
    quadratic: Floats
    """1 / delta of qis, before it is rescaled."""
    null: Floats
    """Shape (day, block, 1): 1 / delta of qis in the null space, or 0 if there is none."""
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


def inverse_terms(sample: Sample) -> InverseTerms:
    """The terms of a sample, computed once for all three estimators."""
    if (key := sample.active.tobytes()) not in sample.moments.spectra:
        sample.moments.spectra[key] = _inverse_terms(sample)
    return sample.moments.spectra[key]


def _eigenvectors(sample: Sample) -> tuple[Floats, Floats]:
    """The sample covariance's eigenvalues in rising order, and vectors. Null ones may be left out.

    With N days of p > N columns, E' = QR reduces the problem from p x p to the N x N matrix RR'.
    """
    days, blocks, p = sample.active.shape
    if p < _MANY_COLUMNS or 2 * sample.moments.counts.errors.max() > p:
        return np.linalg.eigh(sample.covariance)
    samples = {at: sample.errors(*at) for at in np.ndindex(days, blocks)}
    stacked = np.zeros((days, blocks, p, max(map(len, samples.values()))))
    for at, errors in samples.items():
        stacked[at][sample.active[at], : len(errors)] = errors.T / np.sqrt(len(errors))
    basis, triangle = np.linalg.qr(stacked)
    values, vectors = np.linalg.eigh(triangle @ triangle.mT)
    return values, basis @ vectors


def _inverse_terms(sample: Sample) -> InverseTerms:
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
    return InverseTerms(vectors, used, lis * used, qis, null, np.maximum(p - k, 0))
