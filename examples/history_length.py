"""What the morning loses by leaving out old days, and what it gives with only a few.

    python examples/history_length.py prices.csv

The file has hourly prices of at least six years in a column "price".
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xthief

QUANTILES = [0.05, 0.5, 0.95]


def scores(point: xr.DataArray, bands: xr.DataArray, prices: xr.DataArray) -> str:
    """The hourly MAE, and the coverage and mean width of the 90% interval."""
    mae = xthief.score(point, prices, metrics="mae").sel(level=1)["mae"]
    found = xthief.score(bands, prices, metrics=["coverage", "width"]).sel(level=1).squeeze()
    return f"MAE {mae:.2f}, coverage {found['coverage']:.1%}, width {found['width']:.1f}"


def old_days(prices: xr.DataArray) -> None:
    """The last three years, from all past forecasts and from those that the morning keeps."""
    panel = xthief.backtest(prices, "auto")
    starts = pd.date_range(end=prices["day"].values[-1], periods=6, freq="2QS-JAN")
    halves = [slice(day, day + pd.DateOffset(months=6, days=-1)) for day in starts]
    for name, years in {"all days": 100, "the last two years or so": 2}.items():
        points, bands = [], []
        for half in halves:
            kept = panel.sel(day=slice(half.start - pd.DateOffset(years=years), half.stop))
            combined = xthief.adaptive(kept)
            points.append(combined.sel(day=half))
            bands.append(xthief.quantiles(combined, kept, QUANTILES, days=half))
        print(f"{name}: {scores(xr.concat(points, 'day'), xr.concat(bands, 'day'), prices)}")


def few_days(prices: xr.DataArray, trials: int = 40) -> None:
    """Single mornings, spread over the file, that know only so many days."""
    ends = np.linspace(100, prices.sizes["day"] - 1, trials).astype(int)
    for length in (37, 38, 40, 45, 55, 65):
        made = [
            xthief.forecast(prices[..., end - length : end], quantiles=QUANTILES) for end in ends
        ]
        whole = xr.concat([one[["combined", "quantiles"]] for one in made], "day", coords="minimal")
        print(f"{length} days: {scores(whole['combined'], whole['quantiles'], prices)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xthief.XthiefWarning)
    observed = xthief.read_prices(sys.argv[1], "price")[0]
    old_days(observed)
    few_days(observed)
