"""Kernel ridge regression, for each node."""

from dataclasses import dataclass
from typing import Self

from xthief.arrays import Floats
from xthief.exceptions import require


@dataclass
class KRR:
    """Kernel ridge regression with a Gaussian kernel. Needs the extra `experts`.

    The kernel is exp(-d / (`width` p)), for a squared distance d between rows of p features.
    """

    ridge: float = 0.1
    width: float = 2.0

    def __post_init__(self) -> None:
        require("sklearn", "experts", "KRR")

    def fit(self, features: Floats, target: Floats) -> Self:
        """Learn from features (row, feature) and their target (row,)."""
        from sklearn.kernel_ridge import KernelRidge

        gamma = 1 / (self.width * features.shape[1])
        self.model_ = KernelRidge(alpha=self.ridge, kernel="rbf", gamma=gamma).fit(features, target)
        return self

    def predict(self, features: Floats) -> Floats:
        """Predict the target of each row."""
        return self.model_.predict(features)
