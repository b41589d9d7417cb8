"""Gradient-boosted trees, for each node."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xthief.arrays import Floats
from xthief.exceptions import require


@dataclass
class XGB:
    """Gradient-boosted trees, by XGBoost. Needs the extra `experts`."""

    trees: int = 150
    depth: int = 4
    rate: float = 0.06
    seed: int = 0

    def __post_init__(self) -> None:
        require("xgboost", "experts", "XGB")

    def fit(self, features: Floats, target: Floats) -> Self:
        """Learn from features (row, feature) and their target (row,)."""
        from xgboost import XGBRegressor

        self.model_ = XGBRegressor(
            n_estimators=self.trees,
            max_depth=self.depth,
            learning_rate=self.rate,
            subsample=0.8,
            max_bin=64,
            random_state=self.seed,
            n_jobs=1,
        ).fit(features, target)
        return self

    def predict(self, features: Floats) -> Floats:
        """Predict the target of each row."""
        return np.asarray(self.model_.predict(features), dtype=float)
