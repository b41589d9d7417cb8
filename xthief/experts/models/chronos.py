"""Chronos-2, a pretrained time-series model that takes regressors."""

import os
import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, require, show, whole_number

# One thread at a time loads or runs a model: torch spreads each call over the cores itself.
_lock = threading.Lock()


@dataclass
class Chronos:
    """The median forecast of a pretrained Chronos-2 model. Needs the extra `pretrained`.

    It learns nothing, so it also serves histories that are too short for the other experts.

    Parameters
    ----------
    model
        A name on the Hugging Face hub, from which it is downloaded once, or a folder.
    context
        The most past blocks that it sees at each level.
    device
        Where torch runs it, such as "cpu" or "cuda".
    """

    model: str | os.PathLike[str] = "amazon/chronos-2"
    context: int = 2048
    device: str = "cpu"

    def __post_init__(self) -> None:
        require("chronos", "pretrained", "Chronos")
        whole_number("context", self.context)

    def forecast(self, past: xr.Dataset, future: xr.Dataset) -> Floats:
        """Forecast each time of `future`."""
        past = past.isel(time=slice(-self.context, None))
        task = {
            # The model masks missing values itself.
            "target": np.where(past["filled"], np.nan, past["observed"]),
            "past_covariates": {name: past[name].values for name in future},
            "future_covariates": {name: future[name].values for name in future},
        }
        with _lock:
            pipeline = _loaded(os.fspath(self.model), self.device)
            if isinstance(pipeline, Exception):
                raise XthiefError(
                    f"The model {show(os.fspath(self.model))} cannot be loaded ({pipeline}). Check "
                    "its name and the network, or give a folder that holds it."
                )
            quantiles, _ = pipeline.predict_quantiles([task], future.sizes["time"], [0.5])
        return quantiles[0].numpy().ravel()


@cache
def _loaded(model: str, device: str) -> Any:
    """The pipeline, or why it cannot be loaded. Each process tries once, not for every day."""
    from chronos import Chronos2Pipeline

    try:
        return Chronos2Pipeline.from_pretrained(model, device_map=device)
    except (OSError, ValueError) as error:
        return error
