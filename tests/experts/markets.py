"""Simulated markets for the experts' tests."""

import numpy as np
import pandas as pd
import xarray as xr


def market(days=90, start="2024-01-01", tz=None, seed=0, step=None):
    """Prices that follow a known load, as (prices, load). A day has four periods, or 24 in `tz`."""
    rng = np.random.default_rng(seed)
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    times = pd.date_range(start, end, freq=step or ("h" if tz else "6h"), tz=tz, inclusive="left")
    load = pd.Series(rng.normal(100, 20, len(times)), times, name="load")
    return (load / 2 + rng.normal(size=len(times))).rename("price"), load


def begun(panel):
    """A panel, or its forecasts, from the first day that has a forecast."""
    forecast = panel["forecast"] if isinstance(panel, xr.Dataset) else panel
    return panel.sel(day=slice(forecast.dropna("day", how="all")["day"][0], None))


def auctions(days=70, seed=0, **options):
    """Prices, their load, and an earlier auction that has news which the load lacks."""
    prices, load = market(days, seed=seed, **options)
    news = np.random.default_rng(seed + 10).normal(0, [[15], [2]], (2, len(prices)))
    prices = prices + news[0]
    return prices, load, (prices + news[1]).rename("early")
