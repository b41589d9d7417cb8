"""What tests of every layer share."""

from contextlib import contextmanager
from functools import cache
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]


def shared(relative):
    """A path under the folder of real data beside the checkout. Skips the test if it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"{relative} is not here")
    return path


@cache
def reference(name):
    """Simulated inputs with the answers of the R packages."""
    return xr.load_dataset(ROOT / "tests" / "data" / "reference" / f"{name}.nc")


@contextmanager
def no_compute():
    """Fail if dask is asked to compute anything."""

    def refuse(*_, **__):
        raise AssertionError("dask was asked to compute")

    with dask.config.set(scheduler=refuse):
        yield


def local_cluster(**options):
    """A dask cluster of one worker, which listens on 127.0.0.1 only and has no dashboard."""
    from distributed.deploy import LocalCluster

    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    return LocalCluster(
        n_workers=1,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=quiet,
        **options,
    )


def toy_panel(days=60, m=6, experts="ABC", aggregation="mean", levels=None, seed=0):
    """A small simulated panel in the padded layout, built without the package."""
    rng = np.random.default_rng(seed)
    levels = levels or [k for k in range(m, 0, -1) if m % k == 0]

    def build(periods):
        out = np.full((*periods.shape[:-2], len(levels), m, days), np.nan)
        for row, k in enumerate(levels):
            blocks = periods.reshape(*periods.shape[:-2], m // k, k, days)
            out[..., row, : m // k, :] = getattr(blocks, aggregation)(axis=-2)
        return out

    truth = 50 + 10 * rng.normal(size=(m, days))
    size = np.arange(2, len(experts) + 2)[:, None, None]
    misses = rng.normal(size=(len(experts), m, days)) + rng.normal(size=(len(experts), 1, days))
    forecast = build(truth + size * misses + rng.normal(size=(m, days)))
    forecast += rng.normal(size=forecast.shape)
    dims = ("level", "position", "day")
    units = {"units": "EUR/MWh"}
    return xr.Dataset(
        {"forecast": (("expert", *dims), forecast, units), "observed": (dims, build(truth), units)},
        {
            "expert": list(experts),
            "level": levels,
            "position": np.arange(1, m + 1),
            "day": pd.date_range("2024-01-01", periods=days),
            "aggregation": aggregation,
        },
    )
