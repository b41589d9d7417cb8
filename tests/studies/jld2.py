"""Simulated files in the layout of the paper's."""

import numpy as np
import pandas as pd
import pytest

from tests.support import toy_panel
from xthief.studies.jld2 import import_h5py

EXPERTS = ["ARX", "NARX", "XGB", "MITRA"]


def hdf5(*arguments, **options):
    try:
        return import_h5py().File(*arguments, **options)
    except ImportError:
        pytest.skip("h5py is not installed")


def fine_to_coarse(array):
    """Stack the levels on the first axis: 24 hours, 12 two-hour blocks, and so on."""
    array = array.transpose("level", "position", ...)
    return np.concatenate(
        [array.sel(level=k).values[: 24 // k] for k in (1, 2, 3, 4, 6, 8, 12, 24)]
    )


def write_market(folder, market="epex", days=20, samples=15):
    """Write four files, and return the panel that they hold."""
    dates = pd.date_range("2020-12-29", periods=days)
    panel = toy_panel(days, 24, EXPERTS).assign_coords(day=dates)
    past = toy_panel(days + samples, 24, EXPERTS, seed=1)
    errors = (past.forecast - past.observed).rolling(day=samples).construct("lag")[..., samples:, :]
    panel["errors"] = errors.assign_coords(day=dates, lag=np.arange(samples, 0, -1))
    for expert in EXPERTS:
        own = panel.sel(expert=expert)
        with hdf5(folder / f"{expert.lower()}-{market}.jld2", "w", userblock_size=512) as file:
            file["forecasts"] = fine_to_coarse(own.forecast)
            file["observations"] = fine_to_coarse(own.observed)
            file["in_sample_errors"] = fine_to_coarse(own.errors)
            file["dates"] = dates.strftime("%Y%m%d").astype(float).to_numpy()
    return panel
