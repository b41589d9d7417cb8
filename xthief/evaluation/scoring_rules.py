"""Proper scores of a forecast that is given as draws, which lie on the last axis."""

import numpy as np

from xthief.arrays import Floats


def crps(draws: Floats, observed: Floats) -> Floats:
    """E|X - y| - E|X - X'| / 2 for the empirical distribution. Sorting avoids a sum over pairs."""
    size = draws.shape[-1]
    errors = draws - observed[..., None]
    errors.sort(axis=-1)
    half_spread = errors @ ((2 * np.arange(size) + 1 - size) / size**2)
    return np.abs(errors, out=errors).mean(axis=-1) - half_spread


def energy_score(draws: Floats, observed: Floats) -> float:
    """E||X - y|| - E||X - X'|| / 2 for draws of shape (node, draw), over the observed nodes."""
    from scipy.spatial.distance import pdist

    known = ~np.isnan(observed)
    errors = np.ascontiguousarray((draws[known] - observed[known, None]).T)
    return np.linalg.norm(errors, axis=1).mean() - pdist(errors).sum() / len(errors) ** 2
