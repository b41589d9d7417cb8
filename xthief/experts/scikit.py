"""What the adapters of scikit-learn models share."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, show
from xthief.experts.protocol import Estimator

# The warning filters belong to the process, so only one thread at a time may change them.
_filters = threading.Lock()


def as_model(expert: Any) -> Estimator:
    """Check that an object can be fitted. A class is instantiated."""
    model = expert() if isinstance(expert, type) else expert
    if not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise XthiefError(f"The expert {show(expert)} needs the methods fit and predict.")
    return model


def predictions(name: str, model: Estimator, x: Floats, outputs: tuple[int, ...] = ()) -> Floats:
    """A fitted model's predictions (row, *outputs), checked because the model may be a user's."""
    values = np.asarray(model.predict(x), dtype=float)
    if values.size != len(x) * np.prod(outputs) or not np.isfinite(values).all():
        raise XthiefError(
            f"Expert {show(name)} must predict one finite number for each row"
            f"{' and node' if outputs else ''}, but gave {np.isfinite(values).sum()} "
            f"for {len(x)} rows."
        )
    return values.reshape(len(x), *outputs)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence scikit-learn's warnings about convergence."""
    from sklearn.exceptions import ConvergenceWarning

    with _filters, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
