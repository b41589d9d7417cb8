"""An ensemble of small neural networks, for each node."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xthief.arrays import Floats
from xthief.exceptions import require
from xthief.experts.scikit import quietly


@dataclass
class NARX:
    """The mean of an ensemble of small tanh networks. Needs the extra `experts`."""

    members: int = 5
    hidden: int = 5
    decay: float = 1.0
    iterations: int = 60
    seed: int = 0

    def __post_init__(self) -> None:
        require("sklearn", "experts", "NARX")

    def fit(self, features: Floats, target: Floats) -> Self:
        """Learn from features (row, feature) and their target (row,)."""
        from sklearn.neural_network import MLPRegressor

        # Stopping early is part of the regularisation.
        with quietly():
            self.networks_ = [
                MLPRegressor(
                    hidden_layer_sizes=(self.hidden,),
                    activation="tanh",
                    solver="lbfgs",
                    alpha=self.decay,
                    max_iter=self.iterations,
                    random_state=self.seed + member,
                ).fit(features, target)
                for member in range(self.members)
            ]
        return self

    def predict(self, features: Floats) -> Floats:
        """Predict the target of each row."""
        return np.mean([network.predict(features) for network in self.networks_], axis=0)
