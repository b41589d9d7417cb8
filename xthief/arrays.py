"""Short names for the types of numpy arrays, and a few operations on their rows."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def alike(*traits: NDArray[np.generic]) -> list[Ints]:
    """Group the rows (first axis) that agree in all `traits`. Most often that is one group."""
    if not (count := len(traits[0])):
        return []
    varying = [trait.reshape(count, -1) for trait in traits if (trait != trait[0]).any()]
    if not varying:
        return [np.arange(count)]
    rows = np.ascontiguousarray(np.hstack(varying))
    group = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)[1]
    groups = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    return sorted(groups, key=min)


def last_true(mask: Bools) -> Ints:
    """The last place along each row at which a mask is true, or -1."""
    return np.where(mask, np.arange(mask.shape[1]), -1).max(axis=1, initial=-1)


def has_values(values: Floats) -> Bools:
    """Shape (series, day): whether an array (series, ..., day) holds any value."""
    return np.logical_or.reduce(~np.isnan(values), axis=tuple(range(1, values.ndim - 1)))
