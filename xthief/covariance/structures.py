"""Structures: which entries of W are estimated, and which are zero.

To add one, enter in `STRUCTURES` what the columns of a block have in common, and list it in
`StructureName`. The classical temporal covariances come with an estimate of their own: see
Athanasopoulos, Hyndman, Kourentzes and Petropoulos (2017) for the variances, and Nystrup,
Lindström, Pinson and Madsen (2020) for the autocorrelations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.covariance.moments import Sample, cached_pieces, divide, outer
from xthief.covariance.shrinkage import UNSHRUNK, Estimate, Rule, unshrunk


class Structure(NamedTuple):
    """A partition of the columns into blocks, with no correlation between blocks."""

    keys: tuple[str, ...]
    """What the columns of a block have in common."""
    rule: Rule | None = None
    """Set where the structure comes with its own estimate, and takes no shrinkage."""
    prior: Callable[[Floats, Bools], Floats] | None = None
    """Set where it needs no errors. From the diagonal of SS' and a mask of the bottom level, it
    gives the variance of each column, or NaN to leave the column out."""


def identity(structural: Floats, bottom: Bools) -> Floats:
    """The same variance everywhere."""
    return np.ones(len(structural))


def structural_scaling(structural: Floats, bottom: Bools) -> Floats:
    """The diagonal of SS': the variances if errors were coherent, equal and independent."""
    return structural


def bottom_up(structural: Floats, bottom: Bools) -> Floats:
    """Use the bottom level alone."""
    return np.where(bottom, 1.0, np.nan)


def node_variance(sample: Sample) -> Floats:
    """The mean square of each node."""
    return sample.variance


def level_variance(sample: Sample) -> Floats:
    """The mean square of the whole level."""
    weight = sample.moments.counts.weight * sample.active
    pooled = divide(np.vecdot(sample.variance, weight), weight.sum(axis=-1))
    return pooled[..., None] * sample.active


def structural_variance(sample: Sample) -> Floats:
    """The diagonal of SS'."""
    return sample.structural * sample.active


def uncorrelated_levels(sample: Sample) -> Estimate:
    """One variance for each level, and no correlation."""
    variance = level_variance(sample)
    return Estimate.of(variance[..., None] * np.eye(variance.shape[-1]))


@dataclass(frozen=True)
class Markov:
    """The correlation rho^|i - j| within a level, on the given variances."""

    variance: Callable[[Sample], Floats]

    def __call__(self, sample: Sample) -> Estimate:
        """Estimate rho from the level's own errors."""
        rho = _autocorrelation(sample)
        place = np.arange(sample.active.shape[-1])
        correlation = rho[..., None, None] ** np.abs(place[:, None] - place)
        return Estimate.of(correlation * outer(np.sqrt(self.variance(sample))))


def _autocorrelation(sample: Sample) -> Floats:
    """The centred lag-1 autocorrelation (case, block) of a level's errors, read in time order."""
    rho, rows = np.empty(sample.size.shape), sample.moments.rows
    for cases, blocks in cached_pieces((*sample.active.shape, rows.errors.shape[-1])):
        errors, weights = rows.of(cases)
        known = ~np.isnan(errors[:, blocks]) & sample.active[cases, blocks, :, None]
        values, weights = np.where(known, errors[:, blocks], 0), weights[:, None, None] * known
        mean = divide(_inner(values, weights), weights.sum(axis=(2, 3)))
        centred = (values - mean[..., None, None]) * np.sqrt(weights)
        within_days = _inner(centred[:, :, 1:], centred[:, :, :-1])
        # The latest row comes first, so the last block of a row leads to the row before it.
        across_days = np.vecdot(centred[:, :, -1, 1:], centred[:, :, 0, :-1])
        rho[cases, blocks] = divide(within_days + across_days, _inner(centred, centred))
    return rho


def _inner(left: Floats, right: Floats) -> Floats:
    return np.vecdot(left, right).sum(axis=-1)


StructureName: TypeAlias = Literal[
    "by_expert", "by_node", "by_zone", "full", "diagonal", "ols", "str", "bottom_up",
    "wlsv", "acov", "har1", "sar1", "strar1",
]  # fmt: skip
_COLUMN = ("expert", "zone", "node")
_LEVEL = ("expert", "zone", "level")

STRUCTURES = {
    "by_expert": Structure(("expert",)),
    "by_node": Structure(("zone", "node")),
    "by_zone": Structure(("expert", "zone")),
    "full": Structure(()),
    "diagonal": Structure(_COLUMN, Rule(unshrunk)),
    "ols": Structure(_COLUMN, prior=identity),
    "str": Structure(_COLUMN, prior=structural_scaling),
    "bottom_up": Structure(_COLUMN, prior=bottom_up),
    "wlsv": Structure(_LEVEL, Rule(uncorrelated_levels)),
    "acov": Structure(_LEVEL, UNSHRUNK),
    "har1": Structure(_LEVEL, Rule(Markov(node_variance))),
    "sar1": Structure(_LEVEL, Rule(Markov(level_variance))),
    "strar1": Structure(_LEVEL, Rule(Markov(structural_variance))),
}
