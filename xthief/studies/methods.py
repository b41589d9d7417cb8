"""Which methods a study compares, and the days on which it compares them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xthief.arrays import Bools
from xthief.evaluation.labels import ESTIMATORS

REFERENCE, ADAPTIVE, AVERAGE, NAIVE = "shr_be", "adaptive", "sa", "naive"
COMBINATIONS = [REFERENCE, ADAPTIVE]
KEPT_DAYS = 0.75
"""A method is not scored if it would leave less than this share of the reference's days."""

_SEQUENTIAL = ["sa+wls", "sa+shr", "var+shr", "cov+shr", "shr+sa"]


@dataclass(frozen=True)
class StudyMethods:
    """The labels of a study's methods, by their role. A lone expert is not averaged or left out."""

    experts: list[str]
    own: Sequence[str] = ()
    """The methods that the user added."""
    quick: bool = False
    """Whether to keep to the main methods."""

    def reconciled(self, estimator: str = "shr") -> list[str]:
        """Each expert, reconciled on its own."""
        return [f"{expert}+{estimator}" for expert in self.experts]

    @property
    def corrected(self) -> list[str]:
        """Each expert with the error correction, and no help from the others."""
        return [f"{expert}+correct" for expert in self.experts]

    @property
    def corrected_pools(self) -> list[str]:
        """The simple average and the reference, with the error correction."""
        return [f"{method}+correct" for method in (*self.average, REFERENCE)]

    @property
    def naive(self) -> list[str]:
        """The naive forecast, unless one of the user's has its name."""
        return [] if NAIVE in (*self.experts, *self.own) else [NAIVE]

    def _if_several(self, labels: list[str]) -> list[str]:
        return labels if len(self.experts) > 1 else []

    @property
    def average(self) -> list[str]:
        """The simple average."""
        return self._if_several([AVERAGE])

    @property
    def sequential(self) -> list[str]:
        """Combination and reconciliation, one after the other."""
        return self._if_several(_SEQUENTIAL)

    @property
    def leave_one_out(self) -> list[str]:
        """The reference, with one expert left out."""
        return self._if_several([f"{REFERENCE} without {expert}" for expert in self.experts])

    @property
    def ranked(self) -> list[str]:
        """The methods whose mean ranks are saved: the paper's, adaptive and the user's."""
        return [*self.experts, *self.reconciled(), *self.average, *COMBINATIONS, *self.own]

    @property
    def main(self) -> list[str]:
        """The methods that every other is tested against."""
        return [*self.ranked, *self.corrected, *self.corrected_pools, *self.naive]

    @property
    def all(self) -> list[str]:
        """All of them, the main ones first."""
        single = [*self.reconciled("bu"), *self.reconciled("wls")]
        labels = [*self.main, *single, *ESTIMATORS, *self.leave_one_out, *self.sequential]
        return self.main if self.quick else list(dict.fromkeys(labels))


def scored_days(complete: xr.DataArray, methods: StudyMethods) -> xr.DataArray:
    """The days on which each method is scored at each level: the same for all, or none.

    One late expert, or an estimator that needs years of errors, would leave few days that all
    methods have. So methods join one by one, and one that would cost too many days stays out.
    The naive forecast is scored only if it has all the shared days.
    """
    labels = complete.indexes["method"]
    naive = labels.isin(methods.naive)
    return xr.apply_ufunc(
        partial(_admit, labels.get_loc(REFERENCE), labels.isin(methods.ranked), naive),
        complete,
        input_core_dims=[["method", "day"]],
        output_core_dims=[["method", "day"]],
        vectorize=True,
        keep_attrs=False,
    ).transpose("method", ..., "level", "day")


def _admit(reference: int, main: Bools, naive: Bools, complete: Bools) -> Bools:
    shared = complete[reference]
    least = KEPT_DAYS * shared.sum()
    admitted = np.zeros(len(complete), dtype=bool)
    for method in np.lexsort((-(complete & shared).sum(axis=1), ~main, naive)):
        if (shared & complete[method]).sum() >= (shared.sum() if naive[method] else least):
            shared, admitted[method] = shared & complete[method], True
    return admitted[:, None] & shared
